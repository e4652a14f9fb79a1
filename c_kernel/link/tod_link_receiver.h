/* Written by todkit: the controller's end of the link. tod_link.h describes it. MIT licence. */

typedef struct {
    TOD_DESIGN_MEMBER
    uint8_t heard;   /* a frame was accepted for the coming sample */
    uint8_t alarmed; /* something else arrived */
    uint16_t quiet;  /* samples since the last accepted frame, up to the timeout */
    uint16_t burst;  /* samples in a row that may have been lost, as far as is known */
    uint8_t status;  /* for the caller to read */
    tod_frame_decoder decoder;
    TOD_LINK_DRAFT(tod_frame_bytes) in;
    tod_message message;
    uint32_t sample; /* the number of the coming one */
    uint32_t ticket; /* of the last refresh */
    uint32_t key;    /* of the last frame */

    /* For the caller to read. */
    uint32_t refused;  /* frames that were corrupt, late, foreign or out of range */
    uint32_t unsure;   /* samples whose status was not TOD_LINK_OK */
    uint32_t overruns; /* steps that found a reset, or that more than max_lost may have been lost */

#if TOD_MAX_TARGETS > 0
    uint8_t requesting;                   /* one of TOD_WISH_* */
    tod_value requested[TOD_MAX_TARGETS]; /* the goal that this chip's program asked for last */
#endif
    tod_law law;
} tod_receiver;

TOD_INLINE void tod_receiver_start(tod_receiver *self, uint32_t boot) {
    self->refused = 0;
    self->unsure = 0;
    self->overruns = 0;
    self->status = TOD_LINK_SAFE;
    self->heard = 0;
    self->alarmed = 0;
    self->quiet = 0;
    self->burst = 0;
    self->sample = tod_link_first_count(boot);
    self->ticket = 0;
    self->key = 0;
    self->message.sent = 0;
    TOD_IF_TARGETS(self->message.aimed = 0);
    TOD_IF_TARGETS(self->requesting = TOD_WISH_NONE);
    tod_law_init(&self->law);
    tod_frame_restart(&self->decoder);
}

#if TOD_MAX_TARGETS > 0
TOD_API tod_mask tod_receiver_setpoint(tod_receiver *self, const tod_value *target) {
    const tod_aim *const aim = &self->law.aim;
    const int open = self->requesting >= TOD_WISH_NEW;
    const tod_value *const told = tod_goal_in(&self->message); /* but not yet acted on */
    tod_mask faults = 0;
    int valid = 0, same = 1;
    for (int t = 0; t < TOD_TARGETS; ++t) {
        const tod_value before = open ? self->requested[t] : told != 0 ? told[t] : aim->goal[t];
        if (tod_target_valid(aim, t, target[t])) {
            self->requested[t] = tod_goal_of(aim, t, target[t]);
            same &= TOD_EQUAL(self->requested[t], before);
            valid = 1;
        } else {
            faults = TOD_WITH(faults, TOD_K(follower)[t]);
            self->requested[t] = before;
        }
    }
    /* Unless all is well, the sensor's goal may be another than the law's. */
    if (!same || (valid && !open && self->status != TOD_LINK_OK)) {
        self->requesting = TOD_WISH_NEW;
    } else if (valid && !open) {
        self->requesting = TOD_WISH_MET;
    }
    return faults;
}

/* Add to a request the goal that this chip's program asked for, if there is one. */
TOD_INLINE uint8_t *tod_receiver_ask(tod_receiver *self, uint8_t *body, uint8_t *end) {
    if (self->requesting == TOD_WISH_NONE) {
        return end;
    }
    self->requesting = self->requesting == TOD_WISH_MET ? TOD_WISH_MET : TOD_WISH_SENT;
    body[0] = self->requesting == TOD_WISH_MET ? TOD_LINK_REMINDER : TOD_LINK_WISH;
    return tod_pack_values(tod_frame_pack_32(end, self->ticket), self->requested, TOD_TARGETS);
}

TOD_INLINE void tod_receiver_keep_goal(tod_receiver *self, const tod_message *message,
                                       unsigned kind) {
    self->message.aimed = message->aimed;
    for (int t = 0; message->aimed && t < TOD_TARGETS; ++t) {
        self->message.goal[t] = message->goal[t];
    }
    if (kind == TOD_LINK_GRANT && self->requesting == TOD_WISH_SENT) {
        self->requesting = TOD_WISH_MET;
    }
}

/* A request that was met lapses once the sensor's program has set another target. */
TOD_INLINE void tod_receiver_review(tod_receiver *self) {
    if (self->requesting == TOD_WISH_MET &&
        !tod_same_goal(self->requested, self->law.aim.goal, TOD_TARGETS)) {
        self->requesting = TOD_WISH_NONE;
    }
}
#endif

TOD_OUTLINE uint16_t tod_receiver_request(tod_receiver *self, uint8_t *reply) {
    uint8_t *const body = TOD_LINK_BODY(self->in); /* free between frames */
    uint8_t *end = tod_frame_pack_32(body + 1, self->sample);
    body[0] = TOD_LINK_REQUEST;
    TOD_IF_TARGETS(end = tod_receiver_ask(self, body, end));
    return tod_frame_seal(tod_crc(tod_link_key(TOD_K(hash), 0), body, end), body, end, reply,
                          tod_longest_reply);
}

