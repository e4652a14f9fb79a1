"""How each kind of link runs in the harness. A new kind is one more subclass of `Run`."""

from collections.abc import Mapping
from typing import Any

from todkit.hil.can.run import CanRun
from todkit.hil.harness.result import HilResult
from todkit.hil.harness.run import Run
from todkit.hil.reports.run import ReportsRun
from todkit.hil.serial.run import OneChipRun, SerialRun
from todkit.runtime.design import Design
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.rounding.flashed import Flashed

_RUNS: dict[str, type[Run]] = {
    "none": OneChipRun,
    "serial": SerialRun,
    "can": CanRun,
    "reports": ReportsRun,
}


def run_of(design: Design) -> type[Run]:
    return _RUNS[design.link.kind.name]


def run_hil(
    flashed: Flashed, sources: Mapping[str, str], *, guarantee: Guarantee | None, **options: Any
) -> HilResult:
    """Run firmware built from `sources`, certified or not, with the options of a `Run`."""
    design = flashed.design
    return run_of(design)(design=design, **options).run(flashed, sources, guarantee)
