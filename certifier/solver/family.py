"""The cases that a method asks one Lyapunov function to cover, in well-scaled coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from todkit.certifier.solver.model import Flags, Indices, Model, loss_graph
from todkit.certifier.solver.numerics import whitening
from todkit.runtime.arrays import Array

_MOST_FORMS = 6
"""With more modes all share one matrix, since the inequalities grow with the square of these."""


class Transitions(NamedTuple):
    """For each inequality: its case, the nodes before and after it, and its set of multipliers."""

    case: Indices
    source: Indices
    target: Indices
    group: Indices


@dataclass(frozen=True)
class Family:
    """Case c is z+ = A[c] z + B[c] e + G[c] errors + noise[c] w, with y = C[c] z + D w.

    Here z is `basis` times the model's (or its monomials), and y is the model's over `channel`.
    A node is a Lyapunov matrix: `forms` for good samples, then `sides` for each length of a burst.
    With two sides the Lyapunov function depends on the latency: the matrix before a case is then a
    mix of its source and the next node.
    """

    method: str
    degree: int
    A: Array
    B: Array
    G: Array
    H: Array | None
    """The model's H in each mode."""
    noise: Array
    C: Array
    D: Array
    mode: Indices
    lost: Flags
    exact: Flags
    """The case has no e."""
    forms: int
    bursts: int
    sides: int
    lateness: Array
    """The next node's share in that mix."""
    scheduled: bool
    sector: Array
    """|e| <= sector[c] * y, signs included. The vertex method has no e, and no columns here."""
    pattern: Indices
    pairs: Indices
    """The two entries of [a + e, a - e] that each multiplier weighs."""
    basis: Array
    channel: Array

    @property
    def modes(self) -> int:
        return int(self.mode.max()) + 1

    @property
    def nodes(self) -> int:
        return self.forms + self.sides * self.bursts

    @property
    def groups(self) -> tuple[int, int]:
        """How many owners of multipliers there are, and how many sign patterns each has."""
        return int(self.mode[~self.exact].max()) + 1 + self.bursts, int(self.pattern.max()) + 1

    @cached_property
    def transitions(self) -> Transitions:
        forms, nodes, (owners, patterns) = self.forms, self.nodes, self.groups
        case, source, target = loss_graph(self.lost, forms, self.bursts, self.sides)
        source = np.where(self.lost[case], source, self.mode[case] % forms * (self.sides == 1))
        owner = target if self.scheduled else self.mode[case]
        owner = np.where(target < forms, owner, owners - nodes + target)
        group = np.where(self.exact[case] | (not self.pairs.size), 0, owner * patterns)
        return Transitions(case, source, target, group + self.pattern[case])

    def before(self, P: Array) -> Array:
        """For each inequality, the matrix before its step."""
        case, source, _, _ = self.transitions
        if self.sides == 1:
            return P[source]
        share = self.lateness[case, None, None]
        return np.asarray((1 - share) * P[source] + share * P[source + 1])

    def rebased(self, W: Array) -> "Family":
        """The same cases over W z, with every row of C scaled to a length of 1 at most."""
        inverse = np.linalg.inv(W)
        C = self.C @ inverse
        length = np.linalg.norm(C, axis=2).max(axis=0)
        length = np.where(length > 0, length, 1)
        return replace(
            self,
            A=W @ self.A @ inverse,
            B=W @ self.B * length,
            G=W @ self.G,
            noise=W @ self.noise,
            C=C / length[:, None],
            D=self.D / length[:, None],
            basis=W @ self.basis,
            channel=self.channel * length,
        )

    def whitened(self, P: Array) -> "Family":
        """The same cases where the mean of the stack P is near the identity."""
        return self.rebased(whitening(P.mean(axis=0), 1e-4))


class _Mode(NamedTuple):
    """Mixes of the gains, for y and (times E) for the error, at each row of `signs`."""

    number: int
    mix: Array
    error_mix: Array
    signs: Array
    steps: Flags


