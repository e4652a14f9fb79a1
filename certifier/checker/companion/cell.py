"""One box of the stated plants as a polytope of sampled loops, and what else they can do.

    x+ = A x + B oldest + sum of B_j change_j + B' late + mismatch

Here change_j is the step of u that arrives within the sample, and B_j its effect at a nominal
instant. `late` makes up for the true instant, in periods. The doubt about the dead time, lost
frames and the wait for a report all become the age of the reading.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from todkit.certifier.checker.companion.errors import Errors, Latency
from todkit.certifier.checker.exact import (
    Rationals,
    eye,
    proposed,
    require,
    root_above,
    rounded_up,
    zeros,
)
from todkit.certifier.checker.plant.enclosure import Span, switches
from todkit.certifier.checker.plant.sampling import precision, zero_order_hold
from todkit.certifier.checker.plant.statement import Statement
from todkit.certifier.checker.plant.tolerance import Box, corners_in, steady, vertices
from todkit.certifier.checker.proof.equilibrium import Equilibrium, find_equilibrium
from todkit.certifier.checker.proof.linear_loop import LinearLoop

MOST_CELLS = 512


@dataclass(frozen=True)
class Ages:
    """How old the readings are, in samples."""

    nominal: int
    peak: Fraction
    """`age` is at most this times the largest slope."""
    energy: Fraction
    """Likewise for their l2-norms: by Schur's test, the root of a row sum times a column sum."""
    memory: int
    """The oldest slope that can matter."""

    @staticmethod
    def of(stated: Statement, least: Fraction, most: Fraction) -> "Ages":
        """For a dead time that is from `least` to `most` seconds longer than the model's."""
        (shortest, longest), lost, reports = stated.periods, stated.max_lost, stated.reports
        wait = reports.interval + stated.latency if reports else lost * shortest
        youngest, oldest = least / longest, (most + wait) / shortest
        nominal = Fraction(round((youngest + oldest) / 2))
        peak, memory = max(oldest - nominal, nominal - youngest), max(oldest, nominal)
        column = memory - min(youngest, nominal)
        if not reports:  # no reading is older than the last, so a slope counts on one side only
            column = min(column, Fraction(math.ceil(peak))) if wait or stated.drift else peak
        energy = root_above(peak * column, 2)
        if reports and lost:
            # Each lost report leaves the move of one interval in the error, until one arrives.
            missed, stays = lost * reports.interval / shortest, lost * reports.heartbeat / shortest
            energy += root_above(missed * min(missed, Fraction(1)) * (stays + 2), 2)
            peak, memory = peak + missed, memory + stays + reports.interval / shortest
        return Ages(int(nominal), peak, energy, math.ceil(memory) + 2)


