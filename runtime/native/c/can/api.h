/* Every node of a CAN bus and its controller, with no bus between them. Chip number `nodes` is the
 * controller. The design must outlive them. */
typedef struct {
    int nodes;
    uint8_t node[32];
    uint16_t base_id, wait, slack, trust, work, expiry, max_lost;
} host_can_constants;

typedef struct {
    int status, covered, saturated;
    uint32_t missing, restarted, foreign;
    uint32_t refused, doubled, unsure, overruns;
    uint32_t taken;
    double level; /* the E that picked the gain */
    /* `state` is as the sample found it, and `goal` is the one in force, which is left as it was
     * while a new one waits. The others are what the law acted on. */
    double output[16], demand[16], state[32], held[32], centre[32], working[32], goal[32];
} host_can_step;

void *host_can_open(const void *design, const host_can_constants *constants);
void host_can_close(void *can);
int host_can_start(void *can, int chip, uint32_t boot, uint32_t now, uint32_t period);
int host_can_take(void *can, int chip, uint32_t id, const uint8_t *data, int length, uint32_t now);
/* The frame's length, or -1 if there is none. The controller's time for it has come. */
int host_can_give(void *can, int chip, uint32_t *id, uint8_t *data);
/* The controller's is asked this many counts after its time for a reply. */
int host_can_withdraws(void *can, int chip, uint32_t after);
int host_can_due(void *can, int node, uint32_t now);
uint32_t host_can_next(void *can, int node);
uint32_t host_can_sense(void *can, int node, const double *reading);
uint32_t host_can_setpoint(void *can, int chip, const double *target);
void host_can_control(void *can, host_can_step *step);
