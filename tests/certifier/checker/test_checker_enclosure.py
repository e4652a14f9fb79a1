"""What the checker encloses, against SciPy's matrix exponential on plants between the corners."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import linalg, optimize

from todkit.certifier.checker.exact import proposed
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.plant.between_samples import between_samples
from todkit.certifier.checker.plant.enclosure import Fineness, enclose, load_remainder
from todkit.certifier.checker.plant.skew import late_readings
from todkit.certifier.checker.proof.linear_loop import build_loop
from todkit.certifier.document import plant_record
from todkit.certifier.export.header import header_text
from todkit.certifier.search.modelling import floats
from todkit.runtime.can.timing import schedule
from todkit.runtime.design import Design
from todkit.runtime.rounding.flashed import round_design

PERIOD = 0.1
CORNERS = np.array([[[0, 1, 0], [-20, -1, 2]], [[0, 1, 0.1], [-45, -3, 3]]], dtype=float)


def spring(plant=None, **tables):
    corner = {"A": CORNERS[1, :, :2], "B": CORNERS[1, :, 2:]}
    stated = {"A": CORNERS[0, :, :2], "B": CORNERS[0, :, 2:], "corners": [corner]}
    return Design(
        name="spring",
        plant={"time": "continuous", "period": PERIOD, **stated, **(plant or {})},
        controller={"law": "single", "feedback": "negative", "gains": [[1.0, 0.5]]},
        trigger={"lower": 0.01, "upper": 0.05},
        **tables,
    )


def loop_of(plant=None, **tables):
    flashed = round_design(spring(plant, **tables))
    return build_loop(read_header(header_text(flashed)), plant_record(flashed))


def held(share, time):
    """[A, B] over this time, on the plant this share of the way to the corner."""
    mixed = (1 - share) * CORNERS[0] + share * CORNERS[1]
    return linalg.expm(np.vstack([mixed, np.zeros(3)]) * time)[:2]


def true_motion(share, period, delay, history):
    """Each earlier u acts from its own arrival until the next one's."""
    arrivals = np.clip([delay - age * period for age in range(-1, history + 1)], 0, period)
    arrivals[0] = period
    parts = [
        held(share, period - start) - held(share, period - end) for end, start in pairwise(arrivals)
    ]
    return np.hstack([held(share, period)[:, :2], *(part[:, 2:] for part in parts)])


def excess(matrix, points, gap):
    """The least multiple of the gap by which the matrix is from a mix of the points."""
    room = gap.ravel() + 1e-9
    columns = np.array([point.ravel() for point in points]).T / room[:, None]
    wanted, count = matrix.ravel() / room, len(points)
    columns = columns - wanted[:, None]
    sides = np.block([[columns, -np.ones((len(room), 1))], [-columns, -np.ones((len(room), 1))]])
    total = [[1] * count + [0]]
    return optimize.linprog(np.eye(count + 1)[-1], sides, np.zeros(len(sides)), total, [1]).fun


@pytest.mark.parametrize("fineness", [Fineness(), Fineness(2, 1, 2, 1)], ids=["coarse", "fine"])
@pytest.mark.parametrize(
    ("dead_time", "latency", "drift"), [(0, 0, 0), (0.13, 0, 0), (0, 0.06, 0.02), (0.07, 0.05, 0)]
)
def test_every_motion_between_the_stated_ends_is_enclosed(fineness, dead_time, latency, drift):
    link = {"latency": latency, "drift": drift} if latency else {}
    motions = enclose(loop_of({"dead_time": dead_time}, link=link).plant, fineness)
    points, gap = floats(motions.matrices), floats(motions.gap)
    for share, fast, late in np.random.default_rng(1).random((12, 3)):
        period = PERIOD / (1 + drift * (2 * fast - 1))
        motion = true_motion(share, period, dead_time + late * latency, motions.history)
        assert excess(motion, points, gap) <= 1


def test_the_sampled_corners_alone_miss_the_plant_between_them():
    motions = enclose(loop_of().plant, Fineness())
    points, gap = floats(motions.matrices), floats(motions.gap)
    assert excess(held(0.5, PERIOD), points, gap / 100) > 1


def test_a_finer_enclosure_leaves_a_far_smaller_gap():
    plant = loop_of().plant
    coarse, fine = (floats(enclose(plant, f).gap).max() for f in (Fineness(), Fineness(2, 2)))
    assert fine < coarse / 100


@pytest.mark.parametrize("degree", [0, 1])
def test_a_late_reading_is_enclosed(degree):
    skew = 0.004
    plant = replace(loop_of(link={"latency": 0.02}).plant, skew=Fraction(skew))
    late = late_readings(plant, np.arange(2), degree)
    shifts, gap = floats(late.shifts), floats(late.gap)
    assert len(shifts) == 4**degree
    worst = 0
    for share, *delays in np.random.default_rng(2).random((20, 3)) ** 0.3:
        moved = [held(share, skew * d)[i] - np.eye(2, 3)[i] for i, d in enumerate(delays)]
        worst = max(worst, excess(np.array(moved), shifts, gap))
    assert 0.5 < worst <= 1


