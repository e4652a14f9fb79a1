"""Writing to a disk that is full or read-only."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from todkit.runtime.errors import TodkitError
from todkit.runtime.output import MARK, open_rows, write_files

# The system's limit on a file's size cuts a write short, as a full disk does.
ON_A_FULL_DISK = """
import resource, sys
from pathlib import Path
from todkit.runtime.errors import TodkitError
from todkit.runtime.output import MARK, open_rows, write_files
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
try:
{}
except TodkitError as error:
    print(error)
"""


def on_a_full_disk(folder, code):
    command = [sys.executable, "-BPc", ON_A_FULL_DISK.format(code)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_a_full_disk_names_the_file_that_did_not_fit_and_changes_none(tmp_path):
    (tmp_path / "first").write_text(MARK)
    code = "    write_files({Path('first'): 'a', Path('large'): 'b' * 200, Path('last'): 'c'})"
    assert on_a_full_disk(tmp_path, code).startswith("cannot write large: ")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"first": MARK}


def test_a_full_disk_leaves_whole_rows_and_blames_the_file_that_filled(tmp_path):
    code = """
    with (
        open_rows(Path('long'), 'heading\\n', ours=b'') as long,
        open_rows(Path('short'), '', ours=b'') as short,
    ):
        for _ in range(9):
            short('1\\n')
            long('twenty characters..\\n')
    """
    assert on_a_full_disk(tmp_path, code).startswith("cannot write long: ")
    assert (tmp_path / "long").read_bytes() == b"heading\n" + 4 * b"twenty characters..\n"
    assert (tmp_path / "short").read_bytes() == 5 * b"1\n"


def test_a_run_that_fails_before_its_first_row_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "rows"
    path.write_text("heading\nearlier\n")
    with pytest.raises(BrokenPipeError), open_rows(path, "heading\n", ours=b"heading"):
        raise BrokenPipeError
    assert path.read_text() == "heading\nearlier\n"
    with open_rows(path, "heading\n", ours=b"heading"):
        pass
    assert path.read_text() == "heading\n"


def test_a_read_only_disk_is_a_clear_error(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(Path, "write_bytes", refuse)
    monkeypatch.setattr(Path, "unlink", refuse)
    with pytest.raises(TodkitError, match=r"cannot write .*mine\.toml: Read-only file system"):
        write_files({tmp_path / "mine.toml": "text"})
