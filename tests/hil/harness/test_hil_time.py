"""Runs with a clock for each chip, and bursts of lost frames."""

import csv
import math
from dataclasses import replace
from itertools import groupby

import pytest
from support.firmware import CHIPS, sources_of, usable_board
from support.link import ROUGH, run, small_design

from todkit.certifier.certify import certify
from todkit.hil.boards.build import build_firmware
from todkit.hil.boards.emulators import launch
from todkit.hil.serial import timed_loop
from todkit.hil.wire.device import Role
from todkit.hil.wire.faults import Faults
from todkit.hil.wire.line import Line
from todkit.hil.wire.network import Network
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example

PLAIN = load_example("reactor-q15")
REACTOR = PLAIN.replace(link={"latency": 0.008, "drift": 0.01, "max_lost": 2})
NOISY = REACTOR.replace(sensors={"noise": 0.02})  # which keeps frames on the link

# Its spectral radius is 0.965 with no latency, and 1.063 with 8 ms.
MOTOR = Design(
    name="motor",
    plant={"time": "continuous", "period": 0.01, "A": [[0, 1], [0, -2]], "B": [[0], [10]]},
    controller={"law": "single", "feedback": "negative", "gains": [[[50.0, 14.0]]]},
    trigger={"lower": 0.05, "upper": 0.2, "deadband": [0.002, 0.01]},
    sensors={"resolution": [0.002, 0.01], "range": [4.0, 20.0]},
    actuators={"resolution": 0.01, "range": 300.0},
    target={"format": "q15"},
    scenario={"start": [0.1, 0.2]},
)
GENTLE = MOTOR.replace(
    controller={"gains": [[[10.0, 2.0]]]},
    sensors={"noise": [0.004, 0.02]},
    link={"latency": 0.006, "drift": 0.005, "max_lost": 2},
)


@pytest.fixture(scope="module")
def gentle():
    proof = certify(GENTLE, quick=True)
    assert proof.status == "certified"
    with launch(build_firmware(proof.sources, GENTLE.name, usable_board("loopback"))) as url:
        yield proof.guarantee, [url]


@pytest.fixture(scope="module")
def port():
    image = build_firmware(sources_of(REACTOR), REACTOR.name, usable_board("loopback"))
    with launch(image) as url:
        yield [url]


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def causes(result):
    return {cause: count for cause, count in result.outside_by_cause.items() if count}


@pytest.mark.parametrize("phase", [0.0, 0.1, 0.95])
@pytest.mark.parametrize("drift", [-15000, 50, 15000])
def test_controller_locks_and_stays_on_time(drift, phase, port):
    result = run(REACTOR, ports=port, drift=drift, phase=phase, samples=300)
    timing = result.timing
    assert (result.problems, timing.safe_after_lock, timing.outside_after_lock) == ((), 0, 0)
    assert 0 < timing.samples_to_lock <= 20
    assert 0.002 < timing.longest_latency <= 0.008


def test_design_with_a_latency_runs_at_the_ends_of_its_drift_by_default(port):
    first, other = (run(REACTOR, ports=port, samples=30, seed=seed).timing for seed in (0, 1))
    assert 1 + first.drift / 1e6 == pytest.approx(1.01 / 0.99)
    assert (first.outside_after_lock, first.phase != other.phase) == (0, True)
    assert run(PLAIN, samples=5).timing is None


def test_trace_has_true_times_and_bytes_take_theirs(port, tmp_path):
    run(NOISY, ports=port, drift=15000, samples=200, trace=tmp_path / "run.csv")
    rows = rows_of(tmp_path / "run.csv")
    assert float(rows[100]["time"]) == pytest.approx(1.0075, rel=1e-6)  # the sensor is slow
    data = [float(row["latency"]) for row in rows if row["frame"] == "data"]
    assert min(data) == pytest.approx(10 * 10 / 115200 * 1.0075, abs=3e-6)  # 10 bytes, no work
    assert (rows[0]["locked"], rows[-1]["locked"]) == ("0", "1")


def test_what_the_design_does_not_state_is_outside(port):
    assert causes(run(REACTOR, ports=port, drift=20300, samples=50)) == {"drift": 50}
    unstated = causes(run(PLAIN, drift=0, samples=50))
    assert (set(unstated), sum(unstated.values())) == ({"locking", "latency"}, 50)


def test_bursts_are_inside_up_to_max_lost_and_no_further(port):
    within = run(NOISY, ports=port, faults=Faults(burst=0.3), samples=600)
    assert (within.problems, within.timing.outside_after_lock) == ((), 0)
    assert within.faults["burst"] > 50
    beyond = run(NOISY, ports=port, faults=Faults(burst=0.3, longest_burst=5), samples=600)
    assert beyond.problems == ()
    assert beyond.outside_by_cause["link"] > 10


