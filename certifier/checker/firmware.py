"""The header's numbers as exact quantities, once they are known to meet the kernel's conditions:
nothing overflows, and every value that the kernel keeps stays within its range.

All is in counts. r is the working set point, y = reading - offset - centre is what the trigger
sees, and v is the law's output before it saturates to u.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import Rationals, eye, require
from todkit.certifier.checker.header_layout import FORMATS, read_macros, read_tables


@dataclass(frozen=True)
class Firmware:
    """Ends of ranges are about the offsets."""

    tables: Mapping[str, Rationals]
    scheduled: bool
    delay: int
    """The predictor's."""
    whole_outputs: bool
    values: int
    """How many a fixed-point format has. 0 in floating point."""
    roundoff: Fraction
    """0 in fixed point."""
    tiny: Fraction
    """The most that underflow can take from one operation."""
    gains: list[Rationals]
    """[K, C]: of each mode, or at the two ends of the schedule."""
    levels: list[Fraction]
    """`lower`, the breakpoints of a switching law, `upper`."""
    weight: Rationals
    """Channel i is held to within weight[i] * level of its reading, plus its deadband."""
    dynamics: Rationals
    """[B, A - I] of the controller's state."""
    model: Rationals
    """The predicted change of the held values, from [held + centre, u]. No rows if they stay."""
    sensor_low: Rationals
    sensor_high: Rationals
    """A reading between these is valid."""
    wrap: Rationals
    """A whole turn of each sensor, or 0."""
    actuator_low: Rationals
    actuator_high: Rationals
    antiwindup: Rationals | None
    """Adds this times (u - v) to the controller's state. None: conditional integration."""
    follow: Rationals
    """The state moves by this times the jump of the held values, at the start and when r moves."""
    followers: tuple[int, ...]
    target_low: Rationals
    target_high: Rationals
    """Every goal is between these. r is too, but on its way from 0 and round a turn."""
    working_low: Rationals
    working_high: Rationals
    """r is always between these."""
    slew: Rationals | None
    """The most that r moves in one sample."""
    centring: Rationals
    centre_error: Rationals
    """centre is within this of centring r."""
    feedforward: Rationals
    bias_error: Rationals
    """The bias, which is added to v, is within this of feedforward r."""
    max_lost: int
    """The longest burst of lost samples that the link takes to be within the certificate."""

    def gain_at(self, level: Fraction) -> Rationals:
        """For an E from `lower` to `upper`."""
        gains, levels = self.gains, self.levels
        if not self.scheduled:
            return gains[sum(level > point for point in levels[1:-1])]
        share = (level - levels[0]) / (levels[1] - levels[0])
        return np.asarray(gains[0] + share * (gains[1] - gains[0]))

    def wrap_error(self, whole_readings: bool) -> Rationals:
        """What floating point adds to y in taking off whole turns, twice.

        First from reading - offset, which is exact for whole counts. Then from that minus the
        centre, which is within a turn. Each time there is a difference, a product and a difference.
        """
        raw = _magnitude(self.sensor_low, self.sensor_high) + abs(self.tables["sensor_offset"])
        sizes = 4 * self.wrap + (0 if whole_readings else 4 * raw + 2 * self.wrap)
        return np.where(self.wrap > 0, self.roundoff * sizes + 6 * self.tiny, 0)


