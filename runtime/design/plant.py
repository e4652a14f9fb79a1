"""The plant: its matrices, its corners and tolerance, and what it is once sampled."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.conversion.systems import is_system, plant_keys
from todkit.runtime.design.conversion.transfer_function import States
from todkit.runtime.design.sampling import column_rank, in_samples, sample
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    ANY_CASE,
    LATER,
    NOT_NEGATIVE,
    POSITIVE,
    InputMatrix,
    Matrix,
    Number,
    Seconds,
    Vector,
    Whole,
    frozen,
    matrix,
    size_text,
    written,
)
from todkit.runtime.errors import TodkitError

Time = Annotated[Literal["continuous", "discrete"], ANY_CASE]

_MATRICES = ("A", "B", "C")
_FRACTION = ("numerator", "denominator")
_SHORT_NAMES = {"num": "numerator", "den": "denominator"}
_NO_FEEDTHROUGH = "feedthrough from u to y is not supported (the paper's D is plant.noise_matrix)"


def check_state_space(prefix: str, A: Array, B: Array, C: Array, most_states: int) -> None:
    """Refuse matrices that do not form one system."""
    if A.shape[0] != A.shape[1]:
        raise TodkitError(f"{prefix}A must be square, not {size_text(A)}")
    check_count(f"{prefix}A", len(A), "states", most_states)
    check_side(f"{prefix}B", B, "row", len(A), "state")
    check_side(f"{prefix}C", C, "column", len(A), "state")


def check_side(key: str, M: Array, side: Literal["row", "column"], count: int, what: str) -> None:
    """Refuse a matrix that lacks one row, or one column, per `what`."""
    have, other = M.shape if side == "row" else M.shape[::-1]
    if have != count:
        hint = "; is it transposed?" if other == count else ""
        raise TodkitError(
            f"{key} is {size_text(M)}, but needs one {side} per {what} ({count}){hint}"
        )


def check_count(key: str, count: int, what: str, most: int) -> None:
    """Refuse more of something than todkit supports."""
    if count > most:
        raise TodkitError(f"{key} has {count} {what}; the limit is {most}")


def drop_feedthrough(keys: dict[str, Any], key: str, advice: str) -> dict[str, Any]:
    """`keys` without D, which must be zero."""
    try:
        if matrix(keys.pop("D", 0)).any():
            raise ValueError(f"must be zero: {advice}")
    except ValueError as error:
        raise TodkitError(f"{key} {error}") from None
    return keys


class Corner(Table):
    """Another model that the plant may have, in the plant's own form and kind of time.

    A key that is left out is the nominal plant's.
    """

    _prefix: ClassVar[str] = "plant.corners."
    _extra_keys: ClassVar[tuple[str, ...]] = ("D", "file", "ignore")
    _synonyms: ClassVar[Mapping[str, str]] = _SHORT_NAMES

    A: Matrix = LATER
    B: InputMatrix = LATER
    C: Matrix = LATER
    numerator: Vector | None = None
    denominator: Vector | None = None

    @classmethod
    def _spelt(cls, data: Mapping[str, Any]) -> dict[str, Any]:
        for key in data:
            if str(key).lower() in ("dead_time", "input_delay", "period", "time"):
                raise TodkitError(f"a corner cannot have its own {key}: all share plant.{key}")
        return super()._spelt(data)

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        return drop_feedthrough(keys, "plant.corners.D", _NO_FEEDTHROUGH)

    def model_post_init(self, context: Any, /) -> None:
        if not self._stated:
            raise TodkitError("a corner needs A, B or C, or a numerator or a denominator")

    def _beside(self, plant: "Plant") -> Self:
        """With every matrix filled in, on the plant's states."""
        form = _FRACTION if plant.is_transfer_function else _MATRICES
        for key in self._stated:
            if key not in form:
                raise TodkitError(
                    f"has {key}, but the plant is given by {' and '.join(form[:2])}. Models can "
                    "be mixed only if their states mean the same, so give all in one form"
                )
        keys = {key: self._stated.get(key, getattr(plant, key)) for key in form}
        if plant.is_transfer_function:
            try:
                keys |= zip(_MATRICES, plant._states.realise(**keys), strict=True)
            except ValueError as error:
                raise TodkitError(str(error)) from None
        for key in _MATRICES:
            M, nominal = keys[key], getattr(plant, key)
            if M.shape != nominal.shape:
                raise TodkitError(
                    f"{key} is {size_text(M)}, but plant.{key} is {size_text(nominal)}"
                )
        return self._filled(**keys)


