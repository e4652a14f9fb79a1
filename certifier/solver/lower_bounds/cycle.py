"""The search for errors that take the loop as far as they can, round after round.

It is an ascent. The states and their costates say what each sample's errors should be, if the
others stayed. Some samples then change, and fewer after a change that lost ground.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from todkit.certifier.solver.model import Flags, Indices
from todkit.runtime.arrays import Array

_MOST_BANDED = 32
"""With more states, the band's zeros cost more than a loop in Python does."""
_HEATS = ((5, 3), (15, 2), (70, 1))
"""Rounds of ascent, and how many climbers go on after them."""


@dataclass(frozen=True)
class Track:
    """z+ = A z + B h + G others + drift, in each kind of sample, around one equilibrium.

    h = (1 + spread s) (C z + steady + noise) - steady + deadband, where each error is its bound
    times a sign. A kind that `spoke` has neither s nor a deadband in some channel.
    """

    A: Array
    B: Array
    G: Array
    drift: Array
    spread: Array
    spoke: Flags
    lost: Flags
    C: Array
    steady: Array
    bounds: Array
    """Of the noise, the deadbands and the others."""
    law: Array
    """For each kind, v from [z, h, 1]."""
    headroom: Array
    """For v."""
    rows: Array
    offset: Array
    """The goal is |rows z + offset|."""


@dataclass(frozen=True)
class Cycle:
    """Its goal is reached before the first sample."""

    track: Track
    kind: Indices
    signs: Array
    """s, then those of `bounds`."""
    z: Array
    scale: float = 1.0

    @property
    def peak(self) -> Array:
        return np.asarray(self.track.rows @ self.z[-1] + self.track.offset)

    @property
    def height(self) -> float:
        return float(np.linalg.norm(self.peak))


def highest_cycle(tracks: list[Track], samples: int, burst: int) -> Cycle | None:
    """`burst` is the most samples in a row that may be lost."""
    climbers = [
        _Climber(track, samples, lost, direction)
        for track in tracks
        for lost in {0, burst * bool(track.lost.any())}
        for direction in _directions(track, 2 if len(tracks) > 3 else 4)
    ]
    for rounds, kept in _HEATS:
        for climber in climbers:
            climber.climb(rounds)
        found = {climber: _unsaturated(climber.best) for climber in climbers}
        heights = {climber: cycle.height for climber, cycle in found.items() if cycle is not None}
        climbers = sorted(heights, key=heights.__getitem__, reverse=True)[:kept]
    return found[climbers[0]] if climbers else None


def _directions(track: Track, most: int) -> list[Array]:
    """The main axes of what the errors reach in a loop that sends all, turned to the offset."""
    ny = len(track.C)
    kind = int(np.flatnonzero(~track.lost)[-1])
    A = track.A[kind] + track.B[kind] @ track.C
    G = np.hstack([track.B[kind], track.B[kind], track.G[kind]]) * track.bounds
    gramian = G @ G.T + 1e-12 * np.outer(*[track.B[kind] @ track.steady[:ny]] * 2)
    for _ in range(12):
        gramian, A = gramian + A @ gramian @ A.T, A @ A
    axes = list(np.linalg.eigh(track.rows @ gramian @ track.rows.T)[1].T[::-1][:most])
    if len(axes) > 2:
        axes[2:] = [(axes[0] + sign * axes[1]) / np.sqrt(2) for sign in (1, -1)]
    return [axis * (1 if axis @ track.offset >= 0 else -1) for axis in axes]


