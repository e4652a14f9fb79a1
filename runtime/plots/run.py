"""One run: time or step responses, and a raster of which sensor spoke when."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from todkit.runtime.arrays import Array
from todkit.runtime.plots.canvas import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    LARGEST,
    PALE_BLUE,
    RED,
    channel_labels,
    label,
    legend,
    narrow,
    plain_logarithms,
    state_labels,
    tidy,
    time_axis,
)

if TYPE_CHECKING:
    from todkit.runtime.simulation.trajectory import Trajectory

COLUMNS = 1000
"""A longer run is thinned to this many steps in time, keeping every peak and every burst."""

_MOST_WINDOWS = 60
"""More of a relay's pulses would merge into one block."""

MOST_NAMED = 10
"""With more lines the colours repeat, and a legend would mislead."""


def draw_run(
    figure: Figure,
    run: Trajectory,
    beside: Mapping[str, Trajectory] | None = None,
    bound: float | None = None,
) -> Figure:
    """|x| is drawn with that of each run `beside` it, and with the ultimate `bound`."""
    design = run.design
    signals = {"Readings y": (run.y, channel_labels(design.sensors))}
    if not np.array_equal(design.plant.C, np.eye(design.state_count)):
        signals["States x"] = (run.x, state_labels(design))
    signals["Inputs u"] = (run.u, channel_labels(design.actuators))
    heights = [1.3, *[1.3] * len(signals), 0.7, 0.15 + 0.16 * design.sensor_count]
    named = [len(names) for _, names in signals.values() if len(names) <= MOST_NAMED]
    legends = sum(0.16 * -(-count // 2) for count in [3, *named]) if narrow(figure) else 0
    figure.set_figheight(sum(heights) + 0.35 * len(heights) + 0.5 + legends)
    size, *panels, level, raster = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    _sizes(
        tidy(size, f"Distance from {'the target' if run.steps else 'the equilibrium'}, |x|"),
        run,
        beside or {},
        bound,
    )
    for axes, (title, (values, names)) in zip(panels, signals.items(), strict=True):
        _lines(tidy(axes, title), run.time, values, names, held=values is run.u)
    tidy(level, "Error level E").plot(
        *_thinned(run.time, run.level), color=GREY, linewidth=0.8, drawstyle="steps-mid"
    )
    edges = [design.trigger.lower, design.trigger.upper]
    level.set_yticks(edges, [f"{edge:.4g}" for edge in edges])
    _raster(tidy(raster, "Who spoke when"), run)
    return figure


def draw_steps(
    figure: Figure,
    run: Trajectory,
    beside: Mapping[str, Trajectory] | None = None,
    others: Sequence[Trajectory] = (),
) -> Figure:
    """Each sensor that has a target, with that of each run `beside` it; outputs; and messages.

    `others` are the same run on the other stated plants.
    Values are in the design file's units, offsets included. `run.steps` must not be empty.
    """
    design, runs = run.design, {"this run": run, **(beside or {})}
    watched = design.followers or (0,)
    heights = [*[1.9] * len(watched), 1.3, 0.15 + 0.16 * design.sensor_count]
    legends = 0.5 * len(heights) if narrow(figure) else 0
    figure.set_figheight(sum(heights) + 0.35 * len(heights) + 0.5 + legends)
    *panels, outputs, raster = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for column, (axes, sensor) in enumerate(zip(panels, watched, strict=True)):
        _response(tidy(axes, channel_labels(design.sensors)[sensor]), runs, sensor, column, others)
    applied, labels = run.u + design.actuators.offset, channel_labels(design.actuators)
    title = "Outputs"
    if design.relay is not None and run.samples > _MOST_WINDOWS * design.relay.window:
        starts = np.arange(0, run.samples, design.relay.window)
        lengths = np.diff(starts, append=run.samples)
        means = np.add.reduceat(applied, starts) / lengths[:, None]
        applied, title = np.repeat(means, lengths, axis=0), "Outputs, as each window's mean"
    _lines(tidy(outputs, title), run.time, applied, labels, held=True)
    _raster(tidy(raster, f"Who spoke when: {run.transmissions:,} of {run.sent.size:,}"), run)
    return figure


def _response(
    axes: Axes,
    runs: Mapping[str, Trajectory],
    sensor: int,
    column: int,
    others: Sequence[Trajectory],
) -> None:
    run = next(iter(runs.values()))
    sensors = run.design.sensors
    offset, target = sensors.offset[sensor], run.target[:, column]
    if sensors.wrap is not None and (wrap := sensors.wrap[sensor]):
        # The readings run on past a whole turn, so draw each target on their turn.
        ends = np.flatnonzero(np.diff(target, append=np.inf))
        turns = np.rint((run.y[ends, sensor] - target[ends]) / wrap)
        target = target + wrap * np.repeat(turns, np.diff(ends, prepend=-1))
    entries: list[tuple[Artist, str]] = []
    for name, each in runs.items():
        color, width, order = (BLUE, 1.4, 3) if each is run else (GREY, 0.9, 2)
        points = _thinned(each.time, each.y[:, sensor] + offset)
        entries.append((axes.plot(*points, color=color, linewidth=width, zorder=order)[0], name))
    for index, each in enumerate(others):
        points = _thinned(each.time, each.y[:, sensor] + offset)
        (line,) = axes.plot(*points, color=PALE_BLUE, linewidth=0.8, zorder=1)
        entries += [(line, "other plants")] * (index == 0)
    points = _thinned(run.time, target + offset)
    (line,) = axes.plot(*points, "--", color=GREEN, linewidth=1, drawstyle="steps-post")
    entries.append((line, "target"))
    marks: dict[str, Artist] = {}
    for step in (step for step in run.steps if step.sensor == sensors.names[sensor]):
        if step.cause == "load":
            marks["new load"] = axes.axvline(step.time, color=AMBER, linewidth=0.9, linestyle=":")
        elif step.settling_time > 0 and step.time + step.settling_time <= run.time.max(initial=0):
            k = round((step.time + step.settling_time) / run.design.plant.period)
            point = (run.time[k], target[k] + offset)
            (marks["settled"],) = axes.plot(*point, "o", color=GREEN, markersize=4, zorder=4)
    legend(axes, entries + [(artist, name) for name, artist in marks.items()])


def _sizes(
    axes: Axes, run: Trajectory, beside: Mapping[str, Trajectory], bound: float | None
) -> None:
    entries: list[tuple[Artist, str]] = []
    for name, each in {"this run": run, **beside}.items():
        with np.errstate(over="ignore"):
            norm = np.hypot.reduce(np.abs(each.error), axis=1)
        color, width, order = (BLUE, 1.4, 3) if each is run else (GREY, 0.9, 2)
        (line,) = axes.plot(*_thinned(each.time, norm), color=color, linewidth=width, zorder=order)
        entries.append((line, name))
    # An ideal loop's bound lies so far below any run that it would flatten the curves.
    if bound is not None and max(axes.dataLim.minposy / 1e4, 1 / LARGEST) < bound < LARGEST:
        line = axes.axhline(bound, color=GREEN, linestyle="--", linewidth=1)
        entries.append((line, "ultimate bound"))
    if (
        1 / LARGEST < axes.dataLim.ymax < np.inf
    ):  # a run that stays at the equilibrium has no logarithm
        axes.set_yscale("log", nonpositive="mask")
        plain_logarithms(axes.yaxis)
    if len(entries) > 1:
        legend(axes, entries)


def _lines(axes: Axes, time: Array, values: Array, labels: Sequence[str], held: bool) -> None:
    entries: list[tuple[Artist, str]] = []
    style = "steps-post" if held else "default"
    for i, name in enumerate(labels):
        points = _thinned(time, values[:, i])
        (line,) = axes.plot(*points, color=f"C{i}", linewidth=1.1, drawstyle=style)
        entries.append((line, name))
    if len(entries) <= MOST_NAMED:
        legend(axes, entries)


def _raster(axes: Axes, run: Trajectory) -> None:
    names = run.design.sensors.names
    for i in range(len(names)):
        times = _times(run, run.sent[:, i])
        axes.plot(times, np.full(len(times), i), "|", color=f"C{i}", markersize=8, mew=0.9)
    lost = run.sent & run.lost[:, None]
    if lost.any():
        times, rows = zip(
            *((time, i) for i in range(len(names)) for time in _times(run, lost[:, i])), strict=True
        )
        legend(axes, [(axes.plot(times, rows, "x", color=RED, markersize=4)[0], "lost")])
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    time_axis(axes, max(len(run.time), 1) * run.design.plant.period)


def _times(run: Trajectory, chosen: npt.NDArray[np.bool_]) -> Array:
    """Of the first chosen sample in each column."""
    samples = np.flatnonzero(chosen)
    _, first = np.unique(samples * COLUMNS // max(len(run.time), 1), return_index=True)
    return run.time[samples[first]]


def _thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """The lowest and highest sample of each column, in their order."""
    if len(time) > 2 * COLUMNS:
        step = -(-len(time) // COLUMNS)
        columns = np.pad(values, (0, -len(time) % step), mode="edge").reshape(-1, step)
        extremes = np.array([columns.argmin(axis=1), columns.argmax(axis=1)])
        kept = np.union1d(extremes + step * np.arange(len(columns)), [0, len(time) - 1])
        time, values = time[kept], values[kept]
    return time, np.where(np.abs(values) < LARGEST, values, np.nan)
