"""The C kernel's nodes and controller in this process, with no bus between them."""

from typing import NamedTuple

import numpy as np

from todkit.runtime._native import ffi, lib
from todkit.runtime.arrays import Array
from todkit.runtime.can.constants import can_constants, node_count
from todkit.runtime.native.kernel import doubles, native_design, owned
from todkit.runtime.rounding.flashed import Flashed

EXTENDED = 1 << 31
"""In a frame's `id`: it has 29 bits."""

STATUSES = ("ok", "doubt", "safe")


class Frame(NamedTuple):
    id: int
    data: bytes


class Controlled(NamedTuple):
    """One step of the controller, in counts. tod_can_controller.h describes the fields."""

    output: Array
    status: str
    covered: bool
    missing: int
    restarted: int
    foreign: int
    taken: int
    """Bit i: a reading of sensor i came in this sample."""
    level: float
    """The E that picked the gain."""
    held: Array
    """What the law acted on: readings less offsets and `centre`."""
    centre: Array
    working: Array
    goal: Array
    state: Array
    """The controller's, as the sample found it."""
    saturated: bool
    demand: Array
    """The output before any relay."""


class Roles:
    """Chips are numbered as the nodes are, and the controller comes last. Start each first."""

    def __init__(self, flashed: Flashed) -> None:
        design = flashed.design
        self.controller = node_count(design)
        constants = {
            name.removeprefix("can_"): value.astype(int).tolist()
            for name, (_, value) in can_constants(design).items()
            if name != "can_bitrate"
        }
        given = ffi.new("host_can_constants *", constants | {"nodes": self.controller})
        self._design = native_design(flashed)
        self._can = owned(lib.host_can_open(self._design, given), lib.host_can_close)
        self._id, self._data = ffi.new("uint32_t *"), ffi.new("uint8_t[8]")
        self._step = step = ffi.new("host_can_step *")
        sizes = {
            "output": design.actuator_count,
            "demand": design.actuator_count,
            "held": design.sensor_count,
            "centre": design.sensor_count,
            "working": len(design.followers),
            "goal": len(design.followers),
            "state": len(flashed.tables.dynamics),
        }
        self._arrays = [np.frombuffer(ffi.buffer(getattr(step, k)))[:n] for k, n in sizes.items()]

    def start(self, chip: int, boot: int, now: int, period: int) -> bool:
        return bool(lib.host_can_start(self._can, chip, boot, now, period))

    def take(self, chip: int, frame: Frame, now: int = 0) -> bool:
        return bool(lib.host_can_take(self._can, chip, frame.id, frame.data, len(frame.data), now))

    def give(self, chip: int) -> Frame | None:
        length = lib.host_can_give(self._can, chip, self._id, self._data)
        return None if length < 0 else Frame(self._id[0], bytes(ffi.buffer(self._data, length)))

    def withdraws(self, chip: int, after: int = 0) -> bool:
        """The controller is asked this many counts `after` its time for a reply."""
        return bool(lib.host_can_withdraws(self._can, chip, after))

    def due(self, node: int, now: int) -> bool:
        return bool(lib.host_can_due(self._can, node, now))

    def next(self, node: int) -> int:
        """The count of the node's timer at which its next step is due."""
        return int(lib.host_can_next(self._can, node))

    def setpoint(self, chip: int, targets: Array) -> int:
        return int(lib.host_can_setpoint(self._can, chip, doubles(targets)))

    def sense(self, node: int, reading: Array) -> int:
        """Step a node, given a place for every sensor. Returns its flagged readings."""
        return int(lib.host_can_sense(self._can, node, doubles(reading)))

    def control(self) -> Controlled:
        step = self._step
        lib.host_can_control(self._can, step)
        output, demand, held, centre, working, goal, state = (a.copy() for a in self._arrays)
        return Controlled(
            output=output,
            demand=demand,
            status=STATUSES[step.status],
            covered=bool(step.covered),
            missing=step.missing,
            restarted=step.restarted,
            foreign=step.foreign,
            taken=step.taken,
            level=step.level,
            held=held,
            centre=centre,
            working=working,
            goal=goal,
            state=state,
            saturated=bool(step.saturated),
        )

    @property
    def counters(self) -> dict[str, int]:
        """The controller's, at its last step."""
        names = ("refused", "doubled", "unsure", "overruns")
        return {name: getattr(self._step, name) for name in names}
