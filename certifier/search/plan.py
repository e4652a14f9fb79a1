"""Which methods a design can afford.

Each of vertex, paper and diagonal proves all that the next one does (docs/guarantees.md), so
`auto` starts from the first that is small enough.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from todkit.runtime.design import Design, Tolerance
from todkit.runtime.errors import TodkitError

METHODS = ("auto", "vertex", "paper", "diagonal")

_ORDER = (("vertex", 1), ("vertex", 2), ("vertex", 3), ("paper", 1), ("diagonal", 1))
"""Each method with the degree of its Lyapunov function in z' P z."""

# Operation counts of one interior-point step, and of one exact check.
_ROUTINE = (6e8, 6e6)
"""Seconds for a certificate: `auto` takes any method within this."""
_MOST = (2e10, 1.5e8)
"""Minutes: for a method that the user names."""
_LAST_RESORT = (1e12, 5e8)
"""Up to an hour, where nothing else is left."""
_MOST_BYTES = 8e9
_ACTIVE = 60
"""About so many inequalities are in a program at once."""
_MANY_STATES = 20
"""From here on a Riccati equation, whose cost is cubic, is quicker than a program."""
_MOST_STATES = 400
"""The checker's limit."""

BRIEF = 8.0
"""The seconds that a method may take where a quicker proof does nearly as well."""
SLOW = 60.0
"""The seconds above which a search is said to take minutes."""


@dataclass(frozen=True)
class Attempt:
    method: str
    degree: int
    effort: float
    """The operation count of one interior-point step."""
    riccati: bool = False
    """The proofs come from Riccati equations, and not from semidefinite programs."""
    sides: int = 1
    """2: the Lyapunov function depends on the latency, in place of the mode. It mixes a matrix
    for an early u with one for a late u."""
    seconds: float = 0.0
    """Roughly how long a whole certificate takes on a desktop computer."""
    spare: bool = False
    """It proves no more than an earlier attempt, and is there in case a solver fails on that."""

    @property
    def name(self) -> str:
        """For the log."""
        special = {"riccati": self.riccati, "latency": self.sides > 1}
        special |= {"quartic": self.degree == 2, "sextic": self.degree == 3}
        return next((name for name, applies in special.items() if applies), self.method)


class _Costs(NamedTuple):
    inequalities: int
    effort: float
    check: float
    seconds: float
    memory: float

    def within(self, most: tuple[float, float]) -> bool:
        return self.effort <= most[0] and self.check <= most[1] and self.memory <= _MOST_BYTES


def plan(design: Design, method: str = "auto") -> list[Attempt]:
    """What to try, in order: nothing if no method can take the design."""
    if method not in METHODS:
        raise TodkitError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if beyond_methods(design):
        return []
    attempts = _by_riccati(design) if method in ("auto", "diagonal") else []
    if method in ("auto", "vertex") and design.link.latency:
        costs = _costs(design, "vertex", 1, sides=2)
        if costs.within((_MOST[0] / 4, _MOST[1] / 4)):
            attempts.append(Attempt("vertex", 1, costs.effort, sides=2, seconds=costs.seconds))
    for name, degree in _ORDER:
        if method not in (name, "auto") or (degree > 1 and design.link.max_lost):
            continue
        costs = _costs(design, name, degree)
        most = _MOST if method == name and degree == 1 else _ROUTINE
        if name == "diagonal" and not (attempts and costs.inequalities == 1):
            most = _MOST if any(not attempt.riccati for attempt in attempts) else _LAST_RESORT
        if costs.within(most):
            attempts.append(Attempt(name, degree, costs.effort, seconds=costs.seconds))
        elif method == name != "diagonal" and degree == 1:
            raise TodkitError(
                f"the {name} method is too large for this design: {costs.inequalities:,} "
                f"inequalities for {design.sensor_count} sensors. Use --method diagonal, or auto"
            )
    attempts = _for_link(design, attempts)
    return [
        replace(attempt, spare=any(_covers(design, other, attempt) for other in attempts[:k]))
        for k, attempt in enumerate(attempts)
    ]


def beyond_methods(design: Design) -> str | None:
    """A key of the design that none of these methods takes into its proof."""
    stated = {
        'link.bus = "reports"': design.link.kind.reporting,
        "actuators.window": design.relay is not None,
    }
    return next((key for key, applies in stated.items() if applies), None)


def _by_riccati(design: Design) -> list[Attempt]:
    """For many states. Many sensors too make it slow, so then only where no program fits."""
    states, costs, sensors = _states(design), _costs(design, "diagonal", 1), design.sensor_count
    fits = costs.check <= _LAST_RESORT[1] and not design.link.max_lost
    if not (fits and _MANY_STATES < states <= _MOST_STATES):
        return []
    if 2 * sensors > states and costs.within(_LAST_RESORT):
        return []
    varies = len(design.stated_plants) > 1 or design.link.latency or design.link.drift
    channels = 2 * sensors + design.actuator_count + design.state_count * bool(varies)
    seconds = states**3 / 4e5 + channels**3 / 1e4 + costs.check / 2e5
    return [Attempt("diagonal", 1, 30.0 * states**3, riccati=True, seconds=seconds)]


