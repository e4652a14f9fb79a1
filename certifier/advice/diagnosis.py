"""What a verdict means, and why it falls short, in plain words. It gives no untried advice."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.advice.changes import as_text, linear_antiwindup
from todkit.certifier.advice.suggestion import Suggestion, symptoms_with, wrong_sign
from todkit.certifier.search.failures import FAILURES, Kind
from todkit.certifier.search.modelling import equilibria, floats
from todkit.certifier.search.stages import LOOSE
from todkit.certifier.search.state import Checked, Search
from todkit.runtime.design import Design
from todkit.runtime.rounding.flashed import round_design

_MARGINAL = 0.85
"""A symptom is named from here on, since the estimates leave out the age of the readings."""
_CANCELLING = 30
"""A derivative's gain at high frequencies, over kp, from which its rounding matters."""


def explain_success(search: Search, best: Checked) -> str:
    loop, proven = best.loop, best.proven
    start, what = proven.start, "the state ends in the ultimate bound"
    if start.bound.saturation is None and start.readings_proven:
        reason = f"From the start region, nothing saturates and {what}."
    else:
        where = "any start" if start.region == math.inf else "the start region"
        reason = f"From {where}, {what}, with saturation inside the proof"
        reason += "." if start.readings_proven else ", provided that every reading stays in range."
        if not proven.ends_unsaturated:
            reason += " The actuator may go on saturating in the end, which loosens the bound."
    if not start.box_inside:
        every = " for every target and load" * bool(loop.firmware.followers)
        signal = _named(start.first_to_saturate, search.flashed.design)
        reason += f" The start box is NOT inside that region{every}: "
        reason += f"{signal} would leave its range first."
    if search.failed(Kind.OUT_OF_TIME) or search.solver.out_of_time:
        reason += " The time ran out: more of it may give better figures."
    return reason


def explain_shortfall(search: Search, best: Checked) -> list[str]:
    """Of a certificate that misses its start box, or whose bound is far from its floor."""
    loose = best.floor and best.bound > LOOSE * best.floor
    said = [f"The bound is {best.bound / best.floor:.2g} times its floor."] if loose else []
    return said + _causes(search.flashed.design)


def explain_suggestion(suggestion: Suggestion) -> str:
    if errors := suggestion.get("tracking_error"):
        bound = f"a tracking error of {_numbers(errors)}"
    else:
        bound = f"an ultimate bound of {suggestion['ultimate_bound']:g}"
    box = "inside" if suggestion["start_box_inside"] else "still outside"
    return f"With {as_text(suggestion['change'])} it is certified to {bound}, its start box {box}."


def unheld(search: Search) -> str | None:
    """A target or load that an actuator cannot hold, with the value that it would need."""
    loop, flashed, design = search.stated, search.flashed, search.flashed.design
    firmware, count = loop.firmware, len(loop.firmware.followers)
    with suppress(*FAILURES):
        if np.all(loop.actuator_headroom(loop.equilibrium) >= 0):
            return None
        worst: tuple[Any, ...] = (0,)
        for corner, solution in enumerate(equilibria(loop, design)):
            slopes = floats(loop.equilibrium.u) @ solution
            ends = floats([firmware.actuator_low, firmware.actuator_high])
            for r, side in product(range(len(slopes)), (0, 1)):
                at = np.where(
                    (slopes[r] > 0) == side,
                    floats(loop.equilibrium.high),
                    floats(loop.equilibrium.low),
                )
                beyond = (slopes[r] @ at - ends[side, r]) * (2 * side - 1) / np.ptp(ends[:, r])
                worst = max(worst, (beyond, corner, r, slopes[r] @ at, ends[side, r], *at))
        if worst[0] > 0:
            _, corner, r, needed, end, *p = worst
            sensors, actuators, r = flashed.sensors, flashed.actuators, int(r)
            targets = (p[:count] + sensors.offset[list(firmware.followers)]) * sensors.unit[
                list(firmware.followers)
            ]
            what = [f"a target of {_numbers(targets)}"] * bool(count)
            what += [f"a load of {_numbers(p[count:])}"] * any(p[count:])
            needed, end = (np.array([needed, end]) + actuators.offset[r]) * actuators.unit[r]
            return (
                f"The actuator {design.actuators.names[r]!r} cannot hold {' under '.join(what)}"
                f"{f' on the plant with {design.stated_plants[corner].name}' if corner else ''}: "
                f"it would need {needed:.4g}, and its range ends at {end:.4g}."
            )
    return None


def explain_witness(design: Design, witness: Mapping[str, Any]) -> str:
    steps, cause = witness["steps"], _plants_and_link(design, witness)
    good = [step for step in steps if not step.get("lost")]
    if any(any(step["errors"]) for step in steps) or len(good) > 1:
        return (
            f"Errors that the trigger's bound allows, repeating every {len(steps)} sample(s), make "
            f"the loop grow{cause}, so no proof from that bound exists. This does not show that "
            "the real loop diverges."
        )
    found = f"The loop is unstable even when every reading is sent{cause}."
    if wrong_sign(design):
        return f"{found} The gain's sign looks wrong: with the other one it would be stable."
    if not cause and (seen := symptoms_with(design)) is not None and seen.radius < 1:
        entry, change = round_design(design).coarsest
        rounding = f"the largest change is {change:.2g} of {entry}"
        return f"{found} {design.target.format} is too coarse for it ({rounding})."
    return found


