/* Written by todkit: one source file takes the kernel of one release only. MIT licence.
 *
 * A compiler goes on after #error, with a hundred more errors, but stops at a missing file. So the
 * message is the name of a file. */

#if defined(TOD_NAMES_H) && (!defined(TOD_RELEASE) || TOD_RELEASE != 3)
#include "todkit: this file includes designs from two releases of todkit, so export them all again"
#endif
#define TOD_RELEASE 3

/* The first two releases make no such check. But they go on if the first of these suits their
 * header, and then include the second. */
#define TOD_KERNEL_VERSION (TOD_HEADER_VERSION == 1 ? 1 : TOD_LATEST_VERSION)
#define TOD_RUN_TIME_DESIGN                                                                        \
    "todkit: this file includes designs from two releases of todkit, so export them all again"
