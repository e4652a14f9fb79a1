"""A fault in each step of the companion proof: the checker's own code is changed, and certifies."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any
from unittest import mock

from falsification.planted.fault import Fault, changed
from falsification.rig.statement import Keys
from todkit.certifier.certify import Certification, certify
from todkit.certifier.checker.companion import cell, convergence, errors, figures, settling
from todkit.certifier.checker.plant.tolerance import Box
from todkit.runtime.design import Design

_LAG: Keys = {
    "name": "planted",
    "plant": {"time": "continuous", "period": 60.0, "numerator": [1.0], "denominator": [1200.0, 1]},
    "controller": {"pid": {"kp": 4.0}},
    "trigger": {"lower": 0.0},
    "sensors": {"range": 1000.0, "noise": 0.01},
    "actuators": {"min": -50.0, "max": 50.0},
    "target": {"format": "f64"},
}
_DOUBTED = changed(_LAG, plant={"tolerance": {"gain": 0.01}})
_REPORTING = changed(
    _LAG | {"trigger": {"deadband": 0.1}},
    sensors={"noise": 0.001},
    disturbance={"varying": 3.0},
    link={"bus": "reports", "heartbeat": "20 min", "max_lost": 0},
)
_RESONANT = changed(
    _LAG,
    plant={
        "period": 1.0,
        "denominator": [100.0, 4.0, 1.0],
        "dead_time": 12.0,
        "tolerance": {"lags": 0.6},
    },
    controller={"pid": {"kp": 0.15}},
)
_KICKING = changed(
    _DOUBTED,
    controller={"pid": {"kp": 0.5, "kd": 200.0}},
    sensors={"noise": 0.1},
    actuators={"min": -0.05},
)
LOOPS = {
    "doubtful": changed(
        _LAG,
        plant={"tolerance": {"gain": 0.5}},
        controller={"pid": {"kp": 1.0}},
        disturbance={"varying": 1.0},
    ),
    "kicking": _KICKING,
    "reporting": _REPORTING,
    "lossy reporting": changed(
        _REPORTING,
        disturbance={"varying": 0.5},
        link={"max_lost": 3, "interval": 6.0, "heartbeat": "5 min"},
    ),
    "relay": changed(
        _LAG, actuators={"window": 360.0, "safe": -50.0}, controller={"pid": {"kp": 1.0}}
    ),
}
# Loops whose links cost them much.
_LATE = changed(_DOUBTED, controller={"pid": {"kp": 16.0}}, link={"latency": 55.0})
_LOSSY = changed(
    _DOUBTED, sensors={"noise": 0.0}, disturbance={"varying": 1.0}, link={"max_lost": 8}
)
_HASTY = changed(
    _REPORTING,
    trigger={"deadband": 0.001},
    controller={"pid": {"kp": 6.0}},
    link={"heartbeat": "1 min", "max_lost": 10},
)
# Unstable at a lower gain, so that a start deep in saturation ends in a limit cycle.
_CYCLING = changed(
    _DOUBTED,
    plant={"period": 0.1, "numerator": [1, 2, 1], "denominator": [1, 0.3, 0.03, 0.001]},
    actuators={"min": -1.0, "max": 1.0},
    sensors={"range": 1e4},
)


def _certified(keys: Keys) -> Certification:
    result = certify(Design(**keys), quick=True, suggest=False)
    if result.method != "companion":
        raise ValueError(f"there is no companion proof to attack: {result.reason}")
    return result


def _patched(keys: Keys, shows_in: str, owner: Any, name: str, fault: Callable[..., Any]) -> Fault:
    """`fault` takes what it replaces, and then that one's arguments."""

    def claims() -> Certification:
        true = getattr(owner, name)
        with mock.patch.object(owner, name, lambda *given: fault(true, *given)):
            return _certified(keys)

    return Fault(keys, claims, shows_in)


def _ageless(true: Any, *given: Any) -> Any:
    return replace(true(*given), peak=Fraction(0), energy=Fraction(0))


def _no_missed_moves(true: Any, stated: Any, *given: Any) -> Any:
    return true(replace(stated, max_lost=0), *given)


def _one_deadband(true: Any, self: Any, loop: Any) -> None:
    true(self, replace(loop, stated=replace(loop.stated, max_lost=0)))


def _no_ripple(true: Any, self: Any, loop: Any) -> None:
    true(self, loop)
    self.ripple_sum = 0 * self.ripple_sum


def _punctual(true: Any, plant: Any) -> Any:
    newest, spans = true(plant)
    return newest, [((low + high) / 2,) * 2 for low, high in spans]


def _half_the_box(true: Any, plant: Any) -> Any:
    box = true(plant)
    return replace(box, gain=(box.gain[0], Fraction(1)))


def _only_vertices(true: Any, loop: Any, _: Any, *given: Any) -> Any:
    box = Box.of(loop.stated)
    ends = [true(loop, replace(box, lags=(end, end)), *given) for end in box.lags]
    return settling.Settled.largest(ends)


FAULTS = {
    **{
        f"none, in the {loop} loop": Fault(keys, cache(lambda keys=keys: _certified(keys)), None)
        for loop, keys in LOOPS.items()
    },
    "half of the box of plants left out": _patched(
        LOOPS["doubtful"], "state_bounds", Box, "of", _half_the_box
    ),
    "the inside of the box left out": _patched(
        _RESONANT, "state_bounds", figures, "settle_box", _only_vertices
    ),
    "a reading's age left out": _patched(_LOSSY, "state_bounds", cell.Ages, "of", _ageless),
    "latency taken as constant": _patched(_LATE, "state_bounds", cell, "switches", _punctual),
    "the moves in lost reports left out": _patched(
        _HASTY, "state_bounds", cell.Ages, "of", _no_missed_moves
    ),
    "the deadbands of lost reports left out": _patched(
        LOOPS["lossy reporting"], "state_bounds", errors.Errors, "__init__", _one_deadband
    ),
    "a relay's ripple left out": _patched(
        LOOPS["relay"], "state_bounds", errors.Errors, "__init__", _no_ripple
    ),
    "the companion's saturation left out": _patched(
        _KICKING,
        "state_bounds",
        settling.Settling,
        "proven",
        lambda true, self, _: true(self, None),
    ),
    "convergence under saturation left out": _patched(
        _CYCLING,
        "start_region",
        convergence.System,
        "__init__",
        lambda true, self, one, share, *more: true(self, one, share / 100, *more),
    ),
    "reports of changes not counted": _patched(
        _REPORTING,
        "reports_per_day",
        figures,
        "_reports_per_day",
        lambda true, loop, settled, *more: true(
            loop, replace(settled, y=0 * settled.y, slope=0 * settled.slope), *more
        ),
    ),
}
