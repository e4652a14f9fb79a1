"""All that the plant can do in one sample, inside a polytope of matrices and a small gap.

The sampled form of a mix of continuous corners is not a mix of the sampled corners, and the same
goes for a latency or a period that lies between two values. Each is a quadratic in the weights of
the mix, but for a bounded remainder, and a quadratic lies in the hull of its Bernstein points.
The result is a polytopic model of the sampled plant, (1).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import Exact, Rationals, proposed, require, rounded_up, zeros
from todkit.certifier.checker.plant.exponential import ONE, exponential, hold_bounds
from todkit.certifier.checker.plant.sampling import precision, zero_order_hold
from todkit.certifier.checker.plant.statement import Statement

_CUTS = range(9)
_CHOICES = {
    "corner_degree": range(1, 3),
    "corner_cuts": _CUTS,
    "time_degree": range(1, 3),
    "time_cuts": _CUTS,
    "skew_degree": range(2),
}
_MOST_MOTIONS = 4096
_MOST_WORK = 2e8

Span = tuple[Fraction, Fraction]


@dataclass(frozen=True)
class Fineness:
    """How closely to enclose. Any choice is sound; a coarse one leaves a wider gap."""

    corner_degree: int = 1
    corner_cuts: int = 0
    time_degree: int = 1
    time_cuts: int = 0
    skew_degree: int = 0

    @staticmethod
    def read(record: Mapping[str, Any]) -> "Fineness":
        known = all(type(record[key]) is int and record[key] in a for key, a in _CHOICES.items())
        require(known, "the enclosure is unknown")
        return Fineness(**{key: record[key] for key in _CHOICES})


@dataclass(frozen=True)
class Motions:
    """x+ = M [x, u, the earlier u from the newest back, load], for an M that is within `gap` of a
    mix of `matrices`, entry by entry."""

    matrices: list[Rationals]
    gap: Rationals
    history: int
    """How many earlier u there are."""
    lateness: list[Fraction]
    """Roughly how late u is in each, from 0 to 1. Any values in that range are sound."""


def enclose(plant: Statement, fineness: Fineness, history: int = 0) -> Motions:
    """With at least this `history`."""
    nx, nu = plant.states, len(plant.actuator_unit)
    first, spans = switches(plant)
    oldest = first + len(spans)
    history = max(history, oldest)
    inputs, loads = slice(nx, nx + nu), slice(nx + nu, None)

    def assembled(whole: Rationals, late: tuple[Rationals, ...], sign: int) -> Rationals:
        """The oldest u acts throughout, and each newer one replaces it for the rest of the time."""
        u = zeros(history + 1, nx, nu)
        u[oldest] = whole[:, inputs]
        for age, part in enumerate(late, first):
            u[age] += part[:, inputs]
            u[age + 1] += sign * part[:, inputs]
        return np.hstack([whole[:, :nx], *u, whole[:, loads]])

    if not plant.continuous:
        matrices = [assembled(model, (), -1) for model in plant.models]
        return Motions(matrices, 0 * matrices[0], history, [Fraction(0)] * len(matrices))
    found, gaps = {}, []
    for piece in _affordable(plant, fineness, spans):
        whole, whole_gap = _net(piece, [plant.periods], fineness.corner_degree, 1)
        nets = [
            _net(piece, _slices(span, fineness), fineness.corner_degree, fineness.time_degree)
            for span in spans
        ]
        gaps.append(assembled(whole_gap, tuple(gap for _, gap in nets), +1))
        for point, periods in enumerate(whole):
            counts = [net.shape[1] for net, _ in nets]
            for period, *picks in product(periods, *map(range, counts)):
                late = tuple(net[point, k] for (net, _), k in zip(nets, picks, strict=True))
                matrix = assembled(period, late, -1)
                last = sum(counts) - len(counts)
                found[tuple(matrix.flat)] = matrix, Fraction(last - sum(picks), last or 1)
    matrices, lateness = map(list, zip(*found.values(), strict=True))
    gap = np.max(gaps, axis=0)
    gap[:, nx + (history + 1) * nu :] += load_remainder(plant, fineness.corner_cuts)
    return Motions(matrices, gap, history, lateness)


def load_remainder(plant: Statement, cuts: int) -> Rationals:
    """For each state and each unit of varying load: how far a load that changes within a sample can
    take x from where a constant one, within the same bound, would have. See (2).

    With g(s) = exp(A s) W, the constant is the load's mean so far, and the remainder is at most the
    integral of |g - its mean|. For one state g keeps its sign, so a weighted mean leaves none.
    """
    nx, loads, longest = plant.states, len(plant.load_varying), plant.periods[1]
    if not plant.load_within_sample or nx == 1:
        return zeros(nx, loads)
    found = []
    for piece in pieces(plant.models, cuts):
        peak, area = (bound[:, :nx] for bound in hold_bounds(piece, longest))
        W = [corner[:, corner.shape[1] - loads :] for corner in piece]
        slope = np.max([abs(corner[:, :nx] @ each) for corner in piece for each in W], axis=0)
        by_slope, by_variation = longest**2 / 4 * peak @ slope, longest / 2 * area @ slope
        found.append(np.min([by_slope, by_variation, 2 * area @ abs(np.array(W)).max(axis=0)], 0))
    return rounded_up(np.max(found, axis=0))


def motion_at(
    plant: Statement, mix: Rationals, period: Fraction, latency: Fraction, history: int
) -> Rationals:
    """The motion of one plant of the statement, at a constant period and latency."""
    return motions_at(plant, mix, period, latency, history).matrices[0]


def motions_at(
    plant: Statement, mix: Rationals, period: Fraction, latency: Fraction, history: int
) -> Motions:
    """The same, with its gap."""
    require(min(mix) >= 0 and sum(mix) == 1, "the witness leaves the plant")
    timely = plant.periods[0] <= period <= plant.periods[1] and 0 <= latency <= plant.latency
    require(timely, "the witness leaves the stated period or latency")
    exact = replace(
        plant,
        models=[np.tensordot(mix, np.array(plant.models), 1)],
        period=period,
        dead_time=plant.dead_time + latency,
        latency=Fraction(0),
        drift=Fraction(0),
        load_within_sample=False,
    )
    return enclose(exact, Fineness(), history)


def history_of(plant: Statement) -> int:
    first, spans = switches(plant)
    return first + len(spans)


def acting_at_the_sample(plant: Statement) -> range:
    """The ages of the earlier u that may act while the readings are taken.

    The youngest that can act in a sample, of age `first`, is not among them. Its delay is at least
    `first` periods, so it arrives no earlier in this sample than it was applied in its own. And the
    controller applies each u later in its sample than any node reads in any sample.
    """
    first, spans = switches(plant)
    return range(first + 1, first + len(spans) + 1)


def switch_count(plant: Statement) -> int:
    """How often the plant's input can change between two readings."""
    return len(switches(plant)[1])


