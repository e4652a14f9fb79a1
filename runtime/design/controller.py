"""The controller: its law, its gains and its own state."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.plant import (
    Time,
    check_count,
    check_side,
    check_state_space,
    drop_feedthrough,
)
from todkit.runtime.design.sampling import sample
from todkit.runtime.design.systems import controller_keys
from todkit.runtime.design.table import Table
from todkit.runtime.design.transfer_function import integrators
from todkit.runtime.design.values import (
    ANY_CASE,
    NOT_NEGATIVE,
    POSITIVE,
    InputMatrix,
    Matrix,
    Number,
    PositiveVector,
    Seconds,
    frozen,
    input_matrix,
    matrix,
    number,
    vector,
)
from todkit.runtime.errors import TodkitError

_LEAST_UNWINDING, _MOST_UNWINDING = 1e-3, 0.5


def is_automatic(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "automatic"


def _antiwindup(value: object) -> Array | str:
    return "automatic" if is_automatic(value) else input_matrix(value)


class Dynamics(Table):
    """A controller state xc' = A xc + B y, driven by the held y; then u = +-(C xc + K y).

    `range` is the largest |xc| for each state, or None for todkit to choose it. `antiwindup` adds
    antiwindup (sat(u) - u) to xc', and is a matrix or "automatic". `period` is what discrete
    matrices were made for.
    """

    _prefix: ClassVar[str] = "controller.dynamics."
    _extra_keys: ClassVar[tuple[str, ...]] = ("D",)

    time: Time
    A: Matrix
    B: InputMatrix
    C: Matrix
    range: PositiveVector | None = None
    antiwindup: Annotated[Array | str, PlainValidator(_antiwindup)] | None = None
    period: Annotated[Seconds, POSITIVE] | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        advice = "the direct path from y to u goes in controller.gains"
        return drop_feedthrough(keys, "controller.dynamics.D", advice)

    def model_post_init(self, context: Any, /) -> None:
        check_state_space(self._prefix, self.A, self.B, self.C, limits.MAX_CONTROLLER_STATES)
        self._fill(range=self._spread("range", len(self.A), "controller state"))
        if isinstance(self.antiwindup, np.ndarray):
            key = "controller.dynamics.antiwindup"
            check_side(key, self.antiwindup, "row", len(self.A), "controller state")
            check_side(key, self.antiwindup, "column", len(self.C), "actuator")
        if self.period is not None and self.time == "continuous":
            raise TodkitError(
                "controller.dynamics.period is for discrete matrices; continuous ones are "
                "sampled at plant.period"
            )

    def _sampled(self, inputs: Array, period: float) -> tuple[Array, Array]:
        """The discrete A, and the discrete form of a matrix that enters as B does."""
        if self.time == "discrete":
            return self.A, inputs
        return sample(self.A, inputs, period, "controller.dynamics")

    def _unwinding(self, gain: Array, sign: int, period: float) -> Array | None:
        """`antiwindup` for one sample."""
        if self.antiwindup is None:
            return None
        if isinstance(self.antiwindup, np.ndarray):
            return self._sampled(self.antiwindup, period)[1]
        try:
            with np.errstate(all="ignore"):
                chosen = _chosen_unwinding(*self._sampled(self.B, period), self.C, gain)
            return matrix(chosen * sign + 0.0)
        except (np.linalg.LinAlgError, ValueError):
            raise TodkitError(
                "no controller.dynamics.antiwindup can be chosen, since the output does not show "
                "a state that integrates or grows; remove that state, or give the matrix"
            ) from None


def _chosen_unwinding(A: Array, B: Array, C: Array, D: Array) -> Array:
    """An L that makes A - L C stable, which is what the state obeys while the output saturates.

    Integrators unwind as a PID's does, at twice the integral gain over the proportional one.
    States that decay by themselves are left to do so.
    """
    from scipy.linalg import solve_discrete_are

    def radius(M: Array) -> float:
        return float(np.abs(np.linalg.eigvals(M)).max(initial=0))

    change = A - np.eye(len(A))
    summing = integrators(change)
    others = np.ix_(~summing, ~summing)
    decays = radius(A[others]) < 1 - 1e-9
    proportional = D - C[:, ~summing] @ np.linalg.pinv(change[others]) @ B[~summing]
    ratio = radius(np.linalg.pinv(proportional) @ C[:, summing] @ B[summing])
    share = min(2 * ratio, 1) if ratio else 1.0 if summing.any() else 0.1
    L = np.zeros(C.T.shape)
    if decays and not change[summing].any():
        L[summing] = share * np.linalg.pinv(C[:, summing])
        return L
    # Without a cost on the state, a Riccati equation mirrors the poles beyond `edge` into it.
    moved = summing if decays else np.ones(len(A), dtype=bool)
    edge = np.sqrt(1 - np.clip(share, _LEAST_UNWINDING, _MOST_UNWINDING))
    F, H, unit = A[np.ix_(moved, moved)], C[:, moved], np.eye(len(C))
    P = solve_discrete_are(F.T / edge, H.T, np.zeros(F.shape), unit)
    L[moved] = F @ P @ H.T @ np.linalg.inv(unit + H @ P @ H.T)
    return L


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

    def model_post_init(self, context: Any, /) -> None:
        if self._stated:
            self._require("kp")
        if self.antiwindup and not self.ki:
            raise TodkitError("controller.pid.antiwindup unwinds the integral, but ki is 0")

    def _kept(self, integral: float, filtered: float) -> Array:
        """A column with an entry for each of the two states that this PID needs."""
        return frozen([[integral]] * bool(self.ki) + [[filtered]] * bool(self.kd))

    def _law(self, period: float) -> tuple[Array, Dynamics | None]:
        """The gain and the dynamics on y - set point, for negative feedback.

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
        gain = frozen([[self.kp + slope]])
        if not (self.ki or self.kd):
            return gain, None
        return gain, Dynamics(
            time="discrete",
            A=np.diagflat(self._kept(1, 1 - share)),
            B=self._kept(self.ki * period, share),
            C=self._kept(1, -slope).T,
        )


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
    `pid` stands for all the other keys, which a `Design` fills in from it.
    """

    _prefix: ClassVar[str] = "controller."
    _synonyms: ClassVar[Mapping[str, str]] = {"k": "gains", "sign": "feedback", "type": "law"}

    law: Annotated[Literal["single", "scheduled", "switching"], ANY_CASE] = "single"
    feedback: Annotated[Literal["positive", "negative"], ANY_CASE] = "negative"
    gains: Annotated[tuple[Array, ...], PlainValidator(_gains)] = ()
    breakpoints: Annotated[tuple[float, ...], PlainValidator(_breakpoints)] = ()
    dynamics: Dynamics | None = None
    pid: Pid | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if "gains" in keys:
            keys["gains"] = _listed(keys["gains"], str(keys.get("law")).strip().lower() == "single")
        return keys

    def model_post_init(self, context: Any, /) -> None:
        if self.pid is not None:
            others = ("gains", "dynamics", "breakpoints", "law", "feedback")
            self._exclude("pid", others, "a PID stands for law, feedback, gains and dynamics")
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
    def _has_gains(self) -> bool:
        return bool(self.gains or (self.pid is not None and self.pid._stated))

    def _sized(self, period: float) -> Self:
        if self.pid is None or not self.pid._stated:
            return self
        gain, dynamics = self.pid._law(period)
        return self._filled(gains=(gain,), dynamics=dynamics)
