/* Part of body.h: sensors that only report, each on its own clock, and the controller that hears
 * them. The plain baselines of the other links run here too. */

typedef struct {
    tod_reporter reporter;
    tod_reports controller;
    double look[MAX_SENSORS];   /* when each sensor next looks at its reading, in samples */
    double before[MAX_SENSORS]; /* its y at the last sample */
    int arrival[MAX_SENSORS];   /* the sample that gets its last report */
    burst bursts[MAX_SENSORS];
} TOD_ID(reporting_node);

static void TOD_ID(start_reporting)(const tod_design *design, const host_loop *loop,
                                    TOD_ID(reporting_node) * node, block *self, int l) {
    memset(node, 0, sizeof *node);
    node->reporter.design = node->controller.design = node->controller.law.design = design;
    tod_reporter_init(&node->reporter);
    tod_reports_init(&node->controller);
    for (int i = 0; i < design->sensors; ++i) {
        node->bursts[i].place = i == 0 ? self->place[l] : draw_place(self, &loop->timing, l);
    }
}

/* Sensor i's reading at a time within the sample that ends at k, on a straight line. */
HOST_INLINE double TOD_ID(reading_at)(const host_loop *loop, const TOD_ID(reporting_node) * node,
                                      const block *self, int l, int i, double age) {
    if (age == 0) {
        return self->reading[i].lane[l];
    }
    const double y = self->y[i].lane[l] + age * (node->before[i] - self->y[i].lane[l]);
    const double counts = (loop->sensor_offset[i] + y) / loop->sensor_unit[i];
    return loop->whole_readings ? rint(counts) : counts;
}

/* The looks of sensor i up to sample k. Returns how many reports it sent. None overtakes another.
 */
HOST_INLINE int TOD_ID(report)(const tod_design *design, const host_loop *loop, int k,
                               TOD_ID(reporting_node) * node, block *self, int l, int i) {
    const host_timing *const timing = &loop->timing;
    int count = 0;
    while (node->look[i] <= k) {
        const double time = node->look[i];
        const double counts = TOD_ID(reading_at)(loop, node, self, l, i, k - time);
        const tod_value reading = TOD_ID(sensed)(design, i, wrapped(loop, i, counts));
        const int first = time == 0;
        node->look[i] += loop->interval * (first && timing->of_reports ? draw_share(self, l) : 1);
        if (!tod_reporter_due(&node->reporter, i, reading)) {
            continue;
        }
        ++count;
        if (timing->of_reports ? !first && loses_report(self, timing, l, &node->bursts[i])
                               : self->lost[l] > 0) {
            self->lost[l] |= timing->of_reports;
            continue;
        }
        const double latency = timing->latency > 0 ? timing->latency * draw_share(self, l) : 0;
        const int arrival = (int)ceil(time + latency);
        node->arrival[i] = arrival > node->arrival[i] ? arrival : node->arrival[i];
        *in_flight(self, loop, node->arrival[i], l, i) = (flight){1, reading};
    }
    node->before[i] = self->y[i].lane[l];
    return count;
}

static void TOD_ID(step_reporting)(const tod_design *design, const host_loop *loop, int k,
                                   TOD_ID(reporting_node) * node, block *self, int l,
                                   const host_trace *trace) {
    tod_reports *const controller = &node->controller;
    tod_value output[MAX_ACTUATORS];
    tod_mask sent = 0;
    if (loop->timing.of_reports) {
        self->lost[l] = 0;
    }
    for (int i = 0; i < design->sensors; ++i) {
        const int count = TOD_ID(report)(design, loop, k, node, self, l, i);
        flight *const arrived = in_flight(self, loop, k, l, i);
        if (count > 0) {
            const uint64_t further = (uint64_t)count - 1; /* than `sent` can say */
            sent |= TOD_BIT(i);
            self->transmissions[l] += further;
            self->up[l] += further;
        }
        if (arrived->full) {
            arrived->full = 0;
            (void)tod_reports_take(controller, i, (tod_value)arrived->reading);
        }
    }
    const int ran = tod_reports_step(controller, output);
    TOD_ID(count_sent)(loop, self, l, k, sent);
    TOD_ID(account)(&controller->law, loop, self, l, sent, controller->faults, ran, output);
    TOD_ID(note)(trace, k, design->lower, sent, controller->faults);
}
