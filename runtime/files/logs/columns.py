"""What each column of a log holds: the time, a signal, an entity's name, or nothing of use."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.logs import cells as cell_text
from todkit.runtime.files.logs.signals import Heading, Signal, choose, listed, words_in
from todkit.runtime.files.logs.table import LogTable
from todkit.runtime.files.spreadsheets import THOUSANDS
from todkit.runtime.progress import warn

Rows = npt.NDArray[np.intp]

TIME_UNITS = {
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}
_UNIX_YEARS = (9e8, 4.2e9)
_SPREADSHEET_YEARS = (36526, 73051)
"""Both from about 2000 to 2100."""

_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "uptime", "epoch", "ts", "zeit"}
_INDEX_WORDS = {"unnamed", "index", "sample", "samples", "row", "n", "no", "nr", "k", "i", "id"}
_MOST_UNREADABLE = 0.02
"""The share of cells that a serial line may have garbled. More means that the column is misread."""


class Columns:
    """What the columns of a table hold, judged by a sample of its rows."""

    def __init__(self, table: LogTable) -> None:
        self.table = table
        self.samples = [table.sample.cells(i) for i in range(len(table.headings))]

    def _share(self, column: int, test: Callable[[str], bool]) -> float:
        filled = [cell for cell in self.samples[column] if not cell_text.MISSING.fullmatch(cell)]
        return sum(map(test, filled)) / max(len(filled), 1)

    def _mark(self, column: int) -> str:
        """The decimal mark: by the column, or else by the table, or else by its separator."""
        sample, usual = self.samples[column], "," if self.table.separator == ";" else "."
        others = (cell for cells in self.samples for cell in cells)
        if mark := cell_text.decimal_mark(sample) or cell_text.decimal_mark(others):
            return mark
        for line, cell in zip(self.table.sample.lines, sample, strict=True):
            if THOUSANDS.fullmatch(cell) and usual not in cell:
                raise TodkitError(
                    f"line {line}: {cell!r} may have three decimals or a thousands separator; "
                    f"write {cell}0 for the first, or remove all thousands separators"
                )
        return usual

    def _numbers(self, column: int, cells: list[str]) -> Array:
        unit = cell_text.unit_in(self.samples[column])
        return cell_text.numbers(cells, self._mark(column), unit)

    def _rises(self, column: int) -> bool:
        values = self._numbers(column, self.samples[column])
        steps = np.diff(values[np.isfinite(values)])
        return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * len(values) - 2 > 0)

    def _counts_rows(self, column: int) -> bool:
        steps = np.diff(self._numbers(column, self.samples[column]))
        every = round(len(self.table.rows) / len(self.samples[column]) + 0.49)
        return bool(steps.size and np.mean(np.abs(steps) == every) > 0.9)

    def _is_index(self, column: int) -> bool:
        return words_in(self.table.headings[column]) <= _INDEX_WORDS and self._counts_rows(column)

    def time_column(self, choice: str | None, counted: bool) -> int | None:
        """None where the rows are to be counted."""
        every = [Heading(text, i + 1) for i, text in enumerate(self.table.headings)]
        if choice is not None:
            return every.index(choose(choice, every, "--time"))
        columns = range(len(every))
        dated = [i for i in columns if self._share(i, cell_text.is_moment) > 0.5]
        rising = [i for i in columns if self._rises(i)]
        named = [i for i in columns if _names_a_time(every[i]) and i not in dated]
        if len(named) > 1 or dated:
            named = [i for i in named if i in rising]
        # A count that states its unit is finer than a clock beside it, and needs no time zone.
        exact = [i for i in named if every[i].words & TIME_UNITS.keys()]
        # Without a telling name it is the first that rises, or the next if the first counts rows.
        unnamed = [i for i in rising[:2] if not every[i].heading]
        if len(unnamed) == 2 and self._is_index(unnamed[0]) and len(every) > 3:
            del unnamed[0]
        first = [i for i in rising[:1] if (counted if self._is_index(i) else i == 0)]
        if found := exact or dated or named or unnamed or first:
            return found[0]
        if counted:
            return None
        raise TodkitError(
            f"has no column of times among {listed(every)}. Name it with --time, or give the "
            'time from row to row, as in --time-unit "20 ms"'
        )

    def times(self, column: int | None, unit: float | None) -> tuple[Array, str]:
        """Seconds for each row, NaN for one that has no time, and how they were read."""
        table = self.table
        if column is None:
            assert unit is not None
            return unit * np.arange(len(table.rows), dtype=np.float64), f"a row each {unit:g} s"
        name = table.headings[column] or f"column {column + 1}"
        cells = table.cells(column)
        if self._share(column, cell_text.is_moment) > 0.5:
            if column and self._share(column - 1, cell_text.is_date) > 0.5:
                cells = [
                    " ".join(pair) for pair in zip(table.cells(column - 1), cells, strict=True)
                ]
            times, how = cell_text.moments(cells, unit), name
        else:
            times = self._numbers(column, cells)
            if np.isfinite(times).sum() < 2:
                raise TodkitError(f"has no times under {name!r}; name their column with --time")
            stated = f"{table.headings[column]} {cell_text.unit_in(self.samples[column])}"
            unit = unit or _time_unit(name, words_in(stated), times[np.isfinite(times)])
            times = (times - np.nanmin(times)) * unit
            words = (word for word, seconds in TIME_UNITS.items() if seconds == unit)
            bare = re.sub(r"\s*[(\[].*", "", name) or name
            how = f"{bare}, in {next(words, f'steps of {unit:g} s')}"
        # A line of words between the rows is a logger's message, and one of numbers is damaged.
        untimed = np.flatnonzero(np.isnan(times)).tolist()
        lost = [i for i in untimed if re.match(r"[-+]?\d", cells[i])]
        self._tell_unreadable(lost, cells, len(cells), name)
        return times, how

    def _tell_unreadable(self, rows: list[int], cells: list[str], total: int, name: str) -> None:
        if not rows:
            return
        first = f"line {self.table.lines[rows[0]]}: {cells[rows[0]][:40]!r} under {name!r}"
        if len(rows) > max(_MOST_UNREADABLE * total, 1):
            raise TodkitError(f"{first} cannot be read, nor can {len(rows) - 1:,} more such cells")
        warn(f"{first} cannot be read. Such cells were left out, {len(rows):,} in all.")

    def _points(
        self, column: int, cells: list[str] | None, times: Array, rows: Rows
    ) -> tuple[Array, Array]:
        cells = cells or self.table.cells(column)
        values = self._numbers(column, cells)[rows]
        missing = rows[np.isnan(values)]
        lost = [i for i in missing if not cell_text.MISSING.fullmatch(cells[i])]
        name = self.table.headings[column] or f"column {column + 1}"
        self._tell_unreadable(lost, cells, len(rows), name)
        # An empty cell says that nothing changed, and `unavailable` that nothing is known.
        kept = ~np.isin(rows, [i for i in missing if not cells[i]])
        return times[rows[kept]], values[kept]

    def signal(self, column: int, times: Array, rows: Rows) -> Signal | None:
        """None for a column of text, of dates or of row numbers."""
        sample = self.samples[column]
        if not any(sample):  # A column that is filled only on a change may miss the sample.
            sample = [cell for cell in self.table.cells(column) if cell]
        filled = [cell for cell in sample if not cell_text.MISSING.fullmatch(cell)]
        unit = cell_text.unit_in(filled)
        readable = np.isfinite(
            cell_text.numbers(filled, cell_text.decimal_mark(filled) or ".", unit)
        )
        if 2 * readable.sum() <= len(filled) or self._is_index(column):
            return None
        switch = 2 * sum(cell.lower() in cell_text.STATES for cell in filled) > len(filled)
        load = partial(self._points, column, None, times, rows)
        return Signal(self.table.headings[column], column + 1, load, unit, switch)

    def entities(self, entity: int, others: list[int], times: Array) -> list[Signal]:
        """A signal for each entity's state, and for each attribute that has numbers."""
        names, owners = np.unique(
            np.array(self.table.cells(entity), dtype=object), return_inverse=True
        )
        order = np.argsort(times)[: np.isfinite(times).sum()]
        times, signals = times - times[order[0]], []
        for column in others:
            cells, heading = self.table.cells(column), self.table.headings[column]
            known = np.isfinite(self._numbers(column, cells))
            for owner in np.unique(owners[known]):
                rows = order[owners[order] == owner]
                some = [cells[i] for i in rows[:200] if not cell_text.MISSING.fullmatch(cells[i])]
                if 2 * known[rows[:200]].sum() > len(some):
                    plain = heading.strip("_").lower() in ("state", "value")
                    name = names[owner] if plain else f"{names[owner]}.{heading}"
                    switch = all(cell.lower() in cell_text.STATES for cell in some)
                    load = partial(self._points, column, cells, times, rows)
                    signals.append(Signal(name, None, load, is_switch=switch))
        return signals


