"""A slice of benchmarks/two_boards.py: the exported programs close the loop on two chips."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from support.link import timed_reactor
from support.tools import need

from todkit.certifier.export.library import library_files
from todkit.runtime.rounding.flashed import round_design


@pytest.fixture
def boards(monkeypatch):
    need("arduino-builder", "avr-gcc", "simavr", "cc")
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("two_boards")


def assert_covered(run, design):
    locked = slice(run.locked_at, None)
    assert 0 < run.locked_at < 20
    assert run.covered[locked].all()
    assert run.well.all()
    assert run.latency[locked].max() <= design.link.latency


def test_the_sketches_hold_the_reactor(boards, tmp_path):
    design = boards.reactor()
    flashed, library = boards.export(design, tmp_path)
    images = boards.build_sketches(library, design.name, boards.UNO)
    run = boards.run(flashed, images, (15.92e6, 16.16e6), 2.0, boards.bursts(220, 2))
    assert_covered(run, design)
    assert np.linalg.norm(run.x[-50:], axis=1).max() < 0.08 < np.linalg.norm(run.x[0])


def test_plain_c_holds_the_reactor_and_shows_a_longer_burst(boards, tmp_path):
    design = boards.reactor()
    flashed, library = boards.export(design, tmp_path)
    images = boards.build_plain_c(library, design.name)
    lost = np.zeros((2, 170), bool)
    lost[0, 50:80] = True  # which takes a heartbeat, if nothing else
    run = boards.run(flashed, images, (16.08e6, 15.84e6), 1.5, tuple(lost))
    assert run.covered[20:50].all()
    assert not run.covered[50:82].all()
    assert run.covered[100:].all()
    assert run.latency[100:].max() <= design.link.latency
    assert np.linalg.norm(run.x[100:], axis=1).max() < 0.08 < np.linalg.norm(run.x[0])


def test_the_sketches_take_the_hotend_to_a_second_target(boards, tmp_path):
    scenario = {"start": 170.0, "setpoints": [[0.0, 200.0], [90.0, 210.0]], "loads": None}
    design = boards.hotend().replace(scenario=scenario)
    flashed, library = boards.export(design, tmp_path)
    images = boards.build_sketches(library, design.name, boards.BARE)
    run = boards.run(flashed, images, (1.005e6, 0.99e6), 170.0, boards.bursts(1100, 2))
    assert_covered(run, design)
    assert run.y[run.time < 89][-1] == pytest.approx(200, abs=1)
    assert run.y[-1] == pytest.approx(210, abs=1)


def test_programs_for_a_period_that_no_serial_link_keeps_do_not_compile():
    files = library_files(round_design(timed_reactor(0.0001, latency=0.0)))
    for path in ("sensor/sensor.ino", "controller/controller.ino", "plain_c/tod_board.h"):
        assert "\n#error" in files[f"examples/{path}"]
