/* The per-format half of host.c. */

typedef struct {
    int format;
    tod_reporter reporter;
    tod_reports controller;
} TOD_ID(sides);

static void *TOD_ID(sides_open)(const void *design) {
    TOD_ID(sides) *const sides = (TOD_ID(sides) *)calloc(1, sizeof(TOD_ID(sides)));
    if (sides != NULL) {
        sides->format = TOD_FORMAT;
        sides->reporter.design = (const tod_design *)design;
        sides->controller.design = sides->controller.law.design = (const tod_design *)design;
        tod_reporter_init(&sides->reporter);
        tod_reports_init(&sides->controller);
    }
    return sides;
}

static int TOD_ID(sides_due)(void *object, int sensor, double reading) {
    tod_reporter *const self = &((TOD_ID(sides) *)object)->reporter;
    return tod_reporter_due(self, sensor, TOD_ID(sensed)(self->design, sensor, reading));
}

static uint32_t TOD_ID(sides_take)(void *object, int sensor, double reading) {
    tod_reports *const self = &((TOD_ID(sides) *)object)->controller;
    return tod_reports_take(self, sensor, TOD_ID(sensed)(self->design, sensor, reading));
}

static uint32_t TOD_ID(sides_setpoint)(void *object, const double *target) {
    tod_reports *const self = &((TOD_ID(sides) *)object)->controller;
    tod_value raw[TOD_MAX_TARGETS] = {0};
    for (int t = 0; t < TOD_TARGETS; ++t) {
        raw[t] = TOD_ID(reading_of)(target[t]);
    }
    return tod_reports_setpoint(self, raw);
}

static void TOD_ID(sides_enable)(void *object, int on) {
    tod_reports_enable(&((TOD_ID(sides) *)object)->controller, on);
}

static void TOD_ID(sides_step)(void *object, host_reports_sample *sample) {
    tod_reports *const self = &((TOD_ID(sides) *)object)->controller;
    tod_value u[TOD_MAX_ACTUATORS];
    for (int j = 0; j < TOD_STATES; ++j) {
        sample->state[j] = self->law.held[TOD_SENSORS + j];
    }
    sample->running = tod_reports_step(self, u);
    sample->saturated = 0;
    sample->covered = self->covered;
    sample->missing = self->missing;
    sample->faults = self->faults;
    sample->failed = self->watch.failed;
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        sample->output[r] = u[r];
        sample->demand[r] = TOD_ID(demand)(&self->law, r, sample->running);
        sample->saturated |= TOD_ID(saturated)(&self->law, r);
    }
    for (int t = 0; t < TOD_TARGETS; ++t) {
        sample->goal[t] = self->law.aim.goal[t];
        sample->working[t] = self->law.aim.working[t];
    }
}
