"""The zero-order hold to far more digits than a double has, to check a stored sampled plant."""

from decimal import Context, Decimal, Overflow, localcontext
from fractions import Fraction
from functools import lru_cache

import numpy as np

from todkit.certifier.checker.exact import Exact, Rationals, Rejected, eye, require, zeros
from todkit.certifier.checker.plant.exponential import ONE, exponential

_MOST_HALVINGS = 256
_WIDE = 32
_MOST_WIDE_HALVINGS = 40
"""For a wide matrix integers are far quicker than decimals, where they keep as many digits."""


def zero_order_hold(AB: Rationals, period: Fraction) -> Rationals:
    """The sampled [A, B] from the continuous one: the top rows of exp([[A, B], [0, 0]] period)."""
    return _hold(tuple(map(tuple, AB)), period).copy()


@lru_cache(maxsize=256)  # a search certifies many controllers for one plant
def _hold(rows: tuple[tuple[Fraction, ...], ...], period: Fraction) -> Rationals:
    AB = np.array(rows, dtype=object)
    n, width = AB.shape
    M = np.vstack([AB * period, zeros(width - n, width)])
    halvings = int(abs(M).sum(axis=1).max()).bit_length() + 6
    require(halvings <= _MOST_HALVINGS, "the plant's entries are too large to sample")
    if width >= _WIDE and halvings < _MOST_WIDE_HALVINGS:
        found = exponential(M[None])
        if found.remainder.max() * 10**45 < ONE:
            return Exact(found.centre[:n], ONE).entries()
    with localcontext(Context(prec=60 + halvings // 3, Emax=400, Emin=-9999)):
        M = np.frompyfunc(lambda a: Decimal(a.numerator) / (a.denominator << halvings), 1, 1)(M)
        term = change = M
        for k in range(2, 22):  # the norm of M is under 1/64, so the tail is under 1e-60
            term = term @ M / k
            change = change + term
        try:
            for _ in range(halvings):  # (I + X)^2 - I, so that small entries keep their digits
                change = change @ change + 2 * change
        except Overflow as error:
            raise Rejected("the plant overflows within one period") from error
        return np.asarray(np.frompyfunc(Fraction, 1, 1)((change + eye(width))[:n]))


def precision(sampled: Rationals) -> Rationals:
    """How far a double may be from each entry."""
    return np.asarray(abs(sampled) / 2**50 + Fraction(1, 10**40) * (1 + abs(sampled).max()))


def matches(stored: Rationals, sampled: Rationals) -> bool:
    """Is each stored entry the sampled one, to a double's precision?"""
    return bool(np.all(abs(stored - sampled) <= precision(sampled)))
