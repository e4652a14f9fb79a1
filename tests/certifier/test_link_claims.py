"""Latency, drift, loss and a bus inside the certificate, against loops with closed forms."""

import json

import pytest

import todkit
from todkit import Design


def integrator(gain, **tables):
    """x+ = x - gain x, if u acts at once."""
    return Design(
        name="loop",
        plant={"time": "continuous", "period": 0.1, "A": [[0]], "B": [[10]]},
        controller={"law": "single", "feedback": "negative", "gains": [[gain]]},
        trigger={"lower": 0.001},
        sensors={"noise": 0.01},
        target={"format": "f32"},
    ).replace(**tables)


def status(design):
    return todkit.certify(design, quick=True).status


@pytest.mark.parametrize(("latency", "verdict"), [(0.015, "certified"), (0.07, "uncertifiable")])
def test_a_late_output(latency, verdict):
    """A constant latency is unstable once gain * latency / period is over 1."""
    assert status(integrator(1.5, link={"latency": latency})) == verdict


def test_a_latency_of_over_a_period():
    result = todkit.certify(integrator(0.15, link={"latency": 0.15}), quick=True)
    assert "u up to 0.15 s after the reading" in result.covered


@pytest.mark.parametrize(("drift", "verdict"), [(0.002, "certified"), (0.02, "uncertifiable")])
def test_a_slow_clock(drift, verdict):
    """Unstable once gain / (1 - drift) is over 2."""
    assert status(integrator(1.97, link={"drift": drift, "bus": "none"})) == verdict


@pytest.mark.parametrize(("lost", "verdict"), [(3, "certified"), (4, "uncertifiable")])
def test_a_burst(lost, verdict):
    """Unstable once gain * (1 + lost) is over 2."""
    assert status(integrator(0.45, link={"max_lost": lost})) == verdict


def test_a_predictor_carries_the_loop_through_a_longer_burst():
    assert status(integrator(0.45, link={"max_lost": 4}, trigger={"hold": "model"})) == "certified"


def test_loss_widens_the_bound_by_what_a_burst_can_do():
    bounds = [todkit.certify(integrator(0.45, link={"max_lost": n})).ultimate_bound for n in (0, 3)]
    # Each round gives x+ = -0.8 x - 1.8 noise.
    assert bounds[0] < 0.011
    assert 1.8 * 0.01 / (1 - 0.8) <= bounds[1] < 0.15


def test_how_often_a_longer_burst_comes():
    result = todkit.certify(integrator(0.45, link={"max_lost": 1}), loss_rate=0.1, quick=True)
    assert result.seconds_between_overruns == pytest.approx(0.1 * (10 + 100))
    with pytest.raises(todkit.TodkitError, match="between 0 and 1"):
        todkit.certify(integrator(0.45), loss_rate=5)


@pytest.mark.parametrize(
    ("link", "change", "words"),
    [
        ({"max_lost": 2, "latency": 0.01}, {"max_lost": 1}, "longer burst than the proof"),
        ({"max_lost": 1}, {"max_lost": 4}, "wrong shape"),
        ({"latency": 0.02}, {"latency": 0.09}, "inequality"),
        ({"latency": 0.02}, {"drift": 0.4}, "inequality"),
        ({"bus": "can", "latency": 0.02}, {"skew": 0}, "for a CAN bus"),
        ({"bus": "can", "latency": 0.02}, {"skew": 0.019}, ""),
    ],
)
def test_a_certificate_does_not_hold_for_another_link(tmp_path, link, change, words):
    todkit.certify(integrator(0.45, link=link), tmp_path, quick=True, method="vertex")
    assert todkit.verify(tmp_path).status == "certified"
    path = tmp_path / "certificate.json"
    certificate = json.loads(path.read_text())
    certificate["plant"]["link"] |= change
    path.write_text(json.dumps(certificate))
    checked = todkit.verify(tmp_path)
    assert checked.status == "unproven"
    assert words in checked.reason
