"""Faults in the figures, the wording and the statement of a proof by Lyapunov norms."""

from dataclasses import replace
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from falsification.planted.fault import Fault, changed
from falsification.rig.statement import Keys
from todkit.certifier.certify import Certification, certify
from todkit.certifier.checker.plant import between_samples, enclosure
from todkit.certifier.export.header import header_text
from todkit.runtime.design import Design
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.rounding.flashed import round_design


def _gain(K: object) -> Keys:
    return {"law": "single", "feedback": "negative", "gains": [K]}


_UNSTABLE: Keys = {
    "name": "planted",
    "plant": {"time": "continuous", "period": 0.1, "A": [[1.0]], "B": [[1.0]]},
    "controller": _gain([[4.0]]),
    "trigger": {"lower": 0.01},
    "sensors": {"range": 10.0, "noise": 0.01},
    "target": {"format": "f64"},
}
_LOADED = changed(
    _UNSTABLE,
    sensors={"range": 100.0},
    actuators={"min": -5.0, "max": 5.0},
    setpoint={"min": -1.0, "max": 1.0},
    disturbance={"steady": 0.1, "varying": 0.05},
    scenario={"start_box": 6.0},
)
_BRISK = changed(_UNSTABLE, controller=_gain([[14.0]]))
_OVERSHOOTING = changed(_BRISK, setpoint={"min": -9.0, "max": 9.0})
# A long step overshoots to where the actuator can no longer hold the plant.
_STEPPING = changed(
    _UNSTABLE,
    plant={"A": [[0, 1], [1, 0]], "B": [[0], [1]], "period": 0.05},
    controller=_gain([[10.0, 3.0]]),
    trigger={"upper": 0.02},
    sensors={"range": 100.0},
    actuators={"min": -5.0, "max": 5.0},
    setpoint={"sensors": [1], "min": -4.0, "max": 4.0},
)
_RAMPING = changed(
    _STEPPING,
    setpoint={"min": -4.7, "max": 4.7, "slew": 20.0},
    sensors={"noise": 0.001},
    scenario={"start_box": 0.0},
)
# Unstable at a lower gain, so that a start deep in saturation ends in a limit cycle.
_CYCLING = {
    **changed(_UNSTABLE, sensors={"range": 1e4}, actuators={"min": -1.0, "max": 1.0}),
    "plant": {
        "time": "continuous",
        "period": 0.1,
        "numerator": [1, 2, 1],
        "denominator": [1, 0.3, 0.03, 0.001],
    },
}
# A mode that swings once in each period, so that the samples see none of its speed.
_RINGING = changed(
    _UNSTABLE,
    plant={"A": [[0, 1], [-3950, -1]], "B": [[0], [3950]], "C": [[1, 0]]},
    controller=_gain([[0.5]]),
)
# Stable at both corners, and unstable for most of the springs between them.
_SPRING = changed(
    _UNSTABLE,
    plant={
        "period": 0.01,
        "A": [[0, 1], [-34000, -73]],
        "B": [[0], [1]],
        "C": [[0, 1]],
        "corners": [{"A": [[0, 1], [-90000, -73]]}],
    },
    controller=_gain([[125.0]]),
    trigger={"lower": 0.002},
)
# Two sensors of one state, whose gains nearly cancel: any difference between them is amplified.
_CANCELLING = changed(
    _UNSTABLE,
    plant={"C": [[1.0], [1.0]]},
    controller=_gain([[204.0, -200.0]]),
    trigger={"lower": 0.0001, "upper": 0.0002},
    sensors={"noise": 0.0001},
    target={"format": "f32"},
    link={"latency": 0.04},
)
# A step of the load from one end to the other takes the reading out of its range, for a sample.
_LATCHING = {
    "name": "planted",
    "plant": {"time": "continuous", "period": 0.1, "numerator": [1.0], "denominator": [0.05, 1.0]},
    "controller": {"pid": {"kp": 0.1, "ki": 4.0}},
    "trigger": {"lower": 0.02},
    "sensors": {"resolution": 0.001, "range": 1.65},
    "actuators": {"resolution": 0.001, "range": 10.0},
    "disturbance": {"steady": 1.0},
    "scenario": {"start_box": 0.0},
}
# The mode that swings once in each period hardly feels a load that is constant within one.
_HUMMING = changed(_RINGING, controller=_gain([[0.01]]), disturbance={"varying": 0.001})
LOOPS = {
    "latching": _LATCHING,
    "sluggish": changed(_UNSTABLE, plant={"A": [[-0.03]]}, actuators={"min": -0.01, "max": 0.01}),
    "ramping": _RAMPING,
    "humming": _HUMMING,
    "unstable": _UNSTABLE,
    "loaded": _LOADED,
    "stepping": _STEPPING,
    "brisk": _BRISK,
    "overshooting": _OVERSHOOTING,
    "cycling": _CYCLING,
    "lossy": changed(_UNSTABLE, controller=_gain([[8.0]]), link={"max_lost": 1, "latency": 0.01}),
    "ringing": _RINGING,
}


