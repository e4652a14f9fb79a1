"""The sensor's and the controller's firmware in the loop, with the harness as the line."""

from collections.abc import Mapping
from contextlib import ExitStack

from todkit.hil.harness.clocks import choose_clocks
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.result import HilResult
from todkit.hil.harness.run import Run
from todkit.hil.serial.loop import Loop
from todkit.hil.serial.timed_loop import OneChipLoop, TimedLoop, TwoChipLoop
from todkit.hil.wire.frames import encode
from todkit.hil.wire.network import Network
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.rounding.flashed import Flashed


class SerialRun(Run):
    """The run has time in it if `drift` or `phase` is given, or if the design states a latency or
    a drift."""

    _with_time: type[TimedLoop] = TwoChipLoop

    @staticmethod
    def image_keeps_time(design: Design) -> bool | None:
        return bool(design.link.latency or design.link.drift) or None

    def _check(self) -> None:
        super()._check()
        self._clocks = choose_clocks(self.design, self.drift, self.phase, self.seed)

    def run(
        self, flashed: Flashed, sources: Mapping[str, str], guarantee: Guarantee | None
    ) -> HilResult:
        design, clocks = flashed.design, self._clocks
        plant = SimulatedPlant(flashed, self.corner, self.seed)
        network = Network(self.faults, self.seed, design.link.max_lost)
        keeps_time = clocks is not None and self._with_time is TwoChipLoop
        with ExitStack() as cleanup:
            devices, runners = self._connect(cleanup, flashed, sources, keeps_time)
            parts = (flashed, (devices[0], devices[-1]), plant, network, guarantee, self.setter)
            loop = (
                self._with_time(*parts, clocks=clocks, seed=self.seed) if clocks else Loop(*parts)
            )
            shared = self._drive(loop, clocks)
        every_reading = bytes(1 + design.sensor_count * flashed.format.dtype.itemsize)
        return HilResult(
            **shared,
            ran=runners,
            faults=dict(sorted(network.injected.items())),
            frames=network.frames,
            wire_bytes=network.bytes,
            periodic_bytes=self.length * len(encode(every_reading, 0)),
            retries=sum(device.link.retries for device in devices),
        )


class OneChipRun(SerialRun):
    """With no link, the same firmware runs both roles on one clock."""

    _with_time = OneChipLoop

    @staticmethod
    def image_keeps_time(design: Design) -> None:
        return None

    def _check(self) -> None:
        super()._check()
        if (self.drift, self.phase) != (None, None):
            raise TodkitError('drift and phase are between two chips, but link.bus is "none"')
