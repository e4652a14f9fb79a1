"""The host kernel against the exact model, and against what the proof takes from the trigger."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from support.oracle import exact
from support.random_designs import FORMATS, LAWS, everyday_design, hard_run, random_design

from todkit.certifier.checker.firmware import read_firmware
from todkit.certifier.checker.header_reader import read_header
from todkit.certifier.export.header import header_text
from todkit.runtime.errors import TodkitError
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design

AMENDED = {"end", "failed", "healed"}


def check_error_bound(flashed, deviations, sample):
    """|held - y| <= weight E |y| + deadband: exactly, or within 8 unit roundoffs in floats."""
    tables, fmt = flashed.tables, flashed.format
    slack = 1 if fmt.fixed else 1 + 4 * Fraction(float(np.finfo(fmt.dtype).eps))
    level = Fraction(sample.law_level) / 2 ** int(tables.level_shift)
    for i, y in deviations.items():
        bound = Fraction(tables.weight[i]) * level * abs(y) + Fraction(tables.deadband[i])
        assert abs(Fraction(sample.held[i]) - y) <= bound * slack
        assert not sample.sent >> i & 1 or sample.held[i] == y
        assert abs(y) <= tables.sensor_range[i]


def check_run(design, samples, sick=False):
    flashed = round_design(design)
    kernel, tables, seen = Kernel(flashed), flashed.tables, Counter()
    for reading, answer in hard_run(flashed, samples, sick=sick):
        if answer.target is not None:
            assert kernel.setpoint(answer.target) == answer.refused
        sample = kernel.step(reading)
        assert (sample.aimed, exact(sample.setpoint)) == (answer.aimed, answer.setpoint)
        assert (sample.sent, sample.faults) == (answer.sent, answer.faults)
        assert exact(sample.output) == answer.output
        if answer.case != "failed":
            assert sample.law_level == answer.level
            assert exact(sample.held) == answer.held
            check_error_bound(flashed, answer.y, sample)
        assert sample.trigger_level == sample.law_level or answer.case in AMENDED
        assert sample.sent or sample.law_level == tables.lower
        seen.update([answer.case, "tie" * answer.tie, "fault" * bool(answer.faults)])
        seen["saturated"] += any(sample.output == tables.actuator_offset + tables.actuator_high)
        seen["refused"] += bool(answer.refused)
    return +seen


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("fmt", FORMATS)
def test_kernel_equals_the_exact_model(fmt, law):
    seen = Counter()
    for seed in range(12):
        seed += 100 * LAWS.index(law) + 1000 * FORMATS.index(fmt)
        seen += check_run(random_design(seed, format=fmt, law=law), 50)
    assert seen.keys() >= {"silent", "one", "urgent", "tie", "fault", "saturated"}


@pytest.mark.parametrize("fmt", FORMATS)
def test_kernel_equals_the_exact_model_with_set_points_ends_turns_and_anti_windup(fmt):
    seen, features, refusals = Counter(), set(), []
    for seed in range(30):
        design = everyday_design(seed + 100 * FORMATS.index(fmt), format=fmt)
        try:
            flashed = round_design(design)
        except TodkitError as error:  # a random gain may move the output by under a count
            refusals.append(str(error))
            continue
        seen += check_run(design, 40)
        read_firmware(read_header(header_text(flashed)))
        features |= {name for name, used in flashed.features.items() if used}
        features |= {design.controller.law, design.trigger.hold} if design.followers else set()
    assert seen.keys() >= {"silent", "one", "urgent", "herald", "fault", "saturated", "refused"}
    assert len(refusals) <= 1
    assert all("too coarse" in refusal for refusal in refusals)
    assert features == {*flashed.features, *LAWS, "last", "model"}


@pytest.mark.parametrize("fmt", FORMATS)
def test_kernel_equals_the_exact_model_with_sensors_that_fail(fmt):
    seen = Counter()
    for seed in range(12):
        design = (everyday_design if seed % 2 else random_design)(seed + 40, format=fmt)
        seen += check_run(design.replace(link={"heartbeat": 2, "timeout": 6}), 60, sick=True)
    assert seen.keys() >= AMENDED


@pytest.mark.parametrize("fmt", FORMATS)
def test_kernel_equals_the_exact_model_on_a_relay(fmt):
    for seed in range(6):
        design = everyday_design(seed + 60, format=fmt, hold="last", ideal=False)
        window, on, off = [(2, 1, 1), (7, 1, 1), (9, 4, 2)][seed % 3]
        times = {"window": window / 100, "min_on": on / 100, "min_off": off / 100}
        relay = design.replace(
            actuators={**times, "safe": design.actuators.min}, link={"heartbeat": 2, "timeout": 6}
        )
        check_run(relay, 80, sick=seed >= 3)


@pytest.mark.parametrize("fmt", FORMATS)
def test_largest_sizes(fmt):
    design = random_design(
        7, format=fmt, law="scheduled", sensors=32, actuators=16, states=3, hold="model", delay=16
    )
    assert check_run(design, 20).keys() >= {"one", "urgent"}


@pytest.mark.parametrize("fmt", FORMATS)
def test_output_is_the_papers_law_up_to_rounding(fmt):
    """From the design file's own gains, so that a fault in the scalings cannot hide."""
    for seed, law in enumerate(LAWS * 2):
        design = random_design(seed, format=fmt, law=law, states=0)
        flashed = round_design(design)
        kernel, tables = Kernel(flashed), flashed.tables
        gains = design.sign * np.array(design.controller.gains)
        gains *= flashed.sensors.unit / flashed.actuators.unit[:, None]
        for reading, _ in hard_run(flashed, 30):
            sample = kernel.step(reading)
            if law == "scheduled":
                alpha = (sample.law_level - tables.lower) / (tables.upper - tables.lower)
                K = (1 - alpha) * gains[0] + alpha * gains[1]
            else:
                K = gains[np.searchsorted(tables.breakpoint, sample.law_level)]
            u = np.clip(K @ sample.held, -tables.actuator_range, tables.actuator_range)
            if flashed.format.fixed:  # half a step in each factor, and the blend's two floors
                lost = (2.0**-tables.gain_shift).max(axis=0) * (np.abs(sample.held).sum() + 2)
            else:
                size = np.abs(gains).sum(axis=0) @ np.abs(sample.held) + tables.actuator_range
                lost = 8 * np.finfo(flashed.format.dtype).eps * size
            allowed = flashed.actuators.whole / 2 + lost
            assert np.all(np.abs(sample.output - tables.actuator_offset - u) <= allowed)
