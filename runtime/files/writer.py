"""A design as commented TOML that loads back to an equal design."""

from collections.abc import Iterable, Mapping
from functools import partial
from importlib import resources

import numpy as np

from todkit.runtime.design import Design, expect_design
from todkit.runtime.design.table import Table

_NO_LINE = "\0"  # Users' text cannot hold it once it is escaped.


def design_text(
    design: Design, notes: Iterable[str] = (), *, remarks: Mapping[str, str] | None = None
) -> str:
    """The text of a design file, with `notes` as comments at its top.

    Every matrix is written in place, so the text needs no other file. `remarks` are comments
    for single keys, each by its full name, such as "actuators.max".
    """
    from jinja2 import Environment, StrictUndefined

    expect_design(design)
    environment = Environment(
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    source = (resources.files("todkit.runtime.files") / "design.toml.j2").read_text(
        encoding="utf-8"
    )
    lines = [notes] if isinstance(notes, str) else notes
    comments = [
        f"# {_printable(line)}".rstrip() for note in lines for line in note.splitlines() or [""]
    ]
    template = environment.from_string(source)
    entry, optional = (partial(write, remarks or {}) for write in (_remarked, _optional))
    text = template.render(design=design, notes=comments, entry=entry, optional=optional)
    return text.replace(f"{_NO_LINE}\n", "")


def _entry(table: Table, key: str, example: str | None = None) -> str:
    """One `key = value`. A key left at its default is commented out, so that it stays a default."""
    # Equal coefficients are not one number for all, and a list of gains says how many PIDs run.
    if key in ("numerator", "denominator"):
        return f"{key} = {getattr(table, key).tolist()}"
    if key == "kp" and isinstance(table._stated.get(key), np.ndarray):
        return f"kp = {np.broadcast_arrays(*table._stated.values())[0].tolist()}"
    if key in table._stated:
        return f"{key} = {_literal(table._stated[key])}"
    return f"# {key} = {example or _literal(getattr(table, key))}"


def _remarked(
    remarks: Mapping[str, str], table: Table, key: str, example: str | None = None
) -> str:
    remark = remarks.get(table._prefix + key)
    return _entry(table, key, example) + (f"  # {_printable(remark)}" if remark else "")


def _optional(
    remarks: Mapping[str, str],
    table: Table,
    comment: str,
    keys: Iterable[str],
    example: str | None = None,
) -> str:
    """Keys under their comment. One that is not set is mentioned only if it has an `example`."""
    lines = [
        _remarked(remarks, table, key, example) for key in keys if example or key in table._stated
    ]
    return "\n".join([f"# {comment}", *lines] if comment else lines) if lines else _NO_LINE


def _literal(value: object) -> str:
    if isinstance(value, str):
        return '"' + _printable(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'
    if isinstance(value, Table):
        return f"{{ {', '.join(_entry(value, key) for key in value._stated)} }}"
    if isinstance(value, np.ndarray):
        if value.ndim == 2:
            return _block(str(row) for row in value.tolist())
        entries = value.tolist()
        return str(entries[0] if len(set(entries)) == 1 else entries)
    if isinstance(value, tuple):
        items = [_literal(item) for item in value]
        return _block(items) if any("\n" in item for item in items) else f"[{', '.join(items)}]"
    return repr(value)  # The shortest digits that give the same float back.


def _block(items: Iterable[str]) -> str:
    lines = [f"  {line}" for item in items for line in f"{item},".split("\n")]
    return "\n".join(["[", *lines, "]"])


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
