"""The reports bus and the relay: against the exact model, and against what the proof takes."""

from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from support.oracle import ReportsOracle, exact
from support.random_designs import FORMATS, everyday_design, hard_reading, hard_target, room

from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.firmware import read_firmware
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.export.header import header_text
from todkit.runtime.design import Design, Trigger
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import round_design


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


def switched(fmt, n, on, off, demands, resolution=1):
    """u and the relay's output, as shares of the range, for a law whose u is its reading."""
    times = {"window": n, "min_on": on, "min_off": off}
    design = Design(
        name="relay",
        plant={"time": "discrete", "period": 1, "A": [[0.5]], "B": [[1.0]]},
        controller={"law": "single", "feedback": "positive", "gains": [[[1.0]]]},
        trigger={"lower": 0},
        sensors={"resolution": 1, "range": 1000},
        actuators={"resolution": resolution, "min": -20, "max": 80, "safe": -20, **times},
        target={"format": fmt},
    )
    flashed = round_design(design)
    kernel = Kernel(flashed)
    steps = [kernel.step([demand - 20]) for demand in demands]
    counts = np.array([(step.demand[0], step.output[0]) for step in steps]).T
    low, high = flashed.actuators.low[0], flashed.actuators.high[0]
    return (counts - low) / (high - low)


@pytest.mark.parametrize("fmt", FORMATS)
@pytest.mark.parametrize("resolution", [1, None])
@pytest.mark.parametrize(("n", "on", "off"), [(2, 1, 1), (10, 1, 1), (10, 3, 5), (60, 30, 2)])
def test_a_relays_running_error_is_bounded_for_any_u(fmt, resolution, n, on, off):
    """u jumps at random, pulses in step with the window, and creeps near each end."""
    rng = np.random.default_rng(n)
    jumps = np.repeat(rng.choice([0, 100, *rng.integers(0, 100, 2)], 150), rng.integers(1, n, 150))
    demands = [*jumps, *([100] + [0] * (n - 1)) * 10, *[1] * 300, *[99] * 300]
    u, relay = switched(fmt, n, on, off, demands, resolution)
    assert set(relay) == {0, 1}
    bound = n / 8 + max(on, off) - 0.5
    assert bound / 2 < np.abs(np.cumsum(relay - u)).max() <= bound + 1e-4
    runs = [(value, len(list(run))) for value, run in groupby(relay)][1:-1]
    assert all(length >= (on if value else off) for value, length in runs)


@pytest.mark.parametrize("share", [10, 30, 50, 80])
def test_a_steady_u_gives_one_pulse_at_the_start_of_each_window(share):
    _, relay = switched("q15", 20, 1, 1, [share] * 200)
    windows = relay[-100:].reshape(5, 20)
    assert np.all(np.diff(windows) <= 0)
    assert windows.sum(axis=1) == pytest.approx([share / 5] * 5, abs=1)


def test_a_window_too_long_for_the_format_is_refused():
    with pytest.raises(TodkitError, match="too narrow for actuators"):
        switched("q15", 10_000, 5000, 1, [], resolution=None)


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
