"""From a logged test to a design that has been tried with the certifier."""

import io
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from todkit.certifier.certify import Certification, certified, certify, out_of_reach
from todkit.runtime.design import Design
from todkit.runtime.design.antiwindup import default_rate
from todkit.runtime.design.c_name import c_name
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import design_text
from todkit.runtime.identify import options
from todkit.runtime.identify.doubt import WIDE
from todkit.runtime.identify.estimate import Estimate, estimate
from todkit.runtime.identify.proposal import Hardware, Proposal
from todkit.runtime.identify.record import Record, read_record
from todkit.runtime.identify.rounding import digits
from todkit.runtime.output import MARK, check_replaceable, write_files
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.result import Result
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.tuning import PEAK_SENSITIVITY, Tuning, tune

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
Trial = Certification | None

_CAVEAT = (
    "A certificate is about the fitted family: every plant within plant.tolerance of this model. "
    "That your plant is one of them rests on one test. A fit is evidence, and not proof."
)
_GENTLER = 0.5
"""Of the kick, and of the peak sensitivity's excess over 1."""
_WITHIN_STEP = 0.45
"""Of the largest certified step. A step from one end of the targets to the other then fits."""
_SECONDS_FOR_A_TRIAL = 30


@dataclass(frozen=True)
class Identification(Result):
    """The model is gain exp(-dead_time s) over (T s + 1) for each lag, and over s if `integrating`.

    With `damping`, the two equal lags stand for T^2 s^2 + 2 damping T s + 1. docs/identify.md
    defines the other fields.
    """

    columns: dict[str, str]
    gain: float
    lags: tuple[float, ...]
    damping: float | None
    dead_time: float
    integrating: bool
    rms: float
    resolution: float
    noise: float
    tolerance: dict[str, float]
    period: float
    actuator: tuple[float, float]
    targets: tuple[float, float]
    pid: dict[str, float]
    peak_sensitivity: float
    status: str
    start_box_inside: bool | None
    guessed: tuple[str, ...]
    notes: tuple[str, ...]
    file: str | None
    design: Design = field(repr=False)
    certification: Certification = field(repr=False)
    estimate: Estimate = field(repr=False)

    def plot(self) -> "Figure":
        """The log, the model with its tolerance as a band, the residual and the input."""
        from todkit.runtime.identify.plot import draw_fit
        from todkit.runtime.plots.canvas import new_figure

        return draw_fit(new_figure(), self.estimate)


