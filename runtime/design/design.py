"""The design: everything about one control loop, from a file or from NumPy arrays."""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator

from todkit.runtime.arrays import Array
from todkit.runtime.design.antiwindup import default_rate
from todkit.runtime.design.c_name import c_name
from todkit.runtime.design.cautions import cautions
from todkit.runtime.design.controller import Controller, Pid, side_by_side
from todkit.runtime.design.conversion.systems import is_system
from todkit.runtime.design.demands import Disturbance, Scenario, Schedule, Setpoint, schedule
from todkit.runtime.design.link import Link
from todkit.runtime.design.plant import Plant, StatedPlant, check_side
from todkit.runtime.design.settings import Actuators, Battery, Relay, Sensors, Target, Trigger
from todkit.runtime.design.table import Table
from todkit.runtime.design.values import seconds, size_text
from todkit.runtime.errors import TodkitError

# What a design without gains starts from, until `todkit design` finds better.
_NO_CONTROLLER = Controller(law="single", feedback="negative")
_FIRST_THRESHOLDS = {"lower": 0.01, "upper": 0.05}


class Design(Table):
    """One control loop, with the tables of a design file. Each table may be given as a dict.

    A design is immutable and compares by value. Its defaults are filled in, each per-channel key
    is at full length, and its arrays are read-only float64. Bad input raises `TodkitError`.
    """

    _synonyms: ClassVar[Mapping[str, str]] = {
        "system": "plant",
        "simulation": "scenario",
        **dict.fromkeys(("reference", "set_point"), "setpoint"),
        "load": "disturbance",
    }

    name: Annotated[str, PlainValidator(c_name)]
    plant: Plant
    controller: Controller = _NO_CONTROLLER
    trigger: Trigger = Trigger()
    sensors: Sensors = Sensors()
    actuators: Actuators = Actuators()
    setpoint: Setpoint | None = None
    disturbance: Disturbance | None = None
    target: Target = Target()
    scenario: Scenario = Scenario()
    link: Link = Link()
    battery: Battery | None = None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if is_system(keys.get("plant")):
            raise TodkitError("plant is a system; pass Plant.from_system(system, period) instead")
        controller, trigger = keys.get("controller", _NO_CONTROLLER), keys.get("trigger", {})
        if is_system(controller):
            controller = keys["controller"] = Controller.from_system(controller)
        if isinstance(controller, Mapping):
            controller = keys["controller"] = Controller(**Controller._spelt(controller))
        if isinstance(link := keys.get("link"), Mapping):
            link = keys["link"] = Link(**Link._spelt(link))
        if isinstance(controller, Controller) and isinstance(trigger, Mapping):
            trigger = Trigger._spelt(trigger)
            unset = not (controller._has_gains or (isinstance(link, Link) and link.kind.reporting))
            if unset and not trigger.keys() & _FIRST_THRESHOLDS.keys():
                trigger |= _FIRST_THRESHOLDS
            keys["trigger"] = trigger
        return keys

    def model_post_init(self, context: Any, /) -> None:
        self._fill(controller=self.controller._sized(self.plant.period))
        self._fill(link=self.link._sized(self.plant.period))
        self._check_thresholds()
        self._check_controller()
        self._fill(
            trigger=self.trigger._sized(self.sensor_count),
            sensors=self.sensors._sized(self.sensor_count),
            actuators=self.actuators._sized(self.actuator_count),
        )
        if self.setpoint is not None:
            self._fill(setpoint=self.setpoint._sized(self.plant, self.sensors))
        if self.disturbance is not None:
            self._fill(disturbance=self.disturbance._sized(self.plant))
        loads = self.load_matrices[0].shape[1]
        self._fill(scenario=self.scenario._sized(self.plant, self.setpoint, loads))
        self._check_hold()
        self._check_format()
        self.link._check_beside(self)
        if self.battery is not None and not self.link.kind.remote:
            raise TodkitError('battery is that of a sensor on a link, but link.bus is "none"')

    def _check_thresholds(self) -> None:
        if self.link.kind.reporting:
            return
        self.trigger._require("lower")
        needs_upper = self.sensor_count > 1 or self.controller.law != "single"
        if needs_upper and "upper" not in self.trigger._stated:
            raise TodkitError(
                "trigger.upper is missing; only one sensor with one gain can do without it"
            )

    def _check_hold(self) -> None:
        if self.relay is not None and self.trigger.hold == "model":
            raise TodkitError(
                'trigger.hold = "model" predicts the readings from u, but a relay '
                '(actuators.window) gives the plant only its ends; use hold = "last"'
            )
        if self.trigger.hold == "model" and self.plant._measured_states < self.state_count:
            raise TodkitError(
                'trigger.hold = "model" predicts the readings from the state, so the sensors must '
                f"determine all {self.state_count} states, but plant.C has rank "
                f'{self.plant._measured_states}; add sensors, or use hold = "last"'
            )

    def _check_format(self) -> None:
        if not self.target.format.startswith("q"):
            return
        needs = f"target.format {self.target.format} is fixed point, so it needs"
        if self.sensors.wrap is not None and self.sensors.resolution is None:
            raise TodkitError(f"{needs} sensors.resolution, to count one turn of sensors.wrap")
        for table in (self.sensors, self.actuators):
            if table.resolution is table.range is table.min is None:
                raise TodkitError(
                    f"{needs} {table._prefix}resolution or {table._prefix}range (or min and max)"
                )

    def _check_controller(self) -> None:
        rows, columns = self.actuator_count, self.sensor_count
        if (count := len(self.controller.pids)) and not count == rows == columns:
            stated = "joins one sensor to one actuator" if count == 1 else f"holds {count} PIDs"
            remedy = (
                f"lists of {rows}, for a PID on each pair"
                if rows == columns
                else ("plant.C with one row for each actuator")
            )
            raise TodkitError(
                f"controller.pid {stated}, but the plant has {columns} sensors and {rows} "
                f"actuators; give {remedy}, or controller.gains and dynamics"
            )
        for index, K in enumerate(self.controller.gains, 1):
            if K.shape != (rows, columns):
                hint = "; is it transposed?" if K.shape == (columns, rows) else ""
                raise TodkitError(
                    f"gain {index} of controller.gains is {size_text(K)}, but must be {rows} x "
                    f"{columns}, with one row per actuator and one column per sensor{hint}"
                )
        if dynamics := self.controller.dynamics:
            check_side("controller.dynamics.B", dynamics.B, "column", columns, "sensor")
            check_side("controller.dynamics.C", dynamics.C, "row", rows, "actuator")
            if not math.isclose(dynamics.period or self.plant.period, self.plant.period):
                raise TodkitError(
                    f"the controller is discrete with a period of {dynamics.period} s, but "
                    f"plant.period is {self.plant.period} s; make it again for that period"
                )
        for point in self.controller.breakpoints:
            if not self.trigger.lower < point < self.trigger.upper:
                raise TodkitError(
                    f"controller.breakpoints holds {point}, which is not strictly between "
                    f"trigger.lower ({self.trigger.lower}) and trigger.upper ({self.trigger.upper})"
                )

    @property
    def state_count(self) -> int:
        """States of the plant, without the controller's or the delay's."""
        return len(self.plant.A)

    @property
    def sensor_count(self) -> int:
        return len(self.plant.C)

    @property
    def actuator_count(self) -> int:
        return len(self.plant.B.T)

    @property
    def samples(self) -> int:
        """The scenario's duration, to the nearest sample."""
        return round(self.scenario.duration / self.plant.period)

    @property
    def sign(self) -> int:
        """u = sign * (C xc + K y)."""
        return 1 if self.controller.feedback == "positive" else -1

    @property
    def sampled(self) -> tuple[tuple[Array, Array], ...]:
        """The discrete A and B of the nominal plant, then of each corner (zero-order hold)."""
        return self.plant._sampled

    @property
    def output_matrices(self) -> tuple[Array, ...]:
        """The C of the nominal plant, then of each corner."""
        return (self.plant.C, *(corner.C for corner in self.plant.corners))

    @property
    def load_matrices(self) -> tuple[Array, ...]:
        """How the loads enter x', in the plant's own time: for the nominal, then each corner."""
        inputs = (self.plant.B, *(corner.B for corner in self.plant.corners))
        if self.disturbance is None:
            return tuple(B[:, :0] for B in inputs)
        given = self.disturbance.matrix
        return inputs if given is None else (given,) * len(inputs)

    def plant_at(
        self, gain: float = 1.0, lags: float = 1.0, dead_time: float = 1.0, corner: int = 0
    ) -> StatedPlant:
        """The plant, or one of its corners, with these factors on gain, lags and dead time.

        Loads that add to u see the gain's factor. Those of `disturbance.matrix` do not.
        """
        loads = self.plant.B[:, :0] if self.disturbance is None else self.disturbance.matrix
        return self.plant._at(corner, gain, lags, dead_time, loads)

    @cached_property
    def stated_plants(self) -> tuple[StatedPlant, ...]:
        """The nominal plant, its corners, and then the tolerance's vertices around each of those.

        `--corner` counts along these. The worst plant of a tolerance need not be among them.
        """
        models, vertices = range(1 + len(self.plant.corners)), self.plant._vertices()
        return (
            *(self.plant_at(corner=corner) for corner in models),
            *(self.plant_at(g, s, d, corner) for corner in models for g, s, d in vertices),
        )

    @cached_property
    def relay(self) -> Relay | None:
        """`actuators.window`, `min_on` and `min_off` in samples, if the actuators are relays."""
        return self.actuators._relay(self.plant.period)

    @property
    def delay(self) -> Fraction:
        """Samples from u to the plant, from `input_delay` or `dead_time`."""
        return self.plant._delay

    @property
    def followers(self) -> tuple[int, ...]:
        """The index of each sensor that follows a target, in rising order."""
        return () if self.setpoint is None else self.setpoint._followers(self.sensors.names)

    @property
    def target_schedule(self) -> Schedule:
        """The scenario's targets. Before its first row, the nearest to the offset in range."""
        before = self.sensors.offset[list(self.followers)]
        if self.setpoint is not None:
            before = np.clip(before, self.setpoint.min, self.setpoint.max)
        return schedule(self.scenario.setpoints, self.plant.period, before)

    @property
    def load_schedule(self) -> Schedule:
        """The scenario's loads. Before its first row, the nearest to zero in range."""
        loads, before = self.disturbance, np.zeros(0)
        if loads is not None:
            before = np.clip(0.0, loads.lowest, loads.highest)
        return schedule(self.scenario.loads, self.plant.period, before)

    @cached_property
    def antiwindup(self) -> Array | None:
        """What a sample adds to the controller's state for each unit of sat(u) - u."""
        dynamics, period = self.controller.dynamics, self.plant.period
        if dynamics is None:
            return None
        if pids := self.controller.pids:
            shares = [min(self._antiwindup_rate(pid) * period, 1) for pid in pids]
            return side_by_side([pid._kept(-s, 0) for pid, s in zip(pids, shares, strict=True)])
        gains = self.controller.gains or (np.zeros((self.actuator_count, self.sensor_count)),)
        return dynamics._unwinding(gains[0], self.sign, period)

    def _antiwindup_rate(self, pid: Pid) -> float:
        if pid.antiwindup is not None or not pid.ki:
            return pid.antiwindup or 0
        return default_rate(self._filled(controller=self.controller._filled(pid=pid)))

    @property
    def follow(self) -> Array | None:
        """How the controller's state moves with a jump of y - set point that is not the plant's.

        That is in the first sample and on a new target, where a derivative would kick.
        """
        pids = self.controller.pids
        if not any(pid.kd for pid in pids):
            return None
        return side_by_side([pid._kept(0, 1) for pid in pids])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is allowed but likely to cause trouble, a sentence each."""
        return cautions(self)

    @cached_property
    def sampled_dynamics(self) -> tuple[Array, Array] | None:
        """The discrete A and B of the controller's state, if it has one."""
        dynamics = self.controller.dynamics
        return None if dynamics is None else dynamics._sampled(dynamics.B, self.plant.period)

    def replace(self, **changes: object) -> Self:
        """A changed and checked copy: `replace(trigger={"upper": 0.3}, name="wide")`.

        A dict is merged into its table, and a table object replaces it. `None` returns a key to
        its default. Defaults follow the change: `safe` moves with a new `offset`, for example.
        Matrices hold for one kind of time, and discrete ones for one period, so a change of either
        must bring new ones.
        """
        keys = _merged(self, changes)
        _check_not_relabelled(self, keys)
        return type(self)(**keys)


