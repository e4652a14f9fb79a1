"""The `identify` command."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import todkit
from todkit.commands.options import output_option
from todkit.commands.terminal import Answer
from todkit.runtime.progress import Progress

if TYPE_CHECKING:
    from todkit.identification import Identification

_COLUMN = "A heading, a number from 1, or an entity's id."
_ENDS = "MIN MAX"


def identify(
    progress: Progress,
    log: Annotated[Path, Argument(metavar="LOG", help="A logged test: time, input and output.")],
    output: Annotated[Path | None, output_option("The design file to write.")] = None,
    time: Annotated[str | None, Option(help=f"The column of times. {_COLUMN}")] = None,
    time_unit: Annotated[str | None, Option(help='Of its numbers: ms, min or "20 ms".')] = None,
    input: Annotated[str | None, Option(help=f"What drives the plant. {_COLUMN}")] = None,
    output_column: Annotated[str | None, Option(help=f"What is measured. {_COLUMN}")] = None,
    steps: Annotated[
        str | None, Option(help="An input that was not logged, as seconds=value: 0=100,502=0.")
    ] = None,
    input_before: Annotated[float | None, Option(help="The input before the first row.")] = None,
    output_before: Annotated[
        float | None, Option(help="Where the output settles under that input. Default: fitted.")
    ] = None,
    actuator: Annotated[
        tuple[float, float] | None, Option(metavar=_ENDS, help="Its range. Default: the log's.")
    ] = None,
    targets: Annotated[
        tuple[float, float] | None,
        Option(metavar=_ENDS, help="To certify. Default: what the log covers and can be held."),
    ] = None,
    period: Annotated[
        str | None, Option(help='Seconds, or "20 ms". Default: by the plant.')
    ] = None,
    peak_sensitivity: Annotated[
        float, Option(help="Over the whole tolerance: 1.3 is slow and robust, 2 is fast.")
    ] = 1.6,
    reports: Annotated[
        bool, Option("--reports", help="The sensor reports on a change, and hears nothing back.")
    ] = False,
    window: Annotated[
        str | None, Option(help='The actuator is a relay, on once in each such time: "10 min".')
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the log and the fit, as .png or .svg.")] = None,
    example: Annotated[
        bool, Option("--example", help="First write the log of a simulated heater to LOG.")
    ] = False,
) -> Answer:
    """Fit a model to a logged test, tune a PID, and write the design."""
    result = todkit.identify(
        log,
        output,
        time=time,
        time_unit=time_unit,
        input=input,
        output_column=output_column,
        steps=steps,
        input_before=input_before,
        output_before=output_before,
        actuator=actuator,
        targets=targets,
        period=period,
        peak_sensitivity=peak_sensitivity,
        reports=reports,
        window=window,
        plot=plot,
        example=example,
        progress=progress,
    )
    lines = [f"{name:<10} {text}" for name, text in _rows(result)]
    closing = "Give -o FILE to write the design."
    if output is not None:
        closing = f"Wrote {output}. Check the values that it marks as guessed, and then certify it."
    return Answer(result.as_dict(), "\n".join([*lines, *result.notes, closing]))


def _rows(result: "Identification") -> Iterator[tuple[str, str]]:
    def guessed(key: str, option: str) -> str:
        return f" (guessed; {option} sets it)" * (key in result.guessed)

    yield "columns", "{input} drives {output}, against {time}".format(**result.columns)
    lags = " and ".join(f"{lag:g} s" for lag in result.lags)
    parts = [
        f"integrator of slope {result.gain:g}" if result.integrating else f"gain {result.gain:g}"
    ]
    if result.damping is not None:
        parts.append(f"a pair at {1 / result.lags[0]:.4g} rad/s with damping {result.damping:g}")
    elif lags:
        parts.append(f"lag{'s' * (len(result.lags) > 1)} {lags}")
    yield "model", f"{', '.join(parts)}, dead time {result.dead_time:g} s; rms error {result.rms:g}"
    shares = (f"{key.replace('_', ' ')} {share:.0%}" for key, share in result.tolerance.items())
    yield "tolerance", ", ".join(shares)
    yield "sensor", f"resolution {result.resolution:g}, noise up to {result.noise:g}"
    yield (
        "actuator",
        "{:g} to {:g}".format(*result.actuator) + guessed("actuators.max", "--actuator"),
    )
    yield "targets", "{:g} to {:g}".format(*result.targets) + guessed("setpoint.max", "--targets")
    yield "period", f"{result.period:g} s" + guessed("plant.period", "--period")
    gains = ", ".join(f"{key} {gain:g}" for key, gain in result.pid.items() if gain)
    kind = "PID" if result.pid["kd"] else "PI"
    yield kind, f"{gains}; peak sensitivity {result.peak_sensitivity:g}"
    yield "trial", result.status + " from its start" * bool(result.start_box_inside)
