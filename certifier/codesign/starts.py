"""Where the search begins: the given controller, a tuned PID, or regulators."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg

from todkit.certifier.codesign.result import Origin
from todkit.certifier.codesign.space import (
    scaled,
    shortened,
    with_counted_deadbands,
    with_levels,
)
from todkit.certifier.codesign.trials import measure, prove
from todkit.certifier.search.difficulty import Gauge, gauge_of, levels
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.linear import linear_loop, radius
from todkit.runtime.tuning import tune

_DECADES = (0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 9, -9, 12, -12)
_STRENGTHS = (1, 0.7, 1.4, 0.5, 2, 0.25, 4, 0.1, 10, 0.03, 0.01, 0.001)
_COMFORTABLE = 0.6
"""A `Difficulty.errors` that is easy to certify."""
_MOST_UPPER = 2.0
_CLOSE = 0.8
"""`lower` over `upper`. A high `lower` is what keeps the sensors silent."""
_PROOFS = 5
_STABILISING_STEPS = 1500


def regulators(design: Design) -> list[Design]:
    """The design with LQR gains for Q = I, under input weights that move away from R = I.

    Where the actuators have ranges, R instead prices a full range like twice the start box. Where
    the sensors do not determine the state, the gain is the one whose u is nearest to the
    regulator's, in least squares over the regulator's own runs.
    """
    (A, B), C = design.sampled[0], design.plant.C
    box = np.abs(gauge_of(design).starts).sum(axis=1)
    box = box if box.any() else np.ones(len(A))
    lowest, highest, B_unit = design.actuators.lowest, design.actuators.highest, np.ones(len(B.T))
    if lowest is not None and highest is not None:
        B_unit = (highest - lowest) / (4 * np.linalg.norm(box))
    B = B * B_unit
    spread = np.diag(np.where(box > 0, box, 1e-3 * box.max()) ** 2)
    found = []
    for decade in _DECADES:
        with suppress(np.linalg.LinAlgError, ValueError, TodkitError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            R = 10.0**decade * np.eye(B.shape[1])
            P = linalg.solve_discrete_are(A, B, np.eye(len(A)), R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            visited = linalg.solve_discrete_lyapunov(A - B @ K, spread)
            size = np.sqrt(np.diag(C @ visited @ C.T))
            size = np.where(size > 0, size, 1)
            unit_C = C / size[:, None]
            fit = K @ visited @ unit_C.T @ np.linalg.pinv(unit_C @ visited @ unit_C.T, 1e-13) / size
            found.append(_with_gain(design, -design.sign * B_unit[:, None] * fit))
    return found


def strengths(design: Design) -> list[Design]:
    """The design's own controller, stronger and weaker as a whole, and then with the other sign."""
    found = []
    for factor in (*_STRENGTHS, *(-strength for strength in _STRENGTHS)):
        with suppress(TodkitError):
            found.append(scaled(design, factor))
    return found


def has_own_shape(design: Design) -> bool:
    """A PID, or gains beside a controller state, which a regulator's gain would not go with."""
    controller = design.controller
    return bool(controller.gains and (controller.pids or controller.dynamics))


def first_design(design: Design, seconds: float | None = None) -> tuple[Design, Origin]:
    """For a design that has no gains, or unstable ones. `seconds` is for each proof.

    A controller with a shape of its own keeps it, if that is stable at any strength. Otherwise one
    loop with a target gets a tuned PID, and any other a regulator. Of several, the first that is
    certified is taken, with its thresholds lowered as far as that takes.
    """
    gauge, controller = gauge_of(design), design.controller
    if has_own_shape(design) and (usable := list(_comfortable(strengths(design), gauge, False))):
        return _first_proven(usable, seconds), "rescaled"
    if len(controller.pids) > 1:  # No regulator or tuning can stand in for these.
        return design, "given"
    if controller.pid:
        return tune(design).design, "tuned"
    one_loop = design.sensor_count == design.actuator_count == 1 and controller.law == "single"
    if one_loop and design.setpoint is not None and controller.dynamics is None:
        with suppress(TodkitError):  # No PID holds this plant.
            return tune(design).design, "tuned"
    return _first_proven(_usable_regulators(design, gauge), seconds), "lqr"


