/* Written by todkit: the kernel's arithmetic in q15 and q31. MIT licence.
 *
 * Ratios are compared exactly, by cross-multiplication. The header's shifts are chosen, and checked
 * with the certificate, so that no product or sum here overflows for values within their ranges.
 * Comments that start with @ name the cases that Frama-C takes apart when it proves this. */

#if TOD_FORMAT == TOD_Q15
typedef int16_t tod_value;
typedef uint16_t tod_level; /* E, with `level_shift` fractional bits */
typedef unsigned tod_count; /* a distance between two values */
typedef int32_t tod_sum;    /* an accumulator */
static const tod_value tod_no_reading = INT16_MIN;
#else
typedef int32_t tod_value;
typedef uint32_t tod_level;
typedef uint32_t tod_count;
typedef int64_t tod_sum;
static const tod_value tod_no_reading = INT32_MIN;
#endif

#if TOD_WIDE_GAINS
typedef int32_t tod_factor;
#else
typedef int16_t tod_factor;
#endif

/* A size is weight * |y|. Equal weights are folded into the thresholds, which halves its width. */
#if TOD_FORMAT == TOD_Q15 && !TOD_WIDE_RATIOS
typedef uint32_t tod_size;
#else
typedef uint64_t tod_size;
#endif

#if TOD_FORMAT == TOD_Q31 && TOD_WIDE_RATIOS
typedef struct {
    uint64_t high;
    uint32_t low;
} tod_product;

TOD_INLINE tod_product tod_times(tod_size a, tod_count b) {
    const uint64_t low = (a & UINT32_MAX) * b;
    tod_product product;
    product.high = (a >> 32) * b + (low >> 32);
    product.low = (uint32_t)(low & UINT32_MAX);
    return product;
}

TOD_INLINE int tod_less(tod_product a, tod_product b) {
    return a.high < b.high || (a.high == b.high && a.low < b.low);
}

/* Long division, a byte at a time: b is under 2^48, and the quotient fits a level. */
TOD_INLINE tod_count tod_divide_up(tod_product a, tod_size b) {
    uint64_t rest = a.high % b;
    uint64_t quotient = 0;
    for (int shift = 24; shift >= 0; shift -= 8) {
        rest = rest << 8 | ((a.low >> shift) & 0xFFu);
        quotient = quotient << 8 | rest / b;
        rest %= b;
    }
    return (tod_count)(quotient + (rest != 0 ? 1u : 0u));
}
#else
typedef tod_size tod_product;

TOD_INLINE tod_product tod_times(tod_size a, tod_count b) {
#if TOD_FORMAT == TOD_Q15 && !TOD_WIDE_RATIOS
    return tod_times_16(a, b);
#else
    return a * b;
#endif
}

TOD_INLINE int tod_less(tod_product a, tod_product b) {
    return a < b;
}

TOD_INLINE tod_count tod_divide_up(tod_product a, tod_size b) {
#if TOD_FORMAT == TOD_Q15 && !TOD_WIDE_RATIOS
    return tod_divide_16(a + b - 1u, (unsigned)b);
#else
    return (tod_count)((a + b - 1u) / b);
#endif
}
#endif

/* The paper's E'_i = excess / size, where excess = |held - y| - deadband. */
typedef struct {
    tod_size size;
    tod_count excess;
} tod_ratio;

/* What a channel's ratio is held against. */
typedef struct {
    tod_ratio lead; /* `lower`, until a channel takes the lead */
    tod_ratio upper;
} tod_bar;

/* Keep a constant in a register, where GCC would load it again for each channel. */
TOD_INLINE tod_count tod_pinned(tod_count constant) {
#if defined(TOD_CORE_THUMB2)
    if (!TOD_IS_KNOWN(constant < 256)) { /* such a one fits in the instruction */
        TOD_FORGET(constant);
    }
#endif
    return constant;
}

TOD_INLINE tod_count tod_distance(tod_value a, tod_value b) {
#if TOD_FORMAT == TOD_Q15
    return tod_distance_16(a, b);
#else
    return (tod_count)(a < b ? (tod_sum)b - a : (tod_sum)a - b);
#endif
}

TOD_INLINE int tod_equal(tod_value a, tod_value b) {
    return a == b;
}

TOD_INLINE int tod_within(tod_value a, tod_value centre, tod_sum range) {
    /*@ assert a < centre - range || centre - range <= a <= centre + range || centre + range < a; */
    return tod_distance(a, centre) <= (tod_count)range;
}

TOD_INLINE int tod_is_reading(tod_value a) {
    return a != tod_no_reading;
}

/* The furthest value towards a that is within the range about the centre. */
TOD_INLINE tod_value tod_edge(tod_value a, tod_value centre, tod_value range) {
    return (tod_value)(a > centre ? centre + range : centre - range);
}

/* Fill in the ratio and return 1, or return 0 if E' is too low to matter. With y = 0, E' is
 * +infinity for a positive excess and -infinity otherwise. */
TOD_INLINE int tod_measure(tod_count error, tod_count magnitude, tod_count deadband,
                           tod_level weight, tod_level lower, tod_ratio *ratio) {
    if (error <= deadband && (lower > 0 || error < deadband || magnitude == 0)) {
        return 0;
    }
    ratio->excess = error - deadband;
    ratio->size = TOD_WIDE_RATIOS ? (tod_size)weight * magnitude : magnitude;
    return 1;
}

TOD_INLINE int tod_reaches(tod_ratio a, tod_ratio b) {
    return !tod_less(tod_times(b.size, a.excess), tod_times(a.size, b.excess));
}

