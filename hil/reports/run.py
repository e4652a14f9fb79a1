"""The controller's firmware in the loop with sensors that only report."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from todkit.hil.harness.clocks import choose_clocks
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.result import HilResult
from todkit.hil.harness.run import Run
from todkit.hil.reports.loop import ReportsLoop
from todkit.hil.reports.radio import Radio
from todkit.runtime.errors import TodkitError
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.rounding.flashed import Flashed

_DAY = 86_400


@dataclass(frozen=True, kw_only=True)
class ReportsResult(HilResult):
    """`transmissions` counts every report, heartbeats too, and `wire_bytes` their readings."""

    _recovery_bound = math.inf  # nothing asks for a report again, so only the next one mends a loss

    reports_per_day: float
    wrong_status: int
    """The controller ran past `link.timeout`, or was in doubt though all came as stated."""

    @property
    def problems(self) -> tuple[str, ...]:
        wrong = f"in {self.wrong_status} samples the controller misjudged the sensors' silence"
        return (*super().problems, *[wrong] * bool(self.wrong_status))

    def traffic(self) -> list[tuple[str, str]]:
        lines = [
            ("reports", f"{self.reports_per_day:,.1f} a day; {self.safe_samples:,} samples safe")
        ]
        return [("models", "the sensors are simulated")] * (len(self.ran) == 1) + lines


class ReportsRun(Run):
    """One chip is the controller. With two, the first runs the kernel's reporter."""

    def _check(self) -> None:
        super()._check()
        if self.faults.corrupt:
            raise TodkitError(
                "a report is a plain number, which the radio must deliver whole or not at all; "
                "use drop in the place of corrupt"
            )
        clocks = choose_clocks(self.design, self.drift, self.phase, self.seed)
        clocks = clocks or choose_clocks(self.design, 0.0, None, self.seed)
        assert clocks is not None
        self._clocks = clocks

    def run(
        self, flashed: Flashed, sources: Mapping[str, str], guarantee: Guarantee | None
    ) -> ReportsResult:
        plant = SimulatedPlant(flashed, self.corner, self.seed)
        radio = Radio(flashed.design, self.faults, self.seed)
        with ExitStack() as cleanup:
            devices, runners = self._connect(cleanup, flashed, sources, alone="controller")
            loop = ReportsLoop([*devices], plant, radio, guarantee, self._clocks)
            shared = self._drive(loop)
        reports, each = sum(radio.sent), flashed.format.dtype.itemsize
        shared["transmissions"] = reports
        return ReportsResult(
            **shared,
            ran=runners,
            faults=dict(sorted(radio.injected.items())),
            frames={"report": reports},
            wire_bytes={"report": reports * each},
            periodic_bytes=loop.looks * each,
            retries=sum(device.link.retries for device in devices),
            reports_per_day=reports * _DAY / (self.length * loop.period),
            wrong_status=loop.wrong_status,
        )
