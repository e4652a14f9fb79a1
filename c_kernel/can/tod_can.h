/* Written by todkit: sensor nodes and their controller on a CAN bus. MIT licence.
 *
 * No node sees another's readings. One whose error is over `lower` rounds its ratio up to one of 12
 * levels, and queues the reading under an identifier that is more urgent for a higher level. It
 * withdraws the frame on overhearing one of this sample whose level is at least its own, unless its
 * own is `upper`. The controller's E is the highest level that it received. So whoever wins each
 * arbitration, a channel that stayed silent is within E, and if E > `lower` some channel is exact.
 *
 * For a design named `reactor`, each chip runs one of these loops as fast as it can. The four
 * can_* functions are your driver's, and it needs only one mailbox to send from.
 *
 *     while (can_receive(&f))                    while (can_receive(&f))
 *         reactor_node_take(&n, &f, now());          reactor_controller_take(&c, &f);
 *     if (reactor_node_due(&n, now())) {         if (reactor_controller_due(&c, now())) {
 *         read the sensors;                          reactor_controller_step(&c, output);
 *         reactor_node_step(&n, reading);            apply the output;
 *     }                                          }
 *     if (reactor_node_withdraws(&n))            if (reactor_controller_withdraws(&c, now()))
 *         can_abort();                               can_abort();
 *     if (can_idle() &&                          if (can_idle() &&
 *         reactor_node_give(&n, &f))                 reactor_controller_give(&c, now(), &f))
 *         can_send(&f);                              can_send(&f);
 *
 * Times are counts of a free-running 32-bit timer, and `period` is one sample in counts. The
 * controller's timer sets the pace. No call may interrupt another on the same object.
 *
 * int NAME_node_init(NAME_node *, int index, uint32_t now, uint32_t period)
 * int NAME_controller_init(NAME_controller *, uint32_t boot, uint32_t now, uint32_t period)
 *     Start, in any order. `index` counts from 0, and NAME_can_node[i] is that of sensor i's node.
 *     `boot` should differ at each start, but a constant will do. Both return 0 for a timer that is
 *     too coarse or too fine, or a node that does not exist: the outputs would stay safe.
 * int NAME_node_take(NAME_node *, const tod_can_frame *, uint32_t now)
 * int NAME_controller_take(NAME_controller *, const tod_can_frame *)
 *     Hand over each frame as it arrives. Any frame is safe. Returns 1 if it was accepted.
 * NAME_mask NAME_node_step(NAME_node *, const NAME_value *reading)
 *     Run the trigger. `reading` has a place for every sensor, and only the node's own are read.
 *     Returns what NAME_sense does, and a sensor that has failed makes the outputs safe. To make
 *     them safe for any other reason, stop calling it.
 * void NAME_controller_step(NAME_controller *, NAME_value *output)
 *     Run the law, or give the safe output. The structure's first fields say which, and why.
 * NAME_mask NAME_controller_setpoint(NAME_controller *, const NAME_value *target)
 * NAME_mask NAME_node_setpoint(NAME_node *, const NAME_value *target)
 *     As NAME_setpoint, but the goal is announced first, and takes effect in the next sample in
 *     which every reading arrives. A node reads only the targets of its own sensors. Set each
 *     target on one chip, since a node that has been given one insists on it.
 * int NAME_node_withdraws(NAME_node *)
 * int NAME_controller_withdraws(NAME_controller *, uint32_t now)
 *     1 if the frame last given is no longer wanted. An abort that comes too late costs a frame,
 *     and does no harm. Leave automatic retransmission on: one-shot mode drops a frame that merely
 *     lost to other traffic.
 * int NAME_node_give(NAME_node *, tod_can_frame *)
 * int NAME_controller_give(NAME_controller *, uint32_t now, tod_can_frame *)
 *     1 if there is a frame to send. Ask only while the mailbox is idle.
 * uint32_t NAME_node_next(const NAME_node *)
 * uint32_t NAME_controller_next(const NAME_controller *)
 *     For a chip that sleeps while its mailbox is idle: when to wake, if no frame comes first.
 *
 * The controller confirms what it took. A node that hears no confirmation sends its reading again
 * in the next sample, whatever its level, and says for how many samples it has been in doubt.
 */

#ifndef TOD_CAN_H
#define TOD_CAN_H

#include "tod_clock.h"

/* A driver sets this bit of `id` for a remote frame or one with 29 bits. Neither is the loop's. */
#define TOD_CAN_OTHER UINT32_C(0x80000000)

typedef struct {
    uint32_t id;
    uint8_t length;
    uint8_t data[8];
} tod_can_frame;

#define TOD_CAN_VERSION 1
#define TOD_CAN_TOP 12 /* the level of `upper` */

/* A node's report on itself, in each reading and status. */
#define TOD_CAN_MISSED 0x3Fu   /* samples in a row, up to the last, without a confirmation */
#define TOD_CAN_WISHING 0x40u  /* it asks for other targets than the controller has announced */
#define TOD_CAN_UNLOCKED 0x80u /* it cannot vouch for the time of its readings */

