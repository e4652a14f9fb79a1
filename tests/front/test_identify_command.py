"""From a log to a design file, as a user would go."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from support.command import run, run_json

import todkit


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_log(heading="time,pwm,temperature", steps=(0, 80), gain=0.5):
    times = np.arange(200.0)
    inputs = np.where(times < 10, *steps)
    outputs = 20 + gain * np.diff(steps) * (1 - np.exp(-(times - 14).clip(0) / 30))
    rows = (f"{t},{u},{y:.1f}\n" for t, u, y in zip(times, inputs, outputs, strict=True))
    Path("log.csv").write_text(heading + "\n" + "".join(rows), encoding="utf-8")


def test_the_example_log_gives_a_commented_design_and_a_plot():
    found = run_json("identify", "--example", "step.csv", "-o", "heater.toml", "--plot", "fit.png")
    assert (found["gain"], *found["lags"]) == pytest.approx((0.8, 90, 12), rel=0.03)
    assert (found["integrating"], found["resolution"]) == (False, 0.25)
    assert (found["status"], found["start_box_inside"]) == ("certified", True)
    design, text = todkit.load_design(found["file"]), Path("heater.toml").read_text("utf-8")
    assert (design.name, design.sensors.units) == ("heater", ("°C",))
    assert design.plant.tolerance.gain == found["tolerance"]["gain"]
    assert design.controller.pid.kp == found["pid"]["kp"]
    assert text.count("# guessed: ") == len(found["guessed"])
    assert "evidence, and not proof" in text.replace("\n# ", " ")
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_stated_values_are_kept_and_not_marked():
    write_log()
    stated = {"actuator": (0, 255), "targets": (45, 70), "period": "500 ms"}
    found = todkit.identify("log.csv", peak_sensitivity=1.3, **stated)
    design = found.design
    assert (design.actuators.max, design.setpoint.min, design.plant.period) == (255, 45, 0.5)
    assert not {"actuators.max", "setpoint.min", "plant.period"} & set(found.guessed)
    assert found.peak_sensitivity <= 1.3
    assert list(Path().iterdir()) == [Path("log.csv")]


def test_a_negative_gain_around_an_operating_point():
    write_log("t,valve (%),level", steps=(40, 55), gain=-2)
    design = todkit.identify("log.csv").design
    assert (design.actuators.offset, design.actuators.max, design.sensors.offset) == (40, 100, 20)
    assert design.controller.pid.kp < 0
    assert -10 <= design.setpoint.min < design.setpoint.max <= 20


def test_home_assistants_history_leads_to_reports_and_a_relay():
    rows, start = ["entity_id,state,last_changed"], datetime(2025, 1, 6)
    radiator, room, on, reported = 0.0, 0.0, None, None
    for minute in range(3000):
        stamp = f"{start + timedelta(minutes=minute):%Y-%m-%dT%H:%M:%S}.000Z"
        if (wanted := minute > 60 and room < 12 + 1.0 * bool(on)) != on:
            on = wanted
            rows.append(f"switch.heater,{'on' if on else 'off'},{stamp}")
        if (reading := round(8 + room, 1)) != reported:
            reported = reading
            rows.append(f"sensor.room_temperature,{reading},{stamp}")
        radiator, room = radiator + (25 * on - radiator) / 15, room + (radiator - room) / 180
    Path("history.csv").write_text("\n".join(rows))
    hints = " ".join(run_json("identify", "history.csv", "--period", "5 min")["notes"])
    assert "--reports" in hints
    assert "--window" in hints
    found = run_json("identify", "history.csv", "--reports", "--window", "10 min", "-o", "r.toml")
    design = todkit.load_design("r.toml")
    assert (found["gain"], found["notes"]) == (pytest.approx(25, rel=0.02), [])
    assert found["start_box_inside"]
    assert (design.link.bus, design.actuators.window) == ("reports", 600)
    assert design.trigger.deadband == pytest.approx(0.1)


def test_targets_out_of_reach_are_told_and_the_file_is_still_written():
    write_log()
    found = run_json("identify", "log.csv", "--targets", "50", "90", "-o", "loop.toml")
    assert found["status"] != "certified"
    assert "not certified from its start" in found["warnings"][0]
    assert "not certified from its start" in Path("loop.toml").read_text()


def test_headings_stay_text():
    write_log('time,pwm,"$\\frac{ ""x"" \x1b[2J */ (°C)"')
    result = run("identify", "log.csv", "-o", "1 odd.toml", "--plot", "fit.svg")
    assert result.exit_code == 0, result.output
    assert "\x1b" not in result.output
    assert todkit.load_design("1 odd.toml").sensors.names == ('$\\frac{ "x" \x1b[2J */',)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--input", "fan"), "no values under 'fan'"),
        (("--input", "3", "--output-column", "temperature"), "cannot be input and output"),
        (("--input", "pwm", "--steps", "0=1"), "cannot go with --input"),
        (("--steps", "5=1,2=0"), "times that rise"),
        (("--steps", "full"), "--steps cannot be read"),
        (("--steps", "0=0"), "no step"),
        (("--actuator", "9", "1"), "the least and then the most"),
        (("--period", "0"), "above 0"),
        (("--window", "often"), "--window must be"),
        (("--input-before", "nan"), "--input-before must be"),
        (("--peak-sensitivity", "1"), "must be from"),
        (("--plot", "fit.gif"), ".png or .svg"),
        (("-o", "log.csv"), "different files"),
        (("--example",), "not todkit's to replace"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(options, words):
    write_log()
    before = Path("log.csv").read_bytes()
    assert words in run_json("identify", "log.csv", "-o", "loop.toml", *options, code=2)["error"]
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
