"""The paper's two theorems as a cvxpy problem, for reading and for trying other solvers.

The loop is x+ = A x + B K (y + e), with readings y = C x + D w and the output z = F x. For the
signs j of y, the trigger keeps the error e within |e| <= a = E diag(weight j) y. So the entries of
s = [a + e, a - e] are not negative, nor is s' U s for any U without a negative entry. By the
S-procedure, V = x' P x shows stability and an l2-gain of gamma from w to z if

    V(x) - V(x+) + gamma^2 |w|^2 - |z|^2 - s' U s >= 0    for all x, w and e.

The paper prints the Schur complement of this, with one more unknown. Both have the same optimum.
"""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from todkit.certifier.search.plan import beyond_methods
from todkit.runtime.design import Design, expect_design
from todkit.runtime.errors import TodkitError

if TYPE_CHECKING:
    import cvxpy

_MOST_SENSORS = 8
"""Each one doubles the inequalities."""


def lmi(design: Design) -> "cvxpy.Problem":
    """The paper's theorem for the design's law, as a problem that minimises gamma squared.

    Gain scheduling has a Lyapunov matrix for each gain, and the other laws share one. The variables
    are named `gamma_squared`, `P1` and, with two, `P2`. A controller's state is appended to x.
    This is floating point on the unrounded gains: only `certify` gives a certificate.
    """
    import cvxpy as cp

    expect_design(design)
    _check_setting(design)
    plant, trigger, controller = design.plant, design.trigger, design.controller
    ny, scheduled = design.sensor_count, controller.law == "scheduled"
    Ac, Bc = design.sampled_dynamics or (np.zeros((0, 0)), np.zeros((0, ny)))
    Cc = controller.dynamics.C if controller.dynamics else np.zeros((design.actuator_count, 0))
    # Each signal is a matrix that takes [x, the controller's state, w, e] to it.
    lengths = [design.state_count, len(Ac), plant.noise_matrix.shape[1], ny]
    x, xc, w, e = np.split(np.eye(sum(lengths)), np.cumsum(lengths[:-1]))
    state, z = np.vstack([x, xc]), plant.performance_matrix @ x

    gamma_squared = cp.Variable(name="gamma_squared")
    shape = (len(state), len(state))
    P = [cp.Variable(shape, symmetric=True, name=f"P{p + 1}") for p in range(1 + scheduled)]
    levels = [trigger.lower] * scheduled + [*controller.breakpoints, trigger.upper]
    gains = range(len(controller.gains))
    constraints = [each >> 0 for each in P]
    # Turning every sign over gives the same inequality, so the first is fixed.
    for signs, q in product(product([1], *[(1, -1)] * (ny - 1)), gains):
        U = cp.Variable((2 * ny, 2 * ny), symmetric=True)
        constraints.append(U >= 0)
        plants = zip(design.sampled, design.output_matrices, strict=True)
        for p, ((A, B), C) in product(gains if scheduled else [q], plants):
            y = C @ x + plant.noise_matrix @ w
            u = design.sign * (controller.gains[p] @ (y + e) + Cc @ xc)
            ahead = np.vstack([A @ x + B @ u, Ac @ xc + Bc @ (y + e)])
            a = levels[p] * np.diag(trigger.weight * signs) @ y
            s = np.vstack([a + e, a - e])
            fall = state.T @ P[p * scheduled] @ state - ahead.T @ P[q * scheduled] @ ahead
            constraints.append(fall + gamma_squared * (w.T @ w) - z.T @ z - s.T @ U @ s >> 0)
    return cp.Problem(cp.Minimize(gamma_squared), constraints)


def _check_setting(design: Design) -> None:
    if not design.controller.gains:
        raise TodkitError("the design has no gains yet; `todkit design` finds some")
    link = design.link
    stated = {
        "plant.input_delay or plant.dead_time": design.delay,
        "plant.tolerance": design.plant.tolerance,
        "link.latency": link.latency,
        "link.drift": link.drift,
        "link.max_lost": link.max_lost,
    }
    if key := beyond_methods(design) or next((key for key in stated if stated[key]), None):
        raise TodkitError(f"the paper's theorems have no place for {key}; use certify")
    if design.sensor_count > _MOST_SENSORS:
        raise TodkitError(
            f"the paper's theorems need an inequality for each pattern of signs, which is too many "
            f"for {design.sensor_count} sensors; use certify"
        )
