"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class MethodName(StrEnum):
    auto = "auto"
    vertex = "vertex"
    paper = "paper"
    diagonal = "diagonal"


DesignFile = Annotated[Path, Argument(metavar="DESIGN", help="A design file (TOML).")]
Method = Annotated[MethodName, Option(case_sensitive=False, help="The kind of proof.")]
Solver = Annotated[str, Option(help="The solver to try first: clarabel, scs or cvxpy:NAME.")]
Seed = Annotated[int, Option(help="Fixes everything that is random.")]
Board = Annotated[str, Option(help="microbit, stm32f405, hifive1 or uno.")]


def output_option(help: str) -> Any:
    return Option("--output", "-o", help=help)
