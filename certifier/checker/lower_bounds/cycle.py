"""Replays errors within their bounds that keep the loop going round a cycle.

The cycle's first state is then reached again and again, so no proof that knows only those bounds
can give a smaller figure. Floating point proposes the states. What each step misses by is computed
exactly, and the decay rate's proof bounds how far that puts them from the true cycle: (16).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.certifier.checker.claims import Floors
from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    eye,
    field,
    length,
    rationals,
    require,
    rounded_up,
    zeros,
)
from todkit.certifier.checker.plant.enclosure import history_of, motions_at
from todkit.certifier.checker.proof.equilibrium import Equilibrium, find_equilibrium
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.loss_graph import is_round_trip
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, norms, row_reach
from todkit.certifier.checker.proof.steps import Step, all_steps, kinds_of_frames

SOURCES = ("deadband", "noise", "rounding", "load", "model error")

MOST_ENTRIES = 300_000
"""Samples times states."""
_MOST_LEVELS = 40
_CLEAR = 1000
"""A peak is split among its sources only if it is this many times its own doubt."""

Floats = npt.NDArray[np.float64]


@dataclass(frozen=True)
class Course:
    """One of the stated plants, with u this share of the latency late."""

    loop: LinearLoop
    corner: int
    late: Fraction

    @cached_property
    def _motion(self) -> tuple[Rationals, Rationals]:
        plant = self.loop.plant
        mix, latency = eye(len(plant.models))[self.corner], self.late * plant.latency
        found = motions_at(plant, mix, plant.period, latency, history_of(plant))
        return found.matrices[0], found.gap

    @property
    def gap(self) -> Rationals:
        return self._motion[1]

    @cached_property
    def steps(self) -> list[Step]:
        """The good step. Then the wholly lost one, if there is one and no predictor runs in it."""
        loop, plant = self.loop, self.loop.plant
        C = loop.over_z(plant.outputs[self.corner] / plant.sensor_unit[:, None])
        wanted = kinds_of_frames(loop)[: 1 if loop.layout.has_twin else 2]
        steps = all_steps(loop, plants=[(self._motion[0], C)])
        return [step for step in steps if step.frames in wanted]

    @cached_property
    def equilibrium(self) -> Equilibrium:
        plant, one = self.loop.plant, slice(self.corner, self.corner + 1)
        alone = replace(plant, models=plant.models[one], outputs=plant.outputs[one])
        return find_equilibrium(self.loop.firmware, alone, passing=False)


def error_bounds(loop: LinearLoop) -> Rationals:
    """Each source's bounds on the errors in [readings, held values, outputs, loads, states]."""
    firmware, plant, ny, nu = loop.firmware, loop.plant, len(loop.C), len(loop.output_bias)
    varying = plant.load_varying[np.flatnonzero(plant.load_varying)]
    bounds = zeros(len(SOURCES), 2 * ny + nu + len(varying) + len(firmware.dynamics))
    deadband, noise, rounding, load, _ = bounds
    deadband[ny : 2 * ny] = firmware.tables["deadband"]
    noise[:ny] = plant.noise / plant.sensor_unit
    rounding[:ny] = Fraction(plant.whole_readings, 2) + loop.offset_error
    rounding[2 * ny : 2 * ny + nu] = Fraction(firmware.whole_outputs, 2) + loop.output_bias
    load[2 * ny + nu :][: len(varying)] = varying
    rounding[2 * ny + nu + len(varying) :] = Fraction(not firmware.roundoff, 2)
    return bounds


def error_columns(loop: LinearLoop, step: Step, gain: Rationals) -> Rationals:
    """How z+ moves with the errors of the outputs, the varying loads and the stored states."""
    nu, loads = len(loop.output_bias), np.count_nonzero(loop.plant.load_varying)
    first = nu + len(loop.firmware.dynamics)
    direct = step.errors[:, [*range(nu), *range(first, first + loads)]]
    return np.hstack([direct, step.carried(loop, gain)])


