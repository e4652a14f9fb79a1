"""Compiling the firmware of a design for a board."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2

from todkit.hil.boards.catalog import Board, compiler_command, find_binutil
from todkit.hil.boards.tools import PAST_ADDRESS_SPACE, host_command, run_tool, scratch_folder
from todkit.runtime.errors import TodkitError
from todkit.runtime.output import MARK

# firmware/mark.c puts the mark at the start of a 16-byte record, which is a line of a .hex file.
IMAGE_MARK = f"{MARK}|{MARK[:16].encode().hex().upper()}".encode()
"""For `write_files(ours=...)`: matches the first kilobyte of todkit's own images."""

_FLAGS = ("-std=c99", "-Wall", "-Wextra", "-ffp-contract=off", "-iquote", "design")
_CHIP_FLAGS = (
    *("-ffunction-sections", "-fdata-sections", "-fstack-usage", "-Wl,--gc-sections"),
    *("mark.c", "-Wl,--undefined=tod_mark"),
)

# What the compiler's report leaves out: libgcc's arithmetic, and what a core pushes by itself on
# an interrupt (108 bytes on a Cortex-M4F). An AVR's library and interrupts push single bytes.
_UNREPORTED_STACK = 256
_UNREPORTED_AVR_STACK = 64


@dataclass(frozen=True)
class Image:
    """Firmware, ready to run or to flash."""

    board: Board
    elf: bytes = field(repr=False)
    """For the loopback, a program in this system's own format."""
    flash_bytes: int
    ram_bytes: int
    """Variables, and `stack_bytes`. All three sizes are 0 for the loopback."""
    stack_bytes: int
    """An upper bound: the frames of all functions at once, since none recurses."""
    files: Mapping[str, bytes] = field(repr=False)
    """The .elf, .hex and .bin by file name; none for the loopback, which cannot be flashed."""


class _Misfit(TodkitError):
    """The image is too large for the chip."""


def build_firmware(
    sources: Mapping[str, str], name: str, board: Board, timed: bool | None = None
) -> Image:
    """Build the firmware of the design `name` from its header and the kernel, by file name.

    A `main.c` among the sources takes the place of the firmware's own main loop. The image
    can keep time if `timed`, and by default if the chip has the memory for that.
    """
    if timed is None:
        with suppress(_Misfit):
            return build_firmware(sources, name, board, True)
    header = sources[f"{name}.h"]
    if re.search(r"^#define TOD_FORMAT TOD_F64\b", header, re.M):
        board.require_f64()
    programs = ("main.c", f"{board.name}.c")
    if board.hosted:
        command = host_command("image.exe", *programs)
    else:
        command = [*compiler_command(board), board.optimisation, *_FLAGS, *programs]
        command += [*_linking(board), "-o", "image.elf"]
    with scratch_folder() as folder:
        _lay_out(folder, sources, name, bool(timed))
        try:
            run_tool(command, folder, board.compiler_packages)
        except TodkitError as error:
            if re.search(PAST_ADDRESS_SPACE, str(error)):
                raise _misfit(name, board, "more memory than the core can address") from error
            raise
        if board.hosted:
            program = (folder / "image.exe").read_bytes()
            return Image(board, program, flash_bytes=0, ram_bytes=0, stack_bytes=0, files={})
        elf = (folder / "image.elf").read_bytes()
        flash, variables = _sizes(folder, board)
        stack = _stack_bound(folder, board)
        _check_fit(name, board, flash, variables, stack)
        elf_name, *other_names = image_names(name, board)
        files = {elf_name: elf}
        for file, kind in zip(other_names, ("ihex", "binary"), strict=True):
            copy = [find_binutil(board, "objcopy"), "-O", kind, "image.elf", "copy"]
            run_tool(copy, folder, board.compiler_packages)
            files[file] = (folder / "copy").read_bytes()
        return Image(board, elf, flash, variables + stack, stack, files)


def image_names(name: str, board: Board) -> list[str]:
    """The files of the design `name`'s image."""
    return [f"{name}-{board.name}.{suffix}" for suffix in ("elf", "hex", "bin")]


def firmware_sources() -> dict[str, str]:
    """The main loop, the ports and their support, by file name."""
    folder = resources.files("todkit.hil.boards") / "firmware"
    files = [*folder.iterdir(), *(folder / "program").iterdir()]
    return {
        file.name: file.read_text("utf-8")
        for file in files
        if file.name.endswith((".c", ".h", ".ld", ".j2"))
    }


def _lay_out(folder: Path, sources: Mapping[str, str], name: str, timed: bool) -> None:
    """The design gets a folder of its own, since it may be called `port` or `inbox`."""
    files = firmware_sources()
    template = jinja2.Template(files.pop("tod_design.h.j2"), keep_trailing_newline=True)
    macros = dict(re.findall(r"^#define TOD_(\w+) (\d+)", sources[f"{name}.h"], re.M))
    files["tod_design.h"] = template.render(
        name=name,
        targets=macros.get("TARGETS", 0),
        roles="reports" if macros.get("REPORTS") == "1" else "serial",
        timed=timed,
    )
    for file, text in sources.items():
        files[file if file == "main.c" else f"design/{file}"] = text
    (folder / "design").mkdir()
    for file, text in files.items():
        (folder / file).write_text(text, "utf-8")


def _linking(board: Board) -> list[str]:
    """No memory region has a limit here, so that `_check_fit` can say how much is needed."""
    if board.origins is None:
        limits = [f"-Wl,--defsym=__{area}_REGION_LENGTH__=0xff00" for area in ("TEXT", "DATA")]
        return [*_CHIP_FLAGS, *limits]
    flash, ram = board.origins
    places = {"flash_start": flash, "ram_start": ram, "stack_top": ram + board.ram_bytes}
    return [
        *_CHIP_FLAGS,
        *("-ffreestanding", "-nostdlib", "start.c", "-lgcc"),
        *(f"-Wl,--defsym=tod_{place}={address:#x}" for place, address in places.items()),
        # Without page alignment, the mark is in the first kilobyte of the ELF file too.
        *("-Wl,--nmagic", "-T", "image.ld"),
    ]


def _sizes(folder: Path, board: Board) -> tuple[int, int]:
    command = [find_binutil(board, "size"), "--format=berkeley", "image.elf"]
    row = run_tool(command, folder, board.compiler_packages).splitlines()[1]
    text, data, bss = map(int, row.split()[:3])
    return text + data, data + bss


def _stack_bound(folder: Path, board: Board) -> int:
    rows = [row for file in folder.glob("*.su") for row in file.read_text("utf-8").splitlines()]
    unreported = _UNREPORTED_AVR_STACK if board.origins is None else _UNREPORTED_STACK
    return sum(int(row.split("\t")[1]) for row in rows) + unreported


def _check_fit(name: str, board: Board, flash: int, variables: int, stack: int) -> None:
    needs = []
    if flash > board.flash_bytes:
        needs.append(f"{flash} bytes of flash, and the chip has {board.flash_bytes}")
    if variables + stack > board.ram_bytes:
        needs.append(
            f"up to {variables + stack} bytes of RAM ({stack} of them stack), "
            f"and the chip has {board.ram_bytes}"
        )
    if needs:
        raise _misfit(name, board, "; and ".join(needs))


def _misfit(name: str, board: Board, need: str) -> TodkitError:
    return _Misfit(
        f"{name} does not fit the {board.name}: it needs {need}. "
        "Choose a larger board, a narrower target.format, or fewer channels or gains"
    )
