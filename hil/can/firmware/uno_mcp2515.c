/* A node or the controller on an Uno with an MCP2515: the loop of the exported sketches, without
 * Arduino's library. Its readings, targets and outputs go through the rig's ports.
 *
 * The build puts ports.h in front, and defines IS_NODE, LOOP(name), LOOP_TARGETS, LOOP_COUNTS and
 * CRYSTAL_HZ. */

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

#include "tod_design.h"
#include "tod_mcp2515.h"

enum { TICK = 1024 /* microseconds between the timer's interrupts */ };

static volatile uint32_t ticks;
static tod_mcp2515 can;

ISR(TIMER0_OVF_vect) {
    ++ticks;
}

EMPTY_INTERRUPT(INT0_vect)

static uint32_t micros(void) {
    cli();
    const uint8_t count = TCNT0;
    const uint32_t whole = ticks + ((TIFR0 & _BV(TOV0)) && count < 255);
    sei();
    return (whole << 8 | count) * 4;
}

static void exchange(uint8_t *bytes, uint8_t count) {
    PORTB &= (uint8_t)~_BV(PB2);
    for (uint8_t i = 0; i < count; ++i) {
        SPDR = bytes[i];
        loop_until_bit_is_set(SPSR, SPIF);
        bytes[i] = SPDR;
    }
    PORTB |= _BV(PB2);
}

static int frame_waits(void) {
    return bit_is_clear(PIND, PD2);
}

/* Nothing moves across a signal, so that what is counted between two is the call alone. */
static inline __attribute__((always_inline)) void signal(uint8_t which) {
    __asm__ volatile("" ::: "memory");
    GPIOR0 = which;
    __asm__ volatile("" ::: "memory");
}

static void put(const void *bytes, uint8_t count) {
    for (uint8_t i = 0; i < count; ++i) {
        GPIOR1 = ((const uint8_t *)bytes)[i];
    }
}

static void get(void *bytes, uint8_t count) {
    for (uint8_t i = 0; i < count; ++i) {
        ((uint8_t *)bytes)[i] = GPIOR1;
    }
}

#if IS_NODE
#define ROLE(name) LOOP(node_##name)
#define TAKE(frame, now) LOOP(node_take)(&role, frame, now)
#define GIVE(frame, now) LOOP(node_give)(&role, frame)
#define WITHDRAWS(now) LOOP(node_withdraws)(&role)
static LOOP(node) role;
#else
#define ROLE(name) LOOP(controller_##name)
#define TAKE(frame, now) LOOP(controller_take)(&role, frame)
#define GIVE(frame, now) LOOP(controller_give)(&role, now, frame)
#define WITHDRAWS(now) LOOP(controller_withdraws)(&role, now)
static LOOP(controller) role;
#endif

static void aim(void) {
#if LOOP_TARGETS
    LOOP(value) target[LOOP_TARGETS];
    get(target, sizeof target);
    if (GPIOR1) {
        (void)ROLE(setpoint)(&role, target);
    }
#endif
}

#if IS_NODE
static int begin(uint32_t boot, uint32_t now) {
    (void)boot;
    return LOOP(node_init)(&role, GPIOR2, now, LOOP_COUNTS);
}

static void step(void) {
    LOOP(value) reading[LOOP(sensors)];
    signal(SIGNAL_ASK);
    get(reading, sizeof reading);
    aim();
    signal(SIGNAL_STEP);
    (void)LOOP(node_step)(&role, reading);
    signal(SIGNAL_DONE);
}
#else
static int begin(uint32_t boot, uint32_t now) {
    return LOOP(controller_init)(&role, boot, now, LOOP_COUNTS);
}

static void step(void) {
    LOOP(value) output[LOOP(actuators)];
    signal(SIGNAL_ASK);
    aim();
    signal(SIGNAL_STEP);
    LOOP(controller_step)(&role, output);
    signal(SIGNAL_DONE);
    put(output, sizeof output);
    signal(SIGNAL_APPLY);
}
#endif

static void start(void) {
    uint32_t boot;
    PORTB = _BV(PB2);
    DDRB = _BV(PB2) | _BV(PB3) | _BV(PB5);
    SPCR = _BV(SPE) | _BV(MSTR);
    SPSR = _BV(SPI2X);
    TCCR0B = _BV(CS01) | _BV(CS00);
    TIMSK0 = _BV(TOIE0);
    EICRA = _BV(ISC01);
    EIMSK = _BV(INT0);
    SMCR = _BV(SE);
    signal(SIGNAL_NUMBER);
    get(&boot, sizeof boot);
    uint8_t well = LOOP(self_test)() &&
                   tod_mcp2515_start(&can, exchange, micros, CRYSTAL_HZ, LOOP(can_bitrate),
                                     LOOP(can_base_id), LOOP(can_ids)) == TOD_MCP2515_READY;
    const uint32_t now = micros();
    put(&now, sizeof now);
    signal(SIGNAL_STAMP);
    well &= (uint8_t)begin(boot, now);
    put(&well, 1);
    signal(SIGNAL_BOOTED);
    while (can.exchange == 0) { /* it failed its self-test, so it takes no part */
    }
}

/* The instruction after sei runs before any interrupt, so no frame slips in after the test. */
static void rest(void) {
    if (!tod_reached(micros() + TICK + 100, ROLE(next)(&role))) {
        cli();
        if (!frame_waits()) {
            sei();
            sleep_cpu();
        }
        sei();
    }
}

int main(void) {
    start();
    for (;;) {
        tod_can_frame frame;
        while (frame_waits()) {
            const uint32_t now = micros();
            put(&now, sizeof now);
            signal(SIGNAL_STAMP);
            if (tod_mcp2515_receive(&can, &frame)) {
                signal(SIGNAL_TAKE);
                (void)TAKE(&frame, now);
                signal(SIGNAL_DONE);
            }
        }
        if (ROLE(due)(&role, micros())) {
            step();
        }
        if (WITHDRAWS(micros())) {
            tod_mcp2515_abort(&can);
        }
        if (tod_mcp2515_idle(&can)) {
            signal(SIGNAL_GIVE);
            const int gives = GIVE(&frame, micros());
            signal(SIGNAL_DONE);
            if (gives) {
                tod_mcp2515_send(&can, &frame);
            } else {
                rest();
            }
        }
    }
}
