"""What the serial link adds to a sample: the same samples with it and without, and the difference.

The worst sample is a refresh in which every sensor speaks, and its acknowledgement. Each zero byte
costs more to frame, so the readings come with few of them and with many.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from todkit.hil.boards.catalog import Board
from todkit.hil.footprint.probe import DoesNotFit, open_design_probe
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed

_ENDS = {
    "sensor": ("NO_CONTROLLER",),
    "controller": ("NO_SENSOR",),
    "timed_controller": ("NO_SENSOR", "TIMED"),
}
"""The probes' macros."""
_MOST_WORK = 1_500_000
"""Instructions or cycles, after which a large design's samples stop."""
_ROUNDS = 3
_FLAGS_AND_LENGTHS = 6
"""Bytes of linked.c's wire, before its buffers."""
_NOTHING_LOST, _FRAME_LOST, _REPLY_LOST = b"\0\0", b"\1\0", b"\0\1"


@dataclass(frozen=True)
class Framing:
    """What the link adds."""

    idle: int
    """In a sample without a frame."""
    worst: int
    """The most seen: writing and reading a frame or a refresh, and its acknowledgement."""
    code_bytes: int
    ram_bytes: int


@dataclass(frozen=True)
class _Sample:
    reading: Array
    target: Array | None = None
    lost: bytes = _NOTHING_LOST


@dataclass(frozen=True)
class _Run:
    code: int
    ram: int
    counts: Array
    between: list[bytes]
    """What passed between the ends in each sample."""
    outputs: list[bytes]
    """Of the samples whose frame was not lost."""


def measure_link(
    flashed: Flashed, sources: Mapping[str, str], board: Board, ends: bool
) -> dict[str, Framing]:
    """On `both` ends together and, with `ends`, on each alone. Empty if both do not fit."""
    samples = list(_samples(flashed))

    def run(file: str, macros: tuple[str, ...] = (), both: _Run | None = None) -> _Run:
        between = "tod_probe_wire" if file == "linked.c" else "tod_probe_message"
        senses, controls = "NO_SENSOR" not in macros, "NO_CONTROLLER" not in macros
        counts, passed, outputs = [], [], []
        with open_design_probe(file, flashed, sources, board, macros) as probe:
            for k, sample in enumerate(samples):
                if both is not None:
                    probe.core.write(probe.symbols[between][0], both.between[k])
                elif file == "linked.c":
                    probe.core.write(probe.symbols[between][0], sample.lost)
                aiming = probe.aim(sample.target) if senses and sample.target is not None else 0
                counts.append(aiming + probe.sample(sample.reading))
                passed.append(probe.read(between))
                if controls and sample.lost != _FRAME_LOST:
                    outputs.append(probe.read("tod_probe_output"))
                if k >= 8 and file == "linked.c" and both is None and sum(counts) > _MOST_WORK:
                    del samples[k + 1 :]
            kept = ["tod_probe_trigger"] * senses + ["tod_probe_law"] * controls
            ram = probe.table_bytes + probe.size(*kept)
            ram += probe.size(between) - _FLAGS_AND_LENGTHS if file == "linked.c" else 0
            return _Run(probe.code_bytes, ram, np.array(counts), passed, outputs)

    try:
        linked = run("linked.c")
    except DoesNotFit:
        return {}
    bare = run("sample.c")
    pairs = {"both": (linked, bare)}
    for end, macros in _ENDS.items() if ends else ():
        pairs[end] = run("linked.c", macros, linked), run("sample.c", macros, bare)
    if any(with_link.outputs != without.outputs for with_link, without in pairs.values()):
        raise TodkitError(f"the link built for the {board.name} changed an output of the kernel")
    silent = [not any(wire[2:_FLAGS_AND_LENGTHS]) for wire in linked.between]
    return {end: _added(*pair, silent) for end, pair in pairs.items()}


def _added(with_link: _Run, without: _Run, silent: list[bool]) -> Framing:
    counts = with_link.counts - without.counts
    return Framing(
        idle=int(counts[silent].max(initial=0)),
        worst=int(counts.max()),
        code_bytes=with_link.code - without.code,
        ram_bytes=with_link.ram - without.ram,
    )


def _samples(flashed: Flashed) -> Iterator[_Sample]:
    """A silence, and then pairs of a loss and the refresh that follows it."""
    rng, tables = np.random.default_rng(0), flashed.tables
    # A lost frame leaves its mark on a state that the sensor does not share.
    recovers = len(tables.dynamics) == 0 or flashed.design.trigger.hold == "model"
    losses = [_FRAME_LOST, _REPLY_LOST] if recovers else [_REPLY_LOST]

    def reading(zeros: int) -> Array:
        reach = np.minimum(tables.sensor_range, 2**30)
        y = np.rint(rng.uniform(0.3, 1, len(reach)) * reach)
        y = [y, y // 256 * 256, y % 256, 0 * y][zeros] * rng.choice([-1, 1, 1])
        raw = np.clip(y + tables.sensor_offset, tables.sensor_min, tables.sensor_max)
        return flashed.format.nearest(raw)

    def target() -> Array | None:
        low, high = tables.target_min, tables.target_max
        return flashed.format.nearest(rng.uniform(low, high)) if low.size else None

    yield from [_Sample(reading(3))] * 3
    for _, before, after, lost in product(range(_ROUNDS), range(3, -1, -1), range(4), losses):
        yield _Sample(reading(0))
        yield _Sample(reading(before), target(), lost)
        yield _Sample(reading(after), target())
