/* Written by todkit: the controller's own state xc, as a PID has it. MIT licence.
 *
 * A row of `dynamics` multiplies [held, xc], and gives the change over a sample, which keeps its
 * precision when A is close to I. */

TOD_INLINE void tod_dynamics_init(tod_law *self) {
    for (int j = 0; j < TOD_STATES; ++j) {
        self->held[TOD_SENSORS + j] = 0;
        self->state_carry[j] = 0;
    }
}

/* Would this change of xc[j] drive a saturated output further out? */
TOD_INLINE int tod_winds_up(const tod_law *self, int j, tod_sum change) {
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        const tod_factor c = TOD_K(gain)[r * (TOD_SENSORS + TOD_STATES) + TOD_SENSORS + j];
        const int up = (c > 0 && change > 0) || (c < 0 && change < 0);
        const int down = (c > 0 && change < 0) || (c < 0 && change > 0);
        if ((up && self->u[r] >= TOD_HIGH(r)) || (down && self->u[r] <= TOD_LOW(r))) {
            return 1;
        }
    }
    return 0;
}

/* Against windup, the state is fed what saturation cut off, or else stops if it would add to it. */
TOD_INLINE tod_sum tod_change_of(const tod_law *self, int j, const tod_sum *cut) {
    const int width = TOD_SENSORS + TOD_STATES;
    tod_sum change = tod_dot(&TOD_K(dynamics)[j * width], self->held, width);
    for (int r = 0; r < (TOD_ANTIWINDUP ? TOD_ACTUATORS : 0); ++r) {
        change = tod_add_scaled(change, TOD_UNWINDING(j, r), cut[r]);
    }
    return change;
}

TOD_INLINE void tod_change(tod_law *self, int j, tod_sum change) {
    tod_value *const state = &self->held[TOD_SENSORS + j];
    if (TOD_ANTIWINDUP || !tod_winds_up(self, j, change)) {
        *state = tod_advance(*state, change, &self->state_carry[j], TOD_K(dynamics_shift)[j],
                             TOD_K(state_range)[j]);
    }
}

TOD_INLINE void tod_integrate(tod_law *self, const tod_sum *cut) {
    tod_sum change[TOD_MAX_STATES];
    TOD_COUNT_DOWN(j, TOD_STATES, change[j] = tod_change_of(self, j, cut));
    TOD_COUNT_DOWN(j, TOD_STATES, tod_change(self, j, change[j]));
}

/* The held values also jump for reasons other than the plant: at a start, and with the set point.
 * The state of a derivative's filter follows such a jump, and so gives no kick. */
#if TOD_MAY_FOLLOW
TOD_INLINE tod_sum tod_followed(const tod_law *self, int j) {
    return tod_descale(tod_dot(&TOD_K(follow)[j * TOD_SENSORS], self->held, TOD_SENSORS),
                       TOD_K(follow_shift)[j]);
}

TOD_INLINE int tod_follows(const tod_law *self, int j) {
    int follows = 0;
    (void)self;
    TOD_UNROLL
    for (int i = 0; i < TOD_SENSORS; ++i) {
        follows |= !TOD_EQUAL(TOD_K(follow)[j * TOD_SENSORS + i], 0);
    }
    return follows;
}

TOD_INLINE void tod_follow(tod_law *self, int j, tod_sum before) {
    tod_value *const state = &self->held[TOD_SENSORS + j];
    if (tod_follows(self, j)) {
        *state = tod_clamp(*state + (tod_followed(self, j) - before), TOD_K(state_range)[j]);
    }
}

TOD_INLINE void tod_before_jump(const tod_law *self, tod_sum *before) {
    TOD_COUNT_DOWN(j, TOD_STATES, before[j] = tod_follows(self, j) ? tod_followed(self, j) : 0);
}

TOD_INLINE void tod_after_jump(tod_law *self, const tod_sum *before) {
    if (TOD_FOLLOW && self->started) {
        TOD_COUNT_DOWN(j, TOD_STATES, tod_follow(self, j, before[j]));
    }
}

TOD_INLINE void tod_start_law(tod_law *self) {
    if (TOD_FOLLOW && TOD_RARELY(!self->started)) {
        TOD_COUNT_DOWN(j, TOD_STATES, tod_follow(self, j, 0));
        self->started = 1;
    }
}

/* The filters start from the held values that the law next acts on. */
TOD_INLINE void tod_follow_restart(tod_law *self) {
    TOD_UNROLL
    for (int j = 0; j < TOD_STATES; ++j) {
        if (tod_follows(self, j)) {
            self->held[TOD_SENSORS + j] = 0;
        }
    }
    self->started = 0;
}
#endif
