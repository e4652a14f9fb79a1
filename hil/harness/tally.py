"""Adding up the samples of a run."""

from array import array
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from todkit.hil.harness.clocks import Clocks
from todkit.hil.harness.record import Record
from todkit.hil.harness.result import RECOVERY_BOUND, RoundTrips, Timing
from todkit.runtime.arrays import Array

_COUNTS = (
    *("samples", "mismatches", "first_mismatch", "transmissions", "breaches", "safe_samples"),
    *("wrongly_accepted", "longest_recovery", "longest_target_delay"),
)


class Tally:
    """The running counts behind the fields of the same names in `HilResult`."""

    def __init__(self) -> None:
        self.samples = self.mismatches = self.transmissions = self.breaches = 0
        self.wrongly_accepted = self.longest_recovery = self.safe_samples = 0
        self.first_mismatch: str | None = None
        self.verdicts: Counter[str] = Counter()
        # Before the first fault, being apart at all is beyond the bound.
        self._last_fault = -RECOVERY_BOUND
        self._seconds = array("f")
        self.longest_target_delay = self._target_set = 0
        self._target: Array | None = None
        self._locked_at: int | None = None
        self._last_injected = self._longest_lock = 0
        self._longest_latency: float | None = None
        self._safe_after_lock = self._outside_after_lock = self._wrongly_locked = 0

    def add(self, record: Record) -> None:
        moments = record.moments
        if record.differences:
            self.mismatches += 1
            if self.first_mismatch is None:
                self.first_mismatch = f"sample {self.samples}: {record.differences[0]}"
        # The bound on recovery is for two chips that are in step.
        if record.faults or moments.broken or not moments.locked:
            self._last_fault = self.samples
        # After a mismatch the mirror is fed by a chip that it no longer mirrors.
        if not record.agreed and not self.mismatches:
            recovery = self.samples + 1 - self._last_fault
            self.longest_recovery = max(self.longest_recovery, recovery)
        if record.target is not self._target:
            self._target, self._target_set = record.target, self.samples
        if not record.on_target and not self.mismatches:
            delay = self.samples + 1 - max(self._last_fault, self._target_set)
            self.longest_target_delay = max(self.longest_target_delay, delay)
        self.transmissions += record.sent.bit_count()
        self.breaches += record.breach
        self.wrongly_accepted += record.wrongly_accepted
        self.safe_samples += record.status == "safe"
        self.verdicts[record.verdict] += 1
        self._seconds.append(record.seconds)

        if record.faults:
            self._last_injected = self.samples
        if not moments.locked:
            self._longest_lock = max(self._longest_lock, self.samples + 1 - self._last_injected)
        if self._locked_at is None and moments.locked:
            self._locked_at = self.samples
        if self._locked_at is not None:
            self._safe_after_lock += record.status == "safe"
            self._outside_after_lock += record.verdict not in ("certified", "unchecked")
        if moments.locked and moments.latency is not None:
            self._longest_latency = max(self._longest_latency or 0.0, moments.latency)
        self._wrongly_locked += moments.wrongly_locked
        self.samples += 1

    def counts(self, causes: Sequence[str]) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _COUNTS},
            "certified": self.verdicts["certified"],
            "outside_by_cause": {cause: self.verdicts[cause] for cause in causes},
            "round_trips": RoundTrips(*np.percentile(self._seconds, [50, 99, 100]).tolist()),
        }

    def timing(self, clocks: Clocks) -> Timing:
        return Timing(
            drift=clocks.drift,
            phase=clocks.phase,
            samples_to_lock=self._locked_at,
            longest_lock=self._longest_lock,
            safe_after_lock=self._safe_after_lock,
            outside_after_lock=self._outside_after_lock,
            longest_latency=self._longest_latency,
            wrongly_locked=self._wrongly_locked,
        )
