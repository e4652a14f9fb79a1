"""A slice of benchmarks/falsify.py."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support.tools import need

sys.path.append(str(Path(__file__).parents[3] / "benchmarks"))

from falsification import planted
from falsification.adversary.shares import CLAIMS
from falsification.designs import FAMILIES
from falsification.rig.statement import Statement
from falsification.trial import try_case


@pytest.fixture(autouse=True)
def _compiler():
    need("cc")


@pytest.mark.parametrize(
    ("family", "seed", "features"),
    [
        ("state-feedback", 0, {"q15", "single", "vertex"}),
        ("state-feedback", 3, {"f64", "quartic"}),
        ("everyday", 0, {"q15", "PID", "target", "steady load", "saturating start"}),
        ("everyday", 6, {"f32", "wrap", "target"}),
        ("links", 23, {"loss", "target"}),
        ("tolerance", 300, {"companion", "tolerance", "loss", "saturating start"}),
        ("reports", 101, {"reports", "relay", "target"}),
        ("examples", 7, {"CAN", "latency", "loss"}),
    ],
)
def test_an_adversary_breaches_no_claim(family, seed, features):
    outcome = try_case(family, FAMILIES[family](seed), seed)
    assert outcome.status == "certified", outcome.reason
    assert features <= outcome.features
    assert not outcome.findings.breaches, outcome.findings.where
    assert not outcome.findings.unfinished
    sharpest = "tracking_error" if "companion" in outcome.features else "envelope"
    assert outcome.findings.shares[sharpest] > 0.1
    assert bool(outcome.findings.lost) == ("loss" in outcome.features)


@pytest.mark.parametrize("name", planted.FAULTS)
def test_a_planted_fault_is_caught_and_a_sound_claim_is_not(name):
    right, breaches = planted.caught(name)
    assert right, breaches


def test_each_claim_has_a_planted_fault():
    assert {fault.shows_in for fault in planted.FAULTS.values()} >= set(CLAIMS)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_plant_that_runs_has_the_stated_transfer_functions(time):
    fractions = [([0.5, 2.0], [3.0, 1.0, 0.25, 0.1]), ([0.1, 1.0], [2.0, 1.5, 0.25, 0.3])]
    nominal, corner = ({"numerator": b, "denominator": a} for b, a in fractions)
    stated = Statement({"plant": {"time": time, "period": 0.1, **nominal, "corners": [corner]}})
    s = 0.3 + 0.7j
    for model, C, (b, a) in zip(stated.models, stated.outputs, fractions, strict=True):
        response = C @ np.linalg.solve(s * np.eye(3) - model[:, :3], model[:, 3:])
        assert response.item() == pytest.approx(np.polyval(b, s) / np.polyval(a, s), rel=1e-12)


@pytest.mark.parametrize("denominator", [[3.0, 1.0, 0.25], [3.0, 1.0, 0.0]])
def test_a_plant_in_the_box_has_the_stated_gain_and_lags(denominator):
    doubt = {"gain": 0.2, "lags": 0.5, "dead_time": 0.1}
    plant = {"numerator": [0.5, 2.0], "denominator": denominator, "tolerance": doubt}
    stated = Statement(
        {"plant": {"time": "continuous", "period": "0.5 s", "dead_time": 2, **plant}}
    )
    model, C, dead_time, _ = stated.plant(np.ones(1), (1, -0.4, -1))
    s = 0.3 + 0.7j
    response = C @ np.linalg.solve(s * np.eye(2) - model[:, :2], model[:, 2:])
    stretched = np.polyval([0.5, 2.0], 0.8 * s) / np.polyval(denominator, 0.8 * s)
    slope = 1 if denominator[-1] else 0.8  # an integrator keeps its own
    assert response.item() == pytest.approx(1.2 * stretched * slope, rel=1e-12)
    assert float(dead_time) == 3.6
