"""The link between the sensors and the controller, and what each kind of link allows.

Other code asks `link.kind` for the fact that it needs, and never compares `link.bus`. What a kind
checks and assumes of the flashed numbers is in `runtime/links.py`.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Protocol, Self

from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design import limits
from todkit.runtime.design.controller import Controller
from todkit.runtime.design.demands import Scenario
from todkit.runtime.design.plant import Plant
from todkit.runtime.design.sampling import in_samples
from todkit.runtime.design.settings import Actuators, Sensors, Target, Trigger
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import (
    ANY_CASE,
    NOT_NEGATIVE,
    POSITIVE,
    Count,
    Number,
    SamplesOrTime,
    Seconds,
    Whole,
    seconds,
    timed_rows,
    written,
)
from todkit.runtime.errors import TodkitError

_SILENCES = ("heartbeat", "timeout")
_CAN_BITRATES = (10_000, 1_000_000)
_MOST_URGENT_FRAMES = 64
_LONGEST_CAN_PERIOD = 500.0
"""Seconds. The kernel's clock takes up to 2^29 counts, which in the sketches are microseconds."""


class Link(Table):
    """`heartbeat` and `timeout` are samples of silence: before one is sent, and outputs go safe.

    Both may be given as times. `heartbeat_time` then keeps the seconds as they were stated.

    u takes effect at most `latency` seconds after its reading. At most `max_lost` samples in a row
    lose their frames. Each chip's clock is within the share `drift` of its rate. The `bus` is
    `none` where one chip does everything.

    On a `can` bus the loop's identifiers start at `base_id`. `urgent` has a row for each frame of
    other senders with a lower identifier: the least seconds between two of it, and its data bytes.
    `work` is the seconds that a node gets to queue its first frame, and the controller to apply u.

    On the `reports` bus a sensor looks at its reading every `interval` seconds. `heartbeat` is
    the longest between two reports, `latency` is a report's, and `max_lost` counts reports.
    """

    _prefix: ClassVar[str] = "link."
    _synonyms: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("delay", "jitter"), "latency"),
        **dict.fromkeys(("baudrate", "baud_rate"), "baud"),
        **dict.fromkeys(("id", "can_id"), "base_id"),
        **dict.fromkeys(("load", "foreign_load", "urgent_load"), "urgent"),
        "loss": "max_lost",
        "ppm": "drift",
        "min_interval": "interval",
        "max_interval": "heartbeat",
    }
    _derived: ClassVar[tuple[str, ...]] = ("heartbeat_time",)

    heartbeat: SamplesOrTime = 25
    timeout: SamplesOrTime = 100
    latency: Annotated[Seconds, NOT_NEGATIVE] = 0.0
    max_lost: Annotated[Whole, NOT_NEGATIVE] = 0
    drift: Annotated[Number, NOT_NEGATIVE] = 0.0
    baud: Annotated[Count, POSITIVE] = 115200
    bus: Annotated[Literal["serial", "can", "reports", "none"], ANY_CASE] = "serial"
    bitrate: Count = 500_000
    base_id: Count = 0x200
    urgent: Annotated[Array, PlainValidator(timed_rows)] | None = None
    work: Annotated[Seconds, POSITIVE] | None = None
    interval: Annotated[Seconds, POSITIVE] = 0.0

    def model_post_init(self, context: object, /) -> None:
        if self.drift > limits.MAX_DRIFT:
            raise TodkitError(
                f"link.drift is a share of the clock's rate, at most {limits.MAX_DRIFT}, "
                f"not {self.drift:g}; 50 ppm is 0.00005"
            )
        for other in KINDS.values():
            if other is not self.kind and (key := self._first_stated(*other.keys)):
                own = ", ".join(f"link.{key}" for key in self.kind.keys)
                raise TodkitError(
                    f'link.{key} is for {other.title}, but link.bus is "{self.bus}"'
                    + f", which has {own}" * bool(own)
                )

    @property
    def kind(self) -> "LinkKind":
        return KINDS[self.bus]

    @cached_property
    def heartbeat_time(self) -> float:
        """The longest that a sensor is silent, in seconds. A `Design` fills it in."""
        return 0.0

    @property
    def heartbeat_intervals(self) -> int:
        """After how many of its intervals a silent sensor must report, to keep the heartbeat."""
        return math.floor(in_samples(self.heartbeat_time, self.interval))

    def _samples(self, key: str, period: float) -> Fraction:
        value = self._stated.get(key, type(self).model_fields[key].default)
        return in_samples(seconds(value), period) if isinstance(value, str) else Fraction(value)

    def _sized(self, period: float) -> Self:
        heartbeat, timeout = self.kind.silences(self, period)
        return self._filled(
            heartbeat=math.ceil(heartbeat),
            heartbeat_time=float(heartbeat * written(period)),
            timeout=timeout,
            interval=self._stated.get("interval", period),
        )

    def _check_beside(self, design: "DesignTables") -> None:
        """Refuse a link that does not go with the design's other tables."""
        plant = design.plant
        for key in ("latency", "drift"):
            if getattr(self, key) and plant.time == "discrete":
                raise TodkitError(
                    f"link.{key} needs a continuous plant, since a discrete model does not say "
                    "what happens between samples; give the continuous model"
                    + (", or whole samples as plant.input_delay" if key == "latency" else "")
                )
        if self.latency / plant.period > limits.MAX_DELAY:
            raise TodkitError(
                f"link.latency is in seconds, and {self.latency:g} s is "
                f"{self.latency / plant.period:g} samples; the limit is {limits.MAX_DELAY}"
            )
        if design.sensors.node and not self.kind.slotted:
            raise TodkitError(f'sensors.node is for a CAN bus, but link.bus is "{self.bus}"')
        self.kind.check(design)


