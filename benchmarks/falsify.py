"""Tries to break certificates: the exported C against the stated plant, with an adversary.

Exits with 1 on a breach, a crash, or a planted fault that goes unnoticed. Needs `cc`.
"""

import argparse
import signal
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

from falsification import summary
from falsification.designs import FAMILIES, examples
from falsification.designs.case import Case
from falsification.planted import FAULTS, caught
from falsification.trial import try_case
from joblib import Parallel, delayed

_DESIGNS = {
    "state-feedback": 60,
    "everyday": 288,
    "links": 60,
    "tolerance": 404,
    "reports": 160,
    "examples": len(examples.DESIGNS),
}
_PARTS = (*FAMILIES, "planted")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(_PARTS)} (all), or design files")
    parser.add_argument("--designs", type=int, help=f"of each family, in place of {_DESIGNS}")
    parser.add_argument("--seed", type=int, default=0, help="of each family's first design")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", metavar="DIR", help="keep certificates until todkit changes")
    parser.add_argument("--patience", type=float, default=60, help="CPU seconds for a certificate")
    parser.add_argument("--verbose", action="store_true", help="a line for every design")
    options = parser.parse_args()
    parts, cases = options.parts or _PARTS, []
    for part in parts:
        if part in FAMILIES:
            count = _DESIGNS[part] if options.designs is None else options.designs
            for k, seed in enumerate(range(options.seed, options.seed + count)):
                cases.append((k / count, f"{part} {seed}", FAMILIES[part](seed), seed))
        elif Path(part).is_file():
            cases.append((0, part, Case(tomllib.loads(Path(part).read_text())), options.seed))
        elif part != "planted":
            parser.error(f"{part!r} is no file, and none of {', '.join(_PARTS)}")

    # The families take turns, so that a run that is stopped early has tried some of each.
    cases.sort(key=lambda case: case[0])
    pool, outcomes = Parallel(options.jobs, return_as="generator"), []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        for outcome in pool(
            delayed(try_case)(*case[1:], options.cache, options.patience) for case in cases
        ):
            outcomes.append(outcome)
            for line in summary.news(outcome, options.verbose):
                print(line, flush=True)
    if outcomes:
        print("", *summary.tables(outcomes), sep="\n", flush=True)
    if len(outcomes) < len(cases):
        print(f"\nStopped after {len(outcomes)} of {len(cases)} designs.")
        return 130
    failed = any(outcome.status == "crashed" or outcome.findings.breaches for outcome in outcomes)
    if "planted" in parts:
        print(f"\n{'planted fault':52}breaches found")
        for name, (noticed, found) in zip(FAULTS, pool(map(delayed(caught), FAULTS)), strict=True):
            print(
                f"{name:52}{'' if noticed else 'MISSED: '}{', '.join(found) or 'none'}", flush=True
            )
            failed |= not noticed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
