"""What a design may state, but its author probably did not mean. Each finding is a sentence."""

from collections.abc import Iterator

import numpy as np

from todkit.runtime.design.c_name import name_warnings
from todkit.runtime.design.link import DesignTables
from todkit.runtime.design.plant import Corner, Plant

_VARIES = 1.02
"""The least ratio between two corners' values that counts as a range."""


def cautions(design: DesignTables) -> tuple[str, ...]:
    return (
        *name_warnings(design.name),
        *_about_plant(design.plant),
        *_about_controller(design),
        *_about_trigger_and_start(design),
    )


def _about_plant(plant: Plant) -> Iterator[str]:
    if plant.tolerance is not None and plant.tolerance.dead_time and not plant.dead_time:
        yield (
            "plant.tolerance.dead_time is a share of plant.dead_time, which is 0, so it covers "
            "nothing. For a dead time of up to D, give dead_time = D / 2 and a share of 1."
        )
    if plant.tolerance is None and _is_diagonal(plant):
        yield (
            "The corners change gain and lag only together, like the diagonal of a box. The "
            "certificate covers their mixes, and not the rest of the box, which may be unstable. "
            "If the two vary independently, give all four combinations as corners"
            + (", or plant.tolerance." if plant._has_lags else ".")
        )


def _is_diagonal(plant: Plant) -> bool:
    """Do gain and lag both vary, and the models leave two opposite corners of that box empty?"""
    if not plant.corners or not (plant._has_lags or plant.A.size == plant.B.size == 1):
        return False  # Larger matrices do not tell which of their entries are one parameter.
    models: list[Plant | Corner] = [plant, *plant.corners]
    with np.errstate(all="ignore"):
        points = np.log([_gain_and_lag(plant, model) for model in models])
    if not np.isfinite(points).all():
        return False
    # In a fixed ratio they stand for one parameter, such as a mass or a heat loss.
    spans = np.ptp([*points.T, points[:, 0] - points[:, 1]], axis=1)
    if spans.min() < np.log(_VARIES):
        return False
    place = 2 * (points - points.min(axis=0)) / spans[:2] - 1
    sides = np.sign(place.prod(axis=1))[(np.abs(place) > 0.5).all(axis=1)]
    return len(sides) > 1 and len(set(sides.tolist())) == 1


def _gain_and_lag(plant: Plant, model: Plant | Corner) -> tuple[float, float]:
    """The steady gain, or an integrator's slope, and the sum of the time constants."""
    if plant._has_lags and model.numerator is not None and model.denominator is not None:
        b, a = (np.trim_zeros(p, "b")[::-1] for p in (model.numerator, model.denominator))
        return abs(b[0] / a[0]), abs(a[1] / a[0]) if len(a) > 1 else 0.0
    change = model.A[0, 0] - (plant.time == "discrete")
    return abs(model.C[0, 0] * model.B[0, 0] / change), abs(1 / change)


def _about_controller(design: DesignTables) -> Iterator[str]:
    pids, dynamics, period = design.controller.pids, design.controller.dynamics, design.plant.period
    for name, pid in zip(design.sensors.names, pids, strict=False):
        for key in ("ki", "kd"):
            if np.sign(getattr(pid, key)) * np.sign(pid.kp) < 0:
                yield (
                    f"controller.pid.{key} ({getattr(pid, key):g}) and kp ({pid.kp:g}) have "
                    f"opposite signs{f' for {name!r}' * (len(pids) > 1)}, so they work against "
                    "each other. All gains are positive if more u raises y, and negative if it "
                    "lowers y."
                )
    if dynamics is not None and dynamics.time == "continuous":
        fastest = np.abs(np.linalg.eigvals(dynamics.A)).max()
        if fastest * period > 1:
            yield (
                f"The controller has a pole at {fastest:.3g} rad/s, too fast for a period of "
                f"{period:g} s: sampled with zero-order hold, it is not the controller that was "
                "designed. Give a discrete one (Tustin's method), or use a shorter period."
            )


def _about_trigger_and_start(design: DesignTables) -> Iterator[str]:
    if (share := design.trigger.lower * design.trigger.weight.max()) >= 1:
        yield (
            f"trigger.lower lets a held value be off by {share:.0%} of its reading. It is a "
            "share: 5% is 0.05."
        )
    start, offset = design.scenario.start[0], design.sensors.offset[0]
    stated = design.plant.is_transfer_function and "start" in design.scenario._stated
    if stated and start == offset != 0:
        yield (
            f"scenario.start counts from sensors.offset, so the run starts at {2 * start:g}. "
            f"To start at {start:g}, set it to 0."
        )
