"""How far the plant may be from its fit, and what the log leaves open.

Each share of the tolerance joins three things, as independent errors: a least value, three
standard errors of the fit, and the distance to every other model that fits as well or better.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.identify.fit import VISIBLE, Fit, regress, with_third_lag
from todkit.runtime.identify.rounding import digits

LEAST = {"gain": 0.15, "lags": 0.15, "dead_time": 0.25}
"""One test shows one day: supply, ambient and load all change."""
MOST = {"gain": 0.6, "lags": 0.6, "dead_time": 0.9}

_SIGMAS = 3
_RESPONSE = 4
"""Standard errors."""
WIDE = 0.3
"""More doubt about the gain than this calls for another test."""
_CRITICAL_PHASE = 140
"""Degrees of lag, near which a PID's loop is most sensitive to its plant."""
_POOR_FIT = 0.15
"""Of the output's standard deviation, left in the residuals beyond the noise."""


@dataclass(frozen=True)
class Doubt:
    fit: Fit
    """With its dead time raised, if no share of the fitted one could cover the doubt."""
    tolerance: dict[str, float]
    cautions: list[str]


def responds(fit: Fit) -> bool:
    """Whether the input explains more of the output than noise or a drift would."""
    others = fit.columns(fit.dynamics)[:, 1:]
    if fit.form.settled:
        others = np.ones((len(others), 1))
    left = regress(others, fit.simulator.outputs)[1]
    return bool(left @ left - fit.error > _RESPONSE**2 * fit.noise_level)


def doubt_of(fit: Fit, others: list[Fit], noise: float) -> Doubt:
    """`noise` is the rms error that the sensor alone would leave."""
    # A step is placed only to within a row, and a lag shorter than that cannot be seen.
    row = max(fit.simulator.record.interval, fit.simulator.cell)
    rivals, fitted = _rivals(fit, others), fit.dynamics.dead_time
    longest = fitted
    for _ in range(3):  # The loop is tuned for the longest dead time, which lowers its frequency.
        frequency = replace(fit.dynamics, dead_time=longest).frequency_at(_CRITICAL_PHASE, 1 / row)
        errors = _SIGMAS * _standard_errors(fit, frequency)
        gain, magnitude, seconds = np.hypot(errors, _distance(fit, rivals, frequency))
        longest = fitted + math.hypot(LEAST["dead_time"] * fitted, seconds, row / 2)
    # Where the response falls steeply, a small stretch of the lags moves it far.
    slope = np.diff(fit.dynamics.response(frequency * np.exp([0.5, -0.5])).real).item()
    lags = max(gain, magnitude / max(slope - fit.form.integrating, 1))
    bend = _bend(fit)
    cautions = [*_too_short(fit, gain), *_saturated(fit), *_misfit(fit, bend, noise)]
    if gain > WIDE and not cautions:
        cautions.append(
            "The log shows the gain only roughly, since the response is small beside the noise and "
            "the drift. Make a larger step, or several up and down."
        )
    if (least := longest / (1 + MOST["dead_time"])) > fitted:
        fit = replace(fit, form=replace(fit.form, least_dead_time=least)).refined()
    dead_time = fit.dynamics.dead_time
    shares = {
        "gain": math.hypot(LEAST["gain"], gain, bend, 0 if fit.form.order else magnitude),
        "lags": math.hypot(LEAST["lags"], lags, bend) if fit.form.order else 0.0,
        "dead_time": max(longest - dead_time, dead_time - fitted) / dead_time,
    }
    if over := [key for key in ("gain", "lags") if shares[key] > MOST[key]]:
        cautions.append(
            f"The doubt about the {' and the '.join(over)} is more than the {MOST['gain']:.0%} "
            "that is stated, so the real plant may well lie outside the certificate."
        )
    stated = {
        key: round(float(min(max(share, LEAST[key]), MOST[key])), 2)
        for key, share in shares.items()
        if share
    }
    return Doubt(fit, stated, cautions)


def _sensitivities(fit: Fit) -> Array:
    """How the output moves with each number of `shape`, with log gain, and with other weights."""
    times, step = fit.simulator.times, 1e-4
    nudged = (replace(fit, shape=fit.shape + step * unit) for unit in np.eye(len(fit.shape)))
    columns = fit.columns(fit.dynamics)
    slopes = [(fit.columns(each.dynamics, times) - columns) @ fit.weights / step for each in nudged]
    return np.column_stack([*slopes, fit.gain * columns[:, 0], columns[:, 1:]])


def _traits(fit: Fit, frequency: float) -> Array:
    """What the three shares stand for: log gain, and log magnitude and delay at that frequency."""
    gain, response = math.log(abs(fit.gain)), fit.dynamics.response(frequency)
    return np.array([gain, gain + float(response.real), -float(response.imag) / frequency])


def _standard_errors(fit: Fit, frequency: float) -> Array:
    """Of the traits, where the output may also drift.

    An estimate is a weighted sum of the readings, so its variance is the residuals' spectrum
    weighted by that of those weights.
    """
    from scipy.fft import dct

    simulator, count, step = fit.simulator, len(fit.shape), 1e-4
    J = _sensitivities(fit)
    if fit.form.settled and not fit.form.integrating:
        J = np.column_stack([J, simulator.times - simulator.start])
    nudged = (replace(fit, shape=fit.shape + step * unit).dynamics for unit in np.eye(count))
    moves = np.array([each.response(frequency) for each in nudged]) - fit.dynamics.response(
        frequency
    )
    gradients = np.zeros((3, J.shape[1]))
    gradients[1:, :count] = moves.real / step, -moves.imag / step / frequency
    gradients[:2, count] = 1
    sizes = np.linalg.norm(J, axis=0).clip(1e-300)
    weights = gradients / sizes @ np.linalg.pinv(J / sizes, rcond=1e-9)
    return np.asarray(np.sqrt(dct(weights, norm="ortho") ** 2 @ fit.spectrum))


