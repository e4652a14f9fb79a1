"""The stages behind the start region and the ultimate bound.

One proof must keep the loop in an invariant set, saturated or not. Others then narrow its ultimate
set: the less the output can saturate in the end, the better a proof applies.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from todkit.certifier.checker.claims import Settled
from todkit.certifier.checker.exact import proposed, zeros
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.region import Bound
from todkit.certifier.checker.proof.start import Starts
from todkit.certifier.checker.proof.steps import Saturation
from todkit.certifier.search.draft import Draft
from todkit.certifier.search.engines import Engine
from todkit.certifier.search.failures import FAILURES, found, tried
from todkit.certifier.search.modelling import (
    build_model,
    floats,
    release_matrices,
    starts_near_equilibrium,
)
from todkit.certifier.search.plan import BRIEF
from todkit.certifier.solver import fallback
from todkit.runtime.arrays import Array

_MOST_SATURATING = 3
"""Actuators: each one doubles the cases."""
_MOST_STATES = 14
"""Above this the program for a fallback is slower than the proof that it serves."""
TRIALS = 6
"""Programs for a bound that may become the figure, each at a better guess of the decay rate."""
_ROUGH_TRIALS = 2
_ROUGH_ROUNDS = 6
"""The same, and the steps towards the fastest decay, for a bound that only leads to the next."""
_NARROWINGS = (6, 3)
"""The most with a thorough engine, and with another."""
_NARROWER = 0.97
"""Narrowing goes on while some output's bound falls below this share of the last."""
_RAMP_SHARES = (0.9, 0.6)
_WIDE_SHARES = (0.3, 0.05)
_SATURATED_SHARES = (0.15, 0.03, 0.45, 0.006)
"""Of the fastest decay's gap, the likeliest first. A slower decay allows a wider region, but lets
the errors build up further."""
_FALLBACK_SHARE = 0.9
"""Of the gap that a fallback was made for."""


def has_region(draft: Draft) -> bool:
    return draft.start is not None


def misses_starts(draft: Draft) -> bool:
    """Some stated start or change of target is not covered, and the search is to go on."""
    if (start := draft.start) is None:
        return draft.is_stable() and draft.attempt.degree == 1
    missing = not start.box_inside or start.setpoint_step is not None
    return missing and draft.search.polish and draft.attempt.degree == 1


def may_widen(draft: Draft) -> bool:
    return misses_starts(draft) and not draft.hopeless


def may_narrow(draft: Draft) -> bool:
    return has_region(draft) and not (draft.hopeless and draft.attempt.seconds > BRIEF)


def misses_ramp(draft: Draft) -> bool:
    return draft.loop.firmware.slew is not None and misses_starts(draft)


def may_cover_any_start(draft: Draft) -> bool:
    """Where saturation can be proven, one try is worth its time even if the start box is inside."""
    start = draft.start
    wanted = start is None or (draft.search.polish and start.region < math.inf)
    return wanted and _provable_saturation(draft)


def may_reach_starts(draft: Draft) -> bool:
    return misses_starts(draft) and _provable_saturation(draft) and not draft.hopeless


def may_program_saturation(draft: Draft) -> bool:
    return may_reach_starts(draft) and _is_small(draft)


def _is_small(draft: Draft) -> bool:
    return draft.loop.layout.size <= _MOST_STATES


def misses_stated_starts(draft: Draft) -> bool:
    inside = draft.start is not None and draft.start.box_inside
    possible = _provable_saturation(draft) and draft.loop.equilibrium_moves
    return possible and misses_starts(draft) and not inside


def _provable_saturation(draft: Draft) -> bool:
    firmware, plant = draft.loop.firmware, draft.loop.plant
    linear_rule = firmware.antiwindup is not None or not len(firmware.dynamics)
    few = len(plant.actuator_unit) <= _MOST_SATURATING and draft.attempt.degree == 1
    return draft.is_stable() and plant.may_saturate and linear_rule and few


def least(draft: Draft) -> str:
    """The smallest ultimate set of the loop without saturation."""
    engine, stable = draft.engine, found(draft.stable)
    bound = tried(engine.least_bound, stable, draft.rho, watched_rows(draft.loop), TRIALS)
    draft.keep_bound(bound or found(engine.plain_bound(draft.plainest)))
    return coverage(draft)


def along_ramp(draft: Draft) -> str:
    """A region in which each move of a slewing set point is small, and soon dies away."""
    loop, gap = draft.loop, 1 - draft.rho
    slew = found(loop.firmware.slew)[:, None]
    lags = np.vstack([floats(z * slew) for z in loop.once(Starts).jumps()]) / gap
    engine = replace(draft.engine, model=replace(draft.engine.model, starts=lags))
    return _widest_of(draft, engine, _RAMP_SHARES)


def from_any_start(draft: Draft) -> str:
    """A sector that holds all of saturation: this can only work for a stable plant."""
    share = np.ones(len(draft.loop.output_bias))
    add_saturating(draft, share, floats(draft.loop.C), _ROUGH_TRIALS)
    return coverage(draft)


