"""What the user states, as checked and immutable tables. It reads no file and rounds nothing.

Imports: none of the other folders.
"""

from todkit.runtime.design.controller import Controller, Pid
from todkit.runtime.design.demands import Disturbance, Scenario, Setpoint
from todkit.runtime.design.design import Design, expect_design
from todkit.runtime.design.dynamics import Dynamics
from todkit.runtime.design.link import Link, LinkKind
from todkit.runtime.design.plant import Corner, Plant, StatedPlant, Tolerance
from todkit.runtime.design.settings import Actuators, Battery, Relay, Sensors, Target, Trigger

__all__ = [
    "Actuators",
    "Battery",
    "Controller",
    "Corner",
    "Design",
    "Disturbance",
    "Dynamics",
    "Link",
    "LinkKind",
    "Pid",
    "Plant",
    "Relay",
    "Scenario",
    "Sensors",
    "Setpoint",
    "StatedPlant",
    "Target",
    "Tolerance",
    "Trigger",
    "expect_design",
]
