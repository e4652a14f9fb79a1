"""From a design to a better one: the start, the time budget, and the certificate at the end."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from time import perf_counter

from joblib import Parallel, parallel_config

from todkit.certifier.certify import Certification, certify, out_of_reach
from todkit.certifier.codesign.cases import Case, cases_of, worst
from todkit.certifier.codesign.reporters import RuleSearch
from todkit.certifier.codesign.requirements import Requirements
from todkit.certifier.codesign.result import MODEL_ERROR, Found, Origin
from todkit.certifier.codesign.search import Candidate, Search, Task
from todkit.certifier.codesign.starts import first_design
from todkit.certifier.codesign.trials import measure, proof_of
from todkit.runtime.arguments import whole_number
from todkit.runtime.design import Design, expect_design
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation import horizon
from todkit.runtime.simulation.closed_loop import surround
from todkit.runtime.simulation.monte_carlo import Simulation, simulate

_OWN_START_HEADROOM = 1.1
"""A start that todkit made may have the least cost there is, which leaves nothing to trade."""
_FINALISTS = 3
_MOST_CHOSEN_SAMPLES = 50_000
_USUAL_RUNS, _FEWEST_RUNS = 10_000, 100
_USUAL_SAMPLES = 20_000_000
"""Behind a design's figures, over all cases: about a second."""
_SAMPLES_A_SECOND = 1_000_000
"""Of the time budget. A short one gets fewer samples than usual."""
_START_SHARE, _LEAST_START_SECONDS = 0.4, 10.0
"""The time for the start's certificate, without which there may be no answer at all."""
_RESERVE = 1.5
"""The result's certificate and figures are given this multiple of what the start's took."""
_SEARCH_SHARE = 0.9
_CONNECT_SECONDS = 10


@dataclass
class _Clock:
    seconds: float
    began: float
    reserved: float = 0.0
    """For the work that follows."""

    def used(self) -> float:
        return perf_counter() - self.began

    def left(self) -> float:
        """For the search. Never quite 0, so that it can be a proof's budget."""
        return max(self.seconds - self.reserved - self.used(), 1e-3)

    def is_up(self, after: float = 0.0) -> bool:
        return self.used() + after >= self.seconds - self.reserved


