"""Claims that are known to be false. A run that misses one would prove nothing by its silence.

Each fault is planted in a small loop whose bounds are tight: a figure is made better than was
proven, or the proof is given less than the statement holds.
"""

from falsification.adversary.attack import attack
from falsification.planted import companion, invariant_sets

FAULTS = invariant_sets.FAULTS | companion.FAULTS


def caught(name: str) -> tuple[bool, list[str]]:
    """Was the outcome the right one? And the claims that were breached."""
    fault = FAULTS[name]
    found = attack(fault.stated, fault.claims()).breaches
    return fault.shows_in in found if fault.shows_in else not found, found