def _rivals(fit: Fit, others: list[Fit]) -> list[Fit]:
    """The models that fit as well. A parameter more wins about one noise level by chance alone."""

    def allowed(rival: Fit) -> float:
        more = rival.form.parameters - fit.form.parameters
        return fit.error + fit.noise_level * (-4 * more if more > 0 else 2)

    pairs = [each for each in others if each.form == replace(fit.form, order=2)]
    models = (*others, *map(with_third_lag, pairs))
    return [each for each in models if each.error <= allowed(each) and each.gain * fit.gain > 0]


def _distance(fit: Fit, rivals: list[Fit], frequency: float) -> Array:
    """In each trait, to the furthest rival. If one integrates, the gain is not known at all."""
    distances = np.abs([_traits(each, frequency) - _traits(fit, frequency) for each in rivals])
    for distance, rival in zip(distances, rivals, strict=True):
        if rival.form.integrating != fit.form.integrating:
            distance[0] = rival.form.integrating
    return np.asarray(distances.max(axis=0))


def _bend(fit: Fit) -> float:
    """The share by which the gain clearly changes from the middle of the test to its ends, or 0.

    A term in the input's square stands for a curved actuator, and one in the output's square for
    losses that grow faster than the output, as radiation does.
    """
    simulator, record = fit.simulator, fit.simulator.record
    if len(record.inputs) + (record.before != record.inputs[0]) < 3:
        return 0.0  # After a single step, a bend cannot be told from a further lag.
    middle = (record.levels.min() + record.levels.max()) / 2
    squares = ((record.inputs - middle) ** 2 - (fit.form.before - middle) ** 2) / np.ptp(
        record.levels
    )
    terms = []
    if len(np.unique(record.levels)) > 2:
        terms.append(simulator.forced(fit.dynamics, simulator.area(squares)))
    if not fit.form.integrating:
        y = fit.outputs(simulator.edges[1:].clip(simulator.start))
        squares = (y - (y.min() + y.max()) / 2) ** 2 / np.ptp(y) / fit.gain
        terms.append(simulator.driven(fit.dynamics, squares - squares[0]))
    # A bend must halve the error, and by enough to be seen in a plot.
    plain = len(fit.residuals) * (VISIBLE * np.ptp(simulator.outputs)) ** 2
    J, bends = _sensitivities(fit), [(fit.error - max(fit.error / 2, plain), 0.0)]
    for term in terms:
        columns = np.column_stack([fit.gain * term, J])
        weights, left = regress(columns, fit.residuals)
        bends.append((float(left @ left), abs(weights[0])))
    return float(min(bends)[1])


def _too_short(fit: Fit, gain_doubt: float) -> list[str]:
    simulator, dynamics = fit.simulator, fit.dynamics
    if dynamics.integrating:
        return [
            "The output shows no sign of settling, so the plant is taken to integrate. If it does "
            "settle in the end, the log is too short to show the gain: hold a step until it does."
        ] * (simulator.record.moves < 2)
    slowest = sum(dynamics.lags) + dynamics.dead_time
    if simulator.span < 2 * slowest or (gain_doubt > WIDE and simulator.span < 5 * slowest):
        return [
            f"The log is too short to show the gain: it lasts {simulator.span:.4g} s, and the "
            f"plant takes about {digits(4 * slowest, 2):g} s to settle. From equilibrium, hold a "
            "step for that long, a smaller one if need be, and then step back."
        ]
    return []


def _saturated(fit: Fit) -> list[str]:
    """A reading that runs into its end at speed, and stays there, has been cut off.

    One that settles takes about three times as long over the last tenth as over the one before.
    """
    record = fit.simulator.record
    times, outputs = record.times, record.outputs
    band = max(np.ptp(outputs) / 10, 4 * record.change)
    for end in (outputs.max(), outputs.min()):
        away = np.abs(outputs - end)
        far = np.flatnonzero(away > 2 * band)
        pinned = np.flatnonzero(away[far[0] :] == 0) + far[0] if far.size else far
        if len(pinned) < max(len(outputs) / 20, 5):
            continue
        outer, inner = (np.flatnonzero(away[: pinned[0]] > n * band)[-1] for n in (2, 1))
        at_speed = times[pinned[0]] - times[inner] < 2.2 * (times[inner] - times[outer])
        goes_on = not fit.form.integrating or np.ptp(fit.outputs(times[pinned])) > band / 2
        if at_speed and goes_on and inner - outer > 1:
            return [
                f"{record.names[1]} saturates: it stays at {end:g}. The sensor or the plant has a "
                "limit there, which spoils the fit. Make a smaller step."
            ]
    return []


def _misfit(fit: Fit, bend: float, noise: float) -> list[str]:
    advice = "Test with small steps up and down around the target that you need."
    if bend > LEAST["gain"]:
        return [
            f"The plant is not linear: its gain changes by {min(bend, MOST['gain']):.0%} or more "
            f"across the test, and the tolerance is widened for that. {advice}"
        ]
    beyond_noise = math.sqrt(max(np.mean(fit.residuals**2) - noise**2, 0))
    if (share := beyond_noise / fit.simulator.outputs.std()) > _POOR_FIT:
        return [
            f"The fit is poor: beyond the noise, it misses by {share:.0%} of the output's spread. "
            f"The plant is not linear, or something other than the input moves it. {advice}"
        ]
    return []
