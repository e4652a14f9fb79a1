"""Reading a recorded bus.

python-can reads the formats of the vendors' tools. Those of candump and SavvyCAN are read here: it
knows one of candump's layouts, takes most error frames in it for data, and lacks SavvyCAN's.
"""

import gzip
import io
import math
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

from todkit.runtime.can.roles import EXTENDED, Frame
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import warn

if TYPE_CHECKING:
    import can

_ERROR_FLAG = 1 << 29
"""In an identifier, as Linux marks an error frame."""
_HEX = "[0-9A-Fa-f]"
_CANDUMP = re.compile(
    rf"""\s*(?:\((?P<time>[-0-9.: ]+)\)\s+)?  (?P<bus>\S+)\s+  (?:[RT]X\s\S\s\S\s+)?
    (?P<id>{_HEX}{{3}}|{_HEX}{{8}})
    (?: \#(?P<fd>\#{_HEX})? (?:(?P<remote>R)\d?|(?P<packed>(?:{_HEX}{{2}})*))
        (?:_{_HEX})? (?:\s[RT])?
      | \s+\[(?P<length>\d\d?)\] (?P<spaced>(?:\s+{_HEX}{{2}})*)
        \s*(?:(?P<request>remote\ request)|ERRORFRAME|'.*')?
    )\s*""",
    re.VERBOSE,
)
_BLF_HEADER_BYTES = 144
_SAVVYCAN = "Time Stamp,ID,Extended,"
_VENDORS = (".asc", ".blf", ".csv", ".db", ".mf4", ".trc")


class Heard(NamedTuple):
    time: float
    bus: str
    frame: Frame | None
    """None for an error frame."""
    classic: bool = True
    """Neither a remote frame nor one of CAN FD."""


class CutShort(TodkitError):
    """The log ends before the end that it states. What came before is good."""


def from_message(message: "can.Message") -> Heard:
    identifier = message.arbitration_id | EXTENDED * message.is_extended_id
    frame = None if message.is_error_frame else Frame(identifier, bytes(message.data))
    bus = "" if message.channel is None else str(message.channel)
    return Heard(message.timestamp, bus, frame, not (message.is_remote_frame or message.is_fd))


def read_log(path: Path) -> Iterator[Heard]:
    """Every frame of every bus in the file, which may be compressed with gzip."""
    if not path.is_file():
        raise TodkitError(f"cannot read {path}: there is no such file")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    try:
        with _open_text(path) as file:
            first = file.readline(1000)
            lines = enumerate(chain([first], _whole(path, file)), 1)
            if first.startswith(_SAVVYCAN):
                next(lines)
                yield from _parsed(path, lines, _savvycan(first))
            elif suffix in _VENDORS and not _CANDUMP.fullmatch(first):
                yield from _through_python_can(path, suffix)
            else:
                yield from _parsed(path, lines, _candump)
    except EOFError as error:
        raise CutShort("the log was cut short: its compressed stream has no end") from error
    except zlib.error as error:
        raise TodkitError(f"cannot read {path}: its compressed data are damaged") from error
    except OSError as error:
        raise TodkitError(f"cannot read {path}: {error.strerror or error}") from error


def choose_bus(path: Path, is_ours: Callable[[Frame], bool], wanted: str | None) -> str | None:
    """The bus of a log that has the loop on it. None if there is nothing to choose."""
    ours, latest, backwards, count = Counter[str](), dict[str, float](), 0, 0
    with suppress(CutShort):
        for time, bus, frame, _ in read_log(path):
            ours[bus] += frame is not None and is_ours(frame)
            backwards += time < latest.get(bus, time)
            latest[bus], count = time, count + 1
    # An adapter may put a few frames out of order. Gaps fall about half of the time.
    if backwards > 2 + count / 10:
        raise TodkitError(
            f"the times in {path} do not rise: they look like gaps between frames, as from "
            "`candump -td`. Record with `candump -l`"
        )
    buses = sorted(ours.keys() - {""})
    if wanted is not None and wanted not in buses:
        raise TodkitError(f"{path} has no channel {wanted!r}; it has {', '.join(buses) or 'none'}")
    if wanted is not None or len(buses) < 2:
        return wanted
    carrying = [bus for bus in buses if ours[bus]]
    if len(carrying) > 1:
        raise TodkitError(
            f"{path} has the loop's identifiers on several buses; choose one of "
            f"{', '.join(carrying)} as the channel"
        )
    if carrying:
        warn(f"{path} holds {len(buses)} buses. Only {carrying[0]}, the loop's, was checked.")
    return next(iter(carrying), None)


def _open_text(path: Path) -> TextIO:
    if path.suffix.lower() == ".gz":
        return gzip.open(path, "rt", encoding="utf-8-sig", errors="replace")
    return path.open(encoding="utf-8-sig", errors="replace")


