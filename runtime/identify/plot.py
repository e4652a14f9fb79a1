"""The log beside its model. Importing this loads matplotlib."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from todkit.runtime.identify.estimate import Estimate
from todkit.runtime.plots import canvas

_MOST_POINTS = 4000


def draw_fit(figure: Figure, estimate: Estimate) -> Figure:
    """The readings with the model and its tolerance, then the residual, then the input."""
    record, fit = estimate.record, estimate.fit
    every = len(record.times) // _MOST_POINTS + 1
    times, outputs = record.times[::every], record.outputs[::every]
    smooth = np.linspace(record.times[0], record.times[-1], _MOST_POINTS)
    shares = (estimate.tolerance.get(key, 0) for key in ("gain", "lags", "dead_time"))
    box = product(*((1 - share, 1, 1 + share) for share in shares))
    family = np.array([fit.outputs(smooth, *factors) for factors in box])
    input, output = (
        canvas.label(name) + f" ({canvas.label(unit)})" * bool(unit)
        for name, unit in zip(record.names, record.units, strict=True)
    )

    figure.set_figheight(6)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 1, 1))
    band = top.fill_between(
        smooth, family.min(0), family.max(0), color=canvas.BLUE, alpha=0.15, lw=0
    )
    dots = {"ls": "", "marker": ".", "ms": 3 if len(times) > 200 else 6, "color": canvas.GREY}
    (logged,) = top.plot(times, outputs, **dots)
    (model,) = top.plot(smooth, fit.outputs(smooth), color=canvas.BLUE, lw=1.2)
    canvas.legend(
        canvas.tidy(top, output), [(logged, "log"), (model, "model"), (band, "tolerance")]
    )
    middle.plot(times, outputs - fit.outputs(times), **dots)
    middle.axhline(0, color=canvas.BLUE, lw=0.8)
    canvas.tidy(middle, f"Residual: log less model, rms {estimate.rms:.3g}")
    steps = np.append(record.input_times[0], record.input_times)
    levels = np.append(fit.form.before, record.inputs)
    held = np.append(steps, max(steps[-1], smooth[-1])), np.append(levels, levels[-1])
    bottom.step(*held, where="post", color=canvas.AMBER, lw=1)
    canvas.tidy(bottom, input).set_xlabel("Seconds")
    return figure
