"""A conic program, built from stacks of small matrices and handed straight to Clarabel or SCS.

A modelling language would take longer to load, and to compile these programs, than they take to
solve. So cvxpy is only loaded for `cvxpy:NAME`, the way to any other solver.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import clarabel
import numpy as np
import numpy.typing as npt
from scipy import sparse

from todkit.certifier.solver.numerics import finite
from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError

Variables = npt.NDArray[np.intp]
"""Positions in the solver's vector."""

Term = tuple[Variables, Any]
"""For each constraint of a stack, some variables and the coefficient of each. Both broadcast."""

Cone = Literal["zero", "nonnegative", "semidefinite"]

_CONES = ("zero", "nonnegative", "semidefinite")
_LONG = 3e8
"""Operations in one step of a program that may take over a second."""
_MANY_ROWS = 3000
"""Of a program whose steps are short, but may add up to seconds."""
_CLARABEL_STEPS = 80
"""These programs take about 20, and one that needs many more does not converge."""
_SCS_SETTINGS = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 2500}
_SCS_SECONDS = 60.0
"""Its first steps give most of its accuracy, and a rough point may still pass the check."""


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
            for solve in SOLVERS.get(name) or [partial(_cvxpy, name=_cvxpy_name(name))]:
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

    def _answer(self, solve: "Solve", cost: Array, by_columns: bool) -> Answer | None:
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


Cones = tuple[int, int, list[int]]
"""How many rows are zero, how many are not negative, and the width of each matrix."""

Solve = Callable[..., tuple[Array, Array] | None]
"""Minimises cost x with b - A x in the cones: x and its duals, or None if there is no optimum.
It raises `FloatingPointError` where it breaks down."""


def _clarabel(cost: Array, A: Any, b: Array, cones: Cones, seconds: float, careful: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_iter, settings.time_limit = _CLARABEL_STEPS, seconds
    settings.equilibrate_enable = settings.iterative_refinement_enable = careful
    kinds = [clarabel.ZeroConeT(cones[0]), clarabel.NonnegativeConeT(cones[1])]
    kinds += map(clarabel.PSDTriangleConeT, cones[2])
    flat = sparse.csc_matrix((len(cost), len(cost)))
    solver = clarabel.DefaultSolver(flat, cost, A, b, kinds, settings)
    found = solver.solve() if len(b) < _MANY_ROWS else _interruptibly(solver)
    status = clarabel.SolverStatus
    none = (status.PrimalInfeasible, status.AlmostPrimalInfeasible)
    if found.status in (*none, status.DualInfeasible, status.AlmostDualInfeasible):
        return None
    stuck = (status.NumericalError, status.InsufficientProgress, status.MaxTime)
    if found.status in stuck and not found.r_prim < 1e-8:
        raise FloatingPointError(found.status)
    return np.array(found.x), np.array(found.z)


def _interruptibly(solver: Any) -> Any:
    """This thread waits, so it takes a signal at once. The solver then stops after its step."""
    abandoned = threading.Event()
    solver.set_termination_callback(lambda _: abandoned.is_set())
    with ThreadPoolExecutor(1) as pool:
        try:
            solving = pool.submit(solver.solve)
            while not wait([solving], 0.2).done:  # Windows does not break off an endless wait
                pass
            return solving.result()
        finally:
            abandoned.set()


def _scs(cost: Array, A: Any, b: Array, cones: Cones, seconds: float) -> Any:
    import scs

    try:
        found = scs.solve(
            {"A": A, "b": b, "c": cost},
            dict(zip("zls", cones, strict=True)),
            verbose=False,
            time_limit_secs=min(seconds, _SCS_SECONDS),
            **_SCS_SETTINGS,
        )
    except ValueError as error:  # its word for a matrix that it cannot factor
        raise FloatingPointError(error) from error
    status = found["info"]["status_val"]
    if status == scs.SIGINT:  # it takes the signal for itself
        raise KeyboardInterrupt
    none = (scs.INFEASIBLE, scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED, scs.UNBOUNDED_INACCURATE)
    return None if status in none else (found["x"], found["y"])


def _cvxpy(cost: Array, A: Any, b: Array, cones: Cones, seconds: float, name: str) -> Any:
    """cvxpy has no common time limit, so a program that has started runs to its end."""
    import cvxpy

    x, A = cvxpy.Variable(len(cost)), sparse.csr_array(A)
    ends = np.cumsum([0, *cones[:2], *(width * (width + 1) // 2 for width in cones[2])])
    zero, positive, *packed = (b[i:j] - A[i:j] @ x if j > i else None for i, j in pairwise(ends))
    linear = [zero == 0] if zero is not None else []
    linear += [positive >= 0] if positive is not None else []
    unpack = [_unpacking(width) for width in cones[2]]
    definite = [
        cvxpy.reshape(U @ entries, (width, width), order="C") >> 0
        for U, entries, width in zip(unpack, packed, cones[2], strict=True)
    ]
    problem = cvxpy.Problem(cvxpy.Minimize(cost @ x), linear + definite)
    try:
        with warnings.catch_warnings(action="ignore"):  # the point is judged, and not its status
            problem.solve(solver=name, **(_SCS_SETTINGS if name == "SCS" else {}))
    except cvxpy.SolverError as error:
        raise FloatingPointError(error) from error
    if x.value is None:
        return None
    duals = [np.ravel(each.dual_value) for each in linear]
    duals += [U.T @ np.ravel(each.dual_value) for U, each in zip(unpack, definite, strict=True)]
    return x.value, np.concatenate(duals)


def _unpacking(width: int) -> Any:
    """From the scaled lower triangle to the flattened matrix. Its transpose goes back."""
    i, j = np.tril_indices(width)
    where = np.concatenate([i * width + j, j * width + i]), np.tile(np.arange(len(i)), 2)
    return sparse.csr_array((np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), 2), where))


def _cvxpy_name(solver: str) -> str:
    return solver.partition(":")[2].upper()


def check_solver(solver: str) -> None:
    """Raises for one that is unknown, is not installed, or does not take semidefinite programs."""
    if solver in SOLVERS:
        return
    if not isinstance(solver, str) or not solver.startswith("cvxpy:"):
        raise TodkitError(f"unknown solver {solver!r}; choose from clarabel, scs, cvxpy:NAME")
    import cvxpy

    def fits(name: str) -> bool:
        with suppress(cvxpy.SolverError):
            X = cvxpy.Variable((3, 3), symmetric=True)
            cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(X)), [X >> 0]).get_problem_data(name)
            return True
        return False

    if not fits(_cvxpy_name(solver)):
        raise TodkitError(
            f"cvxpy has no solver {_cvxpy_name(solver)!r} for semidefinite programs here; "
            f"choose from {', '.join(filter(fits, cvxpy.installed_solvers()))}"
        )


SOLVERS: dict[str, list[Solve]] = {
    # The programs arrive scaled, so the first try skips Clarabel's care, at a third of the time.
    "clarabel": [partial(_clarabel, careful=False), partial(_clarabel, careful=True)],
    "scs": [_scs],
}
