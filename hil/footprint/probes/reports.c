/* One sample on the reports bus: the reporter looks at each reading, and the controller takes those
 * that are due and steps. A side that runs alone finds the mask of those in tod_probe_message. */
#include PROBE_HEADER

PROBE(reporter) tod_probe_trigger;
PROBE(reports) tod_probe_law;
PROBE(mask) tod_probe_message;
PROBE(value) tod_probe_reading[PROBE(sensors)];
PROBE(value) tod_probe_output[PROBE(actuators)];

void tod_probe_start(void) {
#ifndef PROBE_NO_SENSOR
    PROBE(reporter_init)(&tod_probe_trigger);
#endif
#ifndef PROBE_NO_CONTROLLER
    PROBE(reports_init)(&tod_probe_law);
#endif
}

#if defined(PROBE_TARGETS) && !defined(PROBE_NO_CONTROLLER)
PROBE(value) tod_probe_target[PROBE(targets)];

void tod_probe_aim(void) {
    (void)PROBE(reports_setpoint)(&tod_probe_law, tod_probe_target);
}
#endif

void tod_probe_sample(void) {
#ifndef PROBE_NO_SENSOR
    PROBE(mask) due = 0;
    for (int i = 0; i < PROBE(sensors); ++i) {
        due |= (PROBE(mask))PROBE(reporter_due)(&tod_probe_trigger, i, tod_probe_reading[i]) << i;
    }
    tod_probe_message = due;
#endif
#ifndef PROBE_NO_CONTROLLER
    for (int i = 0; i < PROBE(sensors); ++i) {
        if ((tod_probe_message >> i & 1) != 0) {
            (void)PROBE(reports_take)(&tod_probe_law, i, tod_probe_reading[i]);
        }
    }
    (void)PROBE(reports_step)(&tod_probe_law, tod_probe_output);
#endif
}
