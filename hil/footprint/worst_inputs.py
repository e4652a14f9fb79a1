"""Readings built to take a sample's longest path, idle or not.

Two paths can be the longest. In one, every channel takes the lead in turn, and the winner's E needs
a division. In the other, every channel is urgent. Along both, division, saturation and soft
floating point take a time that depends on the data, so a seeded search then varies that.

A header of version 2 has more paths, which lie on top of those: a new target, the law's first
sample, and a reading that is many turns round.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.native.kernel import Kernel, Sample
from todkit.runtime.progress import Progress
from todkit.runtime.rounding.flashed import Flashed

_BUILT = 96
_CLIMBS = 300
_MOST_WORK = 20_000_000
"""Instructions or cycles, after which a large design's search stops."""


@dataclass(frozen=True)
class Case:
    """Move to `start`, then give each channel the ratio E' that `share` names."""

    start: Array
    """Readings, as signed shares of the largest useful ones."""
    share: Array
    """0 is `lower` and 1 is `upper`; -1 is an E' of zero."""
    outward: Array
    """1 where the reading grows, -1 where it shrinks."""
    targets: tuple[Array | None, Array | None] = (None, None)
    """Asked for with each of the two moves, as shares of their ranges."""
    restart: bool = False
    turns: float = 0
    """Added to a reading that wraps, as a signed share of the most that it can take."""


@dataclass(frozen=True)
class Trial:
    """One sample, and what the kernel in this process makes of it."""

    restart: bool
    """Both roles start again first."""
    target: Array | None
    reading: Array
    expected: Sample


Step = Callable[[Trial], tuple[int, int, Array]]
"""Run a sample; returns the count, the mask of channels sent and the trigger's held values."""


@dataclass(frozen=True)
class Counts:
    idle: int
    after_message: int
    worst: int


def longest_paths(flashed: Flashed, step: Step, progress: Progress) -> Counts:
    rng, extra = np.random.default_rng(0), np.random.default_rng(1)
    best: dict[str, tuple[int, Case]] = {}
    was_silent, work = True, 0
    kernel, working = Kernel(flashed), np.zeros(len(flashed.design.followers))

    def play(case: Case) -> None:
        nonlocal was_silent, work, kernel, working
        held, restart, aims = np.zeros(len(case.start)), case.restart, list(case.targets)
        if restart:
            kernel, working = Kernel(flashed), 0 * working
        # Below `upper` one channel speaks at a time, so reaching the start may take a while.
        moves: list[Array | None] = [None, case.share, *[case.share % 1 - 1] * 3]
        waited = 0
        while moves:
            first_try = len(aims) == len(moves) - 3 > 0
            target = _target(flashed, aims.pop(0) if first_try else None)
            if target is not None:
                kernel.setpoint(target)
            reading = _reading(flashed, case, moves[0], held, working, target)
            expected = kernel.step(reading)
            count, sent, held = step(Trial(restart, target, reading, expected))
            steered = restart or target is not None or np.any(expected.setpoint != working)
            kind = "worst" if sent or steered else "idle" if was_silent else "after_message"
            if count > best.get(kind, (0,))[0]:
                best[kind] = count, case
            was_silent, work, waited = not sent, work + count, waited + 1
            restart, working = False, expected.setpoint
            if moves[0] is not None or not sent or waited > len(held):
                moves.pop(0)

    for number in range(_BUILT + _CLIMBS):
        done = max(number / (_BUILT + _CLIMBS), work / _MOST_WORK)
        if done >= 1 and number >= 8:
            break
        progress("searching for the longest path", min(done, 1))
        if number < _BUILT:
            case = _built(number, flashed.design.sensor_count, rng)
        else:
            case = _varied(best.get("worst" if number % 4 else "idle", best["worst"])[1], rng)
        # Some cases are left plain, or a set point that slews would never stand still.
        if flashed.version > 1 and number % 4 and (number < _BUILT or extra.random() < 0.3):
            case = _steered(case, len(working), extra)
        play(case)
    idle, after, worst = (best.get(k, (0,))[0] for k in ("idle", "after_message", "worst"))
    return Counts(idle or after, max(idle, after), max(idle, after, worst))


