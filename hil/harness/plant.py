"""The simulated plant, with the converters through which firmware sees it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design.sampling import sample
from todkit.runtime.rounding.flashed import Flashed


class SimulatedPlant:
    """One of the stated plants, from `scenario.start` and under the scenario's loads. x and u are
    deviations.

    The input is constant between the instants at which outputs take effect, so each stretch has an
    exact solution. A discrete plant takes only outputs that are on time, and whole periods.
    """

    def __init__(self, flashed: Flashed, corner: int, seed: int) -> None:
        design = flashed.design
        self.flashed, self.corner = flashed, corner
        self.x: Array = design.scenario.start.copy()
        self._last_output: Array = np.zeros(design.actuator_count)
        self._lowest: Array = np.full(design.actuator_count, np.inf)
        self._highest: Array = -self._lowest
        """Of all outputs that were given, in the plant's units and with their offsets."""
        self._acting = self._last_output
        self._coming: list[tuple[float, Array]] = []
        """Outputs on their way, each with the periods from this sample's reading to its effect."""
        self._model = design.stated_plants[corner]
        self._delay, self._C = float(self._model.delay), self._model.C
        self._turns = [(i, turn) for i, turn in enumerate(flashed.sensors.wrap) if turn]
        self._noise = design.sensors.noise if design.sensors.noise.any() else None
        self._random = np.random.default_rng(seed)
        self._over = lru_cache(maxsize=4096)(self._sampled)

        self._sample = 0
        self._loads = dict(design.load_schedule) if design.disturbance else {}
        self.load: Array = self._loads.get(0, np.zeros(0))
        """The steady load of this sample."""
        self.whole_load = self.load
        """The load of the last sample, with its varying part."""

    def read(self, x: Array | None = None) -> Array:
        """Raw readings of the present state, or of `x`, from converters that saturate."""
        sensors, fmt = self.flashed.sensors, self.flashed.format
        y = self._C @ (self.x if x is None else x)
        if self._noise is not None:
            y += self._noise * self._random.uniform(-1, 1, len(y))
        counts = (self.flashed.design.sensors.offset + y) / sensors.unit
        if sensors.whole:
            counts = np.rint(counts)
        for i, turn in self._turns:
            # From 0 to a turn, as a compass reads, or signed, as a counter that fills its type.
            lowest = -(turn // 2) if fmt.fixed and turn > fmt.most_counts else 0
            counts[i] = (counts[i] - lowest) % turn + lowest
        return self.flashed.raw_readings(counts)

    def nearest(self, target: Array) -> Array:
        """Targets as deviations. For a reading that wraps, in the turn nearest to the plant."""
        if not self._turns or not len(target):
            return target
        followers, sensors = list(self.flashed.design.followers), self.flashed.sensors
        turn = (sensors.wrap * sensors.unit)[followers]
        turns = np.rint(((self._C @ self.x)[followers] - target) / np.where(turn, turn, np.inf))
        return np.asarray(target + turn * turns)

    def outcome(self, targets: Array) -> dict[str, Any]:
        """The fields of `HilResult` on where the run has left the plant. The last `targets` have
        their offsets."""
        design = self.flashed.design
        followers, lowest, highest = list(design.followers), self._lowest, self._highest
        with np.errstate(all="ignore"):  # the state may have overflowed
            wanted = self.nearest(targets - design.sensors.offset[followers])
            error = (self._C @ self.x)[followers] - wanted
        bottom, top, within = design.actuators.lowest, design.actuators.highest, True
        if bottom is not None and top is not None:
            blur = 1e-12 * np.maximum(abs(bottom), abs(top))  # of counts times a decimal unit
            within = bool(((lowest >= bottom - blur) & (highest <= top + blur)).all())
        return {
            "plant": self._model.name,
            "final_state": tuple(self.x.tolist()),
            "final_error": tuple(error.tolist()),
            "lowest_outputs": tuple(lowest.tolist()),
            "highest_outputs": tuple(highest.tolist()),
            "outputs_in_range": within,
        }

    @property
    def in_flight(self) -> float:
        """Periods until the last output that was given takes effect."""
        return self._coming[-1][0] if self._coming else 0.0

    def apply(self, output: Array, late: float = 0.0) -> None:
        """Take raw outputs that are given `late` seconds after this sample's reading."""
        flashed, design = self.flashed, self.flashed.design
        given = output * flashed.actuators.unit
        self._lowest = np.minimum(self._lowest, given)
        self._highest = np.maximum(self._highest, given)
        u = given - design.actuators.offset
        if (u != self._last_output).any():
            due = self._delay + late / design.plant.period
            # An output cannot overtake an earlier one.
            self._coming.append((max(due, self._coming[-1][0]) if self._coming else due, u))
        self._last_output = u

    def advance(
        self,
        output: Array | None = None,
        late: float = 0.0,
        period: float | None = None,
        seen: Sequence[float] = (),
    ) -> list[Array]:
        """Apply `output`, if there is one, and move on to the next reading, `period` s later.

        Returns the states that it passed through, each so many seconds of `seen` from now.
        """
        design = self.flashed.design
        if output is not None:
            self.apply(output, late)
        length = 1.0 if period is None else period / design.plant.period
        if design.disturbance:
            varying = design.disturbance.varying
            self.whole_load = self.load + varying * self._random.uniform(-1, 1, len(varying))
        passed = [self._after(round(t / design.plant.period, 9), self.whole_load) for t in seen]
        self.x = self._after(length, self.whole_load)
        while self._coming and self._coming[0][0] < length:
            self._acting = self._coming.pop(0)[1]
        self._coming = [(due - length, u) for due, u in self._coming]
        self._sample += 1
        self.load = self._loads.get(self._sample, self.load)
        return passed

    def later(self, seconds: float) -> Array:
        """Where the state will be, under the outputs given so far and the steady load."""
        periods = round(seconds / self.flashed.design.plant.period, 12)
        return self._after(periods, self.load) if periods > 0 else self.x

    def _after(self, periods: float, load: Array) -> Array:
        A, B, E = self._over(periods)
        begun = [u for due, u in self._coming if due <= 0]
        acting = begun[-1] if begun else self._acting
        x = A @ self.x + B @ acting
        for due, u in self._coming[len(begun) :]:
            if due >= periods:
                break
            x += self._over(round(periods - due, 12))[1] @ (u - acting)
            acting = u
        return x + E @ load if load.size else x

    def _sampled(self, periods: float) -> tuple[Array, Array, Array]:
        """What the state, a constant input and a constant load become in this time."""
        plant, model = self.flashed.design.plant, self._model
        if plant.time == "discrete":
            return (*model.sampled, model.E)
        inputs = np.hstack([model.B, model.E])
        A, moved = sample(model.A, inputs, periods * plant.period, "the plant")
        return A, moved[:, : model.B.shape[1]], moved[:, model.B.shape[1] :]
