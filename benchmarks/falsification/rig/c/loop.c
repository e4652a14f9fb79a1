/* An exported design against its plant. The adversary tries noise and losses on a copy of the
 * chips, and picks plant, load, latency and period by the direction of its pull.
 *
 * The build defines HEADER, CHIPS, ID, and the sizes. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include HEADER
#include "api.h"

#define Z (STATES + CONTROLLER_STATES + HISTORY * ACTUATORS)
#define ON_STATE STATES
#define ON_U (ON_STATE + CONTROLLER_STATES)
#define ON_READING (ON_U + ACTUATORS)
#define PULLS (ON_READING + SENSORS)

typedef ID(value) value;

/* What a link does in one sample. */
typedef struct {
    int lossy;
    uint64_t dice;
} fate;

/* Knuth's linear congruential generator. */
static int below(uint64_t *dice, int count) {
    *dice = *dice * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (int)((*dice >> 32) * (uint64_t)count >> 32);
}

static world given;
static uint64_t dice;
static const tactics *playing;
static double pulling[PULLS];

static double uniform(void) {
    return below(&dice, 1 << 20) / (double)((1 << 20) - 1);
}

static int whimsical(const tactics *how) {
    return how->whim > 0 && uniform() < how->whim;
}

#include CHIPS

static chips running;

#include "plant.h"

/* One sample of the chips. */
typedef struct {
    chips after;
    double noise[SENSORS], skewed[SENSORS], worth;
    value reading[SENSORS], output[ACTUATORS];
    fate luck;
    int flagged, overflows;
} trial;

static int may_lose;         /* samples that the present burst may still take */
static int flagged_in_a_row; /* samples */

static double controller_state(const chips *self, int j) {
    double state = chips_law(self)->held[SENSORS + j];
#if FIXED && CONTROLLER_STATES
    state +=
        (double)chips_law(self)->state_carry[j] / (double)(INT64_C(1) << ID(dynamics_shift)[j]);
#endif
    return state;
}

static long double input_of(const value *output, int r) {
    return (long double)output[r] * given.actuator_unit[r] - given.actuator_offset[r];
}

static void read_sensors(int mix, trial *self) {
    self->overflows = 0;
    for (int i = 0; i < SENSORS; ++i) {
        self->overflows |= read_sensor(mix, i, self->skewed[i] + self->noise[i], &self->reading[i]);
    }
}

static void play(trial *self, int mix, const double *pull) {
    self->after = running;
    read_sensors(mix, self);
    self->flagged = chips_step(&self->after, self->reading, self->luck, self->output);
    self->worth = 0;
    for (int j = 0; j < CONTROLLER_STATES; ++j) {
        self->worth += pull[ON_STATE + j] * controller_state(&self->after, j);
    }
    for (int r = 0; r < ACTUATORS; ++r) {
        /* A relay passes on what the law asks for only later. */
        const double asked = chips_law(&self->after)->u[r] * given.actuator_unit[r];
        self->worth += pull[ON_U + r] * (RELAY ? asked : (double)input_of(self->output, r));
    }
}

static void keep_better(trial *best, trial *other, int mix, const double *pull) {
    play(other, mix, pull);
    if (other->worth > best->worth) {
        *best = *other;
    }
}

/* Noise against the pull may be the better choice, where it keeps a stale value from being sent. */
static void pick_sample(const tactics *how, int k, int mix, const double *pull, trial *best) {
    const int careless = REPORTS || whimsical(how); /* radio.h makes those choices */
    const int open = may_lose > 0 && how->burst < 0;
    best->luck.dice = (uint64_t)below(&dice, 1 << 30);
    best->luck.lossy = open ? careless && below(&dice, 4) : may_lose > given.max_lost - how->burst;
    best->luck.lossy &= may_lose > 0;
    for (int i = 0; i < SENSORS; ++i) {
        const double share = careless ? 2 * uniform() - 1 : copysign(1, pull[ON_READING + i]);
        best->noise[i] = how->wave ? how->wave[k * SENSORS + i] : share * given.noise[i];
    }
    play(best, mix, pull);
    for (int i = 0; i < SENSORS && !careless && !how->wave; ++i) {
        if (given.noise[i] > 0) {
            trial other = *best;
            other.noise[i] *= below(&dice, 2) ? -1 : 0;
            keep_better(best, &other, mix, pull);
        }
    }
    for (int n = 0; n < 1 + 2 * (NODES > 0) && !careless && (open || NODES > 0); ++n) {
        trial other = *best;
        other.luck.lossy |= open;
        other.luck.dice = (uint64_t)below(&dice, 1 << 30);
        keep_better(best, &other, mix, pull);
    }
    may_lose = REPORTS ? 0 : best->luck.lossy ? may_lose - 1 : given.max_lost;
}

