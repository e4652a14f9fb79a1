"""The way from the sensors to the controller, on which reports take time and are lost."""

import heapq
import random
from collections import deque
from typing import NamedTuple

from todkit.hil.harness.clocks import shares
from todkit.hil.wire.device import Role
from todkit.hil.wire.faults import Faults
from todkit.hil.wire.network import Mishaps
from todkit.runtime.design import Design


class Report(NamedTuple):
    arrives: float
    number: int
    """Counts that sensor's reports, from 0."""
    sensor: int
    reading: float


class Radio(Mishaps):
    """Times are true seconds. A burst is of one sensor's reports, and a cut lasts samples."""

    def __init__(self, design: Design, faults: Faults, seed: int) -> None:
        super().__init__(faults, seed, design.link.max_lost)
        sensors = range(design.sensor_count)
        self.sent = [0 for _ in sensors]
        """How many reports each sensor has sent."""
        self._latency, self._period = design.link.latency, design.plant.period
        self._shares = shares(random.Random(f"time {seed}"))
        self._on_their_way: list[Report] = []
        self._deadlines = [deque[float]() for _ in sensors]
        """When each report would have come at the latest, for those whose time is not up."""
        self._last_arrival = [0.0 for _ in sensors]
        self._burst_until = [-1 for _ in sensors]

    def next_sample(self) -> list[Role]:
        """Begin a sample, and return the roles that are reset ahead of it."""
        self._begin_sample()
        return self._resets()

    def send(self, sensor: int, reading: float, now: float, *, surely: bool = False) -> None:
        """A report that goes `surely` takes no time and suffers no fault."""
        number = self.sent[sensor]
        self.sent[sensor] += 1
        self._deadlines[sensor].append(now + self._latency)
        arrives = now if surely else now + self._latency * next(self._shares)
        # Only a fault lets one report overtake another.
        arrives = self._last_arrival[sensor] = max(arrives, self._last_arrival[sensor])
        for lateness in [0.0] if surely else self._copies(sensor, number):
            heapq.heappush(self._on_their_way, Report(arrives + lateness, number, sensor, reading))

    def arrivals(self, now: float) -> list[Report]:
        """Those that have come since the last call, in the order of their coming."""
        come = []
        while self._on_their_way and self._on_their_way[0].arrives <= now:
            come.append(heapq.heappop(self._on_their_way))
        return come

    def missed(self, held: Report, now: float) -> int:
        """How many reports that are newer than `held` should have come by now."""
        deadlines = self._deadlines[held.sensor]
        while deadlines and deadlines[0] <= now:
            deadlines.popleft()
        return self.sent[held.sensor] - len(deadlines) - 1 - held.number

    def _copies(self, sensor: int, number: int) -> list[float]:
        """By how much each copy that gets through is late."""
        if number > self._burst_until[sensor] and self._strikes("burst"):
            self._burst_until[sensor] = number + self._random.randint(1, self._longest_burst)
        if self._is_cut or number < self._burst_until[sensor] or self._strikes("drop"):
            return []
        copies = [self._lateness() if self._strikes("delay") else 0.0]
        if self._strikes("duplicate"):
            copies.append(self._random.choice([0.0, self._lateness()]))
        return copies

    def _lateness(self) -> float:
        return self._random.randint(1, self._faults.longest_delay) * self._period
