/* Written by todkit: a sensor node on the bus. tod_can.h describes it. MIT licence. */

typedef struct {
    TOD_DESIGN_MEMBER
    TOD_CAN_MEMBER
    /* For the caller to read. */
    uint32_t unconfirmed; /* samples in which the controller may have missed a reading */
    uint8_t joined;       /* a controller of this design has called */
    uint8_t foreign;      /* the last call was of another design */

    uint8_t index;
    uint8_t report;    /* TOD_CAN_MISSED, TOD_CAN_WISHING and TOD_CAN_UNLOCKED */
    uint8_t greeting;  /* a hello or, once joined, a status is still to be given */
    uint8_t greeted;   /* it has been given */
    uint8_t asked;     /* the controller wants to know that the aim has arrived */
    uint8_t answered;  /* the controller has replied in this sample */
    uint8_t wary;      /* the last reply seemed late, and set neither the time nor the number */
    uint8_t stalled;   /* the coming step is a whole sample late */
    uint8_t withdraws; /* the frame last given */
    uint8_t ahead;     /* the highest level overheard from nodes that were into the coming sample */
    int8_t given;      /* the sensor of the frame last given, or -1 */
    int8_t yielding;   /* the sensor that would make way for another, or -1 */
    uint16_t quiet;    /* samples since the last frame that was confirmed */
    uint16_t digest;
    tod_mask pending; /* still to be given in this sample */
    tod_mask needed;  /* the error bound fails unless the controller takes these */
    tod_mask offered; /* given, and not known to have been taken or not */
    tod_mask owed;    /* what the controller holds of these is not known */
    uint8_t level[TOD_MAX_SENSORS];
    tod_value reading[TOD_MAX_SENSORS];
    tod_station station; /* its sample is that of the last step */
    tod_trigger trigger; /* for its set point, its requests and its watch */
    tod_clock clock;
    uint32_t counted; /* the clock's `expected`, had every sample taken the nominal period */
    uint32_t trust;   /* the most that the two differ by, with the stated drift */
#if TOD_MAX_TARGETS > 0
    tod_mask own_targets; /* targets that this node's program has set */
    tod_mask requesting;  /* those of them that are still to be given in this sample */
#endif
} tod_node;

TOD_API int tod_node_init(tod_node *self, int index, uint32_t now, uint32_t period) {
    const int fits = tod_clock_init(&self->clock, now, period, TOD_CAN(wait), TOD_CAN(slack),
                                    TOD_CAN(max_lost), TOD_K(heartbeat)) &&
                     index >= 0 && index < TOD_NODES;
    self->counted = self->clock.expected;
    self->trust = tod_clock_share(period, TOD_CAN(trust));
    self->unconfirmed = 0;
    self->joined = self->foreign = self->report = self->greeting = self->greeted = 0;
    self->asked = self->answered = self->wary = self->withdraws = self->ahead = self->stalled = 0;
    self->index = (uint8_t)(fits ? index : TOD_NODES); /* one that does not fit stays silent */
    self->given = self->yielding = -1;
    self->quiet = self->digest = 0;
    self->pending = self->needed = self->offered = self->owed = 0;
    tod_station_init(&self->station, 0);
    tod_trigger_init(&self->trigger);
    TOD_IF_TARGETS(self->own_targets = self->requesting = 0);
    return fits;
}

#if TOD_MAX_TARGETS > 0
TOD_API tod_mask tod_node_setpoint(tod_node *self, const tod_value *target) {
    const tod_aim *const aim = &self->trigger.twin.aim;
    tod_mask faults = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        const int i = TOD_K(follower)[t];
        if (TOD_CAN(node)[i] != self->index) {
            continue;
        }
        if (tod_target_valid(aim, t, target[t])) {
            self->trigger.requested[t] = tod_goal_of(aim, t, target[t]);
            self->own_targets = TOD_WITH(self->own_targets, t);
        } else {
            faults = TOD_WITH(faults, i);
        }
    }
    return faults;
}
#endif

/* The nominal period is the better guess until the rate has been learnt. With clocks as good as
 * crystals it always is, and only such a design has a `trust`. */
TOD_API uint32_t tod_node_next(const tod_node *self) {
    const tod_clock *const clock = &self->clock;
    if (TOD_CAN(trust) == 0 && (clock->span >> 1) >= clock->patience) {
        return clock->expected + clock->wait;
    }
    return self->counted + clock->wait;
}

/* A clock that is worse than stated shows here, and then asks for the time more often. */
TOD_INLINE int tod_node_in_time(const tod_node *self) {
    const uint32_t apart = self->clock.expected - self->counted;
    return tod_clock_locked(&self->clock) &&
           (TOD_CAN(trust) == 0 || apart + self->trust <= 2 * self->trust);
}

