/* The per-format half of host.c: one sample of the kernel in every lane. */

typedef struct {
    tod_trigger trigger; /* of which a baseline uses the held values and the set point */
    tod_law law;
    int unconfirmed; /* a baseline's last message was lost */
} TOD_ID(node);

typedef struct {
    tod_sender sender;
    tod_receiver receiver;
} TOD_ID(linked_node);

/* Take a sample's outputs. The time on the safe output counts once the law has run. */
HOST_INLINE void TOD_ID(account)(const tod_law *law, const host_loop *loop, block *self, int l,
                                 tod_mask sent, tod_mask faults, int ran, const tod_value *output) {
    const tod_design *const design = law->design;
    for (int r = 0; r < design->actuators; ++r) {
        if (loop->switches) {
            self->saturated.lane[l] |= ran && TOD_ID(saturated)(law, r);
            self->switchings[l] += self->started[l] && output[r] != self->output[r].lane[l];
        }
        self->output[r].lane[l] = output[r];
    }
    self->faults[l] |= faults;
    self->transmissions[l] += count_bits(sent);
    self->is_safe[l] = !ran;
    self->safe[l] += !ran && self->started[l];
    self->started[l] |= ran;
}

HOST_INLINE void TOD_ID(count_sent)(const host_loop *loop, block *self, int l, int k,
                                    tod_mask sent) {
    if (sent != 0) {
        count_frames(self, &loop->packets, l, k, sent);
        follow_trace(&loop->timing, &self->place[l]);
    }
}

HOST_INLINE void TOD_ID(note)(const host_trace *trace, int k, double level, tod_mask sent,
                              tod_mask faults) {
    if (trace != NULL) {
        trace->level[k] = level;
        trace->sent[k] = sent;
        trace->faults[k] = faults;
    }
}

#include "simulate/reports.h"

static size_t TOD_ID(node_size)(const host_loop *loop) {
    if (loop->rule == HOST_REPORTS) {
        return sizeof(TOD_ID(reporting_node));
    }
    return is_linked(loop) ? sizeof(TOD_ID(linked_node)) : sizeof(TOD_ID(node));
}

static void TOD_ID(reply)(TOD_ID(linked_node) * node, const uint8_t *bytes, int length) {
    for (int i = 0; i < length; ++i) {
        tod_sender_take(&node->sender, bytes[i]);
    }
}

static void TOD_ID(start_lanes)(const void *object, const host_loop *loop, void *memory,
                                block *self) {
    const tod_design *const design = (const tod_design *)object;
    for (int l = 0; l < self->used; ++l) {
        if (loop->rule == HOST_REPORTS) {
            TOD_ID(start_reporting)(design, loop, (TOD_ID(reporting_node) *)memory + l, self, l);
        } else if (is_linked(loop)) {
            TOD_ID(linked_node) *const node = (TOD_ID(linked_node) *)memory + l;
            uint8_t reply[tod_frame_bytes];
            node->sender.design = node->receiver.design = design;
            TOD_ID(start)(design, &node->sender.trigger, &node->receiver.law);
            tod_sender_init(&node->sender, 0);
            TOD_ID(reply)(node, reply, tod_receiver_init(&node->receiver, 0, reply));
        } else {
            TOD_ID(node) *const node = (TOD_ID(node) *)memory + l;
            TOD_ID(start)(design, &node->trigger, &node->law);
            node->unconfirmed = 0;
        }
    }
}

static void TOD_ID(aim_lanes)(const host_loop *loop, int stage, void *memory, int used) {
    const int targets = loop->stages.targets;
    tod_value target[MAX_SENSORS];
    for (int t = 0; t < targets; ++t) {
        target[t] = TOD_ID(reading_of)(loop->stages.target[stage * targets + t]);
    }
    for (int l = 0; targets > 0 && l < used; ++l) {
        if (loop->rule == HOST_REPORTS) {
            (void)tod_reports_setpoint(&((TOD_ID(reporting_node) *)memory)[l].controller, target);
        } else if (is_linked(loop)) {
            (void)tod_sender_setpoint(&((TOD_ID(linked_node) *)memory)[l].sender, target);
        } else {
            (void)tod_setpoint(&((TOD_ID(node) *)memory)[l].trigger, target);
        }
    }
}

