"""Both ends of the link in this process. Given a device's inputs, they say what it must answer."""

import numpy as np

from todkit.hil.harness.record import LawState
from todkit.hil.wire.device import Controlled, Listened, Role, Sensed
from todkit.runtime._native import ffi, lib
from todkit.runtime.arrays import Array
from todkit.runtime.native.kernel import doubles, native_design, owned
from todkit.runtime.rounding.flashed import Flashed


class Mirror:
    """It has the methods of a `Device`. Its properties are about the last sample."""

    def __init__(self, flashed: Flashed) -> None:
        self._design = native_design(flashed)
        self._link = owned(lib.host_link_open(self._design), lib.host_link_close)
        self._step = step = ffi.new("host_link_step *")
        self._dtype = flashed.format.dtype.newbyteorder("<")
        self._output = np.frombuffer(ffi.buffer(step.output))[: flashed.design.actuator_count]
        self._demand = np.frombuffer(ffi.buffer(step.demand))[: len(self._output)]
        self._state = np.frombuffer(ffi.buffer(step.state))[: len(flashed.tables.dynamics)]
        followers = list(flashed.design.followers)
        self._goal = np.frombuffer(ffi.buffer(step.goal))[: len(followers)]
        self._working = np.frombuffer(ffi.buffer(step.working))[: len(followers)]

    def start(self, role: Role, boot: int) -> bytes:
        lib.host_link_start(self._link, role, boot, self._step)
        return self._frame()

    def sense(self, arrived: bytes, reading: Array) -> Sensed:
        lib.host_link_sense(self._link, arrived, len(arrived), doubles(reading), self._step)
        return Sensed(self._step.sent, self._step.faults, self._frame())

    def control(self, arrived: bytes) -> Controlled:
        lib.host_link_control(self._link, arrived, len(arrived), self._step)
        return self._controlled()

    def aim(self, role: Role, targets: Array) -> int:
        return int(lib.host_link_aim(self._link, role, doubles(targets)))

    def start_timed(self, boot: int, now: int, period: int) -> bool:
        return bool(lib.host_link_start_timed(self._link, boot, now, period))

    def listen(self, arrived: bytes, first: int, spacing: int) -> Listened:
        step = self._step
        lib.host_link_listen(self._link, arrived, len(arrived), first, spacing, step)
        acted = self._controlled() if step.stepped else None
        return Listened(step.taken, step.next_step, step.locked, step.covered, acted)

    @property
    def agreed(self) -> bool:
        """Outputs and held values are those of the bare kernel, as on a perfect link."""
        return bool(self._step.agreed)

    @property
    def coasted(self) -> bool:
        """Nothing was heard, and they are those of the bare kernel in a silent sample."""
        return bool(self._step.coasted)

    @property
    def law(self) -> LawState:
        arrays = self._state.copy(), self._goal.copy(), self._working.copy()
        return LawState(*arrays, bool(self._step.saturated), self._demand.copy())

    @property
    def counters(self) -> tuple[int, int, int]:
        """The sender's `unconfirmed`, and the receiver's `refused` and `unsure`."""
        return self._step.unconfirmed, self._step.refused, self._step.unsure

    def _controlled(self) -> Controlled:
        output = self._output.astype(self._dtype).tobytes()
        return Controlled(self._step.heard, self._step.status, output, self._frame())

    def _frame(self) -> bytes:
        return bytes(ffi.buffer(self._step.frame, self._step.length))
