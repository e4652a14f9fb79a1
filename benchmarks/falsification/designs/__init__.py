"""Families of designs, each as the keys of a design file. A family and a seed name one design."""

from collections.abc import Callable

from falsification.designs import doubtful, everyday, examples, links, state_feedback
from falsification.designs.case import Case

FAMILIES: dict[str, Callable[[int], Case]] = {
    "state-feedback": state_feedback.random_case,
    "everyday": everyday.random_case,
    "links": links.random_case,
    "tolerance": doubtful.tolerance_case,
    "reports": doubtful.reporting_case,
    "examples": examples.case,
}
