"""Whether a scenario is long enough to judge a loop by, and short enough to wait for."""

import math
import os

from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import warn
from todkit.runtime.simulation.actual_plant import ActualPlant
from todkit.runtime.simulation.closed_loop import Surroundings
from todkit.runtime.simulation.linear import delayed, linear_loop, radius

# The fewest time constants of the slowest mode that will do, and how many to ask for instead.
_TIME_CONSTANTS = (1.5, 4.0)
_TIME_CONSTANTS_TO_SETTLE = (6.0, 8.0)
_MARGINAL = 1e-10
_PATIENCE = 120.0
"""Seconds of work that call for a warning."""
_ENDLESS = 7 * 86400
_UNITS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60), ("s", 1))


def growth_rate(design: Design, plant: ActualPlant) -> float:
    """In 1/s, of the slowest mode under the last gain with every reading sent."""
    loop = linear_loop(design, design.controller.gains[-1], delayed(plant))
    rate = math.log(max(radius(loop.A), 1e-300))
    return 0.0 if abs(rate) < _MARGINAL else rate / plant.period


def needed_duration(design: Design, around: Surroundings, to_settle: bool = False) -> float | None:
    """A `scenario.duration` that shows what a stable loop does. None if the design's own will do.

    With `to_settle`, it must be long enough for a step to settle.
    """
    fewest, enough = _TIME_CONSTANTS_TO_SETTLE if to_settle else _TIME_CONSTANTS
    rate = growth_rate(design, around.plant)
    changed = around.stages.last_change * design.plant.period
    if rate >= 0 or -rate * (design.scenario.duration - changed) >= fewest:
        return None
    needed = changed - enough / rate
    unit = 10.0 ** (math.floor(math.log10(needed)) - 1)
    return float(f"{math.ceil(needed / unit) * unit:.2g}")


def rewards_silence(design: Design, around: Surroundings) -> bool:
    """Is the scenario too short for a plant that does not settle by itself?"""
    drifts = radius(around.plant.sampled[0]) > 1 - _MARGINAL
    return drifts and needed_duration(design, around) is not None


def remarks(
    design: Design, around: Surroundings, diverged: bool = False, unsettled: bool = False
) -> tuple[str, ...]:
    """What the figures of a simulation cannot show."""
    rate, duration, found = growth_rate(design, around.plant), design.scenario.duration, []
    if rate > 0 and not diverged:
        found.append(
            "The loop is unstable even if every reading is sent: a small error doubles every "
            f"{math.log(2) / rate:.3g} s. Either the scenario of {duration:g} s is too short to "
            "show it, or the ranges hold the swing."
        )
    elif needed := needed_duration(design, around, unsettled):
        after = " after its last change" if around.stages.last_change else ""
        found.append(
            f"The scenario of {duration:g} s is too short to judge this loop{after}: its slowest "
            f"mode has a time constant of {-1 / rate:.3g} s. Set scenario.duration to {needed:g} "
            "or more."
        )
    if design.link.drift:
        found.append("link.drift is not simulated: the period is exact. `todkit hil` has clocks.")
    if design.link.kind.slotted:
        found.append(
            "These runs compare the sensors in one place. On the bus a node may speak before it "
            "hears of a larger error, or to set its clock, so more is sent; `todkit hil` counts "
            "that."
        )
    return tuple(found)


def expected_seconds(design: Design, runs: int, threads: int) -> float:
    """From a count of operations, on a desktop's core. It may be out by a factor of 3."""
    states, sensors, actuators = design.state_count, design.sensor_count, design.actuator_count
    dynamics = design.controller.dynamics
    held = sensors + (0 if dynamics is None else len(dynamics.A))
    plant = 0.15 * states * (states + actuators + sensors)
    kernel = 10 + 4 * held + 0.5 * held * (held - sensors + actuators)
    kernel += 4 * sensors * max(design.plant.period / design.link.interval - 1, 0)
    return 1e-9 * (plant + kernel) * design.samples * runs / min(threads, cores(), runs // 32 + 1)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spoken(seconds: float) -> str:
    name, unit = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), _UNITS[-1])
    return f"{float(f'{seconds / unit:.2g}'):,.0f} {name}"


def warn_if_long(design: Design, runs: int, threads: int) -> None:
    if (seconds := expected_seconds(design, runs, threads)) >= _PATIENCE:
        warn(
            f"{runs:,} runs of {design.samples:,} samples will take about {spoken(seconds)} for "
            "each loop that is simulated; fewer runs or a shorter scenario.duration take less"
        )


def refuse_if_endless(design: Design, runs: int, threads: int, loops: int) -> None:
    """Refuse `loops` simulations that would together take over a week."""
    if (seconds := loops * expected_seconds(design, runs, threads)) > _ENDLESS:
        raise TodkitError(
            f"{runs:,} runs of {design.samples:,} samples would take about {spoken(seconds)}; "
            "reduce runs or scenario.duration. The means of 10,000 runs are good to about 1%"
        )
