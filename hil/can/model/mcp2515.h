/* A model of the MCP2515 as its SPI port shows it: the wait after a reset, configuration, loopback
 * and normal mode, bit timing, masks and filters, both receive buffers with rollover, the interrupt
 * pin, and transmit buffer 0. It has no error counters, no other transmit buffer and no remote
 * frames. Where the data sheet forbids something or leaves it open, the model does the worst. */

enum {
    CANSTAT = 0x0E,
    CANCTRL = 0x0F,
    RXM0 = 0x20,
    CNF3 = 0x28,
    CNF2 = 0x29,
    CNF1 = 0x2A,
    CANINTE = 0x2B,
    CANINTF = 0x2C,
    EFLG = 0x2D,
    TXB0CTRL = 0x30,
    RXB0CTRL = 0x60,
    TXREQ = 0x08,
    MODE = 0xE0,
    NORMAL = 0x00,
    LOOPBACK = 0x40,
    CONFIGURATION = 0x80
};

typedef struct {
    can_bus *bus;
    int chip;
    uint8_t reg[128];
    int count; /* bytes since it was selected */
    uint8_t command, address, mask;
    int held_back[2];
    uint32_t stamp;  /* the time that the firmware gives the frame that it reads next */
    double awake_at; /* INFINITY after a command that came too soon after a reset */
    double mode_at;  /* when the mode that was asked for is entered */
    double idle_at;  /* loopback: when the chip has seen the 11 idle bits that it needs to send */
    double echo_at;  /* loopback: when the frame in the transmit buffer ends, or INFINITY */
} mcp2515;

static void mcp_store(mcp2515 *self, const rig_frame *frame, int held_back, double now);

/* The filters and the buffers' contents are undefined after it. */
static void mcp_reset(mcp2515 *self, double now) {
    for (unsigned address = 0; address < sizeof self->reg; ++address) {
        const int is_filter = address < RXM0 && (address & 15) < 12;
        const int is_buffer = address > TXB0CTRL && (address & 15) != 0;
        self->reg[address] = is_filter || is_buffer ? 0xA5 : 0;
    }
    self->reg[CANSTAT] = CONFIGURATION;
    self->reg[CANCTRL] = 0x87;
    self->awake_at = now + 128 / self->bus->settings.crystal;
    self->echo_at = INFINITY;
    bus_abort(self->bus, self->chip);
}

/* Seconds, or INFINITY for segments that the data sheet does not allow. */
static double mcp_bit_time(const mcp2515 *self) {
    const uint8_t *const reg = self->reg;
    const int propagation = (reg[CNF2] & 7) + 1, first = (reg[CNF2] >> 3 & 7) + 1;
    const int second = reg[CNF2] & 0x80 ? (reg[CNF3] & 7) + 1 : first > 2 ? first : 2;
    const int jump = (reg[CNF1] >> 6) + 1, quanta = 1 + propagation + first + second;
    if (propagation + first < second || second <= jump) {
        return INFINITY;
    }
    return 2 * ((reg[CNF1] & 63) + 1) * quanta / self->bus->settings.crystal;
}

/* In normal mode, and at the bus's bit rate? */
static int mcp_on_line(const mcp2515 *self) {
    return self->reg[CANSTAT] == NORMAL &&
           fabs(mcp_bit_time(self) * self->bus->settings.bitrate - 1) < 0.001;
}

static int mcp_sends(const mcp2515 *self) {
    return bus_holds(self->bus, self->chip) || self->echo_at < INFINITY;
}

static int mcp_interrupts(const mcp2515 *self) {
    return (self->reg[CANINTE] & self->reg[CANINTF]) != 0;
}

/* Four identifier registers, then the length and the data. */
static rig_frame mcp_frame_in(const uint8_t *buffer) {
    rig_frame frame = {(uint32_t)(buffer[0] << 3 | buffer[1] >> 5), buffer[4] & 15, {0}};
    if (buffer[1] & 8) {
        frame.id = EXTENDED | frame.id << 18 | (buffer[1] & 3u) << 16 | buffer[2] << 8 | buffer[3];
    }
    frame.length = frame.length < 8 ? frame.length : 8;
    memcpy(frame.data, &buffer[5], frame.length);
    return frame;
}

