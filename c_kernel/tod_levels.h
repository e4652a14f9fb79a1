/* Written by todkit: E as each side will find it in the coming sample, for logs. MIT licence. */

#if TOD_MAX_TARGETS > 0
typedef struct {
    tod_aim aim;
    tod_value held[TOD_MAX_SENSORS];
} tod_foresight;

/* The set point and the held values as the coming sample will find them, given its goal or null. */
TOD_INLINE const tod_value *tod_aim_foresee(const tod_aim *self, const tod_value *held,
                                            const tod_value *goal, tod_foresight *next) {
    TOD_SHARE_DESIGN(&next->aim);
    for (int t = 0; t < TOD_TARGETS; ++t) {
        TOD_IF_SLEW(next->aim.phase[t] = self->phase[t]);
        next->aim.goal[t] = self->goal[t];
        next->aim.working[t] = self->working[t];
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        next->aim.centre[i] = self->centre[i];
        next->held[i] = held[i];
    }
    if (goal != 0) {
        (void)tod_aim_take(&next->aim, goal);
    }
    (void)tod_aim_step(&next->aim, next->held);
    return next->held;
}
#endif

TOD_API tod_level tod_law_level(const tod_law *self, const tod_message *message) {
    const tod_mask sent = (tod_mask)(message->sent & TOD_ALL_SENSORS);
    if (sent == 0) {
        return TOD_K(lower);
    }
    if ((sent & (sent - 1u)) != 0) {
        return TOD_K(upper);
    }
    const unsigned i = tod_bit_index(sent);
    /*@ split i; */
    const tod_value y = message->value[i];
    const tod_value *held = self->held;
    TOD_IF_TARGETS(tod_foresight next);
    TOD_IF_TARGETS(held = tod_aim_foresee(&self->aim, held, tod_goal_in(message), &next));
    return tod_plausible(self, i, y) ? (tod_level)tod_level_from(self, i, held[i], y)
                                     : TOD_K(lower);
}

TOD_API tod_level tod_trigger_level(const tod_trigger *self, const tod_value *reading) {
    tod_count highest = TOD_K(lower);
    const tod_value *held = self->twin.held;
    TOD_IF_TARGETS(tod_foresight next);
    TOD_IF_TARGETS(const tod_value *const goal =
                       tod_herald(self, reading) >= 0 ? self->requested : 0);
    TOD_IF_TARGETS(held = tod_aim_foresee(&self->twin.aim, held, goal, &next));
    for (int i = 0; i < TOD_SENSORS; ++i) {
        tod_bar bar;
        tod_ratio ratio;
        if (!TOD_READABLE(i, reading[i])) {
            continue;
        }
        const tod_value y = TOD_DEVIATION(i, reading[i], TOD_CENTRE(next.aim, i));
        tod_set_bar(&bar, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
        if (tod_measure(tod_distance(held[i], y), tod_distance(y, 0), TOD_K(deadband)[i],
                        TOD_K(weight)[i], TOD_K(lower), &ratio) &&
            tod_judge(ratio, &bar) != TOD_QUIET) {
            const tod_count level =
                tod_level_of(ratio, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
            highest = level > highest ? level : highest;
        }
    }
    return (tod_level)highest;
}
