"""How commands speak: progress and errors on standard error, the answer on standard output."""

import inspect
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Annotated, Any, NamedTuple, NoReturn

import typer
from typer.core import TyperGroup

from todkit.runtime.errors import NotCertified, TodkitError, TodkitWarning
from todkit.runtime.progress import Progress, silent

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Debug = Annotated[
    bool, typer.Option("--debug", help="List the stages of a proof, and show an error's traceback.")
]


class Answer(NamedTuple):
    record: Mapping[str, Any]
    text: str
    positive: bool = True


class Commands(TyperGroup):
    """With --json, a wrong option is answered in JSON too."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["as_json"] = "--json" in args
        with _usage(ctx.meta["as_json"]):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _usage(ctx.meta["as_json"]):
            return super().invoke(ctx)


def as_command(function: Callable[..., Answer]) -> Callable[..., None]:
    """Fill in `progress`, add --json and --debug, print the answer and exit with 0 or 1."""

    def run(*, as_json: Json = False, debug: Debug = False, **options: Any) -> None:
        with _warnings() as warned, _working(as_json, debug) as progress, _logging(debug):
            record, text, positive = function(progress, **options)
        if warned:
            record = {**record, "warnings": warned}
        print(json.dumps(record, allow_nan=False) if as_json else _printable(text))
        raise typer.Exit(0 if positive else 1)

    _, *own = inspect.signature(function).parameters.values()
    *shared, _ = inspect.signature(run).parameters.values()
    vars(run)["__signature__"] = inspect.Signature([*own, *shared])
    return run


@contextmanager
def checked_output() -> Iterator[None]:
    """A standard output that takes no more is one line, and exit code 2.

    A command reports its own errors, so an `OSError` that gets this far came from printing.
    """
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        if "--debug" in sys.argv:
            raise
        with suppress(OSError):
            print(f"todkit: cannot write the standard output: {error.strerror}", file=sys.stderr)
        for stream in (1, 2):  # or Python tries again on its way out, and complains
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        sys.exit(2)


@contextmanager
def _usage(as_json: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Its class is click's or typer's own, by typer's version.
        if as_json and hasattr(error, "format_message"):
            _fail(error.format_message(), 2, {})
        raise


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Print each of todkit's warnings as it comes, and collect them."""
    warned: list[str] = []
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, TodkitWarning):
            show_others(message, category, *place, **more)
        elif str(message) not in warned:
            warned.append(str(message))
            print(f"todkit: warning: {_printable(warned[-1])}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(action="always", category=TodkitWarning):
        warnings.showwarning = show
        yield warned


@contextmanager
def _logging(debug: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("todkit"), logging.StreamHandler()
    level = logger.level
    if debug:
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _working(as_json: bool, debug: bool) -> Iterator[Progress]:
    """Show a progress bar on a terminal, and turn any failure into one line and an exit code."""
    try:
        with _bar() as progress:
            yield progress
    except NotCertified as error:
        _fail(str(error), 1, {"status": error.status} if as_json else None)
    except Exception as error:
        if debug:
            raise
        message = str(error)
        if isinstance(error, MemoryError):
            message = "out of memory"
        elif isinstance(error, ModuleNotFoundError):
            message = f"this command needs {error.name}; install todkit again with its dependencies"
        elif not isinstance(error, TodkitError):
            message = f"unexpected {type(error).__name__}: {error} (--debug shows where)"
        _fail(message, 2, {} if as_json else None)


def _fail(message: str, code: int, record: Mapping[str, Any] | None) -> NoReturn:
    print(f"todkit: {_printable(message)}", file=sys.stderr)
    if record is not None:
        print(json.dumps({**record, "error": message}))
    raise typer.Exit(code)


def _printable(text: str) -> str:
    """Users' text may hold terminal escapes, or letters that this terminal cannot encode."""
    plain = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    return plain.encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def _bar() -> Iterator[Progress]:
    if not (sys.stderr.isatty() or os.environ.get("FORCE_COLOR")):
        yield silent
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        job = bar.add_task("Starting", total=1.001)  # a bar that is full would stop its clock
        yield lambda task, done: bar.update(job, description=task, completed=done)
