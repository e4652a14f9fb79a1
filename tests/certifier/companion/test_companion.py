"""The companion proof against closed forms, against single plants, and against tampering."""

import copy
import json
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import signal

import todkit
from todkit.certifier.certify import certify
from todkit.certifier.checker import exact
from todkit.certifier.checker.certificate import check_certified
from todkit.certifier.checker.companion import cell, convergence, errors, figures, responses
from todkit.certifier.checker.companion.cell import Ages, Cell
from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.plant.tolerance import Box, vertices
from todkit.certifier.search.state import Search
from todkit.runtime.rounding.flashed import round_design

HEATER = {
    "name": "heater",
    "plant": {
        "time": "continuous",
        "period": 1.0,
        "numerator": [1.0],
        "denominator": [160.0, 44.0, 1.0],
        "dead_time": 3.0,
        "tolerance": {"gain": 0.2, "lags": 0.15, "dead_time": 0.2},
    },
    "controller": {"pid": {"kp": 2.0, "ki": 0.06}},
    "trigger": {"lower": 0.03, "deadband": 0.2},
    "sensors": {"resolution": 0.1, "min": 0.0, "max": 150.0, "offset": 20.0},
    "actuators": {"resolution": 0.1, "min": 0.0, "max": 100.0},
    "setpoint": {"min": 45.0, "max": 70.0},
    "disturbance": {"steady": 4.0},
    "scenario": {"start_box": 0.0},
    "link": {"latency": 0.1, "max_lost": 1},
}
HOTEND = {
    "plant": {"tolerance": {"gain": 0.1, "lags": 0.1}},
    "disturbance": {"steady": {"min": -30.0, "max": 0.0}},
    "link": {"latency": 0.08, "drift": 0.005, "max_lost": 2},
}


def heater(**tables):
    return todkit.Design(**HEATER).replace(**tables)


def loop_of(design):
    return Search(round_design(design), []).stated


@cache
def certified():
    result = certify(heater(), suggest=False)
    assert (result.status, result.method) == ("certified", "companion")
    return result


def error_sum(design, gain, lags, dead_time):
    """The sum of the impulse response from the held value's error to y, by SciPy alone."""
    plant, pid, steps = design.plant, design.controller.pid, 20
    denominator = plant.denominator * lags ** np.arange(len(plant.denominator))[::-1]
    A, B, C, _ = signal.tf2ss(gain * plant.numerator, denominator)
    A, B, *_ = signal.cont2discrete((A, B, C, np.zeros((1, 1))), plant.period / steps)
    x, integral, total = np.zeros((len(A), 1)), 0.0, 0.0
    on_the_way = [0.0] * round(dead_time * plant.dead_time / plant.period * steps)
    for k in range(800):
        y = (C @ x).item()
        held, total = y + (k == 0), total + abs(y)
        on_the_way += [-pid.kp * held - integral] * steps
        integral += pid.ki * plant.period * held
        for _ in range(steps):
            x = A @ x + B * on_the_way.pop(0)
    return total


def test_doubt_latency_and_loss_together_are_covered_from_any_start():
    result = certified()
    assert result.any_start
    assert result.start_box_inside
    assert "gain within 20%, its lags within 15% and its dead time within 20%" in result.covered
    assert result.l2_gain is None


def test_the_bound_lies_just_above_what_each_plant_of_the_box_reaches():
    """Deadband and half a count, with the sign of the response. The box's inside counts too."""
    grid = product((0.8, 1, 1.2), (0.85, 1, 1.15), (0.8, 1, 1.2))
    reached = 0.25 * max(error_sum(heater(), *factors) for factors in grid)
    (bound,), (floor,) = certified().tracking_error, certified().tracking_error_floor
    assert reached < bound < 2 * reached
    assert floor == pytest.approx(reached, rel=0.2)