def into_saturation(draft: Draft, by_program: bool = True, starts: Array | None = None) -> str:
    """A region that reaches into saturation, by comparison with a gentler linear feedback."""
    loop, solver, nu = draft.loop, draft.search.solver, len(draft.loop.output_bias)
    headroom, whole = floats(loop.actuator_headroom(loop.ramp_equilibrium)), zeros(nu) + 1
    model = build_model(loop, Saturation(whole, zeros(nu, loop.layout.size)))
    model = model if starts is None else replace(model, starts=starts)
    propose = partial(fallback.widest, solver=solver) if by_program else fallback.gentlest
    release = release_matrices(loop)
    for share in _SATURATED_SHARES if headroom.min() > 0 else ():
        with suppress(*FAILURES):
            gap = share * (1 - draft.rho)
            saturation = Saturation(whole, proposed(found(propose(model, release, headroom, gap))))
            saturating = replace(build_model(loop, saturation), starts=model.starts)
            engine = replace(draft.engine, model=saturating)
            region = engine.widest(found(engine.stable(rescalings=1)), 1 - gap, _FALLBACK_SHARE)
            draft.keep_bound(found(region), saturation)
        if solver.out_of_time or not misses_starts(draft) or (draft.start and draft.hopeless):
            break
    return coverage(draft)


def by_regulator(draft: Draft) -> str:
    """The feedback of least effort. It often does better where the program is badly scaled."""
    return into_saturation(draft, by_program=False)


def around_equilibrium(draft: Draft) -> str:
    """Where the stated starts are out of reach, aiming at them spoils the region."""
    by_program = _is_small(draft) and not draft.hopeless
    return into_saturation(draft, by_program, starts_near_equilibrium(draft.loop))


def widen(draft: Draft) -> str:
    """The region without saturation that is furthest from the ends of the ranges."""
    return _widest_of(draft, draft.engine, _WIDE_SHARES[: None if draft.engine.thorough else 1])


def _widest_of(draft: Draft, engine: Engine, shares: tuple[float, ...]) -> str:
    for share in shares:
        with suppress(*FAILURES):
            draft.keep_bound(found(engine.widest(found(draft.stable), draft.rho, share)))
        if not misses_starts(draft):
            break
    return coverage(draft)


def narrow(draft: Draft) -> str:
    """While the output may still saturate in the end, add a proof for just that much of it."""
    loop, known = draft.loop, len(draft.bounds)
    gain, ny = floats(loop.firmware.gains[-1]), len(loop.C)
    rows = gain[:, :ny] @ floats(loop.C) + gain[:, ny:] @ floats(loop.controller_state)
    for region in draft.regions() if draft.attempt.degree == 1 else ():
        last = np.full(len(gain), np.inf)
        for _ in range(_NARROWINGS[not draft.engine.thorough]):
            settled = draft.settled(region)
            share, v = share_taken(loop, settled), floats(settled.signals.v)
            if share is None or not np.any(v < _NARROWER * last):
                break
            with suppress(*FAILURES):
                add_saturating(draft, share, rows, _ROUGH_TRIALS)
            last = v
    return f"{len(draft.bounds) - known} more proof(s); {coverage(draft)}"


def add_saturating(draft: Draft, share: Array, rows: Array, trials: int) -> Bound:
    """The proof, smallest in |rows z|, in which saturation takes up to this share of an output."""
    saturation = Saturation(proposed(share), zeros(len(share), draft.loop.layout.size))
    engine = replace(draft.engine, model=build_model(draft.loop, saturation))
    stable = found(engine.stable())
    fastest = engine.fastest(stable, _ROUGH_ROUNDS)
    bound = tried(engine.least_bound, fastest, fastest.rho, rows, trials)
    draft.keep_bound(bound or found(engine.plain_bound(stable)), saturation)
    return draft.bounds[-1][1]


def share_taken(loop: LinearLoop, settled: Settled) -> Array | None:
    """The most of each output that saturation takes in the end, with a little to spare.

    None if it takes nothing, or if there is no headroom to narrow down to.
    """
    v, headroom = floats(settled.signals.v), floats(loop.actuator_headroom(loop.equilibrium))
    if np.all(v < headroom) or headroom.max() <= 0:
        return None
    return np.asarray(np.clip(1 - headroom / np.maximum(v, 1e-300) * (1 - 1e-6), 0, 1))


def watched_rows(loop: LinearLoop) -> Array:
    """What a bound should keep small: the readings that follow a target, or else x."""
    if not loop.firmware.followers:
        return floats(loop.plant_state)
    rows = floats(loop.C[list(loop.firmware.followers)])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def coverage(draft: Draft) -> str:
    """For the log. It fails the stage while there is no region."""
    start = found(draft.start)
    if start.region == math.inf:
        return "covers any start"
    return f"start box {'inside' if start.box_inside else 'outside'}"
