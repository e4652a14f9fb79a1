"""What a verdict means, why a design is not certified, and what to try, in plain words."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import OutOfRange
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.search.failures import FAILURES, Kind
from todkit.certifier.search.modelling import build_model, floats, rest_equations
from todkit.certifier.search.plan import beyond_methods
from todkit.certifier.search.stages import run
from todkit.certifier.search.state import Checked, Search
from todkit.certifier.search.witness import checked_witness
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import round_design

_HARDWARE = "If the hardware has more range than is stated, state all of it, with min and max."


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
        reason += (
            f" The start box is NOT inside that region{every}: {start.first_to_saturate} would "
            f"leave its range first. Start nearer, or use a lower gain. {_HARDWARE}"
        )
    if search.solver.out_of_time:
        reason += " The time ran out: more of it may give better figures."
    return reason


def unheld(search: Search) -> str | None:
    """A target or load that an actuator cannot hold, with the value that it would need."""
    loop, flashed, design = search.stated, search.flashed, search.flashed.design
    firmware, count = loop.firmware, len(loop.firmware.followers)
    with suppress(*FAILURES):
        if np.all(loop.actuator_headroom(loop.equilibrium) >= 0):
            return None
        worst: tuple[Any, ...] = (0,)
        for corner, rest in enumerate(rest_equations(loop)):
            slopes = floats(loop.equilibrium.u) @ rest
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
                f"{f' on corner {corner} of the plant' if corner else ''}: it would need "
                f"{needed:.4g}, and its range ends at {end:.4g}. "
                "Narrow the set point's range, or the load's."
            )
    return None


def explain_witness(design: Design, witness: Mapping[str, Any]) -> str:
    steps, cause = witness["steps"], _cause(design, witness)
    good = [step for step in steps if not step.get("lost")]
    if any(any(step["errors"]) for step in steps) or len(good) > 1:
        return (
            f"Errors that the trigger's bound allows, repeating every {len(steps)} sample(s), make "
            f"the loop grow{cause}, so no proof from that bound exists. This does not show that "
            f"the real loop diverges. {_lower(design)}"
        )
    found = f"The loop is unstable even when every reading is sent{cause}."
    perfect = {"latency": None, "max_lost": None}
    if (design.link.latency or design.link.max_lost) and _nominally_stable(design, link=perfect):
        return f"{found} {_lower(design, link_only=True)}"
    nominal = witness.get("plants") is None and steps[0]["corner"] == 0
    for change, advice in _other_signs(design) if nominal else ():
        if _nominally_stable(design, controller=change):
            return f"{found} The gain's sign looks wrong: with {advice} it would be stable."
    if _nominally_stable(design, target={"format": "f64"}):
        return f"{found} {_too_coarse(design, 'f64')}"
    return (
        f"{found} Check the gains, plant.time and plant.period, or let `todkit design` find gains."
    )


def explain_failure(search: Search) -> str:
    design = search.flashed.design
    if record := search.failed(Kind.UNHELD):
        return unheld(search) or f"It could not be proven: {record.outcome}."
    if key := beyond_methods(design):
        return f"No proof covers this design with {key}."
    if search.failed(Kind.OUT_OF_TIME):
        return "The time ran out before a proof or a witness was found. Allow more seconds."
    record = search.failed(Kind.OUT_OF_RANGE)
    if record is not None and isinstance(record.failure, OutOfRange):
        if calmer := _calmer_derivative(search):
            return calmer
        refusal = _named(record.outcome, design)
        if record.failure.at_start and search.stated.equilibrium_moves:
            return _out_of_reach(search.stated, refusal)
        return (
            f"The linear loop is stable, but {refusal}, so saturation is not ruled out. "
            f"Lower the deadband, the noise, the gain or trigger.{_threshold(design)}. {_HARDWARE}"
        )
    if design.target.format != "f64":
        for wider in ("q31", "f64")[design.target.format != "q15" :]:
            if _certifiable(search, target={"format": wider}):
                return _too_coarse(design, wider)
    if record := search.failed(Kind.REJECTED):
        return f"The solver's answer failed the exact check: {record.outcome}. {_lower(design)}"
    if search.solver.failed:
        return "Both solvers failed on this design, also after rescaling. Nothing is known of it."
    more = "" if search.method in ("auto", "vertex") else " --method auto may prove more."
    return f"Neither a proof nor a witness against one was found. {_lower(design)}{more}"


def _out_of_reach(loop: LinearLoop, refusal: str) -> str:
    firmware = loop.firmware
    advice = "Narrow their ranges, move the offsets to their middle, or lower the gain."
    if len(firmware.dynamics) and firmware.antiwindup is None:
        advice = 'With controller.dynamics.antiwindup = "automatic" the proof can cover saturation.'
    elif firmware.slew is not None:
        advice = advice.replace("Narrow", "Lower setpoint.slew, narrow")
    return f"The linear loop is stable, but for some target or load {refusal}. {advice} {_HARDWARE}"


def _named(text: str, design: Design) -> str:
    """With the user's names for the channels, where there are any."""
    for kind, table in (("sensor", design.sensors), ("actuator", design.actuators)):
        for number, name in enumerate(table.names if "names" in table.model_fields_set else (), 1):
            if text.endswith(f"{kind} {number}"):
                return f"{text.removesuffix(str(number))}{name!r}"
    return text


