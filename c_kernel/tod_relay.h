/* Written by todkit: actuators that are relays, on for u's share of each window. MIT licence.
 *
 * At the first of a window's n samples, a relay owes the sum of u - low over the last n samples,
 * plus a carry. It is on for the first m, the count nearest to owed / (high - low) among 0, n, and
 * those that keep the least times on and off. A tie goes up, and the remainder is carried. So the
 * relay is u delayed by n - 1 samples, plus an error whose running sum is bounded for any u.
 *
 * m is found as the window passes, with no division: wherever the relay may switch off, it stays on
 * until the next such place if at least half of that stretch is still due. */

/* The next sample begins a window, and counts its u n times. */
TOD_INLINE void tod_relay_restart(tod_law *self) {
    self->relay.phase = 0;
    self->relay.running = 0;
}

/* The samples from this place in the window to the next at which the relay may switch off. */
TOD_INLINE uint16_t tod_relay_stretch(const tod_law *self, uint16_t phase) {
    (void)self;
    if (phase == 0) {
        return TOD_K(relay_on);
    }
    return phase < TOD_K(relay_window) - TOD_K(relay_off) ? 1 : TOD_K(relay_off);
}

/* What actuator r gets in this sample, about its offset. */
TOD_INLINE tod_value tod_switched(tod_law *self, int r) {
    const uint16_t phase = self->relay.phase;
    const tod_sum span = (tod_sum)TOD_HIGH(r) - TOD_LOW(r);
    const tod_sum demand = (tod_sum)self->u[r] - TOD_LOW(r);
    tod_sum *const owed = &self->relay.owed[r], *const due = &self->relay.due[r];
    uint16_t *const until = &self->relay.until[r];
    TOD_ASSERT(phase < TOD_K(relay_window));
    if (phase == 0) {
        *due = self->relay.running ? *due + (*owed + demand)
                                   : tod_repeated(demand, TOD_K(relay_window));
        *owed = 0;
        *until = 0;
    } else {
        *owed += demand;
    }
    if (phase == *until) {
        const uint16_t stretch = tod_relay_stretch(self, phase);
        const tod_sum worth = tod_repeated(span, stretch);
        if (*due + *due >= worth) {
            *due -= worth;
            *until = (uint16_t)(phase + stretch);
        }
    }
    return phase < *until ? TOD_HIGH(r) : TOD_LOW(r);
}

TOD_INLINE void tod_relay_advance(tod_law *self) {
    const uint16_t next = (uint16_t)(self->relay.phase + 1);
    self->relay.phase = next < TOD_K(relay_window) ? next : 0;
    self->relay.running = 1;
}
