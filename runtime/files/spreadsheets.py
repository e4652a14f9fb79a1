"""One matrix from a CSV file as spreadsheets, MATLAB, NumPy and pandas save it.

Where a file could be read in two ways, it is refused with the line, the value and the fix.
"""

import csv
import re
from dataclasses import dataclass
from itertools import pairwise, takewhile, zip_longest
from pathlib import Path

from todkit.runtime.design.limits import MAX_CSV_BYTES
from todkit.runtime.design.matlab_syntax import DECIMAL
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.reading import read_text

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A|##))")  # A spreadsheet's #REF! is no comment.
_NUMBERS_ONLY = re.compile(r'[-+0-9.,;|eE"\s]*')
_FAILED_NUMBER = re.compile(r"[-+.,=#$']|\(?\d|(nan|inf|infinity|n/?a|null|none)$", re.IGNORECASE)
_MISTYPED = re.compile(r"[lIoO][.,]?[0-9]*[.,][0-9]+")
_NOTES = re.compile(r"(note|comment|remark|description)s?", re.IGNORECASE)
_BROKEN_NOTE = re.compile(
    r'^(?![ \t]*+[#%])([^"\n]*[,;|\t]|)("(?:[^"\n]|"")*+\n(?:[^"]|""){0,2000}+")([,;|\t].*|)$',
    re.MULTILINE,
)
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_COLUMN_ADVICE = "if this is one column with decimal commas, add the first line sep=;"


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def read_csv(path: Path, *, width_is_checked: bool = True) -> list[list[float]]:
    """The rows of numbers, without titles, headings, row labels, notes and empty rows.

    `1,5` on every line is two columns, or one with decimal commas. It is read as two if the
    caller goes on to check the width, and refused otherwise.
    """
    lines, declared = split_lines(read_text(path, MAX_CSV_BYTES))
    lines = {number: line for number, line in lines.items() if not COMMENT.match(line)}
    separator = declared or find_separator(list(lines.values()))
    rows = [_Row(number, split_cells(number, line, separator)) for number, line in lines.items()]
    heading, body = _split([row for row in rows if row.filled])
    heading, body = _without_notes(heading, _unnumbered(heading, body))
    if separator == "," and not declared:
        _check_not_one_column(body, width_is_checked)
    body = _rectangle(heading, body)
    _check_not_column_numbers(body)
    _check_decimal_mark(body, separator)
    return [[float(cell.replace(",", ".")) for cell in row.cells] for row in body]


def split_lines(text: str) -> tuple[dict[int, str], str | None]:
    """The lines that are not blank, by number, and the separator if the file declares one."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if '"' in text:
        text = _BROKEN_NOTE.sub(_on_one_line, text)
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    first = next((number for number, line in lines.items() if not COMMENT.match(line)), 0)
    if declared := _SEPARATOR_LINE.fullmatch(lines.get(first, "")):
        del lines[first]
    return lines, declared[1] if declared else None


def _on_one_line(found: re.Match[str]) -> str:
    """A row with line breaks in a quoted cell. They go to its end, so lines keep their numbers."""
    return found[0].replace("\n", " ") + "\n" * found[0].count("\n")


def find_separator(lines: list[str]) -> str:
    """Judged by the lines of numbers, since a title may hold any punctuation."""
    lines = [line for line in lines if re.search("[0-9]", line)]
    if plain := [line for line in lines if _NUMBERS_ONLY.fullmatch(line)]:
        return _first_mark(plain)
    # So may a label or a note: the mark that sets most numbers apart wins.
    marks = [_first_mark(lines[-1:]), *";|\t,"]
    return max(marks, key=lambda mark: sum(_numbers_apart(line, mark) for line in lines))


def _numbers_apart(line: str, mark: str) -> int:
    cells = [cell.strip() for cell in re.sub('"[^"]*"', "0", line).split(mark)]
    return sum(_is_number(cell) for cell in cells if not cell.endswith(","))


def _first_mark(lines: list[str]) -> str:
    lines = [re.sub('"[^"]*"', "0", line) for line in lines]
    lines = [",".join(part.strip() for part in line.split(",")) for line in lines]
    inner = "".join(line.strip(" \t;|") for line in lines)
    found = [mark for mark in ";|\t," if mark in inner]
    found += [mark for mark in ";|" if mark in "".join(lines)]
    return found[0] if found else " "


def split_cells(number: int, line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise TodkitError(f"line {number} is not CSV: {error}") from None
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return DECIMAL.fullmatch(cell.replace(",", ".")) is not None


def _is_label(cell: str) -> bool:
    return bool(cell) and not _FAILED_NUMBER.match(cell)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..., as pandas and R number rows and columns."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _split(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The column headings, if any, and the rows below them."""
    numeric = [row for row in rows if any(map(_is_number, row.cells))]
    if not numeric:
        raise TodkitError("holds no numbers in cells of their own")
    last = numeric[-1]
    start = next(i for i, row in enumerate(rows) if row is last or not _is_heading(row, last))
    first, body = rows[start], rows[start:]
    if first.cells[0] == "" and _counts(first.cells[1:]) and _has_index(body[1:]):
        return first.cells, body[1:]
    return rows[start - 1].cells if start else [], body


def _has_index(body: list[_Row]) -> bool:
    column = [row.cells[0] for row in body]
    return bool(body) and (_counts(column) or all(map(_is_label, column)))


