"""A design as the numbers that are flashed. Everything downstream of here sees only these."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import numpy.typing as npt

from todkit.runtime.arrays import Array
from todkit.runtime.design import Actuators, Design, Sensors, expect_design
from todkit.runtime.design.sampling import in_samples
from todkit.runtime.design.values import written
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.channels import Channels, scale_channels, scale_ends, stated_ends
from todkit.runtime.rounding.equilibrium import equilibrium
from todkit.runtime.rounding.formats import FORMATS, Format
from todkit.runtime.rounding.law import Law, Setting, round_law, wanted_gains
from todkit.runtime.rounding.matrices import Rows
from todkit.runtime.rounding.tables import Tables
from todkit.runtime.rounding.targets import centre_ends, round_targets
from todkit.runtime.rounding.thresholds import Thresholds, round_thresholds

LAW_CODES = {"single": 1, "scheduled": 2, "switching": 3}
_LONGEST_PREDICTED_DELAY = 16
_MOST_CALLS = 2**16 - 1


@dataclass(frozen=True)
class Flashed:
    """A design in the kernel's units.

    The plant's reading y is (design.sensors.offset + y) / sensors.unit counts, to the nearest if
    sensors.whole. An output of n counts is the input n * actuators.unit - design.actuators.offset.
    """

    design: Design
    format: Format
    sensors: Channels
    actuators: Channels
    thresholds: Thresholds
    tables: Tables
    wide_gains: bool
    coarsest: tuple[str, float]
    """The gain entry that rounding changed most, and by what share."""
    version: int
    """Of the header: 3 with a relay or reports, else 2 with ends, a turn, anti-windup or a set
    point, else 1."""
    states: Channels
    """The controller's own."""

    @property
    def delay(self) -> int:
        """The samples by which the predictor takes u to be late."""
        design = self.design
        if design.trigger.hold != "model" and not design.plant.input_delay:
            return 0
        return min(math.floor(design.delay + Fraction(1, 2)), _LONGEST_PREDICTED_DELAY)

    @property
    def features(self) -> dict[str, int]:
        """The macros that a header has beyond those of version 1, without their TOD_."""
        design = self.design
        third = {"RELAY": int(design.relay is not None), "REPORTS": int(design.link.kind.reporting)}
        return {
            "TARGETS": len(design.followers),
            "SLEW": int(self.tables.slew.any()),
            "WRAPS": int(self.tables.wrap.any()),
            "ANTIWINDUP": int(design.antiwindup is not None),
            "FOLLOW": int(self.tables.follow.any()),
            **(third if self.version > 2 else {}),
        }

    def raw_readings(self, counts: npt.ArrayLike) -> Array:
        """Readings in counts, offsets included, as a converter that saturates would give them.

        The sensors run along the last axis. An overshoot stays past its own end, unless the range
        leaves the format no value there. It is then NAME_no_reading, as NaN and the infinities are.
        """
        fmt, tables = self.format, self.tables
        given = np.asarray(counts, dtype=np.float64)
        given = np.rint(given) if self.sensors.whole else given
        if not fmt.fixed:
            return fmt.nearest(given)
        none = -fmt.most_counts - 1
        raw = np.where(given == none, none, np.clip(given, -fmt.most_counts, fmt.most_counts))
        looks_valid = (raw != given) & (tables.sensor_min <= raw) & (raw <= tables.sensor_max)
        return np.where(looks_valid | ~np.isfinite(given), none, raw)

    def raw_targets(self, values: npt.ArrayLike) -> Array:
        """Targets in the plant's units, offsets included, as NAME_setpoint takes them."""
        followers, fmt = list(self.design.followers), self.format
        given = np.atleast_1d(np.asarray(values, dtype=np.float64))
        if given.shape != (len(followers),) or not np.isfinite(given).all():
            raise TodkitError(f"expected {len(followers)} finite targets, got {given.tolist()}")
        spread = np.zeros(self.design.sensor_count)
        spread[followers] = given
        raw = fmt.nearest(self.sensors.counts(spread)[followers])
        turn = self.sensors.wrap[followers]
        # A counter as wide as the format may be stated unsigned.
        unsigned = fmt.fixed & (turn == 2.0**fmt.bits) & (raw >= turn / 2)
        return np.asarray(raw - turn * unsigned)

    @cached_property
    def hash(self) -> int:
        """32 bits that tell this firmware from one with any other number in it."""
        design = self.design
        identity: list[object] = [
            [design.name, self.format.name, design.controller.law, design.trigger.hold],
            [self.delay, design.link.heartbeat, design.link.timeout],
            [self.actuators.whole, [a.tolist() for _, a in self.tables.items(self.version)]],
        ]
        if self.version > 1:
            identity.append(list(self.features.values()))
        identity += design.link.kind.identity(design)
        return int.from_bytes(hashlib.sha256(json.dumps(identity).encode()).digest()[:4])


