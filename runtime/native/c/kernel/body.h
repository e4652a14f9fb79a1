/* The per-format half of host.c. */

static void *TOD_ID(design_open)(const host_tables *from) {
    const int width = from->sensors + from->states;
    const int entries = from->gains * from->actuators * width;
    tod_design *const to =
        (tod_design *)calloc(1, sizeof(tod_design) + (size_t)entries * sizeof(tod_factor));
    if (to == NULL) {
        return NULL;
    }
    to->format = from->format;
    to->law = from->law;
    to->predicts = from->predicts;
    to->whole_outputs = from->whole_outputs;
    to->sensors = from->sensors;
    to->actuators = from->actuators;
    to->gains = from->gains;
    to->states = from->states;
    to->delay = from->delay;
    to->ends = from->ends;
    to->targets = from->targets;
    to->slews = from->slews;
    to->wraps = from->wraps;
    to->unwinds = from->unwinds;
    to->follows = from->follows;
    to->relays = from->relays;
    to->relay_window = (uint16_t)*from->relay_window;
    to->relay_on = (uint16_t)*from->relay_on;
    to->relay_off = (uint16_t)*from->relay_off;
    to->report_calls = (uint16_t)*from->report_calls;
    to->overdue = (uint16_t)*from->overdue;
    to->heartbeat = (uint16_t)from->heartbeat;
    to->timeout = (uint16_t)from->timeout;
    to->max_lost = (uint16_t)from->max_lost;
    to->clock_wait = (uint16_t)from->clock_wait;
    to->clock_slack = (uint16_t)from->clock_slack;
    to->hash = from->hash;
    to->level_shift = (uint8_t)*from->level_shift;
    to->blend_shift = (uint8_t)*from->blend_shift;
    to->lower = (tod_level)*from->lower;
    to->upper = (tod_level)*from->upper;
    HOST_COPY(tod_value, sensor_offset, from->sensors)
    HOST_COPY(tod_value, sensor_range, from->sensors)
    HOST_COPY(tod_count, deadband, from->sensors)
    HOST_COPY(tod_level, weight, from->sensors)
    HOST_COPY(tod_level, breakpoint, from->gains - 1)
    HOST_COPY(tod_factor, gain, entries)
    HOST_COPY(uint8_t, gain_shift, from->gains * from->actuators)
    HOST_COPY(tod_value, actuator_offset, from->actuators)
    HOST_COPY(tod_value, actuator_range, from->actuators)
    HOST_COPY(tod_value, actuator_safe, from->actuators)
    HOST_COPY(tod_factor, dynamics, from->states * width)
    HOST_COPY(uint8_t, dynamics_shift, from->states)
    HOST_COPY(tod_value, state_range, from->states)
    if (from->predicts) {
        HOST_COPY(tod_factor, model, from->sensors * (from->sensors + from->actuators))
        HOST_COPY(uint8_t, model_shift, from->sensors)
    }
    HOST_COPY(tod_value, sensor_min, from->sensors)
    HOST_COPY(tod_value, sensor_max, from->sensors)
    HOST_COPY(tod_sum, wrap, from->sensors)
    HOST_COPY(tod_value, actuator_low, from->actuators)
    HOST_COPY(tod_value, actuator_high, from->actuators)
    HOST_COPY(tod_factor, antiwindup, from->states * from->actuators)
    HOST_COPY(tod_factor, follow, from->states * from->sensors)
    HOST_COPY(uint8_t, follow_shift, from->states)
    if (from->targets > 0) {
        HOST_COPY(uint8_t, follower, from->targets)
        HOST_COPY(tod_value, target_min, from->targets)
        HOST_COPY(tod_value, target_max, from->targets)
        HOST_COPY(tod_value, working_low, from->targets)
        HOST_COPY(tod_value, working_high, from->targets)
        HOST_COPY(tod_value, slew, from->targets)
        HOST_COPY(uint32_t, slew_share, from->targets)
        HOST_COPY(tod_factor, rest, from->sensors * from->targets)
        HOST_COPY(uint8_t, rest_shift, from->sensors)
        HOST_COPY(tod_factor, feedforward, from->actuators * from->targets)
        HOST_COPY(uint8_t, feedforward_shift, from->actuators)
    }
    return to;
}

typedef struct {
    int format;
    tod_trigger trigger;
    tod_law law;
} TOD_ID(kernel);

static void *TOD_ID(kernel_open)(const void *design) {
    TOD_ID(kernel) *const kernel = (TOD_ID(kernel) *)calloc(1, sizeof(TOD_ID(kernel)));
    if (kernel != NULL) {
        kernel->format = TOD_FORMAT;
        TOD_ID(start)((const tod_design *)design, &kernel->trigger, &kernel->law);
    }
    return kernel;
}

static uint32_t TOD_ID(kernel_setpoint)(void *object, const double *target) {
    TOD_ID(kernel) *const kernel = (TOD_ID(kernel) *)object;
    tod_value raw[TOD_MAX_TARGETS] = {0};
    for (int t = 0; t < kernel->law.design->targets; ++t) {
        raw[t] = TOD_ID(reading_of)(target[t]);
    }
    return tod_setpoint(&kernel->trigger, raw);
}

static void TOD_ID(kernel_step)(void *object, const double *reading, double *output, double *held,
                                host_sample *sample) {
    TOD_ID(kernel) *const kernel = (TOD_ID(kernel) *)object;
    const tod_design *const design = kernel->law.design;
    tod_value y[TOD_MAX_SENSORS] = {0};
    tod_value u[TOD_MAX_ACTUATORS];
    tod_message message;
    for (int i = 0; i < design->sensors; ++i) {
        y[i] = TOD_ID(sensed)(design, i, reading[i]);
    }
    sample->trigger_level = tod_trigger_level(&kernel->trigger, y);
    sample->faults = tod_sense(&kernel->trigger, y, &message);
    sample->sent = message.sent;
    sample->law_level = tod_law_level(&kernel->law, &message);
    sample->aimed = message.aimed;
    /* A copy of the law, run up to the point where it computes u. */
    tod_law ready = kernel->law;
    tod_mask ignored = 0;
    (void)tod_steer(&ready, tod_goal_in(&message));
    (void)tod_receive(&ready, &message, &ignored);
    tod_start_law(&ready);
    for (int i = 0; i < design->sensors + design->states; ++i) {
        *held++ = ready.held[i];
    }
    for (int t = 0; t < design->targets; ++t) {
        *held++ = ready.aim.working[t];
    }
    sample->faults |= tod_control(&kernel->law, &message, u);
    const int ran = kernel->trigger.watch.failed == 0;
    for (int r = 0; r < design->actuators; ++r) {
        output[r] = u[r];
        output[design->actuators + r] = TOD_ID(demand)(&kernel->law, r, ran);
    }
}
