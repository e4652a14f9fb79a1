from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from todkit.certifier.codesign.cases import cases_of
from todkit.certifier.codesign.judge import first_judge
from todkit.certifier.codesign.requirements import Requirements
from todkit.certifier.codesign.space import space_around, with_counted_deadbands
from todkit.certifier.codesign.starts import first_design, regulators
from todkit.certifier.codesign.trials import Proof, Trial, measure, prove, within
from todkit.certifier.search.difficulty import Difficulty, gauge_of, saturates_throughout
from todkit.runtime.design import Design
from todkit.runtime.files.designs import load_example
from todkit.runtime.simulation.monte_carlo import Simulation, simulate

FIGURES = Simulation(50.0, 1.0, 0.1, 1000, 0, 0, 0, 0.1, 0.01, 0.001)


def limits_of(cost, residual):
    return Requirements(cost, residual, 1.0).limits(load_example("two-state"), [FIGURES])


def judge_of(name, bound=None):
    design = load_example(name)
    return first_judge(limits_of(2.0, 0.2), design, measure(design), True, bound)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("reactor-low", 0.2146),
        ("reactor-high", 0.5902),
        ("reactor-pi", 0.7452),
        ("pendulum", 0.0831),
        ("two-state", 0.2002),
        ("quadrotor", 0.3152),
    ],
)
def test_the_error_load_is_near_one_at_the_limit_of_diagonal_multipliers(name, limit):
    assert 0.99 < measure(load_example(name).replace(trigger={"upper": limit})).errors < 1.08


def test_the_range_load_follows_the_start_box():
    design = load_example("tanks")
    wider = design.replace(scenario={"start_box": 2 * design.scenario.start_box})
    assert measure(wider).ranges == pytest.approx(2 * measure(design).ranges)
    assert 5.26 * 3 / 49.5 < measure(design).ranges < 1


def test_the_first_regulator_is_the_textbook_one_whatever_the_sensors():
    C = np.array([[1e3, 0], [1, 1], [0, 1e-3]])
    design = Design(name="d", plant=load_example("two-state").plant).replace(plant={"C": C})
    A, B = design.sampled[0]
    P = linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))
    wanted = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(regulators(design)[0].controller.gains[0] @ C, wanted, rtol=1e-3)


@pytest.mark.parametrize("name", ["quadrotor", "reactor-pi", "reactor-q15", "tanks"])
def test_a_certified_start_is_found_without_gains(name):
    """The PI reactor measures two of its four states."""
    design = load_example(name).replace(controller={"gains": None})
    start, origin = first_design(design)
    assert (origin, prove(start, needs_box=True).verdict) == ("lqr", "inside")
    assert start.controller.dynamics == design.controller.dynamics


def test_the_origin_is_the_base_and_far_points_are_designs_or_nothing():
    base = load_example("reactor-switching").replace(trigger={"deadband": 0.0099})
    space = space_around(base, 0.02)
    origin = space.design(np.zeros(space.dimension))
    np.testing.assert_allclose(origin.controller.gains, base.controller.gains, rtol=1e-4)
    assert origin.replace(controller={"gains": base.controller.gains}) == base
    rng = np.random.default_rng(0)
    far = [space.design(rng.normal(size=space.dimension) * size) for size in [0.3, 1, 1e3] * 10]
    assert all(far[::3])
    assert None in far[2::3]
    assert all(len(design.controller.breakpoints) == 1 for design in far if design)


def test_each_of_several_pids_moves_by_its_own_terms():
    space = space_around(load_example("two-heaters"), 0.1)
    moved = space.design(0.2 * np.random.default_rng(0).normal(size=space.dimension))
    pairs = zip(moved.controller.pids, space.base.controller.pids, strict=True)
    factors = [(new.kp / old.kp, new.ki / old.ki) for new, old in pairs]
    assert len(set(np.round(factors, 3).flat) - {1}) == 4
    assert not any(pid.kd for pid in moved.controller.pids)


def test_a_tolerance_and_a_relay_are_harder_and_each_vertex_is_a_case():
    design = load_example("hotend")
    doubted = design.replace(plant={"tolerance": {"gain": 0.2, "lags": 0.2}})
    switched = design.replace(actuators={"window": 1.6})
    assert measure(doubted).errors > 1.03 * measure(design).errors
    plain, rippled = (measure(each, gauge_of(each, bounded=True)) for each in (design, switched))
    assert rippled.bound > plain.bound
    gains = [case.around.plant.B.sum() / design.plant.B.sum() for case in cases_of(doubted, 0.0)]
    assert gains == pytest.approx([1, 1, 0.8 / 1.2, 1.5, 1])


