"""Single plants at the vertices of a box, in floating point. They guide the cuts."""

import math
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.companion.cell import Cell, one_plant
from todkit.certifier.checker.companion.convergence import System
from todkit.certifier.checker.companion.settling import Settled, Settling
from todkit.certifier.checker.plant.tolerance import SIDES, Box, corners_in
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.search.failures import Failed, Kind
from todkit.certifier.search.modelling import floats

Point = tuple[int, Fraction, Fraction, Fraction]
"""A corner, and the factors on gain, lags and dead time."""

ORDINARY = Fraction(1)
"""The steepness of the trigger's own bound on its relative error."""

_TIME_CONSTANTS = 9
"""Of the slowest pole, in an impulse response. The tail is then a ten-thousandth."""
_STEEPEST = 2.0
_READINGS_MARGIN = 1.1
_HEADROOM_USED = 0.985
"""A cell's bound on v is a little above those of its vertices."""
_STEEPNESS_STEPS = 64


class Plants:
    def __init__(self, loop: LinearLoop) -> None:
        self.loop, self.whole = loop, Box.of(loop.stated)
        steps = [floats(System(self._cell(p), Fraction(0)).steps[0]) for p in self._in(self.whole)]
        slowest = max(np.abs(np.linalg.eigvals(step[:, : len(step)])).max() for step in steps)
        if slowest >= 1:
            raise Failed(Kind.NOT_FOUND, "the linear loop is unstable on a stated plant")
        samples = _TIME_CONSTANTS / (1 - slowest) + 2 * loop.layout.size
        unit = 2 ** max(int(math.log2(samples)) - 2, 1)  # for a length that the FFT likes
        self.horizon: int = unit * math.ceil(samples / unit)
        self._settlings: dict[tuple[Point, Fraction], Settling] = {}
        self.quietest = self._quietest()
        """The steepness at which the companion has no relative error left, if there is one."""

    def figure(self, settled: Settled) -> float:
        errors = (settled.y * floats(self.loop.plant.sensor_unit))[
            list(self.loop.firmware.followers)
        ]
        return float(max(errors, default=np.linalg.norm(settled.x)))

    def worst(self, box: Box, steepness: Fraction) -> float:
        """The largest figure at a vertex. Or it raises, if one has no bound."""
        return max(
            self.figure(self._estimate(p, steepness, saturating=True)) for p in self._in(box)
        )

    def needed_steepness(self, box: Box) -> Fraction | None:
        """The least with which the companion saturates at no vertex. None if there is none."""
        share = 0.0
        for point in self._in(box):
            plain, quiet = (self._estimate(point, each).v for each in (ORDINARY, self.quietest))
            over = plain - _HEADROOM_USED * floats(self._cell(point).headroom)
            if np.any(over > plain - quiet):
                return None
            share = max(share, *(over / np.where(over > 0, plain - quiet, 1)))
        return _in_steps(1 + share * float(self.quietest - 1))

    def for_floor(self) -> dict[str, Any]:
        points = self._in(self.whole)
        corner, *factors = max(
            points, key=lambda point: self.figure(self._estimate(point, ORDINARY))
        )
        return {"corner": corner, **dict(zip(SIDES, map(float, factors), strict=False))}

    def widths(self, box: Box) -> dict[str, float]:
        """Of each side that can be cut, as a share of its size."""
        spans = {side: getattr(box, side) for side in SIDES[:3]}
        widths = {side: float((high - low) / high) for side, (low, high) in spans.items()}
        widths["dead_time"] /= 2  # a loop is less sensitive to it
        corners = floats(corners_in(self.loop.stated, box))
        largest = np.abs(floats(self.loop.stated.models)).max(axis=0)
        widths["corners"] = np.max(np.ptp(corners, axis=0) / np.where(largest > 0, largest, 1))
        return {side: width for side, width in widths.items() if width}

    def _quietest(self) -> Fraction:
        errors = self._cell(self._in(self.whole)[0]).errors
        signals = [self._estimate(point, ORDINARY).signals for point in self._in(self.whole)]
        relative = np.max(signals @ floats(errors.reading * errors.spread), axis=0)
        # With a steepness s, the relative error is s times that, less (s - 1) times `gained`.
        gained = floats(errors.quiet(Fraction(2)))
        used = (relative > 0) & (gained > _READINGS_MARGIN * relative)
        wanted = gained[used] / (gained - _READINGS_MARGIN * relative)[used]
        return _in_steps(min(max(wanted, default=1), _STEEPEST))

    def _in(self, box: Box) -> list[Point]:
        gain, lags, dead_time = (sorted(set(side)) for side in (box.gain, box.lags, box.dead_time))
        return list(product(range(len(self.loop.stated.models)), gain, lags, dead_time))

    def _cell(self, point: Point) -> Cell:
        return self.loop.once(_cell_at, point)

    def _estimate(self, point: Point, steepness: Fraction, saturating: bool = False) -> Settled:
        if (key := (point, steepness)) not in self._settlings:
            self._settlings[key] = Settling(self.loop, self._cell(point), self.horizon, steepness)
        settling = self._settlings[key]
        return settling.estimate(settling.headroom) if saturating else settling.linear


def _cell_at(loop: LinearLoop, point: Point) -> Cell:
    return Cell(loop, *one_plant(loop.stated, *point))


def _in_steps(steepness: float) -> Fraction:
    return Fraction(math.ceil(steepness * _STEEPNESS_STEPS), _STEEPNESS_STEPS)
