"""Times as text, sensors that report, and relays."""

import re

import pytest

from todkit.runtime.design import Design, Relay
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

ROOM = Design(
    name="room",
    plant={"time": "continuous", "period": 60, "numerator": [0.25], "denominator": [9000, 1]},
    controller={"pid": {"kp": 14, "ki": 0.0015}},
    trigger={"deadband": 0.1},
    actuators={"min": 0, "max": 100},
    link={"bus": "reports", "heartbeat": "30 min", "latency": 2, "max_lost": 2},
)
TWO_GAINS = {"law": "scheduled", "feedback": "negative", "gains": [[[1]], [[2]]], "pid": None}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("20 ms", 0.02), ("700us", 0.0007), ("5 s", 5), (" 1.1 Min ", 66), ("2h", 7200)],
)
def test_a_time_as_text_is_the_number_that_one_would_write(text, seconds):
    plant = ROOM.replace(plant={"dead_time": text}).plant
    assert plant == ROOM.replace(plant={"dead_time": seconds}).plant


@pytest.mark.parametrize("text", ["5", "5 m", "1,5 s", "1 h 30 min", "min", "1e999 s", "nan s"])
def test_a_time_that_could_be_misread_is_refused(text):
    with pytest.raises(TodkitError, match=r"plant\.dead_time must be"):
        ROOM.replace(plant={"dead_time": text})


def test_the_same_times_as_text_flash_the_same_numbers():
    hotend = load_example("hotend")
    timed = hotend.replace(plant={"period": "160 ms"}, link={"heartbeat": "4 s", "timeout": "16 s"})
    assert timed == hotend
    assert round_design(timed).hash == round_design(hotend).hash


def test_a_heartbeat_as_a_time_follows_the_period_and_one_in_samples_does_not():
    assert ROOM.replace(plant={"period": 20}).link.heartbeat == 90
    assert ROOM.replace(plant={"period": 20}, link={"heartbeat": 30}).link.heartbeat_time == 600


def test_heartbeats_within_one_sample_are_different_designs():
    assert ROOM.replace(link={"heartbeat": "29.5 min"}) != ROOM


@pytest.mark.parametrize("link", [{}, {"drift": 0.01}, {"max_lost": 30}, {"latency": 120}])
def test_the_timeout_that_a_refusal_names_is_the_least(link):
    with pytest.raises(TodkitError, match="too short") as refused:
        ROOM.replace(link=link | {"timeout": "90 min"})
    named = ROOM.replace(link=link | {"timeout": re.search('"(.*)"', str(refused.value))[1]}).link
    silence = (named.max_lost + 1) * 1800 + named.latency
    assert (named.timeout - 1) * 60 / (1 + named.drift) > silence
    assert ROOM.replace(link=link).link.timeout > named.timeout
    with pytest.raises(TodkitError, match="too short"):
        ROOM.replace(link=link | {"timeout": named.timeout - 1})


def test_a_relay_s_least_times_round_up_to_samples():
    relay = ROOM.replace(actuators={"window": "10 min", "min_off": 61}).relay
    assert relay == Relay(window=10, min_on=1, min_off=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trigger": {"lower": 0.05}}, "trigger.lower cannot be used on the reports bus"),
        ({"trigger": {"lower": 0, "upper": 0.1}}, "trigger.upper cannot be used"),
        ({"trigger": {"weight": 2}}, "trigger.weight cannot be used"),
        ({"trigger": {"hold": "model"}}, "trigger.hold cannot be used"),
        ({"controller": TWO_GAINS}, 'Use law = "single"'),
        ({"link": {"baud": 9600}}, "link.baud is for a serial link"),
        ({"link": {"bitrate": 125000}}, "link.bitrate is for a CAN bus"),
        ({"sensors": {"node": 1}}, "sensors.node is for a CAN bus"),
        ({"link": {"heartbeat": None}}, "link.heartbeat is missing"),
        ({"link": {"interval": "1 h"}}, "shorter than link.interval"),
        ({"link": {"interval": "1 ms"}}, "intervals; the limit is"),
        ({"link": {"heartbeat": "30 d"}}, "use a longer plant.period"),
        ({"link": {"bus": "serial"}}, "trigger.lower is missing"),
        ({"link": {"bus": "none", "interval": 5}}, "link.interval is for the reports bus"),
        ({"actuators": {"window": 90}}, "whole number of them"),
        ({"actuators": {"window": 60}}, "from 2 to"),
        ({"actuators": {"min_on": 60}}, "needs actuators.window"),
        ({"actuators": {"window": 600, "min_on": 550}}, "must together fit"),
        ({"actuators": {"window": 600, "offset": 50}}, "either off or on"),
        ({"actuators": {"window": 600, "min": None, "max": None}}, "needs actuators.min and max"),
        ({"sensors": {"units": ["K", "K"]}}, "one per sensor"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(changes, message):
    with pytest.raises(TodkitError, match=message):
        ROOM.replace(**changes)
