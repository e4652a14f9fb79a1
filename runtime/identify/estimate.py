"""All that a record says about its plant and its sensor."""

import math
from dataclasses import dataclass

import numpy as np

from todkit.runtime.errors import TodkitError
from todkit.runtime.identify.doubt import doubt_of, responds
from todkit.runtime.identify.fit import Fit, candidates, simplest
from todkit.runtime.identify.model import Simulator
from todkit.runtime.identify.record import Record
from todkit.runtime.identify.sensor import noise_of, resolution_of

_FEWEST_CELLS_IN_RESPONSE = 100


@dataclass(frozen=True)
class Estimate:
    fit: Fit
    tolerance: dict[str, float]
    rms: float
    resolution: float | None
    """None if the readings lie on no grid."""
    noise: float
    cautions: tuple[str, ...]

    @property
    def record(self) -> Record:
        return self.fit.simulator.record


def estimate(
    record: Record, output_before: float | None = None, actuator: tuple[float, float] | None = None
) -> Estimate:
    """`actuator` is the input's range, if the user has given it."""
    cautions = list(record.cautions)
    while True:
        simulator = Simulator(record)
        fits = candidates(simulator, output_before)
        fit = simplest([each for each in fits if _can_be_held(each, actuator)])
        # A log of many responses is averaged too coarsely to show one, so a part is taken.
        response = max(sum(fit.dynamics.lags) + fit.dynamics.dead_time, simulator.cell)
        cell = max(response / _FEWEST_CELLS_IN_RESPONSE, record.interval)
        if (
            2 * cell > simulator.cell
            or (part := record.busiest(simulator.span * cell / simulator.cell)) is record
        ):
            break
        record, output_before = part, None
    if not responds(fit):
        raise TodkitError(
            f"{record.names[1]} shows no clear response to {record.names[0]}. Check that these are "
            "the right columns, or make a larger step"
        )
    resolution = resolution_of(record.outputs)
    step = max(resolution or 0, record.change * record.on_change)
    noise = noise_of(
        record.outputs, record.outputs - fit.outputs(record.times), resolution or 0, step
    )
    doubt = doubt_of(fit, fits, math.hypot(noise / 3, step / math.sqrt(12)))
    rms = math.sqrt(np.mean((record.outputs - doubt.fit.outputs(record.times)) ** 2))
    return Estimate(
        doubt.fit, doubt.tolerance, rms, resolution, noise, (*cautions, *doubt.cautions)
    )


def _can_be_held(fit: Fit, actuator: tuple[float, float] | None) -> bool:
    """An integrator stays put only at one input, which needs some range on either side.

    A heater whose log shows only a ramp is a slow lag, whose test was too short.
    """
    if not fit.form.integrating:
        return True
    record, balance = fit.simulator.record, fit.equilibrium[0]
    if record.is_temperature:
        return False
    low, high = actuator or (0, record.full_scale or 0)
    return low == high or abs((balance - low) / (high - low) - 0.5) < 0.45
