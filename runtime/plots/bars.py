"""Figures side by side, as labelled bars."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from todkit.runtime.plots.canvas import BLUE, GREY, LARGEST, RED, narrow, tidy

if TYPE_CHECKING:
    from todkit.runtime.simulation.monte_carlo import Simulation


def draw_simulations(figure: Figure, simulations: Mapping[str, "Simulation"]) -> Figure:
    """Transmissions, cost and residual. The first stands out, and runs that diverge are named."""
    height = 0.45 + 0.32 * len(simulations)
    shape = (3, 1) if narrow(figure) else (1, 3)
    figure.set_figheight(height * shape[0])
    panels = figure.subplots(*shape, sharey=True)
    for axes, key in zip(panels, ("transmissions", "cost", "residual"), strict=True):
        # A loop that has run out of its sensors' range falls silent, which is no saving.
        values = {
            name: "diverges" if result.diverged else getattr(result, key)
            for name, result in simulations.items()
        }
        _bars(tidy(axes, key.capitalize()), values)
    return figure


def draw_wire_bytes(figure: Figure, by_kind: Mapping[str, int], periodic: int) -> Figure:
    figure.set_figheight(1.1 + 0.32 * len(by_kind))
    parts = {f"of which {kind}": count for kind, count in by_kind.items()}
    values = {"this design": sum(by_kind.values()), **parts, "periodic": periodic}
    _bars(tidy(figure.subplots(), "Bytes on the control network"), values)
    return figure


def _bars(axes: Axes, values: Mapping[str, float | str]) -> None:
    """A word in place of a value is written where its bar would be."""
    lengths = []
    for row, value in enumerate(values.values()):
        if not isinstance(value, str) and value < LARGEST:
            length, color = value, "black"
            text = f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.4g}"
        else:
            length, color = 0.0, RED
            text = value if isinstance(value, str) else f"over {LARGEST:g}"
        bar = axes.barh(row, length, height=0.62, color=GREY if row else BLUE)
        axes.bar_label(bar, [text], padding=4, fontsize="small", color=color)
        lengths.append(length)
    axes.set_yticks(range(len(values)), list(values))
    axes.set_ylim(len(values) - 0.5, -0.5)
    axes.set_xlim(0, 1.35 * max(lengths) or 1)
    axes.set_xticks([])
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
