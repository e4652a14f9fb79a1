"""Sensors that only report, and relays on every kind of link."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from support.firmware import CHIPS, sources_of
from support.link import run

from todkit import Design, Faults, TodkitError, certify, run_hil
from todkit.hil.reports.radio import Radio

# Its interval does not divide its period, and its latency is above both.
ROOM = Design(
    name="room",
    plant={"time": "continuous", "period": 60.0, "numerator": [0.25], "denominator": [900.0, 1.0]},
    controller={"pid": {"kp": 4.0, "ki": 0.004}},
    trigger={"deadband": 0.1},
    sensors={"resolution": 0.01, "noise": 0.01, "offset": 8.0, "min": -20.0, "max": 60.0},
    actuators={"resolution": 0.5, "min": 0.0, "max": 100.0},
    setpoint={"min": 18.0, "max": 22.0},
    target={"format": "q15"},
    link={"bus": "reports", "interval": 25.0, "heartbeat": "5 min", "latency": 70.0, "max_lost": 2},
    scenario={"duration": 12000.0, "start": 0.0, "setpoints": [[0.0, 21.0], [6000.0, 19.0]]},
)
ROUGH = Faults(0.1, 0, 0.1, 0.1, 0.01, 0.01, 0.01, longest_cut=40, burst=0.1)


def traced(design, tmp_path, **options):
    result = run(design, trace=tmp_path / "run.csv", **options)
    with (tmp_path / "run.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return result, {name.split(":")[0]: cells for name, *cells in zip(header, *rows, strict=True)}


@pytest.mark.parametrize("fmt", ["q15", "f32"])
def test_the_kernels_reporter_sends_what_the_stated_rule_does(fmt):
    design = ROOM.replace(target={"format": fmt})
    stated, kernels = (run(design, faults=ROUGH, boards=["loopback"] * n) for n in (1, 2))
    assert (stated.problems, kernels.problems) == ((), ())
    assert [runner.role for runner in stated.ran] == ["controller"]
    assert (stated.transmissions, stated.final_state) == (
        kernels.transmissions,
        kernels.final_state,
    )


def test_a_settled_sensor_sends_only_its_heartbeat():
    design = ROOM.replace(sensors={"offset": 20.0}, scenario={"setpoints": [[0.0, 20.0]]})
    result = run(design)
    assert (result.passed, result.transmissions) == (True, 1 + 12000 // 300)
    assert result.reports_per_day == pytest.approx(result.transmissions * 86400 / 12000)


@pytest.mark.parametrize("board", CHIPS)
def test_each_board_runs_both_roles_and_the_relay_bit_for_bit(board):
    design = ROOM.replace(actuators={"window": 300.0})
    faults = replace(ROUGH, reset_controller=0.1)
    result = run(design, boards=[board] * 2, faults=faults, samples=100)
    assert (result.problems, result.mismatches) == ((), 0)
    assert 0 < result.safe_samples < 100


def test_losses_within_max_lost_are_inside_and_one_more_is_not():
    within, beyond = (run(ROOM, faults=Faults(burst=1.0, longest_burst=n)) for n in (2, 3))
    assert (within.passed, within.outside, within.safe_samples) == (True, 0, 0)
    assert abs(within.final_error[0]) < 0.3
    assert beyond.passed
    assert beyond.outside_by_cause["link"] > 0


def test_every_vertex_of_a_tolerance_keeps_the_certificate_and_a_false_bound_is_caught():
    """The run starts at its equilibrium, so no share of the bound is owed to the start."""
    design = ROOM.replace(
        plant={"tolerance": {"gain": 0.2}},
        sensors={"offset": 20.0},
        actuators={"offset": 50.0, "safe": 0.0, "window": 120.0},
        controller={"pid": {"kp": 2.0, "ki": 0.001}},
        scenario={"setpoints": [[0.0, 20.0]]},
    )
    proof = certify(design, quick=True)
    for corner, name in enumerate(["nominal", "gain -20%", "gain +20%"]):
        result = run_hil(proof, corner=corner, faults=Faults(burst=0.5))
        assert (result.plant, result.problems, result.certified) == (name, (), 200)
    false = replace(proof.guarantee, companion=proof.guarantee.companion / 30)
    assert run_hil(replace(proof, guarantee=false)).breaches > 0


def test_a_report_that_an_older_one_overtakes_counts_as_lost():
    radio = Radio(ROOM, Faults(), seed=0)
    radio.next_sample()
    for k in range(4):
        radio.send(0, 100.0 + k, now=100.0 * k)
    reports = radio.arrivals(400.0)
    assert [radio.missed(reports[0], now) for now in (169.0, 170.0, 369.0, 370.0)] == [0, 1, 2, 3]
    assert radio.missed(reports[3], 400.0) == 0


def test_the_output_is_safe_from_the_timeout_on(tmp_path):
    result, columns = traced(ROOM, tmp_path, faults=Faults(drop=1.0), samples=60)
    timeout = ROOM.link.timeout
    assert (result.passed, result.safe_samples) == (True, 60 - timeout)
    assert list(dict.fromkeys(columns["status"])) == ["ok", "doubt", "safe"]
    assert set(columns["u"][timeout:]) == {"0"} != set(columns["u"][:timeout])


@pytest.mark.parametrize(
    ("pattern", "replacement", "words"),
    [
        (r"self->quiet\[sensor\] = 0;", "self->quiet[sensor] = 15;", "misjudged the sensors"),
        (r"change > deadband \|\|", "change >= deadband ||", "due is True"),
    ],
)
def test_a_planted_fault_in_either_role_is_caught(pattern, replacement, words):
    sources = sources_of(ROOM)
    sources["tod_reports.h"], count = re.subn(pattern, replacement, sources["tod_reports.h"])
    assert count == 1
    assert words in " ".join(run(ROOM, sources, boards=["loopback"] * 2).problems)


def test_each_of_several_sensors_has_its_own_phase_and_losses():
    design = Design(
        name="pair",
        plant={"time": "continuous", "period": 1.0, "A": -0.1 * np.eye(2), "B": [[0.1], [0.05]]},
        controller={"law": "single", "feedback": "negative", "gains": [[[0.5, 0.5]]]},
        trigger={"deadband": 0.01},
        link={"bus": "reports", "heartbeat": "5 s", "max_lost": 1, "drift": 0.01},
        scenario={"duration": 100.0, "start": [1.0, -1.0]},
    )
    result = run(design, faults=Faults(burst=0.5))
    assert (result.passed, result.outside) == (True, 0)
    assert np.abs(result.final_state).max() < 0.01
    assert run(design, drift=50_000).outside_by_cause["drift"] == 100


def test_options_that_a_radio_lacks_are_refused():
    with pytest.raises(TodkitError, match="use drop"):
        run(ROOM, faults=replace(ROUGH, corrupt=0.1))
    with pytest.raises(TodkitError, match="log is for a CAN bus"):
        run(ROOM, log="bus.log")


@pytest.mark.parametrize(
    "link", [ROOM.link, {"bus": "none"}, {"bus": "serial"}, {"bus": "can", "latency": 0.5}]
)
def test_a_relay_holds_the_target_on_every_kind_of_link(link, tmp_path):
    tables = {key: getattr(ROOM, key) for key in ("name", "plant", "controller", "sensors")}
    design = Design(
        **tables,
        trigger={"deadband": 0.1} | ({} if link is ROOM.link else {"lower": 0.05}),
        actuators={"resolution": 0.5, "min": 0.0, "max": 100.0, "window": 240.0},
        setpoint=ROOM.setpoint,
        target=ROOM.target,
        link=link,
        scenario=ROOM.scenario,
    )
    result, columns = traced(design, tmp_path)
    assert (result.problems, result.outside) == ((), 0)
    assert set(columns["u"]) == {"0", "100"}
    assert np.mean([*map(float, columns["u"][-60:])]) == pytest.approx((19 - 8) / 0.25, abs=3)
