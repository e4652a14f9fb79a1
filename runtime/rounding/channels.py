"""Sensors and actuators in the kernel's units: what a count is worth, the offset and the range."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from fractions import Fraction

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Actuators, Sensors
from todkit.runtime.design.values import written
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.formats import FORMATS, Format

_TURN_SLACK = 0.01
_MOST_TURNS = {"f32": 2**8, "f64": 2**20}


@dataclass(frozen=True)
class Channels:
    unit: Array
    """Plant units per count; 1 on an ideal channel."""
    whole: bool
    """Values are whole counts."""
    offset: Array
    range: Array
    """The largest distance from the offset or, for a sensor under a set point, from its centre."""
    low: Array
    high: Array
    """The ends of the range, about the offset."""
    wrap: Array
    """A whole turn, or 0."""

    @staticmethod
    def symmetric(unit: Array, whole: bool, offset: Array, reach: Array) -> "Channels":
        return Channels(unit, whole, offset, reach, -reach, reach, 0 * reach)

    def counts(self, values: Array) -> Array:
        """Plant units as counts, not rounded. Decimals divide exactly: 0.03 / 0.01 is 3."""
        pairs = zip(values, self.unit, strict=True)
        return np.array([_to_float(written(a) / written(unit)) for a, unit in pairs])


def ideal_range(fmt: Format, table: str) -> float:
    """The range of a floating-point channel that has none: vast, yet safe from overflow."""
    exponent = 50 if fmt.bits == 32 else 200
    return 2.0 ** (2 * exponent if table == "actuators" else exponent)


def scale_channels(given: Sensors | Actuators, table: str, fmt: Format) -> Channels:
    """Choose the unit of each channel of `table`, with one range to either side of its offset."""
    if given.resolution is not None:
        unit = given.resolution
    elif fmt.fixed and given.range is not None:
        unit = _units(np.abs(given.offset) + given.range, fmt)
    else:
        return _ideal(given, table, fmt)
    offsets, ranges = [], []
    for i, name in enumerate(given.names):
        step = written(unit[i])
        centre = written(given.offset[i]) / step
        offset = round(centre)
        reach = fmt.most_counts - abs(offset)
        if given.range is not None:
            # Rounding the offset must not move either end of the range outwards.
            reach = math.floor(written(given.range[i]) / step - abs(centre - offset))
            if reach < 1:
                raise TodkitError(
                    f"{table}.resolution of {name!r} is too coarse: its range of "
                    f"{given.range[i]:g} holds no whole count of {unit[i]:g}"
                )
        check_fit(abs(offset) + max(reach, 1), unit[i], f"{table}.range of {name!r}", fmt)
        offsets.append(float(offset))
        ranges.append(float(reach))
    return Channels.symmetric(unit, True, np.array(offsets), np.array(ranges))


def scale_ends(given: Sensors | Actuators, table: str, fmt: Format, centres: Array) -> Channels:
    """The same, with each range between two ends of its own.

    `centres` holds the least and the most that each channel may come to count from, about its
    offset and in plant units. The unit leaves headroom for any distance from those.
    """
    whole = given.resolution is not None or fmt.fixed
    unit = np.ones(len(given.names)) if given.resolution is None else given.resolution
    if fmt.fixed and given.resolution is None:
        assert given.lowest is not None
        assert given.highest is not None
        ends = np.array([given.lowest, given.highest])
        distances = np.abs(ends - given.offset - centres[::-1])
        # Offset, target and centre are each rounded, which takes a few counts.
        unit = _units(np.vstack([np.abs(ends), distances * 1.001]).max(axis=0), fmt)
    turns = given.wrap if isinstance(given, Sensors) and given.wrap is not None else 0 * unit
    rows = [
        _whole_ends(given, table, fmt, i, unit[i], turn)
        if whole
        else _ideal_ends(given, table, fmt, i, turn)
        for i, turn in enumerate(turns)
    ]
    offset, low, high, wrap = np.array(rows, dtype=np.float64).T
    return Channels(unit, whole, offset, np.maximum(-low, high), low, high, wrap)


def check_fit(needed: float, unit: float, what: str, fmt: Format) -> None:
    """Refuse a channel that needs more whole counts than the format has."""
    if needed <= fmt.most_counts:
        return
    finest = digits_up(_to_float(written(unit) * Fraction(needed) / (fmt.most_counts - 1)), 3)
    wider = [f.name for f in FORMATS.values() if f.most_counts >= needed]
    raise TodkitError(
        f"{fmt.name} is too narrow for {what}: offset and range need "
        f"{_to_float(Fraction(needed)):.10g} counts, and it holds {fmt.most_counts}. Use a "
        f"smaller range, or a resolution of at least {finest:g}"
        + (f', or target.format = "{wider[0]}"' if wider else "")
    )


def stated_ends(given: Sensors | Actuators, i: int) -> tuple[Fraction, Fraction] | None:
    """The ends of a channel's range exactly as written, offset included."""
    if given.range is not None:
        offset, reach = written(given.offset[i]), written(given.range[i])
        return offset - reach, offset + reach
    if given.min is None or given.max is None:
        return None
    return written(given.min[i]), written(given.max[i])


def digits_up(number: float, digits: int) -> float:
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(repr(float(number))))


def _units(full_scale: Array, fmt: Format) -> Array:
    return np.array([digits_up(a / (fmt.most_counts - 1), 3) for a in full_scale])


