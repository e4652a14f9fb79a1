"""What one sample of a design costs on a board's core, counted in an emulator."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from todkit.hil.boards.catalog import BOARDS, Board
from todkit.hil.footprint.link_cost import Framing, measure_link
from todkit.hil.footprint.probe import Probe, open_design_probe
from todkit.hil.footprint.reports_cost import measure_reports
from todkit.hil.footprint.worst_inputs import Trial, longest_paths
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import Progress, silent
from todkit.runtime.result import Result
from todkit.runtime.rounding.flashed import Flashed


@dataclass(frozen=True)
class Footprint(Result):
    """One sample of trigger and law at -O2. Each count is the largest that a search found."""

    idle: int
    """Nothing is sent, as in the sample before."""
    after_message: int
    """Nothing is sent, but E falls back to `lower`, so u may have to be computed again."""
    worst: int
    unit: str
    """`instructions` or `cycles`."""
    u_kept: bool
    """An idle sample keeps u. With controller dynamics or prediction it computes u anew."""
    code_bytes: int
    """Code, tables and the compiler's arithmetic routines."""
    ram_bytes: int
    """The state of both roles; on an AVR, the tables too."""
    stack_bytes: int
    framing: Framing | None
    """On both ends of the link together. None if the two do not fit this chip, and for reports."""
    ends: Mapping[str, Framing] | None = None
    """If asked for, the same on the `sensor`, the `controller` and the `timed_controller` alone.
    On the reports bus, the whole cost of each of the first two."""


def measure_footprint(
    flashed: Flashed,
    sources: Mapping[str, str],
    board: Board,
    *,
    ends: bool = False,
    progress: Progress = silent,
) -> Footprint:
    """Measure the design's header and the kernel, given by file name, on the board's core.

    Every emulated output is checked against the kernel in this process.
    """
    if board.hosted:
        chips = ", ".join(name for name, chip in BOARDS.items() if not chip.hosted)
        raise TodkitError(f"{board.name} has no core to count on; choose from {chips}")
    if flashed.format.name == "f64":
        board.require_f64()
    design = flashed.design
    if design.link.kind.reporting:
        return _of_reports(flashed, sources, board, ends)
    with open_design_probe("sample.c", flashed, sources, board) as probe:
        held_at = int.from_bytes(probe.read("tod_probe_held_at"), "little")

        def step(trial: Trial) -> tuple[int, int, Array]:
            count = _count(probe, trial, board)
            held = probe.values(probe.read("tod_probe_trigger")[held_at:], design.sensor_count)
            return count, trial.expected.sent, held

        counts = longest_paths(flashed, step, progress)
        code, stack = probe.code_bytes, probe.stack_bytes()
        ram = probe.table_bytes + probe.size("tod_probe_trigger", "tod_probe_law")
    progress("measuring the link", 1)
    link = measure_link(flashed, sources, board, ends)
    return Footprint(
        idle=counts.idle,
        after_message=counts.after_message,
        worst=counts.worst,
        unit=probe.core.unit,
        u_kept=design.controller.dynamics is None and design.trigger.hold == "last",
        code_bytes=code,
        ram_bytes=ram,
        stack_bytes=stack,
        framing=link.pop("both", None),
        ends=link or None,
    )


def _of_reports(
    flashed: Flashed, sources: Mapping[str, str], board: Board, ends: bool
) -> Footprint:
    both = measure_reports(flashed, sources, board)
    sides = {}
    for side in ("sensor", "controller") if ends else ():
        cost = measure_reports(flashed, sources, board, side)
        sides[side] = Framing(cost.idle, cost.worst, cost.code_bytes, cost.ram_bytes)
    return Footprint(
        **asdict(both), after_message=both.idle, u_kept=False, framing=None, ends=sides or None
    )


def _count(probe: Probe, trial: Trial, board: Board) -> int:
    """What the sample costs, with any call that sets its target."""
    if trial.restart:
        probe.start()
    count = (0 if trial.target is None else probe.aim(trial.target)) + probe.sample(trial.reading)
    expected = trial.expected.output
    output = probe.values(probe.read("tod_probe_output"), len(expected))
    if not np.array_equal(output, expected):
        raise TodkitError(
            f"the kernel built for the {board.name} differs from the host's: on the readings "
            f"{trial.reading.tolist()} it gave {output.tolist()}, not {expected.tolist()}"
        )
    return count