def _without_notes(heading: list[str], body: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Blank the columns of text on either side of the numbers. Any row may have a note or none."""
    width = max(len(row.cells) for row in body)
    titles = [*heading, *[""] * width][:width]
    columns = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    numeric = [
        i
        for i, cells in enumerate(columns)
        if not (_NOTES.fullmatch(titles[i]) or all(_is_note(cell) for cell in cells if cell))
    ] or [0, width]
    notes = {
        i
        for i in range(width)
        if not numeric[0] <= i <= numeric[-1] and (any(columns[i]) or _NOTES.fullmatch(titles[i]))
    }
    for i in sorted(notes):
        _check_order(list(columns[i]), "rows")

    def blanked(cells: list[str]) -> list[str]:
        return ["" if i in notes else cell for i, cell in enumerate(cells)]

    # Notes may run on below the matrix, but a label on the left promises a row.
    rows = [_Row(row.line, blanked(row.cells)) for row in body]
    while len(rows) > 1 and not any(body[len(rows) - 1].cells[: numeric[-1] + 1]):
        rows.pop()
    for row in rows:
        if not row.filled:
            raise TodkitError(f"line {row.line} has no numbers; start a comment with #")
    return blanked(heading), rows


def _is_note(cell: str) -> bool:
    return _is_label(cell) and not _MISTYPED.fullmatch(cell)


def _unnumbered(heading: list[str], body: list[_Row]) -> list[_Row]:
    """The rows without the numbers that pandas and R put before them."""
    if heading[:1] == [""] and _counts([row.cells[0] for row in body]):
        return [_Row(row.line, ["", *row.cells[1:]]) for row in body]
    return body


def _check_order(labels: list[str], what: str) -> None:
    """Labels are ignored, but x2 before x1 shows that the file was sorted or rearranged."""
    parts = [found for label in labels if (found := re.fullmatch(r"(\D+)([0-9]{1,3})", label))]
    if len(parts) == len(labels) and len({part[1] for part in parts}) == 1:
        for before, after in pairwise(parts):
            if int(before[2]) > int(after[2]):
                raise TodkitError(
                    f"has {before[0][:40]!r} before {after[0][:40]!r}, but {what} are read by "
                    "position; put them in order, or remove the labels"
                )


def _is_heading(row: _Row, last: _Row) -> bool:
    """A first row of numbers with a slip in it must fail later, and not be dropped here."""
    cells = row.filled
    if all(map(_is_label, cells)):
        return True
    if len(cells) == len(last.filled) or all(map(_is_number, cells)):
        return False
    if len(cells) == 1:
        return True
    own, lasts = ([i for i, cell in enumerate(r.cells) if _is_number(cell)] for r in (row, last))
    if own == lasts:
        return False  # A row with a note before it.
    return _is_label(cells[0]) and not _is_label(last.filled[0])


def _check_not_one_column(body: list[_Row], width_is_checked: bool) -> None:
    lines = [",".join(row.filled) for row in body]
    if not all(re.fullmatch(r"[+-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?", line) for line in lines):
        return
    for row, line in zip(body, lines, strict=True):
        fraction = line.partition(",")[2]
        if re.match("0[0-9]", fraction) or (fraction not in "01" and not width_is_checked):
            raise TodkitError(
                f"line {row.line}: {line[:40]!r} may be one number or two; {_COLUMN_ADVICE} "
                "and otherwise sep=,"
            )
    if len({len(row.filled) for row in body}) > 1:
        raise TodkitError(f"has rows of one number and rows of two; {_COLUMN_ADVICE}")


def _rectangle(heading: list[str], body: list[_Row]) -> list[_Row]:
    """The block of numbers, without the empty columns on either side of it."""
    used = [index for row in body for index, cell in enumerate(row.cells) if cell] or [0]
    left, right = min(used), max(used) + 1
    if all(heading[left:right]) and len(heading) <= len(body[0].cells):
        right += len(list(takewhile(bool, heading[right:])))  # A headed column must be filled.
    _check_order(heading[left:right], "columns")
    for row in body:
        for index, cell in enumerate(row.cells):
            if cell and not _is_number(cell):
                raise TodkitError(
                    f"line {row.line}, column {index + 1}: {cell[:40]!r} is not a plain number"
                )
    for row in body:
        if len(row.filled) < right - left:
            index = [*row.cells, *[""] * right].index("", left)
            raise TodkitError(
                f"line {row.line}, column {index + 1} is empty; "
                f"each row needs {right - left} numbers, zeros included"
            )
    return [_Row(row.line, row.filled) for row in body]


def _check_not_column_numbers(body: list[_Row]) -> None:
    first, rest = body[0], [cell for row in body[1:] for cell in row.cells]
    only_whole_row = rest and not any(cell.lstrip("+-").isdigit() for cell in rest)
    if len(first.cells) > 2 and _counts(first.cells) and only_whole_row:
        raise TodkitError(
            f"line {first.line} looks like column numbers; remove it (in pandas, header=False), "
            "or give its entries decimals if it is a row of the matrix"
        )


def _check_decimal_mark(body: list[_Row], separator: str) -> None:
    commas, points = (
        [(row.line, cell) for row in body for cell in row.cells if mark in cell] for mark in ",."
    )
    if commas and points:
        raise TodkitError(
            f"mixes {commas[0][1]!r} (line {commas[0][0]}) with {points[0][1]!r} "
            f"(line {points[0][0]}); use one decimal mark, and no thousands separator"
        )
    # Semicolons go with decimal commas and all else with points. The other mark may be grouping.
    foreign = points if separator == ";" else commas
    if foreign and all(THOUSANDS.fullmatch(cell) for _, cell in foreign):
        line, cell = foreign[0]
        raise TodkitError(
            f"line {line}: {cell!r} may have three decimals or a thousands separator; "
            f"write {cell}0 for the first, or remove all thousands separators"
        )