def _whole_ends(
    given: Sensors | Actuators, table: str, fmt: Format, i: int, unit: float, wrap: float
) -> tuple[int, int, int, int]:
    """The offset, the ends about it and the turn of one channel. Ends are rounded inwards."""
    name, step, ends = given.names[i], written(unit), stated_ends(given, i)
    offset, most = round(written(given.offset[i]) / step), fmt.most_counts
    what = f"the range of {table[:-1]} {name!r}"
    if wrap or ends is None:
        check_fit(abs(offset) + 1, unit, what, fmt)
        if wrap:
            return offset, -most - fmt.fixed - offset, most - offset, _turn(name, wrap, unit, fmt)
        return offset, max(-most - offset, -most), min(most - offset, most), 0
    bottom, top = math.ceil(ends[0] / step), math.floor(ends[1] / step)
    if top <= bottom:
        raise TodkitError(
            f"{table}.resolution of {name!r} is too coarse: its range from {float(ends[0]):g} to "
            f"{float(ends[1]):g} holds no two whole counts of {unit:g}"
        )
    offset = min(max(offset, bottom), top)
    check_fit(max(-bottom, top, top - offset, offset - bottom), unit, what, fmt)
    return offset, bottom - offset, top - offset, 0


def _turn(name: str, wrap: float, unit: float, fmt: Format) -> int:
    exact = written(wrap) / written(unit)
    turn = round(exact)
    if turn > 2 * (fmt.most_counts + 1):
        check_fit(math.ceil(turn / 2), unit, f"half a turn of {name!r} (sensors.wrap)", fmt)
    if abs(exact - turn) > _TURN_SLACK:
        raise TodkitError(
            f"sensors.wrap of {name!r} is {float(exact):.7g} counts of sensors.resolution, but a "
            f"reading repeats after a whole number. For {turn}, the resolution is {wrap / turn!r}"
        )
    return turn


def _ideal(given: Sensors | Actuators, table: str, fmt: Format) -> Channels:
    _check_ideal(given, table, fmt)
    offsets, unit = fmt.nearest(given.offset), np.ones(len(given.offset))
    if given.range is None:
        return Channels.symmetric(unit, False, offsets, ideal_range(fmt, table) * unit)
    ranges = fmt.nearest(given.range)
    for i, (offset, reach) in enumerate(zip(map(Fraction, offsets), ranges, strict=True)):
        ends = stated_ends(given, i)
        assert ends is not None
        bottom, top = offset - Fraction(reach), offset + Fraction(reach)
        if table == "actuators":  # Adding the offset rounds, and may round outwards.
            bottom, top = map(Fraction, fmt.nearest([float(bottom), float(top)]))
        else:
            bottom, top = Fraction(fmt.above(bottom)), Fraction(fmt.below(top))
        # A range of 0.1 is the format's 0.1, whichever way its last bit falls.
        if max(ends[0] - bottom, top - ends[1]) > reach * fmt.epsilon:
            bottom, top = Fraction(fmt.above(ends[0])), Fraction(fmt.below(ends[1]))
            ranges[i] = fmt.below(min(top - offset, offset - bottom))
        if ranges[i] <= 0:
            raise _too_coarse(given, table, fmt, i)
    return Channels.symmetric(unit, False, offsets, ranges)


def _ideal_ends(
    given: Sensors | Actuators, table: str, fmt: Format, i: int, wrap: float
) -> tuple[float, float, float, float]:
    """As `_whole_ends`. The offset plus either end, rounded, is within the stated range."""
    _check_ideal(given, table, fmt)
    offset, turn = fmt.nearest([given.offset[i], wrap]).tolist()
    ends = stated_ends(given, i)
    if wrap or ends is None:
        # The further a reading is from its offset, the fewer of its bits are within the turn.
        reach = _MOST_TURNS[fmt.name] * turn if wrap else ideal_range(fmt, table)
        if wrap and not abs(offset) * fmt.epsilon < turn < ideal_range(fmt, table):
            raise TodkitError(f"{fmt.name} cannot hold sensors.wrap = {wrap:g}. Use other units")
        return offset, -reach, reach, turn
    bottom, top = fmt.above(ends[0]), fmt.below(ends[1])
    if top <= bottom:
        raise _too_coarse(given, table, fmt, i)
    offset = min(max(offset, bottom), top)
    if table == "sensors":  # Readings are compared with the ends themselves.
        return offset, bottom - offset, top - offset, 0
    low, high = fmt.nearest([bottom - offset, top - offset]).tolist()
    if fmt.nearest(offset + low) < bottom:
        low = fmt.above(Fraction(bottom) - Fraction(offset))
    if fmt.nearest(offset + high) > top:
        high = fmt.below(Fraction(top) - Fraction(offset))
    return offset, low, high, 0


def _check_ideal(given: Sensors | Actuators, table: str, fmt: Format) -> None:
    most = ideal_range(fmt, table)
    for key in ("offset", "range", "min", "max"):
        values = getattr(given, key)
        if values is not None and np.abs(values).max() > most:
            raise TodkitError(
                f"{fmt.name} is too narrow for {table}.{key}: the most it takes is {most:.3g}. "
                "Use larger units"
            )


def _too_coarse(given: Sensors | Actuators, table: str, fmt: Format, i: int) -> TodkitError:
    return TodkitError(
        f"{fmt.name} is too coarse for the range of {table[:-1]} {given.names[i]!r}: beside an "
        f"offset of {given.offset[i]:g}, it has no number to either side within that range. Count "
        "from a nearer zero" + (', or use target.format = "f64"' if fmt.bits == 32 else "")
    )


def _to_float(number: Fraction) -> float:
    limit = Fraction(10) ** 300
    return float(max(-limit, min(number, limit)))
