/* For Frama-C's Eva: any number of samples, with any readings, targets and messages. The law does
 * not get the trigger's message but an arbitrary one, as if the link had failed in every way. */
#include "proved.h"

volatile proved_value any_value;
volatile proved_mask any_mask;

/* Eva prints that it got to each of these. */
void Frama_C_show_each_sample(void);
void Frama_C_show_each_failure(void);

int main(void) {
    proved_trigger trigger;
    proved_law law;
    proved_trigger_init(&trigger);
    proved_law_init(&law);
#ifdef PROVED_REPORTS
    proved_reporter reporter;
    proved_reports controller;
    proved_reporter_init(&reporter);
    proved_reports_init(&controller);
#endif
    while (any_mask != 0) {
        proved_value reading[proved_sensors];
        proved_value output[proved_actuators];
        proved_message message;
        for (int i = 0; i < proved_sensors; ++i) {
            reading[i] = any_value;
            message.value[i] = any_value;
        }
        message.sent = any_mask;
#ifdef PROVED_TARGETS
        proved_value target[proved_targets];
        for (int t = 0; t < proved_targets; ++t) {
            target[t] = any_value;
            message.goal[t] = any_value;
        }
        message.aimed = any_mask != 0;
        (void)proved_setpoint(&trigger, target);
#endif
#ifdef PROVED_REPORTS
        (void)proved_reporter_due(&reporter, (int)any_mask - 1, reading[0]);
        (void)proved_reports_setpoint(&controller, target);
        (void)proved_reports_take(&controller, (int)any_mask - 1, reading[0]);
        proved_reports_enable(&controller, any_mask);
        (void)proved_reports_step(&controller, output);
#endif
        (void)proved_law_level(&law, &message);
        (void)proved_control(&law, &message, output);
        (void)proved_trigger_level(&trigger, reading);
        (void)proved_sense(&trigger, reading, &message);
        Frama_C_show_each_sample();
        if (trigger.watch.failed != 0) {
            Frama_C_show_each_failure();
        }
    }
    return 0;
}