/* CRC-16/CCITT, a byte at a time without a table. */
TOD_API uint16_t tod_can_crc(uint16_t crc, uint8_t byte) {
    uint8_t x = (uint8_t)(crc >> 8 ^ byte);
    x = (uint8_t)(x ^ x >> 4);
    return (uint16_t)((unsigned)crc << 8 ^ (unsigned)x << 12 ^ (unsigned)x << 5 ^ x);
}

/* Numbers in a frame are little-endian. This copies one in either direction. */
TOD_API void tod_can_copy(void *to, const void *from, uint8_t size) {
    for (uint8_t i = 0; i < size; ++i) {
        ((uint8_t *)to)[i] = ((const uint8_t *)from)[tod_frame_place(i, size)];
    }
}

TOD_API uint16_t tod_can_digest(uint16_t crc, const void *number, uint8_t size) {
    for (uint8_t i = 0; i < size; ++i) {
        crc = tod_can_crc(crc, ((const uint8_t *)number)[tod_frame_place(i, size)]);
    }
    return crc;
}

/* TOD_CAN(name) is one of the header's constants for the bus. The host build has other ones. */
#ifndef TOD_HOST_DESIGN
#define TOD_CAN(name) TOD_ID(can_##name)
#define TOD_CAN_MEMBER
#define TOD_MAX_NODES TOD_NODES
#endif

#define tod_station TOD_OWN(station)
#define tod_station_init TOD_OWN(station_init)
#define tod_sensors_of TOD_OWN(sensors_of)
#define tod_slot_of TOD_OWN(slot_of)
#define tod_address TOD_OWN(address)
#define tod_check_of TOD_OWN(check_of)
#define tod_seal TOD_OWN(seal)
#define tod_is_of TOD_OWN(is_of)
#define tod_is_ours TOD_OWN(is_ours)
#define tod_reading_in TOD_OWN(reading_in)
#define tod_threshold TOD_OWN(threshold)
#define tod_digest_aim TOD_OWN(digest_aim)
#define tod_digest_held TOD_OWN(digest_held)

#define tod_node TOD_ID(node)
#define tod_node_init TOD_ID(node_init)
#define tod_node_setpoint TOD_ID(node_setpoint)
#define tod_node_request TOD_OWN(node_request)
#define tod_node_next TOD_ID(node_next)
#define tod_node_due TOD_ID(node_due)
#define tod_node_in_time TOD_OWN(node_in_time)
#define tod_node_aim TOD_OWN(node_aim)
#define tod_node_hear TOD_OWN(node_hear)
#define tod_node_rank TOD_OWN(node_rank)
#define tod_node_watch TOD_OWN(node_watch)
#define tod_node_contest TOD_OWN(node_contest)
#define tod_node_step TOD_ID(node_step)
#define tod_node_withdraws TOD_ID(node_withdraws)
#define tod_node_give TOD_ID(node_give)
#define tod_node_mark TOD_OWN(node_mark)
#define tod_node_confirmed TOD_OWN(node_confirmed)
#define tod_node_called TOD_OWN(node_called)
#define tod_node_aimed TOD_OWN(node_aimed)
#define tod_node_overheard TOD_OWN(node_overheard)
#define tod_node_take TOD_ID(node_take)

#define tod_controller TOD_ID(controller)
#define tod_controller_init TOD_ID(controller_init)
#define tod_controller_setpoint TOD_ID(controller_setpoint)
#define tod_controller_next TOD_ID(controller_next)
#define tod_controller_due TOD_ID(controller_due)
#define tod_controller_greeted TOD_OWN(controller_greeted)
#define tod_controller_note TOD_OWN(controller_note)
#define tod_controller_read TOD_OWN(controller_read)
#define tod_controller_compare TOD_OWN(controller_compare)
#define tod_controller_requested TOD_OWN(controller_requested)
#define tod_controller_await TOD_OWN(controller_await)
#define tod_controller_give_aim TOD_OWN(controller_give_aim)
#define tod_controller_take TOD_ID(controller_take)
#define tod_controller_judge TOD_OWN(controller_judge)
#define tod_controller_steer TOD_OWN(controller_steer)
#define tod_controller_announce TOD_OWN(controller_announce)
#define tod_controller_count TOD_OWN(controller_count)
#define tod_controller_step TOD_ID(controller_step)
#define tod_controller_withdraws TOD_ID(controller_withdraws)
#define tod_controller_give TOD_ID(controller_give)

#endif

#include "tod_can_frames.h"
#include "tod_can_node.h"
#include "tod_can_controller.h"

#ifndef TOD_HOST_DESIGN
enum { TOD_ID(nodes) = TOD_NODES, TOD_ID(can_ids) = TOD_CAN_SLOTS };
#endif
