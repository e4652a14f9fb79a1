/* Written by todkit: with hold = "model", the held values follow the plant's model. MIT licence.
 *
 * A row of `model` multiplies [held + centre, u], and gives the change over a sample. */

TOD_INLINE void tod_predictor_init(tod_law *self) {
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->held_carry[i] = 0;
    }
    for (int k = 0; k < TOD_DELAY * TOD_ACTUATORS; ++k) {
        self->u[TOD_ACTUATORS + k] = 0;
    }
}

/* Advance the held values by one sample, under the u that acts now. */
TOD_INLINE void tod_predict(tod_law *self) {
    if (!TOD_MODEL) {
        return;
    }
    const int width = TOD_SENSORS + TOD_ACTUATORS, queued = TOD_DELAY * TOD_ACTUATORS;
    tod_value *const queue = &self->u[TOD_DELAY > 0 ? TOD_ACTUATORS : 0];
    tod_sum change[TOD_MAX_SENSORS];
    for (int i = 0; i < TOD_SENSORS; ++i) {
        const tod_factor *const row = &TOD_K(model)[i * width];
        change[i] = tod_dot(row, self->held, TOD_SENSORS) +
                    tod_dot(&row[TOD_SENSORS], queue, TOD_ACTUATORS);
        if (TOD_TARGETS > 0) {
            TOD_IF_TARGETS(change[i] += tod_dot(row, self->aim.centre, TOD_SENSORS));
        }
    }
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->held[i] = tod_advance(self->held[i], change[i], &self->held_carry[i],
                                    TOD_K(model_shift)[i], TOD_K(sensor_range)[i]);
    }
    for (int k = 0; k < queued; ++k) {
        const int later = k + TOD_ACTUATORS;
        queue[k] = later < queued ? queue[later] : self->u[later - queued];
    }
}
