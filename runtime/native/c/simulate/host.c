/* The closed loop, many runs at a time. */
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "simulate/api.h"
#include "simulate/lanes.h"
#include "simulate/packets.h"
#include "simulate/stages.h"
#include "simulate/timing.h"

/* Under loss, the kernel's trigger and law are joined by the link that goes on the chips. */
HOST_INLINE int is_linked(const host_loop *loop) {
    return loop->rule == HOST_TOD && is_lossy(&loop->timing);
}

/* That link is the serial one, so its frames are counted only where they are the design's own. */
HOST_INLINE int counts_own_frames(const host_loop *loop) {
    return is_linked(loop) && loop->packets.shared;
}

#define HOST_BODY "simulate/body.h"
#include "each_format.h"

static void start_block(block *self, const host_loop *loop, uint64_t first, int used) {
    const int columns = loop->states + loop->actuators + loop->stages.loads;
    memset(self, 0, offsetof(block, xu));
    memset(self->xu[0], 0, (size_t)columns * sizeof(lanes));
    memset(self->xu[1], 0, (size_t)columns * sizeof(lanes));
    memset(self->reading, 0, (size_t)loop->sensors * sizeof(lanes));
    memset(self->output, 0, (size_t)loop->actuators * sizeof(lanes));
    memset(self->queue, 0, queue_rows(loop) * sizeof(lanes));
    memset(self->flights, 0, flight_count(loop) * sizeof(flight));
    self->used = used;
    double corner = 0;
    for (int j = 0; j < loop->states; ++j) {
        corner += loop->box[j] * loop->box[j];
        for (int l = 0; l < used; ++l) {
            self->xu[0][j].lane[l] = loop->centre[j];
        }
    }
    for (int l = 0; l < LANES; ++l) {
        self->random[l] = scramble(scramble(loop->seed + 1) + first + (uint64_t)l);
        self->early_peak.lane[l] = corner;
        self->restless.lane[l] = 1;
    }
    jitter(self, self->xu[0], loop->box, loop->states);
    draw_steady_loads(self, &loop->stages);
    for (int l = 0; l < used; ++l) {
        /* Each node speaks in the first sample, and the first run starts where a trace does. */
        memset(self->heartbeat_due[l], 0, (size_t)loop->packets.nodes * sizeof(int));
        self->place[l] = first + (uint64_t)l > 0 ? draw_place(self, &loop->timing, l) : 0;
    }
}

static void record(double *to, int k, const lanes *from, int count) {
    for (int i = 0; i < count; ++i) {
        to[(size_t)k * (size_t)count + (size_t)i] = from[i].lane[0];
    }
}

/* From the kernel's outputs to the next x. */
HOST_INLINE void move(block *self, const host_loop *loop, int k) {
    const host_timing *const timing = &loop->timing;
    lanes *const x = self->xu[k & 1], *const u = x + loop->states;
    lanes *const next = self->xu[~k & 1];
    const int waits = timing->delay > 0 || timing->choices > 0;
    actuate(self, loop, waits ? queued(self, loop, k) : u);
    if (waits) {
        /* The oldest output is in the ring's next place, and the last sample's u beside `next`. */
        memcpy(u, timing->choices > 0 ? next + loop->states : queued(self, loop, k + 1),
               (size_t)loop->actuators * sizeof *u);
    }
    multiply(next, &self->motion, loop->states, x);
    if (timing->choices > 0) {
        arrive(self, loop, k, u, next);
    }
    jitter(self, next, loop->disturbance, loop->states);
}

