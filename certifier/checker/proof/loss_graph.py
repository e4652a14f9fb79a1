"""Every pattern of lost samples that a link may have, as one graph.

Node r stands for r lost samples still to come, so node 0 is before a good sample. A good sample
leads from node 0 to any node, and a lost one from node r to node r - 1. A proof has Lyapunov
matrices at each node, and an inequality along each edge.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby


@dataclass(frozen=True)
class LossGraph:
    """The matrices are numbered as a certificate stores them: `P`, and then `lost`."""

    max_lost: int
    good: int
    """The number of matrices at node 0."""
    each: int = 1
    """The number at every other node."""

    def matrices_at(self, node: int) -> range:
        if node == 0:
            return range(self.good)
        first = self.good + (node - 1) * self.each
        return range(first, first + self.each)

    def edges(self, lost: bool) -> Iterator[tuple[range, int]]:
        """For a good or a lost sample: the matrices at the node before, and one at a node after."""
        if lost:
            pairs = [(node, node - 1) for node in range(1, self.max_lost + 1)]
        else:
            pairs = [(0, node) for node in range(self.max_lost + 1)]
        for before, after in pairs:
            for following in self.matrices_at(after):
                yield self.matrices_at(before), following


def is_round_trip(lost: Iterable[bool], max_lost: int) -> bool:
    """Can the graph go round these samples for ever, from node 0 and back to it?"""
    runs = [(flag, len(list(run))) for flag, run in groupby(lost)]
    return not runs[0][0] and all(length <= max_lost for flag, length in runs if flag)
