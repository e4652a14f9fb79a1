"""Proposes the dissipation inequality of one cell of a companion proof.

For given multipliers a P exists just if the scaled frequency response has a gain below 1 (the KYP
lemma). So the multipliers are tuned on that response, which is as small as the inputs are few, and
one Riccati equation then gives P.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.certifier.solver.riccati import least_solution
from todkit.runtime.arrays import Array

_FREQUENCIES = 70
_SHARPNESS = (20.0, 200.0, 4000.0)
"""Of the soft maximum over frequency. Each is used once the one before has come near enough."""
_ITERATIONS = 25
_NEGLIGIBLE = 1e-7
"""An input whose own loop gain is below this takes no part in the tuning."""
_SHARED = 0.25
"""The share of the margin that goes to the states, and again to the inputs."""
_REACH = 14.0
"""How far the logarithm of a multiplier may move from its first guess."""


@dataclass(frozen=True)
class Multipliers:
    weights: Array
    sizes: Array
    peak: float
    """The largest squared gain that they leave. Below 1, there is a proof."""


@dataclass(frozen=True)
class Problem:
    """For each of some loops z+ = step [z, w], with |w_i| at most the sum of N_si |signal s|."""

    steps: Array
    rows: Array
    owners: npt.NDArray[np.intp]
    """Signal s is the length of the `rows` [z, w] that it owns."""
    direct: Array
    aged: Array
    noisy: Array
    """N is `direct`, plus `aged` by how far the contraction fades over `memory` samples, plus
    `noisy` over the l2-gain."""
    memory: int
    reserve: Array
    """A factor on each input's squared bound."""
    usual: Array
    """Sizes of the inputs that are alike in their effect, to give each signal a unit."""
    steepness: float
    """Of the relative error, which is in N already. The proof only records it."""

    @cached_property
    def poles(self) -> npt.NDArray[np.complex128]:
        return np.linalg.eigvals(self.steps[:, :, : self.steps.shape[1]]).astype(complex).ravel()

    @property
    def widest_gap(self) -> float:
        """No contraction is further from 1. Negative if the nominal loop is unstable."""
        return min(1 - float(np.abs(self.poles).max()), 1 / (2 * self.memory))

    def at(self, gap: float, l2_gain: float = np.inf) -> "Response":
        """For a contraction of 1 - gap."""
        N = self.direct + self.aged / (1 - self.memory * gap) + self.noisy / l2_gain
        return Response(self, 1 - gap, N)

    @cached_property
    def delay_lines(self) -> tuple[npt.NDArray[np.intp], ...]:
        """The states with an equation of their own. And for every state, which of those it copies,
        and how many samples late."""
        n, largest = self.steps.shape[1], np.abs(self.steps).max(axis=0)
        source, depth = np.arange(n), np.zeros(n, dtype=np.intp)
        for i, row in enumerate(largest):
            (used,) = np.nonzero(row)
            if len(used) == 1 and used[0] < i and np.all(self.steps[:, i, used[0]] == 1):
                source[i], depth[i] = source[used[0]], depth[used[0]] + 1
        own, index = np.unique(source, return_inverse=True)
        return own, index, depth


