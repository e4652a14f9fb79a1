"""Running an image behind a pseudo-terminal, which pyserial opens like a board's serial port."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from todkit.hil.boards import watchdog
from todkit.hil.boards.build import Image, firmware_sources
from todkit.hil.boards.catalog import Board
from todkit.hil.boards.local_socket import behind_socket
from todkit.hil.boards.tools import find_tool, host_compiler, run_tool, scratch_folder
from todkit.runtime.errors import TodkitError

_QEMU_OPTIONS = (
    *("-display", "none", "-monitor", "none", "-nic", "none"),
    *("-chardev", "stdio,id=uart,signal=off", "-serial", "chardev:uart"),
)


def check_runnable(board: Board) -> None:
    """Refuse a board that this system cannot run, whatever is installed."""
    if not (board.hosted or board.emulator):
        raise TodkitError(f"the {board.name} has no emulator; flash it, and use --port")
    if not (board.hosted or hasattr(os, "openpty")):
        raise TodkitError(
            f"the emulated {board.name} needs Linux, macOS or WSL. Here, leave out --board to run "
            "the firmware on this computer, or flash a real board and use --port"
        )


@contextmanager
def launch(image: Image) -> Iterator[str]:
    """Start the image on its emulator, and yield the pyserial URL of its UART.

    As with a real board, bytes sent before the firmware is up may be lost. The emulator ends with
    the block, or with this process however that ends. Its complaints go to standard error.
    """
    check_runnable(image.board)
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(scratch_folder())
        command = _prepare(image, folder)
        if not hasattr(os, "openpty"):
            yield cleanup.enter_context(behind_socket(command))
            return
        board_end, host_end = _open_line()
        # While this end stays open, the port can be closed and opened again.
        cleanup.callback(os.close, host_end)
        try:
            guard = subprocess.Popen(
                [sys.executable, "-I", "-S", watchdog.__file__, folder, *command],
                stdin=subprocess.PIPE,
                stdout=board_end,
                bufsize=0,
                start_new_session=True,  # Ctrl-C is for the caller, which may want a last word
            )
        finally:
            os.close(board_end)
        cleanup.callback(_stop, guard)
        yield os.ttyname(host_end)


def _prepare(image: Image, folder: Path) -> list[str]:
    """A command that runs the image with its UART on standard input and output."""
    board, elf = image.board, folder / ("image.exe" if image.board.hosted else "image.elf")
    elf.write_bytes(image.elf)
    if board.hosted:
        elf.chmod(0o700)
        return [str(elf)]
    program, *machine = board.emulator
    if program != "simavr":
        qemu = find_tool(program, board.emulator_packages)
        return [qemu, *machine, *_QEMU_OPTIONS, "-kernel", str(elf)]
    # simavr's own program cannot feed a UART, so its library gets a small front.
    (folder / "bridge.c").write_text(firmware_sources()["simavr_bridge.c"], "utf-8")
    build = [*host_compiler(), "-O1", "bridge.c", "-lsimavr", "-lelf", "-o", "bridge"]
    run_tool(build, folder, board.emulator_packages)
    return [str(folder / "bridge"), *machine, str(elf)]


def _open_line() -> tuple[int, int]:
    """Both ends of a pseudo-terminal that neither echoes nor changes a byte."""
    import termios  # Windows has neither module
    import tty

    try:
        board_end, host_end = os.openpty()
    except OSError as error:
        raise TodkitError(f"cannot open a pseudo-terminal: {error.strerror}") from error
    tty.setraw(host_end)
    # QEMU turns output processing on again, so leave that nothing to do.
    settings = termios.tcgetattr(host_end)
    settings[tty.OFLAG] = 0
    termios.tcsetattr(host_end, termios.TCSANOW, settings)
    return board_end, host_end


def _stop(guard: subprocess.Popen[bytes]) -> None:
    # A byte, since a fork of this process may hold the pipe open.
    with suppress(BrokenPipeError):
        guard.communicate(b"\n")
