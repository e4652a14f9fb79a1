"""Whether a design's own start box and scenario keep the provisos of its claim.

A certificate is true whatever the scenario does. But a user who sees "certified" takes the run that
they wrote down for covered, so each way in which it is not gets a warning.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np

from todkit.runtime.design import Design

_MOST_SAMPLES = 200_000
"""Of the scenario that are run to look for flagged readings: some hundredths of a second."""


class Figures(Protocol):
    """Those of a certificate."""

    @property
    def start_region(self) -> tuple[float, ...] | None: ...
    @property
    def start_box_inside(self) -> bool | None: ...
    @property
    def any_start(self) -> bool | None: ...
    @property
    def readings_proven(self) -> bool | None: ...
    @property
    def setpoint_step(self) -> float | None: ...
    @property
    def first_step(self) -> float | None: ...


def broken_provisos(design: Design, figures: Figures) -> list[str]:
    """A sentence for each."""
    warnings, unreadable = list(_loads_beyond_the_stated(design)), None
    if figures.start_box_inside and not figures.readings_proven:
        unreadable = next(_unreadable_starts(design), None)
        warnings += [unreadable] if unreadable else []
    outside = [*_start(design, figures), *_targets(design, figures), *_load_changes(design)]
    if not figures.any_start:
        warnings += [f"The scenario is outside the certificate: {what}." for what in outside]
    own_start = "start" in design.scenario.model_fields_set
    if (outside or not figures.readings_proven) and (own_start or not unreadable):
        warnings += _flagged_readings(design)
    return warnings


def _unreadable_starts(design: Design) -> Iterator[str]:
    sensors = design.sensors
    if sensors.lowest is None or sensors.highest is None:
        return
    reach = np.max(np.abs(design.output_matrices) @ design.scenario.start_box, axis=0)
    low, high = sensors.offset - reach, sensors.offset + reach
    ends = np.zeros(len(reach)) == (0 if sensors.wrap is None else sensors.wrap)
    for i in np.flatnonzero(ends & ((low < sensors.lowest) | (high > sensors.highest))):
        yield (
            f"Part of scenario.start_box is outside the certificate: it takes {sensors.names[i]!r} "
            f"from {low[i]:g} to {high[i]:g}, but the claim needs every reading within "
            f"{sensors.lowest[i]:g} to {sensors.highest[i]:g}."
        )


def _start(design: Design, figures: Figures) -> Iterator[str]:
    """With a target the start region lies around an equilibrium, so only the box says anything."""
    start, box = np.abs(design.scenario.start), design.scenario.start_box
    in_region = not design.followers and np.all(start <= np.array(figures.start_region))
    if np.any(start > box) and not in_region:
        yield "scenario.start is beyond scenario.start_box"


def _targets(design: Design, figures: Figures) -> Iterator[str]:
    if not design.followers:
        return
    followers, period, wrap = list(design.followers), design.plant.period, design.sensors.wrap
    turn = np.zeros(len(followers)) if wrap is None else wrap[followers]
    schedule = [(0, design.sensors.offset[followers]), *design.target_schedule]
    for index, ((_, before), (sample, after)) in enumerate(pairwise(schedule)):
        turns = np.rint((after - before) / np.where(turn > 0, turn, np.inf))
        step = np.abs(after - before - turns * turn).max()
        name = "setpoint_step" if index else "first_step"
        if (limit := getattr(figures, name)) is not None and step > limit:
            yield f"at {sample * period:g} s the target moves by {step:g}, and {name} is {limit:g}"


def _load_changes(design: Design) -> Iterator[str]:
    schedule = design.load_schedule if design.disturbance is not None else ()
    changes = [k for (_, before), (k, after) in pairwise(schedule) if np.any(before != after)]
    if changes:
        time = changes[0] * design.plant.period
        yield f"the steady load changes at {time:g} s, and the claim is for one that stays constant"


def _loads_beyond_the_stated(design: Design) -> Iterator[str]:
    if (stated := design.disturbance) is None:
        return
    for time, *load in design.scenario.loads.tolist():
        if np.any((load < stated.lowest) | (load > stated.highest)):
            yield (
                f"The scenario is outside the certificate: its load at {time:g} s is beyond "
                "disturbance.steady."
            )
            return


def _flagged_readings(design: Design) -> Iterator[str]:
    """Only a run shows whether the loop overshoots the end of a sensor."""
    from todkit.runtime.simulation.trajectory import trajectory

    if design.sensors.lowest is None:
        return
    if design.samples > _MOST_SAMPLES:
        design = design.replace(scenario={"duration": _MOST_SAMPLES * design.plant.period})
    run = trajectory(design)
    for sample, i in np.argwhere(run.flagged)[:1]:
        yield (
            f"The scenario is outside the certificate: at {run.time[sample]:g} s the reading of "
            f"{design.sensors.names[i]!r} leaves its range, which the claim assumes none does."
        )