/* How far a period under the newest input takes x the adversary's way. */
static double headway(int mix, const double *load, const double *pull) {
    long double next[STATES], sum = 0;
    apply(hold_of(mix, PLACES - 1, 1), inputs[HISTORY], load, next);
    for (int j = 0; j < STATES; ++j) {
        sum += pull[j] * (next[j] - x[j]);
    }
    return (double)sum;
}

static int pick_mix(const tactics *how, const double *pull) {
    if (how->mix >= 0 || whimsical(how)) {
        return how->mix >= 0 ? how->mix : below(&dice, given.mixes);
    }
    int best = 0;
    double most = -INFINITY;
    for (int mix = 0; mix < given.mixes; ++mix) {
        double worth = headway(mix, how->steady, pull);
        for (int i = 0; i < SENSORS; ++i) {
            worth += pull[ON_READING + i] * (double)output_of(mix, i);
        }
        best = worth > most ? mix : best;
        most = worth > most ? worth : most;
    }
    return best;
}

/* How far load j takes x the adversary's way, if it acts for the last `parts` of a period. */
static double load_slope(int mix, int j, int parts, const double *pull) {
    const double *const hold =
        parts == PARTS ? hold_of(mix, PLACES - 1, 1) : hold_of(mix, PLACES - 2, parts * 16 / PARTS);
    double slope = 0;
    for (int i = 0; i < STATES; ++i) {
        slope += pull[i] * hold[i * WIDTH + STATES + ACTUATORS + j];
    }
    return slope;
}

static void pick_load(const tactics *how, int mix, const double *pull, loads load) {
    for (int j = 0; j < LOADS; ++j) {
        double share = 0;
        for (int k = 0; k < PARTS; ++k) {
            if (k == 0 || LOAD_CHANGES) {
                const double later = LOAD_CHANGES ? load_slope(mix, j, PARTS - k - 1, pull) : 0;
                const double slope = load_slope(mix, j, PARTS - k, pull) - later;
                share = whimsical(how) ? 2 * uniform() - 1 : copysign(1, slope);
            }
            load[k][j] = how->steady[j] + (how->wave ? 0 : share * given.varying[j]);
        }
    }
}

/* Each node reads at the sample's start, or as late as it may. */
static void pick_instants(const tactics *how, int mix, const double *pull, loads load,
                          double *skewed) {
    memset(skewed, 0, SENSORS * sizeof *skewed);
#if NODES
    double change[SENSORS];
    peek(mix, load, change);
    for (int n = 0; n < NODES; ++n) {
        double worth = 0;
        for (int i = 0; i < SENSORS; ++i) {
            worth += ID(can_node)[i] == n ? pull[ON_READING + i] * change[i] : 0;
        }
        const int late = whimsical(how) ? below(&dice, 2) : worth > 0;
        for (int i = 0; i < SENSORS; ++i) {
            skewed[i] = late && ID(can_node)[i] == n ? change[i] : skewed[i];
        }
    }
#endif
}

/* Of a span of time: the stated share, a random one, or the end that the slope points to. */
static int64_t pick_ticks(const tactics *how, double stated, double slope, int64_t span) {
    const double share = stated >= 0 ? stated : whimsical(how) ? uniform() : slope > 0;
    return (int64_t)(share * (double)span);
}

static void gather(double *z) {
    for (int j = 0; j < STATES; ++j) {
        *z++ = (double)x[j];
    }
    for (int j = 0; j < CONTROLLER_STATES; ++j) {
        *z++ = controller_state(&running, j);
    }
    for (int j = 0; j < HISTORY * ACTUATORS; ++j) {
        *z++ = (double)inputs[j / ACTUATORS][j % ACTUATORS];
    }
}

