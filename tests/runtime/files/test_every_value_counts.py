"""Each value of a design file reaches what the rest of todkit reads, or gets a clear error."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from todkit.runtime.design import Design
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import design_text, load_design

FILES = sorted((Path(__file__).parents[2] / "fixtures").glob("v*/design/*.toml"))
ODD = [0, -1, 1e-320, 1e308, -1e308, 10**400, "x", "[1 2]", True, [], [[]], [1, 2, 3], {}, {"a": 1}]

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parts[-3]}-{path.stem}"),
]


def places(value, here=()):
    """The way to every table, list and number, with what is there."""
    if here:
        yield here, value
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*here, key))


def changed(tables, place, value):
    inner = tables = copy.deepcopy(tables)
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = value
    return Design(**tables)


def meaning(design):
    """What is read downstream, and none of the keys that only stand for it."""
    plant, controller, loads = design.plant, design.controller, design.disturbance
    dynamics, setpoint = controller.dynamics, design.setpoint
    parts = [
        (design.sampled, design.output_matrices, design.load_matrices, design.delay, plant.period),
        (plant.noise_matrix, plant.performance_matrix, controller.gains, controller.breakpoints),
        (design.sampled_dynamics, dynamics and (dynamics.C, dynamics.range), design.antiwindup),
        (design.followers, setpoint and (setpoint.min, setpoint.max, setpoint.slew)),
        (loads and (loads.lowest, loads.highest, loads.varying), design.follow, design.warnings),
        (design.target_schedule, design.load_schedule, design.samples),
        (design.scenario.start, design.scenario.start_box, design.trigger, design.link),
        (plant.tolerance, design.relay, design.battery, design.link.heartbeat_time),
        (design.sensors.noise, design.sensors.wrap, design.actuators.safe),
        [(t.lowest, t.highest, t.offset, t.resolution) for t in (design.sensors, design.actuators)],
    ]
    with np.printoptions(floatmode="unique"):
        return repr(parts)


def test_a_change_to_any_number_changes_the_meaning_or_is_refused(path):
    design = load_design(path)
    tables, before, accepted = tomllib.loads(design_text(design)), meaning(design), 0
    for place, value in places(tables):
        if isinstance(value, int | float):
            other = value + 1 if isinstance(value, int) else 1.125 * value or 0.03125
            try:
                after = meaning(changed(tables, place, other))
            except TodkitError:
                continue
            accepted += 1
            assert after != before, place
    assert accepted > 15


def test_an_odd_value_anywhere_gives_one_line_or_a_design_that_can_be_written(path):
    tables, rng = tomllib.loads(design_text(load_design(path))), np.random.default_rng(0)
    errors = []
    for place, _ in places(tables):
        for index in rng.choice(len(ODD), 3, replace=False):
            try:
                design = changed(tables, place, ODD[index])
                meaning(design)
            except TodkitError as error:
                errors.append(str(error))
            else:
                if rng.random() < 0.1:
                    assert Design(**tomllib.loads(design_text(design))) == design, place
    assert errors
    assert [error for error in errors if "\n" in error or len(error) > 600] == []