/* What has happened inside the chip by this time. A mode waits for the transmit buffer. */
static void mcp_advance(mcp2515 *self, double now) {
    if (now >= self->echo_at) {
        const rig_frame frame = mcp_frame_in(&self->reg[TXB0CTRL + 1]);
        self->echo_at = INFINITY;
        mcp_store(self, &frame, 0, now);
    }
    if (now >= self->mode_at && !mcp_sends(self)) {
        self->reg[CANSTAT] = self->reg[CANCTRL] & MODE;
    }
}

static void mcp_request(mcp2515 *self, double now) {
    const rig_frame frame = mcp_frame_in(&self->reg[TXB0CTRL + 1]);
    if (self->reg[CANSTAT] == LOOPBACK) {
        self->echo_at = fmax(now, self->idle_at) + rig_frame_bits(&frame) * mcp_bit_time(self);
    } else if (mcp_on_line(self)) {
        bus_request(self->bus, self->chip, &frame, now);
    }
}

/* A filter or a mask? */
static int mcp_is_matcher(uint8_t address) {
    return address < CNF3 && (address >= RXM0 || (address & 15) < 12);
}

static void mcp_write(mcp2515 *self, uint8_t address, uint8_t value, double now) {
    const int configures = mcp_is_matcher(address) || (address >= CNF3 && address <= CNF1);
    const int locked = (address & 15) == CANSTAT ||
                       (configures && self->reg[CANSTAT] != CONFIGURATION) ||
                       (address >> 4 == TXB0CTRL >> 4 && mcp_sends(self));
    if ((address & 15) == CANCTRL) {
        self->reg[CANCTRL] = value;
        self->mode_at = now + 128 / self->bus->settings.crystal; /* not at once */
        self->idle_at = self->mode_at + 11 * mcp_bit_time(self);
    } else if (address == TXB0CTRL && !(value & TXREQ)) {
        bus_abort(self->bus, self->chip);
    } else if (address == TXB0CTRL && !mcp_sends(self)) {
        mcp_request(self, now);
    } else if (!locked) {
        self->reg[address] = value;
    }
}

static uint8_t mcp_read(const mcp2515 *self, uint8_t address) {
    if (address == TXB0CTRL) {
        return mcp_sends(self) ? TXREQ : 0;
    }
    if (mcp_is_matcher(address) && self->reg[CANSTAT] != CONFIGURATION) {
        return 0;
    }
    return self->reg[(address & 15) >= CANSTAT ? address & 15 : address];
}

static uint8_t mcp_exchange(mcp2515 *self, uint8_t byte, double now) {
    if (now < self->awake_at && !(self->count == 0 && byte == 0xC0)) {
        self->awake_at = INFINITY; /* it answers nothing more until its next reset */
        self->command = 0;
        ++self->count;
        return 0xFF;
    }
    mcp_advance(self, now);
    const int place = self->count++;
    if (place == 0) {
        self->command = byte;
        if (byte == 0xC0) {
            mcp_reset(self, now);
        } else if (byte == 0x81) {
            mcp_write(self, TXB0CTRL, TXREQ, now);
        } else if ((byte & 0xFE) == 0x40) {
            self->address = (uint8_t)(TXB0CTRL + (byte & 1 ? 6 : 1));
        } else if ((byte & 0xF9) == 0x90) {
            self->address = (uint8_t)(RXB0CTRL + (byte & 4 ? 16 : 0) + (byte & 2 ? 6 : 1));
        }
    } else if (self->command == 0xA0) {
        return (uint8_t)((self->reg[CANINTF] & 3) | mcp_read(self, TXB0CTRL) >> 1 |
                         (self->reg[CANINTF] & 4) << 1);
    } else if (place == 1 && (self->command == 2 || self->command == 3 || self->command == 5)) {
        self->address = byte;
    } else if (self->command == 3 || (self->command & 0xF9) == 0x90) {
        return mcp_read(self, self->address++ & 127);
    } else if (self->command == 2 || (self->command & 0xFE) == 0x40) {
        mcp_write(self, self->address++ & 127, byte, now);
    } else if (self->command == 5 && place == 2) {
        self->mask = byte;
    } else if (self->command == 5 && place == 3) {
        const uint8_t old = mcp_read(self, self->address & 127);
        mcp_write(self, self->address & 127, (old & ~self->mask) | (byte & self->mask), now);
    }
    return 0xFF;
}

