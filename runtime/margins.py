"""Classical stability margins of a loop with one sensor and one actuator.

The loop is L(z) = -K(z) G(z), with K the flashed law and G the sampled plant behind its delay,
when every reading is sent and nothing saturates. The figures are computed in floating point on a
grid of plants and frequencies: they are no part of a certificate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.design.plant import StatedPlant, Tolerance
from todkit.runtime.design.sampling import sample
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import Flashed

Response = npt.NDArray[np.complex128]

_POINTS = 7
"""Along each side of the tolerance box. The worst plant need not be at a vertex."""
_ANGLES = np.union1d(np.geomspace(1e-10, 1e-5, 100), np.geomspace(1e-5, np.pi, 660))
"""In radians a sample. Few loops cross over in the lower part, which is there for stability."""
_DELAY_TURN = 0.3
"""The most radians by which a delay turns L between two frequencies."""
_BESIDE_RESONANCE = 1 + np.outer([-1, 1], np.geomspace(1e-6, 0.2, 60)).ravel()


@dataclass(frozen=True)
class Margins:
    """Each is the worst over the stated plants. If one of them is unstable: 1, 0 and infinity."""

    gain_margin: float
    """The factor on the loop's gain, nearest to 1, that makes it unstable. It is below 1 where a
    loss of gain does so first."""
    phase_margin: float
    """In degrees. Infinite if |L| is 1 at no frequency."""
    peak_sensitivity: float
    """The largest |1 / (1 + L)|."""


def margins(flashed: Flashed) -> Margins | None:
    """Over each corner, the tolerance box, the latency and each gain. None for several channels."""
    design = flashed.design
    if (design.sensor_count, design.actuator_count) != (1, 1):
        return None
    box = design.plant.tolerance or Tolerance()
    gains, delays = _spread(1 - box.gain, 1 + box.gain), _spread(*delay_range(design))
    models = product(range(1 + len(design.plant.corners)), _spread(1 - box.lags, 1 + box.lags))
    each = []
    for corner, lags in models:
        plant = design.plant_at(lags=lags, corner=corner)
        for loops, open_phase in _open_loops(flashed, plant, delays):
            found = _margins_of(loops, gains)
            if found is None or not _is_stable(loops, open_phase):
                return Margins(1.0, 0.0, math.inf)
            each.append(found)
    return Margins(
        _four_digits(min((m.gain_margin for m in each), key=lambda k: abs(math.log(k)))),
        _four_digits(min(m.phase_margin for m in each)),
        _four_digits(max(m.peak_sensitivity for m in each)),
    )


def nyquist_curves(flashed: Flashed) -> list[Response]:
    """L by rising frequency, for each stated plant at the most latency. The nominal is first."""
    design = flashed.design
    wait = rules_of(design).latencies(design)[1] / design.plant.period
    return [
        loops[0]
        for plant in design.stated_plants
        for loops, _ in _open_loops(flashed, plant, [float(plant.delay) + wait])
    ]


def delay_range(design: Design) -> tuple[float, float]:
    """The fewest and most samples from a reading to the plant: dead time and latency.

    A relay adds a ripple to u, but no delay.
    """
    delays, period = [float(plant.delay) for plant in design.stated_plants], design.plant.period
    earliest, latest = rules_of(design).latencies(design)
    return min(delays) + earliest / period, max(delays) + latest / period


def plant_response(plant: StatedPlant, delays: Sequence[float], z: Response) -> Response:
    """G(z) for each delay, in samples, in place of the plant's own.

    With a delay of n samples and a fraction, x+ = A x + B0 u(k - n) + (B - B0) u(k - n - 1), where
    B0 is what u does in the rest of the sample.
    """
    A, B = plant.sampled
    seen = np.linalg.solve(_shifted(A.T, z), plant.C.T[None])[:, :, 0]
    rows = []
    for whole, fraction in (divmod(delay, 1) for delay in delays):
        rest = (1 - fraction) * plant.period
        B0 = sample(plant.A, plant.B, rest, "the plant")[1] if fraction else B
        rows.append((seen @ B0[:, 0] + seen @ (B - B0)[:, 0] / z) * z**-whole)
    return np.array(rows)


def _open_loops(
    flashed: Flashed, plant: StatedPlant, delays: Sequence[float]
) -> Iterator[tuple[Response, Response]]:
    """For each gain: L with a row for each delay, and the phase of det(I - A / z) of its states."""
    tables = flashed.tables
    change = tables.dynamics * 2.0 ** -tables.dynamics_shift[:, None]
    A, Ac, Bc = plant.sampled[0], change[:, 1:] + np.eye(len(change)), change[:, :1]
    z = np.exp(1j * _angles(np.append(np.linalg.eigvals(A), np.linalg.eigvals(Ac)), max(delays)))
    phase = math.prod(np.linalg.slogdet(_shifted(M, z)).sign / z ** len(M) for M in (A, Ac))
    states = np.linalg.solve(_shifted(Ac, z), Bc[None])[:, :, 0]
    G = plant_response(plant, delays, z) * flashed.actuators.unit / flashed.sensors.unit
    for (row,) in applied_gains(flashed):
        yield -(row[0] + states @ row[1:]) * G, np.asarray(phase)


def applied_gains(flashed: Flashed) -> Array:
    """Each flashed [K, C], from counts to counts, with the sign of the feedback."""
    tables, fmt = flashed.tables, flashed.format
    gains = tables.gain * 2.0 ** -tables.gain_shift[:, :, None]
    if flashed.design.controller.law == "scheduled":  # its second gain is stored as a slope
        scale = 2.0 ** (tables.blend_shift - fmt.bits) if fmt.fixed else 1
        gains[1] = gains[0] + np.ptp(flashed.thresholds.levels) * scale * gains[1]
    return np.asarray(gains)


def _margins_of(loops: Response, gains: list[float]) -> Margins | None:
    """For any factor from the first of `gains` to the last. None if one puts L through -1."""
    size, lead = np.log(np.abs(loops).clip(1e-150)), np.angle(-loops)
    # Each step of the phase is taken the short way round, so that it never jumps at +-pi.
    rise, turn = np.diff(size), np.angle(np.exp(1j * np.diff(lead)))
    at_ends = size[:, [0, -1]][np.abs(lead[:, [0, -1]]) < _DELAY_TURN]
    critical = np.exp(-np.append(_at_zeros(lead, turn, size, rise), at_ends))
    if np.any((gains[0] <= critical) & (critical <= gains[-1])):
        return None
    factors = critical / critical.clip(gains[0], gains[-1])
    leads = np.concatenate([_at_zeros(size + math.log(g), rise, lead, turn) for g in gains])
    nearest = (np.cos(lead) * np.exp(-size)).clip(gains[0], gains[-1])
    return Margins(
        min(factors.tolist(), key=lambda k: abs(math.log(k)), default=math.inf),
        math.degrees(np.abs(np.angle(np.exp(1j * leads))).min(initial=math.inf)),
        1 / float(np.abs(1 + nearest * loops).min()),
    )


def _at_zeros(level: Array, level_steps: Array, other: Array, other_steps: Array) -> Array:
    """`other` wherever `level` passes through 0 along a row, by linear interpolation."""
    before = level[:, :-1]
    passes = (before > 0) != (before + level_steps > 0)
    share = -before[passes] / level_steps[passes]
    return np.asarray(other[:, :-1][passes] + share * other_steps[passes])


def _is_stable(loops: Response, open_phase: Response) -> bool:
    """The argument principle: each unstable pole turns (1 + L) det(I - A / z) by -pi."""
    closed = (1 + loops) * open_phase
    turns = np.angle(closed[:, 1:] * closed[:, :-1].conj()).sum(axis=1)
    return bool(np.all(turns > -0.75 * np.pi))


def _angles(poles: npt.NDArray[np.inexact], delay: float) -> Array:
    even = np.linspace(0, np.pi, math.ceil(np.pi * delay / _DELAY_TURN))
    beside = np.outer(np.angle(poles[poles.imag > 0]), _BESIDE_RESONANCE)
    more = np.append(even, beside)
    return np.union1d(_ANGLES, more[(more > _ANGLES[0]) & (more < np.pi)])


def _shifted(A: Array, z: Response) -> Response:
    return z[:, None, None] * np.eye(len(A)) - A


def _spread(least: float, most: float) -> list[float]:
    return [float(x) for x in np.linspace(least, most, _POINTS if most > least else 1)]


def _four_digits(value: float) -> float:
    return float(f"{value:.4g}")
