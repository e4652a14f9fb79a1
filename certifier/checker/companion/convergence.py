"""The difference between a run and its companion dies out: inequality (18) for a cell.

    z+ = A z + G w,     each input bounded by the signals:  |w_i| <= sum over s of N_is |signal_s|

Saturation is at the middle of its sector, and the rest of it is an input. For any positive `sizes`
p, Cauchy-Schwarz gives |w_i|^2 <= (N p)_i sum of N_is |signal_s|^2 / p_s. The age of a reading
keeps such a bound only in a sum over time, which is enough (an integral quadratic constraint). With
a weight on each input, the S-procedure leaves one matrix to be positive definite.

The nominal loop is the middle of the cell, and the cell's spread is one more input. With all of
saturation, a proof may instead have one P for each extreme C, and so for each extreme gain. For the
same u, the loop's signals are then a mix of those loops' signals, and the supply is convex in them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.companion.cell import Cell, middle
from todkit.certifier.checker.companion.errors import slices
from todkit.certifier.checker.exact import (
    Exact,
    InequalityFails,
    Rationals,
    Rejected,
    eye,
    field,
    length,
    positive_definite,
    require,
    root_above,
    rounded_up,
    solution_above,
    zeros,
)
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, norms, row_reach

MOST_STATES = 400
MOST_MATRICES = 8
HELD_RESERVE = 1 + Fraction(1, 64)
"""The held values' error may be this much larger, squared, to leave room for that of a start."""

_NONE = Fraction(0)
_MOST_FADING = Fraction(2)
_THOUSANDTH = Fraction(1, 1000)
_YOUNG = Fraction(1, 8)
"""(a + b)^2 <= (1 + this) a^2 + (1 + 1 / this) b^2, for what a start adds to the norm."""