def test_a_marginal_pid_gets_the_antiwindup_rate_that_covers_any_start():
    plain = todkit.load_example("hotend")
    doubted, pid = plain.replace(**HOTEND), plain.controller.pid
    rates = [-each.antiwindup[0, 0] / 0.16 * pid.kp / pid.ki for each in (plain, doubted)]
    assert rates == pytest.approx([2, 3.5])
    result = certify(doubted, quick=True, suggest=False)
    assert result.any_start
    assert result.tracking_error[0] < 1.7


def test_a_longer_burst_adds_no_inequality():
    sizes = []
    for lost in (1, 4):
        design = heater(plant={"tolerance": {"gain": 0.01}}, link={"max_lost": lost})
        proof = json.loads(certify(design, quick=True, suggest=False).certificate)["proofs"]
        sizes.append([len(each["P"]) for each in proof["companion"]["convergence"]["cells"]])
    assert sizes == [[2], [2]]


def test_an_integrating_plant_gets_a_region_and_not_any_start():
    design = heater(
        plant={"numerator": [0.02], "denominator": [1.0, 0.0], "tolerance": {"gain": 0.1}},
        controller={"pid": {"kp": 2.0}},
        actuators={"min": -20.0},
        sensors={"offset": 55.0},
    )
    result = certify(design, quick=True, suggest=False)
    assert (result.method, result.any_start, result.start_box_inside) == ("companion", False, True)


def test_a_plant_that_is_unstable_only_inside_the_box_is_not_certified():
    """The delay turns the resonance by a whole turn from one end of the lags to the other."""
    design = todkit.Design(
        name="ring",
        plant={
            "time": "continuous",
            "period": 0.5,
            "numerator": [1.0],
            "denominator": [1.0, 0.2, 1.0],
            "dead_time": 6.0,
            "tolerance": {"lags": 0.45},
        },
        controller={"pid": {"kp": 0.25}},
        trigger={"lower": 0.0, "deadband": 0.01},
    )
    assert certify(design, quick=True, suggest=False, seconds=10).status != "certified"


@pytest.mark.parametrize("integrators", [-1, 0, 1, 2])
def test_the_polytope_holds_every_plant_of_the_box(integrators):
    from scipy.optimize import nnls

    numerator, tail = [1.0, 0.0][: 1 + (integrators < 0)], [0.0] * max(integrators, 0)
    plant = {"numerator": numerator, "denominator": [160.0, 44.0, 1.0, *tail]}
    design = heater(plant=plant, controller={"pid": {"kp": 0.01}}, setpoint=None)
    stated = loop_of(design).stated
    corners = np.array(vertices(stated, stated.models, Box.of(stated)), dtype=float)
    scale = np.abs(corners).max(axis=0) + 1e-300
    columns = np.vstack([(corners / scale).reshape(len(corners), -1).T, np.ones(len(corners))])
    for gain, lags in product((0.8, 0.93, 1.2), (0.85, 0.97, 1.06, 1.15)):
        one = design.plant_at(gain, lags)
        wanted = np.append(np.hstack([one.A, one.B, one.E]) / scale, 1)
        assert nnls(columns, wanted)[1] < 1e-9


@pytest.mark.parametrize("lost", [1, 2, 5])
def test_no_pattern_of_losses_has_more_energy_than_the_ages_allow(lost):
    stated = loop_of(heater(link={"max_lost": lost})).stated
    ages, random = Ages.of(stated, Fraction(0), Fraction(0)), np.random.default_rng(0)
    for chance in (0.3, 0.8, 1.0):
        weights, age = np.zeros((60, 70)), 0
        for k in range(60):
            age = age + 1 if age < lost and random.random() < chance else 0
            first, last = sorted((k + 10 - age, k + 10 - ages.nominal))
            weights[k, first:last] = 1
        assert weights.sum(axis=1).max() <= ages.peak
        assert np.linalg.norm(weights, 2) <= ages.energy


