"""A box of doubt in gain, lags and dead time, as a polytope of plants.

With m integrators, the factors g on the gain and l on the lags turn [A, B] into
[A / l, B g l^(m - 1)]. That is affine in g, and for m = 0 or 1 also in 1 / l.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

import numpy as np

from todkit.certifier.checker.exact import Rationals, require
from todkit.certifier.checker.plant.enclosure import Span, halves, pieces
from todkit.certifier.checker.plant.statement import Statement

SIDES = ("gain", "lags", "dead_time", "corners")


@dataclass(frozen=True)
class Box:
    """Some of the stated plants: the least and the most of each factor."""

    gain: Span
    lags: Span
    dead_time: Span
    corners: tuple[int, ...] = ()
    """Which half was kept at each cut of the corners' polytope."""

    @staticmethod
    def of(plant: Statement) -> "Box":
        doubt = plant.tolerance
        shares = doubt.gain, doubt.lags, doubt.dead_time * bool(plant.dead_time)
        gain, lags, dead_time = ((1 - share, 1 + share) for share in shares)
        return Box(gain, lags, dead_time)

    def cut(self, side: str) -> tuple["Box", "Box"]:
        require(side in SIDES, "the plants are cut along no known side")
        if side == "corners":
            first, second = (replace(self, corners=(*self.corners, half)) for half in (0, 1))
            return first, second
        low, high = getattr(self, side)
        middle = (low + high) / 2
        return replace(self, **{side: (low, middle)}), replace(self, **{side: (middle, high)})


def corners_in(plant: Statement, box: Box) -> list[Rationals]:
    (piece,) = pieces(plant.models, 0)
    require(len(piece) > 1 or not box.corners, "one plant cannot be cut into corners")
    whole = piece
    for half in box.corners:
        piece = halves(piece, whole)[half]
    return piece


def vertices(plant: Statement, models: list[Rationals], box: Box) -> list[Rationals]:
    """Each [A, B, W] at each vertex of the box, or of a polytope around it if it is curved."""
    nx, nu, doubt = plant.states, len(plant.actuator_unit), plant.tolerance
    found = []
    for model, gain, (speed, drive) in product(
        models, sorted(set(box.gain)), _speeds_and_drives(box.lags, doubt.integrators)
    ):
        A, B, W = np.split(model, [nx, nx + nu], axis=1)
        on_loads = gain if doubt.loads_at_input else 1
        found.append(np.hstack([A * speed, B * (gain * drive), W * (on_loads * drive)]))
    return found


def steady(plant: Statement, box: Box) -> Statement:
    """Fewer corners, whose mixes have every equilibrium of the box.

    A factor on the whole of [A, B, W] moves no equilibrium, so the lags at most act as a gain.
    """
    nx, nu, doubt, found = plant.states, len(plant.actuator_unit), plant.tolerance, []
    factors = sorted({(g * lag**doubt.integrators, g) for g in box.gain for lag in box.lags})
    if doubt.loads_at_input or not len(plant.load_low):  # then they all lie on one line
        factors = [factors[0], factors[-1]]
    for model, (factor, gain) in product(corners_in(plant, box), factors):
        A, B, W = np.split(model, [nx, nx + nu], axis=1)
        found.append(np.hstack([A, B * factor, W * factor / (1 if doubt.loads_at_input else gain)]))
    return replace(plant, models=pieces(found, 0)[0])


def is_curved(plant: Statement) -> bool:
    """Some of `vertices` are then no stated plants."""
    return len(_speeds_and_drives(Box.of(plant).lags, plant.tolerance.integrators)) > 2


def enclosing(plant: Statement) -> Statement:
    """A statement with no tolerance, reports or relay, which has every stated plant and delay.

    The doubt about the dead time becomes a latency. The stated models stay first.
    """
    box, count = Box.of(plant), len(plant.models)
    shortest, longest = (plant.dead_time * factor for factor in box.dead_time)
    more = (
        vertices(plant, plant.models, box) if plant.tolerance.gain or plant.tolerance.lags else []
    )
    return replace(
        plant,
        models=[*plant.models, *more],
        outputs=[*plant.outputs, *(C for C in plant.outputs for _ in range(len(more) // count))],
        dead_time=shortest,
        latency=longest - shortest + (0 if plant.reports else plant.latency),
        max_lost=0 if plant.reports else plant.max_lost,
    )


def _speeds_and_drives(lags: Span, integrators: int) -> list[tuple[Fraction, Fraction]]:
    """Points whose hull holds (1 / l, l^(m - 1)): its ends, and where their tangents meet."""
    power = 1 - integrators
    ends = [(1 / lag, lag**-power) for lag in sorted(set(lags))]
    if power in (0, 1) or len(ends) == 1:
        return ends
    (s, d), (t, e) = ends
    slope, other = power * d / s, power * e / t
    meeting = (e - d + slope * s - other * t) / (slope - other)
    return [*ends, (meeting, d + slope * (meeting - s))]
