/* Written by todkit: from raw readings to what the trigger and the law work on. MIT licence.
 *
 * The macros read the design as TOD_K does, so any role may use them. */

/* TOD_READABLE       is this reading of sensor i valid?
 * TOD_END            the valid reading that is nearest to one past an end
 * TOD_DEVIATION      y: a valid reading's distance from its offset and its centre
 * TOD_TURN           what the reading repeats after, or 0
 * TOD_LOW, TOD_HIGH  the ends of actuator r, about its offset
 * TOD_UNWINDING      what xc[j] gains for a count that saturation cuts off actuator r */
#if TOD_HEADER_VERSION == 1
#define TOD_READABLE(i, reading)                                                                   \
    tod_within(reading, TOD_K(sensor_offset)[i], TOD_K(sensor_range)[i])
#define TOD_DEVIATION(i, reading, centre) ((tod_value)((reading)-TOD_ENTRY(sensor_offset, i)))
#define TOD_END(i, reading)                                                                        \
    tod_edge(reading, TOD_ENTRY(sensor_offset, i), TOD_ENTRY(sensor_range, i))
#define TOD_TURN(i) 0
#define TOD_UNWINDING(j, r) 0
#define TOD_HIGH(r) TOD_K(actuator_range)[r]
#define TOD_LOW(r) (-TOD_HIGH(r))
#else
#define TOD_READABLE(i, reading)                                                                   \
    (TOD_ENDS ? tod_between(reading, TOD_K(sensor_min)[i], TOD_K(sensor_max)[i])                   \
              : tod_within(reading, TOD_K(sensor_offset)[i], TOD_K(sensor_range)[i]))
#define TOD_DEVIATION(i, reading, centre)                                                          \
    tod_deviate((tod_sum)(reading)-TOD_K(sensor_offset)[i], centre, TOD_TURN(i),                   \
                TOD_K(sensor_range)[i])
#define TOD_END(i, reading)                                                                        \
    (TOD_ENDS ? tod_limit(reading, TOD_K(sensor_min)[i], TOD_K(sensor_max)[i])                     \
              : tod_edge(reading, TOD_K(sensor_offset)[i], TOD_K(sensor_range)[i]))
#define TOD_TURN(i) (TOD_WRAPS ? TOD_K(wrap)[i] : 0)
#define TOD_UNWINDING(j, r) TOD_K(antiwindup)[(j)*TOD_ACTUATORS + (r)]
#define TOD_HIGH(r) TOD_K(actuator_high)[r]
#define TOD_LOW(r) TOD_K(actuator_low)[r]
#endif

/* Is this flagged reading beyond an end? A circle has none. */
#define TOD_PAST_END(i, reading) (tod_is_reading(reading) && !(TOD_TURN(i) > 0))

/* a as a distance on sensor i: the short way round, if its reading wraps. */
#define TOD_SHORTEST(a, i) (TOD_TURN(i) > 0 ? tod_shortest(a, TOD_TURN(i)) : (a))

TOD_INLINE tod_value tod_deviate(tod_sum a, tod_value centre, tod_sum turn, tod_value range) {
    if (turn > 0) {
        return tod_clamp(tod_shortest(tod_shortest(a, turn) - centre, turn), range);
    }
    return (tod_value)(a - centre);
}

/* Have all sensors the same entry in this table? The compiler works that out. */
#if defined(TOD_HOST_DESIGN)
#define TOD_IS_UNIFORM(t) 0
#elif TOD_SENSORS <= 4
#define TOD_IS_UNIFORM(t) TOD_FEW_ARE_UNIFORM(t)
#else
#define TOD_IS_UNIFORM(t) TOD_ALL_ARE_UNIFORM(t)
#endif

/* The first sensor's numbers, kept at hand in case all have the same. */
typedef struct {
    tod_count range, deadband;
} tod_common;

TOD_INLINE void tod_set_common(tod_common *common, tod_value range, tod_count deadband) {
    common->range = tod_pinned((tod_count)range);
    common->deadband = tod_pinned(deadband);
}

TOD_INLINE void tod_flag(tod_mask *faults, int i) {
    TOD_KEEP_BRANCH();
    *faults = TOD_WITH(*faults, i);
}
