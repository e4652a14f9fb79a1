/* Written by todkit: the controller side, u = sat(K(E) held + C xc + bias). MIT licence.
 *
 * A row of `gain` multiplies [held, xc]. */

typedef struct {
    TOD_DESIGN_MEMBER
#if TOD_MAX_STATES > 0
    tod_sum state_carry[TOD_MAX_STATES];
#endif
#if TOD_MAY_PREDICT
    tod_sum held_carry[TOD_MAX_SENSORS];
#endif
#if TOD_MAX_TARGETS > 0
    tod_aim aim;
#endif
#if TOD_MAY_RELAY
    struct {
        tod_sum ahead[TOD_MAX_ACTUATORS]; /* the running sum of the relay's output less u */
        uint16_t wait[TOD_MAX_ACTUATORS]; /* samples until it may switch again */
        uint16_t phase;                   /* the coming sample's place in its window */
        uint8_t on[TOD_MAX_ACTUATORS];
    } relay;
#endif
    tod_value held[TOD_MAX_SENSORS + TOD_MAX_STATES]; /* then xc */
    /* The output minus its offset. Then, for a predictor, those on their way, the oldest first. */
    tod_value u[(1 + TOD_MAY_PREDICT * TOD_MAX_DELAY) * TOD_MAX_ACTUATORS];
    uint8_t stale; /* a silent sample has to compute u again */
#if TOD_MAY_FOLLOW
    uint8_t started; /* the law has run */
#endif
} tod_law;

#if TOD_MAX_STATES > 0
#include "tod_dynamics.h"
#endif
#if TOD_MAY_PREDICT
#include "tod_predictor.h"
#endif
#if TOD_MAY_RELAY
#include "tod_relay.h"
#endif

#if TOD_MAX_TARGETS > 0
/* Put the working set point somewhere else, and move all that counts from it. */
TOD_INLINE void tod_law_move(tod_law *self, const tod_value *working) {
    TOD_IF_FOLLOW(tod_sum before[TOD_MAX_STATES]);
    TOD_IF_FOLLOW(tod_before_jump(self, before));
    tod_aim_move(&self->aim, working, self->held);
    TOD_IF_FOLLOW(tod_after_jump(self, before));
    if (TOD_KEEPS_U) {
        self->stale = 1;
    }
}

/* The first thing in each sample: take its goal, or null, and move towards the goal. */
TOD_INLINE tod_mask tod_steer(tod_law *self, const tod_value *goal) {
    const tod_mask faults = goal != 0 ? tod_aim_take(&self->aim, goal) : 0;
    tod_value next[TOD_MAX_TARGETS];
    if ((TOD_SLEW || goal != 0) && tod_aim_next(&self->aim, next)) {
        tod_law_move(self, next);
    }
    return faults;
}

/* A message's goal, or null. Silence has none. */
TOD_INLINE const tod_value *tod_goal_in(const tod_message *message) {
    return message->sent != 0 && message->aimed ? message->goal : 0;
}
#endif

TOD_API void tod_law_init(tod_law *self) {
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->held[i] = 0;
    }
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        self->u[r] = 0;
    }
    self->stale = 0;
    TOD_IF_STATES(tod_dynamics_init(self));
    TOD_IF_FOLLOW(self->started = 0);
    TOD_IF_PREDICT(tod_predictor_init(self));
    TOD_IF_RELAY(tod_relay_restart(self));
    TOD_IF_TARGETS(TOD_SHARE_DESIGN(&self->aim));
    TOD_IF_TARGETS(tod_aim_init(&self->aim));
}

/* Is y a value that sensor i could have sent? */
TOD_INLINE int tod_plausible(const tod_law *self, unsigned i, tod_value y) {
    (void)self;
    return tod_within(y, 0, TOD_ENTRY(sensor_range, i));
}

/* E when sensor i alone has sent y in place of `held`. */
TOD_INLINE tod_count tod_level_from(const tod_law *self, unsigned i, tod_value held, tod_value y) {
    tod_ratio ratio;
    (void)self;
    if (!tod_measure(tod_distance(held, y), tod_distance(y, 0), TOD_ENTRY(deadband, i),
                     TOD_ENTRY(weight, i), TOD_K(lower), &ratio)) {
        return TOD_K(lower);
    }
    return tod_level_of(ratio, TOD_K(lower), TOD_K(upper), TOD_K(level_shift));
}

TOD_INLINE void tod_hold(tod_law *self, unsigned i, tod_value y) {
    self->held[i] = y;
    TOD_IF_PREDICT(self->held_carry[i] = 0);
}

