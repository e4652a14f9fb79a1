"""Set points, loads and saturation inside the certificate."""

import re

import pytest
from support.everyday_loops import compass, heater

import todkit
from todkit import Design
from todkit.runtime.files.designs import load_example


def first_order(pole, **tables):
    """x' = pole x + u under a gain of 4, with a target and an output of at most 5."""
    return Design(
        name="lag",
        plant={"time": "continuous", "period": 0.01, "A": [[pole]], "B": [[1]]},
        controller={"law": "single", "feedback": "negative", "gains": [[4.0]]},
        trigger={"lower": 0.01},
        actuators={"min": -5, "max": 5},
        setpoint={"min": -1, "max": 1},
    ).replace(**tables)


@pytest.mark.parametrize(
    ("name", "most"), [("hotend", 1.7), ("cruise", 0.08), ("bench-heater", 1.2)]
)
def test_an_everyday_loop_is_certified_from_its_cold_start(name, most):
    result = todkit.certify(load_example(name), quick=True)
    assert result.start_box_inside
    assert result.any_start
    assert result.setpoint_step is None
    assert result.tracking_error[0] <= most


def test_one_sentence_says_where_the_loop_settles(tmp_path):
    result = todkit.certify(heater(), tmp_path, quick=True)
    words = (
        "for any target from 60 to 150 and any steady load up to 10, heat settles within ([0-9.]+)"
    )
    assert 1 <= float(re.search(words, result.claim)[1]) / result.tracking_error[0] < 1.01
    assert ("no reading leaves its range" in result.claim) is not result.readings_proven
    checked = todkit.verify(tmp_path)
    assert (checked.tracking_error, checked.setpoint_step) == (result.tracking_error, None)


def test_without_an_integrator_a_load_leaves_its_closed_form_error():
    result = todkit.certify(first_order(-1, disturbance={"steady": 1}))
    assert 1 / (1 + 4) <= result.tracking_error[0] < 0.205


def test_with_an_integrator_a_steady_load_adds_nothing():
    pid = {"law": None, "feedback": None, "gains": None, "pid": {"kp": 4, "ki": 4}}
    errors = [
        todkit.certify(
            first_order(-1, controller=pid, sensors={"noise": 0.01}, disturbance={"steady": load})
        ).tracking_error[0]
        for load in (1e-3, 2)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.02)


def test_a_varying_load_does_add():
    result = todkit.certify(first_order(-1, disturbance={"varying": 1}))
    assert 1 / (1 + 4) <= result.tracking_error[0] < 0.25


def test_an_unstable_plant_gets_a_region_well_into_saturation_and_no_further():
    result = todkit.certify(first_order(1, scenario={"start_box": 3}))
    # Holding the target takes 1 of the 5. So the output saturates at 1, and at 4 nothing helps.
    assert 3 < result.start_region[0] < 4
    assert not result.any_start


def test_a_start_that_no_output_brings_back_is_not_called_inside():
    assert not todkit.certify(first_order(1, scenario={"start_box": 5.1})).start_box_inside


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"setpoint": {"max": 7}},
            "cannot hold a target of 7: it would need 7, and its range ends at 5",
        ),
        ({"disturbance": {"steady": {"min": -6, "max": 0}}}, "under a load of -6: it would need"),
    ],
)
def test_what_the_actuator_cannot_hold_is_refused_with_the_value_that_it_would_need(tables, words):
    result = todkit.certify(first_order(-1 if "setpoint" in tables else -2, **tables))
    assert result.status == "unproven"
    assert words in result.reason


def test_a_tank_under_a_one_sided_load_is_certified_near_its_targets():
    design = Design(
        name="level",
        plant={"time": "continuous", "period": 1, "numerator": [0.002], "denominator": [1, 0]},
        controller={"pid": {"kp": 30, "ki": 0.3}},
        trigger={"lower": 0.1, "deadband": 0.1},
        sensors={"resolution": 0.1, "min": 0, "max": 200},
        actuators={"resolution": 0.5, "min": 0, "max": 100},
        setpoint={"min": 50, "max": 150},
        disturbance={"steady": {"min": -60, "max": -10}},
    )
    result = todkit.certify(design, quick=True)
    assert result.status == "certified"
    assert result.start_region[0] > 10 * result.tracking_error[0]


