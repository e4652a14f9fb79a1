"""Each constant of a header, and each field of a certificate's plant, is checked or is harmless.

Each change here is made to the header and to the certificate's copy alike, so only the proof or a
rule of the checker can refuse it. A constant or a field that no table names fails the audit.
"""

import copy
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support.certificates import small_design, solved
from support.everyday_loops import compass, heater

from todkit.certifier.certify import certified as trial
from todkit.certifier.checker import header_layout, wording
from todkit.certifier.checker.agreement import check_comment
from todkit.certifier.checker.certificate import check_figures, prove
from todkit.certifier.checker.exact import Rejected
from todkit.certifier.checker.plant import statement
from todkit.certifier.checker.plant.enclosure import Fineness
from todkit.certifier.checker.proof.linear_loop import CERTIFICATE_VERSION, build_loop
from todkit.runtime.kernel_files import kernel_sources
from todkit.runtime.rounding.flashed import round_design

_TIPPING = {
    "plant": {"A": [[1.0]], "B": [[1.0]], "corners": [{"C": [[1.01]]}]},
    "controller": {"gains": [[4.0]]},
    "sensors": {"wrap": None, "resolution": None, "noise": 0.01, "min": -20, "max": 20},
    "actuators": {"resolution": None, "range": 5},
    "setpoint": {"min": -1, "max": 1, "slew": 0.1},
    "disturbance": {"steady": 0.2, "varying": 0.05},
    "target": {"format": "f32"},
    "scenario": {"start_box": 0.5, "start": 0, "setpoints": [[0, 1]]},
    "link": {"latency": 0.005, "drift": 0.001, "baud": 1_000_000},
}
_ROOM = {
    "plant": {"dead_time": 1, "tolerance": {"gain": 0.05, "lags": 0.05, "dead_time": 0.2}},
    "controller": {"pid": {"kp": 0.5, "ki": 0.01, "kd": 0}},
    "trigger": {"lower": None, "upper": None},
    "actuators": {"window": 3},
    "link": {"bus": "reports", "heartbeat": 6, "max_lost": 1},
}
DESIGNS = {
    "heater": lambda: heater(target={"format": "q15"}, plant={"dead_time": 0.3}),
    "compass": lambda: compass(setpoint={"max": 30}, scenario={"setpoints": [[0, 20]]}),
    "tipping": lambda: compass(**_TIPPING),
    "room": lambda: heater(**_ROOM),
    "predicting": lambda: compass(
        target={"format": "f32"}, trigger={"hold": "model"}, link={"max_lost": 1}
    ),
    "scheduled": lambda: small_design(
        plant={"corners": [], "input_delay": 0},
        controller={"law": "scheduled", "breakpoints": None},
    ),
}


@cache
def certified(which):
    """The certificate's text and the header's."""
    if which == "bus":
        folder = Path(__file__).parents[2] / "fixtures" / "v2" / which
        return (folder / "certificate.json").read_text(), (folder / f"{which}.h").read_text()
    if which in DESIGNS:  # Any proof will do, but the audit of the starts needs the widest.
        result = trial(round_design(DESIGNS[which]()), polish=which in ("heater", "tipping"))
    else:
        result = solved(which)
    return result.certificate, result.sources[f"{result.flashed.design.name}.h"]


def checked(which, path=(), change=None):
    """The claims in words, after this change to the certificate. Or raises `Rejected`."""
    text, header = certified(which)
    certificate = record = json.loads(text)
    for key in path[:-1]:
        record = record[key]
    if path:
        old = copy.deepcopy(record.get(path[-1]))
        new = change(np.array(old)) if callable(change) else change
        record[path[-1]] = np.array(new).tolist()
        assert record[path[-1]] != old
    proofs, figures = certificate["proofs"], certificate["figures"]
    fineness = Fineness.read(proofs["enclosure"])
    loop = build_loop(
        certificate["flashed"], certificate["plant"], fineness, certificate["version"]
    )
    check_figures(figures, loop, prove(loop, proofs))
    check_comment(header, loop.stated)
    return f"{wording.claim(loop, figures)} {wording.covered(loop)}"


def plus(amount):
    return lambda values: values + amount


def times(factor):
    return lambda values: (values * factor).astype(values.dtype)


INEQUALITY, FIGURE = "inequality", "claims a better|does not fit|cannot hold"
COMPANION = f"{INEQUALITY}|{FIGURE}|wrong shape"

