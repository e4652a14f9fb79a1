/* Written by todkit: hints to compilers. None of them changes a result. MIT licence. */

#if defined(__GNUC__)
#define TOD_INLINE static inline __attribute__((always_inline, unused))
#define TOD_API static inline __attribute__((unused))
#define TOD_RARELY(condition) __builtin_expect((condition), 0)
#define TOD_MOSTLY(condition) __builtin_expect((condition), 1)
#else
#define TOD_INLINE static inline
#define TOD_API static inline
#define TOD_RARELY(condition) (condition)
#define TOD_MOSTLY(condition) (condition)
#endif

/* One copy of a function that has several callers, or that only a rare path needs. */
#if defined(__GNUC__) && !defined(__clang__)
#define TOD_OUTLINE static __attribute__((noinline, noclone, unused))
#elif defined(__GNUC__)
#define TOD_OUTLINE static __attribute__((noinline, unused))
#else
#define TOD_OUTLINE static inline
#endif

/* The same for a function that a healthy loop never calls: it is compiled to be short. */
#if defined(__GNUC__)
#define TOD_SELDOM TOD_OUTLINE __attribute__((cold))
#else
#define TOD_SELDOM TOD_OUTLINE
#endif

/* Unrolled, a short loop over channels turns the design's tables into immediate operands. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(TOD_HOST_DESIGN)
#define TOD_UNROLL _Pragma("GCC unroll 4")
#else
#define TOD_UNROLL
#endif

/* Run `step` for i = count - 1 down to 0; written out where a compiler would not unroll it. */
#define TOD_COUNT_DOWN(i, count, step)                                                             \
    do {                                                                                           \
        if (TOD_IS_SHORT(count)) {                                                                 \
            TOD_AT(i, 3, count, step)                                                              \
            TOD_AT(i, 2, count, step) TOD_AT(i, 1, count, step) TOD_AT(i, 0, count, step)          \
        } else {                                                                                   \
            for (int i = (count)-1; i >= 0; --i) {                                                 \
                step;                                                                              \
            }                                                                                      \
        }                                                                                          \
    } while (0)
#define TOD_AT(i, index, count, step)                                                              \
    if ((index) < (count)) {                                                                       \
        const int i = TOD_OR_FIRST(index, count);                                                  \
        step;                                                                                      \
    }
#define TOD_OR_FIRST(i, count) ((i) < (count) ? (i) : 0) /* in range, even in dead code */
#ifdef TOD_HOST_DESIGN
#define TOD_IS_SHORT(count) 0
#else
#define TOD_IS_SHORT(count) ((count) <= 4)
#endif

/* Sensor i's entry of a table. Sensors mostly have one range or deadband in common, and
 * then it needs no look-up: `common` is that number. */
#define TOD_ENTRY_OR(table, i, common) (TOD_IS_UNIFORM(TOD_K(table)) ? (common) : TOD_K(table)[i])
#define TOD_ENTRY(table, i) TOD_ENTRY_OR(table, i, TOD_K(table)[0])
#define TOD_FEW_ARE_UNIFORM(t) (TOD_AS_FIRST(t, 1) && TOD_AS_FIRST(t, 2) && TOD_AS_FIRST(t, 3))
#define TOD_ALL_ARE_UNIFORM(t) (TOD_16_AS_FIRST(t, 0) && TOD_16_AS_FIRST(t, 16))
#define TOD_16_AS_FIRST(t, i)                                                                      \
    (TOD_4_AS_FIRST(t, i) && TOD_4_AS_FIRST(t, (i) + 4) && TOD_4_AS_FIRST(t, (i) + 8) &&           \
     TOD_4_AS_FIRST(t, (i) + 12))
#define TOD_4_AS_FIRST(t, i)                                                                       \
    (TOD_AS_FIRST(t, i) && TOD_AS_FIRST(t, (i) + 1) && TOD_AS_FIRST(t, (i) + 2) &&                 \
     TOD_AS_FIRST(t, (i) + 3))
#define TOD_AS_FIRST(t, i) TOD_EQUAL((t)[TOD_OR_FIRST(i, TOD_SENSORS)], (t)[0])
#define TOD_EQUAL(a, b) ((a) <= (b) && (a) >= (b)) /* without a warning on floats */

/* Hints that emit no code. Each stops GCC from making the kernel longer or slower:
 *   TOD_FORGET       by narrowing a number, or loading a constant again for each channel
 *   TOD_FENCE        by copying what follows for each way of reaching it
 *   TOD_KEEP_BRANCH  by turning a rare branch into conditional instructions that all samples run */
#if defined(TOD_CORE_AVR) || defined(TOD_CORE_THUMB1) || defined(TOD_CORE_THUMB2) ||               \
    defined(TOD_CORE_RISCV)
#define TOD_FORGET(variable) __asm__("" : "+r"(variable))
#define TOD_FENCE() __asm__ volatile("" : : : "memory")
#define TOD_KEEP_BRANCH() __asm__ volatile("" : : "i"(__LINE__))
#else
#define TOD_FORGET(variable) (void)0
#define TOD_FENCE() (void)0
#define TOD_KEEP_BRANCH() (void)0
#endif

/* Is this known to hold when it is compiled? */
#if defined(__GNUC__) && !defined(TOD_PORTABLE) && !defined(TOD_HOST_DESIGN)
#define TOD_IS_KNOWN(condition) (__builtin_constant_p(condition) && (condition))
#else
#define TOD_IS_KNOWN(condition) 0
#endif
#define TOD_IS_ZERO(a) TOD_IS_KNOWN(TOD_EQUAL(a, 0))

/* The trigger's look at one sensor, given a `tod_common`. A range about the offset has just found
 * the size of y in checking the reading. */
#define TOD_UNREADABLE(i, reading, common)                                                         \
    TOD_RARELY(!(TOD_ENDS ? TOD_READABLE(i, reading)                                               \
                          : tod_within(reading, TOD_K(sensor_offset)[i],                           \
                                       TOD_ENTRY_OR(sensor_range, i, (tod_sum)(common).range))))
#define TOD_DEADBAND(i, common) TOD_ENTRY_OR(deadband, i, (common).deadband)
#define TOD_SIZE_OF(y, i, reading)                                                                 \
    (TOD_ENDS ? tod_distance(y, 0) : tod_distance(reading, TOD_K(sensor_offset)[i]))
