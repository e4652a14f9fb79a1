"""The largest value of one key that is certified, and the least at which none can be."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from todkit.certifier.advice.diagnosis import explain_failure, explain_witness
from todkit.certifier.search.draft import Draft
from todkit.certifier.search.enclosure import well_enclosed
from todkit.certifier.search.failures import FAILURES, Kind
from todkit.certifier.search.plan import SLOW, Attempt, plan
from todkit.certifier.search.stages import PRELIMINARIES, WHOLE_PROOFS, run
from todkit.certifier.search.state import Record, Search
from todkit.certifier.search.witness import checked_witness
from todkit.certifier.solver.program import Solver
from todkit.runtime.design import Design, expect_design
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import rules_of
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.result import Result
from todkit.runtime.rounding.flashed import round_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = dict.fromkeys(("upper", "lower", "deadband"), "trigger")
TABLES |= dict.fromkeys(("latency", "max_lost"), "link")

# The ratio of the two ends at which a bisection stops.
_FINE = 1.001
"""For `upper` by stability alone, whose trials are cheap: the paper gives three digits."""
_COARSE = 1.005
_ROUGH = 1.01
"""For a latency, a deadband or a sextic proof, whose trials are slow."""
_FIRST_STEP = 1.1
"""Most limits are near the witness, from which the search starts."""

# Where a search ends, far beyond any value that a design would have.
_LARGEST_ERROR = 64.0
_MOST_PERIODS = 8
_MOST_LOST = 100


@dataclass(frozen=True)
class Limit(Result):
    """`certify` succeeds with the field that `over` names. That is None if no value will do."""

    upper: float | None
    uncertifiable_at: float | None
    """The least value for which a witness was found and checked, if any."""
    method: str | None
    reason: str
    over: str = "upper"
    lower: float | None = None
    latency: float | None = None
    max_lost: int | None = None
    deadband: float | None = None
    """The largest of the sensors' deadbands, which keep their ratios."""

    def plot(self) -> "Figure":
        """Both ends, and the gap between them."""
        from todkit.runtime.plots import bounds, canvas

        figure = canvas.new_figure()
        bounds.draw_limit(figure, getattr(self, self.over), self.uncertifiable_at)
        figure.axes[0].set_xlabel(f"{TABLES[self.over]}.{self.over}")
        return figure


def limit(
    design: Design,
    *,
    over: str | None = None,
    method: str = "auto",
    solver: str = "clarabel",
    progress: Progress = silent,
) -> Limit:
    """Bisect on one key, all else as given. Both ends of the answer have passed the exact check.

    `over` is "upper", "lower", "deadband", "latency" or "max_lost". The default is `upper`, or
    `lower` where `upper` changes nothing: with one sensor and one gain. Sensors that only report
    have neither, and for them it is `deadband`.
    """
    expect_design(design)
    if over is not None and over not in TABLES:
        raise TodkitError(f"over must be one of {', '.join(TABLES)}, not {over!r}")
    if design.link.kind.reporting:
        if over in ("upper", "lower"):
            raise TodkitError(f"a sensor that only reports has no trigger.{over}; try deadband")
        over = over or "deadband"
    if any(attempt.seconds > SLOW / 3 for attempt in plan(design, method)[:1]):
        warn("Each of the many proofs of a design of this size is slow. This may take minutes.")
    if over in ("latency", "max_lost"):
        return _Bisection(design, over, method, solver, progress).run()
    rules_of(design).check(round_design(design))
    if over is not None or not _is_lone(design):
        return _Bisection(design, over or "upper", method, solver, progress).run()
    lower = _Bisection(design, "lower", method, solver, progress).run()
    if "upper" not in design.trigger.model_fields_set:
        return lower
    upper = _Bisection(design, "upper", method, solver, progress).run()
    reason = f"With one sensor and one gain, upper changes nothing. Over lower: {lower.reason}"
    return replace(upper, lower=lower.lower, reason=reason)


