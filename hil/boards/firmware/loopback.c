/* The host as a board: the serial line is standard input and output. */

#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <stdio.h>

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#define read _read
#else
#include <unistd.h>
#endif

#include "port.h"

static uint8_t received[4096];
static int received_count, taken_count;

void tod_port_init(void) {
    /* A terminal would be flushed at every newline byte. */
    static char unsent[4096];
    (void)setvbuf(stdout, unsent, _IOFBF, sizeof unsent);
#ifdef _WIN32
    /* In text mode, Windows changes line ends and takes the byte 26 for the end of the input. */
    (void)_setmode(0, _O_BINARY);
    (void)_setmode(1, _O_BINARY);
#endif
}

int tod_port_read(void) {
    if (taken_count >= received_count) {
        if (fflush(stdout) != 0) {
            return -1;
        }
        taken_count = 0;
        do {
            received_count = (int)read(0, received, sizeof received);
        } while (received_count < 0 && errno == EINTR);
    }
    return received_count > 0 ? received[taken_count++] : -1;
}

void tod_port_write(uint8_t byte) {
    (void)putchar(byte);
}
