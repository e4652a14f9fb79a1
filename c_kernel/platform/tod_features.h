/* Written by todkit: the features that only some designs have. MIT licence.
 *
 * The kernel tests for a feature with a constant condition, which the compiler folds. That does not
 * do for a statement that names the feature's own tables or state, since a design without it has
 * none. TOD_IF_X(statement) is that statement in a design with X, and nothing in any other. */

#if TOD_HEADER_VERSION < 2
#define TOD_TARGETS 0
#define TOD_SLEW 0
#define TOD_WRAPS 0
#define TOD_ANTIWINDUP 0
#define TOD_FOLLOW 0
#endif
#if TOD_HEADER_VERSION < 3
#define TOD_RELAY 0
#define TOD_REPORTS 0
#endif

#if TOD_MAX_TARGETS > 0
#define TOD_IF_TARGETS(statement) statement
#define TOD_CENTRE(aim, i) (aim).centre[i]
#else
#define TOD_IF_TARGETS(statement) (void)0
#define TOD_CENTRE(aim, i) 0
#endif

#if TOD_MAY_SLEW
#define TOD_IF_SLEW(statement) statement
#else
#define TOD_IF_SLEW(statement) (void)0
#endif

#if TOD_MAX_GAINS > 1
#define TOD_BREAKPOINT(p) TOD_K(breakpoint)[p]
#else
#define TOD_BREAKPOINT(p) TOD_K(upper)
#endif

#if TOD_MAX_STATES > 0
#define TOD_IF_STATES(statement) statement
#else
#define TOD_IF_STATES(statement) (void)0
#endif

#if TOD_MAY_FOLLOW
#define TOD_IF_FOLLOW(statement) statement
#else
#define TOD_IF_FOLLOW(statement) (void)0
#endif

#if TOD_MAY_PREDICT
#define TOD_IF_PREDICT(statement) statement
#else
#define TOD_IF_PREDICT(statement) (void)0
#endif

#if TOD_MAY_RELAY
#define TOD_IF_RELAY(statement) statement
#else
#define TOD_IF_RELAY(statement) (void)0
#endif
