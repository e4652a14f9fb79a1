"""Estimates of how hard a design will be to certify. They steer searches, and prove nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.rounding.channels import Channels, scale_channels, scale_ends
from todkit.runtime.rounding.formats import FORMATS
from todkit.runtime.simulation.actual_plant import actual_plant
from todkit.runtime.simulation.linear import DelayedPlant, LinearLoop, delayed, linear_loop
from todkit.runtime.simulation.stages import equilibria

_FREQUENCIES = np.linspace(1, 0, 28)
"""As powers of the lowest frequency over the highest."""
_BALANCING_PASSES = 6
_DOUBLINGS = 12
_LEAST_MARGIN = 0.02
_REACHABLE = 0.999
_LEAST_SLACK = 1e-4
_MULTIPLIERS = 1 / (1 + np.geomspace(0.01, 100, 25))
"""As shares of the largest that can work."""

_Complex = npt.NDArray[np.inexact[Any]]


@dataclass(frozen=True)
class Difficulty:
    radius: float
    """The largest spectral radius of any gain on any plant. From 1 up, no other field counts."""
    errors: float
    """The gain around the loop of the trigger's errors. Certificates end near 1."""
    ranges: float
    """The largest share of a sensor's or an actuator's range that a start asks for. It is above 1
    for a start that saturates."""
    bound: float = 0.0
    """Roughly in proportion to the certified bound."""
    slowness: float = 0.0
    """The longest time constant under the last gain, in samples."""
    windup: float = 0.0
    """The circle criterion's figure for saturation. Below 1, no start is too far."""
    changes: float = 0.0
    """The part of `errors` that lower thresholds do not cure: changes of gain, a report's age."""

    def lowered(self, errors: float) -> tuple[float, "Difficulty"]:
        """The factor on all thresholds that brings `errors` down to this, and the result.

        It is 1 where none is needed, or where none will do.
        """
        if not self.changes < _REACHABLE * errors < _REACHABLE * self.errors < math.inf:
            return 1.0, self
        old, new = ((each**4 - self.changes**4) ** 0.25 for each in (self.errors, errors))
        bound = self.bound * max(1 - old, _LEAST_MARGIN) / max(1 - new, _LEAST_MARGIN)
        return new / old, replace(self, errors=errors, bound=bound)

    def excess(self, ceiling: "Difficulty") -> float:
        """By how much, in logarithms, this is above a ceiling. A ceiling of 0 is none."""
        names = ("errors", "ranges", "bound", "slowness", "windup")
        pairs = [(getattr(self, name), getattr(ceiling, name)) for name in names]
        return sum(math.log(own / most) for own, most in pairs if own > most > 0)


@dataclass(frozen=True)
class Gauge:
    """What the measures need of a design apart from its gains and thresholds."""

    plants: tuple[DelayedPlant, ...]
    """Stated plants, with no latency and with the most. The nominal plant comes first."""
    starts: Array
    """Columns whose sums, with any signs, give every start's distance from its equilibrium."""
    forecast: Array | None
    """With hold = "model", how the held values' error moves while frames are lost."""
    sensors: Channels
    actuators: Channels
    bounded: bool
    """Whether `Difficulty.bound` is wanted."""
    saturating: bool = False
    """Whether `Difficulty.errors` is for a proof that holds however far the output saturates."""


def gauge_of(design: Design, bounded: bool = False) -> Gauge:
    # A short dead time is seldom the hardest, and each plant costs every trial a millisecond.
    corners = [
        actual_plant(design, plant) for plant in design.stated_plants if plant.dead_time >= 1
    ]
    latencies = dict.fromkeys((0.0, design.link.latency))
    starts, nominal = np.diag(design.scenario.start_box), corners[0]
    if design.setpoint is not None:
        ends = np.array([design.setpoint.min, design.setpoint.max])
        farthest = np.abs(ends - design.sensors.offset[list(design.followers)]).max(axis=0)
        starts = np.hstack([starts, equilibria(nominal, design.followers)[0] * farthest])
    forecast = None
    if design.trigger.hold == "model":
        forecast = nominal.C @ nominal.sampled[0] @ np.linalg.pinv(nominal.C)
    plants = tuple(delayed(corner, latency) for corner in corners for latency in latencies)
    sensors, actuators = _channels(design, "sensors"), _channels(design, "actuators")
    return Gauge(plants, starts, forecast, sensors, actuators, bounded)


