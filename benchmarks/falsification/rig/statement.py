"""The world as a design's keys state it, read apart from todkit's own `Design`.

A value that todkit drops or misreads on the way to its certificate then shows as a breach.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg

from todkit.runtime import design
from todkit.runtime.arrays import Array
from todkit.runtime.design.values import matrix

Keys = Mapping[str, Any]
"""The tables of a design file, with no file names in them."""


_SECONDS = {"ms": Fraction(1, 1000), "s": 1, "min": 60, "h": 3600}
_DOUBTS = ("gain", "lags", "dead_time")


class Plant(NamedTuple):
    """One of those that are stated."""

    model: Array
    """[A, B, W]."""
    C: Array
    dead_time: Fraction
    name: str


class Channels:
    """Sensors or actuators. Ends include the offset, and are infinite where none is stated."""

    def __init__(self, keys: Keys, count: int) -> None:
        self.offset = each(keys, "offset", count)
        reach = each(keys, "range", count, np.inf)
        self.low = each(keys, "min", count) if "min" in keys else self.offset - reach
        self.high = each(keys, "max", count) if "max" in keys else self.offset + reach
        self.resolution = each(keys, "resolution", count) if "resolution" in keys else None
        self.noise, self.wrap = each(keys, "noise", count), each(keys, "wrap", count)


class Statement:
    """x' = A x + B u + W load and y = C x, in deviations. Times are in periods."""

    def __init__(self, keys: Keys) -> None:
        plant, link = keys["plant"], keys.get("link", {})
        loads, targets = keys.get("disturbance", {}), keys.get("setpoint")
        self.continuous, self.period = plant["time"] == "continuous", float(_time(plant["period"]))
        plant = {**plant, "period": self.period}
        stated = [plant, *({**plant, **corner} for corner in plant.get("corners", ()))]
        fraction = "numerator" in plant
        models = [_realised(one, plant) if fraction else _matrices(one) for one in stated]
        (self.states, inputs), sensors = models[0][1].shape, len(models[0][2])
        W = _columns(loads["matrix"], self.states) if "matrix" in loads else None
        self.models = np.array(
            [np.hstack([A, B, *[B if W is None else W] * bool(loads)]) for A, B, _ in models]
        )
        self._loads_add_to_u = W is None
        self._integrators = [_integrators(one) if fraction else 0 for one in stated]
        self.tolerance = np.array([plant.get("tolerance", {}).get(key, 0) for key in _DOUBTS])
        self.outputs = np.array([C for _, _, C in models])
        self.noise_matrix = _columns(plant.get("noise_matrix", np.eye(sensors)), sensors)
        self.performance_matrix = matrix(plant.get("performance_matrix", np.eye(self.states)))
        self.sensors = Channels(keys.get("sensors", {}), sensors)
        self.actuators = Channels(keys.get("actuators", {}), inputs)

        count, steady = self.models.shape[2] - self.states - inputs, loads.get("steady", 0)
        ends = steady if isinstance(steady, Mapping) else {"min": -np.array(steady), "max": steady}
        self.steady = np.array([each(ends, end, count) for end in ("min", "max")])
        self.varying = each(loads, "varying", count)
        names = list(keys.get("sensors", {}).get("names", ()))
        following = [] if targets is None else targets.get("sensors", [1])
        self.followers = [names.index(s) if isinstance(s, str) else s - 1 for s in following]
        self.targets = np.array([each(targets or {}, e, len(following)) for e in ("min", "max")])
        self.slew = each(targets or {}, "slew", len(following), np.inf) * self.period

        period, drift = _time(self.period), _written(link.get("drift", 0))
        self.max_lost, self.bus = link.get("max_lost", 0), link.get("bus", "serial")
        self.dead_time = _time(plant.get("dead_time", 0)) / period
        self.latency = _time(link.get("latency", 0)) / period
        """Of u. That of a report is in `reports`."""
        self.window = _time(keys.get("actuators", {}).get("window", 0)) / period
        self.deadband = each(keys.get("trigger", {}), "deadband", sensors)
        self.safe = each(keys.get("actuators", {}), "safe", inputs, self.actuators.offset)

        def samples(given: int | str) -> Fraction:
            return _time(given) / period if isinstance(given, str) else Fraction(given)

        self.reports: dict[str, Fraction] = {}
        timeout = samples(link.get("timeout", 100))
        if self.bus == "reports":
            interval, heartbeat = (
                _time(link.get("interval", self.period)),
                samples(link["heartbeat"]),
            )
            self.reports = {"interval": interval / period, "heartbeat": heartbeat}
            self.reports["latency"], self.latency = self.latency, Fraction(0)
            silence = ((self.max_lost + 2) * heartbeat + self.reports["latency"]) * (1 + drift)
            timeout = timeout if "timeout" in link else silence + 3  # at least the default
        self.timeout = math.ceil(timeout)
        self.shortest, self.longest = 1 / (1 + drift), 1 / (1 - drift)
        self.input_delay: int = plant.get("input_delay", 0)
        """Unlike the dead time, these samples stretch with the clock."""
        late = self.dead_time * (1 + _written(self.tolerance[2])) + self.latency
        self.history = self.input_delay + math.ceil(late / self.shortest)
        self.start_box = each(keys.get("scenario", {}), "start_box", self.states, 1)
        self.start_box[1:] *= not fraction

    def plant(self, weights: Array, at: Array | tuple[float, ...] = (0, 0, 0)) -> Plant:
        """This mix of the corners, `at` from -1 to 1 of the tolerance on gain, lags and dead time.

        With m integrators G(s) becomes gain lags^m G(lags s), which keeps the steady gain or slope.
        """
        gain, lags, _ = factors = 1 + self.tolerance * at
        n, nu = self.states, len(self.safe)
        models = self.models / lags
        models[:, :, n:] *= lags ** np.array(self._integrators)[:, None, None]
        models[:, :, n : None if self._loads_add_to_u else n + nu] *= gain
        dead_time = self.dead_time * (1 + _written(self.tolerance[2]) * _written(at[2]))
        name = f"mix {weights.round(3).tolist()}"
        name += f", {', '.join(_DOUBTS)} times {factors.round(3).tolist()}" * bool(
            self.tolerance.any()
        )
        return Plant(
            np.tensordot(weights, models, 1),
            np.tensordot(weights, self.outputs, 1),
            dead_time,
            name,
        )

    def holds(self, model: Array, times: Array) -> Array:
        """[A, B, W] over each of these times. A discrete plant knows only the whole period."""
        n, width = model.shape
        if not self.continuous:
            return np.where(times[:, None, None] == 1, model, np.nan)
        M = np.vstack([model * self.period, np.zeros((width - n, width))])
        # Balancing leaves one-way couplings alone, so the inputs' units come out first.
        _, (scale, _) = linalg.matrix_balance(M[:n, :n], permute=False, separate=True)
        sizes = np.abs(M[:n, n:] / scale[:, None]).max(axis=0, initial=0)
        scale = np.concatenate([scale, 1 / np.where(sizes > 0, sizes, 1)])
        held = linalg.expm(times[:, None, None] * (M * scale / scale[:, None]))
        return np.asarray((held * scale[:, None] / scale)[:, :n])

    def turns(self) -> Array:
        """For each sensor that wraps, what a whole turn adds to x."""
        n, wrap = self.states, self.sensors.wrap
        rows = np.vstack([self.models[0, :, :n] - np.eye(n) * (not self.continuous), *self.outputs])
        wanted = np.vstack([np.zeros((n, len(wrap))), *[np.diag(wrap)] * len(self.outputs)])
        return np.asarray(np.linalg.lstsq(rows, wanted[:, wrap > 0])[0].T)


