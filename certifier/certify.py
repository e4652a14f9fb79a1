"""Certifying a design."""

import math
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from todkit.certifier.advice import suggestion as advice
from todkit.certifier.advice.diagnosis import (
    explain_failure,
    explain_shortfall,
    explain_success,
    explain_suggestion,
    explain_witness,
)
from todkit.certifier.advice.suggestion import Suggestion
from todkit.certifier.checker import wording
from todkit.certifier.checker.certificate import check_figures
from todkit.certifier.checker.claims import Proven
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.plant.enclosure import history_of
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.start import Starts
from todkit.certifier.document import certificate_text, figures_record
from todkit.certifier.provisos import broken_provisos
from todkit.certifier.search.failures import Kind, tried
from todkit.certifier.search.modelling import equilibrium_maps, floats
from todkit.certifier.search.plan import beyond_methods, plan, too_large
from todkit.certifier.search.stages import PRELIMINARIES, has_whole_proof, run
from todkit.certifier.search.state import Checked, Record, Search
from todkit.certifier.solver.program import Solver
from todkit.certifier.verify import digest
from todkit.runtime.design import Design
from todkit.runtime.errors import NotCertified, TodkitError
from todkit.runtime.guarantee import Guarantee
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.links import rules_of
from todkit.runtime.margins import margins
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.result import Result
from todkit.runtime.rounding.flashed import Flashed, round_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Certification(Result):
    """The proven figures are None unless the status is "certified". See docs/guarantees.md."""

    status: Literal["certified", "uncertifiable", "unproven"]
    reason: str
    """The verdict in plain words."""
    flashed: Flashed = field(repr=False)
    method: str | None = None
    solver: str | None = None
    decay_rate: float | None = None
    l2_gain: float | None = None
    ultimate_bound: float | None = None
    state_bounds: tuple[float, ...] | None = None
    start_region: tuple[float, ...] | None = None
    """Half-widths of the largest certified box of the start box's shape."""
    start_box_inside: bool | None = None
    guarantee: Guarantee | None = field(default=None, repr=False)
    certificate: str | None = field(default=None, repr=False)
    """The text of certificate.json, with the proofs or the witness."""
    sources: dict[str, str] = field(default_factory=dict, repr=False)
    """The header and the kernel by file name. Empty unless certified."""
    claim: str | None = None
    """In words: where the loop settles, and on what provisos. None for a plain regulator."""
    covered: str | None = None
    """One line on the plants, noise, loads and link that the figures hold for."""
    tracking_error: tuple[float, ...] | None = None
    setpoint_step: float | None = None
    """The largest covered jump of the target. None for any within its range."""
    first_step: float | None = None
    """With a slew: the farthest that the first target may be from the offset. None for any."""
    between_samples: tuple[float, ...] | None = None
    """`state_bounds` at all times, for a continuous plant."""
    readings_proven: bool | None = None
    """If False, the claims assume that no reading leaves its sensor's range on the way."""
    any_start: bool | None = None
    """Every start is covered, for as long as the readings stay in range."""
    time_constant: float | None = None
    """Of `decay_rate`, in seconds."""
    seconds_between_overruns: float | None = None
    """At the given `loss_rate`, the mean time between bursts longer than `link.max_lost`."""
    assumptions: tuple[str, ...] = field(default=(), repr=False)
    ultimate_bound_floor: float | None = None
    """Errors within their bounds keep up a cycle that reaches this, so no proof gets below it."""
    tracking_error_floor: tuple[float, ...] | None = None
    contributions: dict[str, float] | None = None
    """Each source's share of the highest tracking error floor, or else of the other floor."""
    suggestion: Suggestion | None = None
    """Where the answer falls short: the smallest change that was found to help, and its figures."""
    gain_margin: float | None = None
    phase_margin: float | None = None
    peak_sensitivity: float | None = None
    """For one sensor and one actuator, whatever the status: computed, and not proven."""
    reports_per_day: int | None = None
    """The most reports that a settled loop sends, heartbeats included."""
    stages: tuple[Record, ...] = field(default=(), repr=False, compare=False)
    """What the search has tried, with each outcome and its seconds."""

    def plot(self) -> "Figure":
        """Each state's ultimate bound, start box and start region. Or raises `NotCertified`."""
        from todkit.runtime.plots import bounds, canvas

        if self.state_bounds is None or self.start_region is None:
            raise NotCertified(self.status, self.reason)
        design = self.flashed.design
        regions = (self.state_bounds, self.start_region, design.scenario.start_box)
        return bounds.draw_regions(canvas.new_figure(), *regions, canvas.state_labels(design))