def _channels(design: Design, table: str) -> Channels:
    """Near enough to the flashed ones, and needing no gains."""
    given, fmt = getattr(design, table), FORMATS[design.target.format]
    if given.min is None and getattr(given, "wrap", None) is None:
        return scale_channels(given, table, fmt)
    return scale_ends(given, table, fmt, np.zeros((2, len(given.names))))


def difficulty_of(design: Design, gauge: Gauge) -> Difficulty:
    gains, weight = design.controller.gains, design.trigger.weight
    tops = levels(design)[-len(gains) :]  # the highest E at which each gain acts alone
    age = _report_age(design)
    modes = list(zip(gains, tops, strict=True))
    if design.controller.law == "scheduled":
        modes.insert(1, ((gains[0] + gains[1]) / 2, np.mean(tops)))
    radius = errors = ranges = bound = slowest = windup = saturated = changes = 0.0
    for plant in gauge.plants:
        loops = [(linear_loop(design, K, plant), top) for K, top in modes]
        for loop, top in loops:
            A, poles = loop.A, np.linalg.eigvals(loop.A)
            rounds: list[tuple[Array, Array, _Complex, int]] = [(A, loop.held, poles, 1)]
            if design.link.max_lost and not design.link.kind.reporting:
                rounds.append(_with_burst(loop, loops[0][0], design.link.max_lost, gauge.forecast))
            radius = max(radius, *(np.abs(roots).max() ** (1 / n) for *_, roots, n in rounds))
            if radius >= 1:
                continue
            for step, held, roots, _ in rounds:
                response = _response(step, held, weight[:, None] * loop.C, roots)
                errors = max(errors, top * _scaled_peak(response))
            if age:
                changes = max(
                    changes, age * _scaled_peak(_difference(loop, loop.held, loop.C, poles))
                )
            ranges = max(ranges, _range_share(design, gauge, loop, top))
            if gauge.bounded:
                bound = max(bound, _pushed(design, gauge, loop, plant, poles))
        slowest = max(slowest, np.abs(poles).max())
        if radius < 1 and _has_saturation_proof(design):
            G = _saturation_response(design, loop, plant, poles)
            Gvq = G[:, : design.actuator_count, : design.actuator_count]
            windup = max(windup, np.linalg.eigvalsh(Gvq + Gvq.conj().swapaxes(1, 2)).max() / 2)
            if gauge.saturating:
                saturated = max(saturated, top * weight[0] * _saturated_peak(G))
    if radius >= 1:
        return Difficulty(float(radius), np.inf, np.inf)
    bound /= max(1 - errors - changes, _LEAST_MARGIN)
    errors = max(errors, saturated)
    changes = _gain_changes(design, gauge) if len(gains) > 1 else changes
    errors = (errors**4 + changes**4) ** 0.25
    slowness = -1 / math.log(max(slowest, 1e-300))
    return Difficulty(*map(float, (radius, errors, ranges, bound, slowness, windup, changes)))


def only_lower_counts(design: Design) -> bool:
    """With one sensor and one gain, `upper` changes nothing."""
    return design.sensor_count == 1 and design.controller.law == "single"


def levels(design: Design) -> Array:
    """`lower`, then any breakpoints and `upper`, where that counts."""
    if only_lower_counts(design) or design.link.kind.reporting:
        return np.array([design.trigger.lower])
    return np.array([design.trigger.lower, *design.controller.breakpoints, design.trigger.upper])


def _report_age(design: Design) -> float:
    """The gain from y's change over a sample to what a held report lags by, beyond the deadband.

    A change waits for an interval, and one that is lost stays in the error for whole heartbeats.
    """
    link = design.link
    lost = link.max_lost * math.sqrt(link.heartbeat_time / link.interval)
    return link.kind.reporting * (1 + lost) * link.interval / design.plant.period


