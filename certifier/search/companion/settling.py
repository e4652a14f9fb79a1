"""Branch and bound for the companion's bounds: the cell with the largest one is cut."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

from todkit.certifier.checker.companion.cell import boxes
from todkit.certifier.checker.companion.settling import settling_of
from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.search.companion.plants import Plants
from todkit.certifier.search.state import Search

_CLOSE_ENOUGH = {"best": 1.06, "quick": 1.25}
"""The bound over the cells may be this many times that of the worst single plant."""
_MOST_CUTS = {"best": 44, "quick": 8}
_MOST_CUTS_WHILE_LOOSE = 80
_LOOSE = 1.5


def settling_cuts(
    search: Search, plants: Plants, convergence: Mapping[str, Any]
) -> list[list[str | None]]:
    """A tree of cuts for each cell of the convergence proof."""
    effort = "quick" if search.solver.quick or not search.polish else "best"
    wholes = boxes(plants.whole, convergence["cuts"])
    steepnesses = [Fraction(cell["steepness"]) for cell in convergence["cells"]]
    if len(set(steepnesses)) == 1:
        attained = plants.worst(plants.whole, steepnesses[0])
    else:
        attained = max(map(plants.worst, wholes, steepnesses))
    leaves = [_Leaf(plants, *each) for each in zip(wholes, steepnesses, strict=True)]
    cut: dict[Box, str] = {}
    while True:
        worst = max(leaves, key=lambda leaf: leaf.bound)
        most = _MOST_CUTS[effort] if worst.bound < _LOOSE * attained else _MOST_CUTS_WHILE_LOOSE
        spent = len(cut) >= most or search.solver.out_of_time
        if worst.side is None or spent or worst.bound <= _CLOSE_ENOUGH[effort] * attained:
            break
        leaves.remove(worst)
        cut[worst.box] = worst.side
        leaves += [_Leaf(plants, half, worst.steepness) for half in worst.box.cut(worst.side)]
    if worst.failure is not None:
        raise worst.failure
    return [list(_depth_first(whole, cut)) for whole in wholes]


class _Leaf:
    """A cell's bound in floating point, and the side that it would best be cut along."""

    def __init__(self, plants: Plants, box: Box, steepness: Fraction) -> None:
        self.box, self.steepness, self.bound = box, steepness, math.inf
        self.failure: Rejected | None = None
        loop, sides = plants.loop, plants.widths(box)
        settling, settled = loop.once(settling_of, box, plants.horizon, steepness), None
        try:
            settled = settling.linear
            if any(settled.v > settling.headroom):
                settled = settling.estimate(settling.headroom)
            self.bound = plants.figure(settled)
        except Rejected as failure:
            self.failure = failure
        if settled is not None and "dead_time" in sides:
            # Its share of the held values' error, against the other sides' share of the bound.
            samples = loop.stated.dead_time * (box.dead_time[1] - box.dead_time[0]) / 2
            share = float(samples / loop.stated.period) * max(settled.slope / settled.held)
            sides["dead_time"] = math.inf if share > max(settled.inside / settled.y) else 0
        self.side = max(sides, key=sides.__getitem__, default=None)


def _depth_first(box: Box, cut: dict[Box, str]) -> Iterator[str | None]:
    yield cut.get(box)
    for half in box.cut(cut[box]) if box in cut else ():
        yield from _depth_first(half, cut)