TOD_INLINE uint16_t tod_receiver_acknowledge(tod_receiver *self, uint8_t *reply) {
    uint8_t *const body =
        tod_pack_state(tod_frame_pack_32(self->in.bytes, self->ticket), &self->law);
    body[0] = tod_link_head(TOD_LINK_ACK, self->sample - 1u);
    const uint32_t crc = tod_crc(self->key, self->in.bytes, body + 1);
    return tod_frame_seal(crc, body, body + 1, reply, 1);
}

TOD_API uint16_t tod_receiver_init(tod_receiver *self, uint32_t boot, uint8_t *reply) {
    tod_receiver_start(self, boot);
    return tod_receiver_request(self, reply);
}

/* Take in the decoded frame, whole or not at all. A second copy changes nothing. */
TOD_INLINE int tod_receiver_accept(tod_receiver *self, const uint8_t *end) {
    const uint8_t *const body = TOD_LINK_BODY(self->in);
    self->key = tod_link_key(TOD_K(hash), self->sample);
    if (!tod_frame_is_intact(self->key, body, end)) {
        return 0;
    }
    const unsigned kind = body[0] ^ tod_link_head(0, self->sample);
    const int refresh = kind == TOD_LINK_REFRESH || (TOD_TARGETS > 0 && kind == TOD_LINK_GRANT);
    /* Data builds on the shared state, which a receiver that has gone safe no longer has. */
    if (!refresh && (kind != TOD_LINK_DATA || self->status == TOD_LINK_SAFE)) {
        return 0;
    }
    const uint8_t *const tail = refresh ? tod_state_fits(body + 5, &self->law) : body + 1;
    tod_message message;
    const int found = tail != 0 ? tod_unpack_message(tail, end, &message, &self->law) : 0;
    if (found <= 0) {
        self->status = found < 0 ? TOD_LINK_SAFE : self->status;
        return 0;
    }
    self->message.sent = message.sent;
    for (int i = 0; i < TOD_SENSORS; ++i) {
        self->message.value[i] = message.value[i];
    }
    TOD_IF_TARGETS(tod_receiver_keep_goal(self, &message, kind));
    if (!self->heard) {
        self->burst = 0;
    }
    if (refresh) {
        /* Each refresh has the next ticket, and the first of them may follow a lost message. */
        const uint32_t ticket = tod_frame_unpack_32(body + 1);
        const uint32_t missed = ticket - self->ticket - 1u;
        const unsigned news = tod_keep_state(body + 5, &self->law);
        self->ticket = ticket;
        if (missed <= self->quiet) {
            self->burst = (uint16_t)(missed + (missed < self->quiet && (missed | news) != 0));
        } else if (!self->heard) {
            self->burst = TOD_LINK_RESTARTED;
        }
    }
    return 1;
}

/* A frame has ended. */
TOD_OUTLINE void tod_receiver_hear(tod_receiver *self) {
    const int length = tod_frame_close(&self->decoder, TOD_LINK_FRAME(self->in), tod_frame_bytes);
    if (length > 0 && tod_receiver_accept(self, TOD_LINK_BODY(self->in) + length)) {
        self->heard = 1;
    } else if (length != 0) {
        self->alarmed = 1;
        ++self->refused;
    }
}

TOD_API void tod_receiver_take(tod_receiver *self, uint8_t byte) {
    if (byte != 0) {
        tod_frame_gather(&self->decoder, TOD_LINK_FRAME(self->in), tod_frame_bytes, byte);
    } else {
        tod_receiver_hear(self);
    }
}

/* A step, but for its reply. */
TOD_INLINE void tod_receiver_act(tod_receiver *self, tod_value *output) {
    TOD_ASSERT(self->status <= TOD_LINK_SAFE && self->quiet <= TOD_K(timeout));
    ++self->sample;
    if (tod_frame_is_arriving(&self->decoder)) { /* and so it is late */
        tod_frame_restart(&self->decoder);
        self->alarmed = 1;
        ++self->refused;
    }
    if (self->heard) {
        self->overruns += self->burst > TOD_MAX_LOST && self->status != TOD_LINK_SAFE;
        self->burst = 0;
        self->quiet = 0;
        self->status = TOD_LINK_OK;
    } else if (self->status == TOD_LINK_SAFE || ++self->quiet >= TOD_K(timeout)) {
        self->overruns += self->status != TOD_LINK_SAFE;
        self->status = TOD_LINK_SAFE;
    } else if (self->status == TOD_LINK_DOUBT || self->alarmed || self->quiet >= TOD_K(heartbeat)) {
        self->overruns += ++self->burst > TOD_MAX_LOST;
        self->status = TOD_LINK_DOUBT;
    }
    if (self->status == TOD_LINK_SAFE) {
        tod_safe_output(&self->law, output);
    } else {
        (void)tod_control(&self->law, &self->message, output);
    }
    TOD_IF_TARGETS(tod_receiver_review(self));
    self->message.sent = 0;
    self->heard = 0;
    self->alarmed = 0;
}

/* The reply to a step. With `ask` it is a request, even though nothing is amiss. */
TOD_INLINE uint16_t tod_receiver_answer(tod_receiver *self, int heard, int ask, uint8_t *reply) {
    TOD_IF_TARGETS(ask |= self->requesting >= TOD_WISH_NEW);
    if (self->status != TOD_LINK_OK) {
        ++self->unsure;
    } else if (!ask) {
        return heard ? tod_receiver_acknowledge(self, reply) : 0;
    }
    return tod_receiver_request(self, reply);
}

TOD_API uint16_t tod_receiver_step(tod_receiver *self, tod_value *output, uint8_t *reply) {
    const uint8_t heard = self->heard;
    tod_receiver_act(self, output);
    return tod_receiver_answer(self, heard, 0, reply);
}
