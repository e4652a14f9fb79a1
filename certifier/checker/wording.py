"""The claims in words, from the very numbers that they were checked for.

Two kinds of proof stand behind the figures, and each has its own provisos.

- An invariant set covers the starts inside it. It needs the steady load to stay constant, and each
  new target to be near the last and to find the loop settled. It keeps the readings in range if
  `readings_proven`, and else needs that too.
- A global proof, `any_start`, needs only that the readings stay in range.

Where there are both, the claim gives both, unless the global one says all that the other does.
"""

from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.proof.linear_loop import LinearLoop


def covered(loop: LinearLoop, sampled_corners: bool = False) -> str:
    """One line. `sampled_corners`: the certificate is of version 1, and its plant is continuous."""
    plant = loop.stated
    models = "one plant"
    if len(plant.models) > 1:
        kind = "continuous" if plant.continuous else "sampled" if sampled_corners else "discrete"
        fixed = "any one mix" if loop.plant_is_constant else "every mix"
        models = f"{fixed} of the {len(plant.models)} {kind} plants"
        if sampled_corners:
            models += ", which is NOT every plant between the continuous ones (certify again)"
    if doubt := _tolerance(loop):
        models = f"{'every constant plant' if len(plant.models) == 1 else models} with {doubt}"
    delays = [f"{plant.input_delay} sample(s) of delay"] * bool(plant.input_delay)
    delays += [f"a dead time of {_number(plant.dead_time)} s"] * bool(plant.dead_time)
    turns = loop.firmware.wrap * plant.sensor_unit
    parts = [
        models,
        " and ".join(delays) or "no delay",
        f"noise up to {_each(plant.noise, plant.sensor_labels)}"
        if plant.noise.any()
        else "no noise but rounding",
        *[
            f"a turn of {_number(turn, label)} on sensor {i}"
            for i, (turn, label) in enumerate(zip(turns, plant.sensor_labels, strict=True), 1)
            if turn
        ],
        *_loads(loop),
        *_link(loop),
        *[f"clocks within {_number(100 * plant.drift)}%"] * bool(plant.drift),
        *[f"a relay with a window of {_number(plant.relay.window * plant.period)} s"]
        * bool(plant.relay.window),
    ]
    return "; ".join(parts)


def _tolerance(loop: LinearLoop) -> str:
    doubt = loop.stated.tolerance
    only_u = len(loop.stated.load_low) and not doubt.loads_at_input
    shares = {"gain from u" if only_u else "gain": doubt.gain, "lags": doubt.lags}
    shares["dead time"] = doubt.dead_time * bool(loop.stated.dead_time)
    parts = [f"its {name} within {_number(100 * a)}%" for name, a in shares.items() if a]
    return _listed(parts) if parts else ""


def _link(loop: LinearLoop) -> list[str]:
    plant, lost = loop.stated, loop.stated.max_lost
    if (rule := plant.reports) is not None:
        return [
            f"a report of each change over {_each(rule.deadband, plant.sensor_labels)} within "
            f"{_number(rule.interval)} s, and one every {_number(rule.heartbeat)} s",
            f"each report up to {_number(plant.latency)} s late",
            f"up to {lost} lost report(s) in a row" if lost else "no lost report",
        ]
    return [
        f"u up to {_number(plant.latency)} s after the reading"
        if plant.latency
        else "u at the instant of the reading",
        *[f"each node reading within {_number(plant.skew)} s"] * bool(plant.skew),
        f"up to {lost} lost sample(s) in a row" if lost else "no lost frame",
    ]


def claim(loop: LinearLoop, figures: Mapping[str, Any], names: Sequence[str] = ()) -> str | None:
    """Where the loop settles and on what provisos. None with no target, load or proviso to tell."""
    any_start, readings_proven = figures.get("any_start"), figures.get("readings_proven", True)
    ranges, settling = _settling(loop, figures, names)
    if not ranges and readings_proven:
        return None
    body = f"for {_listed(ranges)}, {settling}" if ranges else settling
    in_range = f"no reading leaves its range{_sensor_range(loop)} on the way"
    outage = ""
    if loop.stated.reports:
        outage = " An outage, with more reports lost than `max_lost`, is outside this claim."
        if any_start:
            outage = " It settles again after any outage of the reports, on the same proviso."
    if any_start and not readings_proven:
        return f"From any start, {body}, provided that {in_range}.{outage}"
    provisos = _of_the_invariant_set(loop, figures) + [in_range] * (not readings_proven)
    text = f"From the start {'box' if figures['start_box_inside'] else 'region'}, {body}"
    text += f", provided that {_listed(provisos, ', and ')}." if provisos else "."
    if any_start:
        text += f" From any other start, or after any change, it still does if {in_range}."
    return text + outage


