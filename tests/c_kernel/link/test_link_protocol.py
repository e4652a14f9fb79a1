"""The control network's protocol, one frame at a time."""

import math
import struct
import zlib

import pytest
from support.link import ACK, DATA, REFRESH, REQUEST, Bench, body_of, frame, key, small_design

from todkit.hil.wire.device import Role
from todkit.hil.wire.network import frame_kind

OK, DOUBT, SAFE = range(3)
SAFE_OUTPUT = [-64]
STILL = [100, 50]
MOVED = [200, 50]


def settled(design=None, **options):
    bench = Bench(design or small_design(), **options)
    bench.step(STILL)
    assert bench.mirror.agreed
    return bench


def test_bytes_are_those_of_the_manual():
    bench = Bench(small_design(), boot=3)
    first = 3 * 0x9E3779B9 % 2**32
    assert bench.reply == frame(struct.pack("<BI", REQUEST, first), key(bench.flashed, 0))

    def ack(sample, held):
        state_key = zlib.crc32(struct.pack("<Ihh", 1, *held), key(bench.flashed, sample))
        return frame(bytes([ACK | sample % 64]), state_key)

    refresh = bench.forge(REFRESH, struct.pack("<IhhBhh", 1, 0, 0, 0b11, 100, -50))
    assert bench.step([100, -50]) == refresh
    assert bench.reply == ack(first, [100, -50])
    data = bench.forge(DATA, struct.pack("<Bh", 0b10, 7))
    assert bench.step([100, 7]) == data
    assert bench.reply == ack(first + 1, [100, 7])
    assert [bench.step([100, 7]) + bench.reply for _ in range(4)] == [b""] * 4
    heartbeat = bench.forge(DATA)
    assert bench.step([100, 7]) == heartbeat
    assert bench.reply == ack(first + 6, [100, 7])
    assert [len(data), len(heartbeat), len(bench.reply)] == [10, 7, 7]
    assert bench.mirror.counters == (0, 0, 0)


def test_lost_message_is_made_good_in_the_next_sample():
    bench = settled()
    bench.sense(MOVED)
    bench.control(b"")
    assert not bench.mirror.agreed
    assert frame_kind(bench.step(MOVED)) == "refresh"
    assert bench.mirror.agreed
    assert bench.output == [192 - 200 - 2 * 50]
    assert bench.mirror.counters[0] == 1


def test_lost_acknowledgement_costs_a_refresh_and_no_sample():
    bench = settled()
    sent = bench.sense(STILL, arrived=b"")
    bench.control(sent)
    assert frame_kind(sent) == "refresh"
    assert bench.mirror.agreed
    assert bench.step(STILL) == b""


def test_duplicate_changes_nothing():
    bench = settled()
    acted = bench.control(bench.sense(MOVED) * 3)
    assert (acted.status, frame_kind(acted.reply), bench.mirror.agreed) == (OK, "ack", True)


@pytest.mark.parametrize("late", [1, 63, 64, 256, 65536])
def test_late_frame_is_refused_even_when_its_sequence_bits_have_wrapped(late):
    bench = settled()
    old = bench.step(MOVED)
    for _ in range(late - 1):
        bench.step(STILL)
    bench.sense(STILL)
    assert not bench.control(old).heard


def test_sample_numbers_wrap_at_32_bits_without_a_fault():
    boot = -5 * pow(0x9E3779B9, -1, 2**32) % 2**32
    bench = Bench(small_design(), boot=boot)
    assert bench.sample == 2**32 - 5
    for k in range(10):
        assert bench.step([100 * (k % 2), 0]) or k == 0
        assert bench.mirror.agreed
    assert bench.mirror.counters == (0, 0, 0)


def test_frame_from_before_a_restart_is_refused():
    bench = Bench(small_design(), boot=1)
    old = bench.step(STILL)
    bench.mirror.start(Role.CONTROLLER, 2)
    assert bench.control(old).status == SAFE


def test_late_request_and_late_acknowledgement_do_not_add_up_to_agreement():
    """The request winds the sensor's count back to a sample whose acknowledgement is in flight."""
    bench = settled()
    request = bench.reply = bench.mirror.start(Role.CONTROLLER, 2)
    bench.step(STILL)
    ack = bench.reply
    bench.step(STILL)
    bench.sense(STILL, arrived=request)
    bench.control(b"")
    assert frame_kind(bench.sense(STILL, arrived=ack)) == "refresh"


