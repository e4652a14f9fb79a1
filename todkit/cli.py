"""The `todkit` command. Each command calls the function of the same job in `todkit`."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

from todkit.commands import certify, design, hil, identify, listen, overview, simulate
from todkit.commands.terminal import Commands, as_command, checked_output

app = typer.Typer(
    cls=Commands,
    help="Certified event-triggered control for small microcontrollers.",
    epilog="Exit code: 0 success, 1 a negative answer, 2 bad input or environment.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    *(overview.demo, overview.init, identify.identify),
    *(certify.certify, certify.verify, certify.limit),
    *(simulate.simulate, hil.hil, hil.firmware, overview.footprint, design.design, overview.report),
    listen.listen,
):
    app.command(command.__name__, help=command.__doc__)(as_command(command))


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"todkit {version('todkit')}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Show the version and exit.", callback=_print_version)


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """The options that come before a command."""


def main() -> None:
    # The matrices are small: threads in the linear algebra only get in the way of our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Exiting cleans up. SIGBREAK is Windows' Ctrl-Break.
    for ending in (signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # nor is there any to look for on the way out
    with checked_output():
        app(prog_name="todkit")