HOST_INLINE void run_block(const void *design, const host_loop *loop, void *nodes, block *self,
                           host_totals *totals, const host_trace *trace) {
    const int format = HOST_FORMAT_OF(design);
    const host_stages *const stages = &loop->stages;
    HOST_FOR(format, start_lanes)(design, loop, nodes, self);
    for (int k = 0, stage = 0; k < loop->samples && !loop->stop; ++k) {
        lanes *const x = self->xu[k & 1], *const u = x + loop->states;
        if (stages->count == 0) {
            weigh(self, loop, x, loop->states, k);
        } else {
            if (k == stages->start[stage]) {
                begin_stage(self, loop, stage);
                HOST_FOR(format, aim_lanes)(loop, stage, nodes, self->used);
            }
            apply_loads(self, stages, stage, u + loop->actuators);
            find_errors(self, loop, x);
            if (stages->weighs_outputs) {
                weigh(self, loop, self->distance, loop->sensors, k);
            } else {
                weigh(self, loop, self->error, loop->states, k);
            }
            watch(self, stages, stage, k);
            if (k + 1 == stages->start[stage + 1]) {
                end_stage(self, stages, stage++, totals);
            }
        }
        measure(self, loop, x);
        if (is_lossy(&loop->timing) && !loop->timing.of_reports) {
            draw_losses(self, &loop->timing, k);
        }
        if (is_lossy(&loop->timing) || loop->rule == HOST_REPORTS) {
            HOST_FOR(format, step_every_lane)(design, loop, k, nodes, self, trace);
        } else {
            HOST_FOR(format, step_lanes)(design, loop, k, nodes, self, trace);
        }
        move(self, loop, k);
        if (trace != NULL) {
            record(trace->x, k, x, loop->states);
            record(trace->error, k, self->error, stages->count > 0 ? loop->states : 0);
            record(trace->y, k, self->reading, loop->sensors);
            record(trace->u, k, u, loop->actuators);
            trace->lost[k] = self->lost[0] > 0;
            trace->safe[k] = self->is_safe[0] != 0;
        }
    }
}

/* The same source with AVX2, for a processor that has it. */
WIDE_VECTORS static void run_wide_block(const void *design, const host_loop *loop, void *nodes,
                                        block *self, host_totals *totals, const host_trace *trace) {
    run_block(design, loop, nodes, self, totals, trace);
}

static void tally(block *self, const host_loop *loop, host_totals *totals) {
    for (int l = 0; l < self->used; ++l) {
        const int finite = isfinite(self->energy.lane[l]);
        const double figure[3] = {(double)self->transmissions[l],
                                  finite ? self->energy.lane[l] : INFINITY,
                                  finite ? sqrt(self->late_peak.lane[l]) : INFINITY};
        for (int f = 0; f < 3; ++f) {
            totals->figure[f] += figure[f];
            totals->square[f] += figure[f] * figure[f];
        }
        if (!counts_own_frames(loop)) {
            count_heartbeats(self, &loop->packets, l, loop->samples);
        }
        totals->up += (double)self->up[l];
        totals->down += (double)self->down[l];
        totals->switchings += (double)self->switchings[l];
        totals->safe += (double)self->safe[l];
        const double worst = finite ? self->worst_error.lane[l] : INFINITY;
        const double count = self->error_count.lane[l];
        totals->worst_error += worst;
        totals->rms_error +=
            finite && count > 0 ? sqrt(self->squared_errors.lane[l] / count) : worst;
        totals->saturated += self->saturated.lane[l] != 0;
        totals->flagged += self->faults[l] != 0;
        totals->diverged +=
            !finite || self->late_peak.lane[l] > loop->growth * self->early_peak.lane[l];
    }
}

int host_simulate(const void *design, const host_loop *loop, uint64_t first, int count,
                  host_totals *totals, const host_trace *trace) {
    const size_t line = 64; /* a vector that straddles two cache lines is slow */
    const size_t node_size = HOST_FOR(HOST_FORMAT_OF(design), node_size)(loop);
    const size_t queue_size = queue_rows(loop) * sizeof(lanes);
    const size_t flights_size = flight_count(loop) * sizeof(flight);
    char *const memory =
        (char *)malloc(line + queue_size + sizeof(block) + flights_size + LANES * node_size);
    if (memory == NULL) {
        return 0;
    }
    char *const aligned = memory + line - (uintptr_t)memory % line;
    block *const self = (block *)(void *)(aligned + queue_size);
    self->flights = (flight *)(void *)(self + 1);
    void *const nodes = self->flights + flight_count(loop);
    self->queue = (lanes *)(void *)aligned;
    compress(&self->motion, loop->motion, loop->states,
             loop->states + loop->actuators + loop->stages.loads);
    compress(&self->C, loop->C, loop->sensors, loop->states);
    for (int done = 0; done < count; done += LANES) {
        start_block(self, loop, first + (uint64_t)done,
                    count - done < LANES ? count - done : LANES);
        if (HAS_WIDE_VECTORS) {
            run_wide_block(design, loop, nodes, self, totals, trace);
        } else {
            run_block(design, loop, nodes, self, totals, trace);
        }
        tally(self, loop, totals);
    }
    free(memory);
    return 1;
}
