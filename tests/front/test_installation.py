"""Installed from a wheel or a git URL, with nothing of the checkout in reach."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest
from support.tools import need

from todkit.certifier.verify import digest
from todkit.runtime.kernel_files import kernel_sources

ROOT = Path(__file__).parents[2]
FOLDERS = ["c_kernel", "certifier", "hil", "runtime", "todkit"]
FILES = ["LICENSE", "MANIFEST.in", "README.md", "pyproject.toml", "setup.py"]


def call(*line, **options):
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_version_is_raised_with_each_release():
    """`make released-kernel` records both the version and the kernel, and refuses a repeat."""
    present = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    released = (ROOT / ".ci/released-versions").read_text().split()
    kernels = json.loads((ROOT / "certifier/released_kernels.json").read_text())
    changed = {file: digest(text) for file, text in kernel_sources().items()} != kernels[-1]
    versions = [*released, present] if changed or present != released[-1] else released
    numbers = [tuple(map(int, version.split("."))) for version in versions]
    assert numbers == sorted(set(numbers)), "raise the version in pyproject.toml"


def wheel(source):
    shutil.copytree(ROOT / "docs", source / "docs")
    call(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist
    with tarfile.open(next((source / "dist").glob("*.tar.gz"))) as sdist:
        packed = {name.partition("/")[2] for name in sdist.getnames()}
    assert packed >= {f"docs/{page.name}" for page in (ROOT / "docs").iterdir()}
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    need("git")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        call("git", *step, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_the_demo_and_the_example_log_work_outside_the_checkout(origin, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    built = shutil.ignore_patterns("__pycache__", "*.so")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=built)
    for name in FILES:
        shutil.copy(ROOT / name, source)
    expected = {
        Path("todkit", path.relative_to(source / "todkit" if name == "todkit" else source))
        for name in FOLDERS
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    alone = ["--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    call(sys.executable, "-m", "pip", "install", *alone, origin(source))
    shutil.rmtree(source)
    assert not {path for path in expected if not (site / path).exists()}
    assert not (site / "runtime").exists()

    # -S skips the editable install's import hook; the dependencies come back by path.
    path = os.pathsep.join([str(site), str(Path(pytest.__file__).parents[1])])

    def todkit(line):
        command = [sys.executable, "-S", site / "bin" / "todkit", *line.split(), "--json"]
        return json.loads(call(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}))

    demo = todkit("demo -o out")
    assert (demo["verification"]["status"], demo["hil"]["mismatches"]) == ("certified", 0)
    todkit("identify --example step.csv -o heater.toml")
    assert todkit("certify heater.toml -o heater --quick")["status"] == "certified"
    assert (tmp_path / "heater" / "heater.h").exists()
