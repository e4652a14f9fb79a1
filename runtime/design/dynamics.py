"""A controller's own state, and how it unwinds while the output saturates."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.conversion.transfer_function import integrators
from todkit.runtime.design.plant import (
    Time,
    check_side,
    check_state_space,
    drop_feedthrough,
)
from todkit.runtime.design.sampling import sample
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    POSITIVE,
    InputMatrix,
    Matrix,
    PositiveVector,
    Seconds,
    input_matrix,
    matrix,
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
