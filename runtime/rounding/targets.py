"""The set point in counts: which targets are taken, how fast it moves, and the range it needs."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.design.values import written
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.channels import Channels, check_fit, ideal_range, stated_ends
from todkit.runtime.rounding.formats import Format
from todkit.runtime.rounding.matrices import Rows

_ZERO = Fraction(0)
_ALWAYS = 2**32
_RAREST_STEP = 2**-24


@dataclass(frozen=True)
class Targets:
    """One entry for each sensor that follows a target, under the names of the header's tables."""

    target_min: Array
    target_max: Array
    """Raw, as the firmware gives them."""
    working_low: Array
    working_high: Array
    """About the offset, which is where the working set point starts."""
    slew: Array
    slew_share: Array

    @property
    def reach(self) -> Array:
        return np.asarray(np.maximum(-self.working_low, self.working_high))


def centre_ends(design: Design, readings: Array) -> Array:
    """The least and the most of each sensor's centre, in plant units about its offset."""
    if design.setpoint is None:
        return np.zeros((2, design.sensor_count))
    offset = design.sensors.offset[list(design.followers)]
    low, high = design.setpoint.min - offset, design.setpoint.max - offset
    return _image(readings, np.minimum(low, 0), np.maximum(high, 0))


def round_targets(design: Design, fmt: Format, sensors: Channels) -> Targets:
    rows = [_target(design, fmt, sensors, k, i) for k, i in enumerate(design.followers)]
    return Targets(*np.array(rows, dtype=np.float64).reshape(-1, 6).T)


def widen_sensors(
    design: Design, fmt: Format, sensors: Channels, targets: Targets, centres: Rows
) -> Channels:
    """The sensors, with a range that holds the distance of any valid reading from any centre."""
    lowest, highest = _image(centres.values, targets.working_low, targets.working_high)
    if fmt.fixed:
        rounded = (centres.values != np.rint(centres.values)).any(axis=1) / 2
        lowest, highest = np.floor(lowest - rounded), np.ceil(highest + rounded)
    low, high, reach = sensors.low.copy(), sensors.high.copy(), sensors.range.copy()
    for i, name in enumerate(design.sensors.names):
        if sensors.wrap[i]:
            half = sensors.wrap[i] / 2
            reach[i] = min(math.floor(half), fmt.most_counts) if fmt.fixed else half
            continue
        if fmt.fixed and stated_ends(design.sensors, i) is None:  # Take what is left.
            low[i] = min(max(low[i], highest[i] - fmt.most_counts), lowest[i])
            high[i] = max(min(high[i], lowest[i] + fmt.most_counts), highest[i])
        reach[i] = max(high[i] - lowest[i], highest[i] - low[i])
        if fmt.fixed:
            check_fit(reach[i], sensors.unit[i], f"sensor {name!r} around every target", fmt)
        else:
            centre = np.abs(centres.values[i]) @ targets.reach
            slack = 4 * fmt.epsilon * (reach[i] + len(targets.reach) * centre)
            reach[i] = fmt.above(Fraction(reach[i] + slack))
    return replace(sensors, low=low, high=high, range=reach)


def _target(design: Design, fmt: Format, sensors: Channels, k: int, i: int) -> tuple[float, ...]:
    assert design.setpoint is not None
    name, unit, turn = design.sensors.names[i], sensors.unit[i], Fraction(sensors.wrap[i])
    low, high = (
        written(end[k]) / written(unit) for end in (design.setpoint.min, design.setpoint.max)
    )
    if turn == 2**fmt.bits and fmt.fixed and round(high) - round(low) >= turn - 1:
        low, high = -turn / 2, turn / 2 - 1  # A counter as wide as the format, signed or not.
    elif sensors.whole:
        check_fit(math.ceil(max(-low, high)), unit, f"the targets of {name!r}", fmt)
    elif max(-low, high) > ideal_range(fmt, "sensors"):
        raise TodkitError(f"{fmt.name} is too narrow for the targets of {name!r}. Use larger units")
    # Each end is taken however the firmware rounds it: to the format, or to a whole count.
    ends = [float(low), float(high), *((round(low), round(high)) if sensors.whole else ())]
    least, most = fmt.nearest([min(ends), max(ends)]).tolist()
    low, high = (Fraction(end) - Fraction(sensors.offset[i]) for end in (least, most))
    if turn:
        bottom = -Fraction(turn // 2) if fmt.fixed else -turn / 2
        top, turns_off = bottom + turn - fmt.fixed, turn * ((low - bottom) // turn)
        low, high = low - turns_off, high - turns_off
        goes_round = (
            design.setpoint.slew is not None and max(high, _ZERO) - min(low, _ZERO) >= turn / 2
        )
        if high > top or goes_round:
            low, high = bottom, top
    elif fmt.fixed:
        check_fit(float(max(-low, high)), unit, f"the targets of {name!r}", fmt)
    working = fmt.below(min(low, _ZERO)), fmt.above(max(high, _ZERO))
    if design.setpoint.slew is None:
        return least, most, *working, 0, 0
    rate = written(design.setpoint.slew[k]) * written(design.plant.period) / written(unit)
    return least, most, *working, *_slew(rate, max(-working[0], working[1], 0), name, fmt)


def _slew(rate: Fraction, reach: float, name: str, fmt: Format) -> tuple[float, int]:
    """A step that the working set point can take exactly, and how often to take it.

    The kernel steps in (the second number + 1) / 2^32 of the samples.
    """
    least = Fraction(1 if fmt.fixed else float(np.spacing(np.array(reach or 1, fmt.dtype))))
    most = fmt.most_counts if fmt.fixed else 2 * (reach or 1)
    step = fmt.below(min(math.ceil(rate / least) * least, Fraction(most)))
    share = min(rate / Fraction(step), Fraction(1))
    if share < _RAREST_STEP:
        raise TodkitError(
            f"{fmt.name} is too coarse for setpoint.slew of {name!r}: the set point would move "
            f"less than once in {1 / _RAREST_STEP:.0f} samples. Use a faster slew"
        )
    return step, math.floor(share * _ALWAYS) - 1


def _image(matrix: Array, low: Array, high: Array) -> Array:
    """The least and the most of each row's product with a column between `low` and `high`."""
    ends = np.array([matrix * low, matrix * high])
    return np.array([ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)])