class DesignTables(Protocol):
    """A design's tables, for the modules that `Design` itself imports."""

    @property
    def name(self) -> str: ...
    @property
    def plant(self) -> Plant: ...
    @property
    def controller(self) -> Controller: ...
    @property
    def trigger(self) -> Trigger: ...
    @property
    def sensors(self) -> Sensors: ...
    @property
    def actuators(self) -> Actuators: ...
    @property
    def target(self) -> Target: ...
    @property
    def scenario(self) -> Scenario: ...
    @property
    def link(self) -> Link: ...


class LinkKind:
    """What holds for every link of one kind."""

    name: ClassVar[str]
    """The value of `link.bus`, and the key of any table of kinds."""
    title: ClassVar[str]
    keys: ClassVar[tuple[str, ...]] = ()
    """The keys of `link` that no other kind has."""
    remote: ClassVar[bool] = True
    """The sensors are on another chip than the controller."""
    acknowledged: ClassVar[bool] = False
    """The two chips exchange byte frames, and the controller answers each."""
    slotted: ClassVar[bool] = False
    """Several nodes share a bus, and each speaks in its slot of a schedule."""
    reporting: ClassVar[bool] = False
    """Each sensor sends plain readings on a change, by its own clock, and hears nothing back."""

    def silences(self, link: Link, period: float) -> tuple[Fraction, int]:
        """The heartbeat and the timeout, in samples. Neither comes later than it was stated."""
        heartbeat, timeout = (math.floor(link._samples(k, period)) for k in _SILENCES)
        if not 1 <= heartbeat < timeout <= limits.MAX_TIMEOUT:
            raise TodkitError(
                f"link.heartbeat ({_shown(heartbeat)}) and link.timeout ({_shown(timeout)}) must "
                f"satisfy 1 <= heartbeat < timeout <= {limits.MAX_TIMEOUT} samples"
            )
        if timeout <= heartbeat + link.max_lost:
            raise TodkitError(
                f"link.timeout ({timeout}) must be above link.heartbeat + link.max_lost "
                f"({heartbeat} + {link.max_lost:g}), or a burst of lost frames that is "
                "allowed would send the outputs to safe"
            )
        return Fraction(heartbeat), timeout

    def check(self, design: DesignTables) -> None:
        """Refuse a design that a link of this kind cannot run."""

    def identity(self, design: DesignTables) -> list[object]:
        """What both ends must agree on beside the law's numbers, for the design's hash."""
        return []


def _shown(samples: int) -> str:
    return f"{min(samples, 10**300):g}"


class _OneChip(LinkKind):
    name, title = "none", "one chip"
    remote = False

    def check(self, design: DesignTables) -> None:
        if design.link.max_lost:
            raise TodkitError('link.max_lost describes a link, but link.bus is "none"')


class _Serial(LinkKind):
    name, title = "serial", "a serial link"
    keys = ("baud",)
    acknowledged = True