def round_design(design: Design) -> Flashed:
    """Round every number of the design to its target format, choosing all scalings."""
    expect_design(design)
    if not design.controller.gains:
        raise TodkitError(
            "controller.gains is missing. Give gains, or let `todkit design` find them"
        )
    fmt = FORMATS[design.target.format]
    version = _version(design)
    readings, feedforward = equilibrium(design)
    if version == 1:
        sensors = scale_channels(design.sensors, "sensors", fmt)
        actuators = scale_channels(design.actuators, "actuators", fmt)
    else:
        sensors = scale_ends(design.sensors, "sensors", fmt, centre_ends(design, readings))
        at_offset = np.zeros((2, design.actuator_count))
        actuators = scale_ends(design.actuators, "actuators", fmt, at_offset)
    _check_relay(design, actuators, fmt)
    thresholds = round_thresholds(design, fmt)
    targets = round_targets(design, fmt, sensors)
    span = float(thresholds.levels[-1] - thresholds.levels[0])
    blend_shift = fmt.bits - int(span).bit_length() if fmt.fixed else 0
    full_rise = span * 2.0 ** (blend_shift - fmt.bits) if fmt.fixed else span
    setting = Setting(
        design, fmt, version, sensors, actuators, targets, readings, feedforward, full_rise
    )
    law = round_law(setting)
    sensors, aims = law.sensors, bool(design.followers)
    sensor_min, sensor_max = _raw_ends(design.sensors, sensors, fmt)
    safe = actuators.counts(design.actuators.safe)
    safe = fmt.nearest(np.rint(safe) if actuators.whole else safe)
    dynamics, antiwindup = np.split(law.dynamics.factors, [-design.actuator_count], axis=1)
    tables = Tables(
        sensor_offset=sensors.offset,
        sensor_range=sensors.range,
        deadband=_deadband(design, sensors, fmt),
        weight=thresholds.weight,
        lower=np.array(thresholds.levels[0]),
        upper=np.array(thresholds.levels[-1]),
        level_shift=np.array(float(thresholds.shift)),
        # A schedule has none, but the kernel names one for every gain after the first.
        breakpoint=thresholds.levels[1 : len(law.gains)],
        blend_shift=np.array(float(blend_shift)),
        gain=np.array([rows.factors for rows in law.gains]),
        gain_shift=np.array([rows.shifts for rows in law.gains]),
        actuator_offset=actuators.offset,
        actuator_range=actuators.range,
        actuator_safe=np.clip(safe, *_raw_ends(design.actuators, actuators, fmt)),
        dynamics=dynamics,
        dynamics_shift=law.dynamics.shifts,
        state_range=law.states.range,
        model=law.model.factors,
        model_shift=law.model.shifts,
        sensor_min=sensor_min,
        sensor_max=sensor_max,
        wrap=sensors.wrap,
        actuator_low=actuators.low,
        actuator_high=actuators.high,
        antiwindup=antiwindup,
        follow=law.follow.factors,
        follow_shift=law.follow.shifts,
        follower=np.array(design.followers, dtype=np.float64),
        **asdict(targets),
        rest=law.centres.factors,
        rest_shift=law.centres.shifts if aims else np.zeros(0),
        feedforward=law.feedforward.factors,
        feedforward_shift=law.feedforward.shifts if aims else np.zeros(0),
        **{name: np.array(float(time)) for name, time in _times(design).items()},
    )
    coarsest = _coarsest(setting, law)
    return Flashed(
        design, fmt, sensors, actuators, thresholds, tables, law.wide, coarsest, version, law.states
    )


