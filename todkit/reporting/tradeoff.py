"""The same design at other thresholds: what each sends, and what is proven of it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from todkit.certifier.certify import Certification, certified
from todkit.certifier.codesign.reporters import in_counts
from todkit.certifier.codesign.trials import Proof, error_gain, proof_of
from todkit.certifier.search.difficulty import only_lower_counts
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import Progress
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.monte_carlo import Simulation, simulate

Key = Literal["lower", "upper", "deadband"]

_OTHER_ROWS = 2
"""Each costs about as much as the design's own certificate."""
_SHARES = {"lower": (0.65, 0.3, 0.12), "upper": (1.2, 0.6, 0.3, 0.15)}
"""Of the threshold at which proofs are estimated to end, the most telling first. With several
sensors or gains, the best proofs reach past the estimate."""
_DEADBAND_FACTORS = (2, 0.5, 4)
_NEAR = 1.25
"""A value within this factor of another row's would add nothing."""
_PROBE = 0.01
"""Stands in for a threshold of 0, at which the trigger makes no error to measure."""
_LARGEST_ERROR = {"lower": 0.75, "upper": 2.0}
"""As multiples of the reading. From a `lower` of 1, a held zero would never be replaced."""


@dataclass(frozen=True)
class Point:
    threshold: float
    proof: Proof
    simulation: Simulation


@dataclass(frozen=True)
class Tradeoff:
    key: Key
    """The threshold that varies. With one sensor and one gain, `upper` would change nothing. On
    the reports bus it is the largest deadband, and the others keep their ratio to it."""
    own: float
    points: tuple[Point, ...]
    """By rising threshold, the design's own among them."""


def sweep(given: Certification, own: Simulation, progress: Progress) -> Tradeoff:
    """The work is set by counts and never by the clock, so that a report can be repeated."""
    design = given.flashed.design
    key: Key = "lower" if only_lower_counts(design) else "upper"
    key = "deadband" if design.link.kind.reporting else key
    threshold = _threshold(design, key)
    points = [Point(threshold, proof_of(given), own)]
    for value in _values(design, key):
        near = any(value / _NEAR <= point.threshold <= value * _NEAR for point in points)
        if near or len(points) > _OTHER_ROWS:
            continue
        progress(f"Trying {key} = {value:g}", (len(points) - 1) / _OTHER_ROWS)
        with suppress(TodkitError):  # below `lower` or a breakpoint, or too large for the format
            changed = _with(design, key, value)
            proof = proof_of(certified(round_design(changed), polish=True))
            points.append(Point(value, proof, simulate(changed, runs=own.runs)))
    return Tradeoff(key, threshold, tuple(sorted(points, key=lambda point: point.threshold)))


def _values(design: Design, key: Key) -> list[float]:
    """With few digits, so that the value that is shown is the value that was tried."""
    if key == "deadband":
        return [
            float(in_counts(design, f * design.trigger.deadband).max()) for f in _DEADBAND_FACTORS
        ]
    probe = _threshold(design, key) or _PROBE
    gain = error_gain(_with(design, key, probe))
    if gain is None:
        return []
    edge = 1 / max(gain / probe, design.trigger.weight.max() / _LARGEST_ERROR[key])
    return [float(f"{share * edge:.3g}") for share in _SHARES[key]]


def _threshold(design: Design, key: Key) -> float:
    return float(np.max(getattr(design.trigger, key)))


def _with(design: Design, key: Key, value: float) -> Design:
    if key == "deadband":
        shares = design.trigger.deadband / _threshold(design, key)
        return design.replace(trigger={key: in_counts(design, value * shares)})
    return design.replace(trigger={"upper": None, key: value})
