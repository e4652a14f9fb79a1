"""Does the serial link keep the timing that a design states, and with which deadline?

Let a byte take b and the longest frame F, and let each chip work for at most J. A frame's first
byte then arrives between b and b + J after the reading. The controller's clock (tod_clock.h)
predicts that instant, and is outside this interval by at most J / 2 + w, where w is what a change
of the clocks' rates adds over the longest silence. So a frame starts within slack = 1.5 J + w of
the prediction, the controller waits for F - b + slack after it, and u is applied within
F + 4 J + 2 w of the reading. Drift stretches the bytes and the wait.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

from todkit.runtime.design import Design, Link
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed

BAUD_RATES = (9600, 19200, 38400, 57600, 115200, 250000, 500000, 1000000, 2000000)

LEAST_WORK = 0.00025
"""Seconds that each chip gets at the least, or a fortieth of the period if that is less."""
WANDER = 0.01
"""The share of `link.drift` by which the clocks' ratio may move in eight heartbeats."""

_UART_TOLERANCE = 0.045
"""How far apart the bit rates of a UART's two ends may be, with 8 data bits (the ATmega328P's)."""
_DIVIDED_CLOCK = 2e6
"""An Arduino at 16 MHz makes a baud rate by dividing this by a whole number."""
_MOST_BAUD_ERROR = 0.0213
"""That chip's error at 115200. A rate that it misses by more is for chips with a finer divider."""
_BITS = 10
_WHOLE = 2**16
_UNSTATED = {"clock_wait": _WHOLE // 2, "clock_slack": _WHOLE // 8}
"""As in tod_link.h."""


@dataclass(frozen=True)
class Budget:
    """Where the time of a sample goes, in seconds, on the slowest clocks."""

    byte: float
    frame: float
    reply: float
    wander: float
    """With the rounding of the deadline."""
    stretch: float
    """The fastest clock's rate over the slowest's."""
    period: float
    """The shortest."""
    least_work: float
    latency: float

    def latency_for(self, work: float) -> float:
        slack = 1.5 * work + self.wander
        return self.byte + work + slack + self.stretch * (self.frame - self.byte + slack)

    @property
    def least_latency(self) -> float:
        return self.latency_for(self.least_work)

    @property
    def fits_sample(self) -> bool:
        return self.least_latency + self.reply <= self.period

    @property
    def work(self) -> float:
        """The most that each chip may take: from its reading to its frame's first byte, and from
        a frame's last byte or the deadline to u and the reply. Polling counts."""
        available = min(self.latency or math.inf, self.period - self.reply)
        return max((available - self.latency_for(0)) / (2.5 + 1.5 * self.stretch), self.least_work)


def longest_frames(flashed: Flashed) -> tuple[int, int]:
    """Bytes on the wire: a refresh in which every sensor speaks, and a request, with goals."""
    design, size = flashed.design, flashed.format.dtype.itemsize
    sensors, states = design.sensor_count, len(flashed.tables.dynamics)
    goal = len(design.followers) * size
    state = goal + sensors * size
    if flashed.tables.slew.any():
        state += goal + 4 * len(design.followers)
    if design.trigger.hold == "model":
        state += (states + flashed.delay * design.actuator_count) * size
        state += (sensors + states) * 2 * size * flashed.format.fixed
        state += design.follow is not None
    message = math.ceil(sensors / 8) + sensors * size + goal
    return _on_wire(5 + state + message), _on_wire(9 + goal if goal else 5)


def budget(flashed: Flashed, baud: int | None = None) -> Budget:
    link, period = flashed.design.link, flashed.design.plant.period
    byte = _BITS / (baud or link.baud) / (1 - link.drift)
    frame, reply = longest_frames(flashed)
    silence = (link.heartbeat + link.max_lost) * period
    return Budget(
        byte=byte,
        frame=frame * byte,
        reply=reply * byte,
        wander=WANDER * link.drift * silence + period / _WHOLE,
        stretch=(1 + link.drift) / (1 - link.drift),
        period=period / (1 + link.drift),
        least_work=min(LEAST_WORK, period / 40),
        latency=link.latency,
    )


def is_timed(design: Design) -> bool:
    """Does the header hold `link_constants`?"""
    return design.link.kind.acknowledged and (design.link.latency > 0 or design.link.max_lost > 0)


def link_constants(flashed: Flashed) -> dict[str, int]:
    """The link's numbers by their C names, each of 16 bits. Times are in 65536ths of a period.

    The deadline takes all the time that the latency leaves, so that slow chips keep up.
    """
    link = flashed.design.link
    if link.latency == 0:
        return {"max_lost": link.max_lost, **_UNSTATED}
    times = budget(flashed)
    slack = 1.5 * times.work + times.wander

    def share(seconds: float) -> int:
        return max(1, min(int(seconds / times.period * _WHOLE), _WHOLE - 1))

    return {
        "max_lost": link.max_lost,
        "clock_wait": share(times.frame - times.byte + slack),
        "clock_slack": share(slack),
    }


def serial_setting(flashed: Flashed) -> tuple[int, float]:
    """The baud rate for two chips, 0 if none will do, and the `Budget.work` that it leaves.

    A design that states no latency has a fixed deadline, and gets a rate that fits it.
    """
    link, period = flashed.design.link, flashed.design.plant.period
    if link.latency > 0:
        return link.baud, budget(flashed).work
    wait, slack = (period * _UNSTATED[key] / _WHOLE for key in ("clock_wait", "clock_slack"))
    stated = "baud" in link.model_fields_set
    for baud in [link.baud] if stated else [link.baud, *_faster_rates(link)]:
        times = budget(flashed, baud)
        spare = min(slack, wait / times.stretch - times.frame) - times.wander
        work = min(spare / 1.5, (times.period - times.reply - wait * times.stretch) / 3)
        if work >= times.least_work:
            return baud, work
    return 0, 0.0


def least_serial_latency(flashed: Flashed) -> float:
    """The least `link.latency` that holds the frames and the timing error, to three digits."""
    return _rounded_up(budget(flashed).least_latency)


def _baud_error(baud: int) -> float:
    made = _DIVIDED_CLOCK / max(round(_DIVIDED_CLOCK / baud), 1)
    return min(abs(made / baud - 1), _MOST_BAUD_ERROR)


def _most_drift(baud: int) -> float:
    """With one clock fast, the other slow, and the baud rate's own error on top."""
    ratio = (1 + _UART_TOLERANCE) / (1 + _baud_error(baud))
    return (ratio - 1) / (ratio + 1)


def _faster_rates(link: Link) -> list[int]:
    """The usual rates above the link's own at which a UART survives its drift."""
    return [baud for baud in BAUD_RATES if baud > link.baud and link.drift <= _most_drift(baud)]


def _check_drift(flashed: Flashed) -> None:
    link = flashed.design.link
    if link.drift <= _most_drift(link.baud):
        return
    apart = (1 + link.drift) / (1 - link.drift) * (1 + _baud_error(link.baud)) - 1
    remedy = ""
    if rates := [baud for baud in _faster_rates(link) if budget(flashed, baud).fits_sample]:
        least = _rounded_up(budget(flashed, rates[0]).least_latency)
        remedy = f", or link.baud = {rates[0]}"
        remedy += f" with link.latency = {least:g}" if link.latency < least else ""
    raise TodkitError(
        f"link.drift ({link.drift:g}) is more than a serial link survives: with the baud rate's "
        f"own error of {_baud_error(link.baud):.1%}, the two ends may be {apart:.1%} apart, and a "
        f"UART takes {_UART_TOLERANCE:.1%}. At link.baud = {link.baud} the limit is "
        f"{math.floor(1e4 * _most_drift(link.baud)) / 1e4:g}. Use better clocks{remedy}; on one "
        'chip, set link.bus = "none"'
    )


def check_serial(flashed: Flashed) -> None:
    """Refuse a stated link that cannot keep the stated timing, and say what would."""
    design, link = flashed.design, flashed.design.link
    _check_drift(flashed)
    if not (link.latency > 0 or "baud" in link.model_fields_set):
        return
    times, (frame, reply) = budget(flashed), longest_frames(flashed)
    timed = design.plant.time == "continuous"
    if times.fits_sample and (link.latency >= times.least_latency or not timed):
        return
    error = times.least_latency - times.frame
    needs = (
        f"the longest frame ({frame} bytes) takes {times.frame:.3g} s at link.baud = {link.baud}, "
        f"and the chips' work and timing error take {error:.3g} s"
    )
    remedies = []
    if times.fits_sample:
        cause = f"link.latency ({link.latency:g} s) is too short: {needs}"
        remedies.append(f"link.latency = {least_serial_latency(flashed):g}")
    else:
        cause = (
            f"a frame and its reply do not fit a sample of {design.plant.period:g} s: {needs}, and "
            f"the reply ({reply} bytes) {times.reply:.3g} s"
        )
    faster = [(baud, budget(flashed, baud)) for baud in _faster_rates(link)]
    fitting = [(baud, other) for baud, other in faster if other.fits_sample]
    enough = [baud for baud, other in fitting if link.latency >= other.least_latency or not timed]
    if enough:
        remedies.append(f"link.baud = {enough[0]}")
    elif fitting and not times.fits_sample:
        baud, other = fitting[0]
        remedies.append(
            f"link.baud = {baud} with link.latency = {_rounded_up(other.least_latency):g}"
        )
    if 2 * times.wander > error / 2 and link.drift > 0 and link.heartbeat > 1:
        remedies.append("a shorter link.heartbeat, since the error grows in a silence")
    raise TodkitError(f"{cause}. Give {', or '.join(remedies or ['a longer plant.period'])}")


def _on_wire(body: int) -> int:
    """TOD_FRAME_BYTES."""
    return body + 4 + (body + 4) // 254 + 2


def _rounded_up(seconds: float) -> float:
    return float(Context(3, ROUND_CEILING).create_decimal_from_float(seconds))
