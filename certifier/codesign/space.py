"""The designs that the search may try, as points of a vector space that has no units."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.certifier.search.difficulty import levels, only_lower_counts
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.simulation.trajectory import trajectory

_DIGITS = 5
_PROBES = 12
_PROBED_SAMPLES = 2000
_LEAST_GAP = 0.02
_LEAST_LOWER = 0.005
_NEARLY_ONE = 0.99
_RISE = 0.4
"""The share of each count over which a deadband rises. It then stays just under the next count."""
_MID_STAY = 0.65
_MOST_LOG = 8.0

# What a step of 1 is for each kind of coordinate.
_ENTRY_STEP = 0.5
_SCALE_STEP = 1.0
_TRIGGER_STEP = 1.5


@dataclass(frozen=True)
class Space:
    """The origin is `base`, with no deadband and no gap between its levels quite zero.

    Gains move entry by entry and as a whole; a PID's terms and the trigger move by factors.
    """

    base: Design
    entry_scale: Array
    """For each gain entry, the change that moves u by about its usual size."""
    deadband: Array
    """As `_stepped` takes it."""
    weighs: bool
    """Whether the weights move. Unequal ones cost a fixed-point kernel wider products."""

    @property
    def dimension(self) -> int:
        return sum(self._lengths())

    def _lengths(self) -> list[int]:
        controller, sensors = self.base.controller, self.base.sensor_count
        entries, scales = self.entry_scale.size, 1 if controller.dynamics else len(controller.gains)
        if pids := controller.pids:
            entries, scales = sum(bool(p.kp and p.ki) + 2 * bool(p.kd) for p in pids), len(pids)
        gaps = 0 if only_lower_counts(self.base) else len(controller.breakpoints) + 1
        return [entries, scales, 1, gaps, 1, sensors * (sensors > 1), sensors * self.weighs]

    def design(self, point: Array) -> Design | None:
        """The design at a point, if it is a valid one, with numbers short enough to write down."""
        base = self.base
        entries, *logs = np.split(point, np.cumsum(self._lengths())[:-1])
        scales = _factors(_SCALE_STEP * logs[0])
        level, gaps, deadbands, deadband, weight = (_TRIGGER_STEP * log for log in logs[1:])
        if only_lower_counts(base):
            moved = max(base.trigger.lower, _LEAST_LOWER) * _factors(level)
        else:
            shares = np.maximum(np.diff(levels(base), prepend=0) / base.trigger.upper, _LEAST_GAP)
            shares *= _factors(np.append(gaps, 0))
            moved = np.cumsum(shares) / shares.sum() * base.trigger.upper * _factors(level)
        controller, trigger = _level_keys(base, moved)
        deadband = self.deadband * _factors(deadbands + deadband if len(deadband) else deadbands)
        trigger["deadband"] = shortened(_stepped(base, deadband))
        if self.weighs:
            trigger["weight"] = shortened(base.trigger.weight * _factors(weight - weight.mean()))
        if base.controller.pids:
            controller |= _pid_keys(base, scales, iter(_factors(_SCALE_STEP * entries)))
        else:
            change = _ENTRY_STEP * entries.reshape(self.entry_scale.shape) * self.entry_scale
            controller |= _gain_keys(base, scales, change)
        with suppress(TodkitError):
            return base.replace(controller=controller, trigger=trigger)
        return None


def _stepped(design: Design, deadband: Array) -> Array:
    """A deadband on a scale that dwells where it does best beside whole counts.

    Just under a whole count it forgives the most, and a reading that comes back to zero from that
    count is still sent. At the count itself it is not, and the loop may hunt. Fixed point has only
    the whole counts.
    """
    count = design.sensors.resolution
    if count is None:
        return deadband
    if design.target.format[0] == "q":
        return np.asarray(count * np.rint(deadband / count))
    if design.trigger.hold == "model":  # The held values are not whole.
        return deadband
    whole, part = np.divmod(deadband / count, 1)
    return np.asarray(count * (whole + _NEARLY_ONE * np.minimum(part / _RISE, 1)))


def _unstepped(design: Design, small: Array) -> Array:
    """Where the design's deadband is on that scale. A channel without one gets `small`."""
    given, count = design.trigger.deadband, design.sensors.resolution
    if count is not None and design.target.format[0] == "q":
        small = np.maximum(small, _RISE * count)  # A small step makes it one count.
    elif count is not None and design.trigger.hold == "last":
        whole, part = np.divmod(given / count + 1e-9, 1)
        given = (
            (given > 0) * count * (whole + np.where(part < _NEARLY_ONE, _RISE * part, _MID_STAY))
        )
    return np.where(given > 0, given, small)


def with_counted_deadbands(design: Design) -> list[Design]:
    """With each deadband just under the next whole count, or in fixed point on it, and one more."""
    count, found = design.sensors.resolution, []
    if count is None:
        return []
    for more in (0, 1):
        counts = np.maximum(np.ceil(design.trigger.deadband / count - 1e-9), 1) + more
        deadband = _stepped(design, count * (counts - 1 + _MID_STAY))
        with suppress(TodkitError):
            found.append(design.replace(trigger={"deadband": shortened(deadband)}))
    return found


def scaled(design: Design, factor: float) -> Design:
    """With the whole controller stronger by a factor: its poles and zeros stay."""
    if design.controller.pids:
        return design.replace(controller=_pid_keys(design, repeat(factor), repeat(1.0)))
    return design.replace(controller=_gain_keys(design, np.array([factor]), np.zeros(1)))