class _Climber:
    def __init__(self, track: Track, samples: int, burst: int, direction: Array) -> None:
        self.track, self.direction, self.share = track, direction, 1.0
        self.random = np.random.default_rng(0)
        count = -(-samples // (burst + 1)) * (burst + 1)
        self.lost = np.arange(count) % (burst + 1) > 0
        kind = np.where(self.lost, track.lost.argmax(), np.flatnonzero(~track.lost)[-1])
        signs = np.zeros((count, len(track.C) + len(track.bounds)))
        self.best = Cycle(track, kind, signs, np.zeros((count + 1, track.A.shape[1])))
        self.carried = self.best.z[0]
        self.wanted: tuple[Indices, Array] | None = None
        self.fresh = True

    def climb(self, rounds: int) -> None:
        for _ in range(rounds):
            best = self.best
            kind, signs = self.wanted = self.wanted or self._best_choices()
            differs = (kind != best.kind) | (signs != best.signs).any(axis=1)
            if self.share * differs.sum() < 1:
                return
            stays = self.random.random(len(kind)) >= self.share
            kind, signs = (
                np.where(stays, best.kind, kind),
                np.where(stays[:, None], best.signs, signs),
            )
            tried = _run(replace(best, kind=kind, signs=signs))
            if self.fresh or tried.height > best.height:
                self.best, self.wanted, self.share = tried, None, min(1.5 * self.share, 1)
                self.fresh = False
            else:
                self.share /= 3

    def _best_choices(self) -> tuple[Indices, Array]:
        track, best, ny = self.track, self.best, len(self.track.C)
        toward = self.direction if self.fresh or not best.height else best.peak / best.height
        backward = _matrices(best)
        backward = (backward[0].swapaxes(1, 2), backward[1][::-1])
        none = np.zeros_like(best.z[1:])
        p = _recursion(*backward, none, toward @ track.rows + self.carried)[::-1]
        self.carried, p, z = p[0], p[1:], best.z[:-1]

        noise, deadband, others = np.split(track.bounds, [ny, 2 * ny])
        g, through = p @ track.B, p @ track.G
        true = z @ track.C.T + track.steady
        spread = track.spread[:, None]
        each_way = [
            g * way * noise + np.abs(g) * spread * np.abs(true + way * noise) for way in (1, -1)
        ]
        way = np.where(each_way[0] >= each_way[1], 1, -1)
        unsent, sent = np.maximum(*each_way) + np.abs(g) * deadband, np.abs(g) * noise
        exact = np.arange(ny) == (unsent - sent).argmin(axis=2)[..., None]
        exact &= track.spoke[:, None, None]
        value = (np.where(exact, sent, unsent) + g * (true - track.steady)).sum(axis=2)
        value += ((p @ track.A) * z).sum(axis=2) + np.abs(through) @ others + track.drift @ p.T
        kind = np.where(track.lost[:, None] == self.lost, value, -np.inf).argmax(axis=0)
        g, through, way, exact = (a[kind, np.arange(len(z))] for a in (g, through, way, exact))
        push = np.sign(g)
        way = np.where(exact, push, way)
        parts = [push * np.sign(true + way * noise) * ~exact, way, push * ~exact, np.sign(through)]
        return kind, np.hstack(parts) * np.concatenate([np.ones(ny), track.bounds > 0])


def _matrices(cycle: Cycle) -> tuple[Array, Indices]:
    """The distinct maps of z, and which one each sample has."""
    track, ny = cycle.track, len(cycle.track.C)
    s = cycle.signs[:, :ny]
    codes = cycle.kind + len(track.A) * ((s + 1) @ 3.0 ** np.arange(ny))
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    kind = cycle.kind[first]
    from_y = track.B[kind] * (1 + track.spread[kind] * s[first])[:, None]
    return track.A[kind] + from_y @ track.C, which


def _held(cycle: Cycle, true: Array | float) -> tuple[Array, Array]:
    """h and the other errors, where C z is `true`."""
    track, ny = cycle.track, len(cycle.track.C)
    errors = cycle.signs[:, ny:] * track.bounds * cycle.scale
    y, relative = true + errors[:, :ny], track.spread[cycle.kind] * cycle.signs[:, :ny]
    return y + relative * (y + track.steady) + errors[:, ny : 2 * ny], errors[:, 2 * ny :]


def _run(cycle: Cycle) -> Cycle:
    """One more round, from where the last one ended."""
    track, samples = cycle.track, np.arange(len(cycle.kind))
    inputs = np.hstack(_held(cycle, 0.0)) @ np.concatenate([track.B, track.G], axis=2).swapaxes(
        1, 2
    )
    b = inputs[cycle.kind, samples] + track.drift[cycle.kind]
    return replace(cycle, z=_recursion(*_matrices(cycle), b, cycle.z[-1]))


def _recursion(M: Array, which: Indices, b: Array, first: Array) -> Array:
    """z[k + 1] = M[which[k]] z[k] + b[k]. For few states, LAPACK's banded solve runs the loop."""
    z, (count, n) = np.vstack([first, b]), b.shape
    if n > _MOST_BANDED:
        for k in range(count):
            z[k + 1] += M[which[k]] @ z[k]
        return z
    columns, (i, j) = np.zeros((len(M) + 1, n, 2 * n)), np.indices((n, n))
    columns[:-1, j, n + i - j] = -M
    band: Any = columns[np.append(which, len(M))].reshape(-1, 2 * n).T
    return np.asarray(lapack.dtbtrs(band, z.reshape(-1, 1), uplo="L", diag="U")[0].reshape(-1, n))


def _unsaturated(cycle: Cycle) -> Cycle | None:
    """The cycle, with its errors scaled down until the outputs are well within their headroom."""
    track, samples = cycle.track, np.arange(len(cycle.kind))
    for _ in range(4):
        z = cycle.z[:-1]
        h, others = _held(cycle, z @ track.C.T)
        v = (np.hstack([z, h, np.ones((len(z), 1))]) @ track.law.swapaxes(1, 2))[
            cycle.kind, samples
        ]
        swing = np.abs(v).max(axis=0) + np.abs(others[:, : len(track.headroom)]).max(axis=0)
        if np.all(swing < 0.95 * track.headroom):
            return cycle
        scale = 0.9 * cycle.scale * float(np.min(np.maximum(track.headroom, 0) / (swing + 1e-300)))
        cycle = _run(_run(replace(cycle, scale=scale)))
    return None