def read_firmware(header: Mapping[str, Any]) -> Firmware:
    h = _Header(header)
    t = h.tables
    max_lost = _link(h)
    levels, full_rise = _thresholds(h)
    sensor_low, sensor_high = _sensor_ends(h)
    actuator_low, actuator_high = _actuator_ends(h)

    followers, target_low, target_high = _targets(h)
    r = _magnitude(t["working_low"], t["working_high"])
    centring, centre_error = _times_setpoint(h, "rest", r)
    feedforward, bias_error = _times_setpoint(h, "feedforward", r)
    require(
        np.all(centring[list(followers)] == eye(len(r))), "a follower is not centred on its target"
    )
    centre_error[list(followers)] = h.tiny
    centre = abs(centring) @ r + centre_error
    if h.version > 1:
        _check_deviations(h, followers, centring, centre_error)

    require(
        all(0 < a < h.largest for a in t["state_range"]), "a state range does not fit the format"
    )
    operands = np.concatenate([t["sensor_range"], t["state_range"]])
    bias = abs(feedforward) @ r + bias_error
    gains = _gains(h, operands, bias, full_rise)
    # u lies between 0 and v, so this bounds u - v too. The 2 is for rounding, in either format.
    v = (np.max([abs(gain) @ operands for gain in gains], axis=0) + bias) * h.inflation + 2
    rows = np.hstack([t["dynamics"], t["antiwindup"]])
    change = h.sums(rows, t["dynamics_shift"], np.concatenate([operands, v]))
    dynamics, antiwindup = np.split(change, [len(operands)], axis=1)
    # What follows the new held values, less what followed the old.
    follow = h.sums(t["follow"], t["follow_shift"], 2 * t["sensor_range"])
    predicted_from = np.concatenate([t["sensor_range"] + centre, t["actuator_range"]])
    return Firmware(
        tables=t,
        scheduled=h.scheduled,
        delay=h.macros["DELAY"],
        whole_outputs=h.whole_outputs,
        values=2**h.bits if h.bits else 0,
        roundoff=h.roundoff,
        tiny=h.tiny,
        gains=gains,
        levels=levels,
        weight=t["weight"] / 2 ** int(t["level_shift"].item()),
        dynamics=dynamics,
        model=h.sums(t["model"], t["model_shift"], predicted_from),
        sensor_low=sensor_low,
        sensor_high=sensor_high,
        wrap=t["wrap"],
        actuator_low=actuator_low,
        actuator_high=actuator_high,
        antiwindup=antiwindup if h.macros["ANTIWINDUP"] else None,
        follow=follow,
        followers=followers,
        target_low=target_low,
        target_high=target_high,
        working_low=t["working_low"],
        working_high=t["working_high"],
        # Floating point rounds the gap and the sum, and again in taking a turn off each.
        slew=t["slew"] + 8 * (h.roundoff * r + h.tiny) if h.macros["SLEW"] else None,
        centring=centring,
        centre_error=centre_error,
        feedforward=feedforward,
        bias_error=bias_error,
        max_lost=max_lost,
    )


class _Header:
    """A header's macros and tables, and what its format can hold."""

    def __init__(self, header: Mapping[str, Any]) -> None:
        self.macros = macros = read_macros(header)
        self.tables = read_tables(header, macros)
        fmt = FORMATS[macros["FORMAT"]]
        self.version = macros["HEADER_VERSION"]
        self.scheduled = macros["LAW"] == "TOD_SCHEDULED"
        self.bits, self.roundoff, self.tiny = fmt.bits, fmt.roundoff, fmt.tiny
        self.most_counts, self.largest = fmt.most_counts, fmt.largest_sum
        self.whole_outputs = bool(fmt.bits or macros["WHOLE_OUTPUTS"])
        self.inflation = 1 + 256 * fmt.roundoff  # All the roundings of the longest sum.
        for macro, table in (("WRAPS", "wrap"), ("FOLLOW", "follow")):
            agree = bool(macros[macro]) == bool(self.tables[table].any())
            require(agree, f"TOD_{macro} in the header contradicts its table")
        require(macros["STATES"] or not macros["ANTIWINDUP"], "anti-windup has no state to act on")
        require(macros["TARGETS"] or not macros["SLEW"], "the slew has no set point to act on")

    def sums(self, rows: Rationals, shift: Rationals, operands: Rationals, more: Any = 0) -> Any:
        """The rows as real numbers, once their accumulators are known not to overflow.

        An accumulator also takes `more` counts, the half that rounds it or a carry, and the value
        that it is added to.
        """
        finest = 2 * self.bits - 2 if self.bits else 0
        require(all(shift <= finest), "a shift in the header could overflow the law")
        unit = np.array([Fraction(2) ** int(s) for s in shift], dtype=object)
        load = abs(rows) @ operands + (more + 1) * unit + 2 ** (self.bits + 1)
        require(np.all(load < self.largest), "an accumulator of the law could overflow")
        return rows / unit[:, None]


def _link(h: _Header) -> int:
    t, nodes = h.tables, h.macros["NODES"]
    max_lost = int(t.get("can_max_lost" if nodes else "max_lost", np.array(0)).item())
    # Otherwise a healthy link would time out in a silence, and the safe output would take over.
    in_time = 0 < t["heartbeat"].item() < t["timeout"].item() - max_lost
    require(in_time, "the link times out between heartbeats")
    if nodes:
        require(set(t["can_node"]) == set(range(nodes)), "the sensors do not fit the CAN nodes")
        runs = not h.macros["MODEL"] and h.macros["FORMAT"] != "TOD_F64"
        require(runs, "CAN nodes neither predict nor send 64-bit readings")
    return max_lost


