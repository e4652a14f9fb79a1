"""The report's figures, as images that the page carries inside itself."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib import style
from matplotlib.figure import Figure

from todkit.reporting.findings import Findings
from todkit.runtime.margins import nyquist_curves
from todkit.runtime.plots.bars import draw_simulations
from todkit.runtime.plots.bounds import draw_regions
from todkit.runtime.plots.canvas import (
    WIDTH,
    state_labels,
)
from todkit.runtime.plots.nyquist import draw_nyquist
from todkit.runtime.plots.run import draw_run, draw_steps

_PHONE_WIDTH = 3.7
# The browser sets the text, since it has letters that matplotlib's font lacks. The salt replaces
# random identifiers.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "todkit", "font.sans-serif": ["DejaVu Sans"]}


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
    compared = findings.compared
    charts = {}
    if findings.run.steps:
        charts["steps"] = _chart(lambda f: draw_steps(f, findings.run, beside, findings.other_runs))
    if not findings.run.steps or design.sensor_count > 1:
        charts["run"] = _chart(lambda f: draw_run(f, findings.run, beside, proof.ultimate_bound))
    if (peak := proof.peak_sensitivity) is not None:
        curves = nyquist_curves(proof.flashed)
        charts["nyquist"] = _chart(lambda f: draw_nyquist(f, curves, peak))
    if not all(result.diverged for result in compared.values()):
        charts["traffic"] = _chart(lambda f: draw_simulations(f, compared))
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
