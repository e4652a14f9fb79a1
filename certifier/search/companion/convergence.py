"""Cells with a dissipation inequality each: for convergence, the decay rate and the l2-gain."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.companion.cell import Cell, boxes, one_plant
from todkit.certifier.checker.companion.convergence import (
    HELD_RESERVE,
    MOST_MATRICES,
    System,
    system_of,
)
from todkit.certifier.checker.companion.figures import has_l2_gain
from todkit.certifier.checker.exact import OutOfRange
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.search.companion.plants import ORDINARY, Plants
from todkit.certifier.search.failures import Failed, Kind
from todkit.certifier.search.modelling import floats
from todkit.certifier.search.state import Search
from todkit.certifier.solver.companion import Multipliers, Problem, Response

Proof = dict[str, Any]

_NONE, _ALL = Fraction(0), Fraction(1)
_SHARES = tuple(map(Fraction, (1, 0.999, 0.99, 0.9, 0.75, 0.5, 0)))
"""Of v that saturation may take. All of it covers any start, and each less a smaller region."""
_AMPLE = 0.9
"""A peak at which tuning stops, and from which a cell can afford a faster contraction."""
_HIGHEST_PEAK = 1 - 1e-6
_DEEPEST = 8
_DEEPEST_FOR_A_REGION = 4
"""A smaller share of saturation will also do, and takes fewer cells."""
_MOST_CELLS = 24
_NARROWEST = 0.1
"""A side that is narrower than this share of the widest is not cut."""
_LINEAR_PEAK, _LINEAR_DEPTH = 0.5, 2
"""The cells of the linear figures are cut until their peak is this low, or they are this deep."""
_STEP = 1.15
"""Between two decay rates or l2-gains that are tried."""
_MOST_STEPS = 60


def convergence(search: Search, plants: Plants) -> Proof:
    """With as much of saturation as can be proven."""
    loop = search.stated
    linear = loop.firmware.antiwindup is not None or not len(loop.firmware.dynamics)
    for share in _SHARES if loop.plant.may_saturate and linear else (_NONE,):
        if (proof := _Cover(search, plants, share).proof()) is not None:
            return proof
        if share == _ALL and plants.needed_steepness(plants.whole) is None:
            raise OutOfRange("the ultimate set", "an actuator")  # a region would need headroom
    raise Failed(Kind.NOT_FOUND)


class _Cover:
    """Cuts the stated plants, depth first, until each cell has a proof."""

    def __init__(self, search: Search, plants: Plants, share: Fraction) -> None:
        self.search, self.plants, self.share, self.loop = search, plants, share, search.stated
        self.cuts: list[str | None] = []
        self.cells: list[Proof] = []
        self.tuned: Multipliers | None = None
        # Only where the companion would saturate is a steeper relative error worth more cuts.
        self.must_be_steep = plants.needed_steepness(plants.whole) not in (None, ORDINARY)

    def proof(self) -> Proof | None:
        covered = self._visit(self.plants.whole, 0)
        if not covered and self.must_be_steep:
            self.must_be_steep, self.cuts, self.cells = False, [], []
            covered = self._visit(self.plants.whole, 0)
        record = {"saturation": float(self.share), "cuts": self.cuts, "cells": self.cells}
        return record if covered else None

    def _visit(self, box: Box, depth: int) -> bool:
        if self.search.solver.out_of_time:
            raise Failed(Kind.OUT_OF_TIME)
        plants, outputs = self.plants, len(self.loop.once(Cell, box).extreme_outputs)
        apart = self.share == _ALL and 1 < outputs <= MOST_MATRICES
        steepness = (self.must_be_steep and plants.needed_steepness(box)) or ORDINARY
        problem = _problem(self.loop.once(system_of, box, self.share, apart), steepness)
        if problem.widest_gap <= 0:
            return False
        self.tuned = tuned = problem.at(0).tuned(_AMPLE, self.tuned)
        proof = None
        if tuned.peak <= _AMPLE:
            quietest = _problem(self.loop.once(system_of, box, self.share, apart), plants.quietest)
            proof = _quickly_contracting(quietest, tuned)
        if tuned.peak < _HIGHEST_PEAK and (proof := proof or _contracting(problem, tuned)):
            self.cuts.append(None)
            self.cells.append(proof)
            return True
        sides = plants.widths(box)
        deepest = _DEEPEST if self.share in (_NONE, _ALL) else _DEEPEST_FOR_A_REGION
        if not sides or depth == deepest or len(self.cells) >= _MOST_CELLS:
            return False
        if "corners" not in sides and not self._converges_at_centre(box):
            return False

        def peak_after(side: str) -> float:
            systems = (self.loop.once(system_of, half, self.share, apart) for half in box.cut(side))
            responses = (_problem(system, steepness).at(0) for system in systems)
            return sum(response.peak(tuned.weights, tuned.sizes) for response in responses)

        widest = max(sides, key=sides.__getitem__)
        worth = [side for side, width in sides.items() if width >= _NARROWEST * sides[widest]]
        self.cuts.append(side := min(worth, key=peak_after) if len(worth) > 1 else widest)
        return all(self._visit(half, depth + 1) for half in box.cut(side))

    def _converges_at_centre(self, box: Box) -> bool:
        middle = ((low + high) / 2 for low, high in (box.gain, box.lags, box.dead_time))
        cell = Cell(self.loop, *one_plant(self.loop.stated, 0, *middle))
        problem = _problem(System(cell, self.share), ORDINARY)
        stable = problem.widest_gap > 0
        return stable and problem.at(0).tuned(_HIGHEST_PEAK, self.tuned).peak < _HIGHEST_PEAK


def _quickly_contracting(problem: Problem, tuned: Multipliers) -> Proof | None:
    """With multipliers that are tuned for the contraction, so that the envelope falls soon."""
    for gap in problem.widest_gap / np.array([2, 8]):
        response = problem.at(gap)
        if (found := response.tuned((1 + _AMPLE) / 2, tuned)).peak < _HIGHEST_PEAK:
            return response.proof(found)
    return None


def _contracting(problem: Problem, tuned: Multipliers) -> Proof | None:
    """At the fastest contraction that takes a part of these multipliers' margin."""
    for gap in problem.widest_gap / 3 ** np.arange(1, 20):
        response = problem.at(gap)
        peak = response.peak(tuned.weights, tuned.sizes)
        if peak < (1 + tuned.peak) / 2:
            return response.proof(replace(tuned, peak=peak))
    return None


