"""One sample of the closed loop on the bus. The host kernel gets each chip's inputs, in the order
in which the chip got them, and must answer alike."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from todkit.hil.can.candump import Log
from todkit.hil.can.rig import FAULTS, Event, Happening, Rig, period_counts
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.record import LawState, Moments, Record
from todkit.hil.harness.targets import Targets
from todkit.hil.harness.verdicts import TIME_CAUSES, Judge
from todkit.hil.wire.device import Role
from todkit.runtime.arrays import Array
from todkit.runtime.can.block import can_block
from todkit.runtime.can.error_bound import bound_holds
from todkit.runtime.can.roles import Controlled, Frame, Roles
from todkit.runtime.can.timing import schedule
from todkit.runtime.errors import TodkitError
from todkit.runtime.guarantee import Guarantee

_LONGEST_START = 20
"""Samples for which the plant waits for the chips to find each other."""

_STEPS = 16
"""The plant takes a reading's or an output's time to this part of its range, so that it can keep
its exponentials. The checks on those times are exact."""

_HARMLESS = frozenset(("corrupt", "duplicate"))
"""With `link.max_lost`, these faults cannot put a node's clock out."""


@dataclass(slots=True)
class _Sample:
    reading: Array
    times: dict[int, float] = field(default_factory=dict)
    """When each node read."""
    flagged: int = 0
    sent: int = 0
    kinds: set[str] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    wrong: bool = False


