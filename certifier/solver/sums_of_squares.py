"""Quartic and sextic Lyapunov functions, for loops that no quadratic forms will do for.

V = m' P m, over the monomials m of z. A vertex L shrinks V if m' (rho P - L' P L + N) m is a sum of
squares, where the shift N is any matrix with m' N m = 0 for all z (Parrilo and Jadbabaie). A
program finds V, and the shifts of the few vertices that bind. The other shifts follow from V.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from todkit.certifier.solver.conic import Program
from todkit.certifier.solver.family import Family, monomial_weights
from todkit.certifier.solver.lmis import Lmis, Point
from todkit.certifier.solver.model import Indices
from todkit.certifier.solver.program import Solver
from todkit.certifier.solver.stability import Candidate
from todkit.runtime.arrays import Array

_MOST_ROUNDS = 10
"""Each takes seconds, and a function that is not found by then seldom is."""
_STAYING, _JOINING = 32, 8
"""The vertices that stay in the program, and that join it in a round. Its time goes with them."""
_LEAST_MARGIN = 1e-7
"""A smaller margin is the solver's own error."""
_FLOOR = 1e-4
"""P stays above this share of the last one, and so far from singular."""
_NEWTON_STEPS = 25
"""For the shifts of the other vertices. The barrier's weight falls sixfold every few steps."""
_STRIDES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
"""The line search of those steps, as shares of the way to the barrier."""
_SAMPLES = 2000
"""Random directions, over which V is normalised to a mean of 1."""


@dataclass(frozen=True)
class Polynomial(Candidate):
    shifts: Array
    """For each case."""
    binding: Indices

    def proof(self) -> dict[str, Any]:
        family = self.lmis.family
        i, j = _grams(family).repeated
        N = family.basis.T @ self.shifts @ family.basis
        entries = N[:, i, j] * np.where(i < j, 2, 1)
        shifts = [entries[family.mode == mode].tolist() for mode in range(family.modes)]
        return super().proof() | {"shifts": shifts}


def find_stable(family: Family, solver: Solver) -> Candidate | None:
    radii = np.abs(np.linalg.eigvals(family.A)).max(axis=1)
    ranked = np.argsort(-radii, kind="stable")
    active = np.concatenate([ranked[family.mode[ranked] == m][:2] for m in range(family.modes)])
    active = solver.recalled(family, active)
    reference = np.eye(len(family.basis))
    for _ in range(_MOST_ROUNDS):
        found = _round(family, active, 1.0, reference, solver)
        if found is None:
            return None
        candidate, active, reachable = found
        solver.remember(family, active)
        if 1 - candidate.rho > max((1 - reachable) / 10, _LEAST_MARGIN):
            return candidate
        reference = (candidate.point.P[0] + reference / 10) / 1.1
    return None


