"""Fixed designs: those of unusual.toml, and then those that todkit ships."""

import tomllib
from importlib import resources
from pathlib import Path

from falsification.designs.case import Case

_SHIPPED = sorted(resources.files("todkit.runtime").joinpath("examples").iterdir(), key=str)

DESIGNS = tomllib.loads(Path(__file__).with_name("unusual.toml").read_text())["design"]
DESIGNS += [tomllib.loads(file.read_text()) for file in _SHIPPED if file.name.endswith(".toml")]


def case(index: int) -> Case:
    return Case(DESIGNS[index % len(DESIGNS)])