class Cell:
    """Bounds are over `Signals`. Inputs and outputs are in counts."""

    def __init__(self, loop: LinearLoop, box: Box, stated: Statement | None = None) -> None:
        """With `stated` in the place of the loop's own statement."""
        stated = stated or loop.stated
        self.errors = loop.once(Errors)
        least, most = (stated.dead_time * factor for factor in box.dead_time)
        modelled = _modelled_dead_time(stated, least, most)
        self.shift = most - modelled
        """The model's x is the true one up to this many seconds later."""
        self.ages = Ages.of(stated, least - modelled, self.shift)
        self.plant = plant = replace(
            loop.plant,
            models=vertices(stated, corners_in(stated, box), box),
            outputs=list({tuple(C.flat): C for C in stated.outputs}.values()),
            dead_time=modelled,
            latency=Fraction(0) if stated.reports else stated.latency,
            drift=stated.drift,
        )
        self.loop, self._steady = loop, steady(stated, box)
        self.newest, spans = switches(plant)
        self.oldest = self.newest + len(spans)
        """The ages of the inputs that act within a sample."""
        self.lateness = [(high - low) / 2 / plant.period for low, high in spans]

        nx, nu = plant.states, len(plant.actuator_unit)
        per_count = np.concatenate([1 + zeros(nx), plant.actuator_unit, 1 + 0 * plant.load_low])
        scales = _input_scales(plant, loop.stated.models[0])
        self.scales = min(scales), max(scales)
        """The true x is the model's times a factor between these."""
        self._models = np.array(plant.models) * per_count
        self._models[:, :, nx:] /= scales[:, None, None]
        self._largest = np.split(rounded_up(abs(self._models).max(axis=0)), [nx, nx + nu], axis=1)
        self._area = self.area(plant.periods[1]) if plant.continuous else eye(nx)
        outputs = np.array(plant.outputs) / plant.sensor_unit[:, None] * scales[:, None, None, None]
        steps, unlike = map(
            np.array, zip(*(self._step(m, spans) for m in self._models), strict=True)
        )
        self.steps, self.outputs = (proposed(each.astype(np.float64)) for each in (steps, outputs))
        """The vertices: each [A, B, the B_j, B', the sampled load matrix], with each of its C."""
        extremes = sorted({int(np.argmin(scales)), int(np.argmax(scales))})
        self.extreme_outputs = np.concatenate(self.outputs[extremes])

        signals = self.errors.signals
        rates = self._rates(outputs)
        CB = rounded_up(abs(rates[:, :, nx : nx + nu]).max(axis=0))
        self.latency = Latency.of(self.errors, plant, self.lateness, CB)
        self.late = self.latency.stepped + 2 * self.latency.stored
        self._input = signals["acting"] + math.ceil(2 * sum(self.lateness)) * self.latency.pulse
        given = [signals["x"], signals["oldest"], *[self.latency.change] * len(spans), self.late]
        given.append(zeros(signals.count, len(plant.load_low)))
        self.given = np.hstack(given)
        """Bounds on what the columns of a step multiply. The load counts as mismatch."""
        inexact = abs(self.steps - steps).max(axis=0) + precision(abs(self.steps).max(axis=0))
        mistimed = self.latency.height @ rounded_up(unlike.max(axis=0)).T
        self.mismatch = rounded_up(self._mismatch() + mistimed + self.given @ rounded_up(inexact).T)
        self.output_error = signals["x"] @ rounded_up(abs(self.outputs - outputs).max((0, 1))).T
        self.move = rounded_up(self.velocity(self._input) @ self._area.T * plant.continuous)
        """How far x goes within a sample."""
        self.speed, self.slope = self._slope(rates)
        """The rows that give the signal `speed`, and a bound on y' times the longest period."""
        self._ageing = self.slope
        if not self.errors.one_timing:
            # Only y itself at the true age is the same in cells of other nominal ages, so the
            # pulses count. An age spans whole samples, and parts of two more.
            duty, peak = 2 * sum(self.lateness, Fraction(0)), self.ages.peak
            duty = min(Fraction(math.ceil(duty)), duty * (1 + 2 / peak)) if self.shift else duty
            self._ageing = self.slope + duty * self.latency.pulse @ CB.T

    @property
    def vertices(self) -> list[tuple[Rationals, Rationals]]:
        return [(step, C) for step, own in zip(self.steps, self.outputs, strict=True) for C in own]

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """Of these plants alone."""
        return self.loop.once(
            _equilibrium,
            [model.tolist() for model in self._steady.models],
            [C.tolist() for C in self.plant.outputs],
        )

    @cached_property
    def headroom(self) -> Rationals:
        """To the nearer limit of each actuator."""
        return self.loop.actuator_headroom(self.equilibrium)

    def derived(self, age: Fraction, steepness: Fraction) -> Rationals:
        """Bounds on the last three of `Signals`, with this gain from the slope to `age`."""
        relative = steepness * self.errors.spread * self.errors.reading
        return rounded_up(np.hstack([age * self._ageing, self.slope, relative]))

    def area(self, seconds: Fraction) -> Rationals:
        """A bound on the integral of |exp(A s)| up to then, from the Metzler matrix above A."""
        A = self._models[:, :, : self.plant.states]
        above = rounded_up(np.where(eye(len(A[0])), A.max(axis=0), abs(A).max(axis=0)))
        held = zero_order_hold(np.hstack([above, eye(len(above))]), seconds)
        return rounded_up((held + precision(held))[:, len(above) :])

    def velocity(self, inputs: Rationals) -> Rationals:
        """A bound on |A x + B u + W load| for such a bound on u."""
        (A, B, W), signals = self._largest, self.errors.signals
        load = signals.constant(W @ self.plant.load_varying)
        return np.asarray(signals["x"] @ A.T + inputs @ B.T + load)

    def _step(self, model: Rationals, spans: list[Span]) -> tuple[Rationals, Rationals]:
        """And what a step of u adds beyond it, since B' is the slope over the widest span alone."""
        plant, nx = self.plant, self.plant.states
        inputs = slice(nx, nx + len(plant.actuator_unit))
        whole = zero_order_hold(model, plant.period) if plant.continuous else model
        ends = [[zero_order_hold(model, time)[:, inputs] for time in span] for span in spans]
        changes = [(first + last) / 2 for first, last in ends]
        halves = [(last - first) / 2 for first, last in ends]
        late = unlike = 0 * model[:, inputs]
        if any(self.lateness):
            widest = self.lateness.index(max(self.lateness))
            late = halves[widest] / self.lateness[widest]
            for half, share, (_, last) in zip(halves, self.lateness, ends, strict=True):
                unlike = unlike + abs(half - share * late) + 4 * precision(last)
        return np.hstack([whole[:, : inputs.stop], *changes, late, whole[:, inputs.stop :]]), unlike

    def _mismatch(self) -> Rationals:
        """From a mix of the vertices' steps to the true step of the same mix of plants."""
        plant, signals, area, (A, B, W) = self.plant, self.errors.signals, self._area, self._largest
        load = signals.constant(area @ W @ plant.load_varying)
        if not plant.continuous:
            return load
        nx, nu = B.shape
        # A longer or shorter period: |exp(A s)| is at most I + |A| area.
        growth = eye(nx) + A @ area
        running = signals["x"] @ A.T + signals["oldest"] @ B.T
        drift = (plant.periods[1] - plant.period) * running @ growth.T
        # A step of u between two instants: its effect is near the chord from one to the other.
        sag = sum((plant.period * share) ** 2 / 2 for share in self.lateness)
        timing = sag * self.latency.height @ (growth @ A @ B).T
        # The hold of a mix against the mix of the holds: a covariance, so a quarter of two ranges.
        ranges = rounded_up(np.ptp(self._models, axis=0))
        of_A, of_B = ranges[:, :nx], ranges[:, nx : nx + nu]
        inputs = signals["oldest"] + len(self.lateness) * (self.latency.change + self.latency.pulse)
        within = signals["x"] + (signals["x"] @ A.T + inputs @ B.T) @ area.T
        curvature = (within @ of_A.T + inputs @ of_B.T) @ (area @ of_A @ area).T / 4
        return np.asarray(load + drift + timing + curvature)

    def _rates(self, outputs: Rationals) -> Rationals:
        """[C A, C B, C W] of each vertex, over the longest period."""
        rates = self._models * self.plant.periods[1]
        if not self.plant.continuous:
            rates = self._models - eye(self._models.shape[2])[: self.plant.states]
        return np.array([C @ rate for C, rate in product(np.concatenate(outputs), rates)])

    def _slope(self, seen: Rationals) -> tuple[Rationals, Rationals]:
        """y' = C A x + C B u + C W load, where C A x is near its values at the samples."""
        plant, signals, nx = self.plant, self.errors.signals, self.plant.states
        speed, spread = middle(seen[:, :, :nx])
        ends = [nx, nx + len(plant.actuator_unit)]
        CA, CB, CW = np.split(rounded_up(abs(seen).max(axis=0)), ends, axis=1)
        between, (A, B, W), period = self.move @ CA.T, self._largest, plant.periods[1]
        if np.all(period**2 / 8 * CA @ A <= CA @ self._area):
            # A slow plant keeps near the chord from one sample to the next, but for each kink.
            velocity = self.velocity(self._input) + self.move @ A.T
            pulses = 2 * sum(self.lateness) * self.latency.pulse
            kinks = (len(self.lateness) * self.latency.change / 4 + pulses) @ B.T
            loaded = signals.constant(W @ plant.load_varying) * Fraction(1, 2)
            between = period * (period / 8 * velocity @ A.T + kinks + loaded) @ CA.T
            if not (self.shift or plant.reports):  # only its mean over a sample then counts
                between = between * Fraction(2, 3)
        slope = signals["speed"] + signals["x"] @ spread.T + between * plant.continuous
        slope = slope + signals["acting"] @ CB.T + signals.constant(CW @ plant.load_varying)
        return speed, rounded_up(slope)


