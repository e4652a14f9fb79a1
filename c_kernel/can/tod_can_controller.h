/* Written by todkit: the controller on the bus. tod_can.h describes it. MIT licence. */

typedef struct {
    TOD_DESIGN_MEMBER
    TOD_CAN_MEMBER
    /* For the caller to read after a step. */
    uint8_t status;  /* TOD_LINK_OK, TOD_LINK_DOUBT or TOD_LINK_SAFE */
    uint8_t covered; /* not safe, every chip keeps time, and no burst over max_lost is in sight */
    /* Why the outputs are safe. Bit n stands for node n. */
    tod_mask missing;   /* not heard since the start, or for `timeout` samples */
    tod_mask restarted; /* has said hello again: it was reset, or its sensor has failed */
    tod_mask foreign;   /* carries another design */
    uint32_t refused;   /* frames in the block that were late, malformed or out of range */
    uint32_t doubled;   /* readings that came twice */
    uint32_t unsure;    /* samples whose status was not TOD_LINK_OK */
    uint32_t overruns;  /* bursts of doubtful samples that may have been longer than max_lost */
    uint32_t late;      /* steps that took longer than the schedule allows */

    /* Of the coming sample. */
    uint8_t level;   /* the highest received */
    uint8_t report;  /* the worst of the nodes' */
    uint8_t alarmed; /* something arrived that should not have */
    uint8_t tripped; /* the outputs must be safe in it */
    tod_mask taken;  /* sensors */
    tod_mask heard;  /* nodes */

    tod_mask wanted;  /* sensors of which a reading has to come */
    tod_mask unaimed; /* nodes that have yet to show that they have the aim */
    tod_mask joined;  /* nodes that have been heard since their last hello */
    uint8_t overrun;
    uint32_t history; /* bit k: the sample k before the last may have been faulty */
    uint16_t quiet[TOD_MAX_NODES];

    /* The replies to the last sample: a confirmation or a call, then any parts of the aim. */
    uint8_t replies, given, withdraws, working, expired;
    tod_mask confirmed;
    uint32_t release, work, expiry;

    tod_station station; /* its sample is the coming one */
    tod_law law;
    tod_ticker ticker;
#if TOD_MAX_TARGETS > 0
    tod_value requested[TOD_MAX_TARGETS];
    uint8_t turning;    /* a new goal has been announced, and is not yet in force */
    tod_mask unsettled; /* before the law first runs: targets of which no request has come */
    tod_mask awaited; /* targets whose node has said, in the coming sample, that it has a request */
#endif
} tod_controller;

TOD_API int tod_controller_init(tod_controller *self, uint32_t boot, uint32_t now,
                                uint32_t period) {
    self->status = TOD_LINK_SAFE;
    self->covered = self->level = self->report = self->alarmed = self->tripped = 0;
    self->overrun = self->replies = self->given = self->withdraws = self->working = self->expired =
        0;
    self->missing = self->restarted = self->foreign = self->taken = self->heard = 0;
    self->unaimed = self->joined = self->confirmed = 0;
    self->refused = self->doubled = self->unsure = self->overruns = self->late = self->history = 0;
    self->wanted = TOD_ALL_SENSORS;
    for (int n = 0; n < TOD_NODES; ++n) {
        self->quiet[n] = TOD_K(timeout);
    }
    self->release = now;
    self->work = tod_clock_share(period, TOD_CAN(work));
    self->expiry = tod_clock_share(period, TOD_CAN(expiry));
    tod_station_init(&self->station, (uint16_t)(tod_link_first_count(boot) >> 16));
    tod_law_init(&self->law);
    tod_ticker_init(&self->ticker, now, period);
    for (int t = 0; t < TOD_TARGETS; ++t) {
        TOD_IF_TARGETS(self->requested[t] = 0);
    }
    TOD_IF_TARGETS(self->awaited = self->turning = 0);
    TOD_IF_TARGETS(self->unsettled = (tod_mask)(UINT32_MAX >> (32 - TOD_MAX_TARGETS)));
    return period >= TOD_SHORTEST_PERIOD && period <= TOD_LONGEST_PERIOD && self->work > 0;
}

#if TOD_MAX_TARGETS > 0
TOD_API tod_mask tod_controller_setpoint(tod_controller *self, const tod_value *target) {
    tod_mask faults = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        if (tod_target_valid(&self->law.aim, t, target[t])) {
            self->requested[t] = tod_goal_of(&self->law.aim, t, target[t]);
        } else {
            faults = TOD_WITH(faults, TOD_K(follower)[t]);
        }
    }
    return faults;
}

