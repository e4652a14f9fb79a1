"""The cost of one sample on each emulated core, beside a textbook loop in float.

Run: python benchmarks/footprint.py [CMSIS_DSP_FOLDER]

The folder adds that library's PID. PyPI has its sources: unpack what
`pip download --no-deps --no-binary cmsisdsp cmsisdsp` fetches.
"""

import re
import sys
from pathlib import Path

import numpy as np

from todkit.certifier.export.header import c_sources
from todkit.hil.boards.catalog import BOARDS, Board, find_board
from todkit.hil.footprint.measure import Footprint, measure_footprint
from todkit.hil.footprint.probe import Probe, open_probe
from todkit.hil.footprint.worst_inputs import Counts, Trial, longest_paths
from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.files.designs import load_example
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.progress import silent
from todkit.runtime.rounding.flashed import Flashed, round_design

SIZES = ((2, 1), (4, 2), (8, 4), (16, 8), (32, 16))


def footprint(design: Design, board: Board) -> Footprint:
    flashed = round_design(design)
    sources = c_sources(flashed)
    return measure_footprint(flashed, sources, board)


def textbook(design: Design, board: Board) -> Counts:
    """The same search on the baseline, whose outputs must be the kernel's up to rounding."""
    ideal = {"resolution": None}
    design = design.replace(target={"format": "f32"}, sensors=ideal, actuators=ideal)
    flashed = round_design(design)
    reach = flashed.tables.actuator_range
    gains = [design.sign * gain for gain in design.controller.gains]
    tables = [design.trigger.weight, design.trigger.deadband, *gains, reach]
    arrays = [f"(const float[]){{{', '.join(map(str, table.flat))}}}" for table in tables]
    levels = f"{design.trigger.lower}, {design.trigger.upper}"
    header = (
        f"#define SENSORS {design.sensor_count}\n#define ACTUATORS {design.actuator_count}\n"
        f"#define DESIGN {{SENSORS, ACTUATORS, {levels}, {', '.join(arrays)}}}\n"
    )
    source = Path(__file__).with_name("textbook_loop.c").read_text("utf-8")
    agreed = []
    with open_probe(source, {"textbook_design.h": header}, flashed.format, board) as probe:

        def step(trial: Trial) -> tuple[int, int, Array]:
            count = probe.sample(trial.reading)
            output = probe.values(probe.read("tod_probe_output"), design.actuator_count)
            agreed.append(np.allclose(output, trial.expected.output, atol=1e-3 * reach.min()))
            held = probe.values(probe.read("tod_probe_trigger"), design.sensor_count)
            return count, int.from_bytes(probe.read("tod_probe_sent"), "little"), held

        counts = longest_paths(flashed, step, silent)
    # Near a threshold the two may round to different sides.
    if np.mean(agreed) < 0.99:
        raise SystemExit("the textbook loop does not compute the kernel's law")
    return counts


def pid_header(flashed: Flashed) -> dict[str, str]:
    """The baselines' coefficients, in counts."""
    design, tables = flashed.design, flashed.tables
    pid, period = design.controller.pid, design.plant.period
    assert pid is not None
    assert design.antiwindup is not None
    scale = flashed.sensors.unit[0] / flashed.actuators.unit[0]
    numbers = {
        "KP": scale * pid.kp,
        "KI": scale * pid.ki * period,
        "KD": scale * pid.kd / (pid.filter + period),
        "UNFILTERED_KD": scale * pid.kd / period,
        "FADE": pid.filter / (pid.filter + period),
        "UNWIND": -design.antiwindup[0, 0],
        "OFFSET": tables.sensor_offset[0],
        "LOW": tables.actuator_low[0],
        "HIGH": tables.actuator_high[0],
    }
    lines = [f"#define {name} {float(a)!r}f\n" for name, a in numbers.items()]
    return {"textbook_design.h": "".join(lines)}


def worst_of_baseline(flashed: Flashed, probe: Probe) -> int:
    """The kernel's search, on a PID that has no trigger."""

    def step(trial: Trial) -> tuple[int, int, Array]:
        if trial.restart:
            probe.start()
        count = 0 if trial.target is None else probe.aim(trial.target)
        return count + probe.sample(trial.reading), trial.expected.sent, trial.expected.held[:1]

    return longest_paths(flashed, step, silent).worst


def textbook_pid(design: Design, board: Board) -> int:
    """The worst sample of a float PID. Given every reading, the kernel must agree with it."""
    flashed = round_design(design)
    source = Path(__file__).with_name("textbook_pid.c").read_text("utf-8")
    with open_probe(source, pid_header(flashed), flashed.format, board) as probe:
        worst = worst_of_baseline(flashed, probe)
        kernel = Kernel(round_design(design.replace(trigger={"lower": 0, "deadband": 0})))
        probe.start()
        for k in range(600):  # From cold, into saturation and out of it, and to a second target.
            target = flashed.raw_targets(200 if k < 400 else 205)
            reading = np.rint(np.array([810 - 710 * np.exp(-k / 60)]))
            kernel.setpoint(target)
            probe.aim(target)
            probe.sample(reading)
            output = probe.values(probe.read("tod_probe_output"), 1)
            if abs(output - kernel.step(reading).output) > 2:
                raise SystemExit("the textbook PID does not compute the kernel's law")
    return worst


