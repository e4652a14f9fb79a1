/* One trigger and one law, joined without a link. The design must outlive them. */
typedef struct {
    uint32_t sent, faults;
    int aimed;
    double trigger_level, law_level;
} host_sample;

void *host_kernel_open(const void *design);
void host_kernel_close(void *kernel);
uint32_t host_kernel_setpoint(void *kernel, const double *target);
/* `output` receives the outputs, and then the same before any relay. `held` receives what
 * the law acts on in this sample, then the controller's state, and then the working set point. */
void host_kernel_step(void *kernel, const double *reading, double *output, double *held,
                      host_sample *sample);
