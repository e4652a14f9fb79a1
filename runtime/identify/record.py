"""A test as the fit needs it: the input's steps, and the output's readings."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.logs.reader import read_signals
from todkit.runtime.files.logs.signals import Signal
from todkit.runtime.identify.roles import input_and_output

_FEWEST_READINGS = 12
_LARGEST = 1e30
_SPIKE = 0.2
"""Of the output's range. A reading that far from those around it is a glitch, such as 85 °C."""
_GAP = 20
"""Times the interval of a log whose rows come at even times."""


@dataclass(frozen=True, eq=False)
class Record:
    """Times are seconds from the log's first row. The input holds each value until its next."""

    input_times: Array
    inputs: Array
    times: Array
    outputs: Array
    input_before: float | None = None
    """Before the first row, if that is known."""
    outages: Array = field(default_factory=lambda: np.zeros(0))
    """The times at which the log says that the output is unknown."""
    names: tuple[str, str] = ("input", "output")
    units: tuple[str, str] = ("", "")
    full_scale: float | None = None
    """The input goes from 0 to this, if the log says so."""
    has_switch: bool = False
    taken: dict[str, str] = field(default_factory=dict)
    """Where the time, the input and the output were found."""
    cautions: tuple[str, ...] = ()

    @cached_property
    def interval(self) -> float:
        """The usual time between readings, or between the closest of those sent on a change."""
        steps = np.diff(self.times)
        return float(np.quantile(steps[steps > 0], 0.1 if self.on_change else 0.5))

    @cached_property
    def on_change(self) -> bool:
        """Whether the rows come at uneven times, each after a move of about the same size."""
        steps, moves = np.diff(self.times), np.abs(np.diff(self.outputs))
        short, long = np.quantile(steps[steps > 0], (0.1, 0.9))
        return bool(long > 2.5 * short and np.mean(moves > 0) > 0.5) and (
            np.median(moves[steps >= long]) < 2.5 * np.median(moves[moves > 0])
        )

    @cached_property
    def change(self) -> float:
        """The smallest usual move between two readings."""
        moves = np.abs(np.diff(self.outputs))
        return float(np.quantile(moves[moves > 0], 0.25))

    @cached_property
    def moves(self) -> int:
        """How often the input changes after the first reading."""
        later = self.input_times[1:] > self.times[0] + self.interval / 2
        return int(np.count_nonzero(np.diff(self.inputs)[later]))

    @property
    def is_switched(self) -> bool:
        """Whether the input has two levels, as a relay's has: off and on, or many times each."""
        return len(np.unique(self.levels)) == 2 and (self.has_switch or self.moves > 5)

    @property
    def is_temperature(self) -> bool:
        return re.search("temp|°[CF]|℃", self.names[1] + self.units[1], re.IGNORECASE) is not None

    @property
    def before(self) -> float:
        """The input before the first row. If it is not known, the same as in that row."""
        return float(self.inputs[0]) if self.input_before is None else self.input_before

    @property
    def levels(self) -> Array:
        return np.append(self.inputs, self.before)

    def busiest(self, seconds: float) -> "Record":
        """The stretch of that length in which the input moves most."""
        moved = np.cumsum(np.abs(np.diff(self.inputs, prepend=self.before)))
        ends = np.searchsorted(self.input_times, self.input_times + 0.8 * seconds) - 1
        start = self.input_times[(moved[ends] - np.append(0, moved[:-1])).argmax()] - 0.1 * seconds
        read = slice(*np.searchsorted(self.times, [start, start + seconds]))
        first, last = np.searchsorted(self.input_times, [start, start + seconds])
        if read.stop - read.start < _FEWEST_READINGS:
            return self
        stepped = slice(max(first - 1, 0), last)
        return replace(
            self,
            input_times=self.input_times[stepped].clip(start),
            inputs=self.inputs[stepped],
            times=self.times[read],
            outputs=self.outputs[read],
            input_before=None if first else self.input_before,
        )


