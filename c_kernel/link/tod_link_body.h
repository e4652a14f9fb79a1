/* Written by todkit: messages and the shared state, number by number, in a frame. MIT licence.
 *
 * The shared state is the set point and the held values. With hold = "model" it is all that the law
 * remembers, since the sensor side runs a twin of it. Whatever is read is checked against the range
 * that the kernel's arithmetic relies on, before any of it is kept.
 *
 * Each function takes a place in a body and returns the place after its numbers, or null if one of
 * them is refused. Readers rely on a buffer with room for the longest body: they may read past the
 * end of a short one, which the caller then finds to be of the wrong length. */

enum {
    tod_goal_bytes = (int)sizeof(tod_value) * TOD_MAX_TARGETS,
    tod_state_bytes = 2 * tod_goal_bytes + 4 * TOD_MAX_TARGETS + TOD_MAY_PREDICT * TOD_MAY_FOLLOW +
                      (int)sizeof(tod_value) *
                          (TOD_MAX_SENSORS +
                           TOD_MAY_PREDICT * (TOD_MAX_STATES + TOD_MAX_DELAY * TOD_MAX_ACTUATORS)) +
                      (int)sizeof(tod_sum) * TOD_MAY_PREDICT * (TOD_MAX_SENSORS + TOD_MAX_STATES),
    tod_longest_body =
        1 + 4 + tod_state_bytes + 4 + tod_goal_bytes + (int)sizeof(tod_value) * TOD_MAX_SENSORS,
    tod_longest_reply = TOD_LINK_REQUEST_BODY + (TOD_MAX_TARGETS > 0 ? 4 + tod_goal_bytes : 0),
    tod_frame_bytes = TOD_FRAME_BYTES(tod_longest_body),
    tod_reply_bytes = TOD_FRAME_BYTES(tod_longest_reply)
};

/* A mask, as wide as this core likes to shift it. */
#if TOD_MAX_SENSORS <= 8
typedef uint_fast8_t tod_bits;
#else
typedef uint_fast32_t tod_bits;
#endif

TOD_INLINE uint8_t *tod_pack_values(uint8_t *to, const tod_value *values, int count) {
    return tod_frame_pack_all(to, values, (unsigned)count, sizeof(tod_value));
}

TOD_INLINE tod_value tod_unpack_value(const uint8_t *from) {
    if (TOD_FORMAT == TOD_Q15) {
        return (tod_value)(from[0] | (unsigned)from[1] << 8);
    }
    tod_value value;
    tod_frame_copy(&value, from, sizeof value);
    return value;
}

/* Is the value at `from` within this range about 0? */
TOD_INLINE int tod_value_fits(const uint8_t *from, tod_value range) {
    const tod_value value = tod_unpack_value(from);
    if (TOD_FORMAT == TOD_Q15) {
        return (uint16_t)((unsigned)value + (unsigned)range) <= 2u * (unsigned)range;
    }
    return tod_within(value, 0, range);
}

TOD_INLINE const uint8_t *tod_values_fit(const uint8_t *from, const tod_value *range, int count) {
    if (from == 0) {
        return 0;
    }
    TOD_UNROLL
    for (int i = 0; i < count; ++i, from += sizeof(tod_value)) {
        if (!tod_value_fits(from, range[i])) {
            return 0;
        }
    }
    return from;
}

/* Overwrite values with those at *from, and move on. Returns 0 if none of them changed. */
TOD_INLINE unsigned tod_keep_values(const uint8_t **from, tod_value *values, int count) {
    if (TOD_FORMAT != TOD_Q15) {
        return tod_frame_keep(from, values, (unsigned)count, sizeof(tod_value));
    }
    unsigned news = 0;
    TOD_UNROLL
    for (int i = 0; i < count; ++i, *from += sizeof(tod_value)) {
        const tod_value value = tod_unpack_value(*from);
        news |= (unsigned)(uint16_t)value ^ (uint16_t)values[i];
        TOD_FORGET(news);
        values[i] = value;
    }
    return news;
}

#if TOD_MAX_TARGETS > 0
/* Read a goal, or a working set point, which has the same range. */
TOD_API const uint8_t *tod_unpack_goal(const uint8_t *from, tod_value *goal, const tod_aim *self) {
    for (int t = 0; t < TOD_TARGETS && from != 0; ++t) {
        goal[t] = tod_unpack_value(from);
        from = tod_aim_plausible(self, t, goal[t]) ? from + sizeof(tod_value) : 0;
    }
    return from;
}

