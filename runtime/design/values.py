"""The kinds of value that a design holds, each converted from what people pass for it.

A converter raises `ValueError` with the rest of a sentence that starts with the key's name.
"""

import math
import numbers
import re
import reprlib
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design.limits import MAX_LABEL_LENGTH, MAX_SIDE
from todkit.runtime.design.matlab_syntax import DECIMAL, parse_matrix

_TIME = re.compile(rf"\s*(?P<count>{DECIMAL.pattern})\s*(?P<unit>[^\W\d]+)\s*")
_SECONDS_IN = {
    **dict.fromkeys(("us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"), Fraction(1, 10**6)),
    "ms": Fraction(1, 1000),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Fraction(1)),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), Fraction(60)),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), Fraction(3600)),
    **dict.fromkeys(("d", "day", "days"), Fraction(86400)),
}


def frozen(values: object) -> Array:
    """A read-only float64 copy, so that nobody's later edit reaches into a design."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


LATER = frozen([])
"""Stands for a default that depends on other keys, until those are known."""


def size_text(array: Array) -> str:
    """Rows by columns, for messages."""
    return " x ".join(map(str, array.shape))


def describe(value: object) -> str:
    """A short account of a value of the wrong kind, for messages."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str):
        return f"the text {reprlib.repr(str(value))}"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple | np.ndarray):
        return "a list"
    if isinstance(value, float | complex) or (isinstance(value, int) and abs(value) < 1e18):
        return f"the number {value}"
    return f"a value of type {type(value).__name__}"


