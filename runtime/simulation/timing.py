"""When an output reaches the plant, and which frames or reports are lost."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.design.limits import MAX_DELAY
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import rules_of
from todkit.runtime.simulation.actual_plant import ActualPlant
from todkit.runtime.simulation.loss_trace import LossTrace, lost_packets

LOST_SHARE = 0.1
"""Of all samples or reports, where a design states how long bursts are but not how frequent."""

_LATENCIES = 17


@dataclass(frozen=True)
class Timing:
    """The fields of `host_timing`."""

    delay: int
    choices: int
    arrival: Array
    late: Array
    loss: float
    burst: int
    trace_length: int
    trace: Array
    of_reports: bool
    latency: float

    @property
    def is_random(self) -> bool:
        return self.loss > 0 or self.choices > 1 or self.trace_length > 0 or self.of_reports


def timing_of(
    design: Design,
    plant: ActualPlant,
    loss: float | None,
    latency: float | None,
    loss_trace: LossTrace | None = None,
) -> Timing:
    """Whichever of `loss` and `latency` is None comes from the design's link."""
    earliest = 0.0
    if latency is None:
        earliest, latency = rules_of(design).latencies(design)
    most = max(MAX_DELAY * plant.period, design.link.latency)
    if not isinstance(latency, Real) or not 0 <= latency <= most:
        raise TodkitError(f"latency must be from 0 to {most:g} seconds, not {latency!r}")
    if latency > 0 and not plant.continuous:
        raise TodkitError(
            "latency needs a continuous plant: a discrete one has no motion between its samples. "
            "Give it plant.input_delay instead"
        )
    if loss is not None and loss_trace is not None:
        raise TodkitError("loss and loss_trace are both given, but each says what is lost")
    trace = np.zeros(0) if loss_trace is None else lost_packets(loss_trace)
    burst = design.link.max_lost if loss is loss_trace is None else 0
    if loss is None:
        loss = LOST_SHARE / (1 - LOST_SHARE) / ((1 + burst) / 2) if burst else 0.0
    if not isinstance(loss, Real) or not 0 <= loss < 1:
        raise TodkitError(f"loss must be at least 0 and below 1 (0.1 is 10%), not {loss!r}")
    reporting = design.link.kind.reporting  # Its latency is on the way to the law, not from it.
    if latency > 0 and not reporting:
        arrival = float(plant.delay) + np.linspace(earliest, latency, _LATENCIES) / plant.period
    else:
        arrival = np.array([float(plant.delay)] if plant.delay % 1 else [])
    return Timing(
        delay=math.floor(max(arrival, default=plant.delay)),
        choices=len(arrival),
        arrival=arrival,
        late=np.array([plant.late_input(fraction) for fraction in arrival % 1]),
        loss=float(loss),
        burst=burst,
        trace_length=len(trace),
        trace=trace,
        of_reports=reporting,
        latency=float(latency / plant.period * reporting),
    )
