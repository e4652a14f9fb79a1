"""The controller: its law and its gains, or the PIDs that stand for them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.conversion.systems import controller_keys
from todkit.runtime.design.dynamics import Dynamics
from todkit.runtime.design.plant import (
    check_count,
)
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    ANY_CASE,
    NOT_NEGATIVE,
    Number,
    Seconds,
    Vector,
    describe,
    frozen,
    matrix,
    number,
    seconds,
    vector,
)
from todkit.runtime.errors import TodkitError


class Pid(Table):
    """u = offset + kp e + ki integral(e) - kd s / (filter s + 1) y, with e = set point - y.

    `filter` is in seconds. While u saturates, the integral unwinds at `antiwindup` times the
    excess, in 1/s; None lets todkit choose. With no key at all, it asks `todkit design` for a PID.
    """

    _prefix: ClassVar[str] = "controller.pid."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("p", "k", "kc"), "kp"),
        **dict.fromkeys(("tf", "tau"), "filter"),
        "i": "ki",
        "d": "kd",
        "ti": "ki, which is kp / Ti",
        "td": "kd, which is kp Td",
        "n": "filter, which is a time constant in seconds",
    }

    kp: Number = 0.0
    ki: Number = 0.0
    kd: Number = 0.0
    filter: Annotated[Seconds, NOT_NEGATIVE] = 0.0
    antiwindup: Annotated[Number, NOT_NEGATIVE] | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if any(isinstance(value, list | tuple) for value in keys.values()):
            raise TodkitError('a Pid is one loop; for several, give a dict: pid={"kp": [...], ...}')
        return keys

    def model_post_init(self, context: Any, /) -> None:
        if self._stated:
            self._require("kp")
        if self.antiwindup and not self.ki:
            raise TodkitError("controller.pid.antiwindup unwinds the integral, but ki is 0")

    def _kept(self, integral: float, filtered: float) -> Array:
        """A column with an entry for each of the two states that this PID needs."""
        return frozen([integral] * bool(self.ki) + [filtered] * bool(self.kd))[:, None]

    def _law(self, period: float) -> tuple[Array, Array, Array, Array]:
        """The discrete A, B and C, and the gain, on y - set point, for negative feedback.

        The integral is a forward sum. The derivative is a backward difference, kd / (filter + T)
        times the distance from a filtered copy, so it is stable for any filter, and for none.
        """
        if (self.antiwindup or 0) * period > 1 + 1e-12:
            raise TodkitError(
                f"controller.pid.antiwindup ({self.antiwindup:g} 1/s) would unwind more than the "
                f"whole excess in one sample; the most is 1 / plant.period ({1 / period:g})"
            )
        slope, share = self.kd / (self.filter + period), period / (self.filter + period)
        if not np.isfinite([self.kp + slope, self.ki * period]).all():
            raise TodkitError("controller.pid has gains too large for floating point")
        return (
            np.diagflat(self._kept(1, 1 - share)),
            self._kept(self.ki * period, share),
            self._kept(1, -slope).T,
            frozen([[self.kp + slope]]),
        )


def _times(value: object) -> Array:
    if isinstance(value, list | tuple):
        value = [seconds(item) if isinstance(item, str) else item for item in value]
    return vector(seconds(value) if isinstance(value, str) and "[" not in value else value)


class _PidLists(Table):
    """`Pid`'s keys, each one number for all loops or a list with one for each."""

    _prefix: ClassVar[str] = Pid._prefix

    kp: Vector
    ki: Vector | None = None
    kd: Vector | None = None
    filter: Annotated[Array, PlainValidator(_times)] | None = None
    antiwindup: Vector | None = None

    @cached_property
    def _pids(self) -> tuple[Pid, ...]:
        count = max(map(len, self._stated.values()))
        columns: dict[str, Any] = {key: self._spread(key, count, "PID") for key in self._stated}
        return tuple(Pid(**{key: columns[key][i] for key in columns}) for i in range(count))


def _pid(value: object) -> Pid | _PidLists:
    if isinstance(value, Pid | _PidLists):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(f"must be a table of keys, not {describe(value)}")
    keys = Pid._spelt(value)
    if not any(
        isinstance(item, list | tuple) or np.ndim(item) or (isinstance(item, str) and "[" in item)
        for item in keys.values()
    ):
        return Pid(**keys)
    lists = _PidLists(**keys)
    return lists if len(lists._pids) > 1 else lists._pids[0]


def side_by_side(blocks: Sequence[Array]) -> Array:
    """A block-diagonal matrix, as of loops that share no signal. A block may be empty."""
    whole = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return frozen(whole)


