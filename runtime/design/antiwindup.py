"""How fast a PID's integral unwinds while the output saturates, where the design does not say.

The usual rate is 2 ki / kp. Doubt about the plant can need another for a proof from any start, so
a design that states a tolerance or takes reports gets the rate that suits a circle criterion best.
The test uses no solver and picks from a short list, so the header is the same on every machine.
"""

from itertools import product

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design.link import DesignTables

_MULTIPLES = (2.0, 1.5, 2.5, 3.5, 5.0, 8.0)
"""Of ki / kp, the usual one first."""
_AMPLE = 0.85
"""A loop gain that leaves the proof enough for all that this test leaves out."""
_ANGLES = np.geomspace(1e-6, np.pi, 200)
_BALANCES = np.geomspace(1 / 30, 30, 41)


def default_rate(design: DesignTables) -> float:
    """In 1/s, for a design whose `controller.pid` has an integral. At most one over the period."""
    pid, plant, fastest = design.controller.pid, design.plant, 1 / design.plant.period
    assert pid is not None
    if not pid.kp:
        return fastest
    rates = [min(multiple * abs(pid.ki / pid.kp), fastest) for multiple in _MULTIPLES]
    doubted = plant.tolerance is not None or design.link.kind.reporting
    if not doubted or plant.time == "discrete" or plant.B.shape[1] * len(plant.C) > 1:
        return rates[0]
    with np.errstate(all="ignore"):
        gains = np.nan_to_num(_loop_gains(design, np.array(rates)), nan=np.inf).round(2)
    # No rate gives an unstable or integrating plant a proof from any start.
    return rates[int(np.argmin(np.maximum(gains, _AMPLE))) if gains.min() < 1 else 0]


def _loop_gains(design: DesignTables, rates: Array) -> Array:
    """For each rate, the worst gain over the stated plants of the loop that joins saturation with
    the trigger's relative error and the readings' age. Below 1, the small-gain theorem applies.

    Saturation takes v / 2 + q, with |q| <= |v| / 2.
    """
    pid, plant, link = design.controller.pid, design.plant, design.link
    assert pid is not None
    period, z = plant.period, np.exp(1j * _ANGLES)
    slope, share = pid.kd / (pid.filter + period), period / (pid.filter + period)
    law = pid.kp + pid.ki * period / (z - 1) + slope * (z - 1) / (z - 1 + share)
    unwinding = rates[:, None] * period / (z - 1)
    age = (link.max_lost + link.latency / period) / 2
    error = design.trigger.lower * design.trigger.weight[0] + age * np.abs(z - 1)
    worst = np.zeros(len(rates))
    factors = plant._vertices() or [(1.0, 1.0, 1.0)]
    for corner, (gain, lags, dead_time) in product(range(1 + len(plant.corners)), factors):
        model = plant._at(corner, gain, lags, dead_time, None)
        s = 1j * _ANGLES[:, None, None] / period
        response = (model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B[None]))[
            :, 0, 0
        ]
        response = response * np.exp(-1j * _ANGLES * (float(model.delay) + age + 0.5))
        around = 2 + unwinding + law * response
        v_from_q, v_from_error = (law * response - unwinding) / around, -law / around
        y_from_q, y_from_error = response * (v_from_q - 1), response * v_from_error
        balance = _BALANCES[:, None, None] / abs(pid.kp)
        a, b = v_from_q, v_from_error * balance
        c, d = error * y_from_q / balance, error * y_from_error
        # The larger singular value of [[a, b], [c, d]].
        squares = sum(np.abs(each) ** 2 for each in (a, b, c, d))
        spread = np.sqrt(np.maximum(squares**2 - 4 * np.abs(a * d - b * c) ** 2, 0))
        worst = np.maximum(worst, np.sqrt((squares + spread) / 2).max(axis=2).min(axis=0))
    return worst