def test_a_steeper_line_covers_the_relative_error_in_whole_counts():
    loop = loop_of(heater(target={"format": "q15"}))
    found, deadband = errors.Errors(loop), loop.firmware.tables["deadband"][0]
    for steepness in (Fraction(1), Fraction(5, 4), Fraction(2)):
        (offset,), (spread,) = found.quiet(steepness), found.spread
        for reading in range(400):
            allowed = (deadband + spread * reading) // 1
            assert allowed <= deadband + max(steepness * spread * reading - offset, 0)
    assert offset > 0.9


def test_a_wrong_impulse_response_shows_in_the_leak(monkeypatch):
    loop = loop_of(heater())
    one = Cell(loop, Box.of(loop.stated))
    taps, true = responses.taps(one, *one.vertices[0]), responses._proposal
    right = responses.response(loop, taps, (), 1024)
    monkeypatch.setattr(responses, "_proposal", lambda *given: 0.9 * true(*given))
    wrong = responses.response(loop, taps, (), 1024)
    assert np.diag(right.leak).max() < 1e-4
    assert np.diag(wrong.leak) == pytest.approx(0.1, rel=1e-2)


def test_nothing_inexact_enters_a_bound(monkeypatch):
    """A float or a NumPy integer among the rationals would round or overflow unnoticed."""
    seen = set()

    def watched(true):
        def call(values):
            seen.update(map(type, np.asarray(values).flat))
            return true(values)

        return call

    for module in (cell, convergence, errors, figures, responses):
        monkeypatch.setattr(module, "rounded_up", watched(exact.rounded_up))
    result = certified()
    check_certified(json.loads(result.certificate), result.sources["heater.h"])
    assert seen == {int, Fraction}


def halve_a_matrix(certificate, proof):
    first = proof["convergence"]["cells"][0]
    first["P"] = (np.array(first["P"]) / 50).tolist()


def set_in(*path):
    def change(certificate, proof):
        record = certificate if path[0] in ("plant", "figures") else proof
        for key in path[:-2]:
            record = record[key]
        record[path[-2]] = path[-1]

    return change


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (halve_a_matrix, "inequality does not hold"),
        (lambda _, proof: proof["cuts"][0].pop(), "leave out some of the plants"),
        (set_in("horizon", 16), "outweigh|does not fit"),
        (set_in("convergence", "cells", 0, "contraction", 0.97), "does not hold|too fast"),
        (set_in("convergence", "cells", 0, "steepness", 0.5), "slope is out of range"),
        (set_in("convergence", "saturation", 1.5), "not from 0 to 1"),
        (set_in("floor", "gain", 1.3), "leaves the stated plants"),
        (set_in("plant", "tolerance", "gain", 0.3), "does not hold|better"),
        (set_in("plant", "link", "latency", 0.4), "does not hold|better"),
        (set_in("figures", "tracking_error", [0.3]), "better tracking_error"),
        (set_in("figures", "l2_gain", 100.0), "nothing proves"),
    ],
)
def test_a_changed_certificate_is_refused(change, reason):
    certificate = copy.deepcopy(json.loads(certified().certificate))
    change(certificate, certificate["proofs"]["companion"])
    with pytest.raises(Rejected, match=reason):
        check_certified(certificate, certified().sources["heater.h"])


def test_reports_are_certified_through_outages_with_a_count_for_the_day():
    link = {"bus": "reports", "heartbeat": 20, "latency": 0.2, "max_lost": 1}
    keys = HEATER | {"link": link, "trigger": {"deadband": 0.5}}
    result = certify(todkit.Design(**keys), quick=True, suggest=False)
    assert "after any outage" in result.claim
    # Two deadbands, and three readings' errors of half a count.
    assert 1 < result.tracking_error[0] / (1.15 * error_sum(heater(), 1.2, 0.85, 1.2)) < 2.5
    assert 86_400 / 20 < result.reports_per_day < 86_400 / 20 + 86_400
