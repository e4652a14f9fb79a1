"""Certificates and headers of each format version keep opening. Never regenerate these fixtures."""

import shutil
import subprocess
from pathlib import Path

import pytest
from support.tools import need

import todkit
from todkit.runtime.kernel_files import kernel_sources

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDERS = ["v1/tanks", "v1/servo", "v1/quartic", "v2/heater", "v2/linked", "v2/bus", "v2/corners"]
FOLDERS += ["v3/plain", "v3/doubted", "v3/battery"]
HEADERS = [Path(folder).name for folder in FOLDERS]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_stored_certificate_still_verifies(folder):
    assert todkit.verify(FIXTURES / folder).status == "certified"


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_stored_witness_still_verifies(version):
    assert todkit.verify(FIXTURES / version / "witness").status == "uncertifiable"


def test_stored_headers_pass_their_self_test_on_this_kernel(tmp_path):
    need("cc")
    for file, text in kernel_sources().items():
        (tmp_path / file).write_text(text)
    for folder, name in zip(FOLDERS, HEADERS, strict=True):
        shutil.copy(FIXTURES / folder / f"{name}.h", tmp_path)
    includes = "".join(f'#include "{name}.h"\n' for name in HEADERS)
    passed = " && ".join(f"{name}_self_test()" for name in HEADERS)
    (tmp_path / "main.c").write_text(f"{includes}int main(void) {{ return !({passed}); }}\n")
    subprocess.run(["cc", "-O1", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0