def _pid_keys(base: Design, scales: Iterable[float], factors: Iterator[float]) -> dict[str, Any]:
    """A term that is 0 stays so. Each PID takes `factors` for ki beside a kp, kd and the filter."""
    pids, period = base.controller.pids, base.plant.period
    rows = [
        (
            scale * pid.kp,
            scale * pid.ki * (next(factors) if pid.kp and pid.ki else 1),
            scale * pid.kd * (next(factors) if pid.kd else 1),
            max((pid.filter + period) * (next(factors) if pid.kd else 1) - period, 0),
        )
        for pid, scale in zip(pids, scales, strict=False)
    ]
    columns = zip(("kp", "ki", "kd", "filter"), shortened(rows).T, strict=True)
    stated = {"kp", *pids[0].model_fields_set, *["filter"] * any(pid.kd for pid in pids)}
    return {"pid": {key: terms.squeeze().tolist() for key, terms in columns if key in stated}}


def _gain_keys(base: Design, scales: Array, change: Array) -> dict[str, Any]:
    """A controller's state acts as much more strongly as its gains, or their sum would be bent."""
    gains = (np.array(base.controller.gains) + change) * scales[:, None, None]
    dynamics = base.controller.dynamics
    if dynamics is None:
        return {"gains": shortened(gains)}
    # No digits are cut here: the direct and the filtered path may all but cancel.
    keys = {"C": scales[0] * dynamics.C}
    if isinstance(dynamics.antiwindup, np.ndarray):
        keys["antiwindup"] = dynamics.antiwindup / scales[0]
    return {"gains": gains, "dynamics": keys}


def _factors(logs: Array) -> Array:
    return np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG))


def space_around(base: Design, residual: float) -> Space:
    """`residual` sizes the deadband of a channel that has none."""
    signal = typical_readings(base)
    effort = np.sqrt(((_least_gains(base) * signal.readings) ** 2).mean(axis=2, keepdims=True))
    # An actuator that the base leaves idle takes its scale from the inputs that would move x.
    reach = np.linalg.norm(base.sampled[0][1], axis=0)[:, None] * base.samples
    effort = np.where(effort > 0, effort, signal.size / np.where(reach > 0, reach, np.inf))
    weight = base.trigger.weight
    return Space(
        base=base,
        entry_scale=effort / signal.readings,
        deadband=_unstepped(base, 0.02 * residual * signal.readings / signal.size),
        weighs=base.sensor_count > 1 and (base.target.format[0] == "f" or len(set(weight)) > 1),
    )


def _least_gains(design: Design) -> Array:
    """The least that each entry of the whole controller's response is, at any frequency.

    A change of the direct gain adds to it at every frequency, so it must be small beside this.
    """
    gains, dynamics = np.array(design.controller.gains), design.controller.dynamics
    if dynamics is None or design.sampled_dynamics is None:
        return gains
    A, B = design.sampled_dynamics
    # Just outside the unit circle, where an integrator or a resonator has its poles.
    z = np.exp((1j + 1e-3) * np.geomspace(1 / design.samples, np.pi, 32))[:, None, None]
    response = dynamics.C @ np.linalg.solve(z * np.eye(len(A)) - A, B)
    return np.asarray(np.abs(gains[:, None] + response).min(axis=1))


@dataclass(frozen=True)
class Signal:
    readings: Array
    size: float
    """The root mean square of each reading, and of |x|, as distances from the equilibrium."""


def typical_readings(design: Design) -> Signal:
    """From a few runs, each cut off where it leaves the start box far behind."""
    box, rng = design.scenario.start_box, np.random.default_rng(0)
    starts = [box * rng.uniform(-1, 1, len(box)) for _ in range(_PROBES if box.any() else 1)]
    if design.samples > _PROBED_SAMPLES and not (design.setpoint or design.disturbance):
        design = design.replace(scenario={"duration": _PROBED_SAMPLES * design.plant.period})
    runs = (trajectory(design, start=start) for start in starts)
    every = design.samples // _PROBED_SAMPLES + 1
    x = np.vstack([run.error[:1] if run.diverged else run.error[::every].copy() for run in runs])
    size = float(np.sqrt((x**2).sum(axis=1).mean())) or 1.0
    readings = np.sqrt(((x @ design.plant.C.T) ** 2).mean(axis=0))
    return Signal(np.where(readings > 0, readings, size), size)


def with_levels(design: Design, wanted: Array) -> Design:
    controller, trigger = _level_keys(design, wanted)
    return design.replace(controller=controller, trigger=trigger)


def _level_keys(design: Design, wanted: Array) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of the controller and of the trigger."""
    lower, *higher = shortened(wanted).tolist()
    if not higher:
        trigger = design.trigger
        kept = "upper" in trigger.model_fields_set and lower < trigger.upper
        return {}, {"lower": lower, "upper": trigger.upper if kept else None}
    return {"breakpoints": higher[:-1] or None}, {"lower": lower, "upper": higher[-1]}


def shortened(values: npt.ArrayLike) -> Array:
    exact = np.asarray(values, dtype=np.float64)
    return np.array([float(f"{a:.{_DIGITS}g}") for a in exact.flat]).reshape(exact.shape)
