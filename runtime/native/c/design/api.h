/* A design handed over at run time. Every number of every format is exactly a double, so Python
 * sees one interface. The fields are the tables of `Flashed`, flattened. */
typedef struct {
    int format, law, predicts, whole_outputs;
    int sensors, actuators, gains, states, delay;
    int ends, targets, slews, wraps, unwinds, follows, relays;
    int heartbeat, timeout, max_lost, clock_wait, clock_slack;
    uint32_t hash;
    const double *lower, *upper, *level_shift, *blend_shift, *breakpoint;
    const double *sensor_offset, *sensor_range, *deadband, *weight;
    const double *gain, *gain_shift, *actuator_offset, *actuator_range, *actuator_safe;
    const double *dynamics, *dynamics_shift, *state_range;
    const double *model, *model_shift;
    const double *sensor_min, *sensor_max, *wrap, *actuator_low, *actuator_high;
    const double *antiwindup, *follow, *follow_shift;
    const double *follower, *target_min, *target_max, *working_low, *working_high;
    const double *slew, *slew_share, *rest, *rest_shift, *feedforward, *feedforward_shift;
    const double *relay_window, *relay_on, *relay_off, *report_calls, *overdue;
} host_tables;

/* Copy the tables into the types of their format. Null if memory is short. */
void *host_design_open(const host_tables *tables);
void host_design_close(void *design);