CONSTANTS = {
    "sensor_offset": ("paper", plus(-3), FIGURE),
    "sensor_range": ("heater", times(0.5), "could exceed the sensor's range"),
    "sensor_min": ("compass", plus(32768), "which wraps, an end"),
    "sensor_max": ("tipping", times(0.06), FIGURE),
    "wrap": ("compass", times(2), "turn in the header does not fit"),
    "deadband": ("heater", plus(3), FIGURE),
    "weight": ("heater", times(2), f"{INEQUALITY}|overflow the trigger"),
    "lower": ("heater", times(1.9), f"{INEQUALITY}|do not increase"),
    "upper": ("paper", lambda _: 65535, INEQUALITY),
    "breakpoint": ("paper", times(1.9), INEQUALITY),
    "level_shift": ("heater", plus(-2), INEQUALITY),
    "blend_shift": ("scheduled", plus(1), "overflow the trigger"),
    "gain": ("heater", times(0.7), INEQUALITY),
    "gain_shift": ("heater", plus(1), INEQUALITY),
    "dynamics": ("heater", times(0.5), INEQUALITY),
    "dynamics_shift": ("heater", plus(1), INEQUALITY),
    "state_range": ("heater", times(0.1), FIGURE),
    "antiwindup": ("heater", times(0.1), INEQUALITY),
    "follow": ("heater", times(0), "contradicts its table"),
    "follow_shift": ("heater", plus(40), "a shift in the header"),
    "model": ("predicting", times(-3), INEQUALITY),
    "model_shift": ("predicting", plus(1), "a shift in the header"),
    "actuator_offset": ("heater", plus(1), f"{FIGURE}|beyond the actuator's stated range"),
    "actuator_range": ("heater", plus(1), "actuator ranges in the header"),
    "actuator_low": ("heater", plus(-1), "beyond the actuator's stated range"),
    "actuator_high": ("compass", times(0.01), FIGURE),
    "actuator_safe": ("heater", plus(-1), "the safe output in the header is beyond"),
    "follower": ("heater", plus(1), "a follower is no sensor"),
    "target_min": ("heater", plus(2), "a stated target is beyond"),
    "target_max": ("compass", plus(-2), "a stated target is beyond"),
    "working_low": ("tipping", times(0.5), "cannot reach a target"),
    "working_high": ("heater", plus(-1), "cannot reach a target"),
    "slew": ("tipping", times(1e-5), "the slew cannot move the set point"),
    "rest": ("heater", times(0.5), "not centred on its target"),
    "rest_shift": ("heater", plus(1), "not centred on its target"),
    "feedforward": ("tipping", times(0.5), FIGURE),
    "feedforward_shift": ("tipping", plus(1), "a shift in the header"),
    "heartbeat": ("heater", plus(1000), "times out"),
    "timeout": ("heater", times(0.1), "times out"),
    "max_lost": ("tipping", plus(1), "a longer burst than the proof"),
    "clock_wait": ("tipping", plus(20000), "waits longer than the latency"),
    "clock_slack": ("tipping", plus(20000), "waits longer than the latency"),
    "relay_window": ("room", plus(1), "relay is not the stated one"),
    "relay_on": ("room", plus(1), "relay is not the stated one"),
    "relay_off": ("room", plus(1), "relay is not the stated one"),
    "report_calls": ("room", plus(1), "does not keep the stated heartbeat"),
    "overdue": ("room", plus(1), "another silence than the proof"),
    "can_max_lost": ("bus", plus(1), "a longer burst than the proof"),
    "can_node": ("bus", times(0), "do not fit the CAN nodes"),
}
"""The design, a harmful change, and the words of the refusal."""

HARMLESS = {
    # Wrong answers fail the self-test at boot, and the loop never reads them.
    r"self_test": ["test_reading", "test_sent", "test_output", "test_target"],
    # Any share moves the set point in the end, and the proofs allow a move in every sample.
    r"aim": ["slew_share"],
    # Both ends of a link have the same header. These only tell its frames from others.
    r"link|can": ["hash", "can_base_id", "can_bitrate"],
    # The bus's timekeeping. That it keeps the latency and the skew is an assumption of the claims.
    r"can": ["can_wait", "can_slack", "can_work", "can_trust", "can_expiry"],
}
"""Constants that no claim rests on, by the only files of the kernel that may read them."""

