"""The margins against python-control, on loops that it builds by itself."""

import math
from dataclasses import astuple
from itertools import product

import control
import numpy as np
import pytest

import todkit
from todkit.runtime.margins import margins, nyquist_curves
from todkit.runtime.rounding.flashed import round_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:todkit")

HEATER = {"numerator": [0.7], "denominator": [15.0, 1.0]}
PI = {"kp": 2.0, "ki": 0.15}


def design_of(plant, pid, **tables):
    return todkit.Design(
        name="loop",
        plant={"time": "continuous", "period": 1.0, **plant},
        controller={"pid": pid},
        trigger={"lower": 0.05},
        **{"target": {"format": "f64"}} | tables,
    )


def found(design):
    return astuple(margins(round_design(design)))


def reference(plant, pid, delay=0, gain=1.0, lags=1.0):
    """The plant is sampled twice in each period, so the delay may end in a half."""
    stretched = (np.multiply(p, lags ** np.arange(len(p))[::-1]) for p in plant.values())
    G, z = gain * control.tf(*stretched), control.tf([1, 0], [1], 1)
    half = control.ss(G.sample(0.5) / control.tf([1, 0], [1], 0.5) ** round(2 * (delay % 1)))
    G = control.ss(half.A @ half.A, half.A @ half.B + half.B, half.C, 0, 1)
    angles = np.geomspace(1e-4, 3.14, 500)
    law = pid["kp"] + pid.get("ki", 0) / (z - 1)
    law += pid.get("kd", 0) * (z - 1) / ((pid.get("filter", 0) + 1) * z - pid.get("filter", 0))
    points = np.exp(1j * angles)
    loop = G(points) * law(points) * points ** -int(delay)
    gm, pm, *_ = control.stability_margins(control.frd(loop, angles, smooth=True))
    return gm, abs(pm), 1 / np.abs(1 + loop).min()


@pytest.mark.parametrize(
    ("plant", "pid", "delay"),
    [
        (HEATER, PI, 3),
        ({"numerator": [-0.7], "denominator": [15, 1]}, {"kp": -0.1, "ki": -0.004}, 150),
        ({"numerator": [2], "denominator": [900, 100, 1]}, PI | {"kd": 9, "filter": 2}, 1),
        ({"numerator": [0.1], "denominator": [4, 1, 0]}, {"kp": 1.0, "ki": 0.02}, 0),
        ({"numerator": [1], "denominator": [25, 1, 1]}, {"kp": 0.05, "ki": 0.01}, 2),
        ({"numerator": [1], "denominator": [20, -1]}, {"kp": 2.0, "ki": 0.01}, 1),
    ],
    ids=["lag", "long delay", "pid", "integrator", "resonance", "unstable plant"],
)
def test_one_plant(plant, pid, delay):
    design = design_of(plant | {"dead_time": delay}, pid)
    assert found(design) == pytest.approx(reference(plant, pid, delay), rel=4e-3)


def test_dead_time_and_latency_add_up_and_a_relay_adds_nothing():
    relay = {"min": 0, "max": 1, "window": 3.0}
    design = design_of(HEATER | {"dead_time": 0.7}, PI, link={"latency": 0.8}, actuators=relay)
    assert found(design) == pytest.approx(reference(HEATER, PI, 1.5), rel=4e-3)


def test_the_worst_of_a_tolerance_and_of_corners():
    doubt = {"dead_time": 2.0, "tolerance": {"gain": 0.2, "lags": 0.3, "dead_time": 0.5}}
    each = np.array([reference(HEATER, PI, *at) for at in product((1, 3), (0.8, 1.2), (0.7, 1.3))])
    worst = (*each[:, :2].min(axis=0), each[:, 2].max())
    assert found(design_of(HEATER | doubt, PI)) == pytest.approx(worst, rel=4e-3)
    corners = {"dead_time": 2.0, "corners": [{"numerator": [1.4]}, {"numerator": [0.6]}]}
    assert found(design_of(HEATER | corners, PI)) == pytest.approx(
        reference(HEATER, PI, 2, gain=2), rel=4e-3
    )


def test_the_worst_plant_may_lie_inside_the_box():
    """The delay turns the resonance towards -1 only in the middle of its range."""
    plant, pid = {"numerator": [1], "denominator": [25, 1, 1]}, {"kp": 0.1}
    design = design_of(plant | {"dead_time": 7.0, "tolerance": {"dead_time": 6 / 7}}, pid)
    peaks = [reference(plant, pid, delay)[2] for delay in (1, 7, 13)]
    assert found(design)[2] == pytest.approx(peaks[1], rel=0.02)
    assert peaks[1] > 1.1 * max(peaks[0], peaks[2])


@pytest.mark.parametrize(
    ("plant", "pid"),
    [
        (HEATER, {"kp": 2.0, "ki": -1e-5}),
        (HEATER | {"dead_time": 40.0}, PI),
        (HEATER | {"dead_time": 8.0, "tolerance": {"gain": 0.6, "lags": 0.3}}, {"kp": 3.0}),
        ({"numerator": [1], "denominator": [20, -1]}, {"kp": 0.5}),
    ],
)
def test_an_unstable_loop_has_no_margin(plant, pid):
    assert found(design_of(plant, pid)) == (1, 0, math.inf)


def test_the_margins_are_those_of_the_flashed_gains():
    hotend = todkit.load_example("hotend")
    exact = hotend.replace(target={"format": "f64"})
    assert found(hotend) == pytest.approx(found(exact), rel=2e-3)
    flashed = round_design(exact)
    flashed.tables.gain[:] *= 2
    assert margins(flashed).gain_margin == pytest.approx(found(exact)[0] / 2, rel=1e-3)


def test_every_gain_of_a_schedule_counts_and_several_channels_have_none():
    design = todkit.Design(
        name="lag",
        plant={"time": "discrete", "period": 1, "A": [[0.5]], "B": [[1]]},
        controller={"law": "scheduled", "feedback": "negative", "gains": [[[0.1]], [[0.3]]]},
        trigger={"lower": 0.1, "upper": 0.2},
    )
    # L = 0.3 / (z - 0.5) is -0.2 at z = -1, and never as large as 1.
    assert found(design) == pytest.approx((5, math.inf, 1.25))
    assert len(nyquist_curves(round_design(design))) == 2
    assert margins(round_design(todkit.load_example("tanks"))) is None
