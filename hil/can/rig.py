"""Building the model of the bus with its chips, and running it. model/api.h has the details."""

import atexit
import shutil
import struct
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from importlib import resources
from typing import Any, NamedTuple

from cffi import FFI

from todkit.hil.boards.build import Image, build_firmware
from todkit.hil.boards.catalog import find_board
from todkit.hil.boards.tools import host_command, run_tool, scratch_folder
from todkit.hil.wire.faults import Faults
from todkit.runtime.can.block import can_block
from todkit.runtime.can.roles import Frame
from todkit.runtime.can.timing import schedule
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed

CRYSTAL = 16_000_000
"""Of each modelled MCP2515, in hertz."""

FAULTS = (
    *("drop", "partial", "corrupt", "duplicate", "delay", "late", "cut", "burst"),
    *("reset_sensor", "reset_controller", "overflow", "ongoing"),
)
"""By a FAULT event's `detail`."""

_LIBRARY = "rig.dll" if sys.platform == "win32" else "rig.so"
_CHANCES = ("drop", "corrupt", "duplicate", "delay", "cut", "burst")
_ROUNDING = 2e-6  # a chip on the host wakes up to this long after its timer's count
_EVENT = struct.Struct("=diiiIIB8s3x")


class Happening(IntEnum):
    BOOT, TAKE, GIVE, READ, AIM, OUTPUT, SENT, FAULT, STUCK = range(9)


class Event(NamedTuple):
    time: float
    kind: int
    chip: int
    detail: int
    now: int
    frame: Frame


@dataclass(frozen=True)
class Conditions:
    """What a run suffers, besides the design's own `link.urgent`."""

    faults: Faults
    seed: int = 0
    foreign_load: float = 0.0
    clock_error: float = 0.0
    """The controller's clock is this share fast, and the first node's as much slow."""
    phase: float = 0.0
    log_foreign: bool = False


class Rig:
    """Chips are numbered as the nodes are, and the controller comes last."""

    def __init__(self, ffi: FFI, library: Any, settings: Any) -> None:
        self._ffi, self._library = ffi, library
        report: Any = ffi.new("rig_report *")
        self.report, self._events = report, ffi.buffer(report.events)
        self._rig = library.rig_open(settings, self.report)
        if self._rig == ffi.NULL:
            raise TodkitError("the chips of the CAN bus could not be started")

    def run(self) -> list[Event]:
        """What happens until a chip waits for `answer`, or the controller ends a sample."""
        self._library.rig_run(self._rig)
        found = _EVENT.iter_unpack(self._events[: self.report.count * _EVENT.size])
        return [
            Event(time, kind, chip, detail, now, Frame(identifier, data[:length]))
            for time, kind, chip, detail, now, identifier, length, data in found
        ]

    def answer(self, values: bytes) -> None:
        self._library.rig_answer(self._rig, values, len(values))

    def outputs(self, length: int) -> bytes:
        return bytes(self._ffi.buffer(self.report.outputs, length))

    def count_periodic(self, readings: bytes) -> None:
        self._library.rig_count_periodic(self._rig, readings)

    def frame_bits(self, frame: Frame) -> int:
        given = self._ffi.new("rig_frame *", [frame.id, len(frame.data), list(frame.data)])
        return int(self._library.rig_frame_bits(given))

    def close(self) -> None:
        self._library.rig_close(self._rig)


def period_counts(design: Design) -> int:
    """The chips' timers count microseconds, as Arduino's do."""
    return round(design.plant.period * 1e6)


def build_uno(flashed: Flashed, sources: Mapping[str, str], *, node: bool) -> Image:
    """The firmware that every node, or the controller, runs on an emulated Uno."""
    design = flashed.design
    cycles = (2 * quanta * prescaler for quanta in range(8, 21) for prescaler in range(1, 65))
    if min(abs(bit * design.link.bitrate - CRYSTAL) for bit in cycles) > CRYSTAL // 10_000:
        raise TodkitError(
            f"an MCP2515 with a 16 MHz crystal cannot make link.bitrate = {design.link.bitrate}; "
            "choose a usual rate, such as 250000 or 500000"
        )
    macros = _macros(design) | {
        "IS_NODE": int(node),
        "LOOP_COUNTS": f"{period_counts(design)}UL",
        "CRYSTAL_HZ": f"{CRYSTAL}UL",
    }
    main = (resources.files("todkit.hil.can") / "firmware/uno_mcp2515.c").read_text("utf-8")
    text = _defined(macros) + _model()["ports.h"] + main
    return build_firmware({**sources, "main.c": text}, design.name, find_board("uno"))


