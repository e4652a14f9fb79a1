"""The harness's plant, against closed forms and a general solver of differential equations."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from todkit.hil.harness.plant import SimulatedPlant
from todkit.runtime.design import Design, Plant
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

A, B, E = np.array([[0.0, 1.0], [-40.0, -1.5]]), np.array([[0.0], [3.0]]), np.array([[1.0], [0.5]])
SPRING = Design(
    name="spring",
    plant={"time": "continuous", "period": 0.1, "A": A, "B": B, "C": [[1.0, 0.0]]},
    controller={"law": "single", "feedback": "negative", "gains": [[[1.0]]]},
    trigger={"lower": 0.1},
    disturbance={"steady": 2.0, "matrix": E},
    target={"format": "f64"},
    scenario={"duration": 2.0, "start": [1.0, 0.0], "loads": [[0.5, 1.5]]},
)


def plant_of(design, corner=0):
    return SimulatedPlant(round_design(design), corner, seed=0)


@pytest.mark.parametrize("dead_time", [0.0, 0.03, 0.2, 0.27])
def test_late_outputs_in_uneven_samples_act_at_their_instants(dead_time):
    plant = plant_of(SPRING.replace(plant={"dead_time": dead_time or None}))
    random, now, inputs, loads = np.random.default_rng(1), 0.0, [(0.0, 0.0)], [(0.0, 0.0)]
    for k in range(12):
        u, late, period = random.normal(), random.uniform(0, 0.15), random.uniform(0.09, 0.11)
        plant.advance(np.array([u]), late, period)
        inputs.append((max(now + late + dead_time, inputs[-1][0]), u))
        loads.append((now, 1.5 * (k >= 5)))
        now += period

    x, instants = [1.0, 0.0], sorted({t for t, _ in inputs + loads if t < now})
    for begin, end in zip(instants, [*instants[1:], now], strict=True):
        u, load = ([value for t, value in rows if t <= begin][-1] for rows in (inputs, loads))
        push = B[:, 0] * u + E[:, 0] * load
        x = solve_ivp(lambda _, x, f=push: A @ x + f, (begin, end), x, rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    np.testing.assert_allclose(plant.x, x, rtol=1e-8, atol=1e-9)


def test_a_corner_is_read_through_its_own_c():
    design = SPRING.replace(plant={"corners": [{"C": [[0.25, 0.0]]}]})
    assert [plant_of(design, corner).read()[0] for corner in (0, 1)] == [1.0, 0.25]


def test_each_vertex_of_a_tolerance_has_its_own_step_response():
    design = SPRING.replace(
        plant=Plant(
            time="continuous",
            period=0.1,
            numerator=[2.0],
            denominator=[0.5, 1.0],
            dead_time=0.25,
            tolerance={"gain": 0.2, "lags": 0.1, "dead_time": 0.3},
        ),
        disturbance={"matrix": None},
        scenario={"start": 0.0, "loads": None},
    )
    found = []
    for corner in range(1, 9):
        plant = plant_of(design, corner)
        for _ in range(6):
            plant.advance(np.ones(1))
        found.append(plant.read()[0])
    expected = [
        2 * gain * (1 - np.exp(-(0.6 - 0.25 * dead_time) / (0.5 * lags)))
        for gain, lags, dead_time in product((0.8, 1.2), (0.9, 1.1), (0.7, 1.3))
    ]
    assert sorted(found) == pytest.approx(sorted(expected))


def test_varying_load_fills_its_bound_around_the_steady_one():
    plant, loads = plant_of(SPRING.replace(disturbance={"varying": 0.2})), []
    for _ in range(200):
        plant.advance(np.zeros(1))
        loads.append(plant.whole_load[0])
    assert 1.3 <= min(loads[5:]) < 1.32
    assert 1.68 < max(loads[5:]) <= 1.7


@pytest.mark.parametrize(
    ("resolution", "angle", "reading"),
    [(1.0, -1.0, 359), (1.0, 359.7, 0), (1.0, 725.0, 5), (360 / 2**16, 270.0, -(2**14))],
)
def test_reading_wraps_into_what_the_format_holds(resolution, angle, reading):
    design = load_example("heading").replace(
        sensors={"resolution": resolution},
        setpoint={"max": 90.0},
        scenario={"start": angle, "setpoints": None},
    )
    assert plant_of(design).read()[0] == reading
