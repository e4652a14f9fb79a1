"""Loops as their owners state them: a set point, a load, and a start that saturates.

Each is drawn with readings and inputs near 1 and time in periods, tuned by a textbook rule, and
then given units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falsification.designs.case import FORMATS, Case

SEVERAL_SENSORS = ("servo", "tanks")
KINDS = ("lag", "two lags", "servo", "integrator", "unstable", "tanks", "wrap", "lag", "discrete")

_PERIODS = (0.01, 0.05, 0.2, 1.0)


@dataclass(frozen=True)
class Doubt:
    """For a plant with a tolerance: a gentler tuning, a larger actuator, and always some noise."""

    dead_time: float
    """In periods."""
    period: float | None = None


@dataclass
class _Draft:
    plant: dict[str, Any]
    controller: dict[str, Any]
    holding: float
    """The input that holds a target of 1, in the units of the plant's keys."""
    sensors: int = 1
    followers: int = 1
    knows_state: bool = False
    speeds: list[float] = field(default_factory=lambda: [1.0])
    """The size of each reading."""


@dataclass(frozen=True)
class _Units:
    period: float
    y: float
    u: float
    late: float
    """Periods from a reading to its effect, at worst."""
    corners: bool
    haste: float
    """Above 1, the loop is tuned for less delay than it has, and overshoots."""

    @property
    def lag(self) -> float:
        return self.late / self.haste


def random_case(seed: int) -> Case:
    """Each 36 seeds in a row hold every mix of kind and format."""
    rng = np.random.default_rng([1, seed])
    keys = random_keys(rng, FORMATS[seed % 4], KINDS[seed % len(KINDS)], {})
    return Case(keys | {"name": f"everyday{seed}"})


def random_keys(
    rng: np.random.Generator,
    fmt: str,
    kind: str,
    link: Mapping[str, Any],
    doubt: Doubt | None = None,
) -> dict[str, Any]:
    """Tuned for this link, whose latency is in periods."""
    if kind == "discrete" and ("latency" in link or "drift" in link):
        kind = "lag"
    delays = [0, 0, 1] if kind == "discrete" else [0, 0, 0, 0.3, 1, 1.6]
    delays = delays[: 2 if "max_lost" in link else 4 if link else None]
    dead = float(rng.choice(delays)) if doubt is None else doubt.dead_time
    late = dead + 0.5 + link.get("latency", 0) + link.get("max_lost", 0)
    y, u = (float(a) for a in rng.choice([1, 10, 200], 2))
    corners, haste = rng.random() < (0.15 if link else 0.3), rng.choice([1, 1, 1.8])
    corners &= not (kind in SEVERAL_SENSORS and "latency" in link)  # slow to certify
    period = float(rng.choice(_PERIODS))
    if doubt is not None:
        period, haste, corners = doubt.period or period, haste**0.3, corners and kind == "lag"
    units = _Units(period, y, u, late, corners, haste)
    draft = {"servo": _servo, "tanks": _tanks}.get(kind, _pid_loop)(rng, kind, units)
    plant = {"time": "continuous", "period": units.period} | draft.plant
    plant |= {"dead_time": round(dead * units.period, 12)} if dead else {}

    sizes, wraps = y * np.array(draft.speeds), kind == "wrap"
    count = sizes / rng.choice([250, 2000] if fmt == "q15" else [250, 2000, 50000])
    ideal = fmt[0] == "f" and rng.random() < 0.4
    follows = np.arange(draft.sensors) < draft.followers
    offset = sizes * follows * rng.choice([0, 0, 0.1234])
    sensors: dict[str, Any] = {"offset": offset} | ({} if ideal else {"resolution": count})
    if wraps:
        sensors["wrap"] = 2 * y
    else:
        top = rng.choice([1.25, 4, 4])
        sensors |= {"min": offset - sizes * rng.choice([1.5, 4]), "max": offset + sizes * top}
    if rng.random() < 0.7 or doubt:
        sensors["noise"] = count * rng.choice([0.5, 2])

    # The loads, and the ends of the range about what the targets need.
    one_sided = draft.holding > 0 and rng.random() < 0.7
    load = u * rng.choice([0.03, 0.1])
    low, high = (0.5, 1.0) if one_sided else (-1.0, 1.0) if wraps else (rng.choice([-1, 0]), 1.0)
    most = (
        abs(draft.holding)
        * (rng.choice([1.5, 2.0]) if draft.holding > 0 else rng.choice([1.8, 3.0]))
        + load
    )
    most = most if draft.holding else u * rng.choice([0.3, 1.0])
    most *= 1 if doubt is None else 1.4
    ends = np.array([0 if one_sided else -most * rng.choice([0.9, 1]), most])
    shift = u * rng.choice([0, 0, 0.4321])
    actuators = {"offset": shift, "min": ends[0] + shift, "max": ends[1] + shift}
    if not ideal and rng.random() < 0.8:
        actuators["resolution"] = u / rng.choice([250, 1000])
    loads: dict[str, Any] = {}
    if rng.random() < 0.93:
        loads["steady"] = load if rng.random() < 0.6 else {"min": -load, "max": 0.2 * load}
    if rng.random() < (0.7 if doubt else 0.4):
        loads["varying"] = load / 10

    targets = {"min": offset[follows] + low * y, "max": offset[follows] + high * y}
    targets |= {"sensors": list(range(1, draft.followers + 1))}
    if rng.random() < 0.2:
        targets["slew"] = y / units.period * rng.choice([0.0003, 0.01, 0.2])
    lower = float(rng.choice([0, 0.02, 0.05, 0.1]))
    trigger = {"lower": lower, "deadband": count * rng.choice([0, 1, 3])}
    trigger |= {"upper": lower + rng.choice([0.02, 0.08])} if draft.sensors > 1 else {}
    if draft.controller.get("law") == "switching":
        draft.controller["breakpoints"] = [(trigger["upper"] + lower) / 2]
    if draft.knows_state and link.get("bus") != "can" and rng.random() < 0.4:
        trigger["hold"] = "model"
    box = rng.choice([0, 0.1, 0.9] if wraps else [0, 0.1])
    return {
        "plant": plant,
        "controller": draft.controller,
        "trigger": trigger,
        "sensors": sensors,
        "actuators": actuators,
        "target": {"format": fmt},
        "scenario": {"start_box": box * y},
        **({"setpoint": targets} if one_sided or rng.random() < 0.9 else {}),
        **({"disturbance": loads} if loads else {}),
    }


