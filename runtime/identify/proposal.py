"""A whole design around an estimate, but for its gains. What a log cannot show is guessed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from todkit.runtime.design import Design
from todkit.runtime.design.limits import MAX_LABEL_LENGTH
from todkit.runtime.identify.estimate import Estimate
from todkit.runtime.identify.rounding import digits, nearest, round_number, to_step

Ends = tuple[float, float]

_RESERVES = (0.2, 0.1, 0.05, 0.025)
"""Shares of the actuator's range that the targets leave free at each end, best first. A quarter is
for the load, and the remainder is headroom."""
_ENOUGH_TARGETS = 0.3
"""Of the range that the log's output covers."""

_PHASE_OF_A_SAMPLE = 0.1
"""Radians at the loop's critical frequency. A shorter period would gain little."""
_MOST_DELAY = 16
"""Samples of dead time, each of which costs the proof a state."""
_Q15_COUNTS = 8000
"""A quarter of the format's range, which leaves space for sums."""
_HEARTBEAT, _MOST_LOST = 30, 2


@dataclass(frozen=True)
class Hardware:
    """What the user has stated. None is to be guessed."""

    actuator: Ends | None = None
    targets: Ends | None = None
    period: float | None = None
    window: float | None = None
    reports: bool = False


class Proposal:
    """`guessed` says, for each key whose value is a guess, what the guess rests on."""

    def __init__(self, name: str, estimate: Estimate, hardware: Hardware) -> None:
        self.estimate, self.hardware, self.record = estimate, hardware, estimate.record
        self.fit, self.dynamics = estimate.fit, estimate.fit.dynamics
        self.guessed: dict[str, str] = {}
        self.low, self.high = self._actuator()
        self.count = self._actuator_resolution()
        self.resolution = self._sensor_resolution()
        self.input, self.output = self._operating_point()
        self.period = self._period()
        self.load, self.targets = self._demands()
        sensors = self._sensors()
        counts = max(
            max(abs(sensors["min"]), abs(sensors["max"])) / self.resolution,
            max(abs(self.low), abs(self.high)) / self.count,
        )
        self.design = Design(
            name=name,
            plant=self._plant(),
            controller={"pid": {}},
            **self._link(),
            sensors=sensors,
            actuators=self._actuators(),
            setpoint=dict(zip(("min", "max"), self.targets, strict=True)),
            disturbance={"steady": self.load},
            target={"format": "q15" if counts <= _Q15_COUNTS else "q31"},
            scenario=self._scenario(),
        )

    def within(self, reach: float) -> "Proposal":
        """With guessed targets that are no further than that from the start."""
        step = round_number(reach / 5)
        ends = (
            to_step(self.output - reach, step, up=True),
            to_step(self.output + reach, step, False),
        )
        nearer = Proposal(self.design.name, self.estimate, replace(self.hardware, targets=ends))
        nearer._guess("as far from the start as could be certified", "setpoint.min", "setpoint.max")
        return nearer

    def _guess(self, reason: str, *keys: str) -> None:
        self.guessed |= dict.fromkeys(keys, reason)

    def _actuator(self) -> Ends:
        """No more than the log shows, since a certificate may not count on more than there is."""
        record, keys = self.record, ("actuators.min", "actuators.max")
        if self.hardware.actuator is not None:
            return self.hardware.actuator
        low, high = min(record.levels.min(), 0), max(record.levels.max(), record.full_scale or 0)
        self._guess("full scale" if high == record.full_scale else "as far as the log goes", *keys)
        balance = self.fit.equilibrium[0]
        if self.dynamics.integrating and not 0.1 < (balance - low) / (high - low) < 0.9:
            self._guess(
                "the logged input, either way, since an integrator must be driven back", *keys
            )
            reach = max(high - balance, balance - low)
            low, high = balance - reach, balance + reach
        step = round_number((high - low) / 2000) if low % 1 or high % 1 else 1
        return nearest(low, step), nearest(high, step)

    def _actuator_resolution(self) -> float:
        reach = self.high - self.low
        whole = not np.append(self.record.levels % 1, [self.low % 1, self.high % 1]).any()
        self._guess("one count of the output", "actuators.resolution")
        return 1.0 if whole and 200 <= reach <= 1e5 else round_number(reach / 200)

    def _sensor_resolution(self) -> float:
        if self.estimate.resolution is not None:
            return self.estimate.resolution
        self._guess(
            "the readings lie on no grid, so this is fine beside them", "sensors.resolution"
        )
        return round_number(max(self.estimate.noise / 4, np.ptp(self.record.outputs) / 1000))

    def _operating_point(self) -> Ends:
        """The equilibrium from which the test began, or else the nearest to its first reading."""
        input, output = self.fit.equilibrium
        first, form = float(self.record.outputs[0]), self.fit.form
        wanted = input
        if self.dynamics.integrating:
            output = first
        elif form.is_free:
            wanted += (first - output) / self.fit.gain
        if wanted != form.before:
            wanted = nearest(wanted, self.count)
        chosen = min(max(wanted, self.low), self.high)
        if not self.dynamics.integrating:
            output += self.fit.gain * (chosen - input)
        return chosen, nearest(output, round_number(self.resolution / 10))

    def _period(self) -> float:
        if self.hardware.period is not None:
            return self.hardware.period
        longest = self.dynamics.dead_time * (1 + self.estimate.tolerance["dead_time"])
        row = self.record.interval
        frequency = replace(self.dynamics, dead_time=longest).frequency_at(135, 10 / row)
        shortest = max(longest / _MOST_DELAY, 0 if self.record.on_change else 0.97 * row)
        period = round_number(_PHASE_OF_A_SAMPLE / frequency)
        if period < shortest:
            period = round_number(shortest, up=True) if shortest > row else digits(row, 2)
        self._guess("short beside the plant, and no shorter than it need be", "plant.period")
        if (window := self.hardware.window) is None:
            return period
        counts = [n for n in (2, 4, 5, 10) if window / n >= period]
        return digits(window / max(counts, default=2), 15)

    def _demands(self) -> tuple[float, Ends]:
        """The load, and the targets within the log that every plant in the tolerance can hold."""
        seen = float(self.record.outputs.min()), float(self.record.outputs.max())
        reach, given = self.high - self.low, self.hardware.targets
        for reserve in _RESERVES:
            held = self._held(self.low + reserve * reach, self.high - reserve * reach)
            ends = max(held[0], seen[0]), min(held[1], seen[1])
            if given is None and ends[1] - ends[0] >= _ENOUGH_TARGETS * (seen[1] - seen[0]):
                break
            if given is not None and held[0] <= given[0] and given[1] <= held[1]:
                break
        self._guess(
            f"{reserve / 4:.2%} of the actuator's range".replace(".00", ""), "disturbance.steady"
        )
        load = digits(reserve / 4 * reach, 2)
        if given is not None:
            return load, given
        self._guess("what the log covers and the actuator holds", "setpoint.min", "setpoint.max")
        if not ends[0] < ends[1]:
            ends = held if held[0] < held[1] else seen
        step = round_number((ends[1] - ends[0]) / 10)
        return load, (to_step(ends[0], step, up=True), to_step(ends[1], step, up=False))

    def _held(self, low: float, high: float) -> Ends:
        """The outputs that need an input between these two, whatever the gain."""
        if self.dynamics.integrating:
            return (-np.inf, np.inf) if low <= self.input <= high else (np.inf, -np.inf)
        ends = self._equilibria(low, high)
        return float(ends.min(axis=1).max()), float(ends.max(axis=1).min())

    def _equilibria(self, low: float, high: float) -> Any:
        """A row for each end of the gain's tolerance, with the outputs under these two inputs."""
        gains = self.fit.gain * (1 + self.estimate.tolerance["gain"] * np.array([-1, 1]))
        return self.output + np.outer(gains, np.subtract([low, high], self.input))

    def _plant(self) -> dict[str, Any]:
        return {
            "time": "continuous",
            "period": self.period,
            "numerator": [digits(self.fit.gain)],
            "denominator": [digits(each, 5) for each in self.dynamics.denominator],
            "dead_time": digits(self.dynamics.dead_time),
            "tolerance": self.estimate.tolerance,
        }

    def _labels(self, side: int) -> dict[str, Any]:
        name, unit = self.record.names[side], self.record.units[side]
        # A heading in an old code page has letters that cannot be known.
        name, unit = (text.encode(errors="ignore").decode().strip() for text in (name, unit))
        labels = {"names": name[:MAX_LABEL_LENGTH], "units": unit[:MAX_LABEL_LENGTH]}
        return {key: [text] for key, text in labels.items() if text}

    def _sensors(self) -> dict[str, Any]:
        self._guess("all that the loop may reach; give your sensor's", "sensors.min", "sensors.max")
        outputs, box = self.record.outputs, self._start_box()
        reached = [
            outputs.min(),
            outputs.max(),
            *self.targets,
            self.output - box,
            self.output + box,
        ]
        if not self.dynamics.integrating:
            reached += (
                self._equilibria(self.low - self.load, self.high + self.load).ravel().tolist()
            )
        spare = np.ptp(reached) * (2 if self.dynamics.integrating or self.dynamics.damping else 0.1)
        spare += 2 * (self.estimate.noise + self.resolution)
        step = round_number(spare)
        return self._labels(1) | {
            "resolution": self.resolution,
            "noise": self.estimate.noise,
            "offset": self.output,
            "min": to_step(min(reached) - spare, step, up=False),
            "max": to_step(max(reached) + spare, step, up=True),
        }

    def _actuators(self) -> dict[str, Any]:
        self._guess("off; check that this is safe", "actuators.safe")
        ends, window = (self.low, self.high), self.hardware.window
        return self._labels(0) | {
            "resolution": self.count,
            "offset": self.input,
            "min": self.low,
            "max": self.high,
            "safe": min(ends, key=abs) if window else float(np.clip(0, *ends)),
            "window": window,
        }

    def _link(self) -> dict[str, Any]:
        """The trigger, and the link where it is the reports bus."""
        record, noise = self.record, self.estimate.noise
        if not self.hardware.reports:
            # Wider would loosen the bound, and narrower would send the noise or a count's flicker.
            return {"trigger": {"lower": 0.05, "deadband": digits(max(noise, self.resolution), 12)}}
        deadband, interval = 2 * noise + self.resolution, self.period
        if record.on_change:
            waits = np.diff(record.times)
            deadband, interval = record.change, max(interval, digits(waits[waits > 0].min(), 2))
        self._guess(
            "give your sensor's setting", "trigger.deadband", "link.interval", "link.heartbeat"
        )
        self._guess("count it in a long log of your radio", "link.max_lost")
        heartbeat = max(_HEARTBEAT * self.period, 2 * interval)
        return {
            "trigger": {"deadband": digits(max(deadband, self.resolution))},
            "link": {
                "bus": "reports",
                "interval": interval,
                "heartbeat": f"{heartbeat:.12g} s",
                "max_lost": _MOST_LOST,
            },
        }

    def _start_box(self) -> float:
        """It holds the start of the log, unless noise alone sets that apart from the offset."""
        away = abs(self.record.outputs[0] - self.output)
        if away <= self.estimate.noise + self.resolution:
            return 0.0
        return to_step(away, self.resolution, up=True)

    def _scenario(self) -> dict[str, Any]:
        """A step to a high target, then a load, then a step down."""
        dynamics, (low, high) = self.dynamics, self.targets
        waits = dynamics.dead_time + (self.hardware.window or 0) + self.period
        ramp = (high - low) / abs(self.fit.gain * (self.high - self.low)) * dynamics.integrating
        lags = sum(dynamics.lags) * (1 + 2 * dynamics.integrating)
        stage = digits(4 * lags + 10 * ramp + (40 if dynamics.integrating else 15) * waits, 1)
        stage = min(stage, 1e5 * self.period)
        targets = (digits(low + share * (high - low), 6) for share in (0.75, 0.25))
        return {
            "duration": digits(3 * stage),
            "start": 0.0,
            "start_box": self._start_box(),
            "setpoints": [[at, target] for at, target in zip((0, 2 * stage), targets, strict=True)],
            "loads": [[stage, -self.load]],
        }