def test_equal_weights_stay_equal_in_fixed_point():
    for name, distinct in (("reactor-q15", 1), ("reactor-scheduled", 4)):
        space = space_around(load_example(name), 0.02)
        design = space.design(0.2 * np.random.default_rng(0).normal(size=space.dimension))
        assert len(set(design.trigger.weight)) == distinct


def test_failures_rank_behind_each_other_in_order():
    judge = judge_of("reactor-high")
    easy = Difficulty(0.9, 0.5, 0.1)
    trials = [
        Trial(easy, (replace(FIGURES, transmissions=40.0),)),
        Trial(easy, (FIGURES,)),
        Trial(Difficulty(0.9, 1.0, 0.1), (replace(FIGURES, transmissions=40.0),)),
        Trial(easy, (replace(FIGURES, transmissions=10.0, cost=4.0),)),
        Trial(easy, (replace(FIGURES, diverged=1, cost=np.inf),)),
        Trial(Difficulty(0.9, 2.0, 0.1)),
        Trial(Difficulty(0.9, 3.0, 0.1)),
        Trial(Difficulty(1.01, np.inf, np.inf)),
        Trial(Difficulty(1.02, np.inf, np.inf)),
        Trial(),
    ]
    assert np.all(np.diff([judge.score(trial) for trial in trials]) > 0)


def test_the_ceilings_follow_the_proofs():
    judge = judge_of("reactor-scheduled")
    review = Trial(Difficulty(0.9, 0.88, 0.68), (FIGURES,))
    assert judge.after(review, Proof("unproven")).ceiling.errors < 0.88
    assert judge.after(review, Proof("outside")).ceiling.ranges < 0.68
    assert judge.after(review, Proof("inside")).ceiling.errors > judge.ceiling.errors


def test_a_figure_just_under_its_limit_is_a_risk():
    assert limits_of(1.01, 1.0).risk(FIGURES) > 0
    assert limits_of(1.05, 1.0).risk(FIGURES) == 0


@pytest.mark.parametrize(
    ("name", "counts"), [("reactor-scheduled", [0.99, 1.99]), ("reactor-q15", [1, 2])]
)
def test_deadbands_dwell_just_under_a_count_or_in_fixed_point_on_it(name, counts):
    base = load_example(name)
    count, space = base.sensors.resolution[0], space_around(with_counted_deadbands(base)[0], 0.02)
    offered = [each.trigger.deadband[0] / count for each in with_counted_deadbands(base)]
    assert offered == pytest.approx(counts)
    points = 0.03 * np.random.default_rng(0).normal(size=(10, space.dimension))
    for point in points:
        np.testing.assert_allclose(space.design(point).trigger.deadband, counts[0] * count)


@pytest.mark.parametrize("name", ["reactor-high", "reactor-scheduled"])
def test_a_trial_is_lowered_onto_the_ceiling_and_never_raised(name):
    design = load_example(name)
    gauge, steep = gauge_of(design), design.replace(trigger={"lower": 0.3, "upper": 0.9})
    assert measure(within(steep, gauge, 1.0)).errors == pytest.approx(1.0, rel=1e-3)
    assert within(design, gauge, 1.0) is design


def test_the_measure_of_a_saturating_start_is_stricter_and_within_its_proof():
    hotend = load_example("hotend")
    assert saturates_throughout(hotend, measure(hotend))
    gauge = replace(gauge_of(hotend), saturating=True)
    edge = hotend.trigger.lower / measure(hotend, gauge).errors
    below = hotend.replace(trigger={"lower": 0.85 * edge})
    assert edge > 1.5 * hotend.trigger.lower
    assert measure(below).errors < 0.4
    assert prove(below, needs_box=True).verdict == "inside"


@pytest.mark.parametrize(
    "link", [{"latency": 0.03}, {"max_lost": 2}], ids=lambda link: next(iter(link))
)
def test_a_late_or_lossy_link_is_harder(link):
    design = load_example("reactor-high")
    assert measure(design.replace(link=link)).errors > 1.1 * measure(design).errors


def test_the_limits_of_a_step_allow_for_luck_but_not_for_a_slower_loop():
    hotend = load_example("hotend")
    own = simulate(hotend, runs=1)
    limits = Requirements(None, None, 1.0).limits(hotend, [own])
    assert limits.kept_by(replace(own, cost=1.01 * own.cost, residual=0.3))
    for worse in ({"overshoot": 1.2 * own.overshoot}, {"settling_time": np.inf}):
        assert not limits.kept_by(replace(own, **worse))
    assert not Requirements(None, None, 1.0, overshoot=1.0).limits(hotend, [own]).kept_by(own)
