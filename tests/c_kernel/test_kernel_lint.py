"""cppcheck sees the kernel only through a design's header, so it runs here and not on the files."""

import subprocess

import pytest
from support.c_sources import edit, lay_out
from support.random_designs import random_design, room
from support.tools import need

from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

CPPCHECK = [
    *("cppcheck", "--std=c99", "--language=c", "--enable=warning,style,performance,portability"),
    *("--inline-suppr", "--quiet"),
    # These fire on a comparison with a table's entry wherever a design's entry happens to be 0.
    *("--suppress=unsignedPositive", "--suppress=unsignedLessThanZero"),
    # It reads no system header.
    *("-DCHAR_BIT=8", "-DINT_MAX=2147483647", "-DFLT_RADIX=2", "-DFLT_MANT_DIG=24"),
    "-DFLT_MAX_EXP=128",
]
EVERYTHING = {"law": "scheduled", "states": 3, "hold": "model", "delay": 3, "weighted": True}


def findings(folder):
    need("cppcheck")
    return subprocess.run([*CPPCHECK, "d1.h"], cwd=folder, capture_output=True, text=True).stderr


@pytest.mark.parametrize(
    "features",
    [
        {"format": "q15", "law": "switching", "states": 0, "hold": "last", "weighted": False},
        {"format": "q31", "sensors": 3, **EVERYTHING},
        {"format": "f32", **EVERYTHING},
    ],
    ids=lambda features: features["format"],
)
def test_the_kernel_is_clean_under_cppcheck(tmp_path, features):
    lay_out(tmp_path, round_design(random_design(1, **{"sensors": 4, "actuators": 2} | features)))
    assert findings(tmp_path) == ""


def test_a_pid_with_a_set_point_and_a_stated_link_is_clean_too(tmp_path):
    changes = {"setpoint": {"slew": 2.0}, "link": {"latency": 0.02, "max_lost": 2}}
    lay_out(tmp_path, round_design(load_example("hotend").replace(name="d1", **changes)))
    assert findings(tmp_path) == ""


def test_the_reports_bus_and_a_relay_are_clean_too(tmp_path):
    lay_out(tmp_path, room(name="d1", actuators={"window": 600}))
    assert findings(tmp_path) == ""


def test_cppcheck_reads_the_kernel(tmp_path):
    lay_out(tmp_path, round_design(random_design(1, format="q15", states=0, hold="last")))
    edit(tmp_path / "tod_law.h", "self->stale = 0;", "self->held[99] = 0;")
    assert "arrayIndexOutOfBounds" in findings(tmp_path)