def _with_burst(
    good: LinearLoop, silent: LinearLoop, lost: int, forecast: Array | None
) -> tuple[Array, Array, _Complex, int]:
    """A good sample and then `lost` lost ones as one step: its A, B, poles and length."""
    size, sensors = good.held.shape
    zero, one = np.zeros((sensors, size)), np.eye(sensors)
    if forecast is None:  # The second state is the held values.
        first = np.block([[good.A, good.held], [good.C, one]])
        later = np.block([[silent.free, silent.held], [zero, one]])
    else:  # It is their error.
        first = np.block([[good.A, good.held], [zero, forecast]])
        later = np.block([[silent.A, silent.held], [zero, forecast]])
    whole = (np.linalg.matrix_power(later, lost) @ first)[:size]
    return whole[:, :size], whole[:, size:], np.linalg.eigvals(whole[:, :size]), lost + 1


def _gain_changes(design: Design, gauge: Gauge) -> float:
    """The small-gain test for jumping between the middle gain and each of the others."""
    gains, worst = np.array(design.controller.gains), 0.0
    middle = (gains.min(axis=0) + gains.max(axis=0)) / 2
    for plant in gauge.plants:
        loop = linear_loop(design, middle, plant)
        poles = np.linalg.eigvals(loop.A)
        if np.abs(poles).max() >= 1:
            return 2.0 * float(np.abs(poles).max())
        # From u to y. The loop through a change of gain has the same eigenvalues either way round.
        response = _response(loop.A, _padded(plant.B, loop), loop.C, poles)
        for K in gains[: 1 if len(gains) == 2 else None]:
            worst = max(worst, float(np.abs(np.linalg.eigvals((K - middle) @ response)).max()))
    return worst


def _padded(columns: Array, loop: LinearLoop) -> Array:
    """With zero rows for the loop's other states."""
    return np.eye(len(loop.free), len(columns)) @ columns


def _response(A: Array, B: Array, C: Array, poles: _Complex) -> npt.NDArray[np.complex128]:
    """At frequencies from 0 up."""
    slowest = max(float(np.abs(1 - poles).min()), 1e-9) / 4
    ringing = np.angle(poles[poles.imag > 0])
    angles = np.concatenate([[0], np.pi * (slowest / np.pi) ** _FREQUENCIES, ringing])
    return np.asarray(
        C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B)
    )


def _difference(
    loop: LinearLoop, B: Array, C: Array, poles: _Complex
) -> npt.NDArray[np.complex128]:
    """The response times z - 1."""
    return C @ B + _response(loop.A, B, C @ (loop.A - np.eye(len(B))), poles)


def _scaled_peak(G: npt.NDArray[np.complex128]) -> float:
    """The peak gain under a diagonal scaling of the channels, as diagonal multipliers allow."""
    if G.shape[1] == 1:
        return float(np.abs(G).max())
    power = (np.abs(G) ** 2).max(axis=0)
    scale = np.ones(len(power))
    for _ in range(_BALANCING_PASSES):
        scaled = power * scale[:, None] / scale
        into, out = scaled.sum(axis=0), scaled.sum(axis=1)
        floor = 1e-6 * np.minimum(into, out).max() + 1e-300
        scale *= np.sqrt((into + floor) / (out + floor)) ** 0.8
    G = G * np.sqrt(scale[:, None] / scale)
    return math.sqrt(np.linalg.eigvalsh(G @ G.conj().transpose(0, 2, 1)).max())


def _range_share(design: Design, gauge: Gauge, loop: LinearLoop, top: float) -> float:
    if design.target.format[0] == "f" and design.sensors.lowest is design.actuators.lowest is None:
        return 0.0
    A, z = loop.A, [_padded(gauge.starts, loop)]
    if design.follow is not None:
        z[0][-len(design.follow) :] += design.follow @ loop.C @ z[0]
    for _ in range(_DOUBLINGS):
        z += [A @ z[0], A @ z[-1]]
        A = A @ A
    states = np.array(z)
    y = loop.C @ states
    readings = np.abs(y).sum(axis=2)
    inputs = np.abs(loop.gain @ y + loop.from_state @ states).sum(axis=2)
    inputs += top * (readings * design.trigger.weight) @ np.abs(loop.gain).T
    pairs = ((readings, gauge.sensors), (inputs, gauge.actuators))
    return max(float((peak / _headroom(channels, design)).max()) for peak, channels in pairs)


