"""What a worker does with one design. Each function depends on its arguments alone."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from todkit.certifier.certify import Certification, certified
from todkit.certifier.codesign.cases import Case, worst
from todkit.certifier.codesign.space import Space, with_levels
from todkit.certifier.search.difficulty import (
    Difficulty,
    Gauge,
    difficulty_of,
    gauge_of,
    levels,
    saturates_throughout,
)
from todkit.certifier.search.plan import plan
from todkit.certifier.solver.numerics import NUMERICAL
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.closed_loop import close_loop
from todkit.runtime.simulation.monte_carlo import Simulation, average

Verdict = Literal["inside", "outside", "unproven"]
"""Certified with the start box inside the region, certified without, or neither."""

_HOPELESS = (TodkitError, *NUMERICAL)
"""How a format, or floating point, gives up on a design."""
_THRESHOLD_MARGIN = 1.1
_BRIEF = 3e7
"""The `Attempt.effort` of a proof that takes about a second."""


@dataclass(frozen=True)
class Trial:
    difficulty: Difficulty | None = None
    """None if the target format cannot hold the design."""
    each: tuple[Simulation, ...] = ()
    """One for each case. Empty if the difficulty already rules the design out."""
    lowered: float = 1.0
    """The factor by which its thresholds were lowered first."""

    @property
    def simulation(self) -> Simulation | None:
        return worst(self.each) if self.each else None


@dataclass(frozen=True)
class Proof:
    verdict: Verdict
    bound: float = math.inf
    """The largest tracking error where there is one, or else the ultimate bound."""


@dataclass(frozen=True)
class Bench:
    """How designs are tried. All on one bench see the same starts."""

    gauge: Gauge
    cases: Sequence[Case]
    runs: int
    seed: int
    most: Difficulty | None = None
    """A design that is harder than this is not simulated."""

    def run(self, design: Design, errors: float = math.inf) -> Trial:
        """Thresholds at which `Difficulty.errors` is above `errors` are lowered first."""
        with suppress(*_HOPELESS), np.errstate(all="ignore"):
            design, lowered, difficulty = _lowered(design, self.gauge, errors)
            if difficulty.radius >= 1 or (self.most and difficulty.excess(self.most) > 0):
                return Trial(difficulty)
            flashed = round_design(design)
            loops = (close_loop(flashed, case.around, self.seed) for case in self.cases)
            return Trial(difficulty, tuple(average(loop, self.runs) for loop in loops), lowered)
        return Trial()

    def run_points(self, space: Space, points: Sequence[Array], errors: float) -> list[Trial]:
        designs = map(space.design, points)
        return [Trial() if design is None else self.run(design, errors) for design in designs]


def within(design: Design, gauge: Gauge, errors: float) -> Design:
    """The design that `Bench.run` tries in its place."""
    with suppress(*_HOPELESS), np.errstate(all="ignore"):
        return _lowered(design, gauge, errors)[0]
    return design


def _lowered(design: Design, gauge: Gauge, errors: float) -> tuple[Design, float, Difficulty]:
    """The design with its thresholds lowered as far as `errors` asks, the factor, and the result.

    The best designs lie on the edge of what can be certified. Moving trials onto that edge spares
    the search from feeling its way along it.
    """
    factor, difficulty = difficulty_of(design, gauge).lowered(errors)
    if factor < 1:
        design = with_levels(design, factor * levels(design))
    return design, factor, difficulty


def measure(design: Design, gauge: Gauge | None = None) -> Difficulty | None:
    """None if the format cannot hold the design."""
    with suppress(*_HOPELESS), np.errstate(all="ignore"):
        round_design(design)
        return difficulty_of(design, gauge or gauge_of(design))
    return None


def error_gain(design: Design) -> float | None:
    """`Difficulty.errors` for a proof that covers the start box. None if the loop is unstable."""
    seen = measure(design)
    if seen is not None and saturates_throughout(design, seen):
        seen = measure(design, replace(gauge_of(design), saturating=True))
    return None if seen is None or seen.radius >= 1 else seen.errors


def prove(
    design: Design, needs_box: bool, needs_bound: bool = False, seconds: float | None = None
) -> Proof:
    """By one method only, and without the search for a cause that makes `certify` slow to say no.

    At the very edge of what is certified, bounds grow without end. So unless the bound is limited,
    the proof must have a margin: it is for higher thresholds, or by a weaker method than the best.
    """
    method, costly = "auto", any(attempt.effort > _BRIEF for attempt in plan(design)[:1])
    with suppress(TodkitError):
        if costly and len(design.controller.gains) == 1 and not needs_bound:
            method = "diagonal"
        elif not needs_bound:
            design = with_levels(design, _THRESHOLD_MARGIN * levels(design))
        rules_of(design).check(flashed := round_design(design))
        proof = proof_of(certified(flashed, polish=needs_bound, method=method, seconds=seconds))
        if proof.verdict == "outside" and needs_box and not needs_bound:
            proof = proof_of(certified(flashed, polish=True, method=method, seconds=seconds))
        return proof
    return Proof("unproven")


def proof_of(found: Certification | None) -> Proof:
    if found is None or found.status != "certified":
        return Proof("unproven")
    bound = max(found.tracking_error or [found.ultimate_bound or 0.0])
    return Proof("inside" if found.start_box_inside else "outside", bound)
