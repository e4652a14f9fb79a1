"""One semidefinite program over a family's inequalities."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from todkit.certifier.solver.backends import SOLVERS, known_solver
from todkit.certifier.solver.conic import Answer, Program, Variables
from todkit.certifier.solver.family import Family
from todkit.certifier.solver.lmis import Lmis, Point
from todkit.certifier.solver.model import Indices
from todkit.runtime.arrays import Array

_INTERIOR_POINT = 3e-8
_FIRST_ORDER = 3e-5
"""A few times the tolerances at which solvers of each kind stop."""
_ACCURATE = ("clarabel", "mosek", "copt")
_BINDS = 1e-5
"""An inequality binds if its dual is at least this share of the largest."""
_TIGHTEST = 36
"""Inequalities in a first active set. Seldom do more bind, and a program's time grows with them."""


@dataclass(frozen=True)
class Unknowns:
    """Of a program, which minimises `figure`. A row of P has one variable for each of `basis`."""

    program: Program
    P: Variables
    basis: Array
    weights: Variables
    figure: Variables

    def each_above(self, floor: float) -> None:
        """No P has an eigenvalue below `floor`."""
        lowest = np.tile(floor * np.eye(self.basis.shape[1]), (len(self.P), 1, 1))
        self.program.semidefinite(-lowest, (self.P, self.basis))

    def sizes_above(self, forms: int, floors: Sequence[Array]) -> None:
        """Each floor is below the mean of the first `forms`, and below each other P."""
        for P in (self.P[:forms], *self.P[forms:, None]) if len(floors) else ():
            mean = np.tile(self.basis, (len(P), 1, 1)) / len(P)
            self.program.semidefinite(-np.array(floors), (P.ravel(), mean))


Goal = Callable[[Unknowns], Array | None]
"""Adds its constraints. It may return a matrix to add to each inequality, times the figure."""


@dataclass(frozen=True)
class Solution:
    point: Point
    objective: float
    slopes: Array
    """How fast the objective falls as each mode's rho, in the inequalities alone, rises."""
    prices: Array
    """The multipliers of the goal's first constraint."""
    pressure: Array
    """How hard each chosen inequality binds."""


