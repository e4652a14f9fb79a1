"""The C kernel in this process."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.runtime._native import ffi, lib
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.link_timing import link_constants
from todkit.runtime.rounding.flashed import LAW_CODES, Flashed


@dataclass(frozen=True)
class Sample:
    """One sample of trigger and law, in the kernel's own units."""

    sent: int
    """Bit i: sensor i spoke."""
    faults: int
    """Bit i: its reading was NaN, infinite or out of range, or it has failed."""
    trigger_level: float
    law_level: float
    """E as the sensor side and as the controller saw it, in steps of `thresholds.unit`."""
    held: Array
    """What the law acted on: readings minus offsets and centres, then the controller's state."""
    output: Array
    demand: Array
    """The output before any relay."""
    aimed: bool
    """The message carried a new goal."""
    setpoint: Array
    """The working set point, minus the offsets."""


class Kernel:
    """A trigger and a law, joined by a perfect link."""

    def __init__(self, flashed: Flashed) -> None:
        self._shape = flashed.tables.gain.shape
        self._sensors = flashed.design.sensor_count
        self._targets = len(flashed.design.followers)
        self._design = native_design(flashed)
        self._kernel = owned(lib.host_kernel_open(self._design), lib.host_kernel_close)
        self._sample = ffi.new("host_sample *")

    def setpoint(self, target: npt.ArrayLike) -> int:
        """Ask for raw targets. Bit i of the result: sensor i's is out of range, and is ignored."""
        values = one_for_each(target, self._targets, "targets")
        return int(lib.host_kernel_setpoint(self._kernel, doubles(values)))

    def step(self, reading: npt.ArrayLike) -> Sample:
        """Run one sample on raw readings."""
        values = one_for_each(reading, self._sensors, "readings")
        width = self._shape[2]
        output, held = np.empty((2, self._shape[1])), np.empty(width + self._targets)
        found = self._sample
        lib.host_kernel_step(self._kernel, doubles(values), doubles(output), doubles(held), found)
        levels = found.trigger_level, found.law_level
        setpoint = bool(found.aimed), held[width:]
        return Sample(
            found.sent, found.faults, *levels, held[:width], output[0], output[1], *setpoint
        )


def native_design(flashed: Flashed) -> Any:
    """The design as the host build takes it. Keep it alive as long as anything made from it."""
    design, tables, features = flashed.design, flashed.tables, flashed.features
    buffers = {name: doubles(np.ascontiguousarray(table)) for name, table in tables.items()}
    settings = {
        "format": flashed.format.code,
        "law": LAW_CODES[design.controller.law],
        "predicts": design.trigger.hold == "model",
        "whole_outputs": flashed.actuators.whole,
        "sensors": design.sensor_count,
        "actuators": design.actuator_count,
        "gains": len(tables.gain),
        "states": len(tables.dynamics),
        "delay": flashed.delay,
        "ends": flashed.version > 1,
        "targets": features["TARGETS"],
        "slews": features["SLEW"],
        "wraps": features["WRAPS"],
        "unwinds": features["ANTIWINDUP"],
        "follows": features["FOLLOW"],
        "relays": design.relay is not None,
        "heartbeat": design.link.heartbeat,
        "timeout": design.link.timeout,
        "hash": flashed.hash,
        **link_constants(flashed),
    }
    given = ffi.new("host_tables *", settings | buffers)
    return owned(lib.host_design_open(given), lib.host_design_close)


def one_for_each(given: npt.ArrayLike, count: int, what: str) -> Array:
    values = np.ascontiguousarray(given, dtype=np.float64)
    if values.shape != (count,):
        raise TodkitError(f"expected {count} {what}, got shape {values.shape}")
    return values


def doubles(array: Array) -> Any:
    """A contiguous array as a C pointer that keeps it alive."""
    return ffi.from_buffer("double[]", array)


def owned(pointer: Any, close: Any) -> Any:
    """Have a C object closed when Python is done with it."""
    if pointer == ffi.NULL:
        raise MemoryError
    return ffi.gc(pointer, close)
