/* Written by todkit: the set point, which trigger and law each keep and move alike. MIT licence.
 *
 * The working set point moves towards the goal, at once or by `slew` a sample. Readings and held
 * values count from the equilibrium at that set point, so that the trigger's error is relative to
 * the distance from the target. Goal and working set point count from their sensor's offset. */

typedef struct {
    TOD_DESIGN_MEMBER
    tod_sum bias[TOD_MAX_ACTUATORS]; /* feedforward * working */
#if TOD_MAY_SLEW
    uint32_t phase[TOD_MAX_TARGETS]; /* a slew takes its step when this comes round */
#endif
    tod_value goal[TOD_MAX_TARGETS];
    tod_value working[TOD_MAX_TARGETS];
    tod_value centre[TOD_MAX_SENSORS]; /* the readings at equilibrium, `rest` * working */
} tod_aim;

TOD_INLINE void tod_aim_init(tod_aim *self) {
    for (int t = 0; t < TOD_TARGETS; ++t) {
        TOD_IF_SLEW(self->phase[t] = UINT32_C(0x80000000));
        self->goal[t] = 0;
        self->working[t] = 0;
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->centre[i] = 0;
    }
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        self->bias[r] = 0;
    }
}

/* May the firmware ask for this raw target? */
TOD_INLINE int tod_target_valid(const tod_aim *self, int t, tod_value target) {
    (void)self;
    return tod_between(target, TOD_K(target_min)[t], TOD_K(target_max)[t]);
}

/* Could this be a goal, or the working set point? */
TOD_INLINE int tod_aim_plausible(const tod_aim *self, int t, tod_value a) {
    (void)self;
    return tod_between(a, TOD_K(working_low)[t], TOD_K(working_high)[t]);
}

/* a as a goal or working set point: whole turns come off, and no rounding takes it out of range. */
TOD_INLINE tod_value tod_aim_at(const tod_aim *self, int t, tod_sum a) {
    (void)self;
    return tod_limit(TOD_SHORTEST(a, TOD_K(follower)[t]), TOD_K(working_low)[t],
                     TOD_K(working_high)[t]);
}

TOD_INLINE tod_value tod_goal_of(const tod_aim *self, int t, tod_value target) {
    const tod_sum offset = TOD_K(sensor_offset)[TOD_K(follower)[t]];
    /* Mostly the constants show that no valid target needs either. */
    if (!(TOD_TURN(TOD_K(follower)[t]) > 0) &&
        TOD_K(target_min)[t] - offset >= TOD_K(working_low)[t] &&
        TOD_K(target_max)[t] - offset <= TOD_K(working_high)[t]) {
        return (tod_value)(target - offset);
    }
    return tod_aim_at(self, t, target - offset);
}

/* Take a goal. Returns the sensors whose goal is out of range, and is ignored. */
TOD_INLINE tod_mask tod_aim_take(tod_aim *self, const tod_value *goal) {
    tod_mask faults = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        if (TOD_RARELY(!tod_aim_plausible(self, t, goal[t]))) {
            faults = TOD_WITH(faults, TOD_K(follower)[t]);
        } else {
            self->goal[t] = goal[t];
        }
    }
    return faults;
}

#if TOD_MAY_SLEW
/* The working set point one sample further up its ramp. A slew that is no whole number of counts
 * takes its step in only (slew_share + 1) / 2^32 of the samples. */
TOD_INLINE tod_value tod_ramp(tod_aim *self, int t) {
    const tod_value now = self->working[t], goal = self->goal[t];
    const tod_sum gap = TOD_SHORTEST((tod_sum)goal - now, TOD_K(follower)[t]);
    const tod_sum step = TOD_K(slew)[t];
    const uint32_t due = UINT32_MAX - TOD_K(slew_share)[t];
    if (self->phase[t] < due) {
        self->phase[t] += TOD_K(slew_share)[t] + 1u;
        return now;
    }
    self->phase[t] -= due;
    if (gap > step || gap < -step) {
        return tod_aim_at(self, t, gap > 0 ? now + step : now - step);
    }
    return goal;
}
#endif

/* This sample's working set point. Returns 1 if it differs from the last one's. */
TOD_INLINE int tod_aim_next(tod_aim *self, tod_value *next) {
    int moves = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        next[t] = self->goal[t];
        if (TOD_SLEW && !tod_equal(self->working[t], next[t])) {
            TOD_IF_SLEW(next[t] = tod_ramp(self, t));
        }
        moves |= !tod_equal(self->working[t], next[t]);
    }
    return moves;
}

/* A law with an integrator needs no feedforward, and its bias stays 0. */
TOD_INLINE int tod_has_bias(const tod_aim *self, int r) {
    (void)self;
    return TOD_TARGETS > 1 ||
           (TOD_TARGETS == 1 && !tod_is_needless(TOD_K(feedforward)[r * TOD_TARGETS]));
}

/* Put the working set point somewhere else. Each held value goes on standing for its reading. */
TOD_INLINE void tod_aim_move(tod_aim *self, const tod_value *working, tod_value *held) {
    TOD_UNROLL
    for (int i = 0; i < TOD_SENSORS; ++i) {
        /* A lone follower's centre is the set point itself, and so has moved. */
        const int lone = TOD_TARGETS == 1 && TOD_K(follower)[0] == i;
        const tod_sum sum = tod_dot(&TOD_K(rest)[i * TOD_TARGETS], working, TOD_TARGETS);
        const tod_value centre = (tod_value)tod_descale(sum, TOD_K(rest_shift)[i]);
        if (lone || !tod_equal(centre, self->centre[i])) {
            const tod_sum y = (tod_sum)held[i] + self->centre[i] - centre;
            held[i] = tod_clamp(TOD_SHORTEST(y, i), TOD_K(sensor_range)[i]);
            self->centre[i] = centre;
        }
    }
    TOD_UNROLL
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        if (tod_has_bias(self, r)) {
            const tod_factor *const row = &TOD_K(feedforward)[r * TOD_TARGETS];
            self->bias[r] =
                tod_descale(tod_dot(row, working, TOD_TARGETS), TOD_K(feedforward_shift)[r]);
        }
    }
    for (int t = 0; t < TOD_TARGETS; ++t) {
        self->working[t] = working[t];
    }
}

/* One sample towards the goal. Returns 1 if the working set point moved. */
TOD_INLINE int tod_aim_step(tod_aim *self, tod_value *held) {
    tod_value next[TOD_MAX_TARGETS];
    if (!tod_aim_next(self, next)) {
        return 0;
    }
    tod_aim_move(self, next, held);
    return 1;
}
