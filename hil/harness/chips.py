"""The sensor's and the controller's firmware, each answer compared with the host kernel's."""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from todkit.hil.wire.device import Role
from todkit.runtime.arrays import Array
from todkit.runtime.rounding.flashed import Flashed

Answer = TypeVar("Answer")
Chip = TypeVar("Chip")


class Chips(Generic[Chip]):
    """The host kernel's `mirror` gets every command that a chip does, and must answer alike."""

    def __init__(self, flashed: Flashed, mirror: Chip, sensor: Chip, controller: Chip) -> None:
        self._mirror = mirror
        self.differences: list[str] = []
        self.seconds = 0.0
        """Spent waiting for the chips. Both count from `next_sample`."""
        self._chips = (sensor, controller)
        self._dtype = flashed.format.dtype.newbyteorder("<")

    def next_sample(self) -> None:
        self.differences, self.seconds = [], 0.0

    def ask(self, role: Role, what: str, command: Callable[[Chip], Answer]) -> Answer:
        """The chip's answer. `what` names it, if it has no named parts."""
        began = time.perf_counter()
        found = command(self._chips[role])
        self.seconds += time.perf_counter() - began
        self._compare(what, found, command(self._mirror))
        return found

    def values(self, output: bytes) -> Array:
        return np.frombuffer(output, self._dtype).astype(np.float64)

    def _compare(self, name: str, found: Any, expected: Any) -> None:
        if found == expected:
            return
        if isinstance(found, tuple) and isinstance(expected, tuple):
            for part in zip(found._fields, found, expected, strict=True):  # type: ignore[attr-defined]
                self._compare(*part)
            return
        ours, theirs = self._shown(name, found), self._shown(name, expected)
        self.differences.append(f"{name} is {ours}, and the host kernel's is {theirs}")

    def _shown(self, name: str, part: object) -> object:
        if name == "step":
            return "taken" if part else "not taken"
        if not isinstance(part, bytes):
            return part
        if name == "output":
            return np.frombuffer(part, self._dtype).tolist()
        return part.hex() or "silence"
