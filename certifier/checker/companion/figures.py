"""The claims that follow from the two halves of a companion proof."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.claims import Proven, best_start, check_holding, conclude
from todkit.certifier.checker.companion.cell import MOST_CELLS, Cell, boxes
from todkit.certifier.checker.companion.convergence import Dissipation, check_dissipation
from todkit.certifier.checker.companion.settling import Settled, settle_box
from todkit.certifier.checker.exact import Rationals, field, length, require, rounded_up, zeros
from todkit.certifier.checker.plant.tolerance import Box
from todkit.certifier.checker.proof.bounded_terms import Departures
from todkit.certifier.checker.proof.impulse_response import Signals
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov
from todkit.certifier.checker.proof.region import NO_LIMIT, Bound, limits_of
from todkit.certifier.checker.proof.start import Starts
from todkit.certifier.checker.proof.steps import Saturation

_DAY = 86_400


def beyond_companion(loop: LinearLoop) -> str | None:
    """What keeps this proof from the loop, if anything does."""
    firmware, stated = loop.firmware, loop.stated
    obstacles = {
        "more than one gain": len(firmware.gains) > 1,
        "a sensor that wraps": firmware.wrap.any(),
        "a CAN bus": stated.skew,
        "a predictor on a lossy link": loop.layout.has_twin,
        "a plant that may change between its corners": len(stated.models) > 1
        and not loop.plant_is_constant,
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def has_l2_gain(loop: LinearLoop) -> bool:
    """It is defined on the samples, which a doubtful dead time and reports do not keep to."""
    stated = loop.stated
    return not (stated.reports or (stated.tolerance.dead_time and stated.dead_time))


def prove_by_companion(loop: LinearLoop, proof: Mapping[str, Any]) -> Proven:
    obstacle = beyond_companion(loop)
    require(obstacle is None, f"the companion proof does not cover {obstacle}")
    check_holding(loop)

    share = field(proof["convergence"], "saturation").item()
    require(0 <= share <= 1, "saturation takes a share that is not from 0 to 1")
    linear = loop.firmware.antiwindup is not None or not len(loop.firmware.dynamics)
    require(not share or (loop.plant.may_saturate and linear), "this loop may not saturate")
    converging = _dissipations(loop, proof["convergence"], share)
    cells, parts = _settled(loop, proof, converging)
    settled = Settled.largest(parts)
    decaying = _dissipations(loop, proof["decay_rate"]) if "decay_rate" in proof else converging
    decay_rate, slowest = (max(d.contraction for d in each) for each in (decaying, converging))
    require(max(decay_rate, slowest) < 1, "the decay rate is not below 1")
    l2_gain = None
    if "l2_gain" in proof:
        l2_gain = field(proof["l2_gain"], "gain").item()
        require(l2_gain > 0 and has_l2_gain(loop), "this loop has no l2-gain")
        _dissipations(loop, proof["l2_gain"], noise=1 / l2_gain)

    shifted = any(cell.shift for cell in [*cells, *(each.system.cell for each in converging)])
    bound = _bound(loop, settled, converging, share, shifted)
    start = best_start(loop.once(Starts), [bound])
    signals, switches = (
        Signals(settled.x, settled.y, settled.v),
        max(len(c.lateness) for c in cells),
    )
    misread = settled.signals @ cells[0].errors.noise + settled.slope / 2 * _off_sample(loop)
    figures = conclude(loop, signals, length(settled.x), misread, settled.applied, switches)
    if shifted:  # the true samples lie between the model's
        always = figures["between_samples"]
        figures |= {"state_bounds": always, "ultimate_bound": length(always)}
    return Proven(
        **figures,
        decay_rate=decay_rate,
        l2_gain=l2_gain,
        start=start,
        any_start=bound.law_limit[0] == math.inf and loop.plant.may_saturate,
        reports_per_day=_reports_per_day(loop, settled, cells[0]),
    )


def _settled(
    loop: LinearLoop, proof: Mapping[str, Any], converging: list[Dissipation]
) -> tuple[list[Cell], list[Settled]]:
    """Each cell in which the runs converge is cut further, for the companion's bounds."""
    horizon, cells, parts = proof["horizon"], [], []
    require(type(horizon) is int, "the impulse response has no whole length")
    require(len(proof["cuts"]) == len(converging), "a cell has no bounds")
    require(sum(map(len, proof["cuts"])) < 2 * MOST_CELLS, "the plants are cut into too many cells")
    wholes = boxes(Box.of(loop.stated), proof["convergence"]["cuts"])
    for whole, cuts, dissipation in zip(wholes, proof["cuts"], converging, strict=True):
        for box in boxes(whole, cuts):
            cells.append(loop.once(Cell, box))
            parts.append(loop.once(settle_box, box, horizon, dissipation.steepness))
    return cells, parts


