"""What was proven: the regions of each state, and the limit on `upper`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from todkit.runtime.arrays import Array
from todkit.runtime.plots.canvas import AMBER, GREEN, LARGEST, RED, narrow, plain_logarithms, tidy

_PALE_GREEN = "#bfe3cd"
_WIDEST = 1e4
"""A region this many times the start box runs off the plot, or nothing else could be read."""
_NARROWEST = 1e-20
"""Likewise below: an ideal loop has an ultimate bound of next to nothing."""


def draw_regions(
    figure: Figure,
    settled: Sequence[float],
    region: Sequence[float],
    box: Array,
    labels: Sequence[str] = (),
) -> Figure:
    """For each state, on a logarithmic axis: where it ends up, may start, and is asked to start."""
    rows = np.arange(len(box))
    figure.set_figheight((1.5 if narrow(figure) else 1.1) + 0.26 * len(box))
    axes = tidy(figure.subplots())
    inner = np.concatenate([settled, box]).clip(1 / LARGEST, LARGEST)
    right = 3 * min(max(*region, inner.max()), _WIDEST * inner.max())
    sizes = np.concatenate([settled, box, region])
    left = sizes[sizes > _NARROWEST * inner.max()].min(initial=right) / 10
    axes.set_xscale("log", nonpositive="clip")
    axes.set_xlim(left, right)
    plain_logarithms(axes.xaxis)
    for widths, height, color, name in (
        (region, 0.7, _PALE_GREEN, "certified start region"),
        (settled, 0.3, GREEN, "ultimate bound"),
    ):
        axes.barh(rows, np.clip(widths, left, right) - left, height, left, color=color, label=name)
    for row in np.flatnonzero(np.array(region) > right).tolist():
        text = f"to {region[row]:g} → "
        axes.text(right, row, text, ha="right", va="center_baseline", fontsize="small")
    for chosen, color, name in (
        ((box > 0) & (box <= region), "black", "start box"),
        (box > region, RED, "start box, outside"),
    ):
        if chosen.any():
            axes.plot(box[chosen], rows[chosen], "D", color=color, markersize=5, label=name)
    axes.set_yticks(rows, labels or [f"x{row + 1}" for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel("distance from the equilibrium")
    columns = 2 if narrow(figure) else 4
    figure.legend(loc="outside upper left", ncols=columns, frameon=False, fontsize="small")
    return figure


def draw_limit(figure: Figure, certified: float | None, refuted: float | None) -> Figure:
    """The two values that were checked, and the gap between them."""
    figure.set_figheight(1.6)
    axes = tidy(figure.subplots())
    if certified is not None:
        axes.plot(certified, 0, "o", color=GREEN, label=f"certified at {certified:g}")
    if certified is not None and refuted is not None:
        axes.hlines(0, certified, refuted, AMBER, linewidth=3, zorder=1, label="undecided")
    if refuted is not None:
        axes.plot(refuted, 0, "X", color=RED, label=f"uncertifiable at {refuted:g}")
    axes.set_xlim(0, 1.15 * (refuted or certified or 1))
    axes.set_xlabel("trigger.upper")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if axes.lines:
        figure.legend(loc="outside upper left", ncols=3, frameon=False)
    else:
        axes.set_title("No value is certified, and none is refuted", loc="left", fontsize="medium")
    return figure
