"""What each stage of the proof search gains, and what it costs.

    python benchmarks/search_stages.py [SEEDS]

It certifies the first SEEDS designs of each family of the falsification run, the examples among
them. A stage gains on a design if it finds the first region, covers more starts, or improves a
figure by over 2%. A method gains if the certificate comes from it after an earlier one has failed.
"""

import sys
import time
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from falsification.designs import FAMILIES

import todkit
from todkit.certifier.certify import certify
from todkit.certifier.search import stages
from todkit.certifier.search.draft import Draft

runs, gains, seconds = Counter(), Counter(), Counter()


def standing(subject) -> tuple[tuple, list[float]]:
    """What is covered so far, and the figures, each the smaller the better."""
    search = subject.search if isinstance(subject, Draft) else subject
    covered, figures = [search.witness is not None, search.best is not None], []
    if isinstance(subject, Draft):
        covered += [subject.stable is not None, subject.cycles is not None]
        covered += [subject.decay is not None, subject.gain is not None]
        if (start := subject.start) is not None:
            covered += [start.box_inside, start.setpoint_step is None, len(subject.regions())]
            figures = [float(subject.settled(start.bound).norm), 1 / float(sum(start.box))]
    if search.best is not None:
        covered, figures = [*covered, *search.best.merit[:-1]], [*figures, search.best.bound]
    return tuple(covered), figures


def watched(stage):
    def run(subject):
        name, (covered, figures) = stage.name, standing(subject)
        if name == "Lyapunov function":
            earlier = [r.method for r in subject.search.log if r.stage == name]
            place = "again" if subject.attempt.name in earlier else "later" if earlier else "first"
            name = f"{name}, {subject.attempt.name} {place}"
        start = time.process_time()
        try:
            return stage.run(subject)
        finally:
            runs[name] += 1
            seconds[name] += time.process_time() - start
            now = standing(subject)
            better = any(new < 0.98 * old for new, old in zip(now[1], figures, strict=False))
            gains[name] += now[0] != covered or better

    return replace(stage, run=run)


def main(seeds: int = 20) -> None:
    warnings.simplefilter("ignore")
    for listed in (stages.WHOLE_PROOFS, stages.EACH_METHOD, stages.CLOSING):
        listed[:] = map(watched, listed)
    for seed in range(seeds):
        for family, make in FAMILIES.items():
            with suppress(todkit.TodkitError):
                start, design = time.process_time(), todkit.Design(**make(seed).keys)
                result = certify(design, suggest=False, seconds=30)
                methods = [r.method for r in result.stages if r.stage == "Lyapunov function"]
                spent = time.process_time() - start
                print(f"{family} {seed}: {result.status} in {spent:.1f} s", *methods, flush=True)
    print(f"\n{'Stage':42}{'Runs':>6}{'Gains':>7}{'CPU s':>8}")
    for name in sorted(runs):
        print(f"{name:42}{runs[name]:6}{gains[name]:7}{seconds[name]:8.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
