"""The tables around plant and controller: trigger, channels, number format and battery.

A per-channel key takes one number or a list. A `Design` holds each at full length.
"""

import math
import sys
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design.limits import MAX_WINDOW
from todkit.runtime.design.sampling import in_samples
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    ANY_CASE,
    LATER,
    NOT_NEGATIVE,
    POSITIVE,
    Labels,
    NamesOrNumbers,
    Number,
    PositiveVector,
    Seconds,
    Units,
    Vector,
    frozen,
    written,
)
from todkit.runtime.errors import TodkitError

_ZERO = frozen([0.0])
_ONE = frozen([1.0])
_UPPER_OVER_NOTHING = 0.05


class Trigger(Table):
    """When a sensor speaks, from E_i = (|held_i - y_i| - deadband_i) / (weight_i |y_i|).

    Below `lower` none does; up to `upper`, the one with the largest E_i; above, all that exceed
    it. Between messages the held value is kept (`last`) or predicted (`model`). With one
    sensor and one gain, `upper` changes nothing and may be left out. Sensors that only report
    have `deadband` alone.
    """

    _prefix: ClassVar[str] = "trigger."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("delta_min", "min"), "lower"),
        **dict.fromkeys(("delta_max", "max"), "upper"),
        "lambda": "weight",
        "delta": "deadband",
    }

    lower: Annotated[Number, NOT_NEGATIVE] = 0.0
    upper: Number = 0.0
    weight: PositiveVector = _ONE
    deadband: Annotated[Vector, NOT_NEGATIVE] = _ZERO
    hold: Annotated[Literal["last", "model"], ANY_CASE] = "last"

    def model_post_init(self, context: Any, /) -> None:
        if "upper" in self._stated:
            self._require("lower")
        else:
            self._fill(upper=2 * self.lower or _UPPER_OVER_NOTHING)
        if self.lower >= self.upper:
            raise TodkitError(
                f"trigger.lower ({self.lower}) must be below trigger.upper ({self.upper})"
            )

    def _sized(self, count: int) -> Self:
        keys = ("weight", "deadband")
        return self._filled(**{key: self._spread(key, count, "sensor") for key in keys})


def _reach(value: Array) -> Array:
    if value.min() <= 0:
        raise ValueError(
            f"must be above 0, not {value.min()}: it is the largest deviation from the offset. "
            "For two ends, write min and max"
        )
    return value


class Sensors(Table):
    """`resolution` is in units per count and `range` is the largest deviation from `offset`.

    `min` and `max` give the range by its ends, and None means ideal. `noise` bounds the error of
    a reading on top of its rounding. A reading repeats after `wrap`, where that is not 0.
    `units` are labels, and "" where none is given.
    """

    _prefix: ClassVar[str] = "sensors."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("modulo", "continuous"), "wrap"),
        "name": "names",
        "unit": "units",
    }

    resolution: PositiveVector | None = None
    range: Annotated[Vector, AfterValidator(_reach)] | None = None
    min: Vector | None = None
    max: Vector | None = None
    offset: Vector = _ZERO
    noise: Annotated[Vector, NOT_NEGATIVE] = _ZERO
    wrap: Annotated[Vector, NOT_NEGATIVE] | None = None
    names: Labels = ()
    units: Units = ()
    node: NamesOrNumbers = ()

    @property
    def lowest(self) -> Array | None:
        """The lower end of each range, offset included, however it was given."""
        return _end(self, self.min, -1)

    @property
    def highest(self) -> Array | None:
        return _end(self, self.max, 1)

    def _sized(self, count: int) -> Self:
        wrap, node = self._spread("wrap", count, "sensor"), self._stated.get("node", ())
        if len(node) not in (0, 1, count):
            raise TodkitError(
                f"sensors.node has {len(node)} entries; give one, or one per sensor ({count})"
            )
        if wrap is not None and wrap.all():
            self._exclude("wrap", ("range", "min", "max"), "a reading that wraps has no ends")
        sized = self._filled(
            **_channel_keys(self, count, "sensor", "y"),
            noise=self._spread("noise", count, "sensor"),
            wrap=wrap if wrap is not None and wrap.any() else None,
            node=node * count if len(node) == 1 else node,
        )
        if wrap is not None:
            for i in np.flatnonzero(wrap).tolist():
                sized._check_turn(i, wrap[i])
        return sized

    def _check_turn(self, i: int, turn: float) -> None:
        if self.resolution is not None and turn / 2 < self.resolution[i]:
            raise TodkitError(
                f"sensors.wrap ({turn}) is less than two counts of sensors.resolution "
                f"({self.resolution[i]}) for {self.names[i]!r}"
            )
        if self.lowest is None or self.highest is None:
            return
        # The other sensors need a list of ranges, in which this one has a place too.
        if not math.isclose(self.highest[i] - self.lowest[i], turn):
            raise TodkitError(
                f"{self.names[i]!r} wraps after {turn:g} (sensors.wrap), so its range must be "
                f"that one turn, not {self.lowest[i]:g} to {self.highest[i]:g}"
            )


