"""What differs between Linux, macOS and Windows. `make test-wine` runs this file on Windows too."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import serial
from support.firmware import await_echo, echo_image
from support.link import ROUGH, run, small_design

import todkit
from todkit import TodkitError, hardware
from todkit.hil.boards import tools
from todkit.hil.boards.catalog import BOARDS
from todkit.hil.boards.emulators import launch


@pytest.fixture
def system(monkeypatch):
    """Pretend to be on a system that has just these programs."""

    def pretend(platform, *programs):
        monkeypatch.setattr(tools, "sys", SimpleNamespace(platform=platform))
        monkeypatch.setattr(shutil, "which", lambda name: name if name in programs else None)
        monkeypatch.delenv("CC", raising=False)
        monkeypatch.delenv("PROGRAMFILES(X86)", raising=False)

    return pretend


@pytest.fixture
def no_terminals(monkeypatch):
    monkeypatch.delattr(os, "openpty", raising=False)


@pytest.mark.parametrize(
    ("platform", "programs", "chosen", "flag"),
    [
        ("linux", ["clang", "gcc"], "gcc", "-ffp-contract=off"),
        ("darwin", ["clang"], "clang", "-ffp-contract=off"),
        ("win32", ["cl", "gcc"], "gcc", "-ffp-contract=off"),
        ("win32", ["cl"], "cl", "/fp:precise"),
    ],
)
def test_the_compiler_that_is_there_gets_its_own_flags(system, platform, programs, chosen, flag):
    system(platform, *programs)
    command = tools.host_command("out", "a.c", library=True)
    assert (Path(command[0]).name, flag in command) == (chosen, True)
    assert ("-fPIC" in command) == (platform != "win32")


def test_visual_studio_is_found_outside_its_own_prompt(system, monkeypatch):
    system("win32")
    script = r"C:\Program Files (x86)\Build Tools\VC\Auxiliary\Build\vcvarsall.bat"
    monkeypatch.setenv("PROGRAMFILES(X86)", r"C:\Program Files (x86)")
    monkeypatch.setattr(tools.platform, "machine", lambda: "AMD64")
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: f"{script}\nan older one\n")
    line = subprocess.list2cmdline(tools.host_command("out.exe", "a.c"))
    assert line.startswith(f'cmd /c call "{script}" amd64 >nul && cl /nologo')


@pytest.mark.parametrize("named", [r"C:\My Tools\gcc.exe", r'"C:\My Tools\gcc.exe" -m64'])
def test_cc_may_be_a_windows_path(system, monkeypatch, named):
    system("win32", r"C:\My Tools\gcc.exe")
    monkeypatch.setenv("CC", named)
    assert tools.host_compiler()[0].endswith(r"C:\My Tools\gcc.exe")


@pytest.mark.parametrize(
    ("platform", "words"),
    [("linux", "apt-get install"), ("darwin", "xcode-select --install"), ("win32", "Build Tools")],
)
def test_each_system_gets_its_own_advice_ahead_of_the_proof(system, monkeypatch, platform, words):
    system(platform)
    monkeypatch.setattr(hardware, "certify", lambda *_, **__: pytest.fail("the proof was begun"))
    with pytest.raises(TodkitError, match=f"a C compiler is not installed.*{words}"):
        todkit.run_hil(small_design())
    for board in BOARDS.values():
        line = tools.install_line(board.compiler_packages)
        assert ("apt-get" in line) == (platform == "linux")
        assert not line.endswith(" ")


def test_the_stub_that_macos_has_for_a_compiler_leads_to_the_advice(system, tmp_path):
    system("darwin")
    stub = "import sys; sys.exit('xcrun: error: invalid active developer path')"
    with pytest.raises(TodkitError, match="On macOS: xcode-select --install"):
        tools.run_tool([sys.executable, "-c", stub], tmp_path, tools.HOST_PACKAGES)


def test_without_terminals_the_loopback_passes_every_byte_and_ends(no_terminals):
    image, before = echo_image("loopback"), set(psutil.Process().children())
    with launch(image) as url:
        assert url.startswith("socket://127.0.0.1:")
        (program,) = set(psutil.Process().children()) - before
        for _ in range(2):
            with serial.serial_for_url(url) as port:
                await_echo(port)
                port.write(bytes(range(255)))
                assert port.read(255) == bytes(range(255))
    assert not program.is_running()


def test_without_terminals_the_harness_runs_and_emulators_are_refused(no_terminals):
    assert run(small_design(), faults=ROUGH, boards=["loopback"] * 2).passed
    with pytest.raises(TodkitError, match="emulated uno needs Linux, macOS or WSL"):
        todkit.run_hil(small_design(), board="uno")


def test_names_and_paths_survive_a_narrow_console_and_locale(tmp_path):
    """Windows' default encoding is not UTF-8, and Notepad may add a mark and its own line ends."""
    design = small_design(sensors={"names": ["θ in °C", "温度"]})
    file = tmp_path / "my files" / "loop.toml"
    file.parent.mkdir()
    file.write_text(todkit.design_text(design), "utf-8-sig", newline="\r\n")
    narrow = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for line in (["certify", file, "-o", "out", "--quick"], ["verify", "out"]):
        command = [sys.executable, "-m", "todkit", *line]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | narrow, capture_output=True)
        assert done.returncode == 0, done.stderr
    todkit.certify(design, tmp_path / "here", quick=True)
    header = (tmp_path / "out/small.h").read_bytes()
    assert header == (tmp_path / "here/small.h").read_bytes()
    assert b"\r" not in header
