"""The invariant set: the norms at which a proof's steps are the loop's, and the radius below."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    NoMargin,
    Rationals,
    eye,
    require,
    root_above,
    rounded_up,
    solution_above,
    zeros,
)
from todkit.certifier.checker.proof.bounded_terms import Departures, departures
from todkit.certifier.checker.proof.equilibrium import Equilibrium
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, norms, reach, row_reach
from todkit.certifier.checker.proof.shrinking_norm import check_inequalities
from todkit.certifier.checker.proof.steps import Saturation, all_steps
from todkit.certifier.checker.proof.trigger_bound import mode_gains

Norm = Fraction | float
"""A float only for infinity."""

Limit = tuple[Norm, str]
"""The largest norm that keeps some signals within their ranges, and the first to leave."""

NO_LIMIT: Limit = (math.inf, "")


@dataclass(frozen=True, eq=False)
class Bound:
    """The Lyapunov norm falls to `radius` or below, for as long as it is within every limit."""

    V: Lyapunov
    saturation: Saturation | None
    terms: Departures
    push: Rationals
    relative_push: Rationals
    """What the errors add in each mode is push + relative_push * norm."""
    radius: Fraction
    state_reach: Rationals
    norm_reach: Fraction
    law_limit: Limit
    """Of the outputs, the controller's state and the predictions."""
    state_limit: Limit
    """Of the last two alone."""
    reading_limit: Limit
    turn_limit: Limit
    """Of the sensors that do not wrap, and of those that do."""
    companion: Rationals | int = 0
    """If the norm is that of the distance from a companion run: what that run adds to |x|."""

    def next_norm(self, norm: Fraction) -> Fraction:
        """By (8)."""
        kept, added = self.V.contraction * norm, self.push + self.relative_push * norm
        enclosed = (
            root_above(max(kept**2 + added**2), 2) if self.V.degree == 1 else max(kept + added)
        )
        return Fraction(enclosed + self.terms.discretisation @ [1, norm])

    def output_limit(self, headroom: Rationals) -> Limit:
        return _limit("actuator", self.terms.guard, headroom)

    def at_radius(self, bound: Rationals) -> Rationals:
        return np.asarray(bound[0] + bound[1] * self.radius)


def prove_bound(loop: LinearLoop, proof: Mapping[str, Any]) -> Bound:
    V = check_inequalities(loop, proof, "errors", "the ultimate bound's proof")
    require(max(V.contraction) < 1, "the ultimate bound's proof does not contract")
    saturation = Saturation.read(loop, proof)
    terms = departures(loop, V, saturation)
    if V.degree == 1:  # norm+^2 <= (contraction norm)^2 + (push + relative_push norm)^2
        errors = terms.errors_apart if V.noise_apart else terms.errors
        squares = (Exact.of(V.weights) @ Exact.of(rounded_up(errors).T ** 2)).entries()
        push, relative = np.frompyfunc(lambda a: root_above(Fraction(a), 2), 1, 1)(squares).T
    else:  # norm+ <= contraction norm + push + relative_push norm
        push, relative = (input_norms(loop, V, saturation) @ terms.errors.T).T
    radii = [
        _radius(V.degree, *mode, *terms.discretisation)
        for mode in zip(V.contraction, push, relative, strict=True)
    ]
    law, state, readings, turns = limits_of(loop, terms, saturation)
    return Bound(
        V=V,
        saturation=saturation,
        terms=terms,
        push=push,
        relative_push=relative,
        radius=rounded_up(np.array(radii)).max(),
        state_reach=row_reach(V, loop.plant_state),
        norm_reach=reach(V, loop.plant_state),
        law_limit=law,
        state_limit=state,
        reading_limit=readings,
        turn_limit=turns,
    )


def input_norms(loop: LinearLoop, V: Lyapunov, saturation: Saturation | None = None) -> Rationals:
    """For each mode of the vertex method, the most that one unit of each error adds to the norm."""
    steps = list(all_steps(loop, saturation))
    columns = [
        [norms(V, Exact.of(np.hstack([step.closed(loop, K)[1], step.errors]).T)) for step in steps]
        for K, _, _ in mode_gains(loop)
    ]
    return np.asarray(np.max(columns, axis=1))


def sensor_headroom(loop: LinearLoop, equilibrium: Equilibrium) -> Rationals:
    """From each steady reading to the nearer end of its range, or of its turn."""
    firmware = loop.firmware
    least, most = equilibrium.span(equilibrium.y, firmware.centring)
    within = np.minimum(firmware.sensor_high - most, least - firmware.sensor_low)
    return np.where(
        firmware.wrap > 0, firmware.tables["sensor_range"] - equilibrium.most(equilibrium.y), within
    )


