"""The stated plants as sampled frequency responses, and what a controller does on all of them."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design, Pid
from todkit.runtime.design.plant import Tolerance
from todkit.runtime.margins import Response, delay_range, plant_response

_PER_DECADE, _FINER = 70, 400
_SLOWEST = 1e-3
"""The grid starts this far below the slowest pole or delay, where the integral alone acts."""

_TIMES = 160
_ON_CIRCLE = 1e-9


class Family:
    """Frequencies are in radians a sample. Each row of `responses` is one plant, delay included.

    The rows sample the lags, the delay and the corners. The gain's tolerance needs no rows, since
    it only scales the loop.
    """

    def __init__(self, design: Design, per_decade: int = _PER_DECADE) -> None:
        self._design = design
        self.period = design.plant.period
        box = design.plant.tolerance or Tolerance()
        self.gain_tolerance = box.gain
        shortest, longest = delay_range(design)
        longest += max(design.link.interval / self.period - 1, 0)  # A report may wait to be seen.
        delays = _across(shortest, longest, per_decade)
        poles = np.linalg.eigvals(design.sampled[0][0]).astype(complex)
        self.angles = _grid(poles, longest, per_decade)
        self.z = np.exp(1j * self.angles)
        stretches = _across(1 - box.lags, 1 + box.lags, per_decade)
        models = product(range(1 + len(design.plant.corners)), stretches)
        plants = [design.plant_at(lags=lags, corner=corner) for corner, lags in models]
        self.responses = np.vstack([plant_response(plant, delays, self.z) for plant in plants])
        # A delay only shifts the response to a load, and the quadrature does better without it.
        self._prompt = self.responses * self.z ** np.tile(np.floor(delays), len(plants))[:, None]
        self._open_loop = np.prod(1 - poles[:, None] / self.z, axis=0) * (1 - 1 / self.z)

    @cached_property
    def finer(self) -> "Family":
        """For the last word on a gain, since a search finds its way between the frequencies."""
        return Family(self._design, _FINER)

    @cached_property
    def _transform(self) -> tuple[Array, Array]:
        return _cosine_transform(self.angles)

    def law(self, kp: float, ki: float, kd: float = 0.0, filter: float = 0.0) -> Response:
        """The kernel's PID: a forward sum, and a filtered backward difference."""
        z, period = self.z, self.period
        derivative = kd * (z - 1) / ((filter + period) * z - filter)
        return np.asarray(kp + ki * period / (z - 1) + derivative)

    def is_stable(self, law: Response) -> bool:
        """On the nominal plant, by the argument principle: each unstable pole turns by -pi."""
        characteristic = (1 + law * self.responses[0]) * self._open_loop
        return bool(np.angle(characteristic[1:] / characteristic[:-1]).sum() > -0.75 * np.pi)

    def largest_factor(self, law: Response, peak: float, most: float = math.inf) -> float:
        """The largest k up to `most` at which k `law` is stable within that peak sensitivity, or 0.

        |1 + k L| < 1 / peak is a quadratic in k, so each frequency of each plant rules out one
        interval. No loop changes its stability within a gap between those.
        """
        loops = (self.responses * law).ravel()
        square = loops.real**2 + loops.imag**2
        discriminant = loops.real**2 - square * (1 - peak**-2)
        near = (loops.real < 0) & (discriminant > 0)
        middle, half = -loops.real[near] / square[near], np.sqrt(discriminant[near]) / square[near]
        order = np.argsort(middle - half)
        gap_ends = np.append((middle - half)[order] / (1 + self.gain_tolerance), math.inf)
        beyond = np.maximum.accumulate((middle + half)[order] / (1 - self.gain_tolerance))
        gap_ends = np.minimum(gap_ends, most)
        for factor in gap_ends[np.append(0.0, beyond) < gap_ends][::-1]:
            if math.isfinite(factor) and self.is_stable(factor * law):
                return float(factor)
        return 0.0

    def peak_sensitivity(self, pid: Pid) -> float:
        loops = self.responses * self.law(pid.kp, pid.ki, pid.kd, pid.filter)
        nearest = -loops.real / np.maximum(np.abs(loops) ** 2, 1e-300)
        gain = np.clip(nearest, 1 - self.gain_tolerance, 1 + self.gain_tolerance)
        return float(1 / np.abs(1 + gain * loops).min())

    def load_error(self, law: Response, ki: float) -> float:
        """The worst integral of |error| after a unit step of load at the input.

        The signed integral is 1 / ki. Only what swings to the other side needs the response.
        """
        gain = 1 + self.gain_tolerance
        spectra = gain * self._prompt / ((1 + gain * self.responses * law) * (1 - 1 / self.z))
        times, cosine = self._transform
        other_side = np.maximum(-math.copysign(1, ki) * spectra.real @ cosine, 0)
        return 1 / abs(ki) + 2 * self.period * float(np.trapezoid(other_side, times).max())

    def kick(self, law: Response, direct: float) -> float:
        """The most that u moves for a reading's error of at most 1: the l1 norm of C / (1 + L).

        `direct` is the law's response in the first sample.
        """
        gains = 1 + self.gain_tolerance * np.array([-1, 1])[:, None, None]
        times, cosine = self._transform
        later = np.abs(((law / (1 + gains * self.responses * law)).real - direct) @ cosine)
        return abs(direct) + float((later[..., 0] / 2 + np.trapezoid(later, times)).max())

    def crossover(self) -> float:
        """Where the nominal plant lags by 135 degrees, in rad/s: near any good loop's bandwidth."""
        response = self.responses[0]
        slope = np.diff(np.log(np.abs(response[:2]))) / np.diff(np.log(self.angles[:2]))
        lag = -np.unwrap(np.angle(response / response[0])) - np.pi / 2 * slope
        late = np.flatnonzero(lag >= max(0.75 * np.pi, lag[0] + 0.1 * np.pi))
        return float(self.angles[late[0]] if late.size else np.pi / 2) / self.period


