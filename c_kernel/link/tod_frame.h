/* Written by todkit: frames on a byte stream, shared by all designs. MIT licence.
 *
 * A frame is COBS(body, CRC) and then a zero, the only one in it, so a reader that has lost its
 * place finds it again at the next frame. Numbers are little-endian. The CRC is continued from a
 * key: the CRC of whatever both ends must agree on but need not send. */
#ifndef TOD_FRAME_H
#define TOD_FRAME_H

#include "tod_crc.h"

#define TOD_WIRE_VERSION 1
#define TOD_FRAME_CRC 4

/* The most bytes that a body of this length takes on the wire. */
#define TOD_FRAME_BYTES(body) ((body) + TOD_FRAME_CRC + ((body) + TOD_FRAME_CRC) / 254 + 2)

typedef struct {
    unsigned length; /* of the frame that is arriving */
} tod_frame_decoder;

/* Where this core keeps byte i of a row of numbers, each of 1, 2, 4 or 8 bytes. */
TOD_INLINE unsigned tod_frame_place(unsigned i, unsigned size) {
    const uint16_t one = 1;
    return *(const uint8_t *)&one == 1 ? i : i ^ (size - 1u);
}

/* Copy a number from the core's order of bytes to the wire's, or back. */
TOD_INLINE void tod_frame_copy(void *to, const void *from, unsigned size) {
    for (unsigned i = 0; i < size; ++i) {
        ((uint8_t *)to)[i] = ((const uint8_t *)from)[tod_frame_place(i, size)];
    }
}

TOD_INLINE uint8_t *tod_frame_pack_all(uint8_t *to, const void *numbers, unsigned count,
                                       unsigned size) {
    TOD_UNROLL
    for (unsigned i = 0; i < count; ++i) {
        tod_frame_copy(to + i * size, (const uint8_t *)numbers + i * size, size);
    }
    return to + count * size;
}

/* Overwrite numbers with those at *from, and move on. Returns 0 if none of them changed. */
TOD_INLINE unsigned tod_frame_keep(const uint8_t **from, void *numbers, unsigned count,
                                   unsigned size) {
    const uint8_t *const bytes = *from;
    unsigned news = 0;
    for (unsigned i = 0; i < count * size; ++i) {
        uint8_t *const to = (uint8_t *)numbers + tod_frame_place(i, size);
        news |= (unsigned)(*to ^ bytes[i]);
        *to = bytes[i];
    }
    *from = bytes + count * size;
    return news;
}

TOD_INLINE uint8_t *tod_frame_pack(uint8_t *to, const void *number, unsigned size) {
    tod_frame_copy(to, number, size);
    return to + size;
}

TOD_INLINE uint8_t *tod_frame_pack_32(uint8_t *to, uint32_t number) {
    to[0] = (uint8_t)number;
    to[1] = (uint8_t)(number >> 8);
    to[2] = (uint8_t)(number >> 16);
    to[3] = (uint8_t)(number >> 24);
    return to + 4;
}

TOD_INLINE uint32_t tod_frame_unpack_32(const uint8_t *from) {
    return from[0] | (uint32_t)from[1] << 8 | (uint32_t)from[2] << 16 | (uint32_t)from[3] << 24;
}

/* A block holds 254 bytes at most: make room for another code after each such run. */
TOD_API uint8_t *tod_frame_split(uint8_t *at, uint8_t *end) {
    for (unsigned run = 0; at != end;) {
        run = *at++ != 0 ? run + 1 : 0;
        if (run == 254) {
            for (uint8_t *to = end++; to != at; --to) {
                *to = to[-1];
            }
            *at = 0;
        }
    }
    return end;
}

/* Copy the bytes, with each zero as the distance to the next. There is one more at either end. */
TOD_INLINE uint16_t tod_frame_stuff(uint8_t *frame, uint8_t *body, const uint8_t *end) {
    uint8_t *const from = body - 1;
    const unsigned length = (unsigned)(end - from);
    unsigned at = length;
    from[0] = 0;
    frame[length] = 0;
    do {
        unsigned next = at;
        TOD_FORGET(next);
        for (uint8_t byte; (byte = from[--at]) != 0;) {
            frame[at] = byte;
        }
        frame[at] = (uint8_t)(next - at);
    } while (at != 0);
    return (uint16_t)(length + 1);
}

TOD_OUTLINE uint16_t tod_frame_seal_short(uint32_t crc, uint8_t *body, uint8_t *end,
                                          uint8_t *frame) {
    return tod_frame_stuff(frame, body, tod_frame_pack_32(end, crc));
}

TOD_OUTLINE uint16_t tod_frame_seal_long(uint32_t crc, uint8_t *body, uint8_t *end,
                                         uint8_t *frame) {
    return tod_frame_stuff(frame, body, tod_frame_split(body, tod_frame_pack_32(end, crc)));
}

/* Write the frame of a body of at most `longest` bytes, and return its length. The body's buffer
 * is spoilt: it has room for that frame too, from body[-1], and may be `frame` itself. */
TOD_INLINE uint16_t tod_frame_seal(uint32_t crc, uint8_t *body, uint8_t *end, uint8_t *frame,
                                   unsigned longest) {
    return longest + TOD_FRAME_CRC < 254 ? tod_frame_seal_short(crc, body, end, frame)
                                         : tod_frame_seal_long(crc, body, end, frame);
}

/* Start between frames. */
TOD_INLINE void tod_frame_restart(tod_frame_decoder *decoder) {
    decoder->length = 0;
}

TOD_INLINE int tod_frame_is_arriving(const tod_frame_decoder *decoder) {
    return decoder->length != 0;
}

/* Keep a byte of a frame, other than its final zero. A frame that fills the room is too long. */
TOD_INLINE void tod_frame_gather(tod_frame_decoder *decoder, uint8_t *frame, unsigned room,
                                 uint8_t byte) {
    const unsigned at = decoder->length;
    TOD_FORGET(frame);
    if (TOD_MOSTLY(at < room)) {
        frame[at] = byte;
        decoder->length = at + 1;
    }
}

TOD_INLINE void tod_frame_drop(uint8_t *at, const uint8_t *end) {
    for (; at + 1 != end; ++at) {
        at[0] = at[1];
    }
}

/* At a zero: decode what was gathered, which leaves the body at frame[1]. Returns its length, 0 if
 * there was no frame, or -1 if it is malformed. */
TOD_INLINE int tod_frame_close(tod_frame_decoder *decoder, uint8_t *frame, unsigned room) {
    unsigned length = decoder->length, code = 0;
    tod_frame_restart(decoder);
    if (length <= 1 + TOD_FRAME_CRC || length >= room) {
        return -(length != 0);
    }
    /* Each code stands for a zero, unless it follows a full block. `at` counts up to the end. */
    int at = -(int)length;
    do {
        const int after_full = room > 255 && code == 255;
        uint8_t *const end = &frame[length];
        code = end[at];
        TOD_FORGET(at);
        end[at] = 0;
        if (after_full) {
            tod_frame_drop(&end[at], end);
            --length;
        }
        at += (int)code;
    } while (at < 0);
    return at == 0 ? (int)length - 1 - TOD_FRAME_CRC : -1;
}

/* Do the key and this body have the CRC that follows it? */
TOD_OUTLINE int tod_frame_is_intact(uint32_t key, const uint8_t *body, const uint8_t *end) {
    const uint32_t crc = tod_crc(key, body, end);
    return crc == tod_frame_unpack_32(end);
}

#endif
