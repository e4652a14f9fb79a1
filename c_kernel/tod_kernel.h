/* Written by todkit: the event-triggered try-once-discard kernel. MIT licence.
 *
 * Include the header of a design, never this file. That header holds the design's numbers and then
 * includes this one, which defines the types and functions below with the design's name in front.
 * Any number of designs, of any formats, may share a translation unit. Everything is static; the
 * caller owns all memory; nothing allocates, blocks, recurses or calls a library.
 *
 * For a design named `reactor`, once per sample:
 *
 *     reactor_sense(&trigger, reading, &message);    sensor side: who speaks?
 *     reactor_control(&law, &message, output);       controller side: what to apply?
 *
 * Both roles must see every sample, silent ones too, and start together. The proof needs each
 * output to act at the instant of its reading or, where the design states `link.latency`, within
 * that time. Its bounds hold at the samples. Where the roles are on two chips, tod_link.h carries
 * the messages, keeps time and recovers from lost frames. tod_can.h does so on a CAN bus, and
 * tod_reports.h is for sensors that hear nothing back.
 *
 * Types and constants
 *   NAME_value            int16_t (q15), int32_t (q31), float (f32) or double (f64)
 *   NAME_mask             an unsigned integer whose bit i stands for sensor i
 *   NAME_message          `sent`, and `value[i]` (reading minus offset and centre), read for its
 *                         bits only. With a set point also `goal`, read if `aimed`. A message
 *                         whose `sent` is 0 is silence
 *   NAME_trigger          state of the sensor side
 *   NAME_law              state of the controller side
 *   NAME_no_reading       the reading of a sensor that gave none: the most negative NAME_value
 *   NAME_sensors, NAME_actuators, NAME_targets    the lengths of `reading`, `output` and `target`
 *
 * Readings and outputs are raw counts, offsets included. Where a floating-point design gives no
 * resolution, they are in the plant's units. No pointer may be null, and arguments do not overlap.
 *
 * void NAME_trigger_init(NAME_trigger *), void NAME_law_init(NAME_law *)
 *     Start at the operating point.
 * NAME_mask NAME_setpoint(NAME_trigger *, const NAME_value *target)
 *     Only in a design with a set point. `target` has a raw value, as in `reading`, for each sensor
 *     that follows one; until the first call it is the offset. The next message carries it to the
 *     law. Returns the sensors whose target is NaN or out of range, and keeps their last one. It
 *     must not interrupt NAME_sense.
 * NAME_mask NAME_sense(NAME_trigger *, const NAME_value *reading, NAME_message *)
 *     Run the trigger. Returns the channels whose reading is NaN, infinite or out of range, and any
 *     that have failed. Such a sample is outside the certificate. A glitch is passed over, a longer
 *     overshoot counts as the end of the range, and a fault that outlasts `timeout` samples gives
 *     the safe output: tod_watch.h has the rule. Time: O(sensors).
 * NAME_mask NAME_control(NAME_law *, const NAME_message *, NAME_value *output)
 *     Run the law; outputs saturate, and a relay's is one end of its range. Returns the channels
 *     whose value or goal is out of range, and ignores them. A value of NAME_no_reading says that
 *     its sensor has failed, and the outputs are then the safe ones. Time: O(sensors * actuators).
 * NAME_level NAME_trigger_level(const NAME_trigger *, const NAME_value *reading)
 * NAME_level NAME_law_level(const NAME_law *, const NAME_message *)
 *     The paper's E for the coming sample, as each side sees it, from NAME_lower to NAME_upper.
 *     For logging: neither changes any state. Only the second counts a reading past an end.
 * int NAME_self_test(void)
 *     1 if this build reproduces the header's known answers, else 0. Call it at boot.
 *
 * Floating-point formats need rounding to nearest, which is every core's default.
 *
 * Debugging
 *   Define TOD_ASSERT(condition) before the first design's header, as with -DTOD_ASSERT=assert, and
 *   the kernel checks its arguments and invariants. The sources call everything tod_x. A debugger
 *   sees NAME_x for the names above, and NAME_tod_x for the kernel's own.
 */

#include "tod_release.h"
#include "tod_names.h"
#include "tod_checks.h"
#include "tod_features.h"

#if TOD_FIXED
#include "tod_fixed.h"
#else
#include "tod_float.h"
#endif
#include "tod_dot.h"

#if TOD_MAX_SENSORS <= 8
typedef uint8_t tod_mask;
#elif TOD_MAX_SENSORS <= 16
typedef uint16_t tod_mask;
#else
typedef uint32_t tod_mask;
#endif

typedef struct {
    tod_value value[TOD_MAX_SENSORS];
    tod_mask sent;
#if TOD_MAX_TARGETS > 0
    uint8_t aimed;
    tod_value goal[TOD_MAX_TARGETS];
#endif
} tod_message;

/* The host build takes its design at run time, in a structure that this macro's file declares. */
#ifdef TOD_HOST_DESIGN
#include TOD_HOST_DESIGN
#endif

#include "tod_channels.h"
#if TOD_MAX_TARGETS > 0
#include "tod_aim.h"
#endif
#include "tod_law.h"
#include "tod_watch.h"
#include "tod_trigger.h"
#include "tod_levels.h"
#include "tod_link.h"
#if TOD_REPORTS
#include "tod_reports.h"
#endif

#ifndef TOD_HOST_DESIGN
enum {
    TOD_ID(sensors) = TOD_SENSORS,
    TOD_ID(actuators) = TOD_ACTUATORS,
    TOD_ID(targets) = TOD_TARGETS
};
#include "tod_self_test.h"
#ifdef TOD_NODES
#include "tod_can.h"
#endif
#include "tod_forget.h"
#endif