def _calmer_derivative(search: Search) -> str | None:
    """Where a PID's derivative makes one count swing the output: a change that is certified."""
    design, loop, pid = search.flashed.design, search.stated, search.flashed.design.controller.pid
    if pid is None or not pid.kd:
        return None
    period, unit = design.plant.period, search.flashed.actuators.unit[0]
    step = design.trigger.deadband[0] + 2 * float(loop.reading_error[0] * loop.plant.sensor_unit[0])
    swing = abs(pid.kd) / (pid.filter + period) * step
    room = float(loop.actuator_headroom(loop.equilibrium)[0]) * unit
    if swing < room / 4:
        return None
    cause = (
        f"The linear loop is stable, but through kd one step of the held reading ({step:.3g}) "
        f"moves the output by {swing:.3g}, and at rest it is {room:.3g} from an end of its range."
    )
    lag = abs(pid.kd / pid.kp) if pid.kp else 10 * (pid.filter + period)
    longer = float(f"{max(lag, 4 * (pid.filter + period)):.2g}")
    for change in ({"filter": longer}, {"kd": 0.0}, {"filter": 4 * longer}):
        if _certifiable(search, controller={"pid": change}):
            ((key, value),) = change.items()
            return f"{cause} With controller.pid.{key} = {value:g} it is certified."
    return f"{cause} Lower kd, kp or the deadband, or raise filter. {_HARDWARE}"


def _cause(design: Design, witness: Mapping[str, Any]) -> str:
    """The plants and the link that the witness needs."""
    steps, link = witness["steps"], design.link
    corners = np.eye(len(design.sampled))
    stated = [{"mix": mix, "late": 0} for mix in corners]
    plants = [witness.get("plants", stated)[k] for k in {step["corner"] for step in steps}]
    mixes, words = {tuple(plant["mix"]) for plant in plants}, []
    if len(mixes) > 1:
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


def _other_signs(design: Design) -> Iterator[tuple[dict[str, Any], str]]:
    if (pid := design.controller.pid) is not None:
        gains = {key: -getattr(pid, key) for key in ("kp", "ki", "kd")}
        yield {"pid": gains}, "kp, ki and kd of the other sign"
    else:
        other = "negative" if design.controller.feedback == "positive" else "positive"
        sign = "-" if other == "negative" else "+"
        yield {"feedback": other}, f'controller.feedback = "{other}" (u = {sign}K y)'


def _threshold(design: Design) -> str:
    return "lower" if design.sensor_count == len(design.controller.gains) == 1 else "upper"


def _lower(design: Design, link_only: bool = False) -> str:
    keys = [key for key in ("latency", "max_lost") if getattr(design.link, key)]
    link = " and ".join(f"`todkit limit --over {key}`" for key in keys)
    if link_only:
        return f"Ask {link} what the loop can bear, or use a lower gain."
    advice = f"Lower trigger.{_threshold(design)}: `todkit limit` gives the most that is certified."
    return advice + f" Or ask {link}." * bool(keys)


def _too_coarse(design: Design, wider: str) -> str:
    entry, change = round_design(design).coarsest
    return (
        f"{design.target.format} is too coarse for it (the largest change is {change:.2g} of "
        f'{entry}); target.format = "{wider}" would do.'
    )


def _certifiable(search: Search, **changes: object) -> bool:
    with suppress(TodkitError):
        flashed = round_design(search.flashed.design.replace(**changes))
        return run(Search(flashed, search.attempts[:1], polish=False, trial=True)).best is not None
    return False


def _nominally_stable(design: Design, **changes: object) -> bool:
    with suppress(TodkitError, *FAILURES):
        search = Search(round_design(design.replace(**changes)), [])
        stable = build_model(search.stated).nominal_radius().max() < 1
        return stable and checked_witness(search, plain=True) is None
    return False


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:g}" for value in values)
