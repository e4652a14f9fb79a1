"""One run of the closed loop, sample by sample."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from todkit.runtime._native import ffi
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design, Plant, StatedPlant, expect_design
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.kernel import doubles
from todkit.runtime.result import Result
from todkit.runtime.simulation.budget import Budget
from todkit.runtime.simulation.closed_loop import Rule, close_loop, flash_for, surround
from todkit.runtime.simulation.loss_trace import LossTrace
from todkit.runtime.simulation.stages import Step, one_each, steps_of, worst_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BYTES = 2 << 30


@dataclass(frozen=True)
class Trajectory(Budget):
    """One row per sample, in plant units, as deviations from the operating point.

    A run that overflows ends at its last finite sample.
    """

    _derived = ("samples", "transmissions")

    design: Design = field(repr=False)
    time: Array = field(repr=False)
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    """The readings, with noise and rounding."""
    u: Array = field(repr=False)
    """The input that acts on the plant, as the sample ends, after saturation and delay."""
    level: Array = field(repr=False)
    """The paper's E, from `trigger.lower` to `trigger.upper`."""
    sent: npt.NDArray[np.bool_] = field(repr=False)
    """Which sensors spoke."""
    flagged: npt.NDArray[np.bool_] = field(repr=False)
    """Which readings were out of range."""
    saturated: bool
    diverged: bool
    target: Array = field(repr=False)
    """A column for each sensor that follows one, or for that of a PID or a transfer function."""
    load: Array = field(repr=False)
    """The steady loads."""
    error: Array = field(repr=False)
    """x minus the plant's equilibrium on the target. Without a target, x."""
    lost: npt.NDArray[np.bool_] = field(repr=False)
    """The samples in which no frame could arrive, or in which a report was lost."""
    overshoot: float | None = None
    settling_time: float | None = None
    """The largest of any change of target in `steps`. None if there are no steps."""
    steps: tuple[Step, ...] = ()
    safe: npt.NDArray[np.bool_] = field(repr=False, default_factory=lambda: np.zeros(0, dtype=bool))
    """The samples in which the controller gave the safe output."""

    def __str__(self) -> str:
        return "\n".join([Result.__str__(replace(self, steps=())), *map(str, self.steps)])

    @property
    def samples(self) -> int:
        return len(self.time)

    @property
    def transmissions(self) -> int:
        return int(self.sent.sum())

    def plot(self) -> "Figure":
        """The step or time responses, and a raster of which sensor spoke when."""
        from todkit.runtime.plots import canvas, run

        return (run.draw_steps if self.steps else run.draw_run)(canvas.new_figure(), self)


def trajectory(
    design: Design,
    *,
    start: npt.ArrayLike | None = None,
    seed: int = 0,
    plant: Plant | StatedPlant | None = None,
    corner: int = 0,
    model_error: float = 0.0,
    disturbance: npt.ArrayLike = 0.0,
    target: npt.ArrayLike | None = None,
    load: npt.ArrayLike | None = None,
    loss: float | None = None,
    latency: float | None = None,
    loss_trace: LossTrace | None = None,
    rule: Rule = "tod",
    gain: int | None = None,
) -> Trajectory:
    """Run the loop once from `start` (default: `scenario.start`). The rest is as in `simulate`."""
    expect_design(design)
    samples, states, sensors = design.samples, design.state_count, design.sensor_count
    flashed = flash_for(design, rule, gain)
    around = surround(
        design,
        start=design.scenario.start if start is None else one_each("start", start, states),
        plant=plant,
        corner=corner,
        model_error=model_error,
        disturbance=disturbance,
        target=target,
        load=load,
        loss=loss,
        latency=latency,
        loss_trace=loss_trace,
    )
    stages = around.stages
    widths = {"x": states, "y": sensors, "u": design.actuator_count, "level": 1}
    widths["error"] = states if stages.count else 0
    if (
        8 * samples * (sum(widths.values()) + len(stages.watched) + len(stages.varying))
        > _MAX_BYTES
    ):
        raise TodkitError(
            f"a trajectory of {samples:,} samples would take over {_MAX_BYTES >> 30} GB; "
            "shorten scenario.duration"
        )
    loop = close_loop(flashed, around, seed, rule)
    rows = {name: np.zeros((samples, width)) for name, width in widths.items()}
    masks = {
        name: np.zeros((samples, 1), dtype=np.uint32) for name in ("sent", "faults", "lost", "safe")
    }
    buffers = {name: doubles(array) for name, array in rows.items()}
    buffers |= {name: ffi.from_buffer("uint32_t[]", array) for name, array in masks.items()}
    (totals,) = loop.batches(1, 1, 1, ffi.new("host_trace *", buffers))
    targets = loads = np.zeros((samples, 0))
    if stages.count:
        targets = stages.each_sample(stages.target - design.sensors.offset[list(stages.watched)])
        loads = stages.each_sample(stages.load)
    with np.errstate(over="ignore"):
        y = rows["y"] * flashed.sensors.unit - design.sensors.offset
    finite = np.isfinite(rows["x"]).all(axis=1) & np.isfinite(y).all(axis=1)
    end = samples if finite.all() else int(finite.argmin())
    bits = np.uint32(1) << np.arange(sensors, dtype=np.uint32)
    return Trajectory(
        design=design,
        time=design.plant.period * np.arange(end, dtype=np.float64),
        x=rows["x"][:end],
        y=y[:end],
        u=rows["u"][:end],
        level=rows["level"][:end, 0] * flashed.thresholds.unit,
        sent=masks["sent"][:end] & bits != 0,
        flagged=masks["faults"][:end] & bits != 0,
        saturated=bool(totals.saturated),
        diverged=bool(totals.diverged),
        target=targets[:end],
        load=loads[:end],
        error=rows["error" if stages.count else "x"][:end],
        lost=masks["lost"][:end, 0] != 0,
        safe=masks["safe"][:end, 0] != 0,
        **loop.budget(loop.budget_sums(totals), 1),
        **worst_steps(steps_of(design, stages, loop.response_sums(totals), 1)),
    )
