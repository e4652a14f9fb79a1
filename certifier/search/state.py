"""One search: the design, what is proven of it so far, and the log of the stages that have run."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from todkit.certifier.checker.certificate import prove
from todkit.certifier.checker.claims import Proven
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.proof.linear_loop import LinearLoop, build_loop
from todkit.certifier.document import plant_record
from todkit.certifier.export.header import header_text
from todkit.certifier.search.difficulty import difficulty_of, gauge_of
from todkit.certifier.search.failures import FAILURES, Kind, kind_of, tried
from todkit.certifier.search.plan import BRIEF, Attempt
from todkit.certifier.solver.program import Solver
from todkit.runtime.progress import Progress, silent
from todkit.runtime.rounding.flashed import Flashed

Proofs = dict[str, Any]
"""As a certificate stores them."""

Subject = TypeVar("Subject")

_LOG = logging.getLogger("todkit.search")
_FAR = 30
"""Times its range that a start asks of an actuator. A region hardly ever reaches so far."""
_TIE = 1.01
"""Within this factor the later certificate wins, since slower stages give better other figures."""
_ANY_START_WORTH = 1.1
"""A claim for any start is worth a bound that is larger by this factor, as in the checker."""


@dataclass(frozen=True)
class Stage(Generic[Subject]):
    name: str
    run: Callable[[Subject], str]
    """Returns what it has found, in a few words for the log, or raises one of `FAILURES`."""
    when: Callable[[Subject], bool] = lambda _: True
    always: bool = False
    """It only checks what is there already, so it runs even when the time is up."""


@dataclass(frozen=True)
class Record:
    """One line of the log."""

    stage: str
    method: str
    seconds: float
    outcome: str
    kind: Kind | None = None
    """None unless the stage has failed."""
    failure: Exception | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        outcome = ": ".join(filter(None, (self.kind, self.outcome)))
        return f"{self.method:10} {self.stage:22}{self.seconds:7.2f} s  {outcome}"


@dataclass(frozen=True)
class Checked:
    """Proofs that the checker has accepted, with the figures that it derives from them."""

    method: str
    loop: LinearLoop
    proofs: Proofs
    proven: Proven

    @property
    def bound(self) -> float:
        """The largest tracking error where there is one, or else the ultimate bound."""
        return float(max(self.proven.tracking_error, default=self.proven.ultimate_bound))

    @property
    def floor(self) -> float:
        """The verified lower bound on what any proof could give for `bound`; 0 if it has none."""
        floors = self.proven.floors
        return float(max(floors.tracking_error, default=floors.ultimate_bound)) if floors else 0.0

    @property
    def merit(self) -> tuple[bool, bool, bool, float]:
        """The stated starts count most, then the stated changes of target, then the bound."""
        proven, start = self.proven, self.proven.start
        bound = self.bound / (_ANY_START_WORTH if proven.any_start else 1)
        return start.box_inside, start.first_step is None, start.setpoint_step is None, -bound

    def __str__(self) -> str:
        floor = f", floor {self.floor:.4g}" if self.floor else ""
        inside = "inside" if self.proven.start_box_inside else "outside"
        return f"certified: bound {self.bound:.4g}{floor}, start box {inside}"


@dataclass
class Search:
    flashed: Flashed
    attempts: list[Attempt]
    """The methods to try for a Lyapunov function, in order."""
    solver: Solver = field(default_factory=Solver)
    """It also holds the deadline, and whether rough figures will do."""
    method: str = "auto"
    """As the user has asked. Only "auto" allows proofs other than `attempts`."""
    polish: bool = True
    """Go on for the best figures. Otherwise the first certificate ends the search."""
    trial: bool = False
    """One of many, for its verdict and bound: by the first method, with no witness or l2-gain."""
    dispensable: bool = False
    """Another design can be tried in its place, so slow methods do not follow a whole proof."""
    progress: Progress = silent

    best: Checked | None = None
    witness: dict[str, Any] | None = None
    log: list[Record] = field(default_factory=list)

    @cached_property
    def header(self) -> str:
        return header_text(self.flashed)

    @cached_property
    def plant(self) -> dict[str, Any]:
        return plant_record(self.flashed)

    @cached_property
    def stated(self) -> LinearLoop:
        """The checker's view of the header and the stated plant. Or it raises `Rejected`."""
        return build_loop(read_header(self.header), self.plant)

    @property
    def has_deadline(self) -> bool:
        return self.solver.deadline < math.inf

    @property
    def methods_are_slow(self) -> bool:
        return any(attempt.seconds > BRIEF for attempt in self.attempts if attempt.degree == 1)

    @cached_property
    def starts_are_far(self) -> bool:
        """They are deep in saturation, the methods are slow, and the companion has had its try."""
        design, second = self.flashed.design, any(r.stage == "companion" for r in self.log)
        if not (second and self.methods_are_slow) or self.stated.firmware.slew is not None:
            return False
        seen = tried(lambda: difficulty_of(design, gauge_of(design)))
        return seen is not None and seen.ranges > _FAR

    @property
    def over(self) -> bool:
        """No further stage could change the answer."""
        hopeless = self.witness is not None or self.failed(Kind.UNSUPPORTED, Kind.UNHELD)
        return bool(hopeless or (self.best is not None and not self.polish))

    def failed(self, *kinds: Kind) -> Record | None:
        """The last stage that has failed in one of these ways."""
        return next((record for record in reversed(self.log) if record.kind in kinds), None)

    def offer(self, method: str, loop: LinearLoop, proofs: Proofs) -> str:
        """Check a whole set of proofs, and keep it unless a better one is known."""
        proofs = {"enclosure": vars(loop.fineness), **proofs}
        checked = Checked(method, loop, proofs, prove(loop, proofs))
        *covers, tightness = checked.merit
        if self.best is None or (*covers, tightness / _TIE) >= self.best.merit:
            self.best = checked
        return str(checked)

    def perform(self, stages: list[Stage[Subject]], subject: Subject, method: str = "") -> None:
        """Run each stage that applies, and log how it went."""
        for number, stage in enumerate(stages):
            if self.over or not stage.when(subject):
                continue
            if self.solver.out_of_time and not stage.always:
                if not self.failed(Kind.OUT_OF_TIME):
                    self._note(Record(stage.name, method, 0, "", Kind.OUT_OF_TIME))
                continue
            self.record(stage, subject, method, number / len(stages) if method else 0)

    def record(
        self, stage: Stage[Subject], subject: Subject, method: str = "", done: float = 0.95
    ) -> None:
        self.progress(f"Proving: {stage.name}", done)
        start, kind, failure = time.monotonic(), None, None
        try:
            with np.errstate(all="ignore"):
                outcome = stage.run(subject)
        except FAILURES as error:
            outcome, kind, failure = str(error), kind_of(error), error.with_traceback(None)
        if kind is Kind.NOT_FOUND and self.solver.out_of_time:
            kind = Kind.OUT_OF_TIME
        self._note(Record(stage.name, method, time.monotonic() - start, outcome, kind, failure))

    def _note(self, record: Record) -> None:
        self.log.append(record)
        if not self.trial:
            _LOG.debug("%s", record)
