/* Written by todkit: the kernel's arithmetic in f32 and f64. MIT licence.
 *
 * It mirrors tod_fixed.h, whose comments say what each function is for; shifts and carries play no
 * part. The certificate bounds every rounding here, with or without subnormal numbers. */

/* Clang has no macro for -fassociative-math that tod_checks.h could refuse. */
#if defined(__clang__) && __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif

#if TOD_FORMAT == TOD_F32
typedef float tod_value;
static const tod_value tod_no_reading = -FLT_MAX;
static const tod_value tod_epsilon = FLT_EPSILON;
#else
typedef double tod_value;
static const tod_value tod_no_reading = -DBL_MAX;
static const tod_value tod_epsilon = DBL_EPSILON;
#endif
typedef tod_value tod_count;
typedef tod_value tod_sum;
typedef tod_value tod_level;
typedef tod_value tod_factor;

typedef struct {
    tod_value size;
    tod_value excess;
} tod_ratio;

typedef struct {
    tod_level lower;
    tod_level upper;
    tod_level lead;
} tod_bar;

/* The same number, rounded here and now: whatever its flags, the compiler cannot fuse or cancel
 * operations across this. Sensor, controller and host must round alike. */
TOD_INLINE tod_value tod_rounded(tod_value a) {
#if defined(__GNUC__) && defined(__SSE2_MATH__) && !defined(TOD_PORTABLE)
    __asm__("" : "+x"(a));
    return a;
#elif defined(__GNUC__) && defined(__aarch64__) && !defined(TOD_PORTABLE)
    __asm__("" : "+w"(a));
    return a;
#elif defined(TOD_CORE_VFP) && TOD_FORMAT == TOD_F32
    __asm__("" : "+t"(a));
    return a;
#else
    const volatile tod_value stored = a;
    return stored;
#endif
}

TOD_INLINE tod_count tod_pinned(tod_count constant) {
#if defined(TOD_CORE_VFP) && TOD_FORMAT == TOD_F32
    return tod_rounded(constant);
#else
    return constant;
#endif
}

/* Such a term changes nothing but the sign of a zero. Chips that predict compare even that. */
TOD_INLINE int tod_is_needless(tod_factor k) {
    (void)k;
    return !TOD_MAY_PREDICT && TOD_IS_ZERO(k);
}

TOD_INLINE tod_sum tod_multiply(tod_factor k, tod_value a) {
    return TOD_IS_KNOWN(TOD_EQUAL(k, 1)) ? a : tod_rounded(k * a);
}

TOD_INLINE tod_sum tod_multiply_add(tod_sum sum, tod_factor k, tod_value a) {
    if (tod_is_needless(k)) {
        return sum;
    }
#if defined(TOD_CORE_VFP) && TOD_FORMAT == TOD_F32
    __asm__("vmla.f32 %0, %1, %2" : "+t"(sum) : "t"(k), "t"(a)); /* rounds twice, unlike vfma */
    return sum;
#else
    return sum + tod_multiply(k, a);
#endif
}

TOD_INLINE tod_count tod_distance(tod_value a, tod_value b) {
#if defined(__GNUC__) && TOD_FORMAT == TOD_F32
    return __builtin_fabsf(a - b);
#elif defined(__GNUC__)
    return __builtin_fabs(a - b);
#else
    return a < b ? b - a : a - b;
#endif
}

#if defined(__GNUC__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wfloat-equal"
#endif
TOD_INLINE int tod_equal(tod_value a, tod_value b) {
    return a == b;
}
#if defined(__GNUC__)
#pragma GCC diagnostic pop
#endif

/* a < b, where one of them is +0 or more, and neither is -0 or a NaN. Such floats are ordered as
 * their bits are, which spares a core without an FPU a call. */
TOD_INLINE int tod_less(tod_value a, tod_value b) {
#if defined(TOD_CORE_SOFT_FLOAT) && TOD_FORMAT == TOD_F32
    return tod_bits_of(a) < tod_bits_of(b);
#else
    return a < b;
#endif
}

/* False for a NaN, whose bits are above those of any range. */
TOD_INLINE int tod_within(tod_value a, tod_value centre, tod_value range) {
#if defined(TOD_CORE_SOFT_FLOAT) && TOD_FORMAT == TOD_F32
    return (tod_bits_of(a - centre) & INT32_MAX) <= tod_bits_of(range);
#else
#if defined(TOD_CORE_VFP) && TOD_FORMAT == TOD_F32
    if (TOD_IS_KNOWN(range > 0)) {
        uint32_t most = (uint32_t)tod_bits_of(range) << 1;
        TOD_FORGET(most);
        return (uint32_t)tod_bits_of(a - centre) << 1 <= most;
    }
#endif
    return tod_distance(a, centre) <= range;
#endif
}

/* False for a NaN and for the infinities too. */
TOD_INLINE int tod_is_reading(tod_value a) {
    return a > tod_no_reading && a < -tod_no_reading;
}