def pieces(corners: list[Rationals], cuts: int) -> list[list[Rationals]]:
    """Smaller sets of corners whose mixes together are all the mixes of these."""
    corners = list({tuple(corner.flat): corner for corner in corners}.values())
    found = [corners]
    for _ in range(cuts if len(corners) > 1 else 0):
        found = [half for piece in found for half in halves(piece, corners)]
    return found


def halves(piece: list[Rationals], whole: list[Rationals]) -> list[list[Rationals]]:
    """Either end of the longest edge gives way to its middle. `whole` gives the entries' scale."""
    scale = abs(np.array(whole)).max(axis=0)
    scale = np.where(scale > 0, scale, 1)
    edges = combinations(range(len(piece)), 2)
    i, j = max(edges, key=lambda edge: (abs(piece[edge[0]] - piece[edge[1]]) / scale).sum())
    middle = (piece[i] + piece[j]) / Fraction(2)
    return [[*piece[:end], middle, *piece[end + 1 :]] for end in (i, j)]


def switches(plant: Statement) -> tuple[int, list[Span]]:
    """The age of the newest u that can act in a sample. Then, for it and each older one that may
    arrive during the sample: how long before the sample's end it does."""
    (shortest, longest), delay = plant.periods, plant.dead_time + plant.latency
    first, oldest = math.floor(plant.dead_time / longest), math.ceil(delay / shortest)
    spans = [
        (
            max((age + 1) * shortest - delay, Fraction(0)),
            min((age + 1) * longest - plant.dead_time, longest),
        )
        for age in range(first, oldest)
    ]
    return plant.input_delay + first, spans


