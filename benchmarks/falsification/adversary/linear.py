"""The loop without trigger, rounding or saturation: its equilibrium, and which way to push it."""

import math
from functools import cached_property

import numpy as np

from falsification.rig.statement import Plant, Statement
from todkit.runtime.arrays import Array
from todkit.runtime.rounding.flashed import Flashed

_LONGEST_PLAN = 1200


class Linear:
    """z+ = closed z + from_reading (the readings' error), on one plant at a constant latency.

    z is [x, the controller's state in counts, the earlier inputs with the oldest first].
    """

    def __init__(self, stated: Statement, flashed: Flashed, plant: Plant, late: float) -> None:
        self._stated, self._flashed, tables = stated, flashed, flashed.tables
        self._model, self.C, history = plant.model, plant.C, stated.history
        self._gain = _real(tables.gain[0], tables.gain_shift[0])
        self._dynamics = _real(tables.dynamics, tables.dynamics_shift)
        n, nc, nu, ny = stated.states, len(self._dynamics), len(self._gain), len(self.C)
        x, state, queue = np.split(np.eye(n + nc + history * nu), [n, n + nc])

        delay = float(stated.input_delay + plant.dead_time + late * stated.latency)
        whole, newer = stated.holds(self._model, np.array([1, 1 - delay % 1]))
        by_age = np.zeros((history + 2, n, nu))
        by_age[math.floor(delay)] = newer[:, n : n + nu]
        by_age[math.floor(delay) + 1] = (whole - newer)[:, n : n + nu]
        free = x.T @ whole[:, :n] @ x + queue[:-nu].T @ queue[nu:]
        for age in range(1, history + 1):
            free += x.T @ by_age[age] @ queue[len(queue) - age * nu :][:nu]
        from_u = x.T @ by_age[0] + (queue[-nu:].T if history else 0)
        law = from_u @ (flashed.actuators.unit[:, None] * self._gain) + state.T @ self._dynamics
        self.from_reading = law[:, :ny] / flashed.sensors.unit
        self.closed = free + state.T @ state + law[:, ny:] @ state + self.from_reading @ self.C @ x
        self._pulls = np.hstack([x.T, state.T, from_u, self.from_reading])

    @cached_property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.closed)).max())

    @property
    def memory(self) -> int:
        """The samples in which it forgets a push."""
        return int(np.clip(6 / max(1 - self.radius, 1e-9), 40, _LONGEST_PLAN))

    def looseness(self, outputs: Array) -> float:
        """How far errors of 1 in the readings can take these rows over x."""
        pulls = self.plan(outputs)[:, -len(self.C) :]
        return float(np.abs(pulls).sum()) if self.radius < 1 else math.inf

    def equilibrium(self, working: Array, steady: Array) -> Array:
        """z, under a working set point in counts and a steady load."""
        stated, flashed, tables = self._stated, self._flashed, self._flashed.tables
        n, nc, nu, ny = stated.states, len(self._dynamics), len(self._gain), len(self.C)
        if not (working.any() or steady.any()):
            return np.zeros(len(self.closed))
        centre, bias = np.zeros(ny), np.zeros(nu)
        if len(working):
            centre = _real(tables.rest, tables.rest_shift) @ working
            bias = _real(tables.feedforward, tables.feedforward_shift) @ working
        x, state, u, one = np.split(np.eye(n + nc + nu + 1), [n, n + nc, n + nc + nu])
        y = self.C / flashed.sensors.unit[:, None] @ x - centre[:, None] * one
        moved = self._model @ np.vstack([x, u, steady[:, None] * one]) - x * (not stated.continuous)
        law = self._gain @ np.vstack([y, state]) + bias[:, None] * one
        law = flashed.actuators.unit[:, None] * law - u
        rows = np.vstack([moved, self._dynamics @ np.vstack([y, state]), law])
        rows /= np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        found = np.linalg.solve(rows[:, :-1], -rows[:, -1])
        return np.concatenate([found[: n + nc], *[found[n + nc :]] * stated.history])

    def plan(self, aims: Array) -> Array:
        """For each row over x in turn, the pulls that take the loop furthest along it at the end
        of a block: the impulse response, run backwards."""
        rows = np.pad(aims, ((0, 0), (0, len(self.closed) - aims.shape[1])))[:, None]
        power = self._calmed
        while rows.shape[1] < self.memory:
            rows, power = np.hstack([rows, rows @ power]), power @ power
        return np.vstack(rows[:, self.memory - 1 :: -1]) @ self._pulls

    def greed(self, form: Array) -> Array:
        """The pull that most increases z' form z in the next sample."""
        return np.asarray(self._pulls.T @ form @ self.closed)

    def energy(self, scale: Array) -> Array:
        """The form that sums |x / scale|^2 over all that is to come."""
        form = np.diag(np.pad((scale.max() / scale) ** 2, (0, len(self.closed) - len(scale))))
        power = self._calmed
        for _ in range(self.memory.bit_length()):
            form, power = form + power.T @ form @ power, power @ power
        return form

    @property
    def _calmed(self) -> Array:
        return self.closed / max(1, self.radius * 1.001)


def _real(factors: Array, shifts: Array) -> Array:
    return np.asarray(factors * 2.0 ** -shifts[:, None])
