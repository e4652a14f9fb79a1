"""Writing results: all files or none, and never over a file that todkit did not write.

Text is written as UTF-8 with its line ends unchanged, so a file is the same on every system.
"""

import os
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from tempfile import TemporaryDirectory

from todkit.runtime.errors import TodkitError

MARK = "Written by todkit"
"""A text file with these words near its top may be replaced."""

_HEAD_BYTES = 1024


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Blame this path for an `OSError`. The block must touch no other file."""
    try:
        yield
    except OSError as error:
        raise TodkitError(f"cannot write {path}: {error.strerror or error}") from error


def write_files(files: Mapping[Path, str | bytes], *, ours: bytes = MARK.encode()) -> None:
    """Write every file atomically, creating folders as needed.

    An existing file is replaced only if it is empty, has the new content already, or its first
    kilobyte matches the regular expression `ours`. Otherwise nothing at all is written.
    """
    contents = {
        path: text.encode() if isinstance(text, str) else text for path, text in files.items()
    }
    for path, content in contents.items():
        _check_ours(path, content, ours)
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                staged[path] = path.with_name(f".{secrets.token_hex(8)}.tmp")
                staged[path].write_bytes(content)
        for path, temporary in staged.items():
            with writing(path):
                os.replace(temporary, path)
    finally:
        for temporary in staged.values():
            with suppress(OSError):  # a read-only disk refuses even to remove what is not there
                temporary.unlink()


@contextmanager
def open_rows(path: Path, heading: str, *, ours: bytes) -> Iterator[Callable[[str], None]]:
    """Yield the function that adds a row, with its line end, to a file that grows during a run.

    An earlier file stays until the first row, or until the block ends well with none. The new one
    holds whole rows only, even on a full disk.
    """
    check_replaceable(path, ours=ours)
    file: FileIO | None = None

    def add(row: str) -> None:
        nonlocal file
        if file is None:
            write_files({path: heading + row}, ours=ours)
            with writing(path):
                file = stack.enter_context(path.open("ab", buffering=0))
            return
        with writing(path):
            end, left = file.tell(), row.encode()
            try:
                while left:
                    left = left[file.write(left) :]
            except BaseException:
                file.seek(file.truncate(end))
                raise

    with ExitStack() as stack:
        yield add
        add("")


def check_replaceable(path: Path, content: bytes = b"", *, ours: bytes = MARK.encode()) -> None:
    """Refuse what `write_files` would refuse. Long work asks first, so that none of it is lost."""
    _check_ours(path, content, ours)
    missing = [path.name]
    for folder in path.absolute().parents:
        if os.path.lexists(folder):
            break
        missing.insert(0, folder.name)
    # Permission bits do not tell of a read-only disk, a quota or a bad name. A trial does.
    with writing(path), TemporaryDirectory(prefix=".", suffix=".tmp", dir=folder) as trial:
        Path(trial, *(name for name in missing if name != "..")).mkdir(parents=True)


def _check_ours(path: Path, content: bytes, ours: bytes) -> None:
    with writing(path):
        if not path.exists():
            return
        if not path.is_file():
            raise TodkitError(f"cannot write {path}: it exists and is not a plain file")
        with path.open("rb") as file:
            old = file.read(max(len(content) + 1, _HEAD_BYTES))
    if old not in (b"", content) and not re.search(ours, old[:_HEAD_BYTES]):
        raise TodkitError(
            f"{path} exists and is not todkit's to replace; move it, or choose another name"
        )