class _Can(LinkKind):
    name, title = "can", "a CAN bus"
    keys = ("bitrate", "base_id", "urgent", "work")
    slotted = True

    def identity(self, design: DesignTables) -> list[object]:
        """All that the identifiers and the schedule come from."""
        link = design.link
        urgent = None if link.urgent is None else link.urgent.tolist()
        return [
            [design.sensors.node, link.base_id, link.bitrate, urgent, link.work],
            [design.plant.period, link.latency, link.drift, link.max_lost],
        ]

    def check(self, design: DesignTables) -> None:
        self._check_keys(design.link)
        if design.trigger.hold == "model":
            raise TodkitError(
                'trigger.hold = "model" cannot be used on a CAN bus: to predict what the '
                "controller holds, a node would need every other node's frames and the outputs, "
                'and could not tell that it had missed one. Use hold = "last"'
            )
        if design.target.format == "f64":
            raise TodkitError(
                'target.format = "f64" cannot be used on a CAN bus: a value would fill the frame, '
                'and leave no room for its sample\'s number. Use "f32", "q31" or "q15"'
            )
        if design.plant.period > _LONGEST_CAN_PERIOD:
            raise TodkitError(
                f"plant.period is {design.plant.period:g} s, and the nodes of a CAN bus keep time "
                f"over periods of at most {_LONGEST_CAN_PERIOD:g} s"
            )

    def _check_keys(self, link: Link) -> None:
        if not _CAN_BITRATES[0] <= link.bitrate <= _CAN_BITRATES[1]:
            raise TodkitError(
                f"link.bitrate is in bits a second, from {_CAN_BITRATES[0]} to "
                f"{_CAN_BITRATES[1]} on classic CAN, not {link.bitrate:g}"
            )
        if not 0 <= link.base_id <= 0x7FF:
            raise TodkitError(
                f"link.base_id is an 11-bit identifier, from 0 to 0x7FF, not {link.base_id:g}"
            )
        if link.urgent is None:
            return
        if link.urgent.shape[1] != 2 or len(link.urgent) > _MOST_URGENT_FRAMES:
            raise TodkitError(
                f"link.urgent takes up to {_MOST_URGENT_FRAMES} rows of two numbers, one row for "
                "each more urgent frame: [[0.01, 8]] is a frame of 8 bytes every 0.01 s"
            )
        for row, (period, length) in enumerate(link.urgent, 1):
            if period <= 0 or length not in range(9):
                raise TodkitError(
                    f"link.urgent, row {row}, must hold seconds above 0 and then 0 to 8 data "
                    f"bytes, not {period:g} and {length:g}"
                )
        if link.base_id == 0:
            raise TodkitError("link.urgent is given, but nothing is more urgent than base_id = 0")


class _Reports(LinkKind):
    name, title = "reports", "the reports bus"
    keys = ("interval",)
    reporting = True

    def silences(self, link: Link, period: float) -> tuple[Fraction, int]:
        """The heartbeat is the sensor's own, and need not be a whole number of samples."""
        if "heartbeat" not in link._stated:
            raise TodkitError(
                "link.heartbeat is missing; on the reports bus, give the longest time between two "
                'reports of a sensor, such as "30 min"'
            )
        heartbeat, interval = link._samples("heartbeat", period), link._stated.get("interval")
        if heartbeat < in_samples(interval or period, period):
            raise TodkitError(
                f"link.heartbeat ({float(heartbeat) * period:g} s) is shorter than link.interval "
                f"({interval or period:g} s), in which a sensor reports at most once"
            )
        if heartbeat / in_samples(interval or period, period) > limits.MAX_TIMEOUT:
            raise TodkitError(
                f"link.heartbeat is over {limits.MAX_TIMEOUT} intervals; the limit is what a "
                "sensor can count, so give a longer link.interval, or use a longer plant.period"
            )
        # One more step than a silence has whole periods can fall within it, and the timeout must
        # outlast those. The controller's clock may be fast.
        silence = (link.max_lost + 1) * heartbeat + in_samples(link.latency, period)
        least = math.floor(silence * (1 + written(link.drift))) + 2
        timeout = max(least, min(least + math.ceil(heartbeat), limits.MAX_TIMEOUT))
        if "timeout" in link._stated:
            timeout = math.floor(link._samples("timeout", period))
        if max(least, timeout) > limits.MAX_TIMEOUT:
            raise TodkitError(
                f"link.timeout, which must outlast link.max_lost + 1 heartbeats, would be "
                f"{_shown(max(least, timeout))} samples; the limit is {limits.MAX_TIMEOUT}, so use "
                "a longer plant.period"
            )
        if timeout < least:
            raise TodkitError(
                f"link.timeout ({timeout * period:g} s) is too short: with link.max_lost = "
                f"{link.max_lost}, a steady sensor may go unheard for {link.max_lost + 1} times "
                "link.heartbeat and the latency, which would send the outputs to safe. Give at "
                f'least "{least * period:.15g} s"'
            )
        return heartbeat, timeout

    def identity(self, design: DesignTables) -> list[object]:
        return [[self.name, design.link.heartbeat_intervals]]

    def check(self, design: DesignTables) -> None:
        trigger = design.trigger
        key = "lower" if trigger.lower else trigger._first_stated("upper")
        key = key or "weight" * bool((trigger.weight != 1).any())
        if key or trigger.hold == "model":
            raise TodkitError(
                f"trigger.{key or 'hold'} cannot be used on the reports bus: a sensor there knows "
                "neither the set point nor the other sensors, and reports on a change of more "
                "than trigger.deadband. Leave it out"
            )
        if design.controller.law != "single":
            raise TodkitError(
                f'controller.law = "{design.controller.law}" cannot be used on the reports bus: '
                'the controller does not learn the errors that choose the gain. Use law = "single"'
            )
        if design.plant.time == "discrete":
            raise TodkitError(
                "the reports bus needs a continuous plant, since a sensor reads between the "
                "controller's samples; give the continuous model"
            )


KINDS: Mapping[str, LinkKind] = {
    kind.name: kind for kind in (_OneChip(), _Serial(), _Can(), _Reports())
}
