/* libFuzzer's target for the C decoder and both ends of the link.
 *
 * The input is a script of steps: an action, a length, and that many bytes. Some actions give their
 * bytes a good CRC, so that the fuzzer reaches what lies behind that check. */
#include <stdlib.h>
#include <string.h>

#define REQUIRE(condition) ((condition) ? (void)0 : abort())
#define TOD_ASSERT REQUIRE
#include "tod_design.h"

#define LONGEST 1023

static tod_sender sender;
static tod_receiver receiver;
static tod_timed timed; /* it gets the receiver's bytes, at times that they choose */
static uint32_t now;
static uint8_t frame[tod_frame_bytes], reply[tod_reply_bytes];
static uint8_t forged[TOD_FRAME_BYTES(LONGEST + 1)];
static uint16_t frame_length, reply_length;

static uint16_t forge(uint8_t head, const uint8_t *bytes, size_t count, uint32_t key) {
    uint8_t *const body = &forged[1], *const end = &body[1 + count];
    body[0] = head;
    memcpy(&body[1], bytes, count);
    return tod_frame_seal_long(tod_crc(key, body, end), body, end, forged);
}

/* The length of a whole frame's body, which is left at room[1], or -1. */
static int unstuff(const uint8_t *bytes, uint16_t length, uint8_t *room, size_t capacity) {
    tod_frame_decoder decoder;
    tod_frame_restart(&decoder);
    for (uint16_t i = 0; i + 1 < length; ++i) {
        REQUIRE(bytes[i] != 0);
        tod_frame_gather(&decoder, room, (unsigned)capacity, bytes[i]);
    }
    return tod_frame_close(&decoder, room, (unsigned)capacity);
}

/* The frame in `forged` must decode to these bytes, or be refused if `capacity` is short. */
static void decode(const uint8_t *bytes, size_t count, uint16_t length, size_t capacity) {
    uint8_t *const room = malloc(capacity); /* on its own, so that one byte too many is seen */
    const int found = unstuff(forged, length, room, capacity);
    if (capacity < length) {
        REQUIRE(found == -1);
    } else {
        REQUIRE(found == (int)count + 1 && tod_frame_is_intact(7, &room[1], &room[1 + found]));
        REQUIRE(memcmp(&room[2], bytes, count) == 0);
    }
    free(room);
}

static void round_trip(const uint8_t *bytes, size_t count) {
    const uint16_t length = forge(1, bytes, count, 7);
    REQUIRE(length <= TOD_FRAME_BYTES(1 + count));
    decode(bytes, count, length, length);
    decode(bytes, count, length, length - 1u);
}

/* A frame is taken whole or not at all. */
static void to_receiver(const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; ++i) {
        tod_receiver before;
        if (bytes[i] == 0) {
            memcpy(&before, &receiver, sizeof before);
        }
        tod_receiver_take(&receiver, bytes[i]);
        tod_timed_take(&timed, bytes[i], now += bytes[i] / 16u);
        if (bytes[i] == 0 && receiver.refused != before.refused) {
            REQUIRE(memcmp(&before.law, &receiver.law, sizeof before.law) == 0);
            REQUIRE(memcmp(&before.message, &receiver.message, sizeof before.message) == 0);
        }
    }
}

static void to_sender(const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; ++i) {
        tod_sender_take(&sender, bytes[i]);
    }
}

static void sense(const uint8_t *bytes, size_t count) {
    tod_value reading[TOD_ID(sensors)];
    memcpy(reading, TOD_ID(sensor_offset), sizeof reading);
    memcpy(reading, bytes, count < sizeof reading ? count : sizeof reading);
#if TARGETS
    (void)(count % 2 ? tod_sender_setpoint(&sender, reading)
                     : tod_receiver_setpoint(&receiver, reading));
#endif
    frame_length = tod_sender_step(&sender, reading, frame);
}

static void control(void) {
    tod_value output[TOD_ID(actuators)];
    REQUIRE(tod_timed_poll(&timed, tod_timed_next(&timed), output));
    now += 1000;
    reply_length = tod_receiver_step(&receiver, output, reply);
    for (int i = 0; i < TOD_ID(sensors); ++i) {
        REQUIRE(receiver.law.held[i] >= -TOD_ID(sensor_range)[i]);
        REQUIRE(receiver.law.held[i] <= TOD_ID(sensor_range)[i]);
    }
    for (int r = 0; r < TOD_ID(actuators); ++r) {
        REQUIRE(output[r] >= TOD_ID(actuator_offset)[r] - TOD_ID(actuator_range)[r]);
        REQUIRE(output[r] <= TOD_ID(actuator_offset)[r] + TOD_ID(actuator_range)[r]);
    }
}

/* The sender's last frame with some of its bytes changed, and a good CRC again. */
static void tamper(const uint8_t *bytes, size_t count) {
    uint8_t room[tod_frame_bytes], *const body = &room[1];
    const int length = unstuff(frame, frame_length, room, sizeof room);
    if (length > 0) {
        const uint32_t key = tod_link_key(TOD_ID(hash), receiver.sample);
        for (size_t i = 0; i + 1 < count; i += 2) {
            body[bytes[i] * length / 256] = bytes[i + 1];
        }
        to_receiver(forged, forge(body[0], &body[1], (size_t)length - 1, key));
    }
}

static void act(uint8_t action, const uint8_t *bytes, size_t count) {
    const uint32_t key = tod_link_key(TOD_ID(hash), receiver.sample);
    const uint8_t head = tod_link_head(action & TOD_LINK_KIND, receiver.sample);
    switch (action & 7) {
    case 0:
        to_receiver(bytes, count);
        break;
    case 1:
        to_sender(bytes, count);
        break;
    case 2:
        to_receiver(forged, forge(head, bytes, count, key));
        break;
    case 3:
        to_sender(forged, forge(TOD_LINK_REQUEST | action >> 6, bytes, count,
                                tod_link_key(TOD_ID(hash), 0)));
        break;
    case 4:
        to_sender(reply, reply_length);
        sense(bytes, count);
        break;
    case 5:
        tamper(bytes, count);
        control();
        break;
    case 6:
        control();
        break;
    default:
        round_trip(bytes, count);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    tod_sender_init(&sender, 1);
    reply_length = tod_receiver_init(&receiver, 2, reply);
    frame_length = 0;
    REQUIRE(tod_timed_init(&timed, 2, now = UINT32_MAX - 2000, 1000));
    while (size >= 2) {
        const size_t wanted = (size_t)(data[0] >> 3 & 3) << 8 | data[1];
        const size_t count = wanted < size - 2 ? wanted : size - 2;
        act(data[0], &data[2], count);
        data += 2 + count;
        size -= 2 + count;
    }
    return 0;
}
