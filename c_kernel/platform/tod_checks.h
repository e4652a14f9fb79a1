/* Written by todkit: builds that the certificate does not cover stop here. MIT licence. */

#if !defined(TOD_HEADER_VERSION)
#error "todkit: include the header of a design, not the kernel itself"
#elif TOD_HEADER_VERSION < 1 || TOD_HEADER_VERSION > TOD_LATEST_VERSION
#error "todkit: the header and the kernel are of different format versions; run todkit certify -o"
#endif

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) ||     \
    defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "todkit: -ffast-math voids the certificate; build this file with -fno-fast-math"
#endif

#if CHAR_BIT != 8 || !(INT_MAX == 32767 || INT_MAX == 2147483647)
#error "todkit: unexpected type widths: the kernel needs 8-bit char and 16- or 32-bit int"
#endif

#if TOD_FORMAT == TOD_F32 && (FLT_RADIX != 2 || FLT_MANT_DIG != 24 || FLT_MAX_EXP != 128)
#error "todkit: unexpected type widths: f32 needs float to be IEEE 754 binary32"
#endif

#if TOD_FORMAT == TOD_F64 && (FLT_RADIX != 2 || DBL_MANT_DIG != 53 || DBL_MAX_EXP != 1024)
#error "todkit: unexpected type widths: f64 needs a 64-bit double; on this core use f32 or q31"
#endif

/* Method 16 widens only types that are narrower than float. */
#if !TOD_FIXED && defined(FLT_EVAL_METHOD)
#if FLT_EVAL_METHOD != 0 && FLT_EVAL_METHOD != 16
#error "todkit: unexpected type widths: excess precision (on x86, use -msse2 -mfpmath=sse)"
#endif
#endif

#if TOD_FIXED
/* cppcheck-suppress shiftNegativeLHS */
typedef char TOD_OWN(needs_arithmetic_right_shift)[(-2 >> 1) == -1 ? 1 : -1];
#endif
