"""One sample of the closed loop: plant, sensor, network, controller, and the checks on each."""

from typing import Protocol

from todkit.hil.harness.chips import Chips
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.record import ON_TIME, Moments, Record
from todkit.hil.harness.targets import Targets
from todkit.hil.harness.verdicts import Judge
from todkit.hil.serial.host_reference import Mirror
from todkit.hil.wire.device import Controlled, Listened, Role, Sensed
from todkit.hil.wire.network import Network, frame_kind
from todkit.runtime.arrays import Array
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.rounding.flashed import Flashed

_STATUSES = {0: "ok", 1: "doubt", 2: "safe"}


class Chip(Protocol):
    """What runs a role: a `Device`, or a `Mirror` in its place."""

    def start(self, role: Role, boot: int) -> bytes: ...
    def aim(self, role: Role, targets: Array) -> int: ...
    def sense(self, arrived: bytes, reading: Array) -> Sensed: ...
    def control(self, arrived: bytes) -> Controlled: ...
    def start_timed(self, boot: int, now: int, period: int) -> bool: ...
    def listen(self, arrived: bytes, first: int, spacing: int) -> Listened: ...


class Loop:
    """Both roles on one clock, with frames that cross the network in no time."""

    _TIME_CAUSES: tuple[str, ...] = ()

    def __init__(
        self,
        flashed: Flashed,
        chips: tuple[Chip, Chip],
        plant: SimulatedPlant,
        network: Network,
        guarantee: Guarantee | None,
        setter: Role = Role.SENSOR,
    ) -> None:
        """The program of the `setter` gives the scenario's targets to its firmware."""
        self.mirror = Mirror(flashed)
        self._chips = Chips[Chip](flashed, self.mirror, *chips)
        self._plant, self._network = plant, network
        self._targets = Targets(flashed, setter)
        self.judge = Judge(guarantee, plant, self._targets, self._TIME_CAUSES)
        self._sample = self._boots = 0
        self._for_sensor = b""
        self._owes_refresh = False

    def step(self) -> Record:
        chips, network, plant, mirror = self._chips, self._network, self._plant, self.mirror
        chips.next_sample()
        resets = network.next_sample()
        self._targets.next_sample(self._sample)
        self._begin(resets if self._sample else list(Role))

        reading, arrived = plant.read(), self._for_sensor
        sensed = chips.ask(Role.SENSOR, "", lambda chip: chip.sense(arrived, reading))
        acted, wrong, moments = self._control(sensed.frame)

        # Judged from the bytes that crossed, not by the code under test: only this sample's own
        # acknowledgement may stand in for a refresh.
        frame, reply = frame_kind(sensed.frame), frame_kind(acted.reply)
        wrong |= self._owes_refresh and frame != "refresh"
        self._owes_refresh = bool(frame) and not self._acknowledged(acted)

        record = Record(
            reading=reading,
            sent=sensed.sent,
            output=chips.values(acted.output),
            frame=frame,
            reply=reply,
            status=_STATUSES.get(acted.status, "unknown"),
            faults=network.events,
            differences=chips.differences,
            agreed=mirror.agreed,
            link_broken=not (mirror.agreed or mirror.coasted),
            flagged=bool(sensed.faults),
            wrongly_accepted=wrong,
            seconds=chips.seconds,
            moments=moments,
        )
        self.judge.rule(record, mirror.law)
        self._move(record.output, moments)
        self.judge.check(record)
        self._sample += 1
        return record

    def _begin(self, starting: list[Role]) -> None:
        """What comes ahead of the reading."""
        for role in starting:
            frame = self._start(role)
            self._for_sensor += self._network.carry(frame, Role.SENSOR, at_boot=True)
        self._targets.give(self._chips)

    def _control(self, frame: bytes) -> tuple[Controlled, bool, Moments]:
        """Carry the sensor's frame, step the controller, and carry the reply.

        Returns what the controller did, whether it accepted what it should not have, and when.
        """
        arrived = self._network.carry(frame, Role.CONTROLLER)
        acted = self._chips.ask(Role.CONTROLLER, "", lambda chip: chip.control(arrived))
        self._for_sensor = self._network.carry(acted.reply, Role.SENSOR)
        return acted, bool(acted.heard) and not (frame and frame in arrived), self._moments()

    def _moments(self) -> Moments:
        return ON_TIME

    def _acknowledged(self, acted: Controlled) -> bool:
        return frame_kind(acted.reply) == "ack" and acted.reply in self._for_sensor

    def _move(self, output: Array, moments: Moments) -> None:
        self._plant.advance(output)

    def _start(self, role: Role) -> bytes:
        boot = self._next_boot(role)
        return self._chips.ask(role, "reply", lambda chip: chip.start(role, boot))

    def _next_boot(self, role: Role) -> int:
        if self._sample:
            self.judge.lapse()  # the controller's state may jump
        self._targets.restart(role)
        self._boots += 1
        return self._boots
