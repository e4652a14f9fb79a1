/* The per-format half of host.c. */

typedef char TOD_ID(frame_fits)[tod_frame_bytes <= sizeof((host_link_step *)0)->frame ? 1 : -1];

/* Beside the link runs the bare kernel, which shares no code with it: `trigger` sees the same
 * readings, `law` gets its message, and `deaf` gets none. They define agreement and loss. */
typedef struct {
    int format;
    tod_sender sender;
    tod_timed timed; /* without time, only its receiver runs */
    tod_trigger trigger;
    tod_law law, deaf;
    tod_message message;
} TOD_ID(link);

static void *TOD_ID(link_open)(const void *object) {
    const tod_design *const design = (const tod_design *)object;
    TOD_ID(link) *const link = (TOD_ID(link) *)calloc(1, sizeof(TOD_ID(link)));
    if (link != NULL) {
        link->format = TOD_FORMAT;
        link->sender.design = design;
        link->timed.receiver.design = design;
        TOD_ID(start)(design, &link->sender.trigger, &link->timed.receiver.law);
        TOD_ID(start)(design, &link->trigger, &link->law);
        link->deaf = link->law;
    }
    return link;
}

static void TOD_ID(link_start)(void *object, int role, uint32_t boot, host_link_step *step) {
    TOD_ID(link) *const link = (TOD_ID(link) *)object;
    if (role == 0) {
        tod_sender_init(&link->sender, boot);
        tod_trigger_init(&link->trigger);
        step->length = 0;
    } else {
        step->length = tod_receiver_init(&link->timed.receiver, boot, step->frame);
    }
}

static int TOD_ID(link_start_timed)(void *object, uint32_t boot, uint32_t now, uint32_t period) {
    return tod_timed_init(&((TOD_ID(link) *)object)->timed, boot, now, period);
}

static uint32_t TOD_ID(link_aim)(void *object, int role, const double *target) {
    TOD_ID(link) *const link = (TOD_ID(link) *)object;
    tod_value raw[TOD_MAX_TARGETS] = {0};
    for (int t = 0; t < link->law.design->targets; ++t) {
        raw[t] = TOD_ID(reading_of)(target[t]);
    }
    return role == 0 ? tod_sender_setpoint(&link->sender, raw)
                     : tod_timed_setpoint(&link->timed, raw);
}

/* On a perfect link the law holds what the trigger takes it to hold. Unless the trigger predicts,
 * the controller's state is the receiver's own affair. */
static void TOD_ID(link_mend)(TOD_ID(link) * link) {
    const tod_design *const design = link->law.design;
    const tod_law *const twin = &link->trigger.twin;
    if (design->predicts) {
        link->law = *twin;
        return;
    }
    link->law = link->timed.receiver.law;
    if (!tod_same_goal(link->law.aim.working, twin->aim.working, design->targets)) {
        tod_law_move(&link->law, twin->aim.working);
    }
    link->law.aim = twin->aim;
    memcpy(link->law.held, twin->held, (size_t)design->sensors * sizeof twin->held[0]);
    link->law.stale = 1;
}

static void TOD_ID(link_sense)(void *object, const uint8_t *bytes, int count, const double *reading,
                               host_link_step *step) {
    TOD_ID(link) *const link = (TOD_ID(link) *)object;
    const tod_design *const design = link->law.design;
    tod_value y[TOD_MAX_SENSORS] = {0};
    for (int i = 0; i < design->sensors; ++i) {
        y[i] = TOD_ID(sensed)(design, i, reading[i]);
    }
    const int alone = link->sender.alone;
    for (int i = 0; i < count; ++i) {
        tod_sender_take(&link->sender, bytes[i]);
    }
    if (alone && !link->sender.alone && tod_sender_runs_ahead(&link->sender)) {
        tod_trigger_init(&link->trigger); /* the loop starts with the first request */
        link->trigger.watch = link->sender.trigger.watch;
    }
    /* A target may come from either chip. That it is the right one is checked at the law. */
    memcpy(link->trigger.requested, link->sender.trigger.requested, sizeof link->trigger.requested);
    link->trigger.pending = link->sender.trigger.pending;
    step->length = tod_sender_step(&link->sender, y, step->frame);
    step->unconfirmed = link->sender.unconfirmed;

    TOD_ID(link_mend)(link);
    link->deaf = link->timed.receiver.law;
    step->faults = tod_sense(&link->trigger, y, &link->message);
    step->sent = link->message.sent;
    step->agreed = step->coasted = 0;
}

