"""Design files of format version 3 keep opening, with every value in its place."""

import tomllib
from fractions import Fraction
from pathlib import Path

import pytest

from todkit.runtime.design import Design, Relay, Tolerance
from todkit.runtime.files.designs import design_text, load_design

FOLDER = Path(__file__).parents[2] / "fixtures/v3/design"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_every_key_is_written_back(path):
    design = load_design(path)
    assert Design(**tomllib.loads(design_text(design))) == design


def test_the_keys_of_a_reporting_sensor_keep_their_meaning():
    design = load_design(FOLDER / "every-key.toml")
    link, battery = design.link, design.battery
    assert (design.plant.period, design.delay, design.samples) == (30, Fraction(5, 2), 5760)
    assert design.plant.tolerance == Tolerance(gain=0.25, lags=0.125, dead_time=0.5)
    assert design.controller.pid.filter == 120
    assert (design.sensors.units, design.actuators.units) == (("°C",), ("%",))
    assert design.relay == Relay(window=20, min_on=2, min_off=4)
    assert (link.interval, link.latency, link.max_lost, link.timeout) == (20, 0.25, 2, 240)
    assert (link.heartbeat_time, link.heartbeat, link.heartbeat_intervals) == (1000, 34, 50)
    assert [sample for sample, _ in design.target_schedule] == [0, 1440]
    assert [sample for sample, _ in design.load_schedule] == [0, 2880]
    assert (battery.capacity, battery.wake, battery.packet, battery.sleep) == (220, 0.05, 0.5, 2)


def test_the_keys_of_several_pids_keep_their_meaning():
    design = load_design(FOLDER / "several-pids.toml")
    assert (design.link.heartbeat, design.link.timeout) == (20, 120)
    assert design.sensors.units == ("K", "")
    assert design.controller.gains[0].tolist() == [[3, 0], [0, 5]]
    A, B = design.sampled_dynamics
    assert A.tolist() == [[1, 0, 0], [0, 0.5, 0], [0, 0, 0.75]]
    assert B.tolist() == [[0.125, 0], [0.5, 0], [0, 0.25]]
    assert design.controller.dynamics.C.tolist() == [[1, -1, 0], [0, 0, -2]]
    assert design.antiwindup.tolist() == [[-0.375, 0], [0, 0], [0, 0]]
    assert design.follow.tolist() == [[0, 0], [1, 0], [0, 1]]
