"""The command for a real CAN bus: `listen`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import todkit
from todkit.commands.options import DesignFile
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress

if TYPE_CHECKING:
    from todkit.hil.can.listener import BusCheck


def listen(
    progress: Progress,
    design: DesignFile,
    log: Annotated[
        Path | None, Argument(help="From candump or SavvyCAN, or in python-can's formats.")
    ] = None,
    interface: Annotated[str | None, Option(help="Of a live bus, such as socketcan.")] = None,
    channel: Annotated[str | None, Option(help="The bus, live or in a log: can0.")] = None,
    seconds: Annotated[float | None, Option(help="To hear a live bus for. Default: 10.")] = None,
    trace: Annotated[Path | None, Option(help="Write the values to this CSV file.")] = None,
) -> Answer:
    """Decode and check a CAN bus, recorded or live."""
    result = todkit.listen(
        todkit.load_design(design),
        log,
        interface=interface,
        channel=channel,
        seconds=seconds,
        trace=trace,
        progress=progress,
    )
    return Answer(result.as_dict(), _describe(result), result.passed)


def _describe(result: "BusCheck") -> str:
    kinds = ", ".join(f"{n:,} {kind}" for kind, n in result.frames.items() if n)
    last = ", ".join(f"{name!r} {value:g}" for name, value in result.last.items())
    lines = [
        f"{'Passed' if result.passed else 'FAILED'}: {sum(result.frames.values()):,} frames in "
        f"{result.seconds:.4g} s, a bus load of {result.bus_load:.1%}.",
        f"  frames    {kinds or 'none'}",
        f"  readings  {result.lost:,} not confirmed, {result.doubled:,} doubled",
        f"  last      {last or 'none'}",
    ]
    return "\n".join([*lines, *result.problems])
