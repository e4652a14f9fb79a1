"""A claim names the provisos of its proof, and `certify` warns when the design breaks one."""

import itertools
import warnings
from types import SimpleNamespace

import pytest

import todkit
from todkit import Design
from todkit.certifier.checker import wording
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.proof.linear_loop import build_loop
from todkit.certifier.document import plant_record
from todkit.certifier.export.header import header_text
from todkit.certifier.provisos import broken_provisos
from todkit.runtime.rounding.flashed import round_design


def lag(denominator, pid, period, **tables):
    plant = {"time": "continuous", "period": period, "numerator": [1], "denominator": denominator}
    return Design(
        name="lag", plant=plant, controller={"pid": pid}, trigger={"lower": 0.02}, **tables
    )


def channels(reach):
    return {"resolution": 0.001, "range": reach}


TIPPING = lag(
    [1, -1],
    {"kp": 2.2, "ki": 4},
    0.02,
    sensors=channels(30),
    actuators=channels(2),
    setpoint={"min": -0.3, "max": 0.3},
    disturbance={"steady": 0.86},
    scenario={"duration": 60, "start_box": 0, "setpoints": [[0, -0.3]], "loads": [[0, -0.86]]},
)


def certify(design):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = todkit.certify(design, quick=True)
    assert result.status == "certified", result.reason
    return result, [str(each.message) for each in caught if "outside the cert" in str(each.message)]


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("steady", [0.86, 0])
def test_every_mix_of_flags_names_what_its_proofs_need(follows, steady):
    design = TIPPING.replace(scenario=None, disturbance={"steady": steady, "varying": 0.01})
    flashed = round_design(design if follows else design.replace(setpoint=None))
    loop = build_loop(read_header(header_text(flashed)), plant_record(flashed))
    for any_start, proven, inside, step in itertools.product(*[(True, False)] * 3, (None, 0.1239)):
        figures = {"ultimate_bound": 1, "tracking_error": [1], "setpoint_step": step}
        figures |= {"any_start": any_start, "readings_proven": proven, "start_box_inside": inside}
        claim = wording.claim(loop, figures)
        assumed = " ".join(wording.assumptions(loop, proven, any_start))
        # An invariant set is claimed unless the global proof says all that it does.
        invariant_set, needs_readings = proven or not any_start, any_start or not proven
        for text in (claim, assumed):
            assert ("steady load stays constant" in text) == (invariant_set and steady > 0)
            assert ("once the loop has settled" in text) == (invariant_set and follows)
            assert ("o reading leaves its" in text) == needs_readings
        assert ("by at most 0.123" in claim) == bool(invariant_set and follows and step)
        assert ("From any" in claim) == any_start
        assert ("From the start box" in claim) == (invariant_set and inside)
        assert ("as `init` left it" in assumed) == invariant_set


def test_a_load_step_that_takes_the_reading_out_of_range_breaks_a_named_proviso():
    scenario = {"start_box": 0, "duration": 40, "loads": [[0, -1], [10, 1]]}
    tables = {"sensors": channels(1.65), "actuators": channels(10), "disturbance": {"steady": 1}}
    result, warned = certify(lag([0.05, 1], {"kp": 0.1, "ki": 4}, 0.1, scenario=scenario, **tables))
    assert (result.any_start, result.readings_proven) == (True, True)
    assert "steady load stays constant" in result.claim
    assert "no reading leaves its range of -1.65 to 1.65" in result.claim
    assert ["at 10.1 s the reading" in each for each in warned] == [True]


def test_a_scenario_that_steps_too_far_under_a_changing_load_is_warned_of():
    both = {"setpoints": [[0, -0.3], [20, 0.3]], "loads": [[0, -0.86], [20, 0.86]]}
    result, warned = certify(TIPPING.replace(scenario=both))
    assert "by at most 0.5" in result.claim
    assert f"moves by 0.6, and setpoint_step is {result.setpoint_step:g}" in warned[0]
    assert "the steady load changes at 20 s" in warned[1]


def test_a_start_box_that_the_sensor_cannot_read_is_warned_of():
    design = lag([1, -1], {"kp": 5}, 0.02, sensors=channels(1), scenario={"start_box": 5})
    result, (warned,) = certify(design)
    assert "provided that no reading leaves its range of -1 to 1" in result.claim
    assert "from -5 to 5, but the claim needs every reading within -1 to 1" in warned


@pytest.mark.parametrize(
    ("scenario", "figures", "words"),
    [
        ({}, {}, None),
        ({"start": 0.2}, {}, "scenario.start is beyond"),
        ({"start": 0.2, "loads": [[5, 0.1]]}, {"any_start": True}, None),
        ({"loads": [[0, 0.87]]}, {"any_start": True}, "beyond disturbance.steady"),
        ({"setpoints": [[0, -0.3], [20, 0.1]]}, {}, None),
        ({}, {"first_step": 0.2}, "at 0 s the target moves by 0.3, and first_step is 0.2"),
    ],
)
def test_only_a_broken_proviso_is_warned_of(scenario, figures, words):
    usual = {"start_region": (0.1,), "start_box_inside": True, "readings_proven": True}
    usual |= {"any_start": False, "setpoint_step": 0.5, "first_step": None}
    warned = broken_provisos(TIPPING.replace(scenario=scenario), SimpleNamespace(**usual | figures))
    assert [words in each for each in warned] == [True] * bool(words)


def test_units_reach_the_claim_of_certify_and_of_verify(tmp_path):
    design = TIPPING.replace(sensors={"units": ["m"]}, actuators={"units": ["N"]})
    for result in (todkit.certify(design, tmp_path, quick=True), todkit.verify(tmp_path)):
        assert "from -0.3 to 0.3 m and any steady load up to 0.86 N" in result.claim
        assert " m of the target" in result.claim
