/* The roles of the exported header, compiled for this computer. Each has its own timer and a
 * mailbox on the bus, and takes a random part of the time that the schedule allows it.
 *
 * The build includes the design's header first, and defines LOOP(name) and LOOP_TARGETS. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "api.h"
#include "bus.h"

#ifdef _MSC_VER /* other compilers export every function from a library */
#pragma comment(linker, "/export:rig_open /export:rig_close /export:rig_run /export:rig_answer")
#pragma comment(linker, "/export:rig_frame_bits /export:rig_count_periodic")
#endif

typedef struct {
    union {
        LOOP(node) node;
        LOOP(controller) controller;
    } as;
    uint32_t origin; /* of its timer */
    int started;
    double lag; /* how long after it is due the next step begins */
    double steps_at, serves_at, applies_at, expires_at;
    LOOP(value) output[LOOP(actuators)];
} chip;

#include "rig.h"

static int is_node(const rig *self, int i) {
    return i < self->bus.settings.nodes;
}

static double hertz(const rig *self, int i) {
    return 1e6 * self->bus.settings.rate[i];
}

static uint32_t count_at(const rig *self, int i, double time) {
    return self->chips[i].origin + (uint32_t)(uint64_t)(time * hertz(self, i));
}

static double time_of(const rig *self, int i, uint32_t count) {
    const double ahead = (int32_t)(count - count_at(self, i, self->now));
    return fmax(self->now, (floor(self->now * hertz(self, i)) + ahead + 0.25) / hertz(self, i));
}

/* Half of the draws are at one of the ends, which are the hard cases. */
static double up_to(rig *self, double seconds) {
    return seconds * fmin(fmax(2 * uniform(&self->bus.random) - 0.5, 0), 1);
}

static void plan_step(rig *self, int i) {
    chip *const it = &self->chips[i];
    const uint32_t next =
        is_node(self, i) ? LOOP(node_next)(&it->as.node) : it->as.controller.ticker.next;
    it->steps_at = time_of(self, i, next) + it->lag;
}

static void serve_soon(rig *self, int i) {
    chip *const it = &self->chips[i];
    if (it->serves_at == INFINITY) {
        it->serves_at = self->now + up_to(self, self->bus.settings.poll);
    }
}

static int chip_open(rig *self, int i) {
    chip_reset(self, i);
    self->chips[i].steps_at =
        is_node(self, i) ? 0 : self->bus.settings.phase * self->bus.settings.period;
    return 1;
}

static void chip_close(rig *self, int i) {
    (void)self, (void)i;
}

static void chip_reset(rig *self, int i) {
    chip *const it = &self->chips[i];
    bus_abort(&self->bus, i);
    memset(it, 0xA5, sizeof *it);
    it->started = 0;
    it->lag = 0;
    it->steps_at = self->now + up_to(self, self->bus.settings.period);
    it->serves_at = it->applies_at = it->expires_at = INFINITY;
}

static int chip_is_starting(const rig *self, int i) {
    return !self->chips[i].started;
}

/* Its timer starts shortly before it wraps. */
static void start(rig *self, int i) {
    chip *const it = &self->chips[i];
    const uint32_t period = self->bus.settings.counts;
    const uint32_t now = 0u - (uint32_t)up_to(self, fmin(100.0 * period, 4e9));
    it->origin = 0;
    it->origin = now - count_at(self, i, self->now);
    it->started = 1;
    ++self->boots;
    const int fits = is_node(self, i) ? LOOP(node_init)(&it->as.node, i, now, period)
                                      : LOOP(controller_init)(&it->as.controller,
                                                              (uint32_t)self->boots, now, period);
    const int passed = fits && LOOP(self_test)();
    record(&self->bus, self->now, RIG_BOOT, i, passed ? self->boots : 0, NULL)->now = now;
    plan_step(self, i);
}

