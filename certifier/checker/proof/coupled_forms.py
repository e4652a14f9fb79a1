"""A norm of several quadratic forms, each of which may lean on all the others.

For every vertex of the trigger's bound, and every form that may follow it,

    z+' P_next z+ + |F z|^2 < sum of share_p z' P_p z + sum of weight_j input_j^2,            (7)

with shares and weights of its own. No form is above the norm squared, so the shares add up to
this inequality's contraction squared. The unit ball is an intersection of ellipsoids, none of which
need be invariant alone.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    InequalityFails,
    Rationals,
    eye,
    field,
    positive_definite,
    require,
    root_above,
    zeros,
)
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.loss_graph import LossGraph
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov
from todkit.certifier.checker.proof.steps import Saturation, all_steps
from todkit.certifier.checker.proof.trigger_bound import all_cases

_MOST_SENSORS = 8
_MOST_WORK = 3e8
"""Inequalities times their width cubed."""


def check_coupled(loop: LinearLoop, proof: Mapping[str, Any], inputs: str, what: str) -> Lyapunov:
    """`shares` and `weights` have a row for each vertex in turn, and each form after it."""
    (ny, n), bursts = loop.C.shape, loop.plant.max_lost
    require(proof["degree"] == 1, f"{what} has an unknown degree")
    require(ny <= _MOST_SENSORS, f"{what} has too many cases to check")
    P = field(proof, "P", -1, n, n)
    lost = field(proof, "lost", bursts, n, n) if bursts else zeros(0, n, n)
    stated = np.concatenate([P, lost])
    forms = Exact.of(stated)
    require(np.all(stated.swapaxes(1, 2) == stated), f"a matrix of {what} is not symmetric")
    require(positive_definite(forms), f"a matrix of {what} is not positive definite")

    saturation = Saturation.read(loop, proof) if inputs == "errors" else None
    F = Exact.of(loop.F * (inputs == "noise"))
    columns = "noise apart" if inputs == "errors" else inputs
    rows: list[tuple[Rationals, Rationals]] = []
    done = 0
    for case in all_cases(loop, all_steps(loop, saturation), "vertex", columns):
        step = Exact(case.step.top.reshape(-1, 1, *case.step.top.shape[-2:]), case.step.bottom)
        nodes, after = zip(*LossGraph(bursts, len(P)).edges(case.of.frames.lost), strict=True)
        # Only the matrices of the node before the sample are below the norm there.
        before = np.array([eye(len(stated))[node].sum(axis=0) for node in nodes])
        width, count = step.top.shape[-1], len(step.top) * len(after)
        require((done + count) * width**3 <= _MOST_WORK, f"{what} has too many cases to check")
        part = {key: proof[key][done : done + count] for key in ("shares", "weights")}
        shares = field(part, "shares", count, len(stated)) * np.tile(before, (len(step.top), 1))
        weights = field(part, "weights", count, width - n)
        require(np.all(shares >= 0) and np.all(weights >= 0), f"a weight of {what} is negative")
        grown = step.T @ (Exact(forms.top[list(after)], forms.bottom) @ step)
        slack = _allowed(forms, F, shares, weights)
        slack -= Exact(grown.top.reshape(count, width, width), grown.bottom)
        require(positive_definite(slack), f"an inequality of {what} does not hold", InequalityFails)
        rows.append((shares.sum(axis=1), weights))
        done += count
    require(len(proof["shares"]) == len(proof["weights"]) == done, f"{what} has a row too many")
    kept, weights = map(np.concatenate, zip(*rows, strict=True))
    contraction = np.array([root_above(Fraction(a), 2) for a in kept], dtype=object)
    require(np.all(contraction <= 1), f"{what} does not contract")
    return Lyapunov(P, 1, contraction, weights, lost, noise_apart=inputs == "errors")


def _allowed(forms: Exact, F: Exact, shares: Rationals, weights: Rationals) -> Exact:
    """diag(the mix of the forms - F' F, weights), for each row."""
    n, (rows, count) = forms.top.shape[-1], weights.shape
    mixed = Exact.of(shares) @ Exact(forms.top.reshape(-1, n * n), forms.bottom)
    kept, each = Exact(mixed.top.reshape(-1, n, n), mixed.bottom) - F.T @ F, Exact.of(weights)
    state, inputs = zeros(2, rows, n + count, n + count)
    state[:, :n, :n] = kept.top
    inputs[:, range(n, n + count), range(n, n + count)] = each.top
    return Exact(state, kept.bottom) + Exact(inputs, each.bottom)
