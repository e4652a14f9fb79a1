"""The two sides of the reports bus in this process, in raw counts."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from todkit.runtime._native import ffi, lib
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.kernel import doubles, native_design, one_for_each, owned
from todkit.runtime.rounding.flashed import Flashed


@dataclass(frozen=True)
class ReportsSample:
    """One step of the controller. Bit i of a mask stands for sensor i."""

    running: bool
    """The law ran. Otherwise the output is the safe one."""
    covered: bool
    saturated: bool
    missing: int
    faults: int
    failed: int
    output: Array
    demand: Array
    """The output before any relay."""
    state: Array
    """The controller's, as the step found it."""
    goal: Array
    setpoint: Array
    """The target and the working set point, minus the offsets."""


class _Side:
    def __init__(self, flashed: Flashed) -> None:
        if not flashed.design.link.kind.reporting:
            raise TodkitError(
                f'this needs a design with link.bus = "reports", not "{flashed.design.link.bus}"'
            )
        self._flashed = flashed
        self._design = native_design(flashed)
        self._sides = owned(lib.host_reports_open(self._design), lib.host_reports_close)

    def _checked(self, sensor: int) -> int:
        if not 0 <= sensor < self._flashed.design.sensor_count:
            raise TodkitError(f"there is no sensor {sensor}; they count from 0")
        return sensor


class Reporter(_Side):
    """NAME_reporter."""

    def due(self, sensor: int, reading: float) -> bool:
        """Call once in each `link.interval`. Is this reading to be sent?"""
        return bool(lib.host_reports_due(self._sides, self._checked(sensor), reading))


class Reports(_Side):
    """NAME_reports."""

    def setpoint(self, target: npt.ArrayLike) -> int:
        """Returns the sensors whose target is out of range, and is ignored."""
        values = one_for_each(target, len(self._flashed.design.followers), "targets")
        return int(lib.host_reports_setpoint(self._sides, doubles(values)))

    def take(self, sensor: int, reading: float) -> int:
        """Returns 0 for a valid report, and otherwise the sensor's bit."""
        return int(lib.host_reports_take(self._sides, self._checked(sensor), reading))

    def enable(self, on: bool) -> None:
        lib.host_reports_enable(self._sides, bool(on))

    def step(self) -> ReportsSample:
        """Call once in each period."""
        design, found = self._flashed.design, ffi.new("host_reports_sample *")
        lib.host_reports_step(self._sides, found)
        return ReportsSample(
            running=bool(found.running),
            covered=bool(found.covered),
            saturated=bool(found.saturated),
            missing=found.missing,
            faults=found.faults,
            failed=found.failed,
            output=np.array(ffi.unpack(found.output, design.actuator_count)),
            demand=np.array(ffi.unpack(found.demand, design.actuator_count)),
            state=np.array(ffi.unpack(found.state, len(self._flashed.tables.dynamics))),
            goal=np.array(ffi.unpack(found.goal, len(design.followers))),
            setpoint=np.array(ffi.unpack(found.working, len(design.followers))),
        )
