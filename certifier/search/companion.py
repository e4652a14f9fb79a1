"""The stage for a companion proof: how to cut the stated plants into cells for each half."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.companion.cell import Cell, boxes, one_plant
from todkit.certifier.checker.companion.convergence import HELD_RESERVE, System, system_of
from todkit.certifier.checker.companion.figures import beyond_companion, has_l2_gain
from todkit.certifier.checker.companion.settling import Settled, Settling
from todkit.certifier.checker.exact import OutOfRange, Rejected
from todkit.certifier.checker.plant.tolerance import SIDES, Box, corners_in
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.search.failures import Failed, Kind, found
from todkit.certifier.search.modelling import floats
from todkit.certifier.search.state import Search
from todkit.certifier.solver.companion import Multipliers, Problem

Cuts = list[str | None]
Point = tuple[int, Fraction, Fraction, Fraction]
"""A corner, and the factors on gain, lags and dead time."""

_TIME_CONSTANTS = 13
"""Of the slowest pole, in an impulse response. The tail is then a few millionths."""
_CLOSE_ENOUGH = {"best": 1.04, "quick": 1.25}
"""The bound over the cells may be this many times that of the worst single plant."""
_MOST_CELLS = {"best": 32, "quick": 12}
_MOST_CELLS_FOR_ANY_BOUND = 96
_DEEPEST = 10
_SHARES = tuple(map(Fraction, (0.0, 0.5, 0.9, 0.99, 0.999)))
"""Of v that saturation may take, where it may not take all. Each gives a wider region."""
_AIM = 0.9
"""A peak that leaves the Riccati equation ample margin, so that tuning can stop."""
_HIGHEST_PEAK = 1 - 1e-6
_STEP = 1.2
"""Between two decay rates or l2-gains that are tried."""
_MOST_STEPS = 60


def applies(search: Search) -> bool:
    """Without doubt, loss or a long delay, the other methods are as quick and no looser."""
    loop = search.stated
    stated = loop.stated
    hard = loop.plant_is_constant and len(loop.plant.models) > 1
    hard = hard or stated.max_lost or stated.latency or stated.drift or loop.layout.size > 12
    needed = stated.reports or stated.relay.window
    return bool(needed or (hard and search.method == "auto" and not beyond_companion(loop)))


def prove(search: Search) -> str:
    loop = search.stated
    if obstacle := beyond_companion(loop):
        raise Failed(Kind.UNSUPPORTED, f"no proof covers reports or a relay with {obstacle}")
    search.solver.note("scipy")
    points = _Points(loop)
    effort = "quick" if search.solver.quick or not search.polish else "best"
    proof: dict[str, Any] = {"horizon": points.horizon}
    refusal = None
    for convergence in _convergences(search):
        if "cuts" not in proof:
            proof["cuts"] = _settling_cuts(search, points, effort)
        try:
            search.offer("companion", loop, {"companion": proof | {"convergence": convergence}})
        except OutOfRange as error:
            refusal = error
        if search.best is not None and all(search.best.merit[:-1]):
            break
    if search.best is None:
        raise found(refusal)
    proof = dict(search.best.proofs["companion"])
    if not search.solver.quick and search.polish:
        proof["floor"] = points.for_floor()
    if not search.trial:
        proof |= _linear_figures(search, proof["convergence"]["cuts"])
    return search.offer("companion", loop, {"companion": proof})


class _Points:
    """The single plants at the vertices of the stated ones, on the stated link."""

    def __init__(self, loop: LinearLoop) -> None:
        self.loop, stated, box = loop, loop.stated, Box.of(loop.stated)
        sides = (sorted(set(span)) for span in (box.gain, box.lags, box.dead_time))
        self.cells: dict[Point, Cell] = {
            point: Cell(loop, *one_plant(stated, *point))
            for point in product(range(len(stated.models)), *sides)
        }
        problems = [_problem(System(cell, Fraction(0))) for cell in self.cells.values()]
        slowest = max(float(np.abs(problem.poles).max()) for problem in problems)
        if slowest >= 1:
            raise Failed(Kind.NOT_FOUND, "the linear loop is unstable on a stated plant")
        samples = _TIME_CONSTANTS / (1 - slowest) + 2 * loop.layout.size
        unit = 2 ** max(int(math.log2(samples)) - 2, 1)  # a length that the FFT likes
        self.horizon = unit * math.ceil(samples / unit)
        self._bounds: dict[Point, float] = {}

    def bounds(self) -> dict[Point, float]:
        self._bounds = self._bounds or {
            point: _figure(self.loop, _estimate(self.loop, cell, self.horizon))
            for point, cell in self.cells.items()
        }
        return self._bounds

    def for_floor(self) -> dict[str, Any]:
        corner, *factors = max(self.bounds(), key=self._bounds.__getitem__)
        return {"corner": corner, **dict(zip(SIDES, map(float, factors), strict=False))}


def _estimate(loop: LinearLoop, cell: Cell, horizon: int) -> Settled:
    return Settling(loop, cell, horizon).estimate(cell.headroom)


def _figure(loop: LinearLoop, settled: Settled) -> float:
    followers = list(loop.firmware.followers)
    errors = (settled.y * floats(loop.plant.sensor_unit))[followers]
    return float(max(errors, default=np.linalg.norm(settled.x)))


def _settling_cuts(search: Search, points: _Points, effort: str) -> Cuts:
    """Branch and bound: cuts the cell with the largest bound, until that is near a plant's."""
    loop, attained = search.stated, max(points.bounds().values())
    failures: list[Rejected] = []

    def examined(box: Box) -> tuple[float, str | None]:
        """Its bound, and the side to cut."""
        sides = _widths(loop, box)
        try:
            settled = _estimate(loop, loop.once(Cell, box), points.horizon)
        except Rejected as failure:
            failures.append(failure)
            return math.inf, max(sides, key=sides.__getitem__, default=None)
        bound = _figure(loop, settled)
        if "dead_time" in sides:  # its share of the held values' error, against the other sides'
            samples = loop.stated.dead_time * (box.dead_time[1] - box.dead_time[0]) / 2
            share = float(samples / loop.stated.period) * max(settled.slope / settled.held)
            sides["dead_time"] = math.inf if share > max(settled.inside / settled.y) else 0
        return bound, max(sides, key=sides.__getitem__, default=None)

    whole = Box.of(loop.stated)
    leaves, cut = {whole: examined(whole)}, {}
    while True:
        box = max(leaves, key=lambda each: leaves[each][0])
        bound, side = leaves[box]
        most = _MOST_CELLS[effort] if bound < 2 * attained else _MOST_CELLS_FOR_ANY_BOUND
        spent = len(leaves) >= most or search.solver.out_of_time
        if side is None or spent or bound <= _CLOSE_ENOUGH[effort] * attained:
            break
        del leaves[box]
        cut[box] = side
        leaves |= {half: examined(half) for half in box.cut(side)}
    if bound == math.inf:
        raise failures[-1]
    return list(_depth_first(whole, cut))


