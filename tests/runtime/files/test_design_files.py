"""Design files as people save them, and as todkit writes them."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from todkit.runtime.design import Design
from todkit.runtime.design import limits as design_limits
from todkit.runtime.design.table import Table
from todkit.runtime.errors import TodkitError, TodkitWarning
from todkit.runtime.files.designs import (
    design_text,
    example_names,
    example_text,
    load_design,
    load_example,
)
from todkit.runtime.files.toml_syntax import decimal_commas

TEXT = example_text("two-state")
DESIGN = load_example("two-state")
MANUAL = (Path(__file__).parents[3] / "docs/design-file.md").read_text(encoding="utf-8")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "design.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_design(path)

    return load


@pytest.mark.parametrize("name", example_names())
def test_each_example_survives_being_written(load, name):
    design = load_example(name)
    assert load(design_text(design)) == design


def test_an_unknown_example_lists_the_real_ones():
    with pytest.raises(TodkitError, match="reactor-q15"):
        example_text("../design")


def test_a_design_without_gains_survives_being_written(load):
    design = Design(name="bare", plant=DESIGN.plant)
    assert load(TEXT[: TEXT.index("[controller]")].replace("two_state", "bare")) == design
    assert load(design_text(design)) == design


def test_any_float_and_any_text_come_back_unchanged():
    """Rules out literals that lose small values, and a name that ends a string or comment."""
    rng = np.random.default_rng(0)
    numbers = np.ldexp(rng.uniform(-1, 1, (2, 128)), rng.integers(-1074, 1024, (2, 128)))
    hostile = "*/ {{ x }}\n[link]\n\x85\u2028\ufeff\U0001f527" + "".join(map(chr, range(128)))
    design = DESIGN.replace(plant={"noise_matrix": numbers}, sensors={"names": [hostile, "=1+1"]})
    assert Design(**tomllib.loads(design_text(design, notes=[hostile]))) == design


@pytest.mark.parametrize(
    "content",
    [
        *(("\ufeff" + TEXT).encode(code) for code in ("utf-8", "utf-16-le", "utf-16-be")),
        *(TEXT.encode(code) for code in ("utf-16-le", "utf-16-be", "utf-32")),
        f"# 20 °C, 3 µm\n{TEXT}".encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT + "\x1a",
        TEXT.upper().replace("TWO_STATE", "two_state"),
        TEXT.replace("\nA = ", "\na = "),
    ],
    ids=lambda content: repr(content[:12]),
)
def test_resaving_changes_nothing(load, content):
    assert load(content) == DESIGN


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("duration = 4,5", "write a decimal point"),
        ("duration = .5", "a digit on both sides"),
        ("duration = NaN", "must be finite"),
        ("duration = nan", "scenario.duration must be a finite number, not NaN"),
        ("duration = true", "scenario.duration must be a real number, not true"),
        ("duration = 2024-01-01", "must be a real number"),
        ("duration: 4", "write key = value"),
        ("duration = \u22124", "plain hyphen"),
        ("duration =\xa04", "invisible character"),
        ("duration = long", "double quotes"),
        ("duration = \u201clong\u201d", "straight quotes"),
        ('start = "C:\\Users\\x.csv"', "forward slashes"),
        ("start = [0 1]", "MATLAB style in quotes"),
        ("start = [0, 1", "left open"),
        ("```", "remove the Markdown fences"),
        ("% a note", "a comment starts with #"),
        ("start = 1\nstart = 2", "given twice"),
        ("self = 1", "unknown key 'scenario.self'"),
        pytest.param("start = " + "[" * 5000, "too deeply", id="deep list"),
        pytest.param("a." * 50_000 + "b = 1", "too deeply", id="deep key"),
        pytest.param("start = " + "9" * 5000, "thousands of digits", id="long integer"),
        pytest.param("start = [" + "0," * 10**6 + "]", "past every size limit", id="long list"),
    ],
)
def test_a_slip_is_named_with_its_file(load, line, message):
    with pytest.raises(TodkitError, match=rf"design\.toml: .*{re.escape(message)}"):
        load(f"{TEXT}[scenario]\n{line}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no keys"),
        (b'name = "x"', "plant is missing"),
        (b"PK\3\4\0\0", "zip archive"),
        (b"\xff\xfen\0a", "damaged UTF-16"),
        (f'{TEXT}[sensors]\nnames = ["Höhe", "v"]'.encode("cp1252"), "'H.he' .* as UTF-8"),
        (b"#" * (design_limits.MAX_DESIGN_BYTES + 1), "limit of 16 MiB"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_a_file_that_is_no_design_is_refused(load, content, message):
    with pytest.raises(TodkitError, match=message):
        load(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(TodkitError, match="cannot be read"):
        load_design(tmp_path / "absent.toml")
    with pytest.raises(TodkitError, match="is a folder"):
        load_design(tmp_path)


def test_the_manual_names_every_key_and_example():
    tables = [table for table in Table.__subclasses__() if table is not Design]
    keys = [table._prefix + key for table in tables for key in table.model_fields]
    assert [word for word in (*keys, *example_names()) if f"`{word}`" not in MANUAL] == []


def test_the_manuals_file_and_python_give_the_same_design(load):
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    assert names["design"] == load(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])


@pytest.mark.parametrize(
    ("text", "suspect"),
    [
        ("numerator = [0,8]", "0,8"),
        ('numerator = "[0,8]"', "0,8"),
        ("numerator = [1,5]\ndenominator = [90, 3, 1]", "1,5"),
        ("denominator = [\n  12,5, 1,\n]", "12,5"),
        ("steady = { min = [-0,5], max = 1 }", "0,5"),
        ("numerator = [2]\ndenominator = [90,1]", None),
        ("denominator = [1,2,1]\nstart = [1, 2]", None),
        ("denominator = [90.0,1.0]\nstart = [1, 2]", None),
        ("A = [[0,1], [-2,3]]\nstart = [1, 2]", None),
        ("sensors = [1,2]\nstart = [1, 2]", None),
        ("numerator = [0.8]  # was = [0,8]", None),
    ],
)
def test_a_list_that_may_hold_a_decimal_comma_is_named(text, suspect):
    found = [re.search(r"holds (\S+), which", warning)[1] for warning in decimal_commas(text)]
    assert found == ([suspect] if suspect else [])


def test_loading_warns_of_a_decimal_comma(load):
    text = design_text(load_example("hotend")).replace("[1.92]", "[1,92]")
    with pytest.warns(TodkitWarning, match=r"If 1\.92 was meant"):
        load(text)


def test_a_remark_stays_a_comment_on_its_key(load):
    design = load_example("hotend")
    text = design_text(design, remarks={"actuators.max": "guessed\nmin = 1", "plant.period": "x"})
    assert "max = 255.0  # guessed" in text
    assert load(text) == design
