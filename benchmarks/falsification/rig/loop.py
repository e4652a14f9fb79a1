"""c/loop.c, compiled with one design's exported files."""

import math
import subprocess
import tempfile
from dataclasses import dataclass, fields
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from cffi import FFI

from falsification.rig.statement import Plant, Statement
from todkit.certifier.certify import Certification
from todkit.runtime.arrays import Array
from todkit.runtime.can.timing import schedule

_SOURCES = Path(__file__).with_name("c")
_PLACES = 10
_PERIOD = 16 ** (_PLACES - 1)
"""In ticks."""
_TRACED = 600
_TO_GO_SAFE = 3
"""Samples that a link may take to pass on that a sensor has failed."""


@dataclass(frozen=True)
class Tactics:
    """c/api.h describes the fields."""

    plan: Array | None = None
    greed: Array | None = None
    wave: Array | None = None
    mix: int = -1
    burst: int = -1
    late: float = -1.0
    slow: float = -1.0
    whim: float = 0.0
    looks: int = 1
    chatter: bool = False
    outage: bool = False


@dataclass(frozen=True)
class Seen:
    """c/api.h describes the fields."""

    x: Array
    x_always: Array
    y_always: Array
    raw_reading: Array
    raw_output: Array
    state: Array
    last_x: Array
    norm: float
    samples: int
    lost: int
    reports: int
    flagged: int
    stuck: int
    uncovered: int
    z: Array
    working: Array
    good: npt.NDArray[np.bool_]


class Rig:
    """The plant is one of `plants`, and a "mix" is its index."""

    def __init__(self, stated: Statement, result: Certification, plants: list[Plant]) -> None:
        self._stated, flashed = stated, result.flashed
        self._states = len(flashed.tables.dynamics)
        self._library = _built(stated, result)
        sensors, actuators = stated.sensors, stated.actuators
        times = np.outer(16.0 ** np.arange(_PLACES), np.arange(16)).ravel() / _PERIOD
        self.sensor_unit = (
            flashed.sensors.unit if sensors.resolution is None else sensors.resolution
        )
        self.actuator_unit = (
            flashed.actuators.unit if actuators.resolution is None else actuators.resolution
        )
        skew, earliest, latest = 0.0, 0.0, float(stated.latency)
        if stated.bus == "can":  # its schedule is among the certificate's assumptions
            bus = schedule(flashed.design)
            seconds = bus.skew, bus.earliest_output, bus.latest_output
            skew, earliest, latest = (a / stated.period for a in seconds)
        self._arrays = _pointers(
            holds=[stated.holds(plant.model, np.minimum(times, 2)) for plant in plants],
            outputs=[plant.C for plant in plants],
            least_delay=[math.floor((plant.dead_time + earliest) * _PERIOD) for plant in plants],
            deadband=stated.deadband / self.sensor_unit * (1 + 1e-12),  # 0.3 / 0.1 is 3
            raw_safe=stated.safe / self.actuator_unit,
            sensor_offset=sensors.offset,
            sensor_unit=self.sensor_unit,
            noise=sensors.noise,
            wrap=sensors.wrap,
            wrap_from=np.where(np.isfinite(sensors.low), sensors.low, 0),
            actuator_offset=actuators.offset,
            actuator_unit=self.actuator_unit,
            varying=stated.varying,
        )
        numbers = {
            "mixes": len(plants),
            "timeout": stated.timeout + stated.max_lost + _TO_GO_SAFE,
            "max_lost": stated.max_lost,
            "whole_readings": sensors.resolution is not None or flashed.format.fixed,
            "jitter": math.floor((latest - earliest) * _PERIOD),
            "skew": math.floor(skew * _PERIOD),
            "shortest": math.ceil(stated.shortest * _PERIOD),
            "longest": math.floor(stated.longest * _PERIOD),
        }
        numbers |= {key: math.floor(time * _PERIOD) for key, time in stated.reports.items()}
        self._world = _ffi().new("world *", self._arrays | numbers)

    def start(self, x: Array, raw_target: Array, seed: int) -> bool:
        """False if the chips do not come up, or refuse the target."""
        return bool(self._library.start(self._world, list(x), list(raw_target), seed))

    def aim(self, raw_target: Array, from_controller: bool) -> bool:
        return bool(self._library.aim(list(raw_target), from_controller))

    def run(self, how: Tactics, samples: int, rest: Array, steady: Array, origin: Array) -> Seen:
        stated, ffi = self._stated, _ffi()
        n, ny, nu = stated.states, len(self.sensor_unit), len(self.actuator_unit)
        plan = np.zeros((1, n + self._states + nu + ny)) if how.plan is None else how.plan
        given = {field.name: getattr(how, field.name) for field in fields(how)}
        given |= _pointers(plan=plan, greed=how.greed, wave=how.wave, rest=rest, steady=steady)
        given |= {"length": len(plan), "looks": how.looks if stated.continuous else 1}
        found = ffi.new("seen *")
        sizes = {"x": n, "x_always": n, "y_always": ny, "raw_reading": ny, "raw_output": nu}
        pairs = {
            name: np.frombuffer(ffi.buffer(getattr(found, name))).reshape(2, -1)[:, :size]
            for name, size in sizes.items()
        }
        for pair in pairs.values():
            pair[0], pair[1] = np.inf, -np.inf
        trace = np.empty((min(samples, _TRACED), len(rest) + len(stated.followers) + 1))
        rows = ffi.from_buffer("double[]", trace)
        self._library.run(
            ffi.new("tactics *", given), samples, list(origin), found, rows, len(trace)
        )
        return Seen(
            **{name: pair.copy() for name, pair in pairs.items()},
            state=np.array(list(found.state)[: self._states]),
            last_x=np.array(list(found.last_x)[:n]),
            norm=found.norm,
            samples=samples,
            **{
                key: getattr(found, key)
                for key in ("lost", "reports", "flagged", "stuck", "uncovered")
            },
            z=trace[:, : len(rest)],
            working=trace[:, len(rest) : -1],
            good=trace[:, -1] > 0,
        )