def _headroom(channels: Channels, design: Design) -> Array:
    """To the nearer end. An equilibrium that moves with a target or a load may be anywhere."""
    nearer, half = np.minimum(-channels.low, channels.high), (channels.high - channels.low) / 2
    moves = design.setpoint is not None or design.disturbance is not None
    return np.asarray(np.where(moves | (nearer <= 0), half, nearer) * channels.unit)


def _pushed(
    design: Design, gauge: Gauge, loop: LinearLoop, plant: DelayedPlant, poles: _Complex
) -> float:
    """How far held errors, rounding, loads and a relay push the followers, or else the state."""
    sensors, actuators = gauge.sensors, gauge.actuators
    lost = design.link.max_lost * design.link.kind.reporting
    noise = design.sensors.noise + sensors.whole * sensors.unit / 2
    blind = (lost + 1) * design.trigger.deadband + (2 * lost + 1) * noise
    pushes = [loop.held * blind, _padded(plant.B, loop) * (actuators.whole * actuators.unit / 2)]
    loads, E = design.disturbance, _padded(plant.E, loop)
    pushes += [E if loads is None else E * loads.varying]
    seen = (
        loop.C[list(design.followers)] if design.followers else np.eye(design.state_count, len(E))
    )
    response = np.abs(_response(loop.A, np.hstack([*pushes, E]), seen, poles))
    moving = response[:, :, : response.shape[2] - E.shape[1]].max(axis=0).sum(axis=1)
    if loads is not None:
        moving += response[0, :, -E.shape[1] :] @ np.maximum(-loads.lowest, loads.highest)
    if (relay := design.relay) is not None:  # The kernel bounds the running sum of its error.
        samples = relay.window / 8 + max(relay.min_on, relay.min_off) - 0.5
        most = (actuators.high - actuators.low) * actuators.unit * samples
        moving += np.abs(_difference(loop, _padded(plant.B, loop), seen, poles)).max(axis=0) @ most
    return float(np.linalg.norm(moving))


def _saturation_response(
    design: Design, loop: LinearLoop, plant: DelayedPlant, poles: _Complex
) -> npt.NDArray[np.complex128]:
    """Of the law's output v and of y, to q = v - sat(v) and to the held values' error."""
    inputs = design.actuator_count
    entry = -_padded(plant.B, loop)
    if design.antiwindup is not None:
        entry[len(plant.B) :] = -design.antiwindup
    seen = np.vstack([loop.gain @ loop.C + loop.from_state, loop.C])
    G = _response(loop.A, np.hstack([entry, loop.held]), seen, poles)
    G[:, :inputs, inputs:] += loop.gain
    return G


def _saturated_peak(G: npt.NDArray[np.complex128]) -> float:
    """For one sensor and one actuator: the gain from the error e to y while q (v - q) >= 0.

    It is the least g with |y|^2 / g^2 - |e|^2 + 2 m Re q* (v - q) <= 0, for some multiplier m.
    """
    (vq, ve), (yq, ye) = G.transpose(1, 2, 0)
    slack = 2 * np.maximum(1 - vq.real, _LEAST_SLACK)
    m = _MULTIPLIERS[:, None] / (np.abs(ve) ** 2 / slack).max()
    above = np.abs(yq) ** 2 + 2 * m * (yq * ve * ye.conj()).real + m * slack * np.abs(ye) ** 2
    return math.sqrt((above / (m * slack - (m * np.abs(ve)) ** 2)).max(axis=1).min())


def saturates_throughout(design: Design, seen: Difficulty) -> bool:
    """Is `Gauge.saturating` the way to measure designs around this one?"""
    single = design.sensor_count == design.actuator_count == 1 and _has_saturation_proof(design)
    return single and seen.radius < 1 < seen.ranges and seen.windup < 1


def _has_saturation_proof(design: Design) -> bool:
    linear = design.antiwindup is not None or design.controller.dynamics is None
    return linear and design.actuators.lowest is not None
