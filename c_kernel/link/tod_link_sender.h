/* Written by todkit: the sensor's end of the link. tod_link.h describes it. MIT licence. */

typedef struct {
    TOD_DESIGN_MEMBER
    tod_frame_decoder decoder;
    TOD_LINK_DRAFT(tod_reply_bytes) in;
    uint8_t agreed;  /* the controller is known to hold what the twin holds */
    uint8_t waiting; /* for the acknowledgement of the last step's frame */
#if TOD_MAX_TARGETS > 0 || TOD_MAY_PREDICT
    uint8_t alone; /* no reply has come since the start */
#endif
#if TOD_MAX_TARGETS > 0
    uint8_t aimless; /* nothing has given a target since the start */
    uint8_t granted; /* the last request brought a goal, and it was taken */
#endif
    uint16_t quiet; /* samples since the last frame */

    /* For the caller to read. */
    tod_mask faults;      /* as NAME_sense returns them, of the last step */
    tod_message message;  /* of the last step */
    uint32_t unconfirmed; /* samples whose frame was not acknowledged in time */

    uint32_t sample; /* the number of the coming one, learnt from the controller */
    uint32_t ticket; /* tells the last refresh from any earlier one with that sample's number */
    uint32_t key;    /* of the frame that waits */
    tod_trigger trigger;
} tod_sender;

TOD_API void tod_sender_init(tod_sender *self, uint32_t boot) {
    self->unconfirmed = 0;
    self->message.sent = 0;
    self->faults = 0;
    self->agreed = 0;
    self->waiting = 0;
    self->quiet = 0;
    self->key = 0;
    self->ticket = tod_link_first_count(boot);
    /* Far from the controller's count, which will refuse the first frame and tell the right one. */
    self->sample = self->ticket + UINT32_C(0x80000000);
    TOD_IF_PREDICT(self->alone = 1);
    TOD_IF_TARGETS(self->alone = self->aimless = 1);
    TOD_IF_TARGETS(self->granted = 0);
    tod_trigger_init(&self->trigger);
    tod_frame_restart(&self->decoder);
}

#if TOD_MAX_TARGETS > 0
TOD_API tod_mask tod_sender_setpoint(tod_sender *self, const tod_value *target) {
    const tod_mask faults = tod_setpoint(&self->trigger, target);
    self->aimless = self->aimless && faults != 0;
    return faults;
}

/* Take the goal of a request, if it has one. The ticket tells a new one from an older one that
 * was held back. A reminder is for a sensor that has started again, and so has lost its target. */
TOD_INLINE void tod_sender_grant(tod_sender *self, const uint8_t *body) {
    tod_trigger *const trigger = &self->trigger;
    tod_value goal[TOD_MAX_TARGETS] = {0};
    const int is_new = body[0] == TOD_LINK_WISH;
    const int aimless = self->aimless && tod_same_goal(trigger->requested, goal, TOD_TARGETS);
    self->aimless = 0;
    self->granted = 0;
    if (body[0] != TOD_LINK_REQUEST &&
        (aimless || (is_new && tod_frame_unpack_32(body + 5) == self->ticket)) &&
        tod_unpack_goal(body + 9, goal, &trigger->twin.aim) != 0) {
        for (int t = 0; t < TOD_TARGETS; ++t) {
            trigger->requested[t] = goal[t];
        }
        trigger->pending = !tod_same_goal(goal, trigger->twin.aim.goal, TOD_TARGETS);
        self->granted = (uint8_t)is_new;
    }
}
#endif

/* Does this side move on by itself, in a way that a controller would take over? */
TOD_INLINE int tod_sender_runs_ahead(const tod_sender *self) {
    (void)self;
    /* cppcheck-suppress redundantCondition */
    return TOD_SLEW || (TOD_MODEL && TOD_STATES + TOD_DELAY > 0);
}

/* No frame is accepted before the first request, so the loop starts with it. Otherwise a controller
 * that starts late would be handed a finished ramp, or a twin that has wound up on its own. */
#if TOD_MAX_TARGETS > 0 || TOD_MAY_PREDICT
TOD_INLINE void tod_sender_meet(tod_sender *self, int asked) {
    if (asked && self->alone && tod_sender_runs_ahead(self)) {
        tod_trigger_restart(&self->trigger);
    }
    self->alone = 0;
}
#else
TOD_INLINE void tod_sender_meet(const tod_sender *self, int asked) {
    (void)self, (void)asked;
}
#endif