def cmsis_pid(design: Design, board: Board, library: Path) -> int:
    """The worst sample of CMSIS-DSP's float PID, from the library's own headers."""
    flashed = round_design(design)
    headers = pid_header(flashed)
    for file in (library / "Include").rglob("*.h"):
        # The probes have one folder and no C library, and the PID calls none of it.
        text = file.read_text("utf-8", "replace").replace('#include "dsp/', '#include "')
        headers[file.name] = re.sub(r"#include <(string|math)\.h>", "", text)
    source = Path(__file__).with_name("cmsis_pid.c").read_text("utf-8")
    without_core = (
        "#define __GNUC_PYTHON__\n"  # The library's switch for builds without CMSIS-Core.
    )
    with open_probe(without_core + source, headers, flashed.format, board) as probe:
        worst = worst_of_baseline(flashed, probe)
        probe.start()
        for _ in range(100):  # A steady error of one count is worth kp, and ki for each sample.
            probe.sample(flashed.tables.sensor_offset - 1)
        pid, scale = design.controller.pid, flashed.sensors.unit[0] / flashed.actuators.unit[0]
        assert pid is not None
        output = int.from_bytes(probe.read("tod_probe_output"), "little", signed=True)
        if abs(output - scale * (pid.kp + 100 * pid.ki * design.plant.period)) > 1:
            raise SystemExit("the CMSIS-DSP PID does not have the design's gains")
    return worst


def sized(sensors: int, actuators: int) -> Design:
    """A scheduled q15 design with dense gains, and otherwise the reactor's settings."""
    rng = np.random.default_rng(sensors)
    gains = rng.uniform(0.5, 1, (2, actuators, sensors)) * rng.choice([-1, 1], sensors)
    plant = {"A": np.eye(sensors) / 2, "B": np.ones((sensors, actuators))}
    return Design(
        name="sized",
        plant={"time": "discrete", "period": 0.01, **plant},
        controller={"law": "scheduled", "feedback": "negative", "gains": [gains[0], 3 * gains[1]]},
        trigger={"lower": 0.05, "upper": 0.2, "deadband": 0.01},
        sensors={"resolution": 0.01, "range": 300},
        actuators={"resolution": 0.005, "range": 160},
        target={"format": "q15"},
    )


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def pid_table(library: Path | None) -> None:
    table(
        "One sample of the hotend's PID with its set point, beside the worst of two PIDs in float",
        *("Core", "Format", "Idle", "Worst", "Code", "RAM", "Stack", "Textbook", "CMSIS-DSP"),
    )
    hotend = load_example("hotend")
    for board in (board for board in BOARDS.values() if not board.hosted):
        cmsis = cmsis_pid(hotend, board, library) if library and "Cortex" in board.core else ""
        baselines = textbook_pid(hotend, board), cmsis
        for fmt in ("q15", "f32") if board.core == "Cortex-M4F" else ("q15",):
            found = footprint(hotend.replace(target={"format": fmt}), board)
            sizes = found.code_bytes, found.ram_bytes, found.stack_bytes
            row(f"{board.core}, {found.unit}", fmt, found.idle, found.worst, *sizes, *baselines)


def main() -> None:
    pid_table(Path(sys.argv[1]) if sys.argv[1:] else None)
    reactor = load_example("reactor-q15")
    table(
        "One sample of reactor-q15, trigger and law (sizes in bytes)",
        *("Core", "Format", "Idle", "After a message", "Worst", "Code", "RAM", "Stack"),
    )
    for board in (board for board in BOARDS.values() if not board.hosted):
        for fmt in ("q15", "q31", "f32"):
            found = footprint(reactor.replace(target={"format": fmt}), board)
            core = f"{board.core}, {found.unit}"
            sizes = found.code_bytes, found.ram_bytes, found.stack_bytes
            row(core, fmt, found.idle, found.after_message, found.worst, *sizes)
        counts = textbook(reactor, board)
        row(core, "textbook float", counts.idle, counts.after_message, counts.worst, "", "", "")
    table(
        "Growth on a Cortex-M0, q15, in instructions",
        *("Sensors", "Actuators", "Idle", "Worst", "Idle per sensor", "Worst per gain entry"),
    )
    for sensors, actuators in SIZES:
        found = footprint(sized(sensors, actuators), find_board("microbit"))
        shares = f"{found.idle / sensors:.0f}", f"{found.worst / (sensors * actuators):.0f}"
        row(sensors, actuators, found.idle, found.worst, *shares)


if __name__ == "__main__":
    main()
