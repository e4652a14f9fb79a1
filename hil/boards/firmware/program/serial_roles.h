/* For main.c: the two ends of a serial link. Their frames travel as plain bytes inside the commands
 * and their answers, so the harness can count and damage them. */

#define MOST_DELIVERED 32 /* bytes of the control network in one command */

enum {
    LONGEST_COMMAND = LARGER(READING_BYTES, 8) + MOST_DELIVERED,
    LONGEST_ANSWER = LARGER(8 + tod_frame_bytes, 9 + OUTPUT_BYTES + tod_reply_bytes),
};

static tod_sender sender;
#if FIRMWARE_KEEPS_TIME
static tod_timed timed;
#define RECEIVER timed.receiver /* without time, it runs alone */
#else
static tod_receiver receiver;
#define RECEIVER receiver
#endif
static uint8_t frame[LARGER((int)tod_frame_bytes, (int)tod_reply_bytes)];

static uint16_t bytes_left(void) {
    return (uint16_t)(command_end - unread);
}

/* The rest of the command is bytes from the control network. */
static void deliver(uint8_t role) {
    while (bytes_left() > 0) {
        if (role == SENSOR) {
            tod_sender_take(&sender, get_8());
        } else {
            tod_receiver_take(&RECEIVER, get_8());
        }
    }
}

/* Returns the length of what the role has to send. */
static uint16_t start(uint8_t role, uint32_t boot) {
    if (role == SENSOR) {
        scramble(&sender, sizeof sender);
        tod_sender_init(&sender, boot);
        return 0;
    }
    scramble(&RECEIVER, sizeof RECEIVER);
    return tod_receiver_init(&RECEIVER, boot, frame);
}

#if FIRMWARE_TARGETS > 0
static uint32_t set_targets(uint8_t role, const tod_value *target) {
    return role == SENSOR ? tod_sender_setpoint(&sender, target)
                          : tod_receiver_setpoint(&RECEIVER, target);
}
#endif

static void sense(void) {
    tod_value reading[TOD_ID(sensors)];
    get_values(reading, TOD_ID(sensors));
    deliver(SENSOR);
    const uint16_t length = tod_sender_step(&sender, reading, frame);
    put_32(sender.message.sent);
    put_32(sender.faults);
    put_bytes(frame, length);
}

static void control(void) {
    tod_value output[TOD_ID(actuators)];
    deliver(CONTROLLER);
    put_8(RECEIVER.heard);
    const uint16_t length = tod_receiver_step(&RECEIVER, output, frame);
    put_8(RECEIVER.status);
    put_values(output, TOD_ID(actuators));
    put_bytes(frame, length);
}

#if FIRMWARE_KEEPS_TIME
static void start_timed(void) {
    const uint32_t boot = get_32();
    const uint32_t now = get_32();
    const uint32_t period = get_32();
    scramble(&timed, sizeof timed);
    put_8((uint8_t)tod_timed_init(&timed, boot, now, period));
}

/* A controller's main loop, on the harness's timer: a poll after each byte, or one with no byte. It
 * stops at a step, and ahead of a byte that comes after the deadline. */
static void listen(void) {
    const uint32_t first = get_32();
    const uint32_t spacing = get_32(); /* in 256ths of a count */
    tod_value output[TOD_ID(actuators)];
    uint32_t now = first, next_step;
    uint8_t taken = 0, heard;
    int stepped;
    do {
        if (bytes_left() > 0) {
            tod_timed_take(&timed, get_8(), now);
            ++taken;
        }
        heard = RECEIVER.heard;
        stepped = tod_timed_poll(&timed, now, output);
        next_step = tod_timed_next(&timed);
        now = first + (taken * spacing >> 8);
    } while (!stepped && bytes_left() > 0 && tod_reached(next_step, now));
    put_8(taken);
    put_32(next_step);
    put_8(timed.locked);
    put_8(timed.covered);
    if (stepped) {
        put_8(heard);
        put_8(RECEIVER.status);
        put_values(output, TOD_ID(actuators));
        put_bytes(timed.reply, timed.reply_length);
    }
}
#endif

static void serve_role(uint8_t kind) {
    if (kind == START) {
        const uint8_t role = get_8();
        put_bytes(frame, start(role, get_32()));
    } else if (kind == DELIVER) {
        deliver(get_8());
    } else if (kind == SENSE) {
        sense();
    } else if (kind == CONTROL) {
        control();
#if FIRMWARE_KEEPS_TIME
    } else if (kind == START_TIMED) {
        start_timed();
    } else if (kind == LISTEN) {
        listen();
#endif
    }
}