@cache
def sound(loop: str) -> Certification:
    return certify(Design(**LOOPS[loop]))


def _scaled(loop: str, figure: str, factor: float) -> Fault:
    def claims() -> Certification:
        return replace(sound(loop), **{figure: factor * np.array(getattr(sound(loop), figure))})

    return Fault(LOOPS[loop], claims, figure)


def _asserted(loop: str, figure: str, value: Any, shows_in: str | None = None) -> Fault:
    return Fault(LOOPS[loop], lambda: replace(sound(loop), **{figure: value}), shows_in or figure)


def _narrowed(part: str, shows_in: str) -> Fault:
    def claims() -> Certification:
        result = sound("unstable")
        assert result.guarantee is not None
        less = 0.9 * getattr(result.guarantee, part)
        return replace(result, guarantee=replace(result.guarantee, **{part: less}))

    return Fault(_UNSTABLE, claims, shows_in)


def _unsaid(loop: str, shows_in: str, **more: Keys) -> Fault:
    """The statement holds more than the loop that was certified."""
    return Fault(changed(LOOPS[loop], **more), lambda: sound(loop), shows_in)


def _only_at_the_samples() -> Certification:
    return replace(sound("ringing"), between_samples=sound("ringing").state_bounds)


def _sampled_corners() -> Certification:
    design = Design(**_SPRING)
    nominal, corner = ({"A": A, "B": B} for A, B in design.sampled)
    plant = {**_SPRING["plant"], "time": "discrete", **nominal, "corners": [corner]}
    return replace(certify(Design(**{**_SPRING, "plant": plant})), between_samples=(np.inf,) * 2)


def _worded_without(proviso: str) -> Certification:
    result = sound("latching")
    kept = tuple(each for each in result.assumptions if proviso not in each)
    return replace(result, assumptions=kept)


def _constant_within_a_sample() -> Certification:
    def nothing(plant: Any, _: int) -> Any:
        return np.zeros((plant.states, 1), dtype=object)

    with (
        mock.patch.object(enclosure, "load_remainder", nothing),
        mock.patch.object(between_samples, "load_remainder", nothing),
    ):
        return certify(Design(**_HUMMING), quick=True)


def _misflashed(proven: Keys, shows_in: str, **more: Keys) -> Fault:
    """The statement holds more than the loop that was certified, and so does the firmware."""
    stated = changed(proven, **more)

    def claims() -> Certification:
        flashed = round_design(Design(**stated))
        sources = {"planted.h": header_text(flashed), **kernel_sources(flashed)}
        return replace(certify(Design(**proven), quick=True), flashed=flashed, sources=sources)

    return Fault(stated, claims, shows_in)


