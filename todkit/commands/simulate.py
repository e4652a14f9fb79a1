"""The `simulate` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import todkit
from todkit.commands.options import DesignFile, Seed
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress

if TYPE_CHECKING:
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
        float | None, Option(help="Chance that a sample's frames are lost. Default: the link's.")
    ] = None,
    latency: Annotated[
        float | None, Option(help="Seconds: u acts up to this late. Default: the link's.")
    ] = None,
    threads: Annotated[int | None, Option(help="Default: all cores.")] = None,
) -> Answer:
    """Run a Monte Carlo simulation, beside periodic and norm-triggered sending."""
    from todkit.runtime.simulation.actual_plant import stated_plants
    from todkit.runtime.simulation.horizon import cores, refuse_if_endless

    loaded = todkit.load_design(design)
    if runs > 0:
        refuse_if_endless(loaded, min(runs, 10**30), max(threads or cores(), 1), loops=3)
    actual = None if plant is None else todkit.load_design(plant).plant
    settings: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "plant": actual,
        "corner": corner,
        "model_error": model_error,
        "disturbance": disturbance,
        "loss": loss,
        "latency": latency,
        "threads": threads,
        "progress": progress,
    }
    result = todkit.simulate(loaded, **settings)
    baselines = todkit.simulate_baselines(loaded, **settings)
    record = result.as_dict() | {"baselines": baselines.as_dict()}
    lines = [_describe(loaded, result, baselines), *_link(loaded, loss, latency)]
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

    lines = comparison(f"{result.runs:,} runs", {"this design": result, **baselines.by_name}, 16)
    lines += [f"  {step}" for step in result.steps[:_MOST_STEPS]]
    if len(result.steps) > _MOST_STEPS:
        lines.append(f"  and {len(result.steps) - _MOST_STEPS:,} more changes, which --json lists")
    uses = "The baselines use the last of the gains. " * (len(design.controller.gains) > 1)
    stable = f"stable for a threshold below {baselines.norm_limit:.4g}"
    lines.append(f"{uses}Norm triggering is {stable if baselines.norm_limit else 'unstable'}.")
    return "\n".join(lines)


def _link(design: "Design", loss: float | None, latency: float | None) -> list[str]:
    from todkit.runtime.links import rules_of
    from todkit.runtime.simulation.timing import LOST_SHARE

    earliest, latest = rules_of(design).latencies(design) if latency is None else (0, latency)
    parts = []
    if loss:
        parts.append(f"loses {100 * loss:g}% of the samples, each independently")
    elif loss is None and (burst := design.link.max_lost):
        parts.append(f"loses {LOST_SHARE:.0%} of the samples, in bursts of up to {burst}")
    if latest:
        parts.append(f"makes u {f'{earliest:g}' if earliest else 'up'} to {latest:g} s late")
    return [f"The link {', and '.join(parts)}."] if parts else []
