"""What `certify` and `limit` answer for other plants, other units and failing solvers."""

import json

import numpy as np
import pytest

import todkit
from todkit.certifier.search import draft
from todkit.certifier.search.modelling import build_model
from todkit.certifier.search.plan import plan
from todkit.certifier.search.state import Search
from todkit.certifier.solver import backends
from todkit.certifier.solver.family import build_family
from todkit.certifier.solver.lmis import Lmis
from todkit.runtime.rounding.flashed import round_design


@pytest.fixture
def two_state():
    return todkit.load_example("two-state")


def model_of(design):
    return build_model(Search(round_design(design), []).stated)


def scalar(a=1.01, gain=0.2, **tables):
    plant = {"time": "discrete", "period": 0.1, "A": [[a]], "B": [[1.0]]}
    controller = {"law": "single", "feedback": "negative", "gains": [[[gain]]]}
    trigger = {"lower": 0.05, "upper": 0.2}
    design = todkit.Design(name="scalar", plant=plant, controller=controller, trigger=trigger)
    return design.replace(**tables)


@pytest.mark.parametrize(
    ("name", "most"),
    [("reactor-q15", 1.2), ("reactor-high", 0.17), ("reactor-pi-q15", 0.2), ("tanks", 0.2)],
)
def test_examples_are_certified_from_their_start_box(name, most):
    result = todkit.certify(todkit.load_example(name))
    assert result.start_box_inside
    assert max(result.state_bounds) <= result.ultimate_bound * 1.001 <= most


@pytest.mark.parametrize("method", ["paper", "diagonal"])
def test_a_scalar_loop_has_its_closed_form_figures(method):
    """x+ = (1.01 - 0.2 (1 +- 0.2)) x - 0.2 error, so the worst pole is 0.85."""
    result = todkit.certify(
        scalar(trigger={"deadband": 0.03, "lower": 0.2, "upper": 0.5}), method=method
    )
    for found, exact in (
        (result.decay_rate, 0.85),
        (result.ultimate_bound, 0.2 * 0.03 / 0.15),
    ):
        assert exact <= found <= exact * 1.01
    # A constant error gives this gain, and one that varies gives a little more.
    assert 1 < result.l2_gain / (0.2 * 0.8 / 0.15) < 1.02


def test_one_sensor_is_exact_whenever_it_speaks_so_any_upper_is_certified():
    found = todkit.limit(scalar())
    assert (found.upper, found.uncertifiable_at) == (64, None)
    assert found.lower == pytest.approx(0.95, abs=0.005)
    by_sector = todkit.limit(scalar(trigger={"upper": None}), method="diagonal")
    assert (by_sector.over, by_sector.upper) == ("lower", None)
    assert by_sector.lower <= 0.95 <= by_sector.uncertifiable_at <= 1.011 * by_sector.lower


@pytest.mark.parametrize("factors", [(1e-4, 1e4, 1, 1e2), (1e4, 1e-4, 1e-4, 1e4)])
def test_mixed_units_do_not_crash_the_solver_or_move_the_limit(factors):
    design, s = todkit.load_example("pendulum"), np.array(factors)
    scaled = design.replace(
        plant={"A": design.plant.A * s[:, None] / s, "B": design.plant.B * s[:, None]},
        controller={"gains": [design.controller.gains[0] / s]},
    )
    assert todkit.limit(scaled, method="diagonal").upper == pytest.approx(0.0831, rel=0.005)


def test_the_limit_is_a_value_that_certify_accepts_even_when_saturation_ends_it(two_state):
    coarse = two_state.replace(
        sensors={"resolution": 0.01, "range": 0.3},
        actuators={"resolution": 0.01, "range": 20.0},
        target={"format": "q15"},
    )
    upper = todkit.limit(coarse, method="diagonal").upper
    assert upper < 0.19  # stability alone reaches 0.2002
    at, past = (coarse.replace(trigger={"upper": upper * more}) for more in (1, 1.05))
    assert todkit.certify(at, method="diagonal").status == "certified"
    refused = todkit.certify(past, method="diagonal")
    assert refused.status == "unproven"
    assert "does not fit in the range of" in refused.reason


