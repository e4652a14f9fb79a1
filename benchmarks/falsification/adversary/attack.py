"""Runs from every kind of start that a certificate covers."""

from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np

from falsification.adversary import shares
from falsification.adversary.linear import Linear
from falsification.adversary.provisos import Provisos
from falsification.adversary.shares import BREACH, Equilibrium, Shares
from falsification.adversary.small_signals import decay_share, l2_share
from falsification.rig.loop import Rig, Seen, Tactics
from falsification.rig.statement import Keys, Plant, Statement
from todkit.certifier.certify import Certification
from todkit.runtime.arrays import Array

_LONG_RUNS = 3
_LONG_RUNS_IN_A_BOX = 5
_SHORT_RUNS = 10
"""From each kind of start."""
_LONGEST_WINDOW = 2**16
_LOOKS = 8
_MOST_STRAYS = 4
"""Windows with a reading out of range, after which a run is left outside the claims."""
_DAY = 86_400
_LONGEST_DAY = 20_000
"""Samples."""


@dataclass
class Findings:
    shares: Shares = field(default_factory=dict)
    """The largest of each claim that applies."""
    where: dict[str, str] = field(default_factory=dict)
    """The run that gave it."""
    samples: int = 0
    lost: int = 0
    saturated_start: bool = False
    """A run from a covered start saturated, and settled."""
    load_steps: int = 0
    outages: int = 0
    strayed: int = 0
    returned: int = 0
    """Runs in which a reading left its range, and those of them that then settled."""
    unfinished: int = 0
    """Runs that were still closing in when their time was up."""

    @property
    def breaches(self) -> list[str]:
        return [claim for claim, share in self.shares.items() if not share <= BREACH]


@dataclass(frozen=True)
class _Setting:
    mix: int
    raw_target: Array
    steady: Array


def attack(keys: Keys, result: Certification, seed: int = 0) -> Findings:
    """Hold `result` to the world that `keys` state."""
    if result.status != "certified":
        raise ValueError(f"there is no claim to attack: {result.reason}")
    campaign = _Campaign(Statement(keys), result, np.random.default_rng(seed))
    kinds = ["start_region"] + ["start_box_inside"] * bool(result.start_box_inside)
    for kind in kinds + ["any_start"] * bool(result.any_start):
        for index in range(_SHORT_RUNS + campaign.long_runs):
            campaign.episode(kind, index)
    campaign.small_signals()
    return campaign.findings


