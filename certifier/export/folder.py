"""Putting a design's files into a folder that may hold earlier exports and other designs.

The folder's record of exported files says which design each is for, and holds its digest. So a
later export can remove a file that no design needs any more, and tell that nobody has edited it.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from todkit.certifier.export.library import library_files
from todkit.certifier.verify import CERTIFICATE, digest, known_kernels
from todkit.runtime.errors import TodkitError
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.output import MARK, check_replaceable, write_files, writing
from todkit.runtime.progress import warn
from todkit.runtime.rounding.flashed import Flashed

RECORD = "todkit-files.json"
_RECORD_VERSION = 1
_LOCK = ".todkit.lock"
_LONGEST_WAIT = 120.0
"""Seconds. An export holds the lock only while it writes, so a longer wait means that it hangs."""

_UNRECORDED = (
    "{name}.dbc",
    "examples/can_node/can_node.ino",
    "examples/can_controller/can_controller.ino",
    "examples/sensor/sensor.ino",
    "examples/controller/controller.ino",
    "examples/plain_c/sensor.c",
    "examples/plain_c/controller.c",
    "examples/plain_c/tod_board.h",
)
"""What version 0.1 wrote for a link. It kept no digests of these."""
_DAMAGE = (AttributeError, LookupError, RecursionError, TypeError, ValueError)


@dataclass(frozen=True)
class _Certificate:
    text: str
    digests: dict[str, str]
    unused: frozenset[str]
    """The kernel's files that its design does not need."""


@dataclass(frozen=True)
class _Entry:
    design: str
    sha256: str


def check_folder(flashed: Flashed, folder: Path) -> None:
    """Refuse what `write_design` would, before any time is spent on a proof."""
    name = flashed.design.name
    check_replaceable(folder / CERTIFICATE)
    names = {name, *_certificates(folder)}
    _check_case(name, names, folder)
    kept = [f"{each}.{CERTIFICATE}" for each in sorted(names)]
    for file in (f"{name}.h", RECORD, *kept, *kernel_sources(), *library_files(flashed)):
        check_replaceable(folder / file)


def write_witness(certificate: str, folder: Path) -> None:
    """Only where no header is, so that earlier output stays whole."""
    with _locked(folder):
        if not any(folder.glob("*.h")):
            write_files({folder / CERTIFICATE: certificate})