def _version(design: Design) -> int:
    if design.relay is not None or design.link.kind.reporting:
        return 3
    stated = (design.sensors.min, design.actuators.min, design.sensors.wrap, design.setpoint)
    return 1 if all(a is None for a in (*stated, design.antiwindup, design.follow)) else 2


def _check_relay(design: Design, actuators: Channels, fmt: Format) -> None:
    """Refuse a relay whose sums in tod_relay.h would overflow."""
    if design.relay is None:
        return
    window, on, off = design.relay
    span = (actuators.high - actuators.low).max()
    most = (2.0 ** (2 * fmt.bits - 1) if fmt.fixed else 2.0**122) / (4 * window + 16 * max(on, off))
    if span >= most:
        raise TodkitError(
            f"{fmt.name} is too narrow for actuators.window: over {window} samples a relay's range "
            f"may hold {math.ceil(most) - 1:g} counts, not {span:g}. Use a coarser "
            "actuators.resolution, or a shorter window"
        )


def _times(design: Design) -> dict[str, int]:
    """The tables that version 3 adds."""
    link, period = design.link, design.plant.period
    window, on, off = design.relay or (0, 0, 0)
    calls = overdue = 0
    if link.kind.reporting:
        calls = link.heartbeat_intervals
        if calls > _MOST_CALLS:
            raise TodkitError(
                f"link.heartbeat is {calls:g} times link.interval, and a reporter counts to "
                f"{_MOST_CALLS}. Use a longer interval"
            )
        silence = (link.max_lost + 1) * in_samples(link.heartbeat_time, period)
        silence += in_samples(link.latency, period)
        overdue = math.floor(silence * (1 + written(link.drift))) + 1
    return {
        "relay_window": window,
        "relay_on": on,
        "relay_off": off,
        "report_calls": calls,
        "overdue": overdue,
    }


def _raw_ends(given: Sensors | Actuators, channels: Channels, fmt: Format) -> Array:
    """The least and the most raw value of each channel."""
    ends = fmt.nearest([channels.offset + channels.low, channels.offset + channels.high])
    if given.min is not None and not channels.whole:  # Adding the offset back could round.
        for i in np.flatnonzero(channels.wrap == 0).tolist():
            stated = stated_ends(given, i)
            assert stated is not None
            ends[:, i] = fmt.above(stated[0]), fmt.below(stated[1])
    return ends


def _coarsest(setting: Setting, law: Law) -> tuple[str, float]:
    design, applied = setting.design, list(law.gains)
    if design.controller.law == "scheduled":
        base, slope = law.gains
        wanted = wanted_gains(design, law.sensors, setting.actuators, law.states)[1]
        high = base.values + setting.full_rise * slope.values
        applied[1] = Rows(slope.key, wanted, high, 0 * slope.shifts)
    rows = max(applied, key=lambda rows: rows.errors.max())
    r, i = map(int, np.unravel_index(rows.errors.argmax(), rows.errors.shape))
    place = f"{rows.key}, row {r + 1}, column {i + 1}"
    if design.controller.pid is not None:
        place = "a gain of controller.pid"
    elif i >= design.sensor_count:
        place = f"controller.dynamics.C, row {r + 1}, column {i + 1 - design.sensor_count}"
    return place, float(rows.errors.max())


def _deadband(design: Design, sensors: Channels, fmt: Format) -> Array:
    counts = sensors.counts(design.trigger.deadband)
    for i in np.flatnonzero(counts > sensors.range):
        raise TodkitError(
            f"trigger.deadband of {design.sensors.names[i]!r} is larger than that sensor's range"
        )
    if design.link.kind.reporting:  # Rounding up would let a larger change pass unreported.
        counts = np.floor(counts) if sensors.whole else counts
        return np.array([fmt.below(Fraction(a)) for a in counts])
    return fmt.nearest(counts)
