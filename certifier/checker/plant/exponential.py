"""exp(M) for every mix M of some matrices: a quadratic in the weights, and a bounded remainder.

Numbers are integers in units of 2^-BITS. Every rounding is added to the bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from todkit.certifier.checker.exact import Rationals, eye, product, require, zeros

BITS = 256
ONE = 1 << BITS

_TERMS = 10
_SMALL = 16
"""The series starts from a norm under 2^-_SMALL, so that its tail is under 2^-200."""
_MOST_HALVINGS = 80
_MOST_PAIRED = 12


@dataclass(frozen=True)
class Expansion:
    """For weights t: centre + sum t_i linear[i] + sum t_i t_j square[i, j], within `remainder`.

    For many matrices, `square` is a single zero, and what it would hold is in `remainder`.
    """

    centre: Rationals
    linear: Rationals
    square: Rationals
    remainder: Rationals

    @cached_property
    def _most(self) -> tuple[Rationals, Rationals]:
        return abs(self.linear).max(axis=0), abs(self.square).max(axis=(0, 1))

    @cached_property
    def magnitude(self) -> Rationals:
        """A bound on each entry, for any weights."""
        return np.asarray(abs(self.polar()).max(axis=(0, 1)) + self.remainder + 1)

    def polar(self) -> Rationals:
        """V, with the quadratic equal to sum t_i t_j V[i, j], to within one unit."""
        return np.asarray(self.centre + (self.linear + self.linear[:, None]) // 2 + self.square)

    def __matmul__(self, other: "Expansion") -> "Expansion":
        (linear, square), (other_linear, other_square) = self._most, other._most
        remainder = product(self.magnitude, other.remainder) + product(
            self.remainder, other.magnitude
        )
        pairs = self.square
        if len(self.linear) > _MOST_PAIRED:
            remainder = remainder + product(linear, other_linear)
        elif len(self.linear) > 1:
            crossed = product(self.linear[:, None], other.linear[None])
            pairs = product(self.centre, other.square) + product(self.square, other.centre)
            pairs = (pairs + (crossed + crossed.swapaxes(0, 1)) // 2) >> BITS
            remainder = remainder + product(linear, other_square)
            remainder = remainder + product(square, other_linear + other_square)
        first = self.linear
        if len(first) > 1:
            first = (product(self.centre, other.linear) + product(first, other.centre)) >> BITS
        result = Expansion(
            product(self.centre, other.centre) >> BITS, first, pairs, (remainder >> BITS) + 5
        )
        require(result.magnitude.max() >> BITS < 10**200, "the plant overflows within one period")
        return result


def exponential(matrices: Rationals, ladder: list[Expansion] | None = None) -> Expansion:
    """By scaling and squaring. `ladder` receives exp(M / 2^k), from the largest k down to 0."""
    halvings = int(abs(matrices).sum(axis=2).max()).bit_length() + _SMALL
    require(halvings <= _MOST_HALVINGS, "the plant's entries are too large to sample")
    count, size, _ = matrices.shape
    paired = count if count <= _MOST_PAIRED else 1
    identity, flat = eye(size) * ONE, zeros(paired, paired, size, size)
    result = Expansion(identity, zeros(count, size, size), flat, zeros(size, size))
    units = _units(matrices)
    for term in range(_TERMS, 0, -1):  # Horner's scheme
        scaled = units // (term << halvings)
        centre = scaled.sum(axis=0) // count
        step = Expansion(centre, scaled - centre, flat, zeros(size, size) + 1) @ result
        result = Expansion(step.centre + identity, step.linear, step.square, step.remainder)
    result = Expansion(result.centre, result.linear, result.square, result.remainder + (ONE >> 200))
    rungs = [result]
    for _ in range(halvings):
        rungs.append(rungs[-1] @ rungs[-1])
    if ladder is not None:
        ladder += rungs
    return rungs[-1]


def _units(values: Rationals) -> Rationals:
    return np.asarray(np.frompyfunc(lambda a: (a.numerator << BITS) // a.denominator, 1, 1)(values))
