"""The flashed controller as a Python object, in the plant's units."""

import math

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.design.sampling import in_samples
from todkit.runtime.errors import TodkitError
from todkit.runtime.native import kernel
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import Flashed, round_design


class Kernel:
    """The trigger and the law of a design, with the arithmetic of its C header, bit for bit.

    Readings, targets and outputs are in the plant's units, offsets included. Each is a sequence
    with a number for each channel, or one number for a single channel. Call `step` once in each
    `plant.period`. The link between sensors and controller loses and delays nothing.

    Attributes:
        sent: After a step, whether each sensor spoke.
        flagged: After a step, whether each sensor's reading was unusable. A sensor that has failed
            is flagged too, and so is one whose reports have timed out.
    """

    def __init__(self, design: Design) -> None:
        self._flashed = flashed = round_design(design)
        self._loop = _Reporting(flashed) if design.link.kind.reporting else _Triggered(flashed)
        self.sent: npt.NDArray[np.bool_] = self._flags(0)
        self.flagged: npt.NDArray[np.bool_] = self._flags(0)

    def setpoint(self, target: npt.ArrayLike) -> None:
        """Ask for a target for each sensor that follows one. It acts from the next step.

        A target outside `setpoint.min` to `max` raises `TodkitError`, and the last one stays.
        """
        design = self._flashed.design
        if design.setpoint is None:
            raise TodkitError("this design has no [setpoint] table, so it takes no target")
        given = _numbers(target, len(design.followers), "targets")
        refused = self._loop.setpoint(self._flashed.raw_targets(given))
        for t, i in enumerate(design.followers):
            if refused >> i & 1:
                raise TodkitError(
                    f"the target {given[t]:g} of {design.sensors.names[i]!r} is outside "
                    f"setpoint.min to max, {design.setpoint.min[t]:g} to {design.setpoint.max[t]:g}"
                )

    def step(self, reading: npt.ArrayLike) -> Array:
        """Run one sample, and return an output for each actuator.

        A reading is rounded to its sensor's resolution. NaN stands for no reading.
        """
        flashed, sensors = self._flashed, self._flashed.sensors
        with np.errstate(over="ignore", invalid="ignore"):
            counts = _numbers(reading, len(sensors.unit), "readings") / sensors.unit
            if flashed.format.fixed and sensors.wrap.any():  # Turns that the type cannot hold.
                counts, turn = np.rint(counts), np.maximum(sensors.wrap, 1)
                beyond = (sensors.wrap > 0) & (np.abs(counts) > flashed.format.most_counts)
                counts = np.where(beyond, (counts + turn // 2) % turn - turn // 2, counts)
        output, sent, flagged = self._loop.step(flashed.raw_readings(counts))
        self.sent, self.flagged = self._flags(sent), self._flags(flagged)
        return output * flashed.actuators.unit

    def _flags(self, mask: int) -> npt.NDArray[np.bool_]:
        return np.array([mask >> i & 1 for i in range(len(self._flashed.sensors.unit))], dtype=bool)


class _Triggered:
    def __init__(self, flashed: Flashed) -> None:
        self._kernel = kernel.Kernel(flashed)
        self.setpoint = self._kernel.setpoint

    def step(self, raw: Array) -> tuple[Array, int, int]:
        sample = self._kernel.step(raw)
        return sample.output, sample.sent, sample.faults


class _Reporting:
    """The reporter is asked at steps only, and at least as often as `link.interval` says."""

    def __init__(self, flashed: Flashed) -> None:
        self._reporter, self._controller = Reporter(flashed), Reports(flashed)
        self.setpoint = self._controller.setpoint
        interval = in_samples(flashed.design.link.interval, flashed.design.plant.period)
        self._steps_apart, self._calls = max(math.floor(interval), 1), math.ceil(1 / interval)
        self._steps = 0

    def step(self, raw: Array) -> tuple[Array, int, int]:
        sent = 0
        for _ in range(0 if self._steps % self._steps_apart else self._calls):
            for i, reading in enumerate(raw):
                if self._reporter.due(i, reading):
                    self._controller.take(i, reading)
                    sent |= 1 << i
        self._steps += 1
        sample = self._controller.step()
        return sample.output, sent, sample.faults | sample.failed | sample.missing


def _numbers(given: npt.ArrayLike, count: int, what: str) -> Array:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TodkitError(f"{what} must be numbers, not {given!r:.60}") from error
    return kernel.one_for_each(values, count, what)
