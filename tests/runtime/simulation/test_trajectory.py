import numpy as np
import pytest
from support.random_designs import random_design

from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import example_names, load_example
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design
from todkit.runtime.simulation.actual_plant import actual_plant
from todkit.runtime.simulation.monte_carlo import simulate
from todkit.runtime.simulation.trajectory import trajectory


def replay(design, run):
    """Check each sample against the kernel and the plant, stepped from Python."""
    flashed = round_design(design)
    kernel, (A, B) = Kernel(flashed), design.sampled[0]
    queue = [np.zeros(design.actuator_count)] * int(design.delay)
    E = actual_plant(design).sampled[2]
    targets = dict(design.target_schedule) if design.setpoint else {}
    for k, x in enumerate(run.x[:1500]):
        reading = (design.sensors.offset + run.y[k]) / flashed.sensors.unit
        if flashed.sensors.whole:
            reading = np.rint(reading)
        exact = design.plant.C @ x
        slack = design.sensors.noise + flashed.sensors.whole * flashed.sensors.unit / 2
        assert np.all(np.abs(run.y[k] - exact) <= slack + 1e-9 * (1 + np.abs(exact)))
        if k in targets:
            kernel.setpoint(flashed.raw_targets(targets[k]))
        sample = kernel.step(reading)
        queue.append(sample.output * flashed.actuators.unit - design.actuators.offset)
        np.testing.assert_allclose(run.u[k], queue.pop(0), rtol=1e-9, atol=1e-9)
        assert run.sent[k] @ (1 << np.arange(design.sensor_count)) == sample.sent
        assert run.flagged[k] @ (1 << np.arange(design.sensor_count)) == sample.faults
        assert run.level[k] == pytest.approx(sample.law_level * flashed.thresholds.unit)
        if k + 1 < len(run.x) and not design.delay % 1:
            moved = A @ x + B @ run.u[k] + E @ run.load[k]
            np.testing.assert_allclose(run.x[k + 1], moved, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "name", [n for n in example_names() if not load_example(n).link.kind.reporting]
)
def test_an_example_run_follows_the_kernel_and_the_plant(name):
    design = load_example(name)
    if design.disturbance:
        design = design.replace(disturbance={"varying": 0})
    run = trajectory(design, loss=0, latency=0)
    assert np.array_equal(run.x[0], design.scenario.start)
    np.testing.assert_allclose(run.time, design.plant.period * np.arange(design.samples))
    assert run.sent.any()
    replay(design, run)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_run_follows_the_kernel_and_the_plant(seed):
    design = random_design(seed).replace(scenario={"duration": 0.6})
    replay(design, trajectory(design))


@pytest.mark.parametrize("rule", ["tod", "norm", "periodic"])
@pytest.mark.parametrize("hold", ["last", "model"])
@pytest.mark.parametrize("name", ["reactor-q15", "reactor-switching", "tanks", "two-state"])
def test_skipping_a_kernel_at_rest_changes_no_figure(name, hold, rule):
    """A trajectory calls the kernel at every sample, and a Monte Carlo run does not."""
    design = load_example(name).replace(scenario={"start_box": 0, "start": 0})
    if design.sensor_count >= design.state_count:
        design = design.replace(trigger={"hold": hold})
    settings = {"seed": 5, "disturbance": 0.05 if name == "tanks" else 0.003, "rule": rule}
    run, figures = trajectory(design, **settings), simulate(design, runs=1, **settings)
    size = np.linalg.norm(run.x, axis=1)
    assert figures.transmissions == run.sent.sum() > 0
    assert figures.cost == pytest.approx(design.plant.period * (size**2).sum(), rel=1e-12)
    assert figures.residual == pytest.approx(size[3 * len(size) // 4 :].max(), rel=1e-12)


def test_noise_and_disturbance_fill_their_bounds():
    design = load_example("two-state").replace(sensors={"noise": [0.01, 0.0]})
    run, (A, B) = trajectory(design, disturbance=[0.0, 0.02]), design.sampled[0]
    push = run.x[1:] - run.x[:-1] @ A.T - run.u[:-1] @ B.T
    for drawn, bound in ((run.y - run.x, [0.01, 0]), (push, [0, 0.02])):
        np.testing.assert_allclose(drawn.max(axis=0), bound, rtol=0.05, atol=1e-12)
        np.testing.assert_allclose(-drawn.min(axis=0), bound, rtol=0.05, atol=1e-12)
        assert np.all(np.abs(drawn) <= np.add(bound, 1e-12))


def test_the_simulated_plant_brings_its_own_delay():
    design = load_example("two-state")
    late = design.replace(plant={"input_delay": 3})
    run = trajectory(design, plant=late.plant)
    assert np.array_equal(run.x, trajectory(late).x)
    assert np.flatnonzero(run.u)[0] == 3


def test_model_error_scales_the_motion_of_a_discrete_plant():
    design = load_example("quadrotor")
    run, (A, B) = trajectory(design, model_error=0.1), design.sampled[0]
    change = 1.1 * (A @ run.x[0] - run.x[0]) + 0.9 * B @ run.u[0]
    np.testing.assert_allclose(run.x[1], run.x[0] + change)


def test_an_overflowing_run_ends_at_its_last_finite_sample():
    design = load_example("two-state")
    design = design.replace(plant={"time": "discrete", "A": 1e3 * np.eye(2), "B": design.plant.B})
    run = trajectory(design)
    assert run.diverged
    assert run.flagged[-1].all()
    assert 90 < len(run.time) == len(run.sent) < design.samples
    assert all(np.isfinite(part).all() for part in (run.x, run.y, run.u, run.level))


def test_a_trajectory_too_large_for_memory_is_refused():
    with pytest.raises(TodkitError, match=r"shorten scenario\.duration"):
        trajectory(load_example("quadrotor").replace(scenario={"duration": 100_000}))
