"""Step 1 of the proof, as a test of what the controller held against what the nodes read."""

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.can.roles import Controlled
from todkit.runtime.rounding.flashed import Flashed


def bound_holds(flashed: Flashed, reading: Array, step: Controlled, flagged: int = 0) -> bool:
    """|held - y| <= weight E |y| + deadband on each channel that is not `flagged`, and some channel
    is exact if E > lower. Floating point is allowed the roundings that the proof allows it."""
    tables, wrap = flashed.tables, flashed.sensors.wrap
    valid = np.array([not flagged >> i & 1 for i in range(len(reading))])
    y = reading - tables.sensor_offset - step.centre
    error = step.held - y
    blur: Array | float = 0.0
    if not flashed.format.fixed:
        blur = 2.0**-21 * (np.abs(reading) + np.abs(tables.sensor_offset) + np.abs(step.centre))
    if wrap.any():
        turn = np.where(wrap > 0, wrap, 1)
        y, error = (a - wrap * np.rint(a / turn) for a in (y, error))
        # Half a turn is as far one way as the other, but held and y must be on the same side.
        error = np.where(np.abs(np.abs(y) - wrap / 2) <= blur, error, step.held - y)
    allowed = tables.weight * (step.level * 2.0**-tables.level_shift) * np.abs(y) + tables.deadband
    slack = 1 + (1e-15 if flashed.format.fixed else 2.0**-21)
    within = np.abs(error) <= (allowed + blur) * slack
    # The end of the range that stands for a flagged reading may be what raised E.
    exact = step.level == tables.lower or ((np.abs(error) <= blur) | ~valid).any()
    return bool(tables.lower <= step.level <= tables.upper and within[valid].all() and exact)