def _covers(design: Design, earlier: Attempt, later: Attempt) -> bool:
    """A Riccati equation loses nothing on one case, nor do a lone sensor's multipliers."""
    if earlier.method == "vertex":
        return later.method != "vertex"
    exact = not earlier.riccati or _costs(design, "diagonal", 1).inequalities == 1
    same = later.method == "diagonal" or (later.method == "paper" and design.sensor_count == 1)
    return exact and same


def _for_link(design: Design, attempts: list[Attempt]) -> list[Attempt]:
    """A latency-dependent function is costly, and the diagonal method is much the quickest.

    With one sensor and one gain, that method loses next to nothing.
    """
    link = design.link
    if attempts[1:] and attempts[0].sides == 2:
        one_gain = len(design.controller.gains) == 1
        if link.latency < design.plant.period / 10 or (one_gain and link.max_lost):
            attempts[:2] = attempts[1::-1]
    costly = (link.latency and link.max_lost) or (attempts and attempts[0].seconds > BRIEF)
    if costly and design.sensor_count == len(design.controller.gains) == 1:
        attempts.sort(key=lambda attempt: attempt.method != "diagonal")
    return attempts


def _history(design: Design) -> int:
    link = design.link
    delay = max(plant.delay for plant in design.stated_plants)
    return math.ceil((delay + link.latency / design.plant.period) * (1 + link.drift) - 1e-9)


def _controller_states(design: Design) -> int:
    return 0 if design.controller.dynamics is None else len(design.controller.dynamics.A)


def _states(design: Design) -> int:
    own = _controller_states(design)
    count = design.state_count + own + _history(design) * design.actuator_count
    if not design.link.max_lost:
        return count
    predictor = own + 2 * min(round(design.delay), 16) * design.actuator_count
    return count + design.sensor_count + predictor * (design.trigger.hold == "model")


def _costs(design: Design, method: str, degree: int, sides: int = 1) -> _Costs:
    ny, nu, controller, link = (
        design.sensor_count,
        design.actuator_count,
        design.controller,
        design.link,
    )
    n, nc, gains, bursts = (
        _states(design),
        _controller_states(design),
        len(controller.gains),
        link.max_lost,
    )
    outputs = len({C.tobytes() for C in design.output_matrices})
    box = design.plant.tolerance or Tolerance()
    models = len(design.sampled) * (1 + 2 * bool(box.gain) + 2 * bool(box.lags))
    late = link.latency or box.dead_time * design.plant.dead_time  # the checker treats both alike
    plants = models * outputs * (3 if late else 1) * (2 if link.drift else 1)
    if method == "vertex":
        forms = gains + 1 if degree == 1 and gains < 6 else 1
        forms, bursts = (2, 2 * bursts) if sides == 2 else (forms, bursts)
        kinds = (gains + 1) * (forms + bursts)
        count = (2 + gains * ny) * 2 ** (ny - 1) * plants * (forms + bursts)
        width = n + ny + nu + nc if degree == 1 else math.comb(n + degree - 1, degree)
    else:
        kinds = gains * (bursts + (2 if controller.law == "scheduled" else 1))
        kinds *= 2 ** (ny - 1) if method == "paper" else 1
        count, width = kinds * plants, n + 2 * ny + nu + nc
    solved = max(min(count, _ACTIVE), kinds) + bursts
    # Time and memory follow the programs as they are solved, and are fitted to measured runs.
    blocks = max(min(count, _ACTIVE), min(count, 3 * kinds)) + bursts
    size = width - ny * (degree == 1 and not bursts)
    return _Costs(
        inequalities=count,
        effort=solved * (width * (width + 1) / 2) ** 3,
        check=count * float(width) ** 2 * min(width, 24),
        seconds=blocks * size**3 / (2500 if degree == 1 else 15_000),
        memory=blocks * 40.0 * size**4,
    )


def too_large(design: Design) -> str:
    link, controller = design.link, design.controller
    causes = {
        "link.max_lost": link.max_lost > 0,
        "the delay in samples (a longer plant.period does that)": _history(design) > 4,
        "the plant's states": design.state_count > 8,
        "plant.corners": len(design.sampled) > 1,
        "controller.gains": len(controller.gains) > 1,
        "the controller's states": _controller_states(design) > 4,
    }
    reduce = ", or ".join(cause for cause, applies in causes.items() if applies)
    return (
        f"this design is too large to certify: its loop has {_states(design)} states and "
        f"{_costs(design, 'diagonal', 1).inequalities:,} inequalities. Reduce {reduce}"
    )
