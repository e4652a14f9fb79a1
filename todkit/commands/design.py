"""The `design` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

import todkit
from todkit.commands.options import DesignFile, Seed, output_option
from todkit.commands.terminal import Answer
from todkit.runtime.errors import TodkitError
from todkit.runtime.output import MARK, check_replaceable, write_files
from todkit.runtime.progress import Progress, warn

_PATIENCE = 120


def design(
    progress: Progress,
    design: DesignFile,
    output: Annotated[Path, output_option("The design file to write.")],
    max_cost: Annotated[float | None, Option(help="Default: the given design's.")] = None,
    max_residual: Annotated[float | None, Option(help="Default: the given design's.")] = None,
    max_bound: Annotated[
        float | None, Option(help="On the certified tracking error, or else the ultimate bound.")
    ] = None,
    max_overshoot: Annotated[
        float | None, Option(help="Past a target. Default: 10% above the given design's.")
    ] = None,
    max_settling_time: Annotated[
        float | None, Option(help="In seconds. Default: 10% above the given design's.")
    ] = None,
    model_error: Annotated[
        float, Option(help="The limits hold under it too. 0.1: A is 10% larger, B 10% smaller.")
    ] = 0.0,
    seconds: Annotated[float, Option(help="The time budget, certificates included.")] = 240,
    generations: Annotated[int | None, Option(help="Stop after this many, repeatably.")] = None,
    seed: Seed = 0,
    runs: Annotated[
        int | None, Option(help="Starts behind each figure. Default: 10,000, or fewer long ones.")
    ] = None,
    population: Annotated[int | None, Option(help="Trials in a generation.")] = None,
    jobs: Annotated[int | None, Option(help="Default: all cores.")] = None,
    cluster: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
) -> Answer:
    """Find gains and thresholds that send the least."""
    loaded = todkit.load_design(design)
    if output.exists() and output.samefile(design):
        raise TodkitError(f"{output} is the given design; choose another file for the new one")
    check_replaceable(output)
    if generations is None and seconds >= _PATIENCE:
        warn(f"the search takes up to {seconds:g} s, unless it stalls; --seconds sets that")
    result = todkit.find_design(
        loaded,
        max_cost=max_cost,
        max_residual=max_residual,
        max_bound=max_bound,
        max_overshoot=max_overshoot,
        max_settling_time=max_settling_time,
        model_error=model_error,
        seconds=seconds,
        generations=generations,
        seed=seed,
        runs=runs,
        population=population,
        jobs=jobs,
        cluster=cluster,
        progress=progress,
    )
    certified = result.certification.status == "certified"
    if certified:
        notes = [f"{MARK}; `todkit design` may replace it while this line stays.", *result.notes]
        write_files({output: todkit.design_text(result.design, notes)})
    record = result.as_dict() | result.certification.as_dict() | result.simulation.as_dict()
    record["notes"] = list(result.notes)
    text = "\n".join([*result.notes, f"Wrote {output}." if certified else "Nothing was written."])
    return Answer(record, text, certified and result.met)
