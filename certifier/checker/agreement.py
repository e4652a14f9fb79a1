"""The header says what the certificate's `plant` says, where no inequality would notice."""

import re
from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import Rationals, proposed, require, zeros
from todkit.certifier.checker.firmware import Firmware
from todkit.certifier.checker.plant.statement import Statement

_SHARES = 2**16
"""The header has the link's times in these parts of a period."""


def check_agreement(firmware: Firmware, plant: Statement) -> None:
    _check_outputs(firmware, plant)
    _check_targets(firmware, plant)
    _check_turns(firmware, plant)
    _check_deadline(firmware, plant)


def check_comment(header_text: str, plant: Statement) -> None:
    """The header's comment tells its user the period and the units."""
    number, label = r"(\d[-+.\de]{0,30})", r'"[^"\n]*"'
    times = {"period": ("(?:Call them|Step the controller)", plant.period)}
    if plant.reports is not None:
        times["interval"] = "reporter", plant.reports.interval
    for name, (words, seconds) in times.items():
        found = re.search(rf"{words} every {number} s\b", header_text)
        same = found is not None and float(found[1]) == float(seconds)
        require(same, f"the certificate's {name} is not the one in the header")
    for array, units in (("reading", plant.sensor_unit), ("output", plant.actuator_unit)):
        for i, unit in enumerate(units):
            worth = rf"(?:{number}(?: {label})? a count|plant units|in {label})"
            line = rf"^ \* +{array}\[{i}\]: {label}, {worth}"
            found = re.search(line, header_text, re.MULTILINE)
            same = found is not None and float(found[1] or 1) == float(unit)
            require(same, f"the certificate's unit of {array}[{i}] is not the one in the header")


def _check_outputs(firmware: Firmware, plant: Statement) -> None:
    """No output, as the kernel adds it up, is beyond the hardware's range. Nor is the safe one."""
    offset, safe = firmware.tables["actuator_offset"], firmware.tables["actuator_safe"]
    spans = np.array([firmware.actuator_low, firmware.actuator_high])
    ends, stated = offset + spans, plant.actuator_ends
    last_bit = zeros(len(offset))
    if not firmware.whole_outputs:  # A range of 0.1 is the format's 0.1, whichever way it rounds.
        kind = np.float32 if firmware.roundoff > 2**-53 else np.float64
        last_bit = 2 * firmware.roundoff * abs(spans).max(axis=0)
        ends = proposed(offset.astype(kind) + spans.astype(kind))
    # The safe output may be a stated end, rounded to the nearest number of the format.
    nearest = 2 * firmware.roundoff * (abs(safe) + abs(spans).max(axis=0))
    if stated is None:  # The header's own ends were rounded inwards, by up to a count.
        safely = _between(safe, ends, nearest + firmware.whole_outputs)
    else:
        if not firmware.whole_outputs:  # The stated ends are stored as doubles.
            last_bit += abs(stated).max(axis=0) / 2**52
        within = _between(ends * plant.actuator_unit, stated, last_bit)
        require(within, "an output in the header is beyond the actuator's stated range")
        safely = _between(safe, stated / plant.actuator_unit, nearest)
    require(safely, "the safe output in the header is beyond the actuator's range")


def _check_targets(firmware: Firmware, plant: Statement) -> None:
    """The kernel takes every stated target, as the nearest reading."""
    tables = firmware.tables
    for t, i in enumerate(firmware.followers):
        stated = plant.targets[:, t] / plant.sensor_unit[i]
        taken = np.array([tables["target_min"][t], tables["target_max"][t]])
        raw = max(abs(stated)) + sum(abs(stated - tables["sensor_offset"][i]))
        near = Fraction(plant.whole_readings, 2) + 4 * firmware.roundoff * raw
        # A counter that is as wide as the format wraps by itself, so every value is a target.
        counter = firmware.wrap[i] == firmware.values == taken[1] - taken[0] + 1
        require(
            counter or _between(stated, taken, near),
            "a stated target is beyond those of the header",
        )


def _check_turns(firmware: Firmware, plant: Statement) -> None:
    """A sensor that wraps has no ends. So every count is valid, but for the one that stands for no
    reading; in floating point, at least a turn on either side of the offset is."""
    tables = firmware.tables
    for i in np.flatnonzero(firmware.wrap):
        readings = tables["sensor_offset"][i] + firmware.wrap[i] * np.array([-1, 1])
        if firmware.values:
            readings = (firmware.values // 2 - 1) * np.array([-1, 1])
        valid = np.array([tables["sensor_min"][i], tables["sensor_max"][i]])
        require(
            _between(readings, valid, 0), f"the header gives sensor {i + 1}, which wraps, an end"
        )


def _check_deadline(firmware: Firmware, plant: Statement) -> None:
    """A serial link's controller waits for a frame no longer than the stated latency."""
    shares = sum(int(firmware.tables.get(key, 0)) for key in ("clock_wait", "clock_slack"))
    waits = Fraction(max(shares - 2, 0), _SHARES) * plant.periods[0]  # each was rounded
    require(waits <= plant.latency or not plant.latency, "the header waits longer than the latency")


def _between(values: Rationals, ends: Rationals, slack: Rationals | Fraction | int) -> bool:
    return bool(np.all((ends[0] - slack <= values) & (values <= ends[1] + slack)))
