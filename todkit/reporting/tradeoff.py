"""The same design at other thresholds: what each sends, and what is proven of it."""

from dataclasses import dataclass
from typing import Literal

from todkit.certifier.certify import Certification, certified
from todkit.certifier.codesign.trials import Proof, error_gain, proof_of
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import Progress
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.monte_carlo import Simulation, simulate

Key = Literal["lower", "upper"]

_SHARES = {"lower": (0.2, 0.45, 0.7), "upper": (0.25, 0.5, 0.8, 1.2)}
"""Of the threshold at which proofs are estimated to end. Each costs a proof, and most near that
end. With several sensors or gains, the best proofs reach past the estimate."""
_NEAR = 1.25
"""A value within this factor of the design's own would add nothing."""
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
    """The threshold that varies. With one sensor and one gain, `upper` would change nothing."""
    own: float
    points: tuple[Point, ...]
    """By rising threshold, the design's own among them."""


def sweep(given: Certification, own: Simulation, progress: Progress) -> Tradeoff:
    """Upwards, until a value is not certified for the whole start box.

    The work is set by counts and never by the clock, so that a report can be repeated.
    """
    design = given.flashed.design
    key: Key = "lower" if design.sensor_count == len(design.controller.gains) == 1 else "upper"
    threshold = getattr(design.trigger, key)
    points = [Point(threshold, proof_of(given), own)]
    values = [v for v in _values(design, key) if not threshold / _NEAR < v < threshold * _NEAR]
    for index, value in enumerate(values):
        progress(f"Trying {key} = {value:g}", index / len(values))
        try:
            points.append(point_at(design, key, value, own.runs))
        except TodkitError:  # below `lower` or a breakpoint, or not to be held in the format
            continue
        if points[-1].proof.verdict != "inside":
            break
    return Tradeoff(key, threshold, tuple(sorted(points, key=lambda point: point.threshold)))


def point_at(design: Design, key: Key, value: float, runs: int) -> Point:
    changed = _with(design, key, value)
    proof = proof_of(certified(round_design(changed), polish=True))
    return Point(value, proof, simulate(changed, runs=runs))


def _values(design: Design, key: Key) -> list[float]:
    """With three digits, so that the value that is shown is the value that was tried."""
    probe = getattr(design.trigger, key) or _PROBE
    gain = error_gain(_with(design, key, probe))
    if gain is None:
        return []
    edge = 1 / max(gain / probe, design.trigger.weight.max() / _LARGEST_ERROR[key])
    return [float(f"{share * edge:.3g}") for share in _SHARES[key]]


def _with(design: Design, key: Key, value: float) -> Design:
    return design.replace(trigger={"upper": None, key: value})