def check_cycles(
    loop: LinearLoop, cycles: Sequence[Mapping[str, Any]], V: Lyapunov, rate: Fraction
) -> Floors:
    """Without errors, every sample shrinks the Lyapunov norm of V by `rate`."""
    followers, unit = list(loop.firmware.followers), loop.plant.sensor_unit
    require(0 < len(cycles) <= len(followers) + 1, "there are no cycles, or too many")
    entries = eye(loop.layout.size)
    reach, entry_norms = row_reach(V, entries) / (1 - rate), norms(V, Exact(entries, 1))
    lengths, errors, shares = [], [], {}
    for cycle in cycles:
        # x and y have a row for each source, and the true cycle is within the doubt of their sum.
        (x, x_doubt), (y, y_doubt) = _Replay(loop, cycle).first_state(reach, entry_norms)
        peak, outputs = x.sum(axis=0), y.sum(axis=0)
        # `length` errs upwards, so the square over it errs downwards.
        lengths.append(Fraction(sum(peak**2)) / (length(peak) or 1) - length(x_doubt))
        errors.append(((abs(outputs) - y_doubt - loop.offset_error) * unit)[followers])
        # The sources' shares of each peak, by its height.
        if not followers and lengths[-1] > _CLEAR * length(x_doubt):
            shares[lengths[-1]] = x @ peak / sum(peak**2)
        for i, error in zip(followers, errors[-1], strict=True):
            if error > _CLEAR * y_doubt[i] * unit[i]:
                shares[error] = y[:, i] / outputs[i]
    contributions = dict(zip(SOURCES, shares[max(shares)], strict=True)) if shares else {}
    return Floors(max(*lengths, Fraction(0)), np.maximum(np.max(errors, axis=0), 0), contributions)


