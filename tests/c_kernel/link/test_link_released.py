"""A chip built from a released header and kernel, with today's at the other end."""

import hashlib
import json
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from support.link import Ends, TwoClocks, released_sources, small_design

from todkit.runtime.files.designs import load_example
from todkit.runtime.kernel_files import kernel_sources

FIXTURES = Path(__file__).parents[2] / "fixtures"
TANKS = load_example("tanks").replace(link={"latency": 0.05, "drift": 0.01, "max_lost": 2})


def test_the_stored_kernel_is_the_released_one():
    listed = resources.files("todkit.certifier").joinpath("released_kernels.json").read_text()
    files = (FIXTURES / "released-kernel").iterdir()
    assert {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in files} in json.loads(listed)


def conversation(sensor, controller):
    """All frames, replies and outputs of a run with losses, damage and resets."""
    rng, tables = np.random.default_rng(0), sensor.flashed.tables
    reach = np.minimum(tables.sensor_range, 500)

    def carried(frame):
        fate = rng.random()
        return b"" if fate < 0.05 else frame[:-3] if fate < 0.08 else frame

    sensor.c.sensor_start(1)
    reply, said, y = controller.start_controller(2), [], 0 * reach
    for k in range(3000):
        y = np.where(rng.random(len(y)) < 0.03, np.rint(rng.uniform(-1, 1, len(y)) * reach), y)
        if k % 700 == 350:
            sensor.c.sensor_start(k)
        elif k % 700 == 699:
            reply = controller.start_controller(k)
        frame = sensor.sense(carried(reply), y + tables.sensor_offset)
        output, reply = controller.control(carried(frame))
        said.append((frame, reply, output, controller.c.controller_status()))
    return said


@pytest.mark.parametrize("name", ["tanks", "servo"])
def test_either_end_may_be_the_released_one(name, tmp_path):
    if name == "tanks":  # exported again, now with its link stated
        design, todays = TANKS, None
    else:  # a stored header that predicts, and a design that stands in for its shapes
        design = small_design(name=name, target={"format": "f32"}, trigger={"hold": "model"})
        todays = released_sources(name) | kernel_sources()
    old = Ends(design, tmp_path / "old", released_sources(name))
    new = Ends(design, tmp_path / "new", todays)
    expected = conversation(old, old)
    assert sum(status == 0 for *_, status in expected) > 2500
    assert conversation(old, new) == expected
    mixed = conversation(new, old)
    assert mixed == conversation(new, new)
    assert [said[-1] for said in mixed] == [said[-1] for said in expected]
    # After its first reset, today's sensor starts a twin with a state one sample later.
    same = len(expected) if name == "tanks" else 350
    assert mixed[:same] == expected[:same]


def test_todays_controller_keeps_time_with_a_released_sensor(tmp_path):
    chips = TwoClocks(TANKS, tmp_path, released_sources("tanks"))
    run = chips.run(samples=20_000, controller_ppm=-15000, sensor_ppm=5000, phase=0.3)
    assert 0 < run["to_lock"] <= 20
    assert (run["safe"], run["uncovered"], run["longest_apart"]) == (0, 0, 0)
    assert run["slowest"] <= 0.05


def test_a_released_controller_goes_safe_when_todays_sensor_has_failed(tmp_path):
    old = Ends(TANKS, tmp_path / "old", released_sources("tanks"))
    new = Ends(TANKS, tmp_path / "new")
    tables, timeout = new.flashed.tables, TANKS.link.timeout
    good = tables.sensor_offset + 50
    bad = np.concatenate([[tables.sensor_min[0] - 1], good[1:]])
    new.c.sensor_start(1)
    reply, safe = old.start_controller(2), []
    for reading in [good] * 5 + [bad] * 3 * timeout + [good] * (timeout + 3):
        output, reply = old.control(new.sense(reply, reading))
        safe.append(output == old.pack(tables.actuator_safe))
    assert not any(safe[: 5 + timeout])
    assert all(safe[5 + 2 * timeout : 4 * timeout])
    assert not safe[-1]
