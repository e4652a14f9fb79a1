"""Transfer functions, as plants, as corners and as controllers."""

import re

import control
import numpy as np
import pytest
from scipy import signal

from todkit.runtime.design import Controller, Design, Pid, Plant
from todkit.runtime.errors import TodkitError

s, tf = control.tf("s"), control.tf
LAG = Plant(time="continuous", period=0.01, numerator=[1], denominator=[1, 1])
POINTS = np.array([0.3j, 0.1 + 2j, -1.7 + 0.5j, np.exp(0.05j)])


def response(A, B, C, D=0):
    return np.array([C @ np.linalg.solve(p * np.eye(len(A)) - A, B) + D for p in POINTS]).squeeze()


def ratio(numerator, denominator):
    return np.polyval(numerator, POINTS) / np.polyval(denominator, POINTS)


def loop(controller, plant=LAG):
    return Design(name="a", plant=plant, controller=controller, trigger={"lower": 0.1, "upper": 1})


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_model_is_the_stated_one_and_rests_at_its_first_state(time):
    rng = np.random.default_rng(0)
    for _ in range(60):
        order = rng.integers(1, 7)
        a, b = rng.normal(size=order + 1), rng.normal(size=rng.integers(1, order + 1))
        other = {"numerator": rng.normal(size=len(b)), "denominator": rng.normal(size=order + 1)}
        plant = Plant(time=time, period=0.1, numerator=b, denominator=a, corners=[other])
        for model in (plant, *plant.corners):
            stated = ratio(model.numerator, model.denominator)
            np.testing.assert_allclose(response(model.A, model.B, model.C), stated, rtol=1e-8)
            change = model.A - np.eye(order) * (time == "discrete")
            rest = np.linalg.solve(-change, model.B)[:, 0]
            np.testing.assert_allclose(rest / rest[0], np.eye(order)[0], atol=1e-9)
            assert model.C[0, 0] == 1


@pytest.mark.parametrize(
    "system",
    [
        tf([0.01], [0.005, 0.06, 0.1001]),
        tf([0.0274], [8.878e-12, 1.291e-5, 7.648e-4, 0]),
        1e-20 / (1000 * s + 1) ** 4,
        1 / s**3,
    ],
)
def test_states_are_of_like_size_whatever_the_units(system):
    period = 1 / np.median(np.abs(system.poles()) + 1e-4) / 10
    plant = Plant.from_system(system, period)
    A, B = Design(name="a", plant=plant).sampled[0]
    reach = np.abs([np.linalg.matrix_power(A, k) @ B for k in range(100)]).max(axis=0)
    assert reach.max() / reach.min() < 100


@pytest.mark.parametrize(
    ("time", "b", "a"),
    [
        ("continuous", [4.5, 0], [1, 0.18, -31.2, -4.45]),
        ("continuous", [4.5, 1e-15, -2e-15], [1, 0.18, -31.2, -4.45]),
        ("discrete", [0.3, -0.3], [1, -1.5, 0.56]),
        ("discrete", [0.1, 0.05], [1, -1.9, 0.9, *[0] * 40]),
        ("continuous", [0, 0, 2], [0, 3, 1]),
    ],
    ids=["zero at rest", "dust", "zero at one", "long delay", "leading zeros"],
)
def test_special_forms_keep_their_response_and_start_at_the_stated_output(time, b, a):
    plant = Plant(time=time, period=0.01, numerator=b, denominator=a)
    np.testing.assert_allclose(response(plant.A, plant.B, plant.C), ratio(b, a), rtol=1e-9)
    assert np.abs(plant.C).max() < 100
    assert plant.C @ Design(name="a", plant=plant, scenario={"start": 3}).scenario.start == 3


def test_a_discrete_integrator_is_exact_by_the_written_decimals():
    plant = Plant(time="discrete", period=1, numerator=[1], denominator=[1, -1.9, 0.9])
    assert plant.A[:, 0].tolist() == [1, 0]


@pytest.mark.parametrize(
    "system",
    [
        tf([2e-20], [1, 3, 2]),
        signal.ZerosPolesGain([], [-1, -2], 2e-20),
        control.zpk([], [-1, -2], 2e-20),
    ],
)
def test_every_librarys_transfer_function_is_the_design_files(system):
    stated = {"numerator": [2e-20], "denominator": [1, 3, 2], "dead_time": 0.25}
    expected = Plant(time="continuous", period=0.1, **stated)
    assert Plant.from_system(system, 0.1, dead_time=0.25) == expected


