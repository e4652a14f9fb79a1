"""A logger's text as a table of cells: where its rows start, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

from todkit.runtime.errors import TodkitError
from todkit.runtime.files.spreadsheets import COMMENT, find_separator, split_cells, split_lines

_SAMPLED_ROWS = 400
_MOST_TITLE_LINES = 1000
_VALUE = re.compile(r"[-+(']?\s?[.,]?\d")
_MONITOR_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ", re.MULTILINE)
_LABEL = re.compile(r"(?<![^\s,;|])([A-Za-z]\w*) ?[:=] ?(?=[-+]?\.?\d)")
_UNIT_ROW = re.compile(r"[(\[].*[)\]]|\S{0,7}|.*seconds|percent")


@dataclass(frozen=True)
class LogTable:
    """A column is cut out of the rows only when it is asked for, since a log may be long."""

    headings: list[str]
    """One for each column, empty where the log has none."""
    lines: list[int]
    rows: list[str]
    separator: str

    def cells(self, column: int) -> list[str]:
        def cell(line: int, row: str) -> str:
            plain = '"' not in row
            cells = row.split(mark, column + 1) if plain else split_cells(line, row, self.separator)
            return cells[column].strip() if column < len(cells) else ""

        mark = None if self.separator == " " else self.separator
        return list(map(cell, self.lines, self.rows))

    @cached_property
    def sample(self) -> "LogTable":
        """Rows from all over the log, by which to judge what a column holds."""
        every = slice(None, None, len(self.rows) // _SAMPLED_ROWS + 1)
        return LogTable(self.headings, self.lines[every], self.rows[every], self.separator)


def log_table(text: str) -> LogTable:
    found, declared = split_lines(text)
    lines = [number for number, line in found.items() if not COMMENT.match(line)]
    rows = [found[number] for number in lines]
    # Titles and closing notes may hold any punctuation, so the middle decides.
    middle = rows[len(rows) // 4 : len(rows) * 9 // 10 + 1 : len(rows) // _SAMPLED_ROWS + 1]
    if not any(re.search(r"\d", row) for row in middle):
        raise TodkitError("holds no rows of numbers")
    labels = _LABEL.findall(middle[len(middle) // 2])
    stamped = _MONITOR_STAMP.match(middle[0]) is not None
    if len(labels) > 1 or stamped:
        return _from_serial_monitor(text, labels, stamped)
    separator = declared or find_separator(middle)
    shapes = Counter(_values(split_cells(0, row, separator)) for row in middle)
    shape = max(shapes, key=lambda each: shapes[each] * bool(each))
    width = max(len(split_cells(0, row, separator)) for row in middle)
    top = [
        split_cells(*each, separator) for each in zip(lines[:_MOST_TITLE_LINES], rows, strict=False)
    ]
    start = next((i for i, cells in enumerate(top) if _is_data(cells, shape, shapes)), None)
    if not shape or start is None:
        raise TodkitError("holds no rows of numbers in cells of their own")
    above = top[:start]
    if (comment := found.get(lines[start] - 1, "")).startswith(("#", "%")):  # As NumPy saves it.
        cells = split_cells(0, comment.lstrip("#% "), separator)
        above += [cells] * (len(cells) == width and not above)
    headings = _headings(above, width, shape)
    _check_commas(headings, top[start], lines[start], separator)
    return LogTable(
        [*headings, *[""] * (width - len(headings))], lines[start:], rows[start:], separator
    )


def _from_serial_monitor(text: str, labels: list[str], stamped: bool) -> LogTable:
    """Arduino's monitor may put `12:00:00.123 -> ` first, and its plotter takes `name:value`."""
    plain = _LABEL.sub("", text)
    separator = find_separator(_MONITOR_STAMP.sub("", plain[-2000:]).split("\n")[1:])
    table = log_table(_MONITOR_STAMP.sub(lambda stamp: stamp[1] + separator, plain))
    headings = ["time"] * stamped + labels
    if len(headings) != len(table.headings):
        return table
    return LogTable(headings, table.lines, table.rows, table.separator)


def _values(cells: list[str]) -> frozenset[int]:
    return frozenset(i for i, cell in enumerate(cells) if _VALUE.match(cell))


def _is_data(cells: list[str], shape: frozenset[int], shapes: Counter[frozenset[int]]) -> bool:
    """Whether it has values where most rows do, or at least the first and half of them."""
    own = _values(cells)
    if not own or own in shapes or own >= shape:
        return bool(own)
    return min(shape, default=0) in own and len(cells) > max(shape) and 2 * len(own) >= len(shape)


def _headings(above: list[list[str]], width: int, shape: frozenset[int]) -> list[str]:
    """The last row of words before the data. A row of units below the names joins them."""
    rows = [row for row in above if sum(bool(re.search(r"[^-=_:\s]", c)) for c in row) > 1]
    if not rows:
        return []
    names = rows[-1]
    named = len(rows) > 1 and len(rows[-2]) == len(names) and not _values(rows[-2])
    if (
        named
        and all(map(_UNIT_ROW.fullmatch, names))
        and all(rows[-2][i] for i in shape if i < len(names))
    ):
        units = (unit.strip("()[]") for unit in names)
        names = [f"{a} ({b})" if b else a for a, b in zip_longest(rows[-2], units)]
    if len(names) > width:  # Between spaces, a unit in brackets has become a cell.
        joined = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
        return joined if len(joined) == width else names
    return names


def _check_commas(headings: list[str], first: list[str], line: int, separator: str) -> None:
    filled = [cell for cell in first if cell]
    spilt = len(filled) > len(headings) > 0 and not any("." in cell for cell in filled)
    if separator == "," and spilt:
        raise TodkitError(
            f"line {line} has {len(filled)} cells under {len(headings)} headings. If commas are "
            "both its separator and its decimal mark, save it again with semicolons"
        )
