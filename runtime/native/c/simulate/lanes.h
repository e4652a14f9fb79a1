/* Runs advance in step, each in a lane. The plant's arithmetic then works on vectors across lanes
 * while every run keeps its own order of operations, so the vector width cannot change a result. */
#include <math.h>
#include <stdint.h>

#define LANES 32
#define MAX_STATES 64
#define MAX_SENSORS 32
#define MAX_ACTUATORS 16
#define MAX_LOADS 16
#define MAX_COLUMNS (MAX_STATES + MAX_ACTUATORS + MAX_LOADS)

/* A pack is as many lanes as one instruction takes; comparing packs gives flags. */
#if defined(__GNUC__) && !defined(HOST_NO_VECTORS)
#if defined(__x86_64__)
#define PACK_BYTES 32
#define WIDE_VECTORS __attribute__((target("avx2")))
#define HAS_WIDE_VECTORS __builtin_cpu_supports("avx2")
#else
#define PACK_BYTES 16
#endif
typedef double pack __attribute__((vector_size(PACK_BYTES)));
typedef int64_t pack_flags __attribute__((vector_size(PACK_BYTES)));
#define LARGER(a, b) (pack)(((pack_flags)(a) & ((a) > (b))) | ((pack_flags)(b) & ~((a) > (b))))
#define HOST_INLINE static inline __attribute__((always_inline))
#define HOST_FLAT static __attribute__((flatten, noinline))
#else
#define PACK_BYTES 8
typedef double pack;
typedef int64_t pack_flags;
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define HOST_INLINE static inline
#define HOST_FLAT static
#endif

#ifndef WIDE_VECTORS
#define WIDE_VECTORS
#define HAS_WIDE_VECTORS 0
#endif

#define PACKS (LANES * 8 / PACK_BYTES)
#define EACH_PACK for (int p = 0; p < PACKS; ++p)

typedef union {
    pack part[PACKS];
    double lane[LANES];
} lanes;

typedef union {
    pack_flags part[PACKS];
    int64_t lane[LANES];
} lane_flags;

/* A matrix without its zeros. Row r is the terms from end[r - 1] up to end[r], at least one. */
typedef struct {
    int end[MAX_STATES];
    struct {
        double factor;
        int column;
    } term[MAX_STATES * MAX_COLUMNS];
} sparse;

/* One sensor's distance from its target since the stage began. */
typedef struct {
    double first, above, below;
    int settled; /* the sample from which it has stayed in the band */
    int side;    /* of the target that it started on, or 0 once it has reached it */
} response;

/* A report on its way. */
typedef struct {
    int full;
    double reading;
} flight;

typedef struct {
    /* Cleared for each block of runs. */
    lanes energy, early_peak, late_peak;
    lanes worst_error, squared_errors, error_count; /* from when a target was reached */
    lane_flags saturated;
    lane_flags restless; /* the kernel has to run in this sample */
    uint64_t random[LANES], transmissions[LANES];
    uint64_t up[LANES], down[LANES], switchings[LANES], safe[LANES];
    uint32_t faults[LANES];
    int lost[LANES];    /* samples to go of a burst, this one included */
    int arrived[LANES]; /* outputs that have taken effect */
    int place[LANES];   /* in the loss trace */
    int started[LANES], is_safe[LANES];
    int answered[LANES];       /* one more than the last sample that had a frame of readings */
    int next_heartbeat[LANES]; /* no later than any node's */
    int used;                  /* the last block of runs may leave lanes empty */

    /* Only the rows that a design uses are ever touched. */
    lanes xu[2][MAX_COLUMNS]; /* x, and the u and the loads that act on it, in turns */
    lanes y[MAX_SENSORS], reading[MAX_SENSORS], output[MAX_ACTUATORS];
    lanes steady[MAX_LOADS], equilibrium[MAX_STATES], error[MAX_STATES], distance[MAX_SENSORS];
    response responses[MAX_SENSORS][LANES];
    int heartbeat_due[LANES][MAX_SENSORS];
    flight *flights; /* a ring of reports on their way, by the sample that gets them */
    lanes *queue;    /* a ring of outputs on their way, each with a last row for its delay */
    sparse motion, C;
} block;

static void compress(sparse *to, const double *matrix, int rows, int columns) {
    int count = 0;
    for (int r = 0; r < rows; ++r) {
        const int first = count;
        for (int c = 0; c < columns; ++c) {
            if (matrix[r * columns + c] != 0 || (c == columns - 1 && count == first)) {
                to->term[count].factor = matrix[r * columns + c];
                to->term[count++].column = c;
            }
        }
        to->end[r] = count;
    }
}

