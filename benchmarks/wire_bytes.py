"""Bytes on the control network of a fault-free link, beside periodic sending.

python benchmarks/wire_bytes.py [--runs N]
"""

import argparse

import numpy as np

from todkit.certifier.export.header import c_sources
from todkit.hil.boards.build import build_firmware
from todkit.hil.boards.catalog import find_board
from todkit.hil.boards.emulators import launch
from todkit.hil.links import run_hil
from todkit.hil.wire.network import FRAME_KINDS
from todkit.runtime.design import Design
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design


def row(label: str, design: Design, runs: int) -> str:
    """Means over random starts in the design's box, each for the scenario's duration."""
    sources = c_sources(round_design(design))
    starts = np.random.default_rng(0).uniform(-1, 1, (runs, design.state_count))
    with launch(build_firmware(sources, design.name, find_board("loopback"))) as port:
        results = [
            run_hil(
                round_design(design.replace(scenario={"start": start})),
                sources,
                guarantee=None,
                ports=[port],
                seed=seed,
            )
            for seed, start in enumerate(starts * design.scenario.start_box)
        ]
    if problems := [problem for result in results for problem in result.problems]:
        raise SystemExit(f"{label}: {problems[0]}")
    means = [np.mean([result.wire_bytes[kind] for result in results]) for kind in FRAME_KINDS]
    periodic = results[0].periodic_bytes
    figures = [f"{figure:.0f}" for figure in (*means, sum(means), periodic)]
    return f"| {label} | {' | '.join(figures)} | {sum(means) / periodic:.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    reactor = load_example("reactor-q15")
    high = reactor.replace(controller=load_example("reactor-high").controller)
    designs = {
        "`reactor-q15`": reactor,
        "The same in `f32`": reactor.replace(target={"format": "f32"}),
        "`reactor-high` in `q15`": high,
        'The same with `hold = "model"`': high.replace(trigger={"hold": "model"}),
        "`tanks`": load_example("tanks"),
        "`two-state`": load_example("two-state"),
    }
    columns = ["Design", *map(str.capitalize, FRAME_KINDS), "Total", "Periodic", "Share"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for label, design in designs.items():
        print(row(label, design, runs), flush=True)


if __name__ == "__main__":
    main()