class System:
    """z = [x, the controller's state, the earlier inputs and the earlier outputs, newest first].
    If u changes within a sample, z ends with the last `stored`, and the last sample's part of v
    that was due to the controller's state.

    `bounds` is N, over the rows of `Signals` and one more for |F x|. Its row for the constant is
    the companion's business, and the last ones are still to be replaced by the slope.
    """

    def __init__(self, cell: Cell, saturation: Fraction, apart: bool = False) -> None:
        """Saturation takes up to this share of v. With `apart`, each extreme C has a step."""
        self.cell, self._saturation, errors, loop = cell, saturation, cell.errors, cell.loop
        (step, step_spread), (C, C_spread) = (
            middle(cell.steps),
            middle(np.concatenate(cell.outputs)),
        )
        signals = errors.signals
        bounds = {
            "mismatch": cell.mismatch + cell.given @ step_spread.T,
            "in_state": errors.in_state,
            "output_error": cell.output_error + signals["x"] @ C_spread.T * (not apart),
            "held": errors.held,
            "in_output": errors.in_output,
            "applied": errors.applied,
            "late": cell.latency.stepped,
            "stored": cell.latency.stored,
            "cut": signals["output"] * saturation / 2,
        }
        self.inputs = slices({name: bound.shape[1] for name, bound in bounds.items()})
        self.bounds = rounded_up(np.hstack(list(bounds.values())))
        (ny, nx), nu = C.shape, len(loop.output_bias)
        self._lengths = [nx, len(loop.firmware.dynamics), cell.oldest * nu, cell.ages.nominal * ny]
        self._lengths += [nu * bool(cell.lateness)] * 2
        self.size = sum(self._lengths)
        require(self.size <= MOST_STATES, "the loop has too many states to check")
        self.memory = cell.ages.memory + (cell.oldest + 1) * bool(cell.lateness)

        closed = [self._closed(step, each) for each in (cell.extreme_outputs if apart else [C])]
        self.steps = np.array([step for step, _ in closed])
        """Each [A, G]."""
        self.newest_y = np.vstack([each.pop("newest_y") for _, each in closed])
        self.rows = np.array(
            [np.vstack([*map(np.concatenate, each.values())]) for _, each in closed]
        )
        """Over [z, w]. A signal is at most the length of the rows that `owners` gives it."""
        numbers = {name: np.arange(signals.count)[rows] for name, rows in signals.rows.items()}
        numbers["performance"] = np.full(len(loop.F), signals.count)
        groups = closed[0][1].items()
        self.owners = np.concatenate([np.tile(numbers[name], len(rows)) for name, rows in groups])

    def _closed(self, step: Rationals, C: Rationals) -> tuple[Rationals, dict[str, Rationals]]:
        """[A, G], and for each signal a stack of rows."""
        cell, firmware, ny = self.cell, self.cell.loop.firmware, len(C)
        everything, nu = eye(self.size + self.bounds.shape[1]), len(firmware.actuator_high)
        x, state, earlier_u, earlier_y, stored, last, inputs = np.split(
            everything, np.cumsum(self._lengths)
        )
        w = {name: inputs[where] for name, where in self.inputs.items()}
        y = np.vstack([_times(C, x) + w["output_error"], earlier_y])
        held = np.vstack([y[-ny:] + w["held"], state])
        v = _times(firmware.gains[0], held) + w["in_output"]
        cut = v * (self._saturation / 2) + w["cut"]
        u = np.vstack([v - cut + w["applied"], earlier_u])
        acting = u.reshape(-1, nu, len(everything))[cell.newest :]
        late = w["late"] + w["stored"] - stored if len(stored) else w["late"]
        given = np.vstack([x, acting[-1], *(acting[:-1] - acting[1:]), late])
        kept = _times(firmware.gains[0][:, ny:], state)[: len(last)]
        unwound = 0 if firmware.antiwindup is None else _times(firmware.antiwindup, cut)
        ahead = [
            _times(step[:, : len(given)], given) + w["mismatch"],
            state + _times(firmware.dynamics, held) - unwound + w["in_state"],
            *(u[:-nu], y[:-ny], w["stored"][: len(stored)], kept),
        ]
        return np.vstack(ahead), {
            "newest_y": y[None, :ny],
            "x": x[None],
            "state": state[None],
            "y": y[None, -ny:],
            "speed": _times(cell.speed, x)[None],
            "creep": np.array([kept - last if len(last) else 0 * v]),
            "oldest": acting[-1:],
            "acting": acting,
            "output": v[None],
            "performance": _times(cell.plant.performance_matrix * cell.scales[1], x)[None],
        }

    def derived(self, age: Fraction, steepness: Fraction) -> Rationals:
        """`Cell.derived`, over the other signals alone. The slope depends a little on itself."""
        first, bounds = self.cell.errors.signals.derived, self.cell.derived(age, steepness)
        own = bounds[first:].copy()
        own[:, : -len(self.cell.loop.C)] *= _MOST_FADING  # it does so in earlier samples
        solved = zeros(*bounds.shape)
        for row in 1 + np.flatnonzero(bounds[1:first].any(axis=1)):
            if (found := solution_above(own.T, bounds[row])) is None:
                raise Rejected("the errors feed back on themselves within a sample")
            solved[row] = found
        return solved

    def gains(self, derived: Rationals, fading: Fraction, noise: Fraction = _NONE) -> Rationals:
        """N, with a row for each signal and then one for |F x|, and a column for each input.

        All but saturation may depend on earlier samples, and so count `fading` times. With `noise`,
        the noise w of the l2-gain is at most that times |F x|.
        """
        cell, rows = self.cell, self.cell.errors.signals.rows
        N = self.bounds + derived @ self.bounds[rows["age"].start :]
        N[rows["one"]] = N[rows["age"].start :] = 0
        N[:, : self.inputs["cut"].start] *= fading
        loop, performance = cell.loop, zeros(1, N.shape[1])
        if noise:  # a reading is used again for as long as frames are lost
            repeats = root_above(Fraction(loop.stated.max_lost + 1), 2)
            spread = 1 + loop.firmware.weight * loop.highest_level
            sizes = np.array([length(row) for row in loop.D], dtype=object)
            performance[0, self.inputs["held"]] = noise * repeats * spread * sizes
        return rounded_up(np.vstack([N, performance]))

    def fading(self, contraction: Fraction) -> Fraction:
        """A bound on contraction^-memory: earlier samples count for more in a weighted sum."""
        lost = self.memory * (1 - contraction)
        require(
            lost <= 1 - 1 / _MOST_FADING, "the contraction is too fast for the age of the readings"
        )
        return 1 / (1 - lost)