def _depth_first(box: Box, cut: dict[Box, str]) -> Iterator[str | None]:
    yield cut.get(box)
    for half in box.cut(cut[box]) if box in cut else ():
        yield from _depth_first(half, cut)


def _widths(loop: LinearLoop, box: Box) -> dict[str, float]:
    """Of each side that can be cut, as a share of its size."""
    spans = {side: getattr(box, side) for side in SIDES[:3]}
    widths = {side: float((high - low) / high) for side, (low, high) in spans.items()}
    widths["dead_time"] /= 2  # a loop is less sensitive to it
    corners = floats(corners_in(loop.stated, box))
    largest = np.abs(floats(loop.stated.models)).max(axis=0)
    widths["corners"] = float((np.ptp(corners, axis=0) / np.where(largest > 0, largest, 1)).max())
    return {side: width for side, width in widths.items() if width}


def _convergences(search: Search) -> Iterator[dict[str, Any]]:
    """With all of saturation if that can be proven. Else with more and more of it."""
    loop = search.stated
    linear = loop.firmware.antiwindup is not None or not len(loop.firmware.dynamics)
    if not (loop.plant.may_saturate and linear):
        yield _convergence(search, Fraction(0))
        return
    try:
        yield _convergence(search, Fraction(1))
    except Failed:
        yield _convergence(search, _SHARES[0])
        for share in _SHARES[1:]:
            try:
                yield _convergence(search, share)
            except Failed:
                return


def _convergence(search: Search, share: Fraction) -> dict[str, Any]:
    loop, cuts, cells = search.stated, list[str | None](), []

    def visit(box: Box, depth: int, start: Multipliers | None) -> None:
        if search.solver.out_of_time:
            raise Failed(Kind.OUT_OF_TIME)
        problem = _problem(loop.once(system_of, box, share))
        if problem.widest_gap <= 0:
            raise Failed(Kind.NOT_FOUND)
        tuned = problem.at(0).tuned(_AIM, start)
        if tuned.peak < _HIGHEST_PEAK and (proof := _contracting(problem, tuned)) is not None:
            cuts.append(None)
            cells.append(proof)
            return
        sides = _widths(loop, box)
        middle = ((low + high) / 2 for low, high in (box.gain, box.lags, box.dead_time))
        centre = replace(one_plant(loop.stated, 0, *middle)[0], corners=box.corners)
        hopeless = "corners" not in sides and not _converges(loop.once(system_of, centre, share))
        if hopeless or not sides or depth == _DEEPEST or len(cells) > _MOST_CELLS["best"]:
            raise Failed(Kind.NOT_FOUND)

        def peak_after(side: str) -> float:
            half = _problem(loop.once(system_of, box.cut(side)[1], share))
            narrower = replace(problem, direct=half.direct, aged=half.aged)
            return narrower.at(0).peak(tuned.weights, tuned.sizes)

        cuts.append(side := min(sides, key=peak_after))
        for half in box.cut(side):
            visit(half, depth + 1, tuned)

    visit(Box.of(loop.stated), 0, None)
    return {"saturation": float(share), "cuts": cuts, "cells": cells}


