"""The loop's equilibrium, for a constant target and a steady load.

There s = [x, the controller's state, u, y] solves J s + N p = 0, which is (3), with
p = [target, load]. J and N are affine in the plant, whatever its period, its delays and its link.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import numpy.typing as npt

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    Rejected,
    eye,
    proposed,
    rounded_up,
    solution_above,
    zeros,
)
from todkit.certifier.checker.firmware import Firmware
from todkit.certifier.checker.plant.enclosure import pieces
from todkit.certifier.checker.plant.statement import Statement

_CUTS = (0, 2, 4, 6)
_CLOSE = 0.1
_ROUNDING = 1e-13
"""Of the largest entry: what solving in doubles may put between two equal maps."""


@dataclass(frozen=True)
class Equilibrium:
    """s lies within `leftover` of a mix of the `maps` times p, for a p from `low` to `high`."""

    maps: list[Rationals]
    leftover: Rationals
    low: Rationals
    high: Rationals
    x: Rationals
    state: Rationals
    u: Rationals
    y: Rationals
    """These pick their part of s. y is the reading less its centre. All but x are in counts."""

    def span(self, rows: Rationals, direct: Rationals | None = None) -> tuple[Rationals, Rationals]:
        """The least and the most of rows s + direct target."""
        slopes = np.array([rows @ Z for Z in self.maps])
        if direct is not None:
            slopes[:, :, : direct.shape[1]] += direct
        ends = np.array([slopes * self.low, slopes * self.high])
        more = abs(rows) @ self.leftover
        least, most = ends.min(axis=0).sum(axis=2), ends.max(axis=0).sum(axis=2)
        return least.min(axis=0) - more, most.max(axis=0) + more

    def most(self, rows: Rationals, direct: Rationals | None = None) -> Rationals:
        """The largest magnitude of the same."""
        least, most = self.span(rows, direct)
        return np.asarray(np.maximum(-least, most))

    def thinned(self) -> "Equilibrium":
        """With only the two outer maps, if all lie on one line. They do under a doubtful gain."""
        if len(self.maps) <= 2:
            return self
        maps, largest = np.array(self.maps), np.maximum(-self.low, self.high)
        points = (maps * largest).astype(np.float64).reshape(len(maps), -1)
        first = np.abs(points - points[0]).sum(axis=1).argmax()
        last = np.abs(points - points[first]).sum(axis=1).argmax()
        line = points[last] - points[first]
        shares = proposed(np.clip((points - points[first]) @ line / (line @ line or 1), 0, 1))
        on_line = maps[first] + shares[:, None, None] * (maps[last] - maps[first])
        off = rounded_up((abs(maps - on_line) @ largest).max(axis=0))
        if np.any(off > self.leftover / 100 + _ROUNDING * np.abs(points).max()):
            return self
        return replace(self, maps=[maps[first], maps[last]], leftover=self.leftover + off)


def find_equilibrium(firmware: Firmware, plant: Statement, passing: bool) -> Equilibrium:
    """With `passing`, for every working set point, and not for the targets alone."""
    low, high = firmware.target_low, firmware.target_high
    if passing:
        low, high = firmware.working_low, firmware.working_high
    low, high = np.concatenate([low, plant.load_low]), np.concatenate([high, plant.load_high])
    lengths = [plant.states, len(firmware.dynamics), len(plant.actuator_unit), len(plant.noise)]
    size, largest = sum(lengths), np.maximum(-low, high)
    parts = np.split(eye(size), np.cumsum(lengths[:-1]))
    if not largest.any():
        return Equilibrium([zeros(size, len(low))], zeros(size), low, high, *parts)
    best = None
    for cuts in _CUTS if len(plant.models) > 1 else (0,):
        solved = [_solve(firmware, plant, piece, largest) for piece in pieces(plant.models, cuts)]
        found = [each for each in solved if each is not None]
        if len(found) == len(solved):
            maps = [Z for each, _, _ in found for Z in each]
            best = Equilibrium(maps, np.max([each[1] for each in found], axis=0), low, high, *parts)
            if max(each[2] for each in found) <= _CLOSE:
                break
    if best is None:
        raise Rejected("the loop has no equilibrium that can be bounded for every plant")
    return best


def equations(firmware: Firmware, plant: Statement, model: Rationals, C: Rationals) -> Rationals:
    """[J, N] for one [A, B, W] and one C."""
    ny, nx = C.shape
    nu, nc, nt = len(plant.actuator_unit), len(firmware.dynamics), len(firmware.followers)
    lengths = [nx, nc, nu, ny, nt, len(plant.load_low)]
    x, state, u, y, target, load = np.split(eye(sum(lengths)), np.cumsum(lengths[:-1]))
    held = np.vstack([y, state])
    moved = _times(model, np.vstack([x, u * plant.actuator_unit[:, None], load]))
    return np.vstack(
        [
            moved if plant.continuous else moved - x,
            _times(firmware.dynamics, held),
            _times(firmware.gains[0], held) + _times(firmware.feedforward, target) - u,
            _times(C / plant.sensor_unit[:, None], x) - _times(firmware.centring, target) - y,
        ]
    )


def _solve(
    firmware: Firmware, plant: Statement, piece: list[Rationals], largest: Rationals
) -> tuple[list[Rationals], Rationals, float] | None:
    """Maps, leftover, and roughly how far the piece's plants are from its middle one.

    For any R and Z, the error e = s - Z p obeys e = -R (J Z + N) p + (I - R J) e (Krawczyk).
    """
    cases = list(_cases(firmware, plant, piece))
    size = len(cases[0])
    middle = np.mean([case.astype(np.float64) for case in cases], axis=0)
    try:
        guess = inverse(middle[:, :size])
    except np.linalg.LinAlgError:
        return None
    R, Z = Exact.of(proposed(guess)), proposed(-guess @ middle[:, size:])
    shifts, spreads = [], []
    for case in cases:
        pulled = R @ Exact.of(case)
        shifts.append(-(pulled @ Exact.of(np.vstack([Z, eye(len(largest))]))).entries())
        spreads.append(abs(eye(size) - pulled.entries()[:, :size]))
    spread = rounded_up(np.max(spreads, axis=0))
    error = solution_above(spread, np.max([abs(shift) @ largest for shift in shifts], axis=0))
    if error is None:
        return None
    far = np.abs(np.linalg.eigvals(spread.astype(np.float64))).max()
    exact = [Z + shift for shift in shifts]
    short = [proposed(each.astype(np.float64)) for each in exact]
    cut_off = np.max([abs(a - b) @ largest for a, b in zip(exact, short, strict=True)], axis=0)
    return short, rounded_up(spread @ error + cut_off), float(far)


def _cases(firmware: Firmware, plant: Statement, piece: list[Rationals]) -> Iterator[Rationals]:
    for C in {tuple(C.flat): C for C in plant.outputs}.values():
        for model in piece:
            yield equations(firmware, plant, model, C)


def inverse(J: npt.NDArray[np.float64]) -> Rationals:
    """A proposal, with the units taken out first."""
    rows, columns = np.ones(len(J)), np.ones(len(J))
    with np.errstate(all="ignore"):
        for _ in range(8):
            rows = 1 / np.abs(J * columns).max(axis=1)
            columns = 1 / np.abs(rows[:, None] * J).max(axis=0)
        found = columns[:, None] * np.linalg.inv(rows[:, None] * J * columns) * rows
    if not np.isfinite(found).all():
        raise np.linalg.LinAlgError
    return found


def _times(matrix: Rationals, rows: Rationals) -> Rationals:
    if not matrix.size:
        return zeros(len(matrix), rows.shape[1])
    return (Exact.of(matrix * Fraction(1)) @ Exact.of(rows)).entries()
