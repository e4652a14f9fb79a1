"""The companion run keeps to any bound that strictly improves on itself.

Bounds on the signals bound the errors, and the impulse responses then bound the signals again.
Floating point searches from below for bounds that this map makes smaller, and the same map then
confirms them in rational arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.certifier.checker.companion.cell import Cell, middle
from todkit.certifier.checker.companion.responses import (
    CUT_SHARES,
    Floats,
    Response,
    Variables,
    doubles_above,
    response,
    taps,
    total_range,
)
from todkit.certifier.checker.exact import OutOfRange, Rationals, Rejected, proposed, zeros
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.checker.proof.linear_loop import LinearLoop

Numbers = npt.NDArray[Any]
"""Doubles in the search, and rationals in the check."""

_SPARE = 1 + 2e-5
"""The search leaves this much between its bounds and their image, for the check to be strict."""
_MOST_ROUNDS = 3000
_DIVERGED = 1e7
"""Times the largest bound of the first rounds."""


@dataclass(frozen=True)
class Settled:
    """Bounds on the companion run at all samples. All but x and its `move` are in counts."""

    signals: Numbers
    """The magnitudes of `Signals`, with a leading 1. Its x is the model's."""
    x: Numbers
    y: Numbers
    v: Numbers
    applied: Numbers
    held: Numbers
    move: Numbers
    slope: Numbers
    inside: Numbers
    """The part of `y` that is for the plants between the vertices."""
    variables: Numbers
    """The magnitudes of `Variables`."""

    @staticmethod
    def largest(each: list["Settled"]) -> "Settled":
        names = [field.name for field in fields(Settled)]
        return Settled(*(np.max([getattr(one, name) for one in each], axis=0) for name in names))


def settle_box(loop: LinearLoop, box: Box, horizon: int, steepness: Fraction) -> Settled:
    """For every plant of the box, every target and every steady load."""
    settling = loop.once(settling_of, box, horizon, steepness)
    return settling.proven(settling.headroom)


def settling_of(loop: LinearLoop, box: Box, horizon: int, steepness: Fraction) -> "Settling":
    return Settling(loop, loop.once(Cell, box), horizon, steepness)


