"""The law's matrices from counts to counts, rounded so that no accumulator can overflow."""

from dataclasses import dataclass

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.rounding.channels import Channels
from todkit.runtime.rounding.equilibrium import equilibrate
from todkit.runtime.rounding.formats import Format
from todkit.runtime.rounding.matrices import Rows, as_good, refuse_coarse, refuse_lost, round_rows
from todkit.runtime.rounding.state_range import state_channels
from todkit.runtime.rounding.targets import Targets, widen_sensors

_NARROW_ERROR = 1e-3
# A derivative is the difference of two large terms, whose errors do not cancel.
_NARROW_ERROR_WITH_FOLLOW = 1e-4


@dataclass(frozen=True)
class Law:
    sensors: Channels
    """With a range that holds the distance from every centre."""
    states: Channels
    wide: bool
    """Factors have 32 bits."""
    centres: Rows
    feedforward: Rows
    gains: list[Rows]
    """A schedule's second is its slope."""
    dynamics: Rows
    """[B, A - I], and then the anti-windup's columns."""
    follow: Rows
    model: Rows

    @property
    def matrices(self) -> list[Rows]:
        return [self.centres, self.feedforward, *self.gains, self.dynamics, self.follow, self.model]


@dataclass(frozen=True)
class Setting:
    """All that is settled before the matrices are."""

    design: Design
    format: Format
    version: int
    sensors: Channels
    actuators: Channels
    targets: Targets
    readings: Array
    feedforward: Array
    """These two are the equilibrium for a unit of each target, in the plant's units."""
    full_rise: float
    """What a schedule's slope is multiplied by when E is `upper`."""


def round_law(setting: Setting) -> Law:
    """16-bit factors are cheaper on small cores: take them unless they cost real precision."""
    design, fmt = setting.design, setting.format
    law = _round(setting, 32)
    if fmt.name == "q15" and all(np.abs(m.values).max(initial=0) < 2**14 for m in law.matrices):
        narrow = _round(setting, 16, law)
        allowed = _NARROW_ERROR if design.follow is None else _NARROW_ERROR_WITH_FOLLOW
        pairs = zip(narrow.matrices, law.matrices, strict=True)
        if all(as_good(a, b, allowed) for a, b in pairs):
            law = narrow
    if fmt.fixed:
        operands = np.concatenate([law.sensors.range, law.states.range])
        for rows in law.gains[:1] if design.controller.law == "scheduled" else law.gains:
            refuse_coarse(rows, operands, fmt)
        if setting.version > 1:
            refuse_coarse(law.feedforward, setting.targets.reach, fmt)
            refuse_lost(law.dynamics, design.sensor_count, fmt)
    return law


def _round(setting: Setting, factor_bits: int, wide: Law | None = None) -> Law:
    design, fmt, actuators = setting.design, setting.format, setting.actuators
    sensors, r = setting.sensors, setting.targets.reach

    def rounded(key: str, wanted: Array, operands: Array) -> Rows:
        return round_rows(key, wanted, operands, fmt, factor_bits)

    per_target = sensors.unit[list(design.followers)]
    readings = setting.readings * per_target / sensors.unit[:, None]
    centres = rounded("the readings at equilibrium", readings, r).simplest()
    feedforward = setting.feedforward * per_target / actuators.unit[:, None]
    biases = rounded("the feedforward", feedforward, r).simplest()
    if setting.version > 1:
        sensors = widen_sensors(design, fmt, sensors, setting.targets, centres)
    states = (
        wide.states
        if wide
        else state_channels(design, fmt, sensors, actuators, readings, feedforward, r)
    )
    operands = np.concatenate([sensors.range, states.range])
    centre, bias = (_largest(rows, r, fmt) for rows in (centres, biases))

    gains: list[Rows] = []
    for p, wanted in enumerate(wanted_gains(design, sensors, actuators, states)):
        key = "controller.pid" if design.controller.pid else f"controller.gains[{p}]"
        base = gains[0] if p == 1 and design.controller.law == "scheduled" else None
        if base is not None:
            wanted = (wanted - base.values) / setting.full_rise
            wanted[:, design.sensor_count :] = 0
        gains.append(round_rows(key, wanted, operands, fmt, factor_bits, base, bias))
    sizes = [np.abs(rows.values) @ operands for rows in gains]
    if design.controller.law == "scheduled":
        sizes = [sizes[0] + setting.full_rise * sizes[1]]
    v = np.max(sizes, axis=0) + bias + 2
    change, follow = _dynamics(design, sensors, actuators, states)
    return Law(
        sensors=sensors,
        states=states,
        wide=fmt.fixed and factor_bits == 32,
        centres=centres,
        feedforward=biases,
        gains=gains,
        dynamics=rounded("controller.dynamics", change, np.concatenate([operands, v])),
        follow=rounded("the derivative's filter", follow, 2 * sensors.range).simplest(),
        model=rounded(
            "the plant model",
            _model(design, sensors, actuators),
            np.concatenate([sensors.range + centre, actuators.range]),
        ),
    )


def wanted_gains(
    design: Design, sensors: Channels, actuators: Channels, states: Channels
) -> list[Array]:
    """[K, C] from counts to counts, with the sign of the feedback."""
    dynamics = design.controller.dynamics
    from_state = np.zeros((design.actuator_count, 0)) if dynamics is None else dynamics.C
    scale = design.sign * np.concatenate([sensors.unit, states.unit]) / actuators.unit[:, None]
    return [np.hstack([gain, from_state]) * scale for gain in design.controller.gains]


def _largest(rows: Rows, r: Array, fmt: Format) -> Array:
    """Of a centre or a bias, with its rounding."""
    return np.asarray(np.abs(rows.values) @ r + rows.factors.any(axis=1) * fmt.fixed)


def _dynamics(
    design: Design, sensors: Channels, actuators: Channels, states: Channels
) -> tuple[Array, Array]:
    """[B, A - I, the anti-windup] of the controller's state, and `follow`."""
    ny, nu, nc = design.sensor_count, design.actuator_count, len(states.unit)
    A, B = design.sampled_dynamics or (np.zeros((0, 0)), np.zeros((0, ny)))
    unwind = np.zeros((nc, nu)) if design.antiwindup is None else design.antiwindup
    follow = np.zeros((nc, ny)) if design.follow is None else design.follow
    scale = np.concatenate([sensors.unit, states.unit, actuators.unit]) / states.unit[:, None]
    return np.hstack([B, A - np.eye(nc), unwind]) * scale, follow * scale[:, :ny]


def _model(design: Design, sensors: Channels, actuators: Channels) -> Array:
    """The change of the readings over a sample: [C (A - I) C^+, C B]."""
    if design.trigger.hold != "model":
        return np.zeros((0, design.sensor_count + design.actuator_count))
    A, B = design.sampled[0]
    C = design.plant.C / sensors.unit[:, None]
    rows, columns = equilibrate(C)
    inverse = columns[:, None] * np.linalg.pinv(rows[:, None] * C * columns) * rows
    return np.hstack([C @ (A - np.eye(len(A))) @ inverse, C @ B * actuators.unit])