@contextmanager
def _in_corner(index: int) -> Iterator[None]:
    try:
        yield
    except TodkitError as error:
        raise TodkitError(f"corner {index}: {error}") from None


def _corners(value: object) -> tuple[Corner, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError("must be a list; in a file, start each corner with [[plant.corners]]")
    check_count("plant.corners", len(value), "corners", limits.MAX_CORNERS)
    corners = []
    for index, item in enumerate(value, 1):
        with _in_corner(index):
            if isinstance(item, tuple) and 2 <= len(item) <= 4:
                item = dict(zip("ABCD", item, strict=False))
            if isinstance(item, Mapping):
                item = Corner(**Corner._spelt(item))
        if not isinstance(item, Corner):
            hint = "; Plant.from_system takes systems" if is_system(item) else ""
            raise ValueError(f"must each hold A and B, but corner {index} does not{hint}")
        corners.append(item)
    return tuple(corners)


class Tolerance(Table):
    """The plant is any constant one whose three factors are within these shares of 1.

    `gain` scales B. `lags` stretches every time constant, and leaves the steady gain, or an
    integrator's slope, as it is. `dead_time` scales the plant's dead time.
    """

    _prefix: ClassVar[str] = "plant.tolerance."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("lag", "tau", "time_constant", "time_constants"), "lags"),
        "delay": "dead_time",
        "k": "gain",
    }

    gain: Annotated[Number, NOT_NEGATIVE] = 0.0
    lags: Annotated[Number, NOT_NEGATIVE] = 0.0
    dead_time: Annotated[Number, NOT_NEGATIVE] = 0.0

    def model_post_init(self, context: Any, /) -> None:
        for key, share in self._stated.items():
            if share > 1 or (share == 1 and key != "dead_time"):
                most = "at most 1" if key == "dead_time" else "below 1"
                raise TodkitError(
                    f"plant.tolerance.{key} is a share, {most}, not {share:g}; 20% is 0.2"
                )


@dataclass(frozen=True, eq=False)
class StatedPlant:
    """One plant of those that a design states: x' = A x + B u + E d and y = C x.

    It has the nominal plant's states and kind of time. u takes `delay` samples to reach it.
    `corner` is 0 for the nominal model, and the three factors are 1 at the tolerance's centre.
    """

    A: Array
    B: Array
    C: Array
    E: Array
    delay: Fraction
    discrete: bool
    period: float
    corner: int
    gain: float
    lags: float
    dead_time: float

    @property
    def name(self) -> str:
        """Such as "nominal", "corner 2" or "gain +20%, lags -20%"."""
        factors = {"gain": self.gain, "lags": self.lags, "dead time": self.dead_time}
        parts = [f"corner {self.corner}"] if self.corner else []
        parts += [f"{key} {100 * (f - 1):+.4g}%" for key, f in factors.items() if f != 1]
        return ", ".join(parts) or "nominal"

    @cached_property
    def sampled(self) -> tuple[Array, Array]:
        """The discrete A and B (zero-order hold), without the delay."""
        if self.discrete:
            return self.A, self.B
        return sample(self.A, self.B, self.period, f"the plant ({self.name})")


