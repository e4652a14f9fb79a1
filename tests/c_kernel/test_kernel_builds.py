"""The kernel as users compile it: a constant design, narrow types, and their own flags."""

import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.c_sources import edit, lay_out, sources_of
from support.link import released_sources
from support.random_designs import FORMATS, LAWS, hard_run, random_design, room
from support.tools import need

from todkit.hil.boards.catalog import BOARDS
from todkit.runtime.files.designs import load_example
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design

STRICT = [
    *("-Werror", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wsign-conversion", "-Wshadow"),
    *("-Wundef", "-Wcast-qual", "-Wcast-align", "-Wdouble-promotion", "-Wfloat-equal", "-Wvla"),
]
LANGUAGES = {"c": ["-std=c99", "-Wstrict-prototypes"], "c++": ["-xc++", "-std=c++11"]}
COMPILERS = {
    "gcc": ["gcc"],
    "clang": ["clang"],
    **{b.name: [b.compiler, *b.flags, "-ffreestanding"] for b in BOARDS.values() if not b.hosted},
}
CLANG_ARM = {
    f"clang-{name}": ["clang", "--target=arm-none-eabi", *COMPILERS[name][1:]]
    for name in ("microbit", "stm32f405")
}


def reactor(fmt="q15", **changes):
    changes = {"name": f"reactor_{fmt}", "target": {"format": fmt}} | changes
    return round_design(load_example("reactor-q15").replace(**changes))


def build(folder, command, *flags):
    need(command[0])
    return subprocess.run([*command, "main.c", *flags], cwd=folder, capture_output=True, text=True)


def firmware(folder, *flashed):
    """All the designs in one file, whose exit code counts the self-tests that fail."""
    lay_out(folder, *flashed)
    names = [one.design.name for one in flashed]
    includes = "".join(f'#include "{name}.h"\n' for name in names)
    failures = " + ".join(f"!{name}_self_test()" for name in names)
    (folder / "main.c").write_text(f"{includes}int main(void) {{ return {failures}; }}\n")


def failed_self_tests(folder, *flags):
    built = build(folder, ["gcc"], *flags, "-o", "main")
    assert built.returncode == 0, built.stderr
    return subprocess.run([folder / "main"]).returncode


def check_replay(folder, designs, command, samples=80):
    """The designs, all in one program, answer hard readings as the host build does."""
    flashed = [round_design(design) for design in designs]
    lay_out(folder, *flashed)
    lines = [f"#include <{name}.h>" for name in ("assert", "stdio", "stdlib", "string")]
    for design in designs:
        lines += [f'#include "{design.name}.h"', f"#define NAME(x) {design.name}_##x"]
        lines += [f'#include "{Path(__file__).with_name("replay.c")}"']
    calls = "".join(f"{design.name}_replay({samples}); " for design in designs)
    (folder / "main.c").write_text("\n".join([*lines, f"int main(void) {{ {calls}}}\n"]))
    built = build(folder, command, "-o", "main")
    assert built.returncode == 0, built.stderr
    readings, expected = b"", []
    for one in flashed:
        kernel = Kernel(one)
        expected.append([1])
        for reading, _ in hard_run(one, samples):
            readings += reading.astype(one.format.dtype).tobytes()
            s = kernel.step(reading)
            expected.append([s.trigger_level, s.faults, s.sent, s.law_level, 0, *s.output])
    ran = subprocess.run([folder / "main"], input=readings, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()
    rows = ran.stdout.decode().splitlines()
    assert [list(map(float.fromhex, row.split())) for row in rows] == expected
    return flashed


def test_constant_builds_equal_the_host_build_under_sanitizers(tmp_path):
    """Also rules out two controllers clashing in one firmware, by globals or by macros."""
    designs = [
        random_design(10 * FORMATS.index(fmt) + n, format=fmt, law=LAWS[n % 3], weighted=n % 2)
        for fmt, count in zip(FORMATS, (6, 4, 3, 1), strict=True)
        for n in range(count)
    ]
    designs.append(random_design(50, format="q15", sensors=32, actuators=2, hold="last"))
    designs.append(random_design(51, format="q15", sensors=9, actuators=16, hold="last"))
    designs.append(load_example("reactor-q15"))
    sanitizers = ["-fsanitize=address,undefined,float-divide-by-zero", "-fno-sanitize-recover=all"]
    flashed = check_replay(tmp_path, designs, ["gcc", *sanitizers, "-DTOD_ASSERT=assert"])
    q15 = [one for one in flashed if one.format.name == "q15"]
    assert {one.thresholds.wide for one in q15} == {one.wide_gains for one in q15} == {True, False}


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("compiler", COMPILERS | CLANG_ARM)
def test_strict_warnings(tmp_path, compiler, language):
    everything = {"states": 1, "hold": "model", "delay": 1, "offsets": True, "actuators": 1}
    designs = [
        random_design(1, format="q31", law="switching", sensors=9, weighted=True, **everything),
        random_design(2, format="f32", law="scheduled", sensors=1, **everything),
    ]
    if compiler != "uno":
        designs.append(random_design(3, format="f64", law="single", states=0, hold="last"))
    thermostat = room("f32" if language == "c" else "q15", actuators={"window": 600})
    firmware(tmp_path, reactor(), thermostat, *map(round_design, designs))
    command = [*(COMPILERS | CLANG_ARM)[compiler], *LANGUAGES[language], *STRICT]
    built = build(tmp_path, command, "-c", "-O2" if language == "c" else "-O0")
    assert built.returncode == 0, built.stderr


@pytest.mark.parametrize(
    ("compiler", "fmt", "flags", "message"),
    [
        ("gcc", "f32", ["-ffast-math"], "-ffast-math voids the certificate"),
        ("clang", "f32", ["-Ofast"], "-ffast-math voids the certificate"),
        ("gcc", "f32", ["-ffinite-math-only"], "-ffast-math voids the certificate"),
        ("gcc", "f32", ["-funsafe-math-optimizations"], "-ffast-math voids the certificate"),
        ("uno", "f64", [], "f64 needs a 64-bit double"),
        ("uno", "q15", ["-mint8"], "unexpected type widths"),
    ],
)
def test_fast_math_and_unexpected_widths_do_not_compile(tmp_path, compiler, fmt, flags, message):
    firmware(tmp_path, reactor(fmt))
    built = build(tmp_path, COMPILERS[compiler], "-fsyntax-only", *flags)
    assert built.returncode != 0
    assert message in built.stderr


def test_a_header_of_another_version_does_not_compile(tmp_path):
    firmware(tmp_path, reactor())
    edit(tmp_path / "reactor_q15.h", "TOD_HEADER_VERSION 1", "TOD_HEADER_VERSION 4")
    built = build(tmp_path, ["gcc"], "-fsyntax-only")
    assert built.returncode != 0
    assert "different format versions" in built.stderr


@pytest.mark.parametrize("compiler", ["gcc", "clang", "uno"])
@pytest.mark.parametrize("order", [1, -1], ids=["released first", "released last"])
@pytest.mark.parametrize("fmt", ["q15", "f32"])
def test_designs_of_two_releases_in_one_file_give_one_error(tmp_path, compiler, order, fmt):
    old, new = ("tanks", "f32") if fmt == "q15" else ("servo", "q15")
    for folder, sources in (("old", released_sources(old)), ("new", sources_of(reactor(new)))):
        (tmp_path / folder).mkdir()
        for name, text in sources.items():
            (tmp_path / folder / name).write_text(text, "utf-8")
    includes = [f'#include "old/{old}.h"\n', f'#include "new/reactor_{new}.h"\n'][::order]
    main = f"int main(void) {{ return {old}_self_test() + reactor_{new}_self_test(); }}\n"
    (tmp_path / "main.c").write_text("".join(includes) + main)
    built = build(tmp_path, COMPILERS[compiler], "-fsyntax-only")
    (error,) = re.findall(r"error: .*", built.stderr)
    assert "designs from two releases of todkit" in error


def test_an_assertion_catches_a_law_that_was_never_started(tmp_path):
    lay_out(tmp_path, reactor(name="d"))
    (tmp_path / "main.c").write_text(
        '#include <assert.h>\n#include <string.h>\n#include "d.h"\n'
        "int main(void) { d_law law; d_message silence = {{0}, 0}; d_value u[d_actuators];\n"
        "memset(&law, 0xA5, sizeof law); return d_control(&law, &silence, u); }\n"
    )
    assert failed_self_tests(tmp_path) == 0
    assert failed_self_tests(tmp_path, "-DTOD_ASSERT=assert", *STRICT) == -signal.SIGABRT


@pytest.mark.parametrize(
    "command",
    [
        COMPILERS["stm32f405"],
        [*COMPILERS["stm32f405"], "-DTOD_PORTABLE"],
        ["clang", "--target=thumbv8a-none-eabihf", "-mcpu=cortex-a53", "-ffreestanding"],
        ["riscv64-unknown-elf-gcc", "-march=rv32imafc", "-mabi=ilp32f", "-ffreestanding"],
        ["clang", "--target=x86_64-none-elf", "-mfma", "-ffreestanding"],
        ["clang", "--target=aarch64-none-elf", "-ffreestanding"],
    ],
    ids=["m4", "m4-portable", "arm-clang", "riscv", "x86", "aarch64"],
)
def test_compilers_cannot_fuse_multiply_adds(tmp_path, command):
    def fused():
        built = build(tmp_path, command, "-O2", "-ffp-contract=fast", "-S", "-o", "-")
        assert built.returncode == 0, built.stderr
        return re.findall(r"^\s+(?:v?fn?m(?:add|sub)|vfn?m[as]\.|fml[as])", built.stdout, re.M)

    design = random_design(2, format="f32", law="scheduled", states=1, hold="model", weighted=True)
    firmware(tmp_path, round_design(design))
    assert fused() == []
    (tmp_path / "main.c").write_text("float f(float a, float b, float c) { return a * b + c; }")
    assert fused() != []


def test_clang_cannot_reorder_sums(tmp_path):
    firmware(tmp_path, reactor("f32"))
    built = build(tmp_path, ["clang", "-funsafe-math-optimizations"], "-S", "-emit-llvm", "-o", "-")
    sums = re.findall(r"= f(?:add|sub) .*", built.stdout)
    assert sums or "-ffast-math voids" in built.stderr
    assert not [line for line in sums if "reassoc" in line]


def test_a_float_build_holds_no_doubles(tmp_path):
    design = random_design(2, format="f32", law="scheduled", states=1, hold="model", ideal=False)
    firmware(tmp_path, round_design(design))
    built = build(tmp_path, COMPILERS["microbit"], "-O0", "-S", "-o", "-")
    called = set(re.findall(r"__aeabi_\w+", built.stdout))
    assert "__aeabi_fmul" in called
    assert not [name for name in called if re.match(r"__aeabi_(c?d|\w+2d)", name)]


@pytest.mark.parametrize("board", ["microbit", "hifive1", "uno"])
def test_fixed_point_needs_no_libc_and_no_floating_point(tmp_path, board):
    everything = {"states": 3, "hold": "model", "delay": 3, "weighted": True}
    designs = [random_design(n, format=FORMATS[n], **everything) for n in range(2)]
    firmware(tmp_path, reactor(), *map(round_design, designs))
    command = [flag for flag in COMPILERS[board] if flag != "-ffreestanding" or board != "uno"]
    assert build(tmp_path, command, "-Os", "-c").returncode == 0
    lister = command[0].removesuffix("gcc") + "nm"
    needed = subprocess.check_output([lister, "-u", tmp_path / "main.o"], text=True).split()[1::2]
    assert needed
    assert [n for n in needed if re.search(r"^(?!__)|[sd]f\d?|aeabi_([fd]|mem)", n)] == []


@pytest.mark.parametrize("fmt", ["q15", "f32"])
def test_the_self_test_catches_a_changed_gain(tmp_path, fmt):
    flashed = reactor(fmt)
    firmware(tmp_path, flashed)
    assert failed_self_tests(tmp_path) == 0
    header = tmp_path / f"reactor_{fmt}.h"
    first = re.search(r"_gain\[16\] = \{\n *([^,]+)", header.read_text())
    changed = flashed.format.dtype.type(1.01 * flashed.tables.gain.flat[0])
    edit(header, first[0], f"_gain[16] = {{{changed}")
    assert failed_self_tests(tmp_path) == 1


def test_a_name_that_is_a_keyword_or_macro_or_ends_a_comment_compiles(tmp_path):
    labels = ["*/ <script>", "line\n#error", "trigraph ??/", "back\\"]
    names = ["linux", "int", "NULL", "true", "class", "main", "name", "self", "value"]
    firmware(
        tmp_path,
        *(reactor(name=name, sensors={"names": labels, "units": labels}) for name in names),
    )
    assert failed_self_tests(tmp_path, "-std=gnu99", "-trigraphs", "-Wall", "-Werror") == 0
    assert "*/ <script>" not in (tmp_path / "linux.h").read_text()


@pytest.mark.parametrize("fmt", ["f32", "f64"])
def test_literals_keep_small_values_and_their_suffix(tmp_path, fmt):
    """The compiler reads back every bit of every gain, from 1e-30 to 1e6."""
    gain = np.random.default_rng(0).uniform(1, 9, (2, 4)) * np.logspace(-30, 6, 8).reshape(2, 4)
    ideal = {"resolution": None}
    controller = {"law": "single", "gains": [gain]}
    flashed = reactor(fmt, name="d", controller=controller, sensors=ideal, actuators=ideal)
    lay_out(tmp_path, flashed)
    write = "fwrite(d_gain, sizeof d_gain, 1, stdout) != 1"
    source = f'#include <stdio.h>\n#include "d.h"\nint main(void) {{ return {write}; }}\n'
    (tmp_path / "main.c").write_text(source)
    assert build(tmp_path, ["gcc", "-Werror", "-Wconversion"], "-o", "main").returncode == 0
    assert (
        subprocess.check_output([tmp_path / "main"]) == gain.astype(flashed.format.dtype).tobytes()
    )


def test_the_manuals_loop_runs(tmp_path):
    flashed = reactor(name="reactor")
    lay_out(tmp_path, flashed)
    manual = (Path(__file__).parents[2] / "docs" / "c-interface.md").read_text("utf-8")
    u = Kernel(flashed).step([10, -20, 30, -32768]).output
    main = (
        "int main(void) { reactor_value y[] = {10, -20, 30, -32768}, u[2];\n"
        f"return !(start() && sample(y, u) == 8 && u[0] == {u[0]:.0f} && u[1] == {u[1]:.0f}); }}\n"
    )
    (tmp_path / "main.c").write_text(re.search(r"```c\n(.*?)```", manual, re.S)[1] + main)
    assert failed_self_tests(tmp_path, "-std=c99", *STRICT) == 0


ONE_DIFFERS = """
#include "tod_hints.h"
int main(void) {
    for (int TOD_SENSORS = 2; TOD_SENSORS <= 32; ++TOD_SENSORS) {
        for (int odd = 0; odd <= 32; ++odd) {
            int table[33] = {0};
            table[odd] = 1;
            if (TOD_ALL_ARE_UNIFORM(table) != (odd >= TOD_SENSORS)) {
                return 1;
            }
        }
    }
    return 0;
}
"""


def test_a_table_is_skipped_only_if_every_sensor_has_the_same_entry(tmp_path):
    need("gcc")
    (tmp_path / "tod_hints.h").write_text(kernel_sources()["tod_hints.h"])
    (tmp_path / "main.c").write_text(ONE_DIFFERS)
    subprocess.run(["gcc", "main.c"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0
