"""The scenario's targets, set through one chip's firmware and looked for in the law."""

from typing import Any

import numpy as np

from todkit.hil.harness.chips import Chips
from todkit.hil.wire.device import Role
from todkit.runtime.arrays import Array
from todkit.runtime.rounding.flashed import Flashed


class Targets:
    """The `setter`'s program sets each target once, and again whenever that chip has restarted."""

    def __init__(self, flashed: Flashed, setter: Role) -> None:
        design, followers = flashed.design, list(flashed.design.followers)
        self.setter = setter
        self.values: Array = np.zeros(0)
        """This sample's, in the plant's units."""
        self._flashed = flashed
        self._schedule = dict(design.target_schedule) if followers else {}
        self._offset, self._turn = (
            flashed.sensors.offset[followers],
            flashed.sensors.wrap[followers],
        )
        self._raw = self.values
        self._owed = False

    def next_sample(self, sample: int) -> None:
        if sample in self._schedule:
            self.values = self._schedule[sample]
            self._raw, self._owed = self._flashed.raw_targets(self.values), True

    def restart(self, role: Role) -> None:
        self._owed |= role is self.setter and bool(self._schedule)

    def give(self, chips: Chips[Any]) -> None:
        """Set the target, if that is due."""
        if self._owed:
            role, raw = self.setter, self._raw
            chips.ask(role, "the mask of refused targets", lambda chip: chip.aim(role, raw))
            self._owed = False

    def reached(self, goal: Array) -> bool:
        """Is this goal, in counts from the offset, the target but for whole turns and rounding?"""
        if not self._schedule:
            return True
        fmt, turn = self._flashed.format, self._turn
        gap = goal + self._offset - self._raw
        gap -= turn * np.rint(gap / np.where(turn, turn, np.inf))
        blur = 0 if fmt.fixed else 4 * fmt.epsilon * (abs(self._raw) + abs(self._offset) + turn)
        return bool((abs(gap) <= blur).all())

    def none_yet(self, goal: Array) -> bool:
        """Does the law still aim at the offset, which is no target that the design allows?"""
        tables, offset = self._flashed.tables, self._offset
        return not goal.any() and bool(
            ((offset < tables.target_min) | (offset > tables.target_max)).any()
        )
