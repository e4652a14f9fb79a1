"""The DBC file, and a sketch for a node and one for the controller."""

from todkit.certifier.export.rendering import render
from todkit.runtime.can.block import can_block
from todkit.runtime.can.timing import check_timing, schedule
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.flashed import Flashed

CRYSTALS = (16_000_000, 8_000_000, 20_000_000)
"""Hertz: those that MCP2515 modules come with. The sketches state the first that will do."""
_USUAL_BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 800_000, 1_000_000)


def can_files(flashed: Flashed) -> dict[str, str]:
    """Text by path, relative to the folder that holds the design's header and the kernel."""
    from todkit.certifier.export.can.dbc import dbc_text  # cantools is slow to import

    design = flashed.design
    check_timing(design)
    block, times = can_block(design), schedule(design)
    names = [_quoted(name) for name in design.sensors.names]
    sketches = render(
        flashed,
        *("examples/can_node/can_node.ino", "examples/can_controller/can_controller.ino"),
        crystal=_crystal(design.link.bitrate),
        work=f"{1e3 * times.work:.3g}",
        reading=f"{1e6 * times.reading:.0f}",
        poll=f"{1e6 * times.poll:.0f}",
        nodes=[
            (_quoted(name), [(i, names[i]) for i in block.sensors_of(node)])
            for node, name in enumerate(block.node_names)
        ],
        followers=[(i, names[i]) for i in design.followers],
    )
    return {f"{design.name}.dbc": dbc_text(flashed), **sketches}


def crystal_makes(crystal: int, bitrate: int) -> bool:
    """Within 0.01%, with the time quanta and prescalers that tod_mcp2515_time may choose."""
    return any(
        abs(2 * quanta * prescaler * bitrate - crystal) <= crystal // 10_000
        for quanta in range(8, 21)
        for prescaler in range(1, 65)
    )


def _crystal(bitrate: int) -> int:
    for crystal in CRYSTALS:
        if crystal_makes(crystal, bitrate):
            return crystal
    faster = next(usual for usual in _USUAL_BITRATES if usual > bitrate)
    raise TodkitError(
        f"link.bitrate = {bitrate} cannot be made by an MCP2515 with a crystal of 8, 16 or 20 MHz. "
        f"Give a usual rate, such as link.bitrate = {faster}"
    )


def _quoted(text: str) -> str:
    """Users' text inside a C comment: nothing in it can end the comment or join lines."""
    plain = [c if " " <= c <= "~" and c not in '*?\\"' else f"&#{ord(c)};" for c in text]
    return f'"{"".join(plain)}"'
