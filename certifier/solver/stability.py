"""Finding a Lyapunov function, and then the one that decays fastest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from todkit.certifier.solver.family import Family
from todkit.certifier.solver.lmis import Lmis, Point
from todkit.certifier.solver.program import Solver, Unknowns
from todkit.runtime.arrays import Array

_MOST_ROUNDS = 40
"""Of an active set. Near the limit of stability it can take dozens."""
_LEAST_MARGIN = 1e-8
"""A smaller margin is the solver's own error."""
_SETTLED = (2e-3, 1e-4)
"""A round that gains less of rho, as a share of the gap and outright, is the last."""
_CLEARLY_NOT = -1e-4
"""A margin below this is not an artefact of scaling, so other coordinates will not help."""


@dataclass(frozen=True)
class Candidate:
    """A point at which all inequalities hold in floating point."""

    lmis: Lmis
    point: Point

    @property
    def rho(self) -> float:
        return float(np.max(self.point.rho))

    def proof(self) -> dict[str, Any]:
        return self.lmis.proof(self.point)

    def whitened(self) -> Family:
        return self.lmis.family.whitened(self.point.P)


def find_stable(family: Family, solver: Solver, rescalings: int) -> Candidate | None:
    """A near miss is tried again, up to `rescalings` times, in the coordinates that it suggests."""
    lmis = Lmis(family)
    for done in range(_MOST_ROUNDS):
        solved = _widest_margin(lmis, 1.0, solver)
        if solved is None:
            return None
        point, margin = solved
        candidate = tightened(lmis, point)
        if candidate is not None and 1 - candidate.rho > max(margin / 10, _LEAST_MARGIN):
            return candidate
        if margin > _LEAST_MARGIN and solver.refocus(lmis, point, prune=done == 0):
            continue
        if margin < _CLEARLY_NOT or rescalings == 0:
            return None
        rescalings -= 1
        lmis = Lmis(lmis.family.whitened(point.P))
    return None


def fastest_decay(stable: Candidate, solver: Solver, rounds: int) -> Candidate:
    """Dinkelbach's method: widen the margin at the best rate so far, then read off a better one."""
    best, stride, stuck = stable, 0.0, 0
    for _ in range(rounds):
        rho, lmis = best.rho, Lmis(best.whitened())
        solved = _widest_margin(lmis, max(rho - stride, rho / 2), solver)
        if solved is None:
            break
        point, margin = solved
        candidate = tightened(lmis, point)
        gained = 0.0 if candidate is None else max(rho - candidate.rho, 0)
        if candidate is not None and gained:
            best = candidate
        tolerance = min(_SETTLED[0] * (1 - rho), _SETTLED[1])
        stuck = 0 if gained > tolerance else stuck + 1
        if solver.refocus(lmis, point, prune=stuck < 2) and margin > tolerance / 4:
            continue
        if gained < tolerance and stride < 2 * tolerance:
            break
        # Aiming below the best rate speeds up the slow end; overshooting shortens the stride.
        stride = max(gained, stride) if margin > 0 else stride / 4
    return best


def _widest_margin(lmis: Lmis, rho: float, solver: Solver) -> tuple[Point, float] | None:
    def goal(x: Unknowns) -> Array:
        traces = np.tile(np.trace(x.basis, axis1=1, axis2=2), len(x.P))
        x.program.zero(np.array([-float(lmis.n * len(x.P))]), (x.P.ravel(), traces))
        x.each_above(1e-4)
        return np.diag(np.where(np.arange(lmis.width) < lmis.n, 1, 0.01))

    solved = solver.solve(lmis, rho, goal)
    return None if solved is None else (solved.point, -solved.objective)


def tightened(lmis: Lmis, point: Point) -> Candidate | None:
    """The point at the least rate that it supports, with a margin for rounding."""
    rho = float(lmis.least_rho(point).max())
    if not rho < 1:
        return None
    # A certificate holds P in doubles, in the plant's coordinates, where it may be nearly singular.
    stored = lmis.family.basis.T @ point.P @ lmis.family.basis
    scale = np.sqrt(np.diagonal(stored, axis1=1, axis2=2))
    rounding = 1e-15 * np.linalg.cond(stored / scale[:, None] / scale[..., None]).max()
    spare = np.clip(rounding, 1e-5 * (1 - rho), (1 - rho) / 2)
    return Candidate(lmis, replace(point, rho=float(rho + spare)))
