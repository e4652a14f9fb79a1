"""The checker's loop in floating point for the solver side."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import product

import numpy as np

from todkit.certifier.checker.exact import Rationals, proposed, zeros
from todkit.certifier.checker.proof.bounded_terms import departures
from todkit.certifier.checker.proof.equilibrium import equations, inverse
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.region import never_clamped, sensor_headroom
from todkit.certifier.checker.proof.start import Starts
from todkit.certifier.checker.proof.steps import Saturation, Step, all_steps
from todkit.certifier.checker.proof.trigger_bound import all_cases
from todkit.certifier.solver.coupled import Vertices
from todkit.certifier.solver.model import Model
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design

_MOST_STARTS = 64
"""Each one is a constraint in the program for a region."""
_SLIGHT = Fraction(1, 1000)
"""The share of the start box that gives a region its shape around the equilibrium."""


def floats(values: Rationals | list[Rationals]) -> Array:
    return np.array(values, dtype=object).astype(np.float64)


def build_model(
    loop: LinearLoop, saturation: Saturation | None = None, steps: Iterable[Step] | None = None
) -> Model:
    """With `steps` in the place of the loop's own, it is only good for a witness."""
    firmware, layout, (ny, n), whole = loop.firmware, loop.layout, loop.C.shape, steps is None
    steps = list(all_steps(loop, saturation) if steps is None else steps)
    gains, G = floats(firmware.gains), floats([step.errors for step in steps])
    nu = gains.shape[1]
    law = G[None, :, :, :nu] @ gains[:, None]
    A = np.repeat(floats([step.free for step in steps])[None], len(gains), axis=0)
    A[..., layout.state] += law[..., ny:]
    B = floats([step.hold for step in steps]) + law[..., :ny]
    for k, step in enumerate(steps):
        if step.frames.fresh is not None:
            A[:, k, :, layout.kept] += B[:, k] * (1 - np.array(step.frames.fresh))
            B[:, k] *= step.frames.fresh
    H = np.zeros((len(gains), G.shape[2], ny))
    H[:, :nu], H[:, nu:][:, : len(firmware.dynamics)] = gains[..., :ny], firmware.dynamics[:, :ny]
    return Model(
        A=A,
        B=B,
        G=G,
        H=None if loop.plant.max_lost else H,
        C=floats([step.C for step in steps]),
        D=floats(loop.D),
        F=floats(loop.F),
        lost=np.array([step.frames.lost for step in steps]),
        exact=np.array([step.frames.fresh is not None for step in steps]),
        lateness=np.array([float(step.lateness) for step in steps]),
        max_lost=loop.plant.max_lost,
        scheduled=firmware.scheduled,
        levels=floats(np.array(firmware.levels)),
        weight=floats(firmware.weight),
        errors=_errors(loop, saturation) if whole else np.zeros(ny + G.shape[2]),
        states=loop.plant.states,
        ranges=_ranges(loop, saturation) if whole else np.zeros((0, n)),
        starts=_starts(loop) if whole else np.zeros((0, n)),
    )


def vertices(loop: LinearLoop, inputs: str, saturation: Saturation | None = None) -> Vertices:
    """In the checker's order. `inputs` is "none", "noise" or "noise apart"."""
    n, parts = loop.layout.size, []
    for case in all_cases(loop, all_steps(loop, saturation), "vertex", inputs):
        T = case.step.floats().reshape(-1, *case.step.top.shape[-2:])
        parts.append((T, np.full(len(T), case.mode), np.full(len(T), case.of.frames.lost)))
    T, mode, lost = map(np.concatenate, zip(*parts, strict=True))
    sizes = np.ones(T.shape[2] - n)
    if inputs == "noise apart":
        sizes = floats(departures(loop, None, saturation).errors_apart[0])
    return Vertices(T[..., :n], T[..., n:], sizes, mode, lost, loop.plant.max_lost)


def release_matrices(loop: LinearLoop) -> Array:
    """For each step of the loop that saturates to 0, how z+ moves with fallback z."""
    nu, n = len(loop.output_bias), loop.layout.size

    def first_columns(fallback: Rationals) -> Array:
        return floats([s.free[:, 0] for s in all_steps(loop, Saturation(zeros(nu) + 1, fallback))])

    plain, columns = first_columns(zeros(nu, n)), []
    for r in range(nu):
        probe = zeros(nu, n)
        probe[r, 0] = 1
        columns.append(first_columns(probe) - plain)
    return np.stack(columns, axis=2)


