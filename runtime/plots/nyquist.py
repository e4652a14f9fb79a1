"""The Nyquist plot, around the critical point."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from todkit.runtime.plots.canvas import AMBER, BLUE, GREY, PALE_BLUE, RED, legend, narrow, tidy

_FARTHEST = 50.0
"""An integrator takes L to infinity. Beyond this it is far outside the view, and is not drawn."""


def draw_nyquist(
    figure: Figure, curves: Sequence[npt.NDArray[np.complex128]], peak_sensitivity: float
) -> Figure:
    """The first curve stands out. None enters the circle of radius 1 / peak around -1."""
    figure.set_figheight(4.0 if narrow(figure) else 3.8)
    axes = tidy(figure.subplots(), "The open loop L")
    entries: list[tuple[Artist, str]] = []
    for index, curve in enumerate(curves):
        shown = np.where(np.abs(curve) < _FARTHEST, curve, np.nan)
        color, width, order = (PALE_BLUE, 0.9, 2) if index else (BLUE, 1.5, 3)
        (line,) = axes.plot(shown.real, shown.imag, color=color, linewidth=width, zorder=order)
        if index < 2:
            entries.append((line, "other stated loops" if index else "nominal loop"))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 120))
    entries.append((axes.plot(circle.real, circle.imag, ":", color=GREY)[0], "|L| = 1"))
    if np.isfinite(peak_sensitivity):
        kept = circle / peak_sensitivity - 1
        (line,) = axes.plot(kept.real, kept.imag, "--", color=AMBER, linewidth=1)
        entries.append((line, f"sensitivity {peak_sensitivity:.3g}"))
    entries.append((axes.plot(-1, 0, "+", color=RED, markersize=9, zorder=4)[0], "-1"))
    axes.set(xlim=(-2.4, 1.2), ylim=(-1.7, 1.1), aspect="equal")
    legend(axes, entries, below_ticks=True)
    return figure
