"""Rational matrices, and the one test that every claim comes down to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import numpy.typing as npt

Rationals = npt.NDArray[Any]
"""An array of `Fraction` or `int` objects."""

_LONGEST = 512
_SHORT_SUM = 32
"""So many products of 28-bit numbers add up within 64 bits."""
_LIMB = 16
MOST_TERMS = 2**20
"""So many products of two digits add up to less than 2^52."""
_LONG_PRODUCT = 24


class Rejected(Exception):
    """A claim does not follow from the numbers."""


class InequalityFails(Rejected):
    """A proposed matrix inequality does not hold exactly."""


class NoMargin(Rejected):
    """The inequalities hold, but errors that grow with the state undo their contraction."""


class OutOfRange(Rejected):
    """The inequalities hold, but a set that the claims need is beyond the range of `signal`."""

    def __init__(self, what: str, signal: str, at_start: bool = False) -> None:
        super().__init__(f"{what} does not fit in the range of {signal}")
        self.what, self.signal, self.at_start = what, signal, at_start


def require(holds: object, reason: str, kind: type[Rejected] = Rejected) -> None:
    if not holds:
        raise kind(reason)


def rationals(values: object, *shape: int, name: str = "an array") -> Rationals:
    """Finite numbers, each taken exactly, with a given shape (-1: any sensible length)."""
    array = np.array(values, dtype=object)
    fits = array.ndim == len(shape) and all(
        have <= _LONGEST if want == -1 else have == want
        for want, have in zip(shape, array.shape, strict=True)
    )
    require(fits, f"{name} has the wrong shape, {array.shape}")
    numbers = all(type(a) in (int, float) and math.isfinite(a) for a in array.flat)
    require(numbers, f"{name} holds something other than finite numbers")
    return np.array([Fraction(a) for a in array.flat], dtype=object).reshape(array.shape)


def field(record: Mapping[str, Any], key: str, *shape: int) -> Rationals:
    """`rationals` of one field of a certificate."""
    return rationals(record[key], *shape, name=key)


def decimals(record: Mapping[str, Any], key: str, *shape: int) -> Rationals:
    """Units, offsets and the like mean the decimal that is written: 0.01 is 1/100."""
    given = field(record, key, *shape)
    written = [Fraction(repr(float(a))) for a in given.flat]
    return np.array(written, dtype=object).reshape(given.shape)


def proposed(values: npt.ArrayLike) -> Rationals:
    """What floating point proposes, taken exactly. It proves nothing until it is checked."""
    array = np.asarray(values, dtype=np.float64)
    require(np.isfinite(array).all(), "a number is too large for floating point")
    return np.array([Fraction(a) for a in array.flat], dtype=object).reshape(array.shape)


def rounded_up(values: Rationals) -> Rationals:
    """The same bounds with few digits, so that long chains of them stay cheap."""
    nearest = np.asarray(values).astype(np.float64)
    return proposed(np.where(np.asarray(values) == 0, 0, np.nextafter(nearest, np.inf)))


def zeros(*shape: int) -> Rationals:
    return np.zeros(shape, dtype=object)


def eye(size: int) -> Rationals:
    return np.eye(size, dtype=object)


def root_above(number: Fraction, order: int) -> Fraction:
    """A rational just above the `order`th root."""
    bits = (number.numerator.bit_length() - number.denominator.bit_length()) // order
    scale = Fraction(2) ** bits
    root = Fraction(float(number / scale**order) ** (1 / order) * (1 + 1e-12)) * scale
    require(root**order >= number, "a root could not be bounded")
    return root


def length(vector: Rationals) -> Fraction:
    """A bound on the Euclidean one."""
    return root_above(Fraction(sum(vector**2)), 2)


@dataclass(frozen=True)
class Exact:
    """Stacks of matrices as integers over one denominator: far quicker than `Fraction` entries."""

    top: Rationals
    bottom: int

    @staticmethod
    def of(values: Rationals) -> "Exact":
        bottom = math.lcm(*(a.denominator for a in values.flat))
        top = [a.numerator * (bottom // a.denominator) for a in values.flat]
        return Exact(np.array(top, dtype=object).reshape(values.shape), bottom)

    def entries(self) -> Rationals:
        entries = [Fraction(a, self.bottom) for a in self.top.flat]
        return np.array(entries, dtype=object).reshape(self.top.shape)

    def floats(self) -> npt.NDArray[np.float64]:
        return np.asarray(self.top / self.bottom, dtype=np.float64)

    @staticmethod
    def beside(parts: Sequence["Exact"]) -> "Exact":
        """[A, B, ...], where a single matrix is repeated along the first part's stack."""
        bottom = math.lcm(*(part.bottom for part in parts))
        rows = parts[0].top.shape[:-1]
        tops = [part.top * (bottom // part.bottom) for part in parts]
        tops = [np.broadcast_to(top, (*rows, top.shape[-1])) for top in tops]
        return Exact(np.concatenate(tops, axis=-1), bottom)

    @property
    def T(self) -> "Exact":
        return Exact(self.top.swapaxes(-1, -2), self.bottom)

    def __add__(self, other: "Exact") -> "Exact":
        bottom = math.lcm(self.bottom, other.bottom)
        top = self.top * (bottom // self.bottom) + other.top * (bottom // other.bottom)
        return Exact(top, bottom)

    def __sub__(self, other: "Exact") -> "Exact":
        return self + Exact(-other.top, other.bottom)

    def __mul__(self, other: "Exact") -> "Exact":
        return Exact(self.top * other.top, self.bottom * other.bottom)

    def __matmul__(self, other: "Exact") -> "Exact":
        return Exact(product(self.top, other.top), self.bottom * other.bottom)


def product(left: Rationals, right: Rationals) -> Rationals:
    """left @ right, for stacks of matrices of integers.

    Large ones are cut into 16-bit digits, whose matrices are multiplied in doubles. Every product
    and every partial sum is then an integer under 2^53, so IEEE arithmetic rounds nothing, in
    whatever order a BLAS adds them up. This is the one place where a verdict trusts a double.
    """
    if left.ndim < 2 or right.ndim < 2 or min(left.shape[-2:] + right.shape[-1:]) < _LONG_PRODUCT:
        return np.asarray(left @ right)
    a, b = _digits(left), _digits(right)
    # The terms of one sum in doubles, and of one in 64-bit integers.
    terms = left.shape[-1]
    fits = terms <= MOST_TERMS and terms * min(len(a), len(b)) <= 2 ** (62 - 2 * _LIMB)
    require(fits, "a product is too long to be exact")
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), a.shape[-2], b.shape[-1])
    sums = np.zeros((len(a) + len(b) + 2, *shape), dtype=np.int64)
    for i, j in np.ndindex(len(a), len(b)):
        sums[i + j] += (a[i] @ b[j]).astype(np.int64)
    for i in range(len(sums) - 1):
        sums[i + 1] += sums[i] >> _LIMB
    data, size = np.moveaxis(sums, 0, -1).astype("<u2").tobytes(), 2 * len(sums)
    starts = range(0, len(data), size)
    numbers = [int.from_bytes(data[k : k + size], "little", signed=True) for k in starts]
    return np.array(numbers, dtype=object).reshape(shape)


def _digits(numbers: Rationals) -> npt.NDArray[np.float64]:
    """The least significant first. The last one carries the sign."""
    count = int(abs(numbers).max()).bit_length() // _LIMB + 1
    data = b"".join([int(a).to_bytes(2 * count, "little", signed=True) for a in numbers.flat])
    digits = np.frombuffer(data, "<u2").reshape(*numbers.shape, count).astype(np.float64)
    digits[..., -1] -= 2**_LIMB * (digits[..., -1] >= 2 ** (_LIMB - 1))
    return np.ascontiguousarray(np.moveaxis(digits, -1, 0))


def positive_definite(matrices: Exact) -> bool:
    """True only if x' M x > 0 for every x other than 0, and every M of the stack."""
    width = matrices.top.shape[-1]
    stack = matrices.top.reshape(-1, width, width)
    doubtful = stack[~_plainly_definite(stack)] if width <= _SHORT_SUM else stack
    return not len(doubtful) or whitened(Exact(doubtful, matrices.bottom)) is not None


def _plainly_definite(stack: Rationals) -> npt.NDArray[np.bool_]:
    """Which of these integer matrices are positive definite by a margin that 64 bits can show.

    Scaled by powers of two and rounded down, such a matrix is L L' + R for a proposed L, where R
    is diagonally dominant even after the rounding.
    """
    M, width = stack + stack.swapaxes(1, 2), stack.shape[-1]
    bits = np.frompyfunc(lambda a: int(a).bit_length() // 2, 1, 1)(np.diagonal(M, 0, 1, 2))
    balanced = (M << 54) >> (bits[:, :, None] + bits[:, None])
    if abs(balanced).max(initial=0) >> 56:
        return np.zeros(len(M), dtype=bool)
    B = balanced.astype(np.int64)
    shifted = B - 2.0**27 * width**1.5 * np.eye(width)
    shifted[np.linalg.eigvalsh(shifted)[:, 0] < 2.0**20] = np.eye(width)
    L = np.clip(np.rint(np.linalg.cholesky(shifted)).astype(np.int64), -(2**28), 2**28)
    R = B - L @ L.swapaxes(1, 2)
    small = np.abs(R).max(axis=(1, 2)) < 2**56
    excess = 2 * np.diagonal(R, 0, 1, 2) - np.abs(R).sum(axis=2)
    return np.asarray(small & (excess > width).all(axis=1))


def whitened(matrices: Exact) -> tuple[Rationals, Rationals] | None:
    """For each M of the stack, integers W and a number m > 0 with W M W' >= m I; or None.

    A Cholesky factorisation proposes W, and W (M + M') W' is computed exactly. By Gershgorin's
    theorem, none of its eigenvalues is below the least excess of a diagonal entry over the rest of
    its row. If that is positive, then M is positive definite.
    """
    M = matrices.top + matrices.T.top
    diagonal = np.diagonal(M, axis1=-2, axis2=-1)
    if not np.all(diagonal > 0):
        return None
    scale = np.frompyfunc(lambda a: 1 << a.bit_length() // 2, 1, 1)(diagonal)
    try:
        balanced = (M / (scale[..., :, None] * scale[..., None, :])).astype(np.float64)
        inverse = np.linalg.inv(np.linalg.cholesky(balanced))
        W = np.frompyfunc(int, 1, 1)(inverse * 2.0**40)
    except (np.linalg.LinAlgError, OverflowError, ValueError):
        return None
    W = W * (scale.max(axis=-1, keepdims=True) // scale)[..., None, :]
    G = product(product(W, M), W.swapaxes(-1, -2))
    excess = 2 * np.diagonal(G, axis1=-2, axis2=-1) - np.abs(G).sum(axis=-1)
    if not np.all(excess > 0):
        return None
    return W, Exact(np.asarray(excess.min(axis=-1), dtype=object), 2 * matrices.bottom).entries()


def solution_above(N: Rationals, b: Rationals) -> Rationals | None:
    """A positive s with N s + b < s, for N and b that are not negative; None if none is found.

    Then N contracts, and s bounds every x with |x| <= N |x| + b.
    """
    padded = np.maximum(b.astype(np.float64), 1e-60 * (float(b.max(initial=0)) or 1e-200))
    try:
        with np.errstate(all="ignore"):
            guess = np.linalg.solve(np.eye(len(b)) - (1 + 1e-9) * N.astype(np.float64), padded)
            for _ in range(len(b)):  # small entries get their digits back
                guess = (1 + 1e-9) * (N.astype(np.float64) @ np.abs(guess) + padded)
        s = proposed(guess * (1 + 1e-9))
    except (np.linalg.LinAlgError, Rejected):
        return None
    return s if np.all(N @ s + b < s) else None
