"""Proofs with inputs: the l2-gain, and invariant sets under noise and rounding.

Any stable candidate extends to both in closed form, so the programs here only improve figures.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from todkit.certifier.solver.family import Family
from todkit.certifier.solver.lmis import Lmis, Point
from todkit.certifier.solver.model import Model
from todkit.certifier.solver.numerics import finite, lyapunov
from todkit.certifier.solver.program import Goal, Solution, Solver, Unknowns
from todkit.certifier.solver.stability import Candidate
from todkit.runtime.arrays import Array

_MOST_ROUNDS = 8
"""Of an active set. It mostly settles in two or three."""
_CLOSE = 1.005
"""It has settled once the other inequalities raise the cost by no more than this factor."""
_ROUGHLY, _MANY = 1.06, 80
"""The same once a program has so many inequalities, and each round is slow."""
_QUICKLY = 2.0
"""The same for rough figures."""
_SPARE = {"gain": 2e-4, "bound": 2e-3, "region": 2e-2}
"""The share of the gap that a program leaves unused: more where the figure matters less."""
_ROUNDNESS = 1e-3
"""The least eigenvalue of P, which keeps it far enough from singular to survive rounding."""
_WORTH_A_TRIAL = 0.03
"""The least share of the squared radius that other gaps must promise to save."""
_PULL = 0.6
"""Damps each correction of a mode's gap, since the modes also move each other."""


def extend_to_l2_gain(model: Model, stable: Candidate, margin: float) -> Candidate | None:
    """`margin` is how far below 1 its rho must stay."""
    point, lmis = stable.point, noise_lmis(model, stable.lmis.family)
    rho, F2 = max(1 - margin, (1 + stable.rho) / 2), -lmis.constant[: lmis.n, : lmis.n]
    most = max(float(linalg.eigvalsh(finite(F2), P)[-1]) for P in point.P)
    scale = 2 * most / (rho - stable.rho) or 1.0
    weights = np.ones(lmis.shapes[2])
    return completed(lmis, Point(scale * point.P, scale * point.multipliers, weights, rho))


def least_l2_gain(
    model: Model, stable: Candidate, margin: float, solver: Solver
) -> Candidate | None:
    lmis = noise_lmis(model, stable.whitened())

    def goal(x: Unknowns) -> None:
        x.program.zero(np.zeros(x.weights.size), (x.weights.reshape(-1, 1), 1), (x.figure, -1))
        x.each_above(0)

    found = _optimum(lmis, 1 - margin, _SPARE["gain"] * (1 - stable.rho), goal, solver, np.ones(1))
    return None if found is None else found[0]


def extend_to_bound(model: Model, stable: Candidate) -> Candidate | None:
    rho = (1 + stable.rho) / 2
    lmis, sizes = error_lmis(model, stable.lmis.family, rho)
    weights = np.broadcast_to(1 / sizes, (lmis.family.modes, len(sizes)))
    return completed(lmis, replace(stable.point, weights=weights, rho=rho))


def least_bound(
    model: Model, stable: Candidate, fastest: float, solver: Solver, trials: int, rows: Array
) -> Candidate | None:
    """The invariant set that is smallest in |rows z|.

    Each mode's gap, 1 - rho, is an unknown that enters non-linearly. Its part of the squared radius
    goes as 1 / (gap (end - gap)) for some `end`, which the slope at one gap reveals. A mode with a
    high gain lets in more noise, but also has the wider gap.
    """
    lmis, sizes = error_lmis(model, stable.whitened(), fastest)
    rows = rows @ np.linalg.inv(lmis.family.basis)
    floors = [rows.T @ rows / np.linalg.norm(rows, 2) ** 2]
    gaps = np.full(lmis.family.modes, (1 - fastest) / 2)
    best: tuple[float, Candidate, Array] | None = None
    for _ in range(trials):
        shares = gaps / (1 - fastest)

        def goal(x: Unknowns, shares: Array = shares) -> None:
            x.program.nonnegative(0 * shares, (x.figure, shares[:, None]), (x.weights, -(sizes**2)))
            x.each_above(_ROUNDNESS)
            x.sizes_above(lmis.family.forms, floors)

        found = _optimum(lmis, 1 - gaps, _SPARE["bound"] * gaps.min(), goal, solver, sizes**2)
        radius = np.inf if found is None else _squared_radius(found[0].point, sizes)
        if found is None or (best is not None and radius > best[0]):
            gaps = gaps / 2 if best is None else np.sqrt(gaps * best[2])
            continue
        candidate, solution = found
        best = radius, candidate, gaps
        part = solution.prices * shares * solution.objective
        pressure = solution.slopes * gaps
        slight = 1e-3 * solution.objective
        wanted = np.clip((1 + (part + slight) / (pressure + slight)) / 2, 1 / 3, 4)
        wanted = np.where(pressure > part, (part + slight) / (pressure + slight), wanted**2)
        factor = np.clip(wanted**_PULL, 1 / 2, 3)
        if np.abs((part - pressure) * np.log(factor)).sum() < _WORTH_A_TRIAL * solution.objective:
            break
        gaps, slowest = np.minimum(gaps * factor, 0.9), np.argmin(gaps * factor)
        # Some mode cannot beat the fastest decay, and a program near that limit is slow to fail.
        gaps[slowest] = min(gaps[slowest], (best[2][slowest] + 1 - fastest) / 2)
    return None if best is None else best[1]


