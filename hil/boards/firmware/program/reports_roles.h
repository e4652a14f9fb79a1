/* For main.c: a sensor that only reports, and the controller that hears it. */

enum {
    LONGEST_COMMAND = 1 + LARGER(READING_BYTES, 4),
    LONGEST_ANSWER = 10 + OUTPUT_BYTES,
};

static tod_reporter reporter;
static tod_reports controller;

static uint16_t start(uint8_t role, uint32_t boot) {
    (void)boot;
    if (role == SENSOR) {
        scramble(&reporter, sizeof reporter);
        tod_reporter_init(&reporter);
    } else {
        scramble(&controller, sizeof controller);
        tod_reports_init(&controller);
    }
    return 0;
}

#if FIRMWARE_TARGETS > 0
static uint32_t set_targets(uint8_t role, const tod_value *target) {
    (void)role;
    return tod_reports_setpoint(&controller, target);
}
#endif

static void step(void) {
    tod_value output[TOD_ID(actuators)];
    put_8((uint8_t)tod_reports_step(&controller, output));
    put_8(controller.covered);
    put_32(controller.missing);
    put_32(controller.faults);
    put_values(output, TOD_ID(actuators));
}

static void serve_role(uint8_t kind) {
    if (kind == START) {
        const uint8_t role = get_8();
        (void)start(role, get_32());
    } else if (kind == DUE || kind == TAKE) {
        const uint8_t sensor = get_8();
        tod_value reading;
        get_values(&reading, 1);
        put_32(kind == DUE ? (uint32_t)tod_reporter_due(&reporter, sensor, reading)
                           : tod_reports_take(&controller, sensor, reading));
    } else if (kind == STEP) {
        step();
    }
}
