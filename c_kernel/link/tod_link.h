/* Written by todkit: the two roles on two chips, over a link that may lose frames. MIT licence.
 *
 * Silence means "nothing changed", so one lost frame would leave the sides apart for good. Here
 * every frame is acknowledged, and a sensor that misses an acknowledgement sends all that both
 * sides must agree on. They agree again at most 2 samples after the last fault. The link is any
 * two-way byte stream that can carry a frame and its reply within one sample.
 *
 * The sensor's chip sets the pace, and the controller's follows its frames. For a design named
 * `reactor`, each runs this loop as fast as it can, and never waits in it:
 *
 *     sensor                                       controller
 *     for each byte that has arrived               for each byte that has arrived
 *         reactor_sender_take(&s, byte)                reactor_timed_take(&c, byte, now())
 *     if (tod_ticker_due(&ticker, now()))          if (reactor_timed_poll(&c, now(), u))
 *         read the sensors                             apply u
 *         n = reactor_sender_step(&s, y, frame)        write c.reply_length bytes of c.reply
 *         write n bytes of frame
 *
 * now() is a free-running 32-bit timer, and `period` is one sample in its counts, from 64 to 2^29.
 * `frame` holds NAME_frame_bytes. A length of 0 is silence. No call may interrupt another on the
 * same object. `boot` is a number that differs at each start of the chip, such as a boot counter.
 * A constant will do on a link that cannot hold a frame back across a restart, such as a UART.
 *
 * The sensor
 *   void tod_ticker_init(tod_ticker *, uint32_t now, uint32_t period)
 *   int tod_ticker_due(tod_ticker *, uint32_t now)
 *       1 once in each period.
 *   void NAME_sender_init(NAME_sender *, uint32_t boot)
 *   void NAME_sender_take(NAME_sender *, uint8_t byte)
 *       Any bytes are safe.
 *   uint16_t NAME_sender_step(NAME_sender *, const NAME_value *reading, uint8_t *frame)
 *       Run the trigger. What NAME_sense returns is left in `faults`. A sensor that has failed says
 *       so in each frame. To make the outputs go safe for any other reason, stop calling it.
 *
 * The controller
 *   int NAME_timed_init(NAME_timed *, uint32_t boot, uint32_t now, uint32_t period)
 *       Returns 0 if the timer is too coarse or too fine, and then the outputs stay safe.
 *   void NAME_timed_take(NAME_timed *, uint8_t byte, uint32_t now)
 *       Any bytes are safe. A frame that is corrupt, late, out of range or of another design is
 *       never acted on.
 *   int NAME_timed_poll(NAME_timed *, uint32_t now, NAME_value *output)
 *       Returns 1 once in each sample: when its frame has come, or else when it is too late for
 *       one. `output` is then the law's, or the safe one: before the first frame, from `timeout`
 *       samples after the last, and while a sensor has failed. `receiver.status` says which.
 *       `locked` says that the step came within `link.latency`, and `covered` also that the law ran
 *       and that no sign shows of more than `link.max_lost` samples lost in a row.
 *   uint32_t NAME_timed_next(const NAME_timed *)
 *       The count at which the poll will step, unless a byte comes first.
 *
 * Chips that share a sample clock need no timer. The controller steps once in each sample, between
 * the end of the sensor's frame and its next reading. `reply` holds NAME_reply_bytes.
 *   uint16_t NAME_receiver_init(NAME_receiver *, uint32_t boot, uint8_t *reply)
 *   void NAME_receiver_take(NAME_receiver *, uint8_t byte)
 *   uint16_t NAME_receiver_step(NAME_receiver *, NAME_value *output, uint8_t *reply)
 *
 * Either chip's program may set the target, in the form that NAME_setpoint takes and with its
 * result. The later call wins, and the target in force, asked for again, costs no frame.
 *   NAME_mask NAME_sender_setpoint(NAME_sender *, const NAME_value *target)
 *   NAME_mask NAME_timed_setpoint(NAME_timed *, const NAME_value *target)
 *   NAME_mask NAME_receiver_setpoint(NAME_receiver *, const NAME_value *target)
 *       The controller's goes to the sensor with each reply until it is confirmed, and acts from
 *       the sample after. A sensor that starts again gets it back.
 *
 * A frame that vanished is not seen at once. The sender counts it a step later, in `unconfirmed`,
 * and the receiver learns of it from the next frame that arrives.
 */

