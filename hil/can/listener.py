"""Decoding and checking a recorded log or a live bus. Nothing is ever sent."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from todkit.hil.can.logs import CutShort, Heard, choose_bus, from_message, need_python_can, read_log
from todkit.hil.harness.trace import as_text, csv_row
from todkit.runtime.can.monitor import Monitor, Value
from todkit.runtime.can.roles import EXTENDED
from todkit.runtime.errors import TodkitError
from todkit.runtime.output import open_rows
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.result import Result
from todkit.runtime.rounding.flashed import Flashed

if TYPE_CHECKING:
    import can

_COLUMNS = ("todkit_can_values", "time", "sample", "what", "value", "level")
_OURS = rb"\A" + _COLUMNS[0].encode() + b","
_KINDS = ("reading", "status", "confirm", "call", "hello", "target", "foreign", "error")


@dataclass(frozen=True, kw_only=True)
class BusCheck(Result):
    """What a listener heard. It cannot see the outputs, nor when the nodes read."""

    _derived = ("passed",)

    seconds: float
    frames: Mapping[str, int]
    lost: int
    """Readings that the controller did not confirm."""
    doubled: int
    bus_load: float
    """The share of the time that the frames took, without their stuffing."""
    last: Mapping[str, float]
    """Each sensor's last reading, in the plant's units."""
    problems: tuple[str, ...]
    values: tuple[Value, ...] = field(repr=False)
    """Every reading and target, in order."""

    @property
    def passed(self) -> bool:
        return not self.problems


def listen(
    flashed: Flashed,
    log: Path | None = None,
    *,
    interface: str | None = None,
    channel: str | None = None,
    seconds: float | None = None,
    trace: Path | None = None,
    progress: Progress = silent,
) -> BusCheck:
    """Read a `log`, or hear a bus for `seconds` or until Ctrl-C.

    Of a log with several buses, `channel` picks one. `trace` gets the readings and targets as CSV.
    """
    monitor, design = Monitor(flashed), flashed.design
    if not (interface and channel) if log is None else (interface, seconds) != (None, None):
        raise TodkitError(
            "give either a recorded log, or the interface and the channel of a live bus, such as "
            "socketcan and can0, with seconds to listen for"
        )
    seconds = 10.0 if seconds is None else seconds
    if not (isinstance(seconds, Real) and 0 < float(seconds) < math.inf):
        raise TodkitError(f"seconds is {seconds!r}; it must be a number above 0")

    values, bits, cut = [], 0, []
    with ExitStack() as cleanup:
        add = trace and cleanup.enter_context(open_rows(trace, csv_row(_COLUMNS), ours=_OURS))
        if log is None:
            bus = _open_bus(str(interface), str(channel), design.link.bitrate)
            record = _live(cleanup.enter_context(bus), float(seconds), progress)
        else:
            # This reads the whole log, so one that is refused never touches the trace.
            chosen = choose_bus(log, lambda frame: bool(monitor.block.slot(frame.id)), channel)
            record = (heard for heard in read_log(log) if not chosen or heard.bus in (chosen, ""))
        try:
            for time, _, frame, classic in record:
                if frame is None:
                    monitor.error_frame(time)
                    continue
                bits += (67 if frame.id & EXTENDED else 47) + 8 * len(frame.data)
                if value := monitor.hear(time, frame, classic=classic):
                    values.append(value)
                    if add:
                        add(_row(value, design.sensors.names))
        except CutShort as error:
            cut.append(str(error))
        except KeyboardInterrupt:
            if log is not None:  # on a live bus, Ctrl-C only ends the listening
                raise
    monitor.finish()

    readings = (value for value in values if value.kind == "reading")
    last = {value.sensor: float(f"{value.value:.12g}") for value in readings}
    findings = (
        sentence
        + ("" if found.count == 1 else f", {found.count:,} times")
        + ("" if math.isnan(found.first) else f" (first at {found.first:.6f})")
        for sentence, found in monitor.findings.items()
    )
    return BusCheck(
        seconds=monitor.seconds,
        frames={kind: monitor.frames[kind] for kind in _KINDS},
        lost=monitor.frames["lost"],
        doubled=monitor.frames["doubled"],
        bus_load=bits / design.link.bitrate / monitor.seconds if monitor.seconds > 0 else 0.0,
        last={design.sensors.names[i]: last[i] for i in sorted(last)},
        problems=(*cut, *findings),
        values=tuple(values),
    )


@contextmanager
def _open_bus(interface: str, channel: str, bitrate: int) -> Iterator["can.BusABC"]:
    need_python_can()
    import can

    if interface not in can.VALID_INTERFACES:
        known = ", ".join(sorted(can.VALID_INTERFACES))
        raise TodkitError(f"unknown interface {interface!r}; python-can has {known}")
    place = int(channel) if channel.isdecimal() else channel
    # Otherwise an adapter acknowledges frames, and at a wrong bit rate destroys them.
    listen_only: dict[str, dict[str, Any]] = {
        **{name: {"listen_only": True} for name in ("nixnet", "slcan", "vector")},
        **{name: {"state": can.BusState.PASSIVE} for name in ("pcan", "systec")},
        "kvaser": {"driver_mode": False},
        "seeedstudio": {"operation_mode": "silent"},
        "virtual": {},
    }
    if interface not in listen_only:
        how = f"`ip link set {channel} type can listen-only on`"
        warn(
            f"python-can cannot ask {interface} for listen-only mode, so the adapter may "
            "acknowledge frames, and disturb a bus of another bit rate. Set that mode yourself, "
            f"with {how if interface == 'socketcan' else 'its own tools'}."
        )
    try:
        options = listen_only.get(interface, {})
        bus = can.Bus(place, interface, ignore_config=True, bitrate=bitrate, **options)
    except Exception as error:  # each adapter's library fails in its own way
        raise TodkitError(f"cannot open {channel} of {interface}: {error}") from error
    with bus:
        try:
            yield bus
        except can.CanError as error:
            raise TodkitError(f"cannot read {channel} of {interface}: {error}") from error


def _live(bus: "can.BusABC", seconds: float, progress: Progress) -> Iterator[Heard]:
    began = shown = monotonic()
    while (left := began + seconds - (now := monotonic())) > 0:
        if now >= shown:
            progress("listening", 1 - left / seconds)
            shown = now + 0.2
        if (message := bus.recv(min(left, 0.2))) is not None:
            yield from_message(message)


def _row(value: Value, names: Sequence[str]) -> str:
    """Behind its kind, no name can start a spreadsheet's formula."""
    what = f"{value.kind}:{as_text(names[value.sensor])}"
    level = value.level if value.kind == "reading" else ""
    return csv_row([1, f"{value.time:.6f}", value.sample, what, f"{value.value:.12g}", level])
