/* Written by todkit: actuators that are relays, on for u's share of each window. MIT licence.
 *
 * In units of high - low, let d = u - low, and let e be the running sum of the relay's output less
 * d. A window has n samples. A pulse begins with the window, and goes on while it fits:
 *
 *     s more samples fit  if  e + s (1 - d) <= min(d (n - phase - s) / 2, n / 8) + 1/2,
 *
 * so it runs ahead by half of what the rest of the window will ask for, and e swings about 0. The
 * relay is also on whenever e - d < -(n / 8 + 1/2). After a switch it stays for its least time.
 * For any u, then, |e| <= n / 8 + the longer least time - 1/2, which is all that the proof uses.
 *
 * The code works in counts, and multiplies both inequalities by 8. */

/* The next sample begins a window, with the relay off and nothing owed. */
TOD_INLINE void tod_relay_restart(tod_law *self) {
    for (int r = 0; r < TOD_ACTUATORS; ++r) {
        self->relay.ahead[r] = 0;
        self->relay.wait[r] = 0;
        self->relay.on[r] = 0;
    }
    self->relay.phase = 0;
}

/* Should relay r be on, now that it is free to switch? */
TOD_INLINE int tod_relay_wanted(const tod_law *self, int r, tod_sum demand, tod_sum span) {
    const tod_sum ahead = self->relay.ahead[r];
    const tod_sum half = tod_repeated(span, 4), band = tod_repeated(span, TOD_K(relay_window));
    if (tod_repeated(ahead - demand, 8) + half < -band) {
        return 1;
    }
    if (!self->relay.on[r] && self->relay.phase != 0) {
        return 0;
    }
    /* cppcheck-suppress duplicateValueTernary */
    const uint16_t more = self->relay.on[r] ? 1 : TOD_K(relay_on);
    const uint16_t left = (uint16_t)(TOD_K(relay_window) - self->relay.phase - more);
    const tod_sum after = tod_repeated(ahead + tod_repeated(span - demand, more), 8) - half;
    return after <= band && after <= tod_repeated(tod_repeated(demand, left), 4);
}

/* What actuator r gets in this sample, about its offset. */
TOD_INLINE tod_value tod_switched(tod_law *self, int r) {
    const tod_sum span = (tod_sum)TOD_HIGH(r) - TOD_LOW(r);
    const tod_sum demand = (tod_sum)self->u[r] - TOD_LOW(r);
    uint8_t *const on = &self->relay.on[r];
    TOD_ASSERT(self->relay.phase < TOD_K(relay_window) && *on <= 1);
    if (self->relay.wait[r] > 0) {
        --self->relay.wait[r];
    } else if (tod_relay_wanted(self, r, demand, span) != *on) {
        *on = !*on;
        /* cppcheck-suppress duplicateValueTernary */
        self->relay.wait[r] = (uint16_t)((*on ? TOD_K(relay_on) : TOD_K(relay_off)) - 1);
    }
    self->relay.ahead[r] += *on ? span - demand : -demand;
    return *on ? TOD_HIGH(r) : TOD_LOW(r);
}

TOD_INLINE void tod_relay_advance(tod_law *self) {
    const uint16_t next = (uint16_t)(self->relay.phase + 1);
    self->relay.phase = next < TOD_K(relay_window) ? next : 0;
}
