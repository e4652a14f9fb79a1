"""Checks that errors within the trigger's bound can make the linear loop grow for ever."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    eye,
    field,
    positive_definite,
    require,
)
from todkit.certifier.checker.plant.enclosure import history_of, motion_at
from todkit.certifier.checker.plant.tolerance import is_curved
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.loss_graph import is_round_trip
from todkit.certifier.checker.proof.steps import Frames, Step, all_steps, kinds_of_frames

_MOST_STEPS = 1000
_MOST_PLANTS = 100
_MOST_WORK = 1e10
"""Steps squared times states cubed: the integers lengthen with every step."""


def check_witness(loop: LinearLoop, witness: Mapping[str, Any]) -> None:
    """With M the product of the steps, q(M z) > q(z) for all z, and q(start) > 0 for q = z' Q z.

    Then q never falls below q(start) along the repeated steps and gains at least a fixed amount
    each time, so z is unbounded, and no proof that uses only the error bound can exist.
    """
    firmware, (ny, n), steps = loop.firmware, loop.C.shape, witness["steps"]
    levels, stated = firmware.levels, loop.stated
    known = not (stated.reports or stated.relay.window or is_curved(stated))
    require(known, "no witness covers reports, a relay or the lags of such a plant")
    require(0 < len(steps) <= most_steps(loop), "the witness has no steps, or too many")
    plants = witness.get("plants", stated_plants(loop))
    require(len(plants) <= _MOST_PLANTS, "the witness has too many plants")
    require(all(s["corner"] in range(len(plants)) for s in steps), "the witness leaves the plant")
    used = {int(step["corner"]): plants[int(step["corner"])] for step in steps}
    require(may_alternate(loop, list(used.values())), "the witness changes what must stay constant")
    lost = [step.get("lost", False) for step in steps]
    require(all(type(flag) is bool for flag in lost) and not lost[0], "the witness starts lost")
    few = is_round_trip(lost, loop.plant.max_lost)
    require(few, "the witness loses more frames than the link may")
    kinds = {corner: steps_on(loop, plant) for corner, plant in used.items()}
    M = Exact.of(eye(n))
    for step in steps:
        level, s = field(step, "level").item(), field(step, "errors", ny)
        kind = kinds[int(step["corner"])][step.get("lost", False)]
        allowed = levels[0] <= level <= levels[-1] and max(abs(s)) <= 1
        spoke = level > levels[0]
        allowed &= not spoke or (0 in s and kind.frames.fresh is None)
        require(allowed, "the witness breaks the error bound")
        A, B = kind.closed(loop, firmware.gain_at(level))
        M = (Exact.of(A) + Exact.of(B * (1 + level * firmware.weight * s)) @ Exact.of(kind.C)) @ M
    Q, start = field(witness, "Q", n, n), field(witness, "start", n)
    grows = positive_definite(M.T @ Exact.of(Q) @ M - Exact.of(Q))
    require(grows and np.dot(start @ Q, start) > 0, "the witness does not grow")


def most_steps(loop: LinearLoop) -> int:
    return int(min(_MOST_STEPS, (_MOST_WORK / loop.layout.size**3) ** 0.5))


def stated_plants(loop: LinearLoop) -> list[dict[str, Any]]:
    """The nominal plant and each corner, on time. `fast` and `late` are shares of the stated drift
    and latency."""
    mixes = np.eye(len(loop.plant.models), dtype=int).tolist()
    return [{"mix": mix, "fast": 0, "late": 0} for mix in mixes]


def steps_on(loop: LinearLoop, plant: Mapping[str, Any]) -> dict[bool, Step]:
    """The good step and, if there is one, the wholly lost step of one plant."""
    stated, mix = loop.plant, field(plant, "mix", len(loop.plant.models))
    scaled_corners = len(stated.models) > len(loop.stated.models) > 1
    require(max(mix) == 1 or not scaled_corners, "the witness leaves the stated plants")
    fast, late = field(plant, "fast").item(), field(plant, "late").item()
    require(abs(fast) <= 1, "the witness leaves the stated drift")
    period, latency = stated.period / (1 + fast * stated.drift), late * stated.latency
    motion = motion_at(stated, mix, period, latency, history_of(stated))
    C: Rationals = np.tensordot(mix, np.array(stated.outputs), 1) / stated.sensor_unit[:, None]
    wanted: list[Frames] = kinds_of_frames(loop)[:2]
    steps = all_steps(loop, plants=[(motion, loop.over_z(C))])
    return {step.frames.lost: step for step in steps if step.frames in wanted}


def may_alternate(loop: LinearLoop, plants: Sequence[Mapping[str, Any]]) -> bool:
    """A loop whose equilibrium moves is certified for one mix at a time. And an output that comes
    in a later sample ties the timing of the two together."""
    stated = loop.plant
    tied = stated.dead_time + stated.latency > stated.periods[0]
    fixed = ["mix"] * loop.plant_is_constant + ["fast", "late"] * tied
    fixed += ["late"] * bool(stated.tolerance.dead_time)
    return all(plant[key] == plants[0][key] for plant in plants for key in fixed)
