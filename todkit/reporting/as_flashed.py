"""The flashed numbers, turned back into the plant's units to stand beside the given ones."""

from dataclasses import dataclass

from todkit.runtime.arrays import Array
from todkit.runtime.design import Pid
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
    pid: dict[str, float] | None
    """The keys of `controller.pid` that these numbers amount to."""


def as_flashed(flashed: Flashed) -> AsFlashed:
    design, tables, thresholds = flashed.design, flashed.tables, flashed.thresholds
    counts = applied_gains(flashed)[:, :, : design.sensor_count]
    return AsFlashed(
        levels=thresholds.levels * thresholds.unit,
        weight=thresholds.weight * 2.0**-thresholds.shift / thresholds.unit,
        deadband=tables.deadband * flashed.sensors.unit,
        gains=design.sign * counts * flashed.actuators.unit[:, None] / flashed.sensors.unit + 0.0,
        pid=None if design.controller.pid is None else _pid(flashed, design.controller.pid),
    )


def _pid(flashed: Flashed, given: Pid) -> dict[str, float]:
    """The inverse of the PID's realisation. The units of its states cancel."""
    design, tables = flashed.design, flashed.tables
    period, sensor, actuator = (
        design.plant.period,
        flashed.sensors.unit[0],
        flashed.actuators.unit[0],
    )
    direct, *from_state = -tables.gain[0, 0] * 2.0 ** -tables.gain_shift[0, 0] * actuator / sensor
    scale = 2.0**-tables.dynamics_shift
    found = {"kp": direct}
    if given.ki:
        found["ki"] = from_state[0] * tables.dynamics[0, 0] * scale[0] / period
    if given.kd:
        taken, share = tables.dynamics[-1, 0] * scale[-1], -tables.dynamics[-1, -1] * scale[-1]
        slope = -from_state[-1] * taken / share
        found |= {"kp": direct - slope, "kd": slope * period / share}
        found["filter"] = period / share - period
    if given.ki:
        unwound = from_state[0] * sensor / actuator * tables.antiwindup[0, 0] * scale[0]
        found["antiwindup"] = -unwound / period
    return {key: float(value) + 0.0 for key, value in found.items()}