def _built(number: int, count: int, rng: np.random.Generator) -> Case:
    """A contest in either order, with none, some or all of the channels urgent."""
    signs = [np.ones(count), -np.ones(count), rng.choice([-1.0, 1.0], count)]
    share = np.sort(rng.uniform(0.02, 0.98, count))
    pattern = number // 2 % 6
    if pattern != 5:
        share = share[::-1]
    if pattern == 1:
        share += 1.5
    elif pattern == 2:
        share[0] += 1.5
    elif pattern == 3:
        share += 1.5 * rng.integers(0, 2, count)
    scale = 2.0 ** -rng.integers(0, 6) if number % 2 else 1.0
    start = scale * rng.uniform(0.5, 1, count) * signs[rng.integers(3)]
    return Case(start, share, signs[rng.integers(3)])


def _varied(case: Case, rng: np.random.Generator) -> Case:
    i = rng.integers(len(case.start))
    start, share, outward = case.start.copy(), case.share.copy(), case.outward.copy()
    change = rng.integers(6)
    if change == 0:
        start[i] *= -1
    elif change == 1:
        start[i] = np.clip(start[i] * 2 ** rng.normal(), -1, 1)
    elif change == 2:
        share[i] += rng.normal() / 10
    elif change == 3:
        outward[i] *= -1
    elif change == 4:
        share[i] = share[i] + 1.5 if share[i] < 1 else share[i] % 1.5
    else:
        start = np.clip(start * 2 ** rng.normal(0, 2), -1, 1)
    return replace(case, start=start, share=share, outward=outward)


def _steered(case: Case, count: int, rng: np.random.Generator) -> Case:
    first, second = (rng.random(count) if count and rng.random() < 0.8 else None for _ in range(2))
    turns = rng.choice([0, rng.uniform(-1, 1), rng.uniform(-1, 1)])
    return replace(case, targets=(first, second), restart=rng.random() < 0.5, turns=turns)


def _target(flashed: Flashed, share: Array | None) -> Array | None:
    low, high = flashed.tables.target_min, flashed.tables.target_max
    return None if share is None else flashed.format.nearest(low + share * (high - low))


def _reading(
    flashed: Flashed,
    case: Case,
    share: Array | None,
    held: Array,
    working: Array,
    target: Array | None,
) -> Array:
    tables = flashed.tables
    centres = tables.rest * 2.0 ** -tables.rest_shift[:, None] if working.size else tables.rest
    centre = centres @ working
    if target is not None and not tables.slew.any():  # The held values are about to move.
        ahead = centres @ (target - tables.sensor_offset[list(flashed.design.followers)])
        held, centre = held + centre - ahead, ahead
    if share is None:
        useful = tables.sensor_range if flashed.sensors.whole else 1e3 * (1 + tables.deadband)
        y = case.start * np.minimum(useful, tables.sensor_range) / 2
    else:
        span = np.where(share < 0, tables.lower, tables.upper - tables.lower)
        slope = np.maximum(tables.lower + share * span, 0) * tables.weight / 2.0**tables.level_shift
        way = np.where(slope < 0.5, case.outward, -1)
        y = (held + way * np.sign(held) * tables.deadband) / (1 - way * slope)
    turns = case.turns * flashed.sensors.high / np.where(tables.wrap > 0, tables.wrap, np.inf)
    raw = y + centre + np.trunc(turns) * tables.wrap + tables.sensor_offset
    raw = np.clip(raw, tables.sensor_min, tables.sensor_max)
    return flashed.format.nearest(np.rint(raw) if flashed.sensors.whole else raw)
