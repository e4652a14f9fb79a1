"""The errors of sensors, link and kernel, each bounded by a constant and the loop's own signals."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import Rationals, eye, require, rounded_up, zeros
from todkit.certifier.checker.plant.statement import Statement
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.rounding import Roundings

MOST_STEEPNESS = 4
_ROUNDING_SHARE = Fraction(1, 256)
"""Of a count: the most that floating point may move the trigger's threshold, for `Errors.quiet`."""


class Signals:
    """Names the rows of a bound, which says |quantity_j| <= [1, magnitudes] @ bound[:, j].

    All but x are in counts. `y` is the output at its nominal age, and `speed` the part of its
    slope that x causes. `creep` is the step that the controller's state gives v in a sample, and
    `output` is v. Of the inputs that act within a sample, `oldest` is the first and `acting` the
    largest. The last three follow from the others: `age` is the slope of y summed from the nominal
    age to the true one, `slope` the same over one recent sample, and `relative` the trigger's
    relative error.
    """

    def __init__(self, loop: LinearLoop) -> None:
        ny, nu = len(loop.C), len(loop.output_bias)
        counts = {"one": 1, "x": loop.plant.states, "state": len(loop.firmware.dynamics)}
        counts |= {"y": ny, "speed": ny, "creep": nu, "oldest": nu, "acting": nu}
        counts |= {"output": nu, "age": ny, "slope": ny, "relative": ny}
        self.rows = slices(counts)
        self.count, self.derived = sum(counts.values()), self.rows["age"].start

    def __getitem__(self, name: str) -> Rationals:
        """The bound of a signal by itself."""
        return eye(self.count)[:, self.rows[name]]

    def constant(self, values: Rationals) -> Rationals:
        return self["one"] * values


class Errors:
    """Bounds over `Signals` that are the same for every cell."""

    def __init__(self, loop: LinearLoop) -> None:
        self.signals = signals = Signals(loop)
        firmware, stated, (gain,) = loop.firmware, loop.stated, loop.firmware.gains
        true = signals["y"] + signals["age"]
        deadband = firmware.tables["deadband"]
        self.spread, self._deadband = firmware.weight * loop.highest_level, deadband
        if stated.reports:
            # A bought sensor keeps the stated deadband, and todkit's own the header's.
            wider = np.maximum(stated.reports.deadband / stated.sensor_unit - deadband, 0)
            # Floating point also rounds the lost reports, which are at most this far out.
            steps = (stated.max_lost + 1) * (deadband + wider + 2 * loop.reading_error)
            raw = abs(firmware.tables["sensor_offset"]) + loop.largest_centre
            terms = Roundings(loop, 2 * true + signals.constant(2 * steps + raw), signals["state"])
            unsent = terms.unsent + signals.constant(wider)  # equation (17)
            loose = (stated.max_lost + 1) * unsent + (2 * stated.max_lost + 1) * terms.noise
        else:
            terms = Roundings(loop, true, signals["state"])
            steady = signals.constant(self.spread * terms.steady_y)
            loose = terms.noise + terms.unsent - steady + signals["relative"]
        self.reading = rounded_up(true + terms.noise + signals.constant(terms.steady_y))
        self._whole_steps = _steps_in_whole_counts(loop)
        self.held = rounded_up(signals["age"] + loose)
        """From `y` to what the law holds."""
        self.noise, self.unsent, self.carry = terms.noise, terms.unsent, terms.carry
        self.in_output = rounded_up(terms.error_in_v() - terms.carried(gain))
        output = terms.operands @ abs(gain).T + terms.error_in_v()
        self.in_state = rounded_up(terms.error_in_state(output) - terms.carried(firmware.dynamics))
        """Like `in_output`, without the carry, which is an input of its own."""

        relay, width = stated.relay, firmware.actuator_high - firmware.actuator_low
        width = width if relay.window else zeros(len(width))
        sums = signals.constant(8 * relay.window * firmware.roundoff * width)
        self.applied = rounded_up(terms.error_after_saturation(output) + sums)
        self.ripple = width
        """A relay is never further than this from u."""
        dwell = max(relay.min_on, relay.min_off)
        self.ripple_sum = width * (Fraction(relay.window, 8) + dwell - Fraction(1, 2))
        self.ripple_sum *= 1 + 64 * firmware.roundoff
        """The running sum of that error stays within this."""

        self.kicks = zeros(len(gain), len(loop.C))
        """Each actuator's gain on the sensor that kicks it most, unless an earlier one has that."""
        for actuator, row in enumerate(gain[:, : len(loop.C)]):
            sensor = np.argmax(abs(row))
            self.kicks[actuator, sensor] = 0 if self.kicks[:, sensor].any() else row[sensor]
        self.beside_kicks = self.in_output + self.carry @ abs(gain[:, len(loop.C) :]).T
        self.on_held = on_held = abs(gain[:, : len(loop.C)]).T
        moved = terms.noise - signals.constant(loop.reading_error - firmware.centre_error)
        off = self.beside_kicks + self.applied + signals.constant(self.ripple) + moved @ on_held
        others = signals["creep"] + 2 * off
        self.change = rounded_up((2 * self.held + signals["slope"]) @ on_held + others)
        """The step of the plant's input, which saturation makes no larger than that of v."""

        # A held value steps from one reading to the next: by their errors and by y's move between.
        self.fresh, self.stepped, self.stored = self.held[0], self.change, 0 * self.change
        self.one_timing = not stated.tolerance.dead_time * stated.dead_time
        """Every cell then has the same dead time, spans and nominal age."""
        self.rewritten = bool(stated.latency) and not (len(firmware.model) or stated.reports)
        if self.rewritten:
            self.fresh = np.minimum(rounded_up(terms.noise[0]), self.held[0])
            self.stepped = rounded_up((2 * terms.noise + signals["slope"]) @ on_held + others)
            waiting = loose + terms.noise + 2 * (stated.max_lost + 1) * signals["slope"]
            self.stored = rounded_up(waiting @ on_held)
        """Recorded shares of the steps of u add up to those of `stepped`, with each move of y
        counted as it happens, plus the change of a term within `stored`, for the moves that wait.
        `fresh` is the constant of `held` in a sample in which the held value has changed."""

    def quiet(self, steepness: Fraction) -> Rationals:
        """An offset with which `relative` <= max(steepness spread |reading| - offset, 0).

        Two readings differ by whole counts. So the relative error only counts from the reading on
        at which it makes up a whole one with the deadband, and a steeper line from below covers it.
        """
        require(1 <= steepness <= MOST_STEEPNESS, "the relative error's slope is out of range")
        offset = (steepness - 1) * (1 - self._deadband % 1) - steepness * _ROUNDING_SHARE
        return np.asarray(np.maximum(offset, 0) * self._whole_steps)