TOD_INLINE int tod_controller_requested(tod_controller *self, const tod_can_frame *frame, int t) {
    tod_value goal;
    tod_can_copy(&goal, frame->data, sizeof goal);
    if (!tod_is_of(&self->station, frame, sizeof goal, self->station.sample) ||
        !tod_aim_plausible(&self->law.aim, t, goal)) {
        return 0;
    }
    self->requested[t] = goal;
    self->tripped = self->tripped || (self->unsettled & TOD_BIT(t)) != 0;
    self->unsettled &= (tod_mask)~TOD_BIT(t);
    return 1;
}

/* A node has said that it asks for other targets. */
TOD_INLINE void tod_controller_await(tod_controller *self, int node, uint8_t report) {
    for (int t = 0; (report & TOD_CAN_WISHING) != 0 && t < TOD_TARGETS; ++t) {
        if (TOD_CAN(node)[TOD_K(follower)[t]] == node) {
            self->awaited = TOD_WITH(self->awaited, t);
        }
    }
}
#endif

TOD_API uint32_t tod_controller_next(const tod_controller *self) {
    return self->given < self->replies ? self->release : self->ticker.next;
}

TOD_API int tod_controller_due(tod_controller *self, uint32_t now) {
    return tod_ticker_due(&self->ticker, now);
}

/* A node that says hello holds nothing, so nothing that is held of it can be trusted. */
TOD_INLINE int tod_controller_greeted(tod_controller *self, const tod_can_frame *frame, int node) {
    const tod_mask bit = TOD_BIT(node);
    if (frame->length != 4) {
        return 0;
    }
    if (!tod_is_ours(&self->station, frame)) {
        self->foreign |= bit;
        self->tripped = 1;
    } else {
        self->foreign &= (tod_mask)~bit;
        self->restarted |= (tod_mask)(self->joined & bit);
        self->tripped = self->tripped || (self->joined & bit) != 0;
    }
    self->joined &= (tod_mask)~bit;
    self->heard |= bit;
    self->wanted |= tod_sensors_of(&self->station, node);
    return 1;
}

TOD_API void tod_controller_note(tod_controller *self, int node, uint8_t report) {
    const uint8_t unlocked = (self->report | report) & TOD_CAN_UNLOCKED;
    const uint8_t known = self->report & TOD_CAN_MISSED, missed = report & TOD_CAN_MISSED;
    self->report = (uint8_t)(unlocked | (missed > known ? missed : known));
    self->heard = TOD_WITH(self->heard, node);
    self->joined = TOD_WITH(self->joined, node);
    TOD_IF_TARGETS(tod_controller_await(self, node, report));
}

TOD_INLINE int tod_controller_read(tod_controller *self, const tod_can_frame *frame,
                                   unsigned place) {
    const uint8_t level = (uint8_t)(TOD_CAN_TOP - place / (unsigned)TOD_SENSORS);
    const int i = (int)(place % (unsigned)TOD_SENSORS);
    tod_value reading;
    if (!tod_reading_in(&self->station, frame, i, self->station.sample, &reading)) {
        return 0;
    }
    if ((self->taken & TOD_BIT(i)) != 0) {
        if (!TOD_EQUAL(reading, self->station.held[i])) {
            return 0; /* two chips take themselves for one node */
        }
        ++self->doubled;
    }
    self->station.held[i] = reading;
    self->taken = TOD_WITH(self->taken, i);
    self->wanted &= (tod_mask)~TOD_BIT(i);
    self->level = level > self->level ? level : self->level;
    tod_controller_note(self, TOD_CAN(node)[i], frame->data[sizeof reading]);
    return 1;
}

/* A node that offers no reading in this sample vouches for the held values too. */
TOD_INLINE int tod_controller_compare(tod_controller *self, const tod_can_frame *frame, int node) {
    uint16_t digest, aim = 0;
    if (!tod_is_of(&self->station, frame, 3, self->station.sample)) {
        return 0;
    }
    TOD_IF_TARGETS(aim = tod_digest_aim(&self->law.aim));
    tod_can_copy(&digest, frame->data, sizeof digest);
    if (digest == aim || digest == tod_digest_held(&self->station, aim, node)) {
        self->unaimed &= (tod_mask)~TOD_BIT(node);
    } else {
        self->wanted |= tod_sensors_of(&self->station, node);
    }
    tod_controller_note(self, node, frame->data[2]);
    return 1;
}

