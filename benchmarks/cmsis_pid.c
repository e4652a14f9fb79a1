/* A second baseline: CMSIS-DSP's arm_pid_f32, between the same counts as textbook_pid.c. It is a
 * difference equation alone, with no saturation, anti-windup or filter, and a derivative that acts
 * on the error.
 *
 * footprint.py supplies the library's headers. textbook_design.h defines the coefficients. */
#include "controller_functions.h"
#include "textbook_design.h"

int16_t tod_probe_reading[1];
int16_t tod_probe_target[1];
int32_t tod_probe_output[1];

static arm_pid_instance_f32 pid;
static float setpoint;

/* What arm_pid_init_f32 works out, which would need the library's C files too. */
void tod_probe_start(void) {
    pid.A0 = KP + KI + UNFILTERED_KD;
    pid.A1 = -KP - 2 * UNFILTERED_KD;
    pid.A2 = UNFILTERED_KD;
    pid.state[0] = pid.state[1] = pid.state[2] = 0.0f;
    setpoint = OFFSET;
}

void tod_probe_aim(void) {
    setpoint = tod_probe_target[0];
}

void tod_probe_sample(void) {
    tod_probe_output[0] = (int32_t)arm_pid_f32(&pid, setpoint - tod_probe_reading[0]);
}
