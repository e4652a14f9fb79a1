/* Written by todkit: the kernel's vocabulary, shared by all designs. MIT licence. */
#ifndef TOD_NAMES_H
#define TOD_NAMES_H

#include <float.h>
#include <limits.h>
#include <stdint.h>

#define TOD_LATEST_VERSION 3 /* the latest TOD_HEADER_VERSION that this kernel reads */

#define TOD_Q15 1
#define TOD_Q31 2
#define TOD_F32 3
#define TOD_F64 4
#define TOD_FIXED (TOD_FORMAT == TOD_Q15 || TOD_FORMAT == TOD_Q31)

#define TOD_SINGLE 1
#define TOD_SCHEDULED 2
#define TOD_SWITCHING 3

/* What the trigger finds for one channel. */
#define TOD_QUIET 0
#define TOD_LEADS 1
#define TOD_URGENT 2

#define TOD_GLITCH 2 /* flagged readings in a row that are passed over */

#ifndef TOD_ASSERT
#define TOD_ASSERT(condition) (void)0
#endif

/* TOD_K(name) is a constant of the design, and TOD_MAX_* size the state. In firmware these are the
 * header's own numbers, so the compiler folds them. The host build supplies other definitions. */
#ifndef TOD_HOST_DESIGN
#define TOD_K(name) TOD_ID(name)
#define TOD_DESIGN_MEMBER
#define TOD_MAX_SENSORS TOD_SENSORS
#define TOD_MAX_ACTUATORS TOD_ACTUATORS
#define TOD_MAX_GAINS TOD_GAINS
#define TOD_MAX_STATES TOD_STATES
#define TOD_MAX_DELAY TOD_DELAY
#define TOD_MAX_TARGETS TOD_TARGETS
#define TOD_MAY_PREDICT TOD_MODEL
#define TOD_MAY_SLEW TOD_SLEW
#define TOD_MAY_FOLLOW TOD_FOLLOW
#define TOD_MAY_RELAY TOD_RELAY
#define TOD_ENDS (TOD_HEADER_VERSION > 1) /* ranges are given by their ends */
#define TOD_SHARE_DESIGN(part) (void)0
#endif

/* A law with no state and no predictor has nothing to do in a silence. */
#define TOD_KEEPS_U (TOD_STATES == 0 && !TOD_MODEL)

#define TOD_BIT(i) ((tod_mask)((tod_mask)1 << (i)))
#define TOD_WITH(mask, i) ((tod_mask)((mask) | TOD_BIT(i)))
#define TOD_ALL_SENSORS ((tod_mask)(UINT32_MAX >> (32 - TOD_SENSORS)))

/* The kernel is written once, as tod_x. Each design's header makes that NAME_x if it is public, and
 * otherwise NAME_tod_x, since a program may well have a NAME_output or a NAME_limit of its own. */
#define TOD_OWN(name) TOD_ID(tod_##name)

#define tod_value TOD_ID(value)
#define tod_level TOD_ID(level)
#define tod_mask TOD_ID(mask)
#define tod_message TOD_ID(message)
#define tod_law TOD_ID(law)
#define tod_trigger TOD_ID(trigger)
#define tod_no_reading TOD_ID(no_reading)
#define tod_law_init TOD_ID(law_init)
#define tod_trigger_init TOD_ID(trigger_init)
#define tod_setpoint TOD_ID(setpoint)
#define tod_sense TOD_ID(sense)
#define tod_control TOD_ID(control)
#define tod_law_level TOD_ID(law_level)
#define tod_trigger_level TOD_ID(trigger_level)
#define tod_self_test TOD_ID(self_test)

#define tod_count TOD_OWN(count)
#define tod_sum TOD_OWN(sum)
#define tod_factor TOD_OWN(factor)
#define tod_size TOD_OWN(size)
#define tod_product TOD_OWN(product)
#define tod_ratio TOD_OWN(ratio)
#define tod_bar TOD_OWN(bar)
#define tod_epsilon TOD_OWN(epsilon)
#define tod_times TOD_OWN(times)
#define tod_less TOD_OWN(less)
#define tod_equal TOD_OWN(equal)
#define tod_divide_up TOD_OWN(divide_up)
#define tod_pinned TOD_OWN(pinned)
#define tod_rounded TOD_OWN(rounded)
#define tod_distance TOD_OWN(distance)
#define tod_within TOD_OWN(within)
#define tod_between TOD_OWN(between)
#define tod_is_reading TOD_OWN(is_reading)
#define tod_edge TOD_OWN(edge)
#define tod_measure TOD_OWN(measure)
#define tod_reaches TOD_OWN(reaches)
#define tod_set_bar TOD_OWN(set_bar)
#define tod_judge TOD_OWN(judge)
#define tod_exceeds TOD_OWN(exceeds)
#define tod_level_of TOD_OWN(level_of)
#define tod_multiply TOD_OWN(multiply)
#define tod_multiply_add TOD_OWN(multiply_add)
#define tod_add_scaled TOD_OWN(add_scaled)
#define tod_repeated TOD_OWN(repeated)
#define tod_dot TOD_OWN(dot)
#define tod_is_needless TOD_OWN(is_needless)
#define tod_blend TOD_OWN(blend)
#define tod_coarsen TOD_OWN(coarsen)
#define tod_descale TOD_OWN(descale)
#define tod_leftover TOD_OWN(leftover)
#define tod_whole TOD_OWN(whole)
#define tod_clamp TOD_OWN(clamp)
#define tod_limit TOD_OWN(limit)
#define tod_shortest TOD_OWN(shortest)
#define tod_advance TOD_OWN(advance)
#define tod_is_carry TOD_OWN(is_carry)