FIELDS = {
    "time": ("tipping", "discrete", "not the plant that was given"),
    "period": ("heater", times(1.01), "not the plant that was given"),
    "C": ("heater", times(1.5), INEQUALITY),
    "noise_matrix": ("heater", times(1.1), f"{INEQUALITY}|{FIGURE}"),
    "performance_matrix": ("heater", times(1.1), INEQUALITY),
    "input_delay": ("compass", plus(1), "delay is not the header's"),
    "dead_time": ("heater", times(3), INEQUALITY),
    "start_box": ("tipping", times(100), FIGURE),
    "start_shape": ("heater", [0, 1], FIGURE),
    "may_saturate": ("heater", False, "which the claims exclude"),
    "models.A": ("tipping", times(1.01), "not the plant that was given"),
    "models.B": ("tipping", times(1.01), "not the plant that was given"),
    "models.sampled_A": ("tipping", times(1.01), "not the plant that was given"),
    "models.sampled_B": ("tipping", times(1.01), "not the plant that was given"),
    "models.C": ("tipping", [[0.5]], INEQUALITY),
    "models.W": ("tipping", times(2), f"{INEQUALITY}|{FIGURE}"),
    "sensors.unit": ("compass", times(1.5), f"{INEQUALITY}|{FIGURE}"),
    "sensors.whole": ("heater", False, "readings must be whole"),
    "sensors.offset": ("heater", plus(0.3), FIGURE),
    "sensors.noise": ("tipping", times(2), FIGURE),
    "actuators.unit": ("heater", times(1.5), INEQUALITY),
    "actuators.offset": ("compass", plus(0.5), FIGURE),
    "actuators.ends": ("heater", times(0.99), "beyond the actuator's stated range"),
    "link.latency": ("tipping", times(3), f"{INEQUALITY}|{FIGURE}"),
    "link.drift": ("tipping", times(100), f"{INEQUALITY}|{FIGURE}"),
    "link.max_lost": ("predicting", plus(1), "wrong shape"),
    "link.skew": ("bus", times(0), "for a CAN bus"),
    "link.partial_loss": ("bus", True, "for a CAN bus"),
    "disturbance.min": ("tipping", times(2), FIGURE),
    "disturbance.max": ("tipping", times(2), FIGURE),
    "disturbance.varying": ("tipping", times(2), FIGURE),
    "tolerance.gain": ("room", times(2), COMPANION),
    "tolerance.lags": ("room", times(2), COMPANION),
    "tolerance.dead_time": ("room", times(2), COMPANION),
    "tolerance.integrators": ("room", plus(2), COMPANION),
    "link.reports.interval": (
        "room",
        times(0.99),
        "interval is not the one|does not keep|" + COMPANION,
    ),
    "link.reports.heartbeat": ("room", times(2), "another silence than the proof"),
    "link.reports.deadband": ("room", times(2), COMPANION),
    "actuators.relay.window": ("room", plus(1), "relay is not the stated one"),
    "actuators.relay.min_on": ("room", plus(1), "relay is not the stated one"),
    "actuators.relay.min_off": ("room", plus(1), "relay is not the stated one"),
    "setpoint.min": ("heater", plus(-1), "a stated target is beyond"),
    "setpoint.max": ("compass", [359], "a stated target is beyond"),
}

WORDED = {
    "tolerance.loads_at_input": ("room", False, "its gain from u within 5%"),
    "sensors.labels": ("heater", ["K"], "from 60 to 150 K"),
    "actuators.labels": ("heater", ["W"], "load up to 10 W"),
    "disturbance.within_sample": ("tipping", False, "0.05 that is constant within each sample"),
}
"""Fields whose change gives another true claim, in other words."""


def path_of(field):
    *table, key = field.split(".")
    return ("plant", *table, *[0] * (table == ["models"]), key)


@pytest.mark.parametrize("which", [*DESIGNS, "bus", "paper"])
def test_unchanged_each_holds(which):
    assert checked(which)


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_harmful_constant_is_refused(name):
    which, change, words = CONSTANTS[name]
    with pytest.raises(Rejected, match=words):
        checked(which, ("flashed", "constants", name), change)


@pytest.mark.parametrize(("files", "names"), HARMLESS.items())
def test_a_harmless_constant_is_read_nowhere_else(files, names):
    for name in names:
        use = rf"TOD_(K|ID)\({name}\)|TOD_CAN\({name.removeprefix('can_')}\)"
        readers = [file for file, text in kernel_sources().items() if re.search(use, text)]
        assert readers or name == "can_bitrate"  # which only the user's driver reads
        assert all(re.search(files, file) for file in readers), (name, readers)


@pytest.mark.parametrize("field", FIELDS)
def test_a_harder_field_is_refused(field):
    which, change, words = FIELDS[field]
    with pytest.raises(Rejected, match=words):
        checked(which, path_of(field), change)


@pytest.mark.parametrize("field", WORDED)
def test_a_field_of_the_wording_shows_in_it(field):
    which, change, words = WORDED[field]
    assert words not in checked(which)
    assert words in checked(which, path_of(field), change)


@pytest.mark.parametrize(
    ("which", "field"),
    [
        ("heater", "wind"),
        ("heater", "link.jitter"),
        ("paper", "setpoint"),
        ("compass", "models.W"),
    ],
)
def test_a_field_that_no_proof_reads_is_refused(which, field):
    with pytest.raises(Rejected, match="no proof here covers the field"):
        checked(which, path_of(field), {"min": [1]})


def test_the_audit_names_every_constant():
    macros = dict.fromkeys([*header_layout._MACROS, *header_layout.read_macros(_header())], 1)
    macros |= {"FORMAT": "TOD_Q15", "HEADER_VERSION": CERTIFICATE_VERSION}
    every = {name for layout in header_layout._layouts(macros) for name in layout}
    every |= {name for names in header_layout._TIMES.values() for name in names}
    assert every == {*CONSTANTS, *(name for names in HARMLESS.values() for name in names)}


def test_the_audit_names_every_field():
    every = {
        key if table == "plant" else f"{table}.{key}"
        for table, added in statement._FIELDS.items()
        for key in " ".join(added).split()
    }
    inner = {
        "tolerance": statement.Tolerance,
        "link.reports": statement.Reports,
        "actuators.relay": statement.Relay,
    }
    every |= {f"{table}.{key}" for table, record in inner.items() for key in record._fields}
    assert every - statement._FIELDS.keys() - inner.keys() == {*FIELDS, *WORDED}


def _header():
    return json.loads(certified("heater")[0])["flashed"]