/* The baselines' sensor side: all channels or none. Like tod_sense, it returns the faulty ones.
 * A reading past an end counts as that end. */
HOST_INLINE tod_mask TOD_ID(baseline)(const tod_design *design, const host_loop *loop, int due,
                                      tod_trigger *self, const tod_value *reading,
                                      tod_message *message) {
    tod_value *const held = self->twin.held;
    tod_mask good = 0, faults = 0;
    double error = 0, size = 0;
    message->aimed = 0;
    if (design->targets > 0) {
        due |= tod_announce(self, reading, message) >= 0;
    }
    for (int i = 0; i < design->sensors; ++i) {
        const int readable = tod_readable(self, i, reading[i]);
        faults |= readable ? 0 : TOD_BIT(i);
        if (!readable && !TOD_PAST_END(i, reading[i])) {
            message->value[i] = held[i];
            continue;
        }
        good |= TOD_BIT(i);
        message->value[i] = tod_deviation(self, i, readable ? reading[i] : TOD_END(i, reading[i]));
        const double e = ((double)held[i] - message->value[i]) * loop->sensor_unit[i];
        const double y = message->value[i] * loop->sensor_unit[i] * loop->norm_weight[i];
        error += e * e;
        size += y * y;
    }
    message->sent = 0;
    if (loop->rule == HOST_PERIODIC || due || sqrt(error) > sqrt(size) + loop->norm_deadband) {
        message->sent = good;
        memcpy(held, message->value, (size_t)design->sensors * sizeof *held);
    }
    return faults;
}

HOST_INLINE void TOD_ID(read)(const tod_design *design, const host_loop *loop, const block *self,
                              int l, tod_value *reading) {
    for (int i = 0; i < design->sensors; ++i) {
        reading[i] = TOD_ID(sensed)(design, i, wrapped(loop, i, self->reading[i].lane[l]));
    }
}

/* One sample in one lane. */
HOST_INLINE void TOD_ID(step)(const tod_design *design, const host_loop *loop, int k,
                              TOD_ID(node) * node, block *self, int l, tod_value *reading,
                              const host_trace *trace) {
    tod_value output[MAX_ACTUATORS];
    tod_message message;
    TOD_ID(read)(design, loop, self, l, reading);
    const tod_mask faults =
        loop->rule == HOST_TOD
            ? tod_sense(&node->trigger, reading, &message)
            : TOD_ID(baseline)(design, loop, k == 0, &node->trigger, reading, &message);
    if (trace != NULL) {
        TOD_ID(note)(trace, k, tod_law_level(&node->law, &message), message.sent, faults);
    }
    (void)tod_control(&node->law, &message, output);
    TOD_ID(count_sent)(loop, self, l, k, message.sent);
    const int ran = node->trigger.watch.failed == 0;
    TOD_ID(account)(&node->law, loop, self, l, message.sent, faults, ran, output);
    /* Unless it predicts, integrates, ramps, switches or counts faults, a silent sample leaves the
     * kernel idle: it would answer the same readings in the same way again. A trace takes no such
     * short cut. */
    const int moves = design->predicts | design->states | design->slews | design->relays;
    const int watches = faults != 0 || node->trigger.watch.strikes != 0;
    self->restless.lane[l] = (message.sent != 0) | moves | watches | (trace != NULL);
}

HOST_FLAT void TOD_ID(step_lanes)(const void *design, const host_loop *loop, int k, void *memory,
                                  block *self, const host_trace *trace) {
    TOD_ID(node) *const nodes = (TOD_ID(node) *)memory;
    tod_value reading[MAX_SENSORS];
    /* A list, because a branch on each lane would be a coin toss for the processor. */
    int due[LANES], count = 0;
    for (int l = 0; l < self->used; ++l) {
        due[count] = l;
        count += self->restless.lane[l] != 0;
    }
    for (int i = 0; i < count; ++i) {
        TOD_ID(step)
        ((const tod_design *)design, loop, k, &nodes[due[i]], self, due[i], reading, trace);
    }
}