def equilibria(loop: LinearLoop, design: Design) -> list[Array]:
    """For each stated plant: the equilibrium [x, state, u, y] of [target, load]."""
    size, both = len(loop.equilibrium.leftover), []
    for plant in design.stated_plants:
        model, C = proposed(np.hstack([plant.A, plant.B, plant.E])), proposed(plant.C)
        both.append(floats(equations(loop.firmware, loop.plant, model, C)))
    return [-inverse(M[:, :size]) @ M[:, size:] for M in both]


def equilibrium_maps(loop: LinearLoop, design: Design) -> tuple[Array, ...]:
    """The same for z, with the targets in the plant's units."""
    per_count = floats(loop.plant.sensor_unit[list(loop.firmware.followers)])
    units = np.concatenate([per_count, np.ones(len(loop.plant.load_low))])
    starts, solutions = loop.once(Starts), equilibria(loop, design)
    return tuple(floats(starts.as_loop_state(proposed(Z))) / units for Z in solutions)


def _errors(loop: LinearLoop, saturation: Saturation | None) -> Array:
    errors = floats(departures(loop, None, saturation).errors[0])
    return np.where(errors > 1e-30, errors, 0)  # underflow alone is no reason for a weight


def _ranges(loop: LinearLoop, saturation: Saturation | None) -> Array:
    firmware, equilibrium, ny = loop.firmware, loop.ramp_equilibrium, len(loop.C)
    C, states, gains = floats(loop.C), floats(loop.controller_state), floats(firmware.gains)
    headroom = np.maximum(floats(loop.actuator_headroom(equilibrium)), 1e-9)[:, None]
    readings = 1 / np.maximum(floats(sensor_headroom(loop, equilibrium)), 1e-9)
    state_headroom = floats(firmware.tables["state_range"] - equilibrium.most(equilibrium.state))
    states_used, fallback = states / np.maximum(state_headroom, 1e-9)[:, None], 0.0
    if saturation is not None:
        gains = gains * floats(1 - saturation.share)[:, None]
        fallback, states_used = floats(saturation.fallback), states_used[~never_clamped(loop)]  # type: ignore[assignment]
    outputs = (gains[..., :ny] @ C + gains[..., ny:] @ states + fallback) / headroom
    # An output also carries the relative error of each held value: share its range out.
    shares = np.abs(gains[..., :ny]) * floats(firmware.weight * loop.highest_level) / headroom
    through_error = np.sqrt(ny) * shares.max(axis=(0, 1))
    both = 2 if through_error.any() else 1
    rows = [C * np.maximum(readings, both * through_error)[:, None], *(both * outputs), states_used]
    return np.vstack(rows)


def starts_near_equilibrium(loop: LinearLoop) -> Array:
    """Of a plant that is at its target already, with a controller that has yet to take the load."""
    return _starts(loop, as_stated=False)


def _starts(loop: LinearLoop, as_stated: bool = True) -> Array:
    """Corners of the stated starts, or of their shape where they are only the equilibrium."""
    plant, starts, points = loop.plant, Starts(loop), []
    for box in (plant.start_box * as_stated, plant.start_shape * (1 if as_stated else _SLIGHT)):
        for widths, directions in starts.spreads(box, starts.settings, as_stated):
            edges = floats(directions * widths[:, None])
            edges = edges[edges.any(axis=1)]
            if 0 < 2 ** len(edges) <= 2 * _MOST_STARTS:
                signs = np.array(
                    [(1, *later) for later in product((1, -1), repeat=max(len(edges) - 1, 0))]
                )
            else:
                signs = np.random.default_rng(0).choice((1, -1), (_MOST_STARTS, len(edges)))
            points += list(signs[:, : len(edges)] @ edges)
        if np.any(points):
            break
    picks = np.linspace(0, len(points) - 1, _MOST_STARTS).round().astype(int)
    return np.asarray(np.array(points)[np.unique(picks)])
