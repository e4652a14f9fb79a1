"""A loop on a real radio's losses for a month, beside plain sending with the same error.

python benchmarks/radio_traces.py TRACE.csv... [--design FILE] [--days N] [--runs N]

A trace has a row for each packet that arrived, with its `counter`. The design's scenario repeats.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import todkit
from todkit.runtime.design import Design
from todkit.runtime.simulation.loss_trace import lost_packets

DAY = 86400


def repeated(design: Design, days: float) -> Design:
    scenario = design.scenario
    changes: dict[str, object] = {"duration": days * DAY}
    for key in ("setpoints", "loads"):
        rows = getattr(scenario, key)
        shift = scenario.duration * np.eye(rows.shape[1])[0]
        turns = range(math.ceil(days * DAY / scenario.duration))
        changes[key] = np.vstack([rows + turn * shift for turn in turns])
    return design.replace(scenario=changes)


def rows(design: Design, trace: Path, runs: int) -> list[str]:
    lost = lost_packets(trace)
    found = todkit.simulate_baselines(design, runs=runs, loss_trace=lost)
    results = {
        "The design": todkit.simulate(design, runs=runs, loss_trace=lost),
        f"Every {(found.periodic_interval or 0) / 60:g} min": found.slowest_periodic,
        f"On a change of {max(found.delta, default=0):g}": found.send_on_delta,
    }
    return [
        f"| {trace.name}, {lost.mean():.1%} lost | {name} | {run.worst_error or 0:.2f} | "
        f"{run.rms_error or 0:.3f} | {run.packets_per_day or 0:.0f} | {run.safe_time / 3600:.1f} |"
        for name, run in results.items()
        if run is not None
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, nargs="+")
    parser.add_argument("--design", type=Path, help="default: the example `room`")
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--runs", type=int, default=32)
    given = parser.parse_args()
    design = todkit.load_design(given.design) if given.design else todkit.load_example("room")
    print("| Trace | Sending | Worst error | RMS | Packets a day | Hours on the safe output |")
    print("|---|---|---|---|---|---|")
    for trace in given.traces:
        print("\n".join(rows(repeated(design, given.days), trace, given.runs)))


if __name__ == "__main__":
    main()