/* In a lost sample no frame arrives at either end. A refresh carries every sensor's value, and
 * counts as such unless it is the one that starts the link. */
static void TOD_ID(step_linked)(const tod_design *design, const host_loop *loop, int k,
                                TOD_ID(linked_node) * node, block *self, int l,
                                const tod_value *reading, const host_trace *trace) {
    tod_sender *const sender = &node->sender;
    tod_receiver *const receiver = &node->receiver;
    tod_value output[MAX_ACTUATORS];
    uint8_t bytes[tod_frame_bytes];
    const int arrives = self->lost[l] == 0, refreshes = k > 0 && !sender->agreed;
    const int length = tod_sender_step(sender, reading, bytes);
    const tod_mask all = (tod_mask)(UINT32_MAX >> (32 - design->sensors));
    const tod_mask sent = refreshes ? all : sender->message.sent;
    for (int i = 0; arrives && i < length; ++i) {
        tod_receiver_take(receiver, bytes[i]);
    }
    if (trace != NULL) {
        const double level = tod_law_level(&receiver->law, &receiver->message);
        TOD_ID(note)(trace, k, level, sent, sender->faults);
    }
    const int replied = tod_receiver_step(receiver, output, bytes);
    TOD_ID(reply)(node, bytes, arrives ? replied : 0);
    if (counts_own_frames(loop)) {
        self->up[l] += length > 0;
        self->down[l] += replied > 0;
    } else if (sent != 0) {
        count_frames(self, &loop->packets, l, k, sent);
    }
    if (length > 0) {
        follow_trace(&loop->timing, &self->place[l]);
    }
    const int ran = receiver->status != TOD_LINK_SAFE;
    TOD_ID(account)(&receiver->law, loop, self, l, sent, sender->faults, ran, output);
}

/* A baseline sends again until a message arrives, and that one brings the set point. */
static void TOD_ID(step_lossy_baseline)(const tod_design *design, const host_loop *loop, int k,
                                        TOD_ID(node) * node, block *self, int l,
                                        const tod_value *reading, const host_trace *trace) {
    tod_value output[MAX_ACTUATORS];
    tod_message message;
    const int arrives = self->lost[l] == 0;
    if (arrives && node->unconfirmed && design->targets > 0) {
        const tod_value *const working = node->trigger.twin.aim.working;
        if (!tod_same_goal(working, node->law.aim.working, design->targets)) {
            tod_law_move(&node->law, working);
        }
        node->law.aim = node->trigger.twin.aim;
    }
    const int due = k == 0 || node->unconfirmed;
    const tod_mask faults = TOD_ID(baseline)(design, loop, due, &node->trigger, reading, &message);
    const tod_mask sent = message.sent;
    node->unconfirmed = !arrives && (sent != 0 || node->unconfirmed);
    message.sent = arrives ? sent : 0;
    if (trace != NULL) {
        TOD_ID(note)(trace, k, tod_law_level(&node->law, &message), sent, faults);
    }
    (void)tod_control(&node->law, &message, output);
    TOD_ID(count_sent)(loop, self, l, k, sent);
    TOD_ID(account)(&node->law, loop, self, l, sent, faults, 1, output);
}

static void TOD_ID(step_every_lane)(const void *object, const host_loop *loop, int k, void *memory,
                                    block *self, const host_trace *trace) {
    const tod_design *const design = (const tod_design *)object;
    tod_value reading[MAX_SENSORS] = {0};
    for (int l = 0; l < self->used; ++l) {
        if (loop->rule == HOST_REPORTS) {
            TOD_ID(reporting_node) *const node = (TOD_ID(reporting_node) *)memory + l;
            TOD_ID(step_reporting)(design, loop, k, node, self, l, trace);
            continue;
        }
        TOD_ID(read)(design, loop, self, l, reading);
        if (is_linked(loop)) {
            TOD_ID(linked_node) *const node = (TOD_ID(linked_node) *)memory + l;
            TOD_ID(step_linked)(design, loop, k, node, self, l, reading, trace);
        } else {
            TOD_ID(node) *const node = (TOD_ID(node) *)memory + l;
            TOD_ID(step_lossy_baseline)(design, loop, k, node, self, l, reading, trace);
        }
    }
}
