"""The closed loop as the C simulator takes it: a flashed design in its surroundings."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from todkit.runtime._native import ffi, lib
from todkit.runtime.arguments import whole_number
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design, Link, Plant, StatedPlant, Trigger, expect_design
from todkit.runtime.design.limits import MAX_TIMEOUT
from todkit.runtime.design.sampling import in_samples
from todkit.runtime.errors import TodkitError
from todkit.runtime.links import Packing, rules_of
from todkit.runtime.native.kernel import doubles, native_design
from todkit.runtime.rounding.flashed import Flashed, round_design
from todkit.runtime.simulation.actual_plant import ActualPlant, actual_plant
from todkit.runtime.simulation.budget import SUMS, budget_fields
from todkit.runtime.simulation.loss_trace import LossTrace
from todkit.runtime.simulation.stages import (
    BAND_SHARE,
    CALM_SHARE,
    Stages,
    narrowest_bands,
    one_each,
    stages_of,
)
from todkit.runtime.simulation.timing import Timing, timing_of

Rule = Literal["tod", "periodic", "norm"]
"""Who decides what is sent: the kernel's trigger, or one of the paper's two baselines."""

LONGEST_SILENCE = MAX_TIMEOUT // 3
"""Samples between two reports of a plain baseline. The kernel must be able to count them."""

_RULES = {"tod": lib.HOST_TOD, "periodic": lib.HOST_PERIODIC, "norm": lib.HOST_NORM}
_DIVERGED_GROWTH = 100.0
_BATCHES_AHEAD = 4
_BRIEF = 200_000
"""So many samples, in all runs of a batch together, hold up no Ctrl-C."""


@dataclass(frozen=True)
class Surroundings:
    """All that a run depends on but the kernel's numbers. A search makes it once."""

    plant: ActualPlant
    stages: Stages
    timing: Timing
    packing: Packing
    centre: Array
    box: Array
    """Starts are uniform in `centre` +- `box`."""
    disturbance: Array
    noise: Array

    @property
    def runs_differ(self) -> bool:
        draws = (self.box, self.disturbance, self.noise, self.stages.spread, self.stages.varying)
        return any(map(np.any, draws)) or self.timing.is_random


def surround(
    design: Design,
    *,
    start: Array | None = None,
    plant: Plant | StatedPlant | None = None,
    corner: int = 0,
    model_error: float = 0.0,
    disturbance: npt.ArrayLike = 0.0,
    target: npt.ArrayLike | None = None,
    load: npt.ArrayLike | None = None,
    loss: float | None = None,
    latency: float | None = None,
    loss_trace: LossTrace | None = None,
) -> Surroundings:
    """Every run starts at `start`, or at random in the start box if that is None."""
    actual = actual_plant(design, plant, corner, model_error)
    push = one_each("disturbance", disturbance, design.state_count)
    if push.min() < 0:
        raise TodkitError("disturbance is a bound, so it must not be negative")
    origin = np.zeros(design.state_count)
    return Surroundings(
        plant=actual,
        stages=stages_of(design, actual, target, load, draws_loads=start is None),
        timing=timing_of(design, actual, loss, latency, loss_trace),
        packing=rules_of(design).packing(design),
        centre=origin if start is None else start,
        box=design.scenario.start_box if start is None else origin,
        disturbance=push,
        noise=design.sensors.noise,
    )


