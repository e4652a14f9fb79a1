"""What a run of the harness found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from todkit.runtime.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RECOVERY_BOUND = 2
"""Sensor and controller agree again at most this many samples after the last fault."""
TARGET_BOUND = RECOVERY_BOUND + 1
"""Likewise the law has a target, which from the controller's program needs a reply and a frame."""


@dataclass(frozen=True)
class Runner:
    """What really ran a role."""

    role: Literal["sensor", "controller", "both"]
    kind: Literal["host", "emulator", "port"]
    name: str
    """The board, or the port's URL. The harness cannot tell what is behind a port."""
    self_test_passed: bool


@dataclass(frozen=True)
class RoundTrips:
    """Seconds that a sample waited for the sensor's and the controller's answers together."""

    median: float
    p99: float
    longest: float


@dataclass(frozen=True, kw_only=True)
class Timing:
    """The clocks of a run with time, and how the controller kept in step."""

    drift: float
    """Parts per million by which the controller's clock was faster than the sensor's."""
    phase: float
    """The share of a period by which the controller started later."""
    samples_to_lock: int | None
    """Before the controller first said that it was locked. None if it never did."""
    longest_lock: int
    """The most samples from the start, or the last fault, to a lock."""
    safe_after_lock: int
    outside_after_lock: int
    longest_latency: float | None
    """Seconds from a reading to its output, while locked."""
    wrongly_locked: int
    """The controller took itself to be within the certificate, yet its output was not on time."""


@dataclass(frozen=True, kw_only=True)
class HilResult(Result):
    """Counts are of samples, unless their note says otherwise."""

    _derived = ("outside", "problems", "passed")
    _recovery_bound: ClassVar[float] = RECOVERY_BOUND

    ran: tuple[Runner, ...]
    samples: int
    mismatches: int
    """An output, frame or flag was not the host kernel's, bit for bit."""
    first_mismatch: str | None
    transmissions: int
    """Single measurements that the trigger sent. A refresh counts in `wire_bytes` only."""
    certified: int
    """Inside every assumption of the certificate, and held to its bounds. 0 without one."""
    breaches: int
    """The certificate applied, yet a state, reading or output went beyond its bound."""
    outside_by_cause: Mapping[str, int]
    """Outside the assumptions, by the first cause that applies: a `mismatch`; with time, too
    much `drift`, a controller still `locking`, or too much `latency`; the `link` left the ends
    apart; no `target` yet; too large a `load`; a flagged `reading`; an output in `saturation`; a
    state beyond the start `region`. Causes that the run cannot have are left out.
    """
    faults: Mapping[str, int]
    """How many of each kind were injected."""
    wrongly_accepted: int
    """A role acted on a frame that was corrupt or late."""
    longest_recovery: int
    """The most samples from the last fault to agreement; 0 if the two ends were never apart."""
    safe_samples: int
    """The controller gave its safe output."""
    frames: Mapping[str, int]
    wire_bytes: Mapping[str, int]
    """Frames and bytes on the control network by kind: data, heartbeat, refresh, ack, request."""
    periodic_bytes: int
    """What every reading in every sample would take, in the same framing and unacknowledged."""
    round_trips: RoundTrips
    overruns: int | None
    """Finished after their period was over. None in lock-step."""
    retries: int
    """Commands that the harness had to repeat."""
    final_state: tuple[float, ...]
    """The plant's deviation from its operating point after the last sample."""
    longest_target_delay: int = 0
    """The most samples from a new target, or the last fault, until the law had that target."""
    timing: Timing | None = None
    """None in a run without time."""
    final_error: tuple[float, ...] = ()
    """For each sensor that follows a target, the true output less that target, at the end."""
    lowest_outputs: tuple[float, ...] = ()
    highest_outputs: tuple[float, ...] = ()
    """For each actuator, in the plant's units."""
    outputs_in_range: bool = True
    """No output was beyond the ends that the design states, in any sample."""
    plant: str = "nominal"
    """Which of the stated plants was simulated."""

    @property
    def outside(self) -> int:
        """Samples of which the certificate says nothing."""
        return sum(self.outside_by_cause.values())

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the run did not pass, a sentence for each reason."""
        found = [
            f"the firmware on {runner.name} failed its self-test"
            for runner in self.ran
            if not runner.self_test_passed
        ]
        if self.mismatches:
            found.append(f"{self.mismatches} samples mismatch, first {self.first_mismatch}")
        if self.breaches:
            found.append(f"{self.breaches} samples breach the certificate's bounds")
        if not self.outputs_in_range:
            spans = zip(self.lowest_outputs, self.highest_outputs, strict=True)
            shown = ", ".join(f"{low:.9g} to {high:.9g}" for low, high in spans)
            found.append(f"an output left its actuator's range: the outputs spanned {shown}")
        if self.wrongly_accepted:
            found.append(f"{self.wrongly_accepted} samples acted on a corrupt or late frame")
        # A frame that is out of its time misleads the controller's clock, and no UART sends one.
        if self.timing and self.faults.keys() & {"delay", "duplicate"}:
            return tuple(found)
        if self.longest_recovery > self._recovery_bound:
            found.append(
                f"the two ends were still apart {self.longest_recovery - 1} samples after the last "
                f"fault; they must agree after {RECOVERY_BOUND}"
            )
        if self.longest_target_delay > TARGET_BOUND:
            found.append(
                f"a target took {self.longest_target_delay} samples to reach the law; it must be "
                f"there after {TARGET_BOUND}"
            )
        if self.timing and self.timing.wrongly_locked:
            found.append(
                f"{self.timing.wrongly_locked} samples were not on time, though the controller "
                "took them to be within the certificate"
            )
        return tuple(found)

    @property
    def passed(self) -> bool:
        """Firmware, link and certificate kept their promises. It does not say `outside` is 0."""
        return not self.problems

    def traffic(self) -> list[tuple[str, str]]:
        """Headings and lines on what the link carried, for a command to show."""
        total = sum(self.wire_bytes.values())
        return [("wire", f"{total:,} bytes; periodic sending takes {self.periodic_bytes:,}")]

    def plot(self) -> "Figure":
        """Bytes on the wire by kind, beside periodic sending."""
        from todkit.runtime.plots import bars, canvas

        return bars.draw_wire_bytes(canvas.new_figure(), self.wire_bytes, self.periodic_bytes)
