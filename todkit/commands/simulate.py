"""The `simulate` command."""

from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import todkit
from todkit.commands.options import DesignFile, Seed
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress

if TYPE_CHECKING:
    from todkit.runtime.arrays import Array
    from todkit.runtime.design import Design
    from todkit.runtime.simulation.baselines import Baselines
    from todkit.runtime.simulation.monte_carlo import Simulation

_MOST_STEPS = 12


def simulate(
    progress: Progress,
    design: DesignFile,
    runs: Annotated[int, Option(help="How many random starts.")] = 1000,
    seed: Seed = 0,
    plant: Annotated[Path | None, Option(help="Run on the plant of this design file.")] = None,
    corner: Annotated[
        int, Option(help="Run on this corner of the plant or its tolerance; 0 is nominal.")
    ] = 0,
    model_error: Annotated[float, Option(help="0.1: A is 10% larger, B 10% smaller.")] = 0.0,
    disturbance: Annotated[float, Option(help="Bounds a push on each state, each sample.")] = 0.0,
    loss: Annotated[
        float | None,
        Option(help="Chance that a sample's frames, or a report, are lost. Default: the link's."),
    ] = None,
    latency: Annotated[
        float | None, Option(help="Seconds: u acts up to this late. Default: the link's.")
    ] = None,
    loss_trace: Annotated[
        Path | None, Option(help="Lose the packets that a real radio lost: a CSV file of counters.")
    ] = None,
    threads: Annotated[int | None, Option(help="Default: all cores.")] = None,
) -> Answer:
    """Run a Monte Carlo simulation, count its packets, and compare plainer ways to send."""
    from todkit.runtime.simulation.actual_plant import stated_plants
    from todkit.runtime.simulation.horizon import cores, refuse_if_endless
    from todkit.runtime.simulation.loss_trace import lost_packets

    loaded = todkit.load_design(design)
    if runs > 0:
        refuse_if_endless(loaded, min(runs, 10**30), max(threads or cores(), 1), loops=6)
    actual = None if plant is None else todkit.load_design(plant).plant
    lost = None if loss_trace is None else lost_packets(loss_trace)
    settings: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "plant": actual,
        "corner": corner,
        "model_error": model_error,
        "disturbance": disturbance,
        "loss": loss,
        "latency": latency,
        "loss_trace": lost,
        "threads": threads,
        "progress": progress,
    }
    result = todkit.simulate(loaded, **settings)
    baselines = todkit.simulate_baselines(loaded, **settings)
    record = result.as_dict() | {"baselines": baselines.as_dict()}
    lines = [_describe(loaded, result, baselines), *_link(loaded, loss, latency, lost)]
    if result.steps and (abs(loaded.scenario.start) > loaded.scenario.start_box).any():
        once = {key: settings[key] for key in settings.keys() - {"runs", "threads", "progress"}}
        run = todkit.trajectory(loaded, **once)
        record["from_start"] = run.as_dict()
        lines.append("One run from scenario.start, which lies outside the start box:")
        lines += [f"  {step}" for step in run.steps if step.time == 0]
    plants = stated_plants(loaded, actual)
    if len(plants) > 1:
        record["plant"] = plants[corner].name
        others = f"--corner 1 to {len(plants) - 1} runs one of its corners"
        lines.append(
            f"This is the plant with {plants[corner].name}."
            if corner
            else f"This is the nominal plant. {others}."
        )
    return Answer(record, "\n".join([*lines, *result.notes]))


def _describe(design: "Design", result: "Simulation", baselines: "Baselines") -> str:
    from todkit.runtime.simulation.monte_carlo import comparison

    reporting = design.link.kind.reporting  # There, norm triggering is the design's own rule.
    others = {"periodic": baselines.periodic} if reporting else baselines.by_name
    lines = comparison(f"{result.runs:,} runs", {"this design": result, **others}, 16)
    lines += [f"  {step}" for step in result.steps[:_MOST_STEPS]]
    if len(result.steps) > _MOST_STEPS:
        lines.append(f"  and {len(result.steps) - _MOST_STEPS:,} more changes, which --json lists")
    if not reporting:
        uses = "The baselines use the last of the gains. " * (len(design.controller.gains) > 1)
        stable = f"stable for a threshold below {baselines.norm_limit:.4g}"
        lines.append(f"{uses}Norm triggering is {stable if baselines.norm_limit else 'unstable'}.")
    return "\n".join([*lines, *_budget(design, result, baselines)])


def _budget(design: "Design", result: "Simulation", baselines: "Baselines") -> list[str]:
    from todkit.runtime.simulation.budget import budget_table

    if not design.link.kind.remote:
        switchings = result.switchings_per_day
        return [] if switchings is None else [f"Relays switch {switchings:,.0f} times a day."]
    rows = {"this design": result}
    if baselines.slowest_periodic is not None:
        rows[f"every {baselines.periodic_interval:.6g} s"] = baselines.slowest_periodic
    if baselines.send_on_delta is not None:
        rows["send-on-delta"] = baselines.send_on_delta
    title = "Every packet of a run" + ", beside plain sending with the same error" * (len(rows) > 1)
    return [f"{title}:", *(f"  {line}" for line in budget_table(rows)), *baselines.verdict]


def _link(
    design: "Design", loss: float | None, latency: float | None, lost: "Array | None"
) -> list[str]:
    from todkit.runtime.links import rules_of
    from todkit.runtime.simulation.timing import LOST_SHARE

    earliest, latest = rules_of(design).latencies(design) if latency is None else (0, latency)
    what, late = ("reports", "them") if design.link.kind.reporting else ("samples", "u")
    parts = []
    if lost is not None:
        burst = max(len(list(run)) * int(flag) for flag, run in groupby(lost.tolist()))
        beyond = ", more than link.max_lost covers" * (burst > design.link.max_lost)
        parts.append(f"loses {lost.mean():.1%} of the packets, up to {burst} in a row{beyond}")
    elif loss:
        parts.append(f"loses {100 * loss:g}% of the {what}, each independently")
    elif loss is None and (burst := design.link.max_lost):
        parts.append(f"loses {LOST_SHARE:.0%} of the {what}, in bursts of up to {burst}")
    if latest:
        late = late if parts or late == "u" else what
        parts.append(f"makes {late} {f'{earliest:g}' if earliest else 'up'} to {latest:g} s late")
    return [f"The link {', and '.join(parts)}."] if parts else []
