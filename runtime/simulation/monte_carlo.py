"""Monte Carlo simulation of the closed loop, with the flashed numbers in the C kernel."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from todkit.runtime.arguments import whole_number
from todkit.runtime.design import Design, Plant, StatedPlant
from todkit.runtime.progress import Progress, silent
from todkit.runtime.result import Result
from todkit.runtime.simulation.budget import Budget
from todkit.runtime.simulation.closed_loop import Loop, Rule, close_loop, flash_for, surround
from todkit.runtime.simulation.horizon import cores, remarks, warn_if_long
from todkit.runtime.simulation.loss_trace import LossTrace
from todkit.runtime.simulation.stages import Step, seconds_text, steps_of, worst_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from todkit.runtime.simulation.baselines import Baselines

_LANES = 32
_BATCH_WORK = 600_000
"""Samples times states in one call of the C loop: a few milliseconds."""
_MAX_RUNS = 10**9
_MAX_THREADS = 1024


@dataclass(frozen=True)
class Simulation(Budget):
    """Means over the runs. `cost` and `residual` are infinite if a run overflowed, never NaN.

    Where there is a target, x is measured from the plant's equilibrium on it. For a transfer
    function, whose other states are todkit's own choice, the output stands for x.
    """

    transmissions: float
    """Single measurements sent in a run."""
    cost: float
    """The period times the sum of |x|^2."""
    residual: float
    """The largest |x| in the last quarter of a run, or of what follows its last change."""
    runs: int
    saturated: int
    """Runs in which an actuator reached the end of its range."""
    flagged: int
    """Runs in which a reading was out of range."""
    diverged: int
    """Runs whose residual is over 100 times both the corner of the start box and the largest |x|
    up to the end of that stretch's first quarter."""
    transmissions_error: float
    cost_error: float
    residual_error: float
    """The standard errors of the three means; infinite for a single run."""
    overshoot: float | None = None
    settling_time: float | None = None
    """The largest of any change of target in `steps`. None if there are no steps."""
    steps: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()
    """What these figures cannot show, in sentences."""

    def __str__(self) -> str:
        table = Result.__str__(replace(self, steps=(), notes=()))
        return "\n".join([table, *map(str, self.steps), *self.notes])

    def plot(self, baselines: "Baselines | None" = None) -> "Figure":
        """Transmissions, cost and residual, beside those of any `baselines`."""
        from todkit.runtime.plots import bars, canvas

        others = {} if baselines is None else baselines.by_name
        return bars.draw_simulations(canvas.new_figure(), {"this design": self, **others})


