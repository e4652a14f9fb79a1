"""Step 1 of the proof holds at the controller, whoever wins each arbitration."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.can_bus import Bench, on_can, reactor, two_levels
from support.random_designs import hard_reading, random_design

from todkit.runtime.can.error_bound import bound_holds
from todkit.runtime.native.kernel import Kernel


def random_bench(seed, format, spread):
    design = random_design(seed, format=format, hold="last")
    plant = design.plant
    continuous = {"time": "continuous", "A": (plant.A - np.eye(len(plant.A))) / plant.period}
    design = design.replace(plant=continuous | {"B": plant.B / plant.period})
    return Bench(on_can(design, [i % spread for i in range(design.sensor_count)]), seed)


def assert_bound(bench, step):
    """In exact arithmetic. Floating point gets the 8 roundings that the proof gives it."""
    tables = bench.flashed.tables
    slack = 1 if bench.flashed.format.fixed else 1 + Fraction(8, 2**24)
    level = Fraction(step.level) / 2 ** int(tables.level_shift)
    assert tables.lower <= step.level <= tables.upper
    exact = bench.flagged != 0  # An end of the range may stand for a flagged reading.
    for i, reading in enumerate(bench.reading):
        if not bench.flagged >> i & 1:
            kind = bench.flashed.format.dtype.type
            y = reading - tables.sensor_offset[i]
            y = Fraction(
                y - step.centre[i] if kind != np.float32 else float(kind(y) - kind(step.centre[i]))
            )
            error = abs(Fraction(step.held[i]) - y)
            allowed = Fraction(tables.weight[i]) * level * abs(y) + Fraction(tables.deadband[i])
            assert error <= allowed * slack + (slack - 1) * Fraction(2) ** -100
            exact |= error == 0
    assert exact or step.level == tables.lower


@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["q15", "q31", "f32"]),
    st.integers(1, 5),
    st.sampled_from([0, 0.5, 1]),
)
def test_the_bound_holds_in_any_order_and_with_any_late_withdrawal(seed, format, spread, too_late):
    bench, rng = random_bench(seed, format, spread), np.random.default_rng(seed)
    bench.too_late = too_late
    held = np.zeros(len(bench.reading))
    for _ in range(30):
        step = bench.sample(hard_reading(bench.flashed, held, rng))
        assert step.status == "ok"
        assert_bound(bench, step)
        with np.errstate(all="ignore"):
            assert bound_holds(bench.flashed, bench.reading, step, bench.flagged)
        held = step.held


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["q15", "f32"]), st.integers(1, 5))
def test_a_faulty_sample_keeps_or_renews_each_channel_and_the_next_is_good(seed, format, spread):
    bench, rng = random_bench(seed, format, spread), np.random.default_rng(seed)
    held, good = np.zeros(len(bench.reading)), 0
    for _ in range(60):
        faulty, harmed = rng.random() < 0.3, []

        def copies(slot, chip, faulty=faulty, harmed=harmed):
            count = int(rng.choice([0, 1, 2])) if faulty else 1
            harmed.append(count == 0 and slot.node is not None)
            return count

        step = bench.sample(hard_reading(bench.flashed, held, rng), copies)
        with np.errstate(all="ignore"):
            fresh = bench.flashed.format.nearest(bench.reading - bench.flashed.tables.sensor_offset)
        for i in range(len(held)):
            assert step.held[i] in (held[i], fresh[i]) or bench.flagged >> i & 1
        if not any(harmed):
            assert_bound(bench, step)
            good += 1
        held = step.held
    assert good > 20


@pytest.mark.parametrize("format", ["q15", "f32"])
@pytest.mark.parametrize("slew", [None, 0.4, 30.0])
def test_the_bound_is_about_the_set_point_that_the_law_has(format, slew):
    bench = Bench(two_levels(format, slew, node=[1, 2, 1]), seed=3)
    flashed, rng, moved = bench.flashed, np.random.default_rng(0), set()
    for k in range(300):
        if k % 40 == 0:
            targets = flashed.raw_targets([20 + rng.uniform(-4, 4), 25 + rng.uniform(-4, 4)])
            assert bench.roles.setpoint(bench.controller, targets) == 0
        step = bench.sample(bench.reading + rng.integers(-6, 7, 3))
        assert step.status == "ok"
        assert_bound(bench, step)
        moved.add(step.working[0])
    assert len(moved) > (7 if slew is None else 20)


def test_the_check_of_the_bound_can_fail():
    bench = Bench(reactor())
    bench.sample([1000, 1000, 0, 0])
    step = bench.sample([1100, 1150, 0, 0], lambda slot, chip: int(chip < 4 or slot.sensor != 1))
    assert not bound_holds(bench.flashed, bench.reading, step)
    with pytest.raises(AssertionError):
        assert_bound(bench, step)


def test_a_node_makes_way_for_a_larger_error_unless_it_is_at_upper():
    orders = set()
    for seed in range(40):
        bench = Bench(reactor(), seed)
        bench.too_late = 0
        bench.sample([1000] * 4)
        step = bench.sample([1080, 1150, 1000, 1000])
        orders.add(step.taken)
        assert bench.sample([2000, 2000, 3000, 1000]).taken == 0b0111
    assert orders == {0b10, 0b11}


def test_a_larger_error_has_a_more_urgent_identifier():
    ids = []
    for error in (60, 100, 150, 200, 400):
        bench = Bench(reactor())
        bench.sample([1000] * 4)
        bench.sample([1000, 1000, 1000, 1000 + error])
        ids.append(min(f.id for f in bench.frames if bench.kinds([f]) == ["reading"]))
    assert ids == sorted(set(ids), reverse=True)


def test_at_both_ends_of_e_the_law_is_the_kernels_own():
    bench = Bench(reactor())
    kernel = Kernel(bench.flashed)
    for reading in ([100, -50, 30, 0], [100, -50, 30, 0], [101, -51, 30, 1], [-7, 80, 30, 9]):
        assert bench.sample(reading).output.tolist() == kernel.step(reading).output.tolist()
