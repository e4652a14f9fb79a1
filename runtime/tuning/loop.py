"""A design's PID and trigger, from its plant and its hardware."""

import math
from dataclasses import dataclass

import numpy as np

from todkit.runtime.design import Controller, Design, Pid
from todkit.runtime.errors import TodkitError
from todkit.runtime.tuning.family import Family
from todkit.runtime.tuning.gains import best_pid

PEAK_SENSITIVITY = 1.6
"""The usual compromise: a gain margin of at least 2.6, and a phase margin of 36 degrees."""

_PEAKS = (1.05, 3.0)
_FALLBACK_PEAKS = (2.0, 3.0, 5.0, 10.0)
"""For plants that no PID holds within the peak that was asked for, such as unstable ones."""

_BETWEEN_POINTS = 0.997
"""Leaves space for what lies between the family's frequencies, and for the gains' rounding."""

_KICK = 0.4
"""Of the headroom. The proof adds the plants' spread and the trigger's relative error to it."""
_NEAR = 1.2
_LOWER_PEAKS = (1, 0.7, 0.5, 0.35)
"""Shares of the peak sensitivity's excess over 1."""

_RELATIVE_THRESHOLD = 0.05
_LEAST_HEADROOM = 0.05
"""Of the actuator's range. A target that needs all of the range must not take the gain to zero."""


@dataclass(frozen=True)
class Tuning:
    design: Design
    peak_sensitivity: float
    """The worst over the stated plants. Above what was asked for only if no PID keeps to that."""
    load_error: float
    """The worst integral of |error| after a unit step of load at the input."""


def tune(
    design: Design,
    peak_sensitivity: float = PEAK_SENSITIVITY,
    *,
    kick: float = 1,
    derivative: bool = True,
) -> Tuning:
    """The design with the PI that best rejects a load, or the PID where that is clearly better.

    The gain is also kept so low that an error of the held reading does not drive the output into a
    limit, and `kick` below 1 lowers it further. The period stays, and so does a stated trigger.
    """
    if (design.sensor_count, design.actuator_count) != (1, 1):
        raise TodkitError("a PID can be tuned only for one sensor and one actuator")
    if not _PEAKS[0] <= peak_sensitivity <= _PEAKS[1]:
        raise TodkitError(
            f"the peak sensitivity must be from {_PEAKS[0]} (slow and robust) to {_PEAKS[1]:g} "
            f"(fast), not {peak_sensitivity:g}"
        )
    # Any PID serves to size the trigger, on which the largest gain depends.
    design = design.replace(controller=Controller(pid={"kp": 1}), trigger=_trigger(design))
    family = Family(design)
    error = _held_error(design) + _ripple(design, family)
    most_kick = kick * _KICK * _headroom(design, family) / error if error else math.inf
    for peak in (peak_sensitivity, *(p for p in _FALLBACK_PEAKS if p > peak_sensitivity)):
        pid = _quiet_pid(family, peak * _BETWEEN_POINTS, most_kick, derivative)
        if pid is None and most_kick < math.inf:  # An unstable plant has a least gain too.
            pid = best_pid(family, peak * _BETWEEN_POINTS, math.inf, derivative)
        if pid is not None:
            law = family.law(pid.kp, pid.ki, pid.kd, pid.filter)
            return Tuning(
                design.replace(controller=Controller(pid=pid)),
                family.finer.peak_sensitivity(pid),
                family.load_error(law, pid.ki),
            )
    raise TodkitError(
        "no PID was found that holds every stated plant with a peak sensitivity under "
        f"{_FALLBACK_PEAKS[-1]:g}; state less doubt, or give controller.gains and dynamics"
    )


def _quiet_pid(family: Family, peak: float, most_kick: float, derivative: bool) -> Pid | None:
    """The best PID whose kick stays near `most_kick`, or as near as any with an integral can.

    An error that changes sign kicks by twice the direct gain. An integral adds to that, and less so
    at a lower peak, but always at least the input that moves the output by the error.
    """
    least = float(np.abs(1 / family.responses[:, 0]).max()) / (1 - family.gain_tolerance)
    most_gain = min(max(most_kick, _NEAR * least), most_kick / _KICK) / 2
    most_kick, found = max(most_kick, _NEAR * least), None
    for share in _LOWER_PEAKS:
        pid = best_pid(family, 1 + share * (peak - 1), most_gain, derivative)
        if pid is None:
            break
        found, law = pid, family.law(pid.kp, pid.ki, pid.kd, pid.filter)
        if family.kick(law, pid.kp + pid.kd / (pid.filter + family.period)) <= _NEAR * most_kick:
            break
    return found


def _trigger(design: Design) -> dict[str, object]:
    """A deadband that a count's flicker and the noise do not cross, unless one is stated."""
    sensors = design.sensors
    flicker = 2 * sensors.noise[0] + (0 if sensors.resolution is None else sensors.resolution[0])
    chosen = {"deadband": float(f"{1.001 * flicker:.4g}")}
    if not design.link.kind.reporting:
        chosen["lower"] = _RELATIVE_THRESHOLD
    return chosen | dict(design.trigger._stated)


def _held_error(design: Design) -> float:
    """How far the held reading can be from the output of a settled loop."""
    sensors = design.sensors
    error = sensors.noise[0] + (0 if sensors.resolution is None else sensors.resolution[0] / 2)
    lost = design.link.max_lost if design.link.kind.reporting else 0
    return float((lost + 1) * design.trigger.deadband[0] + (2 * lost + 1) * error)


def _ripple(design: Design, family: Family) -> float:
    """About the most that a relay moves the output.

    The sum of its errors stays within some samples of full power, and passes through the impulse
    response's rise and fall.
    """
    relay, low, high = design.relay, design.actuators.lowest, design.actuators.highest
    if relay is None or low is None or high is None:
        return 0.0
    samples = relay.window / 8 + max(relay.min_on, relay.min_off) - 0.5
    peak = np.abs(family.responses * (family.z - 1)).max() * (1 + family.gain_tolerance)
    return float(samples * (high[0] - low[0]) * 2 * peak)


def _headroom(design: Design, family: Family) -> float:
    """The least distance from an equilibrium's u to a limit, over targets, loads and gains."""
    actuators, setpoint, loads = design.actuators, design.setpoint, design.disturbance
    if actuators.lowest is None or actuators.highest is None:
        return math.inf
    low, high = actuators.lowest[0], actuators.highest[0]
    targets = np.zeros(1)
    if setpoint is not None:
        targets = np.append(setpoint.min, setpoint.max) - design.sensors.offset
    gains = 1 + family.gain_tolerance * np.array([-1, 1])
    per_unit = np.outer((1 / family.responses[:, 0]).real, 1 / gains)
    needed = actuators.offset + np.outer(per_unit, targets)
    least, most = needed.min(), needed.max()
    if loads is not None and loads.matrix is None:
        least -= loads.highest[0] + loads.varying[0]
        most -= loads.lowest[0] - loads.varying[0]
    return float(max(min(least - low, high - most), _LEAST_HEADROOM * (high - low)))
