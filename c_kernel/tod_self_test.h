/* Written by todkit: the known-answer test of a design on its target. MIT licence. */

TOD_API int tod_self_test(void) {
    tod_trigger trigger;
    tod_law law;
    int passed = 1;
    tod_trigger_init(&trigger);
    tod_law_init(&law);
    for (int k = 0; k < TOD_TEST_SAMPLES; ++k) {
        /* Through a volatile pointer, so that the chip answers and not the compiler. */
        const tod_value *const volatile reading = &TOD_K(test_reading)[k * TOD_SENSORS];
        tod_message message;
        tod_value output[TOD_ACTUATORS];
        TOD_IF_TARGETS((void)tod_setpoint(&trigger, &TOD_K(test_target)[k * TOD_TARGETS]));
        (void)tod_sense(&trigger, reading, &message);
        (void)tod_control(&law, &message, output);
        passed &= message.sent == TOD_K(test_sent)[k];
        for (int r = 0; r < TOD_ACTUATORS; ++r) {
            const tod_value expected = TOD_K(test_output)[k * TOD_ACTUATORS + r];
            /* A relay would hide the law's arithmetic. */
            const tod_value found = TOD_RELAY ? tod_raw_output(&law, r, law.u[r]) : output[r];
            passed &= TOD_EQUAL(found, expected);
        }
    }
    return passed;
}
