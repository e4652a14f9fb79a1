"""Certified event-triggered control for small microcontrollers.

The names below are the public interface; docs/python.md describes them. Each loads on first use,
so that checking a certificate never waits for a solver to be imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from todkit.bus import listen as listen
    from todkit.certifier.codesign import find_design as find_design
    from todkit.certifier.limits import limit as limit
    from todkit.certifier.textbook import lmi as lmi
    from todkit.certifier.verify import verify as verify
    from todkit.demonstration import demo as demo
    from todkit.export import certify as certify
    from todkit.hardware import firmware as firmware
    from todkit.hardware import run_hil as run_hil
    from todkit.hil.wire.faults import Faults as Faults
    from todkit.identification import identify as identify
    from todkit.measure import footprint as footprint
    from todkit.reporting import report as report
    from todkit.runtime.design import Actuators as Actuators
    from todkit.runtime.design import Battery as Battery
    from todkit.runtime.design import Controller as Controller
    from todkit.runtime.design import Corner as Corner
    from todkit.runtime.design import Design as Design
    from todkit.runtime.design import Disturbance as Disturbance
    from todkit.runtime.design import Dynamics as Dynamics
    from todkit.runtime.design import Link as Link
    from todkit.runtime.design import Pid as Pid
    from todkit.runtime.design import Plant as Plant
    from todkit.runtime.design import Scenario as Scenario
    from todkit.runtime.design import Sensors as Sensors
    from todkit.runtime.design import Setpoint as Setpoint
    from todkit.runtime.design import Target as Target
    from todkit.runtime.design import Tolerance as Tolerance
    from todkit.runtime.design import Trigger as Trigger
    from todkit.runtime.errors import NotCertified as NotCertified
    from todkit.runtime.errors import TodkitError as TodkitError
    from todkit.runtime.errors import TodkitWarning as TodkitWarning
    from todkit.runtime.files.designs import design_text as design_text
    from todkit.runtime.files.designs import load_example as load_example
    from todkit.runtime.native.stepper import Kernel as Kernel
    from todkit.runtime.simulation.baselines import simulate_baselines as simulate_baselines
    from todkit.runtime.simulation.monte_carlo import simulate as simulate
    from todkit.runtime.simulation.trajectory import trajectory as trajectory
    from todkit.starter import init as init
    from todkit.starter import load_design as load_design

_NAMES = {
    "bus": "listen",
    "certifier.codesign": "find_design",
    "certifier.limits": "limit",
    "certifier.textbook": "lmi",
    "certifier.verify": "verify",
    "demonstration": "demo",
    "export": "certify",
    "hardware": "firmware run_hil",
    "hil.wire.faults": "Faults",
    "identification": "identify",
    "measure": "footprint",
    "reporting": "report",
    "runtime.design": "Actuators Battery Controller Corner Design Disturbance Dynamics Link Pid "
    "Plant Scenario Sensors Setpoint Target Tolerance Trigger",
    "runtime.errors": "NotCertified TodkitError TodkitWarning",
    "runtime.files.designs": "design_text load_example",
    "runtime.native.stepper": "Kernel",
    "runtime.simulation.baselines": "simulate_baselines",
    "runtime.simulation.monte_carlo": "simulate",
    "runtime.simulation.trajectory": "trajectory",
    "starter": "init load_design",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'todkit' has no attribute {name!r}")
        return getattr(import_module(f"todkit.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