def expect_design(given: object) -> None:
    """Name the fix for the usual slips: a path or a system where a design belongs."""
    if not isinstance(given, Design):
        raise TodkitError(
            f"expected a Design, not a {type(given).__name__}; read a file with load_design, or "
            "build one with Design(name=..., plant=Plant.from_system(system, period), ...)"
        )


def _merged(table: Table, changes: Mapping[str, object]) -> dict[str, Any]:
    keys = dict(table._stated)
    for key, value in table._spelt(changes).items():
        old = getattr(table, key, None)
        old = table._stated.get(key) if old is None else old
        if isinstance(old, Table) and isinstance(value, Mapping):
            value = _merged(old, value)
        elif isinstance(value, np.ndarray):
            value = value.view()  # Given again, so not one that `_check_not_relabelled` finds kept.
        keys[key] = value
    return keys


def _check_not_relabelled(old: Design, keys: Mapping[str, Any]) -> None:
    """Refuse merged `keys` that keep a model of `old` under another kind of time or period."""
    plant, dynamics = keys.get("plant"), _entry(keys.get("controller"), "dynamics")
    try:
        period = seconds(_entry(plant, "period"))
    except ValueError:
        return  # The plant names that fault itself.
    models: list[tuple[str, Any, object, tuple[str, ...]]] = [
        ("plant", old.plant, plant, ("A", "B", "numerator", "denominator", "corners")),
        ("disturbance", old.disturbance, keys.get("disturbance"), ("matrix",)),
        ("controller.dynamics", old.controller._stated.get("dynamics"), dynamics, ("A", "B")),
    ]
    for name, before, after, matrices in models:
        if before is None or (name == "plant" and isinstance(after, Table)):
            continue
        was, new = (before, after) if name == "controller.dynamics" else (old.plant, plant)
        time = str(_entry(new, "time")).strip().lower()
        kept = [
            f"{name}.{key}"
            for key in matrices
            if len(before._stated.get(key, ())) and _entry(after, key) is before._stated[key]
        ]
        if kept and {time, was.time} == {"continuous", "discrete"}:
            change = f"in {time} time"
        elif kept and time == "discrete" and not math.isclose(period, old.plant.period):
            change = f"at a period of {period:g} s"
        else:
            continue
        made_for = f" for {old.plant.period:g} s" if was.time == "discrete" else ""
        raise TodkitError(
            f"{' and '.join(kept)} would mean another system {change}, being {was.time}"
            f"{made_for}; give new ones in the same call"
            + (", or keep the continuous model, which is sampled at any period" * bool(made_for))
        )


def _entry(table: object, key: str) -> object:
    """A key of a table that may still be a dict."""
    keys = table._stated if isinstance(table, Table) else table
    return keys.get(key) if isinstance(keys, Mapping) else None
