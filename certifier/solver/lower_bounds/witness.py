"""The search for errors, within the trigger's bound, that make the loop grow."""

from typing import Any

import numpy as np

from todkit.certifier.solver.model import Model
from todkit.certifier.solver.numerics import lyapunov
from todkit.runtime.arrays import Array

_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 18, 28, 44, 70, 110)
"""Of the sequence, in steps of about 1.5: the worst errors follow a resonance of unknown period."""
_STARTS, _SWEEPS = 6, 8
"""Random starts for each length, and sweeps over each. A miss only leaves a design unproven."""
_SCHEDULE_POINTS = 7
"""Levels along a gain schedule, whose worst one may lie inside."""
_LEAST_GROWTH = 1e-7
"""For each step. Less would not survive the rounding of the witness's matrix."""


def find_witness(model: Model, most_steps: int) -> dict[str, Any] | None:
    """A repeating sequence of levels and errors with a spectral radius above 1, if one is found.

    Each sweep walks the sequence, and at each step takes the choice that most increases the
    dominant eigenvalue to first order. Several random starts go side by side. A choice is a good
    sample and the burst that follows it. `model` has the steps of each plant, the good one first.
    """
    basis = model.basis()
    inverse = np.linalg.inv(basis)
    levels, corners, bursts, A, B, C = _choices(model)
    closed, C = basis @ (A + B @ C) @ inverse, C @ inverse
    spread = basis @ B * (levels[:, None, None] * model.weight)
    spoke = levels > model.levels[0]
    rng = np.random.default_rng(0)
    n, ny = spread.shape[1:]
    every = np.arange(_STARTS)

    def witness(picks: Any, errors: Array, M: Array) -> dict[str, Any]:
        steps = []
        for k, s in zip(picks, errors, strict=True):
            good = {"corner": int(corners[k]), "level": float(levels[k])}
            lost = {"level": float(model.levels[0]), "errors": [0] * ny, "lost": True}
            steps += [good | {"errors": s.astype(int).tolist()}, *[good | lost] * int(bursts[k])]
        Q, start = _growing_form(M)
        return {
            "steps": steps,
            "Q": (basis.T @ Q @ basis).tolist(),
            "start": (inverse @ start).tolist(),
        }

    radii = np.abs(np.linalg.eigvals(closed)).max(axis=1)
    if radii.max() > 1 + _LEAST_GROWTH:
        # The plainest cause: no loss if that will do, and else the shortest burst.
        plainest = np.lexsort((-radii, bursts, radii <= 1 + _LEAST_GROWTH))[0]
        return witness([plainest], np.zeros((1, ny)), closed[plainest])
    for length in (a for a in _LENGTHS if a * (model.max_lost + 1) <= most_steps):
        picks = rng.integers(len(levels), size=(length, _STARTS))
        errors = np.zeros((length, _STARTS, ny))
        steps = closed[picks]
        right, left = rng.normal(size=(2, _STARTS, n, 1)).astype(complex)
        for _ in range(_SWEEPS):
            costates = [left.swapaxes(1, 2)]
            for step in steps[:0:-1]:
                costates.append(costates[-1] @ step)
            M = np.broadcast_to(np.eye(n), steps.shape[1:])
            for k in range(length):
                w, z = costates[length - 1 - k][:, None], (M @ right)[:, None]
                pull = ((w @ spread)[:, :, 0] * (C @ z)[..., 0]).real
                s = np.where(pull < 0, -1.0, 1.0)
                s[(np.abs(pull).argmin(axis=2)[..., None] == np.arange(ny)) & spoke[:, None]] = 0
                picks[k] = ((w @ closed @ z)[..., 0, 0].real + (s * pull).sum(axis=2)).argmax(
                    axis=1
                )
                errors[k] = s[every, picks[k]]
                steps[k] = closed[picks[k]] + spread[picks[k]] * errors[k][:, None] @ C[picks[k]]
                M = steps[k] @ M
            values, vectors = np.linalg.eig(M)
            top = np.abs(values).argmax(axis=1)
            value = values[every, top]
            if np.abs(value).max() > 1 + _LEAST_GROWTH * length:
                best = np.abs(value).argmax()
                return witness(picks[:, best], errors[:, best], M[best])
            right = vectors[every, :, top][..., None]
            left = (np.linalg.pinv(vectors)[every, top] * value.conj()[:, None])[..., None]
    return None


def _choices(model: Model) -> tuple[Any, ...]:
    """The level, corner, length of the burst, A, B and C of each choice."""
    gains, good = len(model.B), np.flatnonzero(~model.lost)
    if model.scheduled:
        share = np.linspace(0, 1, _SCHEDULE_POINTS)
        mix = np.column_stack([1 - share, share])
        levels = np.clip(mix @ model.levels, *model.levels)
    else:
        mix, levels = np.eye(gains)[[0, *range(gains)]], model.levels
    lengths = np.unique(np.linspace(0, model.max_lost, 5).round().astype(int))
    level, corner, burst = np.indices((len(mix), len(good), len(lengths))).reshape(3, -1)
    A, B = (np.tensordot(mix, M[:, good], 1)[level, corner] for M in (model.A, model.B))
    if model.max_lost:
        lost = (model.A[0] + model.B[0] @ model.C)[good + 1]
        after = np.array([np.linalg.matrix_power(lost, length) for length in lengths])[
            burst, corner
        ]
        A, B = after @ A, after @ B
    return levels[level], corner, lengths[burst], A, B, model.C[good][corner]


def _growing_form(M: Array) -> tuple[Array, Array]:
    """Q with M' Q M - Q > 0, and a start where z' Q z > 0.

    With M' Q M - r^2 Q = I the first holds only if r is very near 1, so r merely steps aside from
    eigenvalues whose product is exactly 1.
    """
    r = 1 + _LEAST_GROWTH / 8
    Q = lyapunov(M / r, -np.eye(len(M)))
    Q = (Q + Q.T) / 2
    return Q, np.linalg.eigh(Q)[1][:, -1]
