/* What crosses the link, where the link's own code does not run to say so. */

HOST_INLINE uint32_t count_bits(uint32_t bits) {
    bits -= bits >> 1 & 0x55555555u;
    bits = (bits & 0x33333333u) + (bits >> 2 & 0x33333333u);
    return ((bits + (bits >> 4)) & 0x0F0F0F0Fu) * 0x01010101u >> 24;
}

/* The heartbeats that fell due before sample k. They are counted late, since a lane whose kernel
 * is idle is not looked at. */
static void count_heartbeats(block *self, const host_packets *packets, int l, int k) {
    while (packets->heartbeat > 0 && self->next_heartbeat[l] < k) {
        const int now = self->next_heartbeat[l];
        int next = INT_MAX, spoke = 0;
        for (int n = 0; n < packets->nodes; ++n) {
            int *const due = &self->heartbeat_due[l][n];
            if (*due == now) {
                *due += packets->heartbeat;
                ++spoke;
            }
            next = *due < next ? *due : next;
        }
        self->up[l] += (uint64_t)spoke;
        self->down[l] += spoke > 0 && self->answered[l] != now + 1;
        self->next_heartbeat[l] = next;
    }
}

/* Sample k carries the readings of `sent`. One reply answers all the frames of a sample. */
static void count_frames(block *self, const host_packets *packets, int l, int k, uint32_t sent) {
    count_heartbeats(self, packets, l, k);
    for (int n = 0; n < packets->nodes; ++n) {
        const uint32_t own = sent & (uint32_t)packets->sensors[n];
        if (own != 0) {
            self->up[l] += packets->shared ? 1 : count_bits(own);
            self->heartbeat_due[l][n] = k + packets->heartbeat;
        }
    }
    self->down[l] += packets->heartbeat > 0;
    self->answered[l] = k + 1;
}
