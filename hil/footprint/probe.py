"""A probe: a program with no start-up code, whose `tod_probe_sample` an emulated core calls."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from todkit.hil.boards.catalog import Board, compiler_command
from todkit.hil.boards.tools import run_tool
from todkit.hil.footprint.cores import Core, open_core
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed
from todkit.runtime.rounding.formats import Format

_FLAGS = (
    *("-std=c99", "-O2", "-ffp-contract=off", "-ffreestanding", "-nostdlib", "-iquote", "."),
    "-Wl,--gc-sections,--entry=tod_probe_sample",
    "-Wl,--undefined=tod_probe_start,--undefined=tod_probe_aim,--undefined=tod_probe_held_at",
)
# An AVR's floating point is in libm. Its limits are lifted so that the size can be reported.
_AVR_FLAGS = ("-lm", *(f"-Wl,--defsym=__{a}_REGION_LENGTH__=0xff00" for a in ("TEXT", "DATA")))
_PAINT = b"\xa5\x5a\x3c"
_MOST_STACK = 4096
_LEAST_STACK = 160


class DoesNotFit(TodkitError):
    """The probe is too large for the chip."""


@dataclass(frozen=True)
class Probe:
    core: Core
    format: Format
    symbols: Mapping[str, tuple[int, int]]
    """Address and size."""
    code_bytes: int
    """All that goes in flash: tables and the compiler's library too."""
    table_bytes: int
    """Tables that are copied to RAM, as on an AVR."""
    painted: bytes
    """What the stack's space held at first."""

    def start(self) -> None:
        self.core.call(self.symbols["tod_probe_start"][0])

    def aim(self, target: Array) -> int:
        """Ask for raw targets and return what that cost."""
        return self._call("tod_probe_aim", "tod_probe_target", target)

    def sample(self, reading: Array) -> int:
        """Run one sample and return what it cost."""
        return self._call("tod_probe_sample", "tod_probe_reading", reading)

    def _call(self, function: str, symbol: str, values: Array) -> int:
        raw = values.astype(self.format.dtype.newbyteorder("<")).tobytes()
        self.core.write(self.symbols[symbol][0], raw)
        return self.core.call(self.symbols[function][0])

    def read(self, symbol: str) -> bytes:
        return self.core.read(*self.symbols[symbol])

    def values(self, raw: bytes, count: int) -> Array:
        return np.frombuffer(raw, self.format.dtype.newbyteorder("<"), count).astype(np.float64)

    def size(self, *symbols: str) -> int:
        return sum(self.symbols[symbol][1] for symbol in symbols)

    def stack_bytes(self) -> int:
        """The high-water mark so far."""
        now = self.core.read(self.core.stack_top - len(self.painted), len(self.painted))
        touched = [a != b for a, b in zip(now, self.painted, strict=True)]
        return len(now) - touched.index(True) if any(touched) else 0


@contextmanager
def open_probe(
    source: str, headers: Mapping[str, str], fmt: Format, board: Board
) -> Iterator[Probe]:
    """Compile `source` beside `headers`, load it and call its `tod_probe_start`."""
    with tempfile.TemporaryDirectory(prefix="todkit-") as temporary:
        folder = Path(temporary)
        for name, text in {**headers, "probe.c": source}.items():
            (folder / name).write_text(text, "utf-8")
        avr = board.origins is None
        linking = _AVR_FLAGS if avr else ("-Wl,--no-relax",)
        command = [*compiler_command(board), "probe.c", *_FLAGS, *linking, "-lgcc"]
        run_tool([*command, "-o", "probe.elf"], folder, board.compiler_packages)
        with (folder / "probe.elf").open("rb") as file, open_core(board, folder) as core:
            probe = _load(ELFFile(file), core, fmt, board)
            probe.start()
            yield probe


def open_design_probe(
    file: str,
    flashed: Flashed,
    sources: Mapping[str, str],
    board: Board,
    macros: tuple[str, ...] = (),
) -> AbstractContextManager[Probe]:
    """A file of probes/, built for this design with PROBE_ and each of `macros` defined."""
    name = flashed.design.name
    head = f'#define PROBE_HEADER "{name}.h"\n#define PROBE(x) {name}_##x\n'
    for macro in macros + ("TARGETS",) * bool(flashed.design.followers):
        head += f"#define PROBE_{macro}\n"
    source = resources.files("todkit.hil.footprint").joinpath("probes", file).read_text("utf-8")
    return open_probe(head + source, sources, flashed.format, board)


def _load(elf: ELFFile, core: Core, fmt: Format, board: Board) -> Probe:
    sections = [s for s in elf.iter_sections() if s["sh_flags"] & SH_FLAGS.SHF_ALLOC]
    code = sum(s["sh_size"] for s in sections if s["sh_type"] != "SHT_NOBITS")
    ram = sum(s["sh_size"] for s in sections if s["sh_flags"] & SH_FLAGS.SHF_WRITE)
    if code > board.flash_bytes or ram + _LEAST_STACK > board.ram_bytes:
        raise DoesNotFit(
            f"the design does not fit the {board.name}: it needs {code} bytes of flash and {ram} "
            f"of RAM before any stack, and the chip has {board.flash_bytes} and {board.ram_bytes}"
        )
    for section in sections:
        core.write(section["sh_addr"], section.data())
    painted = (_PAINT * _MOST_STACK)[: min(_MOST_STACK, board.ram_bytes - ram)]
    core.write(core.stack_top - len(painted), painted)
    table = elf.get_section_by_name(".symtab")
    assert isinstance(table, SymbolTableSection)
    symbols = {s.name: (s["st_value"], s["st_size"]) for s in table.iter_symbols()}
    tables = sum(s["sh_size"] for s in sections if s.name == ".data")
    return Probe(core, fmt, symbols, code, tables, painted)
