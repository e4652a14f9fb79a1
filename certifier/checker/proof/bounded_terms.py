"""The loop is linear but for bounded terms: every way in which kernel and plant depart from it.

A bound here is two rows, a and b, and says |quantity_j| <= a_j + b_j ||z||, as in (6).
Quantities are in counts, and measured from the equilibrium unless they are called magnitudes.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import Exact, Rationals, eye, zeros
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, norms, row_reach
from todkit.certifier.checker.proof.rounding import Roundings
from todkit.certifier.checker.proof.steps import Saturation, all_steps, carries_apart, error_counts


@dataclass(frozen=True)
class Departures:
    named: dict[str, Rationals]
    """The error in the held values beyond the relative one, then those of `error_counts`."""
    apart: dict[str, Rationals]
    """The same by cause: the held values' as "noise" and "unsent", and the "carry" on its own."""
    true: Rationals
    """C z."""
    noise: Rationals
    """What a reading is off by."""
    output: Rationals
    guard: Rationals
    """v, and what must stay within the actuator's range for the proof to apply."""
    after: Rationals
    """What the output is off by, after saturation."""
    state: Rationals
    kept: Rationals
    discretisation: Rationals
    """What the gap between the plant and its enclosure adds to the Lyapunov norm."""
    discretisation_per_output: Rationals

    @property
    def errors(self) -> Rationals:
        return np.hstack(list(self.named.values()))

    @property
    def errors_apart(self) -> Rationals:
        return np.hstack(list(self.apart.values()))


def departures(
    loop: LinearLoop, V: Lyapunov | None, saturation: Saturation | None = None
) -> Departures:
    """Without V, only the rows a mean anything."""
    terms = _Terms(loop, V)
    firmware, nu = loop.firmware, len(loop.output_bias)
    before = terms.error_in_v()
    output = guard = terms.output(1 + zeros(nu), zeros(nu, loop.layout.size)) + before
    after = terms.error_after_saturation(output)
    if saturation is not None:
        kept = 1 - saturation.share
        guard = terms.output(kept, saturation.fallback) + kept * before
    varying = loop.plant.load_varying
    named = {
        "held": terms.held_error,
        "output": before if saturation is not None else before + after,
        "state": terms.error_in_state(output),
        "load": _constant(varying[np.flatnonzero(varying)]),
        "applied": after,
        "prediction": terms.error_in_prediction(output, after),
    }
    named |= {"own output": named["output"], "own state": named["state"]}
    counts = {"held": len(loop.C), **error_counts(loop, saturation is not None)}
    discretisation, discretisation_per_output = terms.discretisation(output + after)
    predicts = len(firmware.model) and loop.plant.max_lost
    named = {name: named[name][:, :count] for name, count in counts.items()}
    apart = {"noise": terms.noise, "unsent": terms.unsent, **named}
    del apart["held"]
    apart["carry"] = terms.carry[:, : carries_apart(loop)]
    if carries_apart(loop):
        apart["output"] = named["output"] - terms.carried(firmware.gains[0])
        apart["state"] = named["state"] - terms.carried(firmware.dynamics)
    return Departures(
        named=named,
        apart=apart,
        true=terms.true,
        noise=terms.noise,
        output=output,
        guard=guard,
        after=after,
        state=terms.state,
        kept=terms.kept if predicts else zeros(2, 0),
        discretisation=discretisation,
        discretisation_per_output=discretisation_per_output,
    )


def relative_discretisation(loop: LinearLoop, V: Lyapunov) -> Fraction:
    """The share of the norm that the gaps of both enclosures add, with no other error."""
    if not loop.motions.gap.any() and not loop.plant.skew:
        return Fraction(0)
    discretisation = Fraction(departures(loop, V).discretisation[1])
    if not loop.plant.skew:
        return discretisation
    firmware, motions = loop.firmware, loop.motions.matrices
    steps = all_steps(loop, plants=[(motion, loop.C) for motion in motions])
    columns = [step.closed(loop, gain)[1].T for step in steps for gain in firmware.gains]
    per_count = np.max([norms(V, Exact.of(each)) for each in columns], axis=0)
    held = (1 + firmware.weight * loop.highest_level) * _Terms(loop, V).late_error()[1]
    return Fraction(discretisation + per_count @ held)


