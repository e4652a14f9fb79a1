"""The kernel on emulated cores: the same answers as on the host, within its budgets."""

import numpy as np
import pytest
from support.c_sources import sources_of
from support.random_designs import hard_run, random_design, room
from support.tools import need

from todkit.hil.boards.catalog import find_board
from todkit.hil.footprint import probe as footprint_probe
from todkit.hil.footprint.link_cost import measure_link
from todkit.hil.footprint.measure import measure_footprint
from todkit.hil.footprint.probe import open_design_probe, open_probe
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.rounding.formats import FORMATS

CHIPS = ["microbit", "stm32f405", "hifive1", "uno"]
REACTOR, HOTEND = load_example("reactor-q15"), load_example("hotend")


def chip(name):
    board = find_board(name)
    need(board.compiler, *(["simavr", "cc"] if name == "uno" else []))
    return board


def measure(design, name):
    flashed = round_design(design)
    return measure_footprint(flashed, sources_of(flashed), chip(name))


@pytest.mark.parametrize(
    ("name", "idle", "worst", "unit"),
    [
        ("microbit", 150, 480, "instructions"),
        ("stm32f405", 95, 210, "instructions"),
        ("hifive1", 125, 330, "instructions"),
        ("uno", 700, 3600, "cycles"),
    ],
)
def test_the_reactor_stays_within_its_budget(name, idle, worst, unit):
    found = measure(REACTOR, name)
    assert idle / 2 < found.idle <= idle
    assert found.idle < found.after_message < found.worst <= worst
    assert (found.unit, found.u_kept) == (unit, True)
    assert 0 < found.framing.idle < found.framing.worst
    if name == "microbit":
        assert found.code_bytes <= 1650
        assert 0 < found.ram_bytes <= 64
        assert 0 < found.stack_bytes <= 128


@pytest.mark.parametrize(("name", "worst", "code"), [("microbit", 2000, 2500), ("uno", 7000, 5000)])
def test_the_link_stays_within_its_budget(name, worst, code):
    flashed = round_design(REACTOR)
    both = measure_link(flashed, sources_of(flashed), chip(name), ends=False)["both"]
    assert worst / 2 < both.worst <= worst
    assert both.code_bytes <= code


def test_the_ends_of_the_link_add_up_to_both():
    flashed = round_design(HOTEND.replace(link={"latency": 0.15}))
    found = measure_link(flashed, sources_of(flashed), chip("microbit"), ends=True)
    both, sensor, controller, timed = found.values()
    assert sensor.worst + controller.worst == pytest.approx(both.worst, rel=0.1)
    assert max(sensor.code_bytes, controller.code_bytes) < both.code_bytes
    assert 0 < controller.idle < timed.idle < controller.worst < timed.worst


def test_f32_on_the_m4f_stays_within_its_budget():
    found = measure(REACTOR.replace(target={"format": "f32"}), "stm32f405")
    assert found.idle <= 100
    assert found.worst <= 228


@pytest.mark.parametrize(
    ("name", "fmt", "worst"),
    [("microbit", "q15", 240), ("stm32f405", "f32", 160), ("uno", "q15", 1100)],
)
def test_a_pid_stays_within_its_budget(name, fmt, worst):
    found = measure(HOTEND.replace(target={"format": fmt}), name)
    assert worst / 2 < found.worst <= worst


@pytest.mark.parametrize(("name", "worst"), [("microbit", 40), ("uno", 90)])
def test_a_reporter_is_a_few_bytes_and_instructions(name, worst):
    flashed = room(actuators={"window": 600})
    both = measure_footprint(flashed, sources_of(flashed), chip(name), ends=True)
    sensor, controller = both.ends.values()
    assert (sensor.ram_bytes, both.framing) == (4, None)
    assert 0 < sensor.worst <= worst
    assert sensor.worst + controller.worst == pytest.approx(both.worst, rel=0.15)


