"""The report as a whole: what it says, what it must not say, and how a browser lays it out."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from support.tools import need

import todkit
from todkit.reporting.charts import Chart

SENSORS = ["*/ <script>", "$x$"]
ACTUATORS = ["_\x00\n\u202e", "温度" * 100]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.links, self.images = path.read_text("utf-8"), set(), [], []
        self._pieces = []
        self.feed(self.source)
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        for key, value in attrs:
            if key in ("src", "srcset"):
                self.images.append(ElementTree.fromstring(base64.b64decode(value.split(",")[1])))
            if key in ("src", "srcset", "href"):
                self.links.append(value)

    def handle_data(self, data):
        self._pieces.append(data)


def tradeoff_rows(source):
    """Each row's threshold, colour, verdict and bound."""
    table = source.split('id="tradeoff"')[1].split("</table>")[0]
    return re.findall(r'<th>([\d.]+)</th>\s*<td class="words (\w+)">(.*?)</td>\s*<td>(.*?)<', table)


def plain(messages):
    return [message.replace("`", "") for message in messages]


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    """Offsets, a delay, corners and awkward names."""
    design = todkit.load_example("tanks").replace(
        sensors={"names": SENSORS, "units": "<i>$"}, actuators={"names": ACTUATORS}
    )
    path, shares = tmp_path_factory.mktemp("report") / "new folder" / "tanks.html", []
    result = todkit.report(design, str(path), progress=lambda _, done: shares.append(done))
    assert 0 <= min(shares) < max(shares) <= 1
    return design, result, Page(path)


def test_the_page_gives_the_verdict_figures_and_assumptions(tanks):
    design, result, page = tanks
    assert "<h2>Certified</h2>" in page.source
    figures = [result.ultimate_bound, result.decay_rate, result.l2_gain]
    for figure in [*figures, *result.state_bounds, *result.start_region]:
        assert f">{figure}<" in page.source
    own = todkit.simulate(design)
    assert len(result.assumptions) > 5
    assert all(said in page.text for said in (*plain(result.assumptions), result.covered))
    assert f"<td>{own.packets_up:.4g}</td> <td>{own.packets_down:.4g}</td>" in " ".join(
        page.source.split()
    )
    baselines = todkit.simulate_baselines(design)
    assert f"<td>{baselines.norm_triggered.transmissions:.4g}</td>" in page.source
    for said in ("u must act at the instant of the reading", "at the samples"):
        assert said in page.text
    assert "20 [1600]" in page.text
    assert json.loads(result.certificate)["sha256"]["tanks.h"] in page.text


def test_a_heater_on_a_lossy_link_gets_its_claim_steps_and_bursts(tmp_path, monkeypatch):
    monkeypatch.setattr("todkit.reporting.tradeoff._values", lambda *_: [])
    design = todkit.Design(
        name="oven",
        plant={"time": "continuous", "period": 1, "numerator": [2], "denominator": [60, 1]},
        controller={"pid": {"kp": 2, "ki": 0.05}},
        trigger={"lower": 0.05, "deadband": 0.25},
        sensors={
            "names": ["<air>"],
            "units": "K",
            "resolution": 0.25,
            "offset": 20,
            "min": 0,
            "max": 300,
        },
        actuators={"resolution": 1, "min": 0, "max": 100},
        setpoint={"min": 60, "max": 150},
        link={"max_lost": 1},
        scenario={"start_box": 0, "duration": 600, "setpoints": [[0, 150], [300, 80]]},
    )
    result = todkit.report(design, tmp_path / "oven.html", loss_rate=0.01)
    page = Page(tmp_path / "oven.html")
    assert "<air> settles within" in result.claim
    assert all(
        said in page.text for said in (result.claim, result.covered, *plain(result.assumptions))
    )
    lead = [f"How near{result.tracking_error[0]} K", "How soon", "How many packets", "Margins"]
    places = [page.text.index(said) for said in (*lead, "Step response", "2-gain")]
    assert places == sorted(places)
    assert not re.search(r"\bx1\b", page.text)
    assert f"by a factor of {result.gain_margin:.4g} (" in page.text
    drawn = {text.strip() for image in page.images for text in image.itertext()}
    assert drawn >= {"<air> (K)", "time (min)", "nominal loop"}
    assert f"the tracking error to {result.tracking_error_floor[0]:g} K again" in page.text
    assert f"deadband ({result.contributions['deadband']:.0%})" in page.text
    for step in todkit.trajectory(design).steps:
        assert f" {step.overshoot:.3g} K{step.band:.3g} K" in page.text
    # Two losses in a row come once in (0.01**-2 - 1) / 0.99 = 10,100 samples.
    assert "about every 2.81 hours. This assumes independent losses" in page.text
    for unsaid in ("random starts", "outside the start region"):
        assert unsaid not in page.text


