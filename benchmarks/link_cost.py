"""On each emulated core: what the serial link adds to the kernel, for both ends and for each alone,
and what a reporter and its controller cost, for a room's PI on a relay.

python benchmarks/link_cost.py [BOARD ...]
"""

import sys
from dataclasses import astuple

from todkit.certifier.export.header import c_sources
from todkit.hil.boards.catalog import BOARDS, Board
from todkit.hil.footprint.link_cost import measure_link
from todkit.hil.footprint.reports_cost import measure_reports
from todkit.runtime.design import Design
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

ROOM = Design(
    name="room",
    plant={"time": "continuous", "period": 60, "numerator": [0.25], "denominator": [10800, 1]},
    controller={"pid": {"kp": 14.0, "ki": 0.0015}},
    trigger={"deadband": 0.1},
    sensors={"resolution": 0.01, "offset": 8, "min": -20, "max": 60},
    actuators={"resolution": 0.5, "min": 0, "max": 100, "window": "10 min"},
    setpoint={"min": 18, "max": 22},
    target={"format": "q15"},
    link={"bus": "reports", "heartbeat": "30 min", "max_lost": 2},
)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def serial_table(boards: list[Board]) -> None:
    flashed = round_design(load_example("reactor-q15"))
    print("| Core | End | Idle | Worst | Code | RAM |\n|---|---|---|---|---|---|")
    for board in boards:
        for end, added in measure_link(flashed, c_sources(flashed), board, ends=True).items():
            row(board.core, end.replace("_", " "), *astuple(added))


def reports_table(boards: list[Board]) -> None:
    flashed = round_design(ROOM)
    print("\n| Core | Side | Idle | Worst | Code | RAM |\n|---|---|---|---|---|---|")
    for board in boards:
        for side in ("sensor", "controller"):
            cost = measure_reports(flashed, c_sources(flashed), board, side)
            row(board.core, side, cost.idle, cost.worst, cost.code_bytes, cost.ram_bytes)


def main() -> None:
    named = [BOARDS[name] for name in sys.argv[1:]]
    boards = named or [board for board in BOARDS.values() if not board.hosted]
    serial_table(boards)
    reports_table(boards)


if __name__ == "__main__":
    main()
