"""The MCP2515's driver against the model of the chip."""

import ctypes
import subprocess
from pathlib import Path

import pytest
from support.c_sources import lay_out, sources_of
from support.can_bus import reactor
from support.firmware import usable_board
from support.tools import need

from todkit.certifier.export.can.files import CRYSTALS, can_files, crystal_makes
from todkit.hil.can.rig import Conditions, Happening, build_uno, open_rig
from todkit.hil.wire.faults import Faults
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import round_design

HERE = Path(__file__).parent
READY, SILENT, WRONG_CRYSTAL, NO_TIMING = range(4)
NORMAL = 0


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    need("cc")
    folder = tmp_path_factory.mktemp("bench")
    lay_out(folder, round_design(reactor()))
    includes = "-I", folder, "-I", HERE.parents[2] / "hil/can/model"
    command = ["cc", "-shared", "-fPIC", *includes, HERE / "test_mcp2515_bench.c", "-lm"]
    subprocess.run([*command, "-o", folder / "bench.so"], check=True)
    bench = ctypes.CDLL(str(folder / "bench.so"))
    bench.power_on.argtypes = ctypes.c_double, ctypes.c_double, ctypes.c_int
    bench.wait = bench["pass"]
    bench.wait.argtypes = bench.send_in.argtypes = (ctypes.c_double,)
    return bench


def status_register(bench):
    command = ctypes.create_string_buffer(b"\x03\x0e\x00", 3)
    bench.exchange(command, 3)
    return command.raw[2]


@pytest.mark.parametrize(("clocks", "answer"), [(100, 0xFF), (128, 0x80)])
def test_the_model_is_lost_after_a_command_too_soon_after_a_reset(bench, clocks, answer):
    bench.power_on(16e6, 500_000, 0)
    bench.wait(clocks / 16e6)
    status_register(bench)
    bench.wait(1.0)
    assert status_register(bench) == answer


@pytest.mark.parametrize("crystal", CRYSTALS)
def test_the_export_and_the_driver_agree_on_the_bit_rates_of_a_crystal(bench, crystal):
    usual = [10_000, 20_000, 33_333, 50_000, 83_333, 95_238, 125_000, 500_000, 800_000, 1_000_000]
    made = set()
    for bitrate in (*usual, 123_456, 300_000, 499_900, 499_970, 500_030, 500_100, 625_000):
        bench.power_on(crystal, bitrate, 0)
        makes = crystal_makes(crystal, bitrate)
        assert bench.start(crystal) == (READY if makes else NO_TIMING), bitrate
        assert bench.on_line() == makes
        made |= {bitrate} if makes else set()
    assert crystal != 16_000_000 or made == {*usual, 499_970, 500_030}


@pytest.mark.parametrize("stated", CRYSTALS)
@pytest.mark.parametrize("fitted", [8e6, 12e6, 16e6, 20e6, 25e6])
@pytest.mark.parametrize("timer_error", [-0.02, 0.02])
def test_a_wrong_crystal_is_noticed_and_kept_off_the_bus(bench, stated, fitted, timer_error):
    bench.power_on(fitted * (1 + timer_error), 250_000, 0)
    assert bench.start(stated) == (READY if stated == fitted else WRONG_CRYSTAL)
    assert (bench.mode() == NORMAL) == (stated == fitted)


@pytest.mark.parametrize("register", [0x28, 0x29, 0x2A])
def test_a_timing_register_that_does_not_hold_is_noticed(bench, register):
    bench.power_on(16e6, 125_000, register)
    assert bench.start(16_000_000) == SILENT
    assert bench.mode() != NORMAL


@pytest.mark.parametrize("microseconds", range(0, 30, 2))
def test_frames_keep_their_order_when_one_rolls_over_during_a_read(bench, microseconds):
    bench.power_on(16e6, 500_000, 0)
    assert bench.start(16_000_000) == READY
    for seconds in (0, microseconds * 1e-6, 130e-6):
        bench.send_in(seconds)
    bench.wait(0)
    first = bench.receive()
    bench.wait(200e-6)
    assert [first, *(bench.receive() for _ in range(3))] == [0, 1, 2, -1]


def test_a_program_that_gives_the_driver_no_timer_still_waits_after_the_reset():
    usable_board("uno")
    flashed = round_design(reactor())
    sources = sources_of(flashed)
    sources["tod_mcp2515.h"] += (
        "#define tod_mcp2515_start(self, exchange, micros, ...) "
        "!tod_mcp2515_begin(self, exchange, __VA_ARGS__)\n"
    )
    node = build_uno(flashed, sources, node=True).files["reactor-uno.bin"]
    with open_rig(flashed, {}, Conditions(Faults()), [node] * 5) as rig:
        first = next(event for event in rig.run() if event.kind == Happening.BOOT)
    assert first.detail != 0


def test_a_bit_rate_that_no_crystal_makes_is_refused_with_one_that_works():
    with pytest.raises(TodkitError, match=r"link\.bitrate = 456789.*link\.bitrate = 500000"):
        can_files(round_design(reactor(bitrate=456_789, latency=0.008)))
    files = can_files(round_design(reactor(bitrate=625_000)))
    assert "crystalHertz = 20000000UL" in files["examples/can_node/can_node.ino"]