def _first_proven(designs: list[Design], seconds: float | None) -> Design:
    verdicts = []
    for design in designs[:_PROOFS]:
        verdicts.append(prove(design, True, seconds=seconds).verdict)
        if verdicts[-1] == "inside":
            return design
    return designs[verdicts.index("outside") if "outside" in verdicts else 0]


def _usable_regulators(design: Design, gauge: Gauge) -> list[Design]:
    ladder = regulators(design)
    if not ladder:
        raise TodkitError(
            "no gain stabilises this plant: the actuators cannot move one of its unstable modes. "
            "Check plant.A and plant.B"
        )
    if not any(measure(each, gauge) for each in ladder):
        round_design(ladder[0])  # says why the format holds none of them
    if usable := list(_comfortable(ladder, gauge, True)):
        return usable
    nearest = min(ladder, key=lambda each: _radius(each, each.controller.gains[0], gauge))
    nearest = _stabilised(nearest, gauge)
    return list(_comfortable([nearest], gauge, True)) or [nearest]


def openings(start: Design, gauge: Gauge) -> list[Design]:
    """The start and others like it, each also with thresholds as high as its gains allow."""
    found = [start]
    for design in (start, *(strengths(start)[1:] if has_own_shape(start) else regulators(start))):
        if (difficulty := measure(design, gauge)) and 0 < difficulty.errors < np.inf:
            for share in (0.5, 1.0):
                wanted = share * _COMFORTABLE / difficulty.errors
                found += _rescaled(design, min(wanted, _MOST_UPPER / levels(design)[-1]))
    return found


def variants(design: Design) -> list[Design]:
    """The same gains with triggers that small steps would be slow to reach, or could not."""
    found, given = [design], levels(design)
    if len(given) > 1 and given[0] < _CLOSE * given[-1]:
        with suppress(TodkitError):
            closer = np.interp(given, given[[0, -1]], [_CLOSE * given[-1], given[-1]])
            found.append(with_levels(design, closer))
    return found + [each for shape in found for each in with_counted_deadbands(shape)]


def _comfortable(ladder: list[Design], gauge: Gauge, prefers_headroom: bool) -> Iterator[Design]:
    """The stable ones, perhaps first those that leave half of every range free."""
    stable = [(each, hard) for each in ladder if (hard := measure(each, gauge)) and hard.radius < 1]
    for design, hard in sorted(
        stable, key=lambda pair: prefers_headroom * max(pair[1].ranges, 0.5)
    ):
        yield from _rescaled(design, _COMFORTABLE / max(hard.errors, _COMFORTABLE))


def _rescaled(design: Design, factor: float) -> list[Design]:
    with suppress(TodkitError):
        return [with_levels(design, factor * levels(design))]
    return []


def _with_gain(design: Design, K: Array) -> Design:
    """Every gain of the law is K. A switching law that has no breakpoint gets one."""
    law, breakpoints = design.controller.law, design.controller.breakpoints
    if law == "switching" and not breakpoints:
        breakpoints = (float(shortened(levels(design).mean())),)
    count = {"single": 1, "scheduled": 2, "switching": len(breakpoints) + 1}[law]
    gains = [shortened(K)] * count
    return design.replace(controller={"gains": gains, "breakpoints": breakpoints or None})


def _radius(design: Design, K: Array, gauge: Gauge) -> float:
    return max(radius(linear_loop(design, K, plant).A) for plant in gauge.plants)


def _stabilised(design: Design, gauge: Gauge) -> Design:
    """A local search: a stable static output feedback has no formula, and may not exist."""
    from scipy import optimize

    K = design.controller.gains[0]
    scale = np.abs(K) + 0.1 * np.abs(K).max(axis=1, keepdims=True)
    rng = np.random.default_rng(0)

    def slowest(change: Array) -> float:
        return _radius(design, K + scale * np.clip(change, -1e6, 1e6).reshape(K.shape), gauge)

    best = np.zeros(K.size)
    for spread in (0.3, 3.0, 30.0):
        simplex = best + spread * np.vstack([0 * best, rng.normal(size=(K.size, K.size))])
        options = {"initial_simplex": simplex, "maxfev": _STABILISING_STEPS, "adaptive": True}
        best = optimize.minimize(slowest, best, method="Nelder-Mead", options=options).x
        if slowest(best) < 1:
            break
    return _with_gain(design, K + scale * np.clip(best, -1e6, 1e6).reshape(K.shape))
