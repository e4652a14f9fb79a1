"""What the loop is asked to do: the targets to follow, the loads to bear, and a run of both."""

import math
from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.plant import Plant, check_side
from todkit.runtime.design.sampling import column_rank, in_samples
from todkit.runtime.design.settings import Sensors
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    LATER,
    NOT_NEGATIVE,
    POSITIVE,
    InputMatrix,
    NamesOrNumbers,
    PositiveVector,
    Seconds,
    Vector,
    frozen,
    timed_rows,
    vector,
)
from todkit.runtime.errors import TodkitError

Schedule = tuple[tuple[int, Array], ...]
"""Pairs of a sample's number and the values from then on. The first is for sample 0."""

_ZERO = frozen([0.0])
_ONE = frozen([1.0])
_NO_ROWS = frozen(np.zeros((0, 1)))
_DEFAULT_SAMPLES = 400
_FOLLOWER = "sensor that follows a target"


class Setpoint(Table):
    """The targets that the firmware may be given, offsets included, for each of `sensors`.

    Those are names, or numbers from 1. `slew` is the most that the working set point moves in a
    second, or None for it to jump.
    """

    _prefix: ClassVar[str] = "setpoint."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("rate", "ramp"), "slew"),
        **dict.fromkeys(("value", "target"), "min and max, with scenario.setpoints to simulate"),
    }

    min: Vector
    max: Vector
    sensors: NamesOrNumbers = ()
    slew: PositiveVector | None = None

    def _followers(self, names: tuple[str, ...]) -> tuple[int, ...]:
        given = self._stated.get("sensors", ())
        if not given and len(names) > 1:
            raise TodkitError(
                f"setpoint.sensors is missing; say which of the {len(names)} sensors follow a "
                "target, by name or by number"
            )
        known = {key: i for i, name in enumerate(names) for key in (name, i + 1)}
        for sensor in given:
            if sensor not in known:
                raise TodkitError(
                    f"setpoint.sensors holds {sensor!r}, but the sensors are "
                    f"{', '.join(map(repr, names))}, numbered from 1"
                )
        followers = tuple(known[sensor] for sensor in given) or (0,)
        if any(a >= b for a, b in pairwise(followers)):
            raise TodkitError(
                "setpoint.sensors must name each sensor once, in the order of the readings, "
                "which is also the order of the targets"
            )
        return followers

    def _sized(self, plant: Plant, sensors: Sensors) -> Self:
        followers = self._followers(sensors.names)
        sized = self._filled(
            sensors=tuple(sensors.names[i] for i in followers),
            **{key: self._spread(key, len(followers), _FOLLOWER) for key in ("min", "max", "slew")},
        )
        for i, low, high in zip(followers, sized.min.tolist(), sized.max.tolist(), strict=True):
            _check_targets(low, high, sensors, i)
        _check_holdable(plant, followers)
        return sized


def _check_targets(low: float, high: float, sensors: Sensors, i: int) -> None:
    name = sensors.names[i]
    if low > high:
        raise TodkitError(f"setpoint.min ({low}) is above setpoint.max ({high}) for {name!r}")
    if sensors.wrap is not None and sensors.wrap[i]:
        if high - low > sensors.wrap[i] * (1 + 1e-15):
            raise TodkitError(
                f"setpoint.min to max spans {high - low:g} for {name!r}, but its reading repeats "
                f"after {sensors.wrap[i]:g} (sensors.wrap), so turns cannot be told apart"
            )
    elif sensors.lowest is not None and sensors.highest is not None:
        for key, target in (("min", low), ("max", high)):
            if not sensors.lowest[i] <= target <= sensors.highest[i]:
                raise TodkitError(
                    f"setpoint.{key} is {target} for {name!r}, which reads only from "
                    f"{sensors.lowest[i]:g} to {sensors.highest[i]:g}; a target includes the offset"
                )