def _names_a_time(heading: Heading) -> bool:
    """T1 is a temperature, and h alone a height."""
    words = heading.words
    if re.fullmatch(r"[a-zA-Z]\d+|[hs]", heading.name):
        return False
    return bool(words & _TIME_WORDS or (words and words - {"t"} <= TIME_UNITS.keys()))


def _time_unit(name: str, words: set[str], counts: Array) -> float:
    """Seconds in a count: by the heading, or by the size of a Unix time, or else 1."""
    if stated := {TIME_UNITS[word] for word in words & TIME_UNITS.keys()}:
        return min(stated)
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_YEARS[0] < np.median(counts) * unit < _UNIX_YEARS[1]:
            return unit
    steps = np.abs(np.diff(counts))
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    # A spreadsheet's dates rise by whole seconds, which as days are no whole thousandths.
    off_second, off_thousandth = (abs(step * n - round(step * n)) for n in (86400, 1000))
    dated = "date" in words or (off_second < 0.02 and off_thousandth > 0.005)
    if dated and _SPREADSHEET_YEARS[0] < counts.min() < _SPREADSHEET_YEARS[1]:
        return TIME_UNITS["day"]
    if step >= 10 and not (counts % 1).any():
        doubt = f"{name!r} rises by {step:g} from row to row, in seconds or in milliseconds"
        if step >= 100 and step % 60:
            raise TodkitError(f"{doubt}; give --time-unit s or --time-unit ms")
        warn(f"{doubt}. It was read as seconds; if that is wrong, give --time-unit ms.")
    return 1.0
