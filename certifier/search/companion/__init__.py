"""The stage for a companion proof. Its work is to cut the stated plants into good cells."""

from typing import Any

from todkit.certifier.checker.companion.figures import beyond_companion
from todkit.certifier.search.companion.convergence import convergence, linear_figures
from todkit.certifier.search.companion.plants import Plants
from todkit.certifier.search.companion.settling import settling_cuts
from todkit.certifier.search.failures import Failed, Kind
from todkit.certifier.search.state import Search

_FEW_STATES = 12
"""Up to this many, the other methods are as quick, unless the design has doubt or a link."""


def applies(search: Search) -> bool:
    loop, stated = search.stated, search.stated.stated
    if stated.reports or stated.relay.window:
        return True
    doubt = len(loop.plant.models) > 1 or loop.plant.latency or stated.drift or stated.max_lost
    delayed = loop.layout.size > _FEW_STATES >= stated.states
    return bool(doubt or delayed) and search.method == "auto" and not beyond_companion(loop)


def prove(search: Search) -> str:
    loop = search.stated
    if obstacle := beyond_companion(loop):
        raise Failed(Kind.UNSUPPORTED, f"no proof covers reports or a relay with {obstacle}")
    search.solver.note("scipy")
    plants = Plants(loop)
    plants.worst(plants.whole, plants.quietest)  # no cut helps a single plant that has no bound
    converging = convergence(search, plants)
    proof: dict[str, Any] = {"horizon": plants.horizon, "convergence": converging}
    proof["cuts"] = settling_cuts(search, plants, converging)
    if search.polish and not search.solver.quick:
        proof["floor"] = plants.for_floor()
    if not search.trial:
        proof |= linear_figures(search)
    return search.offer("companion", loop, {"companion": proof})
