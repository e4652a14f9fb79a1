"""Bare cores that count what a function call costs: unicorn for ARM and RISC-V, simavr for AVR."""

import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Protocol

import unicorn
from unicorn import arm_const, riscv_const

from todkit.hil.boards.catalog import Board, compiler_command, find_board
from todkit.hil.boards.tools import run_tool
from todkit.runtime.errors import TodkitError

_ARM_MODELS = {
    "Cortex-M0": arm_const.UC_CPU_ARM_CORTEX_M0,
    "Cortex-M4F": arm_const.UC_CPU_ARM_CORTEX_M4,
}
_MEMORY = 4 << 20
_MOST_COUNTS = 50_000_000
_AVR_RAM = 0x80_0100


class Core(Protocol):
    unit: str
    stack_top: int
    """One past the last byte of RAM."""

    def write(self, address: int, data: bytes) -> None: ...

    def read(self, address: int, length: int) -> bytes: ...

    def call(self, address: int) -> int:
        """Run a function that takes no arguments, from its first instruction to its return."""


@contextmanager
def open_core(board: Board, folder: Path) -> Iterator[Core]:
    """The board's core. `folder` takes what has to be compiled for it."""
    if board.core != "ATmega328P":
        yield _Unicorn(board)
        return
    source = (
        resources.files("todkit.hil.footprint").joinpath("probes", "avr_core.c").read_text("utf-8")
    )
    (folder / "avr_core.c").write_text(source, "utf-8")
    build = [*compiler_command(find_board("loopback")), "avr_core.c", "-lsimavr", "-lelf"]
    run_tool([*build, "-o", "avr_core"], folder, board.emulator_packages)
    pipe = subprocess.PIPE
    with subprocess.Popen([folder / "avr_core"], stdin=pipe, stdout=pipe) as process:
        try:
            yield _Simavr(process, _AVR_RAM + board.ram_bytes)
        finally:
            process.kill()


class _Unicorn:
    """Counts whole blocks, since a hook on each instruction misses those that an IT block skips."""

    unit = "instructions"
    stack_top = _MEMORY

    def __init__(self, board: Board) -> None:
        self._thumb = board.core in _ARM_MODELS
        if self._thumb:
            # UC_MODE_MCLASS would run an M0 as an M3.
            self._cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
            self._cpu.ctl_set_cpu_model(_ARM_MODELS[board.core])
            self._registers = arm_const.UC_ARM_REG_SP, arm_const.UC_ARM_REG_LR
        elif board.core == "RV32IMAC":
            self._cpu = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
            self._cpu.ctl_set_cpu_model(riscv_const.UC_CPU_RISCV32_SIFIVE_E31)
            self._registers = riscv_const.UC_RISCV_REG_SP, riscv_const.UC_RISCV_REG_RA
        else:
            raise TodkitError(f"there is no instruction counter for a {board.core} core")
        self._cpu.mem_map(0, _MEMORY)
        self._cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._enter)
        self._lengths: dict[tuple[int, int], int] = {}
        self._count = 0

    def _enter(self, cpu: unicorn.Uc, address: int, size: int, _: object) -> None:
        if (address, size) not in self._lengths:
            halves = iter(struct.unpack(f"<{size // 2}H", self.read(address, size)))
            length = 0
            for half in halves:
                length += 1
                if half >= 0xE800 if self._thumb else half & 3 == 3:
                    next(halves, None)
            self._lengths[address, size] = length
        self._count += self._lengths[address, size]
        if self._count > _MOST_COUNTS:
            cpu.emu_stop()

    def write(self, address: int, data: bytes) -> None:
        self._cpu.mem_write(address, data)

    def read(self, address: int, length: int) -> bytes:
        return bytes(self._cpu.mem_read(address, length))

    def call(self, address: int) -> int:
        stack, link = self._registers
        back = 0x100
        self._cpu.reg_write(stack, self.stack_top)
        self._cpu.reg_write(link, back | self._thumb)
        self._count = 0
        try:
            self._cpu.emu_start(address | self._thumb, back)
        except unicorn.UcError as error:
            raise TodkitError(f"the emulated core stopped: {error}") from error
        if self._count > _MOST_COUNTS:
            raise TodkitError("the emulated core did not finish a sample")
        return self._count


class _Simavr:
    unit = "cycles"

    def __init__(self, process: subprocess.Popen[bytes], stack_top: int) -> None:
        assert process.stdin is not None
        assert process.stdout is not None
        self._to, self._from, self.stack_top = process.stdin, process.stdout, stack_top

    def _ask(self, command: bytes, address: int, length: int, data: bytes, wanted: int) -> bytes:
        try:
            self._to.write(struct.pack("=3I", command[0], address, length) + data)
            self._to.flush()
        except OSError as error:
            raise TodkitError("simavr stopped") from error
        answer = self._from.read(wanted)
        if len(answer) != wanted:
            raise TodkitError("simavr stopped")
        return answer

    def write(self, address: int, data: bytes) -> None:
        self._ask(b"w", address, len(data), data, 0)

    def read(self, address: int, length: int) -> bytes:
        return self._ask(b"r", address, length, b"", length)

    def call(self, address: int) -> int:
        cycles: int = struct.unpack("=I", self._ask(b"c", address, _MOST_COUNTS, b"", 4))[0]
        if cycles == 0:
            raise TodkitError("the emulated core did not finish a sample")
        return cycles