def certify(
    design: Design,
    method: str = "auto",
    solver: str = "clarabel",
    progress: Progress = silent,
    loss_rate: float | None = None,
    quick: bool = False,
    seconds: float | None = None,
    suggest: bool = True,
) -> Certification:
    """Round the design to its format, and prove or refute it for those very numbers.

    After about `seconds`, the answer is the best that has been proven by then. Without `suggest`,
    no other design is tried to find a change that would help.
    """
    if seconds is not None and not (_is_number(seconds) and seconds > 0):
        raise TodkitError(f"seconds is a time above 0, not {seconds!r}")
    flashed, budget = round_design(design), Solver(solver, quick, seconds)
    search = Search(flashed, plan(design, method), budget, method, progress=progress)
    if not search.attempts and not (beyond_methods(design) or has_whole_proof(search)):
        raise TodkitError(too_large(design))
    rules_of(design).check(flashed)
    overruns = _seconds_between_overruns(design, loss_rate)
    result = _verdict(run(search))
    if result.status == "certified":
        result = replace(result, seconds_between_overruns=overruns)
        warn(*broken_provisos(design, result))
    if suggest and not search.failed(Kind.UNSUPPORTED):
        result = _advised(search, result)
    if classical := tried(margins, flashed):
        result = replace(result, **asdict(classical))
    return replace(result, stages=tuple(search.log))


def certified(
    flashed: Flashed, *, polish: bool, method: str = "auto", seconds: float | None = None
) -> Certification | None:
    """For many trials: by the likeliest method alone, and with no cause, witness or warning.

    `certify` accepts whatever this does. With `polish` its bound and start are those of `certify`
    too, and without it they are the first that are found.
    """
    attempts, solver = plan(flashed.design, method), Solver(seconds=seconds)
    search = run(Search(flashed, attempts, solver, method, polish, trial=True))
    return None if search.best is None else _certified(search, search.best)


def out_of_reach(flashed: Flashed) -> bool:
    """Does a target or a load need more than an actuator has, whatever the gains?"""
    search = Search(flashed, [], trial=True)
    search.perform(PRELIMINARIES, search)
    return search.failed(Kind.UNHELD) is not None


def _advised(search: Search, result: Certification) -> Certification:
    said = [result.reason]
    if search.best is not None and advice.falls_short(search):
        said += explain_shortfall(search, search.best)
    if (suggestion := advice.suggest(search)) is not None:
        said.append(explain_suggestion(suggestion))
    return replace(result, reason=" ".join(said), suggestion=suggestion)


def _verdict(search: Search) -> Certification:
    flashed, design = search.flashed, search.flashed.design
    if search.best is not None:
        return _certified(search, search.best)
    if refusal := search.failed(Kind.UNSUPPORTED):
        return Certification("unproven", f"The checker cannot take it: {refusal.outcome}.", flashed)
    assumed = (*wording.assumptions(search.stated), *rules_of(design).assumptions(flashed))
    if (witness := search.witness) is not None:
        parts = {"flashed": read_header(search.header), "plant": search.plant, "witness": witness}
        return Certification(
            "uncertifiable",
            explain_witness(design, witness),
            flashed,
            certificate=certificate_text("uncertifiable", parts),
            assumptions=assumed,
        )
    return Certification("unproven", explain_failure(search), flashed, assumptions=assumed)


