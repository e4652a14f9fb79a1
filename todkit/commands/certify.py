"""The commands that prove: `certify`, `verify` and `limit`."""

from collections.abc import Iterator, Sequence
from enum import StrEnum
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import todkit
from todkit.commands.options import (
    DesignFile,
    Method,
    MethodName,
    Solver,
    output_option,
)
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress
from todkit.units import duration

if TYPE_CHECKING:
    from todkit.certifier.certify import Certification


class Over(StrEnum):
    upper_threshold = "upper"
    lower_threshold = "lower"
    deadband = "deadband"
    latency = "latency"
    max_lost = "max_lost"


def certify(
    progress: Progress,
    design: DesignFile,
    output: Annotated[Path | None, output_option("The folder to export to.")] = None,
    method: Method = MethodName.auto,
    solver: Solver = "clarabel",
    loss_rate: Annotated[
        float | None, Option(help="Say how often this chance of loss exceeds link.max_lost.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Answer sooner, with looser figures.")] = False,
    seconds: Annotated[
        float | None, Option(help="Stop after about this long, with the best that is proven.")
    ] = None,
) -> Answer:
    """Prove a design, and write its C header."""
    loaded = todkit.load_design(design)
    result = todkit.certify(
        loaded,
        output,
        method=method.value,
        solver=solver,
        loss_rate=loss_rate,
        quick=quick,
        seconds=seconds,
        progress=progress,
    )
    text = describe_certification(result, output)
    return Answer(result.as_dict(), text, result.status == "certified")


def verify(
    progress: Progress,
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that certify wrote.")],
) -> Answer:
    """Check a certificate and its header again, with no solver."""
    result = todkit.verify(folder)
    return Answer(result.as_dict(), str(result), result.status == "certified")


def limit(
    progress: Progress,
    design: DesignFile,
    over: Annotated[
        Over | None,
        Option(help="Default: upper; lower with one sensor and one gain; deadband for reports."),
    ] = None,
    method: Method = MethodName.auto,
    solver: Solver = "clarabel",
) -> Answer:
    """Find the largest certified threshold, latency or burst of lost frames."""
    loaded, key = todkit.load_design(design), over and over.value
    result = todkit.limit(loaded, over=key, method=method.value, solver=solver, progress=progress)
    return Answer(result.as_dict(), str(result), getattr(result, result.over) is not None)


def describe_certification(result: "Certification", output: Path | None) -> str:
    from todkit.certifier.advice.diagnosis import explain_suggestion

    design = result.flashed.design
    # The suggestion ends the reason, and gets a line of its own.
    advice = explain_suggestion(result.suggestion) if result.suggestion else ""
    verdict = reason = result.reason.removesuffix(advice).strip()
    if result.claim:  # which says more than the reason's first sentence
        verdict = f"{result.claim} {reason.partition('. ')[2]}".strip()
    lines = [f"{design.name} ({design.target.format}): {result.status}. {verdict}"]
    figures = _figures(result) if result.status == "certified" else _margins(result)
    lines += [f"  {name:17}{text}" for name, text in [*figures, ("suggestion", advice)] if text]
    if output is not None and result.status == "certified":
        lines.append(f"Wrote {design.name}.h, its certificate and the kernel to {output}.")
    elif output is not None:
        kept = " The files there are from an earlier design." if any(output.glob("*.h")) else ""
        lines.append(f"No header was written to {output}.{kept}")
    return "\n".join(lines)


def _figures(result: "Certification") -> Iterator[tuple[str, str]]:
    design = result.flashed.design
    x = "|x - equilibrium|" if design.followers else "|x|"
    saturates = result.guarantee is not None and result.guarantee.saturates
    yield "covers", f"{result.covered}{'; a saturated u' * saturates}"
    if result.tracking_error:
        when = "at all times" if result.between_samples else "at the samples"
        units = [design.sensors.units[i] for i in design.followers]
        yield "tracking error", f"{_list(result.tracking_error, units)} in the end, {when}"
        yield from _floor(result.tracking_error_floor, result.contributions, units)
        step = result.setpoint_step
        yield (
            "target step",
            "any within its range"
            if step is None
            else f"up to {_list([step] * len(units), units)}, once settled",
        )
        if result.first_step is not None:
            first = _list([result.first_step] * len(units), units)
            yield "first target", f"within {first} of the sensor's offset"
    each = _list(result.state_bounds)
    yield "ultimate bound", f"{result.ultimate_bound:g} on {x} at the samples; each: {each}"
    if (floor := result.ultimate_bound_floor) is not None:
        yield from _floor((floor,), None if result.tracking_error else result.contributions)
    if result.between_samples:
        yield "between samples", f"each: {_list(result.between_samples)}"
    inside = "holds" if result.start_box_inside else "does NOT hold"
    region = f"{x} <= {_list(result.start_region)}, which {inside} the start box"
    if result.any_start and not result.readings_proven:
        region = "any start that the sensors can read"
    yield "start region", region
    ideal = "(no deadband, no rounding, no saturation)"
    yield (
        "decay rate",
        f"{result.decay_rate} a sample, a time constant of {result.time_constant:g} s {ideal}",
    )
    if result.l2_gain is not None:
        yield "l2-gain", f"{result.l2_gain:g} (likewise)"
    if result.reports_per_day is not None:
        yield "reports", f"at most {result.reports_per_day} a day once settled, with heartbeats"
    yield from _margins(result)
    if result.seconds_between_overruns is not None:
        every = duration(result.seconds_between_overruns)
        yield "longer bursts", f"about one in {every}, if samples are lost independently"
    yield "proof", f"{result.method} method; proposed by {result.solver}, checked exactly"


def _margins(result: "Certification") -> Iterator[tuple[str, str]]:
    if result.gain_margin is not None:
        yield (
            "margins",
            f"gain x{result.gain_margin:.3g}, phase {result.phase_margin:.3g} degrees, peak "
            f"sensitivity {result.peak_sensitivity:.3g} (the worst, with no trigger; not proven)",
        )


def _floor(
    floors: tuple[float, ...] | None, shares: dict[str, float] | None, units: Sequence[str] = ()
) -> Iterator[tuple[str, str]]:
    if floors and any(floors):
        yield "  its floor", f"{_list(floors, units)}: a verified lower bound on any such proof"
    if shares:
        yield "  due to", ", ".join(f"{source} {share:.0%}" for source, share in shares.items())


def _list(values: Sequence[float] | None, units: Sequence[str] = ()) -> str:
    shown = [f"{a:g} {unit}".strip() for a, unit in zip_longest(values or (), units, fillvalue="")]
    return ", ".join(shown[:1] if len(set(shown)) == 1 else shown)