def _converges(system: System) -> bool:
    problem = _problem(system)
    return problem.widest_gap > 0 and problem.at(0).tuned(_AIM).peak < _HIGHEST_PEAK


def _contracting(problem: Problem, tuned: Multipliers) -> dict[str, Any] | None:
    """At the fastest contraction that takes no more than half of these multipliers' margin."""
    for gap in problem.widest_gap / 2 ** np.arange(1, 30):
        response = problem.at(gap)
        peak = response.peak(tuned.weights, tuned.sizes)
        if peak < (1 + tuned.peak) / 2:
            return _solved(lambda: response.proof(replace(tuned, peak=peak)))  # noqa: B023
    return None


def _solved(riccati: Callable[[], dict[str, Any]]) -> dict[str, Any] | None:
    """It fails if a peak lies between two of the frequencies."""
    try:
        return riccati()
    except np.linalg.LinAlgError:
        return None


def _linear_figures(search: Search, cuts: Cuts) -> dict[str, Any]:
    """The decay rate and the l2-gain, on the cells in which the runs converge."""
    loop, proofs = search.stated, {}
    problems = [
        _problem(loop.once(system_of, box, Fraction(0))) for box in boxes(loop.stated, cuts)
    ]
    if not search.solver.quick:
        gap = min(problem.widest_gap for problem in problems)
        if decaying := _least(search, problems, _STEP / gap, lambda p, slow: p.at(1 / slow)):
            proofs["decay_rate"] = {"cuts": cuts, "cells": decaying[1]}
    if has_l2_gain(loop):
        least = max(_nominal_l2_gain(problem) for problem in problems)
        if bounded := _least(search, problems, least * _STEP**0.5, lambda p, gain: p.at(0, gain)):
            proofs["l2_gain"] = {"gain": float(bounded[0]), "cuts": cuts, "cells": bounded[1]}
    return proofs


def _least(
    search: Search, problems: list[Problem], figure: float, at: Callable[[Problem, float], Any]
) -> tuple[float, list[dict[str, Any]]] | None:
    """Raises the figure from cell to cell. A proof for a smaller one holds for a larger one too."""
    proofs, start, steps = [], None, 0
    for problem in problems:
        while True:
            response = at(problem, figure)
            start = response.tuned(1 - (1 - _AIM) / 4, start)
            proof = _solved(lambda: response.proof(start)) if start.peak < 1 else None  # noqa: B023
            if proof is not None:
                proofs.append(proof)
                break
            figure, steps = figure * max(_STEP, min(start.peak**0.5, 2)), steps + 1
            if steps > _MOST_STEPS or search.solver.out_of_time:
                return None
    return figure, proofs


def _nominal_l2_gain(problem: Problem) -> float:
    """From the noise alone to F x."""
    seen = problem.at(0).signals[:, problem.owners == len(problem.direct) - 1] * problem.noisy[-1]
    return max(float(np.linalg.norm(seen, 2, axis=(1, 2)).max()), 1e-150)


def _problem(system: System) -> Problem:
    held, energy, one = system.inputs["held"], system.cell.ages.energy, Fraction(1)
    direct, whole = (floats(system.gains(energy, fading)) for fading in (Fraction(0), one))
    reserve = np.ones(direct.shape[1])
    reserve[held] = HELD_RESERVE
    gain = floats(system.cell.loop.firmware.gains[0][:, : held.stop - held.start])
    usual = np.zeros(len(reserve))
    usual[held], usual[system.inputs["cut"]] = 1, np.abs(gain).sum(axis=1)
    return Problem(
        step=floats(system.step),
        rows=floats(np.vstack([system.rows, system.performance])),
        owners=np.append(system.owners, [len(direct) - 1] * len(system.performance)),
        direct=direct,
        aged=whole - direct,
        noisy=floats(system.gains(energy, one, one)) - whole,
        memory=system.memory,
        reserve=reserve,
        usual=usual,
    )