def widest_region(
    model: Model, stable: Candidate, fastest: float, solver: Solver, share: float
) -> Candidate | None:
    """The invariant set around the starts and the noise that is furthest from the ranges' ends."""
    gap = share * (1 - fastest)
    lmis, sizes = error_lmis(model, stable.whitened(), fastest)
    basis, forms = lmis.family.basis, lmis.family.forms
    rows = model.ranges @ np.linalg.inv(basis)
    rows /= np.linalg.norm(rows, axis=1).max()
    floors = [np.outer(row, row) for row in rows if row @ row > _ROUNDNESS]
    box = model.starts @ basis.T
    # The squared sizes that noise keeps up and that the box reaches, in common units.
    noise = float((model.errors / lmis.unit).max()) ** 2 / gap
    unit = max(noise, float((box**2).sum(axis=1).max())) or 1.0
    corners = np.einsum("ki,bij,kj->kb", box, lmis.symmetric, box) / unit

    def goal(x: Unknowns) -> None:
        for P in x.P[:forms]:
            x.program.nonnegative(np.zeros(len(corners)), (x.figure, 1), (P, -corners))
        kept_up = sizes**2 * max(1.1 * noise / unit, 1e-4)
        x.program.nonnegative(np.zeros(len(x.weights)), (x.figure, 1), (x.weights, -kept_up))
        x.each_above(_ROUNDNESS)
        x.sizes_above(forms, floors)

    found = _optimum(lmis, 1 - gap, _SPARE["region"] * gap, goal, solver, sizes**2)
    return None if found is None else found[0]


def _squared_radius(point: Point, sizes: Array) -> float:
    return float((point.weights @ sizes**2 / (1 - point.rho)).max())


def noise_lmis(model: Model, family: Family) -> Lmis:
    """F and the noise are scaled so that P and the gain of the mean case come out near 1."""
    F, A = model.F @ np.linalg.inv(family.basis), family.A[~family.lost].mean(axis=0)
    gramian = lyapunov(A, F.T @ F)
    out = np.sqrt(np.linalg.norm(gramian, 2)) or 1.0
    energy = np.linalg.norm(family.noise.swapaxes(1, 2) @ gramian @ family.noise, 2, axis=(1, 2))
    into = out / (np.sqrt(energy.max()) or out) * np.sqrt(1 - np.abs(np.linalg.eigvals(A)).max())
    unit = np.full(family.noise.shape[2], into)
    return Lmis(family, family.noise * into, unit, family.D * into, F / out, float(out) ** 2)


def error_lmis(model: Model, family: Family, rho: float) -> tuple[Lmis, Array]:
    """Inputs of equal effect on z, and the relative size of each. None is taken as quite zero."""
    few, inputs = family.G.shape[2], np.concatenate([family.B / family.channel, family.G], axis=2)
    effect = np.linalg.norm(inputs, axis=1).max(axis=0)
    # An error without effect, as on a sensor with no gain, takes a unit that makes it small.
    largest = (effect * model.errors).max() or 1.0
    negligible = 1e-3 * largest / np.where(model.errors > 0, model.errors, 1)
    unit = np.sqrt(1 - rho) / np.where(effect > 0, effect, negligible)
    sizes = model.errors / unit
    sizes = np.maximum(sizes / sizes.max(), 1e-3) if sizes.any() else np.ones(len(sizes))
    if family.H is None:
        return Lmis(family, inputs * unit, unit), sizes
    mix = np.concatenate([family.H, np.broadcast_to(np.eye(few), (family.modes, few, few))], axis=2)
    return Lmis(family, family.G * unit[-few:], unit, mix=mix * unit / unit[-few:, None]), sizes


def _optimum(
    lmis: Lmis, rho: float | Array, spare: float, goal: Goal, solver: Solver, prices: Array
) -> tuple[Candidate, Solution] | None:
    """Solve on an active set until the other inequalities cost next to nothing.

    The programs run at rho - spare, so that a solution that is a little off still holds at rho.
    """

    def cost(point: Point) -> float:
        return float(
            ((point.weights * prices).sum(axis=1) / np.maximum(1 - point.rho, 1e-30)).max()
        )

    best, least = None, np.inf
    for _ in range(_MOST_ROUNDS):
        solution = solver.solve(lmis, rho - spare, goal)
        if solution is None:
            break
        point = replace(solution.point, rho=rho)
        candidate = completed(lmis, point)
        if candidate is not None and cost(candidate.point) / cost(point) < least:
            best, least = (candidate, solution), cost(candidate.point) / cost(point)
        wanted = _ROUGHLY if len(solver.active(lmis)) > _MANY else _CLOSE
        close = least <= (_QUICKLY if solver.quick else wanted)
        if not solver.refocus(lmis, solution.point, prune=close) or close:
            break
    return best


def completed(lmis: Lmis, point: Point) -> Candidate | None:
    """The point with each mode's weights scaled to just what its inequalities need."""
    family, needed = lmis.family, lmis.least_scale(point)
    if not np.isfinite(needed).all() or np.linalg.eigvalsh(point.P).min() <= 0:
        return None
    scale = np.full(family.modes, max(1e-6 * needed.max(), 1e-9))
    np.maximum.at(scale, family.mode[family.transitions.case], needed * (1 + 1e-4))
    return Candidate(lmis, replace(point, weights=point.weights * scale[:, None]))
