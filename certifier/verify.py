"""Checking a folder that `certify` wrote, with no solver."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from todkit.certifier.checker import wording
from todkit.certifier.checker.certificate import check_certified, check_uncertifiable
from todkit.certifier.checker.exact import Rejected, require
from todkit.certifier.checker.proof.linear_loop import CERTIFICATE_VERSION
from todkit.runtime.errors import TodkitError
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.output import MARK
from todkit.runtime.result import Result

CERTIFICATE = "certificate.json"

_RELEASED = Path(__file__).with_name("released_kernels.json")
"""The digests, by file, of each released kernel. The proofs cover them all."""

_MOST_BYTES = 64 << 20
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


@dataclass(frozen=True)
class Verification(Result):
    """The figures are the certificate's, and None unless they hold."""

    status: Literal["certified", "uncertifiable", "unproven"]
    reason: str
    decay_rate: float | None = None
    l2_gain: float | None = None
    ultimate_bound: float | None = None
    start_box_inside: bool | None = None
    claim: str | None = None
    covered: str | None = None
    tracking_error: tuple[float, ...] | None = None
    setpoint_step: float | None = None
    between_samples: tuple[float, ...] | None = None
    readings_proven: bool | None = None
    any_start: bool | None = None
    ultimate_bound_floor: float | None = None
    tracking_error_floor: tuple[float, ...] | None = None
    contributions: dict[str, float] | None = None
    first_step: float | None = None
    reports_per_day: int | None = None


def verify(folder: str | os.PathLike[str]) -> Verification:
    """Check the folder's certificates against the headers and the kernel files beside them.

    The figures are those of certificate.json, or of the certificate that is named. A claim that
    does not hold, or a design's header that no certificate vouches for, gives "unproven". A
    certificate that cannot be read is an error.
    """
    path = Path(folder)
    if path.name.endswith(f".{CERTIFICATE}"):
        return _verify_one(path)[0]
    path = path if path.name == CERTIFICATE else path / CERTIFICATE
    result, name = _verify_one(path)
    if result.status != "certified":
        return result
    others = sorted(set(_design_headers(path.parent)) - {name})
    for other in others:
        kept = path.with_name(f"{other}.{CERTIFICATE}")
        if not kept.exists():
            reason = f"{other}.h has no certificate here; certify it to this folder again"
            return Verification("unproven", f"The check failed: {reason}.")
        found, vouched = _verify_one(kept)
        if found.status != "certified" or vouched != other:
            why = (
                found.reason if found.status == "unproven" else "It does not vouch for the header."
            )
            return Verification("unproven", f"{kept.name}: {why}")
    also = f" So do those of {', '.join(f'{other}.h' for other in others)}." * bool(others)
    return replace(result, reason=result.reason + also)


def _design_headers(folder: Path) -> list[str]:
    """The names of the designs whose headers are in the folder, however they were edited."""
    files = [file for file in folder.glob("*.h") if file.is_file()]
    ours = rf"{MARK}: the numbers of|#\s*define\s+TOD_HEADER_VERSION\s+\d"
    return [file.stem for file in files if re.search(ours, _read(file))]


def _verify_one(path: Path) -> tuple[Verification, str | None]:
    """The verdict on one certificate, and the name of its design."""
    text = _read(path)
    try:
        certificate = json.loads(text, object_pairs_hook=_record, parse_int=_integer)
        version = certificate["version"]
        if type(version) is not int or not 1 <= version <= CERTIFICATE_VERSION:
            raise TodkitError(
                f"{path} is of format version {version!a:.20}, and this todkit reads versions 1 "
                f"to {CERTIFICATE_VERSION}; upgrade todkit"
            )
        name = certificate["flashed"]["name"]
        if not re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII):
            raise ValueError("its name is not a C identifier")
        if certificate["status"] == "uncertifiable":
            check_uncertifiable(certificate)
            reason = "The witness holds: no proof from the error bound exists."
            return Verification("uncertifiable", reason), name
        require(certificate["status"] == "certified", "the certificate claims nothing")
        return _verify_certified(certificate, path.parent), name
    except Rejected as reason:
        return Verification("unproven", f"The check failed: {reason}."), None
    except _DAMAGE as error:
        message = f"{path} is damaged ({_cause(error)}); run todkit certify again"
        raise TodkitError(message) from error


def digest(text: str) -> str:
    """SHA-256, blind to the line ends that a checkout on Windows gives."""
    return hashlib.sha256(text.replace("\r\n", "\n").encode()).hexdigest()


def record_kernel() -> None:
    """Add the present kernel to the released ones."""
    _RELEASED.write_text(json.dumps(known_kernels(), indent=1) + "\n")


def known_kernels() -> list[dict[str, str]]:
    released = json.loads(_RELEASED.read_text())
    present = {file: digest(text) for file, text in kernel_sources().items()}
    return [*released, *([] if present in released else [present])]


def _record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A reader would take the first of two values, and the checker the last."""
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a field is given twice")
    return record


def _integer(digits: str) -> int:
    if len(digits) > 20:
        raise ValueError("an integer is too long")
    return int(digits)


def _cause(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"it is not JSON at line {error.lineno}, column {error.colno}"
    if isinstance(error, KeyError):
        return f"it has no field {error}"
    if isinstance(error, ArithmeticError):
        return "a number is out of range"
    return str(error) if isinstance(error, ValueError) else "a field is of the wrong kind or length"


def _verify_certified(certificate: Mapping[str, Any], folder: Path) -> Verification:
    name, digests = certificate["flashed"]["name"], certificate["sha256"]
    require((folder / f"{name}.h").exists(), f"{name}.h is missing")
    header = _read(folder / f"{name}.h")
    loop, _ = check_certified(certificate, header)
    require(digest(header) == digests[f"{name}.h"], f"{name}.h was edited")
    reason = f"Every figure holds for the numbers in {name}.h."
    listed = {file: sha for file, sha in digests.items() if file != f"{name}.h"}
    if not _check_kernel(
        folder, listed, certificate["unused"] if certificate["version"] > 1 else []
    ):
        reason += " The kernel's files are not beside it, and were not checked."
    figures = certificate["figures"]
    shown: dict[str, Any] = {
        f.name: figures[f.name] for f in fields(Verification) if f.name in figures
    }
    shown = {key: tuple(a) if isinstance(a, list) else a for key, a in shown.items()}
    sampled = certificate["plant"]["time"] == "continuous" and not loop.plant.continuous
    words: dict[str, Any] = {
        "claim": wording.claim(loop, figures),
        "covered": wording.covered(loop, sampled),
    }
    return replace(Verification("certified", reason, readings_proven=True), **shown | words)


def _check_kernel(folder: Path, listed: dict[str, str], unused: list[str]) -> bool:
    """Whether the kernel is in the folder. If any of it is, all that the design uses must be."""
    # Anyone can recompute a digest, so the certificate must name a kernel that the proofs cover.
    require(listed in known_kernels(), "its kernel is not one that this todkit knows")
    require(type(unused) is list and {*unused} <= listed.keys(), "it leaves out an unknown file")
    present = [file for file in listed if (folder / file).exists()]
    for file in listed if present else ():
        require(file in present or file in unused, f"{file} is missing")
    for file in present:
        require(digest(_read(folder / file)) == listed[file], f"{file} was edited")
    return bool(present)


def _read(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise TodkitError(f"{path} is not a plain file")
        if path.stat().st_size > _MOST_BYTES:
            raise TodkitError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large to be todkit's")
        return path.read_bytes().decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise TodkitError(f"cannot read {path}: {error.strerror}") from error
