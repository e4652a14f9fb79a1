"""Images for every board, and what a build refuses."""

import dataclasses
import re
import shutil
import struct
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.firmware import CHIPS, ECHO, echo_image, sources_of, usable_board

from todkit.hil.boards.build import IMAGE_MARK, build_firmware
from todkit.hil.boards.catalog import find_binutil, find_board
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.output import write_files

REACTOR = load_example("reactor-q15")


def build(design, board, main=None):
    sources = sources_of(design) | ({"main.c": main} if main else {})
    return build_firmware(sources, design.name, board)


@pytest.mark.parametrize("name", CHIPS)
def test_fixed_point_firmware_fits_and_has_no_heap_or_floating_point(name, tmp_path):
    board = usable_board(name)
    image = build(REACTOR, board)
    assert sorted(image.files) == [f"reactor-{name}.{suffix}" for suffix in ("bin", "elf", "hex")]
    assert image.flash_bytes == len(image.files[f"reactor-{name}.bin"]) < board.flash_bytes
    assert 0 < image.stack_bytes < image.ram_bytes <= board.ram_bytes
    (tmp_path / "elf").write_bytes(image.elf)
    symbols = subprocess.check_output([find_binutil(board, "nm"), tmp_path / "elf"], text=True)
    assert " main\n" in symbols
    if board.origins:
        variables = [int(place, 16) for place in re.findall(r"(\w+) [bBdD] ", symbols)]
        assert variables
        assert all(0 <= place - board.origins[1] < board.ram_bytes for place in variables)
    assert not re.findall(r"malloc|printf|__aeabi_[fd]\w+|__\w+[sd]f[23]", symbols)


@pytest.mark.parametrize("name", ["microbit", "stm32f405"])
def test_binary_starts_with_the_vectors_that_a_real_cortex_m_needs(name):
    image = echo_image(name)
    flash, ram = image.board.origins
    stack, reset = struct.unpack_from("<II", image.files[f"reactor-{name}.bin"])
    assert stack == ram + image.board.ram_bytes
    assert flash < reset < flash + image.flash_bytes
    assert reset & 1, "a vector without the Thumb bit faults"


@pytest.mark.parametrize("name", CHIPS)
def test_only_todkits_own_images_are_overwritten(name, tmp_path):
    files = {tmp_path / file: content for file, content in echo_image(name).files.items()}
    write_files(files, ours=IMAGE_MARK)
    write_files({path: content + b"newer" for path, content in files.items()}, ours=IMAGE_MARK)
    for path, content in files.items():
        assert path.read_bytes() == content + b"newer"
        path.write_bytes(content.replace(b"todkit", b"others").replace(b"746F646B", b"6F746865"))
        with pytest.raises(TodkitError, match="not todkit's to replace"):
            write_files({path: content}, ours=IMAGE_MARK)


def test_the_same_design_gives_the_same_image():
    assert echo_image.__wrapped__("uno") == echo_image("uno")


@pytest.mark.parametrize("name", ["port", "inbox", "linux"])
def test_a_name_cannot_collide_with_a_firmware_file_or_macro(name):
    assert build(REACTOR.replace(name=name), usable_board("uno"), ECHO).flash_bytes > 0


def test_f64_is_refused_where_double_has_32_bits():
    with pytest.raises(TodkitError, match=r"f64 cannot run on the uno.*target\.format"):
        build(REACTOR.replace(target={"format": "f64"}), find_board("uno"))


def test_a_design_too_large_for_the_chip_is_one_clear_error():
    design = Design(
        name="large",
        plant={"time": "discrete", "period": 0.01, "A": np.eye(32) / 2, "B": np.ones((32, 16))},
        controller={"law": "single", "feedback": "negative", "gains": [np.full((16, 32), 1e-3)]},
        trigger={"lower": 0.01, "upper": 0.05},
    )
    with pytest.raises(TodkitError, match=r"^large does not fit the uno: .* RAM .* has 2048\."):
        build(design, usable_board("uno"))


@pytest.mark.parametrize(("name", "size"), [("uno", 2000), ("microbit", 16200)])
def test_the_stack_counts_toward_ram(name, size):
    main = f"int main(void) {{ volatile char deep[{size}]; deep[0] = 0; return deep[0]; }}"
    with pytest.raises(TodkitError, match=r"bytes of RAM \(\d{4,} of them stack\)"):
        build(REACTOR, usable_board(name), main)


def test_a_table_past_the_address_space_is_the_same_error():
    main = "const float gains[20000] = {1}; int main(void) { return 0; }"
    with pytest.raises(TodkitError, match="does not fit the uno: it needs more memory than"):
        build(REACTOR, usable_board("uno"), main)


def test_flash_is_checked():
    small = dataclasses.replace(usable_board("uno"), flash_bytes=1000)
    with pytest.raises(TodkitError, match="bytes of flash, and the chip has 1000"):
        build(REACTOR, small, ECHO)


def test_a_compile_error_is_one_line():
    with pytest.raises(TodkitError, match=r"^\S+ failed: main\.c.*broken$"):
        build(REACTOR, usable_board("loopback"), "#error broken")


def test_an_unknown_board_lists_the_known_ones():
    assert find_board("UNO").name == "uno"
    with pytest.raises(TodkitError, match="'nano'; choose from microbit, stm32f405, hifive1, uno"):
        find_board("nano")


@pytest.mark.parametrize("name", [*CHIPS, "loopback"])
def test_a_missing_compiler_gives_the_line_that_installs_it(name, monkeypatch, tmp_path):
    board = find_board(name)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    line = f"sudo apt-get install --no-install-recommends {' '.join(board.compiler_packages)}"
    missing = "a C compiler" if board.hosted else board.compiler
    with pytest.raises(TodkitError, match=f"^{missing} is not installed.*{line}$"):
        build(REACTOR, board)


def test_cc_chooses_the_hosts_compiler(monkeypatch):
    board = usable_board("loopback")
    monkeypatch.setenv("CC", f"{shutil.which('cc')} '-DWORDS=\"chosen by CC\"'")
    main = "#include <stdio.h>\nint main(void) { return puts(WORDS); }"
    assert b"chosen by CC" in build(REACTOR, board, main).elf
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(TodkitError, match="CC names no-such-compiler"):
        build(REACTOR, board)


def test_every_firmware_file_and_template_is_package_data():
    root = Path(__file__).parents[3]
    settings = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]
    homes = [root / "hil/boards", root / "certifier/export"]
    shipped = {f for home in homes for p in settings["package-data"]["*"] for f in home.glob(p)}
    needed = {*homes[0].glob("firmware/**/*.*"), *homes[1].glob("templates/**/*.j2")}
    assert len(needed) > 10
    assert not needed - shipped