class _Bisection:
    def __init__(
        self, design: Design, over: str, method: str, solver: str, progress: Progress
    ) -> None:
        self.design, self.over, self.method, self.progress = design, over, method, progress
        self.shared = Solver(solver)
        self.least, self.own, self.most = _span(design, over)
        self.coarse = _ROUGH if over in ("latency", "deadband") else _COARSE
        self.winners: dict[float | None, str] = {}
        self.refusals: dict[float, Record] = {}
        """Why a stable loop was not certified."""

    def run(self) -> Limit:
        given = Search(round_design(self.design), [])
        easiest = self._search(self.least, self.shared) or given
        easiest.perform(PRELIMINARIES, easiest)
        if easiest.over:
            return self._answer(None, None, explain_failure(easiest))
        plainest, at = (given, self.own) if self.over == "upper" else (easiest, self.least)
        if witness := checked_witness(plainest, plain=True):
            return self._answer(None, at, explain_witness(plainest.flashed.design, witness))
        ceiling = None
        if self.over != "deadband":  # which moves the loop, but cannot make it grow
            _, ceiling = self._bisect(self._unrefuted, self.least, self.most, self.own, self.coarse)
        high = self.most if ceiling is None else ceiling - (self.over == "max_lost")
        best = self._best(high, self.own if ceiling is None else high)
        reason = self._reason(best, ceiling)
        if best is not None and (problem := self._link_problem(best)):
            reason, fewer = f"The loop would bear {best:g}, but {problem}.", None
            if self.over == "max_lost":  # a long silence takes time from the latency
                fewer = next((n for n in range(int(best))[::-1] if not self._link_problem(n)), None)
            best = (
                fewer
                if fewer is not None and (self._proven(fewer) or self._certified(None, fewer))
                else None
            )
        return self._answer(best, ceiling, reason)

    def _best(self, high: float, start: float) -> float | None:
        """The whole proofs, the plan's first method, and each one that can prove more.

        Each goes on from where the one before has ended.
        """
        if self.least > high:
            return None
        best, _ = self._bisect(self._proven, self.least, high, start, self.coarse, _FIRST_STEP)
        if best is None:
            best = self._reach(None, self.least, high, start)
        elif self._above(best) <= high and self._is_quick(low := self._above(best)):
            best = self._reach(None, low, high, low) or best
        for attempt in self._attempts(self.least if best is None else best)[1:]:
            low = self.least if best is None else self._above(best)
            if attempt.spare or attempt.seconds > SLOW or low > high:
                continue
            # Where a range has ended one proof, it mostly ends the next at once.
            if not self.refusals or self._certified(attempt, low):
                best = self._reach(attempt, low, high, math.sqrt(low * high)) or best
        return best

    def _reach(
        self, attempt: Attempt | None, low: float, high: float, start: float
    ) -> float | None:
        """Stability is cheap to try. Saturation or rounding may end the whole proof before it."""
        tolerance = _FINE if self.over == "upper" else self.coarse
        span = high / low if low else 2.0
        if attempt is not None and attempt.degree > 1:
            # Each try is slow, but near the witness there are few.
            rough = _ROUGH if attempt.degree > 2 else self.coarse
            tolerance = max(tolerance, min(rough, span**0.1))
        step = _FIRST_STEP if attempt is None else max(span**0.25, tolerance)
        stable, _ = self._bisect(partial(self._stable, attempt), low, high, start, tolerance, step)
        if stable is None:
            return None
        tolerance = max(tolerance, self.coarse)
        certified = partial(self._certified, attempt)
        return self._bisect(certified, low, stable, stable, tolerance, tolerance**2)[0]

    def _is_quick(self, value: float) -> bool:
        return any(attempt.seconds <= SLOW for attempt in self._attempts(value)[:1])

    def _above(self, value: float) -> float:
        whole = self.over == "max_lost"
        return value + 1 if whole else _four_digits(value * self.coarse, ROUND_CEILING)

    def _link_problem(self, value: float) -> str | None:
        try:
            rules_of(self.design).check(round_design(self._changed(value)))
        except TodkitError as error:
            return str(error)
        return None

    def _changed(self, value: float) -> Design:
        keys: dict[str, Any] = {self.over: value}
        if self.over == "lower" and _is_lone(self.design):
            keys["upper"] = None
        if self.over == "deadband" and (own := self.design.trigger.deadband).any():
            keys["deadband"] = value * (own / own.max())
        return self.design.replace(**{TABLES[self.over]: keys})

    def _search(
        self, value: float, solver: Solver, task: str = "", done: float = 0
    ) -> Search | None:
        """None if the design's format cannot hold the value."""
        if task:
            self.progress(f"{task} at {self.over} = {value:.4g}", done)
        with suppress(TodkitError):
            return Search(round_design(self._changed(value)), [], solver, polish=False, trial=True)
        return None

    def _attempts(self, value: float) -> list[Attempt]:
        try:
            return plan(self._changed(value), self.method)
        except TodkitError:
            return []

    def _like(self, attempt: Attempt | None, value: float) -> list[Attempt]:
        """That attempt as it is planned at this value, if it is. None is the first of the plan."""
        planned = self._attempts(value)
        if attempt is None:
            return planned[:1]
        kind = attrgetter("method", "degree", "riccati", "sides")
        return [each for each in planned if kind(each) == kind(attempt) and not each.spare]

    def _unrefuted(self, value: float) -> bool:
        search = self._search(value, self.shared, "Looking for a witness", 0.1)
        return search is None or checked_witness(search) is None

    def _stable(self, attempt: Attempt | None, value: float) -> bool:
        search = self._search(value, self.shared, "Looking for a Lyapunov function", 0.4)
        if search is None or not (attempts := self._like(attempt, value)):
            return False
        with suppress(*FAILURES), np.errstate(all="ignore"):
            draft = Draft(search, well_enclosed(search.stated), attempts[0])
            return draft.engine.stable(rescalings=1) is not None
        return False

    def _certified(self, attempt: Attempt | None, value: float) -> bool:
        attempts = self._like(attempt, value)
        return bool(attempts) and self._proven(value, attempts[0])

    def _proven(self, value: float, attempt: Attempt | None = None) -> bool:
        """By the whole proofs and that method, with just the steps that `certify` would take."""
        if value in self.winners:
            return True
        if (search := self._search(value, self.shared.fresh(), "Proving", 0.8)) is None:
            return False
        planned = self._attempts(value)
        search.attempts, search.method = [attempt, *planned] if attempt else planned, self.method
        if attempt is None:
            search.perform(PRELIMINARIES + WHOLE_PROOFS, search)
        elif run(search).starts_are_far and attempt != planned[0]:
            return False  # `certify` would not get to this method
        if best := search.best:
            self.winners[value] = best.method
        elif refusal := search.failed(Kind.OUT_OF_RANGE, Kind.NO_MARGIN, Kind.REJECTED):
            self.refusals[value] = refusal
        return best is not None

    def _bisect(
        self,
        holds: Callable[[float], bool],
        least: float,
        most: float,
        start: float,
        tolerance: float,
        step: float = 2.0,
    ) -> tuple[float | None, float | None]:
        """The largest value seen to hold and the least seen not to, outwards from `start`."""
        good, bad, whole = None, None, self.over == "max_lost"
        value = min(max(self._rounded(start, ROUND_FLOOR), least), most)
        while True:
            if holds(value):
                good = value
            else:
                bad = value
            if good is not None and bad is not None:
                value = self._rounded(
                    (good + bad) / 2 if whole else math.sqrt(good * bad), ROUND_FLOOR
                )
                if (bad <= good * tolerance and not whole) or value <= good:
                    return good, bad
            elif good == most or bad == least:
                return good, bad
            else:
                wanted = value / step if good is None else value * step + whole
                value = min(max(self._rounded(wanted, ROUND_FLOOR), least), most)
                step = min(step**4, 2.0)

    def _rounded(self, value: float, rounding: str) -> float:
        return math.floor(value) if self.over == "max_lost" else _four_digits(value, rounding)

    def _answer(self, best: float | None, ceiling: float | None, reason: str) -> Limit:
        found: dict[str, Any] = {"upper": None, self.over: best}
        method = self.winners.get(best)
        return Limit(
            uncertifiable_at=ceiling, method=method, reason=reason, over=self.over, **found
        )

    def _reason(self, best: float | None, ceiling: float | None) -> str:
        if best is None:
            lower = "Lower trigger.lower and any breakpoints; " * (self.over == "upper")
            return (
                f"No value is certified, not even {self.least:g}. {lower}"
                "`todkit certify` says what stands in the way."
            )
        if best >= self.most:
            timed_out = self.over == "max_lost" and best < _MOST_LOST
            why = ", the most that link.timeout leaves after a heartbeat" * timed_out
            return f"Every value tried is certified. The search ends at {self.most:g}{why}."
        reason = f"Certified at {best:g}."
        beyond = min((value for value in self.refusals if value > best), default=best)
        if (refusal := self.refusals.get(beyond)) and refusal.kind is Kind.OUT_OF_RANGE:
            reason += f" At {beyond:g} the linear loop is stable, but {refusal.outcome}."
        if ceiling is None:
            return f"{reason} No witness against a larger value was found."
        return f"{reason} At {ceiling:g} no proof from the error bound can exist."


