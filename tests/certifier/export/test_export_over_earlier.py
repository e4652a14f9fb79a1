"""Exporting into a folder that is already in use."""

import json
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import cantools
import pytest

import todkit
from todkit.certifier.certify import certify
from todkit.certifier.export.folder import RECORD, write_design
from todkit.certifier.export.header import c_sources
from todkit.certifier.verify import digest
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.rounding.flashed import round_design

pytestmark = pytest.mark.filterwarnings("error::todkit.TodkitWarning")

FIXTURES = Path(__file__).parents[2] / "fixtures"
LINKS = {"none": {"bus": "none"}, "serial": {}, "can": {"bus": "can", "latency": 0.005}}

EXPORTER = """
import json, sys
from pathlib import Path
import todkit
from todkit.certifier.export.folder import write_design
from todkit.runtime.rounding.flashed import round_design
name, top = sys.argv[1:]
flashed = round_design(todkit.load_example("two-state").replace(name=name))
certificate = json.dumps({"about": "Written by todkit", "flashed": {"name": name}, "sha256": {}})
while (turn := sys.stdin.readline().strip()):
    write_design(flashed, {f"{name}.h": "Written by todkit"}, certificate, Path(top, turn))
    print(flush=True)
"""


def export(folder, bus, name="reactor", **changes):
    """As `certify` does, with a certificate that holds only what the folder's upkeep reads."""
    design = todkit.load_example("reactor-q15").replace(name=name, link=LINKS[bus], **changes)
    flashed = round_design(design)
    sources = c_sources(flashed)
    certificate = {
        "about": "Written by todkit",
        "flashed": {"name": name},
        "sha256": {file: digest(text) for file, text in sources.items()},
        "unused": sorted(kernel_sources().keys() - sources.keys()),
    }
    write_design(flashed, sources, json.dumps(certificate), folder)
    return contents(folder)


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_dir() or path.read_bytes()
        for path in folder.rglob("*")
    }


@cache
def proven(name):
    return certify(todkit.load_example("two-state").replace(name=name), quick=True)


def over_the_first_release(folder, name):
    shutil.copytree(FIXTURES / "v1/servo", folder, dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "released-kernel", folder, dirs_exist_ok=True)
    result = proven(name)
    write_design(result.flashed, result.sources, result.certificate, folder)
    return result


def test_the_first_releases_header_of_the_other_format_goes(tmp_path):
    result = over_the_first_release(tmp_path, "servo")
    assert {path.name for path in tmp_path.glob("*.h")} == result.sources.keys()
    assert todkit.verify(tmp_path).status == "certified"


def test_an_older_design_beside_it_gets_a_whole_kernel_of_one_release(tmp_path):
    with pytest.warns(todkit.TodkitWarning, match="Certify servo to this folder again"):
        over_the_first_release(tmp_path, "other")
    assert {path.name: path.read_text() for path in tmp_path.glob("tod_*.h")} == kernel_sources()


@pytest.mark.parametrize(("old", "new"), [("can", "serial"), ("serial", "can"), ("can", "none")])
def test_changing_the_bus_gives_the_folder_of_a_first_export(tmp_path, old, new):
    export(tmp_path / "used", old)
    assert export(tmp_path / "used", new) == export(tmp_path / "fresh", new)


def test_units_reach_a_reader_of_the_dbc_file_which_later_goes_like_any_other(tmp_path):
    export(tmp_path, "can", sensors={"units": ["°C", "\N{GREEK SMALL LETTER MU}m/s²", 'Ω";', ""]})
    messages = cantools.database.load_file(tmp_path / "reactor.dbc").messages
    units = {message.signals[0].unit for message in messages if "_level_" in message.name}
    assert units == {"°C", "\N{MICRO SIGN}m/s²", "Ohm<U+0022><U+003B>", None}
    assert "reactor.dbc" not in export(tmp_path, "none")


@pytest.mark.parametrize("bus", LINKS)
def test_files_have_one_kind_of_line_end_and_of_separator(tmp_path, bus):
    here = export(tmp_path, bus)
    assert not any(b"\r" in text for text in here.values() if text is not True)
    assert json.loads(here[RECORD])["files"].keys() <= here.keys()


def test_edited_files_and_the_users_own_stay(tmp_path):
    export(tmp_path, "can")
    sketch, dbc = tmp_path / "examples/can_node/can_node.ino", tmp_path / "reactor.dbc"
    shutil.copy(sketch, tmp_path / "examples/can_controller/my_copy.ino")
    sketch.write_text(sketch.read_text() + "// mine\n")
    dbc.write_bytes(dbc.read_bytes().replace(b"\n", b"\r\n"))  # as a checkout on Windows does
    for _ in range(2):
        with pytest.warns(todkit.TodkitWarning, match=r"left examples/can_node/can_node\.ino in"):
            left = {path for path in export(tmp_path, "none") if "can" in path or "dbc" in path}
    assert left == {
        *("examples/can_node", "examples/can_node/can_node.ino"),
        *("examples/can_controller", "examples/can_controller/my_copy.ino"),
    }


def test_files_of_a_release_that_kept_no_digests_are_named_and_stay(tmp_path):
    export(tmp_path, "can")
    (tmp_path / RECORD).unlink()
    with pytest.warns(todkit.TodkitWarning, match=r"can_node\.ino, reactor\.dbc in"):
        after = export(tmp_path, "none")
    assert "reactor.dbc" in after
    assert "tod_can.h" not in after


def test_another_designs_files_stay_for_as_long_as_its_header(tmp_path):
    export(tmp_path, "can", "first")
    theirs = {"first.dbc", "tod_can.h", "examples/can_node/can_node.ino"}
    assert theirs <= export(tmp_path, "none").keys()
    (tmp_path / "first.h").unlink()
    assert not theirs & export(tmp_path, "none").keys()


def test_a_record_cannot_name_a_file_outside_the_folder(tmp_path):
    (outside := tmp_path / "outside.h").write_text("Written by todkit")
    export(tmp_path / "out", "none")
    record = json.loads((tmp_path / "out" / RECORD).read_text())
    entry = {"design": "reactor", "sha256": digest(outside.read_text())}
    record["files"] |= {"../outside.h": entry, str(outside): entry}
    (tmp_path / "out" / RECORD).write_text(json.dumps(record))
    export(tmp_path / "out", "none")
    assert outside.exists()


def test_names_that_differ_only_in_case_cannot_share_a_folder(tmp_path):
    before = export(tmp_path, "none", "Reactor")
    with pytest.raises(todkit.TodkitError, match=r"on Windows and macOS reactor\.h is the same"):
        export(tmp_path, "none")
    assert contents(tmp_path) == before


def test_exports_at_the_same_time_lose_no_certificate(tmp_path):
    names, pipes = ["a", "b", "c"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    exporters = [
        subprocess.Popen([sys.executable, "-Pc", EXPORTER, name, tmp_path], bufsize=0, **pipes)
        for name in names
    ]
    try:
        for turn in range(8):
            for exporter in exporters:
                exporter.stdin.write(b"%d\n" % turn)
            assert all(exporter.stdout.readline() for exporter in exporters)
            found = (tmp_path / str(turn)).glob("*certificate.json")
            assert (
                sorted(json.loads(file.read_text())["flashed"]["name"] for file in found) == names
            )
    finally:
        for exporter in exporters:
            exporter.communicate()
