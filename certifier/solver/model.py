"""The closed loop in floating point, as the searches see it."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from scipy import linalg

from todkit.certifier.solver.numerics import finite, lyapunov, whitening
from todkit.runtime.arrays import Array

Flags = npt.NDArray[np.bool_]
Indices = npt.NDArray[np.intp]

_CROWD = 16
"""Steps times burst lengths, above which an active set no longer keeps a program small."""


@dataclass(frozen=True)
class Model:
    """z+ = A z + B held + G errors and y = C z + D w, at each step that the loop can take.

    A and B are indexed by [gain, step], and the others by step. Signals are in counts.
    """

    A: Array
    B: Array
    G: Array
    H: Array | None
    """For each gain, the matrix with B = G H, if there is one."""
    C: Array
    D: Array
    F: Array
    lost: Flags
    """The step is one of a burst of lost frames."""
    exact: Flags
    """Its held values have no relative error."""
    lateness: Array
    """From 0 to 1: where in its range the latency is, for a function that depends on it."""
    max_lost: int
    scheduled: bool
    levels: Array
    """`lower`, the breakpoints of a switching law, `upper`."""
    weight: Array
    errors: Array
    """Roughly how large the errors in held, and then the others, are."""
    states: int
    """The plant's are the first of z."""
    ranges: Array
    """Rows that each stay below 1 until, roughly, the proof no longer applies."""
    starts: Array
    """Points of z that a region should hold."""

    @property
    def crowded(self) -> bool:
        """Timing and loss give many inequalities that all but bind, so each program is slow."""
        return bool(self.lateness.any()) and len(self.lost) * (1 + self.max_lost) > _CROWD

    def closed(self) -> Array:
        """At each [gain, good step], when every reading is sent."""
        return np.asarray((self.A + self.B @ self.C)[:, ~self.lost])

    def nominal_radius(self) -> Array:
        return np.asarray(np.abs(np.linalg.eigvals(self.closed())).max(axis=-1))

    def basis(self) -> Array:
        """Coordinates that do not depend on the user's units: balanced, then whitened."""
        n = self.C.shape[-1]
        coupling = (np.abs(self.A - np.eye(n)) + np.abs(self.B) @ np.abs(self.C)).mean(axis=(0, 1))
        coupling += np.eye(n) * max(np.diag(coupling).mean(), 1e-9)
        scale = linalg.matrix_balance(finite(coupling), permute=False, separate=True)[1][0]
        closed = self.closed().mean(axis=(0, 1)) * scale / scale[:, None]
        closed /= max(1, 1.001 * np.abs(np.linalg.eigvals(closed)).max())
        P = lyapunov(closed, np.eye(n))
        return np.asarray(whitening(P, 1e-8) / scale)


def loss_graph(lost: Flags, forms: int, bursts: int, sides: int = 1) -> tuple[Indices, ...]:
    """The edges between Lyapunov matrices: for each, its step and the nodes before and after it.

    The first `forms` nodes are for good samples. Then come `sides` nodes for each number of samples
    that are still to be lost, from 1 up. A good step may lead to any node, and the node before it
    is given as 0, for the caller to choose. A lost step counts down by one.
    """
    nodes = forms + sides * bursts
    counts = np.where(lost, nodes - sides, nodes)
    step = np.repeat(np.arange(len(lost)), counts)
    after = np.concatenate([np.arange(count) for count in counts])
    still_lost = np.maximum((after - forms) // sides + 1, 0)
    return step, (forms + sides * still_lost) * lost[step], after
