"""One number to rank a trial by. Its constraints tighten and relax with what the reviews show."""

import math
from dataclasses import dataclass, replace

import numpy as np

from todkit.certifier.codesign.requirements import Limits
from todkit.certifier.codesign.trials import Proof, Trial
from todkit.certifier.search.difficulty import Difficulty
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.simulation.monte_carlo import Simulation

_CEILING_SLOPE = 5.0
_DRIFT = 0.1
"""Keeps the search near the edge that its trials are moved onto."""
_HOPELESS = 1.2
_STIFFNESS = 60.0
_PRICE_RATE = 16.0
_PRICE_REACH = 0.025
_MOST_PRICE = 60.0
_AIM = 1.3
"""The search aims at this many margins inside the limits, so that most reviews pass."""
_BOUND_AIM = 0.97
_SLOWER = 1.2
_SLOWER_WITH_STATE = 2.0
_TIME_CONSTANTS = 4.0
_SURE_WINDUP = 0.99


@dataclass(frozen=True)
class Judge:
    """An augmented Lagrangian of log transmissions under the limits, and a difficulty ceiling."""

    limits: Limits
    ceiling: Difficulty
    most_errors: float
    prices: Array
    margins: Array
    """How far, in logarithms, each figure must stay below its limit."""
    needs_box: bool
    most_bound: float | None

    @property
    def hopeless(self) -> Difficulty:
        """Above this a design is not worth a simulation."""
        return Difficulty(1.0, _HOPELESS * self.ceiling.errors, _HOPELESS * self.ceiling.ranges)

    def score(self, trial: Trial, cost_factor: float = 1.0) -> float:
        """Lower is better. Each kind of failure ranks behind the milder ones, and has a slope."""
        difficulty, result = trial.difficulty, trial.simulation
        if difficulty is None:
            return 4e9
        if difficulty.radius >= 1:
            return 3e9 + 1e6 * math.log(difficulty.radius)
        excess = difficulty.excess(self.ceiling)
        if result is None or result.diverged:
            return (2e9 if result is None else 1e9) + 1e3 * excess
        pull = np.maximum(self._over(result, cost_factor) + self.prices / _STIFFNESS, 0)
        # Quadratic near the limit and linear far beyond it, where a ceiling must still bite.
        penalty = _STIFFNESS * (np.sqrt(1 + pull**2) - 1)
        slope = _CEILING_SLOPE + _STIFFNESS * min(float(pull.sum()), 1.0)
        drift = _DRIFT * math.log(trial.lowered) ** 2
        return math.log1p(result.transmissions) + float(penalty.sum()) + slope * excess + drift

    def accepts(self, trial: Trial, cost_factor: float) -> bool:
        """Is it under the ceiling, and clear of every limit?"""
        difficulty, result = trial.difficulty, trial.simulation
        if difficulty is None or result is None or result.diverged:
            return False
        clear = bool(np.all(self._over(result, cost_factor) <= 0))
        return clear and difficulty.excess(self.ceiling) == 0

    def _over(self, result: Simulation, cost_factor: float) -> Array:
        over = self.limits.excess(result) + self.margins
        over[0] += math.log(cost_factor)
        return over

    def after(self, review: Trial, proof: Proof) -> "Judge":
        """The judge that has learnt from a review."""
        seen, result = review.difficulty, review.simulation
        if seen is None or result is None or result.diverged:
            return self
        errors, ranges = self.ceiling.errors, self.ceiling.ranges
        if proof.verdict == "unproven" and seen.errors <= 1.001 * errors:
            errors = max(0.96 * seen.errors, 0.8 * errors)
        elif proof.verdict == "outside" and self.needs_box and seen.ranges <= ranges:
            errors, ranges = 0.99 * errors, max(0.94 * seen.ranges, 0.8 * ranges)
        elif proof.verdict == "inside" or (proof.verdict == "outside" and not self.needs_box):
            errors = max(errors, min(1.1 * seen.errors, 1.02 * errors, self.most_errors))
            ranges = max(ranges, min(1.1 * seen.ranges, 1.02 * ranges))
        margins = _AIM * self.limits.margins(result)
        over = np.clip(self.limits.excess(result) + margins, -_PRICE_REACH, _PRICE_REACH)
        step = _PRICE_RATE * (2 + self.prices) * over
        return replace(
            self,
            ceiling=replace(self.ceiling, errors=errors, ranges=ranges),
            prices=np.clip(self.prices + step, 0, _MOST_PRICE),
            margins=margins,
        ).calibrated(seen, proof)

    def calibrated(self, seen: Difficulty, proof: Proof) -> "Judge":
        """With the ceiling at which the measure of the bound stands for the limit on it."""
        if self.most_bound is None or not 0 < proof.bound < math.inf:
            return self
        bound = _BOUND_AIM * self.most_bound * seen.bound / proof.bound
        return replace(self, ceiling=replace(self.ceiling, bound=bound))


def first_judge(
    limits: Limits, start: Design, seen: Difficulty, needs_box: bool, most_bound: float | None
) -> Judge:
    """`seen` is the start's difficulty."""
    known = seen.radius < 1
    ranges = max(0.7, 1.3 * seen.ranges if known and seen.ranges > 1 else 0) if needs_box else 0
    # A scenario cannot show what is much slower than itself, such as an integral that has gone.
    slowness = max(_SLOWER * seen.slowness, start.samples / _TIME_CONSTANTS)
    if start.controller.dynamics and known:
        slowness = min(slowness, _SLOWER_WITH_STATE * seen.slowness)
    windup = max(_SURE_WINDUP, seen.windup) if needs_box and seen.ranges > 1 else 0
    ceiling = Difficulty(1.0, 0.9, ranges or math.inf, 0.0, slowness * known, windup * known)
    # The best proofs reach past 1, but the measure of the bound means nothing there.
    most_errors = 0.95 if len(start.controller.gains) == 1 and most_bound else 1.3
    prices = np.ones(len(limits.most))
    return Judge(limits, ceiling, most_errors, prices, 0 * prices, needs_box, most_bound)
