"""The upper bounds that follow from a certificate's matrices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import (
    OutOfRange,
    Rationals,
    Rejected,
    length,
    require,
    root_above,
    zeros,
)
from todkit.certifier.checker.plant.between_samples import between_samples
from todkit.certifier.checker.plant.enclosure import switch_count
from todkit.certifier.checker.proof.bounded_terms import departures, relative_discretisation
from todkit.certifier.checker.proof.impulse_response import Response, Signals
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov, reach
from todkit.certifier.checker.proof.region import Bound, input_norms, prove_bound, sensor_headroom
from todkit.certifier.checker.proof.shrinking_norm import check_inequalities
from todkit.certifier.checker.proof.start import Start, Starts

MOST_BOUNDS = 12
_NEARLY = Fraction(11, 10)


@dataclass(frozen=True)
class Floors:
    """Verified lower bounds: no proof that knows only the errors' bounds gets below these."""

    ultimate_bound: Fraction
    tracking_error: Rationals
    contributions: dict[str, Fraction]
    """Each source's share of the largest tracking error, or else of the ultimate bound's floor."""


@dataclass(frozen=True)
class Proven:
    decay_rate: Fraction
    l2_gain: Fraction | None
    ultimate_bound: Fraction
    state_bounds: Rationals
    between_samples: Rationals | None
    tracking_error: Rationals
    start: Start
    any_start: bool
    """While the readings stay in range, any start and any change of target or load is covered."""
    ends_unsaturated: bool
    floors: Floors | None = None
    reports_per_day: int | None = None

    @property
    def start_box_inside(self) -> bool:
        return self.start.box_inside


@dataclass(frozen=True)
class Settled:
    """What holds in the end."""

    signals: Signals
    norm: Fraction
    bounds: list[Bound]
    """The proofs that apply from some time on."""


def prove_upper_bounds(loop: LinearLoop, proofs: Mapping[str, Any]) -> Proven:
    plain = not (loop.stated.reports or loop.stated.relay.window)
    require(plain, "only a companion proof covers reports or a relay")
    check_holding(loop)
    _, decay_rate = loop.once(prove_decay, proofs["decay_rate"])
    require(0 < len(proofs["bounds"]) <= MOST_BOUNDS, "there are no bounds, or too many")
    bounds = [loop.once(prove_bound, proof) for proof in proofs["bounds"]]
    horizon = proofs.get("horizon", 0)
    require(type(horizon) is int and horizon >= 0, "the impulse response has no whole length")
    start = best_start(loop.once(Starts), bounds)
    response = loop.once(Response, horizon) if horizon else None
    settled, any_start = settle(loop, start.bound, bounds, response), has_no_limit(start.bound)
    for bound in [] if any_start else filter(has_no_limit, bounds):
        # From afar the loop need not enter the start's region, so the figures must be this one's.
        from_afar = settle(loop, bound, bounds, response)
        if from_afar.norm <= _NEARLY * settled.norm and np.all(
            from_afar.signals.y <= _NEARLY * settled.signals.y
        ):
            settled, any_start = from_afar, True
            break
    last = settled.bounds[-1]
    noise, after = last.at_radius(last.terms.noise), last.at_radius(last.terms.after)
    u, switches = settled.signals.v + after, switch_count(loop.plant)
    return Proven(
        **conclude(loop, settled.signals, settled.norm, noise, u, switches),
        decay_rate=decay_rate,
        l2_gain=loop.once(prove_l2_gain, proofs["l2_gain"]),
        start=start,
        any_start=start.region == math.inf or (any_start and loop.plant.may_saturate),
    )


def conclude(
    loop: LinearLoop,
    signals: Signals,
    norm: Fraction,
    noise: Rationals,
    u: Rationals,
    switches: int,
) -> dict[str, Any]:
    """The fields of `Proven` that follow from the lim sup of the signals, of |x|, of a reading's
    error and of u, which changes up to `switches` times within a sample."""
    equilibrium, plant, followers = loop.equilibrium, loop.plant, list(loop.firmware.followers)
    for i in np.flatnonzero(signals.y + noise >= sensor_headroom(loop, equilibrium)):
        raise OutOfRange("the ultimate set", f"sensor {i + 1}")
    x, y, always = signals.x, signals.y * plant.sensor_unit, None
    if plant.continuous:
        cuts = loop.fineness.corner_cuts
        always, y = between_samples(plant, cuts, switches, x, y, u * plant.actuator_unit)
    # With a target, x is measured from its equilibrium. Without one, from the operating point.
    away = zeros(len(x)) if followers else equilibrium.most(equilibrium.x)
    return {
        "ultimate_bound": norm + length(away),
        "state_bounds": x + away,
        "between_samples": None if always is None else always + away,
        "tracking_error": (y + _steady_state_error(loop) * plant.sensor_unit)[followers],
        "ends_unsaturated": bool(np.all(signals.v < loop.actuator_headroom(equilibrium))),
    }


