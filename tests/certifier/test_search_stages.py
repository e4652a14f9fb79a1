"""The search as a list of stages: its log, its kinds of failure, and its budget."""

import time

import numpy as np
import pytest

import todkit
from todkit.certifier.certify import certify
from todkit.certifier.search import enclosure
from todkit.certifier.search.failures import Kind
from todkit.certifier.search.state import Search
from todkit.certifier.solver import conic, stability
from todkit.runtime.rounding.flashed import round_design


@pytest.fixture
def two_state():
    return todkit.load_example("two-state")


def test_the_log_has_each_stage_with_its_outcome_and_seconds(two_state, caplog):
    with caplog.at_level("DEBUG", "todkit"):
        stages = certify(two_state).stages
    assert caplog.messages == list(map(str, stages))
    assert {"Lyapunov function", "decay rate", "ultimate bound", "l2-gain"} < {
        record.stage for record in stages
    }
    assert all(record.seconds >= 0 and record.kind is None for record in stages)
    assert stages[-1].outcome.startswith("certified")


def test_every_failure_is_kept_with_its_kind(two_state):
    result = certify(two_state.replace(actuators={"range": 1e-4}), "diagonal", suggest=False)
    kinds = {record.stage: record.kind for record in result.stages}
    assert (kinds["ultimate bound"], kinds["wider region"]) == (Kind.OUT_OF_RANGE, Kind.NOT_FOUND)
    assert kinds["Lyapunov function"] is None


def test_a_whole_proof_near_its_floor_spares_the_slow_methods():
    design = todkit.load_example("bench-heater").replace(link={"max_lost": 2})
    result = certify(design)
    assert [record.stage for record in result.stages][2:] == ["companion"]
    assert result.tracking_error[0] < 1.5 * result.tracking_error_floor[0]


def test_a_tolerance_around_several_gains_is_proven_or_refuted_by_the_methods(two_state):
    gains = {"law": "scheduled", "gains": [[[1, -5]], [[1, -6]]]}
    design = two_state.replace(controller=gains, trigger={"upper": 0.1})
    near, far = (design.replace(plant={"tolerance": {"gain": share}}) for share in (0.05, 0.5))
    assert certify(near, quick=True).method == "vertex"
    assert "on a plant within plant.tolerance" in certify(far, suggest=False).reason


@pytest.mark.parametrize("place", [(stability, "tightened"), (conic.Stack, "packing")])
def test_a_wrong_shape_raises(two_state, place, monkeypatch):
    monkeypatch.setattr(*place, lambda *_: np.ones((2, 3)) @ np.ones((2, 3)))
    with pytest.raises(ValueError, match="matmul"):
        certify(two_state)


def test_numbers_that_overflow_are_no_bug(two_state):
    huge = two_state.replace(controller={"gains": [[[1e200, 1e200]]]}, target={"format": "f64"})
    assert certify(huge, suggest=False).status != "certified"


@pytest.mark.parametrize("programs", [0, 1, 4, 8])
def test_at_the_end_of_the_budget_the_answer_is_the_best_so_far(two_state, programs, monkeypatch):
    """On a clock that only the solver moves, by a second for each program."""
    best, solved, minimise = certify(two_state), [], conic.Program.minimise

    def counted(*given):
        answer = minimise(*given)
        solved.append(answer)
        return answer

    start = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: start + 100.0 * len(solved))
    monkeypatch.setattr(conic.Program, "minimise", counted)
    result = certify(two_state, seconds=100.0 * programs or 1e-300)
    assert len(solved) == programs
    assert "time ran out" in result.reason
    assert result.status == ("certified" if programs else "unproven")
    assert not programs or result.ultimate_bound > best.ultimate_bound


def test_an_ample_budget_changes_nothing(two_state):
    assert certify(two_state, seconds=1e4).certificate == certify(two_state).certificate


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), True, "5"])
def test_a_budget_is_a_time(two_state, seconds):
    with pytest.raises(todkit.TodkitError, match="seconds is a time above 0"):
        certify(two_state, seconds=seconds)


def test_an_enclosure_that_can_be_refined_only_one_way_at_a_time_is_refined(monkeypatch):
    corners = [{"numerator": [gain], "denominator": [20.0, 1.0]} for gain in (0.016, 0.024)]
    cruise = todkit.load_example("cruise")
    design = cruise.replace(plant={"corners": corners}, link={"latency": 0.05})
    loop = Search(round_design(design), []).stated
    choices = enclosure._finer(loop)
    assert len(choices) == 2
    monkeypatch.setattr(enclosure, "_MOST_MOTIONS", max(len(c.motions.matrices) for c in choices))
    assert next(enclosure.refinements(loop)).fineness == choices[-1].fineness
