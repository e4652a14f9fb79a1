"""Fitting models to a record by their simulated output's error, and choosing among them.

The gain, the offset and the start enter linearly, so they are solved for at each trial of the
lags and the dead time (variable projection).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.identify.model import Dynamics, Simulator

_CLEARLY_BETTER = 0.06
"""Each further parameter must cut the rms error by this share, and by more than noise would."""

_LONGEST_LAG = 10
"""In lengths of the log, which cannot tell a longer one from an integrator."""
_EXACT = 1e-3
"""Of the output's range. Errors below this are the simulation's own, and decide nothing."""
_DAMPINGS = (0.01, 300.0)
VISIBLE = 0.005
"""Of the output's range. A start away from equilibrium, or a bend, that explains a smaller rms than
this is more likely to hide a drift."""
_FURTHEST_START = 3
"""In ranges of the output. Beyond that it is a guess at an equilibrium that was never near."""


@dataclass(frozen=True)
class Form:
    """What is assumed before any number is fitted."""

    order: int
    """The number of lags. Two may be an underdamped pair."""
    integrating: bool
    before: float
    """The input before the log's first row."""
    settled: bool
    """The plant was at equilibrium under that input."""
    offset: float | None = None
    """The output at equilibrium under that input, if it is known."""
    least_dead_time: float = 0.0

    @property
    def is_free(self) -> bool:
        """Nothing is assumed about the start."""
        return not self.settled and self.offset is None

    @property
    def parameters(self) -> int:
        start = 0 if self.settled else self.order + self.integrating
        return 2 + self.order + start + (self.offset is None)


