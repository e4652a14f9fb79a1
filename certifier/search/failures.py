"""The ways in which a stage comes to nothing. Any other exception is a bug, and is not caught."""

from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from typing import ParamSpec, TypeVar

import numpy as np

from todkit.certifier.checker.exact import NoMargin, OutOfRange, Rejected
from todkit.certifier.solver.numerics import NUMERICAL

Given = ParamSpec("Given")
Found = TypeVar("Found")


class Kind(StrEnum):
    UNSUPPORTED = "unsupported"
    """The checker does not take the design's numbers."""
    UNHELD = "not held"
    """Some target or load needs more than an actuator has."""
    NOT_FOUND = "not found"
    OUT_OF_RANGE = "out of range"
    """The linear loop is stable, but a signal may leave the range in which the proof holds."""
    NO_MARGIN = "no margin"
    """Rounding, or the discretisation error, outweighs the margin of stability."""
    REJECTED = "rejected"
    """The proposal failed the exact check."""
    NUMERICAL = "numerical trouble"
    TOO_LARGE = "too large"
    OUT_OF_TIME = "out of time"


class Failed(Exception):
    """Raised by a stage. The message is for people: code branches on `kind` alone."""

    def __init__(self, kind: Kind, message: str = "") -> None:
        super().__init__(message)
        self.kind = kind


FAILURES = (Failed, Rejected, *NUMERICAL)


def kind_of(failure: Exception) -> Kind:
    if isinstance(failure, Failed):
        return failure.kind
    kinds = {OutOfRange: Kind.OUT_OF_RANGE, NoMargin: Kind.NO_MARGIN, Rejected: Kind.REJECTED}
    return next((kinds[each] for each in kinds if isinstance(failure, each)), Kind.NUMERICAL)


def found(proposal: Found | None) -> Found:
    """The proposal, or the end of the stage if there is none."""
    if proposal is None:
        raise Failed(Kind.NOT_FOUND)
    return proposal


def tried(
    search: Callable[Given, Found | None], *given: Given.args, **named: Given.kwargs
) -> Found | None:
    """For a search that a stage can do without: None where floating point gives up."""
    with suppress(*NUMERICAL), np.errstate(all="ignore"):
        return search(*given, **named)
    return None
