"""The smallest change that is found to help a design, with the figures that it then gets."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from todkit.certifier.advice import changes
from todkit.certifier.advice.changes import Change, Move, changed
from todkit.certifier.advice.symptoms import Symptoms, symptoms_of
from todkit.certifier.document import figures_record
from todkit.certifier.search.failures import FAILURES, Kind
from todkit.certifier.search.plan import plan
from todkit.certifier.search.stages import run
from todkit.certifier.search.state import Checked, Search, Stage
from todkit.certifier.solver.program import Solver
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import round_design

LOOSE = 3.0
"""A bound that is this many times its floor calls for a change."""
_BETTER = 1.5
"""A change that covers no more starts must divide the bound by this."""
_MOST_TRIALS = 4
_SLOW_TRIAL = 10.0
"""Above these planned seconds for a proof, there is only one trial."""
_STRICTER = 0.6
"""After a trial that falls short, the next must bring the symptoms down to this share."""
_HARMLESS = 0.4
"""Symptoms below this severity are not what is wrong with a certificate."""
_MOST_MOVES = 3
_BEAM = 3
"""A change has at most so many moves, and each next one is tried on the best few so far."""


class Suggestion(TypedDict):
    change: Change
    tracking_error: NotRequired[list[float]]
    ultimate_bound: NotRequired[float]
    start_box_inside: bool


def falls_short(search: Search) -> bool:
    """No certificate, one that misses a stated start, or a bound that may be far too large."""
    best = search.best
    if best is None or not best.proven.start_box_inside:
        return True
    return not search.solver.quick and best.bound > LOOSE * best.floor


def suggest(search: Search) -> Suggestion | None:
    """Each trial is a stage in the search's log. The first that does not fall short wins."""
    if search.solver.out_of_time:
        return None
    helping: list[tuple[Change, Search]] = []

    def attempt(change: Change) -> str:
        trial = _tried(search, change)
        if trial is None or trial.best is None:
            return f"{changes.as_text(change)}: not certified"
        if _helps(trial.best, search.best):
            helping.append((change, trial))
        return f"{changes.as_text(change)}: {trial.best}"

    slow = search.attempts and search.attempts[0].seconds > _SLOW_TRIAL
    for change in islice(_proposals(search), 1 if slow else _MOST_TRIALS):
        search.record(Stage("suggestion", attempt), change)
        if search.solver.out_of_time or (helping and not falls_short(helping[-1][1])):
            break
    if not helping or search.solver.out_of_time:  # figures that were cut short would not repeat
        return None
    change, trial = max(helping, key=lambda each: (not falls_short(each[1]), _of(each[1]).merit))
    figures = figures_record(_of(trial).loop, _of(trial).proven)
    inside = figures["start_box_inside"]
    if errors := figures.get("tracking_error"):
        return {"change": change, "tracking_error": list(errors), "start_box_inside": inside}
    bound = figures["ultimate_bound"]
    return {"change": change, "ultimate_bound": bound, "start_box_inside": inside}


def _of(search: Search) -> Checked:
    assert search.best is not None
    return search.best


def _helps(new: Checked, old: Checked | None) -> bool:
    if old is None or new.proven.start_box_inside > old.proven.start_box_inside:
        return True
    return new.merit[:-1] >= old.merit[:-1] and _BETTER * new.bound <= old.bound


def _tried(search: Search, change: Change) -> Search | None:
    """By the first method alone: where that succeeds, `certify` goes no further either."""
    with suppress(TodkitError):
        design = changed(search.flashed.design, change)
        rules_of(design).check(flashed := round_design(design))
        attempts, solver = plan(design, search.method)[:1], search.solver.fresh()
        return run(Search(flashed, attempts, solver, search.method, trial=True))
    return None


