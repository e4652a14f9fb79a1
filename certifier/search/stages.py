"""What `certify` tries, from top to bottom. A new kind of proof is one more stage."""

from collections.abc import Iterator
from contextlib import suppress

from todkit.certifier.checker.claims import check_holding
from todkit.certifier.checker.companion.figures import beyond_companion
from todkit.certifier.checker.exact import OutOfRange, Rejected
from todkit.certifier.search import bounds, companion, coupling, witness
from todkit.certifier.search.draft import Draft
from todkit.certifier.search.enclosure import refinements, well_enclosed
from todkit.certifier.search.failures import Failed, Kind
from todkit.certifier.search.plan import SLOW, Attempt
from todkit.certifier.search.state import Record, Search, Stage

LOOSE = 3.0
"""A bound that is this many times its floor is worth another proof, or a change of design."""
_INSTANT = 2.0
"""Seconds for a method that is worth a try even where it is unlikely to win."""
_WORTH_A_SECOND = 0.1
"""A method runs after a whole proof only if, for each second that it takes, that proof's bound is
this share above its floor."""
_WIDE = 20
"""For a plant with more states, Riccati equations match the companion in a tenth of its time."""
_TOO_SLOW_TO_REPEAT = 10 * SLOW


def read_design(search: Search) -> str:
    try:
        return f"{search.stated.layout.size} states in the loop"
    except Rejected as error:
        raise Failed(Kind.UNSUPPORTED, str(error)) from error


def check_equilibrium(search: Search) -> str:
    try:
        check_holding(search.stated)
    except Rejected as error:
        raise Failed(Kind.UNHELD, str(error)) from error
    return "the actuators hold every target and load"


def _wants_companion(search: Search) -> bool:
    """Also where saturation makes slow methods slower still, by multiplying their programs."""
    loop = search.stated
    wide = loop.plant.states > _WIDE and search.flashed.design.plant.tolerance is None
    if wide and search.attempts and search.attempts[0].riccati:
        return False
    spares_time = search.methods_are_slow and loop.plant.may_saturate and search.method == "auto"
    return companion.applies(search) or (spares_time and not beyond_companion(loop))


PRELIMINARIES: list[Stage[Search]] = [
    Stage("statement", read_design, always=True),
    Stage("equilibrium", check_equilibrium, always=True),
]

WHOLE_PROOFS: list[Stage[Search]] = [Stage("companion", companion.prove, _wants_companion)]
"""Each offers a certificate by itself. One that is near its floor spares the methods below."""

EACH_METHOD: list[Stage[Draft]] = [
    Stage("Lyapunov function", Draft.find_stable),
    Stage("witness", lambda draft: witness.refute(draft.search), witness.is_due),
    # Where any certificate will do, or the time may run out, the cheapest one comes first.
    Stage("closed forms", Draft.offer_closed_forms, Draft.hurried, always=True),
    Stage("decay rate", Draft.bound_decay_rate, Draft.is_stable),
    Stage("floors", Draft.find_floors, Draft.wants_best),
    Stage("ultimate bound", bounds.least, Draft.is_stable),
    Stage("ramp", bounds.along_ramp, bounds.misses_ramp),
    Stage("any start", bounds.from_any_start, bounds.may_cover_any_start),
    Stage("saturated region", bounds.into_saturation, bounds.may_program_saturation),
    Stage("regulator's region", bounds.by_regulator, bounds.may_reach_starts),
    Stage("region at equilibrium", bounds.around_equilibrium, bounds.misses_stated_starts),
    Stage("wider region", bounds.widen, bounds.may_widen),
    Stage("narrowing", bounds.narrow, bounds.may_narrow),
    Stage("coupled bound", coupling.sharpen_bound, coupling.far_from_floor),
    Stage("coupled forms", coupling.replace_polynomial, coupling.is_polynomial),
    Stage("l2-gain", Draft.bound_l2_gain, Draft.wants_gain),
    Stage("exact check", Draft.offer, bounds.has_region, always=True),
    Stage("closed forms", Draft.offer_closed_forms, Draft.came_to_nothing),
]

CLOSING: list[Stage[Search]] = [Stage("witness", witness.refute, witness.is_wanted)]


def run(search: Search) -> Search:
    """Leaves the answer in the search's `best` or `witness`, and the reasons in its `log`."""
    search.perform(PRELIMINARIES + WHOLE_PROOFS, search)
    for draft in _drafts(search) if _methods_may_pay(search) else ():
        search.perform(EACH_METHOD, draft, draft.attempt.name)
        answered = draft.certified or draft.hopeless or search.over
        if answered or search.trial or search.solver.out_of_time:
            break
    search.perform(CLOSING, search)
    return search


def has_whole_proof(search: Search) -> bool:
    with suppress(Rejected):
        return any(stage.when(search) for stage in WHOLE_PROOFS)
    return False


def relies_on_whole_proof(search: Search) -> bool:
    """It has one, and the methods are slow or cannot take it."""
    return (search.methods_are_slow or not search.attempts) and has_whole_proof(search)


def _methods_may_pay(search: Search) -> bool:
    if search.over or not search.attempts:
        return False
    best, seconds, design = search.best, search.attempts[0].seconds, search.flashed.design
    # The methods need one function for a whole tolerance box, or for every burst. It is slow to
    # find, and seldom tighter.
    doubted = design.plant.tolerance is not None
    if best is not None and all(best.merit[:-1]):
        unlikely = doubted or (design.link.max_lost and seconds > _INSTANT)
        return best.bound > max(1 + _WORTH_A_SECOND * seconds, LOOSE * unlikely) * best.floor > 0
    return not ((doubted or search.dispensable) and relies_on_whole_proof(search))


def _drafts(search: Search) -> Iterator[Draft]:
    """One for each planned method, and then the first method on closer enclosures of the plant."""
    loop, first = well_enclosed(search.stated), search.attempts[0]
    for attempt in search.attempts:
        if not _is_futile(attempt, search.failed(Kind.OUT_OF_RANGE)):
            yield Draft(search, loop, attempt)
    if first.seconds <= _TOO_SLOW_TO_REPEAT:
        yield from (Draft(search, closer, first) for closer in refinements(loop))


def _is_futile(attempt: Attempt, out_of_range: Record | None) -> bool:
    """Once a range is what ends a proof, only a stronger method can help. A polynomial is stronger,
    but has no proof of saturation, so it does not bring a far start within range."""
    if out_of_range is None:
        return False
    far = isinstance(out_of_range.failure, OutOfRange) and out_of_range.failure.at_start
    return attempt.spare or (far and attempt.degree > 1)
