"""python-control and scipy.signal systems as the keys of a plant or of a controller.

Neither library is imported: a system is known by its attributes.
"""

import math
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design.conversion import transfer_function
from todkit.runtime.design.conversion.transfer_function import Polynomial
from todkit.runtime.design.values import matrix, seconds, vector
from todkit.runtime.errors import TodkitError

Keys = dict[str, Any]

# Neither library has delays, but both let one be set as an attribute, as it is in MATLAB.
_DELAYS = ("InputDelay", "OutputDelay", "IODelay", "ioDelay", "input_delay", "dead_time", "delay")
_DUST = 1e-12


def is_system(value: object) -> bool:
    return hasattr(value, "dt")


def plant_keys(
    system: Any, period: float | str | None, corners: object, names_states: bool
) -> Keys:
    """`names_states` says that other arguments refer to the states of the library's realisation."""
    _check_system(system, "pass it to Plant.from_system as dead_time=SECONDS")
    time, period = _timebase(system, period)
    model = (None if names_states else _fraction(system)) or _matrices(system)
    if isinstance(corners, list | tuple):
        listed = []
        for index, corner in enumerate(corners, 1):
            try:
                listed.append(_corner(corner, system, "A" in model, time, period))
            except TodkitError as error:
                raise TodkitError(f"corner {index}: {error}") from None
        corners = listed
    return {"time": time, "period": period, "corners": corners, **model}


def _corner(corner: Any, plant: Any, as_matrices: bool, time: str, period: float) -> object:
    if not is_system(corner):
        return corner
    _check_system(corner, "all corners share the plant's dead_time")
    if _timebase(corner, period)[0] != time:
        raise TodkitError(f"the plant is {time}, so its corners must be {time} too")
    if fraction := not as_matrices and _fraction(corner):
        return fraction
    if not (hasattr(corner, "A") and hasattr(plant, "A")):
        raise TodkitError(
            "its states would not mean what the plant's do, so the two cannot be mixed. Give all "
            "as transfer functions with one input and one output (and no performance_matrix), "
            "or all as state-space systems on the same states"
        )
    for kind in ("state", "input", "output"):
        own, nominal = (getattr(each, f"{kind}_labels", []) for each in (corner, plant))
        if own != nominal and sorted(own) == sorted(nominal):
            raise TodkitError(f"has the {kind}s {own}, but the plant has them as {nominal}")
    return _matrices(corner)


def _check_system(system: Any, about_delay: str) -> None:
    if not (is_system(system) and (hasattr(system, "A") or hasattr(system, "to_ss"))):
        raise _not_linear(system)
    for key in _DELAYS:
        if np.any(getattr(system, key, 0)):
            raise TodkitError(
                f"the system has a delay in its attribute {key}, which its own library ignores; "
                f"remove that, and {about_delay}"
            )


def _not_linear(system: object) -> TodkitError:
    return TodkitError(
        f"expected a linear python-control or scipy.signal system, not {type(system).__name__}"
    )


def _fraction(system: Any) -> Keys | None:
    """The coefficients of a transfer function, if it has one input and one output."""
    if hasattr(system, "A"):
        return None
    if hasattr(system, "num_list"):
        if not system.issiso():
            return None
        return {"numerator": system.num_list[0][0], "denominator": system.den_list[0][0]}
    if hasattr(system, "num"):
        single = np.ndim(system.num) == 1 or len(system.num) == 1
        return {"numerator": system.num, "denominator": system.den} if single else None
    if hasattr(system, "gain") and np.ndim(system.zeros) == 1:
        # Its own to_tf drops coefficients below 1e-14, whatever the units.
        numerator = system.gain * np.poly(system.zeros)
        return {"numerator": numerator, "denominator": np.poly(system.poles)}
    return None


def _matrices(system: Any) -> Keys:
    if not hasattr(system, "A"):
        try:
            system = system.to_ss()
        except Exception as error:  # Each library has exceptions of its own.
            raise TodkitError(f"cannot put the system in state-space form: {error}") from error
    if not all(hasattr(system, key) for key in "ABCD"):
        raise _not_linear(system)
    return {key: getattr(system, key) for key in "ABCD"}


def _own_time(system: Any) -> tuple[str, float | None]:
    """Both libraries mark a discrete system of unknown period with dt = True."""
    dt = system.dt
    # None means continuous to scipy.signal, but "either" to python-control.
    if dt is None and hasattr(system, "isdtime"):
        raise TodkitError("the system's dt is None; set it to 0 (continuous) or to its period")
    return "discrete" if dt else "continuous", None if dt is True or not dt else float(dt)


