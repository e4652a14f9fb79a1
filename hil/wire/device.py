"""The firmware of `firmware/program/main.c`, seen through its commands."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from todkit.hil.wire.serial_link import SerialLink
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed

WIRE_VERSION = 1

MOST_DELIVERED = 32
"""Bytes of the control network in one command."""
SPACING_STEPS = 256
"""The time between two bytes is given in this many steps to a count of the timer."""

_HELLO, _START, _DELIVER, _SENSE, _CONTROL, _AIM, _START_TIMED, _LISTEN = range(1, 9)
_DUE, _TAKE, _STEP = range(9, 12)


class Role(IntEnum):
    SENSOR = 0
    CONTROLLER = 1


class Sensed(NamedTuple):
    """The sensor's half of a sample. Bit i of a mask stands for sensor i."""

    sent: int
    faults: int
    frame: bytes


class Controlled(NamedTuple):
    """The controller's half of a sample."""

    heard: int
    status: int
    output: bytes
    """Little-endian values of the design's format, so that equal means equal bit for bit."""
    reply: bytes


class Listened(NamedTuple):
    """What a controller that keeps time made of some bytes, or of a deadline."""

    taken: int
    """How many of the bytes. It stops at a step, and ahead of a deadline."""
    next_step: int
    """The count of its timer at which it will step if nothing comes."""
    locked: int
    covered: int
    step: Controlled | None


class Stepped(NamedTuple):
    """A period of a controller that hears reports. tod_reports.h describes the fields."""

    running: int
    covered: int
    missing: int
    faults: int
    output: bytes


class Device:
    """Greets the firmware, and refuses one that was built from anything but this design."""

    def __init__(self, link: SerialLink, flashed: Flashed) -> None:
        self.link = link
        self._dtype = flashed.format.dtype.newbyteorder("<")
        self._output_bytes = flashed.design.actuator_count * self._dtype.itemsize
        hello = link.ask(_HELLO)
        (version,), hello = self._split("<B", hello)
        if version != WIRE_VERSION:
            raise TodkitError(
                f"{link.label} speaks version {version} of the wire protocol, and this todkit "
                f"version {WIRE_VERSION}. Build it again with `todkit firmware`, and flash it"
            )
        (found, passed), name = self._split("<IB", hello)
        if found != flashed.hash:
            raise TodkitError(
                f"{link.label} has stale firmware: it was built from the design "
                f"{name.decode('ascii', 'replace')!r} with hash {found:08x}, but this is "
                f"{flashed.design.name!r} with hash {flashed.hash:08x}. Build it again with "
                "`todkit firmware`, and flash it"
            )
        self.self_test_passed: bool = passed == 1

    def start(self, role: Role, boot: int) -> bytes:
        """Start a role as after a reset. Returns what it sends at once."""
        return self.link.ask(_START, struct.pack("<BI", role, boot))

    def sense(self, arrived: bytes, reading: Array) -> Sensed:
        body = reading.astype(self._dtype).tobytes() + self._deliver(Role.SENSOR, arrived)
        (sent, faults), frame = self._split("<II", self.link.ask(_SENSE, body))
        return Sensed(sent, faults, frame)

    def control(self, arrived: bytes) -> Controlled:
        return self._controlled(self.link.ask(_CONTROL, self._deliver(Role.CONTROLLER, arrived)))

    def aim(self, role: Role, targets: Array) -> int:
        """Set raw targets, as that role's program would. Returns the mask of those refused."""
        return self._ask_number(_AIM, role, targets)

    def start_timed(self, boot: int, now: int, period: int) -> bool:
        """Start the controller as one that keeps time. False if it refuses this `period`."""
        answer = self.link.ask(_START_TIMED, struct.pack("<III", boot, now, period))
        if not answer:  # firmware answers a command that it does not know with nothing
            raise TodkitError(
                f"{self.link.label} has firmware that cannot keep time, so it runs only without "
                "drift, phase and link.latency. Build it again with `todkit firmware`, and flash it"
            )
        return answer[0] == 1

    def listen(self, arrived: bytes, first: int, spacing: int) -> Listened:
        """Bytes come from the count `first` on. With none, the timer just reaches that count."""
        answer = self.link.ask(_LISTEN, struct.pack("<II", first, spacing) + arrived)
        (taken, next_step, locked, covered), step = self._split("<BIBB", answer)
        if taken > len(arrived):
            raise TodkitError(f"{self.link.label} took {taken} of {len(arrived)} bytes")
        return Listened(taken, next_step, locked, covered, self._controlled(step) if step else None)

    def due(self, sensor: int, reading: float) -> bool:
        """Would the reporter send this raw reading?"""
        return bool(self._ask_number(_DUE, sensor, reading))

    def take(self, sensor: int, reading: float) -> int:
        """Give the controller a report. Returns 0 if it is valid."""
        return self._ask_number(_TAKE, sensor, reading)

    def step(self) -> Stepped:
        return Stepped(*self._split(f"<BBII{self._output_bytes}s", self.link.ask(_STEP))[0])

    def _ask_number(self, kind: int, whose: int, values: Array | float) -> int:
        body = bytes([whose]) + np.asarray(values).astype(self._dtype).tobytes()
        return int(self._split("<I", self.link.ask(kind, body))[0][0])

    def _controlled(self, answer: bytes) -> Controlled:
        (heard, status, output), reply = self._split(f"<BB{self._output_bytes}s", answer)
        return Controlled(heard, status, output, reply)

    def _deliver(self, role: Role, arrived: bytes) -> bytes:
        """Send ahead what does not fit in the step's own command, and return the rest."""
        while len(arrived) > MOST_DELIVERED:
            self.link.ask(_DELIVER, bytes([role]) + arrived[:MOST_DELIVERED])
            arrived = arrived[MOST_DELIVERED:]
        return arrived

    def _split(self, layout: str, answer: bytes) -> tuple[tuple[Any, ...], bytes]:
        size = struct.calcsize(layout)
        if len(answer) < size:
            raise TodkitError(
                f"{self.link.label} gave an answer that is too short for this design. Build it "
                "again with `todkit firmware`, and flash it"
            )
        return struct.unpack_from(layout, answer), answer[size:]
