"""A design that falls short gets its real cause, and a change that does what it is said to do."""

import json

import pytest

import todkit
from todkit.certifier.advice.changes import changed, moves
from todkit.certifier.certify import certify

HEATER = todkit.Design(
    name="heater",
    plant={"time": "continuous", "period": 1.0, "numerator": [2.0], "denominator": [40.0, 1.0]},
    controller={"pid": {"kp": 4.0, "ki": 0.1}},
    trigger={"lower": 0.05, "deadband": 0.1},
    sensors={"resolution": 0.1, "min": -50.0, "max": 300.0},
    actuators={"resolution": 0.1, "min": 0.0, "max": 100.0},
    setpoint={"min": 30.0, "max": 120.0},
    scenario={"start_box": 0.0, "setpoints": [[0, 120.0]]},
)
pytestmark = pytest.mark.filterwarnings("ignore:The scenario is outside")
TWO_STATE = todkit.load_example("two-state")


@pytest.mark.parametrize(
    ("design", "cause", "keys"),
    [
        (
            HEATER.replace(
                plant={"denominator": [400.0, 1.0], "tolerance": {"gain": 0.1, "lags": 0.1}},
                link={"max_lost": 2},
                controller={"pid": {"ki": 0.01, "kd": 100.0}},
                trigger={"deadband": 0.4},
            ),
            "through kd",
            {"controller.pid.filter"},
        ),
        (
            HEATER.replace(setpoint={"max": 220.0}, scenario={"setpoints": [[0, 220.0]]}),
            "cannot hold a target of 220",
            {"setpoint.max", "scenario.setpoints"},
        ),
        (
            HEATER.replace(controller={"pid": {"ki": 0.8, "antiwindup": 0.05}}),
            "circle criterion",
            {"controller.pid.antiwindup"},
        ),
        (
            TWO_STATE.replace(controller={"feedback": "negative"}),
            "sign looks wrong",
            {"controller.feedback"},
        ),
        (TWO_STATE.replace(trigger={"upper": 0.3}), "trigger's bound", {"trigger.upper"}),
        (todkit.load_example("motor-pid"), "", {"target.format"}),
    ],
    ids=["kick", "target", "windup", "sign", "threshold", "format"],
)
def test_the_cause_is_named_and_the_suggestion_does_what_it_says(design, cause, keys):
    result = certify(design)
    assert cause in result.reason
    suggestion = json.loads(json.dumps(result.as_dict()))["suggestion"]
    assert suggestion["change"].keys() == keys
    assert all(f"{key} = " in result.reason for key in keys)
    followed = certify(changed(design, suggestion.pop("change")), suggest=False).as_dict()
    bound = "tracking_error" if design.setpoint else "ultimate_bound"
    assert suggestion == {bound: followed[bound], "start_box_inside": True}
    assert followed["start_box_inside"]


def test_a_good_design_gets_no_suggestion_and_pays_for_no_trial():
    result = certify(HEATER)
    assert result.suggestion is None
    assert "suggestion" not in {record.stage for record in result.stages}


def test_nothing_is_advised_where_no_trial_has_helped():
    """No change of the controller reaches a mode that the actuator does not."""
    plant = {"A": [[1.0, 0.0], [0.0, -1.0]], "B": [[0.0], [1.0]]}
    result = certify(TWO_STATE.replace(plant=plant))
    assert (result.status, result.suggestion) == ("uncertifiable", None)
    assert result.reason == "The loop is unstable even when every reading is sent."


@pytest.mark.parametrize("name", ["hotend", "reactor-switching", "tank-levels", "two-heaters"])
def test_no_change_assumes_more_hardware_less_doubt_or_a_better_link(name):
    design = todkit.load_example(name)
    own = ("controller.", "trigger.", "setpoint.", "scenario.setpoints", "plant.period")
    for _, change in moves(design):
        assert all(key.startswith(own) for key in change)
        assert change.get("plant.period", 1e9) > design.plant.period