/* The sum may round outwards, and is then taken back by its last bit. */
TOD_INLINE tod_value tod_edge(tod_value a, tod_value centre, tod_value range) {
    const tod_value edge = a > centre ? centre + range : centre - range;
    if (tod_within(edge, centre, range)) {
        return edge;
    }
    return edge - tod_multiply(a > centre ? tod_epsilon : -tod_epsilon, tod_distance(edge, 0));
}

TOD_INLINE int tod_measure(tod_count error, tod_count magnitude, tod_count deadband,
                           tod_level weight, tod_level lower, tod_ratio *ratio) {
    (void)lower;
    ratio->excess = error - deadband;
    ratio->size = weight * magnitude;
    return 1;
}

TOD_INLINE void tod_set_bar(tod_bar *bar, tod_level lower, tod_level upper, unsigned shift) {
    (void)shift;
    bar->lower = tod_pinned(lower);
    bar->upper = tod_pinned(upper);
    /* Below any ratio that reaches `lower`, but above a zero that an underflow let through. */
    bar->lead = lower / 2;
}

TOD_INLINE int tod_exceeds(tod_ratio ratio, const tod_bar *bar) {
    return !tod_less(ratio.excess, bar->lower * ratio.size) &&
           (tod_less(0, ratio.excess) || (!tod_less(0, bar->lead) && tod_less(0, ratio.size)));
}

TOD_INLINE int tod_judge(tod_ratio ratio, tod_bar *bar) {
    if (tod_less(ratio.excess, bar->lower * ratio.size)) {
        return TOD_QUIET;
    }
    if (!tod_less(ratio.excess, bar->upper * ratio.size)) {
        if (tod_less(0, ratio.excess)) {
            return TOD_URGENT;
        }
        if (!tod_less(0, ratio.size)) {
            return TOD_QUIET;
        }
    }
    const tod_level level = ratio.excess / ratio.size;
    if (tod_less(level, bar->lead)) {
        return TOD_QUIET;
    }
    bar->lead = level;
    return TOD_LEADS;
}

TOD_INLINE tod_count tod_level_of(tod_ratio ratio, tod_level lower, tod_level upper,
                                  unsigned shift) {
    (void)shift;
    if (!tod_less(0, ratio.excess)) {
        return lower;
    }
    if (!tod_less(ratio.excess, upper * ratio.size)) {
        return upper;
    }
    const tod_level level = ratio.excess / ratio.size;
    return tod_less(lower, level) ? level : lower;
}

TOD_INLINE tod_sum tod_blend(tod_sum base, tod_sum slope, tod_count rise, unsigned shift) {
    (void)shift;
    return tod_multiply_add(base, rise, slope);
}

TOD_INLINE tod_sum tod_coarsen(tod_sum sum, unsigned bits) {
    (void)bits;
    return sum;
}

TOD_INLINE tod_sum tod_descale(tod_sum sum, unsigned shift) {
    (void)shift;
    return sum;
}

/* Numbers near 1.5 / epsilon are one apart, so adding that rounds to the nearest count. */
TOD_INLINE tod_value tod_whole(tod_value a) {
    const tod_value big = 3 / (2 * tod_epsilon);
    return tod_rounded(a + big) - big;
}

TOD_INLINE tod_value tod_clamp(tod_sum a, tod_value range) {
    if (tod_within(a, 0, range)) {
        return a;
    }
    return tod_less(0, a) ? range : -range;
}

TOD_INLINE int tod_between(tod_value a, tod_value low, tod_value high) {
#if (defined(TOD_CORE_SOFT_FLOAT) || defined(TOD_CORE_VFP)) && TOD_FORMAT == TOD_F32
    const int32_t bits = tod_bits_of(a);
    if (TOD_IS_KNOWN(low > 0)) {
        const uint32_t least = (uint32_t)tod_bits_of(low);
        return (uint32_t)bits - least <= (uint32_t)tod_bits_of(high) - least;
    }
    if (TOD_IS_KNOWN(low <= 0 && high > 0)) { /* first the positive side, and then the negative */
        return TOD_MOSTLY((uint32_t)bits <= (uint32_t)tod_bits_of(high)) ||
               bits <= (tod_bits_of(low) | INT32_MIN);
    }
#endif
    return a >= low && a <= high;
}

TOD_INLINE tod_value tod_limit(tod_sum a, tod_value low, tod_value high) {
    return a > high ? high : a < low ? low : a;
}

TOD_INLINE tod_sum tod_add_scaled(tod_sum sum, tod_factor k, tod_sum a) {
    return tod_multiply_add(sum, k, a);
}

TOD_INLINE tod_sum tod_repeated(tod_sum a, uint16_t times) {
    return tod_multiply((tod_factor)times, a);
}

/* Within half a turn, but for rounding. */
TOD_INLINE tod_sum tod_shortest(tod_sum a, tod_sum turn) {
    return tod_within(a, 0, turn / 2) ? a : a - tod_multiply(tod_whole(a / turn), turn);
}

TOD_INLINE tod_value tod_advance(tod_value a, tod_sum change, const tod_sum *carry, unsigned shift,
                                 tod_value range) {
    (void)carry;
    (void)shift;
    return tod_clamp(a + change, range);
}