def find_design(
    design: Design,
    *,
    max_cost: float | None = None,
    max_residual: float | None = None,
    max_bound: float | None = None,
    max_overshoot: float | None = None,
    max_settling_time: float | None = None,
    model_error: float = 0.0,
    seconds: float = 240,
    generations: int | None = None,
    seed: int = 0,
    runs: int | None = None,
    population: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
) -> Found:
    """Find the gains or PID terms, thresholds, weights and deadbands that send least.

    The result is certified, and its start box is inside the certified region if the given one was.
    `max_cost` and `max_residual` hold on every stated plant, under the design's loads, latency and
    loss, and under `model_error` too. They default to the start's own figures. Without gains, or
    with gains under which the loop is unstable, the start is a tuned PID, an LQR design or the
    given controller at another strength, and the defaults are 10% above its figures. `max_bound`
    limits the certified tracking error where there is one, and otherwise the ultimate bound. A loop
    with a target also keeps to `max_overshoot` and `max_settling_time`, by default 10% above the
    start's.

    On the reports bus the gains stay, and the deadband, interval and heartbeat move. There
    `max_bound` defaults to the start's own bound, and the other limits have no default.

    The figures are means over `runs` fresh starts: by default 10,000, or fewer of a long scenario.
    The search ends when it stalls, after `generations`, or in time for the whole call to take about
    `seconds`. Only the last of these depends on the machine. Trials run in `jobs` processes
    (default: all cores), on the Dask scheduler at the address `cluster`, or on the backend of an
    enclosing `joblib.parallel_config`.
    """
    clock = _Clock(seconds, perf_counter())
    for name, value in (
        ("max_cost", max_cost),
        ("max_residual", max_residual),
        ("max_bound", max_bound),
        ("max_overshoot", max_overshoot),
        ("max_settling_time", max_settling_time),
        ("seconds", seconds),
    ):
        optional = value is None and name != "seconds"
        if not optional and not (isinstance(value, Real) and value > 0):
            raise TodkitError(f"{name} must be a number above 0, not {value!r}")
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    runs = None if runs is None else whole_number("runs", runs, 32, 10**9)
    most = math.inf if generations is None else whole_number("generations", generations, 0, 10**9)
    population = None if population is None else whole_number("population", population, 4, 10**5)
    jobs = -1 if jobs is None else whole_number("jobs", jobs, 1, 10**5)
    expect_design(design)
    _check_scenario(
        design, model_error, runs or _FEWEST_RUNS, bool(max_overshoot or max_settling_time)
    )

    progress("Certifying the start", 0.0)
    start, origin, before, took = _start(design, max(_START_SHARE * seconds, _LEAST_START_SECONDS))
    proof, cases = proof_of(before), cases_of(start, model_error)
    if proof.verdict == "unproven" and out_of_reach(before.flashed):
        most = 0
    if start.link.kind.reporting and max_bound is None and proof.bound < math.inf:
        max_bound = proof.bound
    affordable = min(_USUAL_SAMPLES, _SAMPLES_A_SECOND * seconds) / (start.samples * len(cases))
    runs = runs or min(max(int(affordable) // 100 * 100, _FEWEST_RUNS), _USUAL_RUNS)
    if cases[0].around.runs_differ:
        horizon.refuse_if_endless(start, runs, horizon.cores(), 2 * len(cases) + 1)
        horizon.warn_if_long(start, runs, horizon.cores())
    began = clock.used()
    old = _on_each(start, cases, runs, seed)
    simulating = (clock.used() - began) * (1 + 1 / len(cases))
    clock.reserved = _RESERVE * (took + simulating)

    headroom = 1.0 if origin == "given" else _OWN_START_HEADROOM
    requirements = Requirements(
        max_cost, max_residual, headroom, max_bound, max_overshoot, max_settling_time
    )
    task = Task(start, proof, cases, requirements, runs, seed, population, clock.left)
    with _workers(jobs, cluster) as parallel:
        search = RuleSearch(task) if start.link.kind.reporting else Search(task, parallel)
        finalists, done, timed_out = _pursue(search, most, clock, progress)
    progress("Certifying the result", _SEARCH_SHARE)
    clock.reserved, after = simulating, before
    for finalist in finalists:
        if proof.verdict != "unproven" and search.start.rank < finalist.rank:
            break
        found = certify(finalist.design, seconds=max(clock.left(), _RESERVE * took), suggest=False)
        if found.status == "certified" and (found.start_box_inside or proof.verdict != "inside"):
            after = found
            break

    progress("Simulating the result", (1 + _SEARCH_SHARE) / 2)
    chosen = after.flashed.design
    new = old if chosen == start else _on_each(chosen, cases, runs, seed)
    too_short = horizon.rewards_silence(start, cases[0].around)
    limits = requirements.limits(start, old)
    cost, residual, *of_steps = limits.most.tolist()
    overshoot, settling_time = (most if most < math.inf else None for most in of_steps)
    figures, bound = worst(new), proof_of(after).bound
    within = limits.kept_by(figures) and bound <= (max_bound or math.inf)
    if model_error:
        with_model_error = new[len(cases) // 2]
    else:
        with_model_error = simulate(chosen, runs=runs, seed=seed, model_error=MODEL_ERROR)
    progress("Simulating the result", 1.0)
    return Found(
        design=chosen,
        certification=after,
        simulation=new[0],
        with_model_error=with_model_error,
        start=old[0],
        started_from=origin,
        max_cost=cost,
        max_residual=residual,
        met=after.status == "certified" and within and not too_short,
        seed=seed,
        generations=done,
        timed_out=timed_out,
        max_bound=max_bound,
        max_overshoot=overshoot,
        max_settling_time=settling_time,
        model_error=float(model_error),
        bound=bound,
        start_bound=proof.bound,
        worst_case=figures,
        start_worst_case=worst(old),
        lengthened=start.scenario.duration != design.scenario.duration,
        too_short=too_short,
    )


def _check_scenario(design: Design, model_error: float, runs: int, limits_steps: bool) -> None:
    """Before any work: `surround` refuses a bad `model_error`."""
    around = surround(design, model_error=model_error)
    stages = around.stages
    causes = (around.box, stages.equilibrium, stages.load, stages.spread, stages.varying)
    if not any(cause.any() for cause in causes):
        raise TodkitError(
            "scenario.start_box is zero, and there is no target away from the offset and no load, "
            "so there is no run to design for"
        )
    if limits_steps and not stages.watched:
        raise TodkitError(
            "overshoot and settling time are those of a step to a target, so a limit on them needs "
            "a [setpoint] table, a PID or a transfer function"
        )
    if around.runs_differ:
        horizon.refuse_if_endless(design, runs, horizon.cores(), 3)


def _start(design: Design, seconds: float) -> tuple[Design, Origin, Certification, float]:
    """The start, with its verdict and the seconds that this took."""

    def judged(start: Design, origin: Origin) -> tuple[Design, Origin, Certification, float]:
        start, began = _long_enough(start), perf_counter()
        verdict = certify(start, seconds=seconds, suggest=False)
        return start, origin, verdict, perf_counter() - began

    if design.controller.gains:
        round_design(design)  # a design that its format cannot hold is the caller's to mend
        difficulty = measure(design)
        if difficulty is not None and difficulty.radius < 1:
            given = judged(design, "given")
            if given[2].status == "certified" or not simulate(design).diverged:
                return given
    return judged(*first_design(design, seconds))


def _long_enough(start: Design) -> Design:
    """A duration that was left to its default grows until the start settles in it."""
    around, lengthens = surround(start), "duration" not in start.scenario.model_fields_set
    needed = horizon.needed_duration(start, around, lengthens and bool(around.stages.watched))
    if needed is not None and lengthens:
        longest = _MOST_CHOSEN_SAMPLES * start.plant.period
        start = start.replace(scenario={"duration": min(needed, longest)})
    if horizon.needed_duration(start, around := surround(start)):
        warn(horizon.remarks(start, around)[0])
    return start


def _pursue(
    search: Search | RuleSearch, most: float, clock: _Clock, progress: Progress
) -> tuple[list[Candidate], int, bool]:
    """The finalists with the best first, the generations, and whether the time ran out."""
    finalists: list[Candidate] = []
    done, last, longest = -1, clock.used(), 0.0
    for complete in search.steps():
        # A late generation may have had a proof cut short, so that it could not be repeated.
        if clock.is_up() and done >= 0:
            return finalists, done, True
        done += complete
        if search.best is not None and search.best not in finalists:
            finalists = [search.best, *finalists[: _FINALISTS - 1]]
        # The opening also starts the workers, so it is no measure of a generation.
        longest, last = max(longest, clock.used() - last) * (done > 0), clock.used()
        share = max(last / clock.seconds, done / (most or 1))
        progress(_status(search.best), _SEARCH_SHARE * min(share, 1))
        if done >= most or clock.is_up(longest):
            return finalists, max(done, 0), done < most
    return finalists, done, False


def _on_each(design: Design, cases: tuple[Case, ...], runs: int, seed: int) -> list[Simulation]:
    return [
        simulate(design, runs=runs, seed=seed, corner=case.corner, model_error=case.model_error)
        for case in cases
    ]


def _status(best: Candidate | None) -> str:
    if best is None:
        return "Searching for a certified design"
    within = "outside" if best.risk else "within"
    return f"Searching: {best.transmissions:.1f} transmissions, {within} the limits"


@contextmanager
def _workers(jobs: int, cluster: str | None) -> Iterator[Parallel]:
    if cluster is None:
        with Parallel(jobs) as parallel:
            yield parallel
        return
    try:
        from distributed import Client
    except ImportError:
        raise TodkitError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(cluster, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise TodkitError(f"cannot reach the Dask scheduler at {cluster}: {error}") from None
    with client:
        if not client.nthreads():
            raise TodkitError(f"the Dask scheduler at {cluster} has no workers")
        with parallel_config(backend="dask"), Parallel(jobs) as parallel:
            yield parallel
