"""A log as signals in time: a table with a column for each, Home Assistant's export, or Klipper's.

Where a log could be read in two ways, it is refused with the option that settles it.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.logs.columns import Columns, Rows
from todkit.runtime.files.logs.signals import Signal
from todkit.runtime.files.logs.table import log_table
from todkit.runtime.files.reading import read_text

MAX_LOG_BYTES = 256 << 20
MAX_LOG_ROWS = 2_000_000

_ENTITY = re.compile(r"entity([ _]?id)?|topic|_field", re.IGNORECASE)
_KLIPPER_INPUT = re.compile(r"^pwm: +([\d.]+) +([\d.]+) *$", re.MULTILINE)


@dataclass(frozen=True)
class Signals:
    signals: list[Signal]
    clock: str
    """Which column gave the time, and in which unit."""
    is_klipper: bool = False


def read_signals(path: Path, time: str | None = None, time_unit: float | None = None) -> Signals:
    """`time` is a heading or a column's number. `time_unit` is the seconds in one of its counts."""
    text = read_text(path, MAX_LOG_BYTES)
    if text.count("\n") > MAX_LOG_ROWS + 1:
        raise TodkitError(f"has more than {MAX_LOG_ROWS:,} rows; keep the part with the test")
    if switched := _KLIPPER_INPUT.findall(text[: text.rfind("pwm: ") + 100]):
        return _klipper(text, np.array(switched, dtype=np.float64))
    table = log_table(text)
    del text
    columns = Columns(table)
    index = columns.time_column(time, counted=time_unit is not None)
    times, clock = columns.times(index, time_unit)
    entity = next((i for i, h in enumerate(table.headings) if _ENTITY.fullmatch(h)), None)
    others = [i for i in range(len(table.headings)) if i not in (index, entity)]
    if entity is not None:
        return Signals(columns.entities(entity, others, times), clock)
    rows = _in_order(times, table.lines)
    times = times - times[rows[0]]
    return Signals([s for i in others if (s := columns.signal(i, times, rows))], clock)


def _klipper(text: str, switched: Array) -> Signals:
    """`pwm: time power` lines, and lines of a time and a temperature."""
    rows = np.array(re.findall(r"^([\d.]+) +(-?[\d.]+) *$", text, re.MULTILINE), dtype=np.float64)
    if not rows.size:
        raise TodkitError("has Klipper's pwm lines, but no lines of a time and a temperature")
    start = min(rows[0, 0], switched[0, 0])
    pwm = Signal("pwm", None, lambda: (switched[:, 0] - start, switched[:, 1]))
    heat = Signal("temperature (°C)", None, lambda: (rows[:, 0] - start, rows[:, 1]))
    return Signals([pwm, heat], "Klipper's clock", is_klipper=True)


def _in_order(times: Array, lines: list[int]) -> Rows:
    """The rows that have a time, from first to last. A clock that starts again is refused."""
    rows = np.flatnonzero(np.isfinite(times))
    if (np.diff(times[rows]) < 0).sum() > (np.diff(times[rows]) > 0).sum():
        rows = rows[::-1]
    steps = np.diff(times[rows])
    if not (steps > 0).any():
        raise TodkitError("has the same time in every row")
    back = np.flatnonzero(steps < -5 * np.median(steps[steps > 0]))
    if back.size:
        raise TodkitError(
            f"line {lines[rows[back[0] + 1]]}: the time goes back by {-steps[back[0]]:g} s. If the "
            "log holds several runs, keep one"
        )
    return rows[np.argsort(times[rows], kind="stable")]
