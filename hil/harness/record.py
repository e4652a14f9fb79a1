"""What happened in one sample, on any kind of link."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from todkit.runtime.arrays import Array


class Moments(NamedTuple):
    """When things happened in a sample. The defaults are those of a run without time."""

    period: float | None = None
    """Seconds to the next reading, if that is not the design's period."""
    latency: float | None = 0.0
    """Seconds from the reading to the output. None unless the controller stepped just once."""
    broken: str = ""
    """The assumption about time that failed, if one did."""
    locked: bool = True
    wrongly_locked: bool = False
    lingers: str = ""
    """The `broken` of an earlier sample, whose output has yet to reach the plant."""


ON_TIME = Moments()


class LawState(NamedTuple):
    """The host kernel's law in a sample, in counts from the offsets."""

    state: Array
    """The controller's, as the sample found it."""
    goal: Array
    working: Array
    """The set point, on its ramp to the goal."""
    saturated: bool
    demand: Array
    """The raw output before any relay, offset included."""


def _none() -> Array:
    return np.zeros(0)


@dataclass(slots=True, kw_only=True)
class Record:
    """A link's loop gives the fields up to `moments`, and the judge fills in the others."""

    reading: Array
    sent: int
    output: Array
    frame: str
    reply: str
    """The kinds of frame that sensor and controller sent; empty for silence."""
    status: str
    faults: list[str]
    differences: list[str]
    """Where a chip's answers were not the host kernel's."""
    agreed: bool
    """The law acted on what a perfect link would have given it."""
    link_broken: bool
    """It did not, and the difference is no loss that the certificate could cover."""
    flagged: bool
    """A reading was out of range, or no number."""
    wrongly_accepted: bool
    seconds: float
    """Spent waiting for the chips."""
    moments: Moments = ON_TIME

    x: Array = field(default_factory=_none)
    """The plant's state as the sample found it."""
    target: Array = field(default_factory=_none)
    """The scenario's, in the plant's units."""
    on_target: bool = True
    """The law has that target, or a flagged reading may be holding it up."""
    setpoint: Array = field(default_factory=_none)
    """The law's working set point, in the plant's units from the offset."""
    load: Array = field(default_factory=_none)
    verdict: str = "unchecked"
    """`certified`, `unchecked` for want of a certificate, or one of the judge's causes."""
    breach: bool = False
    """The certificate covered the sample, yet a state, reading or output went beyond its bound."""
