// Simulated rooms and a simulated clock for an ESPHome node on the `host` platform.
//
// The linker sends ESPHome's clock_gettime and select here, so that time passes only while its loop
// sleeps. Standard input holds the plant, and then events: a second, a word and a number each.
// Standard output gets each look of a sensor, each report, and every minute each room's state.
#pragma once

#include <cmath>
#include <cstdio>
#include <deque>
#include <iostream>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "esphome.h"

namespace rooms {

// A step of 1 s: x <- A x + B (power + load), where the power is a share of 1 and arrives late.
struct Plant {
    size_t order, delay;
    double offset, resolution, noise;
    std::vector<double> A, B, C;
};

struct Room {
    esphome::climate::Climate *climate;
    esphome::binary_sensor::BinarySensor *outside;
    std::vector<double> x;
    std::deque<double> on_its_way;
};

enum { MOST_ROOMS = 8 };
inline Plant plant;
inline std::vector<Room> all;
inline double power[MOST_ROOMS], load;
inline bool broken;
inline long milliseconds, second;

inline std::vector<double> numbers(size_t count) {
    std::vector<double> values(count);
    for (double &value : values) {
        std::cin >> value;
    }
    return values;
}

inline void add(esphome::climate::Climate *climate, esphome::binary_sensor::BinarySensor *outside) {
    if (all.empty()) {
        std::cin >> plant.order >> plant.delay >> plant.offset >> plant.resolution >> plant.noise;
        plant.A = numbers(plant.order * plant.order);
        plant.B = numbers(plant.order);
        plant.C = numbers(plant.order);
    }
    all.push_back({climate, outside, std::vector<double>(plant.order), {}});
    all.back().on_its_way.resize(plant.delay);
}

inline double temperature(const Room &room) {
    return std::inner_product(plant.C.begin(), plant.C.end(), room.x.begin(), plant.offset);
}

inline float look(int sensor, int room) {
    static std::mt19937 random;
    const double noise = plant.noise * (2.0 * random() / random.max() - 1);
    const double counts = std::round((temperature(all[room]) + noise) / plant.resolution);
    const float reading = broken ? NAN : counts * plant.resolution;
    printf("look %d %.3f %.4f\n", sensor, milliseconds / 1e3, reading);
    return reading;
}

inline void report(int sensor, float reading) {
    printf("report %d %.3f %.4f\n", sensor, milliseconds / 1e3, reading);
}

inline void act(const std::string &word, double number) {
    load = word == "load" ? number : load;
    broken = word == "broken" ? number != 0 : broken;
    milliseconds += word == "stall" ? 1000 * number : 0;
    for (Room &room : all) {
        if (word == "target") {
            room.climate->make_call().set_target_temperature(number).perform();
        } else if (word == "on") {
            room.climate->make_call().set_mode(number != 0 ? "HEAT" : "OFF").perform();
        }
    }
    if (word == "end") {
        esphome::global_preferences->sync();
        exit(0);
    }
}

inline void pass_a_second() {
    static long due = -1;
    static std::string word;
    static double number;
    while (due <= second) {
        act(word, number);
        std::cin >> due >> word >> number;
    }
    for (size_t i = 0; i < all.size(); ++i) {
        Room &room = all[i];
        if (second % 60 == 30) {
            printf("room %zu %ld %.4f %g %g %d\n", i, second, temperature(room), power[i],
                   room.climate->target_temperature, room.outside && room.outside->state);
        }
        room.on_its_way.push_back(power[i] + load);
        const std::vector<double> x = room.x;
        for (size_t r = 0; r < plant.order; ++r) {
            const double driven = plant.B[r] * room.on_its_way.front();
            room.x[r] = std::inner_product(x.begin(), x.end(), &plant.A[r * plant.order], driven);
        }
        room.on_its_way.pop_front();
    }
    ++second;
}

} // namespace rooms

extern "C" int __wrap_clock_gettime(clockid_t, timespec *time) {
    *time = {rooms::milliseconds / 1000, rooms::milliseconds % 1000 * 1000000};
    return 0;
}

// esphome::random_uint32, with which each timer gets its phase. Seeded, so that runs repeat.
extern "C" uint32_t __wrap__ZN7esphome13random_uint32Ev() {
    static std::mt19937 random;
    return random();
}

// Each sleep is 3 ms too long, as on a chip that has other work.
extern "C" int __wrap_select(int, fd_set *readable, fd_set *, fd_set *, timeval *wait) {
    rooms::milliseconds += 1000 * wait->tv_sec + wait->tv_usec / 1000 + 3;
    while (!rooms::all.empty() && 1000 * rooms::second < rooms::milliseconds) {
        rooms::pass_a_second();
    }
    FD_ZERO(readable);
    return 0;
}
