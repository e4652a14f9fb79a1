"""No fault of a reading holds full power for ever: on one chip, on the serial link or on CAN."""

import numpy as np
import pytest
from support import can_bus, link

from todkit.runtime.design import Design
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design

TIMEOUT, SAFE = 100, -300

pytestmark = pytest.mark.parametrize("bus", ["none", "serial", "can"])


def latch(fmt="q15"):
    """A lag whose step to 9 overshoots the sensor's end at 10. A count is 0.01 on each side."""
    return Design(
        name="latch",
        plant={"time": "continuous", "period": 0.01, "numerator": [1], "denominator": [0.02, 1]},
        controller={"pid": {"kp": 1.0, "ki": 100.0}},
        trigger={"lower": 0.02},
        sensors={"resolution": 0.01, "min": -10, "max": 10},
        actuators={"resolution": 0.01, "min": -24, "max": 24, "safe": SAFE / 100},
        setpoint={"min": -9, "max": 9},
        target={"format": fmt},
    )


def stepper(design, bus, target=None):
    """A function from a reading to the output, in counts, with nothing of a user's around it."""
    target = None if target is None else np.array([target], dtype=float)
    if bus == "none":
        kernel = Kernel(round_design(design))
        if target is not None:
            kernel.setpoint(target)
        return lambda y: kernel.step([y]).output[0]
    if bus == "can":
        nodes = can_bus.Bench(can_bus.on_can(design))
        if target is not None:
            nodes.roles.setpoint(nodes.controller, target)
        return lambda y: nodes.sample([y]).output[0]
    ends = link.Bench(design)
    if target is not None:
        ends.mirror.aim(link.Role.SENSOR, target)
    return lambda y: (ends.step([y]), ends.output[0])[1]


def closed_loop(design, step, loads):
    """The readings of a first-order plant, in counts."""
    ((a,),), ((b,),) = design.sampled[0]
    b, y, readings = b * design.plant.C.item(), 0.0, []
    for load in loads:
        readings.append(round(y))
        y = a * y + b * (step(readings[-1]) + load)
    return np.array(readings)


@pytest.mark.parametrize("fmt", ["q15", "f32"])
@pytest.mark.parametrize("target", [900, -900])
def test_a_step_that_overshoots_the_sensors_end_comes_back(bus, fmt, target):
    readings = closed_loop(latch(fmt), stepper(latch(fmt), bus, target), [0] * 200)
    assert np.count_nonzero(abs(readings) > 1000) > 3
    assert abs(readings[-50:] - target).max() <= 2


def test_a_load_step_that_pushes_the_reading_out_of_range_is_rejected(bus):
    design = Design(
        name="load",
        plant={"time": "continuous", "period": 0.1, "numerator": [1], "denominator": [0.05, 1]},
        controller={"pid": {"kp": 0.1, "ki": 4.0}},
        trigger={"lower": 0.02},
        sensors={"resolution": 0.001, "range": 1.65},
        actuators={"resolution": 0.001, "range": 10.0},
        target={"format": "q15"},
    )
    readings = closed_loop(design, stepper(design, bus), [-1000] * 100 + [1000] * 100)
    assert readings.max() > 1650
    assert abs(readings[-20:]).max() <= 2


@pytest.mark.parametrize("fmt", ["q15", "f32"])
@pytest.mark.parametrize("bad", [-1001, 1001, -1e9, np.nan, np.inf])
def test_a_reading_that_stays_bad_ends_in_the_safe_output_until_it_has_mended(bus, fmt, bad):
    step = stepper(latch(fmt), bus, 900)
    for _ in range(20):
        step(890)
    outputs = [step(bad) for _ in range(3 * TIMEOUT)]
    assert outputs[TIMEOUT - 1] != SAFE
    assert set(outputs[TIMEOUT:]) == {SAFE}
    mended = [step(900) for _ in range(TIMEOUT + 5)]
    assert set(mended[: TIMEOUT - 1]) == {SAFE}
    assert mended[-1] != SAFE


def test_a_loose_wire_cannot_keep_the_loop_running_with_a_good_reading_now_and_then(bus):
    step = stepper(latch(), bus, 900)
    outputs = [step(900 if k % 40 < 5 else -2000) for k in range(600)]
    assert set(outputs[2 * TIMEOUT :]) == {SAFE}


def test_a_glitch_is_passed_over(bus):
    steady, glitching = (stepper(latch(), bus, 900) for _ in range(2))
    for k in range(300):
        assert glitching(-2000 if k % 10 >= 8 else 899) == steady(899)
