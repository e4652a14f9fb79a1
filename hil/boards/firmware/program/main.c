/* The test firmware: a design's two roles, driven by the harness one command at a time.
 * docs/wire-protocol.md gives the layouts. */
#include "port.h"
#include "tod_design.h"

enum { HELLO = 1, START, DELIVER, SENSE, CONTROL, AIM, START_TIMED, LISTEN, DUE, TAKE, STEP };
enum { UNGREETED = 0x7F, ANSWER = 0x80 };
enum { SENSOR, CONTROLLER };

#define TEXT_OF(name) #name
#define TEXT(name) TEXT_OF(name)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

#define HARNESS_KEY UINT32_C(0x48646F74)
#define READING_BYTES (TOD_ID(sensors) * (int)sizeof(tod_value))
#define OUTPUT_BYTES (TOD_ID(actuators) * (int)sizeof(tod_value))

/* RAM holds anything after a reset: the roles' init must not lean on what was there. */
static void scramble(volatile void *memory, uint16_t size) {
    for (uint16_t i = 0; i < size; ++i) {
        ((volatile uint8_t *)memory)[i] = 0xA5;
    }
}

#include "commands.h"

/* The kind of link gives start, serve_role, set_targets, LONGEST_COMMAND and LONGEST_ANSWER. */
#include FIRMWARE_ROLES

static const char prefix[] = TEXT(TOD_ID()); /* the design's name and an underscore */
static uint8_t command[TOD_FRAME_BYTES(2 + LONGEST_COMMAND)];
static uint8_t answer[TOD_FRAME_BYTES(2 + LARGER(6 + (int)sizeof prefix, (int)LONGEST_ANSWER))];
static uint8_t self_test_passed;

static void hello(void) {
    put_8(TOD_WIRE_VERSION);
    put_32(TOD_ID(hash));
    put_8(self_test_passed);
    put_bytes((const uint8_t *)prefix, sizeof prefix - 2);
}

#if FIRMWARE_TARGETS > 0
static void aim(void) {
    tod_value target[FIRMWARE_TARGETS];
    const uint8_t role = get_8();
    get_values(target, FIRMWARE_TARGETS);
    put_32(set_targets(role, target));
}
#endif

/* Carry out one command, and return the length of its answer's frame. An unknown command gets an
 * empty answer. */
static uint16_t serve(uint8_t kind, uint8_t number) {
    uint8_t *const body = unwritten = &answer[1];
    put_8((uint8_t)(kind | ANSWER));
    put_8(number);
    if (kind == HELLO) {
        hello();
#if FIRMWARE_TARGETS > 0
    } else if (kind == AIM) {
        aim();
#endif
    } else {
        serve_role(kind);
    }
    return tod_frame_seal_long(tod_crc(HARNESS_KEY, body, unwritten), body, unwritten, answer);
}

/* Returns 1 if this byte ends a whole command, which is then the one to be read. */
static int receive(tod_frame_decoder *decoder, uint8_t byte) {
    if (byte != 0) {
        tod_frame_gather(decoder, command, sizeof command, byte);
        return 0;
    }
    const int length = tod_frame_close(decoder, command, sizeof command);
    if (length < 2 || (command[1] & ANSWER) != 0) {
        return 0;
    }
    unread = &command[1];
    command_end = unread + length;
    return tod_frame_is_intact(HARNESS_KEY, unread, command_end);
}

int main(void) {
    tod_frame_decoder decoder;
    uint16_t answer_length = 0;
    uint8_t greeted = 0;
    uint8_t last_number = 0;
    self_test_passed = (uint8_t)tod_self_test();
    (void)start(SENSOR, 0);
    (void)start(CONTROLLER, 0);
    tod_frame_restart(&decoder);
    tod_port_init();
    for (int byte = tod_port_read(); byte >= 0; byte = tod_port_read()) {
        if (!receive(&decoder, (uint8_t)byte)) {
            continue;
        }
        const uint8_t kind = get_8();
        const uint8_t number = get_8();
        greeted = greeted || kind == HELLO;
        /* A command that comes again lost its answer: repeat that, but not the sample. */
        if (kind == HELLO || !greeted || number != last_number) {
            answer_length = serve(greeted ? kind : (uint8_t)UNGREETED, number);
            last_number = number;
        }
        tod_port_write(0); /* ends whatever noise came before */
        for (uint16_t i = 0; i < answer_length; ++i) {
            tod_port_write(answer[i]);
        }
    }
    return 0;
}
