"""How finely to enclose a continuous plant's corners and timing in a polytope of sampled ones."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.plant.enclosure import Fineness
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.steps import all_steps
from todkit.certifier.search.failures import FAILURES
from todkit.certifier.search.modelling import build_model, floats
from todkit.certifier.solver.numerics import lyapunov
from todkit.runtime.arrays import Array

_MOST_MOTIONS = 200
"""Each one multiplies the inequalities that the checker must decide."""
_NEGLIGIBLE = 2e-3
"""The share of the margin of stability that the discretisation error may take."""
_FEW = 16
"""Above this many cases, it takes more of the margin to justify twice as many."""
_CLOSER = 0.9
"""A finer enclosure must bring the error down to this share."""
_REFINEMENTS = 2


def well_enclosed(loop: LinearLoop) -> LinearLoop:
    """The loop with the coarsest enclosure whose error is negligible, or the finest affordable."""
    with suppress(*FAILURES), np.errstate(all="ignore"):
        if not loop.plant.continuous or len(loop.motions.matrices) == 1:
            return loop
        nominal = next(all_steps(loop, plants=[(loop.motions.matrices[0], loop.C)]))
        model = build_model(loop, steps=[nominal])
        if (radius := model.nominal_radius().max()) >= 1:
            return loop
        basis = model.basis()
        A = basis @ model.closed()[:, 0] @ np.linalg.inv(basis) / ((1 + radius) / 2)
        P = basis.T @ np.mean([lyapunov(a, np.eye(len(a))) for a in A], axis=0) @ basis

        def error(enclosed: LinearLoop) -> float:
            return discretisation_error(enclosed, P)

        while error(loop) > _NEGLIGIBLE * (1 - radius) * max(1, _cases(loop) / _FEW) ** 2:
            closer = min(_finer(loop), key=error, default=loop)
            if error(closer) > _CLOSER * error(loop):
                break
            loop = closer
    return loop


def refinements(loop: LinearLoop) -> Iterator[LinearLoop]:
    """Ever closer enclosures: each is finer in two ways if that is affordable, or else in one."""
    for _ in range(_REFINEMENTS):
        if not (choices := _finer(loop)):
            return
        twice = _finer(choices[0]) if len(choices) > 1 else []
        yield (loop := (twice or choices)[-1])


def _cases(loop: LinearLoop) -> int:
    """Weighed by the sensors, since each one doubles the vertices of the trigger."""
    weight = 2 ** min(len(loop.C) - 1, 3) * (1 + loop.plant.max_lost) * (loop.plant.latency > 0)
    return len(loop.motions.matrices) * len(loop.outputs) * max(weight, 1)


def _finer(loop: LinearLoop) -> list[LinearLoop]:
    """One step finer over the corners, over time and over the skew, where that gains anything."""
    now, found = loop.fineness, []
    by_corner = (
        {"corner_degree": 2} if now.corner_degree == 1 else {"corner_cuts": now.corner_cuts + 1}
    )
    by_time = {"time_degree": 2} if now.time_degree == 1 else {"time_cuts": now.time_cuts + 1}
    for change in (by_corner, by_time, {"skew_degree": 1}):
        with suppress(Rejected):
            other = replace(loop, fineness=Fineness.read(vars(now) | change))
            motions = len(other.motions.matrices) * len(other.late_readings.shifts)
            if _cases(loop) < _cases(other) and motions <= _MOST_MOTIONS:
                found.append(other)
    return found


def discretisation_error(loop: LinearLoop, P: Array) -> float:
    """Roughly the share that the enclosure's gap adds to the Lyapunov norm of P, in one sample."""
    plant, nu, ny = loop.plant, len(loop.output_bias), len(loop.C)
    gap = floats(loop.motions.gap)
    if not gap.any():
        return 0.0
    scale = np.sqrt(np.diag(P))
    inverse = np.linalg.inv(P / scale / scale[:, None]) / scale / scale[:, None]
    laws = floats(loop.firmware.gains) @ floats(np.vstack([loop.C, loop.controller_state]))
    spread = 1 + float(max(loop.firmware.weight) * loop.highest_level) * np.sqrt(ny)
    u = np.sqrt(((laws @ inverse) * laws).sum(axis=2)).max(axis=0) * floats(plant.actuator_unit)
    each = np.sqrt(np.diag(inverse))
    earlier = each[loop.layout.queue].reshape(-1, nu)[::-1].ravel()
    reach = np.concatenate([each[: plant.states], spread * u, earlier])
    moved = float(scale[: plant.states] @ gap[:, : len(reach)] @ reach)
    if not plant.skew:
        return moved
    step = next(all_steps(loop, plants=[(loop.motions.matrices[0], loop.C)]))
    B = floats([step.closed(loop, gain)[1] for gain in loop.firmware.gains])
    per_count = np.sqrt((B * (P @ B)).sum(axis=1)).max(axis=0)
    return moved + float(per_count @ floats(loop.late_readings.gap) @ each)
