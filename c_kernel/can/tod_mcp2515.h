/* Written by todkit: a driver for the MCP2515 CAN controller. MIT licence.
 *
 * Include it after the design's header. It touches no hardware: you give it a function that selects
 * the chip, exchanges `count` bytes in place over SPI (mode 0, up to 10 MHz) and deselects it, and
 * one that counts microseconds. The chip's INT pin is low while a frame waits. Nothing else in the
 * kernel depends on this file. */
#ifndef TOD_MCP2515_H
#define TOD_MCP2515_H

/* The results of tod_mcp2515_start. */
#define TOD_MCP2515_READY 0
#define TOD_MCP2515_SILENT 1        /* no chip answers, or a register does not read back */
#define TOD_MCP2515_WRONG_CRYSTAL 2 /* the chip runs at another rate than the stated one */
#define TOD_MCP2515_NO_TIMING 3     /* the stated crystal cannot make the bit rate */

/* Modes, as in CANCTRL and CANSTAT. In the normal one, a frame that fails is tried again. */
#define TOD_MCP2515_NORMAL 0x00
#define TOD_MCP2515_LOOPBACK 0x40
#define TOD_MCP2515_CONFIGURATION 0x80

typedef struct {
    void (*exchange)(uint8_t *bytes, uint8_t count);
    uint8_t second_is_older; /* of the two receive buffers */
} tod_mcp2515;

/* Bits 0 and 1: a receive buffer is full. Bit 2: the mailbox is. */
TOD_API uint8_t tod_mcp2515_status(const tod_mcp2515 *self) {
    uint8_t bytes[] = {0xA0, 0};
    self->exchange(bytes, sizeof bytes);
    return bytes[1];
}

/* The oldest frame that waits, if any does. */
TOD_API int tod_mcp2515_receive(tod_mcp2515 *self, tod_can_frame *frame) {
    const uint8_t full = tod_mcp2515_status(self) & 3;
    if (full == 0) {
        return 0;
    }
    const int second = full == 2 || (full == 3 && self->second_is_older);
    uint8_t bytes[14] = {(uint8_t)(second ? 0x94 : 0x90), 0};
    self->exchange(bytes, sizeof bytes);
    /* A frame that rolled over during that read is older than the next one in the first buffer. */
    self->second_is_older = !second && (full == 3 || (tod_mcp2515_status(self) & 2) != 0);
    frame->id = (unsigned)bytes[1] << 3 | bytes[2] >> 5;
    if ((bytes[2] & 0x18) != 0) {
        frame->id |= TOD_CAN_OTHER;
    }
    frame->length = (uint8_t)((bytes[5] & 15) < 8 ? bytes[5] & 15 : 8);
    for (uint8_t i = 0; i < 8; ++i) {
        frame->data[i] = bytes[6 + i];
    }
    return 1;
}

TOD_API int tod_mcp2515_idle(const tod_mcp2515 *self) {
    return (tod_mcp2515_status(self) & 4) == 0;
}

/* Only while it is idle. */
TOD_API void tod_mcp2515_send(const tod_mcp2515 *self, const tod_can_frame *frame) {
    const unsigned id = (unsigned)frame->id;
    uint8_t bytes[14] = {0x40, (uint8_t)(id >> 3), (uint8_t)(id << 5), 0, 0, frame->length};
    uint8_t request = 0x81;
    for (uint8_t i = 0; i < frame->length; ++i) {
        bytes[6 + i] = frame->data[i];
    }
    self->exchange(bytes, (uint8_t)(6 + frame->length));
    self->exchange(&request, 1);
}

/* Clears TXREQ. A frame that has started goes on to its end. */
TOD_API void tod_mcp2515_abort(const tod_mcp2515 *self) {
    uint8_t bytes[] = {0x05, 0x30, 0x08, 0x00};
    self->exchange(bytes, sizeof bytes);
}

