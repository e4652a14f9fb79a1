"""A scenario as stages: stretches of the run with one target and one steady load."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.equilibrium import equilibrate, equilibrium
from todkit.runtime.simulation.actual_plant import ActualPlant

BAND_SHARE = 0.02
CALM_SHARE = 0.1
_BAND_COUNTS = 2
_RANK_TOLERANCE = 1e-12


def seconds_text(seconds: float) -> str:
    """Four digits, but no exponent for the hours that a slow plant takes."""
    return f"{seconds:.0f}" if seconds >= 1000 else f"{seconds:.4g}"


@dataclass(frozen=True)
class Step:
    """How one sensor's true value answers a change, until the next change of any target or load.

    Distances are in that sensor's units. Over many runs, each is a mean.
    """

    time: float
    sensor: str
    cause: Literal["target", "load"]
    """The start of a run counts as a change of target."""
    target: float
    size: float
    """The distance from the target as the change came."""
    overshoot: float
    """How far it went past the target. After a load, how far it strayed either way."""
    settling_time: float
    """Seconds until it stayed within `band`, of the runs that settled. Infinite if none did."""
    band: float
    """2% of its largest distance, but no less than deadband, noise and two counts together."""
    unsettled: int
    """Runs that were still outside the band in the last tenth of the time."""

    @property
    def title(self) -> str:
        what = f"to {self.target:g}" if self.cause == "target" else "under a new load"
        return f"{self.sensor} {what} at {self.time:.8g} s"

    def __str__(self) -> str:
        went = "overshoot" if self.cause == "target" else "strays by"
        ending = f"settles within {self.band:.3g} in {seconds_text(self.settling_time)} s"
        if np.isinf(self.settling_time):
            ending = "does not settle"
        elif self.unsettled:
            ending += f" ({self.unsettled:,} runs do not)"
        return f"{self.title}: {went} {self.overshoot:.3g}, {ending}"


@dataclass(frozen=True)
class Stages:
    """See `host_stages`. One with no set point, load, wrap, PID or transfer function has none."""

    start: Array
    watched: tuple[int, ...]
    """The sensors that have a target. A PID's or a transfer function's is by default the offset."""
    target: Array
    """Of the watched sensors, with their offsets."""
    load: Array
    equilibrium: Array
    spread: Array
    varying: Array
    equilibrium_per_load: Array
    turn: Array

    @property
    def count(self) -> int:
        return len(self.equilibrium)

    @property
    def last_change(self) -> int:
        return int(self.start[-2]) if self.count else 0

    def each_sample(self, rows: Array) -> Array:
        """A table with a row for each stage, as one with a row for each sample."""
        return np.repeat(rows, np.diff(self.start).astype(int), axis=0)


def stages_of(
    design: Design,
    plant: ActualPlant,
    target: npt.ArrayLike | None,
    load: npt.ArrayLike | None,
    draws_loads: bool,
) -> Stages:
    """`target` and `load` replace the scenario's.

    With `draws_loads`, a steady load that has a range but no rows differs from run to run.
    """
    loops = len(design.controller.pids) or design.plant.is_transfer_function
    watched = design.followers or tuple(range(loops))
    wraps = np.zeros(design.sensor_count) if design.sensors.wrap is None else design.sensors.wrap
    disturbance, none = design.disturbance, np.zeros(0)
    targets, loads = _targets(design, watched, target), _loads(design, load)
    if not (watched or disturbance or wraps.any()):
        return Stages(none, (), none, none, none, none, none, none, none)
    varying = none if disturbance is None else disturbance.varying
    spread = 0 * varying
    if disturbance and draws_loads and load is None and not len(design.scenario.loads):
        spread = (disturbance.highest - disturbance.lowest) / 2
        loads = {0: disturbance.lowest + spread}
    starts: list[int] = []
    rows: list[list[Array]] = []
    now = [targets[0], loads[0]]
    for k in sorted(k for k in targets.keys() | loads.keys() if k < design.samples):
        now = [targets.get(k, now[0]), loads.get(k, now[1])]
        if not rows or not all(map(np.array_equal, now, rows[-1])):
            starts.append(k)
            rows.append(now)
    target, load = (np.array(column) for column in zip(*rows, strict=True))
    readings = equilibrium(design)[0] if design.followers else None
    per_target, per_load = equilibria(plant, watched, readings)
    turning = sorted({*watched, *np.flatnonzero(wraps).tolist()})
    turn = np.zeros((design.sensor_count, design.state_count))
    turn[turning] = equilibria(plant, tuple(turning))[0].T * wraps[turning, None]
    states = (target - design.sensors.offset[list(watched)]) @ per_target.T + load @ per_load.T
    start = np.array([*starts, design.samples], dtype=np.float64)
    return Stages(start, watched, target, load, states, spread, varying, per_load, turn)


def equilibria(
    plant: ActualPlant, sensors: tuple[int, ...], readings: Array | None = None
) -> tuple[Array, Array]:
    """The plant's equilibrium for a unit of each of these sensors, and of each load with them at 0.

    With no sensors it is 0. Spare actuators bring all readings as near as they can to `readings`,
    which has a column for each of these sensors, and to 0 under a load.
    """
    (states, inputs), loads, count = plant.B.shape, plant.E.shape[1], len(sensors)
    if not sensors:
        return np.zeros((states, 0)), np.zeros((states, loads))
    M = np.block([[plant.change, plant.B], [plant.C[list(sensors)], np.zeros((count, inputs))]])
    wanted = np.block([[np.zeros((states, count)), -plant.E], [np.eye(count, count + loads)]])
    rows, columns = equilibrate(M)
    scaled = rows[:, None] * M * columns
    found, _, rank, _ = np.linalg.lstsq(scaled, rows[:, None] * wanted, rcond=_RANK_TOLERANCE)
    x, free = found[:states], np.linalg.svd(scaled)[2][rank:, :states].T
    if free.size:
        C, aim = plant.C * columns[:states], np.zeros((len(plant.C), count + loads))
        aim[:, :count] = 0 if readings is None else readings
        size = np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
        ways = C / size @ free
        ways[np.abs(ways) < _RANK_TOLERANCE] = 0
        x = x + free @ np.linalg.lstsq(ways, (aim - C @ x) / size, rcond=_RANK_TOLERANCE)[0]
    x = columns[:states, None] * x
    return x[:, :count], x[:, count:]


def narrowest_bands(design: Design, units: Array, watched: tuple[int, ...]) -> Array:
    """What the loop cannot see of each watched sensor. `units` is 0 for one without counts."""
    blind = design.trigger.deadband + design.sensors.noise + _BAND_COUNTS * units
    return np.asarray(blind[list(watched)])


def steps_of(design: Design, stages: Stages, sums: Array, runs: int) -> tuple[Step, ...]:
    """`sums` has a row of `host_response` for each stage and watched sensor."""
    period, steps = design.plant.period, []
    for (stage, w), row in zip(np.ndindex(stages.count, len(stages.watched)), sums, strict=True):
        first, overshoot, largest, band, settling, settled = row.tolist()
        moved = stage == 0 or stages.target[stage, w] != stages.target[stage - 1, w]
        if moved or (stages.load[stage] != stages.load[stage - 1]).any():
            steps.append(
                Step(
                    time=float(stages.start[stage]) * period,
                    sensor=design.sensors.names[stages.watched[w]],
                    cause="target" if moved else "load",
                    target=float(stages.target[stage, w]),
                    size=first / runs,
                    overshoot=(overshoot if moved else largest) / runs,
                    settling_time=period * settling / settled if settled else np.inf,
                    band=band / runs,
                    unsettled=runs - round(settled),
                )
            )
    return tuple(steps)


def worst_steps(steps: tuple[Step, ...]) -> dict[str, Any]:
    """The fields that a result has for its steps."""
    aimed = [step for step in steps if step.cause == "target"]
    return {
        "overshoot": max((step.overshoot for step in aimed), default=None),
        "settling_time": max((step.settling_time for step in aimed), default=None),
        "steps": steps,
    }


def one_each(name: str, value: npt.ArrayLike, count: int, what: str = "state") -> Array:
    """One finite number for each `what`, from one number or a list."""
    try:
        numbers = np.broadcast_to(np.asarray(value).astype(np.float64, casting="same_kind"), count)
    except (TypeError, ValueError):
        raise TodkitError(f"{name} must be one number, or one per {what} ({count})") from None
    if not np.isfinite(numbers).all():
        raise TodkitError(f"{name} must be finite")
    return numbers


def _targets(
    design: Design, watched: tuple[int, ...], given: npt.ArrayLike | None
) -> dict[int, Array]:
    setpoint = design.setpoint
    if setpoint is None:
        if given is not None and np.size(given):
            raise TodkitError("target needs a design with a [setpoint] table")
        return {0: design.sensors.offset[list(watched)]}
    if given is None:
        return dict(design.target_schedule)
    target = one_each("target", given, len(watched), "sensor that follows one")
    for i in np.flatnonzero((target < setpoint.min) | (target > setpoint.max)):
        raise TodkitError(
            f"target {target[i]:g} is outside setpoint.min to setpoint.max "
            f"({setpoint.min[i]:g} to {setpoint.max[i]:g}), so the kernel would ignore it"
        )
    return {0: target}


def _loads(design: Design, given: npt.ArrayLike | None) -> dict[int, Array]:
    if design.disturbance is None:
        if given is not None and np.size(given):
            raise TodkitError("load needs a design with a [disturbance] table")
        return {0: np.zeros(0)}
    if given is None:
        return dict(design.load_schedule)
    return {0: one_each("load", given, len(design.disturbance.lowest), "load")}
