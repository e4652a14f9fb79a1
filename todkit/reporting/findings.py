"""Everything that a report proves and simulates, before any of it is drawn."""

from dataclasses import dataclass
from decimal import ROUND_DOWN, Context

import numpy as np

from todkit.certifier.certify import Certification, certify
from todkit.reporting.bus_load import BusLoad, bus_load
from todkit.reporting.tradeoff import Tradeoff, sweep
from todkit.reporting.traffic import Traffic, serial_traffic
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import Progress, warn
from todkit.runtime.simulation.baselines import Baselines, simulate_baselines
from todkit.runtime.simulation.monte_carlo import Simulation, simulate
from todkit.runtime.simulation.trajectory import Trajectory, trajectory

_RUNS = (1000, 300, 100, 30, 10, 3)
_WORK = 3e9
"""Roughly, the multiplications in one Monte Carlo. Long scenarios get fewer runs."""
_TRACED_SAMPLES = 100_000
_FAR_ENOUGH, _FARTHEST = 2, 30
"""Starts, as multiples of the ultimate bound."""


@dataclass(frozen=True)
class Findings:
    certification: Certification
    simulation: Simulation
    baselines: Baselines
    run: Trajectory
    periodic_run: Trajectory
    tradeoff: Tradeoff
    start: Array
    """Of `run`."""
    wire: Traffic | None
    """If the design is certified, and has a serial link."""
    bus: BusLoad | None
    """Likewise with a CAN bus."""
    loss_rate: float | None


def examine(design: Design, progress: Progress, loss_rate: float | None = None) -> Findings:
    certification = certify(
        design, progress=lambda task, done: progress(task, 0.3 * done), loss_rate=loss_rate
    )
    start = telling_start(certification)
    progress("Simulating", 0.3)
    width = design.state_count + design.sensor_count + design.actuator_count
    affordable = _WORK / (design.samples * (100 + width**2))
    runs = next((count for count in _RUNS if count <= affordable), _RUNS[-1])
    traced = design
    if design.samples > _TRACED_SAMPLES:
        traced = design.replace(scenario={"duration": _TRACED_SAMPLES * design.plant.period})
    simulation = simulate(design, runs=runs)
    return Findings(
        certification,
        simulation,
        simulate_baselines(design, runs=runs),
        trajectory(traced, start=start),
        trajectory(traced, start=start, rule="periodic"),
        sweep(certification, simulation, lambda task, done: progress(task, 0.35 + 0.65 * done)),
        start,
        _on_the_wire(certification),
        bus_load(certification),
        loss_rate,
    )


def telling_start(proof: Certification) -> Array:
    """The scenario's start, unless that is so near rest that a run shows nothing of the proof.

    Then it is a corner of the start region, drawn in if that is too far to share a plot with the
    bound. A new target or load moves a loop by itself.
    """
    design = proof.flashed.design
    given, bound = design.scenario.start, proof.ultimate_bound
    moved = design.setpoint is not None or len(design.scenario.loads)
    if moved or bound is None or np.hypot.reduce(np.abs(given)) >= _FAR_ENOUGH * bound:
        return given
    corner = np.copysign(np.array(proof.start_region), given)
    size = np.hypot.reduce(np.abs(corner))
    if size <= max(bound, np.hypot.reduce(np.abs(given))):
        return given
    # Three digits, towards zero, so that what is shown is what was run, and is in the region.
    towards_zero = Context(prec=3, rounding=ROUND_DOWN).create_decimal
    return np.array(
        [float(towards_zero(str(x))) for x in corner * min(1, _FARTHEST * bound / size)]
    )


def _on_the_wire(proof: Certification) -> Traffic | None:
    design = proof.flashed.design
    if proof.status != "certified" or design.link.bus != "serial":
        return None
    try:
        return serial_traffic(proof)
    except TodkitError as error:
        warn(f"The report leaves out the bytes on the wire: {error}")
        return None
