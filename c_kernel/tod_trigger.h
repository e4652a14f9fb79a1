/* Written by todkit: the sensor side, the event-triggered try-once-discard rule. MIT licence.
 *
 * With E'_i = (|held_i - y_i| - deadband_i) / (weight_i |y_i|):
 *   every E'_i < lower     nothing is sent
 *   some E'_i >= upper     all those channels are sent
 *   otherwise              the channel with the largest E'_i is sent; the lowest index wins a tie
 * Afterwards |held_i - y_i| <= weight_i E |y_i| + deadband_i, which is all that the proof uses. */

typedef struct {
    TOD_DESIGN_MEMBER
    /* To predict what the controller holds, the sensor side runs a twin of the whole law. */
#if TOD_MAY_PREDICT
    tod_law twin;
#else
    struct {
#if TOD_MAX_TARGETS > 0
        tod_aim aim;
#endif
        tod_value held[TOD_MAX_SENSORS];
    } twin;
#endif
    tod_watch watch;
#if TOD_MAX_TARGETS > 0
    tod_value requested[TOD_MAX_TARGETS]; /* the goal that the firmware asked for last */
    uint8_t pending;                      /* no message has carried it yet */
#endif
} tod_trigger;

TOD_INLINE int tod_readable(const tod_trigger *self, int i, tod_value reading) {
    (void)self;
    return TOD_READABLE(i, reading);
}

TOD_INLINE tod_value tod_deviation(const tod_trigger *self, int i, tod_value reading) {
    (void)self;
    return TOD_DEVIATION(i, reading, TOD_CENTRE(self->twin.aim, i));
}

#if TOD_MAX_TARGETS > 0
#include "tod_setpoint.h"
#endif

/* Back to the start, but for the target that the firmware has asked for, and for any fault. */
TOD_INLINE void tod_trigger_restart(tod_trigger *self) {
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->twin.held[i] = 0;
    }
    TOD_IF_PREDICT(tod_law_init(&self->twin));
    TOD_IF_TARGETS(tod_setpoint_restart(self));
}

TOD_API void tod_trigger_init(tod_trigger *self) {
    tod_watch_init(&self->watch);
    for (int t = 0; t < TOD_TARGETS; ++t) {
        TOD_IF_TARGETS(self->requested[t] = 0);
    }
    tod_trigger_restart(self);
}

/* What the channels seen so far have asked for. */
typedef struct {
    tod_bar bar; /* `upper`, and the largest E' so far or else `lower` */
    tod_common common;
    int_fast8_t leader; /* -1 if there is none */
    tod_mask urgent;
} tod_contest;

/* Channel i speaks. A twin of the law learns that from the message. */
TOD_INLINE void tod_speak(tod_trigger *self, int i, tod_value y) {
    if (!TOD_MODEL) {
        self->twin.held[i] = y;
    }
}

TOD_INLINE void tod_enter(tod_trigger *self, int i, tod_value reading, tod_message *message,
                          tod_contest *contest) {
    if (TOD_UNREADABLE(i, reading, contest->common)) {
        TOD_KEEP_BRANCH();
        message->value[i] = tod_no_reading;
        self->watch.alert = 1;
        return;
    }
    const tod_value y = TOD_DEVIATION(i, reading, TOD_CENTRE(self->twin.aim, i));
    tod_ratio ratio; /* E'_i */
    message->value[i] = y;
    if (TOD_SENSORS == 1 && contest->leader == 0) {
        return; /* it speaks already, for a new goal */
    }
    if (!tod_measure(tod_distance(self->twin.held[i], y), TOD_SIZE_OF(y, i, reading),
                     TOD_DEADBAND(i, contest->common), TOD_K(weight)[i], TOD_K(lower), &ratio)) {
        return;
    }
    /* A lone sensor has no rival, and speaks whenever it reaches `lower`. */
    const int verdict = TOD_SENSORS > 1                     ? tod_judge(ratio, &contest->bar)
                        : tod_exceeds(ratio, &contest->bar) ? TOD_LEADS
                                                            : TOD_QUIET;
    if (verdict == TOD_URGENT) {
        contest->urgent = TOD_WITH(contest->urgent, i);
        tod_speak(self, i, y);
    } else if (verdict == TOD_LEADS) {
        contest->leader = (int_fast8_t)i;
    }
}

/* Amend the message as tod_watch.h says, and return the sensors that are flagged or have failed.
 * During a failure the law takes no values, so every channel speaks as it ends. */
TOD_SELDOM tod_mask tod_amend(tod_trigger *self, const tod_value *reading, tod_message *message) {
    const tod_mask had_failed = self->watch.failed;
    tod_mask faults = 0;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        faults = tod_is_reading(message->value[i]) ? faults : TOD_WITH(faults, i);
    }
    tod_watch_count(&self->watch, faults, TOD_K(timeout));
    self->watch.alert = self->watch.strikes != 0;
    const tod_mask failed = self->watch.failed;
    tod_mask sent = had_failed != 0 ? TOD_ALL_SENSORS : message->sent;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        tod_value *const y = &message->value[i];
        if (failed != 0) {
            *y = tod_no_reading;
            continue;
        }
        if ((faults & TOD_BIT(i)) != 0 && tod_persists(&self->watch) &&
            TOD_PAST_END(i, reading[i])) {
            *y = tod_deviation(self, i, TOD_END(i, reading[i]));
            sent = TOD_EQUAL(*y, self->twin.held[i]) ? sent : TOD_WITH(sent, i);
        }
        if ((sent & TOD_BIT(i)) != 0) {
            tod_speak(self, i, *y);
        }
    }
    message->sent = failed != 0 ? failed : sent;
    return (tod_mask)(faults | failed);
}

TOD_API tod_mask tod_sense(tod_trigger *self, const tod_value *reading, tod_message *message) {
    tod_contest contest;
    TOD_ASSERT(self != 0 && reading != 0 && message != 0);
    tod_set_common(&contest.common, TOD_K(sensor_range)[0], TOD_K(deadband)[0]);
    tod_set_bar(&contest.bar, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
    contest.leader = -1;
    contest.urgent = 0;
    if (TOD_TARGETS > 0) {
        TOD_IF_TARGETS(contest.leader = (int_fast8_t)tod_announce(self, reading, message));
    } else {
        TOD_IF_TARGETS(message->aimed = 0);
    }
    /* Downwards, so that matching the lead is enough to take it. */
    TOD_COUNT_DOWN(i, TOD_SENSORS, tod_enter(self, i, reading[i], message, &contest));
    tod_mask sent = contest.urgent;
    if (sent == 0 && contest.leader >= 0) {
        sent = TOD_BIT(contest.leader);
        tod_speak(self, contest.leader, message->value[contest.leader]);
    }
    message->sent = sent;
    const tod_mask faults = TOD_RARELY(self->watch.alert) ? tod_amend(self, reading, message) : 0;
    if (TOD_MODEL) {
        TOD_IF_PREDICT(tod_value output[TOD_MAX_ACTUATORS]);
        TOD_IF_PREDICT((void)tod_update(&self->twin, message, output)); /* steered already */
    }
    return faults;
}
