"""Programs with known answers, through each solver's own packing of matrices."""

import numpy as np
import pytest
import scs

from todkit.certifier.solver.conic import Program, symmetric_basis


@pytest.mark.parametrize("solver", ["clarabel", "scs", "cvxpy:CLARABEL", "cvxpy:SCS"])
def test_the_largest_eigenvalue_of_a_stack_and_its_dual(solver):
    M = np.random.default_rng(0).normal(size=(3, 4, 4))
    M += M.swapaxes(1, 2)
    program = Program()
    t, spare = program.variables(1), program.variables(1)
    above = program.semidefinite(-M, (t, np.eye(4)))
    program.nonnegative(np.array([100.0]), (t, -1))
    program.zero(np.array([-2.0]), (spare, 1), (t, -1))
    name, answer = program.minimise(int(t[0]), [solver])
    values, vectors = np.linalg.eigh(M)
    top = values[:, -1].argmax()
    assert name == solver
    np.testing.assert_allclose(answer.x, values.max() + np.array([0, 2]), atol=1e-4)
    axis = vectors[top, :, -1]
    np.testing.assert_allclose(answer.duals[above][top], np.outer(axis, axis), atol=1e-3)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "cvxpy:CLARABEL", "cvxpy:SCS"])
def test_an_impossible_program_is_an_answer_without_a_point(solver):
    program, basis = Program(), symmetric_basis(2)
    P = program.variables(len(basis))
    program.semidefinite(-np.eye(2)[None], (P, basis))
    program.semidefinite(np.zeros((1, 2, 2)), (P, -basis))
    assert program.minimise(0, [solver]) == (solver, None)


@pytest.mark.parametrize("solver", ["scs", "cvxpy:SCS"])
def test_an_interrupt_that_scs_has_taken_is_raised(solver, monkeypatch):
    interrupted = {"info": {"status_val": scs.SIGINT}}
    monkeypatch.setattr(scs, "solve", lambda *program, **settings: interrupted)
    program = Program()
    program.semidefinite(-np.eye(2)[None], (program.variables(1), np.eye(2)))
    with pytest.raises(KeyboardInterrupt):
        program.minimise(0, [solver, "clarabel"])
