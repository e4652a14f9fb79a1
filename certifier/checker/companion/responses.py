"""The impulse responses of one sampled loop, proposed in floating point and checked in integers.

The loop's variables obey s = L * s + w, where * is convolution and L has a few taps. For any H of
finite length let E = R - H * (I - L). Then R s = H * w + E * s, as in (19). So a wrong H, a cut
tail or an unstable loop only shows as a large E, and the cost does not grow with the dead time.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from todkit.certifier.checker.companion.cell import Cell
from todkit.certifier.checker.companion.errors import Errors, slices
from todkit.certifier.checker.exact import Rationals, eye, proposed, require, rounded_up
from todkit.certifier.checker.proof.linear_loop import LinearLoop

Integers = npt.NDArray[np.int64]
Floats = npt.NDArray[np.float64]
Lateness = tuple[tuple[int, Fraction], ...]
"""Each lag at which a step of u may be off time, with how far, in periods."""

MOST_ENTRIES = 12_000_000
"""Samples times outputs times variables."""
CUT_SHARES = (Fraction(0), Fraction(1, 4), Fraction(1, 2), Fraction(1), Fraction(2))
"""What saturation may take, as shares of the kick that an error of the held value gives v."""

_HALF = 22
_BITS = 2 * _HALF
"""Of H. Each half times 30 bits of L, and 2^10 such products together, fit 63 bits."""
_TAP_HALF = 30
_BLOCK = 64
"""So many integers of under 2^57 add up within 63 bits."""
_UNREACHED = 1e-12
_FACTOR_BITS = 16
_LARGEST_FACTOR = 2**8


class Tap(NamedTuple):
    lag: int
    row: int
    column: int
    value: float


class Variables(dict[str, slice]):
    """The parts of s. The first `outputs` are R s, and begin as `Signals` do. `smooth` is v but for
    its errors, `held` is the error of the held values, and `cut` is v - sat(v)."""

    def __init__(self, loop: LinearLoop) -> None:
        nx, nc = loop.plant.states, len(loop.firmware.dynamics)
        ny, nu = len(loop.C), len(loop.output_bias)
        outputs = {"x": nx, "state": nc, "y": ny, "speed": ny, "creep": nu, "smooth": nu}
        others = {"applied": nu, "held": ny, "cut": nu, "late": nu, "carry": nc}
        others["load"] = len(loop.plant.load_low)
        super().__init__(slices(outputs | others))
        self.outputs, self.count = self["smooth"].stop, self["load"].stop


def taps(cell: Cell, step: Rationals, C: Rationals) -> tuple[Tap, ...]:
    """L for one vertex of the cell. Every entry is a double already."""
    firmware, where, age = cell.loop.firmware, Variables(cell.loop), cell.ages.nominal
    (ny, nx), nu, nc = C.shape, len(firmware.actuator_high), len(firmware.dynamics)
    A, B, *changes, late, load = np.split(step, nx + nu * np.arange(len(cell.lateness) + 3), 1)
    K_held, K_state = np.split(firmware.gains[0], [ny], axis=1)
    F_held, F_state = np.split(firmware.dynamics, [ny], axis=1)
    blocks = [
        *[("x", "x", 1, A), ("x", "applied", cell.oldest + 1, B)],
        *[("x", "applied", lag + 1, M) for lag, M in enumerate(changes, cell.newest)],
        *[("x", "applied", lag + 2, -M) for lag, M in enumerate(changes, cell.newest)],
        *[("x", "late", 1, late), ("x", "load", 1, load)],
        *[("y", "x", 0, C), ("speed", "x", 0, cell.speed)],
        *[("state", "state", 1, eye(nc)), ("state", "state", 1, F_state)],
        *[("state", "y", age + 1, F_held), ("state", "held", 1, F_held)],
        ("state", "carry", 1, F_state),
        *([] if firmware.antiwindup is None else [("state", "cut", 1, -firmware.antiwindup)]),
        *[("smooth", "y", age, K_held), ("smooth", "state", 0, K_state)],
        *[("creep", "state", 0, K_state), ("creep", "state", 1, -K_state)],
        *[("applied", "smooth", 0, eye(nu)), ("applied", "held", 0, K_held)],
        *[("applied", "carry", 0, K_state), ("applied", "cut", 0, -eye(nu))],
    ]
    require(all(float(a) == a for *_, M in blocks for a in M.flat), "a factor is not a double")
    return tuple(
        Tap(lag, where[row].start + int(i), where[column].start + int(j), float(M[i, j]))
        for row, column, lag, M in blocks
        for i, j in zip(*np.nonzero(M), strict=True)
    )


@dataclass(frozen=True)
class Response:
    """Sums over all lags, rounded up to doubles, with a row for each output."""

    total: Floats
    leak: Floats
    """Of |H| and of |E|, with a column for each variable. For the errors of v and for the carries,
    `total` also has what latency makes of their steps."""
    variation: Floats
    """Of the steps of H, for each applied input and then for each late one."""
    kicked: Floats
    """By [share of `CUT_SHARES`, up or down, output, one of `Errors.kicks`]: the most that the
    output gets from a count of the held value's error, with what latency and saturation at the
    upper limit make of its kick."""
    kick: Floats
    """The gains of those kicks, rounded up to a few bits."""
    of_plant: Floats
    """H itself, for the columns of x and y."""


def response(loop: LinearLoop, L: tuple[Tap, ...], lateness: Lateness, horizon: int) -> Response:
    where, errors = Variables(loop), loop.once(Errors)
    entries = horizon * where.outputs * where.count
    require(0 < entries <= MOST_ENTRIES, "the impulse responses are too long to check")
    H = _Scaled(_proposal(L, where, horizon), where)
    stored = np.r_[where["applied"], where["late"]]
    steps = np.diff(H.top[stored], axis=2, prepend=0, append=0)
    joint = [H.kicked(errors, pair, lateness) for pair in np.argwhere(errors.kicks).tolist()]
    total = _total(abs(H.top))
    if any(share for _, share in lateness):
        on_state = abs(loop.firmware.gains[0][:, len(loop.C) :])
        for name, gains in (("applied", eye(len(on_state))), ("carry", on_state)):
            for column, into_v in enumerate(gains.T, where[name].start):
                total[column] = H.mistimed(column, into_v, lateness)
    of_plant = np.r_[where["x"], where["y"]]
    kicked = np.array([sums for _, sums in joint]).reshape(-1, len(CUT_SHARES), 2, where.outputs)
    return Response(
        total=doubles_above(H.unscaled(total)),
        leak=doubles_above(H.leak(L)),
        variation=doubles_above(H.unscaled(_total(abs(steps)), stored)),
        kicked=doubles_above(np.moveaxis(kicked, 0, 3)),
        kick=np.array([kick for kick, _ in joint], dtype=np.float64),
        of_plant=np.ldexp(H.top[of_plant], H.exponents[of_plant, :, None]),
    )


def total_range(responses: list[Response]) -> Floats:
    """The sum over all lags of the range of `of_plant` among these vertices."""
    most, least = responses[0].of_plant, responses[0].of_plant
    for each in responses[1:]:
        most, least = np.maximum(most, each.of_plant), np.minimum(least, each.of_plant)
    exponents = np.frexp(np.maximum(most, -least).max(axis=2))[1] - _BITS
    above, below = (np.ldexp(each, -exponents[:, :, None]) for each in (most, least))
    ranges = _total(np.ceil(above).astype(np.int64) - np.floor(below).astype(np.int64))
    return doubles_above(ranges * _powers(exponents)).T


def doubles_above(values: Rationals) -> Floats:
    return np.asarray(rounded_up(values), dtype=np.float64)


def _proposal(L: tuple[Tap, ...], where: Variables, horizon: int) -> Floats:
    """R (I - L)^-1 by its Fourier transform, indexed by [variable, output, lag]."""
    core, angles = where["applied"].stop, np.linspace(0, np.pi, horizon // 2 + 1)
    delays = {lag: np.exp(-1j * lag * angles) for lag in {tap.lag for tap in L}}
    transposed = np.tile(np.eye(core, dtype=complex), (len(angles), 1, 1))
    for lag, row, column, value in L:
        if column < core:
            transposed[:, column, row] -= value * delays[lag]
    H = np.zeros((where.count, where.outputs, len(angles)), dtype=complex)
    H[:core] = np.moveaxis(np.linalg.solve(transposed, np.eye(core, where.outputs)[None]), 0, 2)
    for lag, row, column, value in L:
        if column >= core:  # the other variables are inputs, with no equation of their own
            H[column] += value * delays[lag] * H[row]
    found = np.fft.irfft(H, horizon)
    require(np.isfinite(found).all(), "a number is too large for floating point")
    return np.asarray(found)


class _Scaled:
    """H[i, r, k] = top[i, r, k] 2^(rows[r] - columns[i]), with |top| at most 2^_BITS."""

    def __init__(self, H: Floats, where: Variables) -> None:
        peaks = np.abs(H).max(axis=2)
        # Each output that the held values reach counts in units of its response to them.
        usual = peaks[where["held"]].max(axis=0)
        reached = usual > _UNREACHED * peaks.max(axis=0)
        self.columns = -np.frexp((peaks[:, reached] / usual[reached]).max(axis=1, initial=0))[1]
        self.rows = np.frexp(np.ldexp(peaks, self.columns[:, None]).max(axis=0))[1] - _BITS
        self.where = where
        self.top = np.ldexp(H, -self.exponents[:, :, None]).astype(np.int64)
        require(np.abs(self.top).max() <= 2**_BITS, "an impulse response cannot be scaled")

    @cached_property
    def exponents(self) -> Integers:
        return np.asarray(self.rows - self.columns[:, None])

    def unscaled(self, sums: Rationals, part: Any = slice(None)) -> Rationals:
        return np.asarray((sums * _powers(self.exponents[part])).T)

    def leak(self, L: tuple[Tap, ...]) -> Rationals:
        """The sum of |E|. Of each product the lowest digits are dropped, and counted."""
        count, outputs, horizon = self.top.shape
        L = (*L, *(Tap(0, i, i, -1.0) for i in range(count)))
        scaled = [
            Fraction(value) * Fraction(2) ** int(self.columns[j] - self.columns[i])
            for _, i, j, value in L
        ]
        # E counts in units of 2^unit of `top`, and the largest tap fills its 60 bits.
        unit = math.frexp(max(map(abs, scaled)))[1] + _HALF - _TAP_HALF
        high, low = self.top >> _HALF, self.top & (2**_HALF - 1)
        E = np.zeros((count, outputs, horizon + max(tap.lag for tap in L)), dtype=np.int64)
        products = np.bincount([tap.column for tap in L])
        require(products.max() <= 2**10, "the loop has too many states to check")
        for (lag, i, j, _), value in zip(L, scaled, strict=True):
            whole = math.floor(value * Fraction(2) ** (_HALF + _TAP_HALF - unit))
            upper, lower = divmod(whole, 2**_TAP_HALF)
            part = E[j, :, lag : lag + horizon]
            part += high[i] * upper
            part += low[i] * upper >> _HALF
            part += high[i] * lower >> _TAP_HALF if lower else 0
        first = E[range(outputs), range(outputs), 0].astype(object)
        E[range(outputs), range(outputs), 0] = 0
        require(np.abs(E).max() < 2**57, "an impulse response is far from the true one")
        sums = _total(abs(E)) + 5 * horizon * products.astype(object)[:, None]
        R = _powers(-unit - self.exponents[range(outputs), range(outputs)])
        sums[range(outputs), range(outputs)] += abs(first + R)
        return self.unscaled(sums * Fraction(2) ** unit)

    def mistimed(self, column: int, into_v: Rationals, lateness: Lateness) -> Rationals:
        """The sum for an input that v has at once, with these gains, so that latency acts on its
        steps. Each sample's effect is shared out to the two pairs of samples that it is part of."""
        timing = sum(self._timing(column, r, gain, lateness) for r, gain in enumerate(into_v))
        ends = (0, 0), (1, 0)
        direct, timing = (
            np.pad(self._padded(self.top[column], lateness), ends),
            np.pad(timing, ends),
        )
        same, apart = abs(direct[:, :-1] + direct[:, 1:]), abs(direct[:, :-1] - direct[:, 1:])
        return np.asarray(_total(np.maximum(same, apart + 4 * timing[:, :-1])) * Fraction(1, 2))

    def _timing(self, column: int, actuator: int, gain: Fraction, lateness: Lateness) -> Integers:
        """At each lag, the most that a step of this input adds through that actuator's latency."""
        late = self.where["late"].start + actuator
        early = self._padded(abs(self._in_units_of(column, late, gain)[1]) + 1, lateness)
        each = [np.roll(_times(early, a)[1] + 1, lag, axis=1) for lag, a in lateness if a]
        return np.asarray(np.sum(each, axis=0))

    def _in_units_of(self, column: int, other: int, gain: Fraction) -> tuple[Fraction, Integers]:
        """A gain that is no smaller, and the other column times that."""
        unit = Fraction(2) ** int(self.columns[column] - self.columns[other])
        factor, values = _times(self.top[other], abs(gain) * unit)
        return factor / unit, values

    @staticmethod
    def _padded(values: Integers, lateness: Lateness) -> Integers:
        return np.pad(values, ((0, 0), (0, 1 + max((lag for lag, _ in lateness), default=0))))

    def kicked(
        self, errors: Errors, pair: list[int], lateness: Lateness
    ) -> tuple[Fraction, Rationals]:
        """The kick's gain, and the sums of `Response.kicked`.

        The effect of each sample is convex in its error, so the worst errors are at their ends.
        Saturation at the nearer limit takes from just one end, and nothing from the other. Latency
        only acts on the error where the held value changes, and there the error is a reading's.
        """
        (actuator, sensor), where = pair, self.where
        gain, held = errors.kicks[actuator, sensor], where["held"].start + sensor
        kick, taken = self._in_units_of(held, where["cut"].start + actuator, gain)
        direct, taken = (self._padded(a, lateness) for a in (self.top[held], taken))
        direct = direct if gain > 0 else -direct
        # By share and by direction. An error that has just changed is at -+`fresh` of its ends.
        fresh = errors.fresh[sensor] / (errors.held[0, sensor] or 1)
        signs = np.array([1, -1])[:, None, None]
        cuts = [signs * taken * share.numerator // share.denominator + 3 for share in CUT_SHARES]
        high, low = signs * direct + np.maximum(cuts, 0), -signs * direct
        worst = np.maximum(low, high)
        if any(share for _, share in lateness):
            timing = self._timing(held, actuator, gain, lateness)
            changed = (low + high) // 2 + _times(abs(high - low) + 1, fresh / 2)[1]
            worst = np.maximum(worst, changed + _times(timing, 2 * fresh)[1] + 3)
        return kick, _total(worst) * _powers(self.exponents[held])


def _times(values: Integers, factor: Fraction) -> tuple[Fraction, Integers]:
    """A factor that is no smaller, and the values times that one, rounded down."""
    require(factor < _LARGEST_FACTOR, "an impulse response cannot be scaled")
    shift = min(max(_FACTOR_BITS - math.frexp(factor)[1], 0), 62)
    while shift and int(np.abs(values).max()) * math.ceil(factor * 2**shift) >> 62:
        shift -= 1
    whole = math.ceil(factor * 2**shift)
    return Fraction(whole, 2**shift), values * whole >> shift


def _total(values: Integers) -> Rationals:
    """The sum along the last axis, as Python's integers."""
    require(np.abs(values).max(initial=0) < 2**57, "an impulse response cannot be summed")
    blocks = np.add.reduceat(values, np.arange(0, values.shape[-1], _BLOCK), axis=-1)
    return np.asarray(blocks.astype(object).sum(axis=-1))


def _powers(exponents: npt.NDArray[Any]) -> Rationals:
    return proposed(np.ldexp(1.0, exponents))
