// What the sketches may take for granted of an Arduino core, on a clock that a test moves.
// There is no availableForWrite, and no LED_BUILTIN unless the build defines one.
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { LOW, HIGH, INPUT, OUTPUT, BIN, SERIAL_8N1, MSBFIRST, SPI_MODE0, SS, PA9, PA10 };
struct __FlashStringHelper;
#define F(text) ((const __FlashStringHelper *)(text))

static uint64_t now; // microseconds
static int led;

inline uint32_t micros() {
    return (uint32_t)now;
}
inline uint32_t millis() {
    return (uint32_t)(now / 1000);
}
inline void delay(unsigned long) {
    exit(3); // only a sketch that has halted waits
}
inline void pinMode(int, int) {}
inline void digitalWrite(int, int level) {
    led = level;
}
inline int digitalRead(int) {
    return HIGH;
}

struct SPISettings {
    SPISettings(uint32_t, int, int) {}
};
struct SPIClass {
    void begin() {}
    void beginTransaction(SPISettings) {}
    void transfer(void *, size_t) {}
    void endTransaction() {}
};
static SPIClass SPI __attribute__((unused));

// A port carries bytes only if a test has wired it to a peer.
struct HardwareSerial {
    HardwareSerial *peer = nullptr;
    unsigned long baud = 0;
    unsigned threshold = 1, head = 0, tail = 0;
    uint64_t free_at = 0, shows_at[256] = {};
    uint8_t bytes[256] = {};

    HardwareSerial() {}
#ifdef ARDUINO_ARCH_STM32
    HardwareSerial(int rx, int tx) {
        threshold = rx == PA10 && tx == PA9 ? 1 : 120;
    }
#endif
#ifdef ARDUINO_ARCH_ESP32
    void begin(unsigned long rate, int = SERIAL_8N1, int rx = 9, int tx = 10) {
        const bool takes_the_flash = (rx >= 6 && rx <= 11) || (tx >= 6 && tx <= 11);
        baud = takes_the_flash ? 0 : rate;
        threshold = rate > 57600 ? 120 : 1;
    }
    void setRxFIFOFull(uint8_t count) {
        threshold = count;
    }
#else
    void begin(unsigned long rate) {
        baud = rate;
    }
#endif
    int available() {
        return tail != head && shows_at[tail % 256] <= now;
    }
    int read() {
        return bytes[tail++ % 256];
    }
    // Below its threshold, the peer shows nothing until the line has been idle for two bytes.
    void write(const uint8_t *data, size_t count) {
        const uint64_t start = free_at > now ? free_at : now;
        for (size_t i = 0; peer && baud && i < count; ++i) {
            const size_t after = peer->threshold > 1 ? count + 2 : i + 1;
            peer->shows_at[peer->head % 256] = start + after * 10000000 / baud;
            peer->bytes[peer->head++ % 256] = data[i];
            free_at = start + (i + 1) * 10000000 / baud;
        }
    }
    template <class T> void print(T, int = 0) {}
    template <class T> void println(T) {}
    // A core with no buffer sends one character at once, and would wait for a second.
    void print(char character) {
        putchar(now >= free_at ? character : '!');
        free_at = now + 87;
    }
    void println() {
        print('\n');
    }
};
