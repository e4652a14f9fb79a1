"""For sensors that only report: a sketch for each side, and an ESPHome component."""

import math

import numpy as np

from todkit.certifier.export.rendering import clock, literal, render, timer_rate
from todkit.runtime.design import Design
from todkit.runtime.design.values import written
from todkit.runtime.rounding.flashed import Flashed

_SHORTEST_ESPHOME_PERIOD = 1.0
"""Seconds. ESPHome's loop comes round every 16 ms, and a step waits for it."""
_FAHRENHEIT = ("°F", "℉", "F", "degF")


def reports_files(flashed: Flashed) -> dict[str, str]:
    """Text by path, relative to the folder that holds the design's header and the kernel."""
    interval = flashed.design.link.interval
    files = render(
        flashed,
        "examples/report_sensor/report_sensor.ino",
        "examples/report_controller/report_controller.ino",
        interval=interval,
        interval_clock=clock(interval),
        interval_ticks=max(1, math.floor(written(interval) * int(timer_rate(interval)))),
    )
    return files | _esphome_files(flashed) if _is_thermostat(flashed.design) else files


def _is_thermostat(design: Design) -> bool:
    """Can an ESPHome `climate` run it? That has one reading, one target and one output."""
    period, lowest, highest = design.plant.period, design.actuators.lowest, design.actuators.highest
    return (
        (design.sensor_count, len(design.followers), design.actuator_count) == (1, 1, 1)
        and lowest is not None
        and highest is not None
        and not lowest[0] < 0 < highest[0]  # or no end of the output would be off
        and design.sensors.wrap is None
        and period >= _SHORTEST_ESPHOME_PERIOD
        and (1000 * written(period)).denominator == 1
    )


def _esphome_files(flashed: Flashed) -> dict[str, str]:
    design, sensors, actuators = flashed.design, flashed.sensors, flashed.actuators
    assert design.setpoint is not None
    # A `climate` is in degrees Celsius, and each of those is `degree` of the sensor's unit.
    degree, zero = (1.8, 32.0) if design.sensors.units[0] in _FAHRENHEIT else (1.0, 0.0)
    ends = [float(design.setpoint.min[0]), float(design.setpoint.max[0])]
    low, high = (float(actuators.offset[0] + end[0]) for end in (actuators.low, actuators.high))
    off, full = sorted((low, high), key=abs)
    platform = f"todkit_{design.name.lower()}"
    paths = {"esphome/node.yaml": f"esphome/{design.name}.yaml"} | {
        f"esphome/component/{file}": f"esphome/components/{platform}/{file}"
        for file in ("__init__.py", "climate.py", "thermostat.h")
    }
    files = render(
        flashed,
        *paths,
        platform=platform,
        milliseconds=round(1000 * design.plant.period),
        counts_a_degree=degree / float(sensors.unit[0]),
        counts_at_zero=zero / float(sensors.unit[0]),
        whole_readings=sensors.whole,
        most_counts=flashed.format.most_counts if flashed.format.fixed else None,
        target_range=[round((end - zero) / degree, 6) for end in ends],
        raw_target_range=[literal(flashed.raw_targets(end)[0], flashed) for end in ends],
        off=literal(off, flashed),
        full=literal(full, flashed),
        heats=_warms(design) == (full > off),
        **_filters(design, degree),
    )
    return {paths[template]: text for template, text in files.items()}


def _filters(design: Design, degree: float) -> dict[str, object]:
    """The settings, in degrees Celsius and milliseconds, with which ESPHome keeps the stated rule.

    Its `or` filter drops a heartbeat that follows a report with no reading between them, so two
    reports may be a heartbeat and a reading apart. Each of its timers runs a little late.
    """
    link = design.link
    update = math.floor(990 * min(link.interval, link.heartbeat_time / 4))
    return {
        "delta": f"{design.trigger.deadband[0] / degree:.6g}",
        "update_interval": update,
        "heartbeat": math.floor(990 * link.heartbeat_time) - update,
    }


def _warms(design: Design) -> bool:
    """Does more output raise the reading? The transfer function says so just right of its poles."""
    plant = design.plant
    s = max(0.0, np.linalg.eigvals(plant.A).real.max()) + 1e-6 / plant.period
    return bool((plant.C @ np.linalg.solve(s * np.eye(len(plant.A)) - plant.A, plant.B)).item() > 0)
