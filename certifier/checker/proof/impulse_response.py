"""With one gain and no loss, each signal is bounded by the sum of its impulse response.

For a row R of signals and any m,

    R z(k) = R A^m z(k - m) + sum over j < m of R A^j G d(k - 1 - j),                        (13)

where d holds every error, the trigger's relative one and what saturation takes among them. A proof
of the ultimate bound limits the first term, and bounds on the signals limit d. So any bounds on
the signals give new ones, which may be better.

Where v only saturates because of the held values' errors, saturation takes back a part of what
they add to it. So some share of that part is counted with those errors, against which it works:
see (14).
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
        self.loop, firmware, layout = loop, loop.firmware, loop.layout
        (gain,), ny, nu = firmware.gains, len(loop.C), len(loop.output_bias)

        # What the true plant may differ by: in x+ for each entry of [x, u, load], and in y.
        motions = np.array(loop.motions.matrices)
        middle = (motions.max(axis=0) + motions.min(axis=0)) / Fraction(2)
        middle = proposed(middle.astype(np.float64))
        self.mismatch = rounded_up(abs(motions - middle).max(axis=0) + loop.motions.gap)
        other = abs(np.array(loop.outputs) - loop.C).max(axis=0)
        self.other_C = other[:, layout.x]
        self.other_u = other[:, layout.queue].reshape(ny, -1, nu).sum(axis=1)

        # A sector of no width gives the linear step, with a column for an error after saturation.
        never = Saturation(zeros(nu), zeros(nu, layout.size))
        step = next(all_steps(loop, never, [(middle, loop.C)]))
        A, B = step.closed(loop, gain)
        closed = (Exact.of(A) + Exact.of(B) @ Exact.of(loop.C)).entries()
        # What saturation takes acts as that error does, and through anti-windup on the state.
        taken = step.errors[:, -nu:].copy()
        if firmware.antiwindup is not None:
            taken[layout.state] += firmware.antiwindup
        carried = step.carried(loop, gain)[:, : carries_apart(loop)]
        # The held values' errors have columns for each share, of which a bound uses one set.
        self._shares = _SHARES if loop.plant.may_saturate else _SHARES[:1]
        held = [B - share * taken @ gain[:, :ny] for share in self._shares]
        self._step = np.hstack([closed, *held, step.errors, carried, taken, loop.plant_state.T])
        """[A, G]. The last columns take the mismatch."""
        law = gain @ np.vstack([loop.C, loop.controller_state])
        self._rows = np.vstack([loop.plant_state, loop.C, law])
        """R: x, y, and v but for the errors that act on it at once."""
        self.work = len(self._rows) * np.count_nonzero(self._step)
        require(horizon * self.work <= MOST_WORK, "the impulse response is too long to check")
        self._sum(horizon)
        self._tails: list[tuple[Bound, Rationals]] = []

    def _sum(self, horizon: int) -> None:
        """R A^m, and the sum of |R A^j G| over j < m, at m = 0, the powers of 2 and the horizon.

        W is R A^j in whole units of 2^-_BITS. What each step rounds off is one more term of the
        identity (13), and `spill` bounds the sum of those in any entry.
        """
        n, to_units = self.loop.layout.size, np.frompyfunc(lambda a: int(a * 2**_BITS), 1, 1)
        pattern = self._step.astype(bool)
        pattern[0] = True  # so that no column is empty
        columns, rows = np.nonzero(pattern.T)  # a sparse product sums these, column by column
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
        """For each of those m, the first term of (13) and the spill's, from the proof's radius."""
        for known, tail in self._tails:
            if known is bound:
                return tail
        everything = sum(row_reach(bound.V, eye(self.loop.layout.size)))
        tail = (row_reach(bound.V, self._later) + self._spill * everything) * bound.radius
        self._tails.append((bound, rounded_up(tail).reshape(len(self._sums.top), -1)))
        return self._tails[-1][1]

    def tightened(self, signals: Signals, bounds: list[Bound]) -> Signals:
        """`bounds` are proofs that are known to apply from some time on."""
        loop, nx, ny = self.loop, self.loop.plant.states, len(self.loop.C)
        tails = Exact.of(np.min([self._tail(bound) for bound in bounds], axis=0))
        last = bounds[-1]
        error = {name: rounded_up(last.at_radius(a)) for name, a in last.terms.named.items()}
        apart = {name: rounded_up(last.at_radius(a)) for name, a in last.terms.apart.items()}
        if last.saturation is None:  # its error in v holds that one too
            error["applied"] = apart["applied"] = zeros(len(loop.output_bias))
        others = np.concatenate([apart[name] for name in _OTHERS])
        headroom = loop.actuator_headroom(loop.equilibrium)
        linear = tails.entries()[0, nx + ny :]  # v, but for the errors that act on it at once
        for _ in range(_MOST_ROUNDS):
            # From the bounds on the signals to bounds on d, once for each share.
            held, late, mismatch = self._growing_errors(signals, error)
            direct = abs(loop.firmware.gains[0][:, :ny]) @ held
            over, d = linear + error["output"] - headroom, []
            for k, share in enumerate(self._shares):
                each = zeros(len(self._shares), ny)
                each[k] = held
                taken = _taken(over, direct, share, signals.v - headroom)
                d.append(np.concatenate([each.ravel(), others, taken, mismatch]))

            # And back again by (13), for each m and each share. Every one is a bound.
            sums = self._sums @ Exact.of(rounded_up(np.array(d).T))
            totals = Exact(tails.top[..., None], tails.bottom) + sums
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

    def _growing_errors(
        self, signals: Signals, error: dict[str, Rationals]
    ) -> tuple[Rationals, Rationals, Rationals]:
        """Those that grow with the signals: of the held values, of a late reading through the
        inputs that act meanwhile, and of x+ on a plant other than the middle one."""
        loop, firmware, plant = self.loop, self.loop.firmware, self.loop.plant
        saturated = np.minimum(signals.v, firmware.actuator_high - firmware.actuator_low)
        u = (saturated + error["output"] + error["applied"]) * plant.actuator_unit
        late, relative = self.other_u @ u, firmware.weight * loop.highest_level
        held = relative * signals.y + error["held"] + self.other_C @ signals.x + late
        moving = np.concatenate([signals.x, *[u] * (loop.motions.history + 1), plant.load_varying])
        used = self.mismatch.any(axis=0)
        return held, late, self.mismatch[:, used] @ moving[used]


def _taken(over: Rationals, direct: Rationals, share: Fraction, whole: Rationals) -> Rationals:
    """A bound on |q - share delta| by (14), for a |delta| up to `direct`.

    v is at most `over` beyond its headroom without delta, and at most `whole` with it.
    """
    part = share * direct
    at_ends = [np.maximum(over + sign * direct, 0) - sign * part for sign in (1, -1)]
    return np.asarray(np.minimum(np.maximum(*at_ends), np.maximum(whole, 0) + part))