TOD_API int tod_same_goal(const tod_value *a, const tod_value *b, int targets) {
    int same = 1;
    for (int t = 0; t < targets; ++t) {
        same &= TOD_EQUAL(a[t], b[t]);
    }
    return same;
}

/* Without a slew, the working set point is the goal. */
TOD_INLINE uint8_t *tod_pack_aim(uint8_t *to, const tod_aim *self) {
    to = tod_pack_values(to, self->working, TOD_TARGETS);
    if (TOD_SLEW) {
        to = tod_pack_values(to, self->goal, TOD_TARGETS);
        TOD_IF_SLEW(to = tod_frame_pack_all(to, self->phase, (unsigned)TOD_TARGETS, 4));
    }
    return to;
}

TOD_INLINE const uint8_t *tod_aim_fits(const uint8_t *from, const tod_aim *self) {
    tod_value goal[TOD_MAX_TARGETS];
    from = tod_unpack_goal(from, goal, self);
    if (TOD_SLEW) {
        from = tod_unpack_goal(from, goal, self);
        return from != 0 ? from + 4 * TOD_TARGETS : 0;
    }
    return from;
}

/* Moving the law, rather than overwriting it, spares the derivative a kick. */
TOD_INLINE unsigned tod_keep_aim(const uint8_t **from, tod_law *self) {
    const unsigned targets = (unsigned)TOD_TARGETS;
    const uint8_t *const after = *from + targets * sizeof(tod_value);
    tod_value working[TOD_MAX_TARGETS];
    for (unsigned t = 0; t < targets; ++t) {
        working[t] = tod_unpack_value(*from + t * sizeof(tod_value));
    }
    unsigned news = !tod_same_goal(working, self->aim.working, TOD_TARGETS);
    if (news) {
        tod_law_move(self, working);
    }
    *from = TOD_SLEW ? after : *from;
    news |= tod_frame_keep(from, self->aim.goal, targets, sizeof(tod_value));
    if (TOD_SLEW) {
        TOD_IF_SLEW(news |= tod_frame_keep(from, self->aim.phase, targets, 4));
    }
    return news;
}
#endif

/* One bit for each sensor, the values of those that speak, and any new goal. Silence takes no
 * bytes. */
TOD_INLINE uint8_t *tod_pack_message(uint8_t *to, const tod_message *message,
                                     const tod_trigger *self) {
    tod_bits sent = message->sent;
    (void)self;
    for (int i = 0; i < TOD_SENSORS && sent != 0; i += 8) {
        *to++ = (uint8_t)(sent >> i);
    }
    for (const tod_value *value = message->value; sent != 0;
         ++value, sent = (tod_bits)(sent >> 1)) {
        if ((sent & 1u) != 0) {
            to = tod_frame_pack(to, value, sizeof(tod_value));
        }
    }
    TOD_IF_TARGETS(to = message->aimed ? tod_pack_values(to, message->goal, TOD_TARGETS) : to);
    return to;
}

/* A message is the rest of its frame, with nothing left over. Returns 1 if so, -1 if it says that a
 * sensor has failed, and otherwise 0. */
TOD_INLINE int tod_unpack_message(const uint8_t *from, const uint8_t *end, tod_message *message,
                                  const tod_law *self) {
    tod_bits sent = 0;
    (void)self;
    if (from != end) {
        for (int i = 0; i < TOD_SENSORS; i += 8) {
            sent = (tod_bits)(sent | (tod_bits)*from++ << i);
        }
        if (sent == 0 || sent > TOD_ALL_SENSORS) {
            return 0;
        }
    }
    message->sent = (tod_mask)sent;
    TOD_IF_TARGETS(message->aimed = 0);
    TOD_UNROLL
    for (int i = 0; i < TOD_SENSORS; ++i) {
        message->value[i] = 0;
    }
    for (unsigned i = 0; sent != 0; ++i, sent = (tod_bits)(sent >> 1)) {
        if ((sent & 1u) != 0) {
            message->value[i] = tod_unpack_value(from);
            if (!tod_value_fits(from, TOD_ENTRY(sensor_range, i))) {
                return -(TOD_EQUAL(message->value[i], tod_no_reading));
            }
            from += sizeof(tod_value);
        }
    }
    if (TOD_TARGETS > 0 && from != end) {
        TOD_IF_TARGETS(message->aimed = 1);
        TOD_IF_TARGETS(from = tod_unpack_goal(from, message->goal, &self->aim));
    }
    return from == end;
}