def _check_holdable(plant: Plant, followers: tuple[int, ...]) -> None:
    """Every target needs a state and an input that are an equilibrium with that output."""
    (states, inputs), count = plant.B.shape, len(followers)
    if count > inputs:
        raise TodkitError(
            f"setpoint.sensors has {count} sensors, but each target needs an actuator of its own "
            f"to hold it, and the plant has {inputs}"
        )
    change = plant.A - np.eye(states) * (plant.time == "discrete")
    steady = np.block([[change, plant.B], [plant.C[list(followers)], np.zeros((count, inputs))]])
    targets = np.eye(states + count)[:, states:]
    if column_rank(np.hstack([steady, targets])) > column_rank(steady):
        raise TodkitError(
            "the actuators cannot hold the targets of setpoint.sensors: no steady input keeps "
            + ("that sensor away from its offset" if count == 1 else "each at a value of its own")
        )


class LoadRange(Table):
    """The ends of a steady load that is not symmetric."""

    _prefix: ClassVar[str] = "disturbance.steady."

    min: Vector
    max: Vector


def _steady(value: object) -> Array | LoadRange:
    if isinstance(value, Mapping):
        return LoadRange(**LoadRange._spelt(value))
    if isinstance(value, LoadRange):
        return value
    bound = vector(value)
    if bound.min() < 0:
        raise ValueError(
            f"is a bound on the load's size, so it cannot be {bound.min()}; "
            "for a load between two ends, write { min = ..., max = ... }"
        )
    return bound


class Disturbance(Table):
    """Loads d in x' = A x + B u + matrix d. Without `matrix`, they add to u.

    Each has an unknown constant part within `steady`, which is a bound or {"min", "max"}, and a
    part of at most `varying` that may change at every sample.
    """

    _prefix: ClassVar[str] = "disturbance."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("constant", "load"), "steady"),
        **dict.fromkeys(("min", "max"), "steady = { min = ..., max = ... }"),
        **dict.fromkeys(("b", "e"), "matrix"),
    }

    steady: Annotated[Array | LoadRange, PlainValidator(_steady)] = _ZERO
    varying: Annotated[Vector, NOT_NEGATIVE] = _ZERO
    matrix: InputMatrix | None = None

    def model_post_init(self, context: Any, /) -> None:
        if not self.model_fields_set & {"steady", "varying"}:
            raise TodkitError("disturbance needs steady or varying, to say how large a load can be")

    @property
    def lowest(self) -> Array:
        """The lower end of each steady load."""
        return self.steady.min if isinstance(self.steady, LoadRange) else frozen(0 - self.steady)

    @property
    def highest(self) -> Array:
        return self.steady.max if isinstance(self.steady, LoadRange) else self.steady

    def _sized(self, plant: Plant) -> Self:
        count, what = plant.B.shape[1], "actuator"
        if self.matrix is not None:
            plant._check_states_are_known("disturbance.matrix")
            check_side("disturbance.matrix", self.matrix, "row", len(plant.A), "state")
            count, what = self.matrix.shape[1], "column of disturbance.matrix"
            if count > limits.MAX_LOADS:
                raise TodkitError(
                    f"disturbance.matrix has {count} columns; the limit is {limits.MAX_LOADS}"
                )
        steady: object
        if isinstance(ends := self.steady, LoadRange):
            steady = ends._filled(**{key: ends._spread(key, count, what) for key in ("min", "max")})
        else:
            steady = self._spread("steady", count, what, "{ min = ..., max = ... }")
        sized = self._filled(steady=steady, varying=self._spread("varying", count, what))
        for low, high in zip(sized.lowest.tolist(), sized.highest.tolist(), strict=True):
            if low > high:
                raise TodkitError(f"disturbance.steady.min ({low}) is above its max ({high})")
        return sized


def _timed_rows(value: object) -> Array:
    if isinstance(value, np.ndarray):
        return timed_rows(value) if value.size else _NO_ROWS
    return _NO_ROWS if isinstance(value, list | tuple) and not value else timed_rows(value)


def _target_rows(value: object) -> Array:
    rows = _timed_rows(value)
    flat = isinstance(value, list | tuple) and value and isinstance(value[0], Real)
    if len(rows) and (rows.shape[1] == 1 or (flat and rows[0, 0])):
        raise ValueError(
            "needs rows of a time in seconds and the target from then on, as in "
            f"[[0, {rows[0, 0]:g}]]"
        )
    return rows