@contextmanager
def open_rig(
    flashed: Flashed, sources: Mapping[str, str], conditions: Conditions, images: Sequence[bytes]
) -> Iterator[Rig]:
    """With `images`, the flash of each chip, they run in simavr; else `sources` run on the host."""
    design, files = flashed.design, {"library.c": '#include "on_simavr.c"\n'}
    if not images:  # the design gets a folder of its own, since it may be called `bus` or `rig`
        files = {f"design/{name}": text for name, text in sources.items()}
        first = f'#include "design/{design.name}.h"\n' + _defined(_macros(design))
        files["library.c"] = first + '#include "on_host.c"\n'
    command = host_command(_LIBRARY, "library.c", *["-lsimavr"] * bool(images), library=True)
    board = find_board("uno" if images else "loopback")
    ffi, library = _load(tuple(command), tuple(files.items()), board.packages)
    settings: Any = ffi.new("rig_settings *", _settings(flashed, conditions))
    kept = [ffi.from_buffer("uint8_t[]", image) for image in images]
    for chip, image in enumerate(kept):
        settings.image[chip], settings.image_bytes[chip] = image, len(image)
    rig = Rig(ffi, library, settings)
    try:
        yield rig
    finally:
        rig.close()


@lru_cache(maxsize=8)
def _load(
    command: tuple[str, ...], files: tuple[tuple[str, str], ...], packages: tuple[str, ...]
) -> tuple[FFI, Any]:
    """The model, built with these further files."""
    ffi = FFI()
    ffi.cdef(_model()["api.h"])
    with scratch_folder() as folder:
        (folder / "design").mkdir()
        for name, text in (*_model().items(), *files):
            (folder / name).write_text(text, "utf-8")
        run_tool(command, folder, packages)
        try:
            library = ffi.dlopen(str(folder / _LIBRARY))
        except OSError as error:
            raise TodkitError(f"cannot load the model of the CAN bus: {error}") from error
    if folder.exists():  # Windows keeps a library's file until it is unloaded
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        atexit.register(ffi.dlclose, library)
    return ffi, library


def _model() -> dict[str, str]:
    files = (resources.files("todkit.hil.can") / "model").iterdir()
    return {file.name: file.read_text("utf-8") for file in files if file.name[-2:] in (".c", ".h")}


def _macros(design: Design) -> dict[str, object]:
    return {"LOOP(what)": f"{design.name}_##what", "LOOP_TARGETS": len(design.followers)}


def _defined(macros: Mapping[str, object]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())


def _settings(flashed: Flashed, conditions: Conditions) -> dict[str, object]:
    design, faults, error = flashed.design, conditions.faults, conditions.clock_error
    block, times, link = can_block(design), schedule(design), design.link
    nodes = len(block.node_names)
    urgent = [] if link.urgent is None else link.urgent.tolist()
    return {
        "nodes": nodes,
        "sensors": design.sensor_count,
        "value_bytes": flashed.format.dtype.itemsize,
        "sensor_node": list(block.sensor_node),
        "first_id": block.first,
        "ids": len(block.slots),
        "period": design.plant.period,
        "counts": period_counts(design),
        "bitrate": link.bitrate,
        "rate": [1 + error * (2 * chip / nodes - 1) for chip in range(nodes + 1)],
        "phase": conditions.phase,
        "seed": conditions.seed,
        **{key: getattr(faults, key) for key in (*_CHANCES, "reset_sensor", "reset_controller")},
        "longest_delay": min(faults.longest_delay, 2**30),
        "longest_cut": min(faults.longest_cut, 2**30),
        "longest_burst": min(faults.longest_burst or max(link.max_lost, 1), 2**30),
        "foreign_load": conditions.foreign_load,
        "streams": len(urgent),
        "stream_period": [gap for gap, _ in urgent],
        "stream_bytes": [int(length) for _, length in urgent],
        "log_foreign": conditions.log_foreign,
        **{
            key: max(getattr(times, key) / (1 + link.drift) - _ROUNDING, 0)
            for key in ("reading", "work", "poll")
        },
        "crystal": CRYSTAL,
    }