def _across(least: float, most: float, per_decade: int) -> list[float]:
    """The middle of a tolerance first, and then points up to both of its ends."""
    steps = [0, -1, 1] if per_decade < _FINER else [0, -1, -0.5, 0.5, 1]
    return [(least + most + step * (most - least)) / 2 for step in steps[: 1 + 4 * (least < most)]]


def _grid(poles: Response, delay: float, per_decade: int) -> Array:
    """Logarithmic up to the Nyquist frequency, and finer across each resonance."""
    rates = np.abs(1 - poles)
    slowest = _SLOWEST * min(rates[rates > 1e-6].min(initial=1), 1 / (1 + delay))
    if (rates <= 1e-6).any():
        slowest /= 10
    grid = np.geomspace(slowest, np.pi, round(per_decade * math.log10(np.pi / slowest)))
    ringing = poles[poles.imag > 0]
    widths = np.maximum(np.abs(1 - np.abs(ringing)), _ON_CIRCLE)
    turns = np.linspace(-1.5, 1.5, per_decade // 6 * 2)
    across = np.angle(ringing)[:, None] + widths[:, None] * np.tan(turns)
    return np.union1d(grid, across[(across > slowest) & (across < np.pi)])


def _cosine_transform(angles: Array) -> tuple[Array, Array]:
    """Samples k, and the matrix from Re E to e(k) = 2 / pi * integral of Re E cos(k angle).

    It is exact for an E that is linear between the angles, however fast the cosine turns.
    """
    times = np.unique(np.rint(np.geomspace(1, 0.1 / angles[0], _TIMES)))
    middles, widths = (angles[1:] + angles[:-1]) / 2, np.diff(angles)
    ramps = np.sin(np.outer(middles, times)) * np.sinc(np.outer(widths, times) / (2 * np.pi))
    return times, 2 / np.pi * np.diff(ramps, axis=0, prepend=0, append=0) / times
