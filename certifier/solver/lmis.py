"""A family's inequalities as numbers: their value at a point, and their coefficients.

The inequality of a case in some mode is, over xi = [z, e, inputs],

    diag(rho[mode] P[source] - F' F, 0, W[mode]) - T' P[target] T - S(multipliers) > 0.

W is diag(weights). But many errors often act through a few inputs, as `mix` times the errors. The
inequalities are then written over those few, with the largest W that has mix' W mix below
diag(weights). That is the same condition, in matrices that are much smaller.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from todkit.certifier.solver.conic import symmetric_basis
from todkit.certifier.solver.family import Family
from todkit.certifier.solver.model import Indices
from todkit.runtime.arrays import Array

_SINGULAR = 1e-11
"""The matrices are scaled to about 1, so a smaller eigenvalue is rounding."""


@dataclass(frozen=True)
class Point:
    P: Array
    multipliers: Array
    weights: Array
    rho: float | Array
    """One for all modes, or one for each."""


class Lmis:
    """`inputs[c]` takes the inputs to z+, and `feed` to y. One input is `unit` of the model's.

    The model's inequalities are these times `scale`, which makes up for a scaled F.
    """

    def __init__(
        self,
        family: Family,
        inputs: Array | None = None,
        unit: Array | None = None,
        feed: Array | None = None,
        F: Array | None = None,
        scale: float = 1.0,
        mix: Array | None = None,
    ) -> None:
        cases, n, _ = family.A.shape
        ne = family.sector.shape[1]
        inputs = np.zeros((cases, n, 0)) if inputs is None else inputs
        self.family, self.n, self.plain, self.scale = family, n, n + ne, scale
        self.unit, self.mix = np.zeros(0) if unit is None else unit, mix
        has_e = ~family.exact[:, None, None]
        self.T = np.concatenate([family.A, family.B[:, :, :ne] * has_e, inputs], axis=2)
        self.width = self.T.shape[2]
        self.constant = np.zeros((self.width, self.width))
        if F is not None:
            self.constant[:n, :n] = -F.T @ F
        y = np.zeros((cases, ne, self.width))
        y[..., :n] = family.C[:, :ne]
        if feed is not None:
            y[..., self.plain :] = feed[:ne]
        a, e = family.sector[:, :, None] * y, np.eye(self.width)[n : self.plain]
        sides = np.concatenate([a + e, a - e], axis=1) * has_e
        self.spread = a
        self._unused = e.T @ e * ~has_e  # so that a case without e has a definite matrix too
        self._left, self._right = sides[:, family.pairs[0]], sides[:, family.pairs[1]]
        count = inputs.shape[2]
        self.weight_basis = (
            np.eye(count)[:, None] * np.eye(count) if mix is None else symmetric_basis(count)
        )
        # The solver's vector holds the P, the multipliers, the W and, with a mix, the weights.
        self.shapes = (
            (family.nodes, n * (n + 1) // 2),
            (int(np.prod(family.groups)) if ne else 1, family.pairs.shape[1]),
            (family.modes, len(self.weight_basis)),
            (family.modes, 0 if mix is None else len(self.unit)),
        )
        self.starts = np.cumsum([0, *(rows * columns for rows, columns in self.shapes)])

    @cached_property
    def symmetric(self) -> Array:
        return symmetric_basis(self.n)

    def constants(self, chosen: Indices) -> Array:
        return np.asarray(self.constant + self._unused[self.family.transitions.case[chosen]])

    def rates(self, rho: float | Array) -> Array:
        """For each inequality."""
        family = self.family
        return np.broadcast_to(rho, family.modes)[family.mode[family.transitions.case]]

    def point(self, x: Array, rho: float | Array) -> Point:
        """The solver's vector as matrices. What must not be negative is clipped."""
        parts = np.split(x, self.starts[1:-1])
        P, multipliers, W, weights = (a.reshape(s) for a, s in zip(parts, self.shapes, strict=True))
        weights = np.maximum(W if self.mix is None else weights, 1e-9)
        return Point(np.tensordot(P, self.symmetric, 1), np.maximum(multipliers, 0), weights, rho)

    def _inverse_W(self, point: Point) -> Array:
        mix = np.eye(len(self.unit)) if self.mix is None else self.mix
        return np.asarray(mix / point.weights[:, None] @ mix.swapaxes(-1, -2))

    def value(self, point: Point, weighted: bool = True) -> Array:
        """The matrix of each inequality."""
        case, _, target, group = self.family.transitions
        T = self.T[case]
        M = self.constant + self._unused[case] - T.swapaxes(1, 2) @ point.P[target] @ T
        before = self.family.before(point.P)
        M[:, : self.n, : self.n] += self.rates(point.rho)[:, None, None] * before
        if weighted:
            W = np.linalg.inv(self._inverse_W(point))
            M[:, self.plain :, self.plain :] += W[self.family.mode[case]]
        left = self._left[case] * point.multipliers[group][..., None]
        M = M - left.swapaxes(1, 2) @ self._right[case]
        return np.asarray((M + M.swapaxes(1, 2)) / 2)

    def coefficients(self, chosen: Indices, rho: float | Array) -> Any:
        """The sparse matrix from the solver's vector to the chosen matrices, less `constants`."""
        family, n, width = self.family, self.n, self.width
        (_, per_node), (_, per_group), (_, per_mode), _ = self.shapes
        own = np.zeros((per_node, width, width))
        own[:, :n, :n] = self.symmetric
        weights = np.zeros((per_mode, width, width))
        weights[:, self.plain :, self.plain :] = self.weight_basis
        rows, columns, entries = [], [], []
        each = np.array(family.transitions).T[chosen]
        for k, ((c, p, q, group), rate) in enumerate(
            zip(each, self.rates(rho)[chosen], strict=True)
        ):
            products = self._left[c, :, :, None] * self._right[c, :, None, :]
            for start, block in (
                (p * per_node, rate * (1 - family.lateness[c]) * own),
                ((p + 1) * per_node, rate * family.lateness[c] * own),
                (q * per_node, -self.T[c].T @ self.symmetric @ self.T[c]),
                (self.starts[1] + group * per_group, -products),
                (self.starts[2] + family.mode[c] * per_mode, weights),
            ):
                flat = ((block + block.swapaxes(1, 2)) / 2).reshape(len(block), width**2)
                variable, entry = flat.nonzero()
                rows.append(k * width**2 + entry)
                columns.append(start + variable)
                entries.append(flat[variable, entry])
        where = (np.concatenate(rows), np.concatenate(columns))
        shape = (len(chosen) * width**2, self.starts[-1])
        return sparse.csc_array((np.concatenate(entries), where), shape=shape)

    def least_rho(self, point: Point) -> Array:
        """For each inequality, the rho above which it holds at this point; inf if there is none."""
        if np.linalg.eigvalsh(point.P).min() <= _SINGULAR:
            return np.full(len(self.family.transitions.case), np.inf)
        roots = np.linalg.inv(np.linalg.cholesky(self.family.before(point.P)))
        return _least(self.value(replace(point, rho=0.0)), np.arange(self.n), roots)

    def least_scale(self, point: Point) -> Array:
        """For each inequality, the multiple of the weights above which it holds."""
        modes = self.family.mode[self.family.transitions.case]
        roots: Any = np.linalg.cholesky(self._inverse_W(point)).swapaxes(1, 2)[modes]
        M = self.value(point, weighted=False)
        return _least(M, np.arange(self.plain, self.width), roots)

    def proof(self, point: Point) -> dict[str, Any]:
        """The point in the checker's coordinates, as a certificate stores it."""
        family = self.family
        P = self.scale * family.basis.T @ point.P @ family.basis
        P = (P + P.swapaxes(1, 2)) / 2
        proof = {
            "method": family.method,
            "degree": family.degree,
            "contraction": (np.asarray(point.rho) ** (0.5 / family.degree)).tolist(),
            "P": P[: family.forms].tolist(),
            "weights": (self.scale * point.weights / self.unit**2).tolist(),
        }
        if family.sides > 1:
            proof["sides"] = family.sides
        if family.bursts:
            proof["lost"] = P[family.forms :].tolist()
        if family.pairs.size:
            per_pair = np.tile(family.channel, 2)[family.pairs].prod(axis=0)
            groups = self.scale * point.multipliers / per_pair
            groups = groups.reshape(*family.groups, len(per_pair))
            proof["multipliers"] = groups.tolist()
        return proof


def _least(M: Array, block: Indices, roots: Array) -> Array:
    """The least t for which M + t (roots' roots)^-1, added on the block, is positive definite."""
    outside = np.setdiff1d(np.arange(M.shape[1]), block)
    schur = M[:, block][:, :, block]
    usable = np.ones(len(M), dtype=bool)
    if len(outside):
        others, cross = M[:, outside][:, :, outside], M[:, outside][:, :, block]
        usable = np.linalg.eigvalsh(others)[:, 0] > _SINGULAR
        others[~usable] = np.eye(len(outside))
        schur = schur - cross.swapaxes(1, 2) @ np.linalg.solve(others, cross)
    needed = np.linalg.eigvalsh(-roots @ schur @ roots.swapaxes(1, 2))[:, -1]
    return np.where(usable, needed, np.inf)
