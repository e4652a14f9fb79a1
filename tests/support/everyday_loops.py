"""Small loops with set points, loads and ends, for the simulator and the search."""

from todkit.runtime.design import Design


def heater(**changes):
    """A PID on two lags and a dead time. It only heats, and starts cold at full power."""
    return Design(
        name="heater",
        plant={
            "time": "continuous",
            "period": 1.0,
            "numerator": [2.0],
            "denominator": [200.0, 45.0, 1.0],
            "dead_time": 1.3,
        },
        controller={"pid": {"kp": 2.0, "ki": 0.08, "kd": 4.0, "filter": 2.0}},
        trigger={"lower": 0.05, "deadband": 0.1},
        sensors={"resolution": 0.1, "offset": 20.0, "min": 0.0, "max": 300.0, "names": ["heat"]},
        actuators={"resolution": 0.1, "min": 0.0, "max": 100.0},
        setpoint={"min": 60.0, "max": 150.0},
        disturbance={"steady": 10.0},
        scenario={
            "duration": 700.0,
            "start_box": 0.0,
            "setpoints": [[0.0, 120.0], [450.0, 100.0]],
            "loads": [[250.0, -10.0]],
        },
    ).replace(**changes)


def compass(**changes):
    """An integrator whose reading wraps, sent from 1 to 350 degrees."""
    return Design(
        name="compass",
        plant={"time": "continuous", "period": 0.02, "A": [[0.0]], "B": [[2.0]]},
        controller={"law": "single", "feedback": "negative", "gains": [[1.0]]},
        trigger={"lower": 0.05},
        sensors={"resolution": 0.125, "wrap": 360.0},
        actuators={"resolution": 0.125, "range": 127.0},
        setpoint={"min": 0.0, "max": 359.0},
        target={"format": "q15"},
        scenario={"duration": 6.0, "start": 1.0, "start_box": 90.0, "setpoints": [[0.0, 350.0]]},
    ).replace(**changes)


def room(**changes):
    """A PI on a slow lag, from a sensor that only reports. It starts cold."""
    return Design(
        name="room",
        plant={"time": "continuous", "period": 60, "numerator": [0.25], "denominator": [6000, 1]},
        controller={"pid": {"kp": 14.0, "ki": 0.003}},
        trigger={"deadband": 0.1},
        sensors={"resolution": 0.01, "offset": 8.0, "min": -20.0, "max": 60.0},
        actuators={"resolution": 0.5, "min": 0.0, "max": 100.0},
        setpoint={"min": 8.0, "max": 22.0},
        target={"format": "q15"},
        link={"bus": "reports", "heartbeat": "30 min", "timeout": "2 h"},
        scenario={"duration": "1 d", "start_box": 0.0, "setpoints": [[0.0, 21.0]]},
    ).replace(**changes)
