"""Proofs by the diagonal method for loops with too many states for a semidefinite program.

The cases' differences from their middle count as more errors in sectors. For given multipliers,
the inequalities then hold for some P just if one on the frequency response does (the KYP lemma).
That one is as small as the inputs are few, and a Riccati equation gives P.
"""

import numpy as np
from scipy import linalg

from todkit.certifier.solver.disturbances import completed, error_lmis, noise_lmis
from todkit.certifier.solver.family import Family
from todkit.certifier.solver.lmis import Lmis, Point
from todkit.certifier.solver.model import Model
from todkit.certifier.solver.numerics import NUMERICAL, finite, lyapunov
from todkit.certifier.solver.stability import Candidate, tightened
from todkit.runtime.arrays import Array

_SHARPNESS = 150
"""The power that smooths the peak over the frequencies, to within about 3%."""
_PEAK = 0.995
"""The most that the gain may be on the grid: a peak may lie between two frequencies."""
_ROUNDNESS = (1e-4, 1e-1)
"""Of P for one plant, and for an enclosure of many, whose gap pushes z in every direction."""
_DOUBLINGS = 36
"""A horizon of 2^36 samples, beyond the slowest pole that floating point can tell from 1."""
_ROUNDS = 12
"""Of the weights for a bound. They mostly settle to 1% in half as many."""
_STRIDE, _DAMPING = 2.0, 0.7
"""The longest step of a weight's logarithm, and the share that is taken: they move each other."""


def find_stable(family: Family) -> Candidate | None:
    return _decaying(_Problem(Lmis(family)), 1.0)


def fastest_decay(stable: Candidate, rounds: int) -> Candidate:
    """Bisects on the frequency response alone, and solves for P once."""
    problem = _Problem(Lmis(stable.lmis.family))
    slow, fast = 1 - stable.rho, 1 - np.abs(problem.poles).max() ** 2
    for _ in range(rounds):
        gap = np.sqrt(slow * fast) if fast > 4 * slow else (slow + fast) / 2
        slow, fast = (gap, fast) if problem.multipliers(1 - gap, None) else (slow, gap)
    found = _decaying(problem, 1 - 0.98 * slow)
    return found if found is not None and found.rho < stable.rho else stable


def least_l2_gain(model: Model, stable: Candidate, margin: float) -> Candidate | None:
    lmis = noise_lmis(model, stable.lmis.family)
    cost = -lmis.constant[: lmis.n, : lmis.n]
    margin = margin and max(margin, (1 - stable.rho) / 2)  # this P is flatter than that one
    point = _Problem(lmis).point(1 - margin, cost, None)
    return None if point is None else completed(lmis, point)


def least_bound(model: Model, stable: Candidate, gap: float, rows: Array) -> Candidate | None:
    """An invariant set that is small in |rows z|: little more than the errors can reach."""
    lmis, sizes = error_lmis(model, stable.lmis.family, 1 - gap)
    rows = rows @ np.linalg.inv(lmis.family.basis)
    point = _Problem(lmis).reached(1 - gap, rows, sizes**2)
    return None if point is None else completed(lmis, point)


def widest_region(model: Model, stable: Candidate, gap: float) -> Candidate | None:
    """An invariant set that is long in every direction that the ranges do not see."""
    lmis, sizes = error_lmis(model, stable.lmis.family, 1 - gap)
    rows = model.ranges @ np.linalg.inv(lmis.family.basis)
    point = _Problem(lmis).point(1 - gap, rows.T @ rows / np.linalg.norm(rows, 2) ** 2, sizes**2)
    return None if point is None else completed(lmis, point)


def _decaying(problem: "_Problem", rho: float) -> Candidate | None:
    point = problem.point(rho, np.eye(problem.lmis.n), None)
    return None if point is None else tightened(problem.lmis, point)


