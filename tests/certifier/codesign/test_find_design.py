import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from todkit.certifier.certify import certify
from todkit.certifier.codesign import find_design, finder
from todkit.certifier.codesign.starts import first_design
from todkit.certifier.codesign.trials import Bench
from todkit.cli import app
from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import example_text, load_design, load_example
from todkit.runtime.simulation.monte_carlo import simulate
from todkit.runtime.tuning import tune

QUICK = {"runs": 512, "jobs": 1, "population": 8, "seconds": math.inf}
REPEATED = QUICK | {"generations": 8, "seed": 3, "max_cost": 2.0, "max_residual": 0.5}


def without_gains(name):
    return load_example(name).replace(controller={"gains": None, "breakpoints": None})


def small(A, B, C=None):
    return Design(
        name="small", plant={"time": "continuous", "period": 0.05, "A": A, "B": B, "C": C}
    )


@pytest.fixture(scope="module")
def alone():
    return find_design(load_example("two-state"), **REPEATED)


def test_the_result_is_certified_and_sends_less_on_fresh_starts(alone):
    assert alone.met
    assert alone.certification.flashed.design == alone.design
    assert certify(alone.design).status == "certified"
    assert alone.simulation == simulate(alone.design, runs=512, seed=3)
    assert alone.start == simulate(load_example("two-state"), runs=512, seed=3)
    assert alone.with_model_error == simulate(alone.design, runs=512, seed=3, model_error=0.1)
    assert alone.simulation.transmissions < alone.start.transmissions / 2
    other = simulate(alone.design, runs=512, seed=4)
    assert other.cost <= 2.0
    assert other.residual <= 0.5
    assert (alone.generations, alone.timed_out, alone.started_from) == (8, False, "given")


def test_worker_processes_find_the_same_design(alone):
    found = find_design(load_example("two-state"), **REPEATED | {"jobs": 2})
    assert found.design == alone.design


def test_a_dask_cluster_finds_the_same_design(alone):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local, **quiet) as dask:
        settings = REPEATED | {"jobs": None, "cluster": dask.scheduler_address}
        found = find_design(load_example("two-state"), **settings)
        assert dask.scheduler.n_tasks > 8
    assert found.design == alone.design


def test_a_spent_budget_ends_the_search_and_says_how_to_repeat_it():
    design, shares = load_example("two-state"), []
    settings = QUICK | {"seconds": 1e-3, "progress": lambda task, done: shares.append(done)}
    found = find_design(design, **settings)
    assert (found.timed_out, found.generations, found.met) == (True, 0, True)
    assert (found.max_cost, found.max_residual) == (found.start.cost, found.start.residual)
    assert "--seed 0 --generations 0" in found.notes[-1]
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_all_else_is_kept_and_the_start_box_stays_inside():
    design = load_example("tanks").replace(scenario={"duration": 200})
    found = find_design(design, generations=8, max_cost=80, max_residual=0.2, **QUICK)
    assert found.certification.start_box_inside
    assert found.design != design
    moved = {key: getattr(design.trigger, key) for key in ("lower", "upper", "deadband")}
    assert (
        found.design.replace(controller={"gains": design.controller.gains}, trigger=moved) == design
    )


@pytest.mark.parametrize(("law", "hold"), [("scheduled", "last"), ("switching", "model")])
def test_law_and_hold_are_kept_without_gains(law, hold):
    design = without_gains("two-state").replace(controller={"law": law}, trigger={"hold": hold})
    found = find_design(design, generations=8, **QUICK)
    assert found.design.trigger.hold == hold
    assert (found.met, found.started_from, found.design.controller.law) == (True, "lqr", law)
    assert found.max_cost == pytest.approx(1.1 * found.start.cost)


def test_the_pendulum_is_designed_from_its_plant():
    found = find_design(without_gains("pendulum"), generations=8, **QUICK)
    assert found.met
    assert found.simulation.transmissions < found.start.transmissions


def test_gains_of_the_wrong_sign_give_way_to_a_regulator():
    design = load_example("two-state").replace(controller={"feedback": "negative"})
    found = find_design(design, generations=0, **QUICK)
    assert (found.met, found.started_from) == (True, "lqr")


def test_thresholds_past_the_limit_are_brought_back():
    design = load_example("two-state").replace(trigger={"upper": 0.3})
    assert certify(design).status == "uncertifiable"
    assert find_design(design, generations=0, **QUICK).certification.status == "certified"


def test_limits_that_nothing_meets_are_reported():
    found = find_design(load_example("two-state"), generations=0, max_cost=1e-3, **QUICK)
    assert (found.met, found.certification.status) == (False, "certified")
    assert "NOT met" in "".join(found.notes)


