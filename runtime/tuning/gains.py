"""The PID with the least integrated absolute error after a load, at a given peak sensitivity.

A shape is a PID with kp = 1: its integral time, derivative time and filter. The family gives the
largest gain that a shape can have, so the search is over the shapes alone, and has no constraint.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Pid
from todkit.runtime.tuning.family import Family

_DERIVATIVE_PAYS = 0.9
"""A derivative costs a state and passes more noise, so it must cut the error to this share."""

_FILTER_RATIOS = (1.0, 10.0)
"""Of the derivative time to the filter's. More than 10 gains little, and amplifies noise."""

# In radians of the crossover frequency, where the searches start.
_INTEGRAL_TIMES = np.geomspace(0.1, 100, 13)
_DERIVATIVE_TIMES = (0.15, 0.4, 1.0, 2.5, 6.0)
_LONGER = (0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
_NO_PID = 1e3


@dataclass(frozen=True)
class _Search:
    family: Family
    peak: float
    most_gain: float
    sign: float

    def pid(self, shape: Array) -> dict[str, float]:
        """The gains for the logarithms of Ti, and for a PID also of Td and of Td / filter."""
        times = np.exp(np.clip(shape, -60, 60))
        unit = {"kp": self.sign, "ki": self.sign / times[0]}
        filter, direct = 0.0, 1.0
        if len(shape) > 1:
            unit["kd"] = self.sign * times[1]
            filter = times[1] / np.clip(times[2], *_FILTER_RATIOS)
            direct += times[1] / (filter + self.family.period)
        law = self.family.law(**unit, filter=filter)
        factor = self.family.largest_factor(law, self.peak, self.most_gain / direct)
        return {key: factor * gain for key, gain in unit.items()} | {"filter": filter}

    def cost(self, shape: Array) -> float:
        """The logarithm of the load's error."""
        pid = self.pid(shape)
        if not pid["ki"]:
            return _NO_PID
        return math.log(self.family.load_error(self.family.law(**pid), pid["ki"]))

    def best(self, starts: Array) -> tuple[float, Array]:
        from scipy.optimize import minimize

        shape = min(starts, key=self.cost)
        if self.cost(shape) == _NO_PID:
            return _NO_PID, shape
        # The cost has a ridge where two frequencies touch the limit, and a simplex may stall on it.
        for step in (0.4, -0.15)[: len(shape)]:
            simplex = shape + step * np.eye(len(shape) + 1, len(shape), -1)
            options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.001, "maxfev": 120}
            shape = minimize(self.cost, shape, method="Nelder-Mead", options=options).x
        return self.cost(shape), shape


def best_pid(
    family: Family, peak: float, most_gain: float = math.inf, derivative: bool = True
) -> Pid | None:
    """None if no PID is found within `peak`. `most_gain` bounds the response to a step of y."""
    unit = 1 / family.crossover()
    starts = np.log(unit * _INTEGRAL_TIMES)[:, None]
    times = product(unit * _INTEGRAL_TIMES[2::2], unit * np.array(_DERIVATIVE_TIMES), (2, 9))
    wider = np.log(list(times))
    found = []
    for sign in (1.0, -1.0):
        search = _Search(family, peak, most_gain, sign)
        found.append((*search.best(starts), search))
        if derivative:
            cost, shape = search.best(wider)
            found.append((cost - math.log(_DERIVATIVE_PAYS), shape, search))
    cost, shape, search = min(found, key=lambda each: each[0])
    if cost >= _NO_PID:
        return None
    # The best shape often has just one gain left that keeps to the peak, and on the finer family
    # none. A longer integral time opens that gap again.
    expected, finer = abs(search.pid(shape)["kp"]), replace(search, family=family.finer)
    for longer in _LONGER:
        gains = finer.pid(shape + longer * np.eye(len(shape))[0])
        if abs(gains["kp"]) > expected / 2:
            break
    if not gains["kp"]:
        return None
    return Pid(**{key: float(f"{gain:.4g}") for key, gain in gains.items() if gain})
