"""Each result's plot() draws that result's own numbers, for awkward designs too."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import todkit
from todkit.certifier.limits import Limit

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def drawn(figure):
    """The axes by title, once the figure has been rendered."""
    figure.savefig(io.BytesIO(), format="svg")
    return {axes.get_title(loc="left"): axes for axes in figure.axes}


def words(artists):
    return [artist.get_text() for artist in artists]


def diagonal(count, **changes):
    B = np.eye(count, 1)
    return todkit.Design(
        name="diagonal",
        plant={"time": "discrete", "period": 0.5, "A": 0.9 * np.eye(count), "B": B},
        controller={"law": "single", "feedback": "negative", "gains": [B.T / 4]},
        trigger={"lower": 0.1, "upper": 0.2},
        target={"format": "f64"},
    ).replace(**changes)


@pytest.mark.parametrize("design", [todkit.load_example("reactor-pi-q15"), diagonal(32)])
def test_the_raster_has_one_tick_for_each_transmission(design):
    run = todkit.trajectory(design)
    axes = drawn(run.plot())
    raster = axes["Who spoke when"]
    assert words(raster.get_yticklabels()) == list(design.sensors.names)
    for sent, ticks in zip(run.sent.T, raster.lines, strict=True):
        assert np.array_equal(ticks.get_xdata(), run.time[sent])
    assert np.array_equal(axes["Inputs u"].lines[0].get_ydata(), run.u[:, 0])
    assert ("States x" in axes) == (design.sensor_count != design.state_count)


def test_a_relays_pulses_are_drawn_as_means_once_they_would_merge():
    design = todkit.load_example("hotend").replace(actuators={"window": 1.6, "units": "counts"})
    run = todkit.trajectory(
        design.replace(scenario={"duration": 240, "loads": [], "setpoints": [[0, 200]]})
    )
    axes = drawn(run.plot())["Outputs, as each window's mean"]
    shown = axes.lines[0].get_ydata()
    assert len(set(run.u[:, 0])) == 2 < len(set(shown))
    assert shown.mean() == pytest.approx(run.u.mean())
    assert words(axes.get_legend().texts) == [f"{design.actuators.names[0]} (counts)"]


def test_a_long_run_is_thinned_but_keeps_its_peaks():
    run = todkit.trajectory(diagonal(1, scenario={"duration": 50_003.5}, sensors={"noise": 2}))
    shown = drawn(run.plot())["Readings y"].lines[0].get_ydata()
    assert len(shown) < len(run.y) / 40
    assert (shown.min(), shown.max()) == (run.y.min(), run.y.max())


@pytest.mark.parametrize("scenario", [{"start": 0}, {"duration": 0.5}])
def test_a_run_at_rest_or_of_one_sample_plots(scenario):
    run = todkit.trajectory(diagonal(1, scenario=scenario))
    assert (
        len(drawn(run.plot())["Distance from the equilibrium, |x|"].lines[0].get_xdata())
        == run.samples
    )


def test_a_run_reads_as_a_summary_in_a_notebook():
    run = todkit.trajectory(diagonal(2))
    assert run.as_dict()["transmissions"] == run.sent.sum()
    assert f">{run.sent.sum()}<" in run._repr_html_()
    assert "array" not in repr(run)


def test_bars_are_the_means_and_a_diverging_rule_gets_none():
    design = todkit.load_example("reactor-low").replace(trigger={"upper": 5})
    own, baselines = todkit.simulate(design, runs=20), todkit.simulate_baselines(design, runs=20)
    assert baselines.norm_triggered.diverged
    axes = drawn(own.plot(baselines))["Transmissions"]
    assert [bar.get_width() for bar in axes.patches] == [own.transmissions, 0, 1600]
    assert words(axes.texts)[1:] == ["diverges", "1,600"]
    assert drawn(baselines.plot())["Cost"].patches[1].get_width() == baselines.periodic.cost


def test_a_vast_start_region_runs_off_the_plot_with_its_value():
    result = todkit.certify(diagonal(2, scenario={"start_box": [1, 0]}))
    (axes,) = drawn(result.plot()).values()
    assert result.start_region[0] > 1e50 > axes.get_xlim()[1] > 1
    assert words(axes.texts) == [f"to {result.start_region[0]} → "]


def test_there_is_no_plot_of_bounds_without_a_certificate():
    result = todkit.certify(diagonal(1, controller={"feedback": "positive"}))
    with pytest.raises(todkit.NotCertified, match="uncertifiable"):
        result.plot()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("ends", [(0.3, 0.5), (0.3, None), (None, 0.5), (None, None)])
def test_a_limit_shows_the_ends_that_it_has(ends):
    (axes,) = drawn(Limit(*ends, None, "").plot()).values()
    assert [line.get_xdata()[0] for line in axes.lines] == [end for end in ends if end]


def test_a_run_in_the_loop_shows_its_bytes_beside_periodic_sending():
    result = todkit.run_hil(diagonal(1), samples=30)
    (axes,) = drawn(result.plot()).values()
    total, *kinds, periodic = [bar.get_width() for bar in axes.patches]
    assert (total, periodic) == (sum(kinds), result.periodic_bytes)
    assert kinds == list(result.wire_bytes.values())


def test_matplotlib_loads_only_when_something_is_plotted():
    code = (
        "import sys, todkit; todkit.certify, todkit.limit, todkit.simulate_baselines;"
        "todkit.trajectory(todkit.load_example('tanks')); print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