def test_a_battery_sensor_and_a_relay_get_their_budget_on_every_plant(tmp_path):
    design = todkit.Design(
        name="room",
        plant={
            "time": "continuous",
            "period": "1 min",
            "numerator": [0.25],
            "denominator": [10_000, 1],
            "tolerance": {"gain": 0.2},
        },
        controller={"pid": {"kp": 14, "ki": 0.0015}},
        trigger={"deadband": 0.1},
        sensors={"units": "°C", "resolution": 0.01, "offset": 8, "min": -20, "max": 60},
        actuators={"resolution": 0.5, "min": 0, "max": 100, "window": "5 min"},
        setpoint={"min": 18, "max": 22},
        link={"bus": "reports", "heartbeat": "5 min"},
        battery={"capacity": 220, "wake": 0.05, "packet": 0.6, "sleep": 2},
        scenario={"duration": "24 h", "start_box": 0, "setpoints": [[0, 21]]},
    )
    todkit.report(design, tmp_path / "room.html")
    page, own = Page(tmp_path / "room.html"), todkit.simulate(design)
    (wins, *_) = todkit.simulate_baselines(design).verdict  # So short a heartbeat is wasteful.
    for said in (
        wins,
        f"How many packets{own.packets_per_day:.3g} a day",
        f"Switchings{own.switchings_per_day:.3g} a day",
        f"Battery life{own.battery_days / 365.25:.3g} years",
        "gain -20%",
        "gain ±20%",
        "Trade-off against deadband",
    ):
        assert said in page.text
    assert not re.search("norm-triggered|Thresholds", page.text)
    assert re.findall(r"<th>(0\.\d+)</th>", page.source) == ["0.05", "0.1", "0.2"]


def test_a_threshold_that_loses_the_cold_start_is_not_shown_as_certified(tmp_path, monkeypatch):
    """The walk-through's heater has at best a bound of 46 K there, and only near its target."""
    monkeypatch.setattr("todkit.reporting.tradeoff._values", lambda *_: [0.595])
    design = todkit.Design(
        name="heater",
        plant={"time": "continuous", "period": 0.5, "numerator": [0.8], "denominator": [90, 1]},
        controller={"pid": {"kp": 8, "ki": 0.2}},
        trigger={"lower": 0.05, "deadband": 0.25},
        sensors={"resolution": 0.25, "offset": 20, "min": 0, "max": 300},
        actuators={"resolution": 1, "min": 0, "max": 255},
        setpoint={"min": 60, "max": 180},
        disturbance={"steady": 20},
        target={"format": "q15"},
        link={"latency": 0.05, "drift": 0.005, "max_lost": 1},
        scenario={"duration": 900, "start_box": 0, "setpoints": [[0, 150], [600, 100]]},
    )
    result = todkit.report(design, tmp_path / "heater.html")
    own, lost = tradeoff_rows(Page(tmp_path / "heater.html").source)
    assert own[:3] == ("0.05", "certified", "certified, start box covered")
    assert float(own[3]) == result.tracking_error[0] < 1
    assert lost[0] == "0.595"
    assert lost[1] != "certified"
    assert lost[3] == "none" or float(lost[3]) > 10


