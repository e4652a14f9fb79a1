"""How fine and how noisy the logged readings are."""

import math

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.identify.rounding import digits

_SIGMAS = 3
"""Noise is stated as a bound. Gaussian noise passes this one in 3 readings of 1,000."""
_MOST_COUNTS = 1e6


def resolution_of(readings: Array) -> float | None:
    """The step of the grid that the readings lie on, though a logger may have rounded them."""
    gaps = np.diff(np.unique(readings))
    least = gaps.sum() / _MOST_COUNTS
    gaps = gaps[gaps > least / 1000]  # Closer values differ only by floating point's rounding.
    # The likeliest step is the commonest small gap. Sparse readings may all be several apart.
    small = np.quantile(gaps, 0.1)
    small = gaps[np.abs(gaps / small - 1) < 0.2].mean() if small in gaps else gaps.min()
    decimal = 10.0 ** np.arange(math.floor(math.log10(small)), math.log10(least), -1)
    for step, slack in (
        *((small / n, 0.15 / n) for n in (1, 2, 3, 4)),
        *((d, 0.01) for d in decimal),
    ):
        counts = np.rint(gaps / step)
        near = counts <= 8 if slack > 0.01 else counts > 0
        on_grid = (np.abs(gaps / step - counts) < slack) & (counts > 0)
        if step > least and near.sum() > len(gaps) / 3 and on_grid[near].mean() >= 0.9:
            exact = on_grid & near
            return digits(gaps[exact].sum() / counts[exact].sum(), 4)
    return None


def noise_of(readings: Array, residuals: Array, resolution: float, step: float) -> float:
    """A bound on the noise, beyond the `step` of the sensor's counts or of its reports.

    Second differences take out what is slow: the response from the readings, or the misfit from
    the residuals. Whichever leaves less is nearer to the noise.
    """
    variances = [np.mean(residuals**2)]
    for signal in (readings, residuals):
        squares = np.diff(signal, 2) ** 2 / 6
        variances.append(squares.clip(max=max(np.quantile(squares, 0.99), step**2)).mean())
    noise = _SIGMAS * math.sqrt(max(min(variances) - step**2 / 12, 0))
    return digits(max(noise, resolution / 4), 2)