class Response:
    """From w to z and to the signals, on the circle of the contraction."""

    def __init__(self, problem: Problem, contraction: float, N: Array) -> None:
        self.problem, self.contraction, self.N = problem, contraction, N
        steps, n, poles = problem.steps[:, None], problem.steps.shape[1], problem.poles
        own, index, depth = problem.delay_lines
        slowest = max(contraction - np.abs(poles).max(), 1e-12) / 30
        near = np.angle(poles[np.argsort(-np.abs(poles))[:8]])
        # A delay turns the phase, and the highest peak is among its first few turns.
        ripple = np.linspace(0, min(np.pi, 25 / (1 + depth.max())), _FREQUENCIES // 2)
        angles = np.concatenate([np.geomspace(slowest, np.pi, _FREQUENCIES), ripple, np.abs(near)])
        z = contraction * np.exp(1j * np.unique(angles))[:, None, None]
        copies = z ** -depth[:, None] * (index[:, None] == np.arange(len(own)))
        loops, rows = z * np.eye(len(own)) - steps[..., own, :n] @ copies, problem.rows[:, None]
        states = copies @ np.linalg.solve(loops, steps[..., own, n:])
        self.states = np.concatenate(states)
        self.signals = np.concatenate(rows[..., :n] @ states + rows[..., n:])

    def costs(self, weights: Array, sizes: Array) -> Array:
        return np.asarray(self.N @ (self.problem.reserve * weights * (sizes @ self.N)) / sizes)

    def peak(self, weights: Array, sizes: Array) -> float:
        G = np.sqrt(self.costs(weights, sizes))[self.problem.owners, None] * self.signals
        return float(np.linalg.norm(G / np.sqrt(weights), 2, axis=(1, 2)).max() ** 2)

    def tuned(
        self, enough: float, start: Multipliers | None = None, rough: bool = False
    ) -> Multipliers:
        """Multipliers with a peak of at most `enough`, or else the best that are found."""
        from scipy import optimize  # slow to load, and few loops need it

        weights, sizes, active = self._guess()
        count = np.count_nonzero(active)
        guess = np.log(np.concatenate([weights[active], sizes]))
        logs = guess if start is None else np.log(np.append(start.weights[active], start.sizes))
        logs = np.clip(logs, guess - _REACH, guess + _REACH)
        best: list[Any] = [np.inf, logs]

        def merit(logs: Array, sharpness: float) -> tuple[float, Array]:
            peak, soft, slope = self._soft_peak(logs, active, sharpness)
            if peak < best[0]:
                best[:] = peak, logs.copy()
            return (soft, slope) if best[0] > enough else (-1e9, 0 * slope)

        for sharpness in _SHARPNESS if count else ():
            bounds = list(zip(guess - _REACH, guess + _REACH, strict=True))
            options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS}
            optimize.minimize(
                merit, best[1], (sharpness,), jac=True, bounds=bounds, options=options
            )
            if (
                rough
                or best[0] <= enough
                or np.log(best[0]) > np.log(len(self.signals)) / sharpness
            ):
                break
        weights[active], sizes = np.exp(best[1][:count]), np.exp(best[1][count:])
        # The other inputs get a weight at which neither their gain nor their cost matters.
        root = np.sqrt(self.costs(weights * active, sizes))[self.problem.owners, None]
        gains = (np.abs(root * self.signals) ** 2).sum(axis=1).max(axis=0)
        weights = np.where(active | (gains == 0), weights, gains / _NEGLIGIBLE)
        return Multipliers(weights, sizes, self.peak(weights, sizes))

    def _guess(self) -> tuple[Array, Array, npt.NDArray[np.bool_]]:
        """From the Perron vectors of the peak gains. And which inputs are worth tuning."""
        squares = np.zeros((len(self.N), self.signals.shape[2]))
        np.add.at(squares, self.problem.owners, (np.abs(self.signals) ** 2).max(axis=0))
        gains = np.sqrt(squares)
        usual = gains @ self.problem.usual
        usual = np.where(usual > _NEGLIGIBLE**2 * gains.max(axis=1), usual, gains.max(axis=1) + 1)
        sizes, prices = usual, 1 / usual
        for _ in range(12):
            sizes = gains @ (sizes @ self.N) / usual
            sizes = usual * (sizes / max(sizes.max(), 1e-300) + 0.01)
            prices = self.N @ (prices @ gains) * usual
            prices = (prices / max(prices.max(), 1e-300) + 0.01) / usual
        bounds, effects = sizes @ self.N, prices @ gains
        active = bounds * effects > _NEGLIGIBLE * (prices @ sizes)
        return (
            np.where(active, effects / np.where(active, bounds, 1), effects**2 + 1e-300),
            sizes,
            active,
        )

    def _soft_peak(
        self, logs: Array, active: npt.NDArray[np.bool_], sharpness: float
    ) -> tuple[float, float, Array]:
        """The peak, a smooth bound on its logarithm, and the gradient of that."""
        N, owners = self.N[:, active], self.problem.owners
        weights, sizes = np.split(np.exp(logs), [N.shape[1]])
        reserved = self.problem.reserve[active] * weights
        terms = N * reserved * (sizes @ N) / sizes[:, None]
        costs = terms.sum(axis=1)
        G = np.sqrt(costs)[owners, None] * self.signals[:, :, active] / np.sqrt(weights)
        values, vectors = np.linalg.eigh(G.conj().swapaxes(1, 2) @ G)
        gains, worst = values[:, -1] + 1e-300, vectors[:, :, -1:]
        shares = (gains / gains.max()) ** sharpness
        soft = np.log(gains.max()) + np.log(shares.sum()) / sharpness
        shares /= shares.sum()
        entering = shares @ np.abs(worst[..., 0]) ** 2
        leaving = np.bincount(owners, shares / gains @ np.abs(G @ worst)[..., 0] ** 2, len(N))
        per_cost = leaving / np.where(costs > 0, costs, 1)
        by_size = sizes * (N @ (reserved * (per_cost / sizes @ N))) - leaving
        return float(gains.max()), float(soft), np.append(per_cost @ terms - entering, by_size)

    def proof(self, found: Multipliers) -> dict[str, Any] | None:
        """As a certificate stores it. The margin to 1 is shared out, to make the inequality strict
        in every state and every input."""
        problem, n, spare = self.problem, self.states.shape[1], _SHARED * (1 - found.peak)
        per_input = 1 / np.sqrt(found.weights)
        per_state = np.linalg.norm(self.states * per_input, axis=2).max(axis=0)
        per_state = np.where(per_state > 0, per_state, 1.0)
        scale = np.concatenate([per_state, per_input])
        steps = problem.steps * scale / per_state[:, None] / self.contraction
        root = np.sqrt(self.costs(found.weights, found.sizes))[problem.owners, None]
        rows = root * problem.rows * scale
        supplies = rows.swapaxes(1, 2) @ rows - np.diag(np.arange(len(scale)) >= n)
        seen = np.linalg.norm(self.states * per_input / per_state[:, None], 2, axis=(1, 2)).max()
        strict = supplies + spare * np.diag(np.where(np.arange(len(scale)) < n, seen**-2, 1))
        try:
            P = np.array(
                [
                    least_solution(step[:, :n], step[:, n:], S[:n, :n], -S[n:, n:], S[:n, n:])
                    for step, S in zip(steps, strict, strict=True)
                ]
            )
        except np.linalg.LinAlgError:  # a peak lies between two of the frequencies
            return None
        P = P / np.outer(per_state, per_state) / self.contraction**2
        return {
            "contraction": float(self.contraction),
            "steepness": problem.steepness,
            "weights": found.weights.tolist(),
            "sizes": found.sizes.tolist(),
            "P": ((P + P.swapaxes(1, 2)) / 2).tolist(),
        }
