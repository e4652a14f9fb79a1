"""The narrowed bounds, at the samples and between them, against the worst that can be computed."""

import numpy as np
import pytest
from scipy import linalg

import todkit
from todkit.certifier.checker.exact import zeros
from todkit.certifier.checker.plant import between_samples, enclosure


@pytest.mark.parametrize(
    ("name", "most"), [("hotend", 1.0), ("flywheel", 0.08), ("motor-pid", 0.03)]
)
def test_the_tracking_error_of_an_everyday_loop_is_close_to_its_floor(name, most):
    result = todkit.certify(todkit.load_example(name))
    (floor,), (error,) = result.tracking_error_floor, result.tracking_error
    assert floor <= error <= min(most, 1.2 * floor)


@pytest.mark.parametrize(("a", "gain", "room"), [(0.9, 0.5, 0.3), (0.5, 1.2, 0.8), (0.9, 1.5, 2.0)])
def test_a_loop_that_keeps_saturating_stays_within_its_bound(a, gain, room):
    """With one state, all that can be reached is an interval."""
    design = todkit.Design(
        name="lag",
        plant={"time": "discrete", "period": 0.1, "A": [[a]], "B": [[1.0]]},
        controller={"law": "single", "feedback": "negative", "gains": [[gain]]},
        trigger={"lower": 0.05, "deadband": 1.0},
        sensors={"range": 1000.0},
        actuators={"min": -room, "max": room},
        target={"format": "f64"},
    )
    worst = 0.0
    for _ in range(300):
        x = np.linspace(-worst, worst, 2001)
        held = x + np.array([[1], [-1]]) * (0.05 * np.abs(x) + 1)
        worst = np.abs(a * x + np.clip(-gain * held, -room, room)).max()
    result = todkit.certify(design)
    assert "may go on saturating" in result.reason
    assert result.ultimate_bound_floor <= worst <= result.ultimate_bound


@pytest.mark.parametrize(("turn", "dead_time"), [(0.3, 0.0), (1.0, 0.0), (1.0, 0.5), (2.5, 0.0)])
def test_an_oscillator_stays_within_its_bound_between_the_samples(turn, dead_time, monkeypatch):
    """It turns by `turn` in a sample, and a varying load drives it. So |x| peaks in between."""
    A, B = turn * np.array([[-0.2, 1], [-1, -0.2]]), np.array([[0.0], [1.0]])
    design = todkit.Design(
        name="spring",
        plant={"time": "continuous", "period": 1.0, "A": A, "B": B, "dead_time": dead_time},
        controller={"law": "single", "feedback": "negative", "gains": [[0.0, 1e-6]]},
        trigger={"lower": 0.01, "upper": 0.02},
        disturbance={"varying": 1.0},
        target={"format": "f64"},
    )
    times = (np.arange(4000) + 0.5) * 0.01 / turn
    by_any_load = np.abs(linalg.expm(times[:, None, None] * A) @ B).sum(axis=0)[:, 0] * 0.01 / turn
    looseness = todkit.certify(design, quick=True).state_bounds / by_any_load
    assert np.all((looseness >= 1) & (looseness < 1 + 0.6 * turn))

    # As released certificates have it, with a load that is constant within each sample.
    for module in (enclosure, between_samples):
        monkeypatch.setattr(module, "load_remainder", lambda plant, cuts: zeros(2, 1))
    result = todkit.certify(design, quick=True)

    def hold(time):
        return linalg.expm(np.block([[A, B], [np.zeros((1, 3))]]) * time)[:2]

    pulses = [np.linalg.matrix_power(hold(1)[:, :2], k) @ hold(1)[:, 2] for k in range(400)]
    worst = [
        np.abs(pulses @ hold(time)[:, :2].T).sum(axis=0) + np.abs(hold(time)[:, 2])
        for time in np.linspace(0, 1, 41)
    ]
    assert np.any(np.max(worst, axis=0) > result.state_bounds)
    assert np.all(np.max(worst, axis=0) <= result.between_samples)
