"""Which macros and constants a header has, and their C types and sizes, in each version."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import Rationals, field, require, zeros


@dataclass(frozen=True)
class Format:
    c_type: str
    bits: int
    """0 in floating point."""
    roundoff: Fraction
    tiny: Fraction
    """The smallest normal number. Both are 0 in fixed point."""
    most_counts: int

    @property
    def largest_sum(self) -> Fraction:
        """An accumulator stays below this."""
        return Fraction(2 ** (2 * self.bits - 1)) if self.bits else 1 / (16 * self.tiny)


FORMATS = {
    "TOD_Q15": Format("int16_t", 16, Fraction(0), Fraction(0), 2**15 - 1),
    "TOD_Q31": Format("int32_t", 32, Fraction(0), Fraction(0), 2**31 - 1),
    "TOD_F32": Format("float", 0, Fraction(1, 2**24), Fraction(1, 2**126), 2**22 - 1),
    "TOD_F64": Format("double", 0, Fraction(1, 2**53), Fraction(1, 2**1022), 2**51 - 1),
}
_MACROS = {
    "HEADER_VERSION": (1, 2, 3),
    "FORMAT": tuple(FORMATS),
    "LAW": ("TOD_SINGLE", "TOD_SCHEDULED", "TOD_SWITCHING"),
    "SENSORS": range(1, 33),
    "ACTUATORS": range(1, 17),
    "GAINS": range(1, 257),
    "STATES": range(33),
    "DELAY": range(17),
    "TEST_SAMPLES": range(1, 257),
    **dict.fromkeys(("MODEL", "WIDE_RATIOS", "WIDE_GAINS", "WHOLE_OUTPUTS"), (0, 1)),
}
_VERSION_2_MACROS = {
    "TARGETS": range(33),
    **dict.fromkeys(("SLEW", "WRAPS", "ANTIWINDUP", "FOLLOW"), (0, 1)),
}
_VERSION_3_MACROS = dict.fromkeys(("RELAY", "REPORTS"), (0, 1))

# A header of any version has one of these if its link needs it.
_LINK_MACROS = {"TIMED": (1,), "NODES": range(1, 33)}

# The constants, each a uint16_t, that a header has only with this macro.
_TIMES = {
    "RELAY": ("relay_window", "relay_on", "relay_off"),
    "REPORTS": ("report_calls", "overdue"),
}


def read_macros(header: Mapping[str, Any]) -> dict[str, Any]:
    """The header's macros. Those that it need not have are 0."""
    macros = header["macros"]
    version = macros.get("HEADER_VERSION")
    expected = _MACROS | (_VERSION_2_MACROS if version in (2, 3) else {})
    expected |= _VERSION_3_MACROS if version == 3 else {}
    expected |= {key: allowed for key, allowed in _LINK_MACROS.items() if key in macros}
    require(macros.keys() == expected.keys(), "the header has other macros than the kernel expects")
    for key, allowed in expected.items():
        require(macros[key] in allowed, f"TOD_{key} in the header is not one that the kernel takes")
    count = macros["GAINS"]
    counts = {"TOD_SINGLE": count == 1, "TOD_SCHEDULED": count == 2, "TOD_SWITCHING": count >= 2}
    require(counts[macros["LAW"]], "the header's law does not fit its number of gains")
    found = dict.fromkeys([*_VERSION_2_MACROS, *_VERSION_3_MACROS, *_LINK_MACROS], 0) | dict(macros)
    if found["REPORTS"]:
        plain = count == 1 and not (found["MODEL"] or found["TIMED"] or found["NODES"])
        require(plain, "reports go with one gain, no predictor and no other link")
    require(not (found["RELAY"] and found["MODEL"]), "a predictor does not model a relay")
    return found


def read_tables(header: Mapping[str, Any], macros: Mapping[str, Any]) -> dict[str, Rationals]:
    """Every constant that the kernel reads, at its type and length, and no other.

    Those that the header need not have are zeros.
    """
    first, added = _layouts(macros)
    layout = first | added
    wanted = dict(layout if macros["HEADER_VERSION"] > 1 else first)
    for macro, keys in _TIMES.items():
        layout |= dict.fromkeys(keys, ("uint16_t",))
        wanted |= dict.fromkeys(keys if macros[macro] else (), ("uint16_t",))
    used = {key for key, (_, *shape) in wanted.items() if 0 not in shape}
    require(header["constants"].keys() == used, "the header has other constants than the kernel")
    tables = {}
    for key, (c_type, *shape) in layout.items():
        if key not in used:
            tables[key] = zeros(*shape)
            continue
        flat = [int(np.prod(shape))] if shape else []
        tables[key] = field(header["constants"], key, *flat).reshape(shape)
        fits = header["types"][key] == c_type
        if "int" in c_type:  # A compiler would wrap any other value around.
            limits = np.iinfo(c_type.removesuffix("_t"))
            fits &= all(a == int(a) and limits.min <= a <= limits.max for a in tables[key].flat)
        require(fits, f"{key} in the header is not a {c_type}")
    _check_times(tables, macros)
    return tables


