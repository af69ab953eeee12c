from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from funfer import Posterior
from funfer.runtime.results.plots import picture
from funfer.runtime.schema import Index


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def panel(make, summary, **more):
    return Posterior(make.report({"x": summary}, **more)).x.plot().axes[0]


def texts(report):
    svg = ElementTree.fromstring(picture(list(report.results()), "svg"))
    return {element.text for element in svg.iter("{http://www.w3.org/2000/svg}text")}


def test_every_kind_of_result_has_a_panel(report, make):
    report.answer.summaries |= {
        "none": make.real([], [], [[0, 0]]),
        "known": make.real(3, 0),
        "mixed": make.real(3, 1, family="Mixture"),
        "pole": make.real(0.001, 0.0005, family="Beta"),
    }
    titles = set(report.answer.summaries) - {"none"}
    assert titles | {"none (empty)", "exactly 3", "of a Gaussian with this mean and sd"} <= texts(report)


def test_labels_stay_text(make):
    labels = ("$5 and $6", r"$\frac{", r"\$", "<b>&", "Curaçao")
    assert set(labels) <= texts(make.report({"x": make.by_team(range(5), [1] * 5)}, teams=labels))


def test_a_long_array_shows_its_ends_in_rank(make):
    means = np.random.default_rng(0).permutation(100)
    axes = panel(make, make.by_team(means, [1] * 100), teams=[f"t{mean}" for mean in means])
    ranked = [*range(99, 84, -1), *range(14, -1, -1)]
    assert [label.get_text() for label in axes.get_yticklabels()] == [f"t{mean}" for mean in ranked]
    assert axes.lines[0].get_xdata().tolist() == ranked
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx(stats.norm(99).interval(0.95))


def test_a_density_is_the_family_s(make):
    truth = stats.gamma(2.5, scale=3)
    x, density = panel(make, make.real(truth.mean(), truth.var(), family="Gamma")).lines[0].get_data()
    assert density == pytest.approx(truth.pdf(x), rel=1e-3)


def test_a_mixture_is_only_an_interval(make):
    [line] = panel(make, make.real(3, 4, family="Mixture")).collections[0].get_segments()
    assert line[:, 0] == pytest.approx(stats.norm(3, 2).interval(0.95))


def test_only_an_ordered_smooth_array_is_a_band(make):
    noise = np.random.default_rng(0).normal(size=50)
    assert "band" not in panel(make, make.real(noise, [1] * 50, [[0, 50]])).get_xlabel()
    years = [str(year) for year in range(2049, 1999, -1)]
    x, y = panel(make, make.by_team(noise.cumsum(), [1] * 50), teams=years).lines[0].get_data()
    assert (x.tolist(), y.tolist()) == (list(range(2000, 2050)), noise.cumsum()[::-1].tolist())


def test_each_label_has_its_band_when_time_is_the_outer_axis(make):
    means = np.outer(range(10), [-1, 1])
    summary = make.real(means.ravel(), [1] * 20, [[0, 10], range(0, 21, 2)], (None, Index("Team")))
    axes = panel(make, summary, teams=("_down", "up"))
    assert [text.get_text().strip() for text in axes.get_legend().texts] == ["up", "_down"]
    assert axes.lines[0].get_ydata().tolist() == list(range(10))


def test_results_can_be_chosen(report):
    assert [axes.get_title("left") for axes in Posterior(report).plot("skill", "sick").axes] == ["skill", "sick"]
