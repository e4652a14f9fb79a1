"""One quantity of a log, and how a user names it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError

_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Heading:
    """Of a column, or an entity's id."""

    heading: str
    column: int | None
    """From 1."""

    @property
    def name(self) -> str:
        found = _BRACKETED.fullmatch(self.heading)
        name = found[1] if found else self.heading
        return re.sub("^[uy]:", "", name) or f"column {self.column}"  # As todkit's traces have it.

    @property
    def words(self) -> set[str]:
        return words_in(self.heading)


@dataclass(frozen=True)
class Signal(Heading):
    """Its values are NaN where the log says that it has none."""

    load: Callable[[], tuple[Array, Array]] = field(repr=False)
    cell_unit: str = ""
    is_switch: bool = False

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """Seconds from the log's first row, in order, and the values."""
        return self.load()

    @property
    def unit(self) -> str:
        found = _BRACKETED.fullmatch(self.heading)
        return found[2] if found else self.cell_unit


Named = TypeVar("Named", bound=Heading)


def choose(choice: str, headings: Sequence[Named], option: str) -> Named:
    """The one that has this heading, or this name without a unit, or this number."""
    wanted = choice.strip()
    tests: tuple[Callable[[Named], bool], ...] = (
        lambda each: each.heading == wanted,
        lambda each: wanted.casefold() in (each.heading.casefold(), each.name.casefold()),
        lambda each: str(each.column) == wanted,
    )
    for test in tests:
        if len(found := list(filter(test, headings))) == 1:
            return found[0]
        if found:
            raise TodkitError(f"has {len(found)} columns called {wanted!r}; give {option} a number")
    raise TodkitError(f"has no values under {wanted!r} for {option}; it has {listed(headings)}")


def listed(signals: Sequence[Heading]) -> str:
    shown = [
        f"{each.heading[:60]!r}" + f" (column {each.column})" * bool(each.column)
        if each.heading
        else each.name
        for each in signals[:12]
    ]
    return ", ".join(shown + ["..."] * (len(signals) > 12)) or "none"


def words_in(heading: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", heading).lower()))