TOD_API int tod_controller_take(tod_controller *self, const tod_can_frame *frame) {
    const unsigned slot = tod_slot_of(&self->station, frame);
    int accepted = 0;
    if (slot == TOD_CAN_SLOTS) {
        return 0;
    } else if (TOD_TARGETS > 0 && slot >= TOD_CAN_WISH) {
        TOD_IF_TARGETS(accepted =
                           tod_controller_requested(self, frame, (int)(slot - TOD_CAN_WISH)));
    } else if (slot >= TOD_CAN_STATUS) {
        accepted = tod_controller_compare(self, frame, (int)(slot - TOD_CAN_STATUS));
    } else if (slot >= TOD_CAN_READING) {
        accepted = tod_controller_read(self, frame, slot - TOD_CAN_READING);
    } else if (slot >= TOD_CAN_HELLO && slot < TOD_CAN_AIM) {
        accepted = tod_controller_greeted(self, frame, (int)(slot - TOD_CAN_HELLO));
    } else {
        return 0; /* one of its own, which some drivers hand back */
    }
    if (!accepted) {
        self->alarmed = 1;
        ++self->refused;
    }
    return accepted;
}

/* The status of the sample that is closing. The proof starts from a good sample, at first and after
 * each new goal, and only one in which every reading came is known to be good. */
TOD_INLINE uint8_t tod_controller_judge(tod_controller *self) {
    const int whole = self->taken == TOD_ALL_SENSORS;
    int doubt = self->alarmed || self->wanted != 0 || self->unaimed != 0;
    TOD_IF_TARGETS(doubt |= self->turning && !whole);
    TOD_IF_TARGETS(self->tripped = self->tripped || (self->awaited & self->unsettled) != 0);
    TOD_IF_TARGETS(self->awaited = 0);
    self->missing = 0;
    for (int n = 0; n < TOD_NODES; ++n) {
        if ((self->heard & TOD_BIT(n)) != 0) {
            self->quiet[n] = 0;
        } else if (self->quiet[n] < TOD_K(timeout)) {
            ++self->quiet[n];
        }
        doubt |= self->quiet[n] >= TOD_K(heartbeat);
        if (self->quiet[n] >= TOD_K(timeout)) {
            self->missing = TOD_WITH(self->missing, n);
            self->wanted |= tod_sensors_of(&self->station, n);
        }
    }
    if (self->tripped || self->missing != 0 || (self->status == TOD_LINK_SAFE && !whole)) {
        return TOD_LINK_SAFE;
    }
    self->restarted = self->foreign = 0;
    return doubt ? TOD_LINK_DOUBT : TOD_LINK_OK;
}

/* Hold the faults against max_lost. Nodes tell of theirs only afterwards, and those of different
 * nodes may join up, so it takes a history. A burst that fills it counts as too long. */
TOD_INLINE void tod_controller_count(tod_controller *self, int was_safe) {
    const uint8_t missed = was_safe ? 0 : self->report & TOD_CAN_MISSED;
    const int doubt = self->status != TOD_LINK_OK;
    const uint32_t told = missed < 32 ? (UINT32_C(1) << missed) - 1u : UINT32_MAX;
    self->history = (was_safe ? 0 : (self->history | told) << 1) | (doubt ? 1u : 0u);
    uint8_t burst = 0;
    if (doubt || missed > 0) {
        for (uint32_t rest = doubt ? self->history : self->history >> 1; rest & 1u; rest >>= 1) {
            ++burst;
        }
    }
    const int safe = self->status == TOD_LINK_SAFE;
    const uint8_t overrun = !safe && (burst > TOD_CAN(max_lost) || burst >= 31);
    if (overrun && !self->overrun) {
        ++self->overruns;
    }
    if (doubt) {
        ++self->unsure;
    }
    self->overrun = overrun;
    self->covered = !safe && !overrun && (self->report & TOD_CAN_UNLOCKED) == 0;
}

#if TOD_MAX_TARGETS > 0
/* The working set point waits while the outputs are safe, and while a new goal does. */
TOD_INLINE void tod_controller_steer(tod_controller *self) {
    if (self->status != TOD_LINK_SAFE && (!self->turning || self->taken == TOD_ALL_SENSORS)) {
        (void)tod_steer(&self->law, self->law.aim.goal);
        self->turning = 0;
        self->unsettled = 0;
    }
}

