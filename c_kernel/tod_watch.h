/* Written by todkit: what becomes of readings that stay out of range. MIT licence.
 *
 * `strikes` goes up in each sample with a flagged reading, and down in each without one.
 *   up to TOD_GLITCH   the reading is passed over, and the held value stays
 *   above that         a reading past an end counts as that end, so an overshoot unwinds the law
 *   past `timeout`     the sensor has failed, and the outputs are safe until `strikes` is 0 again
 * So a sensor that is flagged in more samples than not ends in the safe output, and stays there. */

typedef struct {
    uint16_t strikes;
    tod_mask failed;
    uint8_t
        alert; /* a reading is flagged or `strikes` is not 0: a healthy sample tests only this */
} tod_watch;

TOD_INLINE void tod_watch_init(tod_watch *watch) {
    watch->strikes = 0;
    watch->failed = 0;
    watch->alert = 0;
}

TOD_INLINE void tod_watch_count(tod_watch *watch, tod_mask faults, uint16_t timeout) {
    TOD_ASSERT(watch->strikes <= timeout && (watch->strikes > 0 || watch->failed == 0));
    if (faults == 0) {
        if (watch->strikes > 0 && --watch->strikes == 0) {
            watch->failed = 0;
        }
    } else if (watch->strikes < timeout) {
        ++watch->strikes;
    } else {
        watch->failed |= faults;
    }
}

TOD_INLINE int tod_persists(const tod_watch *watch) {
    return watch->strikes > TOD_GLITCH;
}