def _is_lone(design: Design) -> bool:
    return design.sensor_count == len(design.controller.gains) == 1


def _span(design: Design, over: str) -> tuple[float, float, float]:
    """The least value to try, the first, and the most."""
    trigger, link, period = design.trigger, design.link, design.plant.period
    if over == "max_lost":
        design.replace(link={"max_lost": 1})  # refuses a design that has no link
        burst = link.timeout - link.heartbeat - 1
        if link.kind.reporting:  # a timeout that is not stated grows with the burst
            stated = "timeout" in link.model_fields_set
            burst = link.timeout // link.heartbeat - 1 if stated else _MOST_LOST
        return 0, link.max_lost or 2, min(burst, _MOST_LOST)
    if over == "deadband":
        sensors = round_design(design).sensors
        most = float(np.min((sensors.high - sensors.low) * sensors.unit))
        own = float(trigger.deadband.max()) or min(most, 1) / 100
        return _four_digits(own / 1000, ROUND_FLOOR), own, _four_digits(most, ROUND_FLOOR)
    if over == "latency":
        design.replace(link={"latency": period})  # refuses a discrete plant
        least, own = min(period / 1000, link.latency or period), link.latency or period / 2
        most = max(_MOST_PERIODS * period, own, link.heartbeat_time * link.kind.reporting)
        return _four_digits(least, ROUND_FLOOR), own, _four_digits(most, ROUND_FLOOR)
    largest = _LARGEST_ERROR / trigger.weight.max()
    if over == "lower":
        next_level = min([*design.controller.breakpoints, trigger.upper])
        most = largest if _is_lone(design) else next_level / 1.01
        least = _four_digits(min(trigger.lower or math.inf, most, 1e-3), ROUND_FLOOR)
        return least, trigger.lower or least, _four_digits(most, ROUND_FLOOR)
    above = max([trigger.lower, *design.controller.breakpoints])
    least = _four_digits(min(above * 1.01 or trigger.upper / 1e3, trigger.upper), ROUND_CEILING)
    return least, trigger.upper, _four_digits(max(largest, 2 * least), ROUND_FLOOR)


def _four_digits(value: float, rounding: str) -> float:
    """So that the value that is shown is the value that was proven."""
    return float(Context(prec=4, rounding=rounding).create_decimal(repr(float(value))))
