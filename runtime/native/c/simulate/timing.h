/* The way from a reading to the plant: lost frames, dead time and latency. */

/* A uniform draw from 0 to count - 1. */
HOST_INLINE int draw_index(block *self, int l, int count) {
    const int index = (int)(draw_share(self, l) * count);
    return index < count ? index : count - 1;
}

HOST_INLINE int is_lossy(const host_timing *timing) {
    return timing->loss > 0 || timing->trace_length > 0;
}

static int draw_place(block *self, const host_timing *timing, int l) {
    return timing->trace_length > 0 ? draw_index(self, l, timing->trace_length) : 0;
}

/* What is left of a burst, this sample or report included, given what was left at the last. */
static int draw_burst(block *self, const host_timing *timing, int l, int left) {
    if (timing->burst > 0 && left > 0) {
        return left - 1;
    }
    if (draw_share(self, l) >= timing->loss) {
        return 0;
    }
    return timing->burst > 0 ? 1 + draw_index(self, l, timing->burst) : 1;
}

/* The first sample is never lost: a run starts when the link is up. */
static void draw_losses(block *self, const host_timing *timing, int k) {
    for (int l = 0; k > 0 && l < self->used; ++l) {
        self->lost[l] = timing->trace_length > 0 ? timing->trace[self->place[l]] != 0
                                                 : draw_burst(self, timing, l, self->lost[l]);
    }
}

/* A trace is used up by packets, not by time, and starts again at its end. */
HOST_INLINE void follow_trace(const host_timing *timing, int *place) {
    *place = *place + 1 < timing->trace_length ? *place + 1 : 0;
}

/* The losses of one reporting sensor. */
typedef struct {
    int left, place;
} burst;

static int loses_report(block *self, const host_timing *timing, int l, burst *own) {
    if (timing->trace_length > 0) {
        follow_trace(timing, &own->place);
        return timing->trace[own->place] != 0;
    }
    own->left = timing->loss > 0 ? draw_burst(self, timing, l, own->left) : 0;
    return own->left > 0;
}

static size_t flight_count(const host_loop *loop) {
    const size_t samples = (size_t)ceil(loop->timing.latency) + 1;
    return loop->rule == HOST_REPORTS ? samples * LANES * (size_t)loop->sensors : 0;
}

/* Where the report that sample k will get from sensor i waits. */
HOST_INLINE flight *in_flight(const block *self, const host_loop *loop, int k, int l, int i) {
    const int samples = (int)ceil(loop->timing.latency) + 1;
    return &self->flights[(k % samples * LANES + l) * loop->sensors + i];
}

static size_t queue_rows(const host_loop *loop) {
    return (size_t)(loop->timing.delay + 1) * (size_t)(loop->actuators + 1);
}

/* Where the output of sample k waits. */
HOST_INLINE lanes *queued(const block *self, const host_loop *loop, int k) {
    return &self->queue[k % (loop->timing.delay + 1) * (loop->actuators + 1)];
}

/* `next` has been advanced as if u acted for all of sample k. Each output that takes effect within
 * it adds its difference over the rest of the sample, and becomes u. None overtakes another. */
static void arrive(block *self, const host_loop *loop, int k, lanes *u, lanes *next) {
    const host_timing *const timing = &loop->timing;
    const int actuators = loop->actuators;
    lanes *const newest = queued(self, loop, k);
    for (int l = 0; l < self->used; ++l) {
        newest[actuators].lane[l] = timing->choices > 1 ? draw_index(self, l, timing->choices) : 0;
        double latest = -1;
        const double *late = NULL;
        for (; self->arrived[l] <= k; ++self->arrived[l]) {
            const lanes *const output = queued(self, loop, self->arrived[l]);
            const int choice = (int)output[actuators].lane[l];
            const double when = timing->arrival[choice] - (k - self->arrived[l]);
            if (when >= 1) {
                break;
            }
            if (late == NULL || when > latest) {
                latest = when;
                late = &timing->late[choice * loop->states * actuators];
            }
            for (int r = 0; r < actuators; ++r) {
                const double change = output[r].lane[l] - u[r].lane[l];
                u[r].lane[l] = output[r].lane[l];
                for (int j = 0; j < loop->states; ++j) {
                    next[j].lane[l] += late[j * actuators + r] * change;
                }
            }
        }
    }
}
