"""Everything that a report proves and simulates, before any of it is drawn."""

from dataclasses import dataclass
from decimal import ROUND_DOWN, Context

import numpy as np

from todkit.certifier.certify import Certification, certify
from todkit.certifier.provisos import broken_provisos
from todkit.reporting.bus_load import BusLoad, bus_load
from todkit.reporting.tradeoff import Tradeoff, sweep
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.progress import Progress
from todkit.runtime.simulation.baselines import Baselines, simulate_baselines
from todkit.runtime.simulation.monte_carlo import Simulation, simulate
from todkit.runtime.simulation.trajectory import Trajectory, trajectory

_RUNS = (1000, 300, 100, 30, 10, 3)
_WORK = 3e8
"""Roughly, the multiplications in one Monte Carlo. Long scenarios get fewer runs."""
_TRACED_SAMPLES = 100_000
_MOST_TRACES = 24
_FAR_ENOUGH, _FARTHEST = 2, 30
"""Starts, as multiples of the ultimate bound."""


@dataclass(frozen=True)
class Findings:
    certification: Certification
    warnings: tuple[str, ...]
    """Likely slips in the design, and where its own scenario is outside the certificate."""
    simulation: Simulation
    baselines: Baselines
    run: Trajectory
    periodic_run: Trajectory
    tradeoff: Tradeoff
    start: Array
    """Of `run`."""
    other_runs: tuple[Trajectory, ...]
    """`run` on the other stated plants, where it is a step response."""
    plants: dict[str, Simulation]
    """For each stated plant, by its name."""
    bus: BusLoad | None
    """If the design is certified, and has a CAN bus."""
    loss_rate: float | None

    @property
    def compared(self) -> dict[str, Simulation]:
        """The design and its baselines. On the reports bus, norm triggering is its own rule."""
        found = {"this design": self.simulation, **self.baselines.plain, **self.baselines.by_name}
        if self.certification.flashed.design.link.kind.reporting:
            del found["norm-triggered"]
        return found


def examine(design: Design, progress: Progress, loss_rate: float | None = None) -> Findings:
    certification = certify(
        design, progress=lambda task, done: progress(task, 0.3 * done), loss_rate=loss_rate
    )
    provisos = broken_provisos(design, certification) if certification.status == "certified" else []
    start = telling_start(certification)
    progress("Simulating", 0.3)
    stated, runs = design.stated_plants, _runs(design)
    traced = design
    if design.samples > _TRACED_SAMPLES:
        traced = design.replace(scenario={"duration": _TRACED_SAMPLES * design.plant.period})
    simulation, run = simulate(design, runs=runs), trajectory(traced, start=start)
    plants = {stated[0].name: simulation}
    if len(stated) > 1:
        few = _runs(design, len(stated))
        plants = {plant.name: simulate(design, runs=few, plant=plant) for plant in stated}
    others = stated[1 : 1 + _MOST_TRACES] if run.steps else ()
    return Findings(
        certification=certification,
        warnings=(*design.warnings, *provisos),
        simulation=simulation,
        baselines=simulate_baselines(design, runs=runs),
        run=run,
        periodic_run=trajectory(traced, start=start, rule="periodic"),
        tradeoff=sweep(
            certification, simulation, lambda task, done: progress(task, 0.4 + 0.6 * done)
        ),
        start=start,
        other_runs=tuple(trajectory(traced, start=start, plant=plant) for plant in others),
        plants=plants,
        bus=bus_load(certification),
        loss_rate=loss_rate,
    )


def _runs(design: Design, plants: int = 1) -> int:
    width = design.state_count + design.sensor_count + design.actuator_count
    affordable = _WORK / (plants * design.samples * (100 + width**2))
    return next((count for count in _RUNS if count <= affordable), _RUNS[-1])


def telling_start(proof: Certification) -> Array:
    """The scenario's start, unless that is too near the equilibrium to show anything of the proof.

    Then it is a corner of the start region, drawn in if that is too far to share a plot with the
    bound. A new target or load moves a loop by itself.
    """
    design = proof.flashed.design
    given, bound = design.scenario.start, proof.ultimate_bound
    moved = design.setpoint is not None or len(design.scenario.loads)
    if moved or bound is None or proof.start_region is None:
        return given
    if np.hypot.reduce(np.abs(given)) >= _FAR_ENOUGH * bound:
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