@dataclass(frozen=True, eq=False)
class Dissipation:
    """z' P z falls by `contraction`^2 a sample, but for what the readings' ages hold back."""

    system: System
    forms: list[Lyapunov]
    """One for each step of the system."""
    weights: Rationals
    """Of the inputs."""
    steepness: Fraction
    """Of the bound on the relative error, which the companion's proof must share."""

    @property
    def contraction(self) -> Fraction:
        return Fraction(self.forms[0].contraction[0])

    @cached_property
    def _start_weights(self) -> Rationals:
        """What an error of the held values in the first samples adds to the norm, for each count.

        (a + b)^2 <= r a^2 + b^2 r / (r - 1), with r the reserve.
        """
        system = self.system
        weights = self.weights[system.inputs["held"]] * system.memory
        weights = weights * HELD_RESERVE / (HELD_RESERVE - 1) * system.fading(self.contraction) ** 2
        return np.array([root_above(Fraction(a), 2) for a in weights], dtype=object)

    @cached_property
    def peaks(self) -> Rationals:
        """Bounds on each of `Signals` at all times, for a difference that starts at a norm of 1.
        They fall by `contraction` a sample.

        P may hardly weigh an earlier output. So `y` is also bounded as it was when it was new.
        """
        system, cell, fading = self.system, self.system.cell, self.system.fading(self.contraction)
        signals, on_held = cell.errors.signals, cell.loop.firmware.gains[0][:, : len(cell.loop.C)]
        y, v = (
            np.isin(system.owners, range(signals.count)[signals.rows[n]]) for n in ("y", "output")
        )
        rows, through = system.rows.copy(), zeros(signals.count, signals.count)
        rows[:, v] -= on_held @ rows[:, y]
        rows[:, y] = system.newest_y * fading
        through[signals.rows["output"], signals.rows["y"]] = abs(on_held)
        return np.minimum(self._peaks(system.rows, 0 * through), self._peaks(rows, through))

    def _peaks(self, stack: Rationals, through: Rationals) -> Rationals:
        """If each signal is at most its rows of the stack, plus `through` times the signals."""
        system, cell, n = self.system, self.system.cell, self.system.size
        count, rows = cell.errors.signals.count, cell.errors.signals.rows
        fading, derived = (
            system.fading(self.contraction),
            system.derived(cell.ages.peak, self.steepness),
        )
        N, first = system.gains(derived, fading)[:-1], zeros(len(self.weights))
        first[system.inputs["held"]] = fading / self._start_weights
        owners, stack = system.owners[system.owners < count], stack[:, system.owners < count]
        each = [row_reach(V, own[:, :n]) for V, own in zip(self.forms, stack, strict=True)]
        direct, reach, fed = abs(stack[:, :, n:]).max(axis=0), zeros(count), zeros(count, count)
        np.maximum.at(reach, owners, np.max(each, axis=0) + direct @ first)
        np.maximum.at(fed, owners, direct @ N.T)
        peaks = solution_above(rounded_up(through + fed), rounded_up(reach))
        if peaks is None:
            raise Rejected("the errors feed back on themselves within a sample")
        peaks[rows["one"]] = 0
        peaks[rows["age"].start :] = fading * peaks @ derived
        peaks[rows["age"]] += first[system.inputs["held"]]
        return peaks

    def of_a_start(self) -> tuple[list[Rationals], Fraction]:
        """Quadratic forms over the z of the whole loop, and a constant. The difference starts at a
        norm of at most the root of the largest form, plus the constant.

        The earlier outputs start as the first. The model's x is the true one a little later, and
        the first readings are from before that, so the plant's move until then counts too.
        """
        system, cell, loop = self.system, self.system.cell, self.system.cell.loop
        signals, layout, plant = cell.errors.signals, loop.layout, cell.plant
        nx, nu, unit = plant.states, len(plant.actuator_unit), plant.actuator_unit
        on_held = loop.firmware.gains[0][:, : len(loop.C)]
        queue = loop.part(layout.queue).reshape(-1, nu, layout.size)[::-1] / unit[:, None]

        move = zeros(signals.count, nx)
        if cell.shift:
            move = cell.velocity(signals["acting"]) @ cell.area(cell.shift).T
        relative, seen = (
            self.steepness * cell.errors.spread,
            abs(np.array(loop.on_time)).max(axis=0),
        )
        spread, seen = 1 + relative, seen[:, :nx].T * cell.scales[1]
        misread = 3 * move @ seen
        directions = eye(system.size)
        own, last = directions[:nx], directions[system.size - nu * bool(cell.lateness) :]
        largest = replace(self.forms[0], P=np.concatenate([V.P for V in self.forms]))
        added = move @ norms(largest, Exact(own, 1)) + misread @ (spread * self._start_weights)
        if len(last):  # those readings may step by as much, which moves v as a jump of it would
            steps = 2 * system.memory * system.fading(self.contraction) * spread * misread
            # So does the first held value, by its error. The thousandth is for floating point.
            first = signals["x"] @ seen + signals.constant(cell.errors.reading[0])
            steps += 2 * (signals.constant(cell.errors.held[0]) + (relative + _THOUSANDTH) * first)
            added += steps @ abs(on_held).T @ norms(largest, Exact(last, 1))
        added, diagonal = rounded_up(added), zeros(layout.size)
        diagonal[layout.x] = (added[signals.rows["x"]] / cell.scales[0]) ** 2
        diagonal[layout.queue] = np.tile((added[signals.rows["acting"]] / unit) ** 2, len(queue))
        young = _YOUNG if diagonal.any() else _NONE
        more = np.diag(rounded_up(diagonal * (nx + nu) * (1 + 1 / _YOUNG)))

        forms, P = [], largest.exact
        for C, scale in product(loop.on_time, set(cell.scales)):
            parts = [loop.plant_state / scale, loop.controller_state, *queue[: cell.oldest]]
            parts += [C] * cell.ages.nominal
            parts += [0 * queue[0], queue[0] - _times(on_held, C)] if len(last) else []
            embedding = Exact.of(np.vstack(parts))
            form = (embedding.T @ P @ embedding) * Exact.of(np.array([1 + young])) + Exact.of(more)
            forms += list(form.entries())
        return forms, Fraction(added[0])