def _settling(
    loop: LinearLoop, figures: Mapping[str, Any], names: Sequence[str]
) -> tuple[list[str], str]:
    """The ranges of the targets and the loads, and what settles within what."""
    plant, sensors = loop.stated, loop.firmware.followers
    if not sensors:
        bound = _up(figures["ultimate_bound"])
        return _loads(loop), f"the state settles within {bound} of the operating point"
    targets, errors, many = [], [], len(sensors) > 1
    for i, (low, high), error in zip(
        sensors, plant.targets.T, figures["tracking_error"], strict=True
    ):
        name, label = names[i] if names else f"the output of sensor {i + 1}", plant.sensor_labels[i]
        targets.append(f"any target {_span(low, high, label)}{f' for {name}' * many}")
        errors.append(f"{name} settles within {_up(error, label)}")
    ending = "of their targets" if many else "of the target"
    return [*targets, *_loads(loop)], f"{_listed(errors)} {ending}"


def _of_the_invariant_set(loop: LinearLoop, figures: Mapping[str, Any]) -> list[str]:
    plant, sensors, provisos = loop.stated, loop.firmware.followers, []
    if (plant.load_low < plant.load_high).any():
        provisos.append("the steady load stays constant")
    if not sensors:
        return provisos
    step, labels = figures["setpoint_step"], {plant.sensor_labels[i] for i in sensors}
    label = labels.pop() if len(labels) == 1 else ""
    if step == 0:
        provisos.append("the target never changes")
    elif (plant.targets[0] < plant.targets[1]).any():
        limit = "" if step is None else f" and by at most {_down(step, label)}"
        provisos.append(f"the target changes only once the loop has settled{limit}")
    if (first := figures.get("first_step")) is not None:
        provisos.append(f"the first target is within {_down(first, label)} of the sensor's offset")
    return provisos