def read_record(
    path: Path,
    *,
    time: str | None = None,
    time_unit: float | None = None,
    input: str | None = None,
    output: str | None = None,
    steps: Array | None = None,
    input_before: float | None = None,
    actuator: tuple[float, float] | None = None,
) -> Record:
    """`steps` has rows of a time and the input from then on, for a log that has no input."""
    try:
        log = read_signals(path, time, time_unit)
        u, y = input_and_output(log.signals, input, output, has_input=steps is None)
        times, outputs = y.points
        input_times, inputs = u.points if u else np.asarray(steps).T
        loaded = _first_load(log.signals)
        times, outputs = times[times < loaded], outputs[times < loaded]
        input_times, inputs = input_times[input_times < loaded], inputs[input_times < loaded]
        if input_before is None and (log.is_klipper or u is None):
            input_before = 0.0
        if input_before is not None and input_times[0] > 0:
            input_times, inputs = np.append(0, input_times), np.append(input_before, inputs)
        outages, known = times[np.isnan(outputs)], np.isfinite(outputs)
        times, outputs, cautions = _without_spikes(times[known], outputs[known], y)
        if loaded < np.inf:
            cautions.append(f"The trace is used up to {loaded:g} s, where its load changes.")
        if actuator and ((inputs < actuator[0]) | (inputs > actuator[1])).any():
            inputs = inputs.clip(*actuator)
            cautions.append(
                "The input saturates: it goes beyond --actuator, and is taken to have been held at "
                "that limit. If the logged values did act, give the wider range."
            )
        input_times, inputs, more = _steps(input_times, inputs, u)
        record = Record(
            input_times,
            inputs,
            times,
            outputs,
            input_before,
            outages,
            names=(u.name if u else "input", y.name),
            units=(u.unit if u else "", y.unit),
            full_scale=1.0 if log.is_klipper else _full_scale(u),
            has_switch=u is not None and u.is_switch,
            taken={"time": log.clock, "input": u.name if u else "--steps", "output": y.name},
            cautions=(*cautions, *more),
        )
        _check_has_step(record)
    except TodkitError as error:
        raise TodkitError(f"{path}: {error}") from None
    return record


def _first_load(signals: list[Signal]) -> float:
    """When a load first changes in one of todkit's traces, which do not say where it acts."""
    traced = any(each.heading.startswith("u:") for each in signals)
    loads = (each.points for each in signals if traced and re.fullmatch(r"load\d+", each.heading))
    return min(
        (times[values != values[0]].min(initial=np.inf) for times, values in loads), default=np.inf
    )


def _full_scale(input: Signal | None) -> float | None:
    if input is None:
        return None
    if input.is_switch or set(input.points[1][:10_000].tolist()) == {0.0, 1.0}:
        return 1.0
    return 100.0 if "%" in input.heading + input.unit or input.words & {"pct", "percent"} else None


def _without_spikes(times: Array, values: Array, output: Signal) -> tuple[Array, Array, list[str]]:
    from scipy.ndimage import median_filter

    if len(np.unique(times)) < _FEWEST_READINGS:
        raise TodkitError(
            f"has {len(np.unique(times))} readings of {output.name!r}, and a fit needs at least "
            f"{_FEWEST_READINGS}"
        )
    smooth = median_filter(values, 5, mode="mirror")
    usual = np.quantile(np.abs(np.diff(values)), 0.8)
    spikes = np.abs(values - smooth) > max(_SPIKE * np.ptp(smooth), 10 * usual)
    if not spikes.any():
        return times, values, []
    first = f"{values[spikes][0]:g} at {times[spikes][0]:g} s"
    caution = f"Spikes in {output.name} were left out, {spikes.sum():,} in all, from {first}."
    return times[~spikes], values[~spikes], [caution]


def _steps(times: Array, values: Array, input: Signal | None) -> tuple[Array, Array, list[str]]:
    """Only the rows in which the input changes. It is taken to hold while it is unknown."""
    known, cautions = np.isfinite(values), []
    if not known.any():
        raise TodkitError("has no value of the input")
    after_outage = np.append(False, ~known[:-1])[known]
    times, values = times[known], values[known]
    changes = np.append(True, np.diff(values) != 0)
    waits = np.diff(times, prepend=times[0])
    short, long = np.quantile(waits, (0.05, 0.95))
    after_gap = (waits > _GAP * long) & (long < 1.2 * short)
    unsure = (changes & (after_outage | after_gap))[1:]
    if input is not None and unsure.any():
        cautions.append(
            f"{input.name} changed during a gap in the log. The change is taken to be at the "
            f"gap's end, {times[1:][unsure][0]:g} s. If it was earlier, the fit is wrong."
        )
    return times[changes], values[changes], cautions


def _check_has_step(record: Record) -> None:
    input, output = record.names
    if max(np.abs(record.levels).max(), np.abs(record.outputs).max(), record.times[-1]) > _LARGEST:
        raise TodkitError(f"has numbers above {_LARGEST:g}; scale them, or leave out those rows")
    early = record.inputs[record.input_times < record.times[-1]]
    if (early == record.before).all():
        raise TodkitError(
            f"has no step: {input} is {record.before:g} in every row. If it had another value "
            "before the first, give --input-before. Otherwise log a test in which it steps"
        )
    if not np.ptp(record.outputs):
        raise TodkitError(f"shows no response: {output} is {record.outputs[0]:g} in every row")
