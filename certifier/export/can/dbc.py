"""The loop's frames as a DBC file, in the plant's units and names."""

import re
import unicodedata
from collections.abc import Iterable

from cantools.database.can import Database, Message, Node, Signal
from cantools.database.conversion import BaseConversion

from todkit.runtime.can.block import TOP_LEVEL, Slot, can_block
from todkit.runtime.design.values import written
from todkit.runtime.output import MARK
from todkit.runtime.rounding.flashed import Flashed

_LONGEST_NAME = 32
_CONTROLLER = "controller"
_OWN_SIGNALS = ("sample", "check", "missed", "wishing", "unlocked")
# Words that a DBC parser takes for its own.
_KEYWORD = re.compile(r"VERSION|FILTER|Vector__XXX|(BO|BU|BS|BA|CM|EV|NS|SG|SIG|VAL|CAT|ENVVAR)_.*")

_SPELLINGS = str.maketrans(
    {
        "\N{GREEK SMALL LETTER MU}": "\N{MICRO SIGN}",
        "\N{GREEK CAPITAL LETTER OMEGA}": "Ohm",
        "\N{OHM SIGN}": "Ohm",
        "\N{DEGREE CELSIUS}": "°C",
        "\N{DEGREE FAHRENHEIT}": "°F",
    }
)

_COMMENTS = {
    "confirm": "The readings that the controller took in this sample.",
    "call": "The controller is in doubt, or safe: every node is to send all its readings.",
    "hello": "The node has not been called since it started.",
    "status": "A heartbeat, or the answer to a new target.",
    "goal": "The target, from the next sample in which every reading arrives.",
    "working": "The working set point, on its way to the goal.",
    "phase": "How near the set point's ramp is to its next step.",
    "wish": "A set-point request: the target that the node's program asks for.",
}


def dbc_text(flashed: Flashed) -> str:
    """One message for each identifier of the block, so one for each pair of level and sensor."""
    design = flashed.design
    block = can_block(design)
    nodes = _identifiers(block.node_names, "node", [_CONTROLLER])
    sensors = _identifiers(design.sensors.names, "sensor", _OWN_SIGNALS)
    senders = [_CONTROLLER if slot.node is None else nodes[slot.node] for slot in block.slots]
    titles = _identifiers([_title(slot, nodes, sensors) for slot in block.slots], "frame", [])
    messages = []
    for place, (slot, title, sender) in enumerate(zip(block.slots, titles, senders, strict=True)):
        signals = _signals(flashed, slot, sensors)
        everyone = slot.node is None or slot.kind == "reading"
        for signal in signals:
            hearers = [_CONTROLLER, *nodes] if everyone else [_CONTROLLER]
            signal.receivers = [name for name in hearers if name != sender]
        comment = _COMMENTS.get(slot.kind) or _about_reading(flashed, slot)
        messages.append(
            Message(
                block.first + place, title, slot.length, signals, comment=comment, senders=[sender]
            )
        )
    chips = [Node(_CONTROLLER)]
    chips += [Node(name, _plain(text)) for name, text in zip(nodes, block.node_names, strict=True)]
    version = f"{MARK}: {design.name}, hash {flashed.hash:08x}, {design.link.bitrate} bit/s"
    return Database(messages, chips, version=version).as_dbc_string().replace("\r\n", "\n")


def _title(slot: Slot, nodes: list[str], sensors: list[str]) -> str:
    if slot.kind in ("confirm", "call"):
        return slot.kind
    if slot.kind in ("hello", "status"):
        return f"{nodes[slot.node or 0][:23]}_{slot.kind}"
    ending = f"level_{slot.level}" if slot.kind == "reading" else slot.kind
    return f"{sensors[slot.sensor][:23]}_{ending}"


def _about_reading(flashed: Flashed, slot: Slot) -> str:
    trigger = flashed.design.trigger
    level = trigger.lower + (trigger.upper - trigger.lower) * slot.level / TOP_LEVEL
    name = _plain(flashed.design.sensors.names[slot.sensor])
    return f"A reading of {name}. The gain is that of E = {level:.4g} or more."


def _signals(flashed: Flashed, slot: Slot, sensors: list[str]) -> list[Signal]:
    end, name = 8 * slot.length, sensors[slot.sensor]
    seal = [Signal("sample", end - 16, 8), Signal("check", end - 8, 8)]
    match slot.kind:
        case "call":
            return [Signal("design", 0, 32), Signal("sample", 32, 16)]
        case "hello":
            return [Signal("design", 0, 32)]
        case "confirm":
            taken = _identifiers([f"took_{sensor}" for sensor in sensors], "took", [])
            return [*(Signal(bit, i, 1) for i, bit in enumerate(taken)), *seal]
        case "phase":
            return [Signal("phase", 0, 32), *seal]
        case "status":
            return [Signal("digest", 0, 16), *_report(end - 24), *seal]
        case "reading":
            return [_value(flashed, name, slot.sensor, 0.0), *_report(end - 24), *seal]
    offset = float(flashed.tables.sensor_offset[slot.sensor])
    return [_value(flashed, f"{name[:24]}_{slot.kind}", slot.sensor, offset), *seal]


def _report(start: int) -> list[Signal]:
    flags = [Signal("wishing", start + 6, 1), Signal("unlocked", start + 7, 1)]
    return [Signal("missed", start, 6), *flags]


def _value(flashed: Flashed, name: str, sensor: int, offset: float) -> Signal:
    """A number of the design's format that counts from `offset`."""
    fmt, unit = flashed.format, float(flashed.sensors.unit[sensor])
    conversion = BaseConversion.factory(
        unit, float(written(unit) * written(offset)), is_float=not fmt.fixed
    )
    label = _unit(flashed.design.sensors.units[sensor])
    return Signal(name, 0, fmt.bits, is_signed=fmt.fixed, conversion=conversion, unit=label)


def _unit(text: str) -> str:
    """A unit's label in the file's encoding, which has signs such as the degree and the micro."""
    spelt = text.translate(_SPELLINGS)
    return "".join(c if "\xa1" <= c <= "\xff" and c.isprintable() else _plain(c) for c in spelt)


def _identifiers(names: Iterable[str], kind: str, taken: Iterable[str]) -> list[str]:
    """Users' names as the nearest identifiers that differ from each other and from the `taken`."""
    used, found = set(taken), []
    for number, name in enumerate(names, 1):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        word = re.sub(r"\W+", " ", plain).strip().replace(" ", "_") or str(number)
        if word[0].isdigit() or _KEYWORD.fullmatch(word):
            word = f"{kind}_{word}"
        unique, copy = word[:_LONGEST_NAME], 1
        while unique in used:
            copy += 1
            unique = f"{word[: _LONGEST_NAME - 1 - len(str(copy))]}_{copy}"
        used.add(unique)
        found.append(unique)
    return found


def _plain(text: str) -> str:
    """Users' text inside a DBC string: nothing in it can end the string or the line."""
    return "".join(c if " " <= c <= "~" and c not in '"\\;' else f"<U+{ord(c):04X}>" for c in text)
