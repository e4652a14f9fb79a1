"""What a certificate says about the world outside the chips, as exact numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from todkit.certifier.checker.exact import Rationals, Rejected, decimals, field, require, zeros
from todkit.certifier.checker.plant.sampling import matches, zero_order_hold

_MOST_STATES = 64
_MOST_MODELS = 65
_MOST_DELAY = 256
_MOST_LOST = 200


class Tolerance(NamedTuple):
    """The shares by which a plant that stays the same may be off. See `tolerance.py`."""

    gain: Fraction = Fraction(0)
    lags: Fraction = Fraction(0)
    dead_time: Fraction = Fraction(0)
    integrators: int = 0
    loads_at_input: bool = False
    """The loads add to u, and so share its gain."""


class Reports(NamedTuple):
    """The rule of a sensor that reports on change, in seconds and in the plant's units."""

    interval: Fraction
    heartbeat: Fraction
    deadband: Rationals


class Relay(NamedTuple):
    """In samples. All are 0 if the actuators are no relays."""

    window: int = 0
    min_on: int = 0
    min_off: int = 0


@dataclass(frozen=True)
class Statement:
    """x' = A x + B u + W load, y = C x + noise_matrix w: deviations, in the plant's units."""

    continuous: bool
    period: Fraction
    models: list[Rationals]
    """[A, B, W] of the nominal plant and of each corner."""
    outputs: list[Rationals]
    """The C of each."""
    noise_matrix: Rationals
    performance_matrix: Rationals
    input_delay: int
    dead_time: Fraction
    latency: Fraction
    drift: Fraction
    skew: Fraction
    """Each reading is taken up to this long after the sample, and before that sample's u acts."""
    max_lost: int
    partial_loss: bool
    """A lost sample may still deliver some of its readings."""
    load_low: Rationals
    load_high: Rationals
    load_varying: Rationals
    load_within_sample: bool
    """The varying load may change at any time. Else it is constant within each sample."""
    sensor_unit: Rationals
    sensor_offset: Rationals
    noise: Rationals
    whole_readings: bool
    actuator_unit: Rationals
    actuator_offset: Rationals
    actuator_ends: Rationals | None
    """The lowest and the highest output that the hardware takes, offsets included."""
    targets: Rationals
    """The lowest and the highest of each, offsets included."""
    start_box: Rationals
    start_shape: Rationals
    """The start region is a multiple of this box."""
    may_saturate: bool
    """The claims need not exclude saturation."""
    sensor_labels: tuple[str, ...]
    actuator_labels: tuple[str, ...]
    """The name of each channel's unit, or "". They only serve the wording."""
    tolerance: Tolerance
    reports: Reports | None
    """If there is one, `latency` and `max_lost` are those of each sensor's reports."""
    relay: Relay

    @property
    def states(self) -> int:
        return len(self.start_box)

    @property
    def periods(self) -> tuple[Fraction, Fraction]:
        """The shortest and the longest time between two readings."""
        return self.period / (1 + self.drift), self.period / (1 - self.drift)


