"""Hand-made proofs of loops whose true figures are known: each holds up to there and no further."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg

from todkit.certifier.checker.exact import Rejected, rationals
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.plant.sampling import zero_order_hold
from todkit.certifier.checker.proof.linear_loop import build_loop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, box_norm, row_reach
from todkit.certifier.checker.proof.region import prove_bound
from todkit.certifier.checker.proof.shrinking_norm import check_inequalities
from todkit.certifier.checker.proof.start import Starts, covered_starts
from todkit.certifier.document import plant_record
from todkit.certifier.export.header import header_text
from todkit.runtime.design import Design
from todkit.runtime.rounding.flashed import round_design


def first_order(gains, lower, upper, law="single", A=1.25, **tables):
    """x+ = A x - K held, with one sensor for each column of K."""
    plant = {"time": "discrete", "period": 1, "A": [[A]], "B": [[1]], "C": [[1]] * len(gains[0])}
    flashed = round_design(
        Design(
            name="d",
            plant=plant,
            controller={"law": law, "feedback": "negative", "gains": [[K] for K in gains]},
            trigger={"lower": lower, "upper": upper},
            target={"format": "f64"},
        ).replace(**tables)
    )
    return build_loop(read_header(header_text(flashed)), plant_record(flashed))


def holds(loop, method, rate, degree=1, multipliers=None):
    modes = len(loop.firmware.gains) + (method == "vertex")
    proof = {"method": method, "degree": degree, "contraction": rate, "P": [[[1]]]}
    proof |= {"weights": [[]] * modes, "multipliers": multipliers}
    try:
        check_inequalities(loop, proof, "none", "it")
    except Rejected as reason:
        if "does not hold" not in str(reason):
            raise
        return False
    return True


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("gains", "law", "rate"),
    [
        ([[0.75]], "single", 0.5 + 0.75 / 8),  # a lone sensor is exact whenever E is above lower
        ([[0.5, 0.25]], "single", 0.5 + 0.5 / 2),  # the weaker of two may be the one that spoke
        ([[0.5, 0.25], [0.375, 0.25]], "scheduled", 0.625 + 0.375 / 2),
        ([[0.625, 0.625], [0.375, 0.375]], "scheduled", 0.5 + 0.375 / 2),
    ],
)
def test_vertices_prove_the_worst_rate_and_no_better(gains, law, rate, degree):
    loop = first_order(gains, 1 / 8, 1 / 2, law)
    assert holds(loop, "vertex", rate + 1e-12, degree)
    assert not holds(loop, "vertex", rate - 1e-12, degree)


def test_a_schedule_that_is_worst_in_the_middle_is_not_judged_by_its_ends():
    """Both ends have rate 1/4. Half way, a gain of 1/4 meets an error of 1/2, which adds 1/8."""
    loop = first_order([[0.5, -0.5], [0, 0]], 0, 1, "scheduled", A=0.25)
    assert not holds(loop, "vertex", 0.375)
    assert not holds(loop, "vertex", 0.5)
    assert holds(loop, "vertex", 0.5 + 1e-12)


@pytest.mark.parametrize("method", ["paper", "diagonal"])
def test_the_sector_proves_a_lone_sensors_rate_at_lower_and_no_better(method):
    loop, rate = first_order([[0.75]], 1 / 2, 1), 0.5 + 0.75 / 2
    assert holds(loop, method, rate + 1e-9, multipliers=[[[0.75 * rate * 2]]])
    for tau in np.linspace(0, 3, 25):
        assert not holds(loop, method, rate, multipliers=[[[float(tau)]]])


def test_a_norm_gives_the_exact_ultimate_bound_of_a_first_order_loop():
    loop = first_order([[0.75]], 1 / 8, 1 / 8 + 1e-9, sensors={"noise": 0.01, "range": 5})
    rate = 0.5 + 0.75 / 8 + 1e-9
    proof = {
        "method": "vertex",
        "degree": 2,
        "contraction": rate,
        "P": [[[3]]],
        "weights": [[], []],
    }
    bound = prove_bound(loop, proof)
    exact = 0.75 * 0.01 * (1 + 1 / 8) / (1 - rate)
    assert exact < bound.norm_reach * bound.radius < exact * (1 + 1e-6)
    assert 4.99 * (1 - 1e-6) < covered_starts(Starts(loop), bound, True).box[0] < 4.99


@pytest.mark.parametrize(("n", "degree"), [(3, 1), (3, 2), (16, 1)])
def test_reach_and_box_size_bound_every_point_tried(n, degree):
    rng = np.random.default_rng(n)
    i, j = np.triu_indices(n)
    roots = rng.normal(size=(3 - degree, n if degree == 1 else len(i), 20))
    P = roots @ roots.swapaxes(1, 2)
    V = Lyapunov(rationals(P.tolist(), -1, -1, -1), degree, Fraction(1, 2), np.zeros(0))

    def size(z):
        m = z if degree == 1 else z[:, i] * z[:, j]
        return ((m @ P) * m).sum(axis=2).max(axis=0) ** (0.5 / degree)

    rows, box, z = rng.normal(size=(4, n)), rng.uniform(0, 2, n), rng.normal(size=(20000, n))
    shares = abs(z @ rows.T) / size(z)[:, None] / row_reach(V, rationals(rows.tolist(), 4, n))
    assert 0.1 < shares.max() <= 1
    edge = box_norm(V, rationals(box.tolist(), n), np.eye(n, dtype=object))
    assert 0.5 < size(np.sign(z) * box).max() / edge <= 1


def test_sampling_matches_closed_forms_and_scipy():
    period = Fraction(1, 10)
    double = zero_order_hold(rationals([[0, 1e8, 0], [0, 0, 1]], 2, 3), period)
    assert abs(double - [[1, 10**7, 500_000], [0, 1, period]]).max() < 1e-45
    stiff = zero_order_hold(rationals([[-1e9, 1e9]], 1, 2), period)
    assert abs(stiff - [[0, 1]]).max() < 1e-45
    AB = np.random.default_rng(0).normal(size=(4, 6)) * 10
    expected = linalg.expm(np.vstack([AB, np.zeros((2, 6))]) / 10)[:4]
    sampled = zero_order_hold(rationals(AB.tolist(), 4, 6), period).astype(float)
    np.testing.assert_allclose(sampled, expected, rtol=1e-12)