def _gains(items: list[object]) -> tuple[Array, ...]:
    check_count("controller.gains", len(items), "gains", limits.MAX_GAINS)
    gains = []
    for index, item in enumerate(items, 1):
        try:
            gains.append(matrix(item))
        except ValueError as error:
            raise TodkitError(f"gain {index} of controller.gains {error}") from None
    return tuple(gains)


def _listed(gains: object, single: bool) -> list[object]:
    """The gains as a list, also where a single law's one matrix was given bare."""
    if isinstance(gains, np.ndarray) and gains.ndim == 3:
        return list(gains)
    if not isinstance(gains, list | tuple):
        return [gains]
    if single and gains and not any(map(_is_matrix, gains)):
        return [gains]
    return list(gains)


def _is_matrix(item: object) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in item)
    return isinstance(item, str) or getattr(item, "ndim", 0) >= 2


def _breakpoints(value: Any) -> tuple[float, ...]:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return tuple(map(number, value))  # There may be more of them than a vector holds.
    return tuple(vector(value).tolist())


class Controller(Table):
    """u = +K y (`feedback` positive) or u = -K y (negative, as `lqr` returns K).

    Each gain has one row per actuator and one column per sensor, and they run from low E to high
    E. The law `single` has one, `scheduled` blends two, and `switching` changes from one to the
    next at each breakpoint. Without gains, the design is a starting point for `todkit design`.
    `pid` stands for all the other keys, which a `Design` fills in from it. Lists in its keys
    pair each sensor with the actuator of the same number: `pids` then has them, and `pid` is None.
    """

    _prefix: ClassVar[str] = "controller."
    _synonyms: ClassVar[Mapping[str, str]] = {"k": "gains", "sign": "feedback", "type": "law"}
    _derived: ClassVar[tuple[str, ...]] = ("pids",)

    law: Annotated[Literal["single", "scheduled", "switching"], ANY_CASE] = "single"
    feedback: Annotated[Literal["positive", "negative"], ANY_CASE] = "negative"
    gains: Annotated[tuple[Array, ...], PlainValidator(_gains)] = ()
    breakpoints: Annotated[tuple[float, ...], PlainValidator(_breakpoints)] = ()
    dynamics: Dynamics | None = None
    pid: Annotated[Pid, PlainValidator(_pid)] | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if "gains" in keys:
            keys["gains"] = _listed(keys["gains"], str(keys.get("law")).strip().lower() == "single")
        return keys

    def model_post_init(self, context: Any, /) -> None:
        if self.pid is not None:
            others = ("gains", "dynamics", "breakpoints", "law", "feedback")
            self._exclude("pid", others, "a PID stands for law, feedback, gains and dynamics")
            if len(self.pids) > 1:
                self._fill(pid=None)
            return
        self._require("law", "feedback")
        count = len(self.gains)
        wanted, fits = {
            "single": ("1 gain", count == 1),
            "scheduled": ("2 gains", count == 2),
            "switching": ("2 or more gains", count >= 2),
        }[self.law]
        if count and not fits:
            raise TodkitError(
                f"the {self.law} law takes {wanted}, but controller.gains has {count}"
            )
        if self.law != "switching":
            if self.breakpoints:
                raise TodkitError(
                    f"controller.breakpoints is for the switching law, not {self.law}"
                )
        elif count and len(self.breakpoints) != count - 1:
            raise TodkitError(
                f"controller.breakpoints has {len(self.breakpoints)} entries, "
                f"but needs one between each two of the {count} gains ({count - 1})"
            )
        check_count(
            "controller.breakpoints", len(self.breakpoints), "entries", limits.MAX_GAINS - 1
        )
        for low, high in pairwise(self.breakpoints):
            if low >= high:
                raise TodkitError(f"controller.breakpoints must increase, but {high} follows {low}")

    @classmethod
    def from_system(cls, system: object) -> Self:
        """The controller u = system (set point - y), from python-control or scipy.signal.

        A continuous PI, PID or ideal PD becomes `pid`, so its derivative acts on the measurement.
        Anything else becomes `gains` and `dynamics`, with exact integrators and anti-windup. A
        discrete system must have the plant's period.
        """
        return cls(**controller_keys(system))

    @property
    def pids(self) -> tuple[Pid, ...]:
        """The PID of each sensor in turn, if the controller was given as `pid`."""
        given = self._stated.get("pid")
        return given._pids if isinstance(given, _PidLists) else () if given is None else (given,)

    @property
    def _has_gains(self) -> bool:
        return bool(self.gains) or any(pid._stated for pid in self.pids)

    def _sized(self, period: float) -> Self:
        if not (self.pids and self._has_gains):
            return self
        A, B, C, K = map(side_by_side, zip(*(pid._law(period) for pid in self.pids), strict=True))
        dynamics = Dynamics(time="discrete", A=A, B=B, C=C) if A.size else None
        return self._filled(gains=(K,), dynamics=dynamics)
