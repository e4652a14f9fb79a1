"""What each kind of link checks and assumes, once a design is rounded to the flashed numbers.

`rules_of(design)` gives the rules of the design's kind. The keys that a kind takes, and the facts
that need no rounding, are in `design/link.py`.
"""

from typing import NamedTuple

from todkit.runtime import link_timing as serial_timing
from todkit.runtime.can import timing as can_timing
from todkit.runtime.can.block import can_block
from todkit.runtime.design import Design
from todkit.runtime.rounding.flashed import Flashed


class Packing(NamedTuple):
    """How readings become packets."""

    nodes: tuple[int, ...] = ()
    """For each sender, a mask of its sensors."""
    shared: bool = False
    """A sender's readings of one sample go in one packet."""
    heartbeat: int = 0
    """Samples after which a silent sender speaks, on a link where the controller answers."""


class LinkRules:
    """The rules of one chip, to which the other kinds add."""

    def check(self, flashed: Flashed) -> None:
        """Refuse a link that cannot keep the stated timing, and say what would."""

    def assumptions(self, flashed: Flashed) -> tuple[str, ...]:
        """What a certificate takes on trust about this link, a sentence each."""
        return ()

    def least_latency(self, flashed: Flashed) -> float:
        """The least `link.latency` that the link's own protocol can keep, in seconds."""
        return 0.0

    def latencies(self, design: Design) -> tuple[float, float]:
        """The least and the most latency that a run can have, in seconds."""
        return 0.0, design.link.latency

    def record(self, design: Design) -> dict[str, object]:
        """What a certificate holds about the link, beside latency, drift and `max_lost`."""
        return {}

    def packing(self, design: Design) -> Packing:
        return Packing()


class _Serial(LinkRules):
    def check(self, flashed: Flashed) -> None:
        serial_timing.check_serial(flashed)

    def assumptions(self, flashed: Flashed) -> tuple[str, ...]:
        link = flashed.design.link
        if not link.latency:
            return ()
        wander = serial_timing.WANDER * link.drift
        steady = (
            f", and the ratio of the clocks' rates moves by at most {wander:.2g} in 8 heartbeats"
        )
        return (
            f"The kernel's timekeeping holds that latency at {link.baud} baud once it has locked, "
            f"if each chip's work takes at most {1e3 * serial_timing.budget(flashed).work:.3g} ms"
            f"{steady if link.drift else ''}.",
            "Each UART hands over every byte as it arrives, not a whole frame after its end.",
        )

    def least_latency(self, flashed: Flashed) -> float:
        return serial_timing.least_serial_latency(flashed)

    def packing(self, design: Design) -> Packing:
        return Packing((2**design.sensor_count - 1,), True, design.link.heartbeat)


class _Can(LinkRules):
    def check(self, flashed: Flashed) -> None:
        can_timing.check_timing(flashed.design)

    def assumptions(self, flashed: Flashed) -> tuple[str, ...]:
        return can_timing.schedule(flashed.design).assumptions

    def least_latency(self, flashed: Flashed) -> float:
        return can_timing.least_latency(flashed.design)

    def latencies(self, design: Design) -> tuple[float, float]:
        """A bus whose schedule fits keeps to its slot."""
        slots = can_timing.schedule(design)
        if not slots.fits:
            return super().latencies(design)
        return min(slots.earliest_output, slots.latest_output), slots.latest_output

    def record(self, design: Design) -> dict[str, object]:
        record: dict[str, object] = {"skew": can_timing.schedule(design).skew}
        if design.link.max_lost and design.sensor_count > 1:
            record["partial_loss"] = True
        return record

    def packing(self, design: Design) -> Packing:
        block = can_block(design)
        nodes = (block.sensors_of(node) for node in range(len(block.node_names)))
        masks = tuple(sum(1 << i for i in sensors) for sensors in nodes)
        return Packing(masks, False, design.link.heartbeat)


class _Reports(LinkRules):
    def assumptions(self, flashed: Flashed) -> tuple[str, ...]:
        link = flashed.design.link
        lost = (
            f"At most {link.max_lost} of a sensor's reports in a row are lost"
            if link.max_lost
            else "No report is lost"
        )
        return (
            f"Each sensor looks at its reading at least every {link.interval:g} s, at any phase, "
            "and reports it if it is further than trigger.deadband from its last report. It "
            f"reports at least every {link.heartbeat_time:g} s.",
            f"A report reaches the controller within {link.latency:g} s. {lost}; one that an older "
            "report overtakes counts as lost.",
        )

    def record(self, design: Design) -> dict[str, object]:
        link = design.link
        return {"reports": {"interval": link.interval, "heartbeat": link.heartbeat_time}}

    def packing(self, design: Design) -> Packing:
        return Packing(tuple(1 << i for i in range(design.sensor_count)))


_RULES = {"none": LinkRules(), "serial": _Serial(), "can": _Can(), "reports": _Reports()}


def rules_of(design: Design) -> LinkRules:
    return _RULES[design.link.kind.name]