def _dissipations(
    loop: LinearLoop,
    proof: Mapping[str, Any],
    saturation: Fraction = Fraction(0),
    noise: Fraction = Fraction(0),
) -> list[Dissipation]:
    leaves = boxes(Box.of(loop.stated), proof["cuts"])
    require(len(leaves) == len(proof["cells"]), "a cell has no proof")
    return [
        loop.once(check_dissipation, box, saturation, noise, each)
        for box, each in zip(leaves, proof["cells"], strict=True)
    ]


def _bound(
    loop: LinearLoop, settled: Settled, proofs: list[Dissipation], share: Fraction, shifted: bool
) -> Bound:
    """The difference as a Lyapunov norm that falls to 0, with the companion in the constants.

    The norm is the largest of the cells', each scaled so that v reaches 1.
    """
    errors, firmware = proofs[0].system.cell.errors, loop.firmware
    rows = errors.signals.rows
    forms, constants, peaks, states, slopes = [], [], [], [], []
    for proof in proofs:
        scale, (own, constant) = max(proof.peaks[rows["output"]]), proof.of_a_start()
        cell = proof.system.cell
        forms += [form * scale**2 for form in own]
        constants.append(constant * scale)
        peaks.append(proof.peaks / scale)
        of_x = cell.errors.signals["x"] + cell.move * shifted
        states.append(peaks[-1] @ of_x * cell.scales[1])
        slopes.append(peaks[-1] @ cell.slope)
    peak, state, slope = (rounded_up(np.max(each, axis=0)) for each in (peaks, states, slopes))

    def total(companion: Rationals, difference: Rationals) -> Rationals:
        return rounded_up(np.array([companion + difference * max(constants), difference]))

    def both(bound: Rationals) -> Rationals:
        return total(settled.signals @ bound, peak @ bound)

    nu, signals = len(settled.v), errors.signals
    v = total(settled.v, peak[rows["output"]])
    guard = total(settled.v * (share < 1), (1 - share) * peak[rows["output"]])
    x = total(settled.x + settled.move * shifted, state)
    terms = Departures(
        named={"held": both(errors.held)},
        apart={},
        true=both(signals["y"] + signals["age"]) + total(settled.slope, slope) * _off_sample(loop),
        noise=both(errors.noise),
        output=v,
        guard=guard,
        after=both(errors.applied),
        state=both(signals["state"] + errors.carry),
        kept=zeros(2, 0),
        discretisation=zeros(2),
        discretisation_per_output=zeros(nu),
    )
    saturation = Saturation(zeros(nu) + share, zeros(nu, loop.layout.size)) if share else None
    limits = limits_of(loop, terms, saturation)
    # One companion serves across a change of target only if it never saturates. And through a
    # burst on a ramp, the trigger's relative error would count from an earlier set point.
    unsaturated = np.all(settled.v < loop.actuator_headroom(loop.ramp_equilibrium))
    lags = firmware.slew is not None and loop.plant.max_lost and loop.highest_level
    if lags or not unsaturated:
        limits = [limit if limit == NO_LIMIT else (Fraction(0), limit[1]) for limit in limits]
        limits[2] = Fraction(0), limits[2][1]
    contraction = np.array([max(proof.contraction for proof in proofs)])
    V = Lyapunov(np.array(forms), 1, contraction, zeros(1, 0))
    law, inner, reading, turn = limits
    at_rest = zeros(1), zeros(1), Fraction(0)
    return Bound(
        V, saturation, terms, *at_rest, x[1], length(x[1]), law, inner, reading, turn, x[0]
    )


def _off_sample(loop: LinearLoop) -> bool:
    """Readings are also taken between the model's samples."""
    return not has_l2_gain(loop)


def _reports_per_day(loop: LinearLoop, settled: Settled, cell: Cell) -> int | None:
    """A report of a change needs y to move by the deadband less two readings' errors."""
    stated, tables, errors = loop.stated, loop.firmware.tables, cell.errors
    if stated.reports is None:
        return None
    deadband = tables["deadband"]
    change = deadband // 1 + 1 if stated.whole_readings else deadband
    change = (
        change - (settled.signals @ errors.unsent - deadband) - 2 * settled.signals @ errors.noise
    )
    day, interval = _DAY * (1 + stated.drift), stated.reports.interval
    count = len(change) * math.ceil(day / (interval * tables["report_calls"].item()))
    for needed, swing, slope in zip(
        change, 2 * settled.y + settled.slope, settled.slope, strict=True
    ):
        if needed <= swing:
            count += math.ceil(day / max(interval, needed / slope * stated.periods[0]))
    return int(count)