def identify(
    log: PathLike,
    output: PathLike | None = None,
    *,
    time: str | int | None = None,
    time_unit: str | float | None = None,
    input: str | int | None = None,
    output_column: str | int | None = None,
    steps: str | Mapping[float, float] | Sequence[Sequence[float]] | None = None,
    input_before: float | None = None,
    output_before: float | None = None,
    actuator: Sequence[float] | None = None,
    targets: Sequence[float] | None = None,
    period: str | float | None = None,
    peak_sensitivity: float = PEAK_SENSITIVITY,
    reports: bool = False,
    window: str | float | None = None,
    plot: PathLike | None = None,
    example: bool = False,
    progress: Progress = silent,
) -> Identification:
    """Fit a model and its tolerance to a logged test, tune a PID, and write the design to `output`.

    `time`, `input` and `output_column` are each a heading, a number from 1 or an entity's id.
    `steps` stands for an input that was not logged. `input_before` and `output_before` are the
    equilibrium before the test. `actuator` and `targets` are each a least and a most. With
    `reports` the sensor only reports, and with `window` the actuator is a relay. With `example`,
    the log of a simulated heater is first written to `log`.
    """
    hardware = Hardware(
        options.ends("--actuator", actuator),
        options.ends("--targets", targets, may_meet=True),
        options.duration("--period", period),
        options.duration("--window", window),
        bool(reports),
    )
    if input is not None and steps is not None:
        raise TodkitError("--steps is for a log with no input, so it cannot go with --input")
    design_file, plot_file = _checked_paths(log, output, plot)
    if example:
        shipped = resources.files("todkit.runtime") / "examples" / "step.csv"
        write_files({Path(log): shipped.read_bytes()}, ours=rb"(?!)")
    progress("Reading the log", 0)
    record = read_record(
        Path(log),
        time=None if time is None else str(time),
        time_unit=options.duration("--time-unit", time_unit),
        input=None if input is None else str(input),
        output=None if output_column is None else str(output_column),
        steps=options.input_steps(steps),
        input_before=options.level("--input-before", input_before),
        actuator=hardware.actuator,
    )
    progress("Fitting", 0.2)
    found = estimate(record, options.level("--output-before", output_before), hardware.actuator)
    warn(*found.cautions)
    proposal = Proposal(_name(design_file or Path(log)), found, hardware)
    progress("Tuning and certifying", 0.5)
    proposal, tuning, verdict, remark = _tried(proposal, peak_sensitivity)
    warn(*remark, *tuning.design.warnings)
    result = _result(proposal, tuning, verdict, tuple(_hints(record, hardware)), design_file)
    files: dict[Path, str | bytes] = {}
    if design_file is not None:
        opening = (
            f"{MARK}; `todkit identify` may replace it while this line stays.",
            f"Fitted to {Path(log).name}, from {record.names[0]} to {record.names[1]}, with an rms "
            f"error of {result.rms:g}. Check each value that is marked as guessed.",
            *(_CAVEAT, *found.cautions, *remark),
        )
        remarks = {key: f"guessed: {why}" for key, why in proposal.guessed.items()}
        notes = [textwrap.fill(note, 98) for note in opening]
        files[design_file] = design_text(result.design, notes, remarks=remarks)
    if plot_file is not None:
        files[plot_file] = _picture(found, plot_file)
    write_files(files)
    return result


def _checked_paths(log: object, *outputs: PathLike | None) -> list[Path | None]:
    """The design's file and the plot's, refused now if they could not be written later."""
    if not isinstance(log, str | os.PathLike):
        raise TodkitError(f"log is the path of a file, not a {type(log).__name__}")
    paths = [None if each is None else Path(each) for each in outputs]
    if paths[1] is not None and paths[1].suffix.lower() not in (".png", ".svg"):
        raise TodkitError(f"--plot takes a file that ends in .png or .svg, not {paths[1].name}")
    given = [Path(log), *filter(None, paths)]
    if len({os.path.realpath(path) for path in given}) < len(given):
        raise TodkitError("the log, the design and the plot must be different files")
    for path in given[1:]:
        check_replaceable(path)
    return paths


def _name(path: Path) -> str:
    stem = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")[:40]
    try:
        return c_name(stem)
    except ValueError:
        return f"loop_{stem}".rstrip("_")


def _tunings(design: Design, peak: float) -> Iterator[Tuning]:
    """The best, then a PI, and then a gentler PI.

    A derivative would spike at each report, and cannot be matched to a plant that is barely known.
    """
    box, seen = design.plant.tolerance, list[object]()
    suits = not design.link.kind.reporting and (box is None or box.gain <= WIDE)
    for share, derivative in ((1, suits), (1, False), (_GENTLER, False)):
        gentler = max(1 + share * (peak - 1), min(peak, 1.1))
        try:
            tuning = tune(design, gentler, kick=share, derivative=derivative)
        except TodkitError:  # Some plants need the derivative.
            if not seen:
                raise
            return
        if (pid := tuning.design.controller.pid) not in seen:
            seen.append(pid)
            rate = digits(min(default_rate(tuning.design), 0.99 / design.plant.period), 3)
            unwinding = {"pid": {"antiwindup": rate}}  # Written out, so that the file is complete.
            yield replace(tuning, design=tuning.design.replace(controller=unwinding))


