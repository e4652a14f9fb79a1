"""The constants that the kernel reads, by their C names, in counts. Unused ones are empty."""

from dataclasses import dataclass, fields

from todkit.runtime.arrays import Array


@dataclass(frozen=True)
class FirstTables:
    """Those of every header."""

    sensor_offset: Array
    sensor_range: Array
    deadband: Array
    weight: Array
    lower: Array
    upper: Array
    level_shift: Array
    breakpoint: Array
    blend_shift: Array
    gain: Array
    """(gains, actuators, sensors + controller states). A schedule's second gain is its slope."""
    gain_shift: Array
    actuator_offset: Array
    actuator_range: Array
    actuator_safe: Array
    dynamics: Array
    dynamics_shift: Array
    state_range: Array
    model: Array
    model_shift: Array


@dataclass(frozen=True)
class SecondTables(FirstTables):
    """With those that a header of version 2 adds."""

    sensor_min: Array
    sensor_max: Array
    """Raw, offset included."""
    wrap: Array
    actuator_low: Array
    actuator_high: Array
    antiwindup: Array
    """Over 2^dynamics_shift."""
    follow: Array
    follow_shift: Array
    follower: Array
    target_min: Array
    target_max: Array
    working_low: Array
    working_high: Array
    slew: Array
    slew_share: Array
    rest: Array
    rest_shift: Array
    feedforward: Array
    feedforward_shift: Array


@dataclass(frozen=True)
class Tables(SecondTables):
    """With the times that version 3 adds, which are 0 if unused. Every design has them all."""

    relay_window: Array
    relay_on: Array
    relay_off: Array
    """These three are in samples. The last two are the least times on and off."""
    report_calls: Array
    """A reporter's heartbeat, in calls."""
    overdue: Array
    """The most steps that the stated link lets pass between two reports."""

    def items(self, version: int = 3) -> list[tuple[str, Array]]:
        listed = fields((FirstTables, SecondTables, Tables)[version - 1])
        return [(field.name, getattr(self, field.name)) for field in listed]
