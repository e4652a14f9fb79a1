"""Known plants, simulated by SciPy, come back from their logs, and doubtful logs are told."""

import numpy as np
import pytest
from scipy.signal import lfilter, lsim

from todkit import TodkitError
from todkit.runtime.identify.estimate import estimate
from todkit.runtime.identify.record import Record
from todkit.runtime.identify.sensor import resolution_of

TIMES = np.arange(0, 600.0)
STEPS = {0: 0, 20: 60, 300: 20}


def logged(denominator, steps=STEPS, dead_time=3.0, bend=lambda u: u, noise=0.05, seed=1):
    """The times and values of the steps, and the readings. The gain is 2 and the offset 20."""
    fine = np.arange(-100, 600, 0.25)
    times, values = np.array(list(steps.items()), dtype=float).T
    acting = bend(values[(np.searchsorted(times, fine - dead_time, side="right") - 1).clip(0)])
    outputs = lsim(([2.0], denominator), acting, fine + 100, interp=False)[1][400::4]
    readings = 20 + outputs + np.random.default_rng(seed).normal(0, noise, len(TIMES))
    return times, values, readings


def record_of(*plant, **options):
    times, values, readings = logged(*plant, **options)
    return Record(times, values, TIMES, readings)


@pytest.mark.parametrize(
    ("denominator", "lags", "damping"),
    [([40, 1], (40,), None), ([600, 55, 1], (40, 15), None), ([100, 4, 1], (10, 10), 0.2)],
)
def test_lags_and_pairs_come_back(denominator, lags, damping):
    found = estimate(record_of(denominator, dead_time=3.25))
    dynamics = found.fit.dynamics
    assert (found.fit.gain, *found.fit.equilibrium) == pytest.approx((2, 0, 20), rel=0.003)
    assert (*dynamics.lags, dynamics.damping or 1) == pytest.approx((*lags, damping or 1), rel=0.01)
    assert dynamics.dead_time == pytest.approx(3.25, abs=0.1)
    assert (found.rms, found.noise) == pytest.approx((0.05, 0.15), rel=0.15)
    assert (found.tolerance["gain"], found.tolerance["lags"], found.cautions) == (0.15, 0.15, ())


def test_an_integrator_and_the_input_that_balances_it():
    steps = {0: 40, 100: 60, 250: 10, 400: 45}
    found = estimate(record_of([500, 100, 0], steps, bend=lambda u: u - 35))
    assert found.fit.dynamics.integrating
    assert found.fit.dynamics.lags == pytest.approx((5,), rel=0.05)
    assert (found.fit.gain, found.fit.equilibrium[0]) == pytest.approx((0.02, 35), rel=0.01)


def test_a_start_away_from_equilibrium():
    times, values, readings = logged([40, 1], {-200: 90, -10: 0, 20: 60, 300: 20})
    found = estimate(Record(times[1:].clip(0), values[1:], TIMES, readings))
    assert not found.fit.form.settled
    assert (found.fit.gain, *found.fit.dynamics.lags) == pytest.approx((2, 40), rel=0.005)


def test_a_motor_that_already_turns_in_the_first_row():
    readings = logged([15, 1], {-200: 0, -1: 100}, dead_time=0)[2] - 20
    found = estimate(Record(np.zeros(1), np.array([100.0]), TIMES, readings, input_before=0.0))
    assert (found.fit.gain, found.fit.equilibrium) == (pytest.approx(2, rel=0.005), (0, 0))


def test_a_random_input_behind_a_long_dead_time():
    steps = dict(zip(range(0, 600, 3), np.random.default_rng(2).uniform(0, 1, 200), strict=True))
    found = estimate(record_of([2, 1], steps, dead_time=41.0, noise=0.01))
    assert (found.fit.gain, found.fit.dynamics.dead_time) == pytest.approx((2, 41), rel=0.01)


