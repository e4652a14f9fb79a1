"""The search for coupled forms: each vertex and each next form has its own mix of the forms.

The mixes multiply the forms, so the problem is not convex. Each round solves a program that is
linear in the changes of both, within a trust region, and the last round keeps the mixes fixed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from todkit.certifier.solver.conic import Program, Term, Variables, symmetric_basis
from todkit.certifier.solver.least_weights import Needs, as_shares, least_diagonal, scale_above
from todkit.certifier.solver.model import Flags, Indices, loss_graph
from todkit.certifier.solver.program import Solver
from todkit.runtime.arrays import Array

_ROUNDNESS = 1e-3
"""The least eigenvalue of a form, which keeps it far enough from singular to survive rounding."""
_TRUST = 0.3
"""How far a form may move in a round, beside how far a share may."""
_WORSE = 1.2
"""Exact weights that cost this much more than the program's are not taken up."""
_SPARE = 1e-4
"""Each figure is raised by this share, so that its inequalities hold strictly."""


@dataclass(frozen=True)
class Vertices:
    """z+ = A z + G inputs at each vertex, where input j is about `sizes`[j] large."""

    A: Array
    G: Array
    sizes: Array
    mode: Indices
    lost: Flags
    bursts: int

    def effort(self, count: int) -> tuple[int, float]:
        """With `count` forms: the inequalities, and the operations in one step of a program."""
        rank = _few_columns(self.G / (np.abs(self.G).max(axis=(0, 1)) + 1e-300)).shape[2]
        rows = len(_inequalities(self, count)[0])
        return rows, rows * ((self.A.shape[1] + rank) ** 2 / 2) ** 3


@dataclass(frozen=True)
class Forms:
    """Good samples have the first `count` of P. The other arrays have a row for each inequality."""

    vertices: Vertices
    count: int
    P: Array
    shares: Array
    weights: Array | None = None
    figure: float = np.inf
    """The square of the contraction, the gain or the bound. Finite if the inequalities hold."""

    def proof(self) -> dict[str, Any]:
        assert self.weights is not None
        P = (self.P + self.P.swapaxes(1, 2)) / 2
        lost = {"lost": P[self.count :].tolist()} if self.vertices.bursts else {}
        proof = {"method": "coupled", "degree": 1, "P": P[: self.count].tolist(), **lost}
        return proof | {"shares": self.shares.tolist(), "weights": self.weights.tolist()}

    @property
    def gaps(self) -> Array:
        return np.asarray(1 - self.shares.sum(axis=1))

    def at(self, rho: float | Array) -> Array:
        """The same mixes, each with this sum."""
        return np.asarray(self.shares / self.shares.sum(axis=1, keepdims=True) * rho)


def first_forms(vertices: Vertices, P: Array, count: int, rho: Array) -> Forms:
    """Each mode leans on its own form, or on the last one, at its own rho.

    P has one form for all, or one for each mode, and then those of a burst.
    """
    good = P[: len(P) - vertices.bursts]
    good = np.tile(good, (count, 1, 1)) if len(good) < count else good
    forms = [*good[: count - 1], good[count - 1 :].mean(axis=0), *P[len(P) - vertices.bursts :]]
    vertex, _, before = _inequalities(vertices, count)
    mode = vertices.mode[vertex]
    own = np.eye(len(forms))[np.minimum(mode, count - 1)]
    own = np.where(vertices.lost[vertex, None], before, own)
    return Forms(vertices, count, np.array(forms), rho[mode, None] * own)


def fastest_decay(start: Forms, solver: Solver, steps: Sequence[float]) -> Forms | None:
    """Its rho may be above 1. Each of `steps` is how far the shares may move in a round."""
    return _Decay(start, solver, np.zeros((0, start.P.shape[1]))).search(steps)


def least_l2_gain(
    start: Forms, F: Array, margin: float, solver: Solver, steps: Sequence[float]
) -> Forms | None:
    """From forms that decay. `margin` is how far below 1 the shares' sums must stay."""
    most = np.trace(F @ np.linalg.solve(start.P.mean(axis=0), F.T)) or 1.0
    scaled = replace(start, P=start.P * most / start.gaps.min(), shares=start.at(1 - margin))
    return _Gain(scaled, solver, F).search(steps)


def least_bound(start: Forms, rows: Array, solver: Solver, steps: Sequence[float]) -> Forms | None:
    """The invariant set that is smallest in |rows z|."""
    return _Bound(start, solver, rows).search(steps)


def _inequalities(vertices: Vertices, count: int) -> tuple[Indices, Indices, Flags]:
    """For each: its vertex, the form after it, and the forms that it may lean on."""
    vertex, before, after = loss_graph(vertices.lost, count, vertices.bursts)
    nodes = np.arange(count + vertices.bursts)
    in_burst = nodes == before[:, None]
    return vertex, after, np.where(vertices.lost[vertex, None], in_burst, nodes < count)


