"""The cells of one column of a log, as numbers or as times."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, lru_cache

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.spreadsheets import THOUSANDS

STATES = {
    **dict.fromkeys(("on", "true", "yes", "high", "open", "heating", "cooling"), 1.0),
    **dict.fromkeys(("off", "false", "no", "low", "closed", "idle"), 0.0),
}
MISSING = re.compile(
    r"|[-?\u2013\u2014]+|unavailable|unknown|[-+]?(nan|inf)|#?n/?a|null|none|#[\w/]+[!?]", re.I
)

_NUMBER = re.compile(
    r"'?([-+]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,:/-][^\d]*)?"
)
_MOMENT = re.compile(
    r"(?:(?P<date>.*?\d)(?:T|,? +))?(?P<clock>\d+:\d\d(?::\d\d)?)(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?(?:(?P<hours>[-+]\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE_FORMS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y%m%d"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y"),
)
_DAY = 86400


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that some number shows to be its decimal one. 1.234 and 1,234 show nothing."""
    for cell in cells:
        number = found[1].strip() if (found := _NUMBER.fullmatch(cell)) else ""
        marks = re.findall("[.,]", number)
        if len(marks) > 1 and len(set(marks)) == 1:
            if re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", number):
                return "," if marks[0] == "." else "."
        elif marks and not THOUSANDS.fullmatch(number):
            return str(marks[-1])
    return None


def unit_in(cells: Iterable[str]) -> str:
    """The unit that follows most of the numbers, as in `21.5 °C`."""
    units = [found[2] or "" for cell in cells if (found := _NUMBER.fullmatch(cell))]
    return max(dict.fromkeys(units), key=units.count, default="")


def numbers(cells: list[str], mark: str, unit: str = "") -> Array:
    """NaN where a cell holds no number, or one with another unit. States are 1 and 0."""
    grouping = "," if mark == "." else "."
    form = re.compile(rf"[-+]?\d{{1,3}}([{grouping}'\u2019\s]\d{{3}})+([{mark}]\d*)?")

    @cache
    def number(cell: str) -> float:
        found = _NUMBER.fullmatch(cell)
        if found is None or (found[2] or unit) != unit:
            return STATES.get(cell.lower(), np.nan)
        text = found[1].strip()
        if form.fullmatch(text):
            text = re.sub(rf"[{grouping}'\u2019\s]", "", text)
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return np.nan

    def quickly(cell: str) -> float:
        try:
            return number(cell) if grouping in cell else float(cell.replace(",", "."))
        except ValueError:
            return number(cell)

    values = np.fromiter(map(quickly, cells), np.float64, len(cells))
    return np.where(np.isfinite(values), values, np.nan)


def is_moment(cell: str) -> bool:
    return _MOMENT.fullmatch(cell) is not None


@lru_cache(64)
def is_date(cell: str) -> bool:
    return any(_midnight(cell, form) is not None for form in _DATE_FORMS)


def moments(cells: list[str], pair_unit: float | None) -> Array:
    """Seconds, from dates with times or from a clock alone. NaN where a cell is neither.

    `pair_unit` is the seconds in the last part of a time such as 12:30, if that is known.
    """
    if re.match(r"\d{4}-", cells[len(cells) // 2]):
        with suppress(ValueError):
            stamps = map(datetime.fromisoformat, cells)
            return np.array(
                [(s if s.tzinfo else s.replace(tzinfo=UTC)).timestamp() for s in stamps]
            )
    found = [_MOMENT.fullmatch(cell) for cell in cells]
    clock = np.array([_seconds(each, pair_unit) if each else np.nan for each in found])
    dates = [each["date"] if each else None for each in found]
    if not any(dates):
        known = np.isfinite(clock)
        timed = any(each and each["fraction"] and each["clock"].count(":") == 1 for each in found)
        clock[known] = np.unwrap(clock[known], period=3600 if timed else _DAY)
        return clock
    # Of the ways to read 01/02 and 02/02, the log's is the one that keeps its days together.
    readings: list[tuple[int, float, int, dict[str, float | None]]] = []
    for form in _DATE_FORMS:
        days = {date: _midnight(date, form) for date in set(dates) if date}
        valid = [day for day in days.values() if day is not None]
        if valid:
            readings.append((-len(valid), max(valid) - min(valid), len(readings), days))
    if not readings:
        raise TodkitError(f"cannot read the date {next(filter(None, dates))!r}; write 2024-12-31")
    days = min(readings)[-1]
    return np.asarray(clock + np.array([days.get(date or "") for date in dates], np.float64))


def _seconds(moment: re.Match[str], pair_unit: float | None) -> float:
    parts = [int(part) for part in moment["clock"].split(":")]
    if len(parts) == 2:
        of_day = moment["date"] or moment["half"] or pair_unit == 60
        if not (of_day or moment["fraction"] or pair_unit == 1):
            raise TodkitError(
                f"the time {moment[0]!r} may end in minutes or seconds; give --time-unit min or s"
            )
        parts = [*parts, 0] if of_day else [0, *parts]
    if moment["half"]:
        parts[0] = parts[0] % 12 + 12 * (moment["half"].lower() == "pm")
    zone = moment["hours"] or "+0"
    ahead = 3600 * int(zone) + 60 * int(zone[0] + (moment["minutes"] or "0"))
    fraction = float((moment["fraction"] or "0").replace(",", "."))
    return 3600 * parts[0] + 60 * parts[1] + parts[2] + fraction - ahead


def _midnight(date: str, form: str) -> float | None:
    try:
        day = datetime.strptime(" ".join(re.findall(r"\w+", date)), form)
    except ValueError:
        return None
    return day.replace(tzinfo=UTC).timestamp()
