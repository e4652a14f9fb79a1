"""What a stated link is refused for, and that each remedy works."""

import re

import numpy as np
import pytest
from support.link import Bench, small_design, timed_reactor
from support.random_designs import random_design

from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.link_timing import longest_frames
from todkit.runtime.links import rules_of
from todkit.runtime.rounding.flashed import round_design


def check_link(flashed):
    rules_of(flashed.design).check(flashed)


def refusal(design):
    with pytest.raises(TodkitError) as refused:
        check_link(round_design(design))
    return str(refused.value)


def remedies(message):
    return [
        {key: float(value) for key, value in re.findall(r"link\.(\w+) = ([\d.e-]+)", remedy)}
        for remedy in message.split("Give ")[1].split(", or ")
    ]


@pytest.mark.parametrize("seed", range(12))
def test_longest_frames_are_those_of_the_kernel(seed):
    hold = ["last", "model"][seed % 2]
    design = random_design(seed, sensors=[1, 4, 9][seed % 3], hold=hold, law="single")
    bench = Bench(
        design.replace(trigger={"lower": 0.01, "upper": 0.02, "weight": 1.0, "deadband": 0.0})
    )
    request, tables = bench.reply, bench.flashed.tables
    y = 0.75 * np.minimum(tables.sensor_range, 1e6)
    refresh = bench.sense(np.ceil(y) if bench.flashed.sensors.whole else y)
    spare = longest_frames(bench.flashed)[0] - len(refresh)
    assert 0 <= spare <= len(refresh) // 254  # a long frame may need one more code
    assert longest_frames(bench.flashed)[1] == len(request)


def test_the_least_latency_is_the_least():
    least = rules_of(timed_reactor()).least_latency(round_design(timed_reactor()))
    check_link(round_design(timed_reactor(latency=least)))
    assert "28 bytes" in refusal(timed_reactor(latency=0.99 * least))


@pytest.mark.parametrize(
    ("link", "cause", "count"),
    [
        ({"latency": 0.002}, "too short", 2),
        ({"latency": 0.0001}, "too short", 1),
        ({"latency": 0.0, "baud": 115200}, "too short", 1),
        ({"latency": 1.0, "baud": 38400}, "do not fit a sample", 1),
        ({"latency": 0.0001, "baud": 9600}, "do not fit a sample", 1),
    ],
)
def test_each_remedy_works(link, cause, count):
    message = refusal(timed_reactor(**link))
    assert cause in message
    assert len(remedies(message)) == count
    for remedy in remedies(message):
        check_link(round_design(timed_reactor(**link | remedy)))


def test_a_long_silence_is_named_as_a_cause():
    assert "shorter link.heartbeat" in refusal(timed_reactor(heartbeat=9000, timeout=10000))


def test_what_no_link_can_do():
    assert "a longer plant.period" in refusal(timed_reactor(0.0001))
    assert "limit is 0.0114" in refusal(timed_reactor(drift=0.1))


def test_a_discrete_plant_needs_only_room_in_the_sample():
    check_link(round_design(small_design(link={"baud": 9600})))
    assert remedies(refusal(small_design(link={"baud": 300}))) == [{"baud": 9600}]


def test_no_link_is_checked_unless_one_is_stated():
    check_link(round_design(timed_reactor(0.0001, latency=0.0)))
    check_link(round_design(timed_reactor(0.0001, latency=1e-6, max_lost=0, bus="none")))


def test_a_drift_that_no_uart_survives_is_refused_with_a_rate_that_does():
    """An Uno's 115200 is 2.1% fast, and its 250000 is exact."""
    assert "link.baud = 250000" in refusal(timed_reactor(drift=0.02))
    check_link(round_design(timed_reactor(drift=0.02, baud=250000)))
    assert "limit is 0.022" in refusal(timed_reactor(drift=0.05, baud=250000))
    advice = refusal(timed_reactor(drift=0.02, latency=0.0)).split("clocks, ")[1]
    check_link(round_design(timed_reactor(drift=0.02, **remedies(f"Give {advice}")[0])))
    assert "UART" in refusal(load_example("hotend").replace(link={"drift": 0.05}))