def test_a_start_box_outside_the_region_is_said_so(two_state):
    result = todkit.certify(two_state.replace(actuators={"range": 0.5}))
    assert result.status == "certified"
    assert not result.start_box_inside
    assert "actuator 1" in result.reason
    assert 0.02 < result.start_region[0] < 0.1  # u = x1 - 4 x2 reaches 0.5 on a box of 0.1


def test_a_sensor_that_no_gain_uses_does_not_loosen_the_bound(two_state):
    spare = two_state.replace(
        plant={"C": [[1, 0], [0, 1], [0, 0]]},
        controller={"gains": [[[1, -4, 0]]]},
        trigger={"deadband": 0.001},
    )
    found, plain = (todkit.certify(design, method="diagonal") for design in (spare, two_state))
    assert found.ultimate_bound == pytest.approx(plain.ultimate_bound, rel=0.02)


def test_corners_and_delay_enter_the_proof():
    assert todkit.certify(scalar(gain=1.2)).status == "certified"
    assert todkit.certify(scalar(gain=1.2, plant={"input_delay": 1})).status == "uncertifiable"
    result = todkit.certify(scalar(plant={"corners": [{"A": [[1.3]], "B": [[1.0]]}]}))
    assert "corner 1" in result.reason


def test_the_other_sign_is_named_when_it_would_be_stable(two_state):
    result = todkit.certify(two_state.replace(controller={"feedback": "negative"}))
    assert result.status == "uncertifiable"
    assert 'feedback = "positive"' in result.reason


def test_a_marginal_loop_is_unproven():
    assert todkit.certify(scalar(a=1.0, gain=0.0)).status == "unproven"


def test_a_method_that_is_too_large_is_refused_and_auto_stays_small():
    quadrotor = todkit.load_example("quadrotor")
    for method in ("paper", "vertex"):
        with pytest.raises(todkit.TodkitError, match=r"too large.*--method diagonal"):
            todkit.certify(quadrotor, method=method)
    assert [attempt.method for attempt in plan(quadrotor)] == ["diagonal"]


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_solver_is_named_never_defaulted_and_is_recorded(two_state, solver, monkeypatch):
    asked = set()

    def spy(name, solve):
        return lambda *program, **limits: asked.add(name) or solve(*program, **limits)

    for name, ways in backends.SOLVERS.items():
        monkeypatch.setitem(backends.SOLVERS, name, [spy(name, solve) for solve in ways])
    result = todkit.certify(two_state, solver=solver)
    assert asked == {solver}
    assert json.loads(result.certificate)["solver"] == result.solver == solver


@pytest.mark.parametrize(
    ("broken", "status"), [({"clarabel"}, "certified"), ({"clarabel", "scs"}, "unproven")]
)
def test_a_solver_panic_falls_to_the_other_solver_then_to_unproven(
    two_state, broken, status, monkeypatch
):
    class Panic(BaseException):
        pass

    def panicking(*program, **limits):
        raise Panic

    for name in broken:
        monkeypatch.setitem(backends.SOLVERS, name, [panicking])
    result = todkit.certify(two_state)
    assert result.status == status
    assert result.solver == "scs" if status == "certified" else "Both solvers" in result.reason


def test_a_solver_side_that_believes_a_false_proof_gets_no_header(two_state, tmp_path, monkeypatch):
    """A "solved" matrix with a negative eigenvalue: here, one that is right for another upper."""
    easy = model_of(two_state)
    monkeypatch.setattr(draft, "build_model", lambda loop, **steps: easy)
    result = todkit.certify(two_state.replace(trigger={"upper": 0.25}), tmp_path)
    assert result.status == "unproven"
    assert "failed the exact check" in result.reason
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["paper", "diagonal", "vertex"])
def test_the_solver_gets_symmetric_blocks_that_are_the_inequalities(method):
    model = model_of(todkit.load_example("reactor-scheduled"))
    family = build_family(model, method, 1)
    lmis = Lmis(family, family.noise, np.ones(4), family.D, model.F)
    x = np.random.default_rng(0).uniform(size=lmis.starts[-1])
    expected = lmis.value(lmis.point(x, 0.9))
    blocks = (lmis.coefficients(np.arange(len(expected)), 0.9) @ x).reshape(expected.shape)
    np.testing.assert_allclose(blocks, blocks.swapaxes(1, 2), atol=1e-12)
    np.testing.assert_allclose(blocks + lmis.constant, expected, atol=1e-10)
