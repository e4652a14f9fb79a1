"""The trigger bounds the error: |h_i - y_i| <= weight_i E |y_i|, but for a bounded term (4).

Each method turns that bound, and the steps of the loop, into finitely many cases. A case takes
xi = [z, e, inputs] to z+, where the vertex method leaves out the relative error e.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np

from todkit.certifier.checker.exact import Exact, Rationals, eye, zeros
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.steps import Step, carries_apart


@dataclass(frozen=True)
class Cases:
    mode: int
    """Which weights and contraction serve these cases."""
    of: Step
    step: Exact
    """xi to z+, stacked."""
    sector: Exact | None = None
    """xi to [a + e, a - e] with a = E * weight * |y|, stacked by the signs of y."""


def mode_counts(loop: LinearLoop, method: str) -> tuple[int, int]:
    """The modes of the trigger, and those with the one in which the law hears nothing."""
    modes = len(loop.firmware.gains) + (method == "vertex")
    return modes, modes + (loop.plant.max_lost > 0 and not loop.layout.has_twin)


def all_cases(loop: LinearLoop, steps: Iterable[Step], method: str, inputs: str) -> Iterator[Cases]:
    """`inputs` is "none", "noise" (w) or "errors" (in h, and then the others).

    "noise apart" has them by cause, as `Departures.apart` does.
    """
    for step in steps:
        if step.frames.fresh is not None:
            yield from _without_relative_error(loop, step, method, inputs)
        elif method == "vertex":
            yield from _vertices(loop, step, inputs)
        else:
            yield from _sectors(loop, step, method, inputs)


def mode_gains(loop: LinearLoop) -> list[tuple[Rationals, Rationals, Fraction]]:
    """The modes of the vertex method, silence first: a gain for y, one for the error, and a level.

    A schedule is quadratic in E, so it lies in the hull of three Bernstein points. The first of
    those is inside the silent mode.
    """
    gains, levels = loop.firmware.gains, loop.firmware.levels
    silent = (gains[0], gains[0], levels[0])
    if not loop.firmware.scheduled:
        return [silent, *zip(gains, gains, levels[1:], strict=True)]
    crossed = (gains[0] * levels[1] + gains[1] * levels[0]) / sum(levels)
    middle = ((gains[0] + gains[1]) / 2, crossed, (levels[0] + levels[1]) / 2)
    return [silent, middle, (gains[1], gains[1], levels[1])]


def _vertices(loop: LinearLoop, step: Step, inputs: str) -> Iterator[Cases]:
    """h = (I + E diag(weight s)) y at the corners s of a box. Past `lower`, some s_i is 0."""
    firmware, ny = loop.firmware, len(loop.C)
    box = list(product((1, -1), repeat=ny))
    sent = sorted({(*s[:i], 0, *s[i + 1 :]) for s in box for i in range(ny)})
    for mode, (gain, error_gain, level) in enumerate(mode_gains(loop)):
        s = Exact.of(np.array(sent if mode else box, dtype=object)[:, None, :])
        A, B = map(Exact.of, step.closed(loop, gain))
        from_y = B + Exact.of(step.closed(loop, error_gain)[1] * firmware.weight * level) * s
        unsent = B * Exact(abs(s.top), 1) if inputs == "noise apart" else B
        more = _input_columns(loop, step, unsent, from_y, inputs)
        yield Cases(mode, step, Exact.beside([A + from_y @ Exact.of(step.C), *more]))


def _sectors(loop: LinearLoop, step: Step, method: str, inputs: str) -> Iterator[Cases]:
    """The S-procedure: h = y + e, at each gain and the largest E that goes with it."""
    firmware, (ny, n) = loop.firmware, loop.C.shape
    # Turning every sign over changes nothing, and diagonal multipliers do not see the signs.
    tails = product((1, -1), repeat=ny - 1) if method == "paper" else [(1,) * (ny - 1)]
    signs = np.array([(1, *others) for others in tails], dtype=object)
    levels: list[Fraction] = firmware.levels if firmware.scheduled else firmware.levels[1:]
    for mode, (gain, level) in enumerate(zip(firmware.gains, levels, strict=True)):
        A, B = map(Exact.of, step.closed(loop, gain))
        more = _input_columns(loop, step, B, B, inputs)
        ahead = Exact.beside([A + B @ Exact.of(step.C), B, *more])
        y, e = zeros(2, ny, ahead.top.shape[1])
        y[:, :n], e[:, n : n + ny] = step.C, eye(ny)
        if inputs == "noise":
            y[:, n + ny :] = loop.D
        spread = signs * firmware.weight * min(level, loop.highest_level)
        a = Exact.of(np.tile(spread, 2)[:, :, None]) * Exact.of(np.vstack([y, y]))
        yield Cases(mode, step, ahead, a + Exact.of(np.vstack([e, -e])))


def _without_relative_error(
    loop: LinearLoop, step: Step, method: str, inputs: str
) -> Iterator[Cases]:
    """Each value is exact or kept. If any is exact, E may pick any gain."""
    gains, modes = loop.firmware.gains, mode_counts(loop, method)[0]
    choices = [(modes, gains[0])]
    if any(step.frames.fresh or ()):
        choices = [
            (mode_of_gain(loop.firmware.scheduled, method, p), K) for p, K in enumerate(gains)
        ]
    for mode, gain in choices:
        A, B = map(Exact.of, step.closed(loop, gain))
        more = _input_columns(loop, step, B, B, inputs)
        yield Cases(mode, step, Exact.beside([A + B @ Exact.of(step.C), *more]))


def mode_of_gain(scheduled: bool, method: str, gain: int) -> int:
    if method != "vertex":
        return gain
    return 2 * gain if scheduled else gain + 1


def _input_columns(
    loop: LinearLoop, step: Step, B: Exact, from_y: Exact, inputs: str
) -> list[Exact]:
    if inputs == "noise":
        return [from_y @ Exact.of(loop.D)]
    if inputs == "noise apart":
        carried = step.carried(loop, loop.firmware.gains[0])[:, : carries_apart(loop)]
        return [from_y, B, Exact.of(np.hstack([step.errors, carried]))]
    return [B, Exact.of(step.errors)] if inputs == "errors" else []
