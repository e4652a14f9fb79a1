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


class _Terms:
    """u is the unit roundoff here, which is 0 in fixed point."""

    def __init__(self, loop: LinearLoop, V: Lyapunov | None) -> None:
        self.loop, self.V, self.firmware = loop, V, loop.firmware
        firmware, layout, ny = loop.firmware, loop.layout, len(loop.C)
        equilibrium = loop.ramp_equilibrium
        u, tiny, upper = firmware.roundoff, firmware.tiny, firmware.levels[-1]
        self.steady_y = equilibrium.most(equilibrium.y)
        self.steady_state = equilibrium.most(equilibrium.state)
        self.steady_u = equilibrium.most(equilibrium.u)
        spread, deadband = firmware.weight * loop.highest_level, firmware.tables["deadband"]

        self.true = np.max([self.reach(C) for C in loop.outputs], axis=0)
        # Floating point rounds the reading, and again as it takes off the offset and the centre.
        raw = abs(firmware.tables["sensor_offset"]) + loop.largest_centre + self.steady_y
        roundings = 5 if firmware.followers else 3
        noise = _constant(loop.reading_error) + self.late_error()
        self.noise = noise + roundings * (u * (self.true + noise + _constant(raw)))
        self.noise += _constant(np.full(ny, roundings * tiny))
        reading = self.true + self.noise + _constant(self.steady_y)
        # Its trigger makes at most five roundings between the error and the threshold.
        slack = 8 * u * (firmware.weight * upper * reading + _constant(deadband))
        slack += tiny * (2 * firmware.weight * reading + _constant(np.full(ny, 8 + 2 * upper)))
        # The relative error is also one of the noise, and of a steady reading other than 0.
        self.unsent = _constant(spread * self.steady_y + deadband) + slack
        self.held_error = (1 + spread) * self.noise + self.unsent
        self.loose = spread * self.true + self.held_error  # h - C z

        # In fixed point z holds the controller's state with its carry, of half a count at most.
        self.carry = _constant(np.full(len(firmware.dynamics), Fraction(0 if u else 1, 2)))
        self.state, self.held = self.reach(loop.controller_state), self.true + self.loose
        self.kept = self.reach(loop.part(layout.kept), in_burst=True)
        if loop.plant.max_lost:
            self.held = np.maximum(self.held, self.kept)
        if layout.has_twin:
            own = self.reach(loop.part(layout.own_state), in_burst=True)
            self.state = np.maximum(self.state, own)
        self.state = self.state + self.carry
        steady = _constant(np.concatenate([self.steady_y, self.steady_state]))
        self.operands = np.hstack([self.held, self.state]) + steady  # magnitudes

    def reach(self, rows: Rationals, in_burst: bool = False) -> Rationals:
        slopes = zeros(len(rows)) if self.V is None else row_reach(self.V, rows, in_burst)
        return np.array([zeros(len(rows)), slopes], dtype=object)

    def late_error(self) -> Rationals:
        """What a late reading is off by, beyond the mixes of `outputs`."""
        late = self.loop.late_readings
        used = np.flatnonzero(late.gap.any(axis=0))
        entries = self.reach(eye(self.loop.layout.size)[used])
        return np.asarray(entries @ late.gap[:, used].T + _constant(late.load))

    def dot_error(self, rows: Rationals, scale: Fraction = Fraction(1)) -> Rationals:
        """Of a sum of products with [h, the state], and up to four more operations on it."""
        u, tiny, count = self.firmware.roundoff, self.firmware.tiny, 2 * (rows.shape[1] + 4)
        underflow = _constant(tiny * (abs(rows).sum(axis=1) + count * scale))
        return np.asarray(count * u * self.operands @ abs(rows).T + underflow + self.carried(rows))

    def carried(self, rows: Rationals) -> Rationals:
        return np.asarray(self.carry @ abs(rows[:, len(self.loop.C) :]).T)

    def error_in_v(self) -> Rationals:
        firmware, gains = self.firmware, self.firmware.gains
        tables, fixed = firmware.tables, not firmware.roundoff
        if firmware.scheduled:
            error = self.dot_error(
                abs(gains[0]) + abs(gains[1] - gains[0]), 1 + firmware.levels[-1]
            )
            # E - lower may underflow; in fixed point, two truncations at the slope's last bit.
            error += firmware.tiny * self.operands @ abs(tables["gain"][1]).T
            last_bit = [Fraction(fixed, 2 ** int(shift)) for shift in tables["gain_shift"][1]]
            error += _constant(2 * np.array(last_bit))
        else:
            error = np.max([self.dot_error(gain) for gain in gains], axis=0)
        error += _constant(np.full(len(gains[0]), Fraction(firmware.whole_outputs, 2)))
        # The equilibrium is that of the first gain. Any other moves v, unless it is at 0.
        steady = np.concatenate([self.steady_y, self.steady_state])
        moved = np.max([abs(gain - gains[0]) @ steady for gain in gains], axis=0)
        with_bias = firmware.bias_error + 2 * firmware.roundoff * self.steady_u
        return np.asarray(error + _constant(moved + with_bias + self.loop.headroom_tolerance))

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

    def error_after_saturation(self, output: Rationals) -> Rationals:
        """Adding the offset rounds once more, and the offset itself was rounded."""
        firmware = self.firmware
        raw = output + _constant(abs(firmware.tables["actuator_offset"]) + self.steady_u)
        constant = self.loop.output_bias + 2 * firmware.tiny + self.loop.headroom_tolerance
        return np.asarray(firmware.roundoff * raw + _constant(constant))

    def error_in_state(self, output: Rationals) -> Rationals:
        firmware = self.firmware
        u, ny = firmware.roundoff, len(self.loop.C)
        error = self.dot_error(firmware.dynamics) + 2 * u * self.operands[:, ny:]
        if firmware.antiwindup is not None:  # what saturation takes is no more than |v|
            rows, count = abs(firmware.antiwindup), 2 * (firmware.antiwindup.shape[1] + 4)
            error += count * u * output @ rows.T
            error += _constant(firmware.tiny * (rows.sum(axis=1) + count))
        return np.asarray(error)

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
