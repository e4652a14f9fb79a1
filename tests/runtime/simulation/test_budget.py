"""Every packet is counted, and the plain baselines are the thriftiest with the same error."""

import numpy as np
import pytest
from support.everyday_loops import compass, heater, room

from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.baselines import simulate_baselines
from todkit.runtime.simulation.closed_loop import close_loop, plain_design, surround
from todkit.runtime.simulation.monte_carlo import average, simulate
from todkit.runtime.simulation.trajectory import trajectory

REACTOR = load_example("reactor-q15").replace(link={"heartbeat": 7})


@pytest.mark.parametrize("design", [REACTOR, heater(), compass()], ids=lambda design: design.name)
def test_the_packets_counted_are_the_frames_of_the_serial_link_s_own_code(design):
    """A trace that loses nothing makes that code run."""
    counted, framed = simulate(design, runs=1), simulate(design, runs=1, loss_trace=[False])
    assert counted.transmissions == framed.transmissions
    assert (counted.packets_up, counted.packets_down) == (framed.packets_up, framed.packets_down)
    assert counted.packets_up == counted.packets_down > 0


def test_each_node_of_a_bus_has_a_heartbeat_and_one_reply_answers_a_sample():
    design = REACTOR.replace(link={"bus": "can"}, sensors={"node": [1, 2, 2, 3]})
    run = trajectory(design)
    frames, quiet = np.zeros((run.samples, 3)), np.full(3, 7)
    for k, sent in enumerate(run.sent):
        readings = np.bincount([0, 1, 1, 2], sent)
        frames[k] = np.maximum(readings, quiet >= 7)
        quiet = np.where(frames[k] > 0, 1, quiet + 1)
    assert (run.packets_up, run.packets_down) == (frames.sum(), frames.any(axis=1).sum())


def test_one_chip_sends_no_packets_and_has_no_plain_baselines():
    design = heater(link={"bus": "none"})
    assert (simulate(design).packets_up, simulate(design).packets_per_day) == (0, None)
    assert simulate_baselines(design).plain == {}


def test_the_errors_count_from_when_each_target_is_reached():
    run = trajectory(heater())
    distance = run.error[:, 0]
    reached = [np.argmax(distance >= -0.3), 450 + np.argmax(distance[450:] <= 0.3)]
    counted = np.append(distance[reached[0] : 450], distance[reached[1] :])
    assert run.worst_error == pytest.approx(abs(counted).max())
    assert run.rms_error == pytest.approx(np.sqrt(np.mean(counted**2)))
    short = trajectory(heater(scenario={"duration": 20}))
    assert short.worst_error == pytest.approx(abs(short.error[-1, 0]))


def test_the_battery_pays_for_wakes_packets_and_sleep():
    battery = {"capacity": 2000, "wake": 3.3, "packet": 4.4, "sleep": 10}
    result = simulate(room(battery=battery, link={"interval": "2 min"}), runs=4)
    coulombs_a_day = 720 * 3.3e-3 + result.reports_per_day * 4.4e-3 + 86400 * 10e-6
    assert result.battery_days == pytest.approx(2 * 3600 / coulombs_a_day)


def same_error(result, own):
    figures = ("cost", "worst_error", "rms_error") if own.steps else ("cost", "residual")
    return all(getattr(result, f) <= 1.05 * getattr(own, f) for f in figures)


@pytest.mark.parametrize(
    "design",
    [heater(), room(), load_example("quadrotor")],
    ids=lambda design: design.name,
)
def test_the_plain_baselines_have_the_same_error_and_thriftier_ones_do_not(design):
    own, found = simulate(design, runs=8), simulate_baselines(design, runs=8)
    every = round(found.periodic_interval / design.plant.period)
    assert found.slowest_periodic.transmissions == pytest.approx(
        design.sensor_count * (design.samples / every + 0.5), abs=design.sensor_count
    )
    for result in found.plain.values():
        assert same_error(result, own)
        assert result.packets_down == 0
    for setting in ({"every": 2 * every}, {"delta": 2 * np.array(found.delta)}):
        loop = close_loop(round_design(plain_design(design, **setting)), surround(design), 0)
        assert not same_error(average(loop, 8), own)


def test_a_baseline_that_wins_is_named():
    chatty = heater(link={"heartbeat": 1})
    periodic, on_delta = simulate_baselines(chatty).verdict
    assert periodic.startswith("Sending every")
    assert "fewer packets than this design" in on_delta
    costly_wakes = room(battery={"capacity": 2000, "wake": 5, "packet": 1, "sleep": 1})
    assert "more battery life" in simulate_baselines(costly_wakes, runs=4).verdict[0]
    predicting = simulate_baselines(
        load_example("reactor-high").replace(trigger={"hold": "model"}), runs=8
    )
    assert (len(predicting.plain), predicting.verdict) == (2, ())


def test_the_vertices_of_a_tolerance_run_as_corners_do():
    design = heater(plant={"tolerance": {"gain": 0.25, "lags": 0.5, "dead_time": 0.5}})
    slow = heater(plant={"numerator": [2.5], "denominator": [450, 67.5, 1], "dead_time": 1.95})
    wanted = trajectory(design, plant=slow.plant).y
    assert trajectory(design, corner=8).y == pytest.approx(wanted)
    assert trajectory(design, plant=design.plant_at(1.25, 1.5, 1.5)).y == pytest.approx(wanted)