def number(value: object) -> float:
    """One finite real number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a real number, not {describe(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise ValueError("is too large for a floating-point number") from None
    if not math.isfinite(result):
        raise ValueError(f"must be a finite number, not {'NaN' if math.isnan(result) else result}")
    return result


def written(value: float) -> Fraction:
    """The decimal that the user wrote, not the double next to it."""
    return Fraction(repr(float(value)))


def seconds(value: object) -> float:
    """A number of seconds, or a time as text: "20 ms", "10 min"."""
    if not isinstance(value, str):
        return number(value)
    time = _TIME.fullmatch(value)
    if time is None or time["unit"].lower() not in _SECONDS_IN:
        raise ValueError(
            f"must be a real number, not {describe(value)}; a time as text needs one of the units "
            'us, ms, s, min, h and d, as in "1.5 min"'
        )
    return number(written(number(float(time["count"]))) * _SECONDS_IN[time["unit"].lower()])


def timed_rows(value: object) -> Array:
    """A matrix whose first column is in seconds, and so may hold times as text."""

    def timed(row: object, index: int) -> object:
        if not (isinstance(row, list | tuple) and row and isinstance(row[0], str)):
            return row
        try:
            return [seconds(row[0]), *row[1:]]
        except ValueError as error:
            raise ValueError(f"(row {index}, column 1) {error}") from None

    if isinstance(value, list | tuple):
        value = timed([timed(row, index) for index, row in enumerate(value, 1)], 1)
    return matrix(value)


def _count(value: object, unit: str = "") -> int:
    result = number(value)
    if not result.is_integer():
        raise ValueError(f"must be a whole number{unit}, not {result}")
    return int(result)


def _whole(value: object) -> int:
    return _count(value, " of samples")


def _samples_or_time(value: object) -> int | str:
    """Text stays as it is, since only the design knows the period."""
    if not isinstance(value, str):
        return _whole(value)
    _positive(seconds(value))
    return str(value)


def _plain(value: Any) -> object:
    """Arrays, dense or sparse, as nested lists, once their size is known to be harmless."""
    if hasattr(value, "to_numpy"):  # A pandas table or column.
        value = value.to_numpy()
    if isinstance(value, np.ndarray) or hasattr(value, "toarray"):
        shape = value.shape
        if len(shape) > 2:
            raise ValueError(f"has {len(shape)} dimensions, but a matrix has 2")
        _check_side(max(shape, default=0))
        dense = value if isinstance(value, np.ndarray) else value.toarray()
        return dense.tolist()
    if isinstance(value, list | tuple | range):
        _check_side(len(value))
        return list(value)
    return value


def _check_side(length: int) -> None:
    if length > MAX_SIDE:
        raise ValueError(f"has {length} rows or columns; no matrix may have more than {MAX_SIDE}")


def _entries(row: list[object], place: str) -> list[float]:
    result = []
    for index, entry in enumerate(row, 1):
        try:
            result.append(number(entry))
        except ValueError as error:
            raise ValueError(f"({place} {index}) {error}") from None
    return result


def _array(value: object) -> Array:
    """A number, a list of numbers or a list of rows, keeping its number of dimensions."""
    if isinstance(value, str) and "[" in value:
        value = parse_matrix(value)
    value = _plain(value)
    if not isinstance(value, list):
        return frozen(number(value))
    items = [_plain(item) for item in value]
    rows = [item for item in items if isinstance(item, list)]
    if not items or not all(rows):
        raise ValueError("is empty" if not any(rows) else "has an empty row")
    if not rows:
        return frozen(_entries(items, "entry"))
    if len(rows) < len(items):
        raise ValueError("mixes numbers and rows; put every row in brackets of its own")
    for index, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"has rows of different lengths: {len(rows[0])} in row 1, {len(row)} in row {index}"
            )
    return frozen([_entries(row, f"row {index}, column") for index, row in enumerate(rows, 1)])


def matrix(value: object) -> Array:
    """A matrix; a flat list is its one row."""
    return frozen(np.atleast_2d(_array(value)))


def input_matrix(value: object) -> Array:
    """A matrix B; a flat list is its one column."""
    array = _array(value)
    return array if array.ndim == 2 else frozen(array.reshape(-1, 1))


def vector(value: object) -> Array:
    """One number or several, from a list, a row or a column."""
    array = _array(value)
    if array.ndim == 2 and min(array.shape) > 1:
        raise ValueError(f"must be one number or a list, not a {size_text(array)} matrix")
    return frozen(array.ravel())


def _positive(value: Array | float) -> Array | float:
    if np.min(np.asarray(value, dtype=float)) <= 0:
        raise ValueError(f"must be above 0, not {np.min(value)}")
    return value


def _not_negative(value: Array | float) -> Array | float:
    if np.min(np.asarray(value, dtype=float)) < 0:
        raise ValueError(f"must be 0 or more, not {np.min(value)}")
    return value


def _labels(value: object) -> tuple[str, ...]:
    items = _plain(value)
    labels: list[str] = []
    for label in items if isinstance(items, list) else [items]:
        if not isinstance(label, str):
            raise ValueError(f"must be texts in quotes, not {describe(label)}")
        if not label.strip() or len(label) > MAX_LABEL_LENGTH:
            raise ValueError(f"must each have 1 to {MAX_LABEL_LENGTH} characters, not only blanks")
        if any("\ud800" <= character <= "\udfff" for character in label):
            raise ValueError(f"holds {label!a}, which is not valid Unicode")
        if label in labels:
            raise ValueError(f"holds {label!r} twice; each channel needs a name of its own")
        labels.append(str(label))
    return tuple(labels)


def _units(value: object) -> tuple[str, ...]:
    """Unlike names, units may repeat, and a channel may have none."""
    items = _plain(value)
    return tuple(
        "" if isinstance(item, str) and not item.strip() else _labels([item])[0]
        for item in (items if isinstance(items, list) else [items])
    )


def _names_or_numbers(value: object) -> tuple[str | int, ...]:
    items = _plain(value)
    return tuple(
        _labels(item)[0] if isinstance(item, str) else _count(item, " or a name in quotes")
        for item in (items if isinstance(items, list) else [items])
    )


def _word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


ANY_CASE = BeforeValidator(_word)
POSITIVE = AfterValidator(_positive)
NOT_NEGATIVE = AfterValidator(_not_negative)

Number = Annotated[float, PlainValidator(number)]
Whole = Annotated[int, PlainValidator(_whole)]
"""A number of samples."""
SamplesOrTime = Annotated[int, PlainValidator(_samples_or_time)]
"""A number of samples. Given as a time, it is one only once it is in a `Design`."""
Seconds = Annotated[float, PlainValidator(seconds)]
Count = Annotated[int, PlainValidator(lambda value: _count(value))]
Matrix = Annotated[Array, PlainValidator(matrix)]
InputMatrix = Annotated[Array, PlainValidator(input_matrix)]
Vector = Annotated[Array, PlainValidator(vector)]
PositiveVector = Annotated[Vector, POSITIVE]
Labels = Annotated[tuple[str, ...], PlainValidator(_labels)]
Units = Annotated[tuple[str, ...], PlainValidator(_units)]
NamesOrNumbers = Annotated[tuple[str | int, ...], PlainValidator(_names_or_numbers)]