/* A node that has stalled catches up, and reports the samples that it slept through as missed. */
TOD_API int tod_node_due(tod_node *self, uint32_t now) {
    const uint32_t next = tod_node_next(self);
    if (tod_reached(now, next + self->clock.nominal)) {
        self->stalled = 1;
    }
    return tod_reached(now, next);
}

/* Some node has sent a reading at this level in this sample, so E will be no less. */
TOD_INLINE void tod_node_hear(tod_node *self, uint8_t level) {
    if (self->yielding >= 0 && self->level[self->yielding] <= level) {
        const tod_mask others = (tod_mask)~TOD_BIT(self->yielding);
        self->pending &= others;
        self->needed &= others;
        if (self->given == self->yielding) {
            self->withdraws = 1;
        }
        self->yielding = -1;
    }
}

/* The lowest level whose E covers the error of sensor i; 0 if it is under `lower`. */
TOD_INLINE uint8_t tod_node_rank(const tod_node *self, int i, tod_value reading) {
    const tod_trigger *const trigger = &self->trigger;
    const tod_value y = tod_deviation(trigger, i, reading);
    const tod_value held = tod_deviation(trigger, i, self->station.held[i]);
    tod_bar bar;
    tod_ratio ratio;
    tod_set_bar(&bar, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
    if (!tod_measure(tod_distance(held, y), tod_distance(y, 0), TOD_K(deadband)[i],
                     TOD_K(weight)[i], TOD_K(lower), &ratio) ||
        tod_judge(ratio, &bar) == TOD_QUIET) {
        return 0;
    }
    const tod_count exact = tod_level_of(ratio, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
    uint8_t level = TOD_CAN_TOP;
    while (level > 1 && exact <= tod_threshold(&self->station, (uint8_t)(level - 1))) {
        --level;
    }
    return level;
}

/* Keep watch on the node's own readings. While one has failed, the node leaves the loop and says
 * hello in each sample, which makes any controller's outputs safe. */
TOD_INLINE tod_mask tod_node_watch(tod_node *self, const tod_value *reading) {
    tod_watch *const watch = &self->trigger.watch;
    tod_mask faults = 0;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (TOD_CAN(node)[i] == self->index && !tod_readable(&self->trigger, i, reading[i])) {
            faults = TOD_WITH(faults, i);
        }
    }
    tod_watch_count(watch, faults, TOD_K(timeout));
    if (watch->failed != 0) {
        self->joined = 0;
        self->asked = 1;
    }
    return (tod_mask)(faults | watch->failed);
}

/* Choose among the node's own sensors, as the bus will among the nodes. */
TOD_INLINE void tod_node_contest(tod_node *self, const tod_value *reading) {
    uint8_t certain = self->ahead, lead = 0;
    self->pending = 0;
    self->yielding = -1;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (TOD_CAN(node)[i] != self->index) {
            continue;
        }
        tod_value raw = reading[i];
        int usable = tod_readable(&self->trigger, i, raw);
        if (!usable) {
            usable = tod_persists(&self->trigger.watch) && TOD_PAST_END(i, raw);
            raw = usable ? TOD_END(i, raw) : self->station.held[i];
        }
        const uint8_t level = usable ? tod_node_rank(self, i, raw) : 0;
        self->level[i] = level;
        self->reading[i] = raw;
        if (level == TOD_CAN_TOP || (self->owed & TOD_BIT(i)) != 0) {
            self->pending = TOD_WITH(self->pending, i);
            certain = level > certain ? level : certain;
        } else if (level > lead) {
            lead = level;
            self->yielding = (int8_t)i;
        }
    }
    if (lead > certain) {
        self->pending = TOD_WITH(self->pending, self->yielding);
    } else {
        self->yielding = -1;
    }
}

#if TOD_MAX_TARGETS > 0
/* Move the aim as the controller will, and see whether it is the one that this node wants. */
TOD_INLINE void tod_node_aim(tod_node *self) {
    tod_trigger *const trigger = &self->trigger;
    (void)tod_aim_step(&trigger->twin.aim, trigger->twin.held);
    self->requesting = 0;
    for (int t = 0; self->joined && t < TOD_TARGETS; ++t) {
        if ((self->own_targets & TOD_BIT(t)) != 0 &&
            !TOD_EQUAL(trigger->requested[t], trigger->twin.aim.goal[t])) {
            self->requesting = self->own_targets;
            self->report |= TOD_CAN_WISHING;
        }
    }
}
#endif

