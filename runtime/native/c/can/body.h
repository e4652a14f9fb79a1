/* The per-format half of host.c. */
#if TOD_FORMAT != TOD_F64
#include "tod_can.h"

typedef struct {
    int format;
    host_can_constants constants;
    tod_controller controller;
    tod_node nodes[];
} TOD_ID(can);

static void *TOD_ID(can_open)(const void *object, const host_can_constants *constants) {
    const tod_design *const design = (const tod_design *)object;
    TOD_ID(can) *const can =
        (TOD_ID(can) *)calloc(1, sizeof(TOD_ID(can)) + (size_t)constants->nodes * sizeof(tod_node));
    if (can == NULL) {
        return NULL;
    }
    tod_controller *const controller = &can->controller;
    can->format = TOD_FORMAT;
    can->constants = *constants;
    controller->design = controller->station.design = design;
    controller->can = controller->station.can = &can->constants;
    controller->law.design = design;
    for (int n = 0; n < constants->nodes; ++n) {
        can->nodes[n].design = can->nodes[n].trigger.design = design;
        can->nodes[n].trigger.twin.design = design;
        can->nodes[n].can = &can->constants;
        can->nodes[n].station = controller->station;
    }
    return can;
}

static int TOD_ID(can_start)(void *object, int chip, uint32_t boot, uint32_t now, uint32_t period) {
    TOD_ID(can) *const can = (TOD_ID(can) *)object;
    return chip < can->constants.nodes ? tod_node_init(&can->nodes[chip], chip, now, period)
                                       : tod_controller_init(&can->controller, boot, now, period);
}

static int TOD_ID(can_take)(void *object, int chip, const tod_can_frame *frame, uint32_t now) {
    TOD_ID(can) *const can = (TOD_ID(can) *)object;
    return chip < can->constants.nodes ? tod_node_take(&can->nodes[chip], frame, now)
                                       : tod_controller_take(&can->controller, frame);
}

static int TOD_ID(can_give)(void *object, int chip, tod_can_frame *frame) {
    TOD_ID(can) *const can = (TOD_ID(can) *)object;
    return chip < can->constants.nodes
               ? tod_node_give(&can->nodes[chip], frame)
               : tod_controller_give(&can->controller, can->controller.release, frame);
}

static int TOD_ID(can_withdraws)(void *object, int chip, uint32_t after) {
    TOD_ID(can) *const can = (TOD_ID(can) *)object;
    return chip < can->constants.nodes
               ? tod_node_withdraws(&can->nodes[chip])
               : tod_controller_withdraws(&can->controller, can->controller.release + after);
}

static int TOD_ID(can_due)(void *object, int node, uint32_t now) {
    return tod_node_due(&((TOD_ID(can) *)object)->nodes[node], now);
}

static uint32_t TOD_ID(can_next)(void *object, int node) {
    return tod_node_next(&((TOD_ID(can) *)object)->nodes[node]);
}

static uint32_t TOD_ID(can_sense)(void *object, int node, const double *reading) {
    tod_node *const self = &((TOD_ID(can) *)object)->nodes[node];
    tod_value y[TOD_MAX_SENSORS] = {0};
    for (int i = 0; i < TOD_SENSORS; ++i) {
        y[i] = TOD_ID(sensed)(self->design, i, reading[i]);
    }
    return tod_node_step(self, y);
}

static uint32_t TOD_ID(can_setpoint)(void *object, int chip, const double *target) {
    TOD_ID(can) *const can = (TOD_ID(can) *)object;
    tod_controller *const self = &can->controller;
    tod_value raw[TOD_MAX_TARGETS] = {0};
    for (int t = 0; t < TOD_TARGETS; ++t) {
        raw[t] = TOD_ID(reading_of)(target[t]);
    }
    return chip < can->constants.nodes ? tod_node_setpoint(&can->nodes[chip], raw)
                                       : tod_controller_setpoint(self, raw);
}

static void TOD_ID(can_control)(void *object, host_can_step *step) {
    tod_controller *const self = &((TOD_ID(can) *)object)->controller;
    tod_value u[TOD_MAX_ACTUATORS];
    for (int j = 0; j < TOD_STATES; ++j) {
        step->state[j] = self->law.held[TOD_SENSORS + j];
    }
    for (int t = 0; (!self->turning || self->taken == TOD_ALL_SENSORS) && t < TOD_TARGETS; ++t) {
        step->goal[t] = self->law.aim.goal[t];
    }
    step->taken = self->taken;
    step->level = tod_threshold(&self->station, self->level);
    tod_controller_step(self, u);
    step->status = self->status;
    step->covered = self->covered;
    step->missing = self->missing;
    step->restarted = self->restarted;
    step->foreign = self->foreign;
    step->refused = self->refused;
    step->doubled = self->doubled;
    step->unsure = self->unsure;
    step->overruns = self->overruns;
    step->saturated = 0;
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        step->output[r] = u[r];
        step->demand[r] = TOD_ID(demand)(&self->law, r, self->status != TOD_LINK_SAFE);
        step->saturated |= TOD_ID(saturated)(&self->law, r);
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        step->held[i] = self->law.held[i];
        step->centre[i] = self->law.aim.centre[i];
    }
    for (int t = 0; t < TOD_TARGETS; ++t) {
        step->working[t] = self->law.aim.working[t];
    }
}
#endif
