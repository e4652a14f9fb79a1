"""CMA-ES on short trials. Now and then their mean gets a review: a long simulation and a proof."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from todkit.certifier.codesign.cases import Case, deciding, worst
from todkit.certifier.codesign.judge import first_judge
from todkit.certifier.codesign.requirements import Requirements
from todkit.certifier.codesign.space import Space, space_around
from todkit.certifier.codesign.starts import openings, variants
from todkit.certifier.codesign.trials import Bench, Proof, Trial, measure, prove, within
from todkit.certifier.search.difficulty import Difficulty, gauge_of, saturates_throughout
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.closed_loop import close_loop
from todkit.runtime.simulation.monte_carlo import Simulation, average

_FIRST_STEP = 0.2
_REVIEW_EVERY = 8
_RETRY_AFTER = 2
"""Generations from a proof that failed to the next, under the ceiling that it has lowered."""
_TRIAL_SAMPLES = 25_000
_REVIEW_SAMPLES = 4_000_000
_FEWEST_REVIEW_RUNS = 256
_BLOCK = 32
"""The simulator advances this many runs at a time."""
_RUNS_DOUBLE_AFTER = 50
_PATIENCE = 64
_FRUITLESS_ROUNDS = 3
_WIDER = 1.4
_WORTHWHILE = 0.99
_MOST_DIMENSIONS_FOR_FULL_COVARIANCE = 300


@dataclass(frozen=True)
class Candidate:
    """A design that has a proof, and how it did in a review."""

    design: Design
    outside: bool
    """The start box should be inside the certified region, and is not."""
    risk: float
    """By how much, in logarithms, it may exceed its limits on fresh starts."""
    transmissions: float

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.outside, self.risk, self.transmissions


@dataclass(frozen=True)
class Task:
    start: Design
    proof: Proof
    """The start's."""
    cases: tuple[Case, ...]
    requirements: Requirements
    runs: int
    """The most of a review."""
    seed: int
    population: int | None
    seconds_left: Callable[[], float]
    """For a proof. A generation in which one is cut short does not count."""

    @property
    def needs_box(self) -> bool:
        return self.proof.verdict != "outside"


