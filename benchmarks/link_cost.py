"""On each emulated core: what the serial link adds to the kernel, for both ends and for each alone,
and what a reporter and its controller cost, for the `room` example.

python benchmarks/link_cost.py [BOARD ...]
"""

import sys
from dataclasses import astuple

from todkit.certifier.export.header import c_sources
from todkit.hil.boards.catalog import BOARDS, Board
from todkit.hil.footprint.link_cost import measure_link
from todkit.hil.footprint.reports_cost import measure_reports
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def serial_table(boards: list[Board]) -> None:
    flashed = round_design(load_example("reactor-q15"))
    print("| Core | End | Idle | Worst | Code | RAM |\n|---|---|---|---|---|---|")
    for board in boards:
        for end, added in measure_link(flashed, c_sources(flashed), board, ends=True).items():
            row(board.core, end.replace("_", " "), *astuple(added))


def reports_table(boards: list[Board]) -> None:
    flashed = round_design(load_example("room"))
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
