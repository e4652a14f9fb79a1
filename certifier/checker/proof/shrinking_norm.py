"""One sample shrinks a norm: the matrix inequalities, rebuilt from the loop and decided exactly.

Each says that for xi = [z, e, inputs],

    V_next(z+) + |F z|^2 + S(xi) < contraction^2 V(z) + sum of weight_j input_j^2,            (7)

where V(z) = z' P z and S is non-negative whenever the trigger's error bound holds. Before a good
sample P is any of the proof's `P`. With r lost samples to come, it is `lost`[r - 1].

Above degree 1, V(z) = m' P m over the monomials m of z. Many matrices then give one polynomial, so
each inequality may be shifted by one that gives 0.

A latency-dependent Lyapunov function, stored with `sides` = 2, has each of those matrices twice:
for an early u and for a late one. V is the larger of the two, and so is at least any mix of them.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    InequalityFails,
    Rationals,
    field,
    positive_definite,
    rationals,
    require,
    zeros,
)
from todkit.certifier.checker.proof.coupled_forms import check_coupled
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.loss_graph import LossGraph
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, lifted, monomials
from todkit.certifier.checker.proof.steps import (
    Saturation,
    all_steps,
    error_counts,
    kinds_of_frames,
)
from todkit.certifier.checker.proof.trigger_bound import all_cases, mode_counts

_MOST_SIGNS = 12
_MOST_WORK = 1e9
"""Inequalities times their width cubed: several times what `certify` ever asks for."""


def check_inequalities(
    loop: LinearLoop, proof: Mapping[str, Any], inputs: str, what: str
) -> Lyapunov:
    """`inputs` is "none", "noise" (w, and F counts) or "errors"."""
    method, degree, bursts = proof["method"], proof["degree"], loop.plant.max_lost
    if method == "coupled":
        return check_coupled(loop, proof, inputs, what)
    require(method in ("paper", "diagonal", "vertex"), f"{what} names an unknown method")
    degrees = (1, 2, 3) if method == "vertex" and not bursts else (1,)
    require(type(degree) is int and degree in degrees, f"{what} has an unknown degree")
    saturation = Saturation.read(loop, proof) if inputs == "errors" else None
    inputs = inputs if degree == 1 else "none"
    (ny, n), (modes, rows) = loop.C.shape, mode_counts(loop, method)
    size, errors = math.comb(n + degree - 1, degree), error_counts(loop, saturation is not None)
    count = {"none": 0, "noise": loop.D.shape[1], "errors": ny + sum(errors.values())}[inputs]
    sides = proof.get("sides", 1)
    require(sides == 1 or (sides, method, degree) == (2, "vertex", 1), f"{what} has unknown sides")
    counts = (2,) if sides == 2 else (1, modes if degree == 1 else 1)
    require(len(proof["P"]) in counts, f"{what} has a P too many or few")
    work = work_to_check(loop, method, len(proof["P"]), size + count, saturation is not None)
    affordable = work <= _MOST_WORK and (method == "diagonal" or ny <= _MOST_SIGNS)
    require(affordable, f"{what} has too many cases to check")

    P, weights = field(proof, "P", -1, size, size), field(proof, "weights", rows, count)
    lost = field(proof, "lost", sides * bursts, size, size) if bursts else zeros(0, size, size)
    for_each = isinstance(proof["contraction"], list)
    contraction = field(proof, "contraction", *[rows] * for_each) + zeros(rows)
    forms = np.concatenate([P, lost])
    require(np.all(forms.swapaxes(1, 2) == forms), f"a matrix of {what} is not symmetric")
    require(positive_definite(Exact.of(forms)), f"a matrix of {what} is not positive definite")
    require(np.all((contraction > 0) & (contraction <= 1)), f"{what} does not contract")
    require(np.all(weights >= 0), f"a weight of {what} is negative")

    exact, graph = [Exact.of(form) for form in forms], LossGraph(bursts, len(P), sides)
    cost = (
        Exact.of(loop.F.T) @ Exact.of(loop.F) if inputs == "noise" else Exact(0 * exact[0].top, 1)
    )
    shifts = [iter(rows) for rows in proof.get("shifts", ())] if degree > 1 else []
    for case in all_cases(loop, all_steps(loop, saturation), method, inputs):
        step = lifted(case.step, degree, as_state=True)
        rate = contraction[case.mode] ** (2 * degree)
        for node, following in graph.edges(case.of.frames.lost):
            if sides == 2:
                before = _mixed(exact[node[0]], exact[node[1]], case.of.lateness)
            else:  # one matrix, or one for each mode
                before = exact[node[case.mode % len(node)]]
            kept = Exact(before.top * rate.numerator, before.bottom * rate.denominator)
            allowed = _budget(kept - cost, weights[case.mode], step.top.shape[-1])
            slack = allowed - step.T @ (exact[following] @ step)
            if case.sector is not None:
                # Between the two ends of a schedule the multipliers must not change with E.
                group = following if loop.firmware.scheduled else case.mode
                group = group if following < len(P) else modes + following - len(P)
                multipliers = _multipliers(proof, group, len(case.sector.top), ny, what)
                slack = slack - case.sector.T @ (multipliers @ case.sector)
            if shifts:
                vertices = len(step.top)
                slack += _shifts(list(islice(shifts[case.mode], vertices)), vertices, n, degree)
            require(
                positive_definite(slack), f"an inequality of {what} does not hold", InequalityFails
            )
    return Lyapunov(P, degree, contraction, weights, lost)


def work_to_check(loop: LinearLoop, method: str, forms: int, width: int, saturates: bool) -> int:
    """About the number of inequalities times their width cubed."""
    ny, nu, bursts = len(loop.C), len(loop.output_bias), loop.plant.max_lost
    patterns = {"diagonal": 1, "paper": 2 ** (ny - 1), "vertex": ny * 2 ** (ny - 1)}[method]
    plants = len(loop.motions.matrices) * len(loop.outputs) * 2 ** (nu * saturates)
    heard = 2 if loop.layout.has_twin else 1
    cases = mode_counts(loop, method)[0] * (heard * patterns + len(kinds_of_frames(loop)) - 1)
    width += ny * (method != "vertex") + 2
    # Products over many states go through floating point, at a small share of the cost.
    return int(
        cases * (forms + bursts) * plants * width**2 * min(width, max(24, width - loop.layout.size))
    )


def _mixed(early: Exact, late: Exact, share: Fraction) -> Exact:
    part, whole = share.numerator, share.denominator
    return Exact(early.top * (whole - part), early.bottom * whole) + Exact(
        late.top * part, late.bottom * whole
    )


def _budget(kept: Exact, weights: Rationals, width: int) -> Exact:
    """diag(kept, zeros for e, weights)."""
    state, inputs = zeros(2, width, width)
    state[: len(kept.top), : len(kept.top)] = kept.top
    each, last = Exact.of(weights), range(width - len(weights), width)
    inputs[last, last] = each.top
    return Exact(state, kept.bottom) + Exact(inputs, each.bottom)


def _shifts(rows: list[Any], count: int, n: int, degree: int) -> Exact:
    """Matrices N with m' N m = 0: a number goes to each pair of monomials whose product an earlier
    pair has too, and is taken from the first such pair."""
    terms, moves = monomials(n, degree), []
    first: dict[tuple[int, ...], tuple[int, int]] = {}
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        earlier = first.setdefault(tuple(sorted(terms[i] + terms[j])), (i, j))
        if earlier != (i, j):
            moves.append(((i, j), earlier))
    given = Exact.of(rationals(rows, count, len(moves), name="shifts"))
    N = zeros(len(terms), len(terms), count)
    for (pair, earlier), numbers in zip(moves, given.top.T, strict=True):
        N[pair] += numbers
        N[earlier] -= numbers
    return Exact(np.moveaxis(N, 2, 0), given.bottom)


def _multipliers(proof: Mapping[str, Any], group: int, patterns: int, ny: int, what: str) -> Exact:
    """Non-negative weights on products of two entries of the sector."""
    every_pair = proof["method"] == "paper"
    pairs = np.triu_indices(2 * ny, 1) if every_pair else (range(ny), range(ny, 2 * ny))
    values = rationals(proof["multipliers"][group], patterns, len(pairs[0]), name="multipliers")
    require(np.all(values >= 0), f"a multiplier of {what} is negative")
    matrices = zeros(patterns, 2 * ny, 2 * ny)
    matrices[:, pairs[0], pairs[1]] = values
    return Exact.of(matrices)
