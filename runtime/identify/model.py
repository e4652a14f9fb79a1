"""A process model, and its response to a logged input."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.identify.record import Record

_FEWEST_CELLS, _MOST_CELLS = 600, 8000
_APART = 1e-4
"""Equal poles are moved apart by this share, so that each mode can be simulated alone."""
_SILENCE = 3
"""On-change rows further apart than this many usual intervals get readings in between."""


@dataclass(frozen=True)
class Dynamics:
    """exp(-dead_time s) over (T s + 1) for each lag T, and over s if it is integrating.

    With `damping`, the first two lags are equal and stand for T^2 s^2 + 2 damping T s + 1.
    """

    lags: tuple[float, ...]
    dead_time: float
    integrating: bool = False
    damping: float | None = None

    @property
    def denominator(self) -> Array:
        factors = [[lag, 1.0] for lag in self.lags] + [[1.0, 0.0]] * self.integrating
        if self.damping is not None:
            factors[:2] = [[self.lags[0] ** 2, 2 * self.damping * self.lags[0], 1.0]]
        return reduce(np.convolve, map(np.array, factors))

    @property
    def poles(self) -> list[complex]:
        poles: list[complex] = [-(1 + _APART * i) / lag for i, lag in enumerate(self.lags)]
        if self.damping is not None:
            pole = complex(-self.damping, max(np.sqrt(1 - self.damping**2), _APART)) / self.lags[0]
            poles[:2] = [pole, pole.conjugate()]
        return poles + [0.0] * self.integrating

    def varied(self, lags: float, dead_time: float) -> "Dynamics":
        stretched = tuple(lags * lag for lag in self.lags)
        return replace(self, lags=stretched, dead_time=dead_time * self.dead_time)

    def response(self, frequency: Array | float) -> Array:
        """The logarithm of the frequency response, whose imaginary part is the unwrapped phase."""
        s = 1j * np.asarray(frequency)
        lags = sum(np.log(1 - s / pole if pole else s) for pole in self.poles)
        return np.asarray(-self.dead_time * s - lags)

    def frequency_at(self, degrees: float, highest: float) -> float:
        """Where the phase first lags by that much, in rad/s, or else `highest`."""
        frequencies = highest * np.geomspace(1e-7, 1, 700)
        return float(np.interp(degrees, -np.degrees(self.response(frequencies).imag), frequencies))


class Simulator:
    """The readings that a fit is to match, and the responses of any dynamics at their times.

    The input is averaged over each cell of an even grid. A dead time shifts the cells' edges, so
    it need not be a whole number of them, and the error changes smoothly with it. Where the log
    has more readings than the grid has cells, those of one cell are averaged.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self._areas: dict[float, Array] = {}
        times, outputs = (
            _with_silences(record) if record.on_change else (record.times, record.outputs)
        )
        self.start, self.span = float(times[0]), float(times[-1] - times[0])
        cells = int(np.clip(round(self.span / record.interval), _FEWEST_CELLS, _MOST_CELLS))
        self.cell = self.span / cells
        # The input may step before the first reading, and the plant is then already on its way.
        lead = min(max(self.start - record.input_times[0], 0), self.span)
        self.edges = self.start + self.cell * np.arange(-np.ceil(lead / self.cell), cells + 1)
        if len(times) > 2 * cells:
            _, block, counts = np.unique(
                (times - self.start) // self.cell, return_inverse=True, return_counts=True
            )
            times, outputs = (np.bincount(block, each) / counts for each in (times, outputs))
        self.times, self.outputs = times, outputs

    @cached_property
    def _knots(self) -> Array:
        steps = self.record.input_times
        return np.append(steps, max(steps[-1], self.edges[-1]) + self.cell)

    def area(self, inputs: Array) -> Array:
        """The integral of an input that takes these values at the log's steps."""
        return np.append(0, np.cumsum(inputs * np.diff(self._knots)))

    def area_from(self, before: float) -> Array:
        """That of the logged input's distance from its earlier value."""
        if before not in self._areas:
            self._areas[before] = self.area(self.record.inputs - before)
        return self._areas[before]

    def forced(self, dynamics: Dynamics, area: Array, times: Array | None = None) -> Array:
        """From equilibrium, for the input that has this `area` and is 0 before its first step."""
        cells = np.diff(np.interp(self.edges - dynamics.dead_time, self._knots, area)) / self.cell
        return self.driven(dynamics, cells, times)

    def driven(self, dynamics: Dynamics, cells: Array, times: Array | None = None) -> Array:
        """The sum of the modes, each with its residue, for an input with one value in each cell."""
        from scipy.signal import lfilter

        poles, total = dynamics.poles, np.zeros(len(self.edges))
        scale = np.prod([-pole for pole in poles if pole])
        for i, pole in enumerate(poles):
            if pole.imag < 0:
                continue
            residue = scale / np.prod([pole - other for other in poles[:i] + poles[i + 1 :]])
            share = np.expm1(pole * self.cell) / pole if pole else self.cell
            mode = lfilter([share], [1, -np.exp(pole * self.cell)], cells)
            total[1:] += (residue * mode).real * (2 if pole.imag else 1)
        return np.interp(self.times if times is None else times, self.edges, total)

    def free(self, dynamics: Dynamics, times: Array | None = None) -> list[Array]:
        """What a start away from equilibrium can add. For an integrator that is a steady slope."""
        since = (self.times if times is None else times) - self.start
        modes = [np.exp(pole * since) if pole else since / self.span for pole in dynamics.poles]
        return [
            m.imag if p.imag < 0 else m.real for m, p in zip(modes, dynamics.poles, strict=True)
        ]


def _with_silences(record: Record) -> tuple[Array, Array]:
    """A sensor that reports each change also tells, by its silence, that the output stayed put.

    That does not hold across an outage, or a gap after which the reading has jumped.
    """
    times, outputs = record.times, record.outputs
    spacing = max(_SILENCE * np.median(np.diff(times)), (times[-1] - times[0]) / _FEWEST_CELLS)
    between = np.arange(times[0], times[-1], spacing)
    last = np.searchsorted(times, between, side="right") - 1
    quiet = np.abs(np.diff(outputs)) <= 2.5 * record.change
    quiet &= np.diff(np.searchsorted(record.outages, times)) == 0
    between = between[(quiet & (np.diff(times) > spacing))[last]]
    every = np.sort(np.append(times, between))
    return every, np.interp(every, times, outputs)
