"""The manual's examples run as they are printed, and its links lead somewhere."""

import inspect
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from support.command import run
from support.firmware import usable_board
from typer.main import get_command

import todkit
from todkit.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = get_command(app).commands
SHARED = {"--json", "--debug", "--output"}
HEATER = """
int main(void) { /* from cold to 150, and then a broken thermometer */
    double celsius = 20;
    if (!start()) return 1;
    for (int k = 0; k < 600; ++k) {
        const int pwm = sample(600, (heater_value)(4 * celsius + 0.5));
        celsius += (0.8 * pwm - (celsius - 20)) / 90;
    }
    return !(149 < celsius && celsius < 151 && sample(600, 4000) == 0);
}
"""


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert found
    return found


def test_the_readme_takes_a_log_to_a_certificate_in_two_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = blocks("README.md", "sh")[1].splitlines()
    assert [run(*shlex.split(line)[1:]).exit_code for line in lines] == [0, 0]
    quote = " ".join(re.findall(r"^> (.*)", (ROOT / "README.md").read_text(), re.M))
    claim = todkit.verify("heater").claim.replace("the output of sensor 1", "temperature")
    quoted, printed = (re.split(r"within ([\d.]+)", text) for text in (quote, claim))
    assert quoted[::2] == printed[::2]
    assert float(quoted[1]) == pytest.approx(float(printed[1]), rel=0.1)


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], {})
    assert (tmp_path / "arm.png").exists()


@pytest.mark.parametrize("name", todkit.__all__)
def test_the_python_page_has_every_name_and_keyword(name):
    lines = (ROOT / "docs/python.md").read_text().splitlines()
    rows = [line for line in lines if re.search(rf"`{name}[(`]", line)]
    assert rows
    if inspect.isfunction(function := getattr(todkit, name)):
        prose = [line for line in lines if not line.startswith("|")]
        known = re.findall(r"\w+", "".join(rows)) + re.findall(r"`(\w+)`", "".join(prose))
        assert inspect.signature(function).parameters.keys() <= set(known)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_commands_page_has_every_option_and_no_other(name):
    lines = (ROOT / "docs/commands.md").read_text().splitlines()
    rows = [line for line in lines if re.match(rf"\| \[?`{name}\b", line)]
    options = {option for each in COMMANDS[name].params for option in each.opts if "--" in option}
    assert rows
    assert set(re.findall(r"--[a-z-]+", "".join(rows))) == options - SHARED


def test_the_manual_imports_only_from_todkit():
    for page in PAGES:
        assert not re.search(r"(from|import) todkit\.", page.read_text()), page.name


def test_the_walkthrough(tmp_path, monkeypatch):
    usable_board("uno")
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/walkthrough.md").read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "toml":
            with open("heater.toml", "a") as file:
                file.write(block)
        elif language == "c":
            Path("main.c").write_text(block + HEATER)
            subprocess.run(["cc", "-Wall", "-Werror", "-Iheater", "main.c", "-omain"], check=True)
            assert subprocess.run(["./main"]).returncode == 0
        else:
            for line in block.splitlines():
                result = run(*shlex.split(line)[1:])
                assert result.exit_code == 0, f"{line}\n{result.output}"
    assert "1 lost" in todkit.verify("heater").covered
    assert all(Path(path).exists() for path in re.findall(r"`(heater/[\w./]+)`", text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, _, anchor in re.findall(r"\]\((?!http)([\w./-]*)(#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
