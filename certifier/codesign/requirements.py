"""The limits that a design must keep: those that the user gave, and the start's own figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from todkit.certifier.codesign.cases import worst
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.simulation.monte_carlo import Simulation

_CAUTION = 2.5 * math.sqrt(2)
"""Both a review and the fresh starts have a sampling error."""
_PAIRED = 0.3
"""A default limit is the start's cost on the same starts, so most of that error cancels."""
_STEP_ERROR = 0.01
"""Stands for the relative standard error of overshoot and settling time."""
_STEP_COST_HEADROOM = 1.02
"""Most of a step's cost is the climb at full power, which no gain can shorten."""
_STEP_HEADROOM = 1.1
_TINY = 1e-300
_MOST_STEP_EXCESS = 3.0
"""In logarithms. A run that never settles counts as this far over."""


@dataclass(frozen=True)
class Limits:
    """Each array here and in `Judge` is for cost, residual, overshoot and settling time."""

    most: Array
    """Infinite where there is no limit."""
    caution: Array
    """How many standard errors a design must keep clear of each."""

    def excess(self, result: Simulation) -> Array:
        """The logarithms of the figures over their limits."""
        own = [result.cost, result.residual, result.overshoot or 0, result.settling_time or 0]
        over = np.subtract(*np.log(np.clip([own, self.most.tolist()], _TINY, 1 / _TINY)))
        over[2:] = np.minimum(over[2:], _MOST_STEP_EXCESS)
        return np.where(np.isinf(self.most), -_MOST_STEP_EXCESS, over)

    def margins(self, result: Simulation) -> Array:
        pairs = ((result.cost_error, result.cost), (result.residual_error, result.residual))
        errors = [error / mean if error < mean else 0.0 for error, mean in pairs]
        return self.caution * [*errors, *[_STEP_ERROR * (result.cost_error > 0)] * 2]

    def risk(self, result: Simulation) -> float:
        """By how much, in logarithms, the design may miss the limits on other starts."""
        return float(np.maximum(self.excess(result) + self.margins(result), 0).sum())

    def kept_by(self, result: Simulation) -> bool:
        return not result.diverged and bool(np.all(self.excess(result) <= 0))


@dataclass(frozen=True)
class Requirements:
    """The limits as the user gave them. One that is None follows the start's own figure."""

    cost: float | None
    residual: float | None
    headroom: float
    bound: float | None = None
    """On the certified bound. None is no limit."""
    overshoot: float | None = None
    settling_time: float | None = None

    def over_bound(self, bound: float) -> float:
        """In logarithms."""
        return math.log(bound / self.bound) if self.bound and bound > self.bound else 0.0

    def limits(self, start: Design, each: Sequence[Simulation]) -> Limits:
        """The limits on a set of starts from which `start` gave this result in each case."""
        own = worst(each)
        most = [self.headroom * own.cost, self.headroom * own.residual, math.inf, math.inf]
        if start.link.kind.reporting:  # Its search keeps the gains, and trades against the bound.
            most = [math.inf] * 4
        elif own.overshoot is not None and own.settling_time is not None:
            # Within what the loop cannot see, a residual or an overshoot is a matter of luck.
            band = min(step.band for step in each[0].steps if step.cause == "target")
            most = [
                max(most[0], _STEP_COST_HEADROOM * own.cost),
                max(most[1], _unseen(start)),
                max(_STEP_HEADROOM * own.overshoot, band),
                _STEP_HEADROOM * own.settling_time + start.plant.period,
            ]
        given = (self.cost, self.residual, self.overshoot, self.settling_time)
        most = [limit or default for limit, default in zip(given, most, strict=True)]
        return Limits(np.array(most), _CAUTION * np.array([1 if self.cost else _PAIRED, 1, 1, 1]))


def _unseen(design: Design) -> float:
    """The norm of the least state that takes each reading as far as can go unnoticed."""
    sensors = design.sensors
    count = 0 if sensors.resolution is None else sensors.resolution
    blind = design.trigger.deadband + sensors.noise + count / 2
    return float(np.linalg.norm(np.linalg.pinv(design.plant.C) @ blind))
