"""The run's figures as text."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from falsification.adversary.shares import CLAIMS
from falsification.trial import Outcome

_EVERYDAY = {"target", "saturating start"}
_COUNTS = ("samples", "lost", "load_steps", "outages", "strayed", "returned", "unfinished")
_LOADS = {"steady load", "varying load"}


def news(outcome: Outcome, verbose: bool) -> Iterator[str]:
    """What deserves a line as soon as it is known."""
    findings = outcome.findings
    if verbose:
        shares = ", ".join(f"{claim} {share:.3g}" for claim, share in findings.shares.items())
        yield f"{outcome.name} ({outcome.seconds:.1f} s): {shares}"
    if outcome.status != "certified":
        yield f"{outcome.name}: {outcome.status}. {outcome.reason}"
    for claim in findings.breaches:
        share, where = findings.shares[claim], findings.where[claim]
        yield f"{outcome.name}: BREACH of {claim}, at {share:.9g} of the bound, {where}"


def tables(outcomes: list[Outcome]) -> Iterator[str]:
    families = [outcome.name.partition(" ")[0] for outcome in outcomes]
    for family in dict.fromkeys(families):
        statuses = (o.status for o, of in zip(outcomes, families, strict=True) if of == family)
        yield f"{family}: {_counted(statuses)}"
    yield f"certified with: {_counted(name for o in outcomes for name in sorted(o.features))}"
    together = sum(o.features >= _EVERYDAY and bool(o.features & _LOADS) for o in outcomes)
    yield f"certified with a target, a load and a saturating start: {together}"
    total = {key: sum(getattr(o.findings, key) for o in outcomes) for key in _COUNTS}
    yield (
        "samples: {samples:,}, with {lost:,} losses; load steps: {load_steps}; outages: {outages}; "
        "runs whose readings left their range: {strayed}, of which {returned} then settled; "
        "runs that had not settled: {unfinished}"
    ).format(**total)
    yield f"CPU seconds, without the C compiler: {sum(o.seconds for o in outcomes):.0f}"
    yield ""
    yield "worst seen / bound   designs breaches     least    median       90%   largest"
    for claim in CLAIMS:
        if shares := [o.findings.shares[claim] for o in outcomes if claim in o.findings.shares]:
            breaches = sum(claim in outcome.findings.breaches for outcome in outcomes)
            points = np.quantile(shares, (0, 0.5, 0.9, 1), method="nearest")
            yield f"{claim:20}{len(shares):8}{breaches:9}" + "".join(f"{a:10.6f}" for a in points)


def _counted(names: Iterable[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in Counter(names).most_common())