TOD_INLINE int tod_sender_is_asked(const tod_sender *self, int length) {
    const uint8_t head = *TOD_LINK_BODY(self->in);
    if (TOD_TARGETS > 0 && (head == TOD_LINK_WISH || head == TOD_LINK_REMINDER)) {
        return length == TOD_LINK_REQUEST_BODY + 4 + TOD_TARGETS * (int)sizeof(tod_value);
    }
    return head == TOD_LINK_REQUEST && length == TOD_LINK_REQUEST_BODY;
}

/* A reply has ended. */
TOD_OUTLINE void tod_sender_hear(tod_sender *self) {
    const int length = tod_frame_close(&self->decoder, TOD_LINK_FRAME(self->in), tod_reply_bytes);
    const uint8_t *const body = TOD_LINK_BODY(self->in);
    if (length > 0 && tod_sender_is_asked(self, length)) {
        if (tod_frame_is_intact(tod_link_key(TOD_K(hash), 0), body, body + length)) {
            self->sample = tod_frame_unpack_32(body + 1);
            self->unconfirmed += self->waiting;
            self->agreed = 0;
            self->waiting = 0;
            tod_sender_meet(self, 1);
            TOD_IF_TARGETS(tod_sender_grant(self, body));
        }
    } else if (length == 1 && self->waiting &&
               body[0] == tod_link_head(TOD_LINK_ACK, self->sample - 1u)) {
        /* The key holds the shared state, so this checks only if both sides have the same. */
        TOD_LINK_DRAFT(4 + tod_state_bytes + 1) draft;
        uint8_t *end = tod_pack_twin(tod_frame_pack_32(draft.bytes, self->ticket), &self->trigger);
        *end++ = body[0];
        *end = 0; /* GCC takes the pointer to it for a read */
        if (tod_crc(self->key, draft.bytes, end) == tod_frame_unpack_32(body + 1)) {
            self->agreed = 1;
            self->waiting = 0;
            tod_sender_meet(self, 0);
        }
    }
}

TOD_API void tod_sender_take(tod_sender *self, uint8_t byte) {
    if (byte != 0) {
        tod_frame_gather(&self->decoder, TOD_LINK_FRAME(self->in), tod_reply_bytes, byte);
    } else {
        tod_sender_hear(self);
    }
}

TOD_API uint16_t tod_sender_step(tod_sender *self, const tod_value *reading, uint8_t *frame) {
    const uint32_t sample = self->sample++;
    TOD_LINK_DRAFT(tod_frame_bytes) draft;
    /* cppcheck-suppress legacyUninitvar */
    uint8_t *const body = TOD_LINK_BODY(draft);
    uint8_t *end = body + 1;
    unsigned kind = TOD_LINK_DATA;
    TOD_ASSERT(self->agreed + self->waiting <= 1 && self->quiet < TOD_K(heartbeat));
    tod_frame_restart(&self->decoder); /* a reply that is still arriving is late */
    if (!self->agreed) {
        /* The state from before this sample, so that the law finds the trigger's E. */
        self->unconfirmed += self->waiting;
        end = tod_pack_twin(tod_frame_pack_32(end, ++self->ticket), &self->trigger);
        kind = TOD_LINK_REFRESH;
        TOD_IF_TARGETS(kind = self->granted ? TOD_LINK_GRANT : kind);
        TOD_IF_TARGETS(self->granted = 0);
    }
    self->faults = tod_sense(&self->trigger, reading, &self->message);
    if (kind == TOD_LINK_DATA && self->message.sent == 0 && ++self->quiet < TOD_K(heartbeat)) {
        return 0;
    }
    body[0] = tod_link_head(kind, sample);
    end = tod_pack_message(end, &self->message, &self->trigger);
    TOD_ASSERT(end - body <= tod_longest_body);
    self->quiet = 0;
    self->agreed = 0;
    self->waiting = 1;
    self->key = tod_link_key(TOD_K(hash), sample);
    return tod_frame_seal(tod_crc(self->key, body, end), body, end, frame, tod_longest_body);
}
