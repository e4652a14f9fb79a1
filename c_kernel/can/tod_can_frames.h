/* Written by todkit: the loop's CAN frames, and what both roles keep of them. MIT licence.
 *
 * A frame's slot is its identifier less `can_base_id`. From the most urgent:
 *
 *   confirm    controller   a bit for each sensor whose reading it took; seal
 *   call       controller   the design's hash, and the sample's number: all nodes send all readings
 *   hello      each node    the design's hash: the node has not been called since it started
 *   aim        controller   for each target its goal, and with a slew `working` and `phase`; seal
 *   reading    each sensor, at each level from 12 down to 0: the raw reading, the report; seal
 *   status     each node    a digest of the aim and of what it takes to be held, the report; seal
 *   request    each target, from its sensor's node: the goal that its program asks for; seal
 *
 * The seal is the low byte of the sample's 16-bit number, then the high byte XOR a check on the
 * design, the slot and the data. So a frame that is less than 65536 samples late is never taken. */

#ifndef TOD_CAN_SLOTS
#define TOD_CAN_CONFIRM 0u
#define TOD_CAN_CALL 1u
#define TOD_CAN_HELLO 2u
#define TOD_CAN_AIM (TOD_CAN_HELLO + (unsigned)TOD_NODES)
#define TOD_CAN_PARTS (TOD_SLEW ? 3u : 1u)
#define TOD_CAN_PART_BYTES(part) ((uint8_t)((part) == 2 ? 4u : sizeof(tod_value)))
#define TOD_CAN_READING (TOD_CAN_AIM + TOD_CAN_PARTS * (unsigned)TOD_TARGETS)
#define TOD_CAN_STATUS (TOD_CAN_READING + (TOD_CAN_TOP + 1u) * (unsigned)TOD_SENSORS)
#define TOD_CAN_WISH (TOD_CAN_STATUS + (unsigned)TOD_NODES)
#define TOD_CAN_SLOTS (TOD_CAN_WISH + (unsigned)TOD_TARGETS)
#define TOD_CAN_MASK_BYTES (((unsigned)TOD_SENSORS + 7u) / 8u)
#endif

typedef struct {
    TOD_DESIGN_MEMBER
    TOD_CAN_MEMBER
    uint16_t sample;
    /* Readings are held as they came, so that they do not depend on the set point. */
    tod_value held[TOD_MAX_SENSORS];
} tod_station;

TOD_INLINE void tod_station_init(tod_station *self, uint16_t sample) {
    self->sample = sample;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->held[i] = TOD_K(sensor_offset)[i];
    }
}

TOD_API tod_mask tod_sensors_of(const tod_station *self, int node) {
    tod_mask sensors = 0;
    (void)self;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (TOD_CAN(node)[i] == node) {
            sensors = TOD_WITH(sensors, i);
        }
    }
    return sensors;
}

/* TOD_CAN_SLOTS for a frame outside the block. */
TOD_INLINE unsigned tod_slot_of(const tod_station *self, const tod_can_frame *frame) {
    const uint32_t slot = frame->id - TOD_CAN(base_id);
    (void)self;
    return slot < TOD_CAN_SLOTS ? (unsigned)slot : TOD_CAN_SLOTS;
}

TOD_INLINE void tod_address(const tod_station *self, tod_can_frame *frame, unsigned slot,
                            unsigned length) {
    (void)self;
    frame->id = TOD_CAN(base_id) + slot;
    frame->length = (uint8_t)length;
}

TOD_API uint8_t tod_check_of(const tod_station *self, const tod_can_frame *frame) {
    uint16_t crc = (uint16_t)(TOD_K(hash) >> 16 ^ TOD_K(hash) ^ frame->id);
    (void)self;
    for (uint8_t i = 0; i + 1 < frame->length; ++i) {
        crc = tod_can_crc(crc, frame->data[i]);
    }
    return (uint8_t)crc;
}

/* Finish a frame whose first `body` bytes are in place. */
TOD_API void tod_seal(const tod_station *self, tod_can_frame *frame, unsigned slot, unsigned body,
                      uint16_t sample) {
    TOD_ASSERT(slot < TOD_CAN_SLOTS && body + 2 <= sizeof frame->data);
    tod_address(self, frame, slot, body + 2);
    frame->data[body] = (uint8_t)sample;
    frame->data[body + 1] = (uint8_t)(sample >> 8 ^ tod_check_of(self, frame));
}

/* Has the frame a body of this length, and the seal of this sample? */
TOD_API int tod_is_of(const tod_station *self, const tod_can_frame *frame, unsigned body,
                      uint16_t sample) {
    return frame->length == body + 2 && frame->data[body] == (uint8_t)sample &&
           frame->data[body + 1] == (uint8_t)(sample >> 8 ^ tod_check_of(self, frame));
}

/* Does a call or a hello name this design? */
TOD_API int tod_is_ours(const tod_station *self, const tod_can_frame *frame) {
    uint32_t hash;
    (void)self;
    tod_can_copy(&hash, frame->data, sizeof hash);
    return hash == (TOD_K(hash) ^ TOD_CAN_VERSION);
}

/* Is this a reading that sensor i could have sent in this sample? Nodes and controller must agree
 * on that, or a node would make way for a frame that the controller refuses. */
TOD_API int tod_reading_in(const tod_station *self, const tod_can_frame *frame, int i,
                           uint16_t sample, tod_value *reading) {
    if (!tod_is_of(self, frame, sizeof *reading + 1, sample)) {
        return 0;
    }
    tod_can_copy(reading, frame->data, sizeof *reading);
    return TOD_READABLE(i, *reading);
}

/* The E of a level: even steps from `lower` to `upper`, the same to the last bit on every chip. */
TOD_INLINE tod_count tod_threshold(const tod_station *self, uint8_t level) {
    const tod_count step = (tod_count)(TOD_K(upper) - TOD_K(lower)) / TOD_CAN_TOP;
    (void)self;
    if (level == TOD_CAN_TOP) {
        return TOD_K(upper);
    }
    return TOD_K(lower) + (tod_count)tod_repeated((tod_sum)step, level);
}

#if TOD_MAX_TARGETS > 0
TOD_API uint16_t tod_digest_aim(const tod_aim *self) {
    uint16_t crc = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        crc = tod_can_digest(crc, &self->goal[t], sizeof(tod_value));
        if (TOD_SLEW) {
            crc = tod_can_digest(crc, &self->working[t], sizeof(tod_value));
            TOD_IF_SLEW(crc = tod_can_digest(crc, &self->phase[t], sizeof(uint32_t)));
        }
    }
    return crc;
}
#endif

/* The digest of the aim, continued over what is held of a node's sensors. */
TOD_API uint16_t tod_digest_held(const tod_station *self, uint16_t crc, int node) {
    crc = (uint16_t)~crc;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (TOD_CAN(node)[i] == node) {
            crc = tod_can_digest(crc, &self->held[i], sizeof(tod_value));
        }
    }
    return crc;
}
