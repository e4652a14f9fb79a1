/* Both roles under frames that are random but mostly well sealed, and readings of any bits.
 * NAME(x) is the design's, and TARGETS says whether it has a set point. */

static uint32_t NAME(draw)(void) {
    static uint32_t state = 1;
    state = state * 1664525u + 1013904223u;
    return state >> 8;
}

static void NAME(scramble)(NAME(value) * values, int count) {
    for (int i = 0; i < count; ++i) {
        for (unsigned k = 0; k < sizeof *values; ++k) {
            ((uint8_t *)&values[i])[k] = (uint8_t)NAME(draw)();
        }
        if (NAME(draw)() % 8 != 0) { /* or the sensors would fail, and the law never run */
            values[i] = NAME(sensor_offset)[i];
        }
    }
}

/* The number of samples in which the law ran, or -1 if an output left its range. */
static long NAME(any_frames)(long rounds) {
    static NAME(node) nodes[NAME(nodes)];
    static NAME(controller) controller;
    long ran = 0;
    uint32_t now = 0;
    (void)NAME(controller_init)(&controller, 1, now, 10000);
    for (int n = 0; n < NAME(nodes); ++n) {
        (void)NAME(node_init)(&nodes[n], n, now, 10000);
    }
    while (rounds-- > 0) {
        NAME(value) values[NAME(sensors)], output[NAME(actuators)];
        tod_can_frame frame;
        now += NAME(draw)() % 64 == 0 ? NAME(draw)() << 8 : 10000;
        NAME(scramble)(values, NAME(sensors));
        for (int n = 0; n < NAME(nodes); ++n) {
#if TARGETS
            (void)NAME(node_setpoint)(&nodes[n], values);
            (void)NAME(controller_setpoint)(&controller, values);
#endif
            (void)NAME(node_due)(&nodes[n], now);
            (void)NAME(node_step)(&nodes[n], values);
            (void)NAME(node_withdraws)(&nodes[n]);
            while (NAME(node_give)(&nodes[n], &frame)) {
                (void)NAME(controller_take)(&controller, &frame);
                (void)NAME(node_take)(&nodes[(n + 1) % NAME(nodes)], &frame, now);
            }
        }
        for (unsigned k = 0; k < sizeof frame.data; ++k) {
            frame.data[k] = (uint8_t)NAME(draw)();
        }
        NAME(tod_seal)
        (&controller.station, &frame, (unsigned)(NAME(draw)() % (NAME(can_ids) + 2)),
         (unsigned)(NAME(draw)() % 7), controller.station.sample);
        if (NAME(draw)() % 8 == 0) {
            frame.length = (uint8_t)NAME(draw)();
        }
        (void)NAME(controller_take)(&controller, &frame);
        (void)NAME(node_take)(&nodes[0], &frame, now);
        (void)NAME(controller_due)(&controller, now);
        NAME(controller_step)(&controller, output);
        (void)NAME(controller_withdraws)(&controller, now);
        ran += controller.status != TOD_LINK_SAFE;
        for (int r = 0; r < NAME(actuators); ++r) {
            if (!(output[r] - NAME(actuator_offset)[r] <= NAME(actuator_range)[r] &&
                  NAME(actuator_offset)[r] - output[r] <= NAME(actuator_range)[r])) {
                return -1;
            }
        }
        while (NAME(controller_give)(&controller, NAME(controller_next)(&controller), &frame)) {
            for (int n = 0; n < NAME(nodes); ++n) {
                (void)NAME(node_take)(&nodes[n], &frame, now);
            }
        }
    }
    return ran;
}
