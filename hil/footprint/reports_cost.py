"""What a sample costs on the reports bus, for both sides together or for one alone.

There is no contest to steer, so the longest path is left to a seeded run of restarts, targets, and
readings that stay, creep and jump.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from todkit.hil.boards.catalog import Board
from todkit.hil.footprint.probe import open_design_probe
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import Flashed

_SAMPLES = 600
_RESTART_EVERY = 40


@dataclass(frozen=True)
class Cost:
    idle: int
    """No report is due, and no target is set."""
    worst: int
    code_bytes: int
    ram_bytes: int
    stack_bytes: int
    unit: str


@dataclass(frozen=True)
class _Sample:
    restart: bool
    target: Array | None
    reading: Array
    sent: int
    output: Array
    """These two are what the kernel in this process makes of it."""


def measure_reports(
    flashed: Flashed, sources: Mapping[str, str], board: Board, side: str = "both"
) -> Cost:
    """`side` is `both`, `sensor` or `controller`."""
    senses, controls = side != "controller", side != "sensor"
    macros = ("NO_SENSOR",) * (not senses) + ("NO_CONTROLLER",) * (not controls)
    idle = worst = 0
    with open_design_probe("reports.c", flashed, sources, board, macros) as probe:
        place, size = probe.symbols["tod_probe_message"]
        for sample in _samples(flashed):
            if sample.restart:
                probe.start()
            sent = sample.sent.to_bytes(size, "little")
            probe.core.write(place, bytes(size) if senses else sent)
            count = probe.aim(sample.target) if controls and sample.target is not None else 0
            count += probe.sample(sample.reading)
            output = probe.values(probe.read("tod_probe_output"), len(sample.output))
            if probe.read("tod_probe_message") != sent or any(controls & (output != sample.output)):
                raise TodkitError(f"the kernel built for the {board.name} differs from the host's")
            worst = max(worst, count)
            idle = idle if sample.sent or sample.target is not None else max(idle, count)
        kept = ["tod_probe_trigger"] * senses + ["tod_probe_law"] * controls
        ram = probe.table_bytes + probe.size(*kept)
        return Cost(
            idle or worst, worst, probe.code_bytes, ram, probe.stack_bytes(), probe.core.unit
        )


def _samples(flashed: Flashed) -> Iterator[_Sample]:
    rng, tables, fmt = np.random.default_rng(0), flashed.tables, flashed.format
    useful = np.minimum(tables.sensor_range, 1e3 * (1 + tables.deadband))
    centre = tables.sensor_offset.copy()
    for k in range(_SAMPLES):
        restart, target = k % _RESTART_EVERY == 0, None
        if restart:
            reporter, controller = Reporter(flashed), Reports(flashed)
        if tables.target_min.size and (restart or rng.random() < 0.2):
            target = fmt.nearest(rng.uniform(tables.target_min, tables.target_max))
            centre[list(flashed.design.followers)] = target
            controller.setpoint(target)
        if restart or rng.random() < 0.5:
            wanted = centre + useful * rng.uniform(-1, 1, len(centre)) * 0.5 ** rng.integers(8)
            reading = flashed.raw_readings(np.clip(wanted, tables.sensor_min, tables.sensor_max))
        due = [i for i, value in enumerate(reading) if reporter.due(i, value)]
        for i in due:
            controller.take(i, reading[i])
        yield _Sample(restart, target, reading, sum(1 << i for i in due), controller.step().output)
