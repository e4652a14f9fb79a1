"""A certified design, as a folder."""

import os
from pathlib import Path

from todkit.certifier import certify as certifier
from todkit.certifier.certify import Certification
from todkit.certifier.export.folder import check_folder, write_design, write_witness
from todkit.runtime.design import Design, expect_design
from todkit.runtime.progress import Progress, silent, warn
from todkit.runtime.rounding.flashed import round_design


def certify(
    design: Design,
    output: str | os.PathLike[str] | None = None,
    *,
    method: str = "auto",
    solver: str = "clarabel",
    loss_rate: float | None = None,
    quick: bool = False,
    seconds: float | None = None,
    progress: Progress = silent,
) -> Certification:
    """Round the design to its format, and prove or refute it for those very numbers.

    A certified design is written to the folder `output`: certificate.json, NAME.h, the kernel and
    the files that make it a library. Another design's certificate there is kept, as
    ITS_NAME.certificate.json. Exported files that no design there needs any more are removed,
    unless they were edited. A design that is not certified leaves no header. Its witness, if it
    has one, is written only where no header is, so that earlier output stays whole.
    `loss_rate` only adds `seconds_between_overruns` to the result. With `quick`, the figures
    are looser and have no verified lower bounds. After about `seconds`, the answer is the best
    that has been proven by then.
    """
    expect_design(design)
    warn(*design.warnings)
    folder = None if output is None else Path(output)
    if folder is not None:
        check_folder(round_design(design), folder)
    result = certifier.certify(design, method, solver, progress, loss_rate, quick, seconds)
    if folder is not None and result.certificate is not None:
        if result.status == "certified":
            write_design(result.flashed, result.sources, result.certificate, folder)
        else:
            write_witness(result.certificate, folder)
    return result
