"""Every kind of step that the loop can take. A new family of steps plugs in here.

A step is linear in z, the held values h, the law's output v and some bounded errors: (5). The
true step is a mix of those of one `Frames`: over the plant's motions, its C, and each actuator's
being saturated or not.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.exact import Rationals, eye, field, require, zeros
from todkit.certifier.checker.proof.linear_loop import LinearLoop

_MOST_SIGNS = 6


@dataclass(frozen=True)
class Saturation:
    """What saturation takes from an output v is between 0 and share * v - fallback z, for as long
    as (1 - share) v + fallback z is within the actuator's range. A share of 0 is no saturation."""

    share: Rationals
    fallback: Rationals

    @staticmethod
    def read(loop: LinearLoop, proof: Mapping[str, Any]) -> "Saturation | None":
        if "saturation" not in proof:
            return None
        firmware, nu = loop.firmware, len(loop.output_bias)
        require(loop.plant.may_saturate, "a proof has saturation, which the claims exclude")
        linear_rule = firmware.antiwindup is not None or not len(firmware.dynamics)
        require(linear_rule, "a proof has saturation, and the anti-windup rule is not linear")
        share = field(proof["saturation"], "share", nu)
        fallback = field(proof["saturation"], "fallback", nu, loop.layout.size)
        require(np.all((share >= 0) & (share <= 1)), "a share of saturation is not from 0 to 1")
        return Saturation(share, fallback)


@dataclass(frozen=True)
class Frames:
    """What reaches the law in a sample."""

    lost: bool
    fresh: tuple[int, ...] | None = None
    """None: h is within the trigger's bound. Else 1 where it is exact, and 0 where it is kept."""


@dataclass(frozen=True)
class Step:
    """z+ = free z + hold h + errors [v + error in v, the other errors], and y = C z."""

    frames: Frames
    free: Rationals
    hold: Rationals
    errors: Rationals
    C: Rationals
    lateness: Fraction = Fraction(0)

    def closed(self, loop: LinearLoop, gain: Rationals) -> tuple[Rationals, Rationals]:
        """A and B of z+ = A z + B h + errors d, with v = gain [h, the controller's state]."""
        nu, ny, layout = len(gain), len(self.C), loop.layout
        drive, A = self.errors[:, :nu], self.free.copy()
        A[:, layout.state] += drive @ gain[:, ny:]
        B = self.hold + drive @ gain[:, :ny]
        if self.frames.fresh is not None:
            fresh = np.array(self.frames.fresh, dtype=object)
            A[:, layout.kept] += B * (1 - fresh)
            B = B * fresh
        return A, B

    def carried(self, loop: LinearLoop, gain: Rationals) -> Rationals:
        """How z+ moves with the fraction of a count by which each stored state is off."""
        ny, dynamics = len(self.C), loop.firmware.dynamics
        through = np.vstack([gain, dynamics])[:, ny:]
        return _times(self.errors[:, : len(through)], through)


def carries_apart(loop: LinearLoop) -> int:
    """How many states have a carry that a proof may take as one error, in v and in the state."""
    firmware = loop.firmware
    plain = len(firmware.gains) == 1 and not firmware.roundoff and not loop.layout.has_twin
    return len(firmware.dynamics) * plain


def error_counts(loop: LinearLoop, saturates: bool) -> dict[str, int]:
    """The errors after those in h, in their order."""
    firmware, layout = loop.firmware, loop.layout
    nu, nc = len(loop.output_bias), len(firmware.dynamics)
    return {
        "output": nu,
        "state": nc,
        "load": int(np.count_nonzero(loop.plant.load_varying)),
        "applied": nu * saturates,
        "prediction": len(firmware.model) * (loop.plant.max_lost > 0),
        "own output": nu * layout.has_twin,
        "own state": nc * layout.has_twin,
    }


def kinds_of_frames(loop: LinearLoop) -> list[Frames]:
    ny = len(loop.C)
    if not loop.plant.max_lost:
        return [Frames(lost=False)]
    if loop.layout.has_twin:  # the twin hears every message, and the law none
        return [Frames(lost=False), Frames(lost=True)]
    require(ny <= _MOST_SIGNS or not loop.plant.partial_loss, "the link has too many cases")
    subsets = product((0, 1), repeat=ny) if loop.plant.partial_loss else [(0,) * ny]
    return [Frames(lost=False), *(Frames(True, fresh) for fresh in subsets)]


