"""Sensors that only report, relays, and the losses of a real radio."""

import numpy as np
import pytest
from support.everyday_loops import heater, room

from todkit.runtime.design import Link, Trigger
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.native.reports import Reporter, Reports
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.loss_trace import lost_packets
from todkit.runtime.simulation.monte_carlo import simulate
from todkit.runtime.simulation.trajectory import trajectory

STEADY = {"setpoints": [[0.0, 8.0]]}


@pytest.mark.parametrize("format", ["q15", "f32"])
def test_a_run_is_the_kernel_s_reporter_and_controller(format):
    """Replayed through Python, with each reading as the sensor's phase found it."""
    design = room(target={"format": format}, actuators={"window": "10 min"})
    design = design.replace(sensors={"resolution": 0.1}, scenario={"duration": "4 h"})
    run, flashed = trajectory(design, seed=3), round_design(design)

    def replay(age):
        reporter, controller = Reporter(flashed), Reports(flashed)
        controller.setpoint(flashed.raw_targets([21.0]))
        y = run.x[:, 0]
        for k, seen in enumerate(y + age * (np.append(y[0], y[:-1]) - y)):
            reading = np.rint(flashed.sensors.counts(np.array([8 + seen])))[0]
            if (due := reporter.due(0, reading)) != run.sent[k, 0]:
                return False
            if due:
                controller.take(0, reading)
            if controller.step().output[0] * flashed.actuators.unit[0] != run.u[k, 0]:
                return False
        return True

    assert any(replay(age) for age in np.linspace(0, 1, 101))
    assert 8 < run.transmissions == run.packets_up == run.reports_per_day / 6 < 200


@pytest.mark.parametrize(
    ("interval", "heartbeats"), [("1 min", 48), ("7 s", 48), ("90 s", 48), ("20 min", 72)]
)
def test_a_steady_sensor_sends_its_heartbeats_at_any_interval(interval, heartbeats):
    result = simulate(room(link={"interval": interval}, scenario=STEADY), runs=8)
    assert heartbeats <= result.reports_per_day <= heartbeats + 1
    assert result.packets_down == result.safe_time == 0


def test_every_report_of_a_sample_counts():
    design = room(link={"interval": "10 s", "heartbeat": "10 s"}, scenario=STEADY)
    assert simulate(design, runs=2).packets_up == pytest.approx(8640, abs=6)


def test_latency_delays_the_reports_and_not_the_output():
    starts = [trajectory(room(), latency=600, seed=seed).safe.argmin() for seed in range(12)]
    assert 1 <= min(starts) < max(starts) <= 10
    run = trajectory(room(), latency=600)
    assert run.u[run.safe.argmin(), 0] == 100
    assert run.safe_time == 0


def test_an_outage_ends_in_the_safe_output_after_the_timeout():
    """Reports 2 to 7 are lost: the first at 0 h and the eighth at 3.5 h arrive."""
    lost = [False] + [True] * 6 + [False] * 60
    run = trajectory(room(scenario=STEADY, actuators={"safe": 0.0}), loss_trace=lost)
    assert np.flatnonzero(run.safe).tolist() == list(range(120, 210))
    assert (run.safe_time, run.lost.sum()) == (90 * 60, 6)


def test_the_link_s_own_losses_stay_within_its_bursts():
    design = room(link={"max_lost": 2, "heartbeat": 1, "timeout": 5}, scenario=STEADY)
    run = trajectory(design)
    assert run.lost.mean() == pytest.approx(0.1, abs=0.03)
    assert run.safe_time == 0
    assert trajectory(design, loss=0.5).safe_time > 0


def test_each_of_several_sensors_reports_on_its_own():
    link = Link(bus="reports", heartbeat="1 min", max_lost=1)
    design = load_example("two-heaters").replace(link=link, trigger=Trigger(deadband=0.1))
    run = trajectory(design)
    assert (run.sent[:, 0] != run.sent[:, 1]).any()
    assert run.packets_up == run.sent.sum()
    assert abs(run.error[-1]).max() < 0.3


@pytest.mark.parametrize("loss", [None, 0.1])
def test_a_relay_gives_only_its_ends_and_its_switchings_are_counted(loss):
    design = heater(actuators={"window": 2, "min": -100, "safe": -100}, plant={"dead_time": 0})
    run = trajectory(design.replace(scenario={"setpoints": [[0, 60]], "start": 40}), loss=loss)
    assert set(run.u[:, 0]) == {-100, 100}
    assert run.switchings_per_day == pytest.approx(np.count_nonzero(np.diff(run.u[:, 0])) * 864 / 7)
    assert not run.saturated
    assert abs(run.error[-100:, 0].mean()) < 1


def test_a_trace_is_used_up_by_the_frames_of_a_serial_link():
    run = trajectory(heater(), loss_trace=[False, False, False, True])
    assert np.flatnonzero(run.lost & run.sent[:, 0]).size >= run.packets_up / 5
    assert run.packets_up > trajectory(heater()).packets_up


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        ("counter,seconds\n3,0.0\n4,5.4\n7,15.3\n", [0, 0, 1, 1, 0]),
        ('Node 5\n\n"time";"f_cnt"\n2024-01-01 10:00;7\n\n2024-01-01 10:10;9\n', [0, 1, 0]),
        ("seq\n65534\n65535\n0\n2\n", [0, 0, 0, 1, 0]),
        ("counter\n1\n1\n3\n2\n4\n5\n", [0, 1, 0, 0, 0]),
    ],
    ids=["plain", "exported", "wraps", "repeated and overtaken"],
)
def test_a_gap_in_the_counter_is_a_loss(tmp_path, text, lost):
    (tmp_path / "radio.csv").write_text(text)
    assert lost_packets(tmp_path / "radio.csv").tolist() == lost


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.0\n2,5.0\n", "no column headed `counter`"),
        ("counter,seq\n1,1\n2,2\n", "two counters"),
        ("counter\n1\n2.5\n", "line 3 has '2.5'"),
        ("counter\n1\n", "fewer than two"),
        ("counter\n9\n8\n6\n", "oldest packet first"),
        ("counter\n1\n4000000000\n", "line 3 brings the packets sent to over"),
    ],
)
def test_a_trace_that_cannot_be_read_is_refused(tmp_path, text, message):
    (tmp_path / "radio.csv").write_text(text)
    with pytest.raises(TodkitError, match=f"radio.csv: .*{message}"):
        simulate(room(), loss_trace=tmp_path / "radio.csv")


def test_a_trace_must_be_flags_and_stands_alone():
    with pytest.raises(TodkitError, match="true for each lost packet"):
        simulate(room(), loss_trace=[3, 4, 6])
    with pytest.raises(TodkitError, match="both given"):
        simulate(room(), loss_trace=[0, 1], loss=0.1)
