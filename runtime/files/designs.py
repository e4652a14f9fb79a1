"""Design files: reading and writing them, and the examples that ship with todkit."""

import os
from importlib import resources
from pathlib import Path

from todkit.runtime.design import Design
from todkit.runtime.design.limits import MAX_DESIGN_BYTES
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.named_matrices import design_with_matrices
from todkit.runtime.files.reading import read_text
from todkit.runtime.files.toml_syntax import decimal_commas, parse_toml
from todkit.runtime.files.writer import design_text
from todkit.runtime.progress import warn

__all__ = ["design_text", "example_names", "example_text", "load_design", "load_example"]

_EXAMPLES = resources.files("todkit.runtime") / "examples"


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design file, and the matrix files that it names relative to its own folder."""
    file = Path(path)
    try:
        text = read_text(file, MAX_DESIGN_BYTES)
        tables = parse_toml(text)
        warn(*decimal_commas(text))  # First, since it may explain an error.
        return design_with_matrices(tables, file.parent)
    except TodkitError as error:
        raise TodkitError(f"{file}: {error}") from error.__cause__


def example_names() -> tuple[str, ...]:
    """The names of the shipped examples, sorted."""
    files = [file.name for file in _EXAMPLES.iterdir()]
    return tuple(sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml")))


def example_text(name: str) -> str:
    """The design file of a shipped example."""
    if name not in example_names():
        raise TodkitError(f"no example is named {name!r}; choose from {', '.join(example_names())}")
    return (_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


def load_example(name: str) -> Design:
    """The design of a shipped example."""
    return Design(**parse_toml(example_text(name)))
