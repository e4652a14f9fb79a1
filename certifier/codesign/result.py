"""The result of a search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from todkit.certifier.certify import Certification
from todkit.runtime.design import Design
from todkit.runtime.result import Result
from todkit.runtime.simulation.monte_carlo import Simulation, comparison

MODEL_ERROR = 0.1
"""What a result is also tried under, where the search was given none."""

Origin = Literal["given", "tuned", "lqr", "rescaled"]

_STARTS = {
    "given": "given design",
    "tuned": "tuned PID",
    "lqr": "LQR start",
    "rescaled": "rescaled start",
}
_NOTICEABLE = 1.05
_WIDTH = 20


@dataclass(frozen=True)
class Found(Result):
    """All simulations use the starts of `simulate` with this seed. The search saw none."""

    design: Design = field(repr=False)
    certification: Certification
    """If this is not "certified", nothing was found, and `design` is only the start."""
    simulation: Simulation
    with_model_error: Simulation
    """Under `model_error`, or if that is 0, with A 10% larger and B 10% smaller."""
    start: Simulation
    started_from: Origin
    max_cost: float
    max_residual: float
    met: bool
    """The design is certified, and `worst_case` and `bound` are within the limits."""
    seed: int
    generations: int
    """With this as `generations`, the same runs and enough time, a call finds the same design."""
    timed_out: bool
    max_bound: float | None
    max_overshoot: float | None
    max_settling_time: float | None
    """These two are None for a loop without a target."""
    model_error: float
    bound: float
    start_bound: float
    """The largest certified tracking error, or without a set point the ultimate bound. Infinite
    where there is no certificate."""
    worst_case: Simulation
    start_worst_case: Simulation
    """Each figure's largest value on any stated plant, with and without `model_error`."""
    lengthened: bool
    """The design had no `scenario.duration`, and the default was too short for it."""
    too_short: bool
    """The plant does not settle by itself, and the scenario ends before the start has settled it.
    The figures then reward silence, and `met` is False."""

    @property
    def notes(self) -> tuple[str, ...]:
        """The result in words, for a terminal or the top of the design file."""
        proof = self.certification
        if proof.status != "certified":
            return (f"No certified design was found. About the start: {proof.reason}",)
        name = "a tracking error" if proof.tracking_error else "an ultimate bound"
        limit = "" if self.max_bound is None else f" (the limit is {self.max_bound:g})"
        ending = "The time ran out" if self.timed_out else "The search ended"
        options = (
            f"--seed {self.seed} --generations {self.generations} --runs {self.simulation.runs}"
        )
        last = f"{ending} after {self.generations} generations. {options} repeats it."
        if self.timed_out and not self.generations:
            last = (
                f"{ending} before the first generation. {options} runs the opening trials in full."
            )
        return (
            f"Certified, with {name} of {self.bound:g}{limit}. The start box is "
            f"{'inside' if proof.start_box_inside else 'NOT inside'} the certified region.",
            *self._table(),
            *self._remarks(),
            last,
        )

    def _table(self) -> list[str]:
        error = f"  {100 * (self.model_error or MODEL_ERROR):g}% model error"
        rows = {"this design": self.simulation, error: self.with_model_error}
        if several := len(self.design.stated_plants) > 1:
            rows["  worst case"] = self.worst_case
        rows[_STARTS[self.started_from]] = self.start
        if several or self.model_error:
            rows["  its worst case"] = self.start_worst_case
        columns = [(self.max_cost, 12), (self.max_residual, 12)]
        if self.simulation.steps:
            # The worst case has no steps to show that full power is no trouble.
            rows = {name: replace(row, saturated=0) for name, row in rows.items()}
            columns += [
                (self.max_overshoot or math.inf, 12),
                (self.max_settling_time or math.inf, 13),
            ]
        limits = f"{'limits':{_WIDTH + 14}}" + "".join(
            f"{f'{most:.4g}' if most < math.inf else 'none':>{width}}" for most, width in columns
        )
        verdict = "NOT judged" if self.too_short else "met" if self.met else "NOT met"
        return [
            *comparison(f"{self.simulation.runs:,} fresh starts", rows, _WIDTH),
            f"{limits}  {verdict}",
        ]

    def _remarks(self) -> Iterator[str]:
        start = _STARTS[self.started_from]
        for pid, name in zip(self.design.controller.pids, self.design.sensors.names, strict=False):
            terms = [f"{key} = {getattr(pid, key):g}" for key in ("kp", "ki", "kd", "filter")]
            whose = f" of {name}" * (self.design.sensor_count > 1)
            yield f"The PID{whose} has {', '.join(terms[: 4 if pid.kd else 2])}."
        if (link := self.design.link).kind.reporting:
            changes = ", ".join(f"{change:g}" for change in self.design.trigger.deadband)
            yield (
                f"Set the sensor to report a change of more than {changes}, at most every "
                f"{link.interval:g} s and at least every {link.heartbeat_time:g} s. link.timeout "
                "was kept; a longer one would allow fewer heartbeats."
            )
        yield from _under_loads(self.simulation, self.start, start)
        if any(math.isinf(step.settling_time) for step in self.simulation.steps):
            has_state = self.design.controller.dynamics is not None
            why = "" if has_state else " The controller has no integral action."
            yield f"A step does NOT settle on its target in this scenario.{why}"
        if self.simulation == self.start:
            yield "Nothing better than the start was found; more time or looser limits may help."
        if self.bound > _NOTICEABLE * self.start_bound:
            times = (
                f", {self.bound / self.start_bound:.3g} times" if self.start_bound > 1e-9 else ""
            )
            advice = " --max-bound limits it." if self.max_bound is None else ""
            yield f"The bound grew from the {start}'s {self.start_bound:g}{times}.{advice}"
        if self.too_short:
            yield (
                "This plant does not settle by itself, but the scenario is too short to show what "
                "silence would lead to. Lengthen scenario.duration, and design again."
            )
        if self.lengthened:
            yield (
                f"scenario.duration is now {self.design.scenario.duration:g} s: the default was "
                "too short for this loop to settle."
            )
        yield from self.simulation.notes


def _under_loads(new: Simulation, old: Simulation, start: str) -> Iterator[str]:
    """No limit holds the answer to a load but the cost, of which it may be a small part."""
    pairs = [pair for pair in zip(new.steps, old.steps, strict=True) if pair[0].cause == "load"]
    if pairs and new != old:
        now, before = max(pairs, key=lambda pair: pair[0].overshoot)
        yield (
            f"Under a new load {now.sensor} strays by {now.overshoot:.3g}; "
            f"with the {start}, by {before.overshoot:.3g}."
        )