FAULTS = {
    **{f"none, in the {loop} loop": _unsaid(loop, "") for loop in LOOPS},
    "ultimate_bound 10% smaller": _scaled("unstable", "ultimate_bound", 0.9),
    "a floor 10% higher": replace(
        _scaled("unstable", "ultimate_bound_floor", 1.1), shows_in="floors"
    ),
    "state_bounds 10% smaller": _scaled("unstable", "state_bounds", 0.9),
    "between_samples as at the samples": Fault(_RINGING, _only_at_the_samples, "between_samples"),
    "tracking_error 30% smaller": _scaled("loaded", "tracking_error", 0.7),
    "start_region 10% larger": _scaled("unstable", "start_region", 1.1),
    "a saturating start_region 50% larger": _scaled("loaded", "start_region", 1.5),
    "start_box_inside asserted": _asserted("loaded", "start_box_inside", True),
    "setpoint_step unlimited": _asserted("stepping", "setpoint_step", None),
    "first_step unlimited": _asserted("ramping", "first_step", None, "start_region"),
    "a ramp faster than was proven": _misflashed(
        changed(_RAMPING, setpoint={"slew": 0.02}), "start_box_inside", setpoint={"slew": 20.0}
    ),
    "any_start asserted": _asserted("cycling", "any_start", True),
    "readings_proven asserted": _asserted(
        "overshooting", "readings_proven", True, "start_box_inside"
    ),
    "decay_rate 10% smaller": _scaled("unstable", "decay_rate", 0.9),
    "l2_gain 10% smaller": _scaled("unstable", "l2_gain", 0.9),
    "envelope 10% narrower": _narrowed("reach", "envelope"),
    "a step's push 10% smaller": _narrowed("push", "one step"),
    "an output 0.3% past its end": _unsaid("loaded", "actuator range", actuators={"max": 4.985}),
    "saturation left out": _misflashed(
        changed(_LOADED, actuators={"min": -1e4, "max": 1e4}),
        "start_region",
        actuators=_LOADED["actuators"],
    ),
    "a deadband left out": _misflashed(_UNSTABLE, "state_bounds", trigger={"deadband": 0.01}),
    "a fifth of the noise left out": _unsaid("unstable", "state_bounds", sensors={"noise": 0.0125}),
    "half the steady load left out": _unsaid(
        "loaded", "tracking_error", disturbance={"steady": 0.2}
    ),
    "half the varying load left out": _unsaid(
        "loaded", "state_bounds", disturbance={"varying": 0.1}
    ),
    "a load that changes within a sample left out": Fault(
        _HUMMING, _constant_within_a_sample, "state_bounds"
    ),
    "the readings' range left out of the wording": Fault(
        _LATCHING, lambda: _worded_without("reading leaves"), "any_start"
    ),
    "a failed sensor noticed late": _unsaid("sluggish", "failed sensor", link={"timeout": 30}),
    "a dead time rounded down": _unsaid("brisk", "state_bounds", plant={"dead_time": 0.03}),
    "latency left out": _unsaid("brisk", "state_bounds", link={"latency": 0.03}),
    "drift left out": _unsaid("brisk", "state_bounds", link={"drift": 0.05}),
    "lost frames left out": _unsaid("brisk", "state_bounds", link={"max_lost": 1}),
    "a burst one sample longer": _unsaid("lossy", "state_bounds", link={"max_lost": 2}),
    "more latency, with loss": _unsaid("lossy", "state_bounds", link={"latency": 0.05}),
    "the skew between CAN nodes left out": _misflashed(
        _CANCELLING, "state_bounds", link={"bus": "can", "bitrate": 50_000}
    ),
    "partial loss on CAN left out": _misflashed(
        changed(
            _CANCELLING, controller=_gain([[24.0, -20.0]]), link={"max_lost": 1, "latency": 0.005}
        ),
        "start_region",
        link={"bus": "can", "bitrate": 1_000_000},
    ),
    "only the sampled corners covered": Fault(_SPRING, _sampled_corners, "start_region"),
    "a corner's C dropped": _unsaid(
        "unstable", "start_region", plant={"corners": [{"C": [[0.2]]}]}
    ),
}