class Solver:
    """Solves with the named solver, then with the other if that one fails, and keeps a record.

    Few vertices ever matter, so it works on an active set of inequalities that grows as needed.
    """

    def __init__(
        self, name: str = "clarabel", quick: bool = False, seconds: float | None = None
    ) -> None:
        name = known_solver(name)
        self.quick = quick
        """Searches stop at rough figures."""
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        """From then on no program gets an answer, so each search ends with its best so far."""
        self.order = [name, *(other for other in SOLVERS if other != name and name in SOLVERS)]
        self.accuracy = _INTERIOR_POINT if name.lower().endswith(_ACCURATE) else _FIRST_ORDER
        """A margin that is larger than this solver's usual error."""
        self.used: set[str] = set()
        self.failed = False
        """Whether some program got an answer from neither solver."""
        self._active: dict[tuple[str, int, int], Indices] = {}
        self._binding = np.zeros(0, np.intp)

    def fresh(self) -> "Solver":
        """With the same settings and deadline, and no memory of earlier programs."""
        return Solver(self.order[0], self.quick, self.deadline - time.monotonic())

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    def active(self, lmis: Lmis) -> Indices:
        family = lmis.family
        key = _key(family)
        if key not in self._active:
            chosen = np.arange(len(family.transitions.case))
            if len(chosen) > _TIGHTEST:
                growth = np.linalg.norm(family.A, 2, axis=(1, 2))[family.transitions.case]
                kinds = _kinds(family)
                each = -(-_TIGHTEST // (kinds.max() + 1))
                ranked = np.argsort(-growth, kind="stable")
                chosen = np.concatenate([ranked[kinds[ranked] == k][:each] for k in set(kinds)])
            self._active[key] = chosen
        return self._active[key]

    def recalled(self, family: Family, first: Indices) -> Indices:
        """For a search that chooses its own active set: the last one, or else `first`."""
        return self._active.get(_key(family), first)

    def remember(self, family: Family, active: Indices) -> None:
        self._active[_key(family)] = active

    def refocus(self, lmis: Lmis, point: Point, prune: bool) -> bool:
        """Make active what is tight at the last solution. True if it broke an inactive inequality.

        `prune` drops those that neither bind nor are tight. Pruning every time could go in circles.
        """
        family, active = lmis.family, self.active(lmis)
        if len(active) == len(family.transitions.case):
            return False
        lowest = np.linalg.eigvalsh(lmis.value(point))[:, 0]
        ranked = np.argsort(lowest, kind="stable")
        broken = ranked[lowest[ranked] < lowest[active].min()]
        kept = self._binding if prune else active
        # Slack shows which cases are close; every kind of inequality keeps one.
        each = ranked[np.unique(_kinds(family)[ranked], return_index=True)[1]]
        chosen = np.concatenate([kept, broken[: _TIGHTEST // 2], each, ranked[:_TIGHTEST]])
        self._active[_key(family)] = np.unique(chosen)
        return len(broken) > 0

    def solve(self, lmis: Lmis, rho: float | Array, goal: Goal) -> Solution | None:
        """No status is read: callers judge the point itself."""
        chosen = self.active(lmis)
        solution = _solved(lmis, chosen, rho, goal, self)
        if solution is not None:
            self._binding = chosen[solution.pressure > _BINDS * solution.pressure.max()]
        return solution

    def minimise(self, program: Program, variable: int) -> Answer | None:
        if self.out_of_time:
            return None
        name, answer = program.minimise(variable, self.order, self.deadline - time.monotonic())
        self.note(name)
        return answer

    def note(self, name: str | None) -> None:
        """Record who answered a program."""
        if name is None:
            self.failed |= not self.out_of_time
        else:
            self.used.add(name)


def _solved(
    lmis: Lmis, chosen: Indices, rho: float | Array, goal: Goal, solver: Solver
) -> Solution | None:
    program, family = Program(), lmis.family
    P, multipliers, W, weights = (program.variables(*shape) for shape in lmis.shapes)
    figure = program.variables(1)
    eased = goal(Unknowns(program, P, lmis.symmetric, W if lmis.mix is None else weights, figure))
    program.nonnegative(np.zeros(multipliers.size), (multipliers.reshape(-1, 1), 1))
    if lmis.mix is not None:
        mix, each = lmis.mix[:, None], np.eye(weights.shape[1])
        pulled = mix.swapaxes(2, 3) @ lmis.weight_basis @ mix
        program.semidefinite(0 * pulled[:, 0], (weights, each[:, None] * each), (W, -pulled))
    margin = solver.accuracy * np.eye(lmis.width) * (eased is None)
    column = np.tile(0 * margin if eased is None else eased, (len(chosen), 1)).reshape(-1, 1)
    matrix = sparse.hstack([lmis.coefficients(chosen, rho), sparse.coo_array(column)])
    inequalities = program.add("semidefinite", lmis.constants(chosen) - margin, matrix)
    if (answer := solver.minimise(program, int(figure[0]))) is None:
        return None
    point, duals = lmis.point(answer.x[: figure[0]], rho), answer.duals[inequalities]
    case, before = family.transitions.case[chosen], family.before(point.P)[chosen]
    each = np.sum(duals[:, : lmis.n, : lmis.n] * before, axis=(1, 2))
    slopes = np.bincount(family.mode[case], each, family.modes).astype(np.float64)
    prices, pressure = answer.duals[0], np.trace(duals, axis1=1, axis2=2)
    return Solution(point, float(answer.x[figure[0]]), slopes, prices, pressure)


def _key(family: Family) -> tuple[str, int, int]:
    return family.method, family.degree * family.sides, len(family.transitions.case)


def _kinds(family: Family) -> Indices:
    """For each inequality, a number for its mode, its nodes and its multipliers."""
    case, *nodes = family.transitions
    codes = np.array([family.mode[case], *nodes])
    return np.unique(np.ravel_multi_index(codes, codes.max(axis=1) + 1), return_inverse=True)[1]