def _few_columns(G: Array) -> Array:
    """Fewer columns with next to the same G G'."""
    if not G.shape[2]:
        return G
    directions, values, _ = np.linalg.svd(G, full_matrices=False)
    rank = max(int((values.max(axis=0) > 1e-3 * values.max()).sum()), 1)
    return np.asarray(directions[..., :rank] * values[:, None, :rank])


@dataclass(frozen=True)
class _Round:
    """One program and its unknowns, in coordinates where the forms' mean was the identity."""

    program: Program
    step: float
    P: Variables
    change: Variables
    """Of the shares."""
    weight: Variables
    figure: Variables
    """As a multiple of the last one."""
    last: Array
    rows: Array


class _Search(ABC):
    def __init__(self, start: Forms, solver: Solver, rows: Array) -> None:
        self.forms, self.solver, self.rows = start, solver, rows
        vertex, self.after, self.before = _inequalities(start.vertices, start.count)
        self.A, self.G = start.vertices.A[vertex], start.vertices.G[vertex]
        self.basis = symmetric_basis(rows.shape[1])

    @abstractmethod
    def inputs(self, root: Array) -> Array:
        """Columns for each inequality, in these coordinates, that need a weight near 1."""

    @abstractmethod
    def goal(self, x: _Round) -> tuple[Array | float, list[Term]]:
        """Add the goal's constraints. Returns what it adds to the forms' side of an inequality."""

    @abstractmethod
    def completed(self, figure: float) -> Forms | None:
        """After a round: the forms with just the shares and weights that they need, if any do."""

    def search(self, steps: Sequence[float]) -> Forms | None:
        best = None
        for step in steps:
            if (figure := self._solve(step)) is None:
                break
            if (held := self.completed(figure)) is not None:
                self.forms = held
                best = held if best is None or held.figure < best.figure else best
        return best

    def needs(self, cost: Array | float = 0.0) -> Needs:
        P = self.forms.P
        return Needs.of(self.A, self.G, np.tensordot(self.forms.at(1.0), P, 1), P[self.after], cost)

    def _solve(self, step: float) -> float | None:
        forms, basis, (count, n, _) = self.forms, self.basis, self.A.shape
        root = np.linalg.cholesky(forms.P.mean(axis=0)).T
        inverse, program = np.linalg.inv(root), Program()
        T = np.concatenate([root @ self.A @ inverse, self.inputs(root)], axis=2)
        width = T.shape[2]
        x = _Round(
            program,
            step,
            P=program.variables(len(forms.P), len(basis)),
            change=program.variables(count, len(forms.P) * (step > 0)),
            weight=program.variables(count, int(width > n)),
            figure=program.variables(1),
            last=inverse.T @ forms.P @ inverse,
            rows=self.rows @ inverse,
        )

        def padded(M: Array) -> Array:
            return np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, width - n)] * 2)

        constant, terms = self.goal(x)
        # A program leaves a little of each mix, so that a solution that is a little off holds.
        spare = np.maximum(1e-3 * forms.gaps, 30 * self.solver.accuracy) * (width > n)
        mixes = (forms.shares * (1 - spare[:, None]))[:, :, None, None, None] * basis
        terms += [(x.P.ravel(), mixes.reshape(count, -1, n, n))]
        terms += [(x.change, x.last[: x.change.shape[1]])]
        program.semidefinite(
            padded(np.broadcast_to(constant, (count, n, n))),
            (x.P[self.after], -T.swapaxes(1, 2)[:, None] @ basis @ T[:, None]),
            (x.weight, np.eye(width) - padded(np.eye(n))),
            *[(variables, padded(M)) for variables, M in terms],
        )
        self._keep_near(x)
        answer = self.solver.minimise(program, int(x.figure[0]))
        if answer is None:
            return None
        shares = np.maximum(forms.shares + (answer.x[x.change] if step else 0), 0) * self.before
        P = root.T @ np.tensordot(answer.x[x.P], basis, 1) @ root
        self.forms = Forms(forms.vertices, forms.count, P, shares)
        return float(answer.x[x.figure[0]])

    def _keep_near(self, x: _Round) -> None:
        floor = _ROUNDNESS * np.eye(x.last.shape[1])
        kept = 1 - _TRUST * x.step if x.step else 0
        x.program.semidefinite(-kept * x.last - (1 - kept) * floor, (x.P, self.basis))
        if x.step:
            x.program.semidefinite((2 - kept) * x.last + floor, (x.P, -self.basis))
            most = np.minimum(self.forms.shares, x.step)
            x.program.nonnegative(most[self.before], (x.change[self.before][:, None], 1))
            x.program.zero(most[~self.before], (x.change[~self.before][:, None], 1))


