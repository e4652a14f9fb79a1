"""The floor of a companion proof: the sum of an impulse response, on one stated plant.

Errors that take the sign of the response, again and again, drive the output to that sum. Nothing
is lost, every delay is constant, and the errors are scaled down until nothing saturates.
"""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.claims import Floors
from todkit.certifier.checker.companion.cell import Cell, one_plant
from todkit.certifier.checker.companion.responses import Variables
from todkit.certifier.checker.companion.settling import Settling
from todkit.certifier.checker.exact import Rationals, decimals, proposed, require, zeros
from todkit.certifier.checker.lower_bounds.cycle import SOURCES
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.checker.proof.linear_loop import LinearLoop

_ROUNDED_UP = 1 - Fraction(1, 2**48)
"""Takes back the rounding of a sum to a double."""


def check_floor(loop: LinearLoop, record: Mapping[str, Any], horizon: int) -> Floors:
    cell = _stated_plant(loop, record)
    settling, where, firmware = (
        Settling(loop, cell, horizon, Fraction(1)),
        Variables(loop),
        loop.firmware,
    )
    linear, (response,) = settling.proven(None), settling.responses
    total = proposed(response.total)
    # What the sums leave out: the tail, and the last digits of the sampled plant.
    others = zeros(where.count)
    others[where["x"]] = linear.signals[1:] @ cell.mismatch[1:]
    others[where["y"]] = linear.signals @ cell.output_error
    variables = linear.variables.copy()
    variables[where["load"]] = loop.stated.load_varying
    doubt = total @ others + proposed(response.leak) @ variables
    parts = {name: total @ sizes * _ROUNDED_UP for name, sizes in _error_bounds(loop).items()}
    parts["relay"] = (
        proposed(response.variation[:, : len(cell.errors.ripple_sum)])
        @ cell.errors.ripple_sum
        * _ROUNDED_UP
    )
    reached = np.maximum(sum(parts.values()) - doubt, 0)

    equilibrium, unit = cell.equilibrium, loop.plant.sensor_unit
    middle, half = (
        (equilibrium.high + equilibrium.low) / 2,
        (equilibrium.high - equilibrium.low) / 2,
    )
    offsets = equilibrium.y @ equilibrium.maps[0]
    followers, norm, shares = list(firmware.followers), Fraction(0), {}
    errors = zeros(len(followers))
    for setting in [
        middle,
        *(middle + half * np.sign(row) * s for row in offsets for s in (1, -1)),
    ]:
        headroom = loop.actuator_headroom(replace(equilibrium, low=setting, high=setting))
        scale = max(min(1, *(headroom / linear.v)), 0)
        offset = np.maximum(abs(offsets @ setting) - equilibrium.y @ equilibrium.leftover, 0)
        norm = max(norm, scale * max(reached[where["x"]]) * cell.scales[0])
        for k, i in enumerate(followers):
            row = where["y"].start + i
            error = (scale * reached[row] + offset[i] - loop.offset_error[i]) * unit[i]
            errors[k] = max(errors[k], error)
            shares[error] = {name: scale * part[row] for name, part in parts.items()}
            shares[error]["model error"] = offset[i]
    largest = int(np.argmax(reached[where["x"]]))
    sources = shares[max(shares)] if shares else {name: a[largest] for name, a in parts.items()}
    whole = sum(sources.values())
    names = [*SOURCES, *["relay"] * bool(loop.stated.relay.window)] if whole else []
    return Floors(norm, errors, {name: sources.get(name, 0) / whole for name in names})


def _stated_plant(loop: LinearLoop, record: Mapping[str, Any]) -> Cell:
    """One corner, at factors within the tolerance, with the longest latency."""
    stated, whole, corner = loop.stated, Box.of(loop.stated), record["corner"]
    factors = {side: decimals(record, side).item() for side in ("gain", "lags", "dead_time")}
    within = [
        min(getattr(whole, side)) <= a <= max(getattr(whole, side)) for side, a in factors.items()
    ]
    known = type(corner) is int and corner in range(len(stated.models))
    require(known and all(within), "the floor leaves the stated plants")
    gain, lags, dead_time = factors.values()
    box, alone = one_plant(stated, corner, gain, lags, Fraction(1))
    delay = stated.dead_time * dead_time + stated.latency * (not stated.reports)
    timing: dict[str, Any] = {"latency": Fraction(0), "drift": Fraction(0), "max_lost": 0}
    return Cell(loop, box, replace(alone, dead_time=delay, reports=None, **timing))


def _error_bounds(loop: LinearLoop) -> dict[str, Rationals]:
    """Each source's part of each of `Variables`. Lost reports leave their errors behind."""
    firmware, stated, where = loop.firmware, loop.stated, Variables(loop)
    lost = stated.max_lost if stated.reports else 0
    bounds = {name: zeros(where.count) for name in ("deadband", "noise", "rounding", "load")}
    bounds["deadband"][where["held"]] = (lost + 1) * firmware.tables["deadband"]
    bounds["noise"][where["held"]] = (2 * lost + 1) * stated.noise / stated.sensor_unit
    bounds["rounding"][where["held"]] = (2 * lost + 1) * Fraction(stated.whole_readings, 2)
    bounds["rounding"][where["applied"]] = Fraction(firmware.whole_outputs, 2)
    bounds["rounding"][where["carry"]] = Fraction(not firmware.roundoff, 2)
    bounds["load"][where["load"]] = stated.load_varying
    return bounds
