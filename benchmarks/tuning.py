"""todkit's tuning beside SIMC's and AMIGO's, all at the same peak sensitivity.

    python benchmarks/tuning.py

The plants are the test batch of Åström and Hägglund (2004), from lag-dominant to delay-dominant.
Each rule gets its PI and its PID, and each of those is brought to the peak sensitivity in two ways:
by the delay that it is told, and by a factor on all gains. The best of these counts. The
errors and peaks come from python-control and a simulation, not from the tuner's own formulas.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import reduce

import control
import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

import todkit
from todkit.runtime.tuning import PEAK_SENSITIVITY, tune

Gains = tuple[float, float, float, float]
"""kp, ki, kd and the filter's time constant."""

FILTER_RATIO = 10
SAMPLES_IN_DELAY = 10


class Process:
    """Unit gain, real lags and a dead time, sampled ten times in the half rule's delay."""

    def __init__(self, lags: list[float], delay: float, integrating: bool = False) -> None:
        self.lags, self.integrating = sorted(lags, reverse=True), integrating
        self.delay = delay
        self.period = (delay + sum(self.lags[not integrating :]) / 2) / SAMPLES_IN_DELAY
        if delay:
            self.period = delay / max(1, round(delay / self.period))
        factors = [[lag, 1.0] for lag in lags] + [[1.0, 0.0]] * integrating
        self.denominator = reduce(np.polymul, factors)
        model = control.c2d(control.ss(control.tf(1, self.denominator)), self.period)
        self.z = np.exp(1j * np.geomspace(1e-5, np.pi, 4000))
        self.response = model(self.z) * self.z ** -round(delay / self.period)
        slowest = 8 * sum(lags) + 1200 * self.period
        self.times = np.arange(round(slowest / self.period)) * self.period
        self.step = control.step_response(model, self.times).outputs

    def __str__(self) -> str:
        lags = ["1/s"] * self.integrating + [f"{lag:.3g}" for lag in self.lags]
        return f"{', '.join(lags)}; {self.delay:g}"

    def law(self, gains: Gains, z: np.ndarray) -> np.ndarray:
        kp, ki, kd, filter = gains
        return (
            kp + ki * self.period / (z - 1) + kd * (z - 1) / ((filter + self.period) * z - filter)
        )

    def peak(self, gains: Gains) -> float:
        return float(1 / np.abs(1 + self.law(gains, self.z) * self.response).min())

    def load_error(self, gains: Gains) -> float:
        """The integral of |y| after a unit load, by convolution with the impulse response."""
        kp, ki, kd, filter = gains
        lag, change = np.array([filter + self.period, -filter]), np.array([1.0, -1.0])
        top = np.convolve(kp * change + [0, ki * self.period], lag) + kd * np.convolve(
            change, change
        )
        bottom = np.convolve(change, lag)
        impulse = np.diff(self.step, prepend=0)
        delayed = np.pad(impulse, (round(self.delay / self.period), 0))
        closed = np.convolve(top, delayed)[: len(impulse)]
        closed[:3] += bottom
        with np.errstate(all="ignore"):
            y = lfilter(bottom, closed, self.step)
            # What is left of a slow tail is known, since the signed integral is 1 / ki.
            error = self.period * np.abs(y).sum() + abs(1 / ki - self.period * y.sum())
        return float(error) if np.isfinite(error) else np.inf

    def half_rule(self, order: int) -> tuple[float, float, float, float]:
        """Skogestad's slope, two lags and delay. Half of the period counts as delay."""
        lags = [1e9] * self.integrating + self.lags + [0.0] * 3
        kept = [*lags[:order], 0.0]
        kept[order - 1] += lags[order] / 2
        delay = self.delay + lags[order] / 2 + sum(lags[order + 1 :]) + self.period / 2
        return (1.0 if self.integrating else 1 / kept[0]), kept[0], kept[1], delay

    def tangent(self) -> tuple[float, float, float]:
        """AMIGO's gain, lag and delay: from the steepest tangent, and the time to 63%."""
        if self.integrating:
            return 1e9, 1e9, self.delay + sum(self.lags) + self.period / 2
        slopes = np.diff(self.step) / self.period
        i = slopes.argmax()
        late = self.times[i] - self.step[i] / slopes[i]
        lag = np.interp(1 - np.exp(-1), self.step, self.times) - late
        return 1.0, lag, self.delay + late + self.period / 2


def parallel(kp: float, ti: float, td: float = 0.0) -> Gains:
    return kp, kp / ti, kp * td, td / FILTER_RATIO