class _Terms(Roundings):
    """Those errors, and the ones that depend on the steps, by the Lyapunov norm."""

    def __init__(self, loop: LinearLoop, V: Lyapunov | None) -> None:
        self.loop, self.V, layout = loop, V, loop.layout
        true = np.max([self.reach(C) for C in loop.outputs], axis=0)
        state = self.reach(loop.controller_state)
        if layout.has_twin:
            state = np.maximum(state, self.reach(loop.part(layout.own_state), in_burst=True))
        self.kept = self.reach(loop.part(layout.kept), in_burst=True)
        kept = self.kept if loop.plant.max_lost else None
        super().__init__(loop, true, state, self.late_error(), kept)

    def reach(self, rows: Rationals, in_burst: bool = False) -> Rationals:
        slopes = zeros(len(rows)) if self.V is None else row_reach(self.V, rows, in_burst)
        return np.array([zeros(len(rows)), slopes], dtype=object)

    def late_error(self) -> Rationals:
        """What a late reading is off by, beyond the mixes of `outputs`."""
        late = self.loop.late_readings
        used = np.flatnonzero(late.gap.any(axis=0))
        entries = self.reach(eye(self.loop.layout.size)[used])
        return np.asarray(entries @ late.gap[:, used].T + _constant(late.load))

    def output(self, scale: Rationals, fallback: Rationals) -> Rationals:
        """scale * gain [h, the state] + fallback z, in good samples and in lost ones."""
        loop, layout, ny = self.loop, self.loop.layout, len(self.loop.C)
        bounds = []
        for gain in self.firmware.gains:
            on_h, on_state = np.split(scale[:, None] * gain, [ny], axis=1)
            others = on_state @ loop.controller_state + fallback
            bounds += [
                self.reach(on_h @ C + others) + self.loose @ abs(on_h).T for C in loop.outputs
            ]
            if loop.plant.partial_loss and loop.plant.max_lost:
                bounds.append(self.reach(others, in_burst=True) + self.held @ abs(on_h).T)
        if loop.plant.max_lost:
            state = layout.own_state if layout.has_twin else layout.state
            rows = scale[:, None] * self.firmware.gains[0]
            rows = rows @ np.vstack([loop.part(layout.kept), loop.part(state)])
            bounds.append(self.reach(rows + fallback, in_burst=True))
        return np.asarray(np.max(bounds, axis=0))

    def error_in_prediction(self, output: Rationals, after: Rationals) -> Rationals:
        """Even at equilibrium the predictor may expect a change: it knows no load or corner."""
        loop, firmware, ny = self.loop, self.firmware, len(self.loop.C)
        equilibrium = self.loop.ramp_equilibrium
        if not (len(firmware.model) and loop.plant.max_lost):
            return zeros(2, 0)
        on_h, on_u = np.split(firmware.model, [ny], axis=1)
        expected = equilibrium.most(
            on_h @ equilibrium.y + on_u @ equilibrium.u, on_h @ firmware.centring
        )
        error = _constant(expected + abs(on_h) @ firmware.centre_error) + after @ abs(on_u).T
        if not firmware.roundoff:  # one carry leaves, and one joins
            return np.asarray(error + _constant(1 + zeros(ny)))
        held, u = self.operands[:, :ny], output + after + _constant(self.steady_u)
        for queue in (loop.layout.twin_queue, loop.layout.own_queue):
            earlier = self.reach(loop.part(queue)).reshape(2, -1, len(on_u.T))
            u = u + earlier.sum(axis=1)
        products = (held + _constant(loop.largest_centre)) @ abs(on_h).T + u @ abs(on_u).T
        count = 2 * (2 * ny + len(on_u.T) + 4)
        underflow = firmware.tiny * (2 * abs(firmware.model).sum(axis=1) + count)
        return np.asarray(
            error + count * firmware.roundoff * (products + held) + _constant(underflow)
        )

    def discretisation(self, applied: Rationals) -> tuple[Rationals, Rationals]:
        loop, plant, nu = self.loop, self.loop.plant, len(self.loop.output_bias)
        if self.V is None or not loop.motions.gap.any():
            return zeros(2), zeros(nu)
        per_entry = norms(self.V, Exact(loop.plant_state, 1)) @ loop.motions.gap
        x, u, earlier, load = np.split(
            per_entry, np.cumsum([plant.states, nu, len(loop.part(loop.layout.queue))])
        )
        earlier = earlier.reshape(-1, nu)[::-1].ravel()
        acting = np.flatnonzero(earlier)
        discretisation = self.reach(loop.plant_state) @ x + applied @ (u * plant.actuator_unit)
        discretisation += self.reach(loop.part(loop.layout.queue)[acting]) @ earlier[acting]
        return discretisation + np.array([load @ plant.load_varying, 0]), u * plant.actuator_unit


def _constant(values: Rationals) -> Rationals:
    return np.array([values, zeros(len(values))], dtype=object)
