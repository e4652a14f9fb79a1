"""A certificate in the making, by one method: the parts that the checker has accepted so far."""

from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from todkit.certifier.checker.claims import (
    MOST_BOUNDS,
    Settled,
    best_start,
    has_no_limit,
    prove_decay,
    prove_l2_gain,
    settle,
)
from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.proof import impulse_response
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.region import Bound, prove_bound
from todkit.certifier.checker.proof.start import Start, Starts
from todkit.certifier.checker.proof.steps import Saturation
from todkit.certifier.search.enclosure import discretisation_error
from todkit.certifier.search.engines import Engine, engine_for
from todkit.certifier.search.failures import found, tried
from todkit.certifier.search.floors import Cycles, worst_cycles
from todkit.certifier.search.modelling import build_model, floats
from todkit.certifier.search.plan import SLOW, Attempt
from todkit.certifier.search.state import Proofs, Search
from todkit.certifier.solver.stability import Candidate
from todkit.runtime.progress import warn

_GAIN_MARGIN = 8
"""The l2-gain's proof keeps a gap of this many discretisation errors. The checker needs about 4."""
_PLAIN_MARGIN = 100
"""A closed form is not made for that error, and keeps this much more."""
_TIME_CONSTANTS = 9
"""After these an impulse response is down to 1e-4."""
_LONGEST_RESPONSE = 50_000
_WORK_SHARE = 0.25
"""Of the work that the checker allows for one. Both keep it to about a second."""


class Proposal(Protocol):
    def proof(self) -> dict[str, Any]: ...


class Part(NamedTuple):
    figure: Fraction
    proof: dict[str, Any]


