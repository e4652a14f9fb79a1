"""The loop with time in it: a clock for each chip, and bytes and outputs that come late.

Time is simulated. The harness tells the firmware what its timer reads, so a slow emulator or port
changes no result.
"""

import math
import random
from collections import deque
from typing import Any

from todkit.hil.harness.clocks import Clocks, shares
from todkit.hil.harness.record import Moments
from todkit.hil.harness.verdicts import TIME_CAUSES
from todkit.hil.serial.loop import Loop
from todkit.hil.wire.device import MOST_DELIVERED, SPACING_STEPS, Controlled, Listened, Role
from todkit.hil.wire.line import Line
from todkit.hil.wire.network import frame_kind
from todkit.hil.wire.serial_link import BITS_PER_BYTE
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.link_timing import budget

_TIMER_HERTZ = 1e6
_COUNTS_IN_A_PERIOD = (2**12, 2**29)
_WRAP = 2**32
_SAFE = 2
_LONGEST_FRAME = 8192


class TimedLoop(Loop):
    _TIME_CAUSES = TIME_CAUSES

    def __init__(self, *parts: Any, clocks: Clocks, seed: int) -> None:
        """The `parts` are those of a `Loop`."""
        super().__init__(*parts)
        self._clocks = clocks
        self._random = random.Random(f"time {seed}")
        self._shares = {role: shares(self._random) for role in Role}
        self._link = self._plant.flashed.design.link
        self._period = self._plant.flashed.design.plant.period / (1 - clocks.error)
        """The sensor's, in true seconds."""


class OneChipLoop(TimedLoop):
    """With no link there is no time to keep: the chip's clock is off, and its outputs are late."""

    def _moments(self) -> Moments:
        return Moments(self._period, self._link.latency * next(self._shares[Role.CONTROLLER]))

    def _move(self, output: Array, moments: Moments) -> None:
        self._plant.advance(output, moments.latency or 0.0, moments.period)


