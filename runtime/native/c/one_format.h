/* One pass of each_format.h. */
#include "tod_kernel.h"

/* Point a trigger and a law at their design, and start them. */
TOD_API void TOD_ID(start)(const tod_design *design, tod_trigger *trigger, tod_law *law) {
    trigger->design = design;
    trigger->twin.design = design;
    law->design = design;
    tod_trigger_init(trigger);
    tod_law_init(law);
}

/* A double as a raw value. One that the type cannot hold becomes one that is out of every range. */
TOD_API tod_value TOD_ID(reading_of)(double a) {
#if TOD_FORMAT == TOD_Q15
    return a >= INT16_MIN && a <= INT16_MAX ? (tod_value)a : INT16_MIN;
#elif TOD_FORMAT == TOD_Q31
    return a >= INT32_MIN && a <= INT32_MAX ? (tod_value)a : INT32_MIN;
#elif TOD_FORMAT == TOD_F32
    return a > FLT_MAX || a < -FLT_MAX ? FLT_MAX : (tod_value)a;
#else
    return a;
#endif
}

/* The same for a reading of sensor i, as a converter that saturates would give it: an overshoot
 * stays past its own end, unless the range leaves the type no value there. */
TOD_API tod_value TOD_ID(sensed)(const tod_design *design, int i, double a) {
    const tod_value most = (tod_value)(-(tod_no_reading + 1));
    if (TOD_FIXED && TOD_MOSTLY(a >= tod_no_reading && a <= most)) {
        return (tod_value)a;
    }
    const tod_value end = a > 0 ? most : (tod_value)-most;
    if (TOD_FIXED && a >= -DBL_MAX && a <= DBL_MAX &&
        !tod_between(end, design->sensor_min[i], design->sensor_max[i])) {
        return end;
    }
    return TOD_ID(reading_of)(a);
}

/* The raw output of actuator r before any relay, after a step in which the law ran or did not. */
TOD_API tod_value TOD_ID(demand)(const tod_law *self, int r, int ran) {
    return ran ? tod_raw_output(self, r, self->u[r]) : TOD_K(actuator_safe)[r];
}

TOD_API int TOD_ID(saturated)(const tod_law *self, int r) {
    return self->u[r] >= TOD_HIGH(r) || self->u[r] <= TOD_LOW(r);
}

#include HOST_BODY

#undef TOD_FORMAT
#undef TOD_ID
