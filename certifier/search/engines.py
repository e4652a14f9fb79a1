"""The ways to find a proof's matrices, behind one interface. Each answer is only a proposal.

Throughout, rho is the square of a decay rate, and 1 - rho is called its gap.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from todkit.certifier.search.failures import tried
from todkit.certifier.search.plan import Attempt
from todkit.certifier.solver import disturbances, riccati, stability, sums_of_squares
from todkit.certifier.solver.family import Family, build_family
from todkit.certifier.solver.model import Model
from todkit.certifier.solver.program import Solver
from todkit.certifier.solver.stability import Candidate
from todkit.runtime.arrays import Array

_THOROUGH = 3e9
"""Up to this `Attempt.effort` a program takes seconds, and each figure gets all that it needs."""
_AFFORDABLE = 3e11
"""Above this a program takes minutes, and the gain and the bound keep their closed forms."""
_QUICK_ROUNDS = 3
_ROUNDS = {"thorough": 30, "affordable": 5, "large": 2, "riccati": 7}
"""The most steps towards the fastest decay. Seven bisections come within 1% of the gap."""


@dataclass(frozen=True)
class Engine(ABC):
    """Any Lyapunov function extends to a gain and to a bound in closed form. So an engine must
    find that function, and may return None from the searches that only improve a figure."""

    model: Model
    attempt: Attempt
    solver: Solver

    @property
    def thorough(self) -> bool:
        """Its searches are cheap enough to be repeated for small gains."""
        return False

    def stable(self, rescalings: int = 2) -> Candidate | None:
        """Any Lyapunov function. A near miss is tried again up to `rescalings` times."""
        if self.model.nominal_radius().max() >= 1:
            return None
        attempt = self.attempt
        family = build_family(self.model, attempt.method, attempt.degree, attempt.sides)
        return self._stable(family, rescalings)

    def fastest(self, stable: Candidate, rounds: int = _ROUNDS["thorough"]) -> Candidate:
        rounds = min(rounds, _QUICK_ROUNDS) if self.solver.quick else rounds
        return tried(self._fastest, stable, rounds) or stable

    @abstractmethod
    def _stable(self, family: Family, rescalings: int) -> Candidate | None: ...

    @abstractmethod
    def _fastest(self, stable: Candidate, rounds: int) -> Candidate: ...

    def plain_gain(self, stable: Candidate, margin: float) -> Candidate | None:
        return disturbances.extend_to_l2_gain(self.model, stable, margin)

    def plain_bound(self, stable: Candidate) -> Candidate | None:
        return disturbances.extend_to_bound(self.model, stable)

    def least_gain(self, stable: Candidate, margin: float) -> Candidate | None:
        """The least l2-gain, with rho at least `margin` below 1."""
        return None

    def least_bound(
        self, stable: Candidate, fastest: float, rows: Array, trials: int
    ) -> Candidate | None:
        """The ultimate set that is smallest in |rows z|. `fastest` is the least rho."""
        return None

    def widest(self, stable: Candidate, fastest: float, share: float) -> Candidate | None:
        """The widest invariant set, at this share of the fastest decay's gap."""
        return None


class Semidefinite(Engine):
    """Quadratic Lyapunov functions from semidefinite programs."""

    @property
    def thorough(self) -> bool:
        return self.attempt.effort <= _THOROUGH and not self.model.crowded

    @property
    def _affordable(self) -> bool:
        return self.attempt.effort <= _AFFORDABLE

    def _stable(self, family: Family, rescalings: int) -> Candidate | None:
        return stability.find_stable(family, self.solver, rescalings)

    def _fastest(self, stable: Candidate, rounds: int) -> Candidate:
        effort = "thorough" if self.thorough else "affordable" if self._affordable else "large"
        return stability.fastest_decay(stable, self.solver, min(rounds, _ROUNDS[effort]))

    def least_gain(self, stable: Candidate, margin: float) -> Candidate | None:
        if not self._affordable:
            return None
        return disturbances.least_l2_gain(self.model, stable, margin, self.solver)

    def least_bound(
        self, stable: Candidate, fastest: float, rows: Array, trials: int
    ) -> Candidate | None:
        if not self._affordable:
            return None
        if self.solver.quick or self.attempt.effort > _THOROUGH:
            trials = 1
        elif self.model.crowded:
            trials = min(trials, 2)
        return disturbances.least_bound(self.model, stable, fastest, self.solver, trials, rows)

    def widest(self, stable: Candidate, fastest: float, share: float) -> Candidate | None:
        if not self._affordable:
            return None
        return disturbances.widest_region(self.model, stable, fastest, self.solver, share)


class Riccati(Engine):
    """Quadratic Lyapunov functions from Riccati equations, for loops with many states."""

    def _stable(self, family: Family, rescalings: int) -> Candidate | None:
        self.solver.note("scipy")
        return riccati.find_stable(family)

    def _fastest(self, stable: Candidate, rounds: int) -> Candidate:
        return riccati.fastest_decay(stable, min(rounds, _ROUNDS["riccati"]))

    def least_gain(self, stable: Candidate, margin: float) -> Candidate | None:
        return riccati.least_l2_gain(self.model, stable, margin)

    def least_bound(
        self, stable: Candidate, fastest: float, rows: Array, trials: int
    ) -> Candidate | None:
        return riccati.least_bound(self.model, stable, (1 - fastest) / 2, rows)

    def widest(self, stable: Candidate, fastest: float, share: float) -> Candidate | None:
        return riccati.widest_region(self.model, stable, share * (1 - fastest))


class SumsOfSquares(Engine):
    """Quartic and sextic functions. The checker derives every figure from the function itself."""

    def _stable(self, family: Family, rescalings: int) -> Candidate | None:
        return sums_of_squares.find_stable(family, self.solver)

    def _fastest(self, stable: Candidate, rounds: int) -> Candidate:
        return sums_of_squares.fastest_decay(stable, self.solver, rounds)

    def plain_gain(self, stable: Candidate, margin: float) -> Candidate | None:
        return stable

    def plain_bound(self, stable: Candidate) -> Candidate | None:
        return stable


def engine_for(model: Model, attempt: Attempt, solver: Solver) -> Engine:
    kind = Riccati if attempt.riccati else SumsOfSquares if attempt.degree > 1 else Semidefinite
    return kind(model, attempt, solver)
