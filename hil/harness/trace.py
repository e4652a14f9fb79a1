"""A run as CSV, written as it goes."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from todkit.hil.harness.record import Record
from todkit.runtime.arrays import Array
from todkit.runtime.output import check_replaceable, open_rows
from todkit.runtime.rounding.channels import Channels
from todkit.runtime.rounding.flashed import Flashed

# The first column names the format and holds its version. A comment line would trip CSV readers.
_FIRST_COLUMN = "todkit_trace"
_OURS = rb"\A" + _FIRST_COLUMN.encode() + b","


def check_trace_path(path: Path) -> None:
    """Refuse a file that is not a trace, before any time is spent."""
    check_replaceable(path, ours=_OURS)


@contextmanager
def open_trace(
    path: Path, flashed: Flashed, timed: bool = False
) -> Iterator[Callable[[int, Record], None]]:
    """Start the file, and yield the function that adds a sample to it.

    Version 2 is version 1 and more columns. Only a run that has something for them writes it.
    """
    more = _more_columns(flashed, timed)
    period, now = flashed.design.plant.period, 0.0

    def write(sample: int, record: Record) -> None:
        nonlocal now
        start = [
            2 if more else 1,
            sample,
            f"{now if record.moments.period else sample * period:.12g}",
        ]
        add(csv_row([*start, *_cells(flashed, record), *_more_cells(flashed, record, timed)]))
        now += record.moments.period or period

    with open_rows(path, csv_row([*_columns(flashed), *more]), ours=_OURS) as add:
        yield write


def csv_row(cells: Iterable[object]) -> str:
    row = io.StringIO()
    csv.writer(row, lineterminator="\n").writerow(cells)
    return row.getvalue()


def _columns(flashed: Flashed) -> list[str]:
    design = flashed.design
    sensors, actuators = design.sensors.names, design.actuators.names
    groups = {
        "y": sensors,
        "u": actuators,
        "reading": sensors,
        "output": actuators,
        "sent": sensors,
    }
    return [
        *(_FIRST_COLUMN, "sample", "time"),
        *(f"x{i + 1}" for i in range(design.state_count)),
        # Behind its prefix, no name can start a spreadsheet's formula.
        *(f"{prefix}:{as_text(name)}" for prefix, names in groups.items() for name in names),
        *("frame", "reply", "status", "faults", "verdict", "breach"),
    ]


def _more_columns(flashed: Flashed, timed: bool) -> list[str]:
    design = flashed.design
    followers = [as_text(design.sensors.names[i]) for i in design.followers]
    return [
        *(f"{prefix}:{name}" for prefix in ("target", "setpoint") for name in followers),
        *(f"load{i + 1}" for i in range(design.load_matrices[0].shape[1])),
        *(("latency", "locked") if timed else ()),
    ]


def as_text(name: str) -> str:
    """Escape what could end the line, or start a formula where cells are split at `;` or `,`."""
    plain = "".join(
        c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in name
    )
    return re.sub(r'[;,](?=[\s"]*[=+\-@])', lambda found: f"\\x{ord(found[0]):02x}", plain)


def _cells(flashed: Flashed, record: Record) -> list[object]:
    sensors, actuators = flashed.sensors, flashed.actuators
    return [
        *record.x.tolist(),
        *(f"{y:.12g}" for y in record.reading * sensors.unit),
        *(f"{u:.12g}" for u in record.output * actuators.unit),
        *_raw(record.reading, sensors),
        *_raw(record.output, actuators),
        *(record.sent >> i & 1 for i in range(len(record.reading))),
        *(record.frame, record.reply, record.status, " ".join(record.faults), record.verdict),
        int(record.breach),
    ]


def _more_cells(flashed: Flashed, record: Record, timed: bool) -> list[object]:
    followers, moments = list(flashed.design.followers), record.moments
    offsets = (flashed.sensors.offset * flashed.sensors.unit)[followers]
    numbers = (*record.target, *(offsets + record.setpoint), *record.load)
    latency = "" if moments.latency is None else f"{moments.latency:.9g}"
    return [*(f"{a:.12g}" for a in numbers), *((latency, int(moments.locked)) if timed else ())]


def _raw(values: Array, channels: Channels) -> list[float]:
    return [int(a) if channels.whole and a.is_integer() else a for a in values.tolist()]