class Relay(NamedTuple):
    """A relay's window, and its least times on and off, in samples."""

    window: int
    min_on: int
    min_off: int


class Actuators(Table):
    """As `Sensors`; u saturates at the ends of the range.

    `safe` is the output, offset included, after the link times out. It defaults to the offset.
    With a `window`, in seconds, each actuator is a relay between the ends of its range, on for u's
    share of each window. It stays on for at least `min_on`, and off for at least `min_off`.
    """

    _prefix: ClassVar[str] = "actuators."
    _synonyms: ClassVar[Mapping[str, str]] = {
        "name": "names",
        "unit": "units",
        **dict.fromkeys(("relay", "cycle", "cycle_time", "pwm_period"), "window"),
    }

    resolution: PositiveVector | None = None
    range: Annotated[Vector, AfterValidator(_reach)] | None = None
    min: Vector | None = None
    max: Vector | None = None
    offset: Vector = _ZERO
    safe: Vector = LATER
    names: Labels = ()
    units: Units = ()
    window: Annotated[Seconds, POSITIVE] | None = None
    min_on: Annotated[Seconds, NOT_NEGATIVE] = 0.0
    min_off: Annotated[Seconds, NOT_NEGATIVE] = 0.0

    @property
    def lowest(self) -> Array | None:
        """The lower end of each range, offset included, however it was given."""
        return _end(self, self.min, -1)

    @property
    def highest(self) -> Array | None:
        return _end(self, self.max, 1)

    def _sized(self, count: int) -> Self:
        keys = _channel_keys(self, count, "actuator", "u")
        source = "safe" if "safe" in self._stated else "offset"
        sized = self._filled(**keys, safe=self._spread(source, count, "actuator"))
        if sized.lowest is not None and sized.highest is not None:
            columns = (sized.safe.tolist(), sized.lowest.tolist(), sized.highest.tolist())
            for name, safe, low, high in zip(sized.names, *columns, strict=True):
                # The slack lets a safe value sit on an end that was computed as offset + range.
                slack = 1e-15 * max(abs(low), abs(high)) if sized.min is None else 0
                if not low - slack <= safe <= high + slack:
                    raise TodkitError(
                        f"actuators.safe is {safe} for {name!r}, outside its range of "
                        f"{low:g} to {high:g}; it includes the offset"
                    )
                if self.window and min(abs(safe - low), abs(safe - high)) > slack:
                    raise TodkitError(
                        f"actuators.safe is {safe:g} for {name!r}, but a relay (actuators.window) "
                        f"is either off or on; set it to {low:g} or {high:g}"
                    )
        return sized

    def _relay(self, period: float) -> Relay | None:
        if self.window is None:
            if key := self._first_stated("min_on", "min_off"):
                raise TodkitError(f"actuators.{key} is for a relay, which needs actuators.window")
            return None
        if self.lowest is None:
            raise TodkitError(
                "actuators.window switches between the ends of the range, so it needs "
                "actuators.min and max"
            )
        window = in_samples(self.window, period)
        if window.denominator != 1 or not 2 <= window <= MAX_WINDOW:
            raise TodkitError(
                f"actuators.window ({self.window:g} s) is {self.window / period:.10g} samples of "
                f"plant.period; a relay switches at samples, so it must be a whole number of them, "
                f"from 2 to {MAX_WINDOW:,}"
            )
        on, off = (max(1, math.ceil(in_samples(t, period))) for t in (self.min_on, self.min_off))
        if on + off > window:
            raise TodkitError(
                f"actuators.min_on and min_off, each in whole samples, must together fit in "
                f"actuators.window ({self.window:g} s); they take {(on + off) * period:g} s"
            )
        return Relay(int(window), on, off)


