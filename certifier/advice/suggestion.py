"""The smallest change that is found to help a design, with the figures that it then gets."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from todkit.certifier.advice import changes
from todkit.certifier.advice.changes import Change, Move, changed
from todkit.certifier.advice.symptoms import Symptoms, symptoms_of
from todkit.certifier.document import figures_record
from todkit.certifier.search.failures import FAILURES, Kind
from todkit.certifier.search.plan import BRIEF, plan
from todkit.certifier.search.stages import LOOSE, relies_on_whole_proof, run
from todkit.certifier.search.state import Checked, Search, Stage
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import round_design

_BETTER = 1.5
"""A change that covers no more starts must divide the bound by this."""
_TRIALS = {"whole proof": 6, "quick method": 4, "slow method": 1}
"""The most changes that are proven, by what each proof costs."""
_STRICTER = 0.7
"""After a trial that falls short, the next must bring a symptom down to this share."""
_HARMLESS = 0.4
"""Symptoms below this severity are not what is wrong with a certificate."""
_HOPELESS = 1e6
"""Stands for an infinite severity, so that the other symptoms still count."""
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


Trial = tuple[Change, Search]


def suggest(search: Search) -> Suggestion | None:
    """Each trial is a line in the search's log. The first that does not fall short wins."""
    trials: list[Trial] = []

    def attempt(change: Change) -> str:
        if (trial := _tried(search, change)) is None:
            return f"{changes.as_text(change)}: refused"
        trials.append((change, trial))
        return f"{changes.as_text(change)}: {trial.best or trial.log[-1].kind}"

    for change in islice(_proposals(search, trials), _most_trials(search)):
        search.record(Stage("suggestion", attempt), change)
        if search.solver.out_of_time:  # figures that were cut short would not repeat
            return None
        if any(_helps(trial, search.best) and not falls_short(trial) for _, trial in trials):
            break
    if not (helping := [each for each in trials if _helps(each[1], search.best)]):
        return None
    change, trial = max(helping, key=lambda each: (not falls_short(each[1]), _of(each[1]).merit))
    figures = figures_record(_of(trial).loop, _of(trial).proven)
    inside = figures["start_box_inside"]
    if errors := figures.get("tracking_error"):
        return {"change": change, "tracking_error": list(errors), "start_box_inside": inside}
    bound = figures["ultimate_bound"]
    return {"change": change, "ultimate_bound": bound, "start_box_inside": inside}


def _most_trials(search: Search) -> int:
    if search.solver.out_of_time:
        return 0
    if relies_on_whole_proof(search):
        return _TRIALS["whole proof"]
    slow = search.attempts and search.attempts[0].seconds > BRIEF
    return _TRIALS["slow method" if slow else "quick method"]


def _of(search: Search) -> Checked:
    assert search.best is not None
    return search.best


def _helps(trial: Search, old: Checked | None) -> bool:
    new = trial.best
    # Where a trial has left out the methods, `certify` might improve on the starts that it covers.
    if new is None or (relies_on_whole_proof(trial) and not all(new.merit[:-1])):
        return False
    if old is None or new.proven.start_box_inside > old.proven.start_box_inside:
        return True
    return new.merit[:-1] >= old.merit[:-1] and _BETTER * new.bound <= old.bound


def _tried(search: Search, change: Change) -> Search | None:
    """By the steps of `certify` up to its first method, which is its last too if it succeeds."""
    with suppress(TodkitError):
        design = changed(search.flashed.design, change)
        rules_of(design).check(flashed := round_design(design))
        attempts, solver = plan(design, search.method), search.solver.fresh()
        return run(Search(flashed, attempts, solver, search.method, trial=True, dispensable=True))
    return None


def _proposals(search: Search, trials: list[Trial]) -> Iterator[Change]:
    """The likeliest first. Each of the later ones learns from how the last trial has ended."""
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
    ranking = _Ranking(changed(design, needed), own, search)
    if (severity := max(ranking.severities(own))) < 1:  # the cause is one that they do not see
        unseen = changes.slower_ramps(design) if search.failed(Kind.OUT_OF_RANGE) or best else []
        unseen += changes.wider_format(design) * coarse
        yield from [needed] * bool(needed) + [needed | change for change in unseen]
        if best is not None and severity < _HARMLESS:
            return
        ranking.ask_more(own, search)
    while (found := ranking.smallest()) is not None:
        yield needed | found.change
        ranking.ask_more(found.symptoms, trials[-1][1] if trials else search)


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
    symptoms: Symptoms
    change: Change


class _Ranking:
    """A beam search over moves and their combinations, by symptoms alone."""

    def __init__(self, design: Design, own: Symptoms, search: Search) -> None:
        self.design, self.own, self.solver = design, own, search.solver
        self.severities = partial(Symptoms.severities, unsaturated=relies_on_whole_proof(search))
        self.goals = np.ones(len(self.severities(own)))
        self.moves = sorted(changes.moves(design), key=lambda move: move.size)
        self.known: dict[str, Symptoms | None] = {}

    def ask_more(self, seen: Symptoms, outcome: Search) -> None:
        """Lower the goal of the symptom that is likeliest to have kept this search short."""
        severities = np.array(self.severities(seen))
        # The kick is the first of them.
        blamed = 0 if _kicked(outcome) and severities[0] > _HARMLESS else int(severities.argmax())
        self.goals[blamed] = _STRICTER * min(self.goals[blamed], severities[blamed])

    def smallest(self) -> _Candidate | None:
        """The smallest change that brings every symptom below its goal."""
        beam, best = [Move(0.0, {})], None
        for _ in range(_MOST_MOVES * bool(self.goals.all())):
            short: list[tuple[float, Move]] = []
            for move in self._extended(beam):
                if self.solver.out_of_time or (best is not None and move.size >= best.size):
                    break
                if (seen := self._seen(move.change)) is None:
                    continue
                size = move.size + self._harm(seen)
                if excess := self._excess(seen):
                    short.append((excess + size / 2, move))
                elif best is None or size < best.size:
                    best = _Candidate(size, seen, move.change)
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

    def _excess(self, seen: Symptoms) -> float:
        """Every symptom above its goal counts, since each may need a move of its own."""
        ratios = np.nan_to_num(self.severities(seen) / self.goals, nan=_HOPELESS)
        return float(np.log(ratios.clip(1, _HOPELESS)).sum())


def _kicked(search: Search) -> bool:
    """It is the settled loop that comes too near a limit, and not the way there."""
    if search.best is not None:
        return search.best.proven.start_box_inside and not search.best.proven.ends_unsaturated
    record = search.failed(Kind.OUT_OF_RANGE)
    return record is not None and not getattr(record.failure, "at_start", False)