def _thresholds(h: _Header) -> tuple[list[Fraction], Fraction]:
    """The levels, and what a schedule multiplies its slope by when E is `upper`."""
    t = h.tables
    level_shift, blend_shift = t["level_shift"].item(), t["blend_shift"].item()
    levels = [t["lower"].item(), *([] if h.scheduled else t["breakpoint"]), t["upper"].item()]
    require(levels[0] >= 0 and np.all(np.diff(levels) > 0), "the thresholds do not increase")
    require(np.all(t["weight"] > 0) and np.all(t["deadband"] >= 0), "a weight or deadband is < 0")
    full_rise = levels[-1] - levels[0]
    if h.bits:
        # Ratios are compared by cross-multiplying, in products of one of two widths.
        wide = (47 if h.bits == 16 else 63, 2**15)
        most_shift, most_weight = wide if h.macros["WIDE_RATIOS"] else (h.bits, 1)
        full_rise *= Fraction(2) ** int(blend_shift - h.bits)
        fits = level_shift <= most_shift and max(t["weight"]) <= most_weight and full_rise < 1
    else:
        threshold = max(t["weight"] * t["sensor_range"]) * (1 + levels[-1])
        fits = level_shift == blend_shift == 0 and threshold < h.largest
    require(fits, "a shift or a weight in the header could overflow the trigger")
    return levels, full_rise


def _sensor_ends(h: _Header) -> tuple[Rationals, Rationals]:
    t = h.tables
    offset, reach, turn = t["sensor_offset"], t["sensor_range"], t["wrap"]
    low, high = t["sensor_min"] - offset, t["sensor_max"] - offset
    if h.version == 1:
        low, high = -reach, reach
        fits = max(abs(offset) + reach) <= (h.most_counts if h.bits else h.largest)
    else:
        fits = h.bits or max(abs(offset) + _magnitude(low, high) + reach) <= h.largest
    require(fits and _around_zero(low, high, reach), "the sensor ranges in the header do not fit")
    for i in np.flatnonzero(turn):
        if h.bits:  # Half a turn is a value.
            fits = 2 <= turn[i] <= 2**h.bits
        else:  # The number of turns is rounded as a whole count is.
            fits = turn[i] > 0 and max(-low[i], high[i]) / turn[i] + 1 <= h.most_counts
        # y is limited to the range, which then cuts off nothing but the far side of the circle.
        fits &= turn[i] / 2 - bool(h.bits) <= reach[i] <= turn[i] / 2
        require(fits, "a sensor's turn in the header does not fit its range or its format")
    return low, high


def _actuator_ends(h: _Header) -> tuple[Rationals, Rationals]:
    t = h.tables
    offset, reach = t["actuator_offset"], t["actuator_range"]
    low, high = (-reach, reach) if h.version == 1 else (t["actuator_low"], t["actuator_high"])
    most = h.most_counts if h.whole_outputs else h.largest
    fits = _around_zero(low, high, reach) and bool(np.all(_magnitude(low, high) == reach))
    fits = fits and max(*_magnitude(offset + low, offset + high), *reach) <= most
    if h.whole_outputs and h.version > 1:  # Or rounding could take u past an end.
        fits = fits and all(end == int(end) for end in (*low, *high))
    require(fits, "the actuator ranges in the header do not fit its format")
    return low, high