TOD_API tod_mask tod_node_step(tod_node *self, const tod_value *reading) {
    const tod_mask faults = tod_node_watch(self, reading);
    uint8_t missed = self->report & TOD_CAN_MISSED;
    if ((self->needed | self->offered) != 0 || (missed > 0 && !self->answered)) {
        missed = (uint8_t)(missed + (missed < TOD_CAN_MISSED));
        ++self->unconfirmed;
    } else {
        missed = 0;
    }
    self->owed |= self->offered;
    ++self->station.sample;
    tod_clock_advance(&self->clock);
    self->counted += self->clock.nominal;
    self->quiet = (uint16_t)(self->quiet + (self->quiet < TOD_K(heartbeat)));
    self->report = (uint8_t)(missed | (tod_node_in_time(self) ? 0 : TOD_CAN_UNLOCKED));
    const int must_speak = self->report != 0 || self->quiet >= TOD_K(heartbeat);
    /* Whoever this node makes way for will get the reply that it wants. */
    const int wants_reply = must_speak || self->wary || tod_clock_hungry(&self->clock);
    self->digest = 0;
    if (wants_reply || self->asked) {
        TOD_IF_TARGETS(self->digest = tod_digest_aim(&self->trigger.twin.aim));
    }
    TOD_IF_TARGETS(tod_node_aim(self));

    tod_node_contest(self, reading);
    if (!self->joined) {
        self->pending = 0;
        self->report = 0;
    }
    if (must_speak) {
        self->yielding = -1;
    }
    self->greeting = self->asked || (wants_reply && self->pending == 0);
    if (self->greeting && self->pending == 0) {
        self->digest = tod_digest_held(&self->station, self->digest, self->index);
    }
    self->needed = self->stalled && self->joined ? TOD_ALL_SENSORS : self->pending;
    self->stalled = 0;
    self->offered = 0;
    self->greeted = self->asked = self->answered = self->ahead = 0;
    self->given = -1;
    self->withdraws = 1;
    return faults;
}

TOD_API int tod_node_withdraws(tod_node *self) {
    const int withdraws = self->withdraws;
    self->withdraws = 0;
    return withdraws;
}

#if TOD_MAX_TARGETS > 0
TOD_INLINE int tod_node_request(tod_node *self, tod_can_frame *frame) {
    for (int t = 0; !self->answered && t < TOD_TARGETS; ++t) {
        if ((self->requesting & TOD_BIT(t)) != 0) {
            self->requesting &= (tod_mask)~TOD_BIT(t);
            tod_can_copy(frame->data, &self->trigger.requested[t], sizeof(tod_value));
            tod_seal(&self->station, frame, TOD_CAN_WISH + (unsigned)t, sizeof(tod_value),
                     self->station.sample);
            return 1;
        }
    }
    return 0;
}
#endif

TOD_API int tod_node_give(tod_node *self, tod_can_frame *frame) {
    const tod_station *const station = &self->station;
    int first = -1;
    for (int i = 0; self->pending != 0 && i < TOD_SENSORS; ++i) {
        if ((self->pending & TOD_BIT(i)) != 0 &&
            (first < 0 || self->level[i] > self->level[first])) {
            first = i;
        }
    }
    if (first >= 0) {
        const int row = TOD_CAN_TOP - self->level[first];
        tod_can_copy(frame->data, &self->reading[first], sizeof(tod_value));
        frame->data[sizeof(tod_value)] = self->report;
        tod_seal(station, frame, TOD_CAN_READING + (unsigned)(row * TOD_SENSORS + first),
                 sizeof(tod_value) + 1, station->sample);
        self->pending &= (tod_mask)~TOD_BIT(first);
        self->offered = TOD_WITH(self->offered, first);
    } else if (!self->greeting || self->index >= TOD_NODES) {
        int requests = 0;
        TOD_IF_TARGETS(requests = tod_node_request(self, frame));
        if (!requests) {
            return 0;
        }
    } else if (self->joined) {
        tod_can_copy(frame->data, &self->digest, sizeof self->digest);
        frame->data[2] = self->report;
        tod_seal(station, frame, TOD_CAN_STATUS + self->index, 3, station->sample);
        self->greeting = 0;
        self->greeted = 1;
    } else {
        const uint32_t hash = TOD_K(hash) ^ TOD_CAN_VERSION;
        tod_can_copy(frame->data, &hash, sizeof hash);
        tod_address(station, frame, TOD_CAN_HELLO + self->index, sizeof hash);
        self->greeting = 0;
    }
    self->given = (int8_t)first;
    self->withdraws = 0;
    return 1;
}

/* The controller has closed this sample. Traffic that the design does not state may hold up a
 * reply, so it takes two late ones in a row to move a clock that was locked. */
TOD_API void tod_node_mark(tod_node *self, uint32_t now) {
    tod_clock *const clock = &self->clock;
    if (!self->answered) {
        self->wary = !self->wary && tod_clock_locked(clock) &&
                     !tod_reached(clock->expected + clock->slack, now);
        if (!self->wary) {
            tod_clock_mark(clock, now);
            self->counted = now;
        }
    }
    self->answered = self->withdraws = 1;
    self->greeting = 0;
    self->pending = 0;
    self->yielding = -1;
}

