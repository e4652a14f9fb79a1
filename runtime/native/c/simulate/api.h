/* The closed loop: a sampled plant around the kernel. Matrices are row-major, in plant units. */
enum { HOST_TOD, HOST_PERIODIC, HOST_NORM, HOST_REPORTS };

/* A stage is a stretch of the run with one target and one steady load. Each table has a row for
 * each stage. With no stages, the loop has no loads and its errors are measured from x = 0. */
typedef struct {
    int count, targets, loads, watched;
    const double *start;  /* the stage's first sample, and one more row for the end of the run */
    const double *target; /* raw */
    const double *load;
    const double *equilibrium; /* the state in which the watched sensors are on target */
    /* These have a single row. */
    const double *spread;               /* each run adds its own steady load, within these bounds */
    const double *varying;              /* and each sample its own */
    const double *equilibrium_per_load; /* states x loads */
    const double *turn;          /* sensors x states: what one turn of a wrapping sensor moves */
    const double *sensor, *band; /* of the watched: which, and the narrowest band to settle in */
    int weighs_outputs;          /* cost and residual are of C x, since the states mean nothing */
    double band_share;           /* the band is at least this share of the largest distance */
    double calm_share;           /* a settled run spends this share of the stage in the band */
} host_stages;

/* When outputs take effect, and which frames are lost. */
typedef struct {
    int delay; /* the most whole samples that an output is on its way */
    /* Unless there are none, each output draws one of these delays, in samples. */
    int choices;
    const double *arrival;
    const double *late; /* choices x states x actuators: B over the rest of that sample */
    /* The chance that a burst of 1 to `burst` lost samples follows a good one. With a `burst` of
     * 0, the chance that any sample is lost. */
    double loss;
    int burst;
    /* In place of that chance: a real radio's packets in turn, 1 for each that was lost. */
    int trace_length;
    const double *trace;
    /* On the reports bus it is each report that is lost, or is up to `latency` samples late. */
    int of_reports;
    double latency;
} host_timing;

/* How readings are packed. Without nodes there is no link. */
typedef struct {
    int nodes;
    const double *sensors; /* a mask for each node */
    int shared;            /* a node's readings of one sample share a frame */
    int heartbeat;         /* in samples, or 0 on a link with neither heartbeats nor replies */
} host_packets;

typedef struct {
    int rule; /* who decides what is sent: the kernel's trigger, or a baseline */
    int states, sensors, actuators, samples;
    int early, late;      /* the peaks of |x| are taken before the one sample and from the other */
    const double *motion; /* [A, B, the loads' matrix] */
    const double *C;
    const double *centre, *box; /* starts are uniform in centre +- box */
    const double *disturbance, *noise;
    int whole_readings;
    const double *sensor_unit, *sensor_offset;
    const double *wrap; /* in counts, and 0 for a sensor that does not; null if none does */
    const double *actuator_unit, *actuator_offset;
    const double *lowest_output, *highest_output; /* in counts: where an actuator saturates */
    int switches;    /* an output at an end need not be saturated, so the law is asked */
    double interval; /* HOST_REPORTS: samples from one look of a sensor to the next */
    /* HOST_NORM sends all channels when |held - y| > |norm_weight y| + norm_deadband. */
    const double *norm_weight;
    double norm_deadband;
    double growth; /* the factor by which |x|^2 grows in a run that counts as diverged */
    host_stages stages;
    host_timing timing;
    host_packets packets;
    uint64_t seed;
    volatile int stop; /* another thread sets this to end the work within a sample */
} host_loop;

/* Sums over runs, of one sensor's distance from its target in one stage. */
typedef struct {
    double first, overshoot, largest, band;
    double settling, settled; /* in samples, of the runs that settled; and how many did */
} host_response;

/* Sums over runs. The three figures are transmissions, the sum of |x|^2, and the residual. */
typedef struct {
    double figure[3], square[3];
    int64_t saturated, flagged, diverged;
    double up, down, switchings;   /* packets each way, and changes of a relay */
    double safe;                   /* samples on the safe output */
    double worst_error, rms_error; /* see `watch` */
    host_response response[];      /* stages x watched */
} host_totals;

/* One row per sample. `y` and `level` are in the kernel's units. `error` is x minus the
 * equilibrium, and is written only if there are stages. */
typedef struct {
    double *x, *y, *u, *level, *error;
    uint32_t *sent, *faults, *lost, *safe;
} host_trace;

/* Add runs `first` to `first + count - 1` to the totals. A run depends on the seed and on its own
 * number alone. `trace` is null, or takes the only run. Returns 0 if memory is short. */
int host_simulate(const void *design, const host_loop *loop, uint64_t first, int count,
                  host_totals *totals, const host_trace *trace);