def build_family(model: Model, method: str, degree: int, sides: int = 1) -> Family:
    gains, _, n, ny = model.B.shape
    modes = list(_vertex_modes(model) if method == "vertex" else _sector_modes(model, method))
    count, heard = len(modes), model.exact & model.B.any(axis=(0, 2, 3))
    # Without a relative error, any gain if some value is new, and the first if none is.
    for gain, mix in enumerate(np.eye(gains)):
        number = gain if method != "vertex" else 2 * gain if model.scheduled else gain + 1
        modes.append(_Mode(number, mix, 0 * mix, np.zeros((1, ny)), heard))
    modes.append(
        _Mode(count, np.eye(gains)[0], np.zeros(gains), np.zeros((1, ny)), model.exact & ~heard)
    )
    parts = [_cases(model, mode, method) for mode in modes if mode.steps.any()]
    A, B, noise, sector, step, pattern, mode = (np.concatenate(a) for a in zip(*parts, strict=True))
    every_pair = np.array(np.triu_indices(2 * ny, 1))
    pairs = {"paper": every_pair, "diagonal": np.arange(2 * ny).reshape(2, ny)}
    forms = count if method == "vertex" and count <= _MOST_FORMS else 1
    family = Family(
        method=method,
        degree=1,
        A=A,
        B=B,
        G=model.G[step],
        H=None if model.H is None else np.tensordot([m.mix for m in modes[:count]], model.H, 1),
        noise=noise,
        C=model.C[step],
        D=model.D,
        mode=mode,
        lost=model.lost[step],
        exact=model.exact[step],
        forms=2 if sides == 2 or (model.scheduled and method != "vertex") else forms,
        bursts=model.max_lost,
        sides=sides,
        lateness=model.lateness[step] * (sides == 2),
        scheduled=model.scheduled,
        sector=sector,
        pattern=pattern,
        pairs=pairs.get(method, every_pair[:, :0]),
        basis=np.eye(n),
        channel=np.ones(ny),
    ).rebased(model.basis())
    return family if degree == 1 else _lifted(family, degree)


def _vertex_modes(model: Model) -> Iterator[_Mode]:
    gains, _, _, ny = model.B.shape
    box = np.array(list(product((1.0, -1.0), repeat=ny)))
    sent = np.unique(np.vstack([box * keep for keep in 1 - np.eye(ny)]) + 0.0, axis=0)
    pure, levels = np.eye(gains), model.levels
    mixes = [(pure[0], levels[0] * pure[0])]
    if model.scheduled:
        mixes += [(pure.mean(axis=0), levels[::-1] / 2), (pure[1], levels[1] * pure[1])]
    else:
        mixes += zip(pure, levels[1:, None] * pure, strict=True)
    for number, (mix, error_mix) in enumerate(mixes):
        yield _Mode(number, mix, error_mix, sent if number else box, ~model.exact)


def _sector_modes(model: Model, method: str) -> Iterator[_Mode]:
    gains, _, _, ny = model.B.shape
    later = product((1, -1), repeat=ny - 1) if method == "paper" else [(1,) * (ny - 1)]
    signs = np.array([(1, *others) for others in later])
    levels = model.levels if model.scheduled else model.levels[1:]
    for number, (mix, level) in enumerate(zip(np.eye(gains), levels, strict=True)):
        yield _Mode(number, mix, mix * (level if ny > 1 else model.levels[0]), signs, ~model.exact)


def _cases(model: Model, mode: _Mode, method: str) -> tuple[npt.NDArray[np.generic], ...]:
    """A, B, noise, sector, step, pattern and mode of each case."""
    steps = np.flatnonzero(mode.steps)
    index, pattern = np.indices((len(steps), len(mode.signs))).reshape(2, -1)
    A, B = (np.tensordot(mode.mix, M[:, steps], 1)[index] for M in (model.A, model.B))
    spread, step = model.weight * mode.signs[pattern], steps[index]
    from_y, sector = B, spread * mode.error_mix.sum()
    if method == "vertex":
        from_y = B + np.tensordot(mode.error_mix, model.B[:, steps], 1)[index] * spread[:, None]
        sector, pattern = sector[:, :0], 0 * pattern
    number = np.full(len(step), mode.number)
    return A + from_y @ model.C[step], B, from_y @ model.D, sector, step, pattern, number


def monomial_weights(states: int, degree: int) -> Array:
    """With these factors, the monomials of z have the length |z|^degree."""
    return np.asarray(np.sqrt(_orderings(states, degree).sum(axis=0)))


def _orderings(states: int, degree: int) -> Array:
    """Takes the monomials to the entries of the Kronecker power."""
    entries = np.sort(list(product(range(states), repeat=degree)))
    monomial = np.unique(entries, axis=0, return_inverse=True)[1].ravel()
    return np.eye(monomial.max() + 1)[monomial]


def _on_monomials(M: Array, degree: int) -> Array:
    """What each matrix of the stack does to the monomials of z."""
    states = M.shape[-1]
    rows = np.array(list(combinations_with_replacement(range(states), degree)))
    columns = np.array(list(product(range(states), repeat=degree)))
    return np.asarray(M[..., rows[:, None], columns].prod(axis=-1) @ _orderings(states, degree))


def _lifted(family: Family, degree: int) -> Family:
    """The vertices over the monomials of z."""
    weights = monomial_weights(len(family.basis), degree)
    cases, size = len(family.A), len(weights)
    none = np.zeros((cases, size, 0))
    return replace(
        family,
        degree=degree,
        A=_on_monomials(family.A, degree),
        B=none,
        G=none,
        noise=none,
        C=np.zeros((cases, 0, size)),
        D=np.zeros((0, 0)),
        forms=1,
        basis=_on_monomials(family.basis, degree),
        channel=np.zeros(0),
    ).rebased(np.diag(weights))
