"""The plants on which the limits must hold: each stated one, with and without the model error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from todkit.runtime.design import Design
from todkit.runtime.simulation.closed_loop import Surroundings, surround
from todkit.runtime.simulation.monte_carlo import Simulation

FIGURES = ("transmissions", "cost", "residual")


@dataclass(frozen=True)
class Case:
    corner: int
    model_error: float
    around: Surroundings
    """With the design's targets, loads, latency and loss."""


def cases_of(design: Design, model_error: float) -> tuple[Case, ...]:
    """The nominal plant comes first."""
    return tuple(
        Case(corner, error, surround(design, corner=corner, model_error=error))
        for error in dict.fromkeys((0.0, model_error))
        for corner in range(len(design.stated_plants))
    )


def worst(results: Sequence[Simulation]) -> Simulation:
    """Each figure from the case in which it is largest."""
    if len(results) == 1:
        return results[0]
    fields: dict[str, Any] = {}
    for name in FIGURES:
        case = max(results, key=lambda result: getattr(result, name))
        fields |= {key: getattr(case, key) for key in (name, f"{name}_error")}
    for name in ("saturated", "flagged", "diverged", "overshoot", "settling_time"):
        values = [getattr(result, name) for result in results]
        fields[name] = None if None in values else max(values)
    return replace(results[0], **fields, steps=(), notes=())


def deciding(results: Sequence[Simulation]) -> tuple[int, ...]:
    """The cases that `worst` takes its three figures from."""
    columns = ([getattr(result, name) for result in results] for name in FIGURES)
    return tuple(sorted({column.index(max(column)) for column in columns}))
