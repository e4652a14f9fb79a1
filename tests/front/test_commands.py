"""Each command as a user runs it: its JSON fields, its exit code and what it leaves on disk."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import version

import pytest
from support.command import run, run_json
from support.firmware import usable_board

import todkit
from todkit.runtime import design as tables
from todkit.runtime.design.table import Table
from todkit.runtime.files.designs import example_text
from todkit.runtime.progress import warn


def write(folder, name, old="", new=""):
    assert old in example_text(name)
    file = folder / f"{name}.toml"
    file.write_text(example_text(name).replace(old, new, 1))
    return file


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    run_json("certify", write(folder, "two-state"), "-o", folder / "out")
    return folder / "out"


@pytest.mark.parametrize("name", ["reactor-q15", "two-state", "pendulum"])
def test_the_chain_runs(name, tmp_path):
    file, out = write(tmp_path, name), tmp_path / "out"
    certified = run_json("certify", file, "-o", out)
    assert certified["status"] == "certified"
    assert 0 < certified["decay_rate"] < 1
    verified = run_json("verify", out)
    assert all(verified[key] == certified[key] for key in ("status", "l2_gain", "ultimate_bound"))
    simulated = run_json("simulate", file, "--runs", 200, "--seed", 3)
    assert 0 < simulated["transmissions"] < simulated["baselines"]["periodic"]["transmissions"]
    assert min(simulated["cost"], simulated["residual"]) > 0
    looped = run_json("hil", file, "--samples", 150)
    assert (looped["samples"], looped["mismatches"], looped["certified"]) == (150, 0, 150)
    assert looped["transmissions"] > 0


def test_the_same_design_gives_the_same_files(exported, tmp_path):
    run_json("certify", write(tmp_path, "two-state"), "-o", tmp_path / "out")
    again = {path.name: text for path, text in snapshot(tmp_path / "out").items()}
    assert again == {path.name: text for path, text in snapshot(exported).items()}
    assert {"certificate.json", "two_state.h", "tod_kernel.h", "CMakeLists.txt"} <= set(again)


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("[1.0, -4.0]", "[1.0, -4.0, 0.0]", 2, "must be 1 x 2"),
        ("deadband", "deadbnad", 2, "deadband"),
        ("lower = 0.01", "lower = 0.05", 2, "lower"),
        ("[-2.0, 3.0]", "[nan, 3.0]", 2, "plant.A"),
        ('"positive"', '"negative"', 1, "sign looks wrong"),
    ],
)
def test_a_bad_design_gets_one_message_and_leaves_output_intact(
    exported, tmp_path, old, new, code, words
):
    before = snapshot(exported)
    result = run("certify", write(tmp_path, "two-state", old, new), "-o", exported)
    assert result.exit_code == code
    assert words in result.output.splitlines()[0]
    assert len(result.stderr.splitlines()) == (code == 2)
    assert snapshot(exported) == before


@pytest.mark.parametrize("mine", ["two_state.h", "tod_kernel.h", "CMakeLists.txt"])
def test_users_files_are_never_overwritten_and_nothing_is_half_written(tmp_path, mine):
    out = tmp_path / "out"
    out.mkdir()
    (out / mine).write_text("mine")
    error = run_json("certify", write(tmp_path, "two-state"), "-o", out, code=2)["error"]
    assert mine in error
    assert snapshot(out) == {out / mine: b"mine"}


def test_an_output_folder_that_is_a_file_is_a_clear_error(tmp_path):
    file = write(tmp_path, "two-state")
    assert "cannot write" in run_json("certify", file, "-o", file, code=2)["error"]
    assert file.read_text() == example_text("two-state")


def test_init_writes_a_design_and_replaces_nothing(tmp_path):
    file = tmp_path / "new" / "mine.toml"
    run_json("init", file, "--example", "tanks")
    assert todkit.load_design(file) == todkit.load_example("tanks")
    assert "not todkit's to replace" in run_json("init", file, code=2)["error"]
    assert "pendulum" in run_json("init", tmp_path / "x", "--example", "none", code=2)["error"]


def test_limit_reports_both_ends(tmp_path):
    found = run_json("limit", write(tmp_path, "two-state"), "--method", "paper")
    assert found["upper"] == pytest.approx(0.2011, abs=3e-4)
    assert found["uncertifiable_at"] == pytest.approx(0.2512, abs=2e-3)
    wrong = write(tmp_path, "two-state", '"positive"', '"negative"')
    refuted = run_json("limit", wrong, code=1)
    assert refuted["upper"] is None
    assert refuted["uncertifiable_at"] == 0.05  # the file's own, where the witness was checked


def test_nothing_is_built_or_run_without_a_certificate(tmp_path):
    file = write(tmp_path, "two-state", "upper = 0.05", "upper = 0.5")
    assert run_json("hil", file, code=1)["status"] == "uncertifiable"
    run_json("firmware", file, "--board", "microbit", "-o", tmp_path / "out", code=1)
    assert not (tmp_path / "out").exists()


def test_firmware_footprint_and_hil_on_an_emulated_board(tmp_path):
    board, file = usable_board("microbit").name, write(tmp_path, "tanks")
    built = run_json("firmware", file, "--board", board, "-o", tmp_path / "image")
    assert len((tmp_path / "image" / "tanks-microbit.bin").read_bytes()) == built["flash_bytes"]
    assert built["ram_bytes"] > 0
    cost = run_json("footprint", file, "--board", board)
    assert (cost["unit"], 0 < cost["idle"] < cost["worst"]) == ("instructions", True)
    assert 0 < cost["code_bytes"] < built["flash_bytes"]
    result = run("hil", file, "--board", board, "--samples", 60, "--drop", 0.1)
    assert result.exit_code == 0
    assert "microbit (emulator)" in result.stdout


def test_design_writes_a_certified_file_and_never_over_the_given_one(tmp_path):
    file, out = write(tmp_path, "two-state"), tmp_path / "better.toml"
    assert "given design" in run_json("design", file, "-o", file, code=2)["error"]
    found = run_json("design", file, "-o", out, "--seconds", 5, "--jobs", 1)
    assert found["status"] == run_json("certify", out)["status"] == "certified"
    assert found["transmissions"] > 0


@pytest.mark.parametrize("command", ["--help", "verify", "simulate"])
def test_quick_commands_do_not_import_a_solver(command, exported):
    given = {"verify": [exported], "simulate": [exported.parent / "two-state.toml"]}
    line = [sys.executable, "-X", "importtime", "-m", "todkit", command, *given.get(command, [])]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "todkit.cli" in done.stderr
    assert not re.search(r"\| +(clarabel|scs|cvxpy)$", done.stderr, re.M)


def test_progress_goes_to_standard_error_and_json_stays_alone(exported):
    line = [
        sys.executable,
        "-m",
        "todkit",
        "simulate",
        exported.parent / "two-state.toml",
        "--json",
    ]
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}
    done = subprocess.run(line, capture_output=True, text=True, check=True, env=terminal)
    assert "Simulating" in done.stderr
    assert "transmissions" in json.loads(done.stdout)
    assert done.stdout.count("\n") == 1


def test_every_public_name_loads():
    assert all(callable(getattr(todkit, name)) for name in todkit.__all__)


@pytest.mark.parametrize(
    "name", ["certify", "design_text", "find_design", "limit", "run_hil", "simulate", "trajectory"]
)
def test_a_path_in_the_place_of_a_design_is_a_clear_error(name):
    with pytest.raises(todkit.TodkitError, match="load_design"):
        getattr(todkit, name)("reactor.toml")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["--version", "--help", "init a.toml", "verify none --json"])
def test_a_full_standard_output_is_named(line, tmp_path):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "todkit", *line.split()]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.endswith("cannot write the standard output: No space left on device\n")
    assert "Traceback" not in done.stderr


def test_version():
    result = run("--version")
    assert (result.exit_code, result.stdout) == (0, f"todkit {version('todkit')}\n")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("certify a.toml --fast", "--fast"),
        ("certify a.toml --method best", "best"),
        ("simulate a.toml --runs many", "--runs"),
        ("report a.toml", "--output"),
        ("prove a.toml", "prove"),
        ("--fast", "--fast"),
    ],
)
def test_a_wrong_option_is_answered_in_json_too(line, words):
    assert words in run_json(*line.split(), code=2)["error"]
    plain = run(*line.split())
    assert (plain.exit_code, plain.stdout) == (2, "")


def test_a_warning_is_printed_once_and_is_in_the_json(monkeypatch):
    monkeypatch.setattr(todkit, "init", lambda *_: warn("slow \x1b[2J", "slow \x1b[2J"))
    result = run("init", "a.toml", "--json")
    assert result.stderr == "todkit: warning: slow \\x1b[2J\n"
    assert json.loads(result.stdout)["warnings"] == ["slow \x1b[2J"]
    with pytest.warns(todkit.TodkitWarning, match="slow"):
        todkit.init()


@pytest.mark.parametrize("place", ["file/out", "file/new/out", f"new/{'n' * 300}/out", "link/out"])
@pytest.mark.parametrize("command", ["certify", "design", "report"])
def test_an_unwritable_output_is_found_before_the_work(tmp_path, monkeypatch, command, place):
    for work in (
        "todkit.export.certifier.certify",
        "todkit.find_design",
        "todkit.reporting.examine",
    ):
        monkeypatch.setattr(work, lambda *_, **__: pytest.fail("the work began"))
    file = write(tmp_path, "two-state")
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to("nowhere")
    before = set(tmp_path.iterdir())
    assert "cannot write" in run_json(command, file, "-o", tmp_path / place, code=2)["error"]
    assert set(tmp_path.iterdir()) == before


def test_a_designs_warnings_reach_its_user(tmp_path):
    file = write(tmp_path, "two-state", '"two_state"', '"servo"')
    assert "Servo.h" in run("simulate", file, "--runs", 2).stderr
    with pytest.warns(todkit.TodkitWarning, match=r"Servo\.h"):
        todkit.certify(todkit.load_example("two-state").replace(name="servo"))


def test_every_table_is_public():
    named = {getattr(tables, name): name for name in tables.__all__}
    wanted = {name for it, name in named.items() if isinstance(it, type) and issubclass(it, Table)}
    assert {"Plant", "Link"} <= wanted <= set(todkit.__all__)


@pytest.mark.parametrize(("deadband", "code"), [(0.25, 0), (30, 1)])
def test_no_advice_leads_a_heater_to_a_range_that_it_lacks(tmp_path, deadband, code):
    """At 64 counts of PWM, any range over 64 would let the header ask for a negative one."""
    design = todkit.Design(
        name="heater",
        plant={"time": "discrete", "period": 1, "A": 0.99, "B": 0.01},
        controller={"law": "single", "feedback": "negative", "gains": [8]},
        trigger={"lower": 0.05, "upper": 0.1, "deadband": deadband},
        actuators={"resolution": 1, "offset": 64, "range": 64},
        scenario={"start_box": 50},
    )
    (tmp_path / "heater.toml").write_text(todkit.design_text(design))
    found = run_json("certify", tmp_path / "heater.toml", code=code)
    assert "widen" not in found["reason"].lower()
    assert "actuator 1" in found["reason"]
    assert found["suggestion"]["start_box_inside"]
    assert not any(key.startswith("actuators") for key in found["suggestion"]["change"])
    stated = design.replace(
        trigger={"deadband": 0.25}, actuators={"range": None, "min": 0, "max": 255}
    )
    assert todkit.certify(stated, quick=True).start_box_inside
