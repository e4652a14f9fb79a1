/* A sender and a receiver, for firmware to be compared with. The design must outlive them. */
typedef struct {
    uint32_t sent, faults;
    int heard, status;
    /* The receiver did in this sample just what a law on a perfect link would have done. */
    int agreed;
    /* It did just what a law that heard nothing would have done. */
    int coasted;
    int saturated;
    uint32_t unconfirmed, refused, unsure;
    /* Of a controller that keeps time. */
    int taken, stepped, locked, covered;
    uint32_t next_step;
    int length;
    uint8_t frame[8192];
    /* The controller's state as the sample found it, and its set point as the sample left it.
     * `demand` is the output before any relay. */
    double output[16], demand[16], state[32], goal[32], working[32];
} host_link_step;

void *host_link_open(const void *design);
void host_link_close(void *link);
/* Role 0 is the sensor's and 1 the controller's. */
void host_link_start(void *link, int role, uint32_t boot, host_link_step *step);
uint32_t host_link_aim(void *link, int role, const double *target);
void host_link_sense(void *link, const uint8_t *bytes, int count, const double *reading,
                     host_link_step *step);
void host_link_control(void *link, const uint8_t *bytes, int count, host_link_step *step);
int host_link_start_timed(void *link, uint32_t boot, uint32_t now, uint32_t period);
/* Byte i arrives at the count first + i spacing / 256. */
void host_link_listen(void *link, const uint8_t *bytes, int count, uint32_t first, uint32_t spacing,
                      host_link_step *step);
