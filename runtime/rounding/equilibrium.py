"""The nominal loop's equilibrium at a target: what each sensor reads, and the u to feed forward."""

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design

_NOTHING = 1e-9
_DIGITS = 12


def equilibrium(design: Design) -> tuple[Array, Array]:
    """The readings and the feedforward for each unit of each target, in the plant's units.

    There every held value is 0, so u is the feedforward plus what the controller's integrators
    hold. They take up all that they can, and the least feedforward does what is left.
    """
    plant, followers = design.plant, list(design.followers)
    nx, nu, nt = design.state_count, design.actuator_count, len(followers)
    if not nt:
        return np.zeros((design.sensor_count, 0)), np.zeros((nu, 0))
    drift = plant.A - np.eye(nx) * (plant.time == "discrete")
    still = np.block([[drift, plant.B], [plant.C[followers], np.zeros((nt, nu))]])
    rows, columns = equilibrate(still)
    scaled = rows[:, None] * still * columns
    point = np.linalg.pinv(scaled)[:, nx:] * rows[nx:]  # [x, u] / columns
    free, held = _null_space(scaled), _integrated(design) / columns[nx:, None]
    ways = np.hstack([free[nx:], -held / np.maximum(np.linalg.norm(held, axis=0), 1e-300)])
    moves = -np.linalg.pinv(np.where(np.abs(ways) > _NOTHING, ways, 0), _NOTHING) @ point[nx:]
    fed = point[nx:] + ways @ moves
    point += free @ moves[: free.shape[1]]
    least = _NOTHING * np.abs(point).max(axis=0)
    outputs = plant.C * columns[:nx]
    readings = outputs @ point[:nx]
    readings[np.abs(readings) <= np.abs(outputs).max(axis=1, keepdims=True) * least] = 0
    readings[followers] = np.eye(nt)
    return _rounded(readings), _rounded(np.where(np.abs(fed) > least, fed, 0) * columns[nx:, None])


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Scales for the rows and the columns, so that a small unit is not taken for a lost rank."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(8):
        largest = np.abs(rows[:, None] * matrix).max(axis=0)
        columns = 1 / np.where(largest > 0, largest, 1)
        largest = np.abs(matrix * columns).max(axis=1)
        rows = 1 / np.where(largest > 0, largest, 1)
    return rows, columns


def _integrated(design: Design) -> Array:
    """A column for each u that the controller's state can hold with no error."""
    if design.controller.dynamics is None or design.sampled_dynamics is None:
        return np.zeros((design.actuator_count, 0))
    A = design.sampled_dynamics[0]
    return np.asarray(design.controller.dynamics.C @ _null_space(A - np.eye(len(A))))


def _null_space(matrix: Array) -> Array:
    _, sizes, right = np.linalg.svd(matrix)
    return np.asarray(right[np.count_nonzero(sizes > 1e-12 * max(sizes[0], 1)) :].T)


def _rounded(matrix: Array) -> Array:
    """So that the last bits of the linear algebra do not reach the header."""
    return np.array([[float(f"{a:.{_DIGITS}g}") + 0.0 for a in row] for row in matrix])
