"""What a run shows of each claim, as a share of its bound. Over 1 is a breach."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from falsification.rig.loop import Seen
from falsification.rig.statement import Statement
from todkit.certifier.certify import Certification
from todkit.runtime.arrays import Array
from todkit.runtime.guarantee import Guarantee

SETTLED = ("ultimate_bound", "state_bounds", "between_samples", "tracking_error")
STARTS = ("start_region", "start_box_inside", "setpoint_step", "any_start")
_OTHERS = (
    "floors",
    "actuator range",
    "failed sensor",
    "reports_per_day",
    "envelope",
    "one step",
    "decay_rate",
    "l2_gain",
)
CLAIMS = (*SETTLED, *STARTS, *_OTHERS)

BREACH = 1 + 1e-8
"""The plant and the bounds are evaluated in floating point."""
_BLUR = 1e-10
"""And so is the equilibrium, to this share of its length."""

Shares = dict[str, float]


@dataclass(frozen=True)
class Equilibrium:
    """Where a run should end."""

    z: Array
    origin: Array
    """What the bounds on x count from."""
    outputs: Array
    """The targets, as values of C x."""
    working: Array
    """The same in counts, as the kernel keeps them."""
    blur: Array
    """How well x is known."""


def blur_of(x: Array, shape: Array) -> Array:
    return np.asarray(_BLUR * shape * np.max(np.abs(x) / shape))


def settled(
    result: Certification, stated: Statement, equilibrium: Equilibrium, seen: Seen
) -> Shares:
    found = {
        "ultimate_bound": _share(
            seen.norm, result.ultimate_bound, np.linalg.norm(equilibrium.blur)
        ),
        "state_bounds": _share(seen.x - equilibrium.origin, result.state_bounds, equilibrium.blur),
    }
    if stated.continuous:
        always = seen.x_always - equilibrium.origin
        found["between_samples"] = _share(always, result.between_samples, equilibrium.blur)
    if stated.followers:
        errors = seen.y_always[:, stated.followers] - equilibrium.outputs
        blur = np.abs(stated.outputs[0, stated.followers]) @ equilibrium.blur
        found["tracking_error"] = _share(errors, result.tracking_error, blur)
    return found


def floors(result: Certification) -> Shares:
    """A certificate's lower bounds have a proof of their own, and must be under its upper ones."""
    pairs = [
        (result.ultimate_bound_floor, result.ultimate_bound),
        (result.tracking_error_floor, result.tracking_error),
    ]
    found = [_share(np.array(floor), bound) for floor, bound in pairs if floor is not None]
    return {"floors": max(found)} if found else {}


def actuator_range(stated: Statement, seen: Seen, unit: Array, last_bit: float) -> float:
    """An end means the nearest number of the format."""
    ends = stated.actuators
    return _used(seen.raw_output * unit, ends.offset, ends.low, ends.high, last_bit)


def headroom(result: Certification, stated: Statement, seen: Seen) -> float:
    """Of what a covered start keeps within range: the readings, if that is proven, the
    controller's state, and the outputs unless saturation is inside the proof."""
    assert result.guarantee is not None
    flashed, shares = result.flashed, [0.0]
    if result.readings_proven:
        sensors = stated.sensors
        low, high = np.where(sensors.wrap > 0, [[-np.inf], [np.inf]], [sensors.low, sensors.high])
        readings = seen.raw_reading * flashed.sensors.unit
        used = min(_used(readings, sensors.offset, low, high), 1)
        shares.append(np.inf if seen.flagged else used)
    states = seen.state / flashed.tables.state_range
    shares.append(np.inf if np.any(states >= 1) else states.max(initial=0))
    if not result.guarantee.saturates:
        ends = flashed.actuators
        used = _used(seen.raw_output, ends.offset, ends.offset + ends.low, ends.offset + ends.high)
        shares.append(np.inf if saturated(result, seen) else used)
    return max(shares)


