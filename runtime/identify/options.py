"""What a user may say about a log, checked and in numbers."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design.values import number, seconds
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.logs.columns import TIME_UNITS


@contextmanager
def _named(option: str, example: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        reason = f" {error}" if str(error).startswith("must") else " cannot be read"
        raise TodkitError(f"{option}{reason}; for example, {option} {example}") from None


def _seconds(value: object) -> float:
    """On a command line, a plain number is text too."""
    plain = isinstance(value, str) and not re.search("[^-+.0-9eE ]", value)
    return seconds(float(str(value)) if plain else value)


def level(option: str, value: object) -> float | None:
    with _named(option, "0"):
        return None if value is None else number(value)


def duration(option: str, value: object) -> float | None:
    """Seconds, a time as text, or a unit alone."""
    if value is None:
        return None
    with _named(option, '"20 ms"'):
        time = TIME_UNITS.get(str(value).strip().lower()) or _seconds(value)
        if not 1e-12 < time < 1e9:
            raise ValueError(f"must be a time above 0, not {value}")
        return time


def ends(option: str, value: Any, may_meet: bool = False) -> tuple[float, float] | None:
    if value is None:
        return None
    with _named(option, "0 100"):
        low, high = map(number, value)
        if high < low or (high == low and not may_meet):
            raise ValueError(f"must be the least and then the most, not {low:g} and {high:g}")
        return low, high


def input_steps(value: Any) -> Array | None:
    """Rows of a time and the input from then on, from "0=100,502=0", a dict or pairs."""
    if value is None:
        return None
    with _named("--steps", "0=100,502=0"):
        if isinstance(value, str):
            parts = (step.split("=") for step in value.split(","))
            value = [(time, float(input)) for time, input in parts]
        pairs = value.items() if isinstance(value, Mapping) else value
        steps = np.array([(_seconds(time), number(input)) for time, input in pairs])
        if not len(steps) or (np.diff(steps[:, 0]) <= 0).any():
            raise ValueError("must have times that rise, in seconds from the log's first row")
        return steps
