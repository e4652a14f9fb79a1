"""A slice of benchmarks/esphome_room.py: the exported component in a real ESPHome build."""

import importlib
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.tools import need

import todkit
from todkit.certifier.export.library import library_files
from todkit.runtime.native.reports import Reports
from todkit.runtime.rounding.flashed import round_design

ROOT = Path(__file__).parents[3]
HOUR = 3600


@pytest.fixture(scope="module")
def bench():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return importlib.import_module("esphome_room")


def component(design):
    return {
        path: text
        for path, text in library_files(round_design(design)).items()
        if "esphome" in path
    }


def test_a_certified_rooms_folder_verifies_and_holds_what_was_built(bench, tmp_path):
    assert todkit.certify(bench.ROOM, tmp_path / "certified", quick=True).status == "certified"
    assert todkit.verify(tmp_path / "certified").status == "certified"
    for path, text in bench.export(bench.ROOM, tmp_path / "built").items():
        assert (tmp_path / "certified" / path).read_text("utf-8") == text


def test_the_manual_has_the_exported_settings(bench):
    example = component(bench.ROOM)["esphome/room.yaml"]
    (settings,) = re.findall(r"(?ms)^    update_interval:.*?heartbeat: \w+", example)
    assert settings in (ROOT / "docs/thermostat.md").read_text()


def test_a_design_in_fahrenheit_is_converted(bench):
    design = bench.ROOM.replace(
        sensors={"units": ["°F"], "offset": 46.0, "max": 140.0},
        setpoint={"min": 59.0, "max": 77.0},
        trigger={"deadband": 0.18},
        scenario={"setpoints": None},
    )
    text = "".join(component(design).values())
    assert "LOWEST_TARGET, HIGHEST_TARGET = 15.0, 25.0" in text
    assert "return 180.0 * celsius + 3200.0;" in text
    assert "min_value: 0.1\n" in text


@pytest.mark.parametrize(
    ("gain", "ends", "mode", "levels"),
    [
        (1, (0, 100), "HEAT", "0, AT_LEVEL_1 = 200"),
        (-1, (0, 100), "COOL", "0, AT_LEVEL_1 = 200"),
        (1, (-100, 0), "COOL", "0, AT_LEVEL_1 = -200"),
    ],
)
def test_the_mode_and_the_levels_follow_the_plant(bench, gain, ends, mode, levels):
    design = bench.ROOM.replace(
        plant={"numerator": [0.25 * gain]},
        controller={"pid": {"kp": 14.0 * gain, "ki": 0.0015 * gain}},
        sensors={"offset": 8.0 if mode == "HEAT" else 32.0},
        actuators={"min": ends[0], "max": ends[1], "window": None},
    )
    text = component(design)["esphome/components/todkit_room/thermostat.h"]
    assert f"ON_MODE = climate::CLIMATE_MODE_{mode};" in text
    assert f"AT_LEVEL_0 = {levels};" in text


def test_a_design_whose_output_has_no_end_that_is_off_gets_no_component(bench):
    assert not component(bench.ROOM.replace(actuators={"min": -40.0, "window": None}))


@pytest.mark.parametrize("format", ["q15", "q31", "f32"])
def test_the_kernel_takes_both_ends_of_the_components_targets(bench, format):
    """Also where the design's ends are not whole counts."""
    design = bench.ROOM.replace(setpoint={"min": 18.003, "max": 21.997}, target={"format": format})
    text = component(design)["esphome/components/todkit_room/thermostat.h"]
    (ends,) = re.findall(r"target_temperature\)\), ([\d.]+)f?, ([\d.]+)f?\);", text)
    assert [float(end) for end in ends] == pytest.approx([1800, 2200], abs=1)
    controller = Reports(round_design(design))
    assert [controller.setpoint([float(end)]) for end in ends] == [0, 0]


@pytest.mark.parametrize(
    ("window", "old", "new", "words"),
    [
        ("10 min", "", "", "Configuration is valid"),
        (None, "", "", "Configuration is valid"),
        ("10 min", "temperature: 18.0", "temperature: 25.0", "covers targets from 18 to 22"),
        (None, "output: actuator", "switch: actuator", "state actuators.window"),
    ],
)
def test_esphome_checks_the_example(bench, tmp_path, window, old, new, words):
    need(bench.ESPHOME)
    bench.export(bench.ROOM.replace(actuators={"window": window}), tmp_path / "with space")
    example = tmp_path / "with space/esphome/room.yaml"
    example.write_text(example.read_text().replace(old, new))
    done = subprocess.run([bench.ESPHOME, "config", example], capture_output=True, text=True)
    assert words in " ".join((done.stdout + done.stderr).split())
    assert (done.returncode == 0) == (old == new)


def test_the_component_holds_a_room(bench, tmp_path):
    """One test, so that one worker builds the node."""
    need(bench.ESPHOME, "g++")
    program, design = bench.build(tmp_path), bench.ROOM

    def run(events, hours):
        rooms, sensors = bench.run(program, events, hours, tmp_path)
        return (rooms[bench.RELAY], rooms[bench.DIMMER]), rooms[bench.PID], sensors

    # The exported settings keep the rule, and the same filters with its plain numbers do not.
    ours, _, sensors = run(bench.scenario(), 72)
    for sensor, keeps in ((sensors[bench.RELAY], True), (sensors[bench.PLAIN_FILTERS], False)):
        assert sensor.longest_silence <= design.link.heartbeat_time or not keeps
        assert (sensor.largest_unreported_change < 0.105) == keeps
    assert np.diff(sensors[bench.RELAY].looks[:, 0]).max() <= design.link.interval
    for room in ours:
        assert bench.settled_error(room) < 0.3
        assert not room.during(0.1, 72).outside.any()
    # The steps do not drift: but for large rises of u, the relay closes as each window starts.
    closings = ours[0].time[1:][np.diff(ours[0].power) > 0]
    assert len(closings) > 300
    _, counts = np.unique(
        closings % (design.relay.window * design.plant.period), return_counts=True
    )
    assert counts.max() > 0.8 * len(closings)

    # Switched off, it neither heats nor winds up.
    ours, pid, _ = run(bench.after_a_pause(), 48)
    for room in ours:
        assert not room.during(24, 30).power.any()
        assert room.during(24, 30).outside.all()
        assert not room.during(30.1, 48).outside.any()
        assert room.during(30, 48).error.max() < min(1.0, pid.during(30, 48).error.max())

    # It starts with the target that it had, limits a new one, and shows a stall and a dead sensor.
    events = [(HOUR, "target", 30), (2 * HOUR, "stall", 80), (3 * HOUR, "broken", 1)]
    ours, _, _ = run([*events, (6 * HOUR, "broken", 0)], 7)
    for room in ours:
        assert set(room.during(0, 1).target) == {21}
        assert set(room.during(1, 7).target) == {22}
        assert 0 < room.during(0.1, 3).outside.sum() == room.during(2, 2.1).outside.sum()
        assert room.during(4.6, 6).outside.all()
        assert not room.during(5.1, 6).power.any()
        assert room.during(6.6, 7).power.any()
        assert not room.during(6.6, 7).outside.any()