def test_a_plant_that_no_static_gain_stabilises_gets_a_negative_answer():
    found = find_design(small([[0, 1], [1, 0]], [[0], [1]], [[0, 1]]), generations=1, **QUICK)
    assert not found.met
    assert found.certification.status != "certified"
    assert found.notes[0].startswith("No certified design")


def test_a_mode_out_of_the_actuators_reach_is_named():
    with pytest.raises(TodkitError, match="no gain stabilises"):
        find_design(small(np.eye(2), [[1], [0]]), **QUICK)


@pytest.mark.parametrize(
    "bad",
    [
        {"max_cost": 0},
        {"max_residual": math.nan},
        {"max_bound": -1},
        {"max_overshoot": 0},
        {"max_settling_time": "soon"},
        {"model_error": 1},
        {"seconds": -1},
        {"seconds": None},
        {"generations": -1},
        {"seed": 2**63},
        {"runs": 1},
        {"population": 1},
        {"jobs": 0},
    ],
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(TodkitError, match=f"{next(iter(bad))} must be"):
        find_design(load_example("two-state"), **bad)


def test_the_command_writes_the_very_design_that_it_reports(alone, tmp_path):
    given, output = tmp_path / "given.toml", tmp_path / "found.toml"
    given.write_text(example_text("two-state"))
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in REPEATED.items()]
    run = CliRunner().invoke(app, ["design", str(given), "-o", str(output), "--json", *flags])
    assert run.exit_code == 0, run.output
    record = json.loads(run.stdout)
    assert record["status"] == "certified"
    assert record["transmissions"] == alone.simulation.transmissions
    assert load_design(output) == alone.design
    assert f"# {alone.notes[0]}" in output.read_text()


def test_a_bound_that_grows_is_named_and_can_be_limited():
    design = load_example("two-state").replace(trigger={"deadband": 0.01})
    free = find_design(design, **REPEATED)
    assert free.bound == free.certification.ultimate_bound > 1.6 * free.start_bound
    assert f"The bound grew from the given design's {free.start_bound:g}" in "".join(free.notes)
    held = find_design(design, max_bound=1.5 * free.start_bound, **REPEATED)
    assert held.met
    assert held.certification.ultimate_bound <= 1.5 * free.start_bound
    assert held.simulation.transmissions < held.start.transmissions


def test_the_limits_hold_at_the_corners_and_under_model_error_latency_and_loss():
    design = small([[0.5]], [[1.0]]).replace(
        plant={"corners": [{"A": [[1.0]]}]},
        controller={"gains": [[3.0]]},
        trigger={"lower": 0.02},
        link={"latency": 0.02, "max_lost": 1},
        scenario={"duration": 5.0},
    )
    found = find_design(design, generations=8, model_error=0.1, max_cost=0.12, **QUICK)
    hardest = simulate(found.design, runs=512, corner=1, model_error=0.1)
    assert found.met
    assert found.design.link == design.link
    assert found.simulation.cost < hardest.cost == found.worst_case.cost <= 0.12
    assert found.worst_case.transmissions < found.start_worst_case.transmissions


def test_a_pid_is_tuned_by_its_terms_and_keeps_its_step():
    design = Design(
        name="lags",
        plant={"time": "continuous", "period": 0.1, "numerator": [1], "denominator": [5, 6, 1]},
        controller={"pid": {"kp": 3.0, "ki": 1.0, "kd": 1.0, "filter": 0.5}},
        trigger={"lower": 0.01, "deadband": 0.002},
    )
    found = find_design(design, generations=9, max_cost=1.0, **QUICK)
    old, new = design.controller.pid, found.design.controller.pid
    assert all(getattr(new, key) != getattr(old, key) for key in ("kp", "ki", "kd", "filter"))
    assert found.met
    assert found.simulation.transmissions < found.start.transmissions / 2
    assert found.simulation.overshoot <= 1.1 * found.start.overshoot
    assert found.simulation.settling_time <= 1.1 * found.start.settling_time + 0.1


HEATER = {
    "name": "heater",
    "plant": {
        "time": "continuous",
        "period": 8.0,
        "numerator": [0.7],
        "denominator": [150, 1],
        "dead_time": 16,
    },
    "sensors": {"resolution": 0.25, "offset": 20, "min": 0, "max": 120},
    "actuators": {"resolution": 0.5, "min": 0, "max": 100},
    "setpoint": {"min": 30, "max": 60},
    "disturbance": {"steady": 5},
    "scenario": {"duration": 2400, "start_box": 0, "setpoints": [[0, 50]], "loads": [[900, -5]]},
}


