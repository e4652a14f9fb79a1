/* Written by todkit: zlib's CRC-32, shared by all designs. MIT licence. */
#ifndef TOD_CRC_H
#define TOD_CRC_H

#include "tod_names.h"

/* A CRC is linear: what some bits add is the sum of what each adds. These list the entries for all
 * values of the four highest bits of a byte, of which `low` lists those of any lower ones. */
#define TOD_CRC_BIT_4(low, sum) low(sum), low((sum) ^ 0x1DB71064u)
#define TOD_CRC_BIT_5(low, sum) TOD_CRC_BIT_4(low, sum), TOD_CRC_BIT_4(low, (sum) ^ 0x3B6E20C8u)
#define TOD_CRC_BIT_6(low, sum) TOD_CRC_BIT_5(low, sum), TOD_CRC_BIT_5(low, (sum) ^ 0x76DC4190u)
#define TOD_CRC_TABLE(low) TOD_CRC_BIT_6(low, 0u), TOD_CRC_BIT_6(low, 0xEDB88320u)

#define TOD_CRC_BIT_1(low, sum) low(sum), low((sum) ^ 0xEE0E612Cu)
#define TOD_CRC_BIT_2(low, sum) TOD_CRC_BIT_1(low, sum), TOD_CRC_BIT_1(low, (sum) ^ 0x076DC419u)
#define TOD_CRC_BIT_3(low, sum) TOD_CRC_BIT_2(low, sum), TOD_CRC_BIT_2(low, (sum) ^ 0x0EDB8832u)
#define TOD_CRC_BIT_0(sum) (sum), (sum) ^ 0x77073096u
#define TOD_CRC_OF_4(sum) (sum)
#define TOD_CRC_OF_7(sum) TOD_CRC_BIT_3(TOD_CRC_OF_4, sum)
#define TOD_CRC_OF_8(sum) TOD_CRC_BIT_3(TOD_CRC_BIT_0, sum)

#if defined(TOD_CORE_AVR)
/* A byte at a time, since this core shifts slowly. The table stays in flash. */
TOD_INLINE uint32_t tod_crc_byte(uint32_t crc, uint8_t byte) {
    static const uint32_t table[256] __attribute__((progmem)) = {TOD_CRC_TABLE(TOD_CRC_OF_8)};
    const uint32_t *entry = &table[(uint8_t)(crc ^ byte)];
    __asm__("lpm %A0, Z+\n\teor %A0, %B0\n\tlpm %B0, Z+\n\teor %B0, %C0\n\t"
            "lpm %C0, Z+\n\teor %C0, %D0\n\tlpm %D0, Z"
            : "+r"(crc), "+z"(entry));
    return crc;
}
#else
/* Seven bits at a time: a word takes five steps, where twice the table would save only one. A core
 * with a 16-bit int may have to keep the table in its RAM, and takes four. */
#define TOD_CRC_BITS (INT_MAX > 32767 ? 7u : 4u)

TOD_INLINE uint32_t tod_crc_bits(uint32_t crc, unsigned bits) {
#if INT_MAX > 32767
    static const uint32_t table[128] = {TOD_CRC_TABLE(TOD_CRC_OF_7)};
#else
    static const uint32_t table[16] = {TOD_CRC_TABLE(TOD_CRC_OF_4)};
#endif
    uint32_t low = (uint32_t)(crc << (32u - bits));
#if defined(TOD_CORE_THUMB1)
    TOD_FORGET(low); /* or GCC takes a mask and a third instruction to reach the entry */
    return crc >> bits ^ *(const uint32_t *)(const void *)((const uint8_t *)table + (low >> 23));
#else
    return crc >> bits ^ table[low >> (32u - TOD_CRC_BITS)];
#endif
}

TOD_INLINE uint32_t tod_crc_byte(uint32_t crc, uint8_t byte) {
    return tod_crc_bits(tod_crc_bits(crc ^ byte, TOD_CRC_BITS), 8u - TOD_CRC_BITS);
}
#endif

#if INT_MAX > 32767 && defined(__GNUC__) && defined(__BYTE_ORDER__) && !defined(TOD_PORTABLE)
#define TOD_CRC_WORDS (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
#else
#define TOD_CRC_WORDS 0
#endif

#if TOD_CRC_WORDS
TOD_INLINE uint32_t tod_crc_word(uint32_t crc, uint32_t word) {
    crc = tod_crc_bits(tod_crc_bits(crc ^ word, 7), 7);
    return tod_crc_bits(tod_crc_bits(tod_crc_bits(crc, 7), 7), 4);
}
#endif

/* Continue `crc` over the bytes before `end`. Whole words among them are the quickest. */
TOD_OUTLINE uint32_t tod_crc(uint32_t crc, const uint8_t *bytes, const uint8_t *end) {
    crc = ~crc;
#if TOD_CRC_WORDS
    typedef uint32_t __attribute__((may_alias)) word;
    if (end - bytes >= 8) {
        const word *const last = (const word *)(const void *)(end - (uintptr_t)end % 4);
        while ((uintptr_t)bytes % 4 != 0) {
            crc = tod_crc_byte(crc, *bytes++);
        }
        const word *next = (const word *)(const void *)bytes;
        do {
            crc = tod_crc_word(crc, *next++);
        } while (next != last);
        bytes = (const uint8_t *)last;
    }
#endif
    for (; bytes != end; ++bytes) {
        crc = tod_crc_byte(crc, *bytes);
    }
    return ~crc;
}

#endif