def test_a_corners_gain_is_kept():
    plant = Plant.from_system(tf([1], [1, -1]), 0.01, corners=[tf([0.2], [1, -1])])
    design = Design(name="a", plant=plant)
    pairs = zip(design.sampled, design.output_matrices, strict=True)
    poles = [(A - 3 * B @ C).item() for (A, B), C in pairs]
    assert poles == pytest.approx([0.9799, 1.0040], abs=1e-4)


def test_a_mix_of_corners_is_the_model_between_them():
    def model(gain, damping):
        return gain * (0.5 * s + 1) / (s**2 + damping * s + 400)

    plant = Plant.from_system(model(1, 1), 0.01, corners=[model(5, 300)])
    mix = [(getattr(plant, key) + getattr(plant.corners[0], key)) / 2 for key in "ABC"]
    np.testing.assert_allclose(response(*mix), model(3, 150.5)(POINTS))


def test_state_space_corners_keep_their_c_however_they_are_given():
    A, B, C = [[0, 1], [-2, -3]], [[0], [1]], [[0.2, 0.0]]
    ways = [control.ss(A, B, C, 0), signal.lti(A, B, C, 0), (A, B, C), (A, B, C, 0), {"C": C}]
    plant = Plant.from_system(control.ss(A, B, [[1, 0]], 0), 0.1, corners=ways)
    assert {(str(c.A), str(c.B), str(c.C.tolist())) for c in plant.corners} == {
        (str(plant.A), str(plant.B), str(C))
    }


def test_other_transfer_functions_keep_their_librarys_states():
    two = signal.TransferFunction([[0, 1], [1, 0.5]], [1, 3, 2])
    assert Plant.from_system(two, 0.1).C.tolist() == two.to_ss().C.tolist()
    one = tf([1], [1, 3, 2])
    assert Plant.from_system(one, 0.1, performance_matrix=[0, 1]).A.tolist() == (
        one.to_ss().A.tolist()
    )


def delayed(system):
    system.InputDelay = 0.5
    return system


NAMED = control.ss(-np.eye(2), [[1], [2]], [[1, 0]], 0, states=["x", "v"])
TWO = signal.TransferFunction([[0, 1], [1, 0.5]], [1, 3, 2])


@pytest.mark.parametrize(
    ("system", "corner", "message"),
    [
        (1 / (s + 1), 1 / (s + 1) ** 2, "corner 1: denominator has order 2, but the plant's has 1"),
        (1 / (s + 1) ** 2, s / (s + 1) ** 2, "as many zeros at s = 0"),
        (1 / (s + 1), s / (s + 1), "corner 1: numerator has order 1"),
        (1 / (s + 1), control.ss(-1, 1, 1, 0), "the two cannot be mixed"),
        (control.ss(-1, 1, 1, 0), 1 / (s + 1), "the two cannot be mixed"),
        (TWO, TWO, "the two cannot be mixed"),
        (1 / (s + 1), (-1, 1), "has A, but the plant is given by numerator and denominator"),
        (control.ss(-1, 1, 1, 0), {"numerator": 1}, "has numerator, but the plant is given by A"),
        (control.ss(-1, 1, 1, 0), control.ss(-1, 1, 1, 0.1), "corners.D must be zero"),
        (control.ss(-1, 1, 1, 0), (-1, 1, 1, 0.1), "corners.D must be zero"),
        (control.ss(-1, 1, 1, 0), {"C": [[1], [1]]}, "C is 2 x 1, but plant.C is 1 x 1"),
        (NAMED, control.ss(NAMED, states=["v", "x"]), "has the states ['v', 'x']"),
        (1 / (s + 1), {"dead_time": 1}, "cannot have its own dead_time"),
        (1 / (s + 1), delayed(1 / (s + 1)), "corner 1: the system has a delay"),
        (delayed(1 / (s + 1)), {"numerator": 2}, "as dead_time=SECONDS"),
        (tf(1, [1, -0.5, 0], 0.1), tf(1, [1, -0.5, 0.1], 0.1), "lacks the plant's delay"),
        (tf(1, [1, -0.5], 0.1), tf(1, [1, -0.5], 0.2), "cannot be sampled again"),
        (tf(1, np.poly(np.linspace(0.1, 0.3, 40)), 0.1), {"numerator": 2}, "too high an order"),
        (1 / (s + 1) ** 65, {"numerator": 2}, "order 65; the limit is 64"),
        (tf([1e300], [1e-300, 1]), {"numerator": 2}, "too far apart"),
    ],
)
def test_models_that_do_not_belong_together_are_refused(system, corner, message):
    with pytest.raises(TodkitError, match=re.escape(message)):
        Plant.from_system(system, 0.1, corners=[corner])


