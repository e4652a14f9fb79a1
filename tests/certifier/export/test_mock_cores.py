"""The exported programs on other boards' cores, as mocks, and at each level of optimisation."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.can_bus import two_levels
from support.link import timed_reactor
from support.tools import need

import todkit
from todkit.certifier.export.header import c_sources
from todkit.certifier.export.library import library_files
from todkit.runtime.output import write_files
from todkit.runtime.rounding.flashed import round_design

CORE = Path(__file__).with_name("mock_core.h")
STRICT = ("-Wall", "-Wextra", "-Werror")
LEVELS = ("-O0", "-Og", "-O1", "-Os", "-O2", "-O3")

# Each board's macros, the ports that its core defines, and the one that is on its pins.
BOARDS = {
    "uno": ("ARDUINO_ARCH_AVR SERIAL_PORT_HARDWARE=Serial LED_BUILTIN=13", "Serial", "Serial"),
    "esp32": ("ARDUINO_ARCH_ESP32", "Serial, Serial1", "Serial1"),
    "uno-r4": ("ARDUINO_ARCH_RENESAS LED_BUILTIN=13", "Serial, Serial1", "Serial1"),
    "pico": ("ARDUINO_ARCH_RP2040 LED_BUILTIN=25", "Serial, Serial1", "Serial1"),
    "nucleo": ("ARDUINO_ARCH_STM32 SERIAL_PORT_HARDWARE=Serial", "Serial", "Serial1"),
    "black-pill": ("ARDUINO_ARCH_STM32 HAVE_HWSERIAL1", "Serial, Serial1", "Serial1"),
}

TWO_BOARDS = """
#include <reactor.h>
static uint64_t read_at, longest;
static int steps;
namespace sensor {
HardwareSerial PORTS;
#include "examples/sensor/sensor.ino"
}
namespace controller {
HardwareSerial PORTS;
#include "examples/controller/controller.ino"
}
int main() {
    sensor::PINS.peer = &controller::PINS;
    controller::PINS.peer = &sensor::PINS;
    sensor::setup();
    controller::setup();
    int covered = 0;
    for (; now < 3000000; now += 20) {
        const uint32_t sample = sensor::sample;
        const int before = steps;
        sensor::loop();
        read_at = sensor::sample != sample ? now : read_at;
        controller::loop();
        if (steps != before && controller::controller.covered) {
            ++covered;
            longest = now - read_at > longest ? now - read_at : longest;
        }
    }
    printf("%d %d", covered, (int)longest);
}
"""

LONELY_CAN_CONTROLLER = """
HardwareSerial Serial;
#include "examples/can_controller/can_controller.ino"
int main() {
    mcp2515.exchange = exchange;
    levels_controller_init(&controller, 0, micros(), samplePeriod);
    for (; now < 200 * samplePeriod; now += 10) {
        loop();
    }
}
"""

# A lag of 3 h, which full power takes from 8 to 33 degrees. The radio is cut after 30 h.
ROOM_ON_A_RADIO = """
#include <room.h>
static double celsius = 8;
static int waiting = -1, reports;
static bool heating;
namespace sensor {
HardwareSerial Serial;
#include "examples/report_sensor/report_sensor.ino"
}
namespace controller {
#include "examples/report_controller/report_controller.ino"
}
int main() {
    sensor::setup();
    controller::setup();
    for (long second = 0; second < 34 * 3600; ++second, now += 1000000) {
        sensor::loop();
        waiting = second < 30 * 3600 ? waiting : -1;
        controller::loop();
        celsius += (8 + 25 * heating - celsius) / 10800;
        if (second % 60 == 30) {
            printf("%f %d %d %d\\n", celsius, heating, led == HIGH, reports);
        }
    }
}
"""
FILLED_IN = {
    "room_sensor_offset[i] +": "(room_value)(100 * celsius + 0.5) +",
    "Serial.println(reading);": "waiting = reading, ++reports;",
    "return false;": "*reading = (room_value)waiting, waiting = -1;\nreturn *reading >= 0;",
    "(void)on;": "heating = on;",
}

HEATER = todkit.load_example("hotend").replace(link={"latency": 0.02, "max_lost": 1})
ROOM = todkit.load_example("room")
DESIGNS = {"serial": HEATER, "can": two_levels(), "reports": ROOM}


def export(design, folder):
    flashed = round_design(design)
    files = c_sources(flashed) | library_files(flashed) | {"SPI.h": ""}
    write_files({folder / path: text for path, text in files.items()})
    return files


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def joined(folder, board):
    """The covered steps of two such boards in 3 s, and the longest latency among them."""
    macros, ports, pins = BOARDS[board]
    sketch = folder / "examples/controller/controller.ino"
    sketch.write_text(sketch.read_text().replace("(void)output;", "steps += output != 0;"))
    (folder / "main.cpp").write_text(TWO_BOARDS.replace("PORTS", ports).replace("PINS", pins))
    flags = [f"-D{macro}" for macro in macros.split()]
    run(folder, "c++", "-std=c++11", *STRICT, *flags, "-I.", "-include", CORE, "main.cpp")
    covered, microseconds = map(int, run(folder, folder / "a.out").split())
    return covered, microseconds / 1e6


@pytest.mark.parametrize("board", BOARDS)
def test_two_boards_of_a_kind_keep_the_latency_on_their_pins(tmp_path, board):
    need("c++")
    export(timed_reactor(latency=0.004, drift=0.0, max_lost=0), tmp_path)
    covered, latency = joined(tmp_path, board)
    assert covered > 280
    assert latency <= 0.004


def test_an_esp32_with_its_own_threshold_is_late(tmp_path):
    need("c++")
    export(timed_reactor(latency=0.004, drift=0.0, max_lost=0), tmp_path)
    for sketch in tmp_path.glob("examples/*/*.ino"):
        sketch.write_text(sketch.read_text().replace("LINK.setRxFIFOFull(1);", ""))
    assert joined(tmp_path, "esp32")[1] > 0.004


def test_the_can_controller_names_missing_nodes_without_waiting_for_its_port(tmp_path):
    need("c++")
    export(two_levels().replace(name="levels"), tmp_path)
    (tmp_path / "main.cpp").write_text(LONELY_CAN_CONTROLLER)
    run(tmp_path, "c++", *STRICT, "-I.", "-include", CORE, "main.cpp")
    assert run(tmp_path, tmp_path / "a.out") == "safe, missing 0, missing 1, missing 2\n"


def test_the_sketches_for_reports_hold_a_room_on_a_relay_until_the_radio_fails(tmp_path):
    need("c++")
    export(ROOM, tmp_path)
    for sketch in tmp_path.glob("examples/*/*.ino"):
        for old, new in FILLED_IN.items():
            sketch.write_text(sketch.read_text().replace(old, new))
    (tmp_path / "main.cpp").write_text(ROOM_ON_A_RADIO)
    run(tmp_path, "c++", *STRICT, "-DLED_BUILTIN=13", "-I.", "-include", CORE, "main.cpp")
    minutes = np.loadtxt(run(tmp_path, tmp_path / "a.out").splitlines())
    celsius, heating, lit, reports = minutes[24 * 60 : 30 * 60].T
    assert celsius == pytest.approx(21, abs=0.5)
    assert heating.mean() == pytest.approx((21 - 8) / 25, abs=0.03)
    assert np.count_nonzero(np.diff(heating)) <= 2 * len(heating) / ROOM.relay.window
    assert lit.all()
    assert 12 <= reports[-1] - reports[0] < len(reports) * 0.75
    assert not minutes[32 * 60 + 1 :, 1:3].any()


@pytest.mark.parametrize("bus", ["none", "serial", "can"])
def test_every_sketch_with_an_output_can_drive_a_relay(tmp_path, bus):
    need("cc", "c++")
    link = {"bus": bus, "latency": 0.02}
    files = export(
        todkit.load_example("hotend").replace(link=link, actuators={"window": 1.6}), tmp_path
    )
    with_outputs = [path for path, text in files.items() if "void writeActuators" in text]
    assert len(with_outputs) == 1 + (bus != "none")
    assert all("writeRelay(0, output[0] > 127);" in files[path] for path in with_outputs)
    build_each(tmp_path, with_outputs, "-O0")


def build_each(folder, paths, level):
    (folder / "ports.h").write_text("extern HardwareSerial Serial;")
    for path in paths:
        if path.endswith(".ino"):
            core = ("-include", CORE, "-include", "ports.h", "-x", "c++")
            run(folder, "c++", "-std=c++11", level, *STRICT, "-I.", *core, "-S", path)
        elif path.endswith(".c"):
            run(folder, "cc", "-std=c99", level, *STRICT, "-I.", "-S", path)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("bus", DESIGNS)
def test_every_example_builds_with_no_warning(tmp_path, bus, level):
    need("cc", "c++")
    paths = export(DESIGNS[bus], tmp_path).keys()
    if bus == "can":  # this one has been built for the serial link
        paths -= {"examples/control_loop/control_loop.ino"}
    build_each(tmp_path, paths, level)
