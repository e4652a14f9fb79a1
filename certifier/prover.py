"""The former name of a search."""

from typing import Any

from todkit.certifier.search.state import Search


class Prover(Search):
    loop: Any

    def __init__(self, flashed: Any, solver: Any) -> None:
        super().__init__(flashed, [], solver)