TOD_INLINE void tod_set_bar(tod_bar *bar, tod_level lower, tod_level upper, unsigned shift) {
    bar->lead.size = bar->upper.size = (tod_size)1 << shift;
    bar->lead.excess = lower;
    bar->upper.excess = tod_pinned(upper);
}

/* Would tod_judge find the first channel that it sees anything but quiet? */
TOD_INLINE int tod_exceeds(tod_ratio ratio, const tod_bar *bar) {
    return tod_reaches(ratio, bar->lead);
}

/* The paper's three cases, for one channel. A channel that leads raises the bar. */
TOD_INLINE int tod_judge(tod_ratio ratio, tod_bar *bar) {
    if (!tod_reaches(ratio, bar->lead)) {
        return TOD_QUIET;
    }
    if (tod_reaches(ratio, bar->upper)) {
        return TOD_URGENT;
    }
    bar->lead = ratio;
    return TOD_LEADS;
}

/* E: the ratio within [lower, upper], rounded up so that the error bound stays true. */
TOD_INLINE tod_count tod_level_of(tod_ratio ratio, tod_level lower, tod_level upper,
                                  unsigned shift) {
    const tod_ratio top = {(tod_size)1 << shift, upper};
    /*@ assert ratio.size == 0 || ratio.size > 0; */
    if (tod_reaches(ratio, top)) {
        return upper;
    }
    const tod_count level = tod_divide_up(tod_times(top.size, ratio.excess), ratio.size);
    return level < lower ? lower : level > upper ? upper : level;
}

/* May a term with this factor be left out of a sum? */
TOD_INLINE int tod_is_needless(tod_factor k) {
    return k == 0;
}

TOD_INLINE tod_sum tod_multiply_add(tod_sum sum, tod_factor k, tod_value a) {
#if TOD_FORMAT == TOD_Q15
    return tod_multiply_add_32(sum, k, a);
#else
    return sum + (tod_sum)k * a;
#endif
}

TOD_INLINE tod_sum tod_multiply(tod_factor k, tod_value a) {
    return tod_multiply_add(0, k, a);
}

/* base + floor(slope * (rise << shift) / 2^bits), where a level has `bits` bits. */
TOD_INLINE tod_sum tod_blend(tod_sum base, tod_sum slope, tod_count rise, unsigned shift) {
    const tod_count share = rise << shift;
#if TOD_FORMAT == TOD_Q15
    return tod_blend_16(base, slope, share);
#else
    const uint64_t low = (uint64_t)(uint32_t)slope * share;
    return base + ((slope >> 32) * share + (tod_sum)(low >> 32));
#endif
}

/* Drop fractional bits, to add a sum to one that has fewer. */
TOD_INLINE tod_sum tod_coarsen(tod_sum sum, unsigned bits) {
    return TOD_FORMAT == TOD_Q15 ? tod_shift_32((int32_t)sum, bits) : sum >> bits;
}

/* The nearest whole count; halves go up. */
TOD_INLINE tod_sum tod_descale(tod_sum sum, unsigned shift) {
    if (TOD_FORMAT == TOD_Q15) {
        return tod_nearest_32((int32_t)sum, shift);
    }
    return (sum + (((tod_sum)1 << shift) >> 1)) >> shift;
}

/* What tod_descale leaves. */
TOD_INLINE tod_sum tod_leftover(tod_sum sum, unsigned shift) {
    if (TOD_FORMAT == TOD_Q15) {
        return tod_leftover_32((int32_t)sum, shift);
    }
    const tod_sum half = ((tod_sum)1 << shift) >> 1;
    return ((sum + half) & (((tod_sum)1 << shift) - 1)) - half;
}

TOD_INLINE tod_value tod_whole(tod_value a) {
    return a;
}

TOD_INLINE tod_value tod_clamp(tod_sum a, tod_value range) {
    const tod_sum capped = a > range ? range : a;
    return (tod_value)(capped < -range ? -range : capped);
}

TOD_INLINE int tod_between(tod_value a, tod_value low, tod_value high) {
    return a >= low && a <= high;
}

TOD_INLINE tod_value tod_limit(tod_sum a, tod_value low, tod_value high) {
    return (tod_value)(a > high ? high : a < low ? low : a);
}

/* sum + k * a, where a may be wider than a value. */
TOD_INLINE tod_sum tod_add_scaled(tod_sum sum, tod_factor k, tod_sum a) {
#if TOD_FORMAT == TOD_Q15
    return tod_multiply_add_32(sum, k, a);
#else
    return sum + k * a;
#endif
}

TOD_INLINE tod_sum tod_repeated(tod_sum a, uint16_t times) {
    return a * times;
}

/* a less whole turns: from -(turn / 2) up to, but not including, a turn more. */
TOD_INLINE tod_sum tod_shortest(tod_sum a, tod_sum turn) {
    tod_sum rest = a + turn / 2;
    if (TOD_RARELY(rest < -turn || rest >= 2 * turn)) {
        rest %= turn;
    }
    return (rest < 0 ? rest + turn : rest >= turn ? rest - turn : rest) - turn / 2;
}

/* a + change. The part of a count that does not fit is carried to the next sample, so that slow
 * integrators and predictors never stall. */
TOD_INLINE tod_value tod_advance(tod_value a, tod_sum change, tod_sum *carry, unsigned shift,
                                 tod_value range) {
    const tod_sum total = change + *carry;
    *carry = tod_leftover(total, shift);
    return tod_clamp(a + tod_descale(total, shift), range);
}

/* Could tod_advance have left this? It leaves less than half a count. */
TOD_INLINE int tod_is_carry(tod_sum carry, unsigned shift) {
    const tod_sum one = (tod_sum)1 << shift;
    return carry >= -(one >> 1) && carry < one - (one >> 1);
}