def _proposals(search: Search) -> Iterator[Change]:
    """The likeliest first."""
    design, best = search.flashed.design, search.best
    coarse = best is None or _mostly_rounding(best)
    if not falls_short(search):
        yield from changes.wider_format(design) if coarse and design.target.format == "q15" else ()
        return
    needed = changes.other_sign(design) if wrong_sign(design) else {}
    if (own := symptoms_with(design, needed)) is None:
        return
    if own.start > 1 or own.kick_share > 1 or search.failed(Kind.OUT_OF_RANGE):
        needed |= changes.linear_antiwindup(design)
        own = symptoms_with(design, needed) or own
    if own.severity < 1:  # then the cause is one that the symptoms do not see
        unseen = changes.slower_ramps(design) if search.failed(Kind.OUT_OF_RANGE) or best else []
        unseen += changes.wider_format(design) * coarse
        yield from [needed] * bool(needed) + [needed | change for change in unseen]
    if best is not None and own.severity < _HARMLESS:
        return
    ranking = _Ranking(changed(design, needed), own, search.solver)
    goal = min(1, _STRICTER * own.severity)
    while goal > 0 and (found := ranking.smallest(goal)) is not None:
        yield needed | found.change
        goal = _STRICTER * found.severity


def wrong_sign(design: Design) -> bool:
    own, other = symptoms_with(design), symptoms_with(design, changes.other_sign(design))
    return own is not None and other is not None and other.radius < 1 <= own.radius


def _mostly_rounding(best: Checked) -> bool:
    floors = best.proven.floors
    return floors is None or 2 * floors.contributions.get("rounding", 0) > 1


def symptoms_with(design: Design, change: Change | None = None) -> Symptoms | None:
    """None for a change that the design does not take."""
    with suppress(TodkitError, *FAILURES), np.errstate(all="ignore"):
        return symptoms_of(changed(design, change) if change else design)
    return None


class _Candidate(NamedTuple):
    size: float
    """Of its moves, and of what they cost the loop in precision and in speed."""
    severity: float
    change: Change


class _Ranking:
    """A beam search over moves and their combinations, by symptoms alone."""

    def __init__(self, design: Design, own: Symptoms, solver: Solver) -> None:
        self.design, self.own, self.solver = design, own, solver
        self.moves = sorted(changes.moves(design), key=lambda move: move.size)
        self.known: dict[str, Symptoms | None] = {}

    def smallest(self, goal: float) -> _Candidate | None:
        """The smallest change whose severity is below the goal."""
        beam, best = [Move(0.0, {})], None
        for _ in range(_MOST_MOVES):
            short: list[tuple[float, Move]] = []
            for move in self._extended(beam):
                if self.solver.out_of_time or (best is not None and move.size >= best.size):
                    break
                if (seen := self._seen(move.change)) is None:
                    continue
                size = move.size + self._harm(seen)
                if not seen.severity < goal:
                    short.append((self._distance(seen, goal) + size / 2, move))
                elif best is None or size < best.size:
                    best = _Candidate(size, seen.severity, move.change)
            # One move of each kind, so that the beam is not three steps of the same ladder.
            short.sort(key=lambda each: each[0], reverse=True)
            kinds = {frozenset(move.change): (distance, move) for distance, move in short}
            beam = [move for _, move in sorted(kinds.values(), key=lambda each: each[0])[:_BEAM]]
        return best

    def _extended(self, beam: list[Move]) -> list[Move]:
        longer = [
            Move(first.size + then.size, first.change | then.change)
            for first in beam
            for then in self.moves
            if not first.change.keys() & then.change.keys()
        ]
        return sorted(longer, key=lambda move: move.size)

    def _seen(self, change: Change) -> Symptoms | None:
        key = repr(sorted(change.items()))
        if key not in self.known:
            self.known[key] = symptoms_with(self.design, change)
        return self.known[key]

    def _harm(self, seen: Symptoms) -> float:
        pairs = ((seen.bound, self.own.bound), (seen.slowness, self.own.slowness))
        return sum(math.log(new / old) for new, old in pairs if math.inf > new > old > 0)

    @staticmethod
    def _distance(seen: Symptoms, goal: float) -> float:
        """Every symptom above the goal counts, since each may need a move of its own."""
        return sum(math.log(min(each / goal, 1e6)) for each in seen.severities if each > goal)