def check_holding(loop: LinearLoop) -> None:
    for i in np.flatnonzero(loop.actuator_headroom(loop.equilibrium) < 0):
        raise Rejected(f"actuator {i + 1} cannot hold every target and load")


def best_start(starts: Starts, bounds: list[Bound]) -> Start:
    """One invariant region is enough. Readings are assumed in range only where that covers more."""
    ways = (True, False) if starts.loop.plant.may_saturate else (True,)
    found = [starts.covered(bound, proven) for bound in bounds for proven in ways]
    if not any(found):
        last = bounds[-1]
        region, name = min(
            last.law_limit, last.turn_limit, *[last.reading_limit] * (len(ways) == 1)
        )
        if region <= last.radius:
            raise OutOfRange("the ultimate set", name)
        raise OutOfRange("a start at the equilibrium", name, at_start=True)

    def merit(start: Start) -> tuple[Any, ...]:
        step = start.setpoint_step
        reach = start.box_inside, start.first_step is None, step is None
        return *reach, start.readings_proven, step or 0, sum(start.box)

    return max(filter(None, found), key=merit)


def settle(
    loop: LinearLoop, invariant: Bound, bounds: list[Bound], response: Response | None
) -> Settled:
    """Once v is known to end within some bound, each proof that allows for such a v applies too."""
    applying, headroom = [invariant], loop.actuator_headroom(loop.equilibrium)
    signals = _signals(invariant)
    while True:
        if response is not None:
            signals = response.tightened(signals, applying)
        joining = [
            bound
            for bound in bounds
            if all(bound is not other for other in applying) and _allows(bound, signals.v, headroom)
        ]
        if not joining:
            break
        applying += joining
        for bound in joining:
            signals = signals.least(_signals(bound))
    norms = [bound.norm_reach * bound.radius for bound in applying]
    return Settled(signals, min(*norms, length(signals.x)), applying)


def _signals(bound: Bound) -> Signals:
    y, v = bound.at_radius(bound.terms.true), bound.at_radius(bound.terms.output)
    return Signals(bound.state_reach * bound.radius, y, v)


def _allows(bound: Bound, v: Rationals, headroom: Rationals) -> bool:
    if bound.saturation is None:
        return bool(np.all(v < headroom))
    share = bound.saturation.share
    within = ((1 - share) * v < headroom) | (share == 1)
    return bool(within.all() and not bound.saturation.fallback.any())


def has_no_limit(bound: Bound) -> bool:
    return min(bound.law_limit, bound.turn_limit)[0] == math.inf


def _steady_state_error(loop: LinearLoop) -> Rationals:
    """From the true output at the equilibrium to a target, given as a reading, in counts."""
    firmware = loop.firmware
    raw = abs(firmware.tables["sensor_offset"]) + loop.largest_centre
    rounding = 2 * firmware.roundoff * raw + firmware.wrap_error(loop.plant.whole_readings)
    return np.asarray(loop.equilibrium.most(loop.equilibrium.y) + loop.offset_error + rounding)


def prove_decay(loop: LinearLoop, proof: Mapping[str, Any]) -> tuple[Lyapunov, Fraction]:
    V = check_inequalities(loop, proof, "none", "the decay rate's proof")
    rate = max(V.contraction) + relative_discretisation(loop, V)
    require(rate < 1, "the decay rate is not below 1")
    return V, Fraction(rate)


def prove_l2_gain(loop: LinearLoop, proof: Mapping[str, Any]) -> Fraction:
    V = check_inequalities(loop, proof, "noise", "the l2-gain's proof")
    if V.degree == 1 and not loop.motions.gap.any() and not loop.plant.skew:
        return root_above(Fraction(V.weights.max()), 2)
    firmware, ny, terms = loop.firmware, len(loop.C), departures(loop, V)
    noise = np.array([length(row) for row in loop.D], dtype=object)
    held = (1 + firmware.weight * loop.highest_level) * noise  # for |w| = 1
    # The discretisation error adds at most gap * norm + kick * |w| to the Lyapunov norm.
    rate, gap = max(V.contraction), relative_discretisation(loop, V)
    kick = max(
        terms.discretisation_per_output @ abs(gain[:, :ny]) @ held for gain in firmware.gains
    )
    if V.degree > 1:  # norm+ <= rate norm + kick |w|, and Young's inequality sums the series.
        require(rate + gap < 1, "the l2-gain's proof does not contract")
        kick += max(input_norms(loop, V)[:, :ny] @ held)
        return Fraction(reach(V, loop.F) * kick / (1 - rate - gap))
    # (a + b + c)^2 <= (1 + e) a^2 + 2 (1 + 1 / e) (b^2 + c^2), for any e > 0.
    require(rate < 1, "the l2-gain's proof leaves no margin for the gap in the plant's enclosure")
    e = (1 - rate**2) / 2
    fits = (1 + e) * rate**2 + 2 * (1 + 1 / e) * gap**2 <= 1
    require(fits, "the l2-gain's proof leaves no margin for the gap in the plant's enclosure")
    return root_above((1 + e) * V.weights.max() + 2 * (1 + 1 / e) * kick**2, 2)
