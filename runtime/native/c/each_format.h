/* Compiles the kernel, and then the file named by HOST_BODY, once for each format. In that file
 * TOD_ID(x) is q15_x and so on; HOST_FOR(format, x) picks among them afterwards. */
#include <stdint.h>
#include <stdlib.h>

#include "design/api.h"

#define TOD_HOST_DESIGN "design/type.h"
#define TOD_HEADER_VERSION TOD_LATEST_VERSION
#define TOD_MAX_SENSORS 32
#define TOD_MAX_ACTUATORS 16
#define TOD_MAX_GAINS 256
#define TOD_MAX_STATES 32
#define TOD_MAX_DELAY 16
#define TOD_MAX_TARGETS 32
#define TOD_MAY_PREDICT 1
#define TOD_MAY_SLEW 1
#define TOD_MAY_FOLLOW 1
#define TOD_MAY_RELAY 1
#define TOD_REPORTS 1
#define TOD_TIMED 1
#define TOD_WIDE_RATIOS 1
#define TOD_WIDE_GAINS 1

/* Every role of the kernel calls its state `self`, and here that state points to its design. */
#define tod_design TOD_ID(design)
#define TOD_DESIGN_MEMBER const tod_design *design;
#define TOD_SHARE_DESIGN(part) ((part)->design = self->design)
#define TOD_K(name) (self->design->name)
#define TOD_LAW TOD_K(law)
#define TOD_MODEL TOD_K(predicts)
#define TOD_WHOLE_OUTPUTS TOD_K(whole_outputs)
#define TOD_SENSORS TOD_K(sensors)
#define TOD_ACTUATORS TOD_K(actuators)
#define TOD_GAINS TOD_K(gains)
#define TOD_STATES TOD_K(states)
#define TOD_DELAY TOD_K(delay)
#define TOD_RELAY TOD_K(relays)
/* A file may fix these six at 0 first, for speed on designs that use none. */
#ifndef TOD_ENDS
#define TOD_ENDS TOD_K(ends)
#define TOD_TARGETS TOD_K(targets)
#define TOD_SLEW TOD_K(slews)
#define TOD_WRAPS TOD_K(wraps)
#define TOD_ANTIWINDUP TOD_K(unwinds)
#define TOD_FOLLOW TOD_K(follows)
#endif

#define TOD_FORMAT TOD_Q15
#define TOD_ID(name) q15_##name
#include "one_format.h"

#define TOD_FORMAT TOD_Q31
#define TOD_ID(name) q31_##name
#include "one_format.h"

#define TOD_FORMAT TOD_F32
#define TOD_ID(name) f32_##name
#include "one_format.h"

#define TOD_FORMAT TOD_F64
#define TOD_ID(name) f64_##name
#include "one_format.h"

#define HOST_FOR(format, name)                                                                     \
    ((format) == TOD_Q15   ? q15_##name                                                            \
     : (format) == TOD_Q31 ? q31_##name                                                            \
     : (format) == TOD_F32 ? f32_##name                                                            \
                           : f64_##name)

/* Designs, and the objects made from them, start with their format. */
#define HOST_FORMAT_OF(object) (*(const int *)(object))
