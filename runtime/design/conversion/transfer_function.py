"""Transfer functions as state-space models whose states mean the same for every corner.

The states are phase variables: w, w', w''... of denominator(s) w = b0 u, with y = w + b1/b0 w' +
... So the first state is the output in equilibrium, and the others are then zero. A discrete
model takes differences in place of derivatives. Coefficients stay exact until the last step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise, takewhile, zip_longest

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design.limits import MAX_CONTROLLER_STATES, MAX_STATES
from todkit.runtime.design.values import frozen, written

Polynomial = list[Fraction]
"""Coefficients, lowest power first."""

# In radians a sample. A sampled loop moves at about these rates, wherever the plant's poles are.
_SLOWEST, _FASTEST = 0.01, 1.0
_DUST = 1e-13
_NEGLIGIBLE = Fraction(1, 10**9)
_MOST_DISTORTION = 1e-9


def polynomial(coefficients: Array) -> Polynomial:
    """The coefficients as written, from highest power first and without leading zeros."""
    return [written(c) for c in np.trim_zeros(coefficients, "f")[::-1]]


def _in_differences(p: Polynomial, step: int = 1) -> Polynomial:
    """p(z) in powers of z - step."""
    return [
        sum((math.comb(j, i) * step ** (j - i) * p[j] for j in range(i, len(p))), Fraction(0))
        for i in range(len(p))
    ]


def _leading_zeros(p: Polynomial) -> int:
    return len(list(takewhile(lambda c: c == 0, p)))


def _scales(denominator: Polynomial, slowest: float, fastest: float) -> list[Fraction]:
    """The size of each phase variable, in powers of two, from the poles on either side of it."""
    poles = np.abs(np.roots([float(c / denominator[-1]) for c in reversed(denominator)]))
    logs = np.log2(np.clip(np.sort(poles), slowest, fastest))
    steps = np.rint((logs[:-1] + logs[1:]) / 2).astype(int).tolist()
    return [Fraction(2) ** power for power in accumulate(steps, initial=0)]


def _companion(a: Polynomial, scales: Sequence[Fraction]) -> npt.NDArray[np.object_]:
    n = len(scales)
    M = np.full((n, n), Fraction(0))
    M[range(n - 1), range(1, n)] = [after / before for before, after in pairwise(scales)]
    M[-1] = [-a[i] * scales[i] / scales[-1] for i in range(n)]
    return M


@dataclass(frozen=True)
class States:
    """A choice of states, made for the nominal plant and shared by its corners.

    The methods raise `ValueError` with a sentence about "numerator" and "denominator".
    """

    discrete: bool
    scales: tuple[Fraction, ...]
    """The unit of each phase variable."""
    first: int
    """Which of them comes first: not w itself if a zero at s = 0 hides it from the output."""
    line: int
    """Samples of pure delay, which stay a chain at the input: differences would lose digits."""

    @classmethod
    def choose(
        cls, numerator: Array, denominator: Array, discrete: bool, period: float
    ) -> "States":
        b, a = _strictly_proper(numerator, denominator)
        line = min(_leading_zeros(a), len(a) - len(b) - 1) if discrete else 0
        core, unit = (_in_differences(a[line:]), 1.0) if discrete else (a, max(period, 1e-300))
        try:
            scales = _scales(core, _SLOWEST / unit, _FASTEST / unit)
        except OverflowError:
            raise _out_of_range() from None
        # Converting a model leaves rounding dust where a zero at s = 0 has exact zeros.
        shifted = _in_differences(b) if discrete else b
        sizes = [abs(c) * scale for c, scale in zip(shifted, scales, strict=False)]
        first = max(
            i for i, size in enumerate(sizes) if max(sizes[:i], default=-1) < _NEGLIGIBLE * size
        )
        return cls(discrete, tuple(scale / scales[first] for scale in scales), first, line)

    def realise(self, numerator: Array, denominator: Array) -> tuple[Array, Array, Array]:
        """A, B and C."""
        b, a = _strictly_proper(numerator, denominator)
        n, scales = len(self.scales), self.scales
        size = n + self.line
        if len(a) - 1 != size:
            raise ValueError(f"denominator has order {len(a) - 1}, but the plant's has {size}")
        if any(a[: self.line]) or len(b) > n:
            raise ValueError(f"denominator lacks the plant's delay of {self.line} samples")
        b, a = [c / a[-1] for c in b], [c / a[-1] for c in a[self.line :]]
        stated = b, a
        if self.discrete:
            b, a = _in_differences(b), _in_differences(a)
        b += [Fraction(0)] * (n - len(b))
        gain = b[self.first]
        if gain == 0:
            raise ValueError("numerator must have as many zeros at s = 0 (or z = 1) as the plant's")

        # The columns of [A, B], where the line's states are followed by u itself.
        M = np.full((size, size + 1), Fraction(0))
        M[:n, :n] = _companion(a, scales)
        for i in range(n - 1, size):
            M[i, i + 1] = Fraction(1)
        M[size - 1, size] = gain / scales[-1]
        M[range(n), range(n)] += int(self.discrete)
        C = np.array([[b[i] * scales[i] / gain for i in range(n)] + [0] * self.line])
        order = [self.first, *(i for i in range(size) if i != self.first)]
        try:
            matrices = frozen(M[order][:, order]), frozen(M[order, size:]), frozen(C[:, order])
            if self.discrete:
                _check_distortion(stated[0], b)
                _check_distortion(stated[1], a)
        except OverflowError:
            raise _out_of_range() from None
        return matrices


def realise_controller(
    b: Polynomial, a: Polynomial, discrete: bool
) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of b / a, with a monic: a chain of exact integrators, and then the rest."""
    n = len(a) - 1
    if len(b) > len(a):
        raise ValueError(
            "has more zeros than poles and is no PID, so it cannot be computed; add a low-pass "
            "filter"
        )
    if n > MAX_CONTROLLER_STATES:
        raise ValueError(f"has order {n}; the limit is {MAX_CONTROLLER_STATES}")
    b = [*b, *[Fraction(0)] * (len(a) - len(b))]
    direct = b[-1]
    b = [c - direct * d for c, d in zip(b, a, strict=True)][:-1]
    count = _leading_zeros(a)
    if discrete:
        sizes = _in_differences([abs(c) for c in a])
        b, a = _in_differences(b), _in_differences(a)
        count = _leading_zeros([c * (abs(c) > _DUST * m) for c, m in zip(a, sizes, strict=True)])
    a, residues = a[count:], []
    # Partial fractions: take c / s^k off b / (s^k a), from the highest k down.
    for _ in range(count):
        residues.append(b[0] / a[0])
        b = [c - residues[-1] * d for c, d in zip_longest(b, a, fillvalue=Fraction(0))][1:]
    A, B, C = np.zeros((n, n)), np.zeros((n, 1)), np.zeros((1, n))
    if count:
        A[:count, :count] = np.eye(count, k=1) + discrete * np.eye(count)
        B[:count, 0], C[0, 0] = residues[::-1], 1
    if count < n:
        A[count:, count:], B[-1], C[0, count:] = _remainder(b, a, discrete)
    return A, B, C, frozen([[direct]])


