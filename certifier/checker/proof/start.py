"""Which starts, and which changes of the target, put the loop inside an invariant set.

z counts from the equilibrium, so a loop that has just been switched on is not at z = 0 even if its
plant is where it should be: its integrator has yet to take the load. `Starts` gives the sets of z
that (11) describes, whatever the proof. `_Fit` gives their Lyapunov norms under one proof, and
`covered_starts` compares those with that proof's region.
"""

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
from todkit.certifier.checker.proof.ramp import Ramp
from todkit.certifier.checker.proof.region import NO_LIMIT, Bound, Norm
from todkit.certifier.checker.proof.steps import all_steps

Spread = tuple[Rationals, Rationals]
"""Half-widths, and a direction of z for each."""

_MOST_EXTREMES = 16
_SETTLED = Fraction(1001, 1000)
"""The norm only tends to the radius. A loop has settled once it is within this multiple."""
_RAMP_SHARE = Fraction(9, 10)
"""Where the first ramp must be limited, it gets this share of the region that a start leaves."""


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
    first_step: Fraction | None = None
    """With a slew: how far the first target may be from the offset. None for any distance."""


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
        operating point, for these targets and loads or for none.

        By (11), z is linear in some unknowns that each lie in an interval around 0. Every quantity
        here is a matrix with a column for each unknown, and `widths` has their half-widths.
        """
        loop, firmware, nx, nt = self.loop, self.loop.firmware, len(box), self.targets
        settings = settings or replace(self.settings, low=0 * self.low, high=0 * self.high)
        middle, half = (settings.high + settings.low) / 2, (settings.high - settings.low) / 2
        # The unknowns: x; a factor on the middle of [target, load], where -1 only mirrors the set;
        # the distance from that middle; and for each wrapping sensor, its reading the short way.
        lengths = [nx, 1, len(half), len(self.turns)]
        x, one, varied, turned = np.split(eye(sum(lengths)), np.cumsum(lengths[:-1]))
        widths = np.concatenate([box, [int(middle.any())], half, zeros(len(self.turns))])
        setting = middle[:, None] * one + varied
        reference = self.reference @ setting
        away = x - reference * as_stated  # the plant's state, less the reference

        # The kernel goes the short way round. So where a reading could be over half a turn from its
        # target, whole turns come off x, until the reading is an unknown of half a turn at most.
        for short_way, (i, direction) in zip(turned, self.turns.items(), strict=True):
            reading = loop.C[i, :nx] @ away
            half_turn = firmware.wrap[i] / 2 + 2 * loop.reading_error[i]
            if as_stated and abs(reading) @ widths > half_turn:
                away = away + np.outer(direction, short_way - reading)
                widths = widths + half_turn * short_way

        # The first reading matters only to a state that follows it, as a derivative's filter does.
        readings = list(product(loop.on_time, loop.late_readings.shifts))
        readings = readings if firmware.follow.any() else readings[:1]
        for (C, late), solution in product(readings, settings.maps):
            z = -self.as_loop_state(solution @ setting)
            z[loop.layout.x] += reference + away
            y = C[:, :nx] @ (reference + away) - firmware.centring @ setting[:nt]
            y = y + late @ z if late.any() else y
            z[loop.layout.state] += firmware.follow @ y
            # It follows the held values, which by (4) may differ from y: one more unknown each.
            relative_error = firmware.weight * loop.highest_level * (abs(y) @ widths)
            yield (
                np.concatenate([widths, relative_error * firmware.follow.any()]),
                np.vstack([z.T, self.followed]),
            )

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
    # Where the readings are only assumed in range, the box is cut down to the width of that range.
    spans = abs(loop.C[:, : plant.states]) @ plant.start_shape
    widths = loop.firmware.sensor_high - loop.firmware.sensor_low
    readable = min((w / s for w, s in zip(widths, spans, strict=True) if s), default=Fraction(1))
    if region == math.inf:
        return Start(
            bound, readings_proven, region, first, plant.start_shape * readable, True, None
        )

    fit = _Fit(starts, bound, Fraction(region))
    # A start or a new target may be this far out, since the next sample is within the region.
    entry = min(others[0], fit.before_a_turn()) if starts.turns else region
    step, first_ramp = fit.target_changes(Fraction(entry))

    # What is left of the region after a start at the reference, and after one from the stated box.
    spare, stated_spare, extremes = [], [], starts.extremes()
    for setting in extremes:
        own, own_entry = region, entry
        if len(extremes) > 1:
            own = own_entry = _own_region(loop, bound, setting, readings_proven)
        spare.append(fit.budget(Fraction(own)) - fit.norm(0 * plant.start_box, setting))
        stated = fit.norm(plant.start_box, setting, as_stated=True)
        stated_spare.append(fit.budget(Fraction(own_entry)) - stated)
    inside, first_step = first_ramp <= min(stated_spare), None
    if min(spare) <= first_ramp or bound.radius + first_ramp > region:
        # As a jump may be covered only from near its target, so a ramp only if it is short.
        first_ramp = _RAMP_SHARE * min(*spare, Fraction(region) - _SETTLED * bound.radius)
        inside, first_step = False, fit.first_step(first_ramp)
        if first_step is None:
            return None

    # By the triangle inequality, the box may be as large as what is still left.
    scale = (min(spare) - first_ramp) / fit.norm(plant.start_shape, None)
    box = plant.start_shape * (scale if readings_proven else min(scale, readable))
    if inside and not starts.targets and not starts.turns:
        box = np.maximum(box, plant.start_box)
    return Start(bound, readings_proven, region, first, box, bool(inside), step, first_step)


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
        """The largest covered change of target from a settled loop, in the plant's units, or None
        for any. And what the ramp to the first target may add to the norm of a start."""
        loop, bound, slew = self.loop, self.bound, self.loop.firmware.slew
        if not self.starts.targets:
            return None, Fraction(0)
        per_count, rounding = self._jump(entry)
        ramp = self._ramp(entry) if slew is not None else None
        first_ramp = ramp.adds(self._farthest) if ramp else Fraction(0)
        if (
            loop.layout.has_twin
        ):  # The twin may follow a new target for a while before the law does.
            return Fraction(0), math.inf if ramp and loop.version < 3 else first_ramp
        widest, caps = self._widest_change()
        if ramp is None:
            spare = entry - _SETTLED * bound.radius - rounding
            if per_count @ widest <= spare and not caps:
                return None, first_ramp
            step = (spare - entry + self.region) / (per_count @ self._per_unit)
            return max(min([step, *caps]), Fraction(0)), first_ramp

        # If one sample makes up for a move, even one that reverses a burst, any ramps are covered.
        move = per_count @ slew * (2 * loop.plant.max_lost + 1) + rounding
        if bound.next_norm(self.region - move) + 2 * move <= self.region:
            return None, move
        if ramp.slope is not None:  # Only what the law catches up at once is a jump.
            at_once = max(slew / self._per_unit) * (loop.plant.max_lost + 1)
            caps = [cap for cap in caps if cap < at_once]
        spare = self.region - ramp.settled
        if ramp.adds(widest) <= spare and not caps:
            return None, first_ramp
        step = ramp.farthest(spare, self._per_unit, max(widest / self._per_unit))
        return max(min([step, *caps]), Fraction(0)), first_ramp

    def first_step(self, allowed: Fraction) -> Fraction | None:
        """How far the first ramp may go and add no more than is allowed. None if to no target."""
        firmware = self.loop.firmware
        if firmware.slew is None or self.loop.version < 3 or allowed <= 0:
            return None
        most = max(self._farthest / self._per_unit)
        step = self._ramp(self.region).farthest(allowed, self._per_unit, most)
        nearest = np.maximum(firmware.target_low, -firmware.target_high) / self._per_unit
        return step if step > max(*nearest, 0) else None

    @cached_property
    def _per_unit(self) -> Rationals:
        """Counts of each target in one of the plant's units."""
        return np.asarray(1 / self.loop.plant.sensor_unit[list(self.loop.firmware.followers)])

    @cached_property
    def _farthest(self) -> Rationals:
        """From the offset to each working set point."""
        return np.asarray(
            np.maximum(-self.loop.firmware.working_low, self.loop.firmware.working_high)
        )

    def _jump(self, norm: Fraction) -> tuple[Rationals, Fraction]:
        """A jump of the working set point, in a loop of this norm, adds the first for each count,
        and the second for the rounding of centres, held values and the states that follow them."""
        loop, firmware = self.loop, self.loop.firmware
        per_count = np.max([norms(self.bound.V, Exact.of(z)) for z in self.starts.jumps()], axis=0)
        per_count = per_count + self.leftover / np.where(self._farthest > 0, self._farthest, 1)
        kept = loop.part(loop.layout.kept)
        rounding = self.rounding + self._each(kept, 2 * firmware.centre_error[: len(kept)])
        rounding += self.followed @ (2 * firmware.centre_error + self._floating_move(norm))
        return per_count, rounding

    def _ramp(self, norm: Fraction) -> Ramp:
        firmware, region = self.loop.firmware, self.region
        assert firmware.slew is not None
        settled, slope = _SETTLED * self.bound.radius, None
        if self.loop.version >= 3 and settled < region:
            # The bound (8) on the next norm is convex, so it lies below this chord.
            slope = (self.bound.next_norm(region) - settled) / (region - settled)
        shortest = firmware.tables["slew"] - firmware.roundoff * self._farthest
        max_lost = self.loop.plant.max_lost
        return Ramp(*self._jump(norm), shortest, firmware.slew, max_lost, settled, region, slope)

    def _widest_change(self) -> tuple[Rationals, list[Fraction]]:
        """The most counts between two targets, and any limits on a jump, in the plant's units."""
        bound, firmware, equilibrium = self.bound, self.loop.firmware, self.loop.ramp_equilibrium
        followers, wrap = list(firmware.followers), firmware.wrap
        reading = bound.at_radius(bound.terms.true + bound.terms.noise)
        reading = reading + equilibrium.most(equilibrium.y)
        wraps, short_way = wrap[followers] > 0, (wrap / 2 + 2 * reading)[followers]
        widest = np.where(wraps, short_way, firmware.target_high - firmware.target_low)
        # Near half a turn, `follow` and the trigger may each take another way for the shorter.
        held = bound.at_radius(bound.terms.named["held"])
        clear = (wrap / 2 - 2 * reading - held - 2)[followers] / self._per_unit
        return widest, list(clear[wraps & firmware.follow.any()])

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
