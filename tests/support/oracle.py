"""A slow, exact model of the trigger and the law, to hold the C kernel against.

It follows the paper's Sections II and III in rational numbers, on the tables that are flashed.
Where a format rounds, the rounding is one explicit step.
"""

import math
import struct
from collections import deque
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

HALF = Fraction(1, 2)
GLITCH = 2


@dataclass(frozen=True)
class Answer:
    sent: int
    faults: int
    level: Fraction
    held: list
    output: list
    case: str
    """The branch of the paper's rule: silent, one or urgent. Else herald, end, failed, healed."""
    tie: bool
    aimed: bool
    setpoint: list
    y: dict
    """Each valid reading, as the trigger saw it."""
    target: object = None
    """The raw targets that were asked for before this sample, if any."""
    refused: int = 0


def exact(table):
    return np.vectorize(Fraction, otypes=[object])(table).tolist()


def rounding(fmt):
    """Correct rounding of one operation. A double is wide enough to round to a float through."""
    if fmt.fixed:
        return lambda a: a
    if fmt.bits == 64:
        return lambda a: Fraction(float(a))
    return lambda a: Fraction(struct.unpack("f", struct.pack("f", float(a)))[0])


def clip(a, low, high):
    return max(low, min(a, high))


def mask(channels):
    return sum(1 << i for i in channels)


class Relay:
    """One actuator's relay, straight from its definition."""

    def __init__(self, window, least_on, least_off, low, high):
        self.n, self.least, self.low, self.high = window, (least_off, least_on), low, high
        self.restart()

    def restart(self):
        self.sample, self.e, self.on, self.free_from = 0, 0, False, 0

    def step(self, u):
        n, phase, d = self.n, self.sample % self.n, (u - self.low) / (self.high - self.low)

        def fits(s):
            return self.e + s * (1 - d) <= min(d * (n - phase - s) / 2, Fraction(n, 8)) + HALF

        pulse = fits(1) if self.on else phase == 0 and fits(self.least[True])
        on = pulse or self.e - d < -(Fraction(n, 8) + HALF)
        if self.sample >= self.free_from and on != self.on:
            self.on, self.free_from = on, self.sample + self.least[on]
        self.sample, self.e = self.sample + 1, self.e + self.on - d
        return self.high if self.on else self.low