@cache
def _ffi() -> Any:
    ffi = FFI()
    ffi.cdef((_SOURCES / "api.h").read_text())
    return ffi


def _pointers(**arrays: Any) -> dict[str, Any]:
    ffi = _ffi()
    return {
        name: ffi.NULL if a is None else ffi.from_buffer("double[]", np.array(a, float, order="C"))
        for name, a in arrays.items()
    }


def _built(stated: Statement, result: Certification) -> Any:
    design, fmt = result.flashed.design, result.flashed.format
    can = stated.bus == "can"
    nodes = (len(set(design.sensors.node)) or design.sensor_count) * can
    linked = stated.bus == "serial" and (stated.max_lost or stated.latency)
    predicts, states = design.trigger.hold == "model", len(result.flashed.tables.dynamics)
    chips = "serial" if linked else stated.bus if can or stated.reports else "one_chip"
    macros = {
        "HEADER": f'"{design.name}.h"',
        "CHIPS": f'"{chips}.h"',
        "ID(name)": f"{design.name}_##name",
        "STATES": stated.states,
        "SENSORS": len(stated.sensors.offset),
        "ACTUATORS": len(stated.actuators.offset),
        "LOADS": len(stated.varying),
        "TARGETS": len(stated.followers),
        "HISTORY": stated.history,
        "INPUT_DELAY": stated.input_delay,
        "CONTROLLER_STATES": states,
        "PREDICTS": int(predicts),
        "NODES": nodes,
        "REPORTS": int(bool(stated.reports)),
        "RELAY": int(stated.window > 0),
        "LOAD_CHANGES": int(stated.continuous and stated.varying.any()),
        "WHOLE_OUTPUTS": int(result.flashed.actuators.whole),
        "FIXED": int(fmt.fixed),
        "LARGEST": 2 ** (fmt.bits - 1) - 1 if fmt.fixed else float(np.finfo(fmt.dtype.name).max),
    }
    defines = tuple(f"-D{name}={value}" for name, value in macros.items())
    return _compiled(tuple(result.sources.items()), defines)


@lru_cache(maxsize=32)
def _compiled(sources: tuple[tuple[str, str], ...], defines: tuple[str, ...]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources:
            Path(folder, name).write_text(text)
        command = ["cc", "-std=c99", "-Og", "-fPIC", "-shared", "-Wl,-Bsymbolic", f"-I{folder}"]
        command += [*defines, str(_SOURCES / "loop.c"), "-lm", "-o", f"{folder}/loop.so"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"the exported files do not compile: {done.stderr}")
        return _ffi().dlopen(f"{folder}/loop.so")