@pytest.mark.parametrize(("dead_time", "drift"), [(0.1, 0), (0.102, 0.02), (0.199, 0)])
def test_a_late_reading_never_sees_the_youngest_delayed_input(dead_time, drift):
    """Only if no u is applied before the skew is over: one that were would be seen."""
    skew = 0.004
    loop = loop_of({"dead_time": dead_time}, link={"latency": 0.02, "drift": drift})
    late = late_readings(replace(loop.plant, skew=Fraction(skew)), np.arange(2), 1)
    history, period = loop.motions.history, float(loop.plant.periods[1])

    def worst(latency):
        arrivals = [
            skew,
            *np.clip(dead_time + latency - period * np.arange(1, history + 1), 0, skew),
        ]
        parts = [held(1, skew - a)[:, 2:] - held(1, skew - b)[:, 2:] for b, a in pairwise(arrivals)]
        moved = np.hstack([held(1, skew)[:, :2] - np.eye(2), *parts[::-1]])
        return excess(moved, floats(late.shifts), floats(late.gap))

    assert max(worst(skew), worst(0.02)) <= 1
    assert (worst(0) > 1) == (dead_time == period)


def test_a_can_controller_applies_u_after_every_node_has_read():
    for bitrate, drift in product((50_000, 1_000_000), (0, 0.002)):
        link = {"bus": "can", "bitrate": bitrate, "latency": 0.05, "drift": drift}
        slots = schedule(spring(link=link))
        assert slots.fits
        assert slots.earliest_output > slots.skew


@pytest.mark.parametrize("stiffness", [1, 200])
def test_a_load_that_changes_within_a_sample_is_enclosed(stiffness):
    A = CORNERS[0, :, :2] * [[1], [stiffness]]
    plant = loop_of({"A": A, "corners": []}, disturbance={"varying": 1}).plant
    times = (np.arange(400) + 0.5) * PERIOD / 400
    kernel = linalg.expm(times[:, None, None] * A) @ CORNERS[0, :, 2]
    worst = np.abs(kernel - kernel.mean(axis=0)).mean(axis=0) * PERIOD
    bound = floats(load_remainder(plant, 0))[:, 0]
    assert np.all(worst <= bound)
    assert np.all(bound <= worst * (1.7 if stiffness == 1 else 5))
    assert np.all(floats(enclose(plant, Fineness()).gap)[:, -1] >= bound)


def test_the_bound_between_samples_holds_every_state_on_the_way():
    x, u = np.array([0.1, 0.2]), np.array([1.5])
    bound, _ = between_samples(loop_of().plant, 0, 0, proposed(x), proposed(x), proposed(u))
    rng, highest = np.random.default_rng(3), np.zeros(2)
    for share in (0, 0.4, 1):
        way = np.array([held(share, time) for time in np.linspace(0, PERIOD, 21)])
        states = way @ (rng.uniform(-1, 1, (3, 4000)) * np.concatenate([x, u])[:, None])
        ends_within = (abs(states[-1]) <= x[:, None]).all(axis=0)
        highest = np.maximum(highest, abs(states[..., ends_within]).max(axis=(0, 2)))
    assert highest[0] > x[0]
    assert np.all(highest <= floats(bound))


def test_the_equilibrium_of_every_mix_is_enclosed():
    loop = loop_of(disturbance={"steady": {"min": -1, "max": 2}})
    least, most = map(floats, loop.equilibrium.span(loop.equilibrium.x))
    rests = []
    for share in np.linspace(0, 1, 11):
        A, B = np.split((1 - share) * CORNERS[0] + share * CORNERS[1], [2], axis=1)
        rests += [np.linalg.solve(A - B @ [[1, 0.5]], -B[:, 0] * load) for load in (-1, 2)]
    assert np.all(least <= np.min(rests, axis=0))
    assert np.all(np.max(rests, axis=0) <= most)
    assert most - least == pytest.approx(np.ptp(rests, axis=0), rel=0.2)


def test_a_doubtful_gain_leaves_two_maps_of_the_equilibrium_that_hold_them_all():
    corners = [{"B": CORNERS[0, :, 2:] * gain} for gain in (0.6, 1.3, 1.5)]
    loop = loop_of({"corners": corners}, disturbance={"steady": 1})
    assert len(loop.equilibrium.maps) == 2
    assert len(replace(loop, version=2).equilibrium.maps) > 2
    x = [2 * gain / (20 + 2 * gain) for gain in (0.6, 1.5)]
    assert max(x) <= loop.equilibrium.most(loop.equilibrium.x)[0] < 1.05 * max(x)
