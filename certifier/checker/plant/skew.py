"""Nodes on a bus read up to `skew` after the sample, each at an instant of its own.

A reading that is d late is C x + d C x', but for a remainder of second order. So it lies between
the readings at the two ends of the window, and a small gap.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from todkit.certifier.checker.exact import Rationals, require, rounded_up, solution_above, zeros
from todkit.certifier.checker.plant.enclosure import acting_at_the_sample, history_of
from todkit.certifier.checker.plant.statement import Statement

MOST_NODES = 8


@dataclass(frozen=True)
class LateReadings:
    """What being late adds to C x is within `gap` of a mix of the `shifts`, entry by entry.

    Both act on [x, the earlier u from the oldest on], and `load` bounds what varying loads add.
    """

    shifts: list[Rationals]
    gap: Rationals
    load: Rationals


def late_readings(plant: Statement, nodes: Rationals, degree: int) -> LateReadings:
    """`nodes` holds each sensor's. At `degree` 0 all is left to the gap."""
    nx, nu, ny, history = plant.states, len(plant.actuator_unit), len(nodes), history_of(plant)
    width = nx + history * nu
    if not plant.skew:
        return LateReadings([zeros(ny, width)], zeros(ny, width), zeros(ny))
    ages = acting_at_the_sample(plant)

    def speed(model: Rationals) -> Rationals:
        """x' from the same and the loads, as if all the u that may act did so at once."""
        u = [model[:, nx : nx + nu] * (age in ages) for age in range(history, 0, -1)]
        return np.hstack([model[:, :nx], *u, model[:, nx + nu :]])

    slope = plant.outputs[0] @ speed(plant.models[0]) * degree
    slope[:, width if len(ages) == 1 else nx :] = 0
    pairs = list(product(plant.outputs, plant.models))
    first_order = np.max([abs(C @ speed(model) - slope) for C, model in pairs], axis=0)
    # By time t, x has moved by t (|[A, B, W]| |[x, u, load]| + |A| times that move) at most.
    fastest = plant.skew * np.max([abs(speed(model)) for model in plant.models], axis=0)
    moved = [solution_above(fastest[:, :nx], a) if a.any() else a for a in fastest.T]
    slow = all(column is not None for column in moved)
    require(slow, "the plant moves too far in the time within which the nodes read")
    bend = np.max([abs(C @ model[:, :nx]) for C, model in pairs], axis=0)
    gap = rounded_up(plant.skew * (first_order + bend @ np.array(moved).T / 2))

    moving = sorted({nodes[i] for i in np.flatnonzero(slope.any(axis=1))})
    require(len(moving) <= MOST_NODES, "the nodes have too many cases to check")
    shifts = []
    for late in product((0, 1), repeat=len(moving)):
        each = [dict(zip(moving, late, strict=True)).get(node, 0) for node in nodes]
        shifts.append(plant.skew * np.array(each, dtype=object)[:, None] * slope[:, :width])
    return LateReadings(shifts, gap[:, :width], gap[:, width:] @ plant.load_varying)
