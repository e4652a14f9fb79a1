"""The claims in words, from the very numbers that they were checked for."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from typing import Any

from todkit.certifier.checker.proof.linear_loop import LinearLoop


def covered(loop: LinearLoop, sampled_corners: bool = False) -> str:
    """One line. `sampled_corners`: the certificate is of version 1, and its plant is continuous."""
    plant = loop.plant
    models = "one plant"
    if len(plant.models) > 1:
        kind = "continuous" if plant.continuous else "sampled" if sampled_corners else "discrete"
        fixed = "any one mix" if loop.equilibrium_moves else "every mix"
        models = f"{fixed} of the {len(plant.models)} {kind} plants"
        if sampled_corners:
            models += ", which is NOT every plant between the continuous ones (certify again)"
    delays = [f"{plant.input_delay} sample(s) of delay"] * bool(plant.input_delay)
    delays += [f"a dead time of {_number(plant.dead_time)} s"] * bool(plant.dead_time)
    parts = [
        models,
        " and ".join(delays) or "no delay",
        f"noise up to {_each(plant.noise)}" if plant.noise.any() else "no noise but rounding",
        *_loads(loop),
        f"u up to {_number(plant.latency)} s after the reading"
        if plant.latency
        else "u at the instant of the reading",
        *[f"each node reading within {_number(plant.skew)} s"] * bool(plant.skew),
        *[f"clocks within {_number(100 * plant.drift)}%"] * bool(plant.drift),
        f"up to {plant.max_lost} lost sample(s) in a row" if plant.max_lost else "no lost frame",
    ]
    return "; ".join(parts)


def claim(loop: LinearLoop, figures: Mapping[str, Any], names: Sequence[str] = ()) -> str | None:
    """One sentence, for a loop with a set point."""
    firmware, plant = loop.firmware, loop.plant
    if not firmware.followers:
        return None
    sensors, many = list(firmware.followers), len(firmware.followers) > 1
    targets = [f"any target {_span(*ends)}" for ends in plant.targets.T]
    who = [names[i] if names else f"the output of sensor {i + 1}" for i in sensors]
    if many:
        targets = [f"{span} for {name}" for span, name in zip(targets, who, strict=True)]
    errors = [
        f"{name} settles within {_up(a)}"
        for name, a in zip(who, figures["tracking_error"], strict=True)
    ]
    start = "From the start box" if figures["start_box_inside"] else "From the start region"
    if figures["any_start"] and not figures["readings_proven"]:
        start = "From any start"
    ending = " of their targets" if many else " of the target"
    if not figures["readings_proven"]:
        ending += f", provided that no reading leaves its range{_sensor_range(loop)} on the way"
    return f"{start}, for {_listed([*targets, *_loads(loop)])}, {_listed(errors)}{ending}."


def assumptions(
    loop: LinearLoop, readings_proven: bool = True, any_start: bool = False
) -> tuple[str, ...]:
    plant = loop.plant
    corners = "the stated model"
    if len(plant.models) > 1:
        changing = (
            "which stays the same" if loop.equilibrium_moves else "which may change at each sample"
        )
        corners = f"any mix of the stated model and its corners, {changing}"
    when = "at the instant of its reading, and not later in the sample"
    if plant.latency:
        when = f"in order, at most {_number(plant.latency)} s after its reading"
    if plant.skew:
        when = (
            f"once all nodes have read, which takes at most {_number(plant.skew)} s, and at most "
            f"{_number(plant.latency)} s after the first may have"
        )
    delayed = ", but for the stated delay" * bool(plant.input_delay or plant.dead_time)
    frames = "No frame is lost."
    if plant.max_lost:
        frames = f"At most {plant.max_lost} sample(s) in a row lose frames."
    loads = "Nothing but u drives the plant."
    if len(plant.load_low):
        loads = "Only u and the stated loads drive the plant. A load is constant within a sample."
    if (plant.load_low < plant.load_high).any() and not any_start:
        loads += " The steady load stays the same; a change of it is a new start."
    start = (
        "In the first sample that the law hears, the state is in the start region, the "
        "controller's state is as `init` left it, and any input on its way is at the offset."
    )
    firmware = loop.firmware
    remembers = len(firmware.model) and (len(firmware.dynamics) or firmware.delay)
    if firmware.slew is not None or remembers:
        start += " The sensor's side has not run before that sample."
    start += " A reset of one side alone is outside the claims."
    return (
        f"The plant is {corners}.",
        f"Each u takes effect {when}{delayed}.",
        frames,
        "Noise stays within its stated bound.",
        loads,
        *[start] * (not any_start or readings_proven),
        *["The sensor's side is given a target within its range before that sample."]
        * bool(firmware.followers and (not any_start or readings_proven)),
        *["The figures count from the equilibrium, and a target is the reading that was set."]
        * bool(firmware.followers),
        *["States that are a whole turn apart count as the same."] * bool(firmware.wrap.any()),
        *["No reading leaves its sensor's range on the way; the kernel flags one that does."]
        * (not readings_proven),
        "The bounds hold at the samples, unless they are said to hold between them.",
        "The decay rate and the l2-gain hold only with no deadband, rounding or saturation.",
    )


def _loads(loop: LinearLoop) -> list[str]:
    plant, found = loop.plant, []
    if plant.load_low.any() or plant.load_high.any():
        spans = [
            f"up to {_number(high)}" if low == -high else _span(low, high)
            for low, high in zip(plant.load_low, plant.load_high, strict=True)
        ]
        found.append(f"any steady load {_listed(spans[:1] if len(set(spans)) == 1 else spans)}")
    if plant.load_varying.any():
        found.append(f"any varying load up to {_each(plant.load_varying)}")
    return found


def _sensor_range(loop: LinearLoop) -> str:
    firmware, unit = loop.firmware, loop.plant.sensor_unit[0]
    offset = firmware.tables["sensor_offset"][0]
    low, high = ((offset + end[0]) * unit for end in (firmware.sensor_low, firmware.sensor_high))
    return (
        f" of {_number(low)} to {_number(high)}" if len(loop.C) == 1 and high - low < 1e12 else ""
    )


def _span(low: Fraction, high: Fraction) -> str:
    return f"from {_number(low)} to {_number(high)}"


def _each(values: Iterable[Fraction]) -> str:
    texts = [_number(a) for a in values]
    return ", ".join(texts[:1] if len(set(texts)) == 1 else texts)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def _number(value: Fraction) -> str:
    return f"{float(value):g}"


def _up(bound: float) -> str:
    return f"{float(Context(3, ROUND_CEILING).create_decimal(repr(float(bound)))):g}"