def _certified(search: Search, best: Checked) -> Certification:
    loop, proven, flashed, design = best.loop, best.proven, search.flashed, search.flashed.design
    figures = figures_record(loop, proven)
    check_figures(figures, loop, proven)
    sources = {f"{design.name}.h": search.header, **kernel_sources(flashed)}
    solvers = " and ".join(sorted(search.solver.used))
    assumed = wording.assumptions(loop, proven.start.readings_proven, proven.any_start)
    assumed += rules_of(design).assumptions(flashed)
    parts = {
        "figures": figures,
        "assumptions": assumed,
        "solver": solvers,
        "sha256": {file: digest(text) for file, text in (sources | kernel_sources()).items()},
        "unused": sorted(kernel_sources().keys() - sources.keys()),
        "flashed": read_header(search.header),
        "plant": search.plant,
        "proofs": best.proofs,
    }
    proven_anyway: dict[str, Any] = {"readings_proven": proven.start.readings_proven}
    named = "names" in design.sensors.model_fields_set
    names = design.sensors.names if named or design.sensor_count > 1 else ("the output",)
    seconds = (
        -design.plant.period / (1 - design.link.drift) / math.log(figures["decay_rate"] or 1e-300)
    )
    return Certification(
        "certified",
        explain_success(search, best),
        flashed,
        best.method,
        solvers,
        **figures | proven_anyway,
        guarantee=_guarantee(design, loop, proven),
        certificate=certificate_text("certified", parts),
        sources=sources,
        claim=wording.claim(loop, figures, names),
        covered=wording.covered(loop),
        time_constant=float(f"{seconds:.3g}"),
        assumptions=assumed,
    )


def _guarantee(design: Design, loop: LinearLoop, proven: Proven) -> Guarantee:
    start, bound, firmware = proven.start, proven.start.bound, loop.firmware
    slip, relative_slip = floats(bound.terms.discretisation)
    return Guarantee(
        matrices=floats(bound.V.P),
        degree=bound.V.degree,
        contraction=floats(bound.V.contraction),
        push=floats(bound.push),
        relative_push=floats(bound.relative_push),
        radius=float(bound.radius),
        region=float(start.region),
        reach=floats(bound.state_reach),
        slip=slip,
        relative_slip=relative_slip,
        history=history_of(loop.plant),
        carry=0.0 if firmware.roundoff else 0.5,
        rests=equilibrium_maps(loop, design) if loop.equilibrium_moves else (),
        follows=bool(firmware.follow.any()),
        start_box=floats(loop.plant.start_box) if start.box_inside else None,
        saturates=bound.saturation is not None,
        readings_proven=start.readings_proven,
        partial_loss=loop.plant.partial_loss,
        turns=np.array([floats(t * firmware.wrap[i]) for i, t in Starts(loop).turns.items()]),
        twin_delay=firmware.delay * loop.layout.has_twin,
        companion=floats(np.asarray(bound.companion)),
    )


def _seconds_between_overruns(design: Design, loss_rate: float | None) -> float | None:
    """The mean time to a burst longer than `link.max_lost`, if each sample is lost with this
    chance, whatever became of the others. Silent samples count too, so it errs on the short side.
    """
    if loss_rate is None:
        return None
    if not (_is_number(loss_rate) and 0 < loss_rate < 1):
        raise TodkitError(f"loss_rate is a chance between 0 and 1 (0.01 is 1%), not {loss_rate!r}")
    # The mean wait for n losses in a row is (p^-n - 1) / (1 - p) samples.
    exponent = min(-(design.link.max_lost + 1) * math.log(loss_rate), 600)
    return float(f"{design.plant.period * math.expm1(exponent) / (1 - loss_rate):.3g}")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