/* Step a bare law. Did the receiver do the same? */
static int TOD_ID(link_matches)(const tod_receiver *receiver, const tod_value *u, tod_law *law,
                                const tod_message *message) {
    const tod_design *const design = law->design;
    const size_t size = sizeof u[0], targets = (size_t)design->targets * size;
    tod_value ideal[TOD_MAX_ACTUATORS];
    if (tod_tells_failure(message, tod_control(law, message, ideal))) {
        return receiver->status == TOD_LINK_SAFE;
    }
    return receiver->status != TOD_LINK_SAFE &&
           memcmp(u, ideal, (size_t)design->actuators * size) == 0 &&
           memcmp(receiver->law.held, law->held,
                  (size_t)(design->sensors + design->states) * size) == 0 &&
           memcmp(receiver->law.aim.goal, law->aim.goal, targets) == 0 &&
           memcmp(receiver->law.aim.working, law->aim.working, targets) == 0;
}

static void TOD_ID(link_before)(const tod_receiver *receiver, host_link_step *step) {
    const tod_design *const design = receiver->design;
    for (int j = 0; j < design->states; ++j) {
        step->state[j] = receiver->law.held[design->sensors + j];
    }
    step->heard = receiver->heard;
}

static void TOD_ID(link_after)(TOD_ID(link) * link, const tod_value *u, host_link_step *step) {
    static const tod_message silence;
    const tod_receiver *const receiver = &link->timed.receiver;
    const tod_design *const design = receiver->design;
    step->status = receiver->status;
    step->refused = receiver->refused;
    step->unsure = receiver->unsure;
    step->agreed = TOD_ID(link_matches)(receiver, u, &link->law, &link->message);
    step->coasted = !step->heard && TOD_ID(link_matches)(receiver, u, &link->deaf, &silence);
    step->saturated = 0;
    for (int r = 0; r < design->actuators; ++r) {
        step->output[r] = u[r];
        step->demand[r] = TOD_ID(demand)(&receiver->law, r, step->status != TOD_LINK_SAFE);
        step->saturated |= TOD_ID(saturated)(&receiver->law, r);
    }
    for (int t = 0; t < design->targets; ++t) {
        step->goal[t] = receiver->law.aim.goal[t];
        step->working[t] = receiver->law.aim.working[t];
    }
}

static void TOD_ID(link_control)(void *object, const uint8_t *bytes, int count,
                                 host_link_step *step) {
    TOD_ID(link) *const link = (TOD_ID(link) *)object;
    tod_receiver *const receiver = &link->timed.receiver;
    tod_value u[TOD_MAX_ACTUATORS];
    for (int i = 0; i < count; ++i) {
        tod_receiver_take(receiver, bytes[i]);
    }
    TOD_ID(link_before)(receiver, step);
    step->length = tod_receiver_step(receiver, u, step->frame);
    TOD_ID(link_after)(link, u, step);
}

static void TOD_ID(link_listen)(void *object, const uint8_t *bytes, int count, uint32_t first,
                                uint32_t spacing, host_link_step *step) {
    TOD_ID(link) *const link = (TOD_ID(link) *)object;
    tod_timed *const timed = &link->timed;
    tod_value u[TOD_MAX_ACTUATORS];
    uint32_t now = first;
    step->taken = 0;
    do {
        if (step->taken < count) {
            tod_timed_take(timed, bytes[step->taken++], now);
        }
        TOD_ID(link_before)(&timed->receiver, step);
        step->stepped = tod_timed_poll(timed, now, u);
        step->next_step = tod_timed_next(timed);
        now = first + ((uint32_t)step->taken * spacing >> 8);
    } while (!step->stepped && step->taken < count && tod_reached(step->next_step, now));
    step->locked = timed->locked;
    step->covered = timed->covered;
    if (step->stepped) {
        step->length = timed->reply_length;
        memcpy(step->frame, timed->reply, timed->reply_length);
        TOD_ID(link_after)(link, u, step);
    }
}
