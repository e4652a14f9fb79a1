"""Loops of many states: Riccati equations, warnings, refusals and signals."""

import json
import signal
import threading
import warnings

import clarabel
import numpy as np
import pytest
from scipy import linalg, sparse

import todkit
from todkit.certifier.search.engines import Engine
from todkit.certifier.search.plan import Attempt, plan
from todkit.certifier.search.stages import run
from todkit.certifier.search.state import Search
from todkit.certifier.solver import backends, conic, riccati
from todkit.runtime.errors import TodkitWarning
from todkit.runtime.rounding.flashed import round_design

SCHEDULED = {"law": "scheduled", "gains": [2 * np.eye(2), 3 * np.eye(2)]}
"""Two gains, which the companion proof does not take."""


def rod(cells, **tables):
    A = 10 * (np.eye(cells, k=1) + np.eye(cells, k=-1))
    A += np.diag(0.2 - A.sum(axis=1))
    B, C = np.kron(np.eye(2), np.ones((cells // 2, 1))), np.eye(cells)[cells // 4 :: cells // 2]
    return todkit.Design(
        name="rod",
        plant={"time": "continuous", "period": 0.05, "A": A, "B": B, "C": C},
        controller={"law": "single", "feedback": "negative", "gains": [2 * np.eye(2)]},
        trigger={"lower": 0.05, "upper": 0.2, "deadband": 0.01},
    ).replace(**tables)


@pytest.mark.parametrize("design", [rod(8), todkit.load_example("tanks")], ids=["rod", "corners"])
def test_riccati_equations_come_close_to_the_programs_figures(design):
    def figures(by_riccati):
        attempts = [Attempt("diagonal", 1, 0, by_riccati)]
        proven = run(Search(round_design(design), attempts, method="diagonal")).best.proven
        return np.array([1 / (1 - proven.decay_rate), proven.l2_gain, proven.ultimate_bound], float)

    assert np.all(figures(True) < 1.25 * figures(False))


def test_a_wide_plant_needs_no_program_and_its_certificate_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(conic.Program, "minimise", None)
    design = rod(32)
    result = todkit.certify(design, tmp_path)
    assert (result.solver, todkit.verify(tmp_path).status) == ("scipy", "certified")
    assert np.linalg.norm(todkit.trajectory(design).x[-1]) < result.ultimate_bound < 0.3
    file = tmp_path / "certificate.json"
    record = json.loads(file.read_text())
    stored = np.array(record["plant"]["models"][0]["sampled_A"])
    np.testing.assert_allclose(stored, linalg.expm(0.05 * design.plant.A), atol=1e-14)
    record["plant"]["models"][0]["sampled_A"][0][0] *= 1 + 1e-12
    file.write_text(json.dumps(record))
    assert "not the plant that was given" in todkit.verify(tmp_path).reason


def test_a_wide_plant_with_too_high_a_threshold_has_a_witness():
    assert todkit.certify(rod(24, trigger={"upper": 3.0})).status == "uncertifiable"


def test_the_boiler_is_left_to_riccati_equations_and_certified_with_a_longer_filter():
    boiler = todkit.load_example("boiler")
    first, *others = plan(boiler)
    assert first.riccati
    assert all(attempt.spare for attempt in others)
    calmer = boiler.replace(controller={"pid": {"filter": 12.0, "kd": 468.0}})
    assert todkit.certify(calmer, quick=True).status == "certified"


def test_doubling_agrees_with_scipy_and_knows_a_gain_above_1():
    rng = np.random.default_rng(0)
    A, B, cross = rng.normal(size=(6, 6)) / 4, rng.normal(size=(6, 2)), rng.normal(size=(6, 2))
    X = riccati.least_solution(A, B, np.eye(6), 1000 * np.eye(2), cross)
    expected = linalg.solve_discrete_are(A, B, np.eye(6), -1000 * np.eye(2), s=cross)
    np.testing.assert_allclose(X, expected, atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        riccati.least_solution(A, B, np.eye(6), np.eye(2), cross)


def test_slow_work_is_announced_before_it_starts(monkeypatch):
    monkeypatch.setattr(Engine, "stable", lambda *_: pytest.fail("the work has started"))
    design = rod(40, link={"max_lost": 3}, controller=SCHEDULED)
    with warnings.catch_warnings():
        warnings.simplefilter("error", TodkitWarning)
        with pytest.raises(TodkitWarning, match="minutes"):
            todkit.certify(design)
        with pytest.raises(TodkitWarning, match="minutes"):
            todkit.limit(design)


def test_what_cannot_fit_is_refused_with_what_to_reduce():
    with pytest.raises(todkit.TodkitError, match=r"too large.*link\.max_lost.*plant's states"):
        todkit.certify(rod(64, link={"max_lost": 20}, controller=SCHEDULED))


def test_a_signal_stops_a_solver_between_two_steps():
    class Endless:
        def set_termination_callback(self, stops):
            self.stops = stops

        def solve(self):
            threading.Event().wait(0.2)  # until the other thread waits
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(3000):
                if stopped := self.stops(None):
                    break
                threading.Event().wait(0.01)
            self.stopped = stopped

    previous, solver = signal.signal(signal.SIGINT, signal.default_int_handler), Endless()
    try:
        with pytest.raises(KeyboardInterrupt):
            backends._interruptibly(solver)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert solver.stopped


def test_clarabel_heeds_the_callback():
    settings, A = clarabel.DefaultSettings(), sparse.csc_matrix(-np.eye(2))
    settings.verbose = False
    given = (0 * A, np.ones(2), A, np.ones(2), [clarabel.NonnegativeConeT(2)], settings)
    assert backends._interruptibly(clarabel.DefaultSolver(*given)).x == pytest.approx([-1, -1])
    solver = clarabel.DefaultSolver(*given)
    solver.set_termination_callback(lambda _: True)
    assert solver.solve().iterations == 0
