/* An ATmega328P in simavr for each chip, with a model of an MCP2515 on its SPI port: chip select on
 * PB2 (an Uno's pin 10) and INT on PD2 (pin 2). All are stepped together, a bit's time at once. */

#include <math.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>

#include "api.h"
#include "bus.h"
#include "mcp2515.h"
#include "ports.h"

enum { GPIOR0 = 0x3E, GPIOR1 = 0x4A, GPIOR2 = 0x4B, SPCR = 0x4C, SPSR = 0x4D, SPDR = 0x4E };
#define CLOCK_HZ 16000000

typedef struct {
    avr_t *avr;
    mcp2515 can;
    avr_irq_t *interrupt_pin;
    double origin, hertz; /* its time is origin + cycles / hertz */
    double stamped;       /* when it last read its timer for the rig */
    int selected, started, boot;
    uint8_t shifted;
    uint8_t in[2 * 32 * 4 + 1], out[128];
    unsigned read, written;
    int counting;
    uint64_t instructions, first_instruction, first_cycle;
} chip;

#include "rig.h"

static rig *rig_of(const chip *it) {
    return (rig *)it->can.bus;
}

static double time_on(const chip *it) {
    return it->origin + (double)it->avr->cycle / it->hertz;
}

static void show_interrupt(chip *it) {
    avr_raise_irq(it->interrupt_pin, !mcp_interrupts(&it->can));
}

static void on_select(avr_irq_t *irq, uint32_t high, void *param) {
    chip *const it = (chip *)param;
    (void)irq;
    if (high && it->selected) {
        mcp_deselect(&it->can, time_on(it));
        show_interrupt(it);
    }
    it->selected = !high;
}

static avr_cycle_count_t on_shifted(avr_t *avr, avr_cycle_count_t when, void *param) {
    (void)when, (void)param;
    avr->data[SPSR] |= 0x80;
    return 0;
}

/* simavr's own SPI takes 100 microseconds for a byte, whatever its clock. */
static void write_spi(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *param) {
    static const unsigned dividers[4] = {4, 16, 64, 128};
    chip *const it = (chip *)param;
    (void)address;
    if ((avr->data[SPCR] & 0x7C) == 0x50) { /* on, the master, in mode 0, top bit first */
        const unsigned divider = dividers[avr->data[SPCR] & 3] >> (avr->data[SPSR] & 1);
        it->shifted = it->selected ? mcp_exchange(&it->can, byte, time_on(it)) : 0xFF;
        avr->data[SPSR] &= 0x7F;
        avr_cycle_timer_register(avr, 8 * divider, on_shifted, it);
    }
}

static uint8_t read_spi(avr_t *avr, avr_io_addr_t address, void *param) {
    (void)address;
    avr->data[SPSR] &= 0x7F;
    return ((chip *)param)->shifted;
}

static void write_port(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *param) {
    chip *const it = (chip *)param;
    (void)avr, (void)address;
    it->out[it->written++ % sizeof it->out] = byte;
}

static uint8_t read_port(avr_t *avr, avr_io_addr_t address, void *param) {
    chip *const it = (chip *)param;
    (void)avr;
    return address == GPIOR2 ? (uint8_t)it->can.chip : it->in[it->read++ % sizeof it->in];
}

static void keep_most(uint32_t *most, uint64_t count) {
    *most = count > *most ? (uint32_t)count : *most;
}

static void write_signal(avr_t *avr, avr_io_addr_t address, uint8_t signal, void *param) {
    chip *const it = (chip *)param;
    rig *const self = rig_of(it);
    rig_report *const report = self->bus.report;
    const int i = it->can.chip;
    uint32_t count;
    (void)address;
    memcpy(&count, it->out, sizeof count);
    if (signal == SIGNAL_ASK) {
        ask(self, i, time_on(it));
    } else if (signal == SIGNAL_APPLY) {
        memcpy(report->outputs, it->out, sizeof report->outputs);
        applied(self, time_on(it));
    } else if (signal == SIGNAL_NUMBER) {
        it->boot = ++self->boots;
        chip_answer(self, i, (const uint8_t *)&it->boot, sizeof it->boot);
    } else if (signal == SIGNAL_BOOTED) {
        it->started = 1;
        record(&self->bus, it->stamped, RIG_BOOT, i, it->out[0] ? it->boot : 0, NULL)->now =
            it->can.stamp;
    } else if (signal == SIGNAL_STAMP) {
        it->can.stamp = count;
        it->stamped = time_on(it);
    } else if (signal == SIGNAL_DONE) {
        keep_most(&report->instructions[i][it->counting], it->instructions - it->first_instruction);
        keep_most(&report->cycles[i][it->counting], avr->cycle - it->first_cycle);
    } else if (signal >= SIGNAL_STEP && signal <= SIGNAL_GIVE) {
        it->counting = signal - SIGNAL_STEP;
        it->first_instruction = it->instructions;
        it->first_cycle = avr->cycle;
    }
    it->written = 0;
}

/* simavr would sleep to its next timer, past any frame that comes first. `run` keeps the time. */
static void stay(avr_t *avr, avr_cycle_count_t cycles) {
    avr->cycle -= cycles;
}

static void say_nothing(avr_t *avr, const int level, const char *format, va_list arguments) {
    (void)avr, (void)level, (void)format, (void)arguments;
}

