"""Targets, loads and saturating starts in the harness."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support.firmware import CHIPS, sources_of, usable_board
from support.link import ROUGH, run

import todkit
from todkit.commands.hil import describe_hil
from todkit.hil.links import run_hil
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.trajectory import trajectory

# The cruise control's scenario, sooner.
CRUISE = load_example("cruise").replace(
    scenario={"duration": 30.0, "setpoints": [[0.0, 20.0], [5.0, 25.0]], "loads": [[2.0, -0.3]]}
)


def columns_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return {name.split(":")[0]: cells for name, *cells in zip(header, *rows, strict=True)}


@pytest.mark.parametrize("name", ["bench-heater", "flywheel", "heading", "tank-levels"])
def test_everyday_loop_follows_the_simulator(name):
    design = load_example(name).replace(sensors={"noise": 0.0})
    if design.disturbance:
        design = design.replace(disturbance={"varying": 0.0})
    expected, result = trajectory(design), run(design, samples=150)
    assert (result.problems, result.transmissions) == ((), expected.sent[:150].sum())
    np.testing.assert_allclose(result.final_state, expected.x[150], rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def proof():
    return todkit.certify(CRUISE, quick=True)


@pytest.mark.parametrize("board", CHIPS)
def test_new_target_on_a_hill_is_certified_throughout_on_each_board(board, proof):
    usable_board(board)
    result = todkit.run_hil(proof, board=board)
    assert (result.problems, result.certified) == ((), 300)
    assert result.final_error == pytest.approx([result.final_state[0] - 5], abs=1e-9)
    assert abs(result.final_error[0]) < 0.1
    assert (result.lowest_outputs, result.highest_outputs) == ((0.169,), (1.0,))
    assert "outputs from 0.169 to 1" in describe_hil(result)


def test_bounds_are_held_about_the_rest_for_each_target_and_load():
    """The car settles 5 m/s from its operating point, far beyond the bound about that."""
    brisk = CRUISE.replace(
        plant={"denominator": [1.0, 1.0]},
        controller={"pid": {"kp": 2.0, "ki": 4.0}},
        actuators={"min": -30.0, "max": 30.0},
    )
    guarantee = todkit.certify(brisk, quick=True).guarantee
    result = run(brisk, guarantee=guarantee, samples=1000)
    assert (result.breaches, result.certified) == (0, 1000)
    astray = replace(guarantee, rests=(0 * guarantee.rests[0],))
    assert run(brisk, guarantee=astray, samples=1000).breaches > 0


def test_output_beyond_the_stated_range_fails_though_host_and_chip_agree():
    flashed = round_design(CRUISE)
    stated = replace(flashed, design=CRUISE.replace(actuators={"max": 0.999}))
    result = run_hil(stated, sources_of(CRUISE), guarantee=None, samples=60)
    assert result.problems == (
        "an output left its actuator's range: the outputs spanned 0.169 to 1",
    )


@pytest.mark.parametrize(("side", "delay"), [("sensor", 0), ("controller", 1)])
def test_target_is_set_through_either_chip(side, delay, tmp_path):
    result = run(CRUISE, set_on=side, trace=tmp_path / "run.csv")
    assert (result.problems, result.longest_target_delay) == ((), delay)
    columns = columns_of(tmp_path / "run.csv")
    assert set(columns["todkit_trace"]) == {"2"}
    assert (columns["target"].index("25"), columns["setpoint"].index("25")) == (50, 50 + delay)
    assert columns["load1"][19:21] == ["0", "-0.3"]
    assert float(columns["y"][-1]) == pytest.approx(25, abs=0.1)
    assert max(map(float, columns["u"])) == 1


@pytest.mark.parametrize(
    ("boards", "name", "side"),
    [(CHIPS[:2], "motor-pid", "sensor"), (CHIPS[2:], "hotend", "controller")],
)
def test_target_outlasts_faults_and_resets_on_emulated_boards(boards, name, side):
    faults = replace(ROUGH, reset_sensor=0.05, reset_controller=0.05)
    result = run(load_example(name), boards=boards, set_on=side, faults=faults, samples=120)
    assert result.problems == ()
    assert result.faults["reset_sensor"] > 0 < result.faults["reset_controller"]
    assert result.longest_target_delay > 0


def test_heading_goes_the_short_way_round(tmp_path):
    result = run(load_example("heading"), samples=100, trace=tmp_path / "run.csv")
    assert abs(result.final_error[0]) < 1
    columns = columns_of(tmp_path / "run.csv")
    assert (columns["u"][0], columns["reading"][0], columns["reading"][-1]) == ("-2", "1", "359")


def test_firmware_that_ignores_its_target_is_caught():
    sources = sources_of(CRUISE)
    sender = sources["tod_link_sender.h"]
    sources["tod_link_sender.h"] = sender.replace("tod_setpoint(&self->trigger, target)", "0")
    assert run(CRUISE, sources, samples=60).first_mismatch.startswith("sample 50:")


def test_target_that_never_reaches_the_law_fails_though_host_and_chip_agree(monkeypatch):
    monkeypatch.setattr("todkit.hil.harness.targets.Targets.give", lambda *_: None)
    (problem,) = run(CRUISE, samples=60).problems
    assert "a target took 10 samples to reach the law" in problem


def test_load_beyond_the_stated_one_is_outside():
    result = run(CRUISE.replace(scenario={"loads": [[2.0, -0.6]]}), samples=40)
    assert result.outside_by_cause["load"] == 20


@pytest.mark.parametrize(
    ("name", "side", "words"), [("cruise", "both", "choose"), ("tanks", "controller", "setpoint")]
)
def test_bad_side_is_named(name, side, words):
    with pytest.raises(TodkitError, match=f"set_on.*{words}"):
        run(load_example(name), set_on=side)