TOD_API void tod_mcp2515_write(const tod_mcp2515 *self, uint8_t address, uint8_t value) {
    uint8_t bytes[] = {0x02, address, value};
    self->exchange(bytes, sizeof bytes);
}

TOD_API uint8_t tod_mcp2515_read(const tod_mcp2515 *self, uint8_t address) {
    uint8_t bytes[] = {0x03, address, 0};
    self->exchange(bytes, sizeof bytes);
    return bytes[2];
}

/* Write a register. Does it read back? */
TOD_API int tod_mcp2515_set(const tod_mcp2515 *self, uint8_t address, unsigned value) {
    tod_mcp2515_write(self, address, (uint8_t)value);
    return tod_mcp2515_read(self, address) == value;
}

/* Ask for a mode in CANCTRL, and wait a little for CANSTAT to show it. */
TOD_API int tod_mcp2515_enter(const tod_mcp2515 *self, uint8_t mode) {
    tod_mcp2515_write(self, 0x0F, mode);
    for (int tries = 0; tries < 5000; ++tries) {
        if ((tod_mcp2515_read(self, 0x0E) & 0xE0) == mode) {
            return 1;
        }
    }
    return 0;
}

/* The chip takes no command for 128 of its clocks after a reset, and its crystal may still be
 * starting. With no timer, a count waits for those clocks alone, on any core up to 1 GHz. */
TOD_API void tod_mcp2515_reset(const tod_mcp2515 *self, uint32_t (*micros)(void),
                               uint32_t crystal) {
    uint8_t reset = 0xC0;
    self->exchange(&reset, 1);
    if (micros) {
        for (const uint32_t start = micros(); micros() - start < 5000;) {
        }
    } else {
        for (volatile uint32_t left = 128 * (1 + UINT32_C(1000000000) / crystal); left != 0;) {
            left = left - 1;
        }
    }
}

/* A mask or a filter. */
TOD_API void tod_mcp2515_match(const tod_mcp2515 *self, uint8_t address, unsigned id) {
    uint8_t bytes[] = {0x02, address, (uint8_t)(id >> 3), (uint8_t)(id << 5), 0, 0};
    self->exchange(bytes, sizeof bytes);
}

/* Listen to the `ids` identifiers from `first` on, and to as few others as one mask allows. */
TOD_API void tod_mcp2515_filter(const tod_mcp2515 *self, unsigned first, unsigned ids) {
    unsigned mask = 0x7FF;
    while (((first ^ (first + ids - 1)) & mask) != 0) {
        mask = mask << 1 & 0x7FF;
    }
    for (unsigned address = 0; address < 12; address += 4) {
        tod_mcp2515_match(self, (uint8_t)address, first);
        tod_mcp2515_match(self, (uint8_t)(0x10 + address), first);
    }
    tod_mcp2515_match(self, 0x20, mask);
    tod_mcp2515_match(self, 0x24, mask);
    tod_mcp2515_write(self, 0x60, 0x04); /* RXB0CTRL: a full buffer rolls over into the second */
    tod_mcp2515_write(self, 0x2B, 0x03); /* CANINTE: either buffer pulls INT low */
}

/* As many time quanta as give the bit rate within 0.01%, sampled after three quarters or more. */
TOD_API int tod_mcp2515_time(const tod_mcp2515 *self, uint32_t crystal, uint32_t bitrate) {
    const uint32_t allowed = crystal / 10000;
    for (unsigned quanta = 20; quanta >= 8; --quanta) {
        const uint32_t step = 2 * quanta * bitrate, prescaler = (crystal + allowed) / step;
        if (prescaler <= 64 && prescaler * step >= crystal - allowed) {
            const unsigned second = quanta / 4, first = (quanta - 1 - second) / 2;
            const unsigned propagation = quanta - 1 - second - first;
            const int kept =
                tod_mcp2515_set(self, 0x28, second - 1) &&
                tod_mcp2515_set(self, 0x29, 0x80 | (first - 1) << 3 | (propagation - 1)) &&
                tod_mcp2515_set(self, 0x2A, (second - 2) << 6 | (unsigned)(prescaler - 1));
            return kept ? TOD_MCP2515_READY : TOD_MCP2515_SILENT;
        }
    }
    return TOD_MCP2515_NO_TIMING;
}

