"""What a ramp of the set point adds to the Lyapunov norm.

A ramp is many small jumps. Their norms add up to no more than one jump of the whole distance, but
for the rounding of each. The loop also contracts between two of them, which (12) counts on.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import Rationals, rounded_up
from todkit.certifier.checker.proof.region import Norm

_HALVINGS = 30
_LEAST_SLOPE = Fraction(1, 1000)
"""Any larger slope is sound too, and this one keeps the powers from being 0."""


@dataclass(frozen=True)
class Ramp:
    """Distances are in counts, with an entry for each target."""

    per_count: Rationals
    """The norm of a jump of one count."""
    rounding: Fraction
    """What any jump adds besides."""
    shortest: Rationals
    longest: Rationals
    """Bounds on one sample's move. The last of a ramp may be shorter."""
    max_lost: int
    settled: Fraction
    region: Fraction
    slope: Fraction | None
    """From `settled` to `region`, one sample leaves at most this share of the norm's excess over
    `settled`. None to give no credit for that."""

    def adds(self, distance: Rationals) -> Norm:
        """A ramp that begins this far inside the region, or further, stays inside."""
        summed = (self.per_count + self.rounding / self.shortest) @ distance + self.rounding
        return min(Fraction(summed), self._with_contraction(distance))

    def farthest(self, allowed: Fraction, per_unit: Rationals, most: Fraction) -> Fraction:
        """A distance up to `most`, in the plant's units, that adds no more than is `allowed`."""
        per_distance = (self.per_count + self.rounding / self.shortest) @ per_unit
        low, high = max(Fraction((allowed - self.rounding) / per_distance), Fraction(0)), most
        for _ in range(_HALVINGS if low < high else 0):
            middle = Fraction(float((low + high) / 2))
            fits = self.adds(middle * per_unit) <= allowed
            low, high = (middle, high) if fits else (low, middle)
        return low

    def _with_contraction(self, distance: Rationals) -> Norm:
        """The excess obeys e+ = slope e + move, so it goes steadily from its first value towards
        `limit`. It is largest after the first move, or after the last."""
        if self.slope is None or self.slope >= 1:
            return math.inf
        slope = max(self.slope, _LEAST_SLOPE)
        move = self.per_count @ np.minimum(self.longest, distance) + self.rounding
        # The law learns of a new target a burst late at most, and then catches up at once.
        first = most = self.region - self.settled - self.max_lost * move
        limit = move / (1 - slope)
        if limit > most:
            left = _power_below(slope, math.ceil(max(distance / self.shortest)))
            first = limit - (limit - most) / left if left else -1
        return self.region - self.settled - (first - move) if first >= move else math.inf


def _power_below(base: Fraction, exponent: int) -> Fraction:
    """By repeated squaring, with each product rounded down."""
    result = Fraction(1)
    for bit in f"{exponent:b}":
        exact = result**2 * (base if bit == "1" else 1)
        result = max(-rounded_up(np.array([-exact]))[0], Fraction(0))
    return result
