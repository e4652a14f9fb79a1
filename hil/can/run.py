"""The nodes and the controller in the loop with the simulated plant, on a model of the bus."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

from todkit.hil.boards.catalog import find_board
from todkit.hil.boards.emulators import check_runnable
from todkit.hil.can.candump import check_log_path, open_log
from todkit.hil.can.loop import CanLoop
from todkit.hil.can.rig import Conditions, build_uno, open_rig
from todkit.hil.harness.clocks import choose_clocks
from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.result import HilResult, Runner
from todkit.hil.harness.run import Run
from todkit.runtime.can.block import can_block
from todkit.runtime.can.timing import check_timing
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.rounding.flashed import Flashed

MOST_FOREIGN_LOAD = 0.9

_KINDS = ("reading", "status", "confirm", "call", "hello", "target")


@dataclass(frozen=True, kw_only=True)
class CanResult(HilResult):
    """`transmissions` counts every reading on the bus, refreshes too. `frames` and `wire_bytes`
    (data bytes) are by kind: reading, status, confirm, call, hello, target."""

    bus_bits: int
    """Every bit on the bus, with stuffing, gaps and error frames."""
    periodic_bus_bits: int
    """The same if each node sent its bare readings in each sample, and nothing else."""
    foreign_bits: int
    """The part of both that other senders' frames took."""
    bus_load: float
    """The share of the time that `bus_bits` took."""
    nodes: tuple[str, ...]
    named: Mapping[str, tuple[str, ...]]
    """The nodes that the controller found `missing`, `restarted` or `foreign`."""
    modelled: str
    """What was a model, and no real part."""
    off_schedule: int
    """A chip was late to read, to take a frame or to apply u, and no fault or drift explains it."""

    @property
    def problems(self) -> tuple[str, ...]:
        late = (
            f"{self.off_schedule} samples were not on time: a chip is too slow. Raise link.work, "
            "or lower link.bitrate if its buffers overflow"
        )
        return (*super().problems, *[late] * bool(self.off_schedule))

    def traffic(self) -> list[tuple[str, str]]:
        own, periodic = (n - self.foreign_bits for n in (self.bus_bits, self.periodic_bus_bits))
        lines = [
            ("models", self.modelled),
            ("bus", f"{own:,} bits, {own / periodic:.1%} of periodic sending's {periodic:,}"),
            ("bus load", f"{self.bus_load:.1%}, with {self.foreign_bits:,} bits of other senders"),
        ]
        return lines + [(why, ", ".join(map(repr, who))) for why, who in self.named.items() if who]


class CanRun(Run):
    """Less urgent frames of other senders take `foreign_load` of the bus's time, and `log` gets
    every frame, as candump would write it."""

    @staticmethod
    def image_keeps_time(design: Design) -> NoReturn:
        raise TodkitError(
            "this image is for the harness on a serial port. For a CAN bus, `todkit certify -o` "
            "writes a sketch for the nodes and one for the controller"
        )

    def _check(self) -> None:
        share, log = self.foreign_load, self.log
        if self.ports or self.realtime:
            raise TodkitError(
                f"{'a port' if self.ports else 'realtime'} cannot be used with a CAN bus, which "
                "runs as a model in its own time. `todkit listen` checks a real bus"
            )
        names = {find_board(name).name for name in self.boards}
        if names not in (set(), {"loopback"}, {"uno"}):
            raise TodkitError(
                "a CAN bus runs on the loopback, or on an emulated uno for every node and the "
                f"controller, not on {' and '.join(self.boards)}"
            )
        self._emulated = names == {"uno"}
        if self._emulated:
            check_runnable(find_board("uno"))
        if not (isinstance(share, Real) and 0 <= float(share) <= MOST_FOREIGN_LOAD):
            raise TodkitError(
                f"foreign_load is {share!r}; it must be a share of the bus's time, from 0 to "
                f"{MOST_FOREIGN_LOAD} (50% is 0.5)"
            )
        if log is not None:
            check_log_path(log)
            if self.trace is not None and self.trace.resolve() == log.resolve():
                raise TodkitError(f"the trace and the log cannot both go to {log}")

    def run(
        self, flashed: Flashed, sources: Mapping[str, str], guarantee: Guarantee | None
    ) -> CanResult:
        design, emulated = flashed.design, self._emulated
        check_timing(design)
        clocks = choose_clocks(design, self.drift, self.phase, self.seed)
        assert clocks is not None  # the latency is above 0
        share, logs = float(self.foreign_load), self.log is not None
        conditions = Conditions(self.faults, self.seed, share, clocks.error, clocks.phase, logs)
        names, board = can_block(design).node_names, "uno" if emulated else "loopback"
        self.progress(f"building for {board}", 0.0)
        images = _images(flashed, sources, len(names)) if emulated else []
        plant = SimulatedPlant(flashed, self.corner, self.seed)
        with ExitStack() as cleanup:
            rig = cleanup.enter_context(open_rig(flashed, sources, conditions, images))
            log = None if self.log is None else cleanup.enter_context(open_log(self.log))
            loop = CanLoop(rig, plant, guarantee, log, clock_error=clocks.error, setter=self.setter)
            shared = self._drive(loop, clocks)
        shared["transmissions"] = loop.frames["reading"]

        report = rig.report
        bus_bits = report.loop_bits + report.foreign_bits
        del loop.injected["ongoing"], loop.injected["late"]
        return CanResult(
            **shared,
            ran=tuple(
                Runner(
                    "sensor" if chip < len(names) else "controller",
                    "emulator" if emulated else "host",
                    board,
                    loop.self_tests.get(chip, False),
                )
                for chip in range(len(names) + 1)
            ),
            faults=dict(sorted(loop.injected.items())),
            frames={kind: loop.frames[kind] for kind in _KINDS},
            wire_bytes={kind: loop.bytes[kind] for kind in _KINDS},
            periodic_bytes=self.length * design.sensor_count * flashed.format.dtype.itemsize,
            retries=0,
            bus_bits=bus_bits,
            periodic_bus_bits=report.periodic_bits + report.foreign_bits,
            foreign_bits=report.foreign_bits,
            bus_load=bus_bits / design.link.bitrate / loop.seconds,
            nodes=names,
            named={
                cause: tuple(name for n, name in enumerate(names) if mask >> n & 1)
                for cause, mask in loop.named.items()
            },
            off_schedule=loop.off_schedule,
            modelled="the bus and each MCP2515 are models" if emulated else "the bus is a model",
        )


def run_can(
    flashed: Flashed, sources: Mapping[str, str], *, guarantee: Guarantee | None, **options: Any
) -> CanResult:
    """Run firmware built from `sources`, certified or not, with the options of a `Run`."""
    return CanRun(design=flashed.design, **options).run(flashed, sources, guarantee)


def _images(flashed: Flashed, sources: Mapping[str, str], nodes: int) -> list[bytes]:
    name = f"{flashed.design.name}-uno.bin"
    node, controller = (build_uno(flashed, sources, node=which) for which in (True, False))
    return [node.files[name]] * nodes + [controller.files[name]]
