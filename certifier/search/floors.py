"""The cycles behind the floors of the ultimate bound and of each tracking error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.lower_bounds.cycle import (
    MOST_ENTRIES,
    Course,
    error_bounds,
    error_columns,
)
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.search.modelling import floats
from todkit.certifier.solver.lower_bounds.cycle import Cycle, Track, highest_cycle
from todkit.runtime.arrays import Array

_MOST_SAMPLES = 2000
_MOST_CORNERS = 5
"""Any cycle gives a true floor, so these only trade its height for time."""
_TIME_CONSTANTS = 5
"""In a cycle this long the errors build up to within 1% of their most."""


@dataclass(frozen=True)
class Cycles:
    records: list[dict[str, Any]]
    """As a certificate stores them."""
    heights: Array
    """About what they reach: in counts for each sensor that follows a target, or else in |x|."""


def worst_cycles(loop: LinearLoop, decay_rate: float) -> Cycles | None:
    """None if no error moves the loop, or no cycle is found."""
    followers, n = loop.firmware.followers, loop.layout.size
    if not error_bounds(loop).any() and not loop.equilibrium_moves:
        return None
    wanted = 4 * n + _TIME_CONSTANTS / (1 - decay_rate)
    samples = int(min(wanted, _MOST_SAMPLES, MOST_ENTRIES / 2 / n))
    records, heights = [], []
    count = len(loop.plant.models)
    corners = np.unique(np.linspace(0, count - 1, _MOST_CORNERS).round().astype(int))
    courses = [Course(loop, int(k), Fraction(bool(loop.plant.latency))) for k in corners]
    for sensor in (*followers, None):
        options = [option for course in courses for option in _tracks(course, sensor)]
        cycle = highest_cycle([track for track, _ in options], samples, loop.plant.max_lost)
        if cycle is None:
            return None
        record = next(record for track, record in options if track is cycle.track)
        records.append(record | {"scale": cycle.scale, "runs": _runs(loop, cycle)})
        heights.append(cycle.height)
    return Cycles(records, np.array(heights[: len(followers) or 1]))


def _kinds(loop: LinearLoop) -> list[tuple[int, Fraction]]:
    """Whether the sample is lost, and its level: the top of each mode, and a schedule's middle."""
    levels = list(loop.firmware.levels)
    if loop.firmware.scheduled:
        levels.insert(1, Fraction(float(sum(levels) / 2)))
    lossy = loop.plant.max_lost > 0 and not loop.layout.has_twin
    return [(0, level) for level in levels] + [(1, levels[0])] * lossy


def _tracks(course: Course, sensor: int | None) -> Iterator[tuple[Track, dict[str, Any]]]:
    """For the settings that matter to this sensor's tracking error, or to |x|."""
    loop, equilibrium = course.loop, course.equilibrium
    firmware, ny = loop.firmware, len(loop.C)
    kinds, C, solution = _kinds(loop), floats(course.steps[0].C), floats(equilibrium.maps[0])
    steps = [course.steps[lost] for lost, _ in kinds]
    gains = [firmware.gain_at(level) for _, level in kinds]
    A, B = zip(*(step.closed(loop, K) for step, K in zip(steps, gains, strict=True)), strict=True)
    G, K = (
        floats([error_columns(loop, *each) for each in zip(steps, gains, strict=True)]),
        floats(gains),
    )
    lost = np.array([bool(lost) for lost, _ in kinds])
    on_z = K[..., ny:] @ floats(loop.controller_state)
    if lost.any():
        on_z[-1] += K[-1, :, :ny] @ floats(loop.part(loop.layout.kept))
    levels = floats([level for _, level in kinds])  # type: ignore[misc]
    rows, steady_rows = floats(loop.plant_state), floats(equilibrium.x) * (not firmware.followers)
    if sensor is not None:
        rows, steady_rows = C[[sensor]], floats(equilibrium.y[[sensor]])
    carried = np.abs(K[..., ny:]).max(axis=0).sum(axis=1) / 2 * (not firmware.roundoff)
    none = np.zeros(0)
    plain = Track(
        A=floats(list(A)),
        B=floats(list(B)),
        G=G,
        spread=np.outer(levels, floats(firmware.weight)),
        spoke=levels > levels[0],
        lost=lost,
        C=C,
        bounds=floats(error_bounds(loop).sum(axis=0)),
        rows=rows,
        **dict.fromkeys(("drift", "steady", "law", "headroom", "offset"), none),
    )
    for setting in _settings(course, np.vstack([steady_rows, floats(equilibrium.y)]) @ solution):
        s = solution @ setting
        moved = (K - K[0]) @ floats(np.vstack([equilibrium.y, equilibrium.state])) @ s
        u, low, high = (
            floats(equilibrium.u) @ s,
            floats(firmware.actuator_low),
            floats(firmware.actuator_high),
        )
        track = replace(
            plain,
            drift=(G[..., : len(u)] @ moved[..., None])[..., 0],
            steady=floats(equilibrium.y) @ s,
            law=np.concatenate(
                [on_z, K[..., :ny] * ~lost[:, None, None], moved[..., None]], axis=2
            ),
            headroom=np.minimum(high - u, u - low) - carried,
            offset=steady_rows @ s,
        )
        yield (
            track,
            {"corner": course.corner, "late": int(course.late), "setting": setting.tolist()},
        )


def _settings(course: Course, effect: Array) -> list[Array]:
    """The middle of the targets and loads, with its headroom, and the ends with most effect."""
    low, high = floats(course.equilibrium.low), floats(course.equilibrium.high)
    middle, half = (low + high) / 2, (high - low) / 2 * (1 - 1e-9)
    effect = effect * np.maximum(-low, high)
    if not effect.size or np.abs(effect).max() < 1e-6:
        return [middle]
    signs = np.sign(effect[np.abs(effect).sum(axis=1).argmax()])
    # An end may leave the outputs no headroom.
    return [middle, *(middle + a * b * signs * half for a, b in product((1, -1), (1, 0.9)))]


def _runs(loop: LinearLoop, cycle: Cycle) -> list[list[float]]:
    kinds, rows = _kinds(loop), np.column_stack([cycle.kind, cycle.signs]).astype(int)
    first = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    counts = np.diff(first, append=len(rows)).tolist()
    return [
        [count, kinds[kind][0], float(kinds[kind][1]), *signs]
        for count, (kind, *signs) in zip(counts, rows[first].tolist(), strict=True)
    ]
