"""A bought sensor: it keeps the design's stated rule, and shares no code with the kernel."""

import math

from todkit.runtime.rounding.flashed import Flashed


class StatedSensors:
    """It answers as a `Device` in the sensor's role does. Readings are raw."""

    def __init__(self, flashed: Flashed) -> None:
        design, fmt = flashed.design, flashed.format
        # A change of exactly the deadband is none, though 0.1 / 0.01 is not exactly 10.
        self._change = design.trigger.deadband / flashed.sensors.unit * (1 + 1e-12)
        self._turn = flashed.sensors.wrap
        self._heartbeat = design.link.heartbeat_intervals
        self._no_reading = -fmt.most_counts - 1 if fmt.fixed else math.nan
        self._last: dict[int, tuple[float, int]] = {}
        """By sensor: its last report, and its looks since then."""

    def restart(self) -> None:
        self._last.clear()

    def due(self, sensor: int, reading: float) -> bool:
        last, looks = self._last.get(sensor, (reading, self._heartbeat))
        self._last[sensor] = last, looks + 1
        if not math.isfinite(reading) or reading == self._no_reading:
            return False
        change, turn = reading - last, self._turn[sensor]
        change = math.remainder(change, turn) if turn else change
        if abs(change) <= self._change[sensor] and looks + 1 < self._heartbeat:
            return False
        self._last[sensor] = reading, 0
        return True