HOST_INLINE void multiply(lanes *to, const sparse *matrix, int rows, const lanes *from) {
    for (int r = 0, t = 0; r < rows; ++r) {
        pack sum[PACKS];
        EACH_PACK {
            sum[p] = matrix->term[t].factor * from[matrix->term[t].column].part[p];
        }
        while (++t < matrix->end[r]) {
            EACH_PACK {
                sum[p] += matrix->term[t].factor * from[matrix->term[t].column].part[p];
            }
        }
        EACH_PACK {
            to[r].part[p] = sum[p];
        }
    }
}

/* SplitMix64's output function (Steele, Lea and Flood). */
HOST_INLINE uint64_t scramble(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return z ^ (z >> 31);
}

/* A lane's next uniform draw from (-1, 1). */
HOST_INLINE double draw(block *self, int l) {
    self->random[l] += 0x9E3779B97F4A7C15u;
    const int64_t odd = (int64_t)(scramble(self->random[l]) >> 11 | 1);
    return (double)odd * 0x1p-52 - 1;
}

/* The same from (0, 1). */
HOST_INLINE double draw_share(block *self, int l) {
    return (draw(self, l) + 1) / 2;
}

/* Add a uniform draw from (-bound[r], bound[r]) to each row. */
HOST_INLINE void jitter(block *self, lanes *to, const double *bound, int rows) {
    for (int r = 0; r < rows; ++r) {
        for (int l = 0; bound[r] > 0 && l < self->used; ++l) {
            to[r].lane[l] += bound[r] * draw(self, l);
        }
    }
}

/* Account for |x|^2 at sample k. A peak ignores NaN, but the energy keeps it. */
HOST_INLINE void weigh(block *self, const host_loop *loop, const lanes *x, int rows, int k) {
    pack square[PACKS];
    EACH_PACK {
        square[p] = x[0].part[p] * x[0].part[p];
    }
    for (int j = 1; j < rows; ++j) {
        EACH_PACK {
            square[p] += x[j].part[p] * x[j].part[p];
        }
    }
    EACH_PACK {
        self->energy.part[p] += square[p];
    }
    if (k < loop->early) {
        EACH_PACK {
            self->early_peak.part[p] = LARGER(square[p], self->early_peak.part[p]);
        }
    }
    if (k >= loop->late) {
        EACH_PACK {
            self->late_peak.part[p] = LARGER(square[p], self->late_peak.part[p]);
        }
    }
}

/* x to raw readings. They are not clipped: the kernel flags one that is out of range. */
HOST_INLINE void measure(block *self, const host_loop *loop, const lanes *x) {
    multiply(self->y, &self->C, loop->sensors, x);
    jitter(self, self->y, loop->noise, loop->sensors);
    /* Doubles near 1.5 * 2^52 are one apart, so passing through there rounds to the nearest. */
    const double big = loop->whole_readings ? 0x1.8p52 : 0;
    for (int i = 0; i < loop->sensors; ++i) {
        const double offset = loop->sensor_offset[i], unit = loop->sensor_unit[i];
        EACH_PACK {
            const pack reading = ((offset + self->y[i].part[p]) / unit + big) - big;
            self->restless.part[p] |= reading != self->reading[i].part[p];
            self->reading[i].part[p] = reading;
        }
    }
}

/* A reading that wraps is within half a turn of zero, where every format can hold it. */
HOST_INLINE double wrapped(const host_loop *loop, int i, double reading) {
    if (loop->wrap == NULL || loop->wrap[i] == 0) {
        return reading;
    }
    return reading - loop->wrap[i] * floor(reading / loop->wrap[i] + 0.5);
}

/* Raw outputs to plant units. */
HOST_INLINE void actuate(block *self, const host_loop *loop, lanes *u) {
    for (int r = 0; r < loop->actuators; ++r) {
        const double offset = loop->actuator_offset[r], unit = loop->actuator_unit[r];
        const double lowest = loop->lowest_output[r], highest = loop->highest_output[r];
        EACH_PACK {
            const pack output = self->output[r].part[p];
            if (!loop->switches) {
                self->saturated.part[p] |= (output <= lowest) | (output >= highest);
            }
            u[r].part[p] = output * unit - offset;
        }
    }
}