class Scenario(Table):
    """How long a run lasts in seconds (by default 400 samples), where it starts, and what happens.

    Random starts have |x_i| <= start_box_i. A single run starts at `start`, by default the
    corner of that box. For a transfer function both give the output's deviation, with the plant
    in equilibrium. Each row of `setpoints` and `loads` is a time and the values from then on.
    """

    _prefix: ClassVar[str] = "scenario."
    _synonyms: ClassVar[Mapping[str, str]] = {
        "x0": "start",
        "samples": "duration",
        **dict.fromkeys(("setpoint", "target", "targets"), "setpoints"),
        "disturbance": "loads",
    }

    duration: Annotated[Seconds, POSITIVE] = 0.0
    start: Vector = LATER
    start_box: Annotated[Vector, NOT_NEGATIVE] = _ONE
    setpoints: Annotated[Array, PlainValidator(_target_rows)] = _NO_ROWS
    loads: Annotated[Array, PlainValidator(_timed_rows)] = _NO_ROWS

    def _sized(self, plant: Plant, setpoint: Setpoint | None, loads: int) -> Self:
        period = plant.period
        duration = self._stated.get("duration", _DEFAULT_SAMPLES * period)
        if not 0.5 < duration / period <= limits.MAX_SAMPLES:
            raise TodkitError(
                f"scenario.duration ({duration} s) is {duration / period:g} samples of "
                f"plant.period; it must be 1 to {limits.MAX_SAMPLES:,}"
            )
        targets = 0 if setpoint is None else len(setpoint.min)
        sized = self._filled(
            duration=duration,
            start_box=self._state("start_box", plant),
            start=self._state("start" if "start" in self._stated else "start_box", plant),
            setpoints=self._rows("setpoints", "setpoint", targets, _FOLLOWER, period),
            loads=self._rows("loads", "disturbance", loads, "load", period),
        )
        if setpoint is not None:
            for time, *row in sized.setpoints.tolist():
                for target, low, high in zip(row, setpoint.min, setpoint.max, strict=True):
                    if not low <= target <= high:
                        raise TodkitError(
                            f"scenario.setpoints asks for {target} at {time:g} s, outside "
                            f"setpoint.min to max ({low:g} to {high:g}); the firmware would "
                            "ignore it"
                        )
        return sized

    def _state(self, key: str, plant: Plant) -> Array | None:
        states = len(plant.A)
        if not plant.is_transfer_function:
            return self._spread(key, states, "state")
        value = self._stated.get(key, _ONE)
        if len(value) not in (1, states) or value[1:].any():
            raise TodkitError(
                f"scenario.{key} must be one number for a transfer function: the output's "
                "deviation, in equilibrium. To set each state, give plant.A, B and C"
            )
        return frozen([value[0], *[0] * (states - 1)])

    def _rows(self, key: str, table: str, count: int, what: str, period: float) -> Array:
        rows: Array = self._stated.get(key, _NO_ROWS)
        if not len(rows):
            return frozen(np.zeros((0, 1 + count)))
        if not count:
            raise TodkitError(f"scenario.{key} needs a [{table}] table, which gives their range")
        if rows.shape[1] != 1 + count:
            raise TodkitError(
                f"scenario.{key} has rows of {rows.shape[1]}, but each needs a time in seconds "
                f"and then one value per {what} ({count})"
            )
        if rows[0, 0] < 0:
            raise TodkitError(f"scenario.{key} starts at {rows[0, 0]} s, before the run does")
        for before, after in pairwise(rows[:, 0].tolist()):
            if _first_sample(before, period) >= _first_sample(after, period):
                raise TodkitError(
                    f"scenario.{key} has {after} s after {before} s; each row must take effect "
                    "in a later sample than the one before"
                )
        return rows


def _first_sample(time: float, period: float) -> int:
    return math.ceil(in_samples(time, period))


def schedule(rows: Array, period: float, before: Array) -> Schedule:
    """A scenario's rows by the first sample that sees each, with `before` until the first."""
    pairs = {0: frozen(before)} | {_first_sample(row[0], period): frozen(row[1:]) for row in rows}
    return tuple(pairs.items())
