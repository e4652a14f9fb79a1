"""What all plots share: the figure, the colours, the look of an axis, and users' text."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from todkit.runtime.design import Actuators, Design, Sensors

WIDTH = 8.6
"""Inches. A figure of under half this width gets a layout for phones."""

BLUE, GREEN, AMBER, RED, GREY = "#1f5fa8", "#1a7f4b", "#b26a00", "#b3261e", "#77808c"
PALE_BLUE = "#a9c6e8"

LARGEST = 1e100
"""Larger numbers overflow in matplotlib's choice of ticks, so they are not drawn."""

_LONGEST_LABEL = 16
_TIME_UNITS = {"days": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}
_FEWEST_TIME_UNITS = 5
"""On an axis. A shorter span takes the next smaller unit."""


def new_figure() -> Figure:
    """A figure that pyplot knows, so that `plt.show()` and notebooks display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(WIDTH, 3), layout="constrained")


def narrow(figure: Figure) -> bool:
    return figure.get_figwidth() < WIDTH / 2


def tidy(axes: Axes, title: str = "") -> Axes:
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelsize="small")
    axes.grid(color=GREY, alpha=0.18, linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def plain_logarithms(axis: Axis) -> None:
    """Ticks such as 0.2 and 0.5 on a logarithmic axis too short to hold two powers of ten."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.5:
        axis.set_major_locator(ticker.MaxNLocator(4))
    elif decades < 2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=8))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


class _InUnits(ticker.AutoLocator):
    """Ticks at round multiples of a unit."""

    def __init__(self, unit: float) -> None:
        super().__init__()
        self._unit = unit

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return [self._unit * at for at in super().tick_values(vmin / self._unit, vmax / self._unit)]


def time_axis(axes: Axes, span: float) -> None:
    """The data stay in seconds, and the ticks are in the unit that suits the span."""
    fitting = (pair for pair in _TIME_UNITS.items() if span >= _FEWEST_TIME_UNITS * pair[1])
    name, unit = next(fitting, ("µs", 1e-6))
    axes.xaxis.set_major_locator(_InUnits(unit))
    axes.xaxis.set_major_formatter(lambda seconds, _: f"{seconds / unit:g}")
    axes.set_xlabel(f"time ({name})")
    axes.set_xlim(-0.01 * span, span)


def legend(axes: Axes, entries: list[tuple[Artist, str]], below_ticks: bool = False) -> None:
    """Outside the axes, where it hides no data: beside them, or on a phone below."""
    assert isinstance(axes.figure, Figure)
    below = narrow(axes.figure)
    axes.legend(
        *zip(*entries, strict=True),
        loc="upper left",
        bbox_to_anchor=(0, -0.1 if below_ticks else -0.02) if below else (1.01, 1),
        ncols=2 if below else 1,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.4,
        labelspacing=0.25,
        columnspacing=1,
    )


def printable(text: str) -> str:
    """Control characters, and marks that reverse the writing direction, as their escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def label(name: str) -> str:
    """A user's name, cut to fit, that matplotlib neither typesets as a formula nor hides."""
    text = printable(name)
    if len(text) > _LONGEST_LABEL:
        # Names that share a long start usually differ at the end.
        text = f"{text[: _LONGEST_LABEL - 6]}…{text[-5:]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return label(name) + f" ({label(unit)})" * bool(unit)


def channel_labels(channels: Sensors | Actuators) -> list[str]:
    return list(map(with_unit, channels.names, channels.units))


def state_names(design: Design) -> list[tuple[str, str]]:
    """Each state's name and unit: those of a named sensor that reads it alone, or x1, x2, ..."""
    sensors, found = design.sensors, [(f"x{i + 1}", "") for i in range(design.state_count)]
    for row, name, unit in zip(design.plant.C, sensors.names, sensors.units, strict=True):
        if np.count_nonzero(row) == row.sum() == 1:
            state = int(row.argmax())
            found[state] = (name if "names" in sensors.model_fields_set else found[state][0], unit)
    return found


def state_labels(design: Design) -> list[str]:
    return [with_unit(*pair) for pair in state_names(design)]
