"""Which node holds which sensor, and the block of identifiers that the loop uses.

c_kernel/can/tod_can_frames.h lays out the same block for the chips.
"""

from dataclasses import dataclass
from typing import Literal

from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError

TOP_LEVEL = 12
"""Level 0 is `lower`, and this one is `upper`."""

PHASE_BYTES = 4

_QUARTER = 0x200
_END = 0x7F0  # older controllers refuse identifiers whose top seven bits are all 1

Kind = Literal["confirm", "call", "hello", "goal", "working", "phase", "reading", "status", "wish"]


@dataclass(frozen=True)
class Slot:
    """What one identifier is for."""

    kind: Kind
    length: int
    """Data bytes."""
    node: int | None = None
    """Its sender; None for the controller."""
    sensor: int = 0
    level: int = 0


@dataclass(frozen=True)
class Block:
    first: int
    slots: tuple[Slot, ...]
    """One for each identifier from `first` on, so the most urgent comes first."""
    node_names: tuple[str, ...]
    sensor_node: tuple[int, ...]

    @property
    def last(self) -> int:
        return self.first + len(self.slots) - 1

    def slot(self, identifier: int) -> Slot | None:
        """None outside the block."""
        inside = self.first <= identifier <= self.last
        return self.slots[identifier - self.first] if inside else None

    def sensors_of(self, node: int) -> list[int]:
        return [i for i, holder in enumerate(self.sensor_node) if holder == node]


def can_block(design: Design) -> Block:
    """Nodes with numbers are counted in rising order, and those with names as they first appear."""
    if not design.link.kind.slotted:
        raise TodkitError(f'this needs a design with link.bus = "can", not "{design.link.bus}"')
    holders = design.sensors.node or design.sensors.names
    labels = list(dict.fromkeys(holders))
    if all(isinstance(label, int) for label in labels):
        labels.sort()
    sensor_node = tuple(labels.index(holder) for holder in holders)
    nodes, value = range(len(labels)), 2 if design.target.format == "q15" else 4

    slots = [Slot("confirm", (len(holders) + 7) // 8 + 2), Slot("call", 6)]
    slots += [Slot("hello", 4, node) for node in nodes]
    for sensor in design.followers:
        slots.append(Slot("goal", value + 2, sensor=sensor))
        if design.setpoint and design.setpoint.slew is not None:
            slots.append(Slot("working", value + 2, sensor=sensor))
            slots.append(Slot("phase", PHASE_BYTES + 2, sensor=sensor))
    for level in range(TOP_LEVEL, -1, -1):
        slots += [Slot("reading", value + 3, n, i, level) for i, n in enumerate(sensor_node)]
    slots += [Slot("status", 5, node) for node in nodes]
    slots += [Slot("wish", value + 2, sensor_node[i], i) for i in design.followers]

    _check_place(design.link.base_id, len(slots))
    names = tuple(label if isinstance(label, str) else f"node {label}" for label in labels)
    return Block(design.link.base_id, tuple(slots), names, sensor_node)


def _check_place(first: int, size: int) -> None:
    if size > _QUARTER:
        raise TodkitError(
            f"this loop needs {size} CAN identifiers, and a block has at most {_QUARTER}; "
            "put several sensors on each node with sensors.node"
        )
    end = min((first // _QUARTER + 1) * _QUARTER, _END)
    if first + size > end:
        why = (
            f"they must stay below 0x{_END:X}"
            if end == _END
            else f"they must not cross 0x{end:X}, since some CAN controllers (Bosch's M_CAN) need "
            "the top two bits to be the same in all"
        )
        fitting = end - size if end - size >= first // _QUARTER * _QUARTER else 0x200
        raise TodkitError(
            f"the loop needs {size} identifiers from link.base_id = 0x{first:X} on, and {why}. "
            f"base_id = 0x{fitting:X} would do"
        )