class _Problem:
    """z+ = A z + B w, with w = [e, the differences, the inputs].

    Each of the first w_i is at most |rows_i [z, w]|.
    """

    def __init__(self, lmis: Lmis) -> None:
        self.lmis, family, n, plain = lmis, lmis.family, lmis.n, lmis.plain
        T, spread = lmis.T, lmis.spread
        if lmis.mix is not None:
            T = np.concatenate([T[..., :plain], T[..., plain:] @ lmis.mix[family.mode]], axis=2)
            spread = np.pad(spread[..., :plain], ((0, 0), (0, 0), (0, T.shape[2] - plain)))
        middle = T.mean(axis=0)
        directions, differences = _factored(np.linalg.solve(family.basis, T - middle), family.basis)
        self.sectors = plain - n + len(differences)
        self.A = middle[:, :n]
        self.B = np.hstack([middle[:, n:plain], directions, middle[:, plain:]])
        rows = [*map(_enclosing, spread.swapaxes(0, 1)), *differences]
        self.rows = [np.insert(R, [plain] * len(differences), 0, axis=1) for R in rows]
        self.owner = np.repeat(np.arange(self.sectors), [len(R) for R in self.rows])
        self.roundness = _ROUNDNESS[bool(differences)]
        self._schur = linalg.schur(finite(self.A).astype(complex), "complex")
        self.poles = np.diag(self._schur[0])

    def _response(self, rho: float) -> Array:
        """From w to [z, w], at enough frequencies."""
        (U, Z), n, count = self._schur, len(self.A), self.B.shape[1]
        slowest = max(np.sqrt(rho) - np.abs(self.poles).max(), 1e-9) / 10
        near = self.poles[np.abs(self.poles) > 0.8]
        angles = [np.geomspace(slowest, np.pi, 120), np.linspace(0, np.pi, n), np.angle(near)]
        points, right = (
            np.sqrt(rho) * np.exp(1j * np.unique(np.abs(np.concatenate(angles)))),
            Z.conj().T @ self.B,
        )
        z = [
            Z @ linalg.solve_triangular(a * np.eye(n) - U, right, check_finite=False)
            for a in points
        ]
        return np.concatenate([z, np.broadcast_to(np.eye(count), (len(z), count, count))], axis=1)

    def multipliers(
        self, rho: float, cost: Array | None, prices: Array | None = None
    ) -> tuple[Array, float] | None:
        """A weight for each w_i, and the most of `cost` that they allow; or None.

        Without `prices`, all the inputs get one weight.
        """
        if np.abs(self.poles).max() ** 2 >= rho:
            return None
        N, n, sectors = self._response(rho), len(self.A), self.sectors
        count = N.shape[2]
        parts = [R @ N for R in self.rows]
        if cost is not None:
            values, vectors = np.linalg.eigh(cost)
            seen = (vectors * np.sqrt(np.maximum(values, 0))).T @ N[:, :n]
            parts.append(np.asarray(np.linalg.qr(seen, mode="r")))
        owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        G = np.concatenate(parts, axis=1)
        tied = np.minimum(np.arange(count), sectors if prices is None else count)
        prices = np.ones(count - sectors) if prices is None else prices

        def peak(weights: Array, level: float) -> tuple[Array, Array, Array]:
            """At each frequency the squared gain, and its worst input and output."""
            scaled = (
                np.sqrt(np.append(weights[:sectors], level)[owner])[:, None] * G / np.sqrt(weights)
            )
            values, vectors = np.linalg.eigh(scaled.conj().swapaxes(1, 2) @ scaled)
            worst = vectors[:, :, -1:]
            return (
                values[:, -1] + 1e-300,
                np.abs(worst[..., 0]) ** 2,
                np.abs(scaled @ worst)[..., 0] ** 2,
            )

        def merit(logs: Array) -> tuple[float, Array]:
            weights = np.exp(logs[tied])
            gains, ins, outs = peak(weights, np.exp(logs[-1]))
            shares = (gains / gains.max()) ** _SHARPNESS
            soft = np.log(gains.max()) + np.log(shares.sum()) / _SHARPNESS
            shares /= shares.sum()
            slope = -np.bincount(tied, shares @ ins, len(logs)).astype(np.float64)
            leaving = np.bincount(owner, shares / gains @ outs, sectors + 1)
            slope[:sectors] += leaving[:sectors]
            slope[-1] += leaving[sectors]
            if cost is None or count == sectors:
                return float(soft), slope * (np.arange(len(logs)) < len(logs) - 1)
            spent, over = weights[sectors:] * prices, max(soft, 0)
            slope *= 2 * _SHARPNESS * over
            slope += np.bincount(tied[sectors:], spent / spent.sum(), len(logs))
            slope[-1] -= 1
            return float(np.log(spent.sum()) - logs[-1] + _SHARPNESS * over**2), slope

        logs = np.zeros(tied.max() + 2)
        if cost is not None:  # start with little enough of it to make no difference
            logs[-1] = np.log(1e-3 / max(np.linalg.norm(parts[-1], axis=(1, 2)).max() ** 2, 1e-30))
            logs[-1] -= 10 * (count == sectors)
        from scipy import optimize  # slow to load, and few loops need it

        bounds = [(a - 25, a + 25) for a in logs]
        logs = optimize.minimize(merit, logs, jac=True, bounds=bounds, options={"maxiter": 60}).x
        weights, level = np.exp(logs[tied]), np.exp(logs[-1]) * (1e6 if count == sectors else 1)
        # Less of the cost, for the same inputs' weights, also makes those inputs count for less.
        for _ in range(400):
            top = peak(weights, level)[0].max()
            if top < _PEAK or (top < 1 and cost is None):
                return weights, level
            if cost is None or weights[sectors:].max(initial=0) > 1e30:
                return None
            step = 1.02 if top < 1.1 and count > sectors else 2
            level, weights[sectors:] = level / step, weights[sectors:] * step ** (top > 1.1)
            weights[sectors:] *= 1.01
        return None

    def point(self, rho: float, cost: Array, prices: Array | None) -> Point | None:
        lmis, n, sectors = self.lmis, self.lmis.n, self.sectors
        least = self.roundness * (np.linalg.norm(cost, 2) or 1) * (1 - np.abs(self.poles).max())
        cost = cost + least * np.eye(n)
        found = self.multipliers(rho, cost, prices)
        if found is None:
            return None
        weights = found[0] / found[1]
        for more in (1.05, 1.3, 2, 4, 1):  # a peak may lie between two of the frequencies
            supply = sum(w * R.T @ R for w, R in zip(weights, self.rows, strict=False))
            supply = (supply + linalg.block_diag(cost, -np.diag(weights))) / rho
            scale = np.concatenate([np.ones(n), 1 / np.sqrt(weights)])
            supply *= scale * scale[:, None]
            try:
                A, B = self.A / np.sqrt(rho), self.B * scale[n:] / np.sqrt(rho)
                P = least_solution(A, B, supply[:n, :n], -supply[n:, n:], supply[:n, n:])
            except NUMERICAL:
                weights = weights * np.where(np.arange(len(weights)) < sectors, more, more**2)
                continue
            return self._as_point(P, weights, rho, 1 if lmis.constant.any() else np.trace(P) / n)
        return None

    def reached(self, rho: float, rows: Array, prices: Array) -> Point | None:
        """The largest P that some weights allow, at the weights that make |rows z| least.

        Each weight moves by the ratio of what it costs to what it saves.
        """
        found, sectors = self.multipliers(rho, None), self.sectors
        if found is None:
            return None
        spans = np.concatenate([1 / found[0][:sectors], np.sqrt(prices)])
        # The inputs start with half of the gain that the sectors leave under 1.
        G = np.vstack(self.rows) / np.sqrt(spans[self.owner])[:, None] @ self._response(rho)
        own, added = (
            np.linalg.norm(part, 2, axis=(1, 2)) ** 2
            for part in np.split(G * np.sqrt(spans), [sectors], axis=2)
        )
        spans[sectors:] *= np.min((1 - own) / (added + 1e-30)) / 2
        best, step = None, np.zeros(len(spans))
        for _ in range(_ROUNDS):
            trial = spans * np.exp(step)
            reach = self._reach(rho, trial, rows, prices)
            if reach is not None and best is not None and abs(reach[0] / best[0] - 1) < 0.01:
                break
            if reach is not None and (best is None or reach[0] < best[0]):
                best, spans, step = reach, trial, reach[2] * _DAMPING
            elif best is None:
                spans[sectors:] /= 30
            else:
                step = step / 2
        if best is None:
            return None
        P = np.linalg.inv(best[1]).astype(np.float64)
        return self._as_point(P, 1 / spans, rho, float(1 / np.linalg.norm(best[1], 2)))

    def _reach(
        self, rho: float, spans: Array, rows: Array, prices: Array
    ) -> tuple[float, Array, Array] | None:
        """The squared bound, the inverse Q of P, and a step for the logarithms of `spans`.

        Those are the inverses of the weights, and in them and Q the inequality is linear too.
        """
        n, sectors, owner = len(self.A), self.sectors, self.owner
        C, D = np.split(np.vstack(self.rows) / np.sqrt(spans[owner])[:, None], [n], axis=1)
        A, C, B, D = self.A / rho**0.5, C / rho**0.5, self.B * spans**0.5, D * spans**0.5
        unit = np.linalg.norm(B, 2)
        B, C, weight = B / unit, C * unit, np.eye(len(D)) - D @ D.T
        # A little of every direction keeps P far from singular.
        floor = self.roundness / 100 * np.linalg.norm(B[:, sectors:], 2) ** 2 * np.eye(n)
        try:
            Q = least_solution(A.T, C.T, B @ B.T + floor, weight, B @ D.T)
            L = linalg.cho_solve(
                linalg.cho_factor(weight - C @ finite(Q) @ C.T), C @ Q @ A.T + D @ B.T
            ).T
        except NUMERICAL:
            return None
        seen = rows @ Q @ rows.T
        watched = seen / np.linalg.norm(seen, 2) @ rows  # mostly the longest axis
        X = lyapunov(A + L @ C, watched.T @ watched)
        driven, spent = B + L @ D, prices / spans[sectors:]
        costs = np.sum(driven * (X @ driven), axis=0)
        savings = np.bincount(owner, np.sum(L * (X @ L), axis=0), sectors)
        savings = np.concatenate([savings, spent / spent.sum() * costs[sectors:].sum()])
        slight = 1e-12 * costs.sum()
        step = np.clip(np.log((savings + slight) / (costs + slight)) / 2, -_STRIDE, _STRIDE)
        return float(np.linalg.norm(seen, 2) * unit**2 * spent.sum()), Q * unit**2, step

    def _as_point(self, P: Array, weights: Array, rho: float, size: float) -> Point:
        """Divided by `size`."""
        lmis, weights = self.lmis, weights / size
        return Point(
            np.tile((P + P.T) / 2 / size, (lmis.family.nodes, 1, 1)),
            np.tile(weights[: lmis.plain - lmis.n], (lmis.shapes[1][0], 1)),
            np.tile(weights[self.sectors :], (lmis.family.modes, 1)),
            rho,
        )


