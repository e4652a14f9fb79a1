"""Coupled forms: what they reach, that each sample obeys them, and that no change passes."""

import json

import numpy as np
import pytest
from support.certificates import Folder, solved

import todkit
from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.proof.linear_loop import build_loop
from todkit.certifier.checker.proof.region import prove_bound
from todkit.certifier.search.modelling import floats


def coupled_proof(certificate):
    (proof,) = [each for each in certificate["proofs"]["bounds"] if each["method"] == "coupled"]
    return proof


def loop_and_proof(result):
    certificate = json.loads(result.certificate)
    header = read_header(result.sources[f"{result.flashed.design.name}.h"])
    return build_loop(header, certificate["plant"]), coupled_proof(certificate)


@pytest.fixture(scope="module")
def reactor():
    return loop_and_proof(solved("reactor"))


def test_the_reactors_bound_is_within_half_of_its_floor():
    result = solved("reactor")
    assert result.ultimate_bound < min(0.45, 1.5 * result.ultimate_bound_floor)


def test_a_loop_with_only_a_quartic_proof_gets_figures_of_the_usual_size():
    design = todkit.load_example("reactor-scheduled").replace(trigger={"upper": 0.45})
    result = todkit.certify(design)
    assert result.ultimate_bound_floor < result.ultimate_bound < 2
    assert result.l2_gain < 20


def test_no_sample_within_the_triggers_bound_leaves_the_ultimate_set(reactor):
    """From the edge of the set, at any level of the schedule, with the largest errors."""
    loop, proof = reactor
    bound, firmware, rng = prove_bound(loop, proof), loop.firmware, np.random.default_rng(0)
    P, radius, count = np.array(proof["P"]), float(bound.radius), 200_000
    (A, B), (lower, upper) = (
        solved("reactor").flashed.design.sampled[0],
        map(float, firmware.levels),
    )

    def size(z):
        return np.sqrt(np.einsum("ki,qij,kj->qk", z, P, z).max(axis=0))

    def signs(width):
        return rng.choice([-1, 1], (count, width))

    x = rng.normal(size=(count, 4))
    x *= radius / size(x)[:, None]
    share = rng.choice([0, 0, 0.01, 0.3, 0.6, 1, 1], (count, 1))
    y = x / 0.01 + signs(4) / 2
    error = signs(4) * ((lower + share * (upper - lower)) * floats(firmware.weight) * np.abs(y) + 1)
    error[(np.arange(4) == rng.integers(4, size=(count, 1))) & (share > 0)] = 0
    first, last = ((y + error) @ floats(gain).T for gain in firmware.gains)
    u = ((1 - share) * first + share * last + signs(2) / 2) * 0.005
    assert 0.99 < size(x @ A.T + u @ B.T).max() / radius <= 1


def scaled(key, factor):
    return lambda proof: proof | {key: (np.array(proof[key]) * factor).tolist()}


def with_entry(key, where, value):
    def change(proof):
        entries = np.array(proof[key])
        entries[where] = value
        return proof | {key: entries.tolist()}

    return change


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (scaled("shares", 0.999), "inequality"),
        (scaled("shares", 1.02), "does not contract"),
        (scaled("weights", 0.98), "inequality"),
        (scaled("P", 1.02), "inequality"),
        (scaled("P", -1), "not positive definite"),
        (with_entry("P", (0, 0, 1), 0), "not symmetric"),
        (with_entry("shares", -1, (2, -1)), "negative"),
        (with_entry("weights", (-1, 0), -1e-30), "negative"),
        (with_entry("weights", -1, 0), "inequality"),
        (lambda proof: proof | {"shares": proof["shares"][:-1]}, "wrong shape"),
        (lambda proof: proof | {"weights": proof["weights"] * 2}, "too many"),
        (lambda proof: proof | {"P": proof["P"][:1]}, "wrong shape"),
        (lambda proof: proof | {"P": proof["P"][::-1]}, "inequality"),
        (lambda proof: proof | {"degree": 2}, "degree"),
    ],
)
def test_a_changed_proof_is_refused(reactor, change, reason):
    loop, proof = reactor
    with pytest.raises(Rejected, match=reason):
        prove_bound(loop, change(proof))


def test_the_figure_does_not_stand_without_its_proof(tmp_path):
    folder = Folder(tmp_path, "reactor")
    folder.certificate["proofs"]["bounds"].remove(coupled_proof(folder.certificate))
    assert "better ultimate_bound" in folder.refusal()


def test_a_form_of_a_burst_leans_on_no_other():
    """Before a lost sample only that burst's own form is known to be small."""
    design = todkit.load_example("two-state").replace(
        link={"max_lost": 1}, trigger={"deadband": 0.01}
    )
    result = todkit.certify(design)
    loop, proof = loop_and_proof(result)
    assert result.ultimate_bound_floor < result.ultimate_bound
    shares = np.array(proof["shares"])
    assert shares[-1, :-1].sum() == 0 < shares[-1, -1]
    shares[-1] = [shares[-1, -1], *[0] * (shares.shape[1] - 1)]
    with pytest.raises(Rejected, match="inequality"):
        prove_bound(loop, proof | {"shares": shares.tolist()})
