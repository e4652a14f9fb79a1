/* The MCP2515's driver wired to its model, with SPI at 8 MHz. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "api.h"
#include "bus.h"
#include "mcp2515.h"

#include "reactor.h"
#include "tod_mcp2515.h"

enum { FIRST = 0x200, IDS = 62, MOST_COMING = 8 };

static can_bus bus;
static rig_report report;
static mcp2515 chip;
static tod_mcp2515 driver;
static double now, coming[MOST_COMING];
static int count, arrived, stuck_register;

static void chip_hears(can_bus *b, int i, const rig_frame *frame, int held_back, double at) {}
static void chip_has_sent(can_bus *b, int i, double at) {}

/* Frames arrive at their times, with their number as their data. */
void pass(double seconds) {
    for (now += seconds; arrived < count && coming[arrived] <= now; ++arrived) {
        const rig_frame frame = {FIRST, 1, {(uint8_t)arrived}};
        mcp_hear(&chip, &frame, 0, now);
    }
}

void exchange(uint8_t *bytes, uint8_t length) {
    for (int i = 0; i < length; ++i) {
        pass(1e-6);
        bytes[i] = mcp_exchange(&chip, bytes[i], now);
    }
    mcp_deselect(&chip, now);
    if (stuck_register) {
        chip.reg[stuck_register] = 0;
    }
}

static uint32_t micros(void) {
    pass(4e-6);
    return (uint32_t)(now * 1e6);
}

void power_on(double crystal, double bitrate, int stuck) {
    const rig_settings settings = {.bitrate = bitrate, .crystal = crystal};
    bus_init(&bus, &settings, &report);
    chip = (mcp2515){.bus = &bus};
    now = report.count = count = arrived = 0;
    stuck_register = stuck;
    mcp_reset(&chip, now);
}

int start(uint32_t crystal) {
    return tod_mcp2515_start(&driver, exchange, micros, crystal, (uint32_t)bus.settings.bitrate,
                             FIRST, IDS);
}

int mode(void) {
    mcp_advance(&chip, now + 1);
    return chip.reg[CANSTAT];
}

int on_line(void) {
    return mcp_on_line(&chip);
}

void send_in(double seconds) {
    coming[count++] = now + seconds;
}

int receive(void) {
    tod_can_frame frame;
    return tod_mcp2515_receive(&driver, &frame) ? frame.data[0] : -1;
}