def saturated(result: Certification, seen: Seen) -> bool:
    ends, nearest = result.flashed.actuators, result.flashed.format.nearest
    low, high = nearest(ends.offset + ends.low), nearest(ends.offset + ends.high)
    return bool(np.any(seen.raw_output[0] <= low) or np.any(seen.raw_output[1] >= high))


def step_by_step(
    guarantee: Guarantee, stated: Statement, equilibrium: Equilibrium, seen: Seen
) -> Shares:
    """From each good sample within the region: the Lyapunov norm at the next one, and x on the way.

    A single step is far closer to its bound than a settled loop, so this shows small faults.
    """
    n, nu, z = stated.states, len(stated.actuators.offset), seen.z - equilibrium.z
    if guarantee.twin_delay or guarantee.history > stated.history or len(z) < 3:
        return {}
    z = np.delete(z, np.arange((stated.history - guarantee.history) * nu) + len(seen.state) + n, 1)
    most, least = _norms(guarantee, z)
    blur = np.max(equilibrium.blur / guarantee.reach)
    usable = (
        seen.good & np.all(seen.working == equilibrium.working, axis=1) & (most <= guarantee.region)
    )
    usable[0] = False  # a derivative's filter jumps in the first sample, and on a new target
    index = np.arange(len(z))
    before = np.maximum.accumulate(np.where(seen.good, index, 0))[:-1]
    later = index[1:][usable[before]]
    if not len(later):
        return {}
    bound, age = most[before[later - 1]] + 100 * blur, later - before[later - 1]
    for count in range(age.max()):
        bound[age > count] = _next_norms(guarantee, bound[age > count])
    found = {"envelope": _share(z[later, :n], np.outer(bound, guarantee.reach), equilibrium.blur)}
    if least is not None and seen.good[later].any():
        found["one step"] = _share(least[later] * seen.good[later], bound, 100 * blur)
    return found


def _norms(guarantee: Guarantee, z: Array) -> tuple[Array, Array | None]:
    """Bounds from above and below. The proof's z may go on with parts that a good sample
    overwrites, and a norm of higher degree has no closed form."""
    P, width = guarantee.matrices, z.shape[1]
    scale = np.maximum(np.abs(z).max(axis=1), 1e-300)
    z = z / scale[:, None]
    if guarantee.degree > 1:
        z = z[:, list(combinations_with_replacement(range(width), guarantee.degree))].prod(axis=2)
        return scale * _largest_form(P, z) ** (0.5 / guarantee.degree), None
    shown, cross, hidden = P[:, :width, :width], P[:, width:, :width], P[:, width:, width:]
    lowest = shown - cross.swapaxes(1, 2) @ np.linalg.solve(hidden, cross)
    return scale * _largest_form(shown, z) ** 0.5, scale * _largest_form(lowest, z) ** 0.5


def _largest_form(P: Array, z: Array) -> Array:
    return np.asarray(((z @ P) * z).sum(axis=2).max(axis=0, initial=0))


def _next_norms(guarantee: Guarantee, norms: Array) -> Array:
    """The next norm is convex in this one, so its chords lie above it."""
    knots = np.unique(np.sort(norms)[np.linspace(0, len(norms) - 1, 16).astype(int)])
    return np.asarray(np.interp(norms, knots, [guarantee.next_size(a) for a in knots]))


def _used(values: Array, offset: Array, low: Array, high: Array, slack: float = 0.0) -> float:
    """The largest share of the way from the offset to an end."""
    ends = np.array([low, high])
    span = np.abs(ends - offset)
    with np.errstate(invalid="ignore"):
        blur = np.where(np.isfinite(span), slack * (np.abs(ends) + span), 0)
    return _share(np.maximum((values - offset) * [[-1], [1]], 0), span, blur)


def _share(seen: Array | float, bound: object, blur: Any = 0.0) -> float:
    with np.errstate(over="ignore"):
        shares = np.abs(seen) / np.maximum(np.asarray(bound, dtype=float) + blur, 1e-300)
    return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max())