def _trials(proposal: Proposal, peak: float) -> Iterator[tuple[Proposal, Tuning, Trial]]:
    """Each tuning with its certificate, if it has one, for as long as another might do better."""
    for tuning in _tunings(proposal.design, peak):
        verdict = _trial(tuning)
        yield proposal, tuning, verdict
        if verdict is None and out_of_reach(round_design(tuning.design)):
            return
        # An integrator is proven only for steps up to some size, so guessed targets come nearer.
        if verdict is not None and verdict.setpoint_step and proposal.hardware.targets is None:
            nearer = proposal.within(_WITHIN_STEP * verdict.setpoint_step)
            tuning = replace(
                tuning, design=nearer.design.replace(controller=tuning.design.controller)
            )
            yield nearer, tuning, _trial(tuning)


def _trial(tuning: Tuning) -> Trial:
    return certified(round_design(tuning.design), polish=False, seconds=_SECONDS_FOR_A_TRIAL)


def _tried(proposal: Proposal, peak: float) -> tuple[Proposal, Tuning, Certification, list[str]]:
    """The first design that is certified from its start, or else the first of all."""
    tunings = []
    for adjusted, tuning, verdict in _trials(proposal, peak):
        tunings.append(tuning)
        if verdict is not None and verdict.start_box_inside:
            proposal = adjusted
            break
    else:
        tuning = tunings[0]
        verdict = certify(tuning.design, quick=True, seconds=_SECONDS_FOR_A_TRIAL, suggest=False)
    remarks = []
    if not verdict.start_box_inside:
        remarks.append(f"The design is not certified from its start. {verdict.reason}")
    elif tuning.load_error != tunings[0].load_error:
        remarks.append("The best tuning was not certified from its start, so this one is gentler.")
    if tuning.peak_sensitivity > peak:
        remarks.append(f"No PID was found that keeps the peak sensitivity within {peak:g}.")
    return proposal, tuning, verdict, remarks


def _hints(record: Record, hardware: Hardware) -> Iterator[str]:
    if record.on_change and not hardware.reports:
        yield (
            f"{record.names[1]} is logged only when it changes. If the sensor reports that way, as "
            "battery sensors do, add --reports."
        )
    if record.is_switched and hardware.window is None:
        yield (
            f"{record.names[0]} is only ever off or on. If it is a relay, give the time in which "
            'it may switch on once, as in --window "10 min".'
        )


def _result(
    proposal: Proposal,
    tuning: Tuning,
    verdict: Certification,
    notes: tuple[str, ...],
    file: Path | None,
) -> Identification:
    design, found, dynamics = tuning.design, proposal.estimate, proposal.dynamics
    pid = design.controller.pid
    assert pid is not None
    return Identification(
        columns=found.record.taken,
        gain=digits(found.fit.gain),
        lags=tuple(map(digits, dynamics.lags)),
        damping=dynamics.damping and digits(dynamics.damping),
        dead_time=design.plant.dead_time,
        integrating=dynamics.integrating,
        rms=digits(found.rms, 3),
        resolution=proposal.resolution,
        noise=found.noise,
        tolerance=found.tolerance,
        period=design.plant.period,
        actuator=(proposal.low, proposal.high),
        targets=proposal.targets,
        pid={key: getattr(pid, key) for key in ("kp", "ki", "kd", "filter", "antiwindup")},
        peak_sensitivity=digits(tuning.peak_sensitivity, 3),
        status=verdict.status,
        start_box_inside=verdict.start_box_inside,
        guessed=tuple(proposal.guessed),
        notes=notes,
        file=None if file is None else str(file),
        design=design,
        certification=verdict,
        estimate=found,
    )


def _picture(found: Estimate, path: Path) -> bytes:
    from matplotlib.figure import Figure

    from todkit.runtime.identify.plot import draw_fit
    from todkit.runtime.plots.canvas import WIDTH

    figure, picture = Figure((WIDTH, 3), layout="constrained"), io.BytesIO()
    kind = path.suffix.lower()[1:]
    draw_fit(figure, found).savefig(picture, format=kind, dpi=120, metadata={"Title": MARK})
    return picture.getvalue()