def each(keys: Keys, key: str, count: int, default: float | Array = 0.0) -> Array:
    return np.zeros(count) + keys.get(key, default)


def _written(number: float) -> Fraction:
    return Fraction(repr(float(number)))


def _time(given: float | str) -> Fraction:
    number, unit = given.split() if isinstance(given, str) else (given, "s")
    return _written(float(number)) * _SECONDS[unit]


def _integrators(keys: Keys) -> int:
    return int(np.flatnonzero(keys["denominator"][::-1])[0]) * (keys["time"] == "continuous")


def _columns(given: object, rows: int) -> Array:
    return matrix(given).reshape(rows, -1)


def _matrices(keys: Keys) -> tuple[Array, Array, Array]:
    A = matrix(keys["A"])
    return A, _columns(keys["B"], len(A)), matrix(keys.get("C", np.eye(len(A))))


def _realised(keys: Keys, nominal: Keys) -> tuple[Array, Array, Array]:
    """In the states that the manual describes. Only their scales, which it leaves open, are
    todkit's."""
    discrete = keys["time"] == "discrete"
    b, a = (
        Polynomial(keys[key][::-1])(Polynomial([discrete, 1])).coef
        for key in ("numerator", "denominator")
    )
    if b[0] == 0 or (discrete and keys["denominator"][-1] == 0):
        raise ValueError(
            "a zero at the origin, or a delay in the denominator, is not supported here"
        )
    chosen = design.Plant(
        **{key: nominal[key] for key in ("time", "period", "numerator", "denominator")}
    )
    scale, n = np.cumprod([1, *np.diagonal(chosen.A, 1)]), len(a) - 1
    A = np.vstack([np.eye(n - 1, n, 1), -a[:-1] / a[-1]]) + discrete * np.eye(n)
    B, C = np.eye(n)[:, -1:] * b[0] / a[-1], np.pad(b, (0, n - len(b)))[None] / b[0]
    return A * scale / scale[:, None], B / scale[:, None], C * scale
