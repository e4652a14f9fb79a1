/* Sensors that report on a change, written from the stated rule and with no code of the kernel.
 * The adversary picks each one's phase and noise, and each report's latency, repeat or loss.
 * Times count from the present sample. */

#define MOST_UNDER_WAY 64

typedef struct {
    int64_t arrival;
    value reading;
} packet;

typedef struct {
    double last;   /* the raw reading that was sent last */
    double newest; /* and the last one that was not lost */
    int64_t next_look, heartbeat_due;
    int lost_in_a_row, count;
    int repeats;                      /* the last packet is a second copy of the one before */
    packet under_way[MOST_UNDER_WAY]; /* the oldest first */
} sensor;

static sensor sensors[SENSORS];

static int64_t share_of(int64_t span) {
    return (int64_t)(uniform() * (double)span);
}

static void radio_start(const value *reading) {
    memset(sensors, 0, sizeof sensors);
    for (int i = 0; i < SENSORS; ++i) {
        sensors[i].last = sensors[i].newest = reading[i];
        sensors[i].next_look = share_of(given.interval);
        sensors[i].heartbeat_due = given.heartbeat;
    }
}

/* A report that moves the controller's value the adversary's way comes at once. Any other is lost,
 * or else as late as it may be. Reports keep their order, since overtaking counts as a loss. */
static void send(sensor *self, value reading, double pull, int64_t now, seen *found) {
    const int careless = whimsical(playing);
    const int welcome = careless ? below(&dice, 2) : pull * (reading - self->newest) > 0;
    found->reports += 1;
    self->last = reading;
    if (playing->outage || (!welcome && self->lost_in_a_row < given.max_lost)) {
        self->lost_in_a_row += 1;
        found->lost += 1;
        return;
    }
    self->lost_in_a_row = 0;
    self->newest = reading;
    self->count -= self->repeats && self->count > 0;
    int64_t arrival = now + (careless ? share_of(given.latency) : welcome ? 0 : given.latency);
    if (self->count > 0 && arrival < self->under_way[self->count - 1].arrival) {
        arrival = self->under_way[self->count - 1].arrival;
    }
    self->under_way[self->count++] = (packet){arrival, reading};
    self->repeats = below(&dice, 4) == 0;
    if (self->repeats) {
        self->under_way[self->count++] = (packet){now + given.latency, reading};
    }
}

static int has_changed(const sensor *self, int i, value reading) {
    return fabs(reading - self->last) > given.deadband[i];
}

/* Noise goes with the pull, unless the other way keeps an unwelcome change from being sent. For
 * chatter it goes away from the last report. */
static void take_a_look(int mix, int i, int64_t now, seen *found) {
    sensor *const self = &sensors[i];
    const double pull = pulling[ON_READING + i], most = given.noise[i];
    const int must = self->heartbeat_due <= now;
    value with, against, plain;
    (void)read_sensor(mix, i, copysign(most, pull), &with);
    (void)read_sensor(mix, i, -copysign(most, pull), &against);
    (void)read_sensor(mix, i, most * (2 * uniform() - 1), &plain);
    value reading = whimsical(playing) ? plain : with;
    if (playing->chatter) {
        reading = fabs(with - self->last) > fabs(against - self->last) ? with : against;
    } else if (!must && pull * (with - self->newest) < 0 && !has_changed(self, i, against)) {
        reading = against;
    }
    if (must || has_changed(self, i, reading)) {
        send(self, reading, pull, now, found);
        /* The count of reports is for a sensor that beats at one of its looks. */
        const int64_t spare = playing->chatter ? given.heartbeat % given.interval : 0;
        self->heartbeat_due = now + given.heartbeat - spare;
    }
    /* A sensor may look sooner than it must, which shifts its phase. */
    const int sooner = !playing->chatter && whimsical(playing);
    self->next_look = now + given.interval - (sooner ? share_of(given.interval / 2) : 0);
}

/* Do all that is due now. Returns the time of the next event, or `until` if that is sooner. */
static int64_t radio_run(int mix, int64_t now, int64_t until, seen *found) {
    for (int i = 0; i < SENSORS; ++i) {
        sensor *const self = &sensors[i];
        if (self->next_look <= now || self->heartbeat_due <= now) {
            take_a_look(mix, i, now, found);
        }
        while (self->count > 0 && self->under_way[0].arrival <= now) {
            (void)ID(reports_take)(&running.controller, i, self->under_way[0].reading);
            memmove(self->under_way, self->under_way + 1, (size_t)--self->count * sizeof(packet));
        }
        until = self->next_look < until ? self->next_look : until;
        until = self->heartbeat_due < until ? self->heartbeat_due : until;
        if (self->count > 0 && self->under_way[0].arrival < until) {
            until = self->under_way[0].arrival;
        }
    }
    return until;
}

static void radio_next_sample(int64_t period) {
    for (int i = 0; i < SENSORS; ++i) {
        sensors[i].next_look -= period;
        sensors[i].heartbeat_due -= period;
        for (int k = 0; k < sensors[i].count; ++k) {
            sensors[i].under_way[k].arrival -= period;
        }
    }
}
