"""The C header of a design: data only, and the same text for the same design."""

import re
from dataclasses import dataclass
from importlib import resources

import jinja2
import numpy as np

from todkit.certifier.export.known_answers import known_answers
from todkit.runtime.arrays import Array
from todkit.runtime.can.constants import can_constants, node_count
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.link_timing import is_timed, link_constants
from todkit.runtime.rounding.flashed import Flashed

_FACTORS = ("gain", "dynamics", "model", "antiwindup", "follow", "rest", "feedforward")
_TIMES = ("relay_window", "relay_on", "relay_off", "report_calls", "overdue")
"""A header has these only if they are not 0."""
_NOTES = {
    "sensor_offset": "Sensors: the reading at the operating point, and its largest deviation.",
    "deadband": "Trigger: a channel may be off by weight * E / 2^level_shift * |y| + deadband.",
    "gain": "Law: a row per gain and actuator, over 2^gain_shift. A schedule ends with its slope.",
    "actuator_offset": "Actuators: as for the sensors, and the output after a link timeout.",
    "dynamics": "The change of the controller's state in a sample, from [held, state].",
    "model": "The predicted change of the held values in a sample, from [held, u].",
    "sensor_min": "The ends of the valid readings, a turn if they wrap, and the ends of u.",
    "antiwindup": "What the state gains for a count cut off u, and for a jump of the held values.",
    "follower": "Set point: its sensors, the valid targets, and how far and how fast it moves.",
    "rest": "The readings at equilibrium, and what is added to u, for each count of the set point.",
    "relay_window": "Relay: its window, and its least times on and off, in samples.",
    "report_calls": "Reports: a reporter's heartbeat in calls, and the longest silence in steps.",
    "heartbeat": "Link: times in samples, and the hash that tells this design from any other.",
    "max_lost": "The longest burst that is certified, and the deadline in 65536ths of a period.",
    "can_node": "CAN: each sensor's node, the first identifier, and times in 65536ths of a period.",
    "test_reading": "Known answers for the self-test.",
}


@dataclass(frozen=True)
class _Constant:
    name: str
    c_type: str
    size: int | None
    """None for a scalar."""
    rows: list[str]
    note: str | None


def c_sources(flashed: Flashed) -> dict[str, str]:
    """The design's header and the kernel, by file name."""
    return {f"{flashed.design.name}.h": header_text(flashed), **kernel_sources(flashed)}


def header_text(flashed: Flashed) -> str:
    """The text of NAME.h. It says nothing of being certified: `verify` decides that."""
    design, fmt = flashed.design, flashed.format
    answers = known_answers(flashed)
    link = {
        "heartbeat": np.array(design.link.heartbeat),
        "timeout": np.array(design.link.timeout),
        "hash": np.array(flashed.hash),
    }
    timed, on_can = is_timed(design), design.link.kind.slotted
    if timed:
        link |= {name: np.array(value) for name, value in link_constants(flashed).items()}
    macros = {
        "HEADER_VERSION": flashed.version,
        "FORMAT": f"TOD_{fmt.name.upper()}",
        "LAW": f"TOD_{design.controller.law.upper()}",
        "MODEL": int(design.trigger.hold == "model"),
        "SENSORS": design.sensor_count,
        "ACTUATORS": design.actuator_count,
        "GAINS": len(flashed.tables.gain),
        "STATES": len(flashed.tables.dynamics),
        "DELAY": flashed.delay,
        "WIDE_RATIOS": int(flashed.thresholds.wide),
        "WIDE_GAINS": int(flashed.wide_gains),
        "WHOLE_OUTPUTS": int(flashed.actuators.whole),
        "TEST_SAMPLES": len(answers["test_sent"]),
        **(flashed.features if flashed.version > 1 else {}),
        **({"TIMED": 1} if timed else {}),
        **({"NODES": node_count(design)} if on_can else {}),
    }
    constants = [
        _constant(name, table, _c_type(name, flashed))
        for name, table in [*flashed.tables.items(flashed.version), *link.items(), *answers.items()]
        if table.size and (name not in _TIMES or table.item())
    ]
    if on_can:
        constants += [_constant(name, a, kind) for name, (kind, a) in can_constants(design).items()]
    channels = [
        (
            f"{array}[{i}]",
            _quoted(name),
            _worth(float(unit), label, scale.whole),
        )
        for array, given, scale in (
            ("reading", design.sensors, flashed.sensors),
            ("output", design.actuators, flashed.actuators),
        )
        for i, (name, label, unit) in enumerate(
            zip(given.names, given.units, scale.unit, strict=True)
        )
    ]
    source = (resources.files("todkit.certifier.export") / "templates/header.h.j2").read_text(
        "utf-8"
    )
    template = jinja2.Template(
        source, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    return str(
        template.render(design=design, macros=macros, constants=constants, channels=channels)
    )


def _worth(unit: float, label: str, whole: bool) -> str:
    """What a raw value of a channel means."""
    if not label:
        return f"{unit!r} a count" if whole else "plant units"
    return f"{unit!r} {_quoted(label)} a count" if whole else f"in {_quoted(label)}"


def _c_type(name: str, flashed: Flashed) -> str:
    fmt, sensors = flashed.format, flashed.design.sensor_count
    if name.endswith("_shift") or name == "follower":
        return "uint8_t"
    if name in ("heartbeat", "timeout", "max_lost", "clock_wait", "clock_slack", *_TIMES):
        return "uint16_t"
    if name in ("hash", "slew_share"):
        return "uint32_t"
    if fmt.fixed and name == "wrap":
        return f"int{2 * fmt.bits}_t"
    if name == "test_sent":
        return "uint8_t" if sensors <= 8 else "uint16_t" if sensors <= 16 else "uint32_t"
    if fmt.fixed and name in ("deadband", "weight", "lower", "upper", "breakpoint"):
        return f"u{fmt.c_type}"
    if flashed.wide_gains and name in _FACTORS:
        return "int32_t"
    return fmt.c_type


def _constant(name: str, table: Array, c_type: str) -> _Constant:
    lines = table.reshape(-1, table.shape[-1] if table.ndim else 1)
    rows = [", ".join(_literal(float(number), c_type) for number in line) for line in lines]
    return _Constant(name, c_type, table.size if table.ndim else None, rows, _NOTES.get(name))


def _literal(number: float, c_type: str) -> str:
    """The shortest literal that reads back as exactly this number."""
    if c_type == "float":
        return f"{np.float32(number + 0.0)!s}f"
    if c_type == "double":
        return repr(number + 0.0)
    return f"{int(number)}u" if c_type == "uint32_t" else str(int(number))


def _quoted(text: str) -> str:
    """Users' text inside a C comment: nothing in it can end the comment or join lines."""
    plain = "".join(
        c if c.isprintable() and c not in "\\\ufffd" else ascii(c)[1:-1] for c in text
    ).replace('"', "''")
    # A backslash parts each pair that would end a comment, start one or start a trigraph.
    return '"' + re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0>\\", plain) + '"'