def _equilibrium(loop: LinearLoop, models: list[Any], outputs: list[Any]) -> Equilibrium:
    """As lists, by which cells that differ only in their lags or dead time share it."""
    plant = replace(loop.plant, models=list(np.array(models)), outputs=list(np.array(outputs)))
    return find_equilibrium(loop.firmware, plant, passing=False)


def _input_scales(plant: Statement, nominal: Rationals) -> Rationals:
    """If each B is a multiple of the nominal one, that factor moves to the output.

    The plant is the same, but doubt about its gain then multiplies y and not u, which kicks.
    """
    inputs = slice(plant.states, plant.states + len(plant.actuator_unit))
    B, unit = np.array(plant.models)[:, :, inputs], nominal[:, inputs]
    scales = (B * unit).sum(axis=(1, 2)) / ((unit**2).sum() or 1)
    alike = np.all(scales[:, None, None] * unit == B) and np.all(scales > 0)
    return np.asarray(scales if alike else 1 + 0 * scales)


def _modelled_dead_time(stated: Statement, least: Fraction, most: Fraction) -> Fraction:
    """The part that stays at the input. Any from 0 to `least` is sound."""
    period = stated.period
    if stated.reports:  # u then changes at the samples only, which spares the long ages a factor
        return least - least % period
    middle_age = ((most - least) / period + stated.max_lost) / 2
    centred = least - (math.ceil(middle_age) - middle_age) * period
    return centred if least < most and centred >= 0 else least


def one_plant(stated: Statement, corner: int, *factors: Fraction) -> tuple[Box, Statement]:
    """For the cell of one corner, with these factors on gain, lags and dead time."""
    alone = replace(stated, models=[stated.models[corner]], outputs=[stated.outputs[corner]])
    gain, lags, dead_time = ((factor, factor) for factor in factors)
    return Box(gain, lags, dead_time), alone


def middle(matrices: Rationals) -> tuple[Rationals, Rationals]:
    """A matrix of doubles, and how far each entry of these is from it."""
    centre = proposed((matrices.max(axis=0) + matrices.min(axis=0)).astype(np.float64) / 2)
    return centre, rounded_up(abs(matrices - centre).max(axis=0))


def boxes(whole: Box, cuts: Sequence[str | None]) -> list[Box]:
    """The leaves of a tree of cuts, listed depth first. Together they hold the whole box."""
    require(len(cuts) < 2 * MOST_CELLS, "the plants are cut into too many cells")
    waiting, leaves = [whole], []
    for side in cuts:
        require(waiting, "there are more cuts than cells")
        if side is None:
            leaves.append(waiting.pop())
        else:
            waiting += reversed(waiting.pop().cut(side))
    require(not waiting, "the cells leave out some of the plants")
    return leaves
