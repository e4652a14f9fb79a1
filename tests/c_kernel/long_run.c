/* The exported loop on a long run. Each sample reads its targets and readings as raw values, and
 * writes a 32-bit mask of the sensors that spoke and then the outputs. */
#include <stdio.h>

#include "d.h"

#if REPORTS
static d_reporter reporter; /* all zeros will do */
static d_reports controller;

static void start(void) {
    d_reports_init(&controller);
}

static uint32_t sample(const d_value *target, const d_value *reading, d_value *output) {
    uint32_t sent = 0;
    (void)d_reports_setpoint(&controller, target);
    for (int i = 0; i < d_sensors; ++i) {
        if (d_reporter_due(&reporter, i, reading[i])) {
            (void)d_reports_take(&controller, i, reading[i]);
            sent |= UINT32_C(1) << i;
        }
    }
    (void)d_reports_step(&controller, output);
    return sent;
}
#else
static d_trigger trigger;
static d_law law;

static void start(void) {
    d_trigger_init(&trigger);
    d_law_init(&law);
}

static uint32_t sample(const d_value *target, const d_value *reading, d_value *output) {
    d_message message;
    (void)d_setpoint(&trigger, target);
    (void)d_sense(&trigger, reading, &message);
    (void)d_control(&law, &message, output);
    return message.sent;
}
#endif

int main(void) {
    d_value given[d_targets + d_sensors], output[d_actuators];
    start();
    while (fread(given, sizeof given, 1, stdin) == 1) {
        const uint32_t sent = sample(given, &given[d_targets], output);
        fwrite(&sent, sizeof sent, 1, stdout);
        fwrite(output, sizeof output, 1, stdout);
    }
    return !d_self_test();
}
