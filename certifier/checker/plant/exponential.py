"""exp(M) for every mix M of some matrices: a quadratic in the weights, and a bounded remainder.

Numbers are integers in units of 2^-BITS. Every rounding is added to the bound.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    eye,
    product,
    require,
    rounded_up,
    zeros,
)

BITS = 256
ONE = 1 << BITS

_TERMS = 10
_SMALL = 16
"""The series starts from a norm under 2^-_SMALL, so that its tail is under 2^-200."""
_MOST_HALVINGS = 80
_MOST_PAIRED = 12
_MOST_WORK = 30_000
_FINE = 32
"""Steps of a grid in each time constant of the fastest mode."""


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


def hold_bounds(corners: list[Rationals], period: Fraction) -> tuple[Rationals, Rationals]:
    """For every mix of these [A, B, W], and each entry of its hold [A(t), B(t), W(t)]: bounds on
    the largest magnitude up to t = `period`, and on the integral of the magnitude."""
    return _hold_bounds(tuple(tuple(map(tuple, corner)) for corner in corners), period)


@lru_cache(maxsize=512)
def _hold_bounds(piece: tuple[Any, ...], period: Fraction) -> tuple[Rationals, Rationals]:
    corners = np.array(piece, dtype=object)
    count, nx, width = corners.shape
    M = np.concatenate([corners * period, zeros(count, width - nx, width)], axis=1)
    ladder: list[Any] = []
    exponential(M, ladder)
    # The shortest step has a norm under 2^-16, so two terms of its series and a little bound it.
    small = abs(M).max(axis=0) * Fraction(ONE, 2 ** (len(ladder) - 1))
    small = np.frompyfunc(int, 1, 1)(small) + 1
    square = (product(small, small) >> BITS) + 1
    within = eye(width) * ONE + small + square + (square.sum(axis=1, keepdims=True) >> 16) + 1
    # Products of magnitudes lose the signs that make a mode decay. So they only span one step of a
    # grid, which is as fine as the fastest mode needs and the size of the plant allows.
    speed = np.abs(np.linalg.eigvals(np.abs(M.astype(np.float64)))).max()
    wanted = min(_FINE * speed + 1, _MOST_WORK / min(count, 12) ** 2 / width**2 * 8, 4096)
    levels = min(max(int(wanted), 1).bit_length() - 1, len(ladder) - 1)
    for rung in ladder[: -1 - levels]:
        within = np.maximum(within, (product(rung.magnitude, within) >> BITS) + 1)
    grid = [ladder[-1 - levels]]
    while 2 * len(grid) <= 2**levels:
        grid += [grid[-1] @ point for point in grid]
    later = [(product(point.magnitude, within) >> BITS) + 1 for point in grid[:-1]]
    steps = np.array([within, *later])[:, :nx]
    peak, total = (Exact(part, ONE).entries() for part in (steps.max(axis=0), steps.sum(axis=0)))
    return rounded_up(peak), rounded_up(total * period / len(steps))


def _units(values: Rationals) -> Rationals:
    return np.asarray(np.frompyfunc(lambda a: (a.numerator << BITS) // a.denominator, 1, 1)(values))
