"""The public Kernel, in the plant's units, against the exported C."""

import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.c_sources import lay_out
from support.random_designs import FORMATS, room
from support.tools import need

from todkit import Kernel
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

HOTEND = load_example("hotend")
_SPELL = 500


def wandering(flashed, samples):
    """Raw targets, and readings that wander about them, with spells past an end and of none."""
    rng, tables, fmt = np.random.default_rng(0), flashed.tables, flashed.format
    spells, count = samples // _SPELL, len(tables.sensor_min)
    targets = np.rint(rng.uniform(tables.target_min, tables.target_max, (spells, count)))
    steps = rng.normal(size=(spells, _SPELL, count)) * rng.choice([0.1, 0.5, 3], (spells, 1, 1))
    readings = np.rint(targets[:, None] + steps.cumsum(axis=1) - 2)
    none = np.iinfo(fmt.dtype).min if fmt.fixed else np.nan
    for spell in range(1, spells, 3):
        bad = [tables.sensor_min[0] - 9, tables.sensor_max[0] + 9, none][rng.integers(3)]
        readings[spell, 50 : 50 + rng.choice([1, 10, 150]), 0] = bad
    return np.repeat(targets, _SPELL, axis=0), readings.reshape(samples, count)


def check_against_c(folder, design, samples):
    need("gcc")
    flashed = round_design(design.replace(name="d"))
    dtype, unit = flashed.format.dtype, flashed.sensors.unit
    lay_out(folder, flashed)
    source, reports = Path(__file__).with_name("long_run.c"), int(design.link.kind.reporting)
    flags = ["-O2", "-I.", f"-DREPORTS={reports}", "-include", "assert.h", "-DTOD_ASSERT=assert"]
    subprocess.run(["gcc", *flags, source], cwd=folder, check=True)
    targets, readings = wandering(flashed, samples)
    given = np.hstack([targets, readings]).astype(dtype).tobytes()
    row = np.dtype([("sent", np.uint32), ("output", dtype, design.actuator_count)])
    exported = np.frombuffer(subprocess.check_output([folder / "a.out"], input=given), row)

    kernel, outputs, sent = Kernel(design), [], []
    for k, reading in enumerate(readings * unit):
        if k % _SPELL == 0:
            kernel.setpoint(targets[k] * unit)
        outputs.append(kernel.step(reading))
        sent.append(kernel.sent)
    expected = exported["output"].reshape(samples, -1) * flashed.actuators.unit
    assert np.array(outputs).tobytes() == expected.tobytes()
    assert np.array_equal(sent @ 2 ** np.arange(len(unit)), exported["sent"])
    assert 0.02 < np.mean(sent) < 0.9
    return expected


@pytest.mark.parametrize("fmt", FORMATS)
def test_it_equals_the_exported_c_over_100_000_samples(tmp_path, fmt):
    # Without a resolution, a floating-point output shows every bit of the law.
    actuators = {"resolution": None} if fmt[0] == "f" else {}
    design = HOTEND.replace(target={"format": fmt}, actuators=actuators)
    outputs = check_against_c(tmp_path, design, 100_000)
    assert np.mean((outputs > 0) & (outputs < 255)) > 0.1


@pytest.mark.parametrize("fmt", ["q15", "f32"])
@pytest.mark.parametrize("window", [None, 600])
def test_it_equals_the_exported_c_on_the_reports_bus(tmp_path, fmt, window):
    outputs = check_against_c(tmp_path, room(fmt, actuators={"window": window}).design, 5000)
    assert (set(outputs.flat) == {0, 100}) == bool(window)


def test_it_works_in_the_plants_units():
    kernel = Kernel(HOTEND)
    kernel.setpoint(200)
    assert (kernel.step(199.1).tolist(), kernel.sent.tolist()) == ([20], [True])  # kp for 1 K
    assert (kernel.step([199.0]).tolist(), kernel.sent.tolist()) == ([20], [False])
    kernel.step(np.nan)
    assert kernel.flagged.tolist() == [True]


def test_a_reading_that_wraps_may_be_any_number_of_turns_round():
    design = load_example("heading")
    near, far = Kernel(design), Kernel(design)
    turn = design.sensors.wrap[0]
    assert near.step(0.01 * turn) == far.step(1000.01 * turn) != 0
    assert not far.flagged.any()


@pytest.mark.parametrize(("interval", "apart"), [(60, 5), (120, 4), (20, 5)])
def test_a_steady_reporter_keeps_its_heartbeat_at_any_interval(interval, apart):
    kernel = Kernel(room(link={"interval": interval}).design)
    sent = [(kernel.step(20), kernel.sent[0])[1] for _ in range(30)]
    assert set(np.diff(np.flatnonzero(sent))) == {apart}


def test_the_example_holds_a_nonlinear_pendulum_near_upright_only(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "nonlinear_pendulum.py"))
    lines = capsys.readouterr().out.splitlines()
    assert ["upright" in line for line in lines] == [True, True, True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kernel(HOTEND).setpoint(300), "300 of 'y1' is outside setpoint.min to max, 170"),
        (lambda: Kernel(HOTEND).setpoint(np.nan), "finite targets"),
        (lambda: Kernel(HOTEND).step([1, 2]), "expected 1 readings"),
        (lambda: Kernel(HOTEND).step("warm"), "readings must be numbers"),
        (lambda: Kernel(load_example("reactor-q15")).setpoint(1), "takes no target"),
        (lambda: Kernel("hotend.toml"), "Design"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(TodkitError, match=message):
        call()
