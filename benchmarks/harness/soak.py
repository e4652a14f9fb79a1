"""A long seeded run of the Q15 reactor on a bad link. Exits with 1 if a promise is broken.

python benchmarks/harness/soak.py [--samples N] [--board B] [--hold last|model] [--seed S]
"""

import argparse
import sys
import time

from todkit.certifier.certify import certify
from todkit.hil.harness.result import RECOVERY_BOUND
from todkit.hil.links import run_hil
from todkit.hil.wire.faults import Faults
from todkit.runtime.files.designs import load_example

FAULTS = Faults(
    drop=0.05,
    corrupt=0.05,
    duplicate=0.05,
    delay=0.05,
    cut=0.001,
    reset_sensor=0.05,
    reset_controller=0.05,
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000)
    parser.add_argument("--board", default="loopback")
    parser.add_argument("--hold", choices=("last", "model"), default="last")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    # A settled loop is nearly silent. Noise beyond the deadband keeps frames on the link.
    design = load_example("reactor-q15").replace(
        sensors={"noise": 0.02}, trigger={"hold": options.hold}
    )
    proof = certify(design)
    if proof.status != "certified":
        sys.exit(proof.reason)
    began = time.perf_counter()
    result = run_hil(
        proof.flashed,
        proof.sources,
        guarantee=proof.guarantee,
        boards=[options.board],
        samples=options.samples,
        faults=FAULTS,
        seed=options.seed,
    )
    rows = {
        "ran on": f"{result.ran[0].name} ({result.ran[0].kind})",
        "samples": result.samples,
        "seconds": round(time.perf_counter() - began),
        "frames": sum(result.frames.values()),
        **{f"fault: {kind}": count for kind, count in result.faults.items()},
        "mismatches": result.mismatches,
        "corrupt or late frames acted on": result.wrongly_accepted,
        f"longest recovery (bound {RECOVERY_BOUND})": result.longest_recovery,
        "samples on the safe output": result.safe_samples,
        "samples certified": result.certified,
        **{f"samples outside: {cause}": n for cause, n in result.outside_by_cause.items()},
        "breaches": result.breaches,
    }
    for name, value in rows.items():
        print(f"{name:34}{value}")
    print("\n".join(result.problems) or "passed")
    return not result.passed


if __name__ == "__main__":
    sys.exit(main())
