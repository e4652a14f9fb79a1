"""The report's text: findings go into the templates, and every number and name is formatted."""

import math
from functools import partial
from importlib.metadata import version

import jinja2
import numpy as np

from todkit.certifier.advice.diagnosis import explain_suggestion
from todkit.certifier.codesign.cases import worst
from todkit.certifier.verify import digest
from todkit.reporting.as_flashed import as_flashed
from todkit.reporting.charts import draw_charts
from todkit.reporting.findings import Findings
from todkit.runtime.arrays import Array
from todkit.runtime.output import MARK
from todkit.runtime.plots import canvas, run
from todkit.runtime.simulation.monte_carlo import Simulation
from todkit.units import duration

_MOST_STEPS = 24


def page_text(findings: Findings) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("todkit.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "about": _about,
        "decibels": lambda factor: f"{20 * math.log10(factor):.3g}",
        "digest": digest,
        "duration": duration,
        "exact": _exact,
        "matrix": _matrix,
        "printable": canvas.printable,
        "rate": _rate,
    }
    templates.tests["finite"] = math.isfinite
    proof = findings.certification
    saturates = bool(findings.run.steps) if proof.guarantee is None else proof.guarantee.saturates
    templates.filters["troubles"] = partial(_troubles, saturates=saturates)
    templates.tests["troubled"] = lambda runs: bool(_troubles(runs, saturates))
    design, plants = proof.flashed.design, list(findings.plants.values())
    suggestion = explain_suggestion(proof.suggestion) if proof.suggestion else ""
    aimed = [step for plant in plants for step in plant.steps if step.cause == "target"]
    return templates.get_template("page.html.j2").render(
        **vars(findings),
        compared=findings.compared,
        design=design,
        flashed=proof.flashed,
        rounded=as_flashed(proof.flashed),
        certified=proof.status == "certified",
        suggestion=suggestion,
        reason=proof.reason.removesuffix(suggestion).strip(),
        reason_leads=bool(suggestion) or not (design.followers and proof.start_box_inside),
        margins=None if proof.peak_sensitivity is None else proof,
        worst=worst(plants),
        slowest=max(aimed, key=lambda step: step.settling_time, default=None),
        unsettled=max((step.unsettled for step in aimed), default=0),
        units=dict(zip(design.sensors.names, design.sensors.units, strict=True)),
        target_units=[design.sensors.units[sensor] for sensor in design.followers],
        states=canvas.state_names(design),
        start_inside=_start_inside(findings),
        start_moved=not np.array_equal(findings.start, design.scenario.start),
        runs_alike=findings.simulation.cost_error == 0,
        charts=draw_charts(findings),
        most_named=run.MOST_NAMED,
        most_steps=_MOST_STEPS,
        saturates=saturates,
        mark=MARK,
        version=version("todkit"),
    )


def _start_inside(findings: Findings) -> bool:
    """The start box counts from the operating point, the start region from the equilibrium."""
    proof, first = findings.certification, findings.run.error[:1]
    if proof.start_region is None or proof.any_start:
        return bool(proof.any_start)
    in_box = (np.abs(findings.start) <= proof.flashed.design.scenario.start_box).all()
    return bool((in_box and proof.start_box_inside) or (np.abs(first) <= proof.start_region).all())


def _troubles(runs: Simulation, saturates: bool) -> dict[str, int]:
    """Saturation is none where the proof covers it, or in an unproven step at full power."""
    saturated = 0 if saturates else runs.saturated
    counts = {"diverged": runs.diverged, "saturated": saturated, "out of range": runs.flagged}
    return {what: count for what, count in counts.items() if count}


def _exact(number: float) -> str:
    """Every digit: a certified figure is rounded the safe way, and rounding again would undo it."""
    short, full = f"{number + 0.0:g}", repr(float(number)).removesuffix(".0")
    return short if float(short) == number else full


def _about(number: float, digits: int = 4) -> str:
    if not math.isfinite(number):
        return "∞"
    return (
        f"{number:,.0f}"
        if 10 ** min(digits, 3) - 0.5 <= number < 1e9 and digits <= 4
        else f"{number:.{digits}g}"
    )


def _rate(per_second: float) -> str:
    """For the longest span of time in which the count stays under 1000."""
    spans = {"a day": 86_400, "an hour": 3600, "a minute": 60}
    fitting = (pair for pair in spans.items() if per_second * pair[1] < 1000)
    name, seconds = next(fitting, ("a second", 1))
    return f"{_about(per_second * seconds, 3)} {name}"


def _matrix(values: Array) -> str:
    columns = [[f"{value + 0.0:.7g}" for value in column] for column in np.atleast_2d(values).T]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join(map("  ".join, zip(*padded, strict=True)))