def _timebase(system: Any, period: float | str | None) -> tuple[str, float]:
    time, own = _own_time(system)
    if period is None:
        if own is None:
            raise TodkitError(f"this {time} system has no period of its own; pass period=SECONDS")
        return time, own
    try:
        period = seconds(period)
    except ValueError as error:
        raise TodkitError(f"plant.period {error}") from None
    if own is not None and not math.isclose(own, period):
        raise TodkitError(
            f"the system is discrete with a period of {own} s, and cannot be sampled again at "
            f"{period} s; leave the period out, or pass the continuous system"
        )
    return time, period


def controller_keys(system: Any) -> Keys:
    """For u = system (set point - y): negative feedback on y - set point."""
    _check_system(system, "add it to plant.dead_time")
    try:
        return _controller(system)
    except ValueError as error:
        raise TodkitError(f"the controller's system {error}") from None
    except OverflowError:
        raise TodkitError("the controller's system overflows floating point") from None


def _controller(system: Any) -> Keys:
    if fraction := _fraction(system):
        b, a = (transfer_function.polynomial(vector(p)) for p in fraction.values())
        if not a:
            raise ValueError("has a denominator of zero")
        b, a = [c / a[-1] for c in b], [c / a[-1] for c in a]
        if len(a) == 1 and len(b) <= 1:
            return _linear(float(sum(b)))
        time, period = _own_time(system)
        if time == "continuous" and (pid := _pid(b, a)):
            return {"pid": pid}
        A, B, C, D = transfer_function.realise_controller(b, a, time == "discrete")
    else:
        model = _matrices(system)
        if not np.size(model["A"]):
            return _linear(model["D"])
        time, period = _own_time(system)
        A, B, C, D = (matrix(model[key]) for key in "ABCD")
        A, B, C = _integrators_apart(A, B, C, np.eye(len(A)) * (time == "discrete"))
    dynamics = {"time": time, "period": period, "A": A, "B": B, "C": C, "antiwindup": "automatic"}
    return _linear(D) | {"dynamics": dynamics}


def _linear(gain: object) -> Keys:
    return {"law": "single", "feedback": "negative", "gains": [matrix(gain)]}


def _pid(b: Polynomial, a: Polynomial) -> dict[str, float] | None:
    """The gains of kp + ki / s + kd s / (filter s + 1), if that is what b / a is.

    A lead or a lag is not taken for one, nor is a PI behind a low-pass filter: their response to
    a new set point would change.
    """
    if a[0] != 0:
        if len(a) > 1:
            return None
        b, a = [Fraction(0), *b], [Fraction(0), *a]
    if len(a) > 3 or len(b) > 3 or a[1] <= 0:
        return None
    ki, first, second = (c / a[1] for c in [*b, *[Fraction(0)] * (3 - len(b))])
    lag = a[2] / a[1] if len(a) == 3 else Fraction(0)
    kp = _difference(first, ki * lag)
    kd = _difference(second, kp * lag)
    if lag and min(kp, ki, kd) < 0 < max(kp, ki, kd):
        return None
    return {"kp": float(kp), "ki": float(ki), "kd": float(kd), "filter": float(lag)}


def _difference(a: Fraction, b: Fraction) -> Fraction:
    return a - b if abs(a - b) > _DUST * abs(a) else Fraction(0)


def _integrators_apart(A: Array, B: Array, C: Array, identity: Array) -> tuple[Array, Array, Array]:
    """The same system with its integrators first, exact, and fed by no other kind of state.

    Rounded to the target's format, any other form would leak, or grow. A system that is in such a
    form already keeps its states.
    """
    from scipy.linalg import LinAlgError, matrix_balance, schur, solve_sylvester

    M, (scale, _) = matrix_balance(A - identity, permute=False, separate=True)
    dust = _DUST * max(np.abs(M).max(), identity.max())
    count = 0
    with suppress(LinAlgError):
        S, Q, count = schur(M, sort=lambda real, imaginary: math.hypot(real, imaginary) <= dust)
    if count <= transfer_function.integrators(A - identity).sum():
        return A, B, C
    split = np.eye(len(A))
    if count < len(A):
        split[:count, count:] = solve_sylvester(
            S[:count, :count], -S[count:, count:], -S[:count, count:]
        )
    chain = np.triu(S[:count, :count], 1)
    S[:count] = 0
    S[:count, :count] = np.where(np.abs(chain) > dust, chain, 0)
    basis = Q @ split
    return S + identity, np.linalg.solve(basis, B / scale[:, None]), C * scale @ basis
