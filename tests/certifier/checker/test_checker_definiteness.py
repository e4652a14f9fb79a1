"""The test for positive definiteness, against plain elimination in fractions."""

from fractions import Fraction

import numpy as np
import pytest

from todkit.certifier.checker.exact import (
    MOST_TERMS,
    Exact,
    Rejected,
    positive_definite,
    product,
    root_above,
)


def fractions(matrix):
    return np.frompyfunc(Fraction, 1, 1)(np.array(matrix, dtype=object))


def accepted(matrix):
    return positive_definite(Exact.of(fractions(matrix)))


def by_ldl(matrix):
    """x' M x is positive exactly if every pivot of M + M' is."""
    M = fractions(matrix) + fractions(matrix).T
    while len(M) and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return len(M) == 0


def singular(rng, n):
    """Positive semidefinite, of rank n - 1, in integers."""
    root = rng.integers(-999, 1000, (n, n - 1))
    return fractions((root @ root.T).tolist())


def test_it_agrees_with_ldl_however_the_matrix_is_scaled():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(300):
        n = int(rng.integers(1, 8))
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        values = 10 ** rng.uniform(-11, 0, n) * np.where(rng.random(n) < 0.15, -1, 1)
        units = 10 ** rng.uniform(-100, 100, n)
        matrix = (axes * values @ axes.T * units * units[:, None]).tolist()
        verdicts.append(by_ldl(matrix))
        assert accepted(matrix) == verdicts[-1]
    assert 100 < sum(verdicts) < 200


@pytest.mark.parametrize("exponent", [10, 14, 20, 40, 400])
def test_a_tiny_negative_eigenvalue_is_refused(exponent):
    """Rules out a "solved" matrix that is not positive definite after all."""
    rng = np.random.default_rng(exponent)
    for n in [2, 3, 5, 8] * 5:
        matrix = singular(rng, n) - fractions(np.eye(n, dtype=int).tolist()) / 10**exponent
        assert not by_ldl(matrix)
        assert not accepted(matrix)


def test_a_semidefinite_matrix_is_refused_where_floating_point_takes_it():
    """Rules out an inequality that is not strict."""
    rng, fooled = np.random.default_rng(1), 0
    for n in [2, 3, 5, 8] * 10:
        matrix = singular(rng, n)
        assert not accepted(matrix)
        assert accepted(matrix + fractions(np.eye(n, dtype=int).tolist()) / 1000)
        fooled += np.linalg.eigvalsh(matrix.astype(float)).min() > 0
    assert fooled


def test_an_asymmetric_matrix_is_judged_by_its_quadratic_form():
    """Rules out a test that reads one triangle, or the eigenvalues, of an asymmetric block."""
    assert not accepted([[1, 2], [0, 1]])
    assert not accepted([[1, 0], [3, 1]])
    assert accepted([[1, 50], [-50, 1]])


def test_one_bad_matrix_fails_a_stack():
    good, bad = [[2, 1], [1, 2]], [[1, 1], [1, 1]]
    assert accepted([good] * 3)
    assert not any(accepted([good] * k + [bad] + [good] * (2 - k)) for k in range(3))
    assert not accepted([[1, 10**400], [10**400, 1]])


@pytest.mark.parametrize("order", [2, 4])
def test_roots_are_rounded_up_and_barely(order):
    for number in map(Fraction, [0, 1, 2, "1/3", "1e-700", "7e+901"]):
        assert number <= root_above(number, order) ** order <= number * Fraction(1 + 1e-10)


@pytest.mark.parametrize("terms", [24, 4096])
@pytest.mark.parametrize("bits", [15, 16, 31, 32, 256, 1000])
def test_a_product_through_doubles_is_exact_with_every_digit_at_its_largest(terms, bits):
    """The checker's widest matrices have 512 columns, and its longest integers some 1000 bits."""
    terms = min(terms, 600) if bits > 32 else terms
    ends = np.array([2**bits - 1, -(2**bits), -1, 2 ** (bits - 1)] * 6, dtype=object)
    left, right = np.tile(ends[:, None], terms), np.tile(ends, (terms, 1))
    assert np.array_equal(product(left, right), terms * np.outer(ends, ends))


def test_a_product_through_doubles_is_the_integers_own():
    rng = np.random.default_rng(0)
    left, right = (
        rng.integers(-(2**62), 2**62, shape).astype(object) ** 3
        for shape in ((2, 24, 70), (70, 25))
    )
    assert np.array_equal(product(left, right), left @ right)


def test_the_longest_sum_that_is_allowed_fits_a_double_and_a_longer_one_is_refused(monkeypatch):
    digits = np.full((2, MOST_TERMS), 2.0**16 - 1)
    assert (digits @ digits.T).astype(np.int64)[0, 0] == MOST_TERMS * (2**16 - 1) ** 2
    monkeypatch.setattr("todkit.certifier.checker.exact.MOST_TERMS", 30)
    with pytest.raises(Rejected, match="too long to be exact"):
        product(np.ones((24, 31), dtype=object), np.ones((31, 24), dtype=object))