def linear_figures(search: Search) -> Proof:
    """The decay rate and the l2-gain. Without the first, that of the convergence stands in."""
    loop, cuts = search.stated, list[str | None]()
    proofs: Proof = {}
    whole = Box.of(loop.stated)

    def problem_of(box: Box) -> Problem:
        return _problem(loop.once(system_of, box, _NONE, False), ORDINARY)

    def cut(box: Box, depth: int) -> None:
        spans = {side: np.ptp(getattr(box, side)) for side in ("gain", "lags", "dead_time")}
        side = max(spans, key=spans.__getitem__) if any(spans.values()) else "corners"
        problem, alone = problem_of(box), side == "corners" and len(loop.stated.models) == 1
        peak = (
            problem.at(0).tuned(_LINEAR_PEAK, rough=True).peak if problem.widest_gap > 0 else np.inf
        )
        enough = peak <= _LINEAR_PEAK or depth >= (_LINEAR_DEPTH if peak < _AMPLE else _DEEPEST - 2)
        cuts.append(None if alone or enough else side)
        for half in () if cuts[-1] is None else box.cut(side):
            cut(half, depth + 1)

    cut(whole, 0)
    problems = [problem_of(box) for box in boxes(whole, cuts)]
    if (gap := min(problem.widest_gap for problem in problems)) <= 0:
        return {}
    if not search.solver.quick:
        decaying = _least(search, problems, _STEP / gap, lambda p, slow: p.at(1 / slow))
        proofs |= {"decay_rate": {"cuts": cuts, "cells": decaying[1]}} if decaying else {}
    if has_l2_gain(loop):
        least = _STEP**0.5 * max(_nominal_l2_gain(problem) for problem in problems)
        if bounded := _least(search, problems, least, lambda p, gain: p.at(0, gain)):
            proofs["l2_gain"] = {"gain": bounded[0], "cuts": cuts, "cells": bounded[1]}
    return proofs


def _least(
    search: Search, problems: list[Problem], figure: float, at: Callable[[Problem, float], Response]
) -> tuple[float, list[Proof]] | None:
    """Raises the figure from cell to cell. A proof for a smaller one holds for a larger one too."""
    proofs, tuned = list[Proof](), None
    for _ in range(_MOST_STEPS + len(problems)):
        response = at(problems[len(proofs)], figure)
        tuned = response.tuned((3 + _AMPLE) / 4, tuned, rough=True)
        if tuned.peak < _HIGHEST_PEAK and (proof := response.proof(tuned)) is not None:
            proofs.append(proof)
        else:
            figure *= max(_STEP, min(tuned.peak**0.5, 2))
        if len(proofs) == len(problems):
            return float(figure), proofs
        if search.solver.out_of_time:
            break
    return None


def _nominal_l2_gain(problem: Problem) -> float:
    """From the noise alone to F x."""
    seen = problem.at(0).signals[:, problem.owners == len(problem.direct) - 1] * problem.noisy[-1]
    return max(float(np.linalg.norm(seen, 2, axis=(1, 2)).max()), 1e-150)


def _problem(system: System, steepness: Fraction) -> Problem:
    held, derived = system.inputs["held"], system.derived(system.cell.ages.energy, steepness)
    direct, whole = (floats(system.gains(derived, fading)) for fading in (_NONE, _ALL))
    reserve, usual = np.ones(direct.shape[1]), np.zeros(direct.shape[1])
    on_held = floats(system.cell.loop.firmware.gains[0][:, : held.stop - held.start])
    reserve[held], usual[held], usual[system.inputs["cut"]] = HELD_RESERVE, 1, abs(on_held).sum(1)
    return Problem(
        steps=floats(system.steps),
        rows=floats(system.rows),
        owners=system.owners,
        direct=direct,
        aged=whole - direct,
        noisy=floats(system.gains(derived, _ALL, _ALL)) - whole,
        memory=system.memory,
        reserve=reserve,
        usual=usual,
        steepness=float(steepness),
    )