def test_rows_only_on_a_change():
    times, values, readings = logged([40, 1])
    rows, last = [], np.inf
    for row, reading in enumerate(readings):
        if abs(reading - last) > 1 or row == 599:
            rows, last = [*rows, row], reading
    record = Record(times, values, TIMES[rows], readings[rows])
    found = estimate(record)
    assert record.on_change
    assert not record_of([40, 1]).on_change
    assert (found.fit.gain, *found.fit.dynamics.lags) == pytest.approx((2, 40), rel=0.02)


def test_a_dead_time_too_short_to_see_is_still_allowed_for():
    found = estimate(record_of([40, 1], dead_time=0))
    assert 0.49 < found.fit.dynamics.dead_time * (1 + found.tolerance["dead_time"]) < 1


def test_a_slow_error_widens_the_tolerance_more_than_a_white_one():
    times, values, readings = logged([80, 1], {0: 0, 20: 10}, noise=0)
    white = np.random.default_rng(3).normal(size=900)
    slow = np.convolve(white, np.ones(80), "valid")[:600]
    narrow, wide = (
        estimate(Record(times, values, TIMES, readings + 0.7 * error / error.std())).tolerance
        for error in (white[:600], slow)
    )
    assert wide["gain"] > 1.5 * narrow["gain"]


def test_a_long_log_of_a_fast_plant_is_fitted_on_a_part():
    inputs = np.repeat(np.random.default_rng(4).uniform(size=1000), 100)
    times, keep = np.arange(100_000.0), np.exp(-1 / 10)
    readings = lfilter([0, 0, 0, 1 - keep], [1, -keep], inputs)
    dynamics = estimate(Record(times[::100], inputs[::100], times, readings)).fit.dynamics
    assert (*dynamics.lags, dynamics.dead_time) == pytest.approx((10, 2), rel=0.02)


def test_a_short_log_is_told():
    times, values, readings = logged([900, 1], {0: 0, 20: 60}, noise=0.2)
    record = Record(times, values, TIMES[:150], readings[:150], names=("pwm", "temperature"))
    found = estimate(record)
    assert "too short to show the gain" in found.cautions[0]
    assert found.tolerance["gain"] > 0.3


@pytest.mark.parametrize("steps", [STEPS, {0: 0, 20: 60}])
def test_a_reading_that_is_cut_off_is_told(steps):
    times, values, readings = logged([40, 1], steps)
    found = estimate(Record(times, values, TIMES, readings.clip(max=110)))
    assert any("saturates: it stays at 110" in caution for caution in found.cautions)


def test_a_quiet_sensor_that_has_settled_is_not_cut_off():
    times, values, readings = logged([40, 1], noise=0)
    assert estimate(Record(times, values, TIMES, np.round(readings))).cautions == ()


def test_a_curved_actuator_is_told_and_covered():
    stairs = {0: 0, 20: 30, 200: 60, 400: 90}
    found = estimate(record_of([20, 1], stairs, bend=lambda u: u + u**2 / 200))
    assert "not linear" in found.cautions[0]
    # The slopes at the two ends are 2 and 3.8.
    assert found.fit.gain * found.tolerance["gain"] > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_is_no_response(seed):
    with pytest.raises(TodkitError, match="no clear response"):
        estimate(record_of([40, 1], bend=lambda u: 0 * u, seed=seed))


@pytest.mark.parametrize(("step", "decimals"), [(0.3223, 2), (0.0625, 4), (0.0625, 2), (19.05, 3)])
def test_the_resolution_shows_through_a_loggers_rounding(step, decimals):
    counts = np.cumsum(np.random.default_rng(5).integers(0, 3, 300))
    assert resolution_of(np.round(counts * step, decimals)) == pytest.approx(step, rel=0.002)


def test_sparse_readings_show_their_decimals_and_others_no_grid():
    readings = np.random.default_rng(6).uniform(0, 100, 50)
    assert (resolution_of(readings.round(2)), resolution_of(readings)) == (0.01, None)
