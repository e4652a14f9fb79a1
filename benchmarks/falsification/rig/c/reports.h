/* A controller that hears reports. They reach it between its samples, from radio.h. */

typedef struct {
    ID(reports) controller;
} chips;

#if TARGETS
static int chips_aim(chips *self, const value *target, int from_controller) {
    (void)from_controller;
    return ID(reports_setpoint)(&self->controller, target) == 0;
}
#endif

static int chips_start(chips *self, const value *reading, const value *target) {
    (void)target;
    ID(reports_init)(&self->controller);
    for (int i = 0; i < SENSORS; ++i) {
        (void)ID(reports_take)(&self->controller, i, reading[i]);
    }
#if TARGETS
    return chips_aim(self, target, 1);
#else
    return 1;
#endif
}

static int chips_step(chips *self, const value *reading, fate luck, value *output) {
    (void)reading, (void)luck;
    (void)ID(reports_step)(&self->controller, output);
    return (self->controller.faults | self->controller.watch.failed) != 0;
}

static const ID(law) * chips_law(const chips *self) {
    return &self->controller.law;
}