@dataclass(frozen=True)
class Latency:
    """What the instant of a step of u adds in a cell: `stepped`, plus the change of `stored`.

    While the step may arrive, the input of each part of a run is the mean of its old and new u.
    Half of its rewritten step is taken off before the true instant, and added after it. That is
    the same in every cell, and the two parts add up to the true input. The moves of y in the
    rewritten step are recorded without such pulses, and `slope` bounds them so.
    """

    share: Fraction
    """Of `Errors.stepped` in `stepped`."""
    stepped: Rationals
    stored: Rationals
    pulse: Rationals
    """How far that input is from the mean."""
    change: Rationals
    """`Errors.change`, with the move of y that the pulses add."""
    height: Rationals
    """Of a step, rewritten or not."""

    @staticmethod
    def of(errors: Errors, plant: Statement, lateness: list[Fraction], CB: Rationals) -> "Latency":
        """`CB` bounds how far a count of u moves y in a sample, at once."""
        share, change = sum(lateness, Fraction(0)), errors.change
        if not (errors.rewritten and plant.latency):
            none = 0 * change
            return Latency(share, rounded_up(share * change), none, none, change, change)
        rewritten, own = errors.stepped + 2 * errors.stored, plant.latency / 2 / plant.period
        change = change + share * rewritten @ CB.T @ errors.on_held
        pulse, height, stored = rewritten / 2, np.maximum(change, rewritten), share
        slip = share - own  # drift widens the spans, and there a part has its own step
        if len(lateness) > 1:  # it also moves the ends of samples that lie within the latency
            slip, stored = 2 * slip, share + 2 * slip * (len(lateness) - 1)
        elif not errors.one_timing or slip > own / 8:
            share = stored = own
        else:  # every cell has this span, so a slightly higher pulse can stand in for the slip
            more, slip = (change + rewritten) * (slip / own), Fraction(0)
            pulse, height = pulse + more, height + 2 * more
        stepped = share * errors.stepped + slip * change
        bounds = stepped, stored * errors.stored, pulse, change, height
        return Latency(share, *map(rounded_up, bounds))


def _steps_in_whole_counts(loop: LinearLoop) -> Rationals:
    """For each sensor: is a held value a whole number of counts from the reading?

    Floating point rounds a held value that moves with the set point. But a lone sensor's message
    with a new target brings a new reading too.
    """
    firmware, tables = loop.firmware, loop.firmware.tables
    whole = loop.stated.whole_readings and not len(firmware.model)
    if not firmware.roundoff or not whole:
        return np.full(len(loop.C), whole).astype(object)
    replaced = not firmware.followers or (len(loop.C) == 1 and firmware.slew is None)
    spread = firmware.weight * loop.highest_level
    first = [
        (1 + firmware.weight[i] * firmware.levels[-1]) / (a or 1) for i, a in enumerate(spread)
    ]
    sizes = abs(tables["sensor_offset"]) + loop.largest_centre + tables["deadband"] + first
    fine = 32 * firmware.roundoff * (sizes + 1) <= _ROUNDING_SHARE
    return np.asarray(replaced & fine & (tables["sensor_offset"] % 1 == 0)).astype(object)


def slices(counts: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum([0, *counts.values()]).tolist()
    return dict(zip(counts, map(slice, ends[:-1], ends[1:]), strict=True))
