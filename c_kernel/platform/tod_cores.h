/* Written by todkit: the few operations that some cores do better their own way. MIT licence.
 *
 * Each has a portable form with the same result. TOD_PORTABLE selects those on any core. */
#ifndef TOD_CORES_H
#define TOD_CORES_H

#if defined(__GNUC__) && !defined(TOD_PORTABLE)
#if defined(__AVR_HAVE_MUL__)
#define TOD_CORE_AVR
#elif defined(__thumb2__)
#define TOD_CORE_THUMB2
#if defined(__ARM_FEATURE_SIMD32)
#define TOD_CORE_PAIRS
#endif
#if defined(__ARM_FP)
#define TOD_CORE_VFP
#endif
#elif defined(__thumb__)
#define TOD_CORE_THUMB1
#elif defined(__riscv)
#define TOD_CORE_RISCV
#endif
#if defined(__SOFTFP__) || defined(__AVR__) || (defined(__riscv) && !defined(__riscv_flen))
#define TOD_CORE_SOFT_FLOAT
#endif
#endif

#include "tod_hints.h"

/* |a - b| */
TOD_INLINE unsigned tod_distance_16(int16_t a, int16_t b) {
#if defined(TOD_CORE_AVR)
    return a < b ? (unsigned)b - (unsigned)a : (unsigned)a - (unsigned)b;
#elif defined(TOD_CORE_THUMB2)
    unsigned size;
    __asm__("eor %0, %1, %1, asr #31\n\tsub %0, %0, %1, asr #31" : "=&r"(size) : "r"(a - b));
    return size;
#elif defined(TOD_CORE_THUMB1)
    unsigned size;
    if (TOD_IS_ZERO(b)) {
        __asm__(".syntax unified\n\tmovs %0, %1\n\tbpl 1f\n\trsbs %0, %0, #0\n1:"
                : "=l"(size)
                : "l"((int)a)
                : "cc");
        return size;
    }
    __asm__(".syntax unified\n\tsubs %0, %1, %2\n\tbpl 1f\n\trsbs %0, %0, #0\n1:"
            : "=l"(size)
            : "l"((int)a), "l"((int)b)
            : "cc");
    return size;
#else
    int32_t difference = (int32_t)a - b;
    TOD_FORGET(difference);
    return (unsigned)(difference < 0 ? -difference : difference);
#endif
}

/* a * b, for a <= 2^16 and b < 2^16. */
TOD_INLINE uint32_t tod_times_16(uint32_t a, unsigned b) {
#if defined(TOD_CORE_AVR)
    uint32_t product;
    if (a > UINT16_MAX) {
        return (uint32_t)b << 16;
    }
    __asm__("mul %A1, %A2\n\tmovw %A0, r0\n\tmul %B1, %B2\n\tmovw %C0, r0\n\t"
            "mul %A1, %B2\n\tadd %B0, r0\n\tadc %C0, r1\n\tclr r1\n\tadc %D0, r1\n\t"
            "mul %B1, %A2\n\tadd %B0, r0\n\tadc %C0, r1\n\tclr r1\n\tadc %D0, r1"
            : "=&r"(product)
            : "r"((uint16_t)a), "r"(b));
    return product;
#else
#if defined(TOD_CORE_THUMB1)
    if (__builtin_constant_p(b)) {
        __asm__(".syntax unified\n\tmuls %0, %1, %0" : "+l"(b) : "l"(a) : "cc");
        return b;
    }
#endif
    return a * b;
#endif
}

/* sum + k * a. For a Cortex-M0, GCC would spell a constant k out as ten shifts and additions. */
TOD_INLINE int32_t tod_multiply_add_32(int32_t sum, int32_t k, int32_t a) {
#if defined(TOD_CORE_THUMB1)
    if (TOD_IS_ZERO(k & (k - 1))) { /* 0, or a shift */
        return sum + k * a;
    }
    if (TOD_IS_ZERO(sum)) {
        __asm__(".syntax unified\n\tmuls %0, %1, %0" : "+l"(k) : "l"(a) : "cc");
        return k;
    }
    __asm__(".syntax unified\n\tmuls %1, %2, %1\n\tadd %0, %1"
            : "+&r"(sum), "+&l"(k)
            : "l"(a)
            : "cc");
    return sum;
#else
#if defined(TOD_CORE_AVR)
    /* The library's routine for a k of over 16 bits takes twice as long as this. */
    if (TOD_IS_KNOWN(k != (int16_t)k)) {
        const uint16_t low = (uint16_t)k, high = (uint16_t)(k >> 16);
        const uint16_t upper = (uint16_t)(high * (uint16_t)a + low * (uint16_t)(a >> 16));
        return (int32_t)((uint32_t)sum + tod_times_16(low, (uint16_t)a) + ((uint32_t)upper << 16));
    }
#endif
    return sum + k * a;
#endif
}