@pytest.mark.parametrize("drift", [-9900, 9900])
def test_late_and_lost_samples_are_certified_and_keep_the_bounds(drift, gentle):
    guarantee, ports = gentle
    options = {"ports": ports, "faults": Faults(burst=0.3), "drift": drift, "samples": 400}
    result = run(GENTLE, guarantee=guarantee, **options)
    assert (result.problems, result.timing.outside_after_lock) == ((), 0)
    assert result.certified >= 380
    assert result.faults["burst"] > 50
    no_noise = replace(guarantee, push=0.0, contraction=0.9 * guarantee.contraction)
    assert run(GENTLE, guarantee=no_noise, **options).breaches > 0


def test_certificate_that_ignores_the_latency_is_breached():
    guarantee = certify(MOTOR, quick=True).guarantee
    assert run(MOTOR, guarantee=guarantee, samples=200).certified == 200
    late = MOTOR.replace(link={"bus": "none", "latency": 0.0099})
    result = run(late, guarantee=guarantee, samples=1000)
    assert (result.mismatches, result.breaches > 0) == (0, True)


def test_output_from_before_the_lock_is_outside_until_it_has_reached_the_plant(tmp_path):
    design = GENTLE.replace(plant={"dead_time": 0.1}, actuators={"safe": 1.0})
    run(design, samples=30, phase=0.9, trace=tmp_path / "run.csv")
    rows = rows_of(tmp_path / "run.csv")
    last = max(k for k, row in enumerate(rows) if not 0 <= float(row["latency"] or -1) <= 0.006)
    assert last < 5
    assert {row["verdict"] for row in rows[:11]} == {"locking"}
    assert {row["verdict"] for row in rows[last + 12 :]} == {"unchecked"}


def test_bursts_are_bounded_and_never_touch():
    network, struck, ways = Network(Faults(burst=1, longest_burst=3), 0), [], set()
    for _ in range(300):
        network.next_sample()
        lost = tuple(not network.carry(b"\6abcde\0", role) for role in Role)
        struck.append(any(lost))
        ways.add(lost)
    runs = {(lost, len(list(group))) for lost, group in groupby(struck)}
    assert (runs, len(ways)) == ({(True, 1), (True, 2), (True, 3), (False, 1)}, 4)


@pytest.mark.parametrize("faults", [ROUGH, replace(ROUGH, delay=0, duplicate=0)])
def test_chips_find_each_other_after_any_fault(faults, port):
    result = run(NOISY, ports=port, faults=faults, samples=2000)
    assert result.problems == ()
    assert result.faults["reset_sensor"] > 20 < result.faults["reset_controller"]
    assert result.timing.longest_lock <= 20


@pytest.mark.parametrize("boards", [CHIPS[:2], CHIPS[:1:-1], CHIPS[-1:]], ids="+".join)
def test_emulated_boards_keep_the_same_time_as_the_host(boards, port):
    options = {"faults": ROUGH, "samples": 80, "seed": 3}
    found, expected = run(NOISY, boards=boards, **options), run(NOISY, ports=port, **options)
    assert found.problems == ()
    assert (found.timing, found.final_state) == (expected.timing, expected.final_state)


def test_firmware_with_another_deadline_is_a_mismatch():
    late = REACTOR.replace(link={"latency": 0.009})
    assert "next_step" in run(REACTOR, sources_of(late), samples=20).first_mismatch


def test_controller_that_takes_itself_to_be_on_time_when_it_is_not_fails(port, monkeypatch):
    budget = timed_loop.budget
    monkeypatch.setattr(timed_loop, "budget", lambda f: replace(budget(f), least_work=0.0022))
    result = run(REACTOR, ports=port, samples=300)
    assert result.timing.wrongly_locked > 0 < result.outside_by_cause["latency"]
    assert "not on time" in result.problems[-1]


def test_line_too_slow_for_the_frames_never_locks():
    result = run(PLAIN.replace(link={"baud": 9600}), drift=0, samples=60)
    assert (result.timing.samples_to_lock, result.safe_samples) == (None, 60)


def test_one_chip_has_late_outputs_and_no_locking():
    design = PLAIN.replace(link={"bus": "none", "latency": 0.015})
    result = run(design, samples=50)
    assert (result.outside, result.timing.longest_latency) == (0, 0.015)
    assert result.final_state != run(PLAIN, samples=50).final_state


def test_bytes_queue_on_a_line():
    line = Line(byte_time=2.0, longest_wait=5.0)
    line.send(b"abc", 0.0)
    line.send(b"de", 1.0)
    line.send(b"lost", 2.0)
    assert [line.take(before) for before in (2.0, 2.1, 8.1, 99.0)] == [b"", b"a", b"bcd", b"e"]


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        (PLAIN, {"drift": math.nan}, "drift is nan"),
        (PLAIN, {"drift": "50"}, "parts per million"),
        (PLAIN, {"drift": -1e6}, "parts per million"),
        (PLAIN, {"phase": 1.0}, "phase is 1.0"),
        (small_design(), {"drift": 50}, "continuous plant"),
        (PLAIN.replace(link={"bus": "none"}), {"phase": 0.5}, "two chips"),
    ],
)
def test_bad_clocks_are_named(design, options, words):
    with pytest.raises(TodkitError, match=words):
        run(design, **options)