TOD_INLINE void tod_take(tod_law *self, int i, tod_mask sent, const tod_value *value,
                         tod_count range, tod_mask *faults) {
    if ((sent & TOD_BIT(i)) == 0) {
        return;
    }
    if (TOD_RARELY(!tod_within(value[i], 0, TOD_ENTRY_OR(sensor_range, i, (tod_sum)range)))) {
        tod_flag(faults, i);
    } else {
        TOD_KEEP_BRANCH();
        tod_hold(self, (unsigned)i, value[i]);
    }
}

/* Take in a message and return its E. Silence means `lower`, and several channels speak only at
 * `upper`. */
TOD_INLINE tod_count tod_receive(tod_law *self, const tod_message *message, tod_mask *faults) {
    const tod_mask sent = (tod_mask)(message->sent & TOD_ALL_SENSORS);
    if (sent != 0 && (sent & (sent - 1u)) != 0) {
        const tod_count range = tod_pinned((tod_count)TOD_K(sensor_range)[0]);
        TOD_COUNT_DOWN(j, TOD_SENSORS, tod_take(self, j, sent, message->value, range, faults));
        return TOD_LAW == TOD_SINGLE ? TOD_K(lower) : TOD_K(upper);
    }
    if (sent == 0) {
        return TOD_K(lower);
    }
    const unsigned i = tod_bit_index(sent);
    /*@ split i; */
    const tod_value y = message->value[i];
    if (TOD_RARELY(!tod_plausible(self, i, y))) {
        *faults = sent;
        return TOD_K(lower);
    }
    const tod_count level =
        TOD_LAW == TOD_SINGLE ? TOD_K(lower) : tod_level_from(self, i, self->held[i], y);
    tod_hold(self, i, y);
    return level;
}

/* Does one of these channels of the message say that its sensor has failed? */
TOD_INLINE int tod_tells_failure(const tod_message *message, tod_mask channels) {
    for (const tod_value *y = message->value; channels != 0; ++y) {
        if ((channels & 1u) != 0 && TOD_EQUAL(*y, tod_no_reading)) {
            return 1;
        }
        channels = (tod_mask)(channels >> 1);
    }
    return 0;
}

/* Switching takes gain p while E <= breakpoint[p]. Scheduling adds (E - lower) times a slope, which
 * is stored as the second gain: blending two sums leaves the gain itself unrounded.
 * `cut` receives what saturation adds to each output. */
TOD_INLINE void tod_actuate(tod_law *self, tod_count level, tod_sum *cut) {
    const int width = TOD_SENSORS + TOD_STATES;
    int raised = level > TOD_K(lower);
    int p = 0;
    TOD_ASSERT(level >= TOD_K(lower) && level <= TOD_K(upper));
    if (TOD_LAW != TOD_SINGLE) {
        TOD_FORGET(raised);
    }
    while (TOD_LAW == TOD_SWITCHING && p < TOD_GAINS - 1 && level > TOD_BREAKPOINT(p)) {
        ++p;
    }
    /* A schedule's sums take the scale of its slope. */
    const int last = TOD_LAW == TOD_SCHEDULED ? 1 : p;
    const uint8_t *const shift = &TOD_K(gain_shift)[last * TOD_ACTUATORS];
    tod_sum sum[TOD_MAX_ACTUATORS];
    TOD_UNROLL
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        const int row = p * TOD_ACTUATORS + r;
        sum[r] = tod_coarsen(tod_dot(&TOD_K(gain)[row * width], self->held, width),
                             (unsigned)(TOD_K(gain_shift)[row] - shift[r]));
    }
    if (TOD_LAW == TOD_SCHEDULED && TOD_MOSTLY(raised)) {
        TOD_UNROLL
        for (int r = 0; r < TOD_ACTUATORS; ++r) {
            const tod_factor *const slope = &TOD_K(gain)[(last * TOD_ACTUATORS + r) * width];
            sum[r] = tod_blend(sum[r], tod_dot(slope, self->held, TOD_SENSORS),
                               level - TOD_K(lower), TOD_K(blend_shift));
        }
    }
    TOD_UNROLL
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        tod_sum v = tod_descale(sum[r], shift[r]);
        TOD_IF_TARGETS(v = tod_has_bias(&self->aim, r) ? v + self->aim.bias[r] : v);
        const tod_value u =
            TOD_ENDS ? tod_limit(v, TOD_LOW(r), TOD_HIGH(r)) : tod_clamp(v, TOD_HIGH(r));
        if (TOD_ANTIWINDUP) {
            cut[r] = u - v;
        }
        self->u[r] = TOD_WHOLE_OUTPUTS ? tod_whole(u) : u;
    }
    if (TOD_KEEPS_U) {
        self->stale = (uint8_t)raised; /* silence takes E back to `lower` */
    }
}