def read_statement(plant: Mapping[str, Any], ny: int, nu: int, nt: int, version: int) -> Statement:
    """Version 1 speaks of the sampled corners alone, so they are read as a discrete plant."""
    nx = field(plant, "C", ny, -1).shape[1]
    require(0 < nx <= _MOST_STATES, "the plant has no states, or too many")
    require(0 < len(plant["models"]) <= _MOST_MODELS, "the plant has no models, or too many")
    require(plant["time"] in ("continuous", "discrete"), "the plant's time is of no known kind")
    _check_fields(plant, nt, version)
    if version == 1:
        plant = {**plant, **_PERFECT_TIMING}
    sensors, actuators, link = plant["sensors"], plant["actuators"], plant["link"]
    loads = plant.get("disturbance", dict.fromkeys(("min", "max", "varying"), ()))
    targets = plant["setpoint"] if nt else dict.fromkeys(("min", "max"), ())
    nw, period = len(loads["min"]), decimals(plant, "period").item()
    units = decimals(sensors, "unit", ny), decimals(actuators, "unit", nu)
    require(min(period, *units[0], *units[1]) > 0, "the period or a unit is not positive")
    continuous = plant["time"] == "continuous" and version > 1
    models = []
    for model in plant["models"]:
        given, sampled = _checked_model(model, plant["time"], period, nx, nu)
        W = field(model, "W", nx, nw) if nw else zeros(nx, 0)
        models.append(np.hstack([given if continuous else sampled, W]))
    box = decimals(plant, "start_box", nx)
    shape = decimals(plant, "start_shape", nx) if "start_shape" in plant else box + 1
    flags = [sensors["whole"], plant.get("may_saturate", False), link.get("partial_loss", False)]
    flags.append(loads.get("within_sample", False))
    require(all(type(flag) is bool for flag in flags), "a flag of the plant is not true or false")
    statement = Statement(
        continuous=continuous,
        period=period,
        models=models,
        outputs=[field(m if "C" in m else plant, "C", ny, nx) for m in plant["models"]],
        noise_matrix=field(plant, "noise_matrix", ny, -1),
        performance_matrix=field(plant, "performance_matrix", -1, nx),
        input_delay=_count(plant, "input_delay", _MOST_DELAY),
        dead_time=decimals(plant, "dead_time").item(),
        latency=decimals(link, "latency").item(),
        drift=decimals(link, "drift").item(),
        skew=decimals(link, "skew").item() if "skew" in link else Fraction(0),
        max_lost=_count(link, "max_lost", _MOST_LOST),
        partial_loss=flags[2],
        load_low=decimals(loads, "min", nw),
        load_high=decimals(loads, "max", nw),
        load_varying=decimals(loads, "varying", nw),
        load_within_sample=flags[3],
        sensor_unit=units[0],
        sensor_offset=decimals(sensors, "offset", ny),
        noise=decimals(sensors, "noise", ny),
        whole_readings=flags[0],
        actuator_unit=units[1],
        actuator_offset=decimals(actuators, "offset", nu),
        actuator_ends=decimals(actuators, "ends", 2, nu) if "ends" in actuators else None,
        targets=np.array([decimals(targets, end, nt) for end in ("min", "max")]),
        start_box=box,
        start_shape=box if box.any() else shape,
        may_saturate=flags[1],
        sensor_labels=_labels(sensors, ny),
        actuator_labels=_labels(actuators, nu),
        tolerance=_tolerance(plant["tolerance"]) if "tolerance" in plant else Tolerance(),
        reports=_reports(link["reports"], ny) if "reports" in link else None,
        relay=_relay(actuators["relay"]) if "relay" in actuators else Relay(),
    )
    _check_signs(statement)
    return statement


_FIELDS = {
    "plant": [
        "time period models C noise_matrix performance_matrix input_delay sensors actuators"
        " start_box",
        "dead_time link disturbance setpoint start_shape may_saturate",
        "tolerance",
    ],
    "models": ["A B sampled_A sampled_B", "C W"],
    "sensors": ["unit whole offset noise", "", "labels"],
    "actuators": ["unit offset", "ends", "labels relay"],
    "link": ["", "latency drift max_lost skew partial_loss", "reports"],
    "disturbance": ["", "min max varying", "within_sample"],
    "setpoint": ["", "min max"],
}
"""Of each table, the fields that each version adds."""
_PERFECT_TIMING = {"dead_time": 0, "link": {"latency": 0, "drift": 0, "max_lost": 0}}


def _check_fields(plant: Mapping[str, Any], nt: int, version: int) -> None:
    """A reader takes every field for covered, so one that no proof reads must not be there."""
    for table, added in _FIELDS.items():
        known = set(" ".join(added[:version]).split())
        known -= set() if nt else {"setpoint"}
        known -= set() if "disturbance" in plant else {"W"}
        records = {"plant": [plant], "models": plant["models"]}.get(table, [plant.get(table, {})])
        for key in sorted({key for record in records for key in record.keys() - known}):
            raise Rejected(f"no proof here covers the field {key!a:.40} of its {table}")