def all_steps(
    loop: LinearLoop,
    saturation: Saturation | None = None,
    plants: list[tuple[Rationals, Rationals]] | None = None,
) -> Iterator[Step]:
    """`plants` are pairs of a motion and a C, in the place of all those of the statement."""
    nu = len(loop.output_bias)
    if plants is None:
        motions, outputs, lateness = loop.motions.matrices, loop.outputs, loop.motions.lateness
        groups = [(motion, outputs, late) for motion, late in zip(motions, lateness, strict=True)]
    else:
        groups = [(motion, [C], Fraction(0)) for motion, C in plants]
    for frames in kinds_of_frames(loop):
        # In a burst, a twin saturates or not apart from the law.
        signs = 0 if saturation is None else nu * (1 + (frames.lost and frames.fresh is None))
        require(signs <= _MOST_SIGNS, "saturation has too many cases to check")
        for (motion, outputs, late), cut in product(groups, product((0, 1), repeat=signs)):
            step = _Sample(loop, saturation).step(frames, motion, outputs[0], cut)
            deaf = frames.fresh is not None and not any(frames.fresh)
            yield from (replace(step, C=C, lateness=late) for C in outputs[: 1 if deaf else None])


class _Sample:
    """One sample of kernel and plant. Each quantity is rows over [z, h, v, the other errors]."""

    def __init__(self, loop: LinearLoop, saturation: Saturation | None) -> None:
        self.loop, self.saturation = loop, saturation
        counts = error_counts(loop, saturation is not None)
        lengths = [loop.layout.size, len(loop.C), *counts.values()]
        self.z, self.h, *errors = np.split(eye(sum(lengths)), np.cumsum(lengths[:-1]))
        self.error = dict(zip(counts, errors, strict=True))

    def step(self, frames: Frames, motion: Rationals, C: Rationals, cut: tuple[int, ...]) -> Step:
        layout, z, error, nu = self.loop.layout, self.z, self.error, len(self.error["output"])
        ahead = zeros(*z.shape)
        u, ahead[layout.state] = self._law(
            self.h, z[layout.state], error["output"], error["state"], cut[:nu]
        )
        ahead[layout.twin_queue] = _shifted(z[layout.twin_queue], u)
        h, queue = self.h, z[layout.twin_queue]
        if frames.lost and layout.has_twin:  # The law goes its own way, as in a silent sample.
            h, state, queue = z[layout.kept], z[layout.own_state], z[layout.own_queue]
            v = _times(self.loop.firmware.gains[0], np.vstack([h, state])) + error["own output"]
            u, ahead[layout.own_state] = self._law(h, state, v, error["own state"], cut[nu:])
        elif layout.has_twin:  # A refresh has made it what the twin is.
            ahead[layout.own_state] = ahead[layout.state]
        ahead[layout.own_queue] = _shifted(queue, u)
        if self.loop.plant.max_lost:
            ahead[layout.kept] = h + self._predicted(h, queue[:nu] if len(queue) else u)
        applied = u * self.loop.plant.actuator_unit[:, None]
        ahead[layout.queue] = _shifted(z[layout.queue], applied)
        ahead[layout.x] = self._plant(motion, applied)
        free, hold, errors = np.split(ahead, np.cumsum([layout.size, len(C)]), axis=1)
        return Step(frames, free, hold, errors, C)

    def _law(
        self, h: Rationals, state: Rationals, v: Rationals, error: Rationals, cut: tuple[int, ...]
    ) -> tuple[Rationals, Rationals]:
        """The output, and the controller's next state."""
        firmware, saturation = self.loop.firmware, self.saturation
        ahead = state + _times(firmware.dynamics, np.vstack([h, state])) + error
        if saturation is None:
            return v, ahead
        most = saturation.share[:, None] * v - _times(saturation.fallback, self.z)
        taken = most * np.array(cut, dtype=object)[:, None]
        if firmware.antiwindup is not None:
            ahead = ahead - _times(firmware.antiwindup, taken)
        return v - taken + self.error["applied"], ahead

    def _predicted(self, h: Rationals, u: Rationals) -> Rationals | int:
        model = self.loop.firmware.model
        return _times(model, np.vstack([h, u])) + self.error["prediction"] if len(model) else 0

    def _plant(self, motion: Rationals, u: Rationals) -> Rationals:
        layout, z, varying = self.loop.layout, self.z, self.loop.plant.load_varying
        earlier = z[layout.queue].reshape(-1, *u.shape)[::-1]
        load = zeros(len(varying), z.shape[1])
        load[np.flatnonzero(varying)] = self.error["load"]
        return _times(motion, np.vstack([z[layout.x], u, *earlier, load]))


def _shifted(queue: Rationals, newest: Rationals) -> Rationals:
    return np.vstack([queue, newest])[len(newest) :]


def _times(matrix: Rationals, rows: Rationals) -> Rationals:
    """matrix @ rows, without the cost of the many zeros."""
    result = zeros(len(matrix), rows.shape[1])
    for k in np.flatnonzero(matrix.any(axis=0)):
        columns = np.flatnonzero(rows[k])
        result[:, columns] += np.outer(matrix[:, k], rows[k, columns])
    return result
