"""The CPU time of `report` over that of `certify`, in one run. The target is under 5.

python benchmarks/report_speed.py [EXAMPLE or DESIGN.toml ...]

Drawing takes about the same time for every design, so the target is for those whose certificate
takes at least 2 s.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import todkit

TARGET, LEAST_SECONDS = 5, 2


def cpu_seconds() -> float:
    """Of this process, and of the compilers that it has run."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=["hotend", "reactor-q15", "tanks"])
    names, missed = parser.parse_args().designs, False
    print("| Design | certify, s | report, s | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        todkit.report(todkit.load_example("flywheel"), page)  # Neither figure pays for imports.
        for name in names:
            design = (todkit.load_design if name.endswith(".toml") else todkit.load_example)(name)
            began = cpu_seconds()
            todkit.certify(design)
            certified = cpu_seconds()
            todkit.report(design, page)
            proof, whole = certified - began, cpu_seconds() - certified
            missed |= whole > TARGET * max(proof, LEAST_SECONDS)
            print(
                f"| {design.name} | {proof:.1f} | {whole:.1f} | {whole / proof:.1f} |", flush=True
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