def simulate(
    design: Design,
    *,
    runs: int = 1000,
    seed: int = 0,
    plant: Plant | StatedPlant | None = None,
    corner: int = 0,
    model_error: float = 0.0,
    disturbance: npt.ArrayLike = 0.0,
    target: npt.ArrayLike | None = None,
    load: npt.ArrayLike | None = None,
    loss: float | None = None,
    latency: float | None = None,
    loss_trace: LossTrace | None = None,
    rule: Rule = "tod",
    gain: int | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the loop from `runs` starts, uniform in `scenario.start_box`.

    `plant` is simulated in place of the design's own, which the kernel still takes for its model.
    `corner` picks one of that plant's corners, then its tolerance's vertices; 0 is nominal.
    `model_error` = 0.1 makes A (A - I in discrete time) 10% larger and B 10% smaller.
    `disturbance` bounds a uniform draw that is added to each state at every sample.
    `target` and `load` are constant, in the design file's units, in place of the scenario's rows.
    `loss` is the chance that a sample's frames are lost. By default a tenth are, in bursts of up
    to `link.max_lost`. Each output takes effect up to `latency` late, by default `link.latency`.
    On the reports bus, it is each report that is lost or late. `loss_trace` loses the packets that
    a real radio lost: it is a CSV file with their `counter`, or a flag for each, true if lost.
    `rule` "periodic" or "norm" runs a baseline with `controller.gains[gain]`, by default the last.
    `threads` defaults to all cores, and does not change the result.
    """
    runs, threads = runs_and_threads(runs, threads)
    flashed = flash_for(design, rule, gain)
    around = surround(
        design,
        plant=plant,
        corner=corner,
        model_error=model_error,
        disturbance=disturbance,
        target=target,
        load=load,
        loss=loss,
        latency=latency,
        loss_trace=loss_trace,
    )
    loop = close_loop(flashed, around, seed, rule)
    if around.runs_differ:
        warn_if_long(design, runs, threads)
    result = average(loop, runs, threads, progress)
    last = around.stages.last_change * design.plant.period
    unsettled = any(step.unsettled for step in result.steps if step.time >= last)
    notes = remarks(flashed.design, around, result.diverged > 0, unsettled)
    return replace(result, notes=notes)


def runs_and_threads(runs: int, threads: int | None) -> tuple[int, int]:
    return (
        whole_number("runs", runs, 1, _MAX_RUNS),
        cores() if threads is None else whole_number("threads", threads, 1, _MAX_THREADS),
    )


def comparison(title: str, rows: Mapping[str, Simulation], width: int) -> list[str]:
    """The lines of a table, whose names take `width` columns. `title` names the runs."""
    if all(run.cost_error == run.transmissions_error == 0 for run in rows.values()):
        title = "all runs alike"
    steps = any(run.steps for run in rows.values())
    header = f"{title:{width}}{'transmissions':>14}{'cost':>12}{'residual':>12}"
    lines = [header + steps * f"{'overshoot':>12}{'settling, s':>13}"]
    for name, run in rows.items():
        line = f"{name:{width}}{run.transmissions:14.2f}{run.cost:12.4g}{run.residual:12.4g}"
        if run.overshoot is not None and run.settling_time is not None:
            settling = "never" if math.isinf(run.settling_time) else seconds_text(run.settling_time)
            line += f"{run.overshoot:12.3g}{settling:>13}"
        # A step that takes full power is the rule, and no sign of trouble.
        counts = {} if run.steps else {"saturated": run.saturated}
        counts |= {"out of range": run.flagged, "diverged": run.diverged}
        lines.append(line + "".join(f"  {n:,} {what}" for what, n in counts.items() if n))
    return lines


def average(loop: Loop, runs: int, threads: int = 1, progress: Progress = silent) -> Simulation:
    """The means of `runs` runs of a loop."""
    design, stages = loop.flashed.design, loop.around.stages
    # Where nothing is drawn, as from a cold start, one run stands for all.
    copies = 1 if loop.around.runs_differ else runs
    distinct = runs // copies
    size = _LANES * max(1, _BATCH_WORK // (_LANES * design.samples * design.state_count))
    sums, squares, counts, responses = [0.0] * 3, [0.0] * 3, [0] * 3, np.zeros(())
    spent = np.zeros(())
    # The batches and the order of their sum do not depend on the threads, so the result cannot.
    with closing(loop.batches(distinct, size, threads)) as batches:
        for index, totals in enumerate(batches, 1):
            for f, count in enumerate((totals.saturated, totals.flagged, totals.diverged)):
                sums[f] += totals.figure[f]
                squares[f] += totals.square[f]
                counts[f] += count * copies
            responses = responses + loop.response_sums(totals)
            spent = spent + loop.budget_sums(totals)
            progress("Simulating", min(index * size / distinct, 1.0))
    scales = (1.0, design.plant.period, 1.0)
    means = [scale * total / distinct for scale, total in zip(scales, sums, strict=True)]
    errors = [scales[f] * _standard_error(sums[f], squares[f], runs) for f in range(3)]
    if copies > 1:
        errors = [0.0 if math.isfinite(mean) else math.inf for mean in means]
    return Simulation(
        transmissions=means[0],
        cost=means[1],
        residual=means[2],
        runs=runs,
        saturated=counts[0],
        flagged=counts[1],
        diverged=counts[2],
        transmissions_error=errors[0],
        cost_error=errors[1],
        residual_error=errors[2],
        **loop.budget(spent, distinct),
        **worst_steps(steps_of(design, stages, copies * responses, runs)),
    )


def _standard_error(total: float, squares: float, runs: int) -> float:
    if runs < 2 or math.isinf(squares):
        return math.inf
    return math.sqrt(max(squares - total * (total / runs), 0.0) / (runs * (runs - 1)))
