"""`limit` over each key: `certify` agrees at both ends, and the known unstable values stay out."""

import pytest

import todkit
from todkit.certifier.certify import certify


def integrator(gain=5.0, **tables):
    """x' = u, sampled every 0.1 s, with a threshold too small to matter."""
    return todkit.Design(
        name="integrator",
        plant={"time": "continuous", "period": 0.1, "A": [[0.0]], "B": [[1.0]]},
        controller={"law": "single", "feedback": "negative", "gains": [[[gain]]]},
        trigger={"lower": 0.001},
    ).replace(**tables)


def statuses(design, found):
    ends = (getattr(found, found.over), found.uncertifiable_at)
    return [todkit.certify(design.replace(link={found.over: a}), quick=True).status for a in ends]


def test_the_longest_burst_is_one_short_of_an_unstable_round():
    found = todkit.limit(todkit.load_example("reactor-high"), over="max_lost")
    assert (found.max_lost, found.uncertifiable_at, found.upper) == (2, 3, None)


def test_an_integrator_bears_the_losses_that_its_closed_form_allows():
    """A value that is held for n + 1 samples gives x+ = (1 - 0.45 (n + 1)) x."""
    design = integrator(4.5)
    found = todkit.limit(design, over="max_lost")
    assert (found.max_lost, found.uncertifiable_at) == (3, 4)
    assert statuses(design, found) == ["certified", "uncertifiable"]


def test_the_latency_is_under_that_at_which_a_constant_one_is_unstable():
    """x+ = x - 15 ((0.1 - t) x + t x_before) has poles on the circle at t = 1 / 15."""
    design = integrator(15.0)
    found = todkit.limit(design, over="latency")
    assert 0.85 * found.uncertifiable_at < found.latency < found.uncertifiable_at <= 1.02 / 15
    assert statuses(design, found) == ["certified", "uncertifiable"]


def test_a_latency_that_no_frame_fits_in_is_no_answer():
    found = todkit.limit(integrator(19.0, link={"baud": 4800}), over="latency", method="diagonal")
    assert found.latency is None
    assert "would bear" in found.reason
    assert "link.baud" in found.reason


def test_the_timeout_ends_the_search_for_a_burst():
    found = todkit.limit(integrator(0.1, link={"heartbeat": 5, "timeout": 9}), over="max_lost")
    assert (found.max_lost, found.uncertifiable_at) == (3, None)
    assert "link.timeout" in found.reason


def test_a_lone_sensor_is_searched_over_lower_and_a_range_is_named_where_it_ends_that():
    design = integrator(trigger={"deadband": 0.1}, sensors={"range": 0.4})
    found = todkit.limit(design)
    assert found.over == "lower"
    assert found.lower == pytest.approx(0.75, rel=0.02)  # 0.1 / (1 - lower) = 0.4
    assert found.uncertifiable_at == pytest.approx(1, rel=0.01)
    assert "range of sensor 1" in found.reason


def test_an_unstable_loop_has_no_limit():
    found = todkit.limit(integrator(-1.0), over="max_lost")
    assert (found.max_lost, found.uncertifiable_at) == (None, 0)
    assert "unstable" in found.reason


@pytest.mark.parametrize(
    ("tables", "over", "message"),
    [
        ({}, "drift", "over must be one of"),
        ({"link": {"bus": "none"}}, "max_lost", "link.bus"),
        (
            {"plant": {"time": "discrete", "A": [[1.0]], "B": [[0.1]]}},
            "latency",
            "continuous plant",
        ),
    ],
)
def test_a_key_that_the_design_cannot_have_is_refused(tables, over, message):
    with pytest.raises(todkit.TodkitError, match=message):
        todkit.limit(integrator(**tables), over=over)


def heater(**tables):
    return todkit.Design(
        name="heater",
        plant={"time": "continuous", "period": 1.0, "numerator": [1.0], "denominator": [20.0, 1.0]},
        controller={"pid": {"kp": 2.0, "ki": 0.1}},
        trigger={"deadband": 0.2},
        sensors={"resolution": 0.1, "min": -50.0, "max": 200.0},
        actuators={"resolution": 0.1, "min": 0.0, "max": 100.0},
        setpoint={"min": 40.0, "max": 60.0},
        link={"bus": "reports", "heartbeat": "30 s"},
    ).replace(**tables)


def test_sensors_that_only_report_are_searched_over_their_deadband():
    found = todkit.limit(heater())
    assert (found.over, found.uncertifiable_at) == ("deadband", None)
    at, past = (heater(trigger={"deadband": found.deadband * more}) for more in (1, 1.1))
    assert certify(at, suggest=False).status == "certified"
    assert certify(past, suggest=False).status == "unproven"
    with pytest.raises(todkit.TodkitError, match=r"has no trigger\.upper"):
        todkit.limit(heater(), over="upper")


def test_a_tolerance_shortens_the_burst_by_its_highest_gain():
    """As above, with x+ = (1 - 0.45 * 1.2 (n + 1)) x."""
    found = todkit.limit(integrator(4.5, plant={"tolerance": {"gain": 0.2}}), over="max_lost")
    assert (found.max_lost, found.uncertifiable_at) == (2, 3)