class Plant(Table):
    """x' = A x + B u, y = C x + noise_matrix w, z = performance_matrix x.

    x' is the derivative or the next sample, as `time` says, and x, u and y are deviations from
    the operating point. w and z serve the l2-gain only. C and both other matrices default to the
    identity. u is applied `input_delay` samples, or `dead_time` seconds, after it is computed.
    `numerator` and `denominator`, highest power first, stand for A, B and C and fill them in.
    `tolerance` is None unless one of its shares is above 0.
    """

    _prefix: ClassVar[str] = "plant."
    _extra_keys: ClassVar[tuple[str, ...]] = ("D", "file", "ignore")
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("dt", "ts", "h", "sample_time", "sampling_period"), "period"),
        **_SHORT_NAMES,
        "delay": "dead_time (seconds) or plant.input_delay (samples)",
        **dict.fromkeys(("gain", "k", "tau"), "numerator = [gain] and denominator = [tau, 1]"),
        "f": "performance_matrix",
        "uncertainty": "tolerance",
    }

    time: Time
    period: Annotated[Seconds, POSITIVE]
    A: Matrix = LATER
    B: InputMatrix = LATER
    C: Matrix = LATER
    numerator: Vector | None = None
    denominator: Vector | None = None
    noise_matrix: InputMatrix = LATER
    performance_matrix: Matrix = LATER
    input_delay: Whole = 0
    dead_time: Annotated[Seconds, NOT_NEGATIVE] = 0.0
    corners: Annotated[tuple[Corner, ...], PlainValidator(_corners)] = ()
    tolerance: Tolerance | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(keys.get("tolerance", {}), Mapping | Tolerance):
            raise TodkitError(
                "plant.tolerance must say what is in doubt, each as a share: "
                "{ gain = 0.2, lags = 0.2, dead_time = 0.3 }"
            )
        return drop_feedthrough(keys, "plant.D", _NO_FEEDTHROUGH)

    def model_post_init(self, context: Any, /) -> None:
        if self._stated.keys() & _FRACTION:
            self._realise()
        else:
            self._require("A", "B")
        states = len(self.A)
        sensors = len(self.C) or states
        sizes = {"C": states, "noise_matrix": sensors, "performance_matrix": states}
        self._fill(
            **{key: frozen(np.eye(n)) for key, n in sizes.items() if not getattr(self, key).size}
        )
        check_state_space("plant.", self.A, self.B, self.C, limits.MAX_STATES)
        check_count("plant.B", self.B.shape[1], "columns (actuators)", limits.MAX_ACTUATORS)
        key = "plant.C" if "C" in self.model_fields_set else "plant.C, by default the identity,"
        check_count(key, sensors, "rows (sensors)", limits.MAX_SENSORS)
        check_side("plant.noise_matrix", self.noise_matrix, "row", sensors, "sensor")
        check_side("plant.performance_matrix", self.performance_matrix, "column", states, "state")
        self._check_delay()
        corners = []
        for index, corner in enumerate(self.corners, 1):
            with _in_corner(index):
                corners.append(corner._beside(self))
        self._fill(corners=tuple(corners))
        if self.tolerance == Tolerance():
            self._fill(tolerance=None)
        if self.tolerance is not None:
            self._check_tolerance(self.tolerance)

    def _check_tolerance(self, tolerance: Tolerance) -> None:
        if tolerance.lags and not self._has_lags:
            raise TodkitError(
                "plant.tolerance.lags needs a continuous transfer function, whose time constants "
                "it stretches; for any other model, give the slow and the fast one as plant.corners"
            )
        if tolerance.dead_time and (self.time == "discrete" or self.input_delay):
            raise TodkitError(
                "plant.tolerance.dead_time needs a continuous plant with its delay as "
                "plant.dead_time, since the delay is then no whole number of samples"
            )
        longest = self._delay * (1 + written(tolerance.dead_time))
        if longest > limits.MAX_DELAY:
            raise TodkitError(
                f"plant.dead_time with its tolerance is up to {float(longest):g} samples; the "
                f"limit is {limits.MAX_DELAY}, so use a longer period"
            )

    def _realise(self) -> None:
        for key in _FRACTION:
            self._exclude(key, _MATRICES, "a transfer function stands for A, B and C")
        self._require(*_FRACTION)
        try:
            A, B, C = self._states.realise(*(self._stated[key] for key in _FRACTION))
        except ValueError as error:
            raise TodkitError(f"plant.{error}") from None
        self._fill(A=A, B=B, C=C)
        if "performance_matrix" in self._stated:
            self._check_states_are_known("plant.performance_matrix")

    def _check_states_are_known(self, key: str) -> None:
        if self.is_transfer_function and len(self.A) > 1:
            raise TodkitError(
                f"{key} refers to the states, which a transfer function does not define; "
                "leave it out, or give plant.A, B and C"
            )

    def _check_delay(self) -> None:
        if not 0 <= self.input_delay <= limits.MAX_INPUT_DELAY:
            raise TodkitError(
                f"plant.input_delay must be 0 to {limits.MAX_INPUT_DELAY} samples, "
                f"not {self.input_delay:g}; plant.dead_time takes longer delays, in seconds"
            )
        if self.input_delay and self.dead_time:
            self._exclude("dead_time", ("input_delay",), "each is the whole delay from u")
        stated = f"plant.dead_time ({self.dead_time} s) is {self.dead_time / self.period:g} samples"
        if self._delay > limits.MAX_DELAY:
            raise TodkitError(f"{stated}; the limit is {limits.MAX_DELAY}, so use a longer period")
        if self.time == "discrete" and self._delay.denominator != 1:
            raise TodkitError(
                f"{stated}, but a discrete model takes whole ones only; give the continuous model"
            )

    @property
    def is_transfer_function(self) -> bool:
        """If so, x[0] is the output in equilibrium, and the other states are then 0."""
        return self.numerator is not None

    @property
    def _has_lags(self) -> bool:
        return self.is_transfer_function and self.time == "continuous"

    def integrator_count(self, corner: int = 0) -> int:
        """Poles less zeros at s = 0, for a continuous transfer function. Otherwise 0."""
        if not self._has_lags:
            return 0
        model = self.corners[corner - 1] if corner else self
        zeros, poles = (np.flatnonzero(getattr(model, key)[::-1])[0] for key in _FRACTION)
        return int(poles - zeros)

    def _vertices(self) -> list[tuple[float, ...]]:
        """The factors on gain, lags and dead time at each vertex of the tolerance."""
        box = self.tolerance or Tolerance()
        shares = (box.gain, box.lags, box.dead_time if self.dead_time else 0.0)
        ends = [sorted({float(1 + side * written(share)) for side in (-1, 1)}) for share in shares]
        return list(product(*ends)) if any(shares) else []

    def _at(
        self, corner: int, gain: float, lags: float, dead_time: float, loads: Array | None
    ) -> StatedPlant:
        """G(s) becomes gain lags^m G(lags s), with m integrators. `loads` None adds them to u."""
        if lags != 1 and not self._has_lags:
            raise TodkitError("only a continuous transfer function has lags to stretch")
        model = self.corners[corner - 1] if corner else self
        drive = lags ** (self.integrator_count(corner) - 1)
        B = frozen(model.B * (gain * drive))
        return StatedPlant(
            A=frozen(model.A / lags),
            B=B,
            C=model.C,
            E=B if loads is None else frozen(loads * drive),
            delay=self._delay * written(dead_time),
            discrete=self.time == "discrete",
            period=self.period,
            corner=corner,
            gain=gain,
            lags=lags,
            dead_time=dead_time,
        )

    @property
    def _delay(self) -> Fraction:
        return self.input_delay + in_samples(self.dead_time, self.period)

    @cached_property
    def _states(self) -> States:
        numerator, denominator = (self._stated[key] for key in _FRACTION)
        return States.choose(numerator, denominator, self.time == "discrete", self.period)

    @classmethod
    def from_system(
        cls,
        system: object,
        period: float | str | None = None,
        *,
        noise_matrix: object = None,
        performance_matrix: object = None,
        input_delay: int = 0,
        dead_time: float | str | None = None,
        corners: object = (),
        tolerance: object = None,
    ) -> Self:
        """The plant of a python-control or scipy.signal system.

        A continuous system needs `period`. A discrete one keeps its own and is never sampled
        again. A transfer function with one input and one output becomes `numerator` and
        `denominator`. Any other, and one with a `performance_matrix`, gets its own library's
        states. `corners` may hold systems of the same form.
        """
        return cls(
            **plant_keys(system, period, corners, performance_matrix is not None),
            noise_matrix=noise_matrix,
            performance_matrix=performance_matrix,
            input_delay=input_delay,
            dead_time=dead_time,
            tolerance=tolerance,
        )

    @cached_property
    def _sampled(self) -> tuple[tuple[Array, Array], ...]:
        pairs = [(self.A, self.B), *((corner.A, corner.B) for corner in self.corners)]
        if self.time == "discrete":
            return tuple(pairs)
        return tuple(
            sample(A, B, self.period, f"corner {index}" if index else "the plant")
            for index, (A, B) in enumerate(pairs)
        )

    @cached_property
    def _measured_states(self) -> int:
        return column_rank(self.C)