def _check_times(tables: Mapping[str, Rationals], macros: Mapping[str, Any]) -> None:
    """What tod_relay.h and tod_reports.h need of their constants."""
    if macros["RELAY"]:
        window, on, off = (tables[key].item() for key in _TIMES["RELAY"])
        require(min(on, off) >= 1 and on + off <= window, "the relay's times do not fit its window")
        # 8 times the running sum and a pulse of the least length, or 4 times a window.
        span = max(tables["actuator_high"] - tables["actuator_low"])
        fits = (4 * window + 16 * max(on, off)) * span < FORMATS[macros["FORMAT"]].largest_sum
        require(fits, "the relay's sums could overflow")
    if macros["REPORTS"]:
        require(tables["report_calls"].item() >= 1, "the reporter has no heartbeat")
        require(tables["lower"].item() == 0, "reports have no relative threshold")
        in_time = 0 < tables["overdue"].item() <= tables["timeout"].item()
        require(in_time, "the controller times out before a report is overdue")


def _layouts(macros: Mapping[str, Any]) -> tuple[dict[str, tuple[Any, ...]], ...]:
    """Each constant's type and shape: those of version 1, and those that version 2 adds."""
    sizes = ("SENSORS", "ACTUATORS", "GAINS", "STATES", "TARGETS", "TEST_SAMPLES")
    ny, nu, count, nc, nt, tests = (macros[size] for size in sizes)
    value, bits = FORMATS[macros["FORMAT"]].c_type, FORMATS[macros["FORMAT"]].bits
    level = f"u{value}" if bits else value
    factor = ("int32_t" if macros["WIDE_GAINS"] else "int16_t") if bits else value
    mask = "uint8_t" if ny <= 8 else "uint16_t" if ny <= 16 else "uint32_t"
    predicted, aims = ny * macros["MODEL"], min(nt, 1)
    first = {
        "sensor_offset": (value, ny),
        "sensor_range": (value, ny),
        "deadband": (level, ny),
        "weight": (level, ny),
        "lower": (level,),
        "upper": (level,),
        "level_shift": ("uint8_t",),
        "breakpoint": (level, count - 1),
        "blend_shift": ("uint8_t",),
        "gain": (factor, count, nu, ny + nc),
        "gain_shift": ("uint8_t", count, nu),
        "actuator_offset": (value, nu),
        "actuator_range": (value, nu),
        "actuator_safe": (value, nu),
        "dynamics": (factor, nc, ny + nc),
        "dynamics_shift": ("uint8_t", nc),
        "state_range": (value, nc),
        "model": (factor, predicted, ny + nu),
        "model_shift": ("uint8_t", predicted),
        "heartbeat": ("uint16_t",),
        "timeout": ("uint16_t",),
        "hash": ("uint32_t",),
        "test_reading": (value, tests, ny),
        "test_sent": (mask, tests),
        "test_output": (value, tests, nu),
    }
    if macros["TIMED"]:
        first |= dict.fromkeys(("max_lost", "clock_wait", "clock_slack"), ("uint16_t",))
    if macros["NODES"]:
        times = ("can_base_id", "can_wait", "can_slack", "can_work", "can_max_lost")
        first |= dict.fromkeys((*times, "can_trust", "can_expiry"), ("uint16_t",))
        first |= {"can_node": ("uint8_t", ny), "can_bitrate": ("uint32_t",)}
    added = {
        "sensor_min": (value, ny),
        "sensor_max": (value, ny),
        "wrap": (f"int{2 * bits}_t" if bits else value, ny),
        "actuator_low": (value, nu),
        "actuator_high": (value, nu),
        "antiwindup": (factor, nc, nu),
        "follow": (factor, nc, ny),
        "follow_shift": ("uint8_t", nc),
        "follower": ("uint8_t", nt),
        "target_min": (value, nt),
        "target_max": (value, nt),
        "working_low": (value, nt),
        "working_high": (value, nt),
        "slew": (value, nt),
        "slew_share": ("uint32_t", nt),
        "rest": (factor, ny, nt),
        "rest_shift": ("uint8_t", ny * aims),
        "feedforward": (factor, nu, nt),
        "feedforward_shift": ("uint8_t", nu * aims),
        "test_target": (value, tests, nt),
    }
    return first, added
