"""The verdict on a whole certificate."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.agreement import check_agreement, check_comment
from todkit.certifier.checker.claims import Floors, Proven, prove_decay, prove_upper_bounds
from todkit.certifier.checker.companion.figures import prove_by_companion
from todkit.certifier.checker.exact import field, require
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.lower_bounds.cycle import check_cycles
from todkit.certifier.checker.lower_bounds.response import check_floor
from todkit.certifier.checker.lower_bounds.witness import check_witness
from todkit.certifier.checker.plant.enclosure import Fineness
from todkit.certifier.checker.plant.tolerance import is_curved
from todkit.certifier.checker.proof.linear_loop import LinearLoop, build_loop


def check_certified(certificate: Mapping[str, Any], header_text: str) -> tuple[LinearLoop, Proven]:
    """Return only if every figure holds for the numbers in this header; else raise `Rejected`."""
    header = read_header(header_text)
    stored, proofs, version = certificate["flashed"], certificate["proofs"], certificate["version"]
    require(header["name"] == stored["name"], "the header is that of another design")
    for part in ("macros", "types", "constants"):
        for key in sorted({*header[part], *stored[part]}):
            same = header[part].get(key) == stored[part].get(key)
            require(same, f"the header's {key!a:.60} is not the one that was certified")
    fineness = Fineness.read(proofs["enclosure"]) if version > 1 else None
    loop = build_loop(header, certificate["plant"], fineness, version)
    proven = prove(loop, proofs)
    check_figures(certificate["figures"], loop, proven)
    check_comment(header_text, loop.stated)
    return loop, proven


def prove(loop: LinearLoop, proofs: Mapping[str, Any]) -> Proven:
    """The upper bounds, and beside them any lower bounds."""
    if "companion" in proofs:
        proof = proofs["companion"]
        proven, plant = prove_by_companion(loop, proof), proof.get("floor")
        return replace(proven, floors=plant and check_floor(loop, plant, proof["horizon"]))
    proven, cycles = prove_upper_bounds(loop, proofs), proofs.get("cycles")
    if cycles is None:
        return proven
    require(not is_curved(loop.stated), "a cycle leaves the stated plants")
    decaying = loop.once(prove_decay, proofs["decay_rate"])
    return replace(proven, floors=check_cycles(loop, cycles, *decaying))


def check_figures(figures: Mapping[str, Any], loop: LinearLoop, proven: Proven) -> None:
    """Each figure must be the proven one, or a weaker claim."""
    states, start = len(proven.state_bounds), proven.start

    def implied(key: str, truth: bool) -> bool:
        return figures[key] is False or figures[key] is truth

    holds: dict[str, Any] = {
        "decay_rate": field(figures, "decay_rate") >= proven.decay_rate,
        "ultimate_bound": field(figures, "ultimate_bound") >= proven.ultimate_bound,
        "state_bounds": field(figures, "state_bounds", states) >= proven.state_bounds,
        "start_region": abs(field(figures, "start_region", states)) <= start.box,
        "start_box_inside": implied("start_box_inside", start.box_inside),
    }
    for name in ("l2_gain", "reports_per_day"):
        if (least := getattr(proven, name)) is not None:
            holds[name] = field(figures, name) >= least
    if proven.between_samples is not None:
        always = field(figures, "between_samples", states)
        holds["between_samples"] = always >= proven.between_samples
    if loop.plant.may_saturate:
        holds["readings_proven"] = implied("readings_proven", start.readings_proven)
        holds["any_start"] = implied("any_start", proven.any_start)
    if targets := len(proven.tracking_error):
        holds["tracking_error"] = field(figures, "tracking_error", targets) >= proven.tracking_error
        claimed = np.inf if figures["setpoint_step"] is None else field(figures, "setpoint_step")
        holds["setpoint_step"] = start.setpoint_step is None or claimed <= start.setpoint_step
        if start.first_step is not None or "first_step" in figures:
            claimed = field(figures, "first_step") if "first_step" in figures else np.inf
            holds["first_step"] = start.first_step is None or claimed <= start.first_step
    if (floors := proven.floors) is not None:
        holds |= _floors_hold(figures, floors)
    require(figures.keys() <= holds.keys(), "the certificate has a figure that nothing proves")
    for name, verdict in holds.items():
        require(np.all(verdict), f"the certificate claims a better {name} than its matrices prove")
    check_agreement(loop.firmware, loop.stated)


def _floors_hold(figures: Mapping[str, Any], floors: Floors) -> dict[str, Any]:
    holds = {
        "ultimate_bound_floor": field(figures, "ultimate_bound_floor") <= floors.ultimate_bound
    }
    if targets := len(floors.tracking_error):
        claimed = field(figures, "tracking_error_floor", targets)
        holds["tracking_error_floor"] = claimed <= floors.tracking_error
    if exact := floors.contributions:
        shares = dict.fromkeys(exact, 0) | figures["contributions"]
        near = [abs(field(shares, key) - exact[key]) <= Fraction(1, 100) for key in exact]
        holds["contributions"] = np.array([*near, shares.keys() == exact.keys()])
    return holds


def check_uncertifiable(certificate: Mapping[str, Any]) -> None:
    """Return only if the witness holds for the numbers in the certificate."""
    loop = build_loop(certificate["flashed"], certificate["plant"], version=certificate["version"])
    check_witness(loop, certificate["witness"])