class Oracle:
    def __init__(self, flashed):
        design = flashed.design
        self.format, self.fl = flashed.format, rounding(flashed.format)
        self.law, self.whole = design.controller.law, flashed.actuators.whole
        for name, table in flashed.tables.items():
            setattr(self, name, exact(table))
        self.step_size = Fraction(1, 2 ** int(self.level_shift))
        self.held = [Fraction(0)] * design.sensor_count
        self.xc = [Fraction(0)] * len(self.dynamics)
        self.held_rest, self.xc_rest = list(self.held), list(self.xc)
        self.in_flight = deque([[0] * design.actuator_count] * flashed.delay)
        self.ends, self.unwinds = flashed.version > 1, design.antiwindup is not None
        self.followers = design.followers
        self.wish, self.goal, self.working = ([Fraction(0)] * len(self.followers) for _ in range(3))
        self.earned = [HALF] * len(self.followers)
        self.centre, self.bias = list(self.held), [0] * design.actuator_count
        self.started = False
        self.timeout, self.strikes, self.failed = design.link.timeout, 0, set()
        self.relays = [
            Relay(*design.relay, low, high) if design.relay else None
            for low, high in zip(self.actuator_low, self.actuator_high, strict=True)
        ]

    def aim_and_step(self, target, reading):
        refused = set()
        for t, raw in enumerate(() if target is None else map(float, target)):
            i = self.followers[t]
            if self.target_min[t] <= raw <= self.target_max[t]:
                self.wish[t] = self._aim_at(t, self.fl(Fraction(raw) - self.sensor_offset[i]))
            else:
                refused.add(i)
        return replace(self.step(reading), target=target, refused=mask(refused))

    def step(self, reading):
        valid = {
            i: Fraction(raw) for i, raw in enumerate(map(float, reading)) if self._valid(i, raw)
        }
        aimed = bool(valid) and self.wish != self.goal
        if aimed:
            self.goal = list(self.wish)
        self._move([self._towards_goal(t) for t in range(len(self.goal))])
        y = {i: self._deviation(i, raw) for i, raw in valid.items()}
        speakers, level, case, tie = self._trigger(y)
        if aimed and not speakers:
            speakers, case = [min(y)], "herald"
        flagged = set(range(len(self.held))) - set(y)
        had_failed = bool(self.failed)
        self._count(flagged)
        faults = mask(flagged | self.failed)
        if self.failed:
            held, output = self.held + self.xc, self._pause()
            return Answer(
                mask(self.failed),
                faults,
                None,
                held,
                output,
                "failed",
                tie,
                aimed,
                self.working,
                {},
            )
        ends = {i: self._end(i, float(reading[i])) for i in flagged if self.strikes > GLITCH}
        ends = {i: self._deviation(i, end) for i, end in ends.items() if end is not None}
        more = list(y) if had_failed else [i for i in ends if ends[i] != self.held[i]]
        y |= ends
        if more:
            speakers, case = sorted({*speakers, *more}), "healed" if had_failed else "end"
            level = self.upper if speakers[1:] else self._trigger({more[0]: y[more[0]]})[1]
        for i in speakers:
            self.held[i], self.held_rest[i] = y[i], 0
        operands, output = self._act(level)
        return Answer(
            mask(speakers), faults, level, operands, output, case, tie, aimed, self.working, y
        )

    def _count(self, flagged):
        if flagged and self.strikes == self.timeout:
            self.failed |= flagged
        self.strikes = clip(self.strikes + (1 if flagged else -1), 0, self.timeout)
        if not self.strikes:
            self.failed = set()

    def _end(self, i, raw):
        """The valid reading nearest to a flagged one, or None if that is no reading at all."""
        limits = (np.iinfo if self.format.fixed else np.finfo)(self.format.dtype)
        if self.wrap[i] or not limits.min < raw < limits.max + self.format.fixed:
            return None
        if self.ends:
            return clip(Fraction(raw), self.sensor_min[i], self.sensor_max[i])
        side = 1 if raw > self.sensor_offset[i] else -1
        end = self.fl(self.sensor_offset[i] + side * self.sensor_range[i])
        if self._valid(i, end):
            return end
        return self.fl(end - side * Fraction(self.format.epsilon) * abs(end))

    def _pause(self):
        self.xc = [0 if any(row) else a for row, a in zip(self.follow, self.xc, strict=True)]
        self.started = False
        for relay in filter(None, self.relays):
            relay.restart()
        return self.actuator_safe

    def _act(self, level):
        """What the law acts on, and its raw outputs."""
        if not self.started:
            self._follow([0] * len(self.held))
            self.started = True
        operands = self.held + self.xc
        v = [self._input(r, level, operands) for r in range(len(self.actuator_range))]
        u = list(map(clip, v, self.actuator_low, self.actuator_high))
        cut = [self.fl(a - b) for a, b in zip(u, v, strict=True)]
        u = [Fraction(round(a)) for a in u] if self.whole else u
        self._integrate(operands, u, cut)
        self._predict(u)
        u = [relay.step(a) if relay else a for relay, a in zip(self.relays, u, strict=True)]
        return operands, [self.fl(a + b) for a, b in zip(u, self.actuator_offset, strict=True)]

    def _valid(self, i, raw):
        if self.ends or not math.isfinite(raw):
            return self.sensor_min[i] <= raw <= self.sensor_max[i]
        return abs(self.fl(Fraction(raw) - self.sensor_offset[i])) <= self.sensor_range[i]

    def _shortest(self, i, a):
        turn = self.wrap[i]
        if turn and self.format.fixed:
            return (a + turn // 2) % turn - turn // 2
        if not turn or abs(a) <= turn / 2:
            return a
        return self.fl(a - self.fl(round(self.fl(a / turn)) * turn))

    def _deviation(self, i, raw):
        y = self.fl(self._shortest(i, self.fl(raw - self.sensor_offset[i])) - self.centre[i])
        reach = self.sensor_range[i]
        return clip(self._shortest(i, y), -reach, reach) if self.wrap[i] else y

    def _aim_at(self, t, a):
        return clip(self._shortest(self.followers[t], a), self.working_low[t], self.working_high[t])

    def _towards_goal(self, t):
        now, goal, step = self.working[t], self.goal[t], self.slew[t]
        if not step or now == goal:
            return goal
        self.earned[t] += (self.slew_share[t] + 1) / 2**32
        if self.earned[t] < 1:
            return now
        self.earned[t] -= 1
        gap = self._shortest(self.followers[t], self.fl(goal - now))
        if abs(gap) <= step:
            return goal
        return self._aim_at(t, self.fl(now + (step if gap > 0 else -step)))

    def _rounded(self, row, shift, column):
        product = Fraction(self._dot(row, column)) / 2**shift
        return Fraction(math.floor(product + HALF)) if self.format.fixed else product

    def _move(self, working):
        if working == self.working:
            return
        before, self.working = list(self.held), working
        for i, reach in enumerate(self.sensor_range):
            centre = self._rounded(self.rest[i], self.rest_shift[i], working)
            if centre != self.centre[i]:
                y = self.fl(self.fl(self.held[i] + self.centre[i]) - centre)
                self.held[i], self.centre[i] = clip(self._shortest(i, y), -reach, reach), centre
        rows = zip(self.feedforward, self.feedforward_shift, strict=True)
        self.bias = [self._rounded(row, shift, working) for row, shift in rows]
        if self.started:
            self._follow(before)

    def _follow(self, before):
        for j, (row, shift) in enumerate(zip(self.follow, self.follow_shift, strict=True)):
            jump = self.fl(self._rounded(row, shift, self.held) - self._rounded(row, shift, before))
            self.xc[j] = clip(self.fl(self.xc[j] + jump), -self.state_range[j], self.state_range[j])

    def _trigger(self, y):
        terms = {i: self._terms(i, y[i]) for i in y}
        if urgent := [i for i in y if self._at_least(*terms[i], self.upper)]:
            return urgent, self.upper, "urgent", False
        asking = {i: terms[i] for i in y if self._at_least(*terms[i], self.lower)}
        if not asking:
            return [], self.lower, "silent", False
        ratios = {i: self.fl(excess / size) for i, (excess, size) in asking.items()}
        largest = max(ratios.values())
        winners = [i for i in ratios if ratios[i] == largest]
        level = math.ceil(largest) if self.format.fixed else largest
        return winners[:1], clip(level, self.lower, self.upper), "one", len(winners) > 1

    def _terms(self, i, y):
        """Numerator and denominator of E'_i, scaled so that E' comes out in the header's steps."""
        excess = self.fl(abs(self.fl(self.held[i] - y)) - self.deadband[i])
        return excess, self.fl(self.weight[i] * abs(y)) * self.step_size

    def _at_least(self, excess, size, level):
        if size == 0:
            return excess > 0  # E' is +infinity, or else -infinity
        if excess <= 0:
            return excess / size >= level
        return excess >= self.fl(level * size)

    def _dot(self, row, column):
        total = 0
        for k, a in zip(row, column, strict=False):
            total = self.fl(total + self.fl(k * a))
        return total

    def _input(self, r, level, operands):
        p = sum(level > edge for edge in self.breakpoint) if self.law == "switching" else 0
        u = Fraction(self._dot(self.gain[p][r], operands)) / 2 ** self.gain_shift[p][r]
        if self.law == "scheduled":
            # alpha_1 K_1 + alpha_2 K_2 = K_1 + (E - lower) * slope
            slope = self._dot(self.gain[1][r], self.held)
            if self.format.fixed:
                grid = 2 ** self.gain_shift[1][r]
                rise = (level - self.lower) * 2**self.blend_shift / 2**self.format.bits
                u = (math.floor(u * grid) + math.floor(slope * rise)) / Fraction(grid)
            else:
                u = self.fl(u + self.fl(self.fl(level - self.lower) * slope))
        if self.format.fixed:
            u = math.floor(u + HALF)
        return self.fl(u + self.bias[r])

    def _advanced(self, value, rest, change, reach):
        """In fixed point the true state is value + rest, and value is its nearest count."""
        if not self.format.fixed:
            return clip(self.fl(value + change), -reach, reach), 0
        true = value + rest + change
        nearest = math.floor(true + HALF)
        return Fraction(clip(nearest, -reach, reach)), true - nearest

    def _integrate(self, operands, u, cut):
        for j, row in enumerate(self.dynamics):
            change = self._dot(row + self.antiwindup[j], operands + cut)
            change = Fraction(change) / 2 ** self.dynamics_shift[j]
            pushes = [gains[len(self.held) + j] * change for gains in self.gain[0]]
            outputs = zip(pushes, u, self.actuator_low, self.actuator_high, strict=True)
            winds_up = any(
                (push > 0 and a >= high) or (push < 0 and a <= low)
                for push, a, low, high in outputs
            )
            if self.unwinds or not winds_up:
                self.xc[j], self.xc_rest[j] = self._advanced(
                    self.xc[j], self.xc_rest[j], change, self.state_range[j]
                )

    def _predict(self, u):
        self.in_flight.append(u)
        applied, before = self.in_flight.popleft(), list(self.held)
        for i, row in enumerate(self.model):
            change = self.fl(self._dot(row, before) + self._dot(row[len(before) :], applied))
            change = self.fl(change + self._dot(row, self.centre))
            self.held[i], self.held_rest[i] = self._advanced(
                before[i],
                self.held_rest[i],
                Fraction(change) / 2 ** self.model_shift[i],
                self.sensor_range[i],
            )


class ReportsOracle(Oracle):
    """The controller on the reports bus. Its `step` takes no reading."""

    def __init__(self, flashed):
        super().__init__(flashed)
        self.now, self.heard, self.latest, self.flagged = 0, {}, {}, set()
        self.aimed, self.enabled = set(), True

    def setpoint(self, target):
        refused = set()
        for t, (i, raw) in enumerate(zip(self.followers, map(float, target), strict=True)):
            if self.target_min[t] <= raw <= self.target_max[t]:
                self.goal[t] = self._aim_at(t, self.fl(Fraction(raw) - self.sensor_offset[i]))
                self.aimed.add(i)
            else:
                refused.add(i)
        return mask(refused)

    def take(self, i, raw):
        valid = self._valid(i, raw)
        reading = Fraction(raw) if valid else self._end(i, raw)
        if reading is not None:
            self.heard[i], self.latest[i] = self.now, reading
            self.flagged = self.flagged - {i} if valid else self.flagged | {i}
        return 0 if valid else 1 << i

    def step(self):
        """Whether the law ran, whether the step is covered, and the raw outputs."""
        self.now += 1
        self._count(self.flagged)
        silence = max(self.now - self.heard.get(i, -math.inf) for i in range(len(self.held)))
        ready = self.enabled and self.aimed == set(self.followers) and not self.failed
        if not ready or silence > self.timeout:
            return False, False, self._pause()
        self._move([self._towards_goal(t) for t in range(len(self.goal))])
        self.held = [self._deviation(i, self.latest[i]) for i in range(len(self.held))]
        return True, silence <= self.overdue and not self.flagged, self._act(self.lower)[1]
