"""The changes that may be suggested. None assumes more hardware, less doubt or a better link."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from todkit.runtime.design import Design

Change = dict[str, Any]
"""New values by the dotted names of a design file's keys."""

_LOWER = (0.7, 0.5, 0.25, 0.1)
_HIGHER = (1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
_GIVEN_UP = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)
"""Shares of the range of targets."""

# What a change by the factor e costs its user. The anti-windup rate acts only in saturation, and a
# filter only on fast changes. Thresholds cost messages, gains and period are the tuning itself, and
# the targets are what the loop is for.
_ANTIWINDUP, _FILTER, _DEADBAND, _THRESHOLD, _GAINS, _PERIOD, _TARGETS = (
    0.3,
    0.4,
    1,
    2,
    1.5,
    1.5,
    10,
)
_NO_DERIVATIVE = 1.2
"""In units of `_GAINS`: just above the last step down of kd, to a tenth."""


class Move(NamedTuple):
    size: float
    change: Change


def changed(design: Design, change: Mapping[str, Any]) -> Design:
    tables: dict[str, Any] = {}
    for name, value in change.items():
        *path, key = name.split(".")
        table = tables
        for part in path:
            table = table.setdefault(part, {})
        table[key] = value
    return design.replace(**tables)


def as_text(change: Mapping[str, Any]) -> str:
    """As in a design file."""
    each = [f"{key} = {value!r}".replace("'", '"') for key, value in change.items()]
    return " and ".join(filter(None, [", ".join(each[:-1]), each[-1]]))


def moves(design: Design) -> Iterator[Move]:
    """Those whose effect shows in the symptoms. Two that share a key exclude each other."""
    trigger, controller = design.trigger, design.controller
    yield from _pid_moves(design)
    for factor in _HIGHER[1:4]:
        yield _scaled(_PERIOD, factor, {"plant.period": design.plant.period})
    thresholds: dict[str, Any] = {"trigger.lower": trigger.lower} if trigger.lower else {}
    if design.sensor_count > 1 or len(controller.gains) > 1:
        highest = max([trigger.lower, *controller.breakpoints])
        for factor in (0.95, 0.85, *_LOWER):
            if factor * trigger.upper > 1.1 * highest:
                yield _scaled(_DEADBAND, factor, {"trigger.upper": trigger.upper})
        thresholds["trigger.upper"] = trigger.upper
    for factor in _LOWER:
        if trigger.deadband.any():
            yield _scaled(_DEADBAND, factor, {"trigger.deadband": trigger.deadband})
        if thresholds:
            size, change = _scaled(_THRESHOLD, factor, thresholds)
            points = [_rounded(factor * point) for point in controller.breakpoints]
            yield Move(size, change | ({"controller.breakpoints": points} if points else {}))
        if controller.dynamics is None and not controller.pids:
            gains = [_rounded(factor * K, 3, whole=True) for K in controller.gains]
            yield Move(-_GAINS * math.log(factor), {"controller.gains": gains})
    yield from _target_moves(design)


def _pid_moves(design: Design) -> Iterator[Move]:
    pids, period = design.controller.pids, design.plant.period
    kp, ki, kd, lag = (
        np.array([getattr(pid, key) for pid in pids]) for key in ("kp", "ki", "kd", "filter")
    )
    gains = {f"controller.pid.k{k}": a for k, a in zip("pid", (kp, ki, kd), strict=True) if a.any()}
    for factor in _LOWER if pids else ():
        yield _scaled(_GAINS, factor, gains)
        for key in sorted(gains.keys() - {"controller.pid.kp"}):
            yield _scaled(_GAINS / 2, factor, {key: gains[key]})
    if kd.any():
        yield Move(_GAINS * _NO_DERIVATIVE, {"controller.pid.kd": 0.0})
    for factor in _HIGHER if kd.any() else ():
        yield _scaled(_FILTER, factor, {"controller.pid.filter": np.maximum(lag, period)})
    if ki.any() and ki.all() and design.antiwindup is not None:
        rates = np.abs(design.antiwindup).max(axis=0) / period
        for factor in (0.5, *_HIGHER):
            if factor * rates.max() * period <= 1:
                yield _scaled(_ANTIWINDUP, factor, {"controller.pid.antiwindup": rates})


def _target_moves(design: Design) -> Iterator[Move]:
    if (targets := design.setpoint) is None:
        return
    width = targets.max - targets.min
    for share in _GIVEN_UP if width.any() else ():
        digits = 2 + max(math.ceil(math.log10(np.abs(targets.max).max() / width.max() + 1e-9)), 1)
        low = {"setpoint.min": _rounded(targets.min + share * width, digits)}
        high = {"setpoint.max": _rounded(targets.max - share * width, digits)}
        for change in (low, high, *[low | high] * (share < 0.5)):
            size = -_TARGETS * math.log(1 - len(change) * share)
            yield Move(size, change | _scenario_within(design, change))


def _scenario_within(design: Design, change: Change) -> Change:
    """A scenario may only have targets within their range."""
    assert design.setpoint is not None
    rows = np.array(design.scenario.setpoints if "setpoints" in design.scenario._stated else [])
    low = change.get("setpoint.min", design.setpoint.min)
    high = change.get("setpoint.max", design.setpoint.max)
    if not rows.size or np.all((low <= rows[:, 1:]) & (rows[:, 1:] <= high)):
        return {}
    return {"scenario.setpoints": np.hstack([rows[:, :1], rows[:, 1:].clip(low, high)]).tolist()}


def slower_ramps(design: Design) -> list[Change]:
    if design.setpoint is None or design.setpoint.slew is None:
        return []
    return [{"setpoint.slew": _rounded(factor * design.setpoint.slew)} for factor in _LOWER[1:3]]


def wider_format(design: Design) -> list[Change]:
    wider = {"q15": "q31", "q31": "f64", "f32": "f64"}.get(design.target.format)
    return [{"target.format": wider}] if wider else []


def linear_antiwindup(design: Design) -> Change:
    """Without it, a controller that has a state cannot be proven through saturation."""
    lacks = design.controller.dynamics is not None and design.antiwindup is None
    wanted = lacks and not design.controller.pids and design.actuators.lowest is not None
    return {"controller.dynamics.antiwindup": "automatic"} if wanted else {}


def other_sign(design: Design) -> Change:
    if pids := design.controller.pids:
        gains = {key: [-getattr(pid, key) for pid in pids] for key in ("kp", "ki", "kd")}
        return {f"controller.pid.{key}": _rounded(a, 17) for key, a in gains.items() if any(a)}
    return {"controller.feedback": "negative" if design.sign > 0 else "positive"}


def _scaled(weight: float, factor: float, values: Mapping[str, Any]) -> Move:
    change = {key: _rounded(factor * np.asarray(value)) for key, value in values.items()}
    return Move(weight * abs(math.log(factor)), change)


def _rounded(values: npt.ArrayLike, digits: int = 2, whole: bool = False) -> Any:
    """So that what is shown is what was tried. Unless `whole`, equal entries become one number."""
    rounded = np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)
    return rounded.tolist() if whole or np.ptp(rounded) else float(rounded.flat[0])
