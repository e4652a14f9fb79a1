"""The stages that sharpen the figures with coupled quadratic forms, once the loop is proven."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from todkit.certifier.checker.exact import proposed
from todkit.certifier.checker.proof.lyapunov_norm import reach
from todkit.certifier.search.bounds import TRIALS, add_saturating, share_taken, watched_rows
from todkit.certifier.search.draft import Draft, gain_margin
from todkit.certifier.search.enclosure import discretisation_error
from todkit.certifier.search.failures import FAILURES, Failed, Kind, found
from todkit.certifier.search.modelling import floats, vertices
from todkit.certifier.solver import coupled
from todkit.certifier.solver.coupled import Forms, Vertices

_CLOSE = 1.1
"""A bound within this factor of its floor is left as it is."""
_FORMS = 2
_MOST_FORMS = 3
"""A third form is only tried where two do not decay."""
_MOST_INEQUALITIES = 700
_MOST_EFFORT = 4e7
"""With these, a round takes about a second."""
_NEAR_MISS = (0.998, 1.02)
"""A rho in this range gets a second series of rounds."""

# How far the shares may move in each round. The last round keeps them fixed, and is exact.
_FROM_A_BOUND = (0.6, 0.4, 0.2, 0.0)
_FROM_NOTHING = (0.0, 0.0, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.0)
_FROM_A_RATE = (0.0, 0.3, 0.15, 0.0)


def far_from_floor(draft: Draft) -> bool:
    attempt, followers = draft.attempt, list(draft.loop.firmware.followers)
    if (attempt.method, attempt.degree, attempt.sides) != ("vertex", 1, 1):
        return False
    if draft.start is None or draft.cycles is None or draft.engine.model.crowded:
        return False
    settled = draft.settled(draft.start.bound)
    proven = settled.signals.y[followers] if followers else np.array([settled.norm])
    return bool(np.any(floats(proven) > _CLOSE * draft.cycles.heights))


def sharpen_bound(draft: Draft) -> str:
    """Start from the proof that is best for the watched rows, among those that apply in the end."""
    loop, rows, region = draft.loop, watched_rows(draft.loop), found(draft.start).bound
    settled = draft.settled(region)
    applying = [bound for bound in settled.bounds if not bound.V.noise_apart]
    with suppress(*FAILURES):  # the saturating proofs so far were made to keep the output small
        applying.append(add_saturating(draft, found(share_taken(loop, settled)), rows, TRIALS))
    best = min(applying, key=lambda bound: reach(bound.V, proposed(rows)) * bound.radius)
    proof = next(proof for proof, bound in draft.bounds if bound is best)

    corners = vertices(loop, "noise apart", best.saturation)
    _check_size(corners, _FORMS)
    P, n = np.array(proof["P"]), loop.layout.size
    if corners.bursts:
        P = np.concatenate([P, np.reshape(proof["lost"], (corners.bursts, -1, n, n)).mean(axis=1)])
    rho = np.broadcast_to(proof["contraction"], corners.mode.max() + 1) ** 2
    first = coupled.first_forms(corners, P, _FORMS, rho)
    forms = coupled.least_bound(first, rows, draft.search.solver, _FROM_A_BOUND)
    draft.keep_bound(found(forms), best.saturation)
    return f"|x| from {float(settled.norm):.4g} to {float(draft.settled(region).norm):.4g}"


def is_polynomial(draft: Draft) -> bool:
    """Its figures come from the triangle inequality, and are loose."""
    wanted = draft.search.polish or draft.start is None
    hurried = draft.search.solver.quick and draft.start is not None
    return draft.is_stable() and draft.attempt.degree > 1 and wanted and not hurried


def replace_polynomial(draft: Draft) -> str:
    """Look for coupled forms from nothing, and take from them each figure that is better."""
    loop, solver = draft.loop, draft.search.solver
    errors = vertices(loop, "noise apart")
    decay = _decaying(draft, errors)
    rate = draft.keep_decay(decay)
    with suppress(*FAILURES):
        margin = gain_margin(discretisation_error(loop, decay.P.mean(axis=0)), decay.figure)
        noisy = replace(decay, vertices=vertices(loop, "noise"))
        gain = coupled.least_l2_gain(noisy, floats(loop.F), margin, solver, _FROM_A_RATE)
        draft.keep_gain(found(gain))
    halfway = replace(decay, vertices=errors, shares=decay.at((1 + decay.figure) / 2))
    draft.keep_bound(found(coupled.least_bound(halfway, watched_rows(loop), solver, _FROM_A_RATE)))
    return f"{decay.count} forms; decay rate {rate:.6g}"


def _decaying(draft: Draft, errors: Vertices) -> Forms:
    plain, basis = vertices(draft.loop, "none"), draft.engine.model.basis()
    for count in range(_FORMS, _MOST_FORMS + 1):
        _check_size(errors, count)
        rho = np.ones(plain.mode.max() + 1)
        first = coupled.first_forms(plain, (basis.T @ basis)[None], count, rho)
        decay = coupled.fastest_decay(first, draft.search.solver, _FROM_NOTHING)
        if decay is not None and _NEAR_MISS[0] < decay.figure < _NEAR_MISS[1]:
            again = coupled.fastest_decay(decay, draft.search.solver, _FROM_NOTHING[2:]) or decay
            decay = min(decay, again, key=lambda each: each.figure)
        if decay is not None and decay.figure < 1:
            return decay
    raise Failed(Kind.NOT_FOUND)


def _check_size(corners: Vertices, count: int) -> None:
    inequalities, effort = corners.effort(count)
    if inequalities > _MOST_INEQUALITIES or effort > _MOST_EFFORT:
        raise Failed(Kind.TOO_LARGE, f"{inequalities} inequalities")