def _remainder(b: Polynomial, a: Polynomial, discrete: bool) -> tuple[Array, float, Array]:
    """A, the last entry of B, and C. Discrete polynomials are in powers of z - 1."""
    n = len(a) - 1
    # Poles nearer to z = 0 than to 1, such as a moving average's, are better kept in powers of z.
    if discrete and a[-2] > Fraction(n, 2):
        b, a = _in_differences(b, -1), _in_differences(a, -1)
        return frozen(_companion(a, [Fraction(1)] * n)), 1.0, frozen(b[:n])
    scales = _scales(a, 2.0**-200, 2.0**200)
    A = frozen(_companion(a, scales)) + discrete * np.eye(n)
    return A, float(a[0] / scales[-1]), frozen([b[i] * scales[i] / a[0] for i in range(n)])


def integrators(change: Array) -> npt.NDArray[np.bool_]:
    """Which states of x' = change x + B u sum up nothing but u and other such states."""
    found = np.zeros(len(change), dtype=bool)
    for _ in change:
        found = np.asarray(~change[:, ~found].any(axis=1))
    return found


def _strictly_proper(numerator: Array, denominator: Array) -> tuple[Polynomial, Polynomial]:
    b, a = polynomial(numerator), polynomial(denominator)
    for key, p in (("numerator", b), ("denominator", a)):
        if not p:
            raise ValueError(f"{key} is zero")
    if len(b) >= len(a):
        raise ValueError(
            f"numerator has order {len(b) - 1} and the denominator {len(a) - 1}, so there is no "
            "state-space form without feedthrough from u to y, which is not supported. Write the "
            "highest power first, and include the lag of the actuator or the sensor"
        )
    if len(a) - 1 > MAX_STATES:
        raise ValueError(f"denominator has order {len(a) - 1}; the limit is {MAX_STATES}")
    return b, a


def _check_distortion(stated: Polynomial, shifted: Polynomial) -> None:
    """Rounding the coefficient of (z - 1)^i moves the polynomial by 2^i times as much at z = -1."""
    moved = sum(abs(c - Fraction(float(c))) * 2**i for i, c in enumerate(shifted))
    if moved > _MOST_DISTORTION * sum(map(abs, stated)):
        raise ValueError(
            "denominator and numerator have too high an order to be realised accurately; "
            "give A, B and C, and any delay as plant.dead_time"
        )


def _out_of_range() -> ValueError:
    return ValueError(
        "denominator and numerator have coefficients too far apart for floating point"
    )