def test_a_suggestion_a_warning_fewer_figures_and_a_narrow_region_are_shown(
    tanks, tmp_path, monkeypatch
):
    design, result, _ = tanks
    change = {"change": {"trigger.upper": 0.125}, "ultimate_bound": 0.5, "start_box_inside": True}
    missing = dict.fromkeys(("l2_gain", "decay_rate", "time_constant", "between_samples"))
    other = replace(result, suggestion=change, **missing)
    monkeypatch.setattr("todkit.reporting.findings.certify", lambda *_, **__: other)
    narrow = replace(result, start_box_inside=False, ultimate_bound=46.0)
    monkeypatch.setattr("todkit.reporting.tradeoff.certified", lambda *_, **__: narrow)
    monkeypatch.setattr("todkit.reporting.charts._chart", lambda _: Chart("", ""))
    todkit.report(design.replace(scenario={"start": 1000}), tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text("utf-8")
    assert re.search(r"Suggestion:.*trigger.upper = 0.125.*ultimate bound of 0.5", text)
    assert re.search(r"Warning:.*scenario.start is beyond", text)
    assert not re.search(r"2-gain</dt>|Decay rate|>None<", text)
    assert tradeoff_rows(text)[-1][1:] == ("unproven", "start box NOT covered", "46")


def test_the_page_needs_nothing_else(tanks):
    *_, page = tanks
    assert len(page.images) == 6
    for link in page.links:
        assert link.startswith("data:") or f'id="{link.removeprefix("#")}"' in page.source
    assert not re.search(r"https?:|url\(|@import", page.source)


def test_names_stay_text_in_the_page_and_its_figures(tanks):
    *_, page = tanks
    assert not {"script", "i"} & page.tags
    shown = [*SENSORS, r"_\x00\n\u202e"]
    assert all(name in page.text for name in [*shown, ACTUATORS[1]])
    assert page.source.replace("\n", "").replace("\xad", "").isprintable()
    drawn = {text.strip() for image in page.images for text in image.itertext()}
    assert drawn >= {*shown, "$x$ (<i>$)"}


def test_the_command_writes_the_same_bytes_whatever_the_users_style(tanks, tmp_path):
    design, _, page = tanks
    (tmp_path / "tanks.toml").write_text(todkit.design_text(design), "utf-8")
    (tmp_path / "matplotlibrc").write_text("font.size: 30\ntext.usetex: True\n")
    (tmp_path / "tanks.html").write_text(page.source[:200], "utf-8")  # an earlier report
    command = [sys.executable, "-m", "todkit", "report", "tanks.toml", "-o", "tanks.html"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    same = (tmp_path / "tanks.html").read_text("utf-8") == page.source
    assert same


def test_a_browser_shows_every_figure_and_never_scrolls_sideways(tanks, tmp_path):
    need("chromium")
    *_, page = tanks
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{html.escape(page.source)}"></iframe>'
        for width in (340, 1200)
    )
    probe = """<script>onload = () => document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
            spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            widths: [...page.images].map(image => image.naturalWidth)})))</script>"""
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{frames}{probe}', "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [shutil.which("chromium"), *flags, (tmp_path / "frames.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    phone, desk = json.loads(re.search(r"<body>(.*)</body>", dom, re.S)[1])
    assert phone["spill"] == desk["spill"] == 0
    assert len(phone["widths"]) == 3
    assert 0 < min(phone["widths"]) <= max(phone["widths"]) < min(desk["widths"]) / 2


@pytest.mark.filterwarnings("error")
def test_a_loop_that_overflows_is_not_passed_off_as_quiet_or_certified(tmp_path):
    design = todkit.Design(
        name="runaway",
        plant={"time": "discrete", "period": 1, "A": [[9]], "B": [[1]]},
        controller={"law": "single", "feedback": "positive", "gains": [[[8.5]]]},
        trigger={"lower": 0, "upper": 0.02},
    )
    assert todkit.report(design, tmp_path / "r.html").status == "uncertifiable"
    page = Page(tmp_path / "r.html")
    for said in ("Not certified", "sign looks wrong", "1,000 of 1,000 runs diverge"):
        assert said in page.text
    for unsaid in ("of the readings", "proven stable", "TOD_ID"):
        assert unsaid not in page.text
    assert not re.search(r"\b(nan|inf)\b", page.text)


@pytest.mark.parametrize("content", ["<p>My own page</p>", "/* Written by todkit: a header */"])
def test_a_file_that_is_no_report_is_refused_before_any_work(tmp_path, content):
    """Rules out overwriting users' files, and finding that out only after minutes."""
    path = tmp_path / "mine.html"
    path.write_text(content)
    with pytest.raises(todkit.TodkitError, match=r"mine\.html"):
        todkit.report(todkit.load_example("tanks"), path, progress=lambda *_: pytest.fail("worked"))
    assert path.read_text() == content
