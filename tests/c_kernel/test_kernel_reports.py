"""The reports bus and the relay: against the exact model, and against what the proof takes."""

from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from support.oracle import ReportsOracle, exact
from support.random_designs import FORMATS, everyday_design, hard_reading, hard_target

from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.firmware import read_firmware
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.export.header import header_text
from todkit.runtime.design import Design, Trigger
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import round_design


def room(fmt="q15", **changes):
    """A count is 0.01 K and 1% of the power, and a period is a minute."""
    design = Design(
        name="room",
        plant={"time": "continuous", "period": 60, "numerator": [0.25], "denominator": [1e4, 1]},
        controller={"pid": {"kp": 14.0, "ki": 0.0015, "kd": 3000.0, "filter": 200.0}},
        trigger={"deadband": 0.1},
        sensors={"resolution": 0.01, "offset": 8, "min": -20, "max": 60},
        actuators={"resolution": 1, "min": 0, "max": 100},
        setpoint={"min": 18, "max": 22},
        target={"format": fmt},
        link={"bus": "reports", "heartbeat": 5, "max_lost": 1, "timeout": 20},
    )
    return round_design(design.replace(**changes))


def heated(flashed):
    controller = Reports(flashed)
    controller.setpoint([2100])
    controller.take(0, 2000)
    return controller


def reporting(seed, fmt):
    design = everyday_design(seed, format=fmt, law="single", hold="last", delay=0, ideal=False)
    plant = design.plant
    rates = {"A": (plant.A - np.eye(len(plant.A))) / plant.period, "B": plant.B / plant.period}
    relay = {"window": 0.05, "min_on": 0.02, "safe": design.actuators.min} if seed % 2 else {}
    return design.replace(
        plant={"time": "continuous", **rates},
        trigger=Trigger(deadband=design.trigger.deadband),
        actuators=relay,
        link={"bus": "reports", "heartbeat": 3, "timeout": 7},
    )


@pytest.mark.parametrize("fmt", FORMATS)
def test_the_controller_equals_the_exact_model(fmt):
    seen = Counter()
    for seed in range(8):
        flashed, rng = round_design(reporting(seed, fmt)), np.random.default_rng(seed)
        read_firmware(read_header(header_text(flashed)))
        controller, oracle = Reports(flashed), ReportsOracle(flashed)
        for k in range(100):
            if (target := hard_target(flashed, rng)) is not None:
                assert controller.setpoint(target) == oracle.setpoint(target)
            if rng.random() < 0.05 or not oracle.enabled:
                oracle.enabled = rng.random() < 0.5
                controller.enable(oracle.enabled)
            faulty = 1 if 60 <= k < 75 else 0.1
            reading = hard_reading(flashed, oracle.held, rng, oracle.centre, faulty)
            for i in np.flatnonzero(rng.random(len(reading)) < (0.1 if 30 <= k < 45 else 0.7)):
                assert controller.take(i, reading[i]) == oracle.take(i, float(reading[i]))
            step = controller.step()
            assert (step.running, step.covered, exact(step.output)) == oracle.step()
            seen.update([(step.running, step.covered), "failed" * bool(step.failed)])
    assert seen.keys() >= {(True, True), (True, False), (False, False), "failed"}


@pytest.mark.parametrize("fmt", FORMATS)
def test_a_reporter_sends_the_first_reading_a_change_and_a_heartbeat(fmt):
    reporter = Reporter(room(fmt))
    readings = [2000, 2010, 1990, 2011, *[2011] * 6, np.nan, 1989, *[np.nan] * 9, 1989]
    sent = [k for k, reading in enumerate(readings) if reporter.due(0, reading)]
    assert sent == [0, 3, 8, 11, 21]


def test_a_deadband_between_two_counts_is_kept():
    reporter = Reporter(room(trigger={"deadband": 0.018}))
    assert [reporter.due(0, reading) for reading in (0, 1, 2)] == [True, False, True]


def test_a_reporter_measures_a_change_the_short_way_round():
    compass = {"resolution": 1, "offset": 0, "min": None, "max": None, "wrap": 360}
    reporter = Reporter(room(sensors=compass, trigger={"deadband": 2}))
    assert [reporter.due(0, reading) for reading in (359, 1, 2)] == [True, False, True]


def test_the_output_is_safe_until_a_report_and_a_target_have_come():
    controller = Reports(room())
    assert (controller.step().running, controller.step().missing) == (False, 1)
    assert (controller.take(0, np.nan), controller.step().missing) == (1, 1)
    assert (controller.take(0, 2000), controller.setpoint([2201])) == (0, 1)
    assert (controller.step().running, controller.step().missing) == (False, 0)
    controller.setpoint([2100])
    assert controller.step().output == 14


