"""The commands for boards: `hil` and `firmware`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import todkit
from todkit.commands.options import Board, DesignFile, Seed, output_option
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress

if TYPE_CHECKING:
    from todkit.hil.harness.result import HilResult, Timing

_ROLES = {"both": "sensor and controller", "sensor": "sensor", "controller": "controller"}


def _fault(help: str) -> Any:
    return Option(help=help, rich_help_panel="Faults")


def hil(
    progress: Progress,
    design: DesignFile,
    board: Annotated[
        list[str] | None, Option(help="Emulate it. Twice: sensor, controller.")
    ] = None,
    port: Annotated[list[str] | None, Option(help="A pyserial device or URL. Also twice.")] = None,
    baud: Annotated[int, Option(help="Of a port.")] = 115200,
    samples: Annotated[int | None, Option(help="Default: the scenario's.")] = None,
    seed: Seed = 0,
    realtime: Annotated[bool, Option("--realtime", help="Pace at the period.")] = False,
    trace: Annotated[Path | None, Option(help="Write every sample to this CSV file.")] = None,
    corner: Annotated[
        int, Option(help="0 is the nominal plant; then its corners, then its tolerance's vertices.")
    ] = 0,
    drift: Annotated[
        float | None,
        Option(
            metavar="PPM",
            help="The controller's clock runs this much faster than the sensor's, and bytes take "
            "time. Default: the most that link.drift allows.",
        ),
    ] = None,
    phase: Annotated[
        float | None,
        Option(help="The controller starts this share of a period late. Default: any."),
    ] = None,
    set_on: Annotated[
        str, Option(help="Whose program sets the targets: sensor or controller.")
    ] = "sensor",
    log: Annotated[Path | None, Option(help="CAN: write the bus here, as candump would.")] = None,
    foreign_load: Annotated[
        float, Option(help="CAN: the share of the bus's time that less urgent frames take.")
    ] = 0.0,
    drop: Annotated[float, _fault("Chance that a frame is lost.")] = 0.0,
    corrupt: Annotated[float, _fault("Chance that a frame is damaged.")] = 0.0,
    duplicate: Annotated[float, _fault("Chance that a frame comes twice.")] = 0.0,
    delay: Annotated[float, _fault("Chance that a frame comes late.")] = 0.0,
    cut: Annotated[float, _fault("Chance, each sample, that the link is cut.")] = 0.0,
    burst: Annotated[float, _fault("Chance, each sample, of a burst of lost frames.")] = 0.0,
    reset_sensor: Annotated[float, _fault("Chance, each sample, of a sensor reset.")] = 0.0,
    reset_controller: Annotated[float, _fault("Likewise for the controller.")] = 0.0,
    longest_delay: Annotated[int, _fault("In samples.")] = 8,
    longest_cut: Annotated[int, _fault("In samples.")] = 20,
    longest_burst: Annotated[
        int | None, _fault("In samples. Default: link.max_lost, or 1.")
    ] = None,
) -> Answer:
    """Run the firmware against the simulated plant. The default is the loopback."""
    chances = (drop, corrupt, duplicate, delay, cut, reset_sensor, reset_controller)
    faults = todkit.Faults(*chances, longest_delay, longest_cut, burst, longest_burst)
    result = todkit.run_hil(
        todkit.load_design(design),
        board=board or (),
        port=port or (),
        baud=baud,
        samples=samples,
        faults=faults,
        seed=seed,
        realtime=realtime,
        trace=trace,
        corner=corner,
        drift=drift,
        phase=phase,
        set_on=set_on,
        log=log,
        foreign_load=foreign_load,
        progress=progress,
    )
    return Answer(result.as_dict(), describe_hil(result), result.passed)


def firmware(
    progress: Progress,
    design: DesignFile,
    board: Board,
    output: Annotated[Path, output_option("The folder for the image.")],
) -> Answer:
    """Build an image to flash."""
    result = todkit.firmware(todkit.load_design(design), board, output, progress=progress)
    return Answer(result.as_dict(), str(result))


def describe_hil(result: "HilResult") -> str:
    outside = ", ".join(f"{n:,} {cause}" for cause, n in result.outside_by_cause.items() if n)
    faults = ", ".join(f"{n:,} {kind}" for kind, n in result.faults.items() if n)
    trips = result.round_trips
    lines = [
        f"{'Passed' if result.passed else 'FAILED'}: {result.samples:,} samples, "
        f"{result.mismatches:,} mismatches, {result.transmissions:,} transmissions.",
        *(f"  ran on       {run.name} ({run.kind}), as {_ROLES[run.role]}" for run in result.ran),
        f"  certificate  {result.certified:,} samples within it, {result.breaches:,} breaches; "
        f"{result.outside:,} outside its assumptions" + (f" ({outside})" if outside else ""),
        *(f"  {heading:12} {text}" for heading, text in result.traffic()),
    ]
    if result.plant != "nominal":
        lines.append(f"  plant        {result.plant}")
    if result.final_error:
        errors = ", ".join(f"{error:+.3g}" for error in result.final_error)
        spans = zip(result.lowest_outputs, result.highest_outputs, strict=True)
        outputs = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in spans)
        lines.append(f"  target       {errors} from it at the end; outputs from {outputs}")
    if result.timing:
        lines.append(f"  clocks       {_describe_timing(result.timing)}")
    if faults:
        lines.append(f"  faults       {faults}; longest recovery {result.longest_recovery} samples")
    if result.overruns is not None:
        lines.append(
            f"  real time    {result.overruns:,} overruns; round trips: median "
            f"{1e3 * trips.median:.2f} ms, 99% {1e3 * trips.p99:.2f} ms, "
            f"longest {1e3 * trips.longest:.2f} ms"
        )
    return "\n".join([*lines, *result.problems])


def _describe_timing(timing: "Timing") -> str:
    clocks = f"{timing.drift:,.6g} ppm apart, phase {timing.phase:.2f}"
    if timing.samples_to_lock is None:
        return f"{clocks}; never locked"
    longest = timing.longest_latency
    return (
        f"{clocks}; locked after {timing.samples_to_lock:,} samples, then "
        f"{timing.safe_after_lock:,} safe and {timing.outside_after_lock:,} outside"
        + ("" if longest is None else f"; longest latency {1e3 * longest:.3g} ms")
    )
