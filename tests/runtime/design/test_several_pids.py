"""Lists in `controller.pid`, a PID that is still to be tuned, and gains that oppose each other."""

import tomllib

import numpy as np
import pytest

import todkit
from todkit.runtime.design import Design, Pid
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import design_text, load_example
from todkit.runtime.simulation.trajectory import trajectory

RIG = load_example("two-heaters")
LOOPS = [{"kp": 4.0, "ki": 0.05, "kd": 0.0}, {"kp": 6.0, "ki": 0.1, "kd": 20.0}]


def heaters(which, pid):
    """Heaters that do not warm each other, with every change of a reading sent."""
    gains, targets = np.array([0.005, 0.004])[which], np.array([70.0, 60.0])[which]
    return Design(
        name="rig",
        plant={"time": "continuous", "period": 2, "A": -0.006 * np.eye(len(which))}
        | {"B": np.diag(gains)},
        controller={"pid": pid | {"filter": 5}},
        trigger={"lower": 0, "upper": 1e-15},
        actuators={"min": 0, "max": 100},
        setpoint={"sensors": range(1, len(which) + 1), "min": 0, "max": 80},
        scenario={"start": 0, "setpoints": [[0, *targets], [400, *targets / 2]]},
        target={"format": "f64"},
    )


def test_each_pid_of_a_list_acts_as_it_would_alone():
    both = trajectory(heaters([0, 1], {key: [pid[key] for pid in LOOPS] for key in LOOPS[0]}))
    assert both.saturated
    for i, pid in enumerate(LOOPS):
        assert both.u[:, i] == pytest.approx(trajectory(heaters([i], pid)).u[:, 0], abs=1e-6)


def test_two_heaters_are_certified_from_cold():
    result, run = todkit.certify(RIG), trajectory(RIG)
    assert (result.status, result.start_box_inside) == ("certified", True)
    assert run.saturated
    assert (abs(run.error[-1]) <= result.tracking_error).all()
    assert max(result.tracking_error) < 0.3


def test_one_key_of_a_list_can_be_replaced():
    changed = RIG.replace(controller={"pid": {"antiwindup": 0.1}})
    assert [(pid.kp, pid.antiwindup) for pid in changed.controller.pids] == [(5, 0.1), (6.5, 0.1)]
    assert changed != RIG


@pytest.mark.parametrize("pid", [{"kp": [5, 5], "ki": 0.1}, {"kp": 5, "ki": [0.1, 0.1]}])
def test_equal_pids_stay_several_when_written(pid):
    design = RIG.replace(controller={"pid": pid})
    assert Design(**tomllib.loads(design_text(design))) == design


@pytest.mark.parametrize(
    ("pid", "message"),
    [
        ({"kp": 5, "ki": 0.1}, "give lists of 2"),
        ({"kp": [1, 2, 3], "ki": 0}, "holds 3 PIDs, but the plant has 2 sensors"),
        ({"kd": [1, 2, 3]}, "kp has 2 entries"),
        ({"filter": [1, -1]}, "filter must be 0 or more"),
    ],
)
def test_lists_must_match_the_plant_and_each_other(pid, message):
    with pytest.raises(TodkitError, match=message):
        RIG.replace(controller={"pid": pid})


def test_the_class_of_one_pid_says_how_to_give_several():
    with pytest.raises(TodkitError, match="for several, give a dict"):
        Pid(kp=[1, 2])


def test_an_empty_pid_is_a_design_without_gains():
    design = Design(name="untuned", plant=load_example("hotend").plant, controller={"pid": {}})
    assert design.controller.pid is not None
    assert design.controller.gains == ()
    assert Design(**tomllib.loads(design_text(design))) == design
    with pytest.raises(TodkitError, match="kp is missing"):
        design.replace(controller={"pid": {"ki": 1}})


@pytest.mark.parametrize("key", ["ki", "kd"])
def test_a_gain_that_opposes_kp_gets_a_warning(key):
    (warning,) = RIG.replace(controller={"pid": {key: [0.05, -0.05]}}).warnings
    assert f"pid.{key} (-0.05) and kp (6.5) have opposite signs for 'right'" in warning
    assert not RIG.replace(controller={"pid": {"kp": [-1, -1], "ki": -0.1, "kd": -1}}).warnings
