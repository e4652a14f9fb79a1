"""The reactor's figures: the paper's own, and those of an independent floating-point model."""

import pytest

import todkit
from todkit.certifier.certify import certified
from todkit.runtime.rounding.flashed import round_design


def provable(design, method="auto"):
    """One step of `limit`, which is much quicker than the whole search."""
    return certified(round_design(design), polish=False, method=method) is not None


def with_upper(name, upper):
    return todkit.load_example(name).replace(trigger={"upper": upper})


def test_limit_finds_the_papers_figure_and_a_witness_above_it():
    found = todkit.limit(todkit.load_example("reactor-high"), method="paper")
    assert 0.648 <= found.upper <= 0.650
    assert 0.67 < found.uncertifiable_at < 0.68


@pytest.mark.parametrize(
    ("name", "method", "published"),
    [
        ("reactor-low", "paper", 0.214),
        ("reactor-scheduled", "paper", 0.351),
        ("reactor-switching", "paper", 0.280),
        ("reactor-high", "diagonal", 0.589),
        ("reactor-scheduled", "diagonal", 0.341),
        ("reactor-switching", "diagonal", 0.276),
        ("pendulum", "paper", 0.088),
    ],
)
def test_each_method_ends_where_it_should(name, method, published):
    assert provable(with_upper(name, published), method)
    assert not provable(with_upper(name, published + 0.002), method)


@pytest.mark.parametrize(
    ("name", "decay_rate", "l2_gain"),
    [
        ("reactor-low", 0.9993, 5.583),
        ("reactor-high", 0.9620, 1.623),
        ("reactor-scheduled", 0.9922, 8.812),
        ("reactor-switching", 0.9955, 13.01),
    ],
)
def test_the_papers_theorems_give_its_figures_and_auto_is_no_worse(name, decay_rate, l2_gain):
    design = todkit.load_example(name)
    paper, auto = todkit.certify(design, method="paper"), todkit.certify(design)
    assert paper.decay_rate == pytest.approx(decay_rate, abs=5e-4)
    assert paper.l2_gain == pytest.approx(l2_gain, rel=0.01)
    assert 1 - auto.decay_rate >= 0.99 * (1 - paper.decay_rate)
    assert auto.l2_gain <= 1.01 * paper.l2_gain
    assert auto.ultimate_bound <= 1.02 * paper.ultimate_bound


@pytest.mark.parametrize(
    ("name", "upper"),
    [
        ("reactor-high", 0.665),
        ("reactor-scheduled", 0.45),
        ("reactor-switching", 0.45),
        ("reactor-pi", 0.744),
    ],
)
def test_auto_goes_past_the_paper(name, upper, tmp_path):
    assert todkit.certify(with_upper(name, upper), tmp_path).status == "certified"
    assert todkit.verify(tmp_path).status == "certified"


@pytest.mark.parametrize(
    ("name", "upper"),
    [
        ("reactor-low", 0.216),
        ("reactor-high", 0.68),
        ("reactor-scheduled", 0.67),
        ("reactor-switching", 0.66),
        ("two-state", 0.2525),
        ("reactor-pi", 0.8),
        ("quadrotor", 0.4634),
    ],
)
def test_a_destabilising_threshold_gets_a_witness(name, upper, tmp_path):
    result = todkit.certify(with_upper(name, upper), tmp_path)
    assert result.status == todkit.verify(tmp_path).status == "uncertifiable"
    assert "does not show that the real loop diverges" in result.reason
    assert [file.name for file in tmp_path.iterdir()] == ["certificate.json"]


def test_the_quadrotor_is_proven_near_its_limit():
    assert provable(with_upper("quadrotor", 0.314))