TOD_INLINE int tod_node_confirmed(tod_node *self, const tod_can_frame *frame, uint32_t now) {
    if (!tod_is_of(&self->station, frame, TOD_CAN_MASK_BYTES, self->station.sample)) {
        return 0;
    }
    for (int i = 0; self->offered != 0 && i < TOD_SENSORS; ++i) {
        if ((self->offered & TOD_BIT(i)) != 0 && (frame->data[i >> 3] >> (i & 7) & 1) != 0) {
            self->station.held[i] = self->reading[i];
            self->owed &= (tod_mask)~TOD_BIT(i);
            self->needed &= (tod_mask)~TOD_BIT(i);
            self->quiet = 0;
        }
    }
    self->offered = 0;
    if (self->greeted) {
        self->quiet = 0;
    }
    tod_node_mark(self, now);
    return 1;
}

TOD_INLINE int tod_node_called(tod_node *self, const tod_can_frame *frame, uint32_t now) {
    uint16_t sample;
    if (frame->length != 6) {
        return 0;
    }
    self->foreign = !tod_is_ours(&self->station, frame);
    if (self->foreign) {
        self->joined = 0;
        self->pending = 0;
        return 0;
    }
    tod_can_copy(&sample, &frame->data[4], sizeof sample);
    const uint16_t behind = (uint16_t)(self->station.sample - sample);
    if (self->joined && !self->wary && behind > 0 && behind <= 1024) {
        self->wary = 1; /* more likely a late frame than a controller that has started again */
        return 0;
    }
    if (!self->joined || behind > 0) {
        tod_clock_forget(&self->clock);
        self->station.sample = sample;
        self->answered = self->ahead = 0;
    }
    if ((self->report & TOD_CAN_MISSED) == 0) { /* the controller has counted this sample itself */
        self->needed = self->offered = 0;
    }
    self->joined = 1;
    self->owed = TOD_ALL_SENSORS;
    self->asked = TOD_TARGETS > 0;
    tod_node_mark(self, now);
    return 1;
}

#if TOD_MAX_TARGETS > 0
TOD_INLINE int tod_node_aimed(tod_node *self, const tod_can_frame *frame, unsigned place) {
    tod_trigger *const trigger = &self->trigger;
    tod_aim *const aim = &trigger->twin.aim;
    const int t = (int)(place / TOD_CAN_PARTS), part = (int)(place % TOD_CAN_PARTS);
    const unsigned size = TOD_CAN_PART_BYTES(part);
    tod_value working[TOD_MAX_TARGETS];
    if (!tod_is_of(&self->station, frame, size, self->station.sample)) {
        return 0;
    }
    self->asked = 1;
    self->owed = TOD_ALL_SENSORS;
    if (part == 2) {
        TOD_IF_SLEW(tod_can_copy(&aim->phase[t], frame->data, sizeof(uint32_t)));
        return 1;
    }
    for (int j = 0; j < TOD_TARGETS; ++j) {
        working[j] = aim->working[j];
    }
    tod_can_copy(&working[t], frame->data, sizeof(tod_value));
    if (!tod_aim_plausible(aim, t, working[t])) {
        return 0;
    }
    if (part == 0) {
        aim->goal[t] = working[t];
    } else {
        tod_aim_move(aim, working, trigger->twin.held);
    }
    return 1;
}
#endif

TOD_INLINE int tod_node_overheard(tod_node *self, const tod_can_frame *frame, unsigned place) {
    const uint8_t level = (uint8_t)(TOD_CAN_TOP - place / (unsigned)TOD_SENSORS);
    const int i = (int)(place % (unsigned)TOD_SENSORS);
    const uint16_t sample = self->station.sample;
    tod_value reading;
    if (self->yielding >= 0 && tod_reading_in(&self->station, frame, i, sample, &reading)) {
        tod_node_hear(self, level);
        return 1;
    }
    if (level > self->ahead &&
        tod_reading_in(&self->station, frame, i, (uint16_t)(sample + 1u), &reading)) {
        self->ahead = level;
        return 1;
    }
    return 0;
}

TOD_API int tod_node_take(tod_node *self, const tod_can_frame *frame, uint32_t now) {
    const unsigned slot = tod_slot_of(&self->station, frame);
    if (slot == TOD_CAN_CALL) {
        return tod_node_called(self, frame, now);
    }
    if (!self->joined || slot >= TOD_CAN_STATUS) {
        return 0;
    }
    if (slot >= TOD_CAN_READING) {
        return tod_node_overheard(self, frame, slot - TOD_CAN_READING);
    }
    if (slot >= TOD_CAN_AIM) {
        TOD_IF_TARGETS(return tod_node_aimed(self, frame, slot - TOD_CAN_AIM));
    }
    return slot == TOD_CAN_CONFIRM && tod_node_confirmed(self, frame, now);
}