def _radius(
    degree: int, rate: Fraction, push: Fraction, relative: Fraction, gap: Fraction, more: Fraction
) -> Fraction:
    """(9): a norm above which no sample adds to it. One part is the push's, and one the gap's."""
    whole, problem = 1 - more, "rounding, or the gap in the plant's enclosure, outweighs the margin"
    if degree > 1:
        require(rate + relative < whole, problem, NoMargin)
        return (push + gap) / (whole - rate - relative)
    require(rate < whole, problem, NoMargin)
    headroom = (whole**2 - rate**2) / root_above(whole**2 - rate**2, 2)
    require(relative < headroom, problem, NoMargin)
    # whole - hypot(rate, relative) is at least this.
    spare = (whole**2 - rate**2 - relative**2) / (2 * whole)
    return push / (headroom - relative) + gap / spare


def limits_of(loop: LinearLoop, terms: Departures, saturation: Saturation | None) -> list[Limit]:
    firmware, equilibrium = loop.firmware, loop.ramp_equilibrium
    tables, wraps = firmware.tables, firmware.wrap > 0
    state_headroom = tables["state_range"] - equilibrium.most(equilibrium.state)
    if saturation is not None:
        state_headroom = np.where(never_clamped(loop), math.inf, state_headroom)
    inner = [
        _limit("controller state", terms.state, state_headroom),
        _limit(
            "the prediction of sensor",
            terms.kept,
            tables["sensor_range"] - equilibrium.most(equilibrium.y),
        ),
    ]
    law = min(_limit("actuator", terms.guard, loop.actuator_headroom(equilibrium)), *inner)
    reading, headroom = terms.true + terms.noise, sensor_headroom(loop, equilibrium)
    readings = _limit("sensor", reading, np.where(wraps, math.inf, headroom))
    turns = _limit("sensor", reading, np.where(wraps, headroom, math.inf))
    # With no limit at all, the way of a slewing set point does not matter, but only its end.
    at_end = min(
        _limit("actuator", terms.guard, loop.actuator_headroom(loop.equilibrium)), *inner, turns
    )
    if at_end[0] == math.inf > law[0]:
        return [NO_LIMIT, NO_LIMIT, (Fraction(0), readings[1]), turns]
    return [law, min(inner), readings, turns]


def _limit(name: str, bound: Rationals, headroom: Rationals) -> Limit:
    """Strictly inside: an output that only touches its range stops the released integrators."""
    limits = [NO_LIMIT]
    for index, (a, b, most) in enumerate(zip(*bound, headroom, strict=False), 1):
        if most != math.inf and (b or a > most):
            norm = (most - a) / b * (1 - Fraction(1, 10**9)) if b else Fraction(-1)
            limits.append((norm, f"{name} {index}"))
    return min(limits)


def never_clamped(loop: LinearLoop) -> Rationals:
    """Which of the controller's states no valid readings can take to the end of their range.

    With back-calculation L, s = state + follow centre obeys s+ = (A - L C) s + bounded terms,
    whatever the plant does and however the centre moves.
    """
    firmware, ny = loop.firmware, len(loop.C)
    L, follow, tables = firmware.antiwindup, firmware.follow, firmware.tables
    nc = len(firmware.dynamics)
    if L is None or not nc or (follow.any() and firmware.wrap.any()):
        return zeros(nc).astype(bool)
    centre = loop.largest_centre
    ranges = np.concatenate([tables["sensor_range"], tables["state_range"]])
    held = np.maximum(-firmware.sensor_low, firmware.sensor_high)  # plus its centre
    if len(firmware.model) or firmware.wrap.any():
        held = tables["sensor_range"] + centre
    working = np.maximum(-firmware.working_low, firmware.working_high)
    bias = abs(firmware.feedforward) @ working + firmware.bias_error
    kept, added = [], []
    for gain in firmware.gains:
        on_held, change = np.split(firmware.dynamics - L @ gain, [ny], axis=1)
        products = abs(firmware.dynamics) + abs(L) @ abs(gain)
        floating = products @ ranges + tables["state_range"] + abs(follow) @ tables["sensor_range"]
        rounding = (
            8 * (len(ranges) + len(gain) + 8) * (firmware.roundoff * floating + firmware.tiny)
        )
        rounding += 2 * abs(L).sum(axis=1) + products[:, ny:].sum(axis=1) * 2 * (
            not firmware.roundoff
        )
        kept.append(abs(eye(nc) + change))
        added.append(
            abs(on_held) @ held
            + abs(on_held + change @ follow) @ centre
            + abs(L) @ (tables["actuator_range"] + bias)
            + rounding
        )
    most = solution_above(np.max(kept, axis=0), np.max(added, axis=0))
    if most is None:
        return zeros(nc).astype(bool)
    # s starts at follow times the first held values. A larger multiple of a solution is one too.
    most = most * max(1, *(abs(follow) @ held / most))
    return np.asarray(most + abs(follow) @ centre + 2 < tables["state_range"], dtype=bool)