class CanLoop:
    """A sample ends when the controller applies its output. Its instant, at which the plant's state
    is judged, is the earliest at which a node may read."""

    def __init__(
        self,
        rig: Rig,
        plant: SimulatedPlant,
        guarantee: Guarantee | None,
        log: Log | None,
        *,
        clock_error: float,
        setter: Role,
    ) -> None:
        """The nodes' programs are given the targets, or the controller's, as `setter` says."""
        self._rig, self._plant, self._log = rig, plant, log
        self._flashed = flashed = plant.flashed
        self._design = design = flashed.design
        self._nodes_set = setter is Role.SENSOR
        self._partial_loss = guarantee is not None and guarantee.partial_loss
        self._block, self._times = can_block(design), schedule(design)
        self._sensors = [self._block.sensors_of(n) for n in range(len(self._block.node_names))]
        self._dtype = flashed.format.dtype.newbyteorder("<")
        self._drifts = abs(clock_error) > design.link.drift * (1 + 1e-9)
        self._period = period_counts(design) / 1e6 / (1 + clock_error)
        self._spread = self._times.spread / (1 + clock_error)
        self._window = self._times.window / (1 + clock_error) + self._spread
        self._outputs = self._times.earliest_output, self._times.latest_output
        self._targets = Targets(flashed, setter)
        self._targets.next_sample(0)
        self.judge = Judge(guarantee, plant, self._targets, TIME_CAUSES)
        self._raw_targets = {
            sample: flashed.raw_targets(values)
            for sample, values in (design.target_schedule if design.followers else ())
        }
        self._raw_target = self._raw_targets.get(0, np.zeros(0))
        self._number = -1  # the plant has not started
        self._instant = self._due = self._last_fault = -math.inf
        self._now = _Sample(np.zeros(design.sensor_count))
        self._step: Controlled | None = None

        self.roles = Roles(flashed)
        self.seconds = 0.0
        """On the bus, up to the last output."""
        self.off_schedule = 0
        self.self_tests: dict[int, bool] = {}
        self.frames: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.injected: Counter[str] = Counter()
        self.named = dict.fromkeys(("missing", "restarted", "foreign"), 0)
        """Masks of the nodes that the controller has named since the start."""

    def step(self) -> Record:
        began, waited = time.perf_counter(), 0
        while True:
            for event in self._rig.run():
                if event.kind != Happening.OUTPUT:
                    self._follow(event)
                    continue
                assert self._step is not None
                if self._number >= 0 or self._step.status != "safe" or waited == _LONGEST_START:
                    return self._close(self._step, event.time, time.perf_counter() - began)
                waited += 1
                self._output(self._step)
                self._instant = self._due + self._period - self._window
                self._due += self._period
                self._now.times.clear()
                self._now.kinds.clear()
                self._now.sent = 0

    def _follow(self, event: Event) -> None:
        kind, chip, now = event.kind, event.chip, self._now
        if kind == Happening.READ:
            self._read(chip, event.time)
        elif kind == Happening.TAKE:
            slot = self._block.slot(event.frame.id)
            taken = self.roles.take(chip, event.frame, event.now)
            # A hello or a call has no sample to be late for, and asks only for a fresh start.
            stale = bool(taken and event.detail and slot and slot.kind not in ("hello", "call"))
            now.wrong |= stale or slot is None
        elif kind == Happening.GIVE:
            if (expected := self.roles.give(chip)) != event.frame:
                self._differ(chip, "frame", _shown(event.frame), _shown(expected))
        elif kind == Happening.SENT:
            self._count(event)
        elif kind == Happening.AIM:
            if event.time - self._due >= self._period:  # it has missed a whole sample
                self._due = event.time
            self._rig.answer(self._aim(chip, not self._nodes_set))
            self._step = self.roles.control()
        elif kind == Happening.FAULT:
            self._suffer(event)
        elif kind == Happening.BOOT:
            self._boot(event)
        else:
            raise TodkitError(f"{self._name(chip)} stopped at {event.time:.6g} s of the run")

    def _suffer(self, event: Event) -> None:
        """A busy node that overflows with other nodes' frames only loses a reason to keep quiet."""
        fault, slot = FAULTS[event.detail], self._block.slot(event.frame.id)
        overheard = slot and slot.node is not None and event.chip != self.roles.controller
        if not (fault == "overflow" and overheard):
            self._now.faults.append(fault)
            self.injected[fault] += 1

    def _boot(self, event: Event) -> None:
        chip = event.chip
        self.self_tests[chip] = self.self_tests.get(chip, True) and event.detail != 0
        self.roles.start(chip, event.detail, event.now, period_counts(self._design))
        if chip == self.roles.controller:
            self._due = event.time
            if self._number >= 0:
                self.judge.lapse()

    def _read(self, node: int, when: float) -> None:
        plant, now, mine = self._plant, self._now, self._sensors[node]
        grain = self._spread / _STEPS
        late = min(when - self._instant, self._window) // grain * grain if self._number > 0 else 0
        reading = np.zeros(self._design.sensor_count)  # a node has no sight of the others'
        reading[mine] = now.reading[mine] = plant.read(plant.later(late))[mine]
        now.times[node] = when
        self._rig.answer(reading.astype(self._dtype).tobytes() + self._aim(node, self._nodes_set))
        now.flagged |= self.roles.sense(node, reading)

    def _aim(self, chip: int, sets: bool) -> bytes:
        """A target takes a sample to reach every chip, so it is given a sample ahead."""
        if not self._raw_targets:
            return b""
        if sets and self.roles.setpoint(chip, self._raw_target):
            self._now.differences.append(f"{self._name(chip)} refuses a target")
        return bytes(self._raw_target.astype(self._dtype).tobytes() + bytes([sets]))

    def _count(self, event: Event) -> None:
        if self._log:
            self._log.add(event.time, event.frame)
        if slot := self._block.slot(event.frame.id):
            kind = "target" if slot.kind in ("goal", "working", "phase", "wish") else slot.kind
            self.frames[kind] += 1
            self.bytes[kind] += len(event.frame.data)
            if event.chip >= 0 and slot.node is not None:
                self._now.kinds.add(kind)
                self._now.sent |= (kind == "reading") << slot.sensor

    def _output(self, step: Controlled) -> Array:
        raw = self._rig.outputs(len(step.output) * self._dtype.itemsize)
        output = np.frombuffer(raw, self._dtype).astype(np.float64)
        if raw != step.output.astype(self._dtype).tobytes():
            self._differ(self.roles.controller, "output", output.tolist(), step.output.tolist())
        return output

    def _close(self, step: Controlled, applied: float, seconds: float) -> Record:
        now, plant, flashed = self._now, self._plant, self._flashed
        if self._number < 0:
            self._number, self._instant = 0, self._due - self._window
            if self._log:
                self._log.begin(self._instant)
        self.seconds = applied
        output = self._output(step)
        for node in range(len(self._sensors)):
            if node not in now.times:
                now.reading[self._sensors[node]] = plant.read()[self._sensors[node]]
        self._rig.count_periodic(now.reading.astype(self._dtype).tobytes())
        for cause in self.named:
            self.named[cause] |= getattr(step, cause)

        safe = step.status == "safe"
        agreed = not safe and bound_holds(flashed, now.reading, step, now.flagged)
        # Judged from the bus, not by the code under test: each came from its node in this sample.
        now.wrong |= step.taken & ~now.sent != 0
        record = Record(
            reading=now.reading,
            sent=now.sent,
            output=output,
            frame=" ".join(sorted(now.kinds)),
            reply="call" if step.status != "ok" else "confirm" if now.kinds else "",
            status=step.status,
            faults=now.faults,
            differences=now.differences,
            agreed=agreed,
            link_broken=safe or not (agreed or step.taken == 0 or self._partial_loss),
            flagged=bool(now.flagged),
            wrongly_accepted=now.wrong,
            seconds=seconds,
            moments=self._moments(step, applied),
        )
        saturated = step.saturated and not safe
        law = LawState(step.state, step.goal, step.working, saturated, step.demand)
        self.judge.rule(record, law)
        grain = self._times.work / _STEPS
        late = (applied - self._instant - self._window) // grain * grain
        plant.advance(output, self._window + max(late, 0), record.moments.period)
        self.judge.check(record)
        self._next_sample(now.reading.copy())
        return record

    def _next_sample(self, reading: Array) -> None:
        self._now = _Sample(reading)
        self._number += 1
        self._due += self._period
        self._instant = self._due - self._window
        self._targets.next_sample(self._number)
        for sample in (self._number, self._number + 1):
            self._raw_target = self._raw_targets.get(sample, self._raw_target)

    def _moments(self, step: Controlled, applied: float) -> Moments:
        link, now = self._design.link, self._now
        times = now.times.values() or [self._instant]
        latency = applied - min(self._instant, *times)
        in_step = self._instant <= min(times) and max(times) <= self._instant + self._spread
        on_time = self._outputs[0] <= latency <= self._outputs[1]
        broken = "locking" if not in_step else "" if on_time else "latency"
        injected = set(now.faults) - {"overflow"}  # that is the chip's own doing
        if injected - _HARMLESS if link.max_lost else injected:
            self._last_fault = self._number
        # A node keeps the time of a reply that was held up, until the next one.
        excused = self._drifts or self._number - self._last_fault <= 2 * link.timeout
        self.off_schedule += bool(broken or "overflow" in now.faults) and not excused
        return Moments(
            period=round(self._due + self._period - self._window - self._instant, 9),
            latency=latency,
            broken="drift" if self._drifts else broken,
            locked=in_step,
            wrongly_locked=bool(broken) and step.covered and not excused,
        )

    def _name(self, chip: int) -> str:
        names = self._block.node_names
        return f"the node {names[chip]!r}" if chip < len(names) else "the controller"

    def _differ(self, chip: int, what: str, found: object, expected: object) -> None:
        self._now.differences.append(
            f"the {what} of {self._name(chip)} is {found}, and the host kernel's is {expected}"
        )


def _shown(frame: Frame | None) -> str:
    return "silence" if frame is None else f"{frame.id:03X}#{frame.data.hex().upper()}"