def _targets(h: _Header) -> tuple[tuple[int, ...], Rationals, Rationals]:
    """The followers and the ends of their goals, once r is known to reach each."""
    t = h.tables
    followers = tuple(int(i) for i in t["follower"])
    distinct = len(set(followers)) == len(followers)
    require(distinct and all(i < len(t["wrap"]) for i in followers), "a follower is no sensor")
    offset = t["sensor_offset"][list(followers)]
    low, high = t["target_min"] - offset, t["target_max"] - offset
    for k, i in enumerate(followers):
        require(low[k] <= high[k], "the range of a target is empty")
        turn = t["wrap"][i]
        bottom, top = _circle(h, turn)
        if turn:
            turns = max(-low[k], high[k]) / turn + 1
            require(turns <= h.most_counts, "a target is too many turns from its offset")
            turns_off = turn * ((low[k] - bottom) // turn)
            low[k], high[k] = low[k] - turns_off, high[k] - turns_off
            if high[k] > top:
                low[k], high[k] = bottom, top
        least, most = min(low[k], 0), max(high[k], 0)
        if turn and h.macros["SLEW"] and most - least >= turn / 2:  # The short way may be outside.
            least, most = bottom, top
        fits = t["working_low"][k] <= least and most <= t["working_high"][k]
        if turn:
            fits &= bottom <= t["working_low"][k] and t["working_high"][k] <= top
        require(fits, "the working set point cannot reach a target")
        # Floating point would round a shorter step away, and the set point would stall.
        lost = h.roundoff * _magnitude(t["working_low"], t["working_high"])[k]
        require(t["slew"][k] > lost or not h.macros["SLEW"], "the slew cannot move the set point")
        require(t["slew"][k] < h.largest, "the slew does not fit the format")
    # Floating point rounds a target as it takes off the offset, and any turns.
    raw = _magnitude(t["target_min"] - offset, t["target_max"] - offset)
    rounding = 4 * (h.roundoff * (raw + t["wrap"][list(followers)]) + h.tiny)
    low = np.maximum(low - rounding, t["working_low"])
    high = np.minimum(high + rounding, t["working_high"])
    return followers, low, high


def _times_setpoint(h: _Header, name: str, r: Rationals) -> tuple[Rationals, Rationals]:
    """The matrix that gives the centres or the biases from r, and the error of its product."""
    rows = h.tables[name]
    if not len(r):
        return rows, rows.sum(axis=1)
    matrix = h.sums(rows, h.tables[f"{name}_shift"], r)
    if h.bits:  # Rounded to a whole count, unless it is one.
        inexact = [any(a != int(a) for a in row) for row in matrix]
        return matrix, np.array([Fraction(a, 2) for a in inexact], dtype=object)
    operations = 2 * len(r)
    underflow = h.tiny * (abs(matrix).sum(axis=1) + operations)
    return matrix, operations * h.roundoff * abs(matrix) @ r + underflow


def _check_deviations(
    h: _Header, followers: tuple[int, ...], centring: Rationals, centre_error: Rationals
) -> None:
    """Each centre is a value, and y is within `sensor_range` for any valid reading and any r."""
    t = h.tables
    ends = np.array([centring * t["working_low"], centring * t["working_high"]], dtype=object)
    lowest = ends.min(axis=0).sum(axis=1) - centre_error
    highest = ends.max(axis=0).sum(axis=1) + centre_error
    for i, offset in enumerate(t["sensor_offset"]):
        if t["wrap"][i]:
            fits = i in followers or max(-lowest[i], highest[i]) <= t["sensor_range"][i]
        else:
            y = max(
                t["sensor_max"][i] - offset - lowest[i], highest[i] + offset - t["sensor_min"][i]
            )
            fits = y * (1 + 4 * h.roundoff) <= t["sensor_range"][i]
        require(fits, "a reading's distance from its centre could exceed the sensor's range")


def _gains(
    h: _Header, operands: Rationals, bias: Rationals, full_rise: Fraction
) -> list[Rationals]:
    t, ny = h.tables, h.macros["SENSORS"]
    pairs = zip(t["gain"], t["gain_shift"], strict=True)
    gains = [h.sums(rows, shift, operands, bias) for rows, shift in pairs]
    if not h.scheduled:
        return gains
    base, slope = gains
    base_shift, slope_shift = t["gain_shift"]
    require(np.all(base_shift >= slope_shift), "the slope is finer than its base")
    require(not slope[:, ny:].any(), "the slope reaches into the controller's state")
    # Both are added in the slope's accumulator.
    h.sums(t["gain"][1] * max(full_rise, 1), slope_shift, operands, abs(base) @ operands + bias)
    return [base, base + full_rise * slope]


def _circle(h: _Header, turn: Fraction) -> tuple[Fraction, Fraction]:
    """The ends of what is left of a value when whole turns are taken off."""
    if h.bits:
        return -Fraction(turn // 2), turn - turn // 2 - 1
    return -turn / 2, turn / 2


def _around_zero(low: Rationals, high: Rationals, reach: Rationals) -> bool:
    return bool(np.all((low <= 0) & (high >= 0) & (low < high) & (reach > 0)))


def _magnitude(low: Rationals, high: Rationals) -> Rationals:
    return np.asarray(np.maximum(abs(low), abs(high)))