class Settling:
    """The map for one cell. Its unknowns are the outputs of `Variables`, how far `smooth` goes
    towards the actuator's nearer limit, the plant's input, and the derived `Signals`."""

    def __init__(self, loop: LinearLoop, cell: Cell, horizon: int, steepness: Fraction) -> None:
        self.cell, self.where, firmware = cell, Variables(loop), loop.firmware
        lateness = tuple(enumerate(cell.lateness, cell.newest))
        self.responses: list[Response] = [
            loop.once(response, taps(cell, step, C), lateness, horizon) for step, C in cell.vertices
        ]
        errors, signals, kicks = cell.errors, cell.errors.signals, abs(cell.errors.kicks)
        self._actuators, self._sensors = np.nonzero(kicks)
        kicking = errors.held[0] * kicks.any(axis=0)
        plain = errors.held.copy()
        plain[0] -= kicking
        unpaired = signals.constant((errors.on_held.T - kicks) @ kicking)
        of_steps, of_C = middle(cell.steps)[1], middle(np.concatenate(cell.outputs))[1]
        # `Response` has the latency's part in the steps of these.
        in_responses = signals.constant(kicks @ errors.fresh) + errors.beside_kicks + errors.applied
        in_responses *= 2
        self._width = firmware.actuator_high - firmware.actuator_low
        exact = {
            **{name: getattr(errors, name) for name in ("held", "in_output", "in_state", "carry")},
            **{name: getattr(errors, name) for name in ("applied", "ripple")},
            **{name: getattr(cell, name) for name in ("mismatch", "output_error", "slope", "late")},
            "plain_held": plain,
            "plain_late": cell.latency.stepped - cell.latency.share * in_responses,
            "stored": np.hstack([signals.constant(errors.ripple_sum), cell.latency.stored]),
            "beside_kick": errors.beside_kicks + plain @ errors.on_held + unpaired,
            "spread": np.hstack([cell.given @ of_steps.T, signals["x"] @ of_C.T]),
            "derived": cell.derived(cell.ages.peak, steepness),
            "minus_quiet": np.append(zeros(2 * len(loop.C)), -errors.quiet(steepness)),
            "true_x": signals["x"] * cell.scales[1],
            "move": cell.move * cell.scales[1],
        }
        self._numbers = {name: doubles_above(values) for name, values in exact.items()}
        for name in ("total", "leak", "variation", "kicked", "kick"):
            self._numbers[name] = np.array([getattr(each, name) for each in self.responses])
        self._numbers["kicking"] = _as_doubles(kicking[self._sensors])
        self._numbers["kick_gain"] = _as_doubles(kicks[self._actuators, self._sensors])
        self._numbers["range"] = total_range(self.responses)

    @cached_property
    def linear(self) -> Settled:
        """The estimate with no limits."""
        return self.estimate(None)

    @cached_property
    def headroom(self) -> Rationals:
        """The whole loop's where that is ample, since the cell's own takes long to find."""
        loop = self.cell.loop
        least = loop.actuator_headroom(loop.equilibrium)
        return least if np.all(self.linear.v < least) else np.maximum(self.cell.headroom, least)

    def proven(self, headroom: Rationals | None) -> Settled:
        """With no `headroom`, as if the actuators had no limits."""
        bounds = proposed(self.search(headroom))
        improved, settled = self._map(proposed, headroom)(bounds)
        if not np.all(improved < bounds):
            raise Rejected("the bounds on the companion run do not confirm themselves")
        return settled

    def estimate(self, headroom: Rationals | None) -> Settled:
        """The same in floating point, which proves nothing."""
        return self._map(_as_doubles, headroom)(self.search(headroom))[1]

    def search(self, headroom: Rationals | None) -> Floats:
        improve, derived = self._map(_as_doubles, headroom), len(self._numbers["minus_quiet"])
        bounds, early = np.zeros(self.where.outputs + 2 * len(self._width) + derived), np.inf
        for count in range(_MOST_ROUNDS):
            improved = improve(bounds)[0]
            if np.all(improved * _SPARE**0.5 < bounds):
                return bounds
            bounds = improved * _SPARE + 1e-250
            early = bounds.max() if count == 8 else early
            if not bounds.max() < _DIVERGED * early:
                break
        if headroom is None:
            raise Rejected("the errors that grow with the signals outweigh the loop's margin")
        raise OutOfRange("the kick of the held values' errors", "an actuator")

    def _map(
        self, lift: Callable[[Any], Numbers], headroom: Rationals | None
    ) -> Callable[[Numbers], tuple[Numbers, Settled]]:
        n = {name: lift(values) for name, values in self._numbers.items()}
        where, actuators, nu = self.where, self._actuators, len(self._width)
        limits = None if headroom is None else np.array([headroom, self._width / 2, self._width])
        limits = limits if limits is None or lift is proposed else _as_doubles(limits)
        # Between two of the shares, a convex function is below its chord.
        shares = lift(CUT_SHARES)[:, None, None, None] * n["kick"][:, None, None, None]
        per_cut = np.diff(n["kicked"], axis=1) / np.diff(shares, axis=1)
        uncut = (n["kicked"][:, :-1] - per_cut * shares[:, :-1]) * n["kicking"]
        one, kick, pairs = lift([1]), lift(np.zeros(nu)), np.arange(len(actuators))
        kick[actuators] = n["kick_gain"] * n["kicking"]
        own_smooth = where["smooth"].start + actuators

        def improve(bounds: Numbers) -> tuple[Numbers, Settled]:
            outputs, towards, acting, derived = np.split(bounds, where.outputs + nu * np.arange(3))
            first = outputs[: where["creep"].stop]
            signals = np.concatenate([one, first, acting, acting, 0 * acting, derived])
            beside, applied = signals @ n["beside_kick"], signals @ n["applied"]
            v = u = outputs[where["smooth"]] + beside + kick
            # What saturation takes in any case or at the far limit, and what more with the kick.
            plain_cut = kicked_cut = 0 * v
            if limits is not None:
                near, far, width = limits
                always = np.maximum(towards + beside - kick - near, 0)
                kicked_cut = np.maximum(towards + beside + kick - near, 0) - always
                plain_cut, u = np.maximum(always, v - far), np.minimum(v, width)

            inputs = np.zeros(where.count, dtype=bounds.dtype)
            inputs[where["x"]] = signals @ n["mismatch"]
            inputs[where["state"]] = signals @ n["in_state"]
            inputs[where["y"]] = signals @ n["output_error"]
            inputs[where["applied"]] = signals @ n["in_output"] + applied
            inputs[where["held"]] = signals @ n["plain_held"]
            inputs[where["cut"]] = plain_cut
            inputs[where["late"]] = signals @ n["plain_late"]
            inputs[where["carry"]] = signals @ n["carry"]
            variables = inputs.copy()
            variables[: where["applied"].stop] = np.append(outputs, acting)
            variables[where["held"]] = signals @ n["held"]
            variables[where["cut"]] += kicked_cut
            variables[where["late"]] = signals @ n["late"]

            # By vertex and output, and for the kicks by sign and pair too.
            plain = n["total"] @ inputs + n["leak"] @ variables
            plain += n["variation"] @ (signals @ n["stored"])
            kicked = (uncut + per_cut * kicked_cut[actuators]).max(axis=1)
            each = plain + kicked.max(axis=1).sum(axis=2)
            inside = n["range"] @ (signals @ n["spread"]) / 2  # a covariance, over the vertices
            own = kicked[:, :, own_smooth, pairs]
            one_way = each.copy()
            one_way[:, own_smooth] += own[:, 0] - own.max(axis=1)
            improved = [each.max(axis=0) + inside, (one_way.max(axis=0) + inside)[where["smooth"]]]
            settled = Settled(
                signals=signals,
                x=signals @ n["true_x"],
                y=outputs[where["y"]],
                v=v,
                applied=acting,
                held=variables[where["held"]],
                move=signals @ n["move"],
                slope=signals @ n["slope"],
                inside=inside[where["y"]],
                variables=variables,
            )
            derived = np.maximum(signals @ n["derived"] + n["minus_quiet"], 0)
            return np.concatenate([*improved, u + applied + n["ripple"], derived]), settled

        return improve


def _as_doubles(values: Any) -> Numbers:
    return np.asarray(values, dtype=np.float64)
