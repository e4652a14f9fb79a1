"""One period of the controller, and all that the sensors and the radio do in it."""

import math
from typing import Protocol

from todkit.hil.harness.chips import Chips
from todkit.hil.harness.clocks import Clocks
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.record import LawState, Moments, Record
from todkit.hil.harness.targets import Targets
from todkit.hil.harness.verdicts import Judge
from todkit.hil.reports.radio import Radio, Report
from todkit.hil.reports.sensor import StatedSensors
from todkit.hil.wire.device import Role, Stepped
from todkit.runtime.arrays import Array
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import Flashed

_GOLDEN = (math.sqrt(5) - 1) / 2
"""Steps of this share of an interval keep the phases of any number of sensors apart."""


class Chip(Protocol):
    """What runs a role: a `Device`, or the `Mirror`."""

    def start(self, role: Role, boot: int) -> bytes: ...
    def aim(self, role: Role, targets: Array) -> int: ...
    def due(self, sensor: int, reading: float) -> bool: ...
    def take(self, sensor: int, reading: float) -> int: ...
    def step(self) -> Stepped: ...


class Mirror:
    """Both roles in the host kernel."""

    def __init__(self, flashed: Flashed) -> None:
        self._flashed = flashed
        self._reporter, self._controller = Reporter(flashed), Reports(flashed)

    def start(self, role: Role, boot: int) -> bytes:
        if role is Role.SENSOR:
            self._reporter = Reporter(self._flashed)
        else:
            self._controller = Reports(self._flashed)
        return b""

    def aim(self, role: Role, targets: Array) -> int:
        return self._controller.setpoint(targets)

    def due(self, sensor: int, reading: float) -> bool:
        return self._reporter.due(sensor, reading)

    def take(self, sensor: int, reading: float) -> int:
        return self._controller.take(sensor, reading)

    def step(self) -> Stepped:
        found = self._controller.step()
        self.law = LawState(found.state, found.goal, found.setpoint, found.saturated, found.demand)
        self.failed = found.failed
        output = found.output.astype(self._flashed.format.dtype.newbyteorder("<")).tobytes()
        return Stepped(found.running, found.covered, found.missing, found.faults, output)


class ReportsLoop:
    """A sample begins with the controller's step. The sensors are running already when the loop
    starts, so the controller has their reports of the start. Without a chip of their own they
    are `StatedSensors`."""

    def __init__(
        self,
        chips: list[Chip],
        plant: SimulatedPlant,
        radio: Radio,
        guarantee: Guarantee | None,
        clocks: Clocks,
    ) -> None:
        flashed, design = plant.flashed, plant.flashed.design
        self._plant, self._radio, self._link = plant, radio, design.link
        self._mirror = Mirror(flashed)
        self._chips = Chips[Chip](flashed, self._mirror, chips[0], chips[-1])
        self._stated = StatedSensors(flashed) if len(chips) == 1 else None
        self._targets = Targets(flashed, Role.CONTROLLER)
        self.judge = Judge(guarantee, plant, self._targets, ("drift",))
        self._drifts = abs(clocks.error) > design.link.drift * (1 + 1e-9)
        self.period = design.plant.period / (1 + clocks.error)
        self._interval = design.link.interval / (1 - clocks.error)
        self._sensors = range(design.sensor_count)
        self._next_look = [
            (1 - (clocks.phase + i * _GOLDEN) % 1) * self._interval for i in self._sensors
        ]
        self._sample = 0
        self._held: dict[int, tuple[Report, int]] = {}
        """By sensor: the report that the controller took last, and the sample in which it did."""
        self._reading = plant.read()
        self._blind = 0
        """Sensors whose last look gave a reading that is out of range, or none."""
        self.looks = self.wrong_status = 0

    def step(self) -> Record:
        chips, now = self._chips, self._sample * self.period
        chips.next_sample()
        resets = self._radio.next_sample()
        self._targets.next_sample(self._sample)
        for role in resets if self._sample else Role:
            self._start(role)
        sent = 0
        if not self._sample:
            sent = sum(self._look(i, self._reading[i], now) for i in self._sensors)
        for report in self._radio.arrivals(now):
            self._take(report)
        self._targets.give(chips)
        stepped = chips.ask(Role.CONTROLLER, "", lambda chip: chip.step())

        # Judged from what crossed the radio, not by the code under test.
        as_stated = len(self._held) == len(self._sensors) and all(
            self._radio.missed(report, now) <= self._link.max_lost
            for report, _ in self._held.values()
        )
        flagged = bool(stepped.faults or self._blind or self._mirror.failed)
        self._check_status(stepped, as_stated and not (flagged or self._drifts))
        record = Record(
            reading=self._reading.copy(),
            sent=sent,
            output=chips.values(stepped.output),
            frame="",
            reply="",
            status="ok" if stepped.covered else "doubt" if stepped.running else "safe",
            faults=self._radio.events,
            differences=chips.differences,
            agreed=as_stated,
            link_broken=not (as_stated and (stepped.running or flagged)),
            flagged=flagged,
            wrongly_accepted=False,
            seconds=chips.seconds,
            moments=Moments(self.period, broken="drift" if self._drifts else ""),
        )
        self.judge.rule(record, self._mirror.law)
        record.sent |= self._pass_time(record.output, now)
        record.frame = "report" if record.sent else ""
        self.judge.check(record)
        self._sample += 1
        return record

    def _start(self, role: Role) -> None:
        if role is Role.SENSOR and self._stated:
            self._stated.restart()
        else:
            self._chips.ask(role, "reply", lambda chip: chip.start(role, 0))
        if role is Role.CONTROLLER and self._sample:
            self._held.clear()
            self._targets.restart(role)
            self.judge.lapse()

    def _take(self, report: Report) -> None:
        sensor, reading = report.sensor, report.reading
        self._chips.ask(Role.CONTROLLER, "a report's flag", lambda chip: chip.take(sensor, reading))
        self._held[sensor], self._reading[sensor] = (report, self._sample), reading

    def _check_status(self, stepped: Stepped, all_is_well: bool) -> None:
        heard = [self._held[i][1] if i in self._held else -math.inf for i in self._sensors]
        timed_out = self._sample - min(heard) >= self._link.timeout
        self.wrong_status += bool(stepped.running if timed_out else all_is_well > stepped.covered)

    def _pass_time(self, output: Array, now: float) -> int:
        """Move the plant on by a period. Returns the mask of the sensors that reported in it."""
        looks = []
        for i in self._sensors:
            while self._next_look[i] <= now + self.period:
                looks.append((self._next_look[i], i))
                self._next_look[i] += self._interval
        looks.sort()
        states = self._plant.advance(output, period=self.period, seen=[t - now for t, _ in looks])
        sent = 0
        for (time, i), x in zip(looks, states, strict=True):
            sent |= self._look(i, self._plant.read(x)[i], time)
        return sent

    def _look(self, sensor: int, reading: float, time: float) -> int:
        """Returns the sensor's bit if it reports."""
        tables, bit = self._plant.flashed.tables, 1 << sensor
        readable = tables.sensor_min[sensor] <= reading <= tables.sensor_max[sensor]
        self._blind = self._blind & ~bit if readable else self._blind | bit
        self.looks += 1
        if self._stated:
            due = self._stated.due(sensor, reading)
        else:
            due = self._chips.ask(Role.SENSOR, "due", lambda chip: chip.due(sensor, reading))
        if due:
            self._radio.send(sensor, reading, time, surely=time == 0)
        return bit * due
