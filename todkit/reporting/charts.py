"""The report's figures, as images that the page carries inside itself."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from todkit.reporting.findings import Findings
from todkit.reporting.tradeoff import Tradeoff
from todkit.runtime.margins import nyquist_curves
from todkit.runtime.plots.bars import draw_simulations
from todkit.runtime.plots.bounds import draw_regions
from todkit.runtime.plots.canvas import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    LARGEST,
    RED,
    WIDTH,
    narrow,
    state_labels,
    tidy,
)
from todkit.runtime.plots.nyquist import draw_nyquist
from todkit.runtime.plots.run import draw_run, draw_steps

_PHONE_WIDTH = 3.7
# The browser sets the text, since it has letters that matplotlib's font lacks. The salt replaces
# random identifiers.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "todkit", "font.sans-serif": ["DejaVu Sans"]}
_MARKERS = {
    "inside": ("certified", GREEN, GREEN),
    "outside": ("start box not covered", AMBER, AMBER),
    "unproven": ("not certified", RED, "white"),
}


@dataclass(frozen=True)
class Chart:
    """Data URLs of one figure, laid out for a desk and for a phone."""

    wide: str
    narrow: str


def draw_charts(findings: Findings) -> dict[str, Chart]:
    """By name. One that would have nothing to show is left out."""
    proof = findings.certification
    design, settled, region = proof.flashed.design, proof.state_bounds, proof.start_region
    beside = {"periodic": findings.periodic_run}
    compared = {"this design": findings.simulation, **findings.baselines.by_name}
    tradeoff = findings.tradeoff
    charts = {}
    if findings.run.steps:
        charts["steps"] = _chart(lambda f: draw_steps(f, findings.run, beside, findings.other_runs))
    if not findings.run.steps or design.sensor_count > 1:
        charts["run"] = _chart(lambda f: draw_run(f, findings.run, beside, proof.ultimate_bound))
    if (margins := findings.margins) is not None:
        curves = nyquist_curves(proof.flashed)
        charts["nyquist"] = _chart(lambda f: draw_nyquist(f, curves, margins.peak_sensitivity))
    if not all(result.diverged for result in compared.values()):
        charts["traffic"] = _chart(lambda f: draw_simulations(f, compared))
    if sum(not point.simulation.diverged for point in tradeoff.points) > 1:
        charts["tradeoff"] = _chart(lambda f: _draw_tradeoff(f, tradeoff))
    if (
        settled is not None
        and region is not None
        and (proof.readings_proven or not proof.any_start)
    ):
        box = design.scenario.start_box
        charts["regions"] = _chart(
            lambda f: draw_regions(f, settled, region, box, state_labels(design))
        )
    return charts


def _chart(draw: Callable[[Figure], Figure]) -> Chart:
    urls = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for width in (WIDTH, _PHONE_WIDTH):
            svg = io.BytesIO()
            figure = draw(Figure(figsize=(width, 3), layout="constrained"))
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            urls.append("data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())
    return Chart(*urls)


def _draw_tradeoff(figure: Figure, tradeoff: Tradeoff) -> Figure:
    """A loop that diverges falls silent, which is no saving, so it is left out."""
    figure.set_figheight(4.4 if narrow(figure) else 2.7)
    panels = figure.subplots(*((2, 1) if narrow(figure) else (1, 2)), sharex=True)
    points = [point for point in tradeoff.points if not point.simulation.diverged]
    thresholds = np.array([point.threshold for point in points])
    columns = {
        "Readings sent": np.array([point.simulation.transmissions for point in points]),
        "Proven bound": np.array([point.proof.bound for point in points]),
    }
    for axes, (title, values) in zip(panels, columns.items(), strict=True):
        tidy(axes, title).set_xlabel(f"trigger.{tradeoff.key}")
        values[values > LARGEST] = np.nan
        axes.axvline(tradeoff.own, color=BLUE, linewidth=1, linestyle="--", label="this design")
        axes.plot(thresholds, values, color=GREY, linewidth=1)
        for verdict, (name, edge, face) in _MARKERS.items():
            if chosen := [i for i, point in enumerate(points) if point.proof.verdict == verdict]:
                look = {"markeredgecolor": edge, "markerfacecolor": face, "markersize": 5.5}
                axes.plot(thresholds[chosen], values[chosen], "o", label=name, **look)
        axes.set_ylim(0, 1.2 * values[values > 0].max(initial=0) or 1)
        axes.yaxis.set_major_formatter("{x:.3g}")
    entries = panels[0].get_legend_handles_labels()
    across = 2 if narrow(figure) else 4
    figure.legend(*entries, loc="outside upper left", ncols=across, frameon=False, fontsize="small")
    return figure