def test_a_wrapping_reading_is_covered_to_nearly_half_a_turn():
    result = todkit.certify(compass(), quick=True)
    assert result.start_box_inside
    assert 170 < result.start_region[0] < 180


def test_a_wrap_needs_a_plant_that_is_the_same_after_a_turn():
    result = todkit.certify(compass(plant={"A": [[-0.1]]}))
    assert result.status == "unproven"
    assert "not the same after a whole turn" in result.reason


def test_a_slew_covers_a_jump_that_would_be_too_large_at_once():
    tables = {"setpoint": {"min": -4, "max": 4}}
    at_once = todkit.certify(first_order(1, **tables))
    assert 0 < at_once.setpoint_step < 8
    tables["setpoint"]["slew"] = 0.05
    assert todkit.certify(first_order(1, **tables)).setpoint_step is None


def test_a_ramp_round_a_turn_is_covered_on_a_lossy_link():
    pid = {"law": None, "feedback": None, "gains": None, "pid": {"kp": 1.5, "ki": 0.8}}
    tables = {"controller": pid, "link": {"max_lost": 2}, "scenario": {"start_box": 20}}
    result = todkit.certify(compass(setpoint={"slew": 30}, **tables), quick=True)
    assert (result.start_box_inside, result.setpoint_step) == (True, None)


def test_a_ramp_that_is_too_fast_for_its_whole_way_is_covered_as_far_as_a_jump(tmp_path):
    tables = {"setpoint": {"min": -4.5, "max": 4.5}, "scenario": {"start_box": 0}}
    at_once = todkit.certify(first_order(1, **tables), quick=True)
    tables["setpoint"]["slew"] = 50
    ramped = todkit.certify(first_order(1, **tables), tmp_path, quick=True)
    assert ramped.setpoint_step >= 0.99 * at_once.setpoint_step
    assert 0 < ramped.first_step < 4.5
    assert not ramped.start_box_inside
    assert "the first target is within" in todkit.verify(tmp_path).claim

    path = tmp_path / "certificate.json"
    path.write_text(re.sub(r',\s*"first_step": [\d.]+', "", path.read_text()))
    assert "better first_step" in todkit.verify(tmp_path).reason


def test_a_predictor_on_a_lossy_link_may_ramp_to_its_first_target():
    tables = {"trigger": {"hold": "model"}, "link": {"max_lost": 1}, "scenario": {"start_box": 0}}
    tables["controller"] = {"law": None, "feedback": None, "gains": None, "pid": {"kp": 4, "ki": 2}}
    result = todkit.certify(first_order(1, setpoint={"slew": 0.02}, **tables), quick=True)
    assert (result.start_box_inside, result.setpoint_step) == (True, 0)
    assert "the target never changes" in result.claim


def test_a_load_at_the_sampling_rate_is_inside_the_bound():
    """A sine of 0.05 at this resonance, once in each period, takes the output to 1.99."""
    plant = {"numerator": [3948], "denominator": [1, 2.5, 3948]}
    design = Design(
        name="hum",
        plant={"time": "continuous", "period": 0.1, **plant},
        controller={"pid": {"kp": 0.02, "ki": 0.5}},
        trigger={"lower": 0.02},
        setpoint={"min": -1, "max": 1},
        disturbance={"varying": 0.05},
    )
    assert todkit.certify(design, quick=True).tracking_error[0] > 1.99


def test_an_integrator_that_starts_far_from_its_equilibrium_is_told_of_antiwindup():
    dynamics = {"time": "continuous", "A": [[0]], "B": [[1]], "C": [[4]]}
    tables = {"actuators": {"min": -1, "max": 6}, "setpoint": {"min": 0, "max": 5}}
    design = first_order(-1, controller={"dynamics": dynamics}, **tables)
    assert 'antiwindup = "automatic"' in todkit.certify(design, quick=True).reason
    mended = design.replace(controller={"dynamics": {"antiwindup": "automatic"}})
    assert todkit.certify(mended, quick=True).start_box_inside