def _end(table: Sensors | Actuators, given: Array | None, side: int) -> Array | None:
    if table.range is None:
        return given
    most = written(sys.float_info.max)
    ends = (written(a) + side * written(b) for a, b in np.broadcast(table.offset, table.range))
    return frozen([max(-most, min(end, most)) for end in ends])


def _channel_keys(table: Sensors | Actuators, count: int, what: str, letter: str) -> dict[str, Any]:
    """The keys that sensors and actuators share, at full length."""
    names = table._stated.get("names") or tuple(f"{letter}{i + 1}" for i in range(count))
    if len(names) != count:
        raise TodkitError(f"{what}s.names has {len(names)} entries; give one per {what} ({count})")
    units = table._stated.get("units") or ("",)
    if len(units) not in (1, count):
        raise TodkitError(
            f"{what}s.units has {len(units)} entries; give one, or one per {what} ({count})"
        )
    table._exclude("range", ("min", "max"), "min and max stand in place of range")
    if table._stated.keys() & {"min", "max"}:
        table._require("min", "max")
    keys: dict[str, Any] = {
        key: table._spread(key, count, what, "min and max" * (key == "range"))
        for key in ("resolution", "range", "min", "max", "offset")
    }
    for i, name in enumerate(names):
        channel = {key: float(value[i]) for key, value in keys.items() if value is not None}
        _check_channel(channel, table._prefix, name)
    return keys | {"names": names, "units": units * (count // len(units))}


def _check_channel(channel: dict[str, float], prefix: str, name: str) -> None:
    key, reach = "range", channel.get("range", math.inf)
    if "min" in channel:
        low, high, offset = channel["min"], channel["max"], channel["offset"]
        if low >= high:
            raise TodkitError(
                f"{prefix}min ({low}) must be below {prefix}max ({high}) for {name!r}"
            )
        if not low <= offset <= high:
            raise TodkitError(
                f"{prefix}offset is {offset} for {name!r}, outside {prefix}min to max ({low:g} to "
                f"{high:g}); set it to the value at the operating point of the model"
            )
        key, reach = "max - min", 2 * float(written(high) / 2 - written(low) / 2)
    if reach < channel.get("resolution", 0):
        raise TodkitError(
            f"{prefix}{key} ({reach}) is less than one count of {prefix}resolution "
            f"({channel['resolution']}) for {name!r}"
        )


class Target(Table):
    """The number format that the kernel computes in."""

    _prefix: ClassVar[str] = "target."
    _synonyms: ClassVar[Mapping[str, str]] = {"board": "format, or a command's option --board"}

    format: Annotated[Literal["q15", "q31", "f32", "f64"], ANY_CASE] = "f32"


class Battery(Table):
    """A sensor's battery, in a data sheet's units: `capacity` in mAh, `sleep` in microamperes, and
    millicoulombs for each `wake` to take a reading, and for each `packet` on top of that."""

    _prefix: ClassVar[str] = "battery."

    capacity: Annotated[Number, POSITIVE]
    wake: Annotated[Number, NOT_NEGATIVE]
    packet: Annotated[Number, POSITIVE]
    sleep: Annotated[Number, NOT_NEGATIVE]

    def life(self, wakes_per_day: float, packets_per_day: float) -> float:
        """In days, without self-discharge."""
        daily = self.wake * wakes_per_day + self.packet * packets_per_day + 86.4 * self.sleep
        return 3600 * self.capacity / daily if daily else math.inf
