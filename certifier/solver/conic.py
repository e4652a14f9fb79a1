"""A conic program, built from stacks of small matrices, in the form that the solvers take."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from scipy import sparse

from todkit.certifier.solver.backends import Solve, ways_to_solve
from todkit.certifier.solver.numerics import finite
from todkit.runtime.arrays import Array

Variables = npt.NDArray[np.intp]
"""Positions in the solver's vector."""

Term = tuple[Variables, Any]
"""For each constraint of a stack, some variables and the coefficient of each. Both broadcast."""

Cone = Literal["zero", "nonnegative", "semidefinite"]

_CONES = ("zero", "nonnegative", "semidefinite")
_LONG = 3e8
"""Operations in one step of a program that may take over a second."""


@dataclass(frozen=True, eq=False)
class Stack:
    """Constraints of one kind: constant + matrix x is in the cone, with its matrices flattened."""

    cone: Cone
    constant: Array
    matrix: Any

    def packing(self, by_columns: bool) -> tuple[Variables, Array]:
        """Which entries a solver takes, and their scale: of a matrix, the lower triangle."""
        count, width = len(self.constant), self.constant.shape[-1]
        if self.cone != "semidefinite":
            return np.arange(count), np.ones(count)
        i, j = np.triu_indices(width) if by_columns else np.tril_indices(width)
        picked = np.arange(count)[:, None] * width**2 + i * width + j
        return picked.ravel(), np.tile(np.where(i == j, 1, np.sqrt(2)), count)


@dataclass(frozen=True)
class Answer:
    """No status is kept: callers judge the point itself."""

    x: Array
    duals: list[Array]
    """Shaped like the constant of each stack."""


class Program:
    """Each method that adds a stack of constraints returns its position among the duals."""

    def __init__(self) -> None:
        self.size = 0
        self.stacks: list[Stack] = []

    def variables(self, *shape: int) -> Variables:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def zero(self, constant: Array, *terms: Term) -> int:
        return self.add("zero", constant, matrix_of(constant, terms))

    def nonnegative(self, constant: Array, *terms: Term) -> int:
        return self.add("nonnegative", constant, matrix_of(constant, terms))

    def semidefinite(self, constant: Array, *terms: Term) -> int:
        return self.add("semidefinite", constant, matrix_of(constant, terms))

    def add(self, cone: Cone, constant: Array, matrix: Any) -> int:
        self.stacks.append(Stack(cone, constant, sparse.coo_array(matrix)))
        return len(self.stacks) - 1

    def minimise(
        self, variable: int, order: Sequence[str], seconds: float = math.inf
    ) -> tuple[str | None, Answer | None]:
        """The first solver that gives a finite point or reports that there is none."""
        blocks = [stack.constant for stack in self.stacks if stack.cone == "semidefinite"]
        if sum(len(each) * (each.shape[1] ** 2 / 2) ** 3 for each in blocks) < _LONG:
            return self._minimised(variable, order, seconds)
        from joblib import Parallel, delayed

        # A solver does not look up for a signal, so this process only waits.
        ((name, answer),) = Parallel(2, max_nbytes=None)(
            [delayed(self._minimised)(variable, order, seconds)]
        )
        return name, answer

    def _minimised(
        self, variable: int, order: Sequence[str], seconds: float
    ) -> tuple[str | None, Answer | None]:
        cost, deadline = np.eye(1, self.size, variable)[0], time.monotonic() + seconds
        for name in order:
            for solve in ways_to_solve(name):
                if (left := deadline - time.monotonic()) <= 0:
                    return None, None
                try:
                    return name, self._answer(partial(solve, seconds=left), cost, name == "scs")
                except FloatingPointError:
                    continue
                except BaseException as error:
                    if isinstance(error, Exception | KeyboardInterrupt | SystemExit):
                        raise  # anything else is a panic in Clarabel's Rust
        return None, None

    def _answer(self, solve: Solve, cost: Array, by_columns: bool) -> Answer | None:
        ordered = sorted(self.stacks, key=lambda stack: _CONES.index(stack.cone))
        packed = {stack: stack.packing(by_columns) for stack in ordered}
        rows, right = [], []
        for stack, (picked, scale) in packed.items():
            entries, shape = stack.matrix, (stack.constant.size, self.size)
            whole = sparse.csr_array((entries.data, entries.coords), shape=shape)
            rows.append(whole[picked] * -scale[:, None])
            right.append(stack.constant.ravel()[picked] * scale)
        counts = [sum(len(s.constant) for s in ordered if s.cone == cone) for cone in _CONES[:2]]
        widths = [len(M) for s in ordered if s.cone == "semidefinite" for M in s.constant]
        A = sparse.csc_matrix(sparse.vstack(rows))
        finite(A.data)
        found = solve(cost, A, finite(np.concatenate(right)), (counts[0], counts[1], widths))
        if found is None:
            return None
        parts = dict(
            zip(ordered, np.split(found[1], np.cumsum([len(b) for b in right])), strict=False)
        )
        return Answer(finite(found[0]), [_unpacked(s, parts[s], *packed[s]) for s in self.stacks])


def matrix_of(constant: Array, terms: Iterable[Term]) -> Any:
    """From the solver's vector to the flattened stack."""
    count, each = len(constant), int(np.prod(constant.shape[1:]))
    rows, columns, entries = [], [], []
    for variables, coefficients in terms:
        shape = (count, np.shape(variables)[-1])
        flat = np.broadcast_to(coefficients, shape + constant.shape[1:]).reshape(*shape, each)
        constraint, variable, entry = flat.nonzero()
        rows.append(constraint * each + entry)
        columns.append(np.broadcast_to(variables, shape)[constraint, variable])
        entries.append(flat[constraint, variable, entry])
    where = np.concatenate(rows), np.concatenate(columns)
    shape = (constant.size, where[1].max(initial=0) + 1)
    return sparse.coo_array((np.concatenate(entries).astype(np.float64), where), shape=shape)


def symmetric_basis(size: int) -> Array:
    i, j = np.triu_indices(size)
    basis = np.zeros((len(i), size, size))
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 1
    return basis


def _unpacked(stack: Stack, dual: Array, picked: Variables, scale: Array) -> Array:
    whole = np.zeros(stack.constant.shape)
    whole.flat[picked] = dual * scale
    return (whole + whole.swapaxes(-1, -2)) / 2 if stack.cone == "semidefinite" else whole
