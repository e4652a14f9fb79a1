"""One design: certified, its folder verified, and its claims attacked."""

import hashlib
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from pathlib import Path
from unittest import mock

from joblib import Memory

from falsification.adversary.attack import Findings, attack
from falsification.designs.case import DEGREES, Case
from todkit.certifier import certify as certifier
from todkit.certifier.certify import Certification
from todkit.certifier.search.plan import plan
from todkit.certifier.verify import CERTIFICATE, verify
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError


@dataclass(frozen=True)
class Outcome:
    name: str
    status: str
    """A certificate's, "refused", "too slow" or "crashed"."""
    reason: str
    seconds: float
    features: set[str] = field(default_factory=set)
    findings: Findings = field(default_factory=Findings)


def try_case(
    name: str, case: Case, seed: int = 0, cache_folder: str | None = None, patience: float = 0
) -> Outcome:
    """`patience` is the most CPU seconds that the certificate may take, or 0 for any."""
    began = time.process_time()
    try:
        with _cpu_limit(patience), warnings.catch_warnings(action="ignore"):
            result = Memory(cache_folder, verbose=0).cache(_verified)(case, _digest())
        if result.status != "certified" or result.guarantee is None:
            return Outcome(name, result.status, result.reason, time.process_time() - began)
        findings = attack(case.keys, result, seed)
    except _OutOfTime:
        return Outcome(name, "too slow", f"No answer in {patience:g} CPU seconds.", patience)
    except TodkitError as error:
        return Outcome(name, "refused", str(error), time.process_time() - began)
    except Exception as error:
        return Outcome(name, "crashed", repr(error), time.process_time() - began)
    features = case.features | {case.proof if case.proof in DEGREES else str(result.method)}
    if findings.saturated_start:
        features.add("saturating start")
    return Outcome(
        name, "certified", result.reason, time.process_time() - began, features, findings
    )


class _OutOfTime(KeyboardInterrupt):
    """A search takes anything else for a solver's failure."""


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise _OutOfTime

    before = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds, 0.5)  # again, should a callback swallow it
    try:
        yield
    except SystemError as error:  # how Python reports an interrupt inside some C functions
        if isinstance(error.__cause__, _OutOfTime):
            raise _OutOfTime from error
        raise
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _verified(case: Case, digest: str) -> Certification:
    """The digest only tells one todkit's cached certificates from another's."""
    design = Design(**case.keys)
    if case.proof in DEGREES:
        # Left to itself, `certify` turns to a higher degree only where degree 1 fails.
        steps = [s for s in plan(design, "vertex") if s.degree == DEGREES[case.proof]]
        with mock.patch.object(certifier, "plan", return_value=steps):
            result = certifier.certify(design, "vertex")
    else:
        result = certifier.certify(design, case.proof, quick=case.quick, suggest=False)
    if result.status == "certified":
        with tempfile.TemporaryDirectory() as folder:
            for name, text in {CERTIFICATE: result.certificate or "", **result.sources}.items():
                Path(folder, name).write_text(text)
            if (checked := verify(folder)).status != "certified":
                raise AssertionError(f"verify refuses what certify wrote. {checked.reason}")
    return result


@cache
def _digest() -> str:
    folders = [
        Path(str(resources.files(f"todkit.{p}"))) for p in ("c_kernel", "certifier", "runtime")
    ]
    files = [
        f for folder in folders for kind in ("py", "h", "j2") for f in folder.rglob(f"*.{kind}")
    ]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).hexdigest()