def fastest_decay(stable: Candidate, solver: Solver, rounds: int) -> Candidate:
    """Dinkelbach's method, as for quadratic forms."""
    assert isinstance(stable, Polynomial)
    best, active = stable, stable.binding
    for _ in range(min(rounds, _MOST_ROUNDS // stable.lmis.family.degree)):
        rho = best.rho
        found = _round(best.lmis.family, active, rho, best.point.P[0], solver)
        if found is None:
            break
        candidate, active, reachable = found
        best = min(best, candidate, key=lambda each: each.rho)
        if rho - reachable < (1 - rho) / 10:
            break
    return best


def _round(
    family: Family, active: Indices, rho: float, reference: Array, solver: Solver
) -> tuple[Polynomial, Indices, float] | None:
    """A better V than `reference`, the cases to solve for next, and the rate of the active ones."""
    solved = _widest_margin(family, active, rho, reference, solver)
    if solved is None:
        return None
    P, given, pressure = solved
    root = np.linalg.cholesky(P)
    inverse = np.linalg.inv(root)
    plain = inverse @ family.A.swapaxes(1, 2) @ P @ family.A @ inverse.T
    loads = plain.copy()
    loads[active] -= inverse @ given @ inverse.T
    reachable = float(np.linalg.eigvalsh(loads[active]).max())
    null = inverse @ _grams(family).null.toarray().T.reshape(-1, *P.shape) @ inverse.T
    goal = reachable + max(rho - reachable, 0) / 10
    loads, rates = _lightest(loads, null, goal)
    ranked = np.argsort(-rates, kind="stable")
    joining = ranked[rates[ranked] > goal][:_JOINING]
    # Cases that bind once mostly bind again, so they leave only when they are too many.
    staying = active[np.argsort(-pressure, kind="stable")[:_STAYING]]
    active = np.union1d(staying, joining)
    rate = rates.max() + 1e-3 * abs(1 - rates.max())
    point = Point(P[None], np.zeros((1, 0)), np.zeros((family.modes, 0)), float(rate))
    shifts = root @ (plain - loads) @ root.T
    return Polynomial(Lmis(family), point, shifts, active), active, reachable


def _widest_margin(
    family: Family, active: Indices, rho: float, reference: Array, solver: Solver
) -> tuple[Array, Array, Array] | None:
    """P, the active cases' shifts and how hard each binds; None without a margin.

    The cases share only V's coefficients, which are far fewer than the entries of P.
    """
    grams, size, L = _grams(family), len(reference), family.A[active]
    each = grams.of_coefficients.toarray().T.reshape(-1, size, size)
    after = (L.swapaxes(1, 2)[:, None] @ each @ L[:, None]).reshape(len(L), len(each), -1)
    change = [rho * np.eye(len(each)) - grams.coefficients @ M.T for M in after]
    scale = 1 / (np.linalg.norm(change, 2, axis=(1, 2)).mean() or 1)
    blocks = [sparse.csc_array(grams.of_coefficients @ (scale * M)) for M in change]
    free = sparse.kron(sparse.eye(len(L) + 1), grams.null)
    flat = sparse.hstack([sparse.vstack([grams.of_coefficients, *blocks]), free])
    program = Program()
    V, (shortfall,) = program.variables(flat.shape[1])[: len(each)], program.variables(1)
    first = (np.arange(len(L) + 1) == 0)[:, None, None]
    eased = sparse.coo_array((reference * ~first).reshape(-1, 1))
    program.add("semidefinite", -_FLOOR * reference * first, sparse.hstack([flat, eased]))
    m = grams.samples
    mean = (m.T / np.sum(m @ reference * m, axis=1)) @ m / len(m)  # of V over the reference
    program.zero(-np.ones(1), (V, np.sum(each * mean, axis=(1, 2))))
    answer = solver.minimise(program, int(shortfall))
    if answer is None or -answer.x[shortfall] < _LEAST_MARGIN:
        return None
    P, *changes = (flat @ answer.x[:shortfall]).reshape(-1, size, size)
    shifts = np.array(changes) / scale - (rho * P - L.swapaxes(1, 2) @ P @ L)
    return P, shifts, np.sum(answer.duals[0][1:] * reference, axis=(1, 2))


def _lightest(loads: Array, null: Array, goal: float) -> tuple[Array, Array]:
    """The matrices, moved along `null` until their largest eigenvalues are within the goal or
    clearly cannot be, and those eigenvalues.

    Newton's method on t / weight - log det(t I - load), for all the cases at once.
    """
    size, rates = loads.shape[-1], np.linalg.eigvalsh(loads)[:, -1].astype(np.float64)
    if not len(null):
        return loads, rates
    moves = np.linalg.qr(null.reshape(len(null), -1).T)[0].T.reshape(null.shape)
    moves, loads = np.concatenate([moves, np.eye(size)[None]]), loads.copy()
    left, t, weight = np.flatnonzero(rates > goal), 2 * rates - goal, (rates - goal) / 2
    i, j = np.triu_indices(size)
    for _ in range(_NEWTON_STEPS):
        if not len(left):
            break
        R = np.linalg.inv(np.linalg.cholesky(t[left, None, None] * moves[-1] - loads[left]))
        scaled = R[:, None] @ moves @ R.swapaxes(1, 2)[:, None]
        flat = scaled[..., i, j] * np.where(i < j, np.sqrt(2), 1)
        slope = flat[..., i == j].sum(axis=2)
        slope[:, -1] -= 1 / weight[left]
        step = np.linalg.solve(flat @ flat.swapaxes(1, 2), slope[..., None])[..., 0]
        growth = np.linalg.eigvalsh(np.einsum("ck,ckij->cij", step, scaled))
        strides = _STRIDES / np.maximum(-growth[:, :1], 0.5)
        gains = np.log1p(strides[..., None] * growth[:, None]).sum(axis=2)
        gains -= strides * step[:, -1:] / weight[left, None]
        step *= np.take_along_axis(strides, gains.argmax(axis=1)[:, None], axis=1)
        loads[left] -= np.tensordot(step[:, :-1], moves[:-1], 1)
        t[left] += step[:, -1]
        rates[left] = np.linalg.eigvalsh(loads[left])[:, -1]
        centred = (growth**2).sum(axis=1) < 4
        beyond = centred & (t[left] - size * weight[left] > goal)
        weight[left[centred]] /= 6
        left = left[(rates[left] > goal) & ~beyond]
    return loads, rates


class _Grams:
    """Between a polynomial's coefficients and its flattened Gram matrices.

    Several pairs of monomials have the same product. The first takes the coefficient.
    """

    def __init__(self, states: int, degree: int) -> None:
        monomials = np.array(list(combinations_with_replacement(range(states), degree)))
        weight, size = monomial_weights(states, degree), len(monomials)
        i, j = np.triu_indices(size)
        products = np.sort(np.hstack([monomials[i], monomials[j]]))
        _, first, owner = np.unique(products, axis=0, return_index=True, return_inverse=True)
        owner, others = owner.ravel(), np.setdiff1d(np.arange(len(i)), first)
        share = weight[i] * weight[j] / monomial_weights(states, 2 * degree)[owner]
        where = (np.concatenate([i * size + j, j * size + i]), np.tile(np.arange(len(i)), 2))
        pairs = sparse.csc_array((np.full(2 * len(i), 0.5), where))
        one = pairs @ sparse.diags_array(1 / share, format="csc")
        self.of_coefficients = one[:, first]
        self.null = one[:, others] - one[:, first[owner[others]]]
        counted = share * np.where(i < j, 2, 1)
        self.coefficients = sparse.csc_array((counted, (owner, np.arange(len(i))))) @ pairs.T
        self.repeated = i[others], j[others]
        z = np.random.default_rng(0).normal(size=(_SAMPLES, states))
        self.samples = z[:, monomials].prod(axis=2) * weight


def _grams(family: Family) -> _Grams:
    return _grams_of_size(len(family.basis), family.degree)


@lru_cache
def _grams_of_size(size: int, degree: int) -> _Grams:
    states = next(n for n in range(1, size + 1) if len(monomial_weights(n, degree)) == size)
    return _Grams(states, degree)