/* The microseconds that a frame takes to come back in loopback mode, or just over `longest`. */
TOD_API uint32_t tod_mcp2515_echo(tod_mcp2515 *self, uint32_t (*micros)(void), unsigned id,
                                  uint8_t length, uint32_t longest) {
    tod_can_frame frame;
    frame.id = id;
    frame.length = length;
    for (uint8_t i = 0; i < 8; ++i) {
        frame.data[i] = 0x55; /* needs no stuff bits */
    }
    tod_mcp2515_send(self, &frame);
    const uint32_t start = micros();
    while ((tod_mcp2515_status(self) & 7) != 1 && micros() - start <= longest) {
    }
    const uint32_t took = micros() - start;
    (void)tod_mcp2515_receive(self, &frame);
    return took;
}

/* A chip at the wrong rate would break every frame on the bus. So time a frame in loopback mode,
 * which leaves the bus alone. It has 113 bits, give or take 6, and here a bit is 512 clocks. */
TOD_API int tod_mcp2515_check_crystal(tod_mcp2515 *self, uint32_t (*micros)(void), uint32_t crystal,
                                      unsigned id) {
    const uint32_t expected = UINT32_C(113) * 512 * 1000 / (crystal / 1000), margin = expected / 8;
    if (tod_mcp2515_time(self, 512, 1) != TOD_MCP2515_READY ||
        !tod_mcp2515_enter(self, TOD_MCP2515_LOOPBACK)) {
        return TOD_MCP2515_SILENT;
    }
    (void)tod_mcp2515_echo(self, micros, id, 0, 2 * expected); /* the first waits for an idle bus */
    const uint32_t took = tod_mcp2515_echo(self, micros, id, 8, 2 * expected);
    if (took < expected - margin || took > expected + margin) {
        return TOD_MCP2515_WRONG_CRYSTAL;
    }
    return tod_mcp2515_enter(self, TOD_MCP2515_CONFIGURATION) ? TOD_MCP2515_READY
                                                              : TOD_MCP2515_SILENT;
}

/* Join the bus, and listen to the `ids` identifiers from `first` on. `crystal` is in hertz. It
 * takes up to 20 ms. Unless the result is TOD_MCP2515_READY, the chip stays off the bus. */
TOD_API int tod_mcp2515_start(tod_mcp2515 *self, void (*exchange)(uint8_t *, uint8_t),
                              uint32_t (*micros)(void), uint32_t crystal, uint32_t bitrate,
                              unsigned first, unsigned ids) {
    self->exchange = exchange;
    self->second_is_older = 0;
    tod_mcp2515_reset(self, micros, crystal);
    if (!tod_mcp2515_enter(self, TOD_MCP2515_CONFIGURATION)) {
        return TOD_MCP2515_SILENT;
    }
    tod_mcp2515_filter(self, first, ids);
    int result = TOD_MCP2515_READY;
    if (micros) {
        result = tod_mcp2515_check_crystal(self, micros, crystal, first);
    }
    if (result == TOD_MCP2515_READY) {
        result = tod_mcp2515_time(self, crystal, bitrate);
    }
    if (result == TOD_MCP2515_READY && !tod_mcp2515_enter(self, TOD_MCP2515_NORMAL)) {
        result = TOD_MCP2515_SILENT;
    }
    return result;
}

/* The same with no timer, and so with no check of the crystal. Returns 1 if the chip is ready. */
TOD_API int tod_mcp2515_begin(tod_mcp2515 *self, void (*exchange)(uint8_t *, uint8_t),
                              uint32_t crystal, uint32_t bitrate, unsigned first, unsigned ids) {
    return tod_mcp2515_start(self, exchange, 0, crystal, bitrate, first, ids) == TOD_MCP2515_READY;
}

#endif
