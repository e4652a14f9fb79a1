"""Which starts, and which changes of the target, put the loop inside a region."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from todkit.certifier.checker.exact import Exact, Rationals, eye, proposed, require, zeros
from todkit.certifier.checker.proof.equilibrium import Equilibrium, find_equilibrium
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import box_norm, norms
from todkit.certifier.checker.proof.region import NO_LIMIT, Bound, Norm
from todkit.certifier.checker.proof.steps import all_steps

Spread = tuple[Rationals, Rationals]
"""Half-widths, and a direction of z for each."""

_MOST_EXTREMES = 16


@dataclass(frozen=True)
class Start:
    bound: Bound
    readings_proven: bool
    """The region keeps the readings in range. Else that is assumed."""
    region: Norm
    first_to_saturate: str
    box: Rationals
    """The largest covered multiple of the start box, about the nominal plant's equilibrium."""
    box_inside: bool
    setpoint_step: Fraction | None


class Starts:
    """The sets of z that a loop can start from, whatever the proof.

    It starts with the controller's state at 0 but for `follow`, and with no input on its way.
    """

    def __init__(self, loop: LinearLoop) -> None:
        self.loop, firmware, equilibrium = loop, loop.firmware, loop.ramp_equilibrium
        self.targets = nt = len(firmware.followers)
        self.low, self.high = loop.equilibrium.low.copy(), loop.equilibrium.high.copy()
        if firmware.slew is not None:  # the working set point starts at the offset
            self.low[:nt] = np.maximum(-firmware.slew, firmware.working_low)
            self.high[:nt] = np.minimum(firmware.slew, firmware.working_high)
        plain = replace(loop.plant, models=loop.plant.models[:1], outputs=loop.plant.outputs[:1])
        nominal = find_equilibrium(firmware, plain, passing=firmware.slew is not None)
        self.reference = equilibrium.x @ nominal.maps[0]
        self.reference[:, nt:] = 0
        self.reference_error = equilibrium.x @ nominal.leftover
        self.turns = {int(i): _turn(loop, int(i)) for i in np.flatnonzero(firmware.wrap)}
        self._covered: dict[tuple[Bound, bool], Start | None] = {}

    def covered(self, bound: Bound, readings_proven: bool) -> Start | None:
        """`covered_starts`, kept for when a search and then the verdict ask for the same."""
        if (bound, readings_proven) not in self._covered:
            self._covered[bound, readings_proven] = covered_starts(self, bound, readings_proven)
        return self._covered[bound, readings_proven]

    def as_loop_state(self, s: Rationals, every_part: bool = False) -> Rationals:
        """z from [x, state, u, y]. A good sample overwrites some parts, so a start has none."""
        loop, layout, equilibrium = self.loop, self.loop.layout, self.loop.equilibrium
        x, state, u, y = np.split(
            s, np.cumsum([len(equilibrium.x), len(equilibrium.state), len(equilibrium.u)])
        )
        parts = [(layout.x, x), (layout.state, state), (layout.twin_queue, u)]
        parts += [(layout.queue, u * loop.plant.actuator_unit[:, None])]
        if every_part:
            parts += [(layout.kept, y), (layout.own_state, state), (layout.own_queue, u)]
        z = zeros(layout.size, s.shape[1])
        for where, rows in parts:
            z[where] = np.tile(rows, ((where.stop - where.start) // max(len(rows), 1), 1))
        return z

    @cached_property
    def settings(self) -> Equilibrium:
        """Every plant, and every target and load that the first sample can have."""
        return replace(self.loop.ramp_equilibrium, low=self.low, high=self.high)

    def extremes(self) -> list[Equilibrium]:
        """Each of those plants at each corner of those ranges, or all at once if they are many.

        A start's norm is convex in them, and the actuators' headroom concave. So it is enough that
        each corner's starts fit in that corner's own headroom.
        """
        every = self.settings
        ends = list(product(*({low, high} for low, high in zip(self.low, self.high, strict=True))))
        apart = self.loop.firmware.slew is None and not self.turns
        if not (
            apart and self.loop.equilibrium_moves and len(ends) * len(every.maps) <= _MOST_EXTREMES
        ):
            return [every]
        points = np.array(ends, dtype=object)
        return [replace(every, maps=[Z], low=p, high=p) for Z, p in product(every.maps, points)]

    def spreads(
        self, box: Rationals, settings: Equilibrium | None, as_stated: bool = False
    ) -> Iterator[Spread]:
        """Sets whose hull holds the starts within `box` of the reference, or `as_stated` of the
        operating point, for these targets and loads or for none."""
        loop, firmware, nx, nt = self.loop, self.loop.firmware, len(box), self.targets
        # The unknowns: x, the middle of [target, load], the rest of it, and the part of each turn.
        settings = settings or replace(self.settings, low=0 * self.low, high=0 * self.high)
        middle, half = (settings.high + settings.low) / 2, (settings.high - settings.low) / 2
        count = len(half)
        x, one, varied, turned = np.split(
            eye(nx + 1 + count + len(self.turns)), np.cumsum([nx, 1, count])
        )
        widths = np.concatenate([box, [int(middle.any())], half, zeros(len(self.turns))])
        p = middle[:, None] * one + varied
        reference = self.reference @ p
        away = x - reference * as_stated
        for row, (i, direction) in zip(turned, self.turns.items(), strict=True):
            reading = loop.C[i, :nx] @ away
            most = firmware.wrap[i] / 2 + 2 * loop.reading_error[i]
            if as_stated and abs(reading) @ widths > most:  # the kernel goes the short way round
                away, widths = away + np.outer(direction, row - reading), widths + most * row
        readings = product(loop.on_time, loop.late_readings.shifts)
        ways = list(readings)[: None if firmware.follow.any() else 1]  # only `follow` sees them
        for (C, shift), solution in product(ways, settings.maps):
            z = -self.as_loop_state(solution @ p)
            z[loop.layout.x] += reference + away
            y = C[:, :nx] @ (reference + away) - firmware.centring @ p[:nt]
            y = y + shift @ z if shift.any() else y
            z[loop.layout.state] += firmware.follow @ y
            off_by = firmware.weight * loop.highest_level * (abs(y) @ widths)
            directions = np.vstack([z.T, self.followed])
            yield np.concatenate([widths, off_by * firmware.follow.any()]), directions

    @cached_property
    def followed(self) -> Rationals:
        """How z moves with each first held value."""
        return np.asarray(self.loop.firmware.follow.T @ self.loop.controller_state)

    def jumps(self) -> Iterator[Rationals]:
        """How z moves, for some plant, with one count of each target."""
        loop, layout, firmware = self.loop, self.loop.layout, self.loop.firmware
        shift = zeros(layout.size, self.targets)
        for where in (layout.state, layout.own_state):
            shift[where] = (firmware.follow @ firmware.centring)[: where.stop - where.start]
        shift[layout.kept] = firmware.centring[: layout.kept.stop - layout.kept.start]
        for solution in loop.ramp_equilibrium.maps:
            yield (shift + self.as_loop_state(solution[:, : self.targets], every_part=True)).T


def covered_starts(starts: Starts, bound: Bound, readings_proven: bool) -> Start | None:
    """None unless the region holds the ultimate set, and a start at the reference."""
    loop, plant = starts.loop, starts.loop.plant
    others = min(bound.law_limit, bound.reading_limit if readings_proven else NO_LIMIT)
    region, first = min(others, bound.turn_limit)
    if not bound.radius < region:
        return None
    spans = abs(loop.C[:, : plant.states]) @ plant.start_shape
    widths = loop.firmware.sensor_high - loop.firmware.sensor_low
    readable = min((w / s for w, s in zip(widths, spans, strict=True) if s), default=Fraction(1))
    if region == math.inf:
        box = plant.start_shape * readable
        return Start(bound, readings_proven, region, first, box, True, None)

    fit = _Fit(starts, bound, Fraction(region))
    entry = min(others[0], fit.before_a_turn()) if starts.turns else region
    step, on_the_way = fit.target_changes(Fraction(entry))
    spare, inside, extremes = [], True, starts.extremes()
    for setting in extremes:
        own, own_entry = region, entry
        if len(extremes) > 1:
            own = own_entry = _own_region(loop, bound, setting, readings_proven)
        spare.append(
            fit.budget(Fraction(own)) - on_the_way - fit.norm(0 * plant.start_box, setting)
        )
        stated = fit.norm(plant.start_box, setting, as_stated=True)
        inside &= bool(stated <= fit.budget(Fraction(own_entry)) - on_the_way)
    if min(spare) <= 0 or bound.radius + on_the_way > region:
        return None
    scale = min(spare) / fit.norm(plant.start_shape, None)
    box = plant.start_shape * (scale if readings_proven else min(scale, readable))
    if inside and not starts.targets and not starts.turns:
        box = np.maximum(box, plant.start_box)
    return Start(bound, readings_proven, region, first, box, inside, step)


def _own_region(
    loop: LinearLoop, bound: Bound, setting: Equilibrium, readings_proven: bool
) -> Norm:
    """For one plant, target and load, with the headroom that its own equilibrium leaves."""
    limits = [bound.state_limit, bound.output_limit(loop.actuator_headroom(setting))]
    return min(limits + [bound.reading_limit] * readings_proven)[0]


class _Fit:
    """The Lyapunov norms of those sets, for one proof."""

    def __init__(self, starts: Starts, bound: Bound, region: Fraction) -> None:
        self.starts, self.bound, self.region, self.loop = starts, bound, region, starts.loop
        loop, equilibrium = starts.loop, starts.loop.ramp_equilibrium
        self.leftover = self._each(
            starts.as_loop_state(eye(len(equilibrium.leftover)), True).T, equilibrium.leftover
        )
        self.followed = norms(bound.V, Exact.of(starts.followed))
        # In fixed point, `follow` rounds to a count.
        whole = loop.firmware.follow.any(axis=1) * (not loop.firmware.roundoff)
        self.rounding = self._each(loop.controller_state, whole.astype(int).astype(object))

    def _each(self, directions: Rationals, widths: Rationals) -> Fraction:
        used = np.flatnonzero(widths)
        if not len(used):
            return Fraction(0)
        return Fraction(sum(norms(self.bound.V, Exact.of(directions[used])) * widths[used]))

    def norm(
        self, box: Rationals, settings: Equilibrium | None, as_stated: bool = False
    ) -> Fraction:
        spreads = self.starts.spreads(box, settings, as_stated)
        return max(box_norm(self.bound.V, *spread) for spread in spreads)

    def budget(self, region: Fraction) -> Fraction:
        """What is left of a region beside the small doubts about a start."""
        loop, starts = self.loop, self.starts
        moved = loop.plant_state + loop.C[:, : loop.plant.states].T @ starts.followed
        doubts = self.leftover + 2 * self._each(moved, starts.reference_error) + self.rounding
        return Fraction(region - doubts - self._first_values(region))

    def _first_values(self, norm: Fraction) -> Fraction:
        """What the errors of the values that `follow` acts on add, at this norm."""
        terms, firmware = self.bound.terms, self.loop.firmware
        clamped = np.where(firmware.wrap > 0, 2, 0).astype(object)
        error = [1, norm] @ terms.named["held"] + clamped + self._floating_move(norm)
        return Fraction(self.followed @ error)

    def before_a_turn(self) -> Fraction:
        """A norm from which one sample leads to within the turn limit.

        In the sample of a start or of a new target, the short way round is whichever the reading
        shows. The reading may then be clamped by a count.
        """
        loop, bound = self.loop, self.bound
        firmware, limit = loop.firmware, Fraction(bound.turn_limit[0])
        if loop.plant.max_lost:
            return limit
        lost = np.maximum(firmware.wrap / 2 - firmware.tables["sensor_range"], 0)
        lost = lost * (1 + firmware.weight * loop.highest_level)
        steps = [
            s.closed(loop, K)[1].T
            for s in all_steps(loop, bound.saturation)
            for K in firmware.gains
        ]
        clamp = max(self._each(columns, lost) for columns in steps)
        spare = limit - bound.next_norm(limit) - clamp
        norm = limit + spare * Fraction(99, 100)
        return norm if spare > 0 and bound.next_norm(norm) + clamp <= limit else limit

    def target_changes(self, entry: Fraction) -> tuple[Fraction | None, Norm]:
        """The largest covered jump from a settled loop, in the plant's units, or None for any.
        And what slewing to the first target may add to the norm of a start."""
        loop, bound, firmware = self.loop, self.bound, self.loop.firmware
        if not self.starts.targets:
            return None, Fraction(0)
        followers, equilibrium = list(firmware.followers), loop.ramp_equilibrium
        per_count = np.max([norms(bound.V, Exact.of(rows)) for rows in self.starts.jumps()], axis=0)
        farthest = np.maximum(-equilibrium.low, equilibrium.high)[: len(followers)]
        per_count = per_count + self.leftover / np.where(farthest > 0, farthest, 1)
        kept = loop.part(loop.layout.kept)
        blur = self.rounding + self._each(kept, 2 * firmware.centre_error[: len(kept)])
        blur += self.followed @ (2 * firmware.centre_error + self._floating_move(entry))
        if loop.layout.has_twin:  # it may follow a new target for a while before the law does
            return Fraction(0), math.inf if firmware.slew is not None else Fraction(0)
        on_the_way: Norm = Fraction(0)
        if firmware.slew is not None:
            # The law learns of a new goal a burst late at most, and then catches up at once.
            each_sample = per_count @ firmware.slew * (2 * loop.plant.max_lost + 1) + blur
            if bound.next_norm(self.region - each_sample) + 2 * each_sample <= self.region:
                return None, each_sample
            per_count = per_count + blur / firmware.slew  # it blurs in every sample of its way
            on_the_way, entry = per_count @ farthest + blur, self.region
        spare = entry - bound.radius * (1 + Fraction(1, 1000)) - blur
        reading = bound.at_radius(bound.terms.true + bound.terms.noise) + equilibrium.most(
            equilibrium.y
        )
        widest = np.where(
            firmware.wrap[followers] > 0,
            firmware.wrap[followers] / 2 + 2 * reading[followers],
            firmware.target_high - firmware.target_low,
        )
        # Near half a turn, `follow` and the trigger may each take another way for the shorter.
        unit, held = loop.plant.sensor_unit[followers], bound.at_radius(bound.terms.named["held"])
        half = (firmware.wrap / 2 - 2 * reading - held - 2)[followers] * unit
        caps = half[(firmware.wrap[followers] > 0) & firmware.follow.any()]
        if per_count @ widest <= spare and not len(caps):
            return None, on_the_way
        step = (spare - entry + self.region) / (per_count @ (1 / unit))
        return max(min([step, *caps]), Fraction(0)), on_the_way

    def _floating_move(self, norm: Fraction) -> Rationals:
        """What floating point loses of the held values as they move with the centre."""
        terms, loop = self.bound.terms, self.loop
        held = terms.true + terms.named["held"]
        largest = 2 * (held[0] + held[1] * norm) + 2 * loop.largest_centre
        return np.asarray(16 * (len(largest) + 2) * loop.firmware.roundoff * largest)


def _turn(loop: LinearLoop, sensor: int) -> Rationals:
    """The change of x that adds one count to this reading, and that nothing else notices."""
    plant, firmware, nx = loop.plant, loop.firmware, loop.plant.states
    drift = [model[:, :nx] - (0 if plant.continuous else eye(nx)) for model in plant.models]
    rows = np.vstack([*drift, *plant.outputs])
    one = eye(len(plant.noise))[sensor]
    wanted = np.concatenate([zeros(nx * len(drift)), *[one] * len(plant.outputs)])
    scale = np.abs(rows.astype(np.float64)).max(axis=1, initial=1e-300)
    guess = np.linalg.lstsq(
        rows.astype(np.float64) / scale[:, None], wanted.astype(np.float64) / scale
    )[0]
    shape = proposed(guess / (np.abs(guess).max() or 1))
    shape = np.array([a.limit_denominator(10**6) for a in shape], dtype=object)
    seen = plant.outputs[0][sensor] @ shape
    alike = seen and np.all(rows @ shape == wanted * seen)
    if sensor in firmware.followers:
        target = firmware.followers.index(sensor)
        alike &= (
            np.all(firmware.centring[:, target] == one)
            and not firmware.feedforward[:, target].any()
        )
    require(alike, f"sensor {sensor + 1} wraps, but the loop is not the same after a whole turn")
    return np.asarray(shape * plant.sensor_unit[sensor] / seen)