/* Act on the held values at this E, and prepare the next sample. As a function it costs GCC a few
 * more instructions. */
#define tod_act(self, level)                                                                       \
    do {                                                                                           \
        tod_sum cut[TOD_MAX_ACTUATORS];                                                            \
        TOD_IF_FOLLOW(tod_start_law(self));                                                        \
        tod_actuate(self, level, cut);                                                             \
        TOD_IF_STATES(tod_integrate(self, cut));                                                   \
        TOD_IF_PREDICT(tod_predict(self));                                                         \
    } while (0)

/* A value about the offset of actuator r, as a raw one. */
TOD_INLINE tod_value tod_raw_output(const tod_law *self, int r, tod_value u) {
    const tod_value offset = TOD_K(actuator_offset)[r];
    (void)self;
    /* A compiler may not drop a float's + 0, which turns -0 into 0; whole counts have no -0. */
    return TOD_WHOLE_OUTPUTS && TOD_IS_ZERO(offset) ? u : (tod_value)(u + offset);
}

/* Each sample ends in one of these two. */
TOD_INLINE void tod_output(tod_law *self, tod_value *output) {
    if (TOD_RELAY) {
        for (int r = 0; r < TOD_ACTUATORS; ++r) {
            TOD_IF_RELAY(output[r] = tod_raw_output(self, r, tod_switched(self, r)));
        }
        TOD_IF_RELAY(tod_relay_advance(self));
        return;
    }
    TOD_UNROLL
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        output[r] = tod_raw_output(self, r, self->u[r]);
    }
}

TOD_INLINE void tod_safe_output(tod_law *self, tod_value *output) {
    (void)self;
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        output[r] = TOD_K(actuator_safe)[r];
    }
    TOD_IF_RELAY(tod_relay_restart(self));
}

/* A sample without the law, which will start again from held values that may have jumped. */
TOD_INLINE void tod_pause(tod_law *self, tod_value *output) {
    TOD_IF_FOLLOW(tod_follow_restart(self));
    tod_safe_output(self, output);
    self->stale = 1;
}

/* Where registers are few, a sample that keeps u should not pay for saving those of the law. */
#if (defined(TOD_CORE_AVR) || defined(TOD_CORE_THUMB1)) && TOD_MAX_STATES == 0
#define TOD_APART static __attribute__((noinline, unused))
#elif TOD_MAY_PREDICT /* the twin runs it too */
#define TOD_APART TOD_API
#else
#define TOD_APART TOD_INLINE
#endif

/* A sample that cannot just keep u, once the set point has moved. */
TOD_APART tod_mask tod_update(tod_law *self, const tod_message *message, tod_value *output) {
    tod_mask faults = 0;
    const tod_count level = tod_receive(self, message, &faults);
    if (TOD_RARELY(faults != 0) && tod_tells_failure(message, faults)) {
        tod_pause(self, output);
        return faults;
    }
    TOD_FENCE();
    tod_act(self, level);
    tod_output(self, output);
    return faults;
}

/* Has tod_law_init run, and has nothing else written here since? For assertions. */
TOD_INLINE int tod_law_is_sound(const tod_law *self) {
    int sound = self->stale <= 1;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        sound &= tod_plausible(self, (unsigned)i, self->held[i]);
    }
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        sound &= tod_between(self->u[r], (tod_value)TOD_LOW(r), TOD_HIGH(r));
    }
    return sound;
}

TOD_API tod_mask tod_control(tod_law *self, const tod_message *message, tod_value *output) {
    TOD_ASSERT(self != 0 && message != 0 && output != 0);
    TOD_ASSERT(tod_law_is_sound(self));
    tod_mask bad_goals = 0;
    if (TOD_TARGETS > 0) {
        TOD_IF_TARGETS(bad_goals = tod_steer(self, tod_goal_in(message)));
    }
    if (!TOD_KEEPS_U || message->sent != 0 || self->stale != 0) {
        /* cppcheck-suppress badBitmaskCheck */
        return (tod_mask)(tod_update(self, message, output) | bad_goals);
    }
    tod_output(self, output);
    return bad_goals;
}
