"""What a certificate says about each single sample, in floating point, for checking runs against.

The loop's state is z = [x, the controller's state in counts, the inputs still on their way (in
plant units, the oldest first)], measured from the equilibrium. Its Lyapunov norm, `size`, shrinks
at every sample until it reaches `radius`, provided that it starts at no more than `region`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from todkit.runtime.arrays import Array

_SLACK = 1 + 1e-9  # the plant and the bounds are computed in floating point


@dataclass(frozen=True)
class Guarantee:
    matrices: Array
    """Lyapunov matrices over the monomials of z of this `degree`."""
    degree: int
    contraction: float | Array
    push: float | Array
    relative_push: float | Array
    """What noise and rounding add to the norm is `push` + `relative_push` * size, in each mode."""
    radius: float
    region: float
    reach: Array
    """|x_i| <= reach[i] * size."""
    slip: float = 0.0
    relative_slip: float = 0.0
    """Likewise for the discretisation error: the plant's distance from its enclosure."""
    history: int = 0
    """How many of the law's earlier outputs are in z."""
    carry: float = 0.0
    """How far the controller's true state may be from the one that it shows."""
    rests: tuple[Array, ...] = ()
    """For each of `Design.stated_plants`, the equilibrium as a map of [target, load]."""
    follows: bool = False
    """The controller's state jumps in its first sample, and with the set point."""
    start_box: Array | None = None
    """Starts that are covered whatever their norm, for every target and load."""
    saturates: bool = False
    """A saturated output is within the certificate."""
    readings_proven: bool = True
    """No reading is flagged. If False, that is an assumption and not a claim."""
    partial_loss: bool = False
    """A lost sample may still deliver some of its readings."""
    turns: Array | None = None
    """For each sensor that wraps, what a whole turn adds to x."""
    twin_delay: int = 0
    """If not 0, z also holds a predictor's queue, which only a start makes known."""
    companion: Array | float = 0.0
    """If the norm is that of the distance from a companion run: what that run adds to |x|."""

    def size(self, z: Array) -> float:
        """An upper bound on the norm of z. Entries that are left out are zero, as at the start."""
        count = self.matrices.shape[1]
        length = next(n for n in range(1, count + 1) if len(_monomials(n, self.degree)) == count)
        lifted = np.pad(z, (0, length - len(z)))[np.array(_monomials(length, self.degree))].prod(
            axis=1
        )
        return float(max((self.matrices @ lifted @ lifted).max(), 0) ** (0.5 / self.degree))

    def next_size(self, size: float) -> float:
        """A bound on the norm one sample later, if all assumptions hold in this sample."""
        kept, added = self.contraction * size, self.push + self.relative_push * size
        enclosed = np.hypot(kept, added) if self.degree == 1 else kept + added
        return float(np.max(enclosed)) + self.slip + self.relative_slip * size

    def envelope(self, start: Array, samples: int) -> Array | None:
        """Bounds on |x| at each sample from `start`, or None outside the certified region."""
        sizes = [self.size(start)]
        if sizes[0] > self.region:
            return None
        while len(sizes) < samples:
            sizes.append(self.next_size(sizes[-1]))
        return np.outer(sizes, self.reach) + self.companion

    def watch(self, corner: int = 0) -> "Watch":
        return Watch(self, self.rests[corner] if self.rests else None)


class Watch:
    """Holds a run to the bound on its Lyapunov norm. The bound lapses with a sample that breaks an
    assumption, or that has a new target or load, and starts again from the state that follows."""

    def __init__(self, guarantee: Guarantee, equilibrium: Array | None) -> None:
        self._guarantee, self._map = guarantee, equilibrium
        self._norm: float | None = None
        self._equilibrium: Array | float = 0.0
        self._setting: tuple[Array, Array] | None = None
        self._fresh, self._in_box = True, False

    def lapse(self) -> None:
        self._norm, self._fresh, self._in_box = None, False, False

    def breached(self, x: Array) -> bool:
        """Is the plant beyond the bound that the samples so far have earned?"""
        if self._norm is None:
            return False
        blur = 1e-12 * np.abs(self._equilibrium)
        bound = self._guarantee.reach * (self._norm * _SLACK) + self._guarantee.companion + blur
        return not (np.abs(x - self._equilibrium) <= bound).all()

    def step(
        self,
        x: Array,
        controller_state: Array,
        outputs: Sequence[Array] = (),
        target: Array | Sequence[float] = (),
        load: Array | Sequence[float] = (),
        good: bool = True,
    ) -> bool:
        """Take in one more sample, and say whether the certificate covers it.

        `outputs` are the law's earlier ones, the newest first; `target` is the working set point.
        Both are deviations in plant units. `good` is False within a burst of lost frames.
        """
        guarantee, covered = self._guarantee, self._norm is not None or self._fresh
        setting = (np.array(target, dtype=float), np.array(load, dtype=float))
        first = self._setting is None
        moved = self._setting is None or not all(map(np.array_equal, setting, self._setting))
        self._setting = setting
        if moved:
            box = guarantee.start_box
            self._norm = None
            self._in_box = self._fresh and first and box is not None and bool(all(abs(x) <= box))
            if guarantee.follows:  # the state that is shown is from before its jump
                self._fresh = covered
                return covered
        if self._norm is None:
            if not good:  # in a burst the norm also depends on what the law still holds
                return covered and np.isinf(guarantee.region)
            if guarantee.twin_delay and not (first and self._map is None):
                return covered and self._in_box
            self._norm = self._norm_now(x, controller_state, outputs, exact=first and self._fresh)
            self._fresh = False
            if not (self._norm <= guarantee.region or self._in_box):
                self._norm = None
                return False
        self._norm = guarantee.next_size(self._norm)
        return True

    def _norm_now(
        self, x: Array, controller_state: Array, outputs: Sequence[Array], exact: bool
    ) -> float:
        guarantee = self._guarantee
        z = np.concatenate([x, controller_state, *list(outputs)[: guarantee.history][::-1]])
        if self._map is not None and self._setting is not None:
            steady = self._map @ np.concatenate(self._setting)
            z, self._equilibrium = z - steady[: len(z)], steady[: len(x)]
        if guarantee.turns is not None and len(guarantee.turns):
            # Any whole number of turns away is the same equilibrium. The loop goes to the nearest.
            count = np.linalg.lstsq(guarantee.turns.T, z[: len(x)])[0]
            whole = np.rint(count) @ guarantee.turns
            z[: len(x)], self._equilibrium = z[: len(x)] - whole, self._equilibrium + whole
        steps = guarantee.carry * np.eye(len(z))[len(x) :][: 0 if exact else len(controller_state)]
        return guarantee.size(z) + sum(map(guarantee.size, steps))


def _monomials(length: int, degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(length), degree))
