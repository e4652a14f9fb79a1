"""Which packets a real radio lost, from the counters of those that it delivered."""

import csv
import os
import re
from pathlib import Path

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.reading import read_text

LossTrace = str | os.PathLike[str] | npt.ArrayLike
"""A CSV file of delivered packets, or a flag for each packet: true if it was lost."""

_COUNTER = re.compile(r"(frame|packet)?count(er)?|fcnt(up)?|seq(uence)?(n(o|um|umber|r))?")
_WHOLE = re.compile(r"([0-9]{1,18})(?:[.,]0)?")
_MAX_BYTES = 64 << 20
_MAX_PACKETS = 10_000_000
_OVERTAKEN = 16
"""A counter that falls by more than this has wrapped, or its sensor has started again."""


def lost_packets(trace: LossTrace) -> Array:
    """1 for each packet that was lost and 0 for each that arrived, in the order of sending."""
    if isinstance(trace, str | os.PathLike):
        try:
            return _gaps(_counters(read_text(Path(trace), _MAX_BYTES)))
        except TodkitError as error:
            raise TodkitError(f"{trace}: {error}") from None
    flags = np.asarray(trace, dtype=object)
    if flags.ndim != 1 or not len(flags) or not all(flag in (0, 1) for flag in flags):
        raise TodkitError("loss_trace must be a file, or a list with true for each lost packet")
    return flags.astype(np.float64)


def _counters(text: str) -> list[tuple[int, int]]:
    """The line and the value of each entry below the counter's heading."""
    lines = text.split("\n")
    first, separator, column = _heading(lines)
    counters = []
    for number, line in enumerate(lines[first:], first + 1):
        cells = _cells(line, separator)
        if not any(cells) or line.lstrip().startswith("#") or _counter_columns(cells):
            continue
        cell = cells[column] if column < len(cells) else ""
        if not (whole := _WHOLE.fullmatch(cell)):
            raise TodkitError(f"line {number} has {cell[:40]!r} as its counter, not a whole number")
        counters.append((number, int(whole[1])))
    if len(counters) < 2:
        raise TodkitError("holds fewer than two packets, so it shows nothing about losses")
    return counters


def _heading(lines: list[str]) -> tuple[int, str, int]:
    """The heading's line, the separator, and the counter's column."""
    for number, line in enumerate(lines[:50], 1):
        for separator in sorted(",;\t|", key=line.count, reverse=True):
            columns = _counter_columns(_cells(line, separator))
            if len(columns) > 1:
                raise TodkitError(f"line {number} names two counters; rename all but the packets'")
            if columns:
                return number, separator, columns[0]
    raise TodkitError(
        "has no column headed `counter`. It needs a row for each packet that arrived, with the "
        "number that its sender gave it"
    )


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for row in csv.reader([line], delimiter=separator) for cell in row]
    except csv.Error as error:
        raise TodkitError(f"is not CSV: {error}") from None


def _counter_columns(cells: list[str]) -> list[int]:
    words = (re.sub("[^a-z]", "", cell.lower()) for cell in cells)
    return [i for i, word in enumerate(words) if _COUNTER.fullmatch(word)]


def _gaps(counters: list[tuple[int, int]]) -> Array:
    """A second copy of a packet changes nothing, and one that was overtaken stays lost."""
    values = [value for _, value in counters]
    steps = np.diff(values)
    if (steps < 0).sum() > (steps > 0).sum():
        raise TodkitError("has counters that mostly fall; sort it with the oldest packet first")
    delivered, last = [0], values[0]
    for line, value in counters[1:]:
        if last - _OVERTAKEN <= value <= last:
            continue
        delivered.append(delivered[-1] + max(value - last, 1))
        if delivered[-1] >= _MAX_PACKETS:
            raise TodkitError(
                f"line {line} brings the packets sent to over {_MAX_PACKETS:,}; is the counter "
                "that of one sensor?"
            )
        last = value
    lost = np.ones(delivered[-1] + 1)
    lost[delivered] = 0
    return lost