class TwoChipLoop(TimedLoop):
    """A sample lasts from one of the sensor's readings to the next. The controller steps when its
    own timekeeping says so. Times are counts of the controller's timer, not yet wrapped."""

    def __init__(self, *parts: Any, clocks: Clocks, seed: int) -> None:
        super().__init__(*parts, clocks=clocks, seed=seed)
        period, error = self._plant.flashed.design.plant.period, clocks.error
        fewest, most = _COUNTS_IN_A_PERIOD
        self._nominal = min(max(round(period * _TIMER_HERTZ), fewest), most)
        self._hertz = self._nominal / period * (1 + error)
        self._length = self._period * self._hertz
        self._work = budget(self._plant.flashed).work * self._hertz
        self._drifts = abs(error) > self._link.drift * (1 + 1e-9)
        byte_time = BITS_PER_BYTE / self._link.baud * self._hertz
        # A chip's baud rate comes from its clock.
        self._down = Line(byte_time / (1 - error), self._length)
        self._up = Line(byte_time / (1 + error), self._length)
        self._spacing = min(
            round(self._down.byte_time * SPACING_STEPS), _WRAP // MOST_DELIVERED - 1
        )

        self._now = float(-(30 * self._nominal) % _WRAP)  # so that every run sees the timer wrap
        self._boot_at: float | None = None
        self._next_step = math.inf
        self._sensor_is_down = False
        self._taken = b""
        self._replies: list[bytes] = []
        self._frames: deque[bytes] = deque(maxlen=64)
        self._on_time = self._adrift = False
        self._untimely, self._why_untimely = 0.0, ""
        """Periods for which an output that was not on time is still on its way to the plant."""
        self._acted = Controlled(0, _SAFE, b"", b"")

    def _begin(self, starting: list[Role]) -> None:
        """A reset strikes within its sample, and the chip comes back at another phase."""
        if self._sensor_is_down or not self._sample:
            self._start(Role.SENSOR)
        self._sensor_is_down = Role.SENSOR in starting and self._sample > 0
        if Role.CONTROLLER in starting:
            phase = self._random.random() if self._sample else self._clocks.phase
            self._boot_at = math.floor(self._now + phase * self._length)
        if self._sample or self._targets.setter is Role.SENSOR:
            self._targets.give(self._chips)

    def _control(self, frame: bytes) -> tuple[Controlled, bool, Moments]:
        began, restarts = self._now, self._sensor_is_down or self._boot_at is not None
        stretch = 1 + self._random.randrange(16) / 16 if self._sensor_is_down else 1
        self._now = end = began + stretch * self._length
        if frame:
            self._frames.append(frame)
        leaves = began + self._work_time(Role.SENSOR)
        self._down.send(self._network.carry(frame, Role.CONTROLLER), leaves)

        steps: list[tuple[float, Listened]] = []
        wrong = False
        while found := self._run_to_step(end):
            when, answer = found
            assert answer.step
            given = when + self._work_time(Role.CONTROLLER)
            # To the next count of the timer, which lets the plant reuse its exponentials.
            latency = max(math.ceil(given - began), 0) / self._hertz
            self._plant.apply(self._chips.values(answer.step.output), latency)
            self._up.send(self._network.carry(answer.step.reply, Role.SENSOR), given)
            steps.append((latency, answer))
            # A controller that has fallen behind may rightly take an earlier sample's frame.
            sent = [frame] if self._on_time else self._frames
            wrong |= bool(answer.step.heard) and not any(f and f in self._taken for f in sent)
            self._taken, self._acted = b"", answer.step
        if not steps:
            self._up.send(self._network.carry(b"", Role.SENSOR), began)
        self._for_sensor = self._up.take(end)
        self._replies = [answer.step.reply for _, answer in steps if answer.step]
        acted = self._acted if steps else self._acted._replace(heard=0, reply=b"")
        if any(answer.step and answer.step.status == _SAFE for _, answer in steps):
            acted = acted._replace(status=_SAFE)
        return acted, wrong, self._assess(steps, restarts, stretch * self._period)

    def _acknowledged(self, acted: Controlled) -> bool:
        return any(frame_kind(r) == "ack" and r in self._for_sensor for r in self._replies)

    def _move(self, output: Array, moments: Moments) -> None:
        self._plant.advance(period=moments.period)  # it got each output as that was given
        if self._on_time:
            self._untimely -= 1 / (1 - self._clocks.error)
        else:
            self._untimely, self._why_untimely = self._plant.in_flight, moments.broken

    def _assess(
        self, steps: list[tuple[float, Listened]], restarts: bool, period: float
    ) -> Moments:
        """Time is judged by what the harness saw. The controller's own opinion is only checked."""
        latency = steps[0][0] if len(steps) == 1 else None
        # A controller cannot know of the sensor's restart before it has heard from it again.
        heard = any(answer.step and answer.step.heard for _, answer in steps)
        self._adrift = restarts or (self._adrift and not heard)
        locked = bool(steps) and all(answer.locked for _, answer in steps) and not self._adrift
        self._on_time = latency is not None and latency <= self._link.latency and not restarts
        promised = not (self._adrift or self._drifts) and self._link.latency > 0
        wrongly_locked = promised and not self._on_time and any(a.covered for _, a in steps)
        late = "" if self._on_time else "latency" if locked else "locking"
        broken = "drift" if self._drifts else late
        lingers = self._why_untimely if self._untimely > 0 else ""
        return Moments(period, latency, broken, locked, wrongly_locked, lingers)

    def _run_to_step(self, end: float) -> tuple[float, Listened] | None:
        """Give the controller its bytes and its deadlines, up to its next step ahead of `end`."""
        while True:
            until = end if self._boot_at is None else self._boot_at
            # A byte that arrives within a count is seen at the next.
            arrival, data = self._down.peek(min(math.ceil(until) - 1, self._next_step) + 1e-6)
            if data:
                first, data = math.ceil(arrival - 1e-6), data[:MOST_DELIVERED]
            elif self._next_step < until:
                first = int(self._next_step)
            elif self._boot_at is not None:
                self._boot_controller(int(self._boot_at))
                continue
            else:
                return None
            if self._next_step == math.inf:  # the chip is not up yet
                self._down.drop(len(data))
                continue
            answer = self._listen(data, first)
            self._down.drop(answer.taken)
            self._taken = self._taken[-_LONGEST_FRAME:] + data[: answer.taken]
            now = first + max(answer.taken - 1, 0) * self._spacing // SPACING_STEPS
            wait = (answer.next_step - now) % _WRAP
            # However wrong the firmware is, time moves on.
            self._next_step = now + (
                wait if 0 < wait < _WRAP // 2 else 1 if data else self._nominal
            )
            if answer.step:
                return now, answer

    def _listen(self, data: bytes, first: int) -> Listened:
        first, spacing = first % _WRAP, self._spacing
        answer = self._chips.ask(Role.CONTROLLER, "", lambda c: c.listen(data, first, spacing))
        return answer._replace(taken=1) if data and not answer.taken else answer

    def _boot_controller(self, now: int) -> None:
        boot, period = self._next_boot(Role.CONTROLLER), self._nominal
        if not self._chips.ask(
            Role.CONTROLLER, "the timer's fit", lambda c: c.start_timed(boot, now % _WRAP, period)
        ):
            raise TodkitError(
                f"the controller cannot keep time with {period:,} counts of its timer in a sample. "
                "The link leaves it too little time: raise link.baud or plant.period"
            )
        self._targets.give(self._chips)
        self._boot_at, self._next_step, self._taken = None, now, b""

    def _work_time(self, role: Role) -> float:
        return self._work * next(self._shares[role])