static void hook(chip *it, int address, avr_io_read_t read, avr_io_write_t write) {
    it->avr->io[AVR_DATA_TO_IO(address)].r.c = read;
    it->avr->io[AVR_DATA_TO_IO(address)].r.param = it;
    it->avr->io[AVR_DATA_TO_IO(address)].w.c = write;
    it->avr->io[AVR_DATA_TO_IO(address)].w.param = it;
}

/* A new chip, since simavr's reset leaves some of a timer's state behind. */
static int chip_open(rig *self, int i) {
    const rig_settings *const settings = &self->bus.settings;
    chip *const it = &self->chips[i];
    uint32_t flags = 0; /* the UART neither prints what is sent, nor sleeps when it is polled */
    avr_global_logger_set(say_nothing);
    memset(it, 0, sizeof *it);
    it->avr = avr_make_mcu_by_name("atmega328p");
    if (it->avr == NULL || avr_init(it->avr) != 0 ||
        settings->image_bytes[i] > it->avr->flashend + 1) {
        return 0;
    }
    it->avr->frequency = CLOCK_HZ;
    it->avr->sleep = stay;
    avr_loadcode(it->avr, (uint8_t *)settings->image[i], settings->image_bytes[i], 0);
    avr_ioctl(it->avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    it->hertz = CLOCK_HZ * settings->rate[i];
    it->origin = self->now - (double)it->avr->cycle / it->hertz;
    if (i == settings->nodes && self->now == 0) {
        it->origin += settings->phase * settings->period;
    }
    it->can.bus = &self->bus;
    it->can.chip = i;
    mcp_reset(&it->can, time_on(it));
    hook(it, SPDR, read_spi, write_spi);
    hook(it, GPIOR0, NULL, write_signal);
    hook(it, GPIOR1, read_port, write_port);
    hook(it, GPIOR2, read_port, NULL);
    avr_irq_register_notify(avr_io_getirq(it->avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 2), on_select, it);
    it->interrupt_pin = avr_io_getirq(it->avr, AVR_IOCTL_IOPORT_GETIRQ('D'), 2);
    show_interrupt(it);
    return 1;
}

static void chip_close(rig *self, int i) {
    if (self->chips[i].avr != NULL) {
        avr_terminate(self->chips[i].avr);
        free(self->chips[i].avr);
        self->chips[i].avr = NULL;
    }
}

static void chip_reset(rig *self, int i) {
    chip_close(self, i);
    if (!chip_open(self, i)) {
        record(&self->bus, self->now, RIG_STUCK, i, 0, NULL);
        self->stop = 1;
    }
}

static int chip_is_starting(const rig *self, int i) {
    return !self->chips[i].started;
}

static void chip_answer(rig *self, int i, const uint8_t *bytes, int count) {
    chip *const it = &self->chips[i];
    memcpy(it->in, bytes, (size_t)count < sizeof it->in ? (size_t)count : sizeof it->in);
    it->read = 0;
}

static void chip_hears(can_bus *bus, int i, const rig_frame *frame, int held_back, double now) {
    chip *const it = &((rig *)bus)->chips[i];
    mcp_hear(&it->can, frame, held_back, now);
    show_interrupt(it);
}

static void chip_has_sent(can_bus *bus, int i, double now) {
    (void)bus, (void)i, (void)now;
}

/* When it next runs an instruction, if no frame wakes it. */
static double wakes_at(const chip *it) {
    const avr_cycle_timer_slot_p timer = it->avr->cycle_timers.timer;
    if (it->avr->state != cpu_Sleeping || avr_has_pending_interrupts(it->avr)) {
        return time_on(it);
    }
    return timer == NULL ? INFINITY : it->origin + (double)timer->when / it->hertz;
}

static void run(rig *self, chip *it, double until) {
    avr_t *const avr = it->avr;
    const avr_cycle_count_t last = (avr_cycle_count_t)ceil(fmax(until - it->origin, 0) * it->hertz);
    while (avr->cycle < last && !self->stop) {
        if (avr->state == cpu_Sleeping && !avr_has_pending_interrupts(avr)) {
            const avr_cycle_timer_slot_p timer = avr->cycle_timers.timer;
            if (timer == NULL || timer->when >= last) {
                avr->cycle = last;
                return;
            }
            avr->cycle = timer->when > avr->cycle ? timer->when : avr->cycle;
        }
        const int state = avr_run(avr);
        ++it->instructions;
        if (state == cpu_Done || state == cpu_Crashed) {
            record(&self->bus, time_on(it), RIG_STUCK, it->can.chip, 0, NULL);
            self->stop = 1;
        }
    }
}

static void advance(rig *self) {
    can_bus *const bus = &self->bus;
    double until = self->now + bus->settings.period;
    for (int i = 0; i < bus->chips; ++i) {
        until = fmin(until, wakes_at(&self->chips[i]) + 1 / bus->settings.bitrate);
    }
    until = fmax(self->now, fmin(until, bus_next(bus)));
    for (int i = 0; i < bus->chips; ++i) {
        run(self, &self->chips[i], until);
    }
    if (!self->stop) {
        self->now = until;
        for (double due = bus_next(bus); due <= until; due = bus_next(bus)) {
            bus_step(bus, due);
        }
    }
}