/* floor(a / 2^bits). An AVR's compiler would loop over the bits, at 7 cycles each. */
TOD_INLINE int32_t tod_shift_32(int32_t a, unsigned bits) {
#if defined(TOD_CORE_AVR)
    if (__builtin_constant_p(bits)) {
        if (bits >= 16) {
            int16_t high = (int16_t)(a >> 16);
            TOD_FORGET(high);
            return high >> (bits - 16);
        }
        a >>= bits & 8u;
        TOD_FORGET(a);
        a >>= (bits & 4u) / 2;
        TOD_FORGET(a);
        a >>= (bits & 4u) / 2;
        TOD_FORGET(a);
        a >>= bits & 2u;
        TOD_FORGET(a);
        return a >> (bits & 1u);
    }
#endif
    return a >> bits;
}

/* The whole number nearest to a / 2^bits; halves go up. A Cortex-M0 is slow to load the half. */
TOD_INLINE int32_t tod_nearest_32(int32_t a, unsigned bits) {
#if defined(TOD_CORE_THUMB1)
    if (__builtin_constant_p(bits) && bits > 8) {
        return ((a >> (bits - 1)) + 1) >> 1;
    }
#endif
    return tod_shift_32(a + ((INT32_C(1) << bits) >> 1), bits);
}

/* What that leaves of a. */
TOD_INLINE int32_t tod_leftover_32(int32_t a, unsigned bits) {
#if defined(TOD_CORE_THUMB1) || defined(TOD_CORE_THUMB2)
    if (__builtin_constant_p(bits) && bits > 0) {
        return (int32_t)((uint32_t)a << (32 - bits)) >> (32 - bits);
    }
#endif
    const int32_t half = (INT32_C(1) << bits) >> 1;
    return ((a + half) & ((INT32_C(1) << bits) - 1)) - half;
}

/* base + floor(slope * share / 2^16), for share < 2^16. */
TOD_INLINE int32_t tod_blend_16(int32_t base, int32_t slope, unsigned share) {
#if defined(TOD_CORE_THUMB2)
    int32_t high;
    __asm__("smull %1, %2, %1, %3\n\tadd %0, %0, %1, lsr #16\n\tadd %0, %0, %2, lsl #16"
            : "+&r"(base), "+&r"(slope), "=&r"(high)
            : "r"(share));
    return base;
#else
    const uint16_t factor = (uint16_t)share;
    const uint32_t low = tod_times_16((uint16_t)slope, factor);
    return base + ((int32_t)(int16_t)(slope >> 16) * factor + (int32_t)(low >> 16));
#endif
}

/* a / b, for b < 2^15 and a quotient below 2^16: half the steps of a library's division. */
TOD_INLINE unsigned tod_divide_16(uint32_t a, unsigned b) {
#if defined(TOD_CORE_AVR) || defined(TOD_CORE_THUMB1)
    const uint32_t step = ((uint32_t)b << 16) - 1u; /* takes off b, and sets the quotient's bit */
    TOD_UNROLL
    for (uint_fast8_t bit = 16; bit > 0; --bit) {
        a <<= 1;
        if (a > step) {
            a -= step;
        }
    }
    return (uint16_t)a;
#else
    return (unsigned)(a / b);
#endif
}

#if defined(TOD_CORE_PAIRS)
/* sum + k[0] a[0] + k[1] a[1], in one instruction. */
TOD_INLINE int32_t tod_add_pair(int32_t sum, const int16_t *k, const int16_t *a) {
    const uint32_t factors = (uint16_t)k[0] | (uint32_t)(uint16_t)k[1] << 16;
    const uint32_t values = (uint16_t)a[0] | (uint32_t)(uint16_t)a[1] << 16;
    if (TOD_IS_ZERO(sum)) {
        __asm__("smuad %0, %1, %2" : "=r"(sum) : "r"(factors), "r"(values));
    } else {
        __asm__("smlad %0, %1, %2, %3" : "=r"(sum) : "r"(factors), "r"(values), "r"(sum));
    }
    return sum;
}
#endif

#if defined(TOD_CORE_SOFT_FLOAT) || defined(TOD_CORE_VFP)
TOD_INLINE int32_t tod_bits_of(float a) {
    union {
        float number;
        int32_t bits;
    } same;
    same.number = a;
    return same.bits;
}
#endif

/* The index of the only bit that is set. */
TOD_INLINE unsigned tod_bit_index(uint32_t bit) {
#if defined(TOD_CORE_THUMB2)
    return (unsigned)__builtin_ctz(bit);
#else
    unsigned index = 0;
    while ((bit >>= 1) != 0) {
        ++index;
    }
    return index;
#endif
}

#endif
