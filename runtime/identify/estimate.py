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
    while True:
        simulator = Simulator(record)
        fits = candidates(simulator, output_before)
        fit = simplest(_usable(fits, actuator))
        # A log of many responses is averaged too coarsely to show one, so a part is taken.
        response = max(sum(fit.dynamics.lags) + fit.dynamics.dead_time, simulator.cell)
        cell = max(response / _FEWEST_CELLS_IN_RESPONSE, record.interval)
        if (
            2 * cell > simulator.cell
            or (part := record.busiest(simulator.span * cell / simulator.cell)) is record
        ):
            break
        record, output_before = part, None
    if not responds(fit):  # A fitted start may have explained the response away.
        settled = [each for each in _usable(fits, actuator) if each.form.settled]
        if not settled or not responds(fit := simplest(settled)):
            raise _no_response(record)
    resolution = resolution_of(record.outputs)
    step = max(resolution or 0, record.change * record.on_change)
    noise = noise_of(
        record.outputs, record.outputs - fit.outputs(record.times), resolution or 0, step
    )
    doubt = doubt_of(fit, fits, math.hypot(noise / 3, step / math.sqrt(12)))
    if doubt.fit.gain * fit.gain <= 0:  # Not even the sign outlasts the doubt about the dead time.
        raise _no_response(record)
    rms = math.sqrt(np.mean((record.outputs - doubt.fit.outputs(record.times)) ** 2))
    return Estimate(
        doubt.fit, doubt.tolerance, rms, resolution, noise, (*record.cautions, *doubt.cautions)
    )


def _no_response(record: Record) -> TodkitError:
    return TodkitError(
        f"{record.names[1]} shows no clear response to {record.names[0]}. Check that these are the "
        "right columns, or make a larger step"
    )


def _usable(fits: list[Fit], actuator: tuple[float, float] | None) -> list[Fit]:
    """A lag far longer than the log and an integrator look alike, so only one kind is offered.

    An integrator stays put at only one input, which needs some range on either side. A heater
    whose log shows only a ramp is a slow lag, whose test was too short.
    """
    simulator, fits = fits[0].simulator, [fit for fit in fits if fit.gain or fit is fits[0]]
    low, high = actuator or (0, simulator.record.full_scale or 0)
    lags = [fit for fit in fits if not fit.form.integrating]
    integrators = [
        fit
        for fit in fits
        if fit.form.integrating
        and (low == high or abs((fit.equilibrium[0] - low) / (high - low) - 0.5) < 0.45)
    ]
    if simulator.record.is_temperature or not integrators:
        return lags
    if not simplest(fits).form.integrating and simplest(lags).dynamics.lags[0] < 3 * simulator.span:
        return lags
    best_lag, best_integrator = (min(fit.error for fit in each) for each in (lags, integrators))
    return integrators if best_integrator < 4 * best_lag else lags