def test_a_steady_sensor_is_not_taken_for_a_dead_one_and_a_dead_one_times_out():
    controller = heated(room())
    steps = [controller.step() for _ in range(22)]
    assert [step.covered for step in steps] == [True] * 11 + [False] * 11
    assert [step.running for step in steps] == [True] * 20 + [False] * 2
    assert steps[19].output > steps[0].output  # The law runs on in the silence.


@pytest.mark.parametrize("fmt", FORMATS)
@pytest.mark.parametrize("cause", ["timeout", "switched off"])
def test_a_safe_spell_winds_nothing_up_and_ends_with_no_kick(fmt, cause):
    controller = heated(room(fmt))
    for _ in range(20):
        last = controller.step().output[0]
    controller.enable(cause == "timeout")
    assert {controller.step().output[0] for _ in range(500)} == {0}
    controller.enable(True)
    controller.take(0, 1900)
    # 1 K more error gives kp, and the last step before the spell has added ki * 60 s.
    assert controller.step().output[0] == pytest.approx(last + 14 + 0.09, abs=1)


def test_a_sensor_that_keeps_reporting_past_an_end_ends_in_the_safe_output():
    controller = heated(room())
    steps = [(controller.take(0, -12700), controller.step())[1] for _ in range(100)]
    assert not any(step.covered for step in steps)
    assert [step.running for step in steps] == [True] * 20 + [False] * 80
    assert (steps[-1].output[0], steps[-1].failed) == (0, 1)


def test_a_wrong_sensor_or_bus_is_refused():
    with pytest.raises(TodkitError, match="there is no sensor 1"):
        Reports(room()).take(1, 2000)
    with pytest.raises(TodkitError, match=r'needs a design with link\.bus = "reports"'):
        Reporter(round_design(everyday_design(1)))


@pytest.mark.parametrize("fmt", FORMATS)
@pytest.mark.parametrize(("n", "on", "off"), [(2, 1, 1), (10, 1, 1), (10, 3, 5), (12, 6, 6)])
def test_a_relay_is_u_delayed_plus_an_error_whose_sum_is_bounded(fmt, n, on, off):
    """u is the reading, which jumps at random, in step with the window, and creeps near an end."""
    design = Design(
        name="relay",
        plant={"time": "discrete", "period": 1, "A": [[0.5]], "B": [[1.0]]},
        controller={"law": "single", "feedback": "positive", "gains": [[[1.0]]]},
        trigger={"lower": 0},
        sensors={"resolution": 1, "range": 1000},
        actuators={"resolution": 1, "min": -20, "max": 80, "safe": -20, "window": n}
        | {"min_on": on, "min_off": off},
        target={"format": fmt},
    )
    rng, kernel = np.random.default_rng(n), Kernel(round_design(design))
    readings = [*rng.integers(-30, 90, 300), *([80] + [-20] * (n - 1)) * 20, *[-19] * 700]
    steps = [kernel.step([y]) for y in readings]
    u, relay = np.array([(step.demand[0], step.output[0]) for step in steps]).T
    assert set(relay) == {-20, 80}
    delayed = np.concatenate([[u[0]] * (n - 1), u[: 1 - n]])
    at_window_ends = np.cumsum(relay - delayed)[n - 1 :: n]
    assert np.abs(at_window_ends).max() <= max(on, off) * 100 / 2
    runs = [(value, len(list(run))) for value, run in groupby(relay)][:-1]
    assert all(length >= (on if value == 80 else off) for value, length in runs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("relay_off = 1;", "relay_off = 10;", "do not fit its window"),
        ("relay_on = 1;", "relay_on = 0;", "do not fit its window"),
        ("relay_window = 10;", "relay_window = 30000;", "could overflow"),
        ("report_calls = 5;", "report_calls = 0;", "no heartbeat"),
        ("overdue = 11;", "overdue = 21;", "times out before"),
        ("room_lower = 0;", "room_lower = 1;", "no relative threshold"),
        ("TOD_RELAY 1", "TOD_RELAY 0", "other constants"),
        ("TOD_MODEL 0", "TOD_MODEL 1", "no predictor"),
    ],
)
def test_the_checker_refuses_times_that_the_kernel_cannot_keep(old, new, message):
    text = header_text(room(actuators={"window": 600, "resolution": 0.004}))
    read_firmware(read_header(text))
    assert old in text
    with pytest.raises(Rejected, match=message):
        read_firmware(read_header(text.replace(old, new)))
