"""The checker's bounds on rounding, against what the C kernel does on hard readings."""

from fractions import Fraction

import numpy as np
import pytest
from support.random_designs import FORMATS, LAWS, hard_reading, random_design

from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.checker.proof.bounded_terms import departures
from todkit.certifier.checker.proof.linear_loop import build_loop
from todkit.certifier.checker.proof.lyapunov_norm import Lyapunov
from todkit.certifier.document import plant_record
from todkit.certifier.export.header import header_text
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design

exact = np.frompyfunc(Fraction, 1, 1)


def gain_at(firmware, level):
    gains, levels = firmware.gains, firmware.levels
    if firmware.scheduled:
        return gains[0] + (gains[1] - gains[0]) * (level - levels[0]) / (levels[1] - levels[0])
    return gains[sum(level > point for point in levels[1:-1])]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("format", FORMATS)
def test_held_values_and_outputs_stay_within_the_checkers_bounds(format, law):
    """The size here is the length of [readings, controller state], each over its range."""
    closest = 0
    for seed in range(3):
        flashed = round_design(random_design(seed, format=format, law=law, delay=0, hold="last"))
        loop = build_loop(read_header(header_text(flashed)), plant_record(flashed))
        tables, ny = loop.firmware.tables, len(loop.C)
        ranges = np.concatenate([tables["sensor_range"], tables["state_range"]])
        rows = np.vstack([loop.C, loop.controller_state]) / ranges[:, None]
        V = Lyapunov((rows.T @ rows)[None], 1, Fraction(1, 2), np.zeros(0))
        errors = departures(loop, V).errors
        kernel, rng, held = Kernel(flashed), np.random.default_rng(seed), np.zeros(ny)
        for _ in range(80):
            reading = hard_reading(flashed, held, rng)
            sample = kernel.step(reading)
            held, level = sample.held[:ny], Fraction(sample.law_level)
            if sample.faults:
                continue
            y = exact(reading) - tables["sensor_offset"]
            seen = np.concatenate([y, exact(sample.held[ny:])]) / ranges
            bound = errors[0] + errors[1] * Fraction(np.linalg.norm(seen.astype(float)))
            relative = loop.firmware.weight * level * abs(y)
            assert all(abs(exact(held) - y) <= relative + bound[:ny])
            assert sample.sent or level == loop.firmware.levels[0]
            u = exact(sample.output) - tables["actuator_offset"]
            wanted = gain_at(loop.firmware, level) @ exact(sample.held)
            shares = abs(u - wanted) / bound[ny : ny + len(u)]
            closest = max(closest, *shares * (abs(wanted) < tables["actuator_range"]))
    assert 0.01 < closest <= 1
