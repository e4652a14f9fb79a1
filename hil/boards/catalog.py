"""The boards that firmware is built for, and the tools that each one needs."""

from dataclasses import dataclass

from todkit.hil.boards.tools import HOST_PACKAGES, find_tool, host_compiler
from todkit.runtime.errors import TodkitError


@dataclass(frozen=True, kw_only=True)
class Board:
    """A chip and how to build for it. Its port is the file `firmware/NAME.c`."""

    name: str
    core: str
    compiler: str
    flags: tuple[str, ...] = ()
    """What selects the core, and nothing else."""
    optimisation: str = "-O2"
    compiler_packages: tuple[str, ...]
    emulator: tuple[str, ...] = ()
    """The program, and the arguments that select the machine."""
    emulator_packages: tuple[str, ...] = ()
    flash_bytes: int = 0
    ram_bytes: int = 0
    origins: tuple[int, int] | None = None
    """Where flash and RAM start. None if the toolchain brings its own start-up code."""
    double_bits: int = 64

    @property
    def hosted(self) -> bool:
        """Whether the firmware is a program on this computer, with no limit on its size."""
        return not self.flash_bytes

    @property
    def packages(self) -> tuple[str, ...]:
        """All of Debian's packages for building and emulating."""
        return self.compiler_packages + self.emulator_packages

    def require_f64(self) -> None:
        """Refuse a core that cannot run that format."""
        if self.double_bits < 64:
            raise TodkitError(
                f"f64 cannot run on the {self.name}, whose double has {self.double_bits} bits; "
                'set target.format to "f32", "q31" or "q15"'
            )


_BOARDS = (
    Board(
        name="microbit",
        core="Cortex-M0",
        compiler="arm-none-eabi-gcc",
        flags=("-mcpu=cortex-m0", "-mthumb"),
        compiler_packages=("gcc-arm-none-eabi",),
        emulator=("qemu-system-arm", "-M", "microbit"),
        emulator_packages=("qemu-system-arm",),
        flash_bytes=256 * 1024,
        ram_bytes=16 * 1024,
        origins=(0x0000_0000, 0x2000_0000),
    ),
    Board(
        name="stm32f405",
        core="Cortex-M4F",
        compiler="arm-none-eabi-gcc",
        flags=("-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"),
        compiler_packages=("gcc-arm-none-eabi",),
        emulator=("qemu-system-arm", "-M", "netduinoplus2"),
        emulator_packages=("qemu-system-arm",),
        flash_bytes=1024 * 1024,
        ram_bytes=128 * 1024,
        origins=(0x0800_0000, 0x2000_0000),
    ),
    Board(
        name="hifive1",
        core="RV32IMAC",
        compiler="riscv64-unknown-elf-gcc",
        # In version 2.2 the base set has the CSR instructions, and libgcc is built for that name.
        flags=("-march=rv32imac", "-mabi=ilp32", "-misa-spec=2.2"),
        compiler_packages=("gcc-riscv64-unknown-elf",),
        emulator=("qemu-system-riscv32", "-M", "sifive_e"),
        emulator_packages=("qemu-system-misc",),
        flash_bytes=12 * 1024 * 1024,  # the boot loader keeps the first 4 MiB of 16
        ram_bytes=16 * 1024,
        origins=(0x2040_0000, 0x8000_0000),
    ),
    Board(
        name="uno",
        core="ATmega328P",
        compiler="avr-gcc",
        flags=("-mmcu=atmega328p",),
        optimisation="-Os",  # as Arduino builds; at -O2, 64-bit arithmetic fills the flash
        compiler_packages=("gcc-avr", "avr-libc"),
        emulator=("simavr", "atmega328p", "16000000"),
        emulator_packages=("simavr", "libsimavr-dev", "libelf-dev"),
        flash_bytes=32 * 1024 - 512,  # the boot loader keeps the rest
        ram_bytes=2 * 1024,
        double_bits=32,
    ),
    Board(name="loopback", core="host", compiler="cc", compiler_packages=HOST_PACKAGES),
)

BOARDS = {board.name: board for board in _BOARDS}


def find_board(name: str) -> Board:
    """The board of this name, in any letter case."""
    if name.lower() not in BOARDS:
        raise TodkitError(f"unknown board {name!r}; choose from {', '.join(BOARDS)}")
    return BOARDS[name.lower()]


def compiler_command(board: Board) -> list[str]:
    """The board's C compiler and the flags of its core."""
    if board.hosted:
        return host_compiler()
    return [find_tool(board.compiler, board.compiler_packages), *board.flags]


def find_binutil(board: Board, tool: str) -> str:
    """The `objcopy`, `size` or the like that goes with the board's cross compiler."""
    return find_tool(board.compiler.removesuffix("gcc") + tool, board.compiler_packages)
