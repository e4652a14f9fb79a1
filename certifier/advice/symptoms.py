"""Estimates of what keeps a design from a good certificate. They prove nothing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from todkit.certifier.document import may_saturate
from todkit.certifier.search.difficulty import Gauge, difficulty_of, gauge_of
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.simulation.linear import DelayedPlant, linear_loop, radius

_SAFE = 0.85
"""Proofs end where a symptom reaches 1, and their bounds grow without end on the way there."""
_BEARABLE_KICK = 1.5
"""Where any start is proven, a kick may pass a limit by this much before the bound suffers."""
_TIME_CONSTANTS = 6
_MOST_ENTRIES = 2e6
"""Of an impulse response."""


@dataclass(frozen=True)
class Symptoms:
    """Over the stated plants. All but the first are infinite for an unstable loop."""

    radius: float
    """The spectral radius, with every reading sent but for the longest bursts."""
    errors: float = math.inf
    """The small-gain figure of the trigger's relative errors."""
    windup: float = math.inf
    """The circle criterion's figure, with those errors too. 0 where no proof needs it."""
    start: float = math.inf
    """The share of a range that a start and the kick ask for. 0 where saturation does no harm."""
    step: float = math.inf
    kick: float = math.inf
    headroom: float = 0.0
    """An error of `step` in the held reading can move an output by `kick`, which then has
    `headroom` to its nearer limit. In the plant's units, for the output that is worst off."""
    bound: float = math.inf
    slowness: float = math.inf
    """In proportion to the ultimate bound, and to the settling time."""

    @property
    def kick_share(self) -> float:
        return self.kick / self.headroom if self.headroom > 0 else math.inf

    def severities(self, unsaturated: bool) -> list[float]:
        """With each below 1, a good certificate is likely.

        `unsaturated`: by a proof that needs the settled loop to stay within the limits.
        """
        kick = self.kick_share / (_BEARABLE_KICK if self.windup and not unsaturated else _SAFE)
        return [kick, *(each / _SAFE for each in (self.errors, self.windup, self.start))]


def symptoms_of(design: Design) -> Symptoms:
    gauge = gauge_of(design, bounded=True)
    plain = difficulty_of(design, gauge)
    if plain.radius >= 1:
        return Symptoms(plain.radius)
    step = design.trigger.deadband + design.sensors.noise
    step = step + gauge.sensors.whole * gauge.sensors.unit / 2
    kick = _kicks(design, gauge.plants[0]) @ step
    headroom = np.min([_headroom(design, gauge, plant) for plant in gauge.plants], axis=0)
    worst = int(np.argmax(np.where(headroom > 0, kick / headroom, np.inf)))
    # Only a stable plant can be proven from any start, and only with a linear anti-windup rule.
    stable = all(radius(plant.A) < 1 - 1e-9 for plant in gauge.plants)
    circle = plain.windup * may_saturate(design)  # else the claim is that nothing saturates
    windup = circle * (stable and (plain.ranges > 1 or kick[worst] > headroom[worst]))
    if windup and design.sensor_count == design.actuator_count == 1:
        with_errors = difficulty_of(design, replace(gauge, saturating=True, bounded=False)).errors
        windup = with_errors if windup < 1 else max(with_errors, windup)
    on_top = float(kick[worst] / headroom[worst]) if headroom[worst] > 0 else 0.0
    return Symptoms(
        radius=plain.radius,
        errors=plain.errors,
        windup=windup,
        start=0.0 if circle or _ramps(design) else plain.ranges + on_top,
        step=float(step.max()),
        kick=float(kick[worst]),
        headroom=float(headroom[worst]),
        bound=plain.bound,
        slowness=plain.slowness * design.plant.period,
    )


def _ramps(design: Design) -> bool:
    return design.setpoint is not None and design.setpoint.slew is not None


def _kicks(design: Design, plant: DelayedPlant) -> Array:
    """The l1-norm from each held value's error to each output."""
    loop = linear_loop(design, design.controller.gains[-1], plant)
    A, moved = loop.A, loop.held[None]
    samples = min(_TIME_CONSTANTS / (1 - radius(A)), _MOST_ENTRIES / moved.size)
    while len(moved) < samples:
        moved, A = np.concatenate([moved, A @ moved]), A @ A
    outputs = (loop.gain @ loop.C + loop.from_state) @ moved
    return np.asarray(np.abs(loop.gain) + np.abs(outputs).sum(axis=0))


def _headroom(design: Design, gauge: Gauge, plant: DelayedPlant) -> Array:
    """From each output at the equilibrium to its nearer limit, for the worst target and load."""
    loop, (n, nu) = linear_loop(design, design.controller.gains[0], plant), plant.B.shape
    ends = [np.zeros((2, nu, 1))]
    if (loads := design.disturbance) is not None:
        size = len(loop.A)
        z = np.linalg.solve(np.eye(size) - loop.A, np.eye(size, n) @ plant.E)
        slopes = (loop.gain @ loop.C + loop.from_state) @ z
        ends.append(np.array([slopes * loads.lowest, slopes * loads.highest]))
    if (targets := design.setpoint) is not None:
        followers = list(design.followers)
        still = np.block(
            [[plant.A - np.eye(n), plant.B], [plant.C[followers], np.zeros((len(followers), nu))]]
        )
        slopes = np.linalg.pinv(still)[n:, n:]
        away = np.array([targets.min, targets.max]) - design.sensors.offset[followers]
        ends.append(slopes * away[:, None])
    both, limits = np.concatenate(ends, axis=2), gauge.actuators
    least, most = both.min(axis=0).sum(axis=1), both.max(axis=0).sum(axis=1)
    return np.asarray(
        np.minimum(limits.high * limits.unit - most, least - limits.low * limits.unit)
    )
