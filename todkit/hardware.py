"""A certified design on a board: its firmware, and the harness."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from todkit.certifier.certify import Certification, certify
from todkit.hil.boards.build import IMAGE_MARK, build_firmware, image_names
from todkit.hil.boards.catalog import BOARDS, find_board
from todkit.hil.harness.result import HilResult
from todkit.hil.harness.run import LOOPBACK
from todkit.hil.links import run_of
from todkit.hil.wire.faults import Faults
from todkit.runtime.design import Design, expect_design
from todkit.runtime.errors import NotCertified, TodkitError
from todkit.runtime.output import check_replaceable, write_files
from todkit.runtime.progress import Progress, silent
from todkit.runtime.result import Result

Place = str | os.PathLike[str]


@dataclass(frozen=True)
class Firmware(Result):
    board: str
    flash_bytes: int
    ram_bytes: int
    """Variables, and `stack_bytes`."""
    stack_bytes: int
    files: tuple[str, ...]


def firmware(
    design: Design | Certification, board: str, output: Place, *, progress: Progress = silent
) -> Firmware:
    """Certify, then write an image for `run_hil` to drive. Raises `NotCertified` otherwise."""
    chip = find_board(board)
    if chip.hosted:
        chips = ", ".join(name for name, other in BOARDS.items() if not other.hosted)
        raise TodkitError(f"{board} cannot be flashed; choose from {chips}")
    keeps_time = run_of(_stated(design)).image_keeps_time(_stated(design))
    for name in image_names(_stated(design).name, chip):
        check_replaceable(Path(output) / name, ours=IMAGE_MARK)
    proven = _certified(design, progress)
    progress(f"Building for the {chip.name}", 0.9)
    image = build_firmware(proven.sources, proven.flashed.design.name, chip, keeps_time)
    files = {Path(output) / name: content for name, content in image.files.items()}
    write_files(files, ours=IMAGE_MARK)
    sizes = (image.flash_bytes, image.ram_bytes, image.stack_bytes)
    return Firmware(chip.name, *sizes, tuple(map(str, files)))


def run_hil(
    design: Design | Certification,
    *,
    board: str | Sequence[str] = (),
    port: str | Sequence[str] = (),
    baud: int = 115200,
    samples: int | None = None,
    faults: Faults | None = None,
    seed: int = 0,
    realtime: bool = False,
    trace: Place | None = None,
    corner: int = 0,
    drift: float | None = None,
    phase: float | None = None,
    set_on: str = "sensor",
    log: Place | None = None,
    foreign_load: float = 0.0,
    progress: Progress = silent,
) -> HilResult:
    """Certify, then drive the firmware against the simulated plant; or raise `NotCertified`.

    A `board` is built and emulated; a `port` is a pyserial device or URL that runs the firmware
    already. Give two for a separate sensor and controller, or neither for the loopback.

    With `drift`, the controller's clock runs that many ppm faster than the sensor's, it starts
    `phase` periods later, and bytes take time. A design that states a latency or a drift always
    runs so. The scenario's targets are `set_on` the "sensor" or the "controller".

    A CAN bus runs as a model, with a chip for each node. Less urgent frames of other senders take
    `foreign_load` of its time, and `log` gets every frame as candump would write it.
    """
    run = run_of(_stated(design))(
        design=_stated(design),
        boards=_names("board", board) or LOOPBACK,
        ports=_names("port", port),
        baud=baud,
        samples=samples,
        faults=faults or Faults(),
        seed=seed,
        realtime=realtime,
        trace=None if trace is None else Path(trace),
        corner=corner,
        drift=drift,
        phase=phase,
        set_on=set_on,
        log=None if log is None else Path(log),
        foreign_load=foreign_load,
        progress=progress,
    )
    proven = _certified(design, progress)
    return run.run(proven.flashed, proven.sources, proven.guarantee)


def _names(what: str, given: object) -> list[str]:
    """One name or several. A port may be a path."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = list(several)
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise TodkitError(f"{what} must be a name, or a list of two, not {given!r}")
    return [str(name) for name in names]


def _stated(design: Design | Certification) -> Design:
    if isinstance(design, Certification):
        return design.flashed.design
    expect_design(design)
    return design


def _certified(design: Design | Certification, progress: Progress) -> Certification:
    result = design if isinstance(design, Certification) else certify(design, progress=progress)
    if result.status != "certified":
        raise NotCertified(result.status, result.reason)
    return result