static void chip_hears(can_bus *bus, int i, const rig_frame *heard, int held_back, double now) {
    rig *const self = (rig *)bus;
    chip *const it = &self->chips[i];
    const int ours = in_block(bus, heard);
    tod_can_frame frame = {heard->id, heard->length, {0}};
    if (!it->started) {
        return;
    }
    memcpy(frame.data, heard->data, sizeof frame.data);
    const uint32_t stamp = count_at(self, i, now + (ours ? up_to(self, bus->settings.poll) : 0));
    const int taken = is_node(self, i) ? LOOP(node_take)(&it->as.node, &frame, stamp)
                                       : LOOP(controller_take)(&it->as.controller, &frame);
    if (ours || taken) {
        record(bus, now, RIG_TAKE, i, held_back, heard)->now = stamp;
    }
    if (taken && is_node(self, i)) {
        plan_step(self, i);
        serve_soon(self, i);
    }
}

static void chip_has_sent(can_bus *bus, int i, double now) {
    rig *const self = (rig *)bus;
    (void)now;
    if (self->chips[i].started) {
        serve_soon(self, i);
    }
}

static void chip_answer(rig *self, int i, const uint8_t *bytes, int count) {
    chip *const it = &self->chips[i];
    const rig_settings *const settings = &self->bus.settings;
    LOOP(value) values[2 * LOOP(sensors) + 1] = {0};
    memcpy(values, bytes, (size_t)count < sizeof values ? (size_t)count : sizeof values);
#if LOOP_TARGETS
    if (bytes[count - 1]) {
        (void)(is_node(self, i) ? LOOP(node_setpoint)(&it->as.node, &values[LOOP(sensors)])
                                : LOOP(controller_setpoint)(&it->as.controller, values));
    }
#endif
    it->serves_at = self->now + up_to(self, settings->work);
    if (is_node(self, i)) {
        (void)LOOP(node_step)(&it->as.node, values);
        it->lag = up_to(self, settings->reading);
    } else {
        LOOP(controller_step)(&it->as.controller, it->output);
        const LOOP(controller) *const controller = &it->as.controller;
        it->applies_at = it->serves_at;
        it->expires_at = time_of(self, i, controller->release + controller->expiry) +
                         up_to(self, settings->poll);
    }
    plan_step(self, i);
}

/* The last two statements of the loop in tod_can.h. */
static void serve(rig *self, int i) {
    chip *const it = &self->chips[i];
    LOOP(controller) *const controller = &it->as.controller;
    tod_can_frame frame = {0, 0, {0}};
    it->serves_at = INFINITY;
    if (is_node(self, i) ? LOOP(node_withdraws)(&it->as.node)
                         : LOOP(controller_withdraws)(controller, count_at(self, i, self->now))) {
        bus_abort(&self->bus, i);
    }
    if (bus_holds(&self->bus, i)) {
        return;
    }
    if (is_node(self, i)
            ? LOOP(node_give)(&it->as.node, &frame)
            : LOOP(controller_give)(controller, count_at(self, i, self->now), &frame)) {
        rig_frame given = {frame.id, frame.length, {0}};
        memcpy(given.data, frame.data, frame.length);
        bus_request(&self->bus, i, &given, self->now);
    } else if (!is_node(self, i) && LOOP(controller_next)(controller) != controller->ticker.next) {
        it->serves_at = time_of(self, i, LOOP(controller_next)(controller)) + 1e-9 +
                        up_to(self, self->bus.settings.poll);
    }
}

static void advance(rig *self) {
    double first = bus_next(&self->bus);
    int who = -1;
    for (int i = 0; i < self->bus.chips; ++i) {
        const chip *const it = &self->chips[i];
        const double next = fmin(fmin(it->steps_at, it->serves_at), it->expires_at);
        if (next < first) {
            first = next;
            who = i;
        }
    }
    self->now = first;
    if (who < 0) {
        bus_step(&self->bus, first);
        return;
    }
    chip *const it = &self->chips[who];
    const uint32_t now = it->started ? count_at(self, who, first) : 0;
    if (!it->started) {
        start(self, who);
    } else if (it->applies_at <= first) {
        it->applies_at = INFINITY;
        memcpy(self->bus.report->outputs, it->output, sizeof it->output);
        applied(self, first);
    } else if (it->expires_at <= first) {
        it->expires_at = INFINITY;
        serve(self, who);
    } else if (it->serves_at <= first) {
        serve(self, who);
    } else if (is_node(self, who) ? LOOP(node_due)(&it->as.node, now)
                                  : LOOP(controller_due)(&it->as.controller, now)) {
        ask(self, who, first);
    } else {
        it->steps_at = first + 1 / hertz(self, who);
    }
}