/* The aim follows the first reply if it is new, or if any node may have another. */
TOD_INLINE void tod_controller_announce(tod_controller *self) {
    tod_aim *const aim = &self->law.aim;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        self->turning = self->turning || !TOD_EQUAL(aim->goal[t], self->requested[t]);
        aim->goal[t] = self->requested[t];
    }
    if (TOD_TARGETS > 0 && (self->turning || self->status != TOD_LINK_OK)) {
        self->replies = (uint8_t)(1u + TOD_CAN_READING - TOD_CAN_AIM);
        self->unaimed = (tod_mask)(UINT32_MAX >> (32 - TOD_NODES));
    }
}

TOD_INLINE void tod_controller_give_aim(const tod_controller *self, tod_can_frame *frame,
                                        uint16_t sample) {
    const tod_aim *const aim = &self->law.aim;
    const unsigned place = self->given - 1u, t = place / TOD_CAN_PARTS;
    const unsigned part = place % TOD_CAN_PARTS;
    const uint8_t size = TOD_CAN_PART_BYTES(part);
    const void *value = part == 0 ? &aim->goal[t] : &aim->working[t];
    TOD_IF_SLEW(value = part == 2 ? (const void *)&aim->phase[t] : value);
    tod_can_copy(frame->data, value, size);
    tod_seal(&self->station, frame, TOD_CAN_AIM + place, size, sample);
}
#endif

TOD_API void tod_controller_step(tod_controller *self, tod_value *output) {
    tod_station *const station = &self->station;
    tod_law *const law = &self->law;
    const int was_safe = self->status == TOD_LINK_SAFE;
    TOD_ASSERT(self->level <= TOD_CAN_TOP && tod_law_is_sound(law));
    self->status = tod_controller_judge(self);
    tod_controller_count(self, was_safe);
    TOD_IF_TARGETS(tod_controller_steer(self));
    for (int i = 0; i < TOD_SENSORS; ++i) {
        tod_hold(law, (unsigned)i, TOD_DEVIATION(i, station->held[i], TOD_CENTRE(law->aim, i)));
    }
    if (self->status == TOD_LINK_SAFE) {
        tod_safe_output(law, output);
    } else {
        tod_act(law, tod_threshold(station, self->level));
        tod_output(law, output);
    }

    self->replies = self->heard != 0 || self->status != TOD_LINK_OK;
    TOD_IF_TARGETS(tod_controller_announce(self));
    self->confirmed = self->taken;
    self->release = self->ticker.next - self->ticker.period + self->work;
    self->withdraws = self->working = 1;
    self->expired = self->given = self->level = self->report = self->alarmed = self->tripped = 0;
    self->taken = self->heard = 0;
    ++station->sample;
}

/* A first reply that errors on the bus have held up would put the nodes' clocks out. Where the
 * design allows for loss, it is better lost. */
TOD_API int tod_controller_withdraws(tod_controller *self, uint32_t now) {
    if (self->given == 1 && !self->expired && tod_reached(now, self->release + self->expiry)) {
        self->expired = 1;
        /* cppcheck-suppress knownConditionTrueFalse */
        self->withdraws = TOD_CAN(max_lost) > 0;
    }
    const int withdraws = self->withdraws;
    self->withdraws = 0;
    return withdraws;
}

/* Nodes keep time from the first reply, so it leaves at a fixed time, however long the law took. */
TOD_API int tod_controller_give(tod_controller *self, uint32_t now, tod_can_frame *frame) {
    const tod_station *const station = &self->station;
    const uint16_t sample = (uint16_t)(station->sample - 1u);
    if (self->working && !tod_reached(self->release, now)) {
        ++self->late;
        self->covered = 0;
    }
    self->working = 0;
    if (self->given >= self->replies || !tod_reached(now, self->release) || self->work == 0) {
        return 0;
    }
    if (self->given > 0) {
        TOD_IF_TARGETS(tod_controller_give_aim(self, frame, sample));
    } else if (self->status == TOD_LINK_OK) {
        for (unsigned k = 0; k < TOD_CAN_MASK_BYTES; ++k) {
            frame->data[k] = (uint8_t)(self->confirmed >> (8 * k));
        }
        tod_seal(station, frame, TOD_CAN_CONFIRM, TOD_CAN_MASK_BYTES, sample);
    } else {
        const uint32_t hash = TOD_K(hash) ^ TOD_CAN_VERSION;
        tod_can_copy(frame->data, &hash, sizeof hash);
        tod_can_copy(&frame->data[4], &sample, sizeof sample);
        tod_address(station, frame, TOD_CAN_CALL, 6);
    }
    ++self->given;
    self->withdraws = 0;
    return 1;
}
