"""Other ways to decide what is sent: the paper's two, and the plain ones of `plain`."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy.typing as npt

from todkit.runtime.design import Design, Plant, StatedPlant
from todkit.runtime.progress import Progress, silent
from todkit.runtime.result import Result
from todkit.runtime.simulation.actual_plant import actual_plant
from todkit.runtime.simulation.closed_loop import (
    Rule,
    Surroundings,
    baseline_design,
    close_loop,
    flash_for,
    surround,
)
from todkit.runtime.simulation.linear import delayed, linear_loop, peak_gain
from todkit.runtime.simulation.loss_trace import LossTrace, lost_packets
from todkit.runtime.simulation.monte_carlo import Simulation, average, runs_and_threads, simulate
from todkit.runtime.simulation.plain import PlainSearch, probe_runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DELAY_STATES = 128
_WINS_BELOW = 0.99
"""The share of a design's packets or charge below which a baseline wins. Less is chance."""
_TASK = "Simulating the baselines"


@dataclass(frozen=True)
class Baselines(Result):
    gain: int
    """The index in `controller.gains` of the one gain that both use."""
    periodic: Simulation
    norm_triggered: Simulation
    norm_limit: float
    """The norm-triggered loop is stable for any `trigger.upper` below this."""
    slowest_periodic: Simulation | None = None
    periodic_interval: float | None = None
    """The slowest periodic sending with the design's own error, and its interval in seconds."""
    send_on_delta: Simulation | None = None
    delta: tuple[float, ...] = ()
    """Likewise plain send-on-delta, and each sensor's change. None where no setting matches."""
    verdict: tuple[str, ...] = ()
    """Which of those two needs fewer packets or less charge than the design, in sentences."""

    @property
    def plain(self) -> dict[str, Simulation]:
        found = {"slowest periodic": self.slowest_periodic, "send-on-delta": self.send_on_delta}
        return {name: run for name, run in found.items() if run is not None}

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
    loss_trace: LossTrace | None = None,
    gain: int | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Baselines:
    """Run the baselines from the starts, loads and losses that `simulate` draws with this seed.

    They use `controller.gains[gain]`. The default is the last, which an adaptive law takes when
    several sensors speak at once.
    """
    settings: dict[str, Any] = {
        "plant": plant,
        "corner": corner,
        "model_error": model_error,
        "disturbance": disturbance,
        "target": target,
        "load": load,
        "loss": loss,
        "latency": latency,
        "loss_trace": None if loss_trace is None else lost_packets(loss_trace),
    }

    def run(rule: Rule, before: float) -> Simulation:
        return simulate(
            design,
            runs=runs,
            seed=seed,
            rule=rule,
            gain=gain,
            threads=threads,
            progress=lambda _, done: progress(_TASK, before + done / 4),
            **settings,
        )

    periodic, norm_triggered = run("periodic", 0.0), run("norm", 0.25)
    index = (-1 if gain is None else gain) % len(design.controller.gains)
    found = Baselines(index, periodic, norm_triggered, norm_limit(design, gain))
    if design.link.kind.remote:
        around = surround(design, **settings)
        found = _with_plain(found, design, around, seed, *runs_and_threads(runs, threads))
    progress(_TASK, 1.0)
    return found


def _with_plain(
    found: Baselines, design: Design, around: Surroundings, seed: int, runs: int, threads: int
) -> Baselines:
    flashed = flash_for(design, "tod", None)
    own, probe = (
        average(close_loop(flashed, around, seed), count, threads)
        for count in (runs, probe_runs(runs))
    )
    if own.diverged:
        return found
    search = PlainSearch(baseline_design(design, found.gain), around, seed, threads, own, probe)
    rivals = {}
    if periodic := search.slowest_periodic():
        found = replace(found, periodic_interval=periodic[0], slowest_periodic=periodic[1])
        rivals[f"Sending every {periodic[0]:.6g} s"] = periodic[1]
    if on_delta := search.send_on_delta():
        found = replace(found, delta=tuple(on_delta[0].tolist()), send_on_delta=on_delta[1])
        changes = ", ".join(f"{delta:g}" for delta in dict.fromkeys(found.delta))
        rivals[f"Sending on a change of {changes}, with no heartbeat or timeout,"] = on_delta[1]
    wins = {name: _wins(rival, own) for name, rival in rivals.items()}
    verdict = tuple(
        f"{name} gave the same error here with {' and '.join(how)} than this design. It has no "
        "certificate."
        for name, how in wins.items()
        if how
    )
    return replace(found, verdict=verdict)


def _wins(rival: Simulation, own: Simulation) -> list[str]:
    """A sensor that wakes less often may live longer, even if it sends more."""
    found, share = [], rival.packets_up / max(own.packets_up + own.packets_down, 1)
    if share < _WINS_BELOW:
        found.append(f"{1 - share:.0%} fewer packets")
    if own.battery_days and own.battery_days < _WINS_BELOW * (life := rival.battery_days or 0):
        found.append(f"{life / own.battery_days - 1:.0%} more battery life")
    return found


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
