"""How floating point gives up on hopeless numbers, kept apart from mistakes in the code.

SciPy raises `ValueError` both for a wrong shape and for an entry that has overflowed. So arrays
pass through `finite` on their way to it, and a `ValueError` is always a bug.
"""

import numpy as np
from scipy import linalg

from todkit.runtime.arrays import Array

NUMERICAL = (np.linalg.LinAlgError, FloatingPointError, OverflowError)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise FloatingPointError("a number has overflowed")
    return values


def lyapunov(A: Array, Q: Array) -> Array:
    """P with A' P A - P + Q = 0."""
    finite(np.abs(A).max() ** 2)
    return np.asarray(linalg.solve_discrete_lyapunov(A.T, finite(Q)))


def whitening(P: Array, floor: float) -> Array:
    """W with W' W near P, scaled to a largest eigenvalue of 1 and with none below `floor`."""
    values, vectors = np.linalg.eigh((P + P.T) / 2)
    return np.asarray(vectors * np.sqrt(np.maximum(values / values[-1], floor)) @ vectors.T)
