"""Which of a log's signals is the plant's input, and which its output."""

import re

import numpy as np

from todkit.runtime.errors import TodkitError
from todkit.runtime.files.logs.signals import Signal, choose, listed

_INPUT_WORDS = {
    *("pwm", "duty", "power", "throttle", "command", "cmd", "valve", "relay", "switch", "ssr"),
    *("u", "q", "op", "co", "mv", "drive", "effort", "control", "actuator", "heater", "heating"),
}
_OUTPUT_WORDS = {
    *("y", "t", "pv", "temp", "temperature", "temperatur", "rpm", "speed", "velocity", "position"),
    *("angle", "level", "measured", "measurement", "response"),
}
_SPARE_WORDS = {
    *("setpoint", "set", "sp", "target", "reference", "ref", "error", "err", "ambient", "outdoor"),
    *("outside", "battery", "rssi", "linkquality", "time", "timestamp", "millis"),
}
_MORE_ABRUPT = 2.5
"""An input is told from an output by its shape only if it is this many times as abrupt."""


def input_and_output(
    signals: list[Signal], input: str | None, output: str | None, has_input: bool = True
) -> tuple[Signal | None, Signal]:
    """Each is the one that was named, or else the only one that makes sense."""
    u = None if input is None else choose(input, signals, "--input")
    y = None if output is None else choose(output, signals, "--output-column")
    if u is not None and u is y:
        raise TodkitError(f"has only one role for {u.name!r}: it cannot be input and output")
    rest = [each for each in signals if each is not u and each is not y]
    traced = [each for each in rest if each.heading.startswith(("u:", "y:"))]
    rest = traced or [each for each in rest if not each.words & _SPARE_WORDS]
    if has_input and u is None:
        u = _input(rest, y, closed_loop=any(each.words & _SPARE_WORDS for each in signals))
    if y is None:
        y = _output([each for each in rest if each is not u], signals)
    return u, y


def _is_named_output(signal: Signal) -> bool:
    if signal.heading.startswith(("u:", "y:")):
        return signal.heading.startswith("y:")
    heat = re.search("°|℃|deg", signal.unit, re.IGNORECASE) is not None
    return not signal.is_switch and (heat or bool(signal.words & _OUTPUT_WORDS))


def _is_named_input(signal: Signal) -> bool:
    return signal.is_switch or bool(signal.words & _INPUT_WORDS and not _is_named_output(signal))


def _abruptness(signal: Signal) -> float:
    """The size of a typical move, as a share of the range: 1 for a step, and 0 for a constant."""
    values = signal.points[1][np.isfinite(signal.points[1])]
    moves = np.abs(np.diff(values))
    return float(moves / np.ptp(values) @ (moves / moves.sum())) if moves.any() else 0.0


def _input(signals: list[Signal], output: Signal | None, closed_loop: bool) -> Signal:
    named = list(filter(_is_named_input, signals))
    others = [each for each in signals if not _is_named_output(each)]
    found = [each for each in named if _abruptness(each)] or named
    if not found and others and len(signals) + (output is not None) > 1:
        # PID libraries call the plant's input "output", so the shape counts for more.
        found = sorted(others, key=_abruptness, reverse=True)
        if len(found) == 2 and not _abruptness(found[1]) and found == signals and not output:
            found = found[1:]  # Beside the only signal that moves, a constant is the input.
        elif len(found) > 1 and _abruptness(found[0]) > _MORE_ABRUPT * _abruptness(found[1]):
            found = found[:1]
        elif not closed_loop:
            found = [each for each in found if "input" in each.words] or found
    if len(found) == 1:
        return found[0]
    raise TodkitError(
        (
            f"may have its input in {listed(found)}"
            if found
            else f"shows no input in {listed(signals)}"
        )
        + ". Name it with --input, or give its steps, as in --steps 0=100,500=0"
    )


def _output(signals: list[Signal], every: list[Signal]) -> Signal:
    found = [each for each in signals if _is_named_output(each)]
    found = found or [each for each in signals if not _is_named_input(each)]
    if len(found) > 1:
        found = [each for each in found if _abruptness(each)] or found
    if len(found) == 1:
        return found[0]
    raise TodkitError(
        (
            f"may have its output in {listed(found)}"
            if found
            else f"shows no output in {listed(every)}"
        )
        + ". Name it with --output-column"
    )