def least_solution(A: Array, B: Array, cost: Array, weight: Array, cross: Array) -> Array:
    """X = A' X A + cost + K' (weight - B' X B)^-1 K, with K = B' X A + cross'; or `LinAlgError`.

    Each step doubles the horizon. SciPy's solver takes five times as long, and gives up on some of
    these equations, whose weights differ by many orders.
    """
    root = np.linalg.inv(np.linalg.cholesky(weight))
    B, cross = B @ root.T, cross @ root.T
    A, G, X = A + B @ cross.T, B @ B.T, cost + cross @ cross.T
    for _ in range(_DOUBLINGS):
        ahead, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) - G @ X, np.hstack([A, G])), 2)
        A, G, X = A @ ahead, G + A @ spread @ A.T, X + A.T @ X @ ahead
        X = (X + X.T) / 2
        np.linalg.cholesky(X)
        if np.abs(A).max() < 1e-9:
            np.linalg.cholesky(np.eye(B.shape[1]) - B.T @ X @ B)
            return np.asarray(X)
    raise np.linalg.LinAlgError("the gain is not below 1")


def _factored(differences: Array, basis: Array) -> tuple[Array, list[Array]]:
    """Few directions of z that span the cases' differences, and rows that bound each one's part.

    In the model's own coordinates, the differences of one cause fill rows of their own.
    """
    count, n, _ = differences.shape
    flat = (differences * np.linalg.norm(basis, axis=0)[:, None]).swapaxes(0, 1).reshape(n, -1)
    _, triangle, order = linalg.qr(finite(flat).T, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-9).sum()) if count > 1 else 0
    mixes = np.zeros((n, rank))
    if rank:
        mixes[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    rows = [_enclosing(flat[i].reshape(count, -1)) for i in order[:rank]]
    lengths = np.array([np.linalg.norm(R, 2) for R in rows])
    directions = basis / np.linalg.norm(basis, axis=0) @ mixes * lengths
    return directions, [R / length for R, length in zip(rows, lengths, strict=True)]


def _enclosing(rows: Array) -> Array:
    """R with |r xi| <= |R xi| for each of the rows r."""
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    kept = max(int((values > 1e-9 * values[0]).sum()), 1)
    return np.asarray(
        np.linalg.norm(left[:, :kept], axis=1).max() * values[:kept, None] * right[:kept]
    )
