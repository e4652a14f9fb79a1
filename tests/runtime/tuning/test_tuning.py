"""The tuner's figures are checked against python-control, which shares none of its formulas."""

from itertools import product

import control
import numpy as np
import pytest

from todkit import Design, TodkitError, load_example
from todkit.runtime.tuning import tune


def design_of(numerator, denominator, period, dead_time=0.0, **tables):
    plant = {"numerator": numerator, "denominator": denominator, "dead_time": dead_time}
    plant |= tables.pop("plant", {})
    return Design(name="loop", plant={"time": "continuous", "period": period, **plant}, **tables)


def closed(design, gain=1.0, stretch=1.0, samples=None):
    """The sensitivity, and the response to a load."""
    plant, pid, period = design.plant, design.controller.pid, design.plant.period
    z = control.tf([1, 0], [1], period)
    model = control.c2d(control.ss(plant.A / stretch, gain * plant.B / stretch, plant.C, 0), period)
    law = pid.kp + pid.ki * period / (z - 1)
    law += pid.kd * (z - 1) / ((pid.filter + period) * z - pid.filter) if pid.kd else 0
    delay = control.ss(1 / z ** (int(design.delay) if samples is None else samples))
    law = control.ss(law) * delay
    return control.feedback(1, model * law), control.feedback(model, law)


def peak_of(sensitivity):
    assert np.abs(sensitivity.poles()).max() < 1
    return np.abs(sensitivity(np.exp(1j * np.geomspace(1e-4, np.pi, 1500)))).max()


PLANTS = {
    "lag": ([2.0], [50.0, 1.0], 0.5, 2.0),
    "delay": ([1.0], [0.05, 1.0], 0.1, 1.0),
    "negative": ([-3e4], [2e-5, 0.012, 1.0], 2e-4, 1e-3),
    "integrator": ([0.1], [2.0, 1.0, 0.0], 0.25, 0.5),
    "double integrator": ([1.0], [1.0, 0.0, 0.0], 0.02, 0.02),
    "ringing": ([1.0], [1.0, 0.1, 1.0], 0.1, 0.3),
    "inverse response": ([-2.0, 1.0], [4.0, 5.0, 1.0], 0.25, 0.0),
    "unstable": ([1.0], [10.0, -1.0], 0.1, 0.3),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_peak_and_the_error_are_what_it_says(name):
    tuning = tune(design_of(*PLANTS[name]))
    sensitivity, to_load = closed(tuning.design)
    assert 1.58 < peak_of(sensitivity) <= 1.6
    assert tuning.peak_sensitivity == pytest.approx(peak_of(sensitivity), rel=0.003)
    period = tuning.design.plant.period
    response = control.step_response(to_load, np.arange(4000) * period).outputs
    assert tuning.load_error == pytest.approx(np.abs(response).sum() * period, rel=0.02)


def test_a_derivative_is_used_only_where_it_pays():
    assert not tune(design_of([1.0], [0.01, 1.0], 0.1, 1.0)).design.controller.pid.kd
    assert tune(design_of([1.0], [1.0, 2.0, 1.0], 0.05, 0.1)).design.controller.pid.kd


def test_a_lower_peak_is_slower():
    robust, fast = (tune(design_of(*PLANTS["lag"]), peak) for peak in (1.25, 2.0))
    assert peak_of(closed(robust.design)[0]) <= 1.25
    assert robust.load_error > 2 * fast.load_error


def test_a_plant_that_needs_a_higher_peak_gets_it():
    tuning = tune(design_of([1.0], [1.0, -1.0], 0.05, 0.4))
    assert 1.6 < peak_of(closed(tuning.design)[0]) <= tuning.peak_sensitivity * 1.003


def test_a_step_of_the_reading_does_not_reach_a_limit():
    hotend = load_example("hotend")
    design = tune(hotend).design
    assert design.trigger == hotend.trigger
    headroom = (170 - 25) / 1.92 - 30
    assert 0.3 * headroom < design.controller.gains[0].item() * 2 * 0.375 < 0.5 * headroom


@pytest.mark.parametrize(
    ("design", "peak", "words"),
    [
        (load_example("pendulum"), 1.6, "one sensor and one actuator"),
        (design_of(*PLANTS["lag"]), 1.0, "must be from"),
        (design_of(*PLANTS["lag"]), float("nan"), "must be from"),
        (design_of([1.0], [1.0, -1.0], 0.25, 3.0), 1.6, "no PID was found"),
    ],
)
def test_what_cannot_be_tuned_is_refused(design, peak, words):
    with pytest.raises(TodkitError, match=words):
        tune(design, peak)


def test_the_peak_holds_over_the_whole_tolerance():
    tolerance = {"gain": 0.3, "lags": 0.25, "dead_time": 0.5}
    design = tune(
        design_of([2.0], [40.0, 22.0, 1.0], 0.5, 2.0, plant={"tolerance": tolerance})
    ).design
    box = product((0.7, 1.0, 1.3), (0.75, 0.9, 1.25), (2, 3, 6))
    assert 1.58 < max(peak_of(closed(design, *plant)[0]) for plant in box) <= 1.6


def test_a_longer_window_of_a_relay_lowers_the_gain():
    tables = {"link": {"bus": "reports", "heartbeat": 20}, "trigger": {"deadband": 0.01}}
    short, long = (
        tune(
            design_of(*PLANTS["lag"], **tables, actuators={"min": 0, "max": 100, "window": window})
        )
        for window in (2.0, 20.0)
    )
    assert long.design.controller.gains[0] < short.design.controller.gains[0] / 2


def test_a_lag_that_nearly_integrates_keeps_its_high_gain():
    """Its best shape has a single admissible gain, and the next one down is 10,000 times less."""
    tolerance = {"gain": 0.6, "lags": 0.6, "dead_time": 0.4}
    design = design_of([2.739], [44797, 5493.1, 1], 1.0, 1.673, plant={"tolerance": tolerance})
    assert tune(design).load_error < 3