class _Replay:
    """A run is [samples, lost, E, then a sign for each relative error and each of `error_bounds`].

    Given the levels and the relative errors' signs, the loop is linear in the other errors. So each
    source is replayed alone, and the cycle is their sum. Signals count from the equilibrium.
    """

    def __init__(self, loop: LinearLoop, cycle: Mapping[str, Any]) -> None:
        self.loop = loop
        known = type(cycle["corner"]) is int and cycle["corner"] in range(len(loop.plant.models))
        require(known, "a cycle leaves the plant")
        self.course = Course(loop, cycle["corner"], field(cycle, "late").item())
        scale = field(cycle, "scale").item()
        require(abs(scale) <= 1, "a cycle breaks an error bound")
        self.bounds = error_bounds(loop) * scale
        self._read_setting(field(cycle, "setting", len(loop.equilibrium.low)))
        self._read_runs(cycle["runs"])

    def _read_setting(self, setting: Rationals) -> None:
        """[target, steady load]. Each moves the equilibrium, as a source of its own."""
        equilibrium, targets = self.course.equilibrium, len(self.loop.firmware.followers)
        stated = np.all((equilibrium.low <= setting) & (setting <= equilibrium.high))
        require(stated, "a cycle leaves the stated targets or loads")
        by_source = zeros(len(SOURCES), len(setting))
        by_source[SOURCES.index("model error"), :targets] = self.target = setting[:targets]
        by_source[SOURCES.index("load"), targets:] = setting[targets:]
        self.steady_parts = by_source @ equilibrium.maps[0].T
        self.operands = np.vstack([equilibrium.y, equilibrium.state])
        """The rows that pick what the gains multiply."""

    def _read_runs(self, runs: Sequence[Sequence[Any]]) -> None:
        """Into an entry for each sample: its `kind`, and its `relative` and other `signs`."""
        loop, firmware, ny = self.loop, self.loop.firmware, len(self.loop.C)
        counts = [run[0] for run in runs]
        whole = all(type(count) is int and count > 0 for count in counts)
        short = whole and 0 < sum(counts) * loop.layout.size <= MOST_ENTRIES
        require(short, "a cycle has no samples, or too many")
        signs = np.array([run[3:] for run in runs])
        shaped = signs.shape == (len(runs), ny + self.bounds.shape[1]) and signs.dtype.kind == "i"
        require(shaped and np.isin(signs, (-1, 0, 1)).all(), "a cycle has a sign that is none")
        kinds = list(dict.fromkeys((run[1], run[2]) for run in runs))
        require(len(kinds) <= _MOST_LEVELS, "a cycle has too many levels")
        self.kinds = [self._kind(*kind) for kind in kinds]
        self.kind = np.repeat([kinds.index((run[1], run[2])) for run in runs], counts)
        self.relative, self.signs = np.split(np.repeat(signs, counts, axis=0), [ny], axis=1)
        self.counts = counts

        # By (4), an E above `lower` means that some channel is exact.
        spoke = np.array([level > firmware.levels[0] for level, _, _ in self.kinds])[self.kind]
        exact = (self.relative == 0) & (self.signs[:, ny : 2 * ny] == 0)
        require(exact[spoke].any(axis=1).all(), "a cycle breaks an error bound")
        lost = np.array([step.frames.lost for _, _, step in self.kinds])[self.kind]
        few = is_round_trip(lost, loop.plant.max_lost)
        require(few, "a cycle loses more frames than the link may")

    def _kind(self, lost: object, given: object) -> tuple[Fraction, Rationals, Step]:
        firmware, steps = self.loop.firmware, self.course.steps
        require(
            type(lost) is int and 0 <= lost < len(steps), "a cycle loses a frame that it may not"
        )
        level, lowest = rationals(given, name="a level").item(), firmware.levels[0]
        within = lowest <= level <= (lowest if lost else firmware.levels[-1])
        require(within, "a cycle breaks an error bound")
        return level, firmware.gain_at(level), steps[bool(lost)]

    def first_state(
        self, reach: Rationals, entry_norms: Rationals
    ) -> list[tuple[Rationals, Rationals]]:
        """For x and for the readings: each source's part, and how far their sum may be off.

        Steps that each miss by `miss` leave z within reach (entry_norms miss) of the true cycle.
        """
        loop, firmware, layout = self.loop, self.loop.firmware, self.loop.layout
        equilibrium, C = self.course.equilibrium, self.course.steps[0].C
        ny = len(C)

        # Over the whole round: the most that a step misses by, and the largest z and v.
        first, (miss, most) = zeros(len(SOURCES), layout.size), zeros(2, layout.size)
        v = zeros(len(loop.output_bias))
        used = self.bounds.any(axis=1) | self.steady_parts.any(axis=1)
        for source in np.flatnonzero(used).tolist():
            z = self._proposal(source)
            ahead, output = self._steps(source, z)
            missed = ahead - Exact(np.roll(z.top, -1, axis=0), z.bottom)
            first[source] = Exact(z.top[0], z.bottom).entries()
            miss, most, v = miss + _largest(missed), most + _largest(z), v + _largest(output)

        # The equilibrium is only known to within its leftover. That much may be missing from the
        # relative error of a steady reading, and from v under a gain other than the first.
        leftover = self.operands @ equilibrium.leftover
        relative = firmware.weight * firmware.levels[-1]
        gain = np.max([abs(gain) for gain in firmware.gains], axis=0)
        v_doubt = (2 + max(relative)) * gain @ leftover
        for _, K, step in self.kinds:
            miss = miss + abs(step.closed(loop, K)[1]) @ (relative * leftover[:ny])
            miss = miss + abs(step.errors[:, : len(v)]) @ v_doubt

        # The sampled plant is only known to within its gap, which multiplies x, u and the load.
        v = v + gain[:, ny:].sum(axis=1) * Fraction(not firmware.roundoff, 2)  # the states' carries
        inputs = np.tile((v + v_doubt) * loop.plant.actuator_unit, history_of(loop.plant) + 1)
        moving = np.concatenate([most[layout.x], inputs, loop.plant.load_varying])
        miss[layout.x] += self.course.gap @ moving

        doubt = rounded_up(reach * (entry_norms @ rounded_up(miss)))
        operand_doubt = np.concatenate([(1 + relative) * (abs(C) @ doubt), doubt[layout.state]])
        self._check_ranges(most + doubt, v + v_doubt + gain @ operand_doubt)

        # y counts from the target. x counts from the equilibrium only if there is a target.
        x, y = first[:, layout.x], first @ C.T + self.steady_parts @ equilibrium.y.T
        if not firmware.followers:
            x = x + self.steady_parts @ equilibrium.x.T
        x_doubt = doubt[layout.x] + equilibrium.x @ equilibrium.leftover
        return [(x, x_doubt), (y, abs(C) @ doubt + leftover[:ny])]

    def _check_ranges(self, z: Rationals, v: Rationals) -> None:
        """The steps are the loop's only while nothing saturates."""
        loop, firmware, equilibrium = self.loop, self.loop.firmware, self.course.equilibrium
        s, state_range = self.steady_parts.sum(axis=0), firmware.tables["state_range"]
        y = abs(self.course.steps[0].C) @ z + loop.reading_error
        turn, wraps = firmware.tables["sensor_range"], firmware.wrap > 0
        centre = firmware.centring @ self.target
        low = np.where(wraps, -turn, firmware.sensor_low - centre)
        high = np.where(wraps, turn, firmware.sensor_high - centre)
        for rows, swing, least, most in (
            (equilibrium.u, v, firmware.actuator_low, firmware.actuator_high),
            (equilibrium.y, y, low, high),
            (equilibrium.state, z[loop.layout.state] + 1, -state_range, state_range),
        ):
            middle, wide = rows @ s, swing + rows @ equilibrium.leftover
            require(np.all((least < middle - wide) & (middle + wide < most)), "a cycle saturates")

    def _steps(self, source: int, z: Exact) -> tuple[Exact, Exact]:
        """z+ and v by (5), with a row for each sample. Samples of one kind are taken together."""
        loop, firmware, ny = self.loop, self.loop.firmware, len(self.loop.C)
        errors = Exact(self.signs.astype(object), 1) * Exact.of(self.bounds[source])
        steady = self.operands @ self.steady_parts[source]
        ahead, outputs = [], []
        for kind, (level, gain, step) in enumerate(self.kinds):
            now, nu = self.kind == kind, len(gain)
            parts = np.split(errors.top[now], [ny, 2 * ny], axis=1)
            noise, unsent, others = (Exact(part, errors.bottom) for part in parts)
            state, signs = Exact(z.top[now], z.bottom), Exact(self.relative[now].astype(object), 1)
            if step.frames.lost:
                h = Exact(state.top[:, loop.layout.kept], z.bottom)
            else:  # The relative error is one of the whole reading, its steady part too.
                y = state @ Exact.of(step.C.T) + noise
                relative = signs * Exact.of(level * firmware.weight)
                h = y + relative * (y + Exact.of(steady[:ny])) + unsent
            operands = Exact.beside([h, Exact(state.top[:, loop.layout.state], z.bottom)])
            # The equilibrium is that of the first gain, so any other moves v.
            v = operands @ Exact.of(gain.T) + Exact.of((gain - firmware.gains[0]) @ steady)
            columns = [step.free, step.hold, step.errors[:, :nu], error_columns(loop, step, gain)]
            ahead.append(Exact.beside([state, h, v, others]) @ Exact.of(np.hstack(columns).T))
            outputs.append(v + Exact(others.top[:, :nu], others.bottom))
        return self._in_order(ahead), self._in_order(outputs)

    def _in_order(self, by_kind: list[Exact]) -> Exact:
        rows = Exact.beside([part.T for part in by_kind]).T
        return Exact(rows.top[np.argsort(np.argsort(self.kind, kind="stable"))], rows.bottom)

    @cached_property
    def _maps(self) -> list[tuple[Floats, Floats]]:
        """For each run, in floating point: z+ = M z + b[source]."""
        loop, firmware, ny = self.loop, self.loop.firmware, len(self.loop.C)
        steady = _floats(self.steady_parts @ self.operands.T)
        bounds, kinds, maps = _floats(self.bounds), [], []
        for level, gain, step in self.kinds:
            moved = _floats(step.errors[:, : len(gain)] @ (gain - firmware.gains[0]))
            exact = (*step.closed(loop, gain), step.C, error_columns(loop, step, gain))
            kinds.append((*map(_floats, (*exact, level * firmware.weight)), steady @ moved.T))
        for k in np.cumsum(self.counts) - 1:
            A, B, C, G, spread, moved = kinds[self.kind[k]]
            relative = spread * self.relative[k]
            noise, unsent, others = np.split(bounds * self.signs[k], [ny, 2 * ny], axis=1)
            h = (1 + relative) * noise + relative * steady[:, :ny] + unsent
            maps.append((A + B * (1 + relative) @ C, h @ B.T + others @ G.T + moved))
        return maps

    @cached_property
    def _states(self) -> Floats:
        """The first is the one that a whole round leads back to."""
        n = self.loop.layout.size
        whole, z = np.eye(n), np.zeros((len(SOURCES), n))
        for (M, b), count in zip(self._maps, self.counts, strict=True):
            whole = np.linalg.matrix_power(M, count) @ whole
            for _ in range(count):
                z = z @ M.T + b
        states = [np.linalg.solve(np.eye(n) - whole, z.T).T]
        for (M, b), count in zip(self._maps, self.counts, strict=True):
            for _ in range(count):
                states.append(states[-1] @ M.T + b)
        return np.stack(states[:-1], axis=1)

    def _proposal(self, source: int) -> Exact:
        z = self._states[source]
        require(np.isfinite(z).all(), "a number is too large for floating point")
        bits = max(62 - int(np.frexp(np.abs(z).max())[1]), 0)
        return Exact(np.frompyfunc(int, 1, 1)(np.ldexp(z, bits)), 2**bits)


def _largest(signal: Exact) -> Rationals:
    return Exact(abs(signal.top).max(axis=0), signal.bottom).entries()


def _floats(values: Rationals) -> Floats:
    return np.asarray(values, dtype=np.float64)
