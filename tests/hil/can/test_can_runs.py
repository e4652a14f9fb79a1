"""The closed loop on the model of the bus, on the host and on emulated chips."""

import csv
import re
from dataclasses import replace

import cantools
import numpy as np
import pytest
from support.can_bus import on_can, reactor, two_levels
from support.firmware import usable_board

from todkit import Design, Faults, TodkitError
from todkit.certifier.certify import certify
from todkit.certifier.export.can.dbc import dbc_text
from todkit.certifier.export.header import c_sources
from todkit.hil.can.candump import EPOCH
from todkit.hil.can.run import run_can
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.links import run_of
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

FAULTS = Faults(0.02, 0.02, 0.02, 0.02, 0.003, 0.003, 0.003, longest_cut=6, burst=0.005)


@pytest.fixture(scope="module")
def proof():
    usable_board("loopback")
    found = certify(reactor(), quick=True)
    assert found.status == "certified"
    return found


def run(proof, **options):
    return run_can(proof.flashed, proof.sources, guarantee=proof.guarantee, **options)


def unproven_run(design, edit=None, **options):
    usable_board("loopback")
    flashed = round_design(design)
    sources = c_sources(flashed)
    if edit:
        name, old, new = edit
        assert old in sources[name]
        sources[name] = sources[name].replace(old, new)
    return run_can(flashed, sources, guarantee=None, **options)


@pytest.mark.parametrize("board", ["loopback", "uno"])
def test_the_reactor_keeps_its_certificate_on_a_quarter_of_the_bits(proof, board):
    usable_board(board)
    result = run(proof, boards=[board], foreign_load=0.5)
    assert (result.problems, result.certified, len(result.ran)) == ((), 400, 5)
    assert result.transmissions <= 92
    own, periodic = (n - result.foreign_bits for n in (result.bus_bits, result.periodic_bus_bits))
    assert 1600 * 63 < periodic < 1600 * 75
    assert own <= periodic / 4
    assert result.bus_load == pytest.approx(0.51, abs=0.03)
    assert ("MCP2515" in result.modelled) == (board == "uno")


@pytest.mark.parametrize(("board", "samples"), [("loopback", 2000), ("uno", 500)])
def test_faults_are_mended_and_no_wrong_frame_is_acted_on(proof, board, samples):
    usable_board(board)
    rare = ("cut", "burst", "reset_sensor", "reset_controller")
    faults = replace(FAULTS, **dict.fromkeys(rare, 5 / samples))  # so that a short run has them too
    result = run(proof, boards=[board], samples=samples, faults=faults, foreign_load=0.5, seed=1)
    assert result.problems == ()
    assert result.certified > 0.9 * samples
    assert result.outside_by_cause["link"] > 0
    assert result.named["restarted"]
    assert len(result.faults) >= 8


@pytest.mark.parametrize("ppm", [-19_800, 20_000])
def test_nodes_keep_time_with_clocks_that_are_far_apart(ppm):
    design = reactor(latency=0.008, drift=0.01, urgent=[[0.005, 8]])
    result = unproven_run(design, drift=ppm, samples=600, foreign_load=0.5)
    assert (result.problems, result.outside, result.safe_samples) == ((), 0, 0)
    assert result.timing.longest_latency <= 0.008


@pytest.mark.parametrize(
    ("board", "format", "set_on"), [("loopback", "f32", "controller"), ("uno", "q15", "sensor")]
)
def test_targets_reach_the_law_from_either_side(board, format, set_on):
    usable_board(board)
    design = two_levels(format, slew=8.0, node=[1, 2, 1], latency=0.009)
    result = unproven_run(design, boards=[board], set_on=set_on)
    assert (result.problems, result.outside, result.longest_target_delay) == ((), 0, 0)
    assert result.final_state == pytest.approx((2, -2), abs=0.05)


def test_bursts_and_partial_losses_within_max_lost_stay_certified():
    usable_board("loopback")
    design = Design(
        name="pair",
        plant={"time": "continuous", "period": 0.01, "A": 1, "B": 10, "C": [[1], [1]]},
        controller={"law": "single", "feedback": "negative", "gains": [[[0.6, 0.6]]]},
        trigger={"lower": 0.05, "upper": 0.1},
        sensors={"noise": 0.05},
        scenario={"start": 1},
    )
    found = certify(on_can(design, max_lost=2, drift=0.005, latency=0.008), quick=True)
    result = run(found, samples=1000, faults=Faults(burst=0.1), foreign_load=0.5)
    assert (result.problems, result.certified) == ((), 1000)
    assert result.longest_recovery > 0
    beyond = run(found, samples=300, faults=Faults(drop=0.4))
    assert (beyond.breaches, beyond.outside_by_cause["link"] > 0) == (0, True)


