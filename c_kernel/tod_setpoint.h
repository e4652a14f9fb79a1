/* Written by todkit: how the sensor side takes a target and passes it on. MIT licence. */

TOD_INLINE void tod_setpoint_restart(tod_trigger *self) {
    tod_aim_init(&self->twin.aim);
    self->pending = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        self->pending = self->pending || !TOD_EQUAL(self->requested[t], 0);
    }
}

TOD_API tod_mask tod_setpoint(tod_trigger *self, const tod_value *target) {
    const tod_aim *const aim = &self->twin.aim;
    tod_mask faults = 0;
    int differs = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        if (tod_target_valid(aim, t, target[t])) {
            self->requested[t] = tod_goal_of(aim, t, target[t]);
        } else {
            faults = TOD_WITH(faults, TOD_K(follower)[t]);
        }
        differs |= !tod_equal(self->requested[t], aim->goal[t]);
    }
    self->pending = (uint8_t)differs;
    return faults;
}

/* A new goal rides with a reading, so that a message without one is always silence. This is the
 * channel that speaks for it if no other does, or -1 if no goal goes out. */
TOD_INLINE int tod_herald(const tod_trigger *self, const tod_value *reading) {
    if (TOD_MOSTLY(!self->pending)) {
        return -1;
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (tod_readable(self, i, reading[i])) {
            return i;
        }
    }
    return -1;
}

/* The first thing in each sample: put any new goal in the message, and move as the law will. */
TOD_INLINE int tod_announce(tod_trigger *self, const tod_value *reading, tod_message *message) {
    const int herald = tod_herald(self, reading);
    message->aimed = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        message->goal[t] = self->requested[t];
    }
    if (herald >= 0) {
        message->aimed = 1;
        self->pending = 0;
        for (int t = 0; t < TOD_TARGETS; ++t) {
            self->twin.aim.goal[t] = self->requested[t];
        }
    }
    if (TOD_MODEL) {
        TOD_IF_PREDICT((void)tod_steer(&self->twin, herald >= 0 ? self->requested : 0));
    } else if (TOD_SLEW || herald >= 0) {
        (void)tod_aim_step(&self->twin.aim, self->twin.held);
    }
    return herald;
}
