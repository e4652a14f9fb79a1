"""From bounds at the samples to bounds at all times, for a continuous plant."""

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    eye,
    proposed,
    rounded_up,
)
from todkit.certifier.checker.plant.enclosure import load_remainder, pieces
from todkit.certifier.checker.plant.exponential import hold_bounds
from todkit.certifier.checker.plant.statement import Statement


def between_samples(
    plant: Statement, cuts: int, switches: int, x: Rationals, y: Rationals, u: Rationals
) -> tuple[Rationals, Rationals]:
    """Bounds on |x| and |C x| at all times, from those on x and y at the samples and on u.

    The input changes up to `switches` times within a sample.
    """
    nx, longest = plant.states, plant.periods[1]
    peaks = [hold_bounds(piece, longest)[0] for piece in pieces(plant.models, cuts)]
    # Each change of u starts a step response of its own, of twice the height at most.
    ahead = np.max(peaks, axis=0) @ np.concatenate([x, (1 + 2 * switches) * u, plant.load_varying])
    for _ in range(3):
        # Any instant is also within half a period of a sample, and the speed is bounded.
        given = np.concatenate([ahead, u, plant.load_varying])
        speed = np.max([abs(model) @ given for model in plant.models], axis=0)
        ahead = rounded_up(np.minimum(ahead, x + longest / 2 * speed))
    ahead = np.minimum(ahead, x + _sag(plant, switches, eye(nx), ahead, u))
    given = np.concatenate([ahead[:nx], u, plant.load_varying])
    outputs = list({tuple(C.flat): C for C in plant.outputs}.values())
    direct = np.max([abs(C) @ ahead for C in outputs], axis=0)
    speed = np.max([abs(C @ model) @ given for C in outputs for model in plant.models], axis=0)
    sag = np.max([_sag(plant, switches, C, ahead, u) for C in outputs], axis=0)
    y = np.minimum(direct, y + np.minimum(longest / 2 * speed, sag))
    # So far the load was constant within the sample.
    more = load_remainder(plant, cuts) @ plant.load_varying
    return ahead + more, y + np.max([abs(C) @ more for C in outputs], axis=0)


def _sag(plant: Statement, switches: int, C: Rationals, x: Rationals, u: Rationals) -> Rationals:
    """How far each y = c x can go beyond both of its ends in a sample, with |x| bounded throughout.

    For any k, y'' + k y' = c (A + k I) x' between two changes of u, and y' jumps at each. The left
    side's Green's function is at most s (T - s) / T, so k is free to cancel what it can.
    """
    nx, period = plant.states, plant.periods[1]
    given = np.concatenate([x, u, plant.load_varying])
    speed = rounded_up(np.max([abs(model) @ given for model in plant.models], axis=0))
    rows, weight = C.astype(np.float64), (speed / (max(speed) or 1)).astype(np.float64) ** 2
    bends, jumps = [], []
    for model in plant.models:
        moving = (Exact.of(C) @ Exact.of(model)).entries()
        along = (moving[:, :nx].astype(np.float64) * rows) @ weight
        k = proposed(-along / (rows**2 @ weight + 1e-300))
        bends.append(abs(moving[:, :nx] + k[:, None] * C) @ speed)
        jumps.append(abs(moving[:, nx : nx + len(u)]) @ (2 * u) * switches)
    return rounded_up(period**2 / 6 * np.max(bends, axis=0) + period / 4 * np.max(jumps, axis=0))