def test_acknowledgement_from_a_controller_that_holds_other_values_is_refused():
    bench = settled()
    bench.sense(MOVED)
    assert bench.control(bench.forge(DATA, struct.pack("<Bh", 1, 199))).heard
    assert frame_kind(bench.step(MOVED)) == "refresh"
    assert bench.mirror.agreed


def test_frames_of_another_design_are_refused():
    ours, theirs = Bench(small_design()), Bench(small_design(name="other"))
    assert ours.control(theirs.sense(STILL)).status == SAFE
    assert ours.output == SAFE_OUTPUT


def test_outputs_go_safe_at_the_timeout_and_only_a_refresh_ends_that():
    bench = settled()
    statuses = [bench.control(b"").status for _ in range(13)]
    assert statuses == [OK] * 4 + [DOUBT] * 7 + [SAFE] * 2
    assert bench.output == SAFE_OUTPUT
    assert bench.mirror.counters[2] == 9
    assert bench.control(bench.forge(DATA, struct.pack("<Bh", 1, 5))).status == SAFE
    bench.step(STILL)
    assert bench.mirror.agreed
    assert bench.output == [192 - 100 - 2 * 50]


def test_outputs_stay_safe_through_a_silence_longer_than_any_counter():
    bench = settled()
    assert {bench.control(b"").status for _ in range(12)} == {OK, DOUBT, SAFE}
    assert {bench.control(b"").status for _ in range(66000)} == {SAFE}


def test_half_a_frame_spoils_its_own_sample_only():
    bench = settled()
    assert bench.control(bench.sense(MOVED)[:-3]).status == DOUBT
    bench.step(MOVED)
    assert bench.mirror.agreed


@pytest.mark.parametrize(
    ("fmt", "kind", "payload"),
    [
        ("q15", DATA, struct.pack("<Bh", 1, 1025)),
        ("q15", DATA, struct.pack("<Bhh", 3, 5, -32767)),
        ("q15", DATA, struct.pack("<Bh", 0b101, 5)),
        ("q15", DATA, b"\0"),
        ("q15", DATA, struct.pack("<Bh", 3, 5)),
        ("q15", DATA, struct.pack("<BhB", 1, 5, 0)),
        ("q15", REFRESH, struct.pack("<Ihh", 9, 5, -1025)),
        ("q15", REFRESH, struct.pack("<IhhBh", 9, 5, 5, 1, 1025)),
        ("q15", REFRESH, struct.pack("<Ih", 9, 5)),
        ("q15", ACK, b""),
        ("q31", DATA, struct.pack("<Bi", 1, 1 - 2**31)),
        ("f32", DATA, struct.pack("<Bf", 1, math.nan)),
        ("f64", REFRESH, struct.pack("<Idd", 9, 5, math.inf)),
    ],
)
def test_frame_with_a_good_crc_and_bad_content_changes_nothing(fmt, kind, payload):
    bench = settled(small_design(target={"format": fmt}))
    bench.sense(STILL)
    acted = bench.control(bench.forge(kind, payload))
    assert (acted.heard, acted.status, bench.mirror.agreed) == (0, DOUBT, True)


@pytest.mark.parametrize("field", range(8))
def test_every_number_of_a_predicting_law_is_range_checked(field):
    dynamics = {"time": "discrete", "A": [[1.0]], "B": [[0.01, 0]], "C": [[1.0]], "range": 4.0}
    design = small_design(
        trigger={"hold": "model"}, plant={"input_delay": 2}, controller={"dynamics": dynamics}
    )
    layout = "<I" + "hh" + "h" + "hh" + "ii" + "i"  # ticket, held, xc, queue, the carries of both
    for spoilt in (False, True):
        bench = Bench(design)
        numbers = [0] * 8
        numbers[field] = spoilt * (-(2**15) if field < 5 else 2**31 - 1)
        assert len(body_of(bench.sense([0, 0]))) == 1 + struct.calcsize(layout)
        acted = bench.control(bench.forge(REFRESH, struct.pack(layout, 9, *numbers)))
        assert acted.heard == (not spoilt)
