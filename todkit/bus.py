"""A design's loop on a real CAN bus."""

import os
from pathlib import Path

from todkit.hil.can import listener
from todkit.hil.can.listener import BusCheck
from todkit.runtime.design import Design
from todkit.runtime.progress import Progress, silent
from todkit.runtime.rounding.flashed import round_design

Place = str | os.PathLike[str]


def listen(
    design: Design,
    log: Place | None = None,
    *,
    interface: str | None = None,
    channel: str | None = None,
    seconds: float | None = None,
    trace: Place | None = None,
    progress: Progress = silent,
) -> BusCheck:
    """Decode the loop's frames, and check them against the design.

    Give a `log` of candump or SavvyCAN. With python-can installed, give one in any of its formats,
    or the `interface` and `channel` of a live bus, which is heard for `seconds` (10 by default).
    In a log, `channel` picks one of several buses. `trace` gets the readings and targets as CSV.
    """
    return listener.listen(
        round_design(design),
        None if log is None else Path(log),
        interface=interface,
        channel=channel,
        seconds=seconds,
        trace=None if trace is None else Path(trace),
        progress=progress,
    )