#define tod_deviate TOD_OWN(deviate)
#define tod_common TOD_OWN(common)
#define tod_set_common TOD_OWN(set_common)
#define tod_flag TOD_OWN(flag)
#define tod_watch TOD_OWN(watch)
#define tod_watch_init TOD_OWN(watch_init)
#define tod_watch_count TOD_OWN(watch_count)
#define tod_persists TOD_OWN(persists)

#define tod_aim TOD_OWN(aim)
#define tod_aim_init TOD_OWN(aim_init)
#define tod_target_valid TOD_OWN(target_valid)
#define tod_aim_plausible TOD_OWN(aim_plausible)
#define tod_aim_at TOD_OWN(aim_at)
#define tod_has_bias TOD_OWN(has_bias)
#define tod_ramp TOD_OWN(ramp)
#define tod_goal_of TOD_OWN(goal_of)
#define tod_aim_take TOD_OWN(aim_take)
#define tod_aim_next TOD_OWN(aim_next)
#define tod_aim_move TOD_OWN(aim_move)
#define tod_aim_step TOD_OWN(aim_step)
#define tod_foresight TOD_OWN(foresight)
#define tod_aim_foresee TOD_OWN(aim_foresee)

#define tod_dynamics_init TOD_OWN(dynamics_init)
#define tod_winds_up TOD_OWN(winds_up)
#define tod_change_of TOD_OWN(change_of)
#define tod_change TOD_OWN(change)
#define tod_integrate TOD_OWN(integrate)
#define tod_followed TOD_OWN(followed)
#define tod_follows TOD_OWN(follows)
#define tod_follow TOD_OWN(follow)
#define tod_before_jump TOD_OWN(before_jump)
#define tod_after_jump TOD_OWN(after_jump)
#define tod_start_law TOD_OWN(start_law)
#define tod_follow_restart TOD_OWN(follow_restart)
#define tod_predictor_init TOD_OWN(predictor_init)
#define tod_predict TOD_OWN(predict)
#define tod_relay_restart TOD_OWN(relay_restart)
#define tod_relay_wanted TOD_OWN(relay_wanted)
#define tod_switched TOD_OWN(switched)
#define tod_relay_advance TOD_OWN(relay_advance)
#define tod_law_move TOD_OWN(law_move)
#define tod_steer TOD_OWN(steer)
#define tod_goal_in TOD_OWN(goal_in)
#define tod_plausible TOD_OWN(plausible)
#define tod_level_from TOD_OWN(level_from)
#define tod_hold TOD_OWN(hold)
#define tod_take TOD_OWN(take)
#define tod_receive TOD_OWN(receive)
#define tod_tells_failure TOD_OWN(tells_failure)
#define tod_actuate TOD_OWN(actuate)
#define tod_raw_output TOD_OWN(raw_output)
#define tod_output TOD_OWN(output)
#define tod_safe_output TOD_OWN(safe_output)
#define tod_pause TOD_OWN(pause)
#define tod_update TOD_OWN(update)
#define tod_law_is_sound TOD_OWN(law_is_sound)

#define tod_readable TOD_OWN(readable)
#define tod_deviation TOD_OWN(deviation)
#define tod_setpoint_restart TOD_OWN(setpoint_restart)
#define tod_herald TOD_OWN(herald)
#define tod_announce TOD_OWN(announce)
#define tod_trigger_restart TOD_OWN(trigger_restart)
#define tod_contest TOD_OWN(contest)
#define tod_speak TOD_OWN(speak)
#define tod_enter TOD_OWN(enter)
#define tod_amend TOD_OWN(amend)

#include "tod_cores.h"

#endif
