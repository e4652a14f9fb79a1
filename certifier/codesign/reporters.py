"""On the reports bus: the sensors' change, interval and heartbeat that send least.

The bound is nearly affine in the change, and the reports fall as the change grows. So for each
interval, a secant search finds the largest change within the limit. A generation is one proof.
"""

import math
from bisect import bisect_left
from collections.abc import Generator, Iterator
from contextlib import suppress

import numpy as np

from todkit.certifier.codesign.cases import worst
from todkit.certifier.codesign.search import Candidate, Task
from todkit.certifier.codesign.space import shortened
from todkit.certifier.codesign.trials import Proof, prove
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.closed_loop import close_loop
from todkit.runtime.simulation.monte_carlo import Simulation, average

_PROOFS = 6
"""For each interval."""
_CLOSE_ENOUGH = 1.03
_SAMPLES = 2_000_000
"""Behind a trial's figures, over all cases."""
_FEWEST_RUNS = 32
_FIRST_SHARE = 0.1
"""Of the limit on the bound: the first change to try, for a sensor with no change and no counts."""


class RuleSearch:
    """Used as `Search` is. The gains stay, and so does the timeout, which is a safeguard."""

    def __init__(self, task: Task) -> None:
        self._task, start = task, task.start
        affordable = _SAMPLES // (start.samples * len(task.cases))
        self._runs = min(task.runs, max(affordable, _FEWEST_RUNS))
        each = self._simulate(start)
        self._limits = task.requirements.limits(start, each)
        self.start = self._candidate(start, task.proof, each)
        self.best: Candidate | None = None
        self._tried = {start: (self.start, task.proof)}

    def steps(self) -> Iterator[bool]:
        """Longer intervals for as long as they gain, and if none does, shorter ones."""
        yield True
        start = self._task.start
        given, shortest = start.link.interval, min(start.link.interval, start.plant.period)
        longer = _with_interval(start, given, longest_heartbeat=True)
        # A heartbeat bounds how long a lost report goes unmended, so a long one may cost the proof.
        stretch = False
        if longer is not None:
            _, proof = yield from self._try(longer)
            given_bound, same = self._task.proof.bound, proof.verdict == self._task.proof.verdict
            stretch = same and proof.bound < _CLOSE_ENOUGH * given_bound
        yield from self._widen(longer if longer and stretch else start)
        for factor in (2, 0.5):
            interval = factor * given
            while interval >= shortest:
                leader = self.best
                if design := _with_interval(leader.design if leader else start, interval, stretch):
                    yield from self._widen(design)
                if self.best is leader:
                    break
                interval *= factor
            if self.best is not None and self.best.design.link.interval != given:
                return

    def _widen(self, design: Design) -> Iterator[bool]:
        """Try multiples of this design's change, between one that holds and one that does not."""
        most, base = self._task.requirements.bound, self._base_change(design)
        low, high, factor = 0.0, math.inf, 1.0
        seen: dict[float, float] = {}
        count = design.sensors.resolution
        for _ in range(_PROOFS):
            change = in_counts(design, factor * base)
            if count is not None and seen and change.sum() / base.sum() == low:
                change = in_counts(design, change + count)  # The step was less than a count.
            factor = float(change.sum() / base.sum())
            if factor in seen or factor > high or high < _CLOSE_ENOUGH * low:
                return
            tried, proof = yield from self._try(design.replace(trigger={"deadband": change}))
            seen[factor] = proof.bound
            holds = proof.verdict != "unproven" and not (tried.outside or tried.risk)
            if holds and most is None:  # The start had no bound. One at the edge would be useless.
                return
            low, high = (factor, high) if holds else (low, factor)
            factor = _secant(seen, most or math.inf)
            if not low < factor < high:
                factor = min((low + high) / 2, 2 * max(seen))

    def _base_change(self, design: Design) -> Array:
        given, count = design.trigger.deadband, design.sensors.resolution
        least = _FIRST_SHARE * (self._task.requirements.bound or 1) if count is None else count
        return np.where(given > 0, given, least)

    def _try(self, design: Design) -> Generator[bool, None, tuple[Candidate, Proof]]:
        if design not in self._tried:
            proof = prove(design, self._task.needs_box, True, self._task.seconds_left())
            tried = Candidate(design, True, math.inf, math.inf)
            if proof.verdict != "unproven":
                tried = self._candidate(design, proof, self._simulate(design))
                self.best = min(self.best or tried, tried, key=lambda each: each.rank)
            self._tried[design] = tried, proof
            yield True
        return self._tried[design]

    def _candidate(self, design: Design, proof: Proof, each: list[Simulation]) -> Candidate:
        result, outside = worst(each), self._task.needs_box and proof.verdict != "inside"
        risk = self._limits.risk(result) + self._task.requirements.over_bound(proof.bound)
        return Candidate(design, outside, risk, result.transmissions)

    def _simulate(self, design: Design) -> list[Simulation]:
        """From the upper half of the seeds. Figures are reported from the lower."""
        flashed, seed = round_design(design), 2**63 + self._task.seed
        loops = (close_loop(flashed, case.around, seed) for case in self._task.cases)
        return [average(loop, self._runs) for loop in loops]


def _secant(bounds: dict[float, float], most: float) -> float:
    """Where the line through the last two bounds, or one and the origin, reaches `most`. Or NaN."""
    (x0, y0), (x1, y1) = [(0.0, 0.0), *bounds.items()][-2:]
    rises = 0 < (y1 - y0) * (x1 - x0) < math.inf
    return x1 + (most - y1) * (x1 - x0) / (y1 - y0) if rises else math.nan


def in_counts(design: Design, change: Array) -> Array:
    """A reading moves by whole counts, so a change between two of them is the lower one."""
    count = design.sensors.resolution
    return shortened(change if count is None else count * np.floor(change / count + 1e-9))


def _with_interval(design: Design, interval: float, longest_heartbeat: bool) -> Design | None:
    """The heartbeat stays, or is the most whole intervals that the timeout allows."""
    link = design.link

    def changed(heartbeat: float) -> Design | None:
        keys = {"interval": interval, "heartbeat": f"{heartbeat:.12g} s", "timeout": link.timeout}
        with suppress(TodkitError):
            return design.replace(link=keys)
        return None

    if not longest_heartbeat:
        return changed(link.heartbeat_time)
    counts = range(1, math.ceil(link.timeout * design.plant.period / interval) + 1)
    return changed(interval * bisect_left(counts, True, key=lambda n: not changed(n * interval)))
