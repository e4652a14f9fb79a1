"""What a user would do without todkit: the thriftiest plain sending that gives the same error.

Both rules send plain readings to the design's own law, and nothing is acknowledged. Each has one
setting, which is searched on a ladder of four rungs an octave.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.closed_loop import (
    LONGEST_SILENCE,
    Surroundings,
    close_loop,
    plain_design,
)
from todkit.runtime.simulation.monte_carlo import Simulation, average

SAME_ERROR = 1.05
"""Each measure of the error may be this many times the design's."""

_OCTAVE = 4
_OCTAVES = 12
"""How far a search goes from its first guess, either way."""
_PROBE_RUNS = 32


@dataclass(frozen=True)
class PlainSearch:
    """`design` is the one to match, with a single gain."""

    design: Design
    around: Surroundings
    seed: int
    threads: int
    own: Simulation
    own_probe: Simulation
    """The design's own result, over all runs and over the first `probe_runs`."""

    def slowest_periodic(self) -> tuple[float, Simulation] | None:
        """The longest interval with the same error, in seconds."""
        design = self.design
        longest = min(design.samples, LONGEST_SILENCE)
        ladder = sorted({round(2 ** (rung / _OCTAVE)) for rung in range(_OCTAVE * 14)})
        ladder = [every for every in ladder if every <= longest]
        equal = design.samples * design.sensor_count / max(self.own.transmissions, 1)
        guess = min(int(np.searchsorted(ladder, equal)), len(ladder) - 1)
        found = self._highest(
            lambda rung: plain_design(design, every=ladder[rung]), guess, range(len(ladder))
        )
        return found and (ladder[found[0]] * design.plant.period, found[1])

    def send_on_delta(self) -> tuple[Array, Simulation] | None:
        """The largest change to send on with the same error, for each sensor."""
        design, reach = self.design, _OCTAVE * _OCTAVES
        first = np.where(design.trigger.deadband > 0, design.trigger.deadband, self.own.residual)

        def delta(rung: int) -> Array:
            return np.array([float(f"{value * 2 ** (rung / _OCTAVE):.3g}") for value in first])

        found = self._highest(
            lambda rung: plain_design(design, delta=delta(rung)), 0, range(-reach, reach + 1)
        )
        return found and (delta(found[0]), found[1])

    def _highest(
        self, design_at: Callable[[int], Design], guess: int, rungs: range
    ) -> tuple[int, Simulation] | None:
        """A rung that has the same error over all runs, and whose next has not over a few."""

        @cache
        def matching(rung: int, runs: int) -> Simulation | None:
            try:
                flashed = round_design(design_at(rung))
            except TodkitError:  # The change to send on is wider than a sensor's range.
                return None
            result = average(close_loop(flashed, self.around, self.seed), runs, self.threads)
            wanted = self.own if runs == self.own.runs else self.own_probe
            return result if _has_same_error(result, wanted) else None

        # `good` has the same error, or is below the ladder. `bad` has not, or is above it.
        good, bad, rung = rungs.start - 1, rungs.stop, guess
        while bad - good > 1:
            good, bad = (rung, bad) if matching(rung, self.own_probe.runs) else (good, rung)
            if bad == rungs.stop:
                rung = min(good + _OCTAVE, bad - 1)
            elif good < rungs.start:
                rung = max(bad - max(_OCTAVE, guess - bad), rungs.start)
            else:
                rung = (good + bad) // 2
        for rung in range(good, max(good - _OCTAVE, rungs.start - 1), -1):
            if result := matching(rung, self.own.runs):
                return rung, result
        return None


def probe_runs(runs: int) -> int:
    return min(runs, _PROBE_RUNS)


def _errors(result: Simulation) -> tuple[float, ...]:
    """A run with targets has measures of all its time. `residual` sees only its end."""
    if result.worst_error is None or result.rms_error is None:
        return result.cost, result.residual
    return result.cost, result.worst_error, result.rms_error


def _has_same_error(result: Simulation, wanted: Simulation) -> bool:
    pairs = zip(_errors(result), _errors(wanted), strict=True)
    return not result.diverged and all(error <= SAME_ERROR * own for error, own in pairs)