def test_a_loop_with_a_set_point_and_no_gains_starts_from_a_tuned_pid():
    design = Design(**HEATER)
    assert first_design(Design(**HEATER, controller={"pid": {}})) == first_design(design)
    found = find_design(design, generations=0, **QUICK)
    assert (found.met, found.started_from) == (True, "tuned")
    assert found.start == simulate(tune(design).design, runs=512)
    assert found.certification.start_box_inside
    assert found.design.controller.pid.ki > 0
    assert not any(step.unsettled for step in found.simulation.steps)


def test_a_gain_that_leaves_a_lasting_error_is_not_passed_off_as_settled():
    design = Design(**HEATER, controller={"pid": {"kp": 0.5}}, trigger={"lower": 0.05})
    found = find_design(design, **QUICK | {"seconds": 1e-3})
    assert "does NOT settle on its target" in "".join(found.notes)


def test_a_reporting_sensor_gets_the_largest_change_within_the_bound():
    design = Design(
        **HEATER | {"plant": HEATER["plant"] | {"dead_time": 0}},
        controller={"pid": {"kp": 1.0, "ki": 0.007}},
        trigger={"deadband": 0.25},
        link={"bus": "reports", "heartbeat": "1 min", "timeout": "5 min"},
    )
    found = find_design(design, max_bound=2.0, **QUICK)
    new = found.design
    assert found.met
    assert found.start_bound < found.bound == certify(new).tracking_error[0] <= 2.0
    assert (new.controller, new.link.timeout) == (design.controller, design.link.timeout)
    assert new.link.heartbeat_time > 240
    assert found.simulation.reports_per_day < found.start.reports_per_day / 3
    wider = new.replace(trigger={"deadband": new.trigger.deadband + 0.25})
    assert certify(wider, suggest=False).tracking_error[0] > 2.0
    assert f"a change of more than {new.trigger.deadband[0]:g}" in "".join(found.notes)


def test_the_whole_call_keeps_to_its_seconds(monkeypatch):
    """On a clock that only proofs, simulations and trials advance."""
    now = [0.0]

    def costing(seconds, work):
        def timed(*given, **named):
            now[0] += seconds
            return work(*given, **named)

        return timed

    monkeypatch.setattr(finder, "perf_counter", lambda: now[0])
    monkeypatch.setattr(finder, "certify", costing(8, certify))
    monkeypatch.setattr(finder, "simulate", costing(2, simulate))
    monkeypatch.setattr(Bench, "run_points", costing(3, Bench.run_points))
    found = find_design(
        load_example("two-state"), **REPEATED | {"seconds": 45, "generations": None}
    )
    assert found.timed_out
    assert found.generations > 1
    assert found.design != load_example("two-state")
    assert 35 < now[0] <= 45


def test_a_target_out_of_reach_is_not_searched_for():
    design = load_example("flywheel").replace(setpoint={"max": 900.0})
    found = find_design(design, **QUICK)
    assert (found.met, found.generations) == (False, 0)
    assert "cannot hold" in found.notes[0]


def test_a_step_cannot_be_limited_without_a_target():
    with pytest.raises(TodkitError, match=r"needs a \[setpoint\] table"):
        find_design(load_example("two-state"), max_overshoot=1.0)


SLOW = {
    "name": "slow",
    "plant": {"time": "continuous", "period": 0.001, "A": [[0.5]], "B": [[1.0]]},
    "controller": {"law": "single", "feedback": "negative", "gains": [[2.0]]},
    "trigger": {"lower": 0.05},
}


def test_a_default_scenario_grows_until_silence_would_show():
    found = find_design(Design(**SLOW), generations=0, **QUICK)
    assert found.lengthened
    assert found.design.scenario.duration >= 4 / 1.5
    assert found.met
    assert found.simulation.transmissions > 1
    assert found.simulation.residual < 0.1


def test_a_stated_scenario_that_rewards_silence_meets_no_limit():
    design = Design(**SLOW, scenario={"duration": 0.1})
    with pytest.warns(match="too short"):
        found = find_design(design, generations=0, max_cost=10, max_residual=10, **QUICK)
    assert (found.met, found.too_short, found.design.scenario.duration) == (False, True, 0.1)
    assert "NOT judged" in "".join(found.notes)


@pytest.mark.parametrize("output", ["file/found.toml", "."])
def test_an_unwritable_output_is_found_before_the_work(output, tmp_path, monkeypatch):
    monkeypatch.setattr("todkit.find_design", lambda *_, **__: pytest.fail("the work began"))
    (tmp_path / "file").write_text(example_text("two-state"))
    run = CliRunner().invoke(app, ["design", str(tmp_path / "file"), "-o", str(tmp_path / output)])
    assert run.exit_code == 2
    assert "cannot write" in run.output