def test_targets_survive_faults():
    result = unproven_run(two_levels(slew=8.0, latency=0.009), faults=FAULTS, samples=1500)
    assert result.problems == ()
    assert result.longest_target_delay > 0


def test_a_heading_turns_the_short_way():
    result = unproven_run(on_can(load_example("heading")))
    assert (result.problems, result.outside) == ((), 0)
    assert result.final_state == pytest.approx((-1,), abs=0.6)


def test_firmware_that_breaks_the_rule_is_caught():
    planted = ("tod_can_node.h", "level == TOD_CAN_TOP || ", "")
    result = unproven_run(reactor(), planted)
    assert result.mismatches
    assert not result.passed


def test_a_chip_that_is_too_slow_for_the_latency_fails():
    usable_board("uno")
    slow = ("tod_can_controller.h", "    ++station->sample;", "__builtin_avr_delay_cycles(60000);")
    result = unproven_run(reactor(), (*slow[:2], slow[2] + slow[1]), boards=["uno"], samples=30)
    assert "not on time" in " ".join(result.problems)


@pytest.mark.parametrize("design", [reactor(), two_levels("f32", latency=0.009)])
def test_cantools_decodes_the_log_to_the_values_of_the_trace(design, tmp_path):
    log, trace = tmp_path / "bus.log", tmp_path / "run.csv"
    unproven_run(design, log=log, trace=trace, foreign_load=0.2)
    database = cantools.database.load_string(dbc_text(round_design(design)), "dbc", strict=True)
    known, decoded = {message.frame_id for message in database.messages}, {}
    for line in log.read_text().splitlines():
        time, name, data = re.fullmatch(
            r"\((\d{10}\.\d{6})\) can0 (\w{3}|\w{8})#(\w*)", line
        ).groups()
        if len(name) == 3 and int(name, 16) in known:
            sample = int((float(time) - EPOCH) // design.plant.period)
            for signal, value in database.decode_message(
                int(name, 16), bytes.fromhex(data)
            ).items():
                if signal.replace("_", " ") in design.sensors.names and sample >= 0:
                    decoded[sample, signal.replace("_", " ")] = value
    with trace.open() as file:
        expected = {
            (int(row["sample"]), name): float(row[f"y:{name}"])
            for row in csv.DictReader(file)
            for name in design.sensors.names
            if row[f"sent:{name}"] == "1"
        }
    assert len(expected) > 30
    assert decoded == pytest.approx(expected, rel=1e-11)


def test_a_log_replaces_only_a_log_of_the_harness(tmp_path):
    log = tmp_path / "bus.log"
    for _ in range(2):
        unproven_run(reactor(), log=log, samples=3)
    log.write_text("(1700000000.000000) can0 123#00\n")
    with pytest.raises(TodkitError, match="not todkit's to replace"):
        unproven_run(reactor(), log=log, samples=3)


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        (reactor(), {"ports": ["loop://"]}, "todkit listen"),
        (reactor(), {"realtime": True}, "its own time"),
        (reactor(), {"boards": ["microbit"]}, "not on microbit"),
        (reactor(), {"foreign_load": 50}, "50% is 0.5"),
        (reactor(), {"foreign_load": float("nan")}, "share"),
        (load_example("reactor-q15"), {"foreign_load": 0.5}, "is for a CAN bus"),
    ],
)
def test_options_that_do_not_go_with_the_bus_are_refused(design, options, words):
    with pytest.raises(TodkitError, match=words):
        run_of(design)(design=design, **options)


def test_a_node_reads_the_plant_where_it_was_at_that_time():
    flashed = round_design(reactor().replace(plant={"dead_time": 0.004}))
    spread, ahead = SimulatedPlant(flashed, 0, 0), SimulatedPlant(flashed, 0, 0)
    for plant in (spread, ahead):
        plant.advance(np.array([500.0, -300.0]), 0.0065)
    ahead.advance(period=0.001)
    assert spread.later(0.001) == pytest.approx(ahead.x, rel=1e-9)
    assert spread.later(0.001) != pytest.approx(spread.x, rel=1e-3)