def _checked_model(
    model: Mapping[str, Any], time: str, period: Fraction, nx: int, nu: int
) -> tuple[Rationals, Rationals]:
    """[A, B] as given, and as sampled."""
    given = np.hstack([field(model, "A", nx, nx), field(model, "B", nx, nu)])
    sampled = np.hstack([field(model, "sampled_A", nx, nx), field(model, "sampled_B", nx, nu)])
    if time == "discrete":
        same = bool(np.all(given == sampled))
    else:
        same = matches(sampled, zero_order_hold(given, period))
    require(same, "the stored sampled plant is not the plant that was given")
    return given, sampled


def _tolerance(record: Mapping[str, Any]) -> Tolerance:
    shares = gain, lags, dead_time = [decimals(record, key).item() for key in Tolerance._fields[:3]]
    integrators, at_input = record["integrators"], record["loads_at_input"]
    known = record.keys() == set(Tolerance._fields) and type(at_input) is bool
    require(known and min(shares) >= 0 and max(shares) <= 1, "the tolerance is of no known kind")
    require(max(gain, lags) < 1, "the tolerance leaves no gain, or no lag")
    one = type(integrators) is int and abs(integrators) <= _MOST_STATES
    require(one, "the corners do not have one number of integrators, so lags cannot be stretched")
    return Tolerance(gain, lags, dead_time, integrators, at_input)


def _reports(record: Mapping[str, Any], ny: int) -> Reports:
    interval, heartbeat = (decimals(record, key).item() for key in ("interval", "heartbeat"))
    known = record.keys() == set(Reports._fields) and 0 < interval <= heartbeat
    require(known, "the sensors' rule is of no known kind")
    deadband = decimals(record, "deadband", ny)
    require(np.all(deadband >= 0), "a deadband is negative")
    return Reports(interval, heartbeat, deadband)


def _relay(record: Mapping[str, Any]) -> Relay:
    require(record.keys() == set(Relay._fields), "the relay is of no known kind")
    return Relay(*(_count(record, key, _MOST_DELAY) for key in Relay._fields))


def _labels(record: Mapping[str, Any], count: int) -> tuple[str, ...]:
    labels = record.get("labels", [""] * count)
    texts = type(labels) is list and all(type(a) is str and a.isprintable() for a in labels)
    require(texts and len(labels) == count, "the labels of the units are not one text a channel")
    return tuple(labels)


def _count(record: Mapping[str, Any], key: str, most: int) -> int:
    number = field(record, key).item()
    require(number in range(most + 1), f"{key} is not a whole number from 0 to {most}")
    return int(number)


def _check_signs(plant: Statement) -> None:
    bounds = [*plant.noise, *plant.start_box, *plant.start_shape, *plant.load_varying]
    require(min(bounds) >= 0, "a noise bound, a load's or the start box is negative")
    require(plant.start_shape.any(), "the start region has no shape")
    require(np.all(plant.load_low <= plant.load_high), "a steady load's range is empty")
    require(min(plant.dead_time, plant.latency, plant.drift) >= 0, "a time or drift is negative")
    require(plant.drift <= Fraction(1, 2), "the drift is too large")
    in_time = 0 <= plant.skew <= min(plant.latency, plant.periods[0])
    require(in_time, "the nodes may read after the latency, or after the period")
    late = (plant.dead_time + plant.latency) / plant.periods[0]
    require(late <= _MOST_DELAY, "the delay is too long")
    times = [plant.latency, plant.drift, late.denominator > 1, plant.load_within_sample]
    times += [plant.tolerance.lags, plant.tolerance.dead_time * plant.dead_time]
    timed = any(times) or plant.reports is not None
    require(plant.continuous or not timed, "a discrete plant has no times between its samples")