#ifndef TOD_LINK_H
#define TOD_LINK_H

#include "tod_clock.h"
#include "tod_frame.h"

/* A receiver's `status` after a step. */
#define TOD_LINK_OK 0    /* no sign of a fault */
#define TOD_LINK_DOUBT 1 /* the law ran on values that may be out of date */
#define TOD_LINK_SAFE 2  /* the law did not run */

/* A frame's first byte is its kind, plus the low bits of its sample's number. */
#define TOD_LINK_DATA 0x00u    /* a message; an empty one is a heartbeat */
#define TOD_LINK_REFRESH 0x40u /* a ticket, the shared state, and a message */
#define TOD_LINK_ACK 0x80u
#define TOD_LINK_REQUEST 0xC0u /* the coming sample's number, and a call for a refresh */
#define TOD_LINK_KIND 0xC0u
#define TOD_LINK_REQUEST_BODY 5

/* Only with a set point. A request may carry the last ticket and a goal. */
#define TOD_LINK_WISH 0xC1u     /* take this goal */
#define TOD_LINK_REMINDER 0xC2u /* take it if you have just started */
#define TOD_LINK_GRANT 0x80u    /* a refresh that also says that the goal was taken */

/* What became of the last target that the controller's program set. */
#define TOD_WISH_NONE 0 /* there was none, or the sensor's program has set another since */
#define TOD_WISH_MET 1
#define TOD_WISH_NEW 2
#define TOD_WISH_SENT 3

#define TOD_LINK_RESTARTED UINT16_MAX /* a `burst` that no loss explains */

TOD_INLINE uint8_t tod_link_head(unsigned kind, uint32_t sample) {
    return (uint8_t)(kind | (sample & 0x3Fu));
}

/* Multiplying by 2^32 over the golden ratio keeps the counts of successive starts far apart. */
TOD_INLINE uint32_t tod_link_first_count(uint32_t boot) {
    return boot * UINT32_C(0x9E3779B9);
}

/* A frame's key holds the whole number of its sample, so the low bits may wrap without harm. */
TOD_OUTLINE uint32_t tod_link_key(uint32_t hash, uint32_t sample) {
#if TOD_CRC_WORDS
    return ~tod_crc_word(~(hash ^ TOD_WIRE_VERSION), sample);
#else
    uint8_t bytes[4];
    const uint8_t *const end = tod_frame_pack_32(bytes, sample);
    return tod_crc(hash ^ TOD_WIRE_VERSION, bytes, end);
#endif
}

/* Room for a frame, placed so that the numbers after its body's first byte start on a word. */
#define TOD_LINK_DRAFT(room)                                                                       \
    union {                                                                                        \
        uint32_t aligned;                                                                          \
        uint8_t bytes[2 + (room)];                                                                 \
    }
#define TOD_LINK_FRAME(draft) (&(draft).bytes[2])
#define TOD_LINK_BODY(draft) (&(draft).bytes[3])

