"""Checking a recorded log, and a live bus."""

import csv
import sys
import threading

import can
import pytest
from support.can_bus import reactor, two_levels
from support.firmware import usable_board

from todkit import Faults, TodkitError
from todkit.bus import listen
from todkit.certifier.export.header import c_sources
from todkit.hil.can.run import run_can
from todkit.runtime.rounding.flashed import round_design


def record(path, design, **options):
    usable_board("loopback")
    flashed = round_design(design)
    return run_can(flashed, c_sources(flashed), guarantee=None, log=path, **options)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("can") / "bus.log"
    return path, record(path, reactor(), foreign_load=0.1)


def problems(clean, tmp_path, change, design=None):
    lines = change(clean[0].read_text().splitlines())
    (tmp_path / "changed.txt").write_text("".join(f"{line}\n" for line in lines))
    return " | ".join(listen(design or reactor(), tmp_path / "changed.txt").problems)


def test_a_clean_log_passes_with_the_frames_that_the_harness_counted(clean):
    path, run = clean
    found = listen(reactor(), path)
    assert (found.problems, found.lost, found.doubled) == ((), 0, 0)
    assert {kind: found.frames[kind] for kind in run.frames} == run.frames
    assert found.bus_load == pytest.approx(run.bus_load, rel=0.15)
    assert {value.sensor: value.value for value in found.values[:4]} == {
        0: 0.1,
        1: -0.1,
        2: 0.1,
        3: 0.1,
    }


def test_a_log_may_begin_anywhere_and_be_in_another_format(clean, tmp_path):
    assert problems(clean, tmp_path, lambda lines: lines[500:]) == ""
    with can.LogReader(clean[0]) as reader, can.Logger(tmp_path / "bus.asc") as writer:
        for message in reader:
            writer(message)
    found = listen(reactor(), tmp_path / "bus.asc")
    assert (found.passed, found.last) == (True, listen(reactor(), clean[0]).last)


def test_targets_are_decoded_in_the_plants_units(tmp_path):
    design = two_levels(latency=0.009)
    record(tmp_path / "bus.log", design)
    assert listen(design, tmp_path / "bus.log", trace=tmp_path / "values.csv").passed
    with (tmp_path / "values.csv").open() as file:
        goals = [row["value"] for row in csv.DictReader(file) if row["what"] == "goal:lower level"]
    assert goals[-2:] == ["25", "23"]


def sent_by_third_node(line):
    name = int(line.split()[2].split("#")[0], 16)
    return 0x206 <= name < 0x23E and (name - 0x206) % 4 == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda ls: ls[:500] + [a for a in ls[500:] if not sent_by_third_node(a)],
            "the node 'y3' was silent",
        ),
        (lambda ls: ls[:500] + [a for a in ls[500:] if " 200#" not in a], "controller fell silent"),
        (lambda ls: [*ls, next(a for a in ls if " 203#" in a)], "the node 'y2' started again"),
        (lambda ls: [*ls, "(1000000004.0) can0 204#01020304"], "'y3' carries another design"),
        (lambda ls: [*ls, "(1000000004.0) can0 210#01"], "0x210 is in the loop's block"),
        (lambda ls: [*ls, "(1000000004.0) can0 0A0#01"], "more urgent frames (0xA0)"),
        (lambda ls: [*ls, next(a for a in ls if " 206#" in a)], "came after its sample"),
        (lambda ls: [a for a in ls if " 2" not in a], "no frame had an identifier"),
        (lambda ls: [], "no frame had an identifier"),
    ],
)
def test_what_is_wrong_is_named(clean, tmp_path, change, words):
    assert words in problems(clean, tmp_path, change)


def test_the_log_of_another_design_is_named_with_or_without_its_start(clean, tmp_path):
    other = reactor().replace(trigger={"lower": 0.06})
    assert "the controller carries another design" in problems(clean, tmp_path, list, other)
    assert "not of this design" in problems(clean, tmp_path, lambda lines: lines[100:], other)


def test_lost_and_doubled_readings_are_counted(tmp_path):
    record(tmp_path / "bus.log", reactor(), faults=Faults(drop=0.1, duplicate=0.1))
    found = listen(reactor(), tmp_path / "bus.log")
    assert min(found.lost, found.doubled) > 0
    assert "more than link.max_lost" in " ".join(found.problems)


def test_a_live_bus_is_heard_and_never_written_to(clean):
    """python-can's virtual bus exists only in this process."""
    with can.LogReader(clean[0]) as reader:
        messages = list(reader)[:300]
    with can.Bus("todkit", "virtual", ignore_config=True, preserve_timestamps=True) as bus:
        once = threading.Lock()

        def send_once_it_listens(task, done):
            if once.acquire(blocking=False):
                for message in messages:
                    bus.send(message)

        found = listen(
            reactor(),
            interface="virtual",
            channel="todkit",
            seconds=1,
            progress=send_once_it_listens,
        )
        assert bus.recv(0) is None
    assert (found.problems, sum(found.frames.values())) == ((), 300)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either a recorded log"),
        ({"log": "a.log", "seconds": 3}, "either a recorded log"),
        ({"interface": "virtual"}, "either a recorded log"),
        ({"interface": "virtual", "channel": "x", "seconds": -1}, "above 0"),
        ({"interface": "none such", "channel": "x"}, "unknown interface"),
        ({"log": "missing.db"}, "no such file"),
        ({"log": "notes.log"}, "not a CAN log"),
        ({"log": "notes.blf"}, "not a CAN log"),
        ({"log": "notes.log", "trace": "notes.blf"}, "not todkit's to replace"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    for name in ("notes.log", "notes.blf"):
        (tmp_path / name).write_text("buy milk\n")
    with pytest.raises(TodkitError, match=words):
        listen(reactor(), **options)


def test_without_python_can_it_says_what_to_install(clean, monkeypatch):
    monkeypatch.setitem(sys.modules, "can", None)
    with pytest.raises(TodkitError, match="pip install python-can"):
        listen(reactor(), interface="virtual", channel="todkit")
    assert listen(reactor(), clean[0]).passed


@pytest.mark.parametrize(
    ("interface", "mode"),
    [
        ("pcan", {"state": can.BusState.PASSIVE}),
        ("slcan", {"listen_only": True}),
        ("kvaser", {"driver_mode": False}),
        ("socketcan", {}),
    ],
)
def test_an_adapter_is_asked_only_to_listen(interface, mode, monkeypatch, recwarn):
    """No adapter is opened: a virtual bus stands in for each."""
    real, asked = can.Bus, {}

    def stand_in(channel, interface, **options):
        asked.update(options)
        return real("mock", "virtual", ignore_config=True)

    monkeypatch.setattr(can, "Bus", stand_in)
    listen(reactor(), interface=interface, channel="mock", seconds=0.01)
    assert asked == {"ignore_config": True, "bitrate": 500000, **mode}
    assert any("listen-only on" in str(each.message) for each in recwarn) == (not mode)