def _slices(span: Span, fineness: Fineness) -> list[Span]:
    count = 2**fineness.time_cuts if span[0] < span[1] else 1
    return list(pairwise(span[0] + (span[1] - span[0]) * k / count for k in range(count + 1)))


def _affordable(plant: Statement, fineness: Fineness, spans: list[Span]) -> list[list[Rationals]]:
    corners = len(pieces(plant.models, 0)[0])
    count = 2**fineness.corner_cuts if corners > 1 else 1
    slices, varying = 2**fineness.time_cuts, sum(low < high for low, high in spans)
    points = corners if fineness.corner_degree == 1 else corners * (corners + 1) // 2
    points *= count * (slices * fineness.time_degree + 1) ** varying * (2 if plant.drift else 1)
    work = count * (1 + varying * slices) * min(2 * corners, 12) ** 2 * plant.states**3
    require(points <= _MOST_MOTIONS and work <= _MOST_WORK, "the plant has too many cases to check")
    return pieces(plant.models, fineness.corner_cuts)


def _net(
    piece: list[Rationals], spans: list[Span], corner_degree: int, time_degree: int
) -> tuple[Rationals, Rationals]:
    """The hold over a time in any of the spans: points [of the mix, of the time], and their gap."""
    key = tuple(tuple(map(tuple, corner)) for corner in piece)
    nets = [_span_net(key, span, corner_degree, time_degree) for span in spans]
    points = np.concatenate([points for points, _ in nets], axis=1)
    gap = np.max([gap for _, gap in nets], axis=0)
    # A slice starts where the last one ended, but for the gap: one of the two points will do.
    repeated = np.cumsum([net.shape[1] for net, _ in nets[:-1]], dtype=int)
    seam = abs(points[:, repeated] - points[:, repeated - 1]).max(axis=(0, 1), initial=0)
    return np.delete(points, repeated, axis=1), rounded_up(gap + seam)


@lru_cache(maxsize=512)
def _span_net(
    piece: tuple[Any, ...], span: Span, corner_degree: int, time_degree: int
) -> tuple[Rationals, Rationals]:
    corners, times = np.array(piece, dtype=object), sorted(set(span))
    count, nx, width = corners.shape
    if count == len(times) == 1:
        held = zero_order_hold(corners[0], times[0])
        return proposed(held.astype(np.float64))[None, None], 2 * precision(held)
    square = np.concatenate([corners, zeros(count, width - nx, width)], axis=1)
    expansion = exponential(np.array([corner * time for corner in square for time in times]))
    polar = expansion.polar()[:, :, :nx].reshape(count, len(times), count, len(times), nx, width)
    polar = (polar + polar.swapaxes(1, 3)) // 2  # each weight is one of the mix times one of time
    points, corner_gap = _bernstein(polar.transpose(0, 2, 1, 3, 4, 5), corner_degree)
    points, time_gap = _bernstein(np.moveaxis(points, 0, 2), time_degree)
    exact = Exact(points.swapaxes(0, 1), ONE)
    short = proposed(exact.floats())
    gap = Exact(expansion.remainder[:nx] + corner_gap + time_gap + 4, ONE).entries()
    return short, gap + abs(short - exact.entries()).max(axis=(0, 1))


def _bernstein(polar: Rationals, degree: int) -> tuple[Rationals, Rationals]:
    """Points whose hull holds sum t_i t_j polar[i, j], and the gap that they leave."""
    count = len(polar)
    if degree == 2:
        return polar[np.triu_indices(count)], zeros(*polar.shape[-2:])
    ends = polar[range(count), range(count)]
    bulge = abs(2 * polar - ends - ends[:, None]).reshape(-1, *polar.shape[-2:]).max(axis=0)
    # The products of two different weights sum to (count - 1) / count at most.
    return ends, bulge * (count - 1) // (2 * count) + 1