class _Campaign:
    def __init__(self, stated: Statement, result: Certification, rng: np.random.Generator) -> None:
        assert result.guarantee is not None
        self.stated, self.result, self.rng = stated, result, rng
        self.guarantee, self.findings, self.story = result.guarantee, Findings(), "before any run"
        self.provisos, self.strayed = Provisos(result), False
        self.plants = _plants(stated, result, rng)
        self.long_runs = _LONG_RUNS_IN_A_BOX if stated.tolerance.any() else _LONG_RUNS
        self.loops = [Linear(stated, result.flashed, plant, 0.5) for plant in self.plants]
        self.rig, self.turns = Rig(stated, result, self.plants), stated.turns()
        self.shape = self.guarantee.reach
        self._note(shares.floors(result))

    def episode(self, kind: str, index: int) -> None:
        """Start and settle. Then push the settled loop, change its target or load, and again."""
        stated, rng, mix = self.stated, self.rng, -index % len(self.plants)
        ends = (index + np.array([0, index // 2])) % 2 if index < 8 else (None, None)
        target = self._first_target(self._pick(stated.targets, ends[0]))
        setting = _Setting(mix, target, self._pick(stated.steady, ends[1]))
        x, memory = self._start(kind, setting, index), self.loops[mix].memory
        self.story, self.strayed = f"from {kind} at x = {x.tolist()}, {self._told(setting)}", False
        if not self.rig.start(x, setting.raw_target, int(rng.integers(2**62))):
            self._note({kind: np.inf})
            return
        how = self._tactics(setting, index)
        if not 0 < index <= self.long_runs:
            self._run(kind, setting, x, how, min(memory, 300))
            return
        if kind == "any_start" and index == 3:  # Any change includes one in mid-flight.
            x = self._run(kind, setting, x, how, memory // 8)[0].last_x
            setting = self._changed(kind, setting, index)
        last = self._settle(kind, setting, x, how)
        last = None if last is None else self._push(kind, setting, last, index)

        # A step of the load is a change that only the claim from any start covers.
        steps = self.provisos.load_may_step and np.ptp(stated.steady, axis=0).any()
        anyhow = kind == "any_start" or (steps and (index == 1 or not stated.followers))
        if last is None or not (stated.followers or steps):
            return
        kind = "any_start" if anyhow else "setpoint_step"
        setting = self._changed(kind, setting, index)
        if stated.reports and kind == "any_start" and index % 2:
            self.story += ", after an outage"
            self.findings.outages += 1
            silent = replace(how, outage=True)
            self.rig.run(silent, stated.timeout + memory, *self._given(setting, last))
            last = self.rig.run(how, stated.timeout, *self._given(setting, last)).last_x
        last = self._settle(kind, setting, last, self._tactics(setting, index + 1))
        if last is not None:
            self._push(kind, setting, last, index + 1)

    def small_signals(self) -> None:
        """The decay rate and the l2-gain, where nothing rounds and the equilibrium is 0."""
        stated, flashed = self.stated, self.result.flashed
        blunt = [flashed.tables.deadband, stated.sensors.offset, stated.actuators.offset]
        blunt += [stated.sensors.wrap, stated.targets[0] > 0, stated.targets[1] < 0]
        blunt += [flashed.actuators.low == 0, flashed.actuators.high == 0]
        blunt += [stated.window, stated.bus == "reports"]
        if flashed.sensors.whole or flashed.actuators.whole or any(map(np.any, blunt)):
            return
        self.story = "with small signals"
        for mix in {0, len(self.plants) - 1}:
            setting = _Setting(mix, np.zeros(len(stated.followers)), 0 * stated.varying)
            for index in range(3):
                how = self._tactics(setting, index)
                given = (self.rig, stated, self.result, self.loops[mix], how)
                self._note({"decay_rate": decay_share(*given)})
                if self.result.l2_gain is not None:
                    self._note({"l2_gain": l2_share(*given)})

    def _settle(self, kind: str, setting: _Setting, x: Array, how: Tactics) -> Array | None:
        """The state once two windows in a row have kept the bounds. None if they never do."""
        window, kept, saturated = self.loops[setting.mix].memory, 0, False
        worst: list[float] = []
        strays = 0
        while kept < 2:
            seen, found = self._run(kind, setting, x, how, window)
            if seen.flagged:
                # From when the readings are back, only the claim from any start applies.
                strays, kept, x = strays + 1, 0, seen.last_x
                if strays > _MOST_STRAYS or not self.result.any_start:
                    self._run(kind, setting, x, how, 2 * self.stated.timeout)  # it must go safe
                    return None
                kind = "any_start"
                continue
            saturated |= not worst and shares.saturated(self.result, seen)
            x, kept = seen.last_x, (kept + 1) * (max(found.values()) <= BREACH)
            worst.append(max(found.values()))
            if not kept and window >= _LONGEST_WINDOW:
                if len(worst) < 3 or worst[-1] < 0.999 * worst[-2] < 0.999**2 * worst[-3]:
                    self.findings.unfinished += 1
                else:
                    self._note(found | {kind: np.inf})
                return None
            window *= 1 if kept else 2
        self.findings.saturated_start |= saturated and kind != "setpoint_step"
        self.findings.returned += strays > 0
        return x

    def _push(self, kind: str, setting: _Setting, x: Array, index: int) -> Array | None:
        """A loop that has settled can be pushed again and again, so every sample counts."""
        stated, loop = self.stated, self.loops[setting.mix]
        signs = self.rng.choice((1, -1), stated.states) * self.shape
        aims = np.vstack([np.eye(stated.states), loop.C[stated.followers], signs])
        plan = loop.plan(aims * self.rng.choice((1, -1), (len(aims), 1)))
        greedy = replace(self._tactics(setting, index), looks=_LOOKS)
        planned = replace(greedy, plan=plan, greed=None, burst=-1, late=-1, slow=-1, whim=0)
        runs = [(planned, len(plan)), (greedy, loop.memory)]
        day = int(_DAY / stated.period / stated.longest)
        if stated.reports and day <= _LONGEST_DAY:
            runs += [(replace(how, chatter=True, whim=0), day) for how in (planned, greedy)]
        for how, samples in runs:
            seen, found = self._run(kind, setting, x, how, samples)
            if seen.flagged:
                return None
            if how.chatter:
                found["reports_per_day"] = seen.reports / self.result.reports_per_day
            self._note(found)
            x = seen.last_x
        return x

    def _run(
        self, kind: str, setting: _Setting, x: Array, how: Tactics, samples: int
    ) -> tuple[Seen, Shares]:
        """What was seen, and its shares of the ultimate bounds."""
        stated, result, equilibrium = self.stated, self.result, self._equilibrium(setting, x)
        seen = self.rig.run(how, samples, equilibrium.z, setting.steady, equilibrium.origin)
        self.findings.samples += seen.samples
        self.findings.lost += seen.lost
        last_bit = 1e-15 if result.flashed.actuators.whole else _last_bit(result)
        used = shares.actuator_range(stated, seen, self.rig.actuator_unit, last_bit)
        self._note({"actuator range": used, kind: np.inf if seen.uncovered else 0})
        if seen.flagged:
            self.findings.strayed += not self.strayed
            self.strayed = True
            self._note({"failed sensor": np.inf if seen.stuck else 0})
            self._note({kind: 0 if self.provisos.assume_the_range(kind) else np.inf})
        if not self.strayed:
            self._note({kind: 0 if kind == "any_start" else shares.headroom(result, stated, seen)})
        if not self.strayed and result.method != "companion":  # whose norm is not one of z alone
            self._note(shares.step_by_step(self.guarantee, stated, equilibrium, seen))
        return seen, shares.settled(result, stated, equilibrium, seen)

    def _given(self, setting: _Setting, x: Array) -> tuple[Array, Array, Array]:
        """What a run needs that is held to no claim."""
        equilibrium = self._equilibrium(setting, x)
        return equilibrium.z, setting.steady, equilibrium.origin

    def _tactics(self, setting: _Setting, index: int) -> Tactics:
        """In turn: greedy for the proof's norm, the worst habits, greedy for energy, and luck."""
        stated, loop, style = self.stated, self.loops[setting.mix], index % 4
        width, P = len(loop.closed), self.guarantee.matrices.mean(axis=0)
        fits = self.guarantee.degree == 1 and self.guarantee.history == stated.history
        form = P[:width, :width] if fits and style == 0 else loop.energy(self.shape)
        fixed = not self.provisos.plant_may_change or style == 1
        how = Tactics(greed=loop.greed(form), mix=setting.mix if fixed else -1)
        if style == 1:
            return replace(how, burst=stated.max_lost, late=1, slow=index // 4 % 2 == 0)
        return replace(how, whim=0.4 * (style == 3))

    def _start(self, kind: str, setting: _Setting, index: int) -> Array:
        """A corner of the box, or else the point of it whose readings are just in range. From
        any start, also one beyond it."""
        stated, flashed, n = self.stated, self.result.flashed, self.stated.states
        signs = self.rng.choice((1, -1), n)
        if kind == "start_box_inside":
            return np.asarray(stated.start_box * signs)
        step = stated.slew / flashed.sensors.unit[stated.followers]
        working = np.clip(self._working(setting), -step, step)
        centre = self.loops[0].equilibrium(working, 0 * setting.steady)[:n]
        away = np.array(self.result.start_region) * signs
        if kind == "start_region" and self.result.readings_proven:
            return np.asarray(centre + away)
        if kind == "any_start":
            settled = max(np.max(self.result.state_bounds / self.shape), 1e-6)
            away = self.shape * self.rng.normal(size=n) * 1e6 * settled
            away = away if index % 2 else away * (np.arange(n) == 0)
        C, sensors = self.loops[setting.mix].C, stated.sensors
        ends = np.where(C @ away > 0, sensors.high, sensors.low) - sensors.offset - C @ centre
        with np.errstate(divide="ignore", invalid="ignore"):
            readable = np.where(sensors.wrap > 0, np.inf, np.abs(ends / (C @ away)))
        share = (0.99, 0.03, 1.5 if kind == "any_start" else 0.9, 0.3)[index % 4]
        return np.asarray(centre + away * min(1, np.nanmin([*readable, np.inf]) * share))

    def _first_target(self, target: Array) -> Array:
        if (step := self.result.first_step) is not None:
            offset = self.stated.sensors.offset[self.stated.followers]
            reach = max(step - self.rig.sensor_unit.max() * self.result.flashed.sensors.whole, 0)
            target = np.clip(np.clip(target, offset - reach, offset + reach), *self.stated.targets)
        return self._raw(target)

    def _changed(self, kind: str, setting: _Setting, index: int) -> _Setting:
        """Make the largest covered jump of the target. From any start, also one of the load."""
        stated, step, anyhow = self.stated, self.result.setpoint_step, kind == "any_start"
        unit, now = self.rig.sensor_unit[stated.followers], setting.raw_target
        low, high = (self._raw(end) for end in stated.targets)
        reach = (
            np.inf
            if (anyhow and self.result.any_start) or step is None
            else step / unit * (1 - 1e-6)
        )
        half_turn = stated.sensors.wrap[stated.followers] / unit / 2
        reach = np.where(half_turn > 0, np.minimum(reach, half_turn - (index - 1) / 2), reach)
        reach = np.floor(reach) if self.result.flashed.sensors.whole else reach
        raw = np.clip(now + np.where(high - now > now - low, reach, -reach), low, high)
        steady = stated.steady.sum(axis=0) - setting.steady if anyhow else setting.steady
        changed = _Setting(setting.mix, self.result.flashed.format.nearest(raw), steady)
        self.findings.load_steps += bool(np.any(steady != setting.steady))
        self.story += f", then {self._told(changed)}"
        if stated.followers and not self.rig.aim(changed.raw_target, index % 2 == 0):
            self._note({kind: np.inf})
        return changed

    def _equilibrium(self, setting: _Setting, x: Array) -> Equilibrium:
        """Of a sensor that wraps, the one that is the fewest turns from x."""
        stated, loop, n = self.stated, self.loops[setting.mix], self.stated.states
        working, followers = self._working(setting), stated.followers
        z, wrap = loop.equilibrium(working, setting.steady), stated.sensors.wrap
        turned = np.rint((loop.C @ (x - z[:n]))[wrap > 0] / wrap[wrap > 0]) @ self.turns
        z[:n] += turned
        outputs = setting.raw_target * self.rig.sensor_unit[followers]
        outputs -= stated.sensors.offset[followers]
        turns = np.where(wrap[followers] > 0, wrap[followers], np.inf)
        outputs += wrap[followers] * np.rint((loop.C[followers] @ z[:n] - outputs) / turns)
        origin = z[:n] if followers else turned
        return Equilibrium(z, origin, outputs, working, shares.blur_of(z[:n], self.shape))

    def _working(self, setting: _Setting) -> Array:
        flashed, followers = self.result.flashed, self.stated.followers
        working = flashed.format.nearest(setting.raw_target - flashed.sensors.offset[followers])
        turn = flashed.sensors.wrap[followers]
        turns = np.floor(working / np.where(turn > 0, turn, np.inf) + 0.5)
        return np.asarray(working - turn * turns)

    def _raw(self, target: Array) -> Array:
        flashed, raw = self.result.flashed, target / self.rig.sensor_unit[self.stated.followers]
        return flashed.format.nearest(np.rint(raw) if flashed.sensors.whole else raw)

    def _pick(self, ends: Array, end: int | None) -> Array:
        """The first value at the given end and the others at any. Or all between."""
        count = ends.shape[1]
        if end is None or not count:
            return np.asarray(self.rng.uniform(*ends))
        return ends[[end, *self.rng.integers(2, size=count - 1)], range(count)]

    def _told(self, setting: _Setting) -> str:
        return (
            f"{self.plants[setting.mix].name}, raw target "
            f"{setting.raw_target.tolist()} and steady load {setting.steady.tolist()}"
        )

    def _note(self, found: Shares) -> None:
        for claim, share in found.items():
            if not share <= self.findings.shares.get(claim, -1):
                self.findings.shares[claim], self.findings.where[claim] = share, self.story


def _last_bit(result: Certification) -> float:
    return float(np.finfo(result.flashed.format.dtype.name).eps)


def _plants(stated: Statement, result: Certification, rng: np.random.Generator) -> list[Plant]:
    """The nominal one first, and last those that the long runs take."""

    def loop(plant: Plant) -> Linear:
        return Linear(stated, result.flashed, plant, 1)

    corners = np.eye(len(stated.models))
    mixes = list(corners)
    if len(corners) > 1:  # one inside them all, and the least stable of many along their edges
        pairs = list(combinations(corners, 2))[:10]
        edges = [a + (b - a) * share for a, b in pairs for share in np.arange(1, 6) / 6]
        worst = max(edges, key=lambda mix: loop(stated.plant(mix)).radius)
        mixes += [rng.dirichlet(corners.sum(axis=0)), worst]
    if not stated.tolerance.any():
        return [stated.plant(mix) for mix in mixes]

    # The box's vertices, two points inside it, and the one of many that errors move furthest.
    def looseness(plant: Plant) -> float:
        return loop(plant).looseness(plant.C)

    ends = product(*((-1, 1) if share else (0,) for share in stated.tolerance))
    vertices = sorted((stated.plant(mix, at) for at in ends for mix in corners), key=looseness)
    inside = [
        stated.plant(mixes[k % len(mixes)], at) for k, at in enumerate(rng.uniform(-1, 1, (14, 3)))
    ]
    chosen = [*inside[:2], max(inside[2:], key=looseness)]
    return [stated.plant(corners[0]), *vertices[:-2], *chosen, *vertices[-2:]]
