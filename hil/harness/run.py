"""What a run of the harness does on every kind of link: check its options, step, and add up."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np

from todkit.hil.boards.build import build_firmware
from todkit.hil.boards.catalog import compiler_command, find_board
from todkit.hil.boards.emulators import check_runnable, launch
from todkit.hil.harness.clocks import Clocks
from todkit.hil.harness.pace import Pace
from todkit.hil.harness.record import Record
from todkit.hil.harness.result import HilResult, Runner
from todkit.hil.harness.tally import Tally
from todkit.hil.harness.trace import check_trace_path, open_trace
from todkit.hil.harness.verdicts import Judge
from todkit.hil.wire.device import Device, Role
from todkit.hil.wire.faults import Faults
from todkit.hil.wire.serial_link import check_port, open_link
from todkit.runtime.arguments import whole_number
from todkit.runtime.design import Design
from todkit.runtime.design.limits import MAX_SAMPLES
from todkit.runtime.errors import TodkitError
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.progress import Progress, silent
from todkit.runtime.rounding.flashed import Flashed

# Seconds without an answer. A port's must outlast the boot loader of an Arduino, which resets when
# it is opened. An emulator may have to wait its turn on a busy computer.
_PORT_PATIENCE = 5.0
_EMULATOR_PATIENCE = 15.0

LOOPBACK = ("loopback",)
NO_FAULTS = Faults()

RoleName = Literal["sensor", "controller", "both"]


class ClosedLoop(Protocol):
    judge: Judge

    def step(self) -> Record: ...


@dataclass(kw_only=True)
class Run(ABC):
    """The options of `todkit.run_hil`. They are checked at once, ahead of any long work.

    Each kind of link has a subclass, which hil/links.py lists.
    """

    design: Design
    boards: Sequence[str] = LOOPBACK
    ports: Sequence[str] = ()
    baud: int = 115200
    samples: int | None = None
    faults: Faults = NO_FAULTS
    seed: int = 0
    realtime: bool = False
    trace: Path | None = None
    corner: int = 0
    drift: float | None = None
    phase: float | None = None
    set_on: str = "sensor"
    log: Path | None = None
    foreign_load: float = 0.0
    progress: Progress = silent

    def __post_init__(self) -> None:
        design = self.design
        samples = design.samples if self.samples is None else self.samples
        self.length = whole_number("samples", samples, 1, MAX_SAMPLES)
        self.corner = whole_number("corner", self.corner, 0, len(design.stated_plants) - 1)
        self.seed = whole_number("seed", self.seed, 0, 2**64 - 1)
        self.baud = whole_number("baud", self.baud, 1200, 100_000_000)
        if self.set_on not in ("sensor", "controller"):
            raise TodkitError(f"set_on is {self.set_on!r}; choose sensor or controller")
        if self.set_on == "controller" and not design.followers:
            raise TodkitError(
                "set_on says which chip is given the targets, but there is no [setpoint]"
            )
        self.setter = Role[self.set_on.upper()]
        if self.trace is not None:
            check_trace_path(self.trace)
        self._check()

    @abstractmethod
    def run(
        self, flashed: Flashed, sources: Mapping[str, str], guarantee: Guarantee | None
    ) -> HilResult:
        """Run the scenario, checking each sample against the host kernel and the `guarantee`."""

    @staticmethod
    def image_keeps_time(design: Design) -> bool | None:
        """Whether `todkit firmware`'s image must. None leaves that to the chip's free memory."""
        return None

    def _check(self) -> None:
        """Refuse what does not go with this kind of link. By default it runs on one or two chips
        behind serial ports."""
        boards, ports = self.boards, self.ports
        if self.log is not None or self.foreign_load:
            option = "foreign_load" if self.log is None else "log"
            raise TodkitError(
                f'{option} is for a CAN bus, but link.bus is "{self.design.link.kind.name}"'
            )
        if isinstance(boards, str) or isinstance(ports, str):
            raise TodkitError('boards and ports are lists of names, such as ["uno"]')
        if ports and tuple(boards) not in ((), LOOPBACK):
            raise TodkitError(
                "give boards to emulate or ports of real ones, not both: a port needs no board's "
                "name"
            )
        if not 1 <= len(ports or boards) <= 2:
            raise TodkitError(
                f"got {len(ports or boards)} {'ports' if ports else 'boards'}; give one for both "
                "roles, or two: the sensor's, then the controller's"
            )
        if len(set(ports)) < len(ports):
            raise TodkitError(f"{ports[0]} is given twice; give it once to run both roles on it")
        for port in ports:
            check_port(port)
        for name in () if ports else boards:
            check_runnable(find_board(name))
            compiler_command(find_board(name))

    def _connect(
        self,
        cleanup: ExitStack,
        flashed: Flashed,
        sources: Mapping[str, str],
        keeps_time: bool = False,
        alone: RoleName = "both",
    ) -> tuple[list[Device], tuple[Runner, ...]]:
        """Build and start what is to be emulated, then open and greet each chip. A single chip
        has the role `alone`."""
        places: list[tuple[Literal["host", "emulator", "port"], str, str]]
        places = [("port", port, port) for port in self.ports]
        if not self.ports:
            chosen, images = [find_board(name) for name in self.boards], {}
            for board in dict.fromkeys(chosen):
                self.progress(f"building for {board.name}", 0.0)
                images[board] = build_firmware(sources, flashed.design.name, board, keeps_time)
            for board in chosen:
                url = cleanup.enter_context(launch(images[board]))
                places.append(("host" if board.hosted else "emulator", board.name, url))
        roles: list[RoleName] = [alone] if len(places) == 1 else ["sensor", "controller"]
        patience = _PORT_PATIENCE if self.ports else _EMULATOR_PATIENCE
        devices, runners = [], []
        for role, (kind, name, url) in zip(roles, places, strict=True):
            label = {"host": "the loopback", "emulator": f"the emulated {name}"}.get(kind, name)
            self.progress(f"greeting {label}", 0.0)
            link = cleanup.enter_context(open_link(url, self.baud, label, patience))
            devices.append(Device(link, flashed))
            runners.append(Runner(role, kind, name, devices[-1].self_test_passed))
        return devices, tuple(runners)

    def _drive(self, loop: ClosedLoop, clocks: Clocks | None = None) -> dict[str, Any]:
        """Step the loop to its end. Returns the fields of `HilResult` that all links share."""
        plant, tally = loop.judge.plant, Tally()
        with ExitStack() as cleanup:
            trace = self.trace and open_trace(self.trace, plant.flashed, clocks is not None)
            write = trace and cleanup.enter_context(trace)
            # A plant that faults have let loose may overflow. Its readings are then flagged.
            cleanup.enter_context(np.errstate(all="ignore"))
            pace = Pace(self.design.plant.period) if self.realtime else None
            stride = 1 if self.realtime else min(self.length // 100 + 1, 200)
            for sample in range(self.length):
                if sample % stride == 0:
                    self.progress("running the loop", sample / self.length)
                record = loop.step()
                tally.add(record)
                if write:
                    write(sample, record)
                if pace:
                    pace.end_sample()
        self.progress("running the loop", 1.0)
        return {
            **tally.counts(loop.judge.causes),
            **plant.outcome(record.target),
            "overruns": pace.overruns if pace else None,
            "timing": tally.timing(clocks) if clocks else None,
        }
