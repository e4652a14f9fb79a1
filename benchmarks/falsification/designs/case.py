"""One design to try."""

from dataclasses import dataclass
from typing import Any

FORMATS = ("q15", "q31", "f32", "f64")
DEGREES = {"quartic": 2, "sextic": 3}


@dataclass(frozen=True)
class Case:
    keys: dict[str, Any]
    proof: str = "auto"
    """A method, or one of `DEGREES` for the vertex method held to that degree."""
    quick: bool = False

    @property
    def features(self) -> set[str]:
        """What the keys state."""
        keys, plant, controller = self.keys, self.keys["plant"], self.keys["controller"]
        link, sensors, corners = keys.get("link", {}), keys.get("sensors", {}), plant.get("corners")
        loads, actuators = keys.get("disturbance", {}), keys.get("actuators", {})
        stated = {
            keys.get("target", {}).get("format", "f32"): True,
            controller.get("law", "PID"): True,
            f"{plant['time']} corners": corners,
            "corners in C": any("C" in corner for corner in corners or ()),
            "transfer function": "numerator" in plant,
            "delay": plant.get("input_delay") or plant.get("dead_time"),
            "controller states": "dynamics" in controller or len(controller.get("pid", ())) > 1,
            "model hold": keys["trigger"].get("hold") == "model",
            "noise": "noise" in sensors,
            "wrap": "wrap" in sensors,
            "ends": "min" in actuators,
            "target": "setpoint" in keys,
            "slew": "slew" in keys.get("setpoint", {}),
            "steady load": "steady" in loads,
            "varying load": "varying" in loads,
            "latency": link.get("latency"),
            "drift": link.get("drift"),
            "loss": link.get("max_lost"),
            "tolerance": "tolerance" in plant,
            "reports": link.get("bus") == "reports",
            "relay": "window" in actuators,
            "CAN": link.get("bus") == "can",
        }
        return {name for name, value in stated.items() if value}
