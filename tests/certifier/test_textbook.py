"""cvxpy's two jobs: the paper's theorems in textbook form, and the way to any other solver."""

import subprocess
import sys

import pytest

import todkit
from todkit.certifier.textbook import lmi


def least_gain(design):
    return lmi(design).solve(solver="CLARABEL") ** 0.5


@pytest.mark.parametrize(
    ("name", "l2_gain"),
    [
        ("reactor-low", 5.583),
        ("reactor-high", 1.623),
        ("reactor-scheduled", 8.812),
        ("reactor-switching", 13.01),
    ],
)
def test_the_theorems_give_the_gains_of_an_independent_model(name, l2_gain):
    assert least_gain(todkit.load_example(name)) == pytest.approx(l2_gain, rel=1e-3)


@pytest.mark.parametrize("name", ["two-state", "reactor-pi", "reactor-switching"])
def test_the_direct_path_reaches_the_textbook_optimum(name):
    design = todkit.load_example(name)
    optimum = least_gain(design)
    assert optimum * 0.999 <= todkit.certify(design, method="paper").l2_gain <= optimum * 1.01


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("two-state", {"link": {"max_lost": 1}}, "link.max_lost"),
        ("two-state", {"plant": {"input_delay": 1}}, "input_delay"),
        ("two-state", {"plant": {"tolerance": {"gain": 0.1}}}, "plant.tolerance"),
        ("quadrotor", {}, "12 sensors"),
    ],
)
def test_what_the_theorems_leave_out_is_refused(name, change, cause):
    with pytest.raises(todkit.TodkitError, match=cause):
        lmi(todkit.load_example(name).replace(**change))


def test_a_solver_of_cvxpy_certifies_and_is_recorded(tmp_path):
    result = todkit.certify(todkit.load_example("two-state"), tmp_path, solver="cvxpy:scs")
    assert (result.solver, todkit.verify(tmp_path).status) == ("cvxpy:SCS", "certified")


@pytest.mark.parametrize("solver", ["cvxpy:NONE", "cvxpy:SCIPY", "cvxpy:", "mosek", None])
def test_a_solver_that_cannot_do_it_is_refused_with_those_that_can(solver):
    with pytest.raises(todkit.TodkitError, match=r"(?i)choose from clarabel"):
        todkit.certify(todkit.load_example("two-state"), solver=solver)


def test_the_direct_path_does_not_load_cvxpy():
    script = (
        "import sys, todkit; todkit.certify(todkit.load_example('cruise')); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "cvxpy" not in run.stdout.split()