def _pid_loop(rng: np.random.Generator, kind: str, units: _Units) -> _Draft:
    """A transfer function under Skogestad's rule."""
    T, gain = units.period, units.y / units.u
    slow, fast = rng.uniform(8, 25) + 2 * units.late, rng.uniform(1.5, 4)
    second = kind == "two lags" or (kind in ("integrator", "wrap") and rng.random() < 0.6)
    derivative = rng.random() < (0.6 if second else 0.15)
    horizon = 2 * (units.lag + fast * second * (not derivative)) + rng.uniform(1.5, 4)
    pole = {"integrator": 0, "wrap": 0, "unstable": -0.25}.get(kind, 1)
    denominator = np.polymul([slow * T, pole], [fast * T, 1] if second else [1])
    numerator = np.array([gain])
    if kind == "two lags" and rng.random() < 0.3:
        numerator = gain * np.array([rng.uniform(-0.3, 1) * T, 1])
    plant: dict[str, Any] = {}
    if kind == "discrete":
        kept = np.exp(-1 / slow)
        plant["time"], numerator, denominator = "discrete", numerator * (1 - kept), [1, -kept]
    plant |= {"numerator": list(numerator), "denominator": list(denominator)}
    if units.corners:
        other = np.array(denominator) * [1 if plant.get("time") else 1.15, *[1] * (1 + second)]
        zeros = numerator * [*[1.4] * (len(numerator) - 1), 1]
        plant["corners"] = [{"numerator": list(zeros * 0.88), "denominator": list(other)}]

    kp = slow / horizon / gain
    pid = {"kp": kp}
    if rng.random() < 0.8:
        pid["ki"] = kp / (min(slow if pole > 0 else np.inf, 4 * horizon) * T / units.haste)
    if derivative:
        lead = fast * T * (1 if second else 0.2)
        pid |= {"kd": kp * lead, "filter": lead * rng.choice([0.3, 0.6])}
    return _Draft(plant, {"pid": pid}, pole * units.u, knows_state=not second)


def _servo(rng: np.random.Generator, kind: str, units: _Units) -> _Draft:
    """Position and speed, on a spring or free, under any law. Only the position has a target."""
    w = 1 / (2 * units.lag + rng.uniform(3, 6)) / units.period
    spring, drag = rng.choice([0, 0.3]) * w**2, rng.uniform(0.5, 1) * w
    push = 0.3 * w**2 * units.y / units.u
    plant: dict[str, Any] = {"A": [[0, 1], [-spring, -drag]], "B": [[0], [push]]}
    if units.corners:
        plant["corners"] = [
            {"A": [[0, 1], [-1.1 * spring, -0.8 * drag]], "C": [[1.03, 0], [0, 0.9]]}
        ]
    K = np.array([[w**2 - spring, 1.8 * w - drag]]) / push
    law = str(rng.choice(["single", "scheduled", "switching"]))
    gains = [K] if law == "single" else [K, 1.25 * K]
    controller: dict[str, Any] = {"law": law, "feedback": "negative", "gains": gains}
    if rng.random() < 0.5:
        controller["dynamics"] = _integrators(np.eye(1, 2), K[:, :1] * w / 6)
    holding = spring / push * units.y
    return _Draft(plant, controller, holding, 2, knows_state=True, speeds=[1, float(f"{w:.1g}")])


def _tanks(rng: np.random.Generator, kind: str, units: _Units) -> _Draft:
    """Two lags, of which one drains into the other, each with a pump and a target."""
    rates = 1 / (rng.uniform(10, 25, 2) + 2 * units.late) / units.period
    A = np.diag(-rates) + np.array([[0, 0], [0.1 * rates[1], 0]])
    B = np.diag(rates) * units.y / units.u
    plant: dict[str, Any] = {"A": A, "B": B}
    if units.corners:
        plant["corners"] = [{"B": B * [0.9, 1.1], "C": np.diag([1.05, 0.97])}]
    K = np.linalg.inv(B) / (2 * units.lag + rng.uniform(2, 4)) / units.period
    controller: dict[str, Any] = {"law": "single", "feedback": "negative", "gains": [K]}
    if not units.late > 2 and rng.random() < 0.6:
        controller["dynamics"] = _integrators(np.eye(2), K * rates)
    return _Draft(plant, controller, units.u, 2, 2, knows_state=True, speeds=[1, 1])


def _integrators(of: np.ndarray, gains: np.ndarray) -> dict[str, Any]:
    zero = np.zeros((len(of), len(of)))
    return {"time": "continuous", "A": zero, "B": of, "C": gains, "antiwindup": "automatic"}