@dataclass(frozen=True, eq=False)
class Fit:
    """y = offset + gain (forced response to u - before) + a free response."""

    simulator: Simulator
    form: Form
    shape: Array
    """The dead time in cells, and logarithms: of the sum of up to two lags, of their damping,
    and of a third lag."""

    @cached_property
    def dynamics(self) -> Dynamics:
        numbers, damping = np.exp(self.shape[1:]).tolist(), None
        if self.form.order >= 2:
            time, ratio = numbers[0] / (2 * numbers[1]), numbers[1]
            spread = ratio + math.sqrt(ratio**2 - 1) if ratio > 1 else 1
            numbers[:2], damping = (time * spread, time / spread), ratio if ratio < 1 else None
        dead_time = float(self.shape[0] * self.simulator.cell)
        return Dynamics(tuple(numbers), dead_time, self.form.integrating, damping)

    def columns(self, dynamics: Dynamics, times: Array | None = None) -> Array:
        simulator, form = self.simulator, self.form
        area = simulator.area_from(form.before)
        forced = simulator.forced(dynamics, area, times)
        free = [] if form.settled else simulator.free(dynamics, times)
        return np.array([forced, *free, *[np.ones(len(forced))] * (form.offset is None)]).T

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        wanted = self.simulator.outputs - (self.form.offset or 0)
        return regress(self.columns(self.dynamics), wanted)

    @property
    def weights(self) -> Array:
        """Of `columns`: the gain, the start, and the offset unless it is known."""
        return self._solved[0]

    @property
    def residuals(self) -> Array:
        return self._solved[1]

    @property
    def error(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    @property
    def equilibrium(self) -> tuple[float, float]:
        """An input and an output at which the plant stays put."""
        weights, form = self.weights, self.form
        output = float(weights[-1]) if form.offset is None else form.offset
        if form.integrating and not form.settled:
            return form.before - weights[1 + form.order] / self.simulator.span / self.gain, output
        return form.before, output

    @property
    def has_plausible_start(self) -> bool:
        if not self.form.is_free or self.form.integrating:
            return True
        transient = self.columns(self.dynamics)[:, 1:-1] @ self.weights[1:-1]
        simulator, size = self.simulator, np.abs(transient).max()
        # An output that is away from equilibrium is seen to move before the input does.
        record = simulator.record
        first_step = record.input_times[np.argmax(record.inputs != self.form.before)]
        wait = max(first_step - simulator.start, 0)
        seen = np.ptp(simulator.outputs[: np.searchsorted(simulator.times, first_step) + 1])
        expected = 0.3 * size * min(wait / sum(self.dynamics.lags), 1) ** 2
        return bool(seen >= expected and size < _FURTHEST_START * np.ptp(simulator.outputs))

    def outputs(
        self, times: Array, gain: float = 1, lags: float = 1, dead_time: float = 1
    ) -> Array:
        """The model's output, or with factors that of another plant in the tolerance."""
        columns = self.columns(self.dynamics.varied(lags, dead_time), times)
        columns[:, 0] *= gain
        return np.asarray(columns @ self.weights + (self.form.offset or 0))

    @cached_property
    def spectrum(self) -> Array:
        """The residuals' power for each term of their cosine transform, averaged over octaves.

        The fit has absorbed the slowest errors, so the power is never taken to fall towards them.
        """
        from scipy.fft import dct

        power = dct(self.residuals, norm="ortho") ** 2
        starts = self.form.parameters * 2 ** np.arange(math.ceil(math.log2(len(power))))
        starts = np.append(
            starts[:1].clip(max=len(power) // 2), starts[1:][1.5 * starts[1:] < len(power)]
        )
        widths = np.diff(starts, append=len(power))
        octaves = np.add.reduceat(power, starts) / widths
        octaves[0] += power[: starts[0]].sum() / widths[0]
        widths[0] += starts[0]
        exact = (_EXACT * np.ptp(self.simulator.outputs)) ** 2
        return np.repeat(np.maximum.accumulate(octaves[::-1])[::-1] + exact, widths)

    @property
    def noise_level(self) -> float:
        """The variance of a white noise that is as strong as the residuals at their worst.

        Slow errors do not average out, so with them a log holds fewer facts than it has rows.
        """
        return float(self.spectrum[0])

    def refined(self) -> "Fit":
        """The nearest least-squares fit."""
        from scipy.optimize import least_squares

        simulator, form = self.simulator, self.form
        lag = (math.log(simulator.cell / 20), math.log(_LONGEST_LAG * simulator.span))
        delay = (form.least_dead_time, form.least_dead_time + 0.8 * simulator.span)
        bounds = [np.divide(delay, simulator.cell), lag, np.log(_DAMPINGS), lag][: len(self.shape)]
        low, high = np.array(bounds).T
        unit = simulator.outputs.std()
        found = least_squares(
            lambda shape: replace(self, shape=shape).residuals / unit,
            np.clip(self.shape, low + 1e-3, high - 1e-3),
            bounds=(low, high),
            x_scale=[max(self.shape[0], 3), *np.ones(form.order)],
            ftol=1e-5,
            xtol=1e-5,
            max_nfev=100,
        )
        return replace(self, shape=found.x)


def regress(columns: Array, wanted: Array) -> tuple[Array, Array]:
    """The least-squares weights of columns in any units, and the residuals."""
    sizes = np.abs(columns).max(axis=0).clip(1e-300)
    weights = np.linalg.lstsq(columns / sizes, wanted, rcond=1e-9)[0] / sizes
    return weights, wanted - columns @ weights


def candidates(simulator: Simulator, output_before: float | None = None) -> list[Fit]:
    """A fit of each form that the record can decide."""
    fits: list[Fit] = []
    delays = _delays(simulator)
    lags = np.log(np.geomspace(2 * simulator.cell, 2 * simulator.span, 7))
    for form in _starts(simulator, output_before):
        first = _best(simulator, form, list(product(delays, lags)))
        fits += [first, _with_second_lag(first)]
        ramp = replace(form, order=0, integrating=True, offset=None)
        ramp = ramp if simulator.record.moves else replace(ramp, settled=True)
        fits.append(_best(simulator, ramp, list(product(delays))))
        late = max(fits[-1].shape[0], 2)
        shapes = [(late * (1 - s), math.log(late * s * simulator.cell)) for s in (0.3, 0.9)]
        fits.append(_best(simulator, replace(ramp, order=1), shapes))
    return fits


def simplest(fits: list[Fit]) -> Fit:
    """The plausible fit with the least error, after a charge for each parameter."""
    fits = [fit for fit in fits if fit.has_plausible_start] or fits
    closest = min(fits, key=lambda fit: fit.error)
    noise = closest.noise_level
    charge = np.clip(2 * noise / (closest.error + noise), _CLEARLY_BETTER, 4 * _CLEARLY_BETTER)

    def cost(fit: Fit, handicap: float = 0.0) -> float:
        return float(math.log(fit.error + noise + handicap) / 2 + charge * fit.form.parameters)

    visible = len(closest.residuals) * (VISIBLE * np.ptp(closest.simulator.outputs)) ** 2
    groups = ([fit for fit in fits if fit.form.is_free == free] for free in (False, True))
    finalists = (min(group, key=cost) for group in groups if group)
    return min(finalists, key=lambda fit: cost(fit, visible * fit.form.is_free))


def _with_second_lag(fit: Fit) -> Fit:
    """From a share of the dead time as a lag, and also from a pair that rings if that is near."""
    simulator, form, (delay, lag) = fit.simulator, replace(fit.form, order=2), fit.shape
    shapes = [(delay / 2, lag, 0.0)]
    for cells in max(delay, 2) * np.array([0.2, 0.7]):
        lags = np.array([math.exp(lag), cells * simulator.cell])
        shapes.append((delay - cells, *np.log([lags.sum(), lags.mean() / np.sqrt(lags.prod())])))
    damped = _best(simulator, form, shapes)
    times = np.log(np.geomspace(simulator.cell, simulator.span / 6, 30))
    ringing = (Fit(simulator, form, np.array([delay / 3, t - 0.9, -1.6])) for t in times)
    nearest = min(ringing, key=lambda each: each.error)
    best = damped
    if nearest.error < 4 * damped.error:
        best = min(damped, nearest.refined(), key=lambda each: each.error)
    # Light damping makes a narrow valley, in which the first search may stall.
    return best.refined() if best.dynamics.damping else best


def with_third_lag(fit: Fit) -> Fit:
    """A richer model than any that is offered, to show what the chosen one leaves out."""
    delay, *others = fit.shape
    cell = fit.simulator.cell
    shapes = [
        (delay - c, *others, math.log(c * cell)) for c in max(delay, 1) * np.array([0.3, 0.8])
    ]
    return _best(fit.simulator, replace(fit.form, order=3), shapes)


def _best(simulator: Simulator, form: Form, shapes: Sequence[tuple[float, ...]]) -> Fit:
    starts = (Fit(simulator, form, np.array([max(each[0], 0), *each[1:]])) for each in shapes)
    return min(starts, key=lambda fit: fit.error).refined()


def _starts(simulator: Simulator, offset: float | None) -> list[Form]:
    """How the test may have begun. One step in the first row cannot tell a start from a gain."""
    record, before = simulator.record, simulator.record.before
    if offset is None and not record.moves and not before and _starts_from_zero(simulator):
        return [Form(1, False, before, settled=False, offset=0.0)]
    forms = [Form(1, False, before, settled=True, offset=offset)]
    if record.input_before is None and offset is None and before:
        forms.append(Form(1, False, 0.0, settled=True, offset=offset))
    if record.moves or offset is not None:
        forms.append(Form(1, False, before, settled=False, offset=offset))
    return forms


def _starts_from_zero(simulator: Simulator) -> bool:
    """Whether the output is already moving in the first row, and was 0 a row or two earlier."""
    first, slope = simulator.outputs[0], (simulator.outputs[3] - simulator.outputs[0]) / 3
    return bool(0 < first * np.sign(slope) < 2 * abs(slope))


def _delays(simulator: Simulator) -> list[float]:
    """In cells. With a busy input the error has many minima, so the correlation's peak is added."""
    from scipy.signal import correlate

    record, cells = simulator.record, simulator.span / simulator.cell
    inputs = np.interp(simulator.edges, record.input_times, record.inputs)
    outputs = np.interp(simulator.edges, simulator.times, simulator.outputs)
    match = correlate(np.diff(outputs), np.diff(inputs), method="fft")[len(inputs) - 2 :]
    return [0, float(np.abs(match[: len(match) // 2]).argmax()), *np.geomspace(1, cells / 2, 9)]
