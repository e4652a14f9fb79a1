"""The Lyapunov norm ||z||: how it bounds, and is bounded by, plain vectors.

Of degree 1, ||z||^2 is the largest z' P z before a good sample, and that of one matrix of `lost`
within a burst. Of degree d > 1, V(z) = m(z)' P m(z) over the monomials of z need not be convex,
so the norm is the one whose unit ball is the convex hull of V <= 1. It is at most V^(1/2d), and a
convex function that V^(1/2d) bounds is bounded by it too.
"""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    Rejected,
    eye,
    positive_definite,
    proposed,
    root_above,
    whitened,
    zeros,
)

_MOST_WORK = 2_000_000


@dataclass(frozen=True)
class Lyapunov:
    """Matrices whose inequalities hold."""

    P: Rationals
    degree: int
    contraction: Rationals
    weights: Rationals
    """Of the inputs. Like `contraction`, they have an entry for each mode."""
    lost: Rationals = field(default_factory=lambda: zeros(0))
    noise_apart: bool = False
    """The readings' errors have weights of their own, before those of the rest of h's."""

    @cached_property
    def exact(self) -> Exact:
        """P, then `lost`."""
        return Exact.of(np.array([*self.P, *self.lost]))

    @cached_property
    def whiteners(self) -> tuple[Rationals, Rationals]:
        """W and m with W P W' >= m I, so that |R z|^2 m <= |W R'|^2 z' P z: this gives (10).

        First for the mean of the P, which like each of them is below the norm. Then for `exact`.
        """
        top, count = self.exact.top, len(self.P)
        mean = top[:count].sum(axis=0, keepdims=True)
        found = whitened(Exact(np.concatenate([mean, top * count]), self.exact.bottom * count))
        if found is None:
            raise Rejected("a Lyapunov matrix is too near to singular")
        return found


def row_reach(V: Lyapunov, rows: Rationals | Exact, in_burst: bool = False) -> Rationals:
    """For each row r, an h with |r z| <= h ||z|| for all z; `in_burst`, only within one."""
    given = rows if isinstance(rows, Exact) else Exact.of(rows)
    if not len(given.top):
        return zeros(0)
    R, (W, least) = lifted(Exact(given.top[:, None], given.bottom), V.degree), V.whiteners
    spread = (Exact(W, 1) @ Exact(R.top[:, 0].T, 1)).top
    squares = (spread * spread).sum(axis=1) / (least[:, None] * R.bottom**2)
    good, lost = squares[: len(V.P) + 1].min(axis=0), squares[len(V.P) + 1 :]
    largest = np.max([*lost] if in_burst else [good, *lost], axis=0)
    return np.array([root_above(a, 2 * V.degree) for a in largest], dtype=object)


def reach(V: Lyapunov, matrix: Rationals) -> Fraction:
    """An h with |matrix z| <= h ||z|| for all z."""
    R, (W, least) = lifted(Exact.of(matrix), V.degree), V.whiteners
    squares = []
    for spread, m in zip((Exact(W, 1) @ Exact(R.top.T, 1)).top, least, strict=True):
        gram = Exact(spread, 1).T @ Exact(spread, 1)
        squares.append(_largest_eigenvalue(gram.top) / (m * R.bottom**2))
    good, lost = min(squares[: len(V.P) + 1]), squares[len(V.P) + 1 :]
    return root_above(max([good, *lost]), 2 * V.degree)


def _largest_eigenvalue(gram: Rationals) -> Fraction:
    """A bound on it, for a symmetric matrix of integers that is not negative."""
    scale = int(np.diagonal(gram).max())
    if not scale:
        return Fraction(0)
    guess = proposed(np.linalg.eigvalsh((gram / scale).astype(np.float64))[-1] * (1 + 1e-9)).item()
    above = Exact(eye(len(gram)) * guess.numerator, guess.denominator) - Exact(gram, scale)
    return Fraction(scale * (guess if positive_definite(above) else len(gram)))


def norms(V: Lyapunov, vectors: Exact) -> Rationals:
    """For each row z of `vectors`, a bound on ||z||."""
    z = lifted(Exact(vectors.top[:, :, None], vectors.bottom), V.degree, as_state=True)
    flat = Exact(z.top[:, :, 0], z.bottom)
    values = (flat @ V.exact) * flat
    largest = values.top.sum(axis=2).max(axis=0)
    bounds = [root_above(Fraction(a, values.bottom), 2 * V.degree) for a in largest]
    return np.array(bounds, dtype=object)


def box_norm(V: Lyapunov, box: Rationals, directions: Rationals) -> Fraction:
    """A bound on the norm, before a good sample, of sum a_i directions[i] with |a_i| <= box[i].

    A norm is largest at a corner. Where those are too many, every product counts as positive.
    """
    edges = (directions * box[:, None])[[bool(a) for a in box]]
    if not len(edges):
        return Fraction(0)
    V, spans = replace(V, lost=zeros(0)), Exact.of(edges)
    if V.degree == 1:  # the same forms, over the a_i
        V, spans = replace(V, P=(spans @ V.exact @ spans.T).entries()), Exact(eye(len(edges)), 1)
    if 2 ** (len(edges) - 1) * V.P.size > _MOST_WORK:
        V, spans = replace(V, P=abs(V.P)), Exact(abs(spans.top), spans.bottom)
        signs = [(1,) * len(edges)]
    else:
        signs = [(1, *others) for others in product((1, -1), repeat=len(edges) - 1)]
    return Fraction(max(norms(V, Exact(np.array(signs, dtype=object), 1) @ spans)))


def lifted(matrices: Exact, degree: int, as_state: bool = False) -> Exact:
    """For each R of the stack, the map from the monomials of z to the products of entries of R z:
    all of them, so that the length is |R z|^degree, or `as_state` each monomial once."""
    if degree == 1:
        return matrices
    R = matrices.top
    rows, columns = R.shape[-2:]
    picks = monomials(rows, degree) if as_state else list(product(range(rows), repeat=degree))
    top, *factors = (R[..., pick, :] for pick in np.array(picks).T)
    for done, factor in enumerate(factors, 1):
        place = {monomial: k for k, monomial in enumerate(monomials(columns, done + 1))}
        grown = zeros(*top.shape[:-1], len(place))
        for (k, monomial), j in product(enumerate(monomials(columns, done)), range(columns)):
            grown[..., place[tuple(sorted((*monomial, j)))]] += top[..., k] * factor[..., j]
        top = grown
    return Exact(top, matrices.bottom**degree)


def monomials(length: int, degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(length), degree))
