"""The two clocks of a run with time, and how long its chips take."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError

MOST_PPM = 250_000

_HABITS = ((0.0,), (1.0,), (0.0, 0.5, 1.0))
_LONGEST_HABIT = 64


@dataclass(frozen=True)
class Clocks:
    """The controller's runs `drift` ppm faster than the sensor's, and starts `phase` periods later.

    Each takes half of the difference, so that both are as near to their nominal rate as can be.
    """

    drift: float
    phase: float

    @property
    def error(self) -> float:
        """The share by which the controller's clock is fast, and the sensor's slow."""
        return self.drift / (2e6 + self.drift)


def choose_clocks(design: Design, drift: object, phase: object, seed: int) -> Clocks | None:
    """None for a run without time. By default the clocks are as far apart as the design allows."""
    link = design.link
    if drift is phase is None and not (link.latency or link.drift):
        return None
    if design.plant.time == "discrete":
        raise TodkitError(
            "drift and phase need a continuous plant, since a discrete model does not say what "
            "happens between samples"
        )
    if drift is None:
        drift = 2e6 * link.drift / (1 - link.drift)
    elif not (isinstance(drift, Real) and abs(float(drift)) <= MOST_PPM):
        raise TodkitError(f"drift is {drift!r}; it must be within +-{MOST_PPM:,} parts per million")
    if phase is None:
        phase = random.Random(f"phase {seed}").random()
    elif not (isinstance(phase, Real) and 0 <= float(phase) < 1):
        raise TodkitError(
            f"phase is {phase!r}; it must be a share of the period, from 0 to below 1"
        )
    return Clocks(float(drift), float(phase))


def shares(pick: random.Random) -> Iterator[float]:
    """How much of its allowed time a chip takes, call by call: for a while none, all, or any.

    A steady delay is the hard case for the plant, and a sudden change for the controller's clock.
    """
    while True:
        habit = pick.choice(_HABITS)
        yield from pick.choices(habit, k=pick.randint(1, _LONGEST_HABIT))