def explain_failure(search: Search) -> str:
    design = search.flashed.design
    if record := search.failed(Kind.UNHELD):
        return unheld(search) or f"It could not be proven: {record.outcome}."
    if search.failed(Kind.OUT_OF_TIME):
        return "The time ran out before a proof or a witness was found."
    causes = _causes(design)
    if record := search.failed(Kind.OUT_OF_RANGE):
        found = f"The linear loop is stable, but {_named(record.outcome, design)}."
    elif search.failed(Kind.NO_MARGIN):
        found = f"The linear loop is stable, but {_outweighed(design)}"
    elif record := search.failed(Kind.REJECTED):
        found = f"The solver's answer failed the exact check: {record.outcome}."
    elif search.solver.failed:
        tried = "Both solvers" if len(search.solver.order) > 1 else search.solver.order[0]
        found = f"{tried} failed on this design, also after rescaling."
    else:
        found = "Neither a proof nor a witness against one was found."
    return " ".join([found, *causes])


def _causes(design: Design) -> list[str]:
    """A sentence for each symptom that is at its limit."""
    if (seen := symptoms_with(design)) is None:
        return []
    if seen.radius >= 1:
        return ["On some stated plant and link the loop is not stable even without the trigger."]
    derivative = " through kd" * any(pid.kd for pid in design.controller.pids)
    causes = []
    if seen.kick_share > _MARGINAL and seen.headroom >= 0:
        causes.append(
            f"Errors of {seen.step:.3g} in the held reading can move the output by {seen.kick:.3g}"
            f"{derivative}, and its headroom at the equilibrium is {seen.headroom:.3g}."
        )
    if seen.errors > 1:
        causes.append(
            f"The loop returns {seen.errors:.2g} times the relative error that the trigger allows, "
            "and a small-gain proof needs less than 1."
        )
    elif seen.windup > _MARGINAL:
        causes.append(
            "With the trigger's relative error, the circle criterion leaves no margin for deep "
            "saturation: the integral unwinds too slowly, or the gain is too high."
        )
    if (seen.start > 1 or seen.kick_share > 1) and linear_antiwindup(design):
        causes.append("The controller has no linear anti-windup rule to prove saturation with.")
    return causes


def _outweighed(design: Design) -> str:
    period, kind = design.plant.period, design.target.format
    found = f"rounding in {kind}, or the discretisation error, outweighs its margin of stability."
    for pid in design.controller.pids:
        if pid.kp and (ratio := abs(pid.kd / (pid.filter + period) / pid.kp)) > _CANCELLING:
            return f"{found} The derivative is the difference of two terms {ratio:.0f} times kp."
    return found


def _named(text: str, design: Design) -> str:
    """With the user's names for the channels, where there are any."""
    for kind, table in (("sensor", design.sensors), ("actuator", design.actuators)):
        for number, name in enumerate(table.names if "names" in table.model_fields_set else (), 1):
            if text.endswith(f"{kind} {number}"):
                return f"{text.removesuffix(str(number))}{name!r}"
    return text


def _plants_and_link(design: Design, witness: Mapping[str, Any]) -> str:
    """The plants and the link that the witness needs."""
    steps, link = witness["steps"], design.link
    corners = np.eye(1 + max(step["corner"] for step in steps))
    stated = [{"mix": mix, "late": 0} for mix in corners]
    plants = [witness.get("plants", stated)[k] for k in {step["corner"] for step in steps}]
    mixes, words = {tuple(plant["mix"]) for plant in plants}, []
    if design.plant.tolerance is not None:
        nominal = all(mix[0] == 1 for mix in mixes) and not design.plant.tolerance.dead_time
        words += ["on a plant within plant.tolerance"] * (not nominal)
    elif len(mixes) > 1:
        words.append("as the plant moves between its corners")
    else:
        (mix,) = mixes
        names = [f"corner {k}" if k else "the nominal plant" for k in np.flatnonzero(mix)]
        if len(names) > 1:
            share = mix[np.flatnonzero(mix)[1]]
            words.append(f"on the plant {share:.0%} of the way from {names[0]} to {names[1]}")
        elif not mix[0]:
            words.append(f"on {names[0]} of the plant")
    if late := max(plant["late"] for plant in plants) * link.latency:
        words.append(f"with u up to {late:g} s late")
    if lost := sum(bool(step.get("lost")) for step in steps):
        words.append(f"with {lost} of every {len(steps)} samples lost")
    return "".join(f", {word}" for word in words)


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:g}" for value in values)
