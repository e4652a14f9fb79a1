"""Filling in the templates. Each has the path of the file that it makes, with .j2 after it."""

import jinja2
import numpy as np

from todkit.runtime.rounding.flashed import Flashed

_LONGEST_IN_MICROSECONDS = 500.0
"""Seconds. A period takes at most 2^29 counts of a timer."""
_MOST_TARGETS = 8

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("todkit.certifier.export"),
    trim_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
)


def render(flashed: Flashed, *paths: str, **more: object) -> dict[str, str]:
    """Text by path. Each template sees what all programs need of the design, and `more`."""
    design = flashed.design
    period, rate = design.plant.period, timer_rate(design.plant.period)
    values = {
        "name": design.name,
        "period": period,
        "clock": clock(period),
        "ticks": max(1, round(period * rate)),
        "latency": design.link.latency,
        "latency_ticks": min(round(design.link.latency * rate), 2**31),
        "nudge": _nudge(flashed),
        "targets": _targets(flashed),
        "relay": design.relay,
        "halfway": _halfway(flashed),
    }
    return {path: _TEMPLATES.get_template(f"{path}.j2").render(values | more) for path in paths}


def timer_rate(period: float) -> float:
    """Counts a second of the Arduino timer with which a program keeps this period."""
    return 1e6 if period <= _LONGEST_IN_MICROSECONDS else 1e3


def clock(period: float) -> str:
    """The name of that timer."""
    return "micros" if timer_rate(period) == 1e6 else "millis"


def literal(raw: float, flashed: Flashed) -> str:
    """A raw value in C, of the design's format."""
    if flashed.format.fixed:
        return str(int(raw))
    return f"{np.float32(raw)!s}f" if flashed.format.name == "f32" else repr(float(raw))


def _halfway(flashed: Flashed) -> list[str]:
    """For each relay, an output that is below its `on`, and not below its `off`."""
    if flashed.design.relay is None:
        return []
    actuators = flashed.actuators
    middle = actuators.offset + (actuators.low + actuators.high) / 2
    return [literal(raw, flashed) for raw in (np.floor(middle) if actuators.whole else middle)]


def _targets(flashed: Flashed) -> list[tuple[int, list[str], list[str]]]:
    """The scenario's first targets: from which sample, raw, and in the plant's units."""
    if not flashed.design.followers:
        return []
    return [
        (
            min(sample, 2**32 - 1),
            [literal(raw, flashed) for raw in flashed.raw_targets(values)],
            [f"{value:g}" for value in values],
        )
        for sample, values in flashed.design.target_schedule[:_MOST_TARGETS]
    ]


def _nudge(flashed: Flashed) -> list[int] | list[float]:
    """A change of each reading, in counts, that is well within range and large enough to send."""
    design, sensors = flashed.design, flashed.sensors
    typical = np.abs(design.plant.C) @ design.scenario.start_box / sensors.unit
    counts = np.minimum(typical, np.minimum(sensors.range / 8, sensors.high))
    if flashed.format.fixed:
        return [int(count) for count in np.ceil(counts)]
    return [float(f"{count:.3g}") for count in (np.ceil(counts) if sensors.whole else counts)]
