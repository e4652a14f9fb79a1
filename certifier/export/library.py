"""What makes an exported folder a CMake, Arduino and PlatformIO library, with programs to copy."""

from collections.abc import Callable, Iterable

from todkit.certifier.export.can.files import can_files
from todkit.certifier.export.rendering import render, timer_rate
from todkit.certifier.export.reports import reports_files
from todkit.runtime.link_timing import serial_setting
from todkit.runtime.rounding.flashed import Flashed


def library_files(flashed: Flashed, others: Iterable[str] = ()) -> dict[str, str]:
    """Text by path, relative to the folder that holds the design's header and the kernel.

    `others` names the other designs in that folder, which stay in its library.
    """
    design = flashed.design
    names = [design.name, *sorted(set(others) - {design.name})]
    files = render(
        flashed,
        *("CMakeLists.txt", "library.properties", "library.json"),
        names=names,
        headers=[f"{name}.h" for name in names],
        format=flashed.format.name,
        hash=f"{flashed.hash:08x}",
    )
    for link_files in _LINK_FILES[design.link.kind.name]:
        files |= link_files(flashed)
    return files


def _one_board_files(flashed: Flashed) -> dict[str, str]:
    return render(flashed, "examples/control_loop/control_loop.ino")


def _serial_files(flashed: Flashed) -> dict[str, str]:
    baud, work = serial_setting(flashed)
    return render(
        flashed,
        *("examples/sensor/sensor.ino", "examples/controller/controller.ino"),
        *(f"examples/plain_c/{file}" for file in ("sensor.c", "controller.c", "tod_board.h")),
        baud=baud,
        work=work,
        work_ticks=int(work * timer_rate(flashed.design.plant.period)),
    )


_LINK_FILES: dict[str, tuple[Callable[[Flashed], dict[str, str]], ...]] = {
    "none": (_one_board_files,),
    "serial": (_one_board_files, _serial_files),
    "can": (_one_board_files, can_files),
    "reports": (reports_files,),
}
"""What each kind of link exports. A function raises `TodkitError` for a link that it cannot."""
