/* Written by todkit: sensors that only report, and the controller that hears them. MIT licence.
 *
 * A report is a sensor's plain reading, sent by any means. Nothing answers it, and the two sides
 * share no clock. For a design named `room`:
 *
 *     sensor, each link.interval                  controller
 *     if (room_reporter_due(&r, 0, reading))      for each report that arrives
 *         send the reading                            room_reports_take(&c, 0, reading)
 *                                                 each period
 *                                                     room_reports_step(&c, output)
 *
 * No call may interrupt another on the same object. `sensor` counts from 0.
 *
 * The sensor. Any other that keeps the design's deadband, interval and heartbeat does as well.
 *   void NAME_reporter_init(NAME_reporter *)
 *       A reporter holds no pointer and no time, so it may be copied, or kept through a deep sleep.
 *       All zeros is the same as this call.
 *   int NAME_reporter_due(NAME_reporter *, int sensor, NAME_value reading)
 *       1 if this reading is to be sent: the first, one that is further than the deadband from the
 *       last one sent, and any that comes NAME_report_calls calls after it. 0 for no reading.
 *
 * The controller
 *   void NAME_reports_init(NAME_reports *)
 *   NAME_mask NAME_reports_setpoint(NAME_reports *, const NAME_value *target)
 *       Only with a set point. As NAME_setpoint.
 *   NAME_mask NAME_reports_take(NAME_reports *, int sensor, NAME_value reading)
 *       Returns 0 for a valid report. One past an end counts as that end, and is flagged until the
 *       next. No reading is no report. A sensor that does not exist gives the mask of all.
 *   int NAME_reports_step(NAME_reports *, NAME_value *output)
 *       Runs the law on the latest reports, and returns 1. Or gives the safe output and returns 0:
 *       until every sensor has reported and every target is set, after `timeout` steps without a
 *       report from some sensor, while one has failed, and while switched off. The integral and the
 *       ramp then stand still, and the derivative starts again with no kick.
 *   void NAME_reports_enable(NAME_reports *, int on)
 *       Switches the controller off or on. It starts on, and takes reports and targets either way.
 */

#define tod_reporter TOD_ID(reporter)
#define tod_reporter_init TOD_ID(reporter_init)
#define tod_reporter_due TOD_ID(reporter_due)
#define tod_reports TOD_ID(reports)
#define tod_reports_init TOD_ID(reports_init)
#define tod_reports_setpoint TOD_ID(reports_setpoint)
#define tod_reports_take TOD_ID(reports_take)
#define tod_reports_step TOD_ID(reports_step)
#define tod_reports_enable TOD_ID(reports_enable)

typedef struct {
    TOD_DESIGN_MEMBER
    tod_value last[TOD_MAX_SENSORS]; /* the reading that was sent last */
    uint16_t wait[TOD_MAX_SENSORS];  /* calls that may yet pass in silence */
} tod_reporter;

TOD_API void tod_reporter_init(tod_reporter *self) {
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->last[i] = 0;
        self->wait[i] = 0;
    }
}

TOD_API int tod_reporter_due(tod_reporter *self, int sensor, tod_value reading) {
    if (sensor < 0 || sensor >= TOD_SENSORS) {
        return 0;
    }
    const tod_sum change = TOD_SHORTEST((tod_sum)reading - self->last[sensor], sensor);
    const tod_sum deadband = (tod_sum)TOD_K(deadband)[sensor];
    const int due = self->wait[sensor] == 0 || change > deadband || change < -deadband;
    /* A counter that wraps may use every value of its type. */
    if (due && (tod_is_reading(reading) || (TOD_WRAPS && TOD_READABLE(sensor, reading)))) {
        self->last[sensor] = reading;
        self->wait[sensor] = (uint16_t)(TOD_K(report_calls) - 1);
        return 1;
    }
    if (self->wait[sensor] > 0) {
        --self->wait[sensor];
    }
    return 0;
}

typedef struct {
    TOD_DESIGN_MEMBER
    /* For the caller to read after a step. Bit i stands for sensor i. */
    uint8_t covered;  /* the law ran, no reading is flagged, and no report is overdue */
    tod_mask missing; /* not heard since the start, or for `timeout` steps */
    tod_mask faults;  /* the latest report was past an end */
    tod_watch watch;  /* its `failed` names the sensors that have failed */

    uint8_t enabled;
    tod_mask unaimed;                  /* targets that have not been set */
    uint16_t quiet[TOD_MAX_SENSORS];   /* steps since the last report, up to the timeout */
    tod_value latest[TOD_MAX_SENSORS]; /* raw, so that it does not depend on the set point */
    tod_law law;
} tod_reports;

#if TOD_MAX_TARGETS > 0
TOD_API tod_mask tod_reports_setpoint(tod_reports *self, const tod_value *target) {
    tod_aim *const aim = &self->law.aim;
    tod_mask faults = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        if (tod_target_valid(aim, t, target[t])) {
            aim->goal[t] = tod_goal_of(aim, t, target[t]);
            self->unaimed &= (tod_mask)~TOD_BIT(t);
        } else {
            faults = TOD_WITH(faults, TOD_K(follower)[t]);
        }
    }
    return faults;
}
#endif

TOD_API void tod_reports_init(tod_reports *self) {
    self->covered = 0;
    self->missing = TOD_ALL_SENSORS;
    self->faults = 0;
    self->enabled = 1;
    self->unaimed = 0;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        self->unaimed = TOD_WITH(self->unaimed, t);
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->quiet[i] = TOD_K(timeout);
        self->latest[i] = TOD_K(sensor_offset)[i];
    }
    tod_watch_init(&self->watch);
    tod_law_init(&self->law);
}

TOD_API void tod_reports_enable(tod_reports *self, int on) {
    self->enabled = on != 0;
}

TOD_API tod_mask tod_reports_take(tod_reports *self, int sensor, tod_value reading) {
    if (sensor < 0 || sensor >= TOD_SENSORS) {
        return TOD_ALL_SENSORS;
    }
    const tod_mask bit = TOD_BIT(sensor), fault = TOD_READABLE(sensor, reading) ? 0 : bit;
    if (fault == 0 || TOD_PAST_END(sensor, reading)) {
        self->latest[sensor] = fault == 0 ? reading : TOD_END(sensor, reading);
        self->quiet[sensor] = 0;
        self->faults = (tod_mask)((self->faults & ~bit) | fault);
    }
    return fault;
}

TOD_API int tod_reports_step(tod_reports *self, tod_value *output) {
    tod_law *const law = &self->law;
    int overdue = 0;
    TOD_ASSERT(self->enabled <= 1 && tod_law_is_sound(law));
    self->missing = 0;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        if (self->quiet[i] >= TOD_K(timeout)) {
            self->missing = TOD_WITH(self->missing, i);
        } else {
            overdue |= ++self->quiet[i] > TOD_K(overdue);
        }
    }
    tod_watch_count(&self->watch, self->faults, TOD_K(timeout));
    if (!self->enabled || (self->missing | self->unaimed | self->watch.failed) != 0) {
        self->covered = 0;
        tod_pause(law, output);
        return 0;
    }
    self->covered = !overdue && self->faults == 0;
    TOD_IF_TARGETS((void)tod_steer(law, law->aim.goal));
    for (int i = 0; i < TOD_SENSORS; ++i) {
        tod_hold(law, (unsigned)i, TOD_DEVIATION(i, self->latest[i], TOD_CENTRE(law->aim, i)));
    }
    tod_act(law, TOD_K(lower));
    tod_output(law, output);
    return 1;
}