#define tod_sender TOD_ID(sender)
#define tod_sender_init TOD_ID(sender_init)
#define tod_sender_take TOD_ID(sender_take)
#define tod_sender_step TOD_ID(sender_step)
#define tod_receiver TOD_ID(receiver)
#define tod_receiver_init TOD_ID(receiver_init)
#define tod_receiver_take TOD_ID(receiver_take)
#define tod_receiver_step TOD_ID(receiver_step)
#define tod_timed TOD_ID(timed)
#define tod_timed_init TOD_ID(timed_init)
#define tod_timed_take TOD_ID(timed_take)
#define tod_timed_poll TOD_ID(timed_poll)
#define tod_timed_next TOD_ID(timed_next)
#define tod_sender_setpoint TOD_ID(sender_setpoint)
#define tod_receiver_setpoint TOD_ID(receiver_setpoint)
#define tod_timed_setpoint TOD_ID(timed_setpoint)
#define tod_frame_bytes TOD_ID(frame_bytes)
#define tod_reply_bytes TOD_ID(reply_bytes)

#define tod_goal_bytes TOD_OWN(goal_bytes)
#define tod_state_bytes TOD_OWN(state_bytes)
#define tod_longest_body TOD_OWN(longest_body)
#define tod_longest_reply TOD_OWN(longest_reply)
#define tod_bits TOD_OWN(bits)
#define tod_pack_values TOD_OWN(pack_values)
#define tod_pack_aim TOD_OWN(pack_aim)
#define tod_pack_message TOD_OWN(pack_message)
#define tod_pack_state TOD_OWN(pack_state)
#define tod_pack_twin TOD_OWN(pack_twin)
#define tod_unpack_value TOD_OWN(unpack_value)
#define tod_unpack_goal TOD_OWN(unpack_goal)
#define tod_unpack_message TOD_OWN(unpack_message)
#define tod_same_goal TOD_OWN(same_goal)
#define tod_value_fits TOD_OWN(value_fits)
#define tod_values_fit TOD_OWN(values_fit)
#define tod_pack_carries TOD_OWN(pack_carries)
#define tod_keep_carries TOD_OWN(keep_carries)
#define tod_carries_fit TOD_OWN(carries_fit)
#define tod_aim_fits TOD_OWN(aim_fits)
#define tod_state_fits TOD_OWN(state_fits)
#define tod_keep_values TOD_OWN(keep_values)
#define tod_keep_aim TOD_OWN(keep_aim)
#define tod_keep_state TOD_OWN(keep_state)
#define tod_sender_grant TOD_OWN(sender_grant)
#define tod_sender_runs_ahead TOD_OWN(sender_runs_ahead)
#define tod_sender_meet TOD_OWN(sender_meet)
#define tod_sender_is_asked TOD_OWN(sender_is_asked)
#define tod_sender_hear TOD_OWN(sender_hear)
#define tod_receiver_start TOD_OWN(receiver_start)
#define tod_receiver_ask TOD_OWN(receiver_ask)
#define tod_receiver_keep_goal TOD_OWN(receiver_keep_goal)
#define tod_receiver_review TOD_OWN(receiver_review)
#define tod_receiver_accept TOD_OWN(receiver_accept)
#define tod_receiver_hear TOD_OWN(receiver_hear)
#define tod_receiver_act TOD_OWN(receiver_act)
#define tod_receiver_request TOD_OWN(receiver_request)
#define tod_receiver_acknowledge TOD_OWN(receiver_acknowledge)
#define tod_receiver_answer TOD_OWN(receiver_answer)

#endif

/* A design that states no latency and no loss has no such numbers in its header. */
#ifdef TOD_TIMED
#define TOD_MAX_LOST TOD_K(max_lost)
#define TOD_CLOCK_WAIT TOD_K(clock_wait)
#define TOD_CLOCK_SLACK TOD_K(clock_slack)
#else
#define TOD_MAX_LOST 0
#define TOD_CLOCK_WAIT 32768u
#define TOD_CLOCK_SLACK 8192u
#endif

#include "tod_link_body.h"
#include "tod_link_sender.h"
#include "tod_link_receiver.h"
#include "tod_link_timed.h"

#undef TOD_MAX_LOST
#undef TOD_CLOCK_WAIT
#undef TOD_CLOCK_SLACK