def system_of(loop: LinearLoop, box: Box, saturation: Fraction, apart: bool) -> System:
    return System(loop.once(Cell, box), saturation, apart)


def check_dissipation(
    loop: LinearLoop, box: Box, saturation: Fraction, noise: Fraction, proof: Mapping[str, Any]
) -> Dissipation:
    most = MOST_MATRICES if saturation == 1 else 1
    require(0 < len(proof["P"]) <= most, "a cell has no matrix, or too many")
    system = loop.once(system_of, box, saturation, len(proof["P"]) > 1)
    require(len(proof["P"]) == len(system.steps), "a cell lacks the matrix of some C")
    n, contraction = system.size, field(proof, "contraction").item()
    require(0 < contraction <= 1, "a contraction is not between 0 and 1")
    steepness = field(proof, "steepness").item()
    require(steepness >= 1, "the relative error's slope is out of range")
    derived = system.derived(system.cell.ages.energy, steepness)
    N = system.gains(derived, system.fading(contraction), noise)
    sizes, weights = field(proof, "sizes", len(N)), field(proof, "weights", N.shape[1])
    require(np.all(sizes > 0) and np.all(weights > 0), "a multiplier is not positive")
    reserved = weights.copy()
    reserved[system.inputs["held"]] *= HELD_RESERVE
    costs = rounded_up(N @ rounded_up(reserved * (sizes @ N)) / sizes)[system.owners]

    forms, allowed = [], Exact.of(np.diag(np.append(zeros(n), weights)))
    for P, *exact in zip(field(proof, "P", -1, n, n), system.steps, system.rows, strict=True):
        require(np.all(P == P.T), "a Lyapunov matrix is not symmetric")
        forms.append(V := Lyapunov(P[None], 1, np.array([contraction]), weights[None]))
        require(V.whiteners, "a Lyapunov matrix is not positive definite")
        (step, rows), now, rate = map(Exact.of, exact), zeros(*allowed.top.shape), contraction**2
        now[:n, :n] = V.exact.top[0] * rate.numerator
        margin = Exact(now, V.exact.bottom * rate.denominator) + allowed
        margin -= step.T @ (Exact(V.exact.top[0], V.exact.bottom) @ step)
        margin -= rows.T @ (rows * Exact.of(costs[:, None]))
        require(positive_definite(margin), "a cell's inequality does not hold", InequalityFails)
    return Dissipation(system, forms, weights, steepness)


def _times(matrix: Rationals, rows: Rationals) -> Rationals:
    """The product, with no work for the columns that are zero."""
    used, product = rows.any(axis=0).astype(bool), zeros(len(matrix), rows.shape[1])
    if matrix.size:
        product[:, used] = matrix @ rows[:, used]
    return product
