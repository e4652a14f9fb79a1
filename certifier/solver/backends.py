"""The solvers. Clarabel and SCS are called directly, and any other through cvxpy.

A modelling language takes longer to load, and to compile these programs, than they take to solve.
So cvxpy is only loaded for `cvxpy:NAME`.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError

_MANY_ROWS = 3000
"""Of a program whose steps are short, but may add up to seconds."""
_CLARABEL_STEPS = 80
"""These programs take about 20, and one that needs many more does not converge."""
_SCS_SETTINGS = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 2500}
_SCS_SECONDS = 60.0
"""Its first steps give most of its accuracy, and a rough point may still pass the check."""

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
    _check_interrupt(found)
    none = (scs.INFEASIBLE, scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED, scs.UNBOUNDED_INACCURATE)
    return None if found["info"]["status_val"] in none else (found["x"], found["y"])


def _check_interrupt(found: dict[str, Any]) -> None:
    """SCS takes Ctrl-C for itself, and only notes it in its status."""
    import scs

    if found["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt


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
    settings = dict(_SCS_SETTINGS) if name == "SCS" else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # the point is judged, and not its status
            data, chain, inverse = problem.get_problem_data(name, solver_opts=settings)
            raw = chain.solve_via_data(problem, data, solver_opts=settings)
            if name == "SCS":
                _check_interrupt(raw)
            problem.unpack_results(raw, chain, inverse)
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


def known_solver(solver: str) -> str:
    """Its name as it is recorded. It must be installed, and take semidefinite programs."""
    way, colon, name = str(solver).lower().partition(":")
    if way in SOLVERS and not colon:
        return way
    if way != "cvxpy":
        raise TodkitError(f"unknown solver {solver!r}; choose from clarabel, scs, cvxpy:NAME")
    import cvxpy

    def fits(name: str) -> bool:
        with suppress(cvxpy.SolverError):
            X = cvxpy.Variable((3, 3), symmetric=True)
            cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(X)), [X >> 0]).get_problem_data(name)
            return True
        return False

    if not (name and fits(name.upper())):
        raise TodkitError(
            f"cvxpy has no solver {name.upper()!r} for semidefinite programs here; "
            f"choose from {', '.join(filter(fits, cvxpy.installed_solvers()))}"
        )
    return f"cvxpy:{name.upper()}"


SOLVERS: dict[str, list[Solve]] = {
    # The programs arrive scaled, so the first try skips Clarabel's care, at a third of the time.
    "clarabel": [partial(_clarabel, careful=False), partial(_clarabel, careful=True)],
    "scs": [_scs],
}


def ways_to_solve(name: str) -> list[Solve]:
    """In the order in which to try them."""
    return SOLVERS.get(name) or [partial(_cvxpy, name=name.removeprefix("cvxpy:"))]