@dataclass(frozen=True)
class Loop:
    """Good for one call of `batches`."""

    flashed: Flashed
    around: Surroundings
    design: Any
    settings: Any
    buffers: list[Any]
    """What `settings` points into."""

    @property
    def responses(self) -> int:
        return self.around.stages.count * len(self.around.stages.watched)

    def batches(
        self, runs: int, size: int, threads: int, trace: Any = ffi.NULL
    ) -> Generator[Any, None, None]:
        """The totals of each `size` runs, in order. Closing the generator stops the C code.

        For long batches this thread only waits, also beside one worker, so that it takes a Ctrl-C.
        """
        parts = ((first, min(size, runs - first), trace) for first in range(0, runs, size))
        if threads == 1 and min(size, runs) * self.settings.samples <= _BRIEF:
            yield from (self._run(*part) for part in parts)
            return
        waiting: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            try:
                for part in parts:
                    waiting.append(pool.submit(self._run, *part))
                    if len(waiting) > _BATCHES_AHEAD * threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                self.settings.stop = 1

    def response_sums(self, totals: Any) -> Array:
        """The `host_response` rows of a batch."""
        size = ffi.sizeof("host_response")
        rows = np.frombuffer(ffi.buffer(totals.response, size * self.responses), dtype=np.float64)
        return rows.reshape(self.responses, size // 8)

    def budget(self, sums: Array, runs: int) -> dict[str, Any]:
        """The fields of a `Budget`, from `budget_sums` added over so many runs."""
        means = dict(zip(SUMS, (sums / runs).tolist(), strict=True))
        senders, has_targets = len(self.around.packing.nodes), bool(self.around.stages.watched)
        return budget_fields(self.flashed.design, senders, means, has_targets)

    def budget_sums(self, totals: Any) -> Array:
        return np.array([getattr(totals, name) for name in SUMS])

    def _run(self, first: int, count: int, trace: Any) -> Any:
        totals = ffi.new("host_totals *", {"response": self.responses})
        if not lib.host_simulate(self.design, self.settings, first, count, totals, trace):
            raise MemoryError
        return totals


def flash_for(design: Design, rule: Rule, gain: int | None) -> Flashed:
    """The kernel's numbers under a rule."""
    expect_design(design)
    if rule not in _RULES:
        raise TodkitError(f"rule must be one of {', '.join(_RULES)}, not {rule!r}")
    if rule != "tod":
        design = baseline_design(design, gain)
        if rule == "periodic" and design.link.kind.reporting:
            design = plain_design(design, every=1)
    elif gain is not None:
        raise TodkitError(
            'gain chooses the gain of a baseline, so it needs rule "periodic" or "norm"'
        )
    return round_design(design)


def close_loop(flashed: Flashed, around: Surroundings, seed: int, rule: Rule = "tod") -> Loop:
    design, sensors, actuators = flashed.design, flashed.sensors, flashed.actuators
    stages, buffers = around.stages, []

    def pointers(**fields: Any) -> dict[str, Any]:
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = doubles(np.array(value, dtype=np.float64, order="C"))
                buffers.append(fields[name])
        return fields

    targets = [flashed.raw_targets(row) for row in stages.target] if design.followers else []
    quarter = (design.samples - stages.last_change + 3) // 4
    reporting, packing = design.link.kind.reporting, around.packing
    settings = pointers(
        rule=lib.HOST_REPORTS if reporting else _RULES[rule],
        states=design.state_count,
        sensors=design.sensor_count,
        actuators=design.actuator_count,
        samples=design.samples,
        early=stages.last_change + quarter,
        late=design.samples - quarter,
        motion=np.hstack(around.plant.sampled),
        C=around.plant.C,
        centre=around.centre,
        box=around.box,
        disturbance=around.disturbance,
        noise=around.noise,
        whole_readings=sensors.whole,
        sensor_unit=sensors.unit,
        sensor_offset=design.sensors.offset,
        wrap=sensors.wrap if sensors.wrap.any() else ffi.NULL,
        actuator_unit=actuators.unit,
        actuator_offset=design.actuators.offset,
        lowest_output=flashed.format.nearest(actuators.offset + actuators.low),
        highest_output=flashed.format.nearest(actuators.offset + actuators.high),
        switches=reporting or design.relay is not None,
        interval=float(in_samples(design.link.interval, design.plant.period)),
        norm_weight=norm_threshold(design) * design.trigger.weight,
        norm_deadband=design.trigger.deadband.max(),
        growth=_DIVERGED_GROWTH**2,
        stages=pointers(
            count=stages.count,
            targets=len(design.followers),
            loads=len(stages.varying),
            watched=len(stages.watched),
            start=stages.start,
            target=np.array(targets),
            load=stages.load,
            equilibrium=stages.equilibrium,
            spread=stages.spread,
            varying=stages.varying,
            equilibrium_per_load=stages.equilibrium_per_load,
            turn=stages.turn,
            sensor=np.array(stages.watched),
            band=narrowest_bands(design, sensors.whole * sensors.unit, stages.watched),
            weighs_outputs=design.plant.is_transfer_function,
            band_share=BAND_SHARE,
            calm_share=CALM_SHARE,
        ),
        timing=pointers(**vars(around.timing)),
        packets=pointers(
            nodes=len(packing.nodes),
            sensors=np.array(packing.nodes),
            shared=packing.shared,
            heartbeat=0 if reporting or rule == "periodic" else packing.heartbeat,
        ),
        seed=whole_number("seed", seed, 0, 2**64 - 1),
    )
    return Loop(flashed, around, native_design(flashed), ffi.new("host_loop *", settings), buffers)


def norm_threshold(design: Design) -> float:
    """The norm-triggered baseline's. A design that leaves `upper` out has only `lower`."""
    trigger = design.trigger
    return trigger.upper if "upper" in trigger.model_fields_set else trigger.lower


def baseline_design(design: Design, gain: int | None) -> Design:
    """The baselines have no E to adapt to and no model: one gain acts on the last values sent."""
    gains = design.controller.gains
    if not gains:
        raise TodkitError(
            "controller.gains is missing. Give gains, or let `todkit design` find them"
        )
    index = -1 if gain is None else whole_number("gain", gain, -len(gains), len(gains) - 1)
    single = {"law": "single", "gains": [gains[index]], "breakpoints": None}
    return design.replace(controller=single if len(gains) > 1 else {}, trigger={"hold": "last"})


def plain_design(design: Design, *, every: int = 0, delta: npt.ArrayLike = 0.0) -> Design:
    """A design of one gain, whose sensors report `every` so many samples, or on a change alone.

    Periodic reports keep the design's timeout if they allow it. Without them silence says nothing,
    so there is none. The result only runs in a simulation: it may have a discrete plant.
    """
    link, period = design.link, design.plant.period
    timeout = max(link.timeout, (link.max_lost + 2) * every + 2) if every else MAX_TIMEOUT
    reports = Link(
        bus="reports",
        interval=every * period or max(link.interval, period),
        heartbeat=every or LONGEST_SILENCE,
        timeout=min(timeout, MAX_TIMEOUT),
    )
    return design._filled(
        link=reports._sized(period),
        trigger=Trigger(deadband=delta)._sized(design.sensor_count),
        antiwindup=design.antiwindup,  # The same law, whatever a new link would have chosen.
    )
