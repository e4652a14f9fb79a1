"""The plant that a simulation moves. The kernel's own model may differ from it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from numbers import Real

import numpy as np

from todkit.runtime.arguments import whole_number
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design, Plant, StatedPlant
from todkit.runtime.design.sampling import sample
from todkit.runtime.errors import TodkitError


@dataclass(frozen=True)
class ActualPlant:
    """x' = A x + B u + E load and y = C x, in the plant's own kind of time."""

    continuous: bool
    period: float
    A: Array
    B: Array
    C: Array
    E: Array
    delay: Fraction
    """In samples."""

    @cached_property
    def sampled(self) -> tuple[Array, Array, Array]:
        """A, B and E over one sample."""
        if not self.continuous:
            return self.A, self.B, self.E
        A, B = sample(self.A, self.B, self.period, "the plant")
        E = sample(self.A, self.E, self.period, "the plant")[1] if self.E.size else self.E
        return A, B, E

    @property
    def change(self) -> Array:
        """The matrix that gives the derivative of a free x, or its change over a sample."""
        return self.A if self.continuous else self.A - np.eye(len(self.A))

    def late_input(self, fraction: float) -> Array:
        """B for an input that begins to act when this fraction of the sample has passed."""
        if fraction == 0:
            return self.sampled[1]
        return sample(self.A, self.B, (1 - fraction) * self.period, "the plant")[1]


def actual_plant(
    design: Design,
    plant: Plant | StatedPlant | None = None,
    corner: int = 0,
    model_error: float = 0.0,
) -> ActualPlant:
    """One of the stated plants of `plant`, or of the design's own. Number 0 is the nominal one.

    `plant` may also be a point of the tolerance, from `design.plant_at`. With a `model_error` it
    moves faster by that share, and its actuators are weaker by that share.
    """
    if not isinstance(model_error, Real) or not -1 < model_error < 1:
        raise TodkitError(f"model_error must be between -1 and 1 (0.1 is 10%), not {model_error!r}")
    plants = stated_plants(design, plant)
    stated = plants[whole_number("corner", corner, 0, len(plants) - 1)]
    B = (1 - model_error) * stated.B
    E = design.load_matrices[0] if isinstance(plant, Plant) else stated.E
    found = ActualPlant(
        continuous=not stated.discrete,
        period=stated.period,
        A=stated.A,
        B=B,
        C=stated.C,
        E=B if _loads_add_to_u(design) else E,
        delay=stated.delay,
    )
    return replace(found, A=found.A + model_error * found.change) if model_error else found


def stated_plants(design: Design, plant: Plant | StatedPlant | None) -> tuple[StatedPlant, ...]:
    """Those that `corner` counts along."""
    if not isinstance(plant, StatedPlant):
        return (design if plant is None else _around(plant, design)).stated_plants
    own = design.stated_plants[0]
    if plant.period != own.period or any(
        getattr(plant, key).shape != getattr(own, key).shape for key in "BCE"
    ):
        raise TodkitError(
            "plant comes from plant_at of a design with other sizes or another period"
        )
    return (plant,)


def _loads_add_to_u(design: Design) -> bool:
    return design.disturbance is not None and design.disturbance.matrix is None


def _around(plant: Plant, design: Design) -> Design:
    if not isinstance(plant, Plant):
        raise TodkitError(f"plant must be a Plant, not {type(plant).__name__}")
    bare = Design(name=design.name, plant=plant)
    for what in ("state", "sensor", "actuator"):
        have, want = (getattr(each, f"{what}_count") for each in (bare, design))
        if have != want:
            raise TodkitError(f"the simulated plant has {have} {what}s, but the design has {want}")
    if not np.isclose(plant.period, design.plant.period, rtol=1e-9, atol=0):
        raise TodkitError(
            f"the simulated plant has a period of {plant.period} s, "
            f"but the design's is {design.plant.period} s"
        )
    if design.disturbance and not _loads_add_to_u(design) and plant.time != design.plant.time:
        raise TodkitError(
            f"disturbance.matrix is in {design.plant.time} time, so the simulated plant must be "
            f"{design.plant.time} too"
        )
    return bare
