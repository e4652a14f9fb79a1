"""The exported component beside ESPHome's own `pid`, built by ESPHome for its `host` platform.

make esphome && python benchmarks/esphome_room.py

One node holds three simulated rooms on a simulated clock. The design drives a relay in the first.
`pid` drives one in the second, with the same gains, window and sensor settings. In the third the
design has no window and is in f32, and drives a dimmer.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np
from scipy.signal import cont2discrete

import todkit
from todkit.certifier.export.header import c_sources
from todkit.certifier.export.library import library_files
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.output import write_files
from todkit.runtime.rounding.flashed import round_design

RELAY, PID, DIMMER, PLAIN_FILTERS = range(4)
HOUR = 3600

_HERE = Path(__file__).resolve().parent
ESPHOME = shutil.which("esphome", path=_HERE.parent / "build/esphome/bin") or "esphome"
ROOM = todkit.load_example("room")
_SPAN = float(ROOM.actuators.max[0] - ROOM.actuators.min[0])

Event = tuple[float, str, float]
"""A second, a word of esphome_room.h, and its number."""


@dataclass(frozen=True)
class Room:
    """A row for each minute."""

    time: Array
    temperature: Array
    power: Array
    target: Array
    outside: Array

    def during(self, first_hour: float, last_hour: float) -> "Room":
        chosen = (self.time >= first_hour * HOUR) & (self.time < last_hour * HOUR)
        return Room(*(column[chosen] for column in vars(self).values()))

    @property
    def error(self) -> Array:
        return self.temperature - self.target


@dataclass(frozen=True)
class Sensor:
    """Rows of a time and a reading."""

    looks: Array
    reports: Array

    @property
    def longest_silence(self) -> float:
        return float(np.diff(self.reports[:, 0]).max())

    @property
    def largest_unreported_change(self) -> float:
        latest = np.searchsorted(self.reports[:, 0], self.looks[:, 0], "right") - 1
        return float(np.abs(self.looks[:, 1] - self.reports[latest, 1]).max())


def export(design: Design, folder: Path) -> dict[str, str]:
    """The library that `certify -o` writes, without the wait for its certificate."""
    flashed = round_design(design)
    files = c_sources(flashed) | library_files(flashed)
    write_files({folder / path: text for path, text in files.items()})
    return files


def build(folder: Path) -> Path:
    """The node's program. Its sensors have the settings of the exported example."""
    example = export(ROOM, folder / "relay")[f"esphome/{ROOM.name}.yaml"]
    dimmer = ROOM.replace(name="dimmer", actuators={"window": None}, target={"format": "f32"})
    export(dimmer, folder / "dimmer")
    template = jinja2.Template((_HERE / "esphome_room.yaml.j2").read_text(), trim_blocks=True)
    (settings,) = re.findall(r"(?ms)^    update_interval:.*?heartbeat: \w+", example)
    header = str(_HERE / "esphome_room.h")
    text = template.render(design=ROOM, span=_SPAN, settings=settings, rooms_header=header)
    (folder / "rooms.yaml").write_text(text)
    _run(folder, ESPHOME, "compile", "--only-generate", "rooms.yaml")

    # ESPHome's own build would download its compiler. A precompiled header saves time.
    source = folder / ".esphome/build/rooms/src"
    compiler = ("g++", "-std=gnu++20", "-O0", "-DUSE_HOST", "-fno-exceptions", "-I", source)
    (folder / "core.h").write_text('#include "esphome/core/application.h"\n')
    _run(folder, *compiler, "core.h")
    sources = sorted(source.rglob("*.cpp"))
    wraps = "-Wl,--wrap=clock_gettime,--wrap=select,--wrap=_ZN7esphome13random_uint32Ev"
    _run(folder, *compiler, "-include", "core.h", *sources, wraps, "-o", "rooms")
    return folder / "rooms"


def run(
    program: Path, events: Iterable[Event], hours: float, home: Path
) -> tuple[list[Room], list[Sensor]]:
    """From cold. ESPHome keeps each climate's mode and target in `home`."""
    plant, sensors = ROOM.plant, ROOM.sensors
    A, B, C, *_ = cont2discrete((plant.A, plant.B * _SPAN, plant.C, np.zeros((1, 1))), 1.0)
    numbers = [len(A), round(plant.dead_time), sensors.offset[0], sensors.resolution[0]]
    numbers += [sensors.noise[0], *A.flat, *B.flat, *C.flat]
    script = [*sorted(events), (hours * HOUR, "end", 0)]
    given = [*map(str, numbers), *(f"{round(time)} {word} {value}" for time, word, value in script)]
    printed = _run(home, program, given="\n".join(given) + "\n")

    def table(word: str, number: int) -> Array:
        rows = re.findall(rf"(?m)^{word} {number} (.*)", printed)
        return np.array([row.split() for row in rows], dtype=np.float64)

    return (
        [Room(*table("room", i).T) for i in (RELAY, PID, DIMMER)],
        [Sensor(table("look", i), table("report", i)) for i in range(PLAIN_FILTERS + 1)],
    )


def scenario() -> list[Event]:
    """The design's: cold, then a change of the load or the target every 12 hours."""
    targets = [(time, "target", value) for time, value in ROOM.scenario.setpoints]
    return targets + [(time, "load", value / _SPAN) for time, value in ROOM.scenario.loads]


def settled_error(room: Room) -> float:
    """The worst in the last 3 hours before each change of the scenario."""
    return max(np.abs(room.during(end - 3, end).error).max() for end in (12, 24, 36, 48, 72))


def after_a_pause() -> list[Event]:
    return [(0, "target", 21), (24 * HOUR, "on", 0), (30 * HOUR, "on", 1)]


def _run(folder: Path, *command: str | Path, given: str = "") -> str:
    environment = os.environ | {"HOME": str(folder)}
    done = subprocess.run(
        command, cwd=folder, env=environment, input=given, capture_output=True, text=True
    )
    if done.returncode != 0:
        raise SystemExit(done.stdout + done.stderr)
    return done.stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        program = build(folder := Path(name))
        rooms, sensors = run(program, scenario(), 72, folder)
        paused, _ = run(program, after_a_pause(), 48, folder)
    print(
        "| Controller | Settled error, K | RMS error after 6 h, K | Overshoot from cold, K "
        "| After 6 h off, K | Reports a day |\n" + "|---" * 6 + "|"
    )
    for i, title in ((RELAY, "todkit"), (PID, "`pid`"), (DIMMER, "todkit, on a dimmer")):
        figures = (
            settled_error(rooms[i]),
            np.sqrt(np.mean(rooms[i].during(6, 72).error ** 2)),
            rooms[i].during(0, 12).error.max(),
            paused[i].during(30, 48).error.max(),
        )
        cells = (title, *(f"{figure:.2f}" for figure in figures), len(sensors[i].reports) // 3)
        print(f"| {' | '.join(map(str, cells))} |")
    for i, title in ((RELAY, "The exported settings"), (PLAIN_FILTERS, "Plain filters")):
        print(
            f"{title}: silent for up to {sensors[i].longest_silence:.0f} s, and on a change of up "
            f"to {sensors[i].largest_unreported_change:.2f} K"
        )


if __name__ == "__main__":
    main()
