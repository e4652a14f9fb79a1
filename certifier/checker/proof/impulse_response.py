"""With one gain and no loss, each signal is bounded by the sum of its impulse response.

For a row R of signals and any m,

    R z(k) = R A^m z(k - m) + sum over j < m of R A^j G d(k - 1 - j),

where d holds every error, the trigger's relative one and what saturation takes among them. A proof
of the ultimate bound limits the first term, and bounds on the signals limit d. So any bounds on
the signals give new ones, which may be better.

Where v only saturates because of the held values' errors, saturation takes back a part of what
they add to it. So some share of that part is counted with those errors, against which it works.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import (
    Exact,
    Rationals,
    eye,
    product,
    proposed,
    require,
    rounded_up,
    zeros,
)
from todkit.certifier.checker.proof.linear_loop import LinearLoop
from todkit.certifier.checker.proof.lyapunov_norm import row_reach
from todkit.certifier.checker.proof.region import Bound
from todkit.certifier.checker.proof.steps import Saturation, all_steps, carries_apart

MOST_WORK = 4e7
"""Samples times signals times the entries of [A, G] that are not zero."""

_OTHERS = ("output", "state", "load", "applied", "carry")
_SHARES = [Fraction(eighths, 8) for eighths in range(5)]
_BITS = 128
_DENSE = 24
"""Signals and states, from which a full matrix is multiplied as a whole."""
_MOST_ROUNDS = 400
_SETTLED = 1 - Fraction(1, 20_000)


@dataclass(frozen=True)
class Signals:
    """Bounds on the lim sup of |x|, and in counts of |C z| and |v|, from the equilibrium."""

    x: Rationals
    y: Rationals
    v: Rationals

    def least(self, other: "Signals") -> "Signals":
        return Signals(*map(np.minimum, vars(self).values(), vars(other).values()))


def applies(loop: LinearLoop) -> bool:
    return len(loop.firmware.gains) == 1 and not loop.plant.max_lost


class Response:
    """Of the loop around the middle of the plant's motions. The others differ from it by errors."""

    def __init__(self, loop: LinearLoop, horizon: int) -> None:
        require(applies(loop), "an impulse response needs one gain and a link that loses nothing")
        self.loop, firmware, n = loop, loop.firmware, loop.layout.size
        (gain,), motions, nu = (
            firmware.gains,
            np.array(loop.motions.matrices),
            len(loop.output_bias),
        )
        middle = proposed(
            ((motions.max(axis=0) + motions.min(axis=0)) / Fraction(2)).astype(np.float64)
        )
        self.mismatch = rounded_up(abs(motions - middle).max(axis=0) + loop.motions.gap)
        other = abs(np.array(loop.outputs) - loop.C).max(axis=0)
        self.other_C = other[:, loop.layout.x]
        self.other_u = other[:, loop.layout.queue].reshape(len(other), -1, nu).sum(axis=1)
        never = Saturation(zeros(nu), zeros(nu, n))
        step = next(all_steps(loop, never, [(middle, loop.C)]))
        A, B = step.closed(loop, gain)
        taken = step.errors[:, -nu:].copy()  # as an error in the applied input, and to the state
        if firmware.antiwindup is not None:
            taken[loop.layout.state] += firmware.antiwindup
        closed = (Exact.of(A) + Exact.of(B) @ Exact.of(loop.C)).entries()
        carried = step.carried(loop, gain)[:, : carries_apart(loop)]
        self._shares = _SHARES if loop.plant.may_saturate else _SHARES[:1]
        held = [B - share * taken @ gain[:, : len(loop.C)] for share in self._shares]
        self._step = np.hstack([closed, *held, step.errors, carried, taken, loop.plant_state.T])
        law = gain @ np.vstack([loop.C, loop.controller_state])
        self._rows = np.vstack([loop.plant_state, loop.C, law])
        self.work = len(self._rows) * np.count_nonzero(self._step)
        require(horizon * self.work <= MOST_WORK, "the impulse response is too long to check")
        self._sum(horizon)
        self._tails: list[tuple[Bound, Rationals]] = []

    def _sum(self, horizon: int) -> None:
        """In units of 2^-_BITS. With W rounded, W A is the next W but for `spill` in each entry."""
        n, to_units = self.loop.layout.size, np.frompyfunc(lambda a: int(a * 2**_BITS), 1, 1)
        pattern = self._step.astype(bool)
        pattern[0] = True  # so that no column is empty
        columns, rows = np.nonzero(pattern.T)
        whole, W = to_units(self._step), to_units(self._rows)
        entries, first = whole[rows, columns], np.searchsorted(columns, range(pattern.shape[1]))
        dense = min(W.shape) >= _DENSE and 4 * len(entries) > whole.size
        total, spill = zeros(len(W), pattern.shape[1] - n), 1
        tails, sums = [W], [total]
        for count in range(1, horizon + 1):
            spill += (n * int(abs(W).max()) >> _BITS) + 2
            require(spill >> _BITS == 0, "the impulse response grows")
            if dense:
                ahead = product(W, whole) >> _BITS
            else:
                ahead = np.add.reduceat(W[:, rows] * entries, first, axis=1) >> _BITS
            W, total = ahead[:, :n], total + abs(ahead[:, n:])
            if count & (count - 1) == 0 or count == horizon:
                tails.append(W)
                sums.append(total)
        self._later = Exact(np.concatenate(tails), 2**_BITS)
        self._sums = Exact(np.array(sums) + spill, 2**_BITS)
        self._spill = Fraction(spill, 2**_BITS)

    def _tail(self, bound: Bound) -> Rationals:
        for known, tail in self._tails:
            if known is bound:
                return tail
        everything = sum(row_reach(bound.V, eye(self.loop.layout.size)))
        tail = (row_reach(bound.V, self._later) + self._spill * everything) * bound.radius
        self._tails.append((bound, rounded_up(tail).reshape(len(self._sums.top), -1)))
        return self._tails[-1][1]

    def tightened(self, signals: Signals, bounds: list[Bound]) -> Signals:
        """`bounds` are proofs that are known to apply from some time on."""
        loop, firmware, plant = self.loop, self.loop.firmware, self.loop.plant
        nx, ny, nu = plant.states, len(loop.C), len(loop.output_bias)
        tails = Exact.of(np.min([self._tail(bound) for bound in bounds], axis=0))
        last = bounds[-1]
        error = {name: rounded_up(last.at_radius(a)) for name, a in last.terms.named.items()}
        apart = {name: rounded_up(last.at_radius(a)) for name, a in last.terms.apart.items()}
        if last.saturation is None:  # its error in v holds that one too
            error["applied"] = apart["applied"] = zeros(nu)
        others = np.concatenate([apart[name] for name in _OTHERS])
        spread, headroom = (
            firmware.weight * loop.highest_level,
            loop.actuator_headroom(loop.equilibrium),
        )
        on_held, width = (
            abs(firmware.gains[0][:, :ny]),
            firmware.actuator_high - firmware.actuator_low,
        )
        linear = tails.entries()[0, nx + ny :]  # v, but for the errors that act on it at once
        for _ in range(_MOST_ROUNDS):
            u = np.minimum(signals.v, width) + error["output"] + error["applied"]
            u = u * plant.actuator_unit
            late = self.other_u @ u
            held = spread * signals.y + error["held"] + self.other_C @ signals.x + late
            moving = np.concatenate(
                [signals.x, *[u] * (loop.motions.history + 1), plant.load_varying]
            )
            used = self.mismatch.any(axis=0)
            mismatch, direct = self.mismatch[:, used] @ moving[used], on_held @ held
            over, d = linear + error["output"] - headroom, []
            for k, share in enumerate(self._shares):
                part, each = share * direct, zeros(len(self._shares), ny)
                ends = [np.maximum(over + sign * direct, 0) - sign * part for sign in (1, -1)]
                taken = np.minimum(np.maximum(*ends), np.maximum(signals.v - headroom, 0) + part)
                each[k] = held
                d.append(np.concatenate([each.ravel(), others, taken, mismatch]))
            totals = Exact(tails.top[..., None], tails.bottom) + self._sums @ Exact.of(
                rounded_up(np.array(d).T)
            )
            least = Exact(totals.top.min(axis=(0, 2)), totals.bottom).entries()
            x, y, v = np.split(rounded_up(least), [nx, nx + ny])
            before, linear = linear, np.minimum(linear, v)
            y, v = y + self.other_C @ x + late, linear + direct + error["output"]
            found = Signals(x, rounded_up(y), rounded_up(v))
            pairs = zip(vars(found).values(), vars(signals).values(), strict=True)
            gained = any(np.any(new < _SETTLED * old) for new, old in pairs)
            signals = signals.least(found)
            if not gained and np.all(linear >= _SETTLED * before):
                break
        return signals