#if TOD_MAY_PREDICT && TOD_FIXED
/* The carries of the held values, and then of xc. Floating point has none. */
TOD_INLINE uint8_t *tod_pack_carries(uint8_t *to, const tod_law *self) {
    to = tod_frame_pack_all(to, self->held_carry, (unsigned)TOD_SENSORS, sizeof(tod_sum));
    TOD_IF_STATES(
        to = tod_frame_pack_all(to, self->state_carry, (unsigned)TOD_STATES, sizeof(tod_sum)));
    return to;
}

TOD_API const uint8_t *tod_carries_fit(const uint8_t *from, const uint8_t *shift, int count) {
    for (int i = 0; i < count && from != 0; ++i) {
        tod_sum carry;
        tod_frame_copy(&carry, from, sizeof carry);
        from = tod_is_carry(carry, shift[i]) ? from + sizeof carry : 0;
    }
    return from;
}

TOD_INLINE unsigned tod_keep_carries(const uint8_t **from, tod_law *self) {
    unsigned news = tod_frame_keep(from, self->held_carry, (unsigned)TOD_SENSORS, sizeof(tod_sum));
    TOD_IF_STATES(news |=
                  tod_frame_keep(from, self->state_carry, (unsigned)TOD_STATES, sizeof(tod_sum)));
    return news;
}
#define TOD_IF_CARRIES(statement) statement
#else
#define TOD_IF_CARRIES(statement) (void)0
#endif

TOD_INLINE uint8_t *tod_pack_state(uint8_t *to, const tod_law *self) {
    TOD_IF_TARGETS(to = tod_pack_aim(to, &self->aim));
    to = tod_pack_values(to, self->held, TOD_SENSORS + (TOD_MODEL ? TOD_STATES : 0));
    if (TOD_MODEL) {
        to = tod_pack_values(to, &self->u[TOD_ACTUATORS], TOD_DELAY * TOD_ACTUATORS);
        TOD_IF_CARRIES(to = tod_pack_carries(to, self));
    }
    if (TOD_MODEL && TOD_FOLLOW) {
        TOD_IF_FOLLOW(*to++ = self->started);
    }
    return to;
}

/* The sensor side's copy of the shared state. */
#if TOD_MAY_PREDICT
TOD_INLINE uint8_t *tod_pack_twin(uint8_t *to, const tod_trigger *self) {
    return tod_pack_state(to, &self->twin);
}
#else
TOD_INLINE uint8_t *tod_pack_twin(uint8_t *to, const tod_trigger *self) {
    TOD_IF_TARGETS(to = tod_pack_aim(to, &self->twin.aim));
    return tod_pack_values(to, self->twin.held, TOD_SENSORS);
}
#endif

TOD_INLINE const uint8_t *tod_state_fits(const uint8_t *from, const tod_law *self) {
    (void)self;
    TOD_IF_TARGETS(from = tod_aim_fits(from, &self->aim));
    from = tod_values_fit(from, TOD_K(sensor_range), TOD_SENSORS);
    if (TOD_MODEL) {
        TOD_IF_STATES(from = tod_values_fit(from, TOD_K(state_range), TOD_STATES));
        for (int k = 0; k < TOD_DELAY; ++k) {
            from = tod_values_fit(from, TOD_K(actuator_range), TOD_ACTUATORS);
        }
        TOD_IF_CARRIES(from = tod_carries_fit(from, TOD_K(model_shift), TOD_SENSORS));
        TOD_IF_CARRIES(
            TOD_IF_STATES(from = tod_carries_fit(from, TOD_K(dynamics_shift), TOD_STATES)));
    }
    if (TOD_MODEL && TOD_FOLLOW) {
        from = from != 0 && *from <= 1 ? from + 1 : 0;
    }
    return from;
}

/* Keep a state that fits. Returns 0 if the law had just this one. */
TOD_INLINE unsigned tod_keep_state(const uint8_t *from, tod_law *self) {
    unsigned news = 0;
    TOD_IF_TARGETS(news = tod_keep_aim(&from, self));
    news |= tod_keep_values(&from, self->held, TOD_SENSORS + (TOD_MODEL ? TOD_STATES : 0));
    if (TOD_MODEL) {
        news |= tod_keep_values(&from, &self->u[TOD_ACTUATORS], TOD_DELAY * TOD_ACTUATORS);
        TOD_IF_CARRIES(news |= tod_keep_carries(&from, self));
    }
    if (TOD_MODEL && TOD_FOLLOW) {
        TOD_IF_FOLLOW(news |= tod_frame_keep(&from, &self->started, 1, 1));
    }
    self->stale = 1; /* u belongs to the old held values */
    return news;
}

#undef TOD_IF_CARRIES
