/* What Python and the loop share. Times are in ticks, and values in the plant's units unless raw.
 * z is [x, the controller's state in counts, the earlier inputs with the oldest first]. */

typedef struct {
    int mixes, max_lost, whole_readings;
    int timeout; /* flagged samples in a row, after which the outputs must be safe */
    int64_t jitter, shortest, longest;
    int64_t interval, heartbeat, latency; /* of a sensor that reports */
    const double *deadband;               /* likewise, and raw */
    const double *least_delay;            /* [mix] */
    int64_t skew;          /* a node on a bus reads up to this long after a sample's start */
    const double *holds;   /* [mix][place][digit]: [A, B, W] over digit * 16^place ticks */
    const double *outputs; /* [mix]: C */
    const double *sensor_offset, *sensor_unit, *noise, *wrap, *wrap_from;
    const double *actuator_offset, *actuator_unit, *raw_safe, *varying;
} world;

/* The adversary pulls on [the next x, the controller's next state, u, the readings] with
 * plan[k] + greed (z - rest), and makes each choice go that way. */
typedef struct {
    int length;
    const double *plan, *greed, *rest, *steady;
    const double *wave; /* if not null, [k] is the noise */
    int mix;            /* or -1 to pick one in each sample */
    int burst;          /* lose this many samples after each good one, or -1 to pick */
    double late, slow;  /* shares of the jitter and of the periods' span, or -1 to pick */
    double whim;        /* the chance that a choice is left to luck */
    int looks;          /* at the plant, in each period */
    int chatter;        /* make a reporting sensor send as much as it may */
    int outage;         /* lose every report */
} tactics;

/* Pairs are the least and the most. */
typedef struct {
    int lost, reports;
    int flagged;   /* samples with a reading out of range */
    int stuck;     /* samples in which a sensor had failed, and the outputs were not safe */
    int uncovered; /* samples that a controller of reports called so, with no reading flagged */
    double x[2][64], x_always[2][64], y_always[2][32], raw_reading[2][32], raw_output[2][16];
    double state[32]; /* the largest magnitude */
    double norm;      /* of x - origin */
    double last_x[64];
} seen;

/* Returns 0 if the chips do not come up. */
int start(const world *given, const double *x, const double *raw_target, uint64_t seed);
int aim(const double *raw_target, int from_controller);
/* `trace` takes a row for each of the first `traced` samples: z, the working set point, and 1 if
 * the sample lost nothing. */
void run(const tactics *how, int samples, const double *origin, seen *found, double *trace,
         int traced);
