/* A reporter and the controller that hears reports. Only the caller joins them. The design must
 * outlive them. */
typedef struct {
    int running, covered, saturated;
    uint32_t missing, faults, failed;
    /* The controller's state as the step found it, and its set point as it left it. */
    double output[16], demand[16], state[32], goal[32], working[32];
} host_reports_sample;

void *host_reports_open(const void *design);
void host_reports_close(void *reports);
int host_reports_due(void *reports, int sensor, double reading);
uint32_t host_reports_take(void *reports, int sensor, double reading);
uint32_t host_reports_setpoint(void *reports, const double *target);
void host_reports_enable(void *reports, int on);
void host_reports_step(void *reports, host_reports_sample *sample);
