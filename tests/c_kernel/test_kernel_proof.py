"""Frama-C's Eva proves the fixed-point kernel free of overflow and undefined behaviour."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from support.c_sources import edit, lay_out
from support.tools import need

from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.firmware import read_firmware
from todkit.certifier.checker.header_reader import read_header
from todkit.runtime.design import Trigger
from todkit.runtime.files.designs import example_names, load_example
from todkit.runtime.rounding.flashed import round_design

MACHINES = {16: "gcc_x86_16", 32: "gcc_x86_32"}
EVA = [
    *("-eva", "-eva-no-show-progress", "-eva-no-print", "-eva-split-return", "auto"),
    *("-eva-auto-loop-unroll", "40", "-eva-slevel", "12"),
    *("-eva-slevel-function", "main:0,proved_trigger_level:40"),
    # Beyond what C leaves undefined: an unsigned wrap or a cast that loses bits is wrong too.
    *("-warn-unsigned-overflow", "-warn-signed-downcast"),
]
EXAMPLES = {name: load_example(name) for name in example_names()}
# Intervals cannot bound a relay's running sum. test_kernel_reports.py tests that bound.
FIXED = [name for name, d in EXAMPLES.items() if d.target.format[0] == "q" and d.relay is None]
SWITCHING = load_example("reactor-switching").controller
WEIGHTED = {"weight": [1, 0.5, 0.8, 0.3], "lower": 0}
REPORTS = {"bus": "reports", "heartbeat": 50}
Q31 = {"format": "q31"}
VARIANTS = {
    **{name: (name, {}) for name in FIXED},
    "weighted-switching": ("reactor-q15", {"trigger": WEIGHTED, "controller": SWITCHING}),
    "model": ("reactor-q15", {"trigger": {"hold": "model"}, "plant": {"input_delay": 2}}),
    "q31-weighted-model": ("reactor-q15", {"target": Q31, "trigger": WEIGHTED | {"hold": "model"}}),
    "q31-dynamics": ("reactor-pi-q15", {"target": Q31}),
    "slew-round-a-turn": ("heading", {"setpoint": {"slew": 70}, "trigger": {"hold": "model"}}),
    "whole-counter": ("heading", {"sensors": {"wrap": 2**16}, "setpoint": {"max": 2**16 - 1}}),
    "q31-pid-slew": ("hotend", {"target": Q31, "setpoint": {"slew": 0.5}}),
    "reports": ("hotend", {"trigger": Trigger(deadband=0.25), "link": REPORTS}),
    "feedforward": ("flywheel", {"target": {"format": "q15"}, "trigger": {"hold": "model"}}),
}


def prepare(folder, variant):
    need("frama-c", "gcc")
    example, changes = VARIANTS[variant]
    lay_out(folder, round_design(load_example(example).replace(name="proved", **changes)))


def alarms(folder, int_bits):
    """What Eva cannot rule out."""
    source = Path(__file__).with_name("any_samples.c")
    header = (folder / "proved.h").read_text("utf-8")
    defines = "-DTOD_PORTABLE" + " -DPROVED_TARGETS" * ("proved_follower" in header)
    defines += " -DPROVED_REPORTS" * ("TOD_REPORTS 1" in header)
    command = ["frama-c", "-machdep", MACHINES[int_bits], f"-cpp-extra-args=-I. {defines}"]
    report = subprocess.run(
        [*command, source, *EVA],
        cwd=folder,
        env=os.environ | {"PWD": str(folder)},  # Frama-C takes its folder from there
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert "No errors or warnings raised during the analysis" in report, report
    found = re.findall(r"\[eva:alarm\].*\n.*", report)
    assert found or re.search(r"\b0 alarms generated(.|\n)*100% of the logical properties", report)
    reached = re.search(r"statements reached .*: (\d+)% coverage", report)
    # The others are under constant conditions. Eva must also have come as far as a failed sensor.
    assert int(reached[1]) >= 50, "the proof would be vacuous"
    # But a sensor that wraps takes every value of its type, and cannot fail.
    reach = "sample" if "TOD_WRAPS 1" in header else "failure"
    assert f"Frama_C_show_each_{reach}" in report, "the proof would be vacuous"
    return found


@pytest.mark.parametrize("int_bits", MACHINES)
@pytest.mark.parametrize("variant", VARIANTS)
def test_no_overflow_for_any_readings_and_messages(tmp_path, variant, int_bits):
    prepare(tmp_path, variant)
    assert alarms(tmp_path, int_bits) == []


def test_a_planted_overflow_in_the_header_is_caught(tmp_path):
    prepare(tmp_path, "reactor-q15")
    header = tmp_path / "proved.h"
    first_row = re.search(r"_gain\[16\] = \{\n(.*)", header.read_text())[1]
    edit(header, first_row, "20000, " * 4)
    assert any("signed overflow" in alarm for alarm in alarms(tmp_path, 32))


@pytest.mark.parametrize(
    ("table", "planted"),
    [("antiwindup", 2_000_000), ("follow", 2_000_000), ("feedforward", 9_000_000), ("rest", 40)],
)
def test_a_planted_overflow_on_a_new_path_is_caught_by_eva_and_the_checker(
    tmp_path, table, planted
):
    prepare(tmp_path, "hotend")
    header = tmp_path / "proved.h"
    first = re.search(rf"(proved_{table}\[\d+\] = \{{\s*)-?\d+", header.read_text())
    edit(header, first[0], f"{first[1]}{planted}")
    assert alarms(tmp_path, 32)
    with pytest.raises(Rejected):
        read_firmware(read_header(header.read_text()))


def test_a_product_that_overflows_before_it_is_widened_is_caught_with_16_bit_int(tmp_path):
    prepare(tmp_path, "reactor-q15")
    narrow = "return sum + (int16_t)k * (int16_t)a;"
    edit(tmp_path / "tod_cores.h", "#endif\n    return sum + k * a;", f"#endif\n{narrow}")
    assert any("signed overflow" in alarm for alarm in alarms(tmp_path, 16))
