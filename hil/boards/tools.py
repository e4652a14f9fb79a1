"""Finding and running compilers on Linux, macOS and Windows, and what to say when one is missing.

Tools are named by their Debian packages, from which the advice for each system follows.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

from todkit.runtime.errors import TodkitError

HOST_PACKAGES = ("gcc", "libc6-dev")

PAST_ADDRESS_SPACE = "is too large|will not fit|not within region|overflowed|relocation truncated"
"""How the linkers say that a program is too large."""

_HOST_COMPILERS = ("cc", "gcc", "clang")
_ON_MACOS = {
    "gcc": "xcode-select --install",
    "gcc-arm-none-eabi": "brew install --cask gcc-arm-embedded",
    "gcc-riscv64-unknown-elf": "brew install riscv-software-src/riscv/riscv-gnu-toolchain",
    "gcc-avr": "brew install osx-cross/avr/avr-gcc",
    "qemu-system-arm": "brew install qemu",
    "qemu-system-misc": "brew install qemu",
    "simavr": "brew install osx-cross/avr/simavr libelf",
}
_ON_WINDOWS = {
    "gcc": "Microsoft's C++ Build Tools, or put MinGW-w64's gcc on PATH",
    "gcc-arm-none-eabi": "the Arm GNU Toolchain, and put its bin folder on PATH",
    "gcc-riscv64-unknown-elf": "MSYS2's riscv64-unknown-elf-gcc, and put it on PATH",
    "gcc-avr": "Microchip's AVR 8-bit toolchain, and put its bin folder on PATH",
    "simavr": "todkit under WSL, since simavr is not built for Windows",
}


def install_line(packages: Sequence[str]) -> str:
    """The end of a message about a missing tool, for this system."""
    if sys.platform == "darwin":
        return "On macOS: " + "; ".join(_ON_MACOS[p] for p in packages if p in _ON_MACOS)
    if sys.platform == "win32":
        wanted = "; and ".join(_ON_WINDOWS[p] for p in packages if p in _ON_WINDOWS)
        return f"On Windows, install {wanted}"
    return f"On Debian or Ubuntu: sudo apt-get install --no-install-recommends {' '.join(packages)}"


def find_tool(program: str, packages: Sequence[str]) -> str:
    """The program's full path, or an error with the line that installs it."""
    path = shutil.which(program)
    if path is None:
        raise TodkitError(f"{program} is not installed, or not on PATH. {install_line(packages)}")
    return os.path.abspath(path)


def host_compiler() -> list[str]:
    """The command of the C compiler that `CC` names, or else of the first that is installed."""
    if named := os.environ.get("CC", "").strip():
        program, *arguments = [named] if shutil.which(named) else _words(named)
        if shutil.which(program) is None:
            raise TodkitError(f"CC names {program}, which is not on PATH; correct CC or unset it")
        return [find_tool(program, HOST_PACKAGES), *arguments]
    names = (*_HOST_COMPILERS, "cl") if sys.platform == "win32" else _HOST_COMPILERS
    for name in names:
        if path := shutil.which(name):
            return [os.path.abspath(path)]
    if command := _visual_studio():
        return command
    raise TodkitError(
        f"a C compiler is not installed, or not on PATH (looked for {', '.join(names)}; CC can "
        f"name another). {install_line(HOST_PACKAGES)}"
    )


def host_command(output: str, *sources: str, library: bool = False) -> list[str]:
    """The command that builds a program, or a shared library, with no fused multiply-add. Quoted
    includes are also looked for in the folder `design`."""
    compiler = host_compiler()
    if any(PureWindowsPath(word).stem.lower() in ("cl", "clang-cl") for word in compiler):
        flags = ["/nologo", "/std:c11", "/utf-8", "/O2", "/fp:precise", "/Idesign"]
        return [*compiler, *flags, *["/LD"] * library, *sources, f"/Fe{output}"]
    flags = ["-std=c99", "-O2", "-ffp-contract=off", "-iquote", "design", *["-shared"] * library]
    unix = ["-fPIC", "-lm"] if library and sys.platform != "win32" else []
    return [*compiler, *flags, *sources, *unix, "-o", output]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Windows cannot delete a file that is open, as in a virus scanner. That fails no run."""
    with TemporaryDirectory(prefix="todkit-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def run_tool(command: Sequence[str], folder: Path, packages: Sequence[str]) -> str:
    """Run a build tool in `folder` and return what it printed."""
    tool = Path(command[0]).name
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise TodkitError(f"cannot run {tool}: {error.strerror}") from error
    if done.returncode == 0:
        return done.stdout
    # Microsoft's compiler complains on the standard output.
    lines = (done.stdout + done.stderr).strip().splitlines() or [f"exit code {done.returncode}"]
    trouble = f"error|undefined|cannot|xcode-select|{PAST_ADDRESS_SPACE}"
    cause = next((line for line in lines if re.search(trouble, line)), lines[-1])
    # macOS has a `cc` from the start, which only says that the developer tools are missing.
    lacking = "No such file|file not found|no include path|cannot find|xcrun|xcode-select"
    advice = f". Is a package missing? {install_line(packages)}" * bool(re.search(lacking, cause))
    raise TodkitError(f"{tool} failed: {cause}{advice}")


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)
    except ValueError as error:
        raise TodkitError(f"CC is not a command: {error}") from error


def _visual_studio() -> list[str]:
    """Microsoft's compiler is on PATH only in its own prompts. Its installer knows where it is."""
    if programs := os.environ.get("PROGRAMFILES(X86)"):
        finder = Path(programs, "Microsoft Visual Studio", "Installer", "vswhere.exe")
        script = r"VC\Auxiliary\Build\vcvarsall.bat"
        with suppress(OSError, subprocess.CalledProcessError):
            command = [str(finder), "-products", "*", "-sort", "-utf8", "-find", script]
            for found in subprocess.check_output(command, encoding="utf-8").splitlines():
                return ["cmd", "/c", "call", found, platform.machine().lower(), ">nul", "&&", "cl"]
    return []