def assumptions(
    loop: LinearLoop, readings_proven: bool = True, any_start: bool = False
) -> tuple[str, ...]:
    plant = loop.stated
    corners = "the stated model"
    if len(plant.models) > 1:
        changing = (
            "which stays the same" if loop.plant_is_constant else "which may change at each sample"
        )
        corners = f"any mix of the stated model and its corners, {changing}"
    if doubt := _tolerance(loop):
        corners += f", but for constant factors, with {doubt}"
    when = "at the instant of its reading, and not later in the sample"
    if plant.reports:
        when = "at the instant of its step, and not later in the sample"
    elif plant.latency:
        when = f"in order, at most {_number(plant.latency)} s after its reading"
    if plant.skew:
        when = (
            f"at most {_number(plant.latency)} s into its sample, and later than a node reads in "
            f"any sample, which is within the first {_number(plant.skew)} s"
        )
    delayed = ", but for the stated delay" * bool(plant.input_delay or plant.dead_time)
    frames = "No frame is lost."
    if plant.max_lost:
        frames = f"At most {plant.max_lost} sample(s) in a row lose frames."
    loads = "Nothing but u drives the plant."
    if len(plant.load_low):
        loads = "Only u and the stated loads drive the plant."
    if plant.load_varying.any() and plant.continuous:
        changes = (
            "may change at any time" if plant.load_within_sample else "is constant in a sample"
        )
        loads += f" The varying load {changes}."
    start = (
        "In the first sample that the law hears, the state is in the start region, the "
        "controller's state is as `init` left it, and any input on its way is at the offset."
    )
    firmware = loop.firmware
    remembers = len(firmware.model) and (len(firmware.dynamics) or firmware.delay)
    if firmware.slew is not None or remembers:
        start += " The sensor's side has not run before that sample."
    start += " A reset of one side alone is outside the claims."
    of_the_set = [start, *["Until then, the readings have stood still."] * bool(plant.reports)]
    if firmware.followers:
        of_the_set += [
            "The sensor's side is given a target before that sample, within its range and within"
            " any `first_step` of the offset.",
            "A new target is set only once the loop has settled, and is within any `setpoint_step`"
            " of the last.",
        ]
    if (plant.load_low < plant.load_high).any():
        of_the_set.append("The steady load stays constant; a change of it is a new start.")
    in_range = "No reading leaves its sensor's range on the way; the kernel flags one that does."
    if not readings_proven:
        provisos = [*([] if any_start else of_the_set), in_range]
    elif any_start:
        instead = "After any other start, or a change of target or load that is not as above"
        provisos = [*of_the_set, f"{instead}, it is assumed instead that n{in_range[1:]}"]
    else:
        provisos = of_the_set
    return (
        f"The plant is {corners}.",
        f"Each u takes effect {when}{delayed}.",
        *[frames] * (not plant.reports),
        *[
            "`reports_per_day` is for sensors that report a change at most once in an interval, "
            "and otherwise only at their heartbeat. Repeats of a report are not counted."
        ]
        * bool(plant.reports),
        "Noise stays within its stated bound.",
        loads,
        *provisos,
        *["The figures count from the equilibrium, and a target is the reading that was set."]
        * bool(firmware.followers),
        *["States that are a whole turn apart count as the same."] * bool(firmware.wrap.any()),
        "The bounds hold at the samples, unless they are said to hold between them.",
        "The decay rate and the l2-gain hold only with no deadband, rounding or saturation"
        f"{', and without the ripple of the relay' * bool(plant.relay.window)}.",
    )


def _loads(loop: LinearLoop) -> list[str]:
    plant, found = loop.stated, []
    # A load that adds to the outputs is in their units.
    B_and_W = [
        np.split(model[:, plant.states :], [len(plant.actuator_unit)], 1) for model in plant.models
    ]
    adds_to_u = all(np.array_equal(B, W) for B, W in B_and_W)
    labels = plant.actuator_labels if adds_to_u else ("",) * len(plant.load_low)
    if plant.load_low.any() or plant.load_high.any():
        spans = [
            f"up to {_number(high, label)}" if low == -high else _span(low, high, label)
            for low, high, label in zip(plant.load_low, plant.load_high, labels, strict=True)
        ]
        found.append(f"any steady load {_listed(spans[:1] if len(set(spans)) == 1 else spans)}")
    if plant.load_varying.any():
        held = " that is constant within each sample" * (
            plant.continuous and not plant.load_within_sample
        )
        found.append(f"any varying load up to {_each(plant.load_varying, labels)}{held}")
    return found


def _sensor_range(loop: LinearLoop) -> str:
    firmware, unit = loop.firmware, loop.stated.sensor_unit[0]
    offset = firmware.tables["sensor_offset"][0]
    low, high = ((offset + end[0]) * unit for end in (firmware.sensor_low, firmware.sensor_high))
    if len(loop.C) > 1 or high - low > 1e12 or firmware.wrap[0]:
        return ""
    return f" of {_number(low)} to {_number(high, loop.stated.sensor_labels[0])}"


def _span(low: Fraction, high: Fraction, label: str) -> str:
    return f"from {_number(low)} to {_number(high, label)}"


def _each(values: Iterable[Fraction], labels: Sequence[str]) -> str:
    texts = [_number(a, label) for a, label in zip(values, labels, strict=True)]
    return ", ".join(texts[:1] if len(set(texts)) == 1 else texts)


def _listed(parts: Sequence[str], last: str = " and ") -> str:
    return last.join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def _number(value: Fraction | Decimal, label: str = "") -> str:
    return f"{float(value):g} {label}".rstrip()


def _up(bound: float, label: str = "") -> str:
    return _number(Context(3, ROUND_CEILING).create_decimal(repr(float(bound))), label)


def _down(limit: float, label: str) -> str:
    return _number(Context(3, ROUND_FLOOR).create_decimal(repr(float(limit))), label)