class Search:
    """Its course depends on neither the clock nor the workers, so that it can be repeated."""

    def __init__(self, task: Task, parallel: Parallel) -> None:
        self._task, self._parallel = task, parallel
        self._rng = np.random.default_rng(task.seed)
        gauge, bound = (
            gauge_of(task.start, task.requirements.bound is not None),
            task.requirements.bound,
        )
        seen = measure(task.start, gauge) or Difficulty(1, math.inf, math.inf)
        gauge = replace(gauge, saturating=task.needs_box and saturates_throughout(task.start, seen))
        affordable = _REVIEW_SAMPLES // (task.start.samples * max(len(task.cases) // 3, 1))
        runs = min(task.runs, max(affordable, _FEWEST_REVIEW_RUNS))
        self._reviews = Bench(gauge, task.cases, runs, self._draw_seed())
        flashed = round_design(task.start)
        loops = (close_loop(flashed, case.around, self._reviews.seed) for case in task.cases)
        each = [average(loop, runs) for loop in loops]
        self._deciding = deciding(each)
        """The cases that trials run: those that were worst in a recent review."""
        start, seen = worst(each), measure(task.start, gauge) or seen
        self._known, limits = start, task.requirements.limits(task.start, each)
        self._judge = first_judge(limits, task.start, seen, task.needs_box, bound).calibrated(
            seen, task.proof
        )
        # A default limit is the start's own figure, which the start meets with no margin.
        risk = float(np.maximum(limits.excess(start), 0).sum()) + task.requirements.over_bound(
            task.proof.bound
        )
        self.start = Candidate(task.start, False, risk, start.transmissions)
        """How the start would rank. The caller knows whether it is certified."""
        self.best: Candidate | None = None

    def steps(self) -> Iterator[bool]:
        """Pause often, until the search stalls. True ends the opening, and each generation."""
        start, gauge = self._task.start, self._reviews.gauge
        leader = self._best_of(openings(start, gauge))
        yield False
        others = [within(each, gauge, self._judge.ceiling.errors) for each in variants(start)[1:]]
        if leader is not start:
            others += [within(each, gauge, self._judge.ceiling.errors) for each in variants(leader)]
        leader = self._best_of([start, *others])
        for base in dict.fromkeys((leader, start)):
            yield False
            proof, anchor = self._parallel(self._review(base))
            self.best = self._candidate(base, anchor.simulation, proof)
            if self.best and not self.best.outside:
                break
        yield True
        # Whole counts make the landscape rough. A round that has settled gives way to a new one.
        fruitless = 0
        while anchor.simulation is not None and fruitless < _FRUITLESS_ROUNDS:
            before = self.best
            residual = min(self._judge.limits.most[1], anchor.simulation.residual)
            space = space_around(before.design if before else base, residual)
            yield from self._round(space, _FIRST_STEP * _WIDER**fruitless, base, anchor)
            fruitless = 0 if _improves(before, self.best) else fruitless + 1

    def _best_of(self, designs: list[Design]) -> Design:
        """The first of them must be the start."""
        bench = self._bench(_RUNS_DOUBLE_AFTER)
        trials = self._parallel(delayed(bench.run)(design) for design in designs)
        factor = _cost_factor(self._known, trials[0].simulation)
        return designs[int(np.argmin([self._judge.score(trial, factor) for trial in trials]))]

    def _round(self, space: Space, step: float, anchor: Design, known: Trial) -> Iterator[bool]:
        strategy = _strategy(space, self._task.population, step, self._rng)
        leader: Candidate | None = None
        stand_in: Array | None = None  # a trial to review, since the mean was outside the limits
        generation, improved, due = 0, 0, _REVIEW_EVERY
        while generation - improved < _PATIENCE:
            generation += 1
            points, bench = strategy.ask(), self._bench(generation)
            errors, of_mean = self._judge.ceiling.errors, generation == due
            point, stand_in = strategy.mean if of_mean else stand_in, None
            design = None if point is None else space.design(point)
            design = design and within(design, bench.gauge, errors)
            jobs = [] if design is None else self._review(design)
            # A job costs about as much to send as a trial does to run.
            shares = min(len(points), effective_n_jobs(self._parallel.n_jobs) * (1 + len(jobs)))
            bounded = replace(bench, most=self._judge.hopeless)
            parts = np.array_split(np.array(points), shares)
            jobs += [delayed(bounded.run_points)(space, part, errors) for part in parts]
            *results, few = self._parallel([*jobs, delayed(bench.run)(anchor)])
            factor = _cost_factor(worst([known.each[i] for i in self._deciding]), few.simulation)
            trials = [trial for part in results[-shares:] for trial in part]
            due += _REVIEW_EVERY * of_mean
            if design is not None:
                new = self._learn(design, results[1], results[0], of_mean)
                if _improves(leader, new):
                    leader, improved = new, generation
                if of_mean and new is None and self._judge.ceiling.errors < errors:
                    due = generation + _RETRY_AFTER
                elif of_mean and new is not None and new.risk:
                    stand_in = self._most_promising(points, trials, factor)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                strategy.tell(points, [self._judge.score(trial, factor) for trial in trials])
            yield True

    def _most_promising(
        self, points: list[Array], trials: list[Trial], factor: float
    ) -> Array | None:
        """The point that sends least within every limit, if that would be the best so far."""
        rivals = (self.best, None if self._task.proof.verdict == "unproven" else self.start)
        least = min((each.rank for each in rivals if each), default=(True, math.inf, math.inf))
        chosen = None
        for point, trial in zip(points, trials, strict=True):
            if trial.simulation and self._judge.accepts(trial, factor):
                rank = (False, 0.0, trial.simulation.transmissions)
                if rank < least:
                    least, chosen = rank, point
        return chosen

    def _review(self, design: Design) -> list[Any]:
        needs_bound = self._task.requirements.bound is not None
        return [
            delayed(prove)(design, self._task.needs_box, needs_bound, self._task.seconds_left()),
            delayed(self._reviews.run)(design),
        ]

    def _learn(
        self, design: Design, review: Trial, proof: Proof, of_mean: bool
    ) -> Candidate | None:
        if of_mean:
            self._judge = self._judge.after(review, proof)
        if review.each:
            self._deciding = deciding(review.each)
        new = self._candidate(design, review.simulation, proof)
        if new and (self.best is None or new.rank < self.best.rank):
            self.best = new
        return new

    def _candidate(
        self, design: Design, result: Simulation | None, proof: Proof
    ) -> Candidate | None:
        if result is None or proof.verdict == "unproven":
            return None
        outside = self._task.needs_box and proof.verdict == "outside"
        risk = self._judge.limits.risk(result) + self._task.requirements.over_bound(proof.bound)
        return Candidate(design, outside, risk, result.transmissions)

    def _bench(self, generation: int) -> Bench:
        """Early generations differ widely, and later ones need less noise to be told apart."""
        least = max(_BLOCK, _TRIAL_SAMPLES // self._task.start.samples)
        wanted = least * min(1 + generation / _RUNS_DOUBLE_AFTER, 8)
        runs = min(self._reviews.runs, _BLOCK * round(wanted / _BLOCK))
        cases = [self._task.cases[i] for i in self._deciding]
        return Bench(self._reviews.gauge, cases, runs, self._draw_seed())

    def _draw_seed(self) -> int:
        """From the upper half of the seeds. Figures are reported from the lower."""
        return int(self._rng.integers(2**63, 2**64, dtype=np.uint64))


def _improves(old: Candidate | None, new: Candidate | None) -> bool:
    if old is None or new is None:
        return new is not None
    return new.rank < (old.outside, _WORTHWHILE * old.risk, _WORTHWHILE * old.transmissions)


def _cost_factor(many: Simulation, few: Simulation | None) -> float:
    """A few starts are all a little large or small. One design on both sets shows by how much."""
    usable = few is not None and all(0 < run.cost < math.inf for run in (few, many))
    return many.cost / few.cost if few and usable else 1.0


def _strategy(space: Space, population: int | None, step: float, rng: np.random.Generator) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    options = {
        "popsize": population or 2 * (4 + int(3 * math.log(space.dimension))),
        "CMA_diagonal": space.dimension > _MOST_DIMENSIONS_FOR_FULL_COVARIANCE,
        # Our own generator, so that NumPy's global one is neither read nor seeded.
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": math.nan,
        "verbose": -9,
    }
    return cma.CMAEvolutionStrategy(np.zeros(space.dimension), step, options)