/* The end of a command. The one that reads a receive buffer frees it. */
static void mcp_deselect(mcp2515 *self, double now) {
    if (self->count > 0 && (self->command & 0xF9) == 0x90) {
        const int buffer = self->command >> 2 & 1;
        const rig_frame frame = mcp_frame_in(&self->reg[RXB0CTRL + 16 * buffer + 1]);
        self->reg[CANINTF] &= (uint8_t) ~(1 << buffer);
        if (self->reg[CANSTAT] != LOOPBACK && in_block(self->bus, &frame)) {
            record(self->bus, now, RIG_TAKE, self->chip, self->held_back[buffer], &frame)->now =
                self->stamp;
        }
    }
    self->count = 0;
}

static int mcp_accepts(const mcp2515 *self, int buffer, const uint8_t *id, const rig_frame *frame) {
    static const uint8_t filters[6] = {0x00, 0x04, 0x08, 0x10, 0x14, 0x18};
    const uint8_t *const mask = &self->reg[RXM0 + 4 * buffer];
    /* With 11 bits, the rest of the mask is held against the first two data bytes. */
    const uint8_t *const rest = frame->id & EXTENDED ? &id[2] : frame->data;
    int accepted = (self->reg[RXB0CTRL + 16 * buffer] & 0x60) == 0x60;
    for (int f = buffer ? 2 : 0; f < (buffer ? 6 : 2); ++f) {
        const uint8_t *const filter = &self->reg[filters[f]];
        const int low = (mask[1] & (frame->id & EXTENDED ? 0xE3 : 0xE0)) | 8;
        accepted |= !((filter[0] ^ id[0]) & mask[0]) && !((filter[1] ^ id[1]) & low) &&
                    !((filter[2] ^ rest[0]) & mask[2]) && !((filter[3] ^ rest[1]) & mask[3]);
    }
    return accepted;
}

static void mcp_store(mcp2515 *self, const rig_frame *frame, int held_back, double now) {
    const uint32_t top = arbitration_field(frame) >> 21;
    uint8_t id[4] = {(uint8_t)(top >> 3), (uint8_t)(top << 5), 0, 0};
    if (frame->id & EXTENDED) {
        id[1] |= (uint8_t)(8 | (frame->id >> 16 & 3));
        id[2] = (uint8_t)(frame->id >> 8);
        id[3] = (uint8_t)frame->id;
    }
    int buffer = !mcp_accepts(self, 0, id, frame);
    if (buffer == 1 && !mcp_accepts(self, 1, id, frame)) {
        return;
    }
    if ((self->reg[CANINTF] & 1) && (self->reg[RXB0CTRL] & 4)) {
        buffer = 1;
    }
    if (self->reg[CANINTF] >> buffer & 1) {
        self->reg[EFLG] |= (uint8_t)(0x40 << buffer);
        if (in_block(self->bus, frame)) {
            record(self->bus, now, RIG_FAULT, self->chip, RIG_OVERFLOW, frame);
        }
        return;
    }
    uint8_t *const to = &self->reg[RXB0CTRL + 16 * buffer + 1];
    memcpy(to, id, sizeof id);
    to[4] = frame->length;
    memcpy(&to[5], frame->data, frame->length);
    self->held_back[buffer] = held_back;
    self->reg[CANINTF] |= (uint8_t)(1 << buffer);
}

static void mcp_hear(mcp2515 *self, const rig_frame *frame, int held_back, double now) {
    mcp_advance(self, now);
    if (mcp_on_line(self)) {
        mcp_store(self, frame, held_back, now);
    }
}
