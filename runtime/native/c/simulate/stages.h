/* Targets and loads, and how the loop responds when they change. */

/* Each run's own part of the steady load. */
static void draw_steady_loads(block *self, const host_stages *stages) {
    memset(self->steady, 0, (size_t)stages->loads * sizeof(lanes));
    jitter(self, self->steady, stages->spread, stages->loads);
}

static void begin_stage(block *self, const host_loop *loop, int stage) {
    const host_stages *const stages = &loop->stages;
    for (int j = 0; j < loop->states; ++j) {
        for (int l = 0; l < LANES; ++l) {
            double x = stages->equilibrium[stage * loop->states + j];
            for (int d = 0; d < stages->loads; ++d) {
                x += stages->equilibrium_per_load[j * stages->loads + d] * self->steady[d].lane[l];
            }
            self->equilibrium[j].lane[l] = x;
        }
    }
    for (int l = 0; l < LANES; ++l) {
        self->restless.lane[l] = 1;
    }
}

HOST_INLINE void apply_loads(block *self, const host_stages *stages, int stage, lanes *load) {
    for (int d = 0; d < stages->loads; ++d) {
        const double scheduled = stages->load[stage * stages->loads + d];
        EACH_PACK {
            load[d].part[p] = scheduled + self->steady[d].part[p];
        }
    }
    jitter(self, load, stages->varying, stages->loads);
}

/* x minus the equilibrium, and each sensor's share of that, the short way round. */
HOST_INLINE void find_errors(block *self, const host_loop *loop, const lanes *x) {
    for (int j = 0; j < loop->states; ++j) {
        EACH_PACK {
            self->error[j].part[p] = x[j].part[p] - self->equilibrium[j].part[p];
        }
    }
    multiply(self->distance, &self->C, loop->sensors, self->error);
    for (int i = 0; loop->wrap != NULL && i < loop->sensors; ++i) {
        const double wrap = loop->wrap[i] * loop->sensor_unit[i];
        for (int l = 0; wrap > 0 && l < self->used; ++l) {
            const double turns = floor(self->distance[i].lane[l] / wrap + 0.5);
            self->distance[i].lane[l] -= turns * wrap;
            for (int j = 0; j < loop->states; ++j) {
                self->error[j].lane[l] -= turns * loop->stages.turn[i * loop->states + j];
            }
        }
    }
}

HOST_INLINE double larger(double a, double b) {
    return a > b ? a : b;
}

HOST_INLINE double band_of(const host_stages *stages, int w, const response *seen) {
    return larger(stages->band[w], stages->band_share * larger(seen->above, seen->below));
}

HOST_INLINE int is_new_target(const host_stages *stages, int stage, int w) {
    const int at = stage * stages->targets + w;
    return stages->targets > 0 && stages->target[at] != stages->target[at - stages->targets];
}

/* The band grows with the largest distance so far. That one is outside it, so only the final band
 * bears on the settling time. The errors count from when a new target is first reached. */
HOST_INLINE void watch(block *self, const host_stages *stages, int stage, int k) {
    const int first = k == stages->start[stage];
    for (int w = 0; w < stages->watched; ++w) {
        const lanes *const distances = &self->distance[(int)stages->sensor[w]];
        const int aimed = first && (stage == 0 || is_new_target(stages, stage, w));
        for (int l = 0; l < self->used; ++l) {
            response *const seen = &self->responses[w][l];
            const double distance = distances->lane[l];
            if (first) {
                *seen = (response){distance, 0, 0, k, aimed ? (distance > 0 ? 1 : -1) : seen->side};
            }
            if (seen->side * distance <= stages->band[w]) {
                seen->side = 0;
                self->worst_error.lane[l] = larger(fabs(distance), self->worst_error.lane[l]);
                self->squared_errors.lane[l] += distance * distance;
                ++self->error_count.lane[l];
            }
            seen->above = larger(distance, seen->above);
            seen->below = larger(-distance, seen->below);
            seen->settled = fabs(distance) <= band_of(stages, w, seen) ? seen->settled : k + 1;
        }
    }
}

static void end_stage(block *self, const host_stages *stages, int stage, host_totals *totals) {
    const double start = stages->start[stage], length = stages->start[stage + 1] - start;
    for (int w = 0; w < stages->watched; ++w) {
        host_response *const sum = &totals->response[stage * stages->watched + w];
        for (int l = 0; l < self->used; ++l) {
            const response *const seen = &self->responses[w][l];
            if (!isfinite(self->energy.lane[l])) {
                sum->overshoot = sum->largest = INFINITY;
                continue;
            }
            /* A target that is never reached counts with what was left of the way. */
            if (stage + 1 == stages->count || is_new_target(stages, stage + 1, w)) {
                const double left = fabs(self->distance[(int)stages->sensor[w]].lane[l]);
                self->worst_error.lane[l] = larger(left, self->worst_error.lane[l]);
            }
            const double largest = larger(seen->above, seen->below);
            sum->first += fabs(seen->first);
            sum->overshoot += seen->first < 0   ? seen->above
                              : seen->first > 0 ? seen->below
                                                : largest;
            sum->largest += largest;
            sum->band += band_of(stages, w, seen);
            if (seen->settled - start <= (1 - stages->calm_share) * length) {
                sum->settling += seen->settled - start;
                ++sum->settled;
            }
        }
    }
}