@pytest.mark.parametrize(
    ("system", "gains"),
    [
        (2 + 3 / s, (2, 3, 0, 0)),
        (tf([5, 2, 3], [1, 0]), (2, 3, 5, 0)),
        (tf([5, 2], [1]), (2, 0, 5, 0)),
        (20.24 + 1.29 / s + 79.35 * s / (3.04 * s + 1), (20.24, 1.29, 79.35, 3.04)),
        (-2 - 3 / s - s / (0.1 * s + 1), (-2, -3, -1, 0.1)),
        (signal.lti([-1.5], [0], 2), (2, 3, 0, 0)),
    ],
)
def test_a_pid_is_known_by_its_transfer_function(system, gains):
    pid = loop(system).controller.pid
    assert (pid.kp, pid.ki, pid.kd, pid.filter) == pytest.approx(gains)
    assert loop(system) == loop(Controller.from_system(system)) == loop({"pid": pid})


def rotated(system):
    model = control.ss(system)
    basis = np.random.default_rng(1).normal(size=model.A.shape)
    return control.similarity_transform(model, basis)


LEAD_LAG = (s + 1) * (s + 3) / (s * (s + 20) * (s + 2)) * 40
CONTROLLERS = {
    "lead": ((s + 1) / (0.1 * s + 1), 0),
    "filtered PI": ((2 + 3 / s) / (0.1 * s + 1), 1),
    "lead and lag": (LEAD_LAG, 1),
    "two integrators": ((s + 1) ** 2 / s**2 / (0.05 * s + 1), 2),
    "resonant": (1 + 4 * s / (s**2 + 25), 0),
    "unstable": ((s + 1) / (s - 2), 0),
    "state space": (rotated(LEAD_LAG), 1),
    "Tustin": (LEAD_LAG.sample(0.01, "tustin"), 1),
    "Tustin in state space": (rotated(LEAD_LAG).sample(0.01, "tustin"), 1),
    "discrete PID": (tf([3, -4.9, 2], [1, -1, 0], 0.01), 1),
    "moving average": (tf(np.ones(30) / 30, np.eye(30)[0], True), 0),
}


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_controller_acts_on_the_error_with_exact_integrators_that_unwind(kind):
    system, count = CONTROLLERS[kind]
    design = loop(system)
    dynamics, (gain,) = design.controller.dynamics, design.controller.gains
    assert design.sign == -1
    np.testing.assert_allclose(
        response(dynamics.A, dynamics.B, dynamics.C, gain), system(POINTS), rtol=1e-7
    )
    A = design.sampled_dynamics[0]
    assert (np.diag(A)[:count] == 1).all()
    assert not A[:count, count:].any()
    assert not np.tril(A[:count], -1).any()
    saturated = A - design.antiwindup @ (design.sign * dynamics.C)
    assert np.abs(np.linalg.eigvals(saturated)).max() < 0.9999


def test_a_pi_in_state_space_unwinds_as_the_pid_does():
    pid, system = loop({"pid": {"kp": 2, "ki": 3}}), loop(control.ss(0, 1, 3, 2))
    assert (system.controller.dynamics.C @ system.antiwindup).item() == pytest.approx(-0.03)
    assert pid.sampled_dynamics[1] == pytest.approx(3 * system.sampled_dynamics[1])


def test_a_controller_with_several_channels_and_one_without_a_state():
    plant = Plant(time="continuous", period=0.01, A=-np.eye(2), B=np.eye(2))
    design = loop(control.ss(np.zeros((2, 2)), np.eye(2), [[0, 2], [1, 0]], np.eye(2)), plant)
    assert design.controller.dynamics.C.tolist() == [[0, 2], [1, 0]]
    assert np.linalg.eigvals(design.antiwindup @ design.controller.dynamics.C).max() < 0
    static = Controller(law="single", feedback="negative", gains=2)
    assert Controller.from_system(tf(2, 1)) == static
    assert Controller.from_system(control.ss([], [], [], 2)) == static


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (tf([1, 0], [1, -1], 0.02), "period of 0.02 s, but plant.period is 0.01 s"),
        (s**2 + 1, "more zeros than poles"),
        (1 / (s + 1) ** 33, "order 33; the limit is 32"),
        (control.ss(0, 1, 1, 0, None), "dt is None"),
        (delayed(1 / s), "add it to plant.dead_time"),
        (control.frd([1, 2], [1, 2]), "state-space form"),
    ],
)
def test_an_unusable_controller_is_refused(system, message):
    with pytest.raises(TodkitError, match=re.escape(message)):
        loop(system)


def test_a_controller_too_fast_for_its_period_gets_a_warning():
    assert loop((s + 1) / (0.1 * s + 1)).warnings == ()
    assert "pole at 500 rad/s" in loop((s + 1) / (0.002 * s + 1)).warnings[0]
    assert loop({"pid": Pid(kp=1, kd=1, filter=0.002)}).warnings == ()
