"""One recording in each layout that users bring, and what is wrong with some of them."""

import errno
import gzip
from datetime import UTC, datetime
from pathlib import Path

import can
import pytest
from support.can_bus import reactor
from support.firmware import sources_of, usable_board

from todkit import TodkitError, TodkitWarning, listen
from todkit.hil.can.run import run_can
from todkit.runtime.rounding.flashed import round_design


def record(**options):
    usable_board("loopback")
    design = reactor()
    return run_can(round_design(design), sources_of(design), guarantee=None, **options)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "clean.log"
    record(log=path, samples=60, foreign_load=0.05)
    return path


@pytest.fixture(scope="module")
def messages(clean):
    with can.LogReader(clean) as reader:
        return list(reader)


def heard(path, text=None, **options):
    if text is not None:
        path.write_text(text)
    return listen(reactor(), path, **options)


def assert_alike(found, expected):
    assert (found.problems, found.frames, found.last) == ((), expected.frames, expected.last)
    assert found.seconds == pytest.approx(expected.seconds, abs=2e-6)


def name(m):
    return f"{m.arbitration_id:0{8 if m.is_extended_id else 3}X}"


def columns(stamp, extra=""):
    def layout(messages):
        return "".join(
            f" {stamp(m, before)}  can0  {extra}{name(m)}   [{m.dlc}]  {m.data.hex(' ').upper()}\n"
            for m, before in zip(messages, [messages[0], *messages], strict=False)
        )

    return layout


def savvycan(messages):
    rows = (
        f"{round((m.timestamp - 999_999_000) * 1e6)},{m.arbitration_id:08X},"
        f"{str(m.is_extended_id).lower()},Rx,0,{m.dlc},{m.data.hex(',').upper()},\n"
        for m in messages
    )
    return "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n" + "".join(rows)


def relative_asc(messages):
    """Half of each gap goes to a line that is no frame."""
    text = "date Thu Jan 1 10:00:00.000 am 2026\nbase hex  timestamps relative\n"
    text += "internal events logged\n"
    for m, before in zip(messages, [messages[0], *messages], strict=False):
        half = (m.timestamp - before.timestamp) / 2
        text += f"  {half:.9f} CAN 1 Status:chip status error active\n"
        text += f"  {half:.9f} 1  {name(m)}{'x' * m.is_extended_id}  Rx   d {m.dlc} "
        text += f"{m.data.hex(' ')}\n"
    return text


def date(m, _):
    return f"({datetime.fromtimestamp(m.timestamp, UTC):%Y-%m-%d %H:%M:%S.%f})"


@pytest.mark.parametrize(
    ("file", "layout"),
    [
        ("ta.log", columns(lambda m, _: f"({m.timestamp:.6f})")),
        ("tA-x.txt", columns(date, "RX - -  ")),
        ("savvy.csv", savvycan),
        ("relative.asc", relative_asc),
    ],
)
def test_each_layout_gives_the_same_answer(clean, messages, tmp_path, file, layout):
    assert_alike(heard(tmp_path / file, layout(messages)), heard(clean))
    packed = tmp_path / f"{file}.gz"
    packed.write_bytes(gzip.compress(layout(messages).replace("\n", "\r\n").encode()))
    assert_alike(heard(packed), heard(clean))


@pytest.mark.parametrize(
    ("stamp", "words"),
    [
        (lambda *_: "", "has no time in line 1"),
        (lambda m, before: f"({m.timestamp - before.timestamp:010.6f})", "look like gaps"),
    ],
)
def test_a_log_without_usable_times_is_refused(messages, tmp_path, stamp, words):
    with pytest.raises(TodkitError, match=words):
        heard(tmp_path / "bus.txt", columns(stamp)(messages))


def test_only_the_loops_bus_is_checked(clean, tmp_path):
    lines = clean.read_text().splitlines(True)
    mixed = "".join(f"{line}{line.split()[0]} can1 0C8#0011\n" for line in lines)
    with pytest.warns(TodkitWarning, match="Only can0"):
        assert_alike(heard(tmp_path / "two.log", mixed), heard(clean))
    twice = "".join(line + line.replace("can0", "can1") for line in lines)
    with pytest.raises(TodkitError, match="choose one of can0, can1"):
        heard(tmp_path / "two.log", twice)
    assert_alike(heard(tmp_path / "two.log", channel="can1"), heard(clean))
    with pytest.raises(TodkitError, match="no channel 'can2'"):
        heard(tmp_path / "two.log", channel="can2")


@pytest.mark.parametrize(
    "error", ["20000004#0004000000000000", "20000080#", "20000040  [1]  00   ERRORFRAME\n\tbus-off"]
)
def test_an_error_frame_is_no_urgent_frame(clean, tmp_path, error):
    text = clean.read_text()
    found = heard(tmp_path / "bus.log", f"{text}{text.splitlines()[-1].split()[0]} can0 {error}\n")
    assert (found.problems, found.frames) == ((), heard(clean).frames | {"error": 1})


def test_a_last_line_is_left_out_wherever_it_was_cut(clean, tmp_path):
    text = clean.read_text()
    last = [line for line in text.splitlines() if " 200#" in line][-1]
    for length in range(1, len(last), 2):
        with pytest.warns(TodkitWarning, match="may be cut short"):
            assert_alike(heard(tmp_path / "bus.log", text + last[:length]), heard(clean))


@pytest.mark.parametrize("file", ["bus.blf", "bus.log.gz", "bus.asc"])
@pytest.mark.filterwarnings("ignore:The last line")
def test_a_file_that_was_cut_short_does_not_pass(messages, tmp_path, file):
    path = tmp_path / file
    with can.Logger(path) as writer:
        for message in messages:
            writer(message)
    assert heard(path).passed
    path.write_bytes(path.read_bytes()[:-60])
    assert "cut short" in heard(path).problems[0]


def test_a_blf_whose_logger_died_does_not_pass(messages, tmp_path):
    writer = can.BLFWriter(tmp_path / "bus.blf", max_container_size=1000)
    for message in messages:
        writer(message)
    writer.file.close()
    assert "never closed" in heard(tmp_path / "bus.blf").problems[0]


def test_a_refused_log_leaves_an_earlier_trace(clean, tmp_path):
    trace = tmp_path / "values.csv"
    heard(clean, trace=trace)
    before, lines = trace.read_bytes(), clean.read_text().splitlines(True)
    with pytest.raises(TodkitError, match=r"line 101 is no frame \('buy milk'\)"):
        heard(tmp_path / "bus.log", "".join([*lines[:100], "buy milk\n", *lines]), trace=trace)
    assert trace.read_bytes() == before


@pytest.mark.parametrize("full", ["trace", "log"])
def test_a_full_disk_is_blamed_on_its_own_file_and_leaves_whole_rows(tmp_path, monkeypatch, full):
    paths, real_open = {"trace": tmp_path / "run.csv", "log": tmp_path / "bus.log"}, Path.open

    def open_on_a_small_disk(path, mode="r", *arguments, **options):
        file = real_open(path, mode, *arguments, **options)
        if path == paths[full] and "a" in mode:
            write = file.write

            def write_what_fits(data):
                if file.tell() >= 1500:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return write(data[: 1500 - file.tell()])

            file.write = write_what_fits
        return file

    monkeypatch.setattr(Path, "open", open_on_a_small_disk)
    with pytest.raises(TodkitError, match=f"{paths[full].name}: No space"):
        record(samples=60, **paths)
    assert 1000 < len(paths[full].read_bytes()) < 1500
    assert paths[full].read_bytes().endswith(b"\n")
