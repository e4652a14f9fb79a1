"""The bus in the format of `candump -l`, written as it goes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from todkit.runtime.can.roles import EXTENDED, Frame
from todkit.runtime.output import check_replaceable, open_rows

EPOCH = 1_000_000_000
"""The log's time at the trace's time 0. The chips find each other before it."""

# The format has no comments, so a log is known for todkit's by its date, which is in 2001.
_OURS = rb"\A\((09999\d{5}|100000\d{4})\.\d{6}\) can0 "


class Log:
    """Frames are kept until `begin` has said when the run's first sample is."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._origin: float | None = None
        self._early: list[tuple[float, Frame]] = []

    def begin(self, time: float) -> None:
        self._origin = time
        for early in self._early:
            self.add(*early)

    def add(self, time: float, frame: Frame) -> None:
        if self._origin is None:
            self._early.append((time, frame))
            return
        seconds, micros = divmod(round((time - self._origin) * 1e6), 1_000_000)
        name = f"{frame.id - EXTENDED:08X}" if frame.id & EXTENDED else f"{frame.id:03X}"
        data = frame.data.hex().upper()
        self._write(f"({EPOCH + seconds:010d}.{micros:06d}) can0 {name}#{data}\n")


def check_log_path(path: Path) -> None:
    """Refuse a file that is not such a log, before any time is spent."""
    check_replaceable(path, ours=_OURS)


@contextmanager
def open_log(path: Path) -> Iterator[Log]:
    with open_rows(path, "", ours=_OURS) as write:
        yield Log(write)
