"""Replacing the file names in a design file with the matrices that those files hold."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Controller, Corner, Design, Disturbance, Dynamics, Plant, Scenario
from todkit.runtime.design.dynamics import is_automatic
from todkit.runtime.design.limits import MAX_CORNERS, MAX_GAINS
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import describe, matrix
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.model_timing import Timing
from todkit.runtime.files.models import read_model
from todkit.runtime.files.spreadsheets import read_csv

_MATRIX_KEYS = (
    *"ABCD",
    "noise_matrix",
    "performance_matrix",
    "antiwindup",
    "matrix",
    "setpoints",
    "loads",
)
_CSV_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def design_with_matrices(tables: dict[str, Any], folder: Path) -> Design:
    """The design, with each file read relative to `folder`. It judges what is malformed."""
    tables = Design._spelt(tables)
    has_gains = False
    if isinstance(tables.get("controller"), dict):
        controller = tables["controller"] = Controller._spelt(tables["controller"])
        gains = controller.get("gains")
        has_gains = bool(gains) or "pid" in controller
        if isinstance(gains, list) and len(gains) <= MAX_GAINS:
            controller["gains"] = [_from_csv("controller.gains", K, folder) for K in gains]
        else:
            controller["gains"] = _from_csv("controller.gains", gains, folder)
        controller["dynamics"] = _table(Dynamics, controller.get("dynamics"), folder)
    tables["disturbance"] = _table(Disturbance, tables.get("disturbance"), folder, ("matrix",))
    tables["scenario"] = _table(Scenario, tables.get("scenario"), folder)
    # Only the gains tell how many columns B must have, and nothing does for the noise matrix.
    any_width = ("noise_matrix",) if has_gains else ("noise_matrix", "B")
    plant = tables["plant"] = _table(Plant, tables.get("plant"), folder, any_width)
    if not isinstance(plant, dict):
        return Design(**tables)
    overridden = _overridden_output(plant, folder)
    timings = [_read_file("plant.", plant, folder)]
    corners = plant.get("corners")
    if isinstance(corners, list) and len(corners) <= MAX_CORNERS:
        plant["corners"] = [_table(Corner, corner, folder) for corner in corners]
        for corner in plant["corners"]:
            from_file = isinstance(corner, dict) and "C" not in corner
            timings.append(_read_file("plant.corners.", corner, folder))
            # The sensors that the design puts in place of the file's are the corners' too.
            if from_file and "C" in corner and np.array_equal(matrix(corner["C"]), overridden):
                del corner["C"]
    design = Design(**tables)
    matrices = (design.plant.A, *(corner.A for corner in design.plant.corners))
    for timing, A in zip(timings, matrices, strict=True):
        if timing is not None:
            timing.check(design, A)
    return design


def _table(kind: type[Table], table: Any, folder: Path, any_width: tuple[str, ...] = ()) -> Any:
    if not isinstance(table, dict):
        return table
    table = kind._spelt(table)
    for key in _MATRIX_KEYS:
        if key in table and not (key == "antiwindup" and is_automatic(table[key])):
            table[key] = _from_csv(kind._prefix + key, table[key], folder, key not in any_width)
    return table


def _overridden_output(plant: dict[str, Any], folder: Path) -> Array:
    """The C of the plant's model file, if the design gives another and has corners."""
    if "C" in plant and "corners" in plant and isinstance(plant.get("file"), str):
        with suppress(TodkitError, ValueError), _reading("", plant["file"], folder) as path:
            return matrix(read_model(path, "C").matrices.get("C"))
    return np.zeros(0)


def _from_csv(key: str, value: object, folder: Path, width_is_checked: bool = True) -> object:
    if not isinstance(value, str):
        return value
    if not value.strip().lower().endswith(_CSV_SUFFIXES):
        if "[" in value:
            return value
        raise TodkitError(
            f'{key} must be rows of numbers, a matrix such as "[0 1; -2 3]" or the name of a CSV '
            f"file (.mat and .npz files go in plant.file), not {describe(value)}"
        )
    with _reading(key, value, folder) as path:
        return read_csv(path, width_is_checked=width_is_checked)


def _read_file(prefix: str, table: object, folder: Path) -> Timing | None:
    """Put the matrices of a table's model file in place of its name."""
    if not isinstance(table, dict):
        return None
    key, name, ignored = f"{prefix}file", table.pop("file", None), table.pop("ignore", [])
    ignored = ignored if isinstance(ignored, list) else [ignored]
    if not all(isinstance(item, str) for item in ignored) or (ignored and name is None):
        raise TodkitError(f"{prefix}ignore must name variables of {key}, in quotes")
    if name is None:
        return None
    if not isinstance(name, str):
        raise TodkitError(f"{key} must be the name of a .mat or .npz file, not {describe(name)}")
    if table.keys() & {"numerator", "denominator"}:
        raise TodkitError(f"{key} and a transfer function are both given; leave one out")
    with _reading(key, name, folder) as path:
        model = read_model(path, [letter for letter in "ABCD" if letter not in table], ignored)
        for letter, value in model.matrices.items():
            try:
                matrix(value)
            except ValueError as error:
                raise TodkitError(f"{letter} {error}") from None
    table |= model.matrices
    return Timing(f"{key}: {name[:200]!r}", model.timing)


@contextmanager
def _reading(key: str, name: str, folder: Path) -> Iterator[Path]:
    """The path of a named file. An error in the block is told with the key and the name."""
    try:
        # Backslashes separate folders in a design written on Windows, wherever it is read.
        yield folder / name.strip().replace("\\", "/")
    except TodkitError as error:
        raise TodkitError(f"{key}: {name[:200]!r}: {error}") from error
