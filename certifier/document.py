"""The certificate as it is stored: JSON that holds all the checker needs besides the header."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.claims import Proven
from todkit.certifier.checker.exact import rationals
from todkit.certifier.checker.plant.sampling import zero_order_hold
from todkit.certifier.checker.proof.linear_loop import CERTIFICATE_VERSION, LinearLoop
from todkit.runtime.design import Corner, Design, Plant
from todkit.runtime.links import rules_of
from todkit.runtime.output import MARK
from todkit.runtime.rounding.flashed import Flashed


def may_saturate(design: Design) -> bool:
    """Without a key for everyday loops, the claims are that nothing saturates."""
    stated = [design.setpoint, design.disturbance, design.controller.pid, design.antiwindup]
    stated += [design.sensors.wrap, design.sensors.min, design.sensors.max]
    stated += [design.actuators.min, design.actuators.max]
    return any(key is not None for key in stated) or design.plant.is_transfer_function


def plant_record(flashed: Flashed) -> dict[str, Any]:
    """All that the proof assumes about the world outside the chips."""
    design, plant, link = flashed.design, flashed.design.plant, flashed.design.link
    record: dict[str, Any] = {
        "time": plant.time,
        "period": plant.period,
        "models": _models(design),
        "C": plant.C.tolist(),
        "noise_matrix": plant.noise_matrix.tolist(),
        "performance_matrix": plant.performance_matrix.tolist(),
        "input_delay": plant.input_delay,
        "dead_time": plant.dead_time,
        "link": {"latency": link.latency, "drift": link.drift, "max_lost": link.max_lost},
        "sensors": {
            "unit": flashed.sensors.unit.tolist(),
            "whole": flashed.sensors.whole,
            "offset": design.sensors.offset.tolist(),
            "noise": design.sensors.noise.tolist(),
        },
        "actuators": {
            "unit": flashed.actuators.unit.tolist(),
            "offset": design.actuators.offset.tolist(),
        },
        "start_box": design.scenario.start_box.tolist(),
    }
    if (ends := _actuator_ends(design)) is not None:
        record["actuators"]["ends"] = ends
    record["link"] |= rules_of(design).record(design)
    if (box := plant.tolerance) is not None:
        counts = {plant.integrator_count(k) * bool(box.lags) for k in range(len(design.sampled))}
        record["tolerance"] = {
            **{"gain": box.gain, "lags": box.lags, "dead_time": box.dead_time},
            "integrators": counts.pop() if len(counts) == 1 else None,
            "loads_at_input": design.disturbance is not None and design.disturbance.matrix is None,
        }
    if link.kind.reporting:
        record["link"]["reports"]["deadband"] = design.trigger.deadband.tolist()
    if design.relay is not None:
        record["actuators"]["relay"] = design.relay._asdict()
    for table, units in (("sensors", design.sensors.units), ("actuators", design.actuators.units)):
        if any(units):
            record[table]["labels"] = list(units)
    if (loads := design.disturbance) is not None:
        bounds = {"min": loads.lowest, "max": loads.highest, "varying": loads.varying}
        record["disturbance"] = {key: values.tolist() for key, values in bounds.items()}
        if plant.time == "continuous" and loads.varying.any():
            record["disturbance"]["within_sample"] = True
    if (targets := design.setpoint) is not None:
        record["setpoint"] = {"min": targets.min.tolist(), "max": targets.max.tolist()}
    if plant.is_transfer_function:
        record["start_shape"] = np.eye(design.state_count)[0].tolist()
    if may_saturate(design):
        record["may_saturate"] = True
    return record


def _models(design: Design) -> list[dict[str, Any]]:
    plant, n, models = design.plant, design.state_count, []
    stated: list[Plant | Corner] = [plant, *plant.corners]
    for model, W in zip(stated, design.load_matrices, strict=True):
        AB = np.hstack([model.A, model.B])
        if plant.time == "continuous":
            held = zero_order_hold(rationals(AB.tolist(), -1, -1), _written(plant.period))
            AB = held.astype(np.float64)
        matrices = {"A": model.A, "B": model.B, "sampled_A": AB[:, :n], "sampled_B": AB[:, n:]}
        matrices |= {} if np.array_equal(model.C, plant.C) else {"C": model.C}
        matrices |= {} if design.disturbance is None else {"W": W}
        models.append({key: M.tolist() for key, M in matrices.items()})
    return models


def _actuator_ends(design: Design) -> list[list[float]] | None:
    """As the doubles whose decimals are nearest to the stated ends, from outside."""
    table = design.actuators
    if table.lowest is None or table.highest is None:
        return None
    if table.range is None:
        return [table.lowest.tolist(), table.highest.tolist()]
    ends = []
    for sign in (-1, 1):
        exact = [
            _written(a) + sign * _written(b) for a, b in zip(table.offset, table.range, strict=True)
        ]
        short = [sign * (_written(float(end)) - end) < 0 for end in exact]
        nearest = np.array(exact, dtype=np.float64)
        ends.append(np.where(short, np.nextafter(nearest, sign * np.inf), nearest).tolist())
    return ends


def figures_record(loop: LinearLoop, proven: Proven) -> dict[str, Any]:
    """The proven figures, each rounded the safe way, with a margin for another machine."""
    margin, start = 1 + Fraction(3, 10**5), proven.start

    def up(values: Iterable[Fraction]) -> tuple[float, ...]:
        return tuple(_digits(a * margin, 5, ROUND_CEILING) for a in values)

    def down(values: Iterable[Fraction], digits: int = 5) -> tuple[float, ...]:
        return tuple(_digits(a / margin, digits, ROUND_FLOOR) for a in values)

    figures: dict[str, Any] = {
        "decay_rate": float(1 - _written(down([1 - proven.decay_rate], 4)[0])),
        **({} if proven.l2_gain is None else {"l2_gain": up([proven.l2_gain])[0]}),
        "ultimate_bound": up([proven.ultimate_bound])[0],
        "state_bounds": up(proven.state_bounds),
        "start_region": down(start.box),
        "start_box_inside": start.box_inside,
    }
    if proven.between_samples is not None:
        figures["between_samples"] = up(proven.between_samples)
    if loop.plant.may_saturate:
        figures |= {"readings_proven": start.readings_proven, "any_start": proven.any_start}
    if len(proven.tracking_error):
        step = None if start.setpoint_step is None else down([start.setpoint_step])[0]
        figures |= {"tracking_error": up(proven.tracking_error), "setpoint_step": step}
    if proven.reports_per_day is not None:
        figures["reports_per_day"] = proven.reports_per_day
    if start.first_step is not None:
        figures["first_step"] = down([start.first_step])[0]
    if (floors := proven.floors) is not None:
        figures["ultimate_bound_floor"] = down([floors.ultimate_bound], 4)[0]
        if len(floors.tracking_error):
            figures["tracking_error_floor"] = down(floors.tracking_error, 4)
        if shares := sorted(floors.contributions.items(), key=lambda each: -each[1]):
            figures["contributions"] = {k: round(float(a), 2) for k, a in shares if round(a, 2)}
    return figures


def certificate_text(status: str, parts: Mapping[str, Any]) -> str:
    """JSON with each row of numbers on one line."""
    record = {"generator": MARK, "version": CERTIFICATE_VERSION, "status": status, **parts}
    text = json.dumps(record, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+\d\s.,e]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def _written(number: float) -> Fraction:
    return Fraction(repr(float(number)))


def _digits(number: Fraction, count: int, rounding: str) -> float:
    rounded = Context(prec=count, rounding=rounding).divide(number.numerator, number.denominator)
    return (
        max(float(rounded), 1e-300) if number > 0 and rounding == ROUND_CEILING else float(rounded)
    )
