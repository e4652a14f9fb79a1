"""The linear feedback that a saturated output is compared with, for a plant that is not stable.

While |fallback z| is within the actuator's range, the output lies between v and fallback z (Hu and
Lin). A gentle feedback that also stabilises the loop thus gives a region well into saturation.

Here `model` saturates to 0, `release` says how each of its steps moves with fallback z, and the
fallback is made for a decay with 1 - rho = `gap`.
"""

from functools import partial

import numpy as np
from scipy import linalg

from todkit.certifier.solver.conic import Program, symmetric_basis
from todkit.certifier.solver.model import Model
from todkit.certifier.solver.numerics import NUMERICAL, lyapunov, whitening
from todkit.certifier.solver.program import Solver
from todkit.runtime.arrays import Array

_MOST_STEPS = 16
"""A fallback is only a proposal, so its program sees a sample of the steps and of the starts."""
_FOR_ERRORS = 0.8
"""The share of the gap that the bounded errors may take. The relative ones need some too."""


def widest(
    model: Model, release: Array, headroom: Array, gap: float, solver: Solver
) -> Array | None:
    """Convex in the inverse Q of one Lyapunov matrix, and in fallback Q."""
    steps = np.flatnonzero(~model.lost)
    steps = np.unique(steps[np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int)])
    gentle = gentlest(model, release, headroom, gap)
    basis = model.basis() if gentle is None else _basis_under(model, release, gentle, gap)
    inverse, n = np.linalg.inv(basis), len(basis)
    starts = model.starts @ basis.T
    inputs = [basis @ np.hstack([B[k], model.G[k]]) * model.errors for B in model.B for k in steps]
    noise = max(np.linalg.norm(G, 2) for G in inputs) / np.sqrt(gap)
    unit = max(float(np.linalg.norm(starts, axis=1).max()), noise) or 1.0
    acting = np.flatnonzero(
        np.max([np.linalg.norm(G, axis=0) for G in inputs], axis=0) > 1e-6 * noise
    )

    program, symmetric, nu = Program(), symmetric_basis(n), len(headroom)
    Q, Y = program.variables(len(symmetric)), program.variables(nu * n)
    shares, load = program.variables(len(acting) or 1), program.variables(1)
    entries, each = np.eye(nu * n).reshape(-1, nu, n), np.eye(len(shares))
    program.nonnegative(np.array([_FOR_ERRORS]), (shares, -1))
    program.semidefinite(1e4 * np.eye(n)[None], (Q, -symmetric))
    levels = model.levels if model.scheduled else model.levels[1:]
    now, middle, last = slice(n), slice(n, -n), slice(-n, None)
    placed = partial(_placed, 2 * n + len(shares))
    for gain, level in enumerate(levels if len(model.weight) > 1 else 0 * levels + model.levels[0]):
        for index, k in enumerate(steps):
            G = inputs[gain * len(steps) + index][:, acting] / unit / np.sqrt(gap)
            G = G if len(acting) else np.zeros((n, 1))
            for sign in (1, -1):
                B = model.B[gain, k] * (1 + sign * level * model.weight)
                ahead = basis @ (model.A[gain, k] + B @ model.C[k]) @ inverse @ symmetric
                kept = placed(now, now, (1 - gap) * symmetric) + placed(last, last, symmetric)
                program.semidefinite(
                    placed(last, middle, G[None]),
                    (Q, kept + placed(last, now, ahead)),
                    (Y, placed(last, now, basis @ release[k] * headroom / unit @ entries)),
                    (shares, placed(middle, middle, each[:, None] * each)),
                )
    placed, first, others = partial(_placed, n + 1), slice(1), slice(1, None)
    program.semidefinite(
        np.zeros((nu, n + 1, n + 1)),
        (load, placed(first, first, np.ones((1, 1, 1)))),
        (Y.reshape(nu, n), placed(first, others, np.eye(n)[:, None])),
        (Q, placed(others, others, symmetric)),
    )
    points, rows = starts[:_MOST_STEPS] / unit, model.ranges @ inverse * unit
    program.semidefinite(-points[:, None] * points[:, :, None], (Q, symmetric))
    reached = np.einsum("ki,bij,kj->kb", rows, symmetric, rows)
    program.nonnegative(np.zeros(len(rows)), (load, 1), (Q, -reached))
    if (answer := solver.minimise(program, int(load[0]))) is None:
        return gentle
    found = np.linalg.solve(np.tensordot(answer.x[Q], symmetric, 1), answer.x[Y].reshape(nu, n).T)
    return np.asarray(headroom[:, None] * found.T @ basis / unit)


def _placed(width: int, rows: slice, columns: slice, blocks: Array) -> Array:
    """Symmetric matrices that have these blocks, and zeros elsewhere."""
    whole = np.zeros((len(blocks), width, width))
    whole[:, rows, columns], whole[:, columns, rows] = blocks, blocks.swapaxes(1, 2)
    return whole


def gentlest(model: Model, release: Array, headroom: Array, gap: float) -> Array | None:
    """The regulator of least effort that leaves every pole well within the gap."""
    deepest, basis = _deepest(model, release), model.basis()
    rate = (1 - min(gap, 0.4)) ** 1.5
    A = basis @ (model.A + model.B @ model.C)[0, deepest] @ np.linalg.inv(basis) / rate
    B = basis @ release[deepest] * headroom / rate
    scale = np.linalg.norm(B, 2)
    B, R = B / scale, np.eye(len(headroom))
    try:
        P = linalg.solve_discrete_are(A, B, 1e-3 * gap**2 * np.eye(len(A)), R)
    except (*NUMERICAL, ValueError):  # SciPy's word for a pencil that it cannot reorder
        return None
    return np.asarray(
        -headroom[:, None] / scale * np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) @ basis
    )


def _deepest(model: Model, release: Array) -> int:
    """A step at which every actuator saturates."""
    steps = np.flatnonzero(~model.lost)
    return int(steps[release[steps].any(axis=1).sum(axis=1).argmax()])


def _basis_under(model: Model, release: Array, fallback: Array, gap: float) -> Array:
    """Coordinates in which the loop under this fallback is round."""
    deepest, basis = _deepest(model, release), model.basis()
    A = (model.A + model.B @ model.C)[0, deepest] + release[deepest] @ fallback
    A = basis @ A @ np.linalg.inv(basis) / np.sqrt(1 - gap)
    return np.asarray(whitening(lyapunov(A, np.eye(len(A))), 1e-6) @ basis)
