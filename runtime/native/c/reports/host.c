/* Both sides of the reports bus, one call at a time, for Python. */
#include <stdint.h>

#include "reports/api.h"

#define HOST_BODY "reports/body.h"
#include "each_format.h"

void *host_reports_open(const void *design) {
    return HOST_FOR(HOST_FORMAT_OF(design), sides_open)(design);
}

void host_reports_close(void *reports) {
    free(reports);
}

int host_reports_due(void *reports, int sensor, double reading) {
    return HOST_FOR(HOST_FORMAT_OF(reports), sides_due)(reports, sensor, reading);
}

uint32_t host_reports_take(void *reports, int sensor, double reading) {
    return HOST_FOR(HOST_FORMAT_OF(reports), sides_take)(reports, sensor, reading);
}

uint32_t host_reports_setpoint(void *reports, const double *target) {
    return HOST_FOR(HOST_FORMAT_OF(reports), sides_setpoint)(reports, target);
}

void host_reports_enable(void *reports, int on) {
    HOST_FOR(HOST_FORMAT_OF(reports), sides_enable)(reports, on);
}

void host_reports_step(void *reports, host_reports_sample *sample) {
    HOST_FOR(HOST_FORMAT_OF(reports), sides_step)(reports, sample);
}
