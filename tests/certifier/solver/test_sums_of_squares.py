"""Quartic and sextic proofs: they reach further, and the checker takes only true ones."""

import copy
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest

import todkit
from todkit.certifier.checker.exact import Exact, Rejected, rationals
from todkit.certifier.checker.proof.lyapunov_norm import lifted
from todkit.certifier.checker.proof.shrinking_norm import _shifts, check_inequalities
from todkit.certifier.search.draft import Draft
from todkit.certifier.search.plan import Attempt
from todkit.certifier.search.state import Search
from todkit.runtime.rounding.flashed import round_design


def draft_at(name, upper, degree=2):
    design = todkit.load_example(name).replace(trigger={"upper": upper})
    search = Search(round_design(design), [])
    return Draft(search, search.stated, Attempt("vertex", degree, 0))


@cache
def quartic():
    draft = draft_at("reactor-scheduled", 0.52)
    return draft.loop, draft.engine.stable().proof()


def monomials_of(z, degree):
    return z[..., list(combinations_with_replacement(range(z.shape[-1]), degree))].prod(axis=-1)


def test_the_scheduled_reactor_is_certified_to_85_percent_of_its_witness():
    reactor = todkit.load_example("reactor-scheduled")
    assert todkit.certify(reactor.replace(trigger={"upper": 0.67})).status == "uncertifiable"
    assert draft_at("reactor-scheduled", 0.57).engine.stable() is None
    draft = draft_at("reactor-scheduled", 0.57, 3)
    proof = draft.engine.stable().proof()
    assert max(check_inequalities(draft.loop, proof, "none", "it").contraction) < 1

    # The same claim, without the checker: real steps at any E and any error shrink V.
    rng, model, P = np.random.default_rng(0), draft.engine.model, np.array(proof["P"][0])
    z, share = rng.normal(size=(50_000, 4)), rng.choice([0, 0.3, 0.7, 1], (50_000, 1))
    s = rng.choice([-1.0, 1.0], z.shape)
    s[np.arange(len(z)), rng.integers(4, size=len(z))] *= share[:, 0] == 0
    held = z @ model.C[0].T * (1 + (0.05 + 0.52 * share) * s)
    low, high = (z @ A[0].T + held @ B[0].T for A, B in zip(model.A, model.B, strict=True))
    before, after = (monomials_of(a, 3) for a in (z, low + share * (high - low)))
    rates = (np.sum(after @ P * after, axis=1) / np.sum(before @ P * before, axis=1)) ** (1 / 6)
    assert 0.99 < rates.max() <= proof["contraction"]


def test_a_sextic_certificate_verifies_and_bounds_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr("todkit.certifier.certify.plan", lambda *_: [Attempt("vertex", 3, 0)])
    design = todkit.load_example("two-state").replace(trigger={"upper": 0.245})
    result = todkit.certify(design, tmp_path, quick=True)
    assert (result.guarantee.degree, todkit.verify(tmp_path).status) == (3, "certified")
    run = todkit.trajectory(design)
    assert np.all(abs(run.x) <= result.guarantee.envelope(run.x[0], len(run.x)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda p: p.pop("shifts"), "does not hold"),
        (lambda p: p["shifts"][2].reverse(), "does not hold"),
        (lambda p: p["shifts"][0][0].__setitem__(0, 1e9), "does not hold"),
        (lambda p: p.update(contraction=0.99), "does not hold"),
        (lambda p: p["shifts"][1].pop(), "wrong shape"),
        (lambda p: p["shifts"][0][0].__setitem__(0, "1"), "finite numbers"),
        (lambda p: p.update(degree=4), "unknown degree"),
        (lambda p: p.update(degree=3), "wrong shape"),
    ],
)
def test_a_tampered_proof_is_rejected(change, reason):
    loop, proof = quartic()
    check_inequalities(loop, proof, "none", "it")
    change(proof := copy.deepcopy(proof))
    with pytest.raises(Rejected, match=reason):
        check_inequalities(loop, proof, "none", "it")


def test_a_proof_does_not_pass_for_a_threshold_with_a_witness():
    with pytest.raises(Rejected, match="does not hold"):
        check_inequalities(draft_at("reactor-scheduled", 0.67).loop, quartic()[1], "none", "it")


@pytest.mark.parametrize(("n", "degree", "count"), [(2, 2, 1), (4, 2, 20), (4, 3, 126)])
def test_no_shift_changes_the_polynomial(n, degree, count):
    rng = np.random.default_rng(0)
    N = _shifts(rng.normal(size=(3, count)).tolist(), 3, n, degree).top
    m = monomials_of(rng.integers(-99, 99, (20, n)).astype(object), degree)
    assert N.any()
    assert not np.any((m @ N * m).sum(axis=2))


@pytest.mark.parametrize("degree", [2, 3])
def test_lifted_matrices_move_the_monomials(degree):
    rng = np.random.default_rng(degree)
    R, z = rationals(rng.normal(size=(3, 4)).tolist(), 3, 4), rationals([2, -3, 5, 7], 4)
    each, every = (lifted(Exact.of(R), degree, flag).entries() for flag in (True, False))
    assert np.all(each @ monomials_of(z, degree) == monomials_of(R @ z, degree))
    assert sum((every @ monomials_of(z, degree)) ** 2) == sum((R @ z) ** 2) ** degree