@dataclass
class Draft:
    search: Search
    loop: LinearLoop
    attempt: Attempt

    stable: Candidate | None = None
    fastest: Candidate | None = None
    """Any Lyapunov function of the loop without saturation, and the one that decays fastest."""
    decay: Part | None = None
    gain: Part | None = None
    bounds: list[tuple[dict[str, Any], Bound]] = field(default_factory=list)
    start: Start | None = None
    """The best invariant region among `bounds`, if any fits in the ranges."""
    cycles: Cycles | None = None
    certified: bool = False

    @cached_property
    def engine(self) -> Engine:
        return engine_for(build_model(self.loop), self.attempt, self.search.solver)

    # When the stages apply.

    def is_stable(self) -> bool:
        return self.stable is not None

    def hurried(self) -> bool:
        return self.is_stable() and (self.search.has_deadline or not self.search.polish)

    def wants_best(self) -> bool:
        return self.is_stable() and self.search.polish and not self.search.solver.quick

    def wants_gain(self) -> bool:
        wanted = self.search.polish and not self.search.trial
        return wanted and self.start is not None and self.attempt.degree == 1

    def came_to_nothing(self) -> bool:
        return self.is_stable() and not self.hurried() and not self.certified

    @property
    def hopeless(self) -> bool:
        """No proof holds from any start, and a region would take minutes to fall short of them."""
        everywhere = any(has_no_limit(bound) for _, bound in self.bounds)
        return self.is_stable() and not everywhere and self.search.starts_are_far

    # The stages, but for those in `bounds`.

    def find_stable(self) -> str:
        attempt, search = self.attempt, self.search
        slow = attempt.seconds > SLOW or (attempt.sides > 1 and self.loop.plant.max_lost)
        if slow and not (search.trial or search.has_deadline):
            warn(f"The {attempt.method} method may take minutes on a design of this size.")
        stable = found(self.engine.stable())
        if 2 * _GAIN_MARGIN * self._error(stable) > 1 - stable.rho:
            # The l2-gain's proof then needs all the gap that there is.
            stable = self.fastest = self.engine.fastest(stable)
        self.stable = stable
        return f"decays by {self._rate(stable):.6g}"

    def bound_decay_rate(self) -> str:
        self.fastest = self.fastest or self.engine.fastest(found(self.stable))
        return f"{self.keep_decay(self.fastest):.6g}"

    def find_floors(self) -> str:
        self.cycles = found(worst_cycles(self.loop, self.rho**0.5))
        return f"{len(self.cycles.records)} cycle(s) of worst errors"

    def bound_l2_gain(self) -> str:
        gain = self.engine.least_gain(found(self.stable), self.margin)
        return f"{self.keep_gain(found(gain)):.5g}"

    def offer(self) -> str:
        """The best of each part. One that no stage has found keeps its closed form."""
        proofs = {
            "decay_rate": self.decay.proof if self.decay else found(self.stable).proof(),
            "l2_gain": self.gain.proof if self.gain else self._plain_gain(self.plainest),
            "bounds": self._bounds_in_use(),
        } | ({"horizon": self._horizon} if self._horizon else {})
        with suppress(Rejected):  # a floor that fails its check is no reason to lose the bound
            if self.cycles is not None:
                return self._offered(proofs | {"cycles": self.cycles.records})
        return self._offered(proofs)

    def offer_closed_forms(self) -> str:
        """All three figures from the one Lyapunov function, with no further search."""
        stable = found(self.stable)
        bound = found(self.engine.plain_bound(stable))
        proofs = {"decay_rate": stable.proof(), "l2_gain": self._plain_gain(stable)}
        return self._offered(proofs | {"bounds": [bound.proof()]})

    # What the stages share.

    @property
    def rho(self) -> float:
        """The least that is known."""
        return found(self.fastest or self.stable).rho

    @property
    def plainest(self) -> Candidate:
        """For the closed forms. The fastest quadratic form is too flat to serve them well."""
        return found(self.fastest if self.attempt.degree > 1 and self.decay else self.stable)

    @property
    def margin(self) -> float:
        """How far below 1 the rho of an l2-gain's proof stays."""
        stable = found(self.stable)
        error = self._error(stable)
        return error and gain_margin(error, stable.rho)

    def keep_decay(self, proposal: Proposal) -> float:
        proof = proposal.proof()
        self.decay = _lesser(self.decay, Part(self.loop.once(prove_decay, proof)[1], proof))
        return float(self.decay.figure)

    def keep_gain(self, proposal: Proposal) -> float:
        proof = proposal.proof()
        self.gain = _lesser(self.gain, Part(self.loop.once(prove_l2_gain, proof), proof))
        return float(self.gain.figure)

    def keep_bound(self, proposal: Proposal, saturation: Saturation | None = None) -> None:
        """Raises `OutOfRange` for as long as no region fits."""
        proof = proposal.proof()
        if saturation is not None:
            proof["saturation"] = {key: floats(a).tolist() for key, a in vars(saturation).items()}
        self.bounds.append((proof, self.loop.once(prove_bound, proof)))
        self.start = best_start(self.loop.once(Starts), [bound for _, bound in self.bounds])

    def settled(self, invariant: Bound) -> Settled:
        """What holds in the end, for a loop that stays in this region."""
        horizon = self._horizon
        response = self.loop.once(impulse_response.Response, horizon) if horizon else None
        return settle(self.loop, invariant, [bound for _, bound in self.bounds], response)

    def regions(self) -> list[Bound]:
        """The best start's, and the first that holds from any start if that is another."""
        own = found(self.start).bound
        everywhere = next((bound for _, bound in self.bounds if has_no_limit(bound)), own)
        return [own] if everywhere is own else [own, everywhere]

    def _bounds_in_use(self) -> list[dict[str, Any]]:
        used = {id(bound) for region in self.regions() for bound in self.settled(region).bounds}
        return [proof for proof, bound in self.bounds if id(bound) in used][:MOST_BOUNDS]

    def _offered(self, proofs: Proofs) -> str:
        outcome = self.search.offer(self.attempt.method, self.loop, proofs)
        self.certified = True
        return outcome

    def _plain_gain(self, stable: Candidate) -> dict[str, Any]:
        return found(self.engine.plain_gain(stable, _PLAIN_MARGIN * self.margin)).proof()

    def _rate(self, stable: Candidate) -> float:
        return float(stable.rho ** (0.5 / self.attempt.degree))

    def _error(self, stable: Candidate) -> float:
        if self.attempt.degree > 1:  # its gain needs no margin
            return 0.0
        return tried(discretisation_error, self.loop, np.mean(stable.proof()["P"], axis=0)) or 0.0

    @cached_property
    def _horizon(self) -> int:
        """Of the impulse response: until the nominal loop has died away, or what is affordable."""
        if not impulse_response.applies(self.loop) or self.attempt.degree > 1:
            return 0
        time_constant = 1 / (1 - self.engine.model.nominal_radius().max())
        wanted = self.loop.layout.size + _TIME_CONSTANTS * time_constant
        affordable = (
            impulse_response.MOST_WORK * _WORK_SHARE / impulse_response.Response(self.loop, 0).work
        )
        # With fewer samples, the tail would be most of the bound.
        if affordable < max(time_constant, min(wanted / 3, 100)):
            return 0
        return int(min(wanted, affordable, _LONGEST_RESPONSE))


def gain_margin(error: float, rho: float) -> float:
    return min(max(_GAIN_MARGIN * error, 1e-9), (1 - rho) / 2)


def _lesser(known: Part | None, new: Part) -> Part:
    return new if known is None or new.figure < known.figure else known
