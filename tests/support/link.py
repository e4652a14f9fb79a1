"""Runs in the loop, and frames built from docs/wire-protocol.md with none of todkit's code."""

import ctypes
import json
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
from cobs import cobs

from support.firmware import sources_of, usable_board
from support.tools import need
from todkit.hil.links import run_hil
from todkit.hil.serial.host_reference import Mirror
from todkit.hil.wire.device import Role
from todkit.hil.wire.faults import Faults
from todkit.runtime.design import Design
from todkit.runtime.files.designs import load_example
from todkit.runtime.link_timing import budget
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import round_design

_TESTS = Path(__file__).parents[1]

DATA, REFRESH, ACK, REQUEST = 0x00, 0x40, 0x80, 0xC0

ROUGH = Faults(
    drop=0.05,
    corrupt=0.05,
    duplicate=0.05,
    delay=0.05,
    cut=0.005,
    reset_sensor=0.02,
    reset_controller=0.02,
)


def run(design, sources=None, guarantee=None, **options):
    if "ports" not in options:
        for board in options.get("boards", ["loopback"]):
            usable_board(board)
    sources = sources or sources_of(design)
    return run_hil(round_design(design), sources, guarantee=guarantee, **options)


def small_design(**changes):
    """Two sensors and an actuator, in numbers that every format and scaling holds exactly."""
    return Design(
        name="small",
        plant={
            "time": "discrete",
            "period": 0.5,
            "A": [[1.0, 0.125], [0.0, 1.0]],
            "B": [[0.0], [0.125]],
        },
        controller={"law": "single", "feedback": "negative", "gains": [[[1.0, 2.0]]]},
        trigger={"lower": 0.125, "upper": 0.25, "deadband": 1 / 64},
        sensors={"resolution": 1 / 64, "range": 16.0, "offset": [2.0, -1.0]},
        actuators={"resolution": 1 / 64, "range": 64.0, "offset": 3.0, "safe": -1.0},
        target={"format": "q15"},
        scenario={"duration": 40.0, "start": [1.0, -0.5]},
        link={"heartbeat": 5, "timeout": 12},
    ).replace(**changes)


def timed_reactor(period=0.01, **link):
    """The reactor on a real link, with its time stretched to another period."""
    design = load_example("reactor-q15")
    speed = design.plant.period / period
    link = {"latency": 0.008, "drift": 0.01, "max_lost": 2} | link
    least = link["latency"] == "least"
    design = design.replace(
        plant={"period": period, "A": speed * design.plant.A, "B": speed * design.plant.B},
        scenario={"duration": 400 * period},
        link=link | {"latency": period} if least else link,
    )
    return (
        design.replace(link={"latency": rules_of(design).least_latency(round_design(design))})
        if least
        else design
    )


def frame(body, key):
    return cobs.encode(body + struct.pack("<I", zlib.crc32(body, key))) + b"\0"


def body_of(sent):
    return cobs.decode(sent[:-1])[:-4]


def key(flashed, sample):
    return zlib.crc32(struct.pack("<I", sample % 2**32), flashed.hash ^ 1)


class Bench:
    """A sender and a receiver in this process. The test carries their frames, or does not."""

    def __init__(self, design, boot=1):
        self.flashed = round_design(design)
        self.mirror = Mirror(self.flashed)
        self.mirror.start(Role.SENSOR, 0)
        self.reply = self.mirror.start(Role.CONTROLLER, boot)
        (self.sample,) = struct.unpack("<I", body_of(self.reply)[1:])
        """The controller's number for the coming sample."""

    def sense(self, y, arrived=None):
        """`y` is in counts from the offset. By default the last reply arrives."""
        reading = np.array(y, dtype=float) + self.flashed.tables.sensor_offset
        return self.mirror.sense(self.reply if arrived is None else arrived, reading).frame

    def control(self, arrived):
        acted = self.mirror.control(arrived)
        self.reply = acted.reply
        self.output = np.frombuffer(acted.output, self.flashed.format.dtype).tolist()
        self.sample += 1
        return acted

    def step(self, y):
        sent = self.sense(y)
        self.control(sent)
        return sent

    def forge(self, kind, payload=b""):
        """A frame for the coming sample, with a good CRC."""
        return frame(bytes([kind | self.sample % 64]) + payload, key(self.flashed, self.sample))


def lay_out_as_tod(design, sources, folder):
    """The sources, and a tod_design.h after which tod_x stands for NAME_x."""
    folder.mkdir(exist_ok=True)
    alias = f'#include "{design.name}.h"\n#define TOD_ID(name) {design.name}_##name\n'
    alias += f"#define TARGETS {len(design.followers)}\n"
    alias += f"#define PREDICTS {int(design.trigger.hold == 'model')}\n"
    for file, text in (sources | {"tod_design.h": alias}).items():
        (folder / file).write_text(text)


def released_sources(name):
    """A header of version 1, and the kernel that it was released with."""
    fixtures = _TESTS / "fixtures"
    files = [fixtures / "v1" / name / f"{name}.h", *(fixtures / "released-kernel").iterdir()]
    return {file.name: file.read_text() for file in files}


def _compile(folder, *arguments):
    need("gcc")
    checks = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", "-O1", *checks, "-I.", *arguments], cwd=folder, check=True)


class Ends:
    """link_ends.c, built from a header and a kernel as firmware is. Values are raw."""

    def __init__(self, design, folder, sources=None):
        self.flashed = round_design(design)
        lay_out_as_tod(design, sources or sources_of(design), folder)
        _compile(folder, "-shared", "-fPIC", _TESTS / "c_kernel/link/link_ends.c", "-o", "ends.so")
        self.c = ctypes.CDLL(str(folder / "ends.so"))
        self._frame = ctypes.create_string_buffer(8192)
        self._output = ctypes.create_string_buffer(
            design.actuator_count * self.flashed.format.dtype.itemsize
        )

    def pack(self, values):
        return np.asarray(values, self.flashed.format.dtype).tobytes()

    def start_controller(self, boot):
        length = self.c.controller_start(boot, self._frame)
        return self._frame[:length]

    def sense(self, arrived, reading):
        self.c.sensor_take(arrived, len(arrived))
        length = self.c.sensor_step(self.pack(reading), self._frame)
        return self._frame[:length]

    def control(self, arrived):
        """The output's bytes, and the reply."""
        self.c.controller_take(arrived, len(arrived))
        length = self.c.controller_step(self._output, self._frame)
        return self._output.raw, self._frame[:length]

    def if_silent(self):
        """What the bare law would put out next if no message came."""
        self.c.law_if_silent(self._output)
        return self._output.raw


class TwoClocks:
    """two_clocks.c, built for a design. By default each chip takes all the time that it may."""

    def __init__(self, design, folder, sensor_sources=None):
        self.link, self._period, self._folder = design.link, design.plant.period, folder
        self._work = budget(round_design(design)).work
        programs = _TESTS / "c_kernel/link"
        lay_out_as_tod(design, sources_of(design), folder)
        lay_out_as_tod(design, sensor_sources or sources_of(design), folder / "sensor")
        _compile(folder / "sensor", "-c", programs / "link_ends.c")
        _compile(folder, programs / "two_clocks.c", "sensor/link_ends.o", "-lm")

    def run(self, rate=1e6, **settings):
        given = {"period": self._period, "baud": self.link.baud, "work": self._work - 2 / rate}
        arguments = [f"{k}={v}" for k, v in (given | settings | {"rate": rate}).items()]
        return json.loads(subprocess.check_output([self._folder / "a.out", *arguments], timeout=60))
