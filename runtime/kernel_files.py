"""The C kernel as text."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from todkit.runtime.rounding.flashed import Flashed


def kernel_sources(flashed: "Flashed | None" = None) -> dict[str, str]:
    """The kernel's files by name, as they go, all in one folder, beside a design's header.

    These are all of them, or only those that `flashed` uses.
    """
    unused = set() if flashed is None else _unused(flashed)
    top = [item for item in resources.files("todkit.c_kernel").iterdir() if item.name not in unused]
    files = [file for item in top for file in (item.iterdir() if item.is_dir() else [item])]
    used = [file for file in files if file.name.endswith(".h") and file.name not in unused]
    return dict(sorted((file.name, file.read_text("utf-8")) for file in used))


def _unused(flashed: "Flashed") -> set[str]:
    """Files and folders that tod_kernel.h does not reach for this design."""
    from todkit.runtime.design.link import KINDS  # `verify` has no need of the design's modules

    unused = {"tod_float.h" if flashed.format.fixed else "tod_fixed.h"}
    if not flashed.design.followers:
        unused |= {"tod_aim.h", "tod_setpoint.h"}
    if not len(flashed.tables.dynamics):
        unused.add("tod_dynamics.h")
    if flashed.design.trigger.hold != "model":
        unused.add("tod_predictor.h")
    if flashed.design.relay is None:
        unused.add("tod_relay.h")
    # A folder with the name of a kind of link is for that kind alone.
    return unused | (KINDS.keys() - {flashed.design.link.kind.name})
