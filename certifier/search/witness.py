"""The stage that shows that no proof from the trigger's error bound can exist."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.lower_bounds.witness import (
    check_witness,
    may_alternate,
    most_steps,
    stated_plants,
    steps_on,
)
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.search.draft import Draft
from todkit.certifier.search.failures import FAILURES, Kind, found
from todkit.certifier.search.modelling import build_model
from todkit.certifier.search.state import Search
from todkit.certifier.solver.lower_bounds.witness import find_witness

_MOST_PLANTS = 60
"""The checker takes 100, and each one costs a matrix exponential in rationals."""
_FEW_CORNERS = 5
"""Up to this many, the plants between each pair of corners are tried too."""


def is_wanted(search: Search) -> bool:
    tried = any(record.stage == "witness" for record in search.log)
    stable = search.best is not None or search.failed(Kind.OUT_OF_RANGE, Kind.NO_MARGIN)
    return not (stable or search.trial or tried)


def is_due(draft: Draft) -> bool:
    """As soon as one method finds no Lyapunov function: a witness spares all the slower ones."""
    return draft.stable is None and is_wanted(draft.search)


def refute(search: Search) -> str:
    # Sensors that only report have no relative error to choose.
    search.witness = found(checked_witness(search, search.flashed.design.link.kind.reporting))
    return f"the loop grows over {len(search.witness['steps'])} sample(s)"


def checked_witness(search: Search, plain: bool = False) -> dict[str, Any] | None:
    """With `plain`, only one in which every reading is sent."""
    with suppress(*FAILURES), np.errstate(all="ignore"):
        loop = search.stated
        for plants in _plants(loop):
            steps = [step for plant in plants for step in steps_on(loop, plant).values()]
            witness = find_witness(build_model(loop, steps=steps), 0 if plain else most_steps(loop))
            if witness is not None:
                witness |= {} if plants == stated_plants(loop) else {"plants": plants}
                check_witness(loop, witness)
                return witness
            if search.solver.out_of_time:
                break
    return None


def _plants(loop: LinearLoop) -> Iterator[list[dict[str, Any]]]:
    """Sets of plants that a witness may move between. The stated ones, on time, come first."""
    stated, plant = stated_plants(loop), loop.plant
    mixes = [each["mix"] for each in stated]
    if 1 < len(mixes) <= _FEW_CORNERS:
        corners = np.array(mixes)
        first, second = np.triu_indices(len(mixes), 1)
        for share in (0.5, 0.25, 0.75):
            mixes += (share * corners[first] + (1 - share) * corners[second]).tolist()
    rates = (-1, 1) if plant.drift else (0,)
    lateness = (1, 0, 0.5) if plant.latency else (0,)
    wider = [{"mix": m, "fast": f, "late": late} for m, f, late in product(mixes, rates, lateness)]
    for plants in [stated] + [wider[:_MOST_PLANTS]] * (wider != stated):
        while plants:
            together = [each for each in plants if may_alternate(loop, [plants[0], each])]
            plants = [each for each in plants if each not in together]
            yield together
