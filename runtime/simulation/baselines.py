"""The paper's two baselines: periodic sending, and sending everything when the error is large."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy.typing as npt

from todkit.runtime.design import Design, Plant, StatedPlant
from todkit.runtime.progress import Progress, silent
from todkit.runtime.result import Result
from todkit.runtime.simulation.actual_plant import actual_plant
from todkit.runtime.simulation.closed_loop import Rule, baseline_design
from todkit.runtime.simulation.linear import delayed, linear_loop, peak_gain
from todkit.runtime.simulation.monte_carlo import Simulation, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DELAY_STATES = 128


@dataclass(frozen=True)
class Baselines(Result):
    gain: int
    """The index in `controller.gains` of the one gain that both use."""
    periodic: Simulation
    norm_triggered: Simulation
    norm_limit: float
    """The norm-triggered loop is stable for any `trigger.upper` below this."""

    @property
    def by_name(self) -> dict[str, Simulation]:
        return {"norm-triggered": self.norm_triggered, "periodic": self.periodic}

    def plot(self) -> "Figure":
        """Transmissions, cost and residual of both."""
        from todkit.runtime.plots import bars, canvas

        return bars.draw_simulations(canvas.new_figure(), self.by_name)


def simulate_baselines(
    design: Design,
    *,
    runs: int = 1000,
    seed: int = 0,
    plant: Plant | StatedPlant | None = None,
    corner: int = 0,
    model_error: float = 0.0,
    disturbance: npt.ArrayLike = 0.0,
    target: npt.ArrayLike | None = None,
    load: npt.ArrayLike | None = None,
    loss: float | None = None,
    latency: float | None = None,
    gain: int | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Baselines:
    """Run both baselines from the starts, loads and losses that `simulate` draws with this seed.

    They use `controller.gains[gain]`. The default is the last, which an adaptive law takes when
    several sensors speak at once.
    """

    def run(rule: Rule, before: float) -> Simulation:
        return simulate(
            design,
            runs=runs,
            seed=seed,
            plant=plant,
            corner=corner,
            model_error=model_error,
            disturbance=disturbance,
            target=target,
            load=load,
            loss=loss,
            latency=latency,
            rule=rule,
            gain=gain,
            threads=threads,
            progress=lambda _, done: progress("Simulating the baselines", before + done / 2),
        )

    periodic, norm_triggered = run("periodic", 0.0), run("norm", 0.5)
    index = (-1 if gain is None else gain) % len(design.controller.gains)
    return Baselines(index, periodic, norm_triggered, norm_limit(design, gain))


def norm_limit(design: Design, gain: int | None = None) -> float:
    """1 over the H-infinity norm from the held values' error to the weighted readings.

    By the small-gain theorem, the nominal loop is stable while |error| <= upper |weight y| with
    `upper` below this. It is 0 if the loop is unstable with no error. Unlike a certificate, it is
    computed in floating point, for the unrounded gain and a link without latency or loss.
    """
    single = baseline_design(design, gain)
    plant = delayed(actual_plant(single), most_states=_MOST_DELAY_STATES)
    loop = linear_loop(single, single.controller.gains[0], plant)
    peak = peak_gain(loop.A, loop.held, single.trigger.weight[:, None] * loop.C)
    return 1 / peak if peak > 0 else math.inf