def simc(process: Process, form: str, speed: float = 1.0) -> Gains:
    """Skogestad (2003), and its improvements for long delays by Grimholt and Skogestad."""
    slope, first, second, delay = process.half_rule(2 if form == "PID" else 1)
    if form == "improved PI" and not process.integrating:
        slope, first = 1 / (first + delay / 3), first + delay / 3
    if form == "improved PID":
        second = delay / 3
    horizon = 2 * delay / speed
    gain, ti = 1 / (slope * horizon), min(first, 4 * horizon)
    return parallel(gain * (1 + second / ti), ti + second, ti * second / (ti + second))


def amigo(process: Process, form: str, speed: float = 1.0) -> Gains:
    """Hägglund and Åström (2002, 2004). It has no parameter, so `speed` shortens its delay."""
    K, T, L = process.tangent()
    L /= speed
    if form == "PI":
        gain = (0.15 + (0.35 - L * T / (L + T) ** 2) * T / L) / K
        return parallel(gain, 0.35 * L + 13 * L * T**2 / (T**2 + 12 * L * T + 7 * L**2))
    ti = L * (0.4 * L + 0.8 * T) / (L + 0.1 * T)
    return parallel((0.2 + 0.45 * T / L) / K, ti, 0.5 * L * T / (0.3 * L + T))


def scaled(gains: Gains) -> Callable[[float], Gains]:
    return lambda factor: (*(factor * gain for gain in gains[:3]), gains[3])


def least_error(process: Process, knobs: list[Callable[[float], Gains]]) -> float:
    """The least error at any setting of any knob at which the peak crosses its limit."""
    errors, settings = [np.inf], np.geomspace(0.1, 20, 40)
    for knob in knobs:

        def excess(setting: float, knob: Callable[[float], Gains] = knob) -> float:
            return process.peak(knob(setting)) - PEAK_SENSITIVITY

        for i in np.flatnonzero(np.diff(np.sign([excess(each) for each in settings])) > 0):
            errors.append(process.load_error(knob(brentq(excess, *settings[i : i + 2]))))
    return min(errors)


def rules(process: Process, form: str) -> tuple[float, float]:
    forms = (form, f"improved {form}")
    knobs = [scaled(simc(process, each)) for each in forms]
    knobs += [lambda speed, each=each: simc(process, each, speed) for each in forms]
    others = [scaled(amigo(process, form)), lambda speed: amigo(process, form, speed)]
    return least_error(process, knobs), least_error(process, others)


def batch() -> Iterator[Process]:
    yield from (Process([T], 1) for T in (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50))
    yield from (Process([T, T], 1) for T in (0.05, 0.2, 0.5, 1, 2, 5, 10, 20))
    yield from (Process([1, T, T], 0) for T in (0.05, 0.2, 0.5, 2, 10))
    yield from (Process([1] * n, 0) for n in (3, 4, 6, 8))
    yield from (Process([1, a, a**2, a**3], 0) for a in (0.2, 0.5, 0.8))
    yield from (Process([1 - L], L, integrating=True) for L in (0.1, 0.5, 0.9))
    yield from (Process([T, 1 - L], L) for T in (2, 10) for L in (0.1, 0.7))


def main() -> None:
    print("| Lags; dead time | Ours | Peak | Error | SIMC PI | AMIGO PI | SIMC PID | AMIGO PID |")
    print("|---" * 8 + "|")
    ratios: dict[str, list[float]] = {"the better PI": [], "the best of all four": []}
    for process in batch():
        plant = {"time": "continuous", "period": process.period, "dead_time": process.delay}
        plant |= {"numerator": [1.0], "denominator": process.denominator}
        pid = tune(todkit.Design(name="batch", plant=plant)).design.controller.pid
        gains = (pid.kp, pid.ki, pid.kd, pid.filter)
        ours, theirs = process.load_error(gains), (*rules(process, "PI"), *rules(process, "PID"))
        cells = [f"{error:.4g}" for error in (process.peak(gains), ours, *theirs)]
        print(f"| {process} | {'PID' if pid.kd else 'PI'} | {' | '.join(cells)} |", flush=True)
        ratios["the better PI"].append(ours / min(theirs[:2]))
        ratios["the best of all four"].append(ours / min(theirs))
    for name, found in ratios.items():
        print(
            f"\nOurs over {name}, on {len(found)} plants: median {statistics.median(found):.3f}, "
            f"worst {max(found):.3f}"
        )


if __name__ == "__main__":
    main()