def test_a_controller_with_dynamics_does_not_keep_u():
    found = measure(load_example("reactor-pi-q15"), "stm32f405")
    assert not found.u_kept
    assert found.idle == found.after_message > 100


@pytest.mark.parametrize("name", CHIPS)
def test_right_on_the_host_is_right_with_32_and_16_bit_int(name, monkeypatch):
    """Hard readings through each core's own instructions, at other optimisation levels too."""
    flags = footprint_probe._FLAGS
    narrow = {"format": "q15", "law": "scheduled", "weighted": False, "unequal": False}
    for level, design in [
        ("-O1", REACTOR.replace(sensors={"range": 327.67}, trigger={"upper": 0.999, "lower": 0})),
        ("-Os", random_design(3, **narrow, sensors=5, states=0, hold="model", offsets=True)),
        ("-O3", random_design(4, format="q15", law="switching", weighted=True, states=1)),
        ("-O2", random_design(5, format="q31", law="scheduled", weighted=True, sensors=2)),
        ("-Os", random_design(6, format="f32", law="scheduled", hold="model", ideal=False)),
        ("-O2", HOTEND.replace(link={"heartbeat": 2, "timeout": 4})),
        ("-Os", HOTEND.replace(actuators={"window": 0.8}, setpoint={"slew": 30})),
        ("-O2", HOTEND.replace(target={"format": "f32"}, sensors={"min": -50})),
    ]:
        monkeypatch.setattr(footprint_probe, "_FLAGS", (*flags, level))
        flashed = round_design(design.replace(name="d"))
        with open_design_probe("sample.c", flashed, sources_of(flashed), chip(name)) as probe:
            for reading, answer in hard_run(flashed, 80, sick=bool(design.followers)):
                if answer.target is not None:
                    probe.aim(answer.target)
                probe.sample(reading)
                output = probe.values(probe.read("tod_probe_output"), design.actuator_count)
                assert output.tolist() == answer.output
                assert int.from_bytes(probe.read("tod_probe_faults"), "little") == answer.faults


@pytest.mark.parametrize(
    ("name", "instructions", "count"),
    [
        ("stm32f405", "cmp r0, r0; itt ne; addne r0, #1; addne.w r0, r0, #256; bx lr", 5),
        ("microbit", "movs r0, #3; 1: sub r0, #1; bne 1b; bx lr", 8),
        ("hifive1", "c.li a0, 1; lui a0, 0x12345; ret", 3),
        ("uno", "mul r2, r3 $ clr r1 $ ret", 7),
    ],
)
def test_counts_are_those_of_the_manual_with_skipped_instructions(name, instructions, count):
    source = (
        "void tod_probe_start(void) {}\n"
        f'__attribute__((naked)) void tod_probe_sample(void) {{ __asm__("{instructions}"); }}\n'
    )
    with open_probe(source, {}, FORMATS["q15"], chip(name)) as probe:
        assert probe.core.call(probe.symbols["tod_probe_sample"][0]) == count


def test_a_build_that_answers_differently_is_refused():
    flashed = round_design(REACTOR)
    other = round_design(REACTOR.replace(controller={"gains": REACTOR.controller.gains[::-1]}))
    with pytest.raises(TodkitError, match="differs from the host's"):
        measure_footprint(flashed, sources_of(other), chip("microbit"))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("loopback", {}, "no core to count on; choose from microbit"),
        ("uno", {"target": {"format": "f64"}}, "f64 cannot run on the uno"),
        (
            "uno",
            {
                "controller": {
                    "law": "switching",
                    "gains": [REACTOR.controller.gains[0] * (1 + p / 200) for p in range(200)],
                    "breakpoints": np.linspace(0.05, 0.2, 201)[1:-1],
                }
            },
            "does not fit the uno",
        ),
    ],
)
def test_what_cannot_be_measured_is_refused(name, changes, message):
    with pytest.raises(TodkitError, match=message):
        measure(REACTOR.replace(**changes), name)