class _Decay(_Search):
    def inputs(self, root: Array) -> Array:
        return self.G

    def goal(self, x: _Round) -> tuple[Array | float, list[Term]]:
        traces = np.tile(np.trace(self.basis, axis1=1, axis2=2), len(x.P))
        x.program.zero(-np.trace(x.last.sum(axis=0))[None], (x.P.ravel(), traces))
        if x.step:
            x.program.nonnegative(np.zeros(len(self.A)), (x.change, -1))
        mixed = np.tensordot(self.forms.shares, x.last, 1)
        return -mixed, [(x.figure, mixed[:, None])]

    def completed(self, figure: float) -> Forms | None:
        rho = float(self.needs().rates.max())
        rho += _SPARE * abs(1 - rho)
        weights = np.zeros((len(self.A), 0))
        return replace(self.forms, shares=self.forms.at(rho), weights=weights, figure=rho)


class _Gain(_Search):
    def __init__(self, start: Forms, solver: Solver, rows: Array) -> None:
        super().__init__(start, solver, rows)
        self.rho = 1 - start.gaps.max()
        effect = self.G.swapaxes(1, 2) @ start.P.mean(axis=0) @ self.G
        self.level = 10 * float(effect.max()) or 1.0

    def inputs(self, root: Array) -> Array:
        return _few_columns(root @ self.G / np.sqrt(self.level))

    def goal(self, x: _Round) -> tuple[Array | float, list[Term]]:
        x.program.nonnegative(np.zeros(len(self.A)), (x.figure, 1), (x.weight, -1))
        if x.step:
            x.program.zero(np.zeros(len(self.A)), (x.change, 1))
        return -x.rows.T @ x.rows, []

    def completed(self, figure: float) -> Forms | None:
        self.level *= max(figure, 1e-6)
        self.forms = replace(self.forms, shares=self.forms.at(self.rho))
        needs = self.needs(self.rows.T @ self.rows)
        if needs.rates.max() >= self.rho - 1e-9:
            return None
        gain = np.linalg.eigvalsh(needs.at(np.full(len(self.A), self.rho))).max() * (1 + _SPARE)
        return replace(self.forms, weights=np.full(self.G.shape[::2], gain), figure=gain)


class _Bound(_Search):
    """The errors lie in a box. A program sees the ellipsoid around it that `split` gives."""

    def __init__(self, start: Forms, solver: Solver, rows: Array) -> None:
        super().__init__(start, solver, rows)
        effect = np.linalg.norm(np.linalg.cholesky(start.P.mean(axis=0)).T @ self.G, axis=1)
        most, sizes = effect.max(axis=0), start.vertices.sizes
        # None is taken as quite zero.
        self.sizes = np.maximum(sizes, 1e-4 * (most * sizes).max() / np.where(most > 0, most, 1))
        self.G, effect = self.G * self.sizes, effect * self.sizes
        self.split = as_shares(effect)
        self.level = float((effect.sum(axis=1) / start.gaps).max() / 3) ** 2

    def inputs(self, root: Array) -> Array:
        scale = np.sqrt(self.split * self.level * self.forms.gaps[:, None])
        return _few_columns(root @ self.G / scale[:, None])

    def goal(self, x: _Round) -> tuple[Array | float, list[Term]]:
        program, gaps = x.program, self.forms.gaps[:, None]
        program.nonnegative(0 * gaps[:, 0], (x.figure, 1), (x.weight, -1), (x.change, -1 / gaps))
        if x.step:
            program.nonnegative(np.full(len(gaps), x.step), (x.change, -1 / gaps))
            program.nonnegative(np.full(len(gaps), 2 * x.step), (x.change, 1 / gaps))
        # One form bounds the rows, which leaves the others free to serve it.
        shown = [0, *range(self.forms.count, len(x.P))]
        floor = x.rows.T @ x.rows / self._reach()
        program.semidefinite(-np.tile(floor, (len(shown), 1, 1)), (x.P[shown], self.basis))
        return 0.0, []

    def completed(self, figure: float) -> Forms | None:
        self.level *= max(figure, 1e-6)
        needs = self.needs()
        rho = needs.best_rho(self.split)
        H = needs.at(rho)
        self.split = as_shares(least_diagonal(H))
        if rho.max() >= 1:
            return None
        weights = self.split * scale_above(H, self.split)[:, None] * (1 + _SPARE)
        level = (weights.sum(axis=1) / (1 - rho)).max()
        if level > _WORSE * self.level:  # the program's own shares are the better way on
            return None
        shares, figure = self.forms.at(rho[:, None]), level * self._reach()
        return replace(self.forms, shares=shares, weights=weights / self.sizes**2, figure=figure)

    def _reach(self) -> float:
        """The most of |rows z|^2 where the Lyapunov norm is 1."""
        count = self.forms.count
        each = np.linalg.eigvalsh(self.rows @ np.linalg.solve(self.forms.P, self.rows.T[None]))
        return float(max([each[:count, -1].min(), *each[count:, -1]]))