def _whole(path: Path, lines: Iterable[str]) -> Iterator[str]:
    """Loggers end every line, and half of a frame can look like a whole, shorter one."""
    for line in lines:
        if line.endswith("\n") or line.lower().startswith("end triggerblock"):
            yield line
        elif line.strip():
            warn(f"The last line of {path} has no end and may be cut short, so it was left out.")


def _parsed(
    path: Path, lines: Iterator[tuple[int, str]], parse: Callable[[str], Heard]
) -> Iterator[Heard]:
    for number, line in lines:
        if not line.strip() or line.startswith(("\t", "DROPCOUNT")):  # candump's own remarks
            continue
        try:
            heard = parse(line)
        except (ValueError, IndexError):
            raise TodkitError(
                f"{path} is not a CAN log that todkit can read: line {number} is no frame "
                f"({line.strip()[:60]!r}). `candump -l` writes one that it can"
            ) from None
        if not math.isfinite(heard.time):
            raise TodkitError(
                f"{path} has no time in line {number}, and the checks need one for each frame. "
                "Record with `candump -l` or `candump -ta`"
            )
        yield heard


def _candump(line: str) -> Heard:
    if not (found := _CANDUMP.fullmatch(line)):
        raise ValueError(line)
    stamp, length = found["time"] or "nan", found["length"] or ""
    time = datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp() if ":" in stamp else stamp
    data = bytes.fromhex(found["packed"] or found["spaced"] or "")
    remote = found["remote"] or found["request"]
    if length and not remote and int(length) != len(data):
        raise ValueError(line)
    frame = _frame(int(found["id"], 16), len(found["id"]) > 3, data)
    return Heard(float(time), found["bus"], frame, not (remote or found["fd"] or len(length) > 1))


def _savvycan(heading: str) -> Callable[[str], Heard]:
    """Its times are microseconds. Older files have no column for the direction."""
    bus = 4 if ",Dir," in heading else 3

    def parse(line: str) -> Heard:
        cells = line.split(",")
        data = bytes(int(cells[bus + 2 + i], 16) for i in range(int(cells[bus + 1])))
        frame = _frame(int(cells[1], 16), cells[2].lower() == "true", data)
        return Heard(int(cells[0]) / 1e6, cells[bus], frame, len(data) <= 8)

    return parse


def _frame(identifier: int, extended: bool, data: bytes) -> Frame | None:
    return None if identifier & _ERROR_FLAG else Frame(identifier | EXTENDED * extended, data)


def _through_python_can(path: Path, suffix: str) -> Iterator[Heard]:
    need_python_can()
    import can

    count = 0
    text, missing = _absolute(path) if suffix == ".asc" else (None, "")
    try:
        with can.ASCReader(text) if text else can.LogReader(path) as reader:
            if path.suffix.lower() == ".blf":
                missing = _missing_bytes(path.stat().st_size, getattr(reader, "file_size", 0))
            for message in reader:
                if not math.isfinite(message.timestamp):
                    raise ValueError("its time is not a number")
                count += 1
                yield from_message(message)
    except (OSError, EOFError):
        raise
    except Exception as error:  # each of python-can's readers fails in its own way
        if not missing:
            raise TodkitError(
                f"{path} is not a CAN log in the {suffix} format, or is damaged or cut short at "
                f"frame {count + 1}. `candump -l` writes one that todkit can read"
            ) from error
    if missing:
        raise CutShort(f"the log was cut short: {missing}")


def _missing_bytes(found: int, stated: int) -> str:
    """A BLF logger writes the file's length into its header when it closes the file."""
    if stated <= _BLF_HEADER_BYTES < found:
        return "its logger never closed it"
    return f"it has {found:,} of its {stated:,} bytes" if found < stated else ""


def _absolute(path: Path) -> tuple[TextIO, str]:
    """An ASC log with times from its start, and what is missing at its end.

    It may count each line's time from the line before, which python-can ignores. Lines that are no
    frames count too, so the sum is taken ahead of its reader.
    """
    text, time, relative, missing = io.StringIO(), 0.0, False, ""
    with _open_text(path) as file:
        for line in _whole(path, file):
            relative |= bool(re.match(r"base .*timestamps\s+relative", line, re.I))
            if block := re.match(r"\s*(begin|end) triggerblock", line, re.I):
                missing = "its trigger block has no end" if block[1].lower() == "begin" else ""
            if relative and (gap := re.match(r"\s*\d+\.\d+", line)):
                time += float(gap[0])
                line = f"{time:.9f}{line[gap.end() :]}"
            text.write(line)
    text.seek(0)
    return text, missing


def need_python_can() -> None:
    try:
        import can  # noqa: F401
    except ImportError as error:
        raise TodkitError("this needs python-can: pip install python-can") from error