def write_design(
    flashed: Flashed, sources: Mapping[str, str], certificate: str, folder: Path
) -> None:
    """Write the header and kernel in `sources`, their certificate, and the library around them."""
    name = flashed.design.name
    with _locked(folder):
        others = _certificates(folder)
        _check_case(name, set(others), folder)
        others.pop(name, None)
        kernel = {
            file: text
            for file, text in kernel_sources().items()
            if any(file not in other.unused for other in others.values())
        } | dict(sources)
        library = library_files(flashed, others)
        earlier = _record(folder)
        record = {file: entry for file, entry in earlier.items() if entry.design in others}
        record |= {file: _Entry(name, digest(text)) for file, text in library.items()}
        stale = _stale(folder, name, earlier, {*kernel, *record})
        left = [file for file, unedited in stale.items() if not unedited]
        record |= {file: earlier[file] for file in left if file in earlier}

        # In this order, an export that is cut short leaves the earlier certificate under some name.
        files = {f"{each}.{CERTIFICATE}": other.text for each, other in others.items()}
        files |= kernel | library | {CERTIFICATE: certificate, RECORD: _record_text(record)}
        write_files({folder / file: text.encode(_encoding(file)) for file, text in files.items()})
        _remove(folder, f"{name}.{CERTIFICATE}")
        for file in stale.keys() - left:
            _remove(folder, file)

    if left:
        warn(
            f"An earlier export left {', '.join(left)} in {folder}. No design there needs them "
            "now, but they may hold your edits, so they stay. Move or delete them."
        )
    for each, other in others.items():
        used = (other.digests.keys() - other.unused) & kernel.keys()
        if any(digest(kernel[file]) != other.digests[file] for file in used):
            warn(
                f"{folder / each}.h was certified with another version of the kernel, which is "
                f"now replaced. Certify {each} to this folder again."
            )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One export at a time. The system frees the lock of a process that dies."""
    import filelock  # slow to import

    lock = folder / _LOCK
    with ExitStack() as stack:
        with writing(folder / CERTIFICATE):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(lock, timeout=_LONGEST_WAIT))
            except filelock.Timeout as error:
                raise TodkitError(
                    f"another export has held {folder} for {_LONGEST_WAIT:g} s; end it, or choose "
                    "another folder"
                ) from error
        try:
            yield
        finally:
            # A waiter that gets the lock of a removed file tries again. Windows refuses to remove
            # an open file, and there the lock's release does it.
            with suppress(OSError):
                lock.unlink()


def _check_case(name: str, names: set[str], folder: Path) -> None:
    for other in names - {name}:
        if other.lower() == name.lower():
            raise TodkitError(
                f"{folder} holds {other}.h, and on Windows and macOS {name}.h is the same file; "
                "remove it, or choose another name or folder"
            )


def _stale(
    folder: Path, name: str, earlier: Mapping[str, _Entry], needed: set[str]
) -> dict[str, bool]:
    """The exported files that are no longer needed, and whether each is known to be unedited."""
    written: dict[str, set[str]] = {}
    for digests in (*known_kernels(), {file: entry.sha256 for file, entry in earlier.items()}):
        for file, sha256 in digests.items():
            written.setdefault(file, set()).add(sha256)
    found = {}
    for file in sorted(written.keys() - needed):
        if (text := _read(folder / file)) is not None and MARK in text:
            found[file] = digest(text) in written[file]
    for file in sorted({path.format(name=name) for path in _UNRECORDED} - needed - written.keys()):
        if re.search(rf"{MARK}: (.*`{name}`|{name},)", _read(folder / file) or ""):
            found[file] = False
    return found


def _remove(folder: Path, file: str) -> None:
    """Remove a file, and the folders that this leaves empty."""
    with writing(folder / file):
        (folder / file).unlink(missing_ok=True)
    with suppress(OSError):
        for parent in Path(file).parents[:-1]:
            (folder / parent).rmdir()


def _record(folder: Path) -> dict[str, _Entry]:
    """Empty if it is missing or damaged: then nothing that it listed is removed."""
    try:
        record = json.loads(_read(folder / RECORD) or "")
        if record["version"] != _RECORD_VERSION:
            return {}
        return {
            file: _Entry(str(entry["design"]), str(entry["sha256"]))
            for file, entry in record["files"].items()
            if re.fullmatch(r"(\w+/)*\w+\.\w+", file, re.ASCII)  # none outside the folder
        }
    except _DAMAGE:
        return {}


def _record_text(record: Mapping[str, _Entry]) -> str:
    about = f"{MARK}: the files that a later export may remove, if they are unedited."
    files = {file: vars(record[file]) for file in sorted(record)}
    return json.dumps({"about": about, "version": _RECORD_VERSION, "files": files}, indent=1) + "\n"


def _certificates(folder: Path) -> dict[str, _Certificate]:
    """The certificate of each design whose header is in the folder."""
    found = {}
    for path in (*sorted(folder.glob(f"*.{CERTIFICATE}")), folder / CERTIFICATE):
        text = _read(path) or ""
        with suppress(*_DAMAGE):  # none, a witness or a damaged one: it vouches for no header
            record = json.loads(text)
            name, unused = record["flashed"]["name"], frozenset(record.get("unused", ()))
            in_place = path.name in (CERTIFICATE, f"{name}.{CERTIFICATE}")
            if in_place and re.fullmatch(r"\w+", name, re.A) and (folder / f"{name}.h").exists():
                found[name] = _Certificate(text, dict(record["sha256"]), unused)
    return found


def _encoding(file: str) -> str:
    """The same on every system. The tools for DBC files expect the code page of Windows."""
    return "cp1252" if file.endswith(".dbc") else "utf-8"


def _read(path: Path) -> str | None:
    """None if it is not a plain file."""
    try:
        if not path.is_file():
            return None
        return path.read_bytes().decode(_encoding(path.name), "replace").removeprefix("\ufeff")
    except FileNotFoundError:  # another export has just removed it
        return None
    except OSError as error:
        raise TodkitError(f"cannot read {path}: {error.strerror}") from error
