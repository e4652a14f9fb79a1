"""The numbers behind the report, against independent calls."""

from dataclasses import replace

import numpy as np
import pytest

import todkit
from todkit.reporting.as_flashed import as_flashed
from todkit.reporting.findings import telling_start
from todkit.reporting.page import _exact
from todkit.reporting.tradeoff import sweep
from todkit.runtime.progress import silent
from todkit.runtime.rounding.flashed import round_design
from todkit.units import duration


def swept(design, runs=20):
    return sweep(todkit.certify(design), todkit.simulate(design, runs=runs), silent)


def test_each_row_of_the_sweep_is_true_of_its_own_design():
    design = todkit.load_example("two-state").replace(trigger={"deadband": 0.01})
    points = swept(design).points
    assert design.trigger.upper in [point.threshold for point in points]
    assert [point.proof.verdict for point in points] == ["inside"] * 3
    for point in (points[0], points[-1]):
        changed = design.replace(trigger={"upper": point.threshold})
        assert todkit.certify(changed).ultimate_bound <= point.proof.bound < np.inf
        assert todkit.simulate(changed, runs=20) == point.simulation


@pytest.mark.parametrize("format", ["q15", "q31", "f32"])
@pytest.mark.parametrize("name", ["reactor-q15", "reactor-pi-q15", "tanks"])
def test_flashed_numbers_come_back_near_the_given_ones(name, format):
    design = todkit.load_example(name).replace(target={"format": format})
    design = design.replace(trigger={"weight": np.linspace(0.5, 2, design.sensor_count)})
    shown, trigger = as_flashed(round_design(design)), design.trigger
    assert shown.gains == pytest.approx(np.array(design.controller.gains), rel=2e-3, abs=1e-3)
    assert shown.levels == pytest.approx([trigger.lower, trigger.upper], rel=1e-3)
    assert shown.weight == pytest.approx(trigger.weight, rel=1e-3)
    assert shown.deadband == pytest.approx(trigger.deadband)


def test_flashed_numbers_are_the_rounded_ones():
    design = todkit.load_example("tanks").replace(trigger={"deadband": 0.03})
    shown = as_flashed(round_design(design))
    assert shown.deadband == pytest.approx([0.025, 0.025])  # two counts of 0.0125
    assert shown.gains[0, 0, 0] != design.controller.gains[0][0, 0]


@pytest.mark.parametrize("figure", [0.9999999996, 1.6068e60, 1e-300, 1234567.0, 0.2])
def test_a_certified_figure_is_never_rounded_again(figure):
    assert float(_exact(figure)) == figure


def test_with_one_sensor_and_one_gain_the_sweep_varies_lower():
    design = todkit.Design(
        name="lag",
        plant={"time": "discrete", "period": 1, "A": [[1.1]], "B": [[1]]},
        controller={"law": "single", "feedback": "negative", "gains": [[[0.12]]]},
        trigger={"lower": 0, "upper": 0.02},
    )
    tradeoff = swept(design)
    assert (tradeoff.key, tradeoff.own, tradeoff.points[0].threshold) == ("lower", 0, 0)
    # 1.1 - 0.12 (1 - lower) reaches 1 at lower = 1/6.
    assert 1 / 12 < tradeoff.points[-1].threshold < 1 / 6
    assert {point.proof.verdict for point in tradeoff.points} == {"inside"}
    sent = [point.simulation.transmissions for point in tradeoff.points]
    assert sent[0] > 2 * sent[-1]


@pytest.fixture(scope="module")
def reactor():
    return todkit.certify(todkit.load_example("reactor-q15").replace(scenario={"start": 0.01}))


def test_the_run_starts_outside_the_bound_and_inside_the_region(reactor):
    start = telling_start(reactor)
    assert np.linalg.norm(start) > 2 * reactor.ultimate_bound
    assert (np.abs(start) <= reactor.start_region).all()
    far = round_design(reactor.flashed.design.replace(scenario={"start": 1.0}))
    assert telling_start(replace(reactor, flashed=far)).tolist() == [1.0] * 4


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.004, "4 ms"), (90, "90 s"), (9000, "2.5 hours"), (1e9, "31.7 years")]
)
def test_durations(seconds, text):
    assert duration(seconds) == text


@pytest.mark.parametrize("format", ["q15", "q31", "f32"])
@pytest.mark.parametrize("left_out", [(), ("ki", "antiwindup"), ("kd", "filter")])
def test_a_pids_gains_come_back_from_its_flashed_numbers(format, left_out):
    given = {"kp": 10.1, "ki": 0.27, "kd": 41.3, "filter": 2.9, "antiwindup": 0.07}
    design = todkit.load_example("hotend").replace(
        controller={"pid": given | dict.fromkeys(left_out)},
        actuators={"resolution": 0.5},
        target={"format": format},
    )
    wanted = {key: value for key, value in given.items() if key not in left_out}
    (shown,) = as_flashed(round_design(design)).pids
    assert shown == pytest.approx(wanted, rel=2e-3)
    assert shown != wanted


def test_each_of_several_pids_comes_back_by_itself():
    terms = {"kp": [5.0, 6.5], "ki": [0.05, 0.07], "kd": [20.0, 0.0], "filter": [4.0, 0.0]}
    design = todkit.load_example("two-heaters").replace(
        controller={"pid": terms | {"antiwindup": [0.02, 0.03]}}
    )
    left, right = as_flashed(round_design(design)).pids
    wanted = {"kp": 5, "ki": 0.05, "kd": 20, "filter": 4, "antiwindup": 0.02}
    assert left == pytest.approx(wanted, rel=2e-3)
    assert right == pytest.approx({"kp": 6.5, "ki": 0.07, "antiwindup": 0.03}, rel=2e-3)
