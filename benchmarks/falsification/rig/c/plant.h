/* The plant in continuous time, with the inputs that are on their way to it. Its state is in long
 * doubles, so that its own rounding stays below that of an f64 kernel. */

#define PLACES 10
#define PERIOD (INT64_C(1) << 4 * (PLACES - 1))
#define WIDTH (STATES + ACTUATORS + LOADS)
#define PARTS 8 /* of a period, in each of which the varying load may be another */

typedef double loads[PARTS][LOADS + 1];

static long double x[STATES];
static long double inputs[HISTORY + 1][ACTUATORS]; /* the oldest first */
static int64_t arrival[HISTORY + 1];               /* counted from the last reading */

static const double *hold_of(int mix, int place, int digit) {
    return given.holds + ((mix * PLACES + place) * 16 + digit) * STATES * WIDTH;
}

static long double output_of(int mix, int i) {
    const double *const row = given.outputs + (mix * SENSORS + i) * STATES;
    long double sum = 0;
    for (int j = 0; j < STATES; ++j) {
        sum += row[j] * x[j];
    }
    return sum;
}

static void apply(const double *hold, const long double *u, const double *load, long double *next) {
    for (int i = 0; i < STATES; ++i) {
        long double sum = 0;
        for (int j = 0; j < STATES; ++j) {
            sum += *hold++ * x[j];
        }
        for (int r = 0; r < ACTUATORS; ++r) {
            sum += *hold++ * u[r];
        }
        for (int j = 0; j < LOADS; ++j) {
            sum += *hold++ * load[j];
        }
        next[i] = sum;
    }
}

static void flow(int mix, int64_t ticks, const long double *u, const double *load) {
    for (int place = 0; ticks != 0; ++place, ticks >>= 4) {
        if (ticks & 15) {
            long double next[STATES];
            apply(hold_of(mix, place, (int)(ticks & 15)), u, load, next);
            memcpy(x, next, sizeof x);
        }
    }
}

static void stretch(double *least, double *most, double a) {
    *least = a >= *least ? *least : a; /* a NaN shows */
    *most = a <= *most ? *most : a;
}

static void look(int mix, seen *found) {
    for (int j = 0; j < STATES; ++j) {
        stretch(&found->x_always[0][j], &found->x_always[1][j], (double)x[j]);
    }
    for (int i = 0; i < SENSORS; ++i) {
        stretch(&found->y_always[0][i], &found->y_always[1][i], (double)output_of(mix, i));
    }
}

/* Returns 1 if the reading does not fit its type, and gives the nearest that does. */
static int read_sensor(int mix, int i, double error, value *reading) {
    long double y = given.sensor_offset[i] + output_of(mix, i) + error;
    if (given.wrap[i] > 0) {
        y -= given.wrap[i] * floorl((y - given.wrap_from[i]) / given.wrap[i]);
    }
    y /= given.sensor_unit[i];
    y = given.whole_readings ? rintl(y) : y;
    const int fits = y >= -LARGEST && y <= LARGEST;
    *reading = (value)(fits ? y : y < 0 ? -LARGEST : LARGEST);
    return !fits;
}

#if REPORTS
#include "radio.h"
#endif

#define NEWEST (HISTORY - INPUT_DELAY) /* of the inputs that are under way */

/* From a sample's start, under each input from its arrival. */
static void pass(int mix, int64_t span, loads load, int looks, seen *found) {
    const int64_t gap = looks > 1 || LOAD_CHANGES ? PERIOD / PARTS : span;
    int acting = 0;
    for (int64_t now = 0; now < span;) {
        int64_t until = (now / gap + 1) * gap < span ? (now / gap + 1) * gap : span;
        while (acting < NEWEST && arrival[acting + 1] <= now) {
            ++acting;
        }
        if (acting < NEWEST && arrival[acting + 1] < until) {
            until = arrival[acting + 1];
        }
        if (found) {
            look(mix, found);
        }
#if REPORTS
        until = radio_run(mix, now, until, found);
#endif
        flow(mix, until - now, inputs[acting],
             load[now < PERIOD ? now * PARTS / PERIOD : PARTS - 1]);
        now = until;
    }
}

/* How much each output will have changed when the last node reads it. */
static void peek(int mix, loads load, double *change) {
    long double before[SENSORS], saved[STATES];
    memcpy(saved, x, sizeof x);
    for (int i = 0; i < SENSORS; ++i) {
        before[i] = output_of(mix, i);
    }
    arrival[NEWEST] = given.skew;
    pass(mix, given.skew, load, 1, 0);
    for (int i = 0; i < SENSORS; ++i) {
        change[i] = (double)(output_of(mix, i) - before[i]);
    }
    memcpy(x, saved, sizeof x);
}

/* To the next sample. The newest input arrives after `delay`, but not before an older one. */
static void move(int mix, int64_t period, int64_t delay, loads load, int looks, seen *found) {
    arrival[NEWEST] = delay;
    for (int k = 1; k <= NEWEST; ++k) {
        arrival[k] = arrival[k - 1] > arrival[k] ? arrival[k - 1] : arrival[k];
    }
    pass(mix, period, load, looks, found);
    for (int k = 0; k < HISTORY; ++k) {
        arrival[k] = arrival[k + 1] - period;
        memcpy(inputs[k], inputs[k + 1], sizeof inputs[k]);
    }
#if REPORTS
    radio_next_sample(period);
#endif
}
