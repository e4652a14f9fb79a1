/* For main.c: reading the command that is being served, and writing its answer. */

static const uint8_t *unread, *command_end;
static uint8_t *unwritten;

/* Past the end of the command, this gives zero. */
static uint8_t get_8(void) {
    return unread < command_end ? *unread++ : 0;
}

static void get_number(void *number, unsigned size) {
    for (unsigned i = 0; i < size; ++i) {
        ((uint8_t *)number)[tod_frame_place(i, size)] = get_8();
    }
}

static uint32_t get_32(void) {
    uint32_t number;
    get_number(&number, sizeof number);
    return number;
}

static void get_values(tod_value *values, int count) {
    for (int i = 0; i < count; ++i) {
        get_number(&values[i], sizeof values[i]);
    }
}

static void put_8(uint8_t byte) {
    *unwritten++ = byte;
}

static void put_32(uint32_t number) {
    unwritten = tod_frame_pack_32(unwritten, number);
}

static void put_values(const tod_value *values, unsigned count) {
    unwritten = tod_frame_pack_all(unwritten, values, count, sizeof values[0]);
}

static void put_bytes(const uint8_t *bytes, uint16_t length) {
    for (uint16_t i = 0; i < length; ++i) {
        put_8(bytes[i]);
    }
}
