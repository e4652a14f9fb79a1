"""The plants that a tolerance stands for, and the designs that only look as if they had one."""

import numpy as np
import pytest

from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError

BOX = {"gain": 0.2, "lags": 0.25, "dead_time": 0.5}


def design_of(numerator=(2.0,), denominator=(90.0, 1.0), **plant):
    plant |= {"numerator": numerator, "denominator": denominator}
    return Design(name="loop", plant={"time": "continuous", "period": 1.0} | plant)


def response(plant, s, inputs=None):
    inputs = plant.B if inputs is None else inputs
    return (plant.C @ np.linalg.solve(s * np.eye(len(plant.A)) - plant.A, inputs)).item()


@pytest.mark.parametrize(
    ("numerator", "denominator", "stretched"),
    [
        ([2], [90, 1], lambda s: 2 / (135 * s + 1)),
        ([8, 2], [40, 22, 1], lambda s: 2 * (6 * s + 1) / (30 * s + 1) / (3 * s + 1)),
        ([3], [4, 1, 0], lambda s: 3 / s / (6 * s + 1)),
        ([3], [4, 1, 0, 0], lambda s: 3 / s**2 / (6 * s + 1)),
        ([5, 0], [8, 6, 1], lambda s: 5 * s / (6 * s + 1) / (3 * s + 1)),
    ],
)
def test_lags_stretch_each_time_constant_and_leave_the_gain(numerator, denominator, stretched):
    plant = design_of(numerator, denominator, dead_time=4).plant_at(0.8, 1.5, 1.25)
    for s in (0.003j, 0.1j, 2j):
        assert response(plant, s) == pytest.approx(0.8 * stretched(s), rel=1e-12)
    assert plant.delay == 5


def test_the_stated_plants_are_the_models_and_then_the_vertices_around_each():
    design = design_of(dead_time=4, tolerance=BOX, corners=[{"numerator": [4.0]}])
    plants = design.stated_plants
    assert [plant.name for plant in plants[:3]] == [
        "nominal",
        "corner 1",
        "gain -20%, lags -25%, dead time -50%",
    ]
    seen = {(round(response(p, 0), 9), round(-1 / p.A.item(), 9), p.delay) for p in plants[2:]}
    assert len(plants) == 2 + len(seen)
    assert seen == {(g, t, d) for g in (1.6, 2.4, 3.2, 4.8) for t in (67.5, 112.5) for d in (2, 6)}


def test_a_share_of_zero_adds_no_plant():
    assert design_of(tolerance={"gain": 0}) == design_of()
    assert len(design_of(tolerance={"gain": 0.1}).stated_plants) == 3


def test_only_loads_that_add_to_u_see_the_gain():
    for loads, steady in (({}, 2.4), ({"matrix": [1 / 90]}, 1.0)):
        plant = design_of().replace(disturbance={"steady": 1} | loads).plant_at(1.2, 0.5)
        assert response(plant, 0, plant.E) == pytest.approx(steady)


MATRICES = {"numerator": None, "denominator": None, "A": [[-1]], "B": [[1]]}


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"tolerance": 0.2}, "must say what is in doubt"),
        ({"tolerance": {"gain": 20}}, "20% is 0.2"),
        ({"tolerance": {"lags": 1}}, "below 1"),
        ({"tolerance": {"gain": -0.1}}, "0 or more"),
        ({"tolerance": {"tau": 0.1}}, "did you mean plant.tolerance.lags"),
        ({"tolerance": {"lags": 0.1}, **MATRICES}, "needs a continuous transfer function"),
        ({"tolerance": {"lags": 0.1}, "time": "discrete"}, "needs a continuous transfer function"),
        ({"tolerance": {"dead_time": 0.1}, "input_delay": 2}, "as plant.dead_time"),
        ({"tolerance": {"dead_time": 0.5}, "dead_time": 150}, "up to 225 samples"),
    ],
)
def test_a_tolerance_that_cannot_apply_is_refused(plant, message):
    with pytest.raises(TodkitError, match=message):
        design_of(**plant)


def test_a_share_of_no_dead_time_gets_a_warning():
    (warning,) = design_of(tolerance={"dead_time": 0.3}).warnings
    assert "covers nothing" in warning


@pytest.mark.parametrize(
    ("corners", "diagonal"),
    [
        ([(1.6, 60), (2.4, 120)], True),
        ([(2.4, 60), (1.6, 120)], True),
        ([(2.4, 60)], True),
        ([(1.6, 60), (2.4, 120), (2.4, 60), (1.6, 120)], False),
        ([(1.6, 90), (2.4, 90)], False),
        ([(2.0, 60), (2.0, 120)], False),
        ([(1.6, 72), (2.4, 108)], False),  # Only the heat loss varies.
    ],
)
def test_corners_on_a_diagonal_get_a_warning(corners, diagonal):
    listed = [{"numerator": [gain], "denominator": [lag, 1]} for gain, lag in corners]
    assert ["diagonal" in text for text in design_of(corners=listed).warnings] == [True] * diagonal
