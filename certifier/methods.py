"""The former place of `search.plan`."""

from todkit.certifier.search import plan as planning
from todkit.certifier.search.plan import Attempt as Attempt
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError


def plan(design: Design, method: str, solver: str) -> list[Attempt]:
    if not (attempts := planning.plan(design, method)):
        raise TodkitError(planning.too_large(design))
    return attempts