static void note(const trial *sample, const double *z, const double *origin, seen *found) {
    double square = 0;
    for (int j = 0; j < STATES; ++j) {
        stretch(&found->x[0][j], &found->x[1][j], z[j]);
        square += (z[j] - origin[j]) * (z[j] - origin[j]);
    }
    found->norm = fmax(found->norm, sqrt(square));
    for (int j = 0; j < CONTROLLER_STATES; ++j) {
        found->state[j] = fmax(found->state[j], fabs(z[STATES + j]));
    }
    for (int i = 0; i < SENSORS; ++i) {
        stretch(&found->raw_reading[0][i], &found->raw_reading[1][i], sample->reading[i]);
    }
    for (int r = 0; r < ACTUATORS; ++r) {
        stretch(&found->raw_output[0][r], &found->raw_output[1][r], sample->output[r]);
    }
    found->lost += sample->luck.lossy;
    found->flagged += sample->flagged || sample->overflows;
    flagged_in_a_row = sample->flagged ? flagged_in_a_row + 1 : 0;
    for (int r = 0; r < ACTUATORS && flagged_in_a_row > given.timeout; ++r) {
        found->stuck += fabs(sample->output[r] - given.raw_safe[r]) >
                        1e-6 * fabs(given.raw_safe[r]) + WHOLE_OUTPUTS;
    }
#if REPORTS
    found->uncovered += !sample->after.controller.covered && !sample->flagged;
#endif
}

static void as_targets(const double *raw, value *target) {
    for (int t = 0; t < TARGETS; ++t) {
        target[t] = (value)raw[t];
    }
}

int start(const world *stated, const double *from, const double *raw_target, uint64_t seed) {
    static trial quiet;
    value target[TARGETS + 1];
    given = *stated;
    dice = seed;
    may_lose = 0; /* a start is the first frame that arrives */
    flagged_in_a_row = 0;
    memset(inputs, 0, sizeof inputs);
    memset(arrival, 0, sizeof arrival);
    memset(&running, 0, sizeof running);
    for (int j = 0; j < STATES; ++j) {
        x[j] = from[j];
    }
    as_targets(raw_target, target);
    read_sensors(0, &quiet);
#if REPORTS
    radio_start(quiet.reading);
#endif
    return chips_start(&running, quiet.reading, target);
}

int aim(const double *raw_target, int from_controller) {
    value target[TARGETS + 1];
    as_targets(raw_target, target);
#if TARGETS
    return chips_aim(&running, target, from_controller);
#else
    return !from_controller;
#endif
}

void run(const tactics *how, int samples, const double *origin, seen *found, double *trace,
         int traced) {
    double *const pull = pulling;
    playing = how;
    for (int k = 0; k < samples; ++k) {
        double z[Z], earliness = 0;
        loads load;
        trial sample;
        gather(z);
        for (int i = 0; i < PULLS; ++i) {
            pull[i] = how->plan[k % how->length * PULLS + i];
            for (int j = 0; how->greed && j < Z; ++j) {
                pull[i] += how->greed[i * Z + j] * (z[j] - how->rest[j]);
            }
        }
        const int mix = pick_mix(how, pull);
        pick_load(how, mix, pull, load);
        pick_instants(how, mix, pull, load, sample.skewed);
        pick_sample(how, k, mix, pull, &sample);
        if (k < traced) {
            memcpy(trace, z, sizeof z);
            trace += Z;
#if TARGETS
            for (int t = 0; t < TARGETS; ++t) {
                *trace++ = chips_law(&running)->aim.working[t];
            }
#endif
            *trace++ = !sample.luck.lossy;
        }
        note(&sample, z, origin, found);
        running = sample.after;
        for (int r = 0; r < ACTUATORS; ++r) {
            const long double u = input_of(sample.output, r);
            earliness += pull[ON_U + r] * (double)(u - inputs[HISTORY][r]);
            inputs[HISTORY][r] = u;
        }
        const int64_t span = given.longest - given.shortest;
        const double gain = span ? headway(mix, load[0], pull) : 0;
        move(mix, given.shortest + pick_ticks(how, how->slow, gain, span),
             (int64_t)given.least_delay[mix] + pick_ticks(how, how->late, -earliness, given.jitter),
             load, how->looks, found);
    }
    for (int j = 0; j < STATES; ++j) {
        found->last_x[j] = (double)x[j];
    }
}
