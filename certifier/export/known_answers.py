"""Readings for the self-test at boot, and what the kernel on this machine makes of them."""

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import Flashed


def known_answers(flashed: Flashed) -> dict[str, Array]:
    """A short run through the trigger's three cases, a zero, saturation and a bad reading."""
    if flashed.version == 1:
        return _run(flashed, 1)
    # An actuator that works one way only, or a derivative, would saturate all through most runs.
    runs = [_run(flashed, sign * 8.0**-power) for power in range(3) for sign in (1, -1)]
    return max(runs, key=lambda run: len(np.unique(run["test_output"])))


def _run(flashed: Flashed, scale: float) -> dict[str, Array]:
    tables, fmt = flashed.tables, flashed.format
    count = flashed.design.sensor_count
    gain = np.abs(tables.gain[:, :, :count]) * 2.0 ** -tables.gain_shift[:, :, None]
    headroom = (tables.actuator_range[:, None] / np.maximum(gain, 1e-30)).min(axis=(0, 1))
    size = np.minimum(
        np.minimum(tables.sensor_range, headroom / count) / 2, 2e4 + 1e3 * tables.deadband
    )
    # Irregular values whose low bits are busy, the same on every machine.
    y = scale * size * (0.5 + 0.5 * (np.arange(1, count + 1) * 0.6180339887498949 % 1))
    y[1::2] *= -1
    step = tables.weight * 2.0**-tables.level_shift * np.abs(y)

    def nudged(start: Array, shares: dict[int, float]) -> Array:
        moved = start.copy()
        for i, share in shares.items():
            level = tables.lower + share * (tables.upper - tables.lower)
            moved[i] += np.sign(y[i]) * (tables.deadband[i] + level * step[i])
        return np.clip(moved, -tables.sensor_range, tables.sensor_range)

    rivals = nudged(y, {0: 0.4, count - 1: 0.9})
    deviations = [y, y, rivals, rivals, -y, 0 * y, tables.sensor_range, -tables.sensor_range]
    readings = np.array(deviations) + tables.sensor_offset
    targets = np.zeros((len(readings), 0))
    if flashed.version > 1:
        # The same run about a target at each end of its range, and one between them.
        shares = np.array([0, 0, 1, 1, 0.381966, 0.381966, 0, 0])[:, None]
        targets = fmt.nearest((1 - shares) * tables.target_min + shares * tables.target_max)
        working = targets - tables.sensor_offset[list(flashed.design.followers)]
        if not tables.slew.any() and targets.size:
            working = np.clip(working, tables.working_low, tables.working_high)
            readings += working @ (tables.rest * 2.0 ** -tables.rest_shift[:, None]).T
        readings = np.clip(readings, tables.sensor_min, tables.sensor_max)
    readings[-1, 0] = -(2 ** (fmt.bits - 1)) if fmt.fixed else 4 * np.abs(readings[-2:, 0]).max()
    readings = fmt.nearest(np.rint(readings) if flashed.sensors.whole else readings)
    kernel, samples = Kernel(flashed), []
    for target, reading in zip(targets, readings, strict=True):
        kernel.setpoint(target)
        samples.append(kernel.step(reading))
    return {
        "test_reading": readings,
        "test_sent": np.array([float(sample.sent) for sample in samples]),
        "test_output": np.array([sample.demand for sample in samples]) + 0.0,
        "test_target": targets,
    }
