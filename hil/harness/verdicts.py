"""Which samples the certificate covers, and whether they keep its bounds. Every link uses this."""

from collections import deque

import numpy as np

from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.record import LawState, Record
from todkit.hil.harness.targets import Targets
from todkit.runtime.guarantee import Guarantee

TIME_CAUSES = ("drift", "locking", "latency")
"""Why a sample can be outside the certificate where two chips must keep in step."""


class Judge:
    """In each sample, call `rule` before the plant moves and `check` after it."""

    def __init__(
        self,
        guarantee: Guarantee | None,
        plant: SimulatedPlant,
        targets: Targets,
        time_causes: tuple[str, ...] = (),
    ) -> None:
        design = plant.flashed.design
        self.causes = (
            *("mismatch", *time_causes, "link"),
            *(("target",) if design.followers else ()),
            *(("load",) if design.disturbance else ()),
            *("reading", "saturation", "region"),
        )
        """Why a sample of this run can be outside the certificate, in the order that they count."""
        self.plant = plant
        self._guarantee, self._targets, self._loads = guarantee, targets, design.disturbance
        self._watch = guarantee.watch(plant.corner) if guarantee else None
        self._unit = plant.flashed.sensors.unit[list(design.followers)]
        history = guarantee.history if guarantee else 0
        self._outputs = deque([np.zeros(design.actuator_count)] * history, maxlen=history)
        self._max_lost = design.link.max_lost
        self._may_lose = 0  # a burst is covered only after a good sample
        self._at_limit = False

    def lapse(self) -> None:
        """The bounds start again, as they must after a reset."""
        self._may_lose = 0
        if self._watch:
            self._watch.lapse()

    def rule(self, record: Record, law: LawState) -> None:
        """Give the record its verdict."""
        guarantee, watch, plant = self._guarantee, self._watch, self.plant
        reached = self._targets.reached(law.goal)
        record.x, record.setpoint = plant.x, law.working * self._unit
        record.target, record.on_target = self._targets.values, reached or record.flagged

        broken = self._broken_assumption(record, not reached and self._targets.none_yet(law.goal))
        self._may_lose = self._max_lost if record.agreed else self._may_lose - 1
        saturated = law.saturated and not (guarantee and guarantee.saturates)
        limit = "reading" if record.flagged else "saturation" if saturated else ""
        covered = False
        if watch and not broken:
            target = plant.nearest(record.setpoint)
            covered = watch.step(
                plant.x, law.state, self._outputs, target, plant.load, record.agreed
            )
        actuators = plant.flashed.actuators
        self._outputs.appendleft(
            law.demand * actuators.unit - plant.flashed.design.actuators.offset
        )
        self._at_limit = covered and bool(limit)
        if broken or limit:
            self.lapse()
        unbroken = "certified" if covered else "region" if watch else "unchecked"
        record.verdict = broken or limit or unbroken

    def check(self, record: Record) -> None:
        """Note in the record whether the sample kept the bounds that covered it."""
        plant = self.plant
        record.load = plant.whole_load
        record.breach = self._at_limit or bool(self._watch and self._watch.breached(plant.x))

    def _broken_assumption(self, record: Record, lacks_target: bool) -> str:
        guarantee, loads, load = self._guarantee, self._loads, self.plant.load
        if record.differences:
            return "mismatch"
        if untimely := record.moments.broken or record.moments.lingers:
            return untimely
        if record.link_broken or not (record.agreed or self._may_lose):
            return "link"
        if lacks_target:
            return "target"
        if loads and ((load < loads.lowest) | (load > loads.highest)).any():
            return "load"
        if record.flagged and guarantee and not guarantee.readings_proven:
            return "reading"
        return ""
