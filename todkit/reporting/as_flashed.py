"""The flashed numbers, turned back into the plant's units to stand beside the given ones."""

from dataclasses import dataclass

from todkit.runtime.arrays import Array
from todkit.runtime.margins import applied_gains
from todkit.runtime.rounding.flashed import Flashed


@dataclass(frozen=True)
class AsFlashed:
    levels: Array
    """`lower`, any breakpoints, `upper`."""
    weight: Array
    deadband: Array
    gains: Array
    """K as the design file gives it, without the sign of the feedback."""
    pids: list[dict[str, float]]
    """For each PID, the keys of `controller.pid` that these numbers amount to."""


def as_flashed(flashed: Flashed) -> AsFlashed:
    design, tables, thresholds = flashed.design, flashed.tables, flashed.thresholds
    counts = applied_gains(flashed)[:, :, : design.sensor_count]
    return AsFlashed(
        levels=thresholds.levels * thresholds.unit,
        weight=thresholds.weight * 2.0**-thresholds.shift / thresholds.unit,
        deadband=tables.deadband * flashed.sensors.unit,
        gains=design.sign * counts * flashed.actuators.unit[:, None] / flashed.sensors.unit + 0.0,
        pids=[_pid(flashed, loop) for loop in range(len(design.controller.pids))],
    )


def _pid(flashed: Flashed, loop: int) -> dict[str, float]:
    """The inverse of the PID's realisation. The units of its states cancel."""
    design, tables = flashed.design, flashed.tables
    pids, period, sensors = design.controller.pids, design.plant.period, design.sensor_count
    given, first = pids[loop], sum(bool(pid.ki) + bool(pid.kd) for pid in pids[:loop])
    integral, filtered = first, first + bool(given.ki)
    per_count = flashed.actuators.unit[loop] / flashed.sensors.unit[loop]
    gain = -applied_gains(flashed)[0, loop] * per_count
    scale = 2.0 ** -tables.dynamics_shift[:, None]
    dynamics, from_state = tables.dynamics * scale, gain[sensors:]
    found = {"kp": gain[loop]}
    if given.ki:
        found["ki"] = from_state[integral] * dynamics[integral, loop] / period
    if given.kd:
        share = -dynamics[filtered, sensors + filtered]
        slope = -from_state[filtered] * dynamics[filtered, loop] / share
        found |= {"kp": gain[loop] - slope, "kd": slope * period / share}
        found["filter"] = period / share - period
    if given.ki:
        unwound = from_state[integral] / per_count * (tables.antiwindup * scale)[integral, loop]
        found["antiwindup"] = -unwound / period
    return {key: float(value) + 0.0 for key, value in found.items()}
