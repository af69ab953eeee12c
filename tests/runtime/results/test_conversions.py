import csv
import io
import pickle
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

from funfer import InferenceError, Posterior
from funfer.runtime.results.as_csv import as_csv


@pytest.fixture
def posterior(report):
    def sampler(count, generator):
        """Every draw of a number is its mean, and of anything else the last value."""
        flat = {
            name: [len(one.values) - 1] * len(one.probs) if one.mean is None else one.mean
            for name, one in report.answer.summaries.items()
        }
        return {name: np.tile(row, (count, 1)) for name, row in (flat | {"sick": [True]}).items()}

    report.answer.sampler = sampler
    return Posterior(report)


def test_draws_have_their_results_axes_and_labels(posterior):
    draws = posterior.sample(5)
    assert list(draws) == list(posterior)
    assert draws["edge"].tolist() == [0.5] * 5
    assert draws["form"].tolist() == [[[1, 2], [3, 4]]] * 5
    assert [part.tolist() for part in draws["ragged"]] == [[[1]] * 5, [[]] * 5, [[2, 3]] * 5]
    assert draws["states"].tolist() == [["High", "High"]] * 5


@pytest.mark.parametrize(("count", "error"), [(0, ValueError), (2.5, TypeError), (10**9, InferenceError)])
def test_a_wrong_number_of_draws_is_refused(posterior, count, error):
    with pytest.raises(error, match="draws"):
        posterior.sample(count)


@pytest.fixture
def arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    return arviz


def test_arviz_gets_labels_as_coordinates(posterior, arviz):
    draws = posterior.to_arviz(7).posterior
    assert draws["form"].dims == ("chain", "draw", "Team", "Level")
    assert draws["form"].sel(Team="Foxes", Level="Low").values.tolist() == [[3] * 7]
    assert draws["ragged"].sel(ragged_item="2, 1").mean() == 3
    assert (draws["level"].attrs["values"], draws["level"].mean(), draws["sick"].sum()) == (["Low", "High"], 1, 7)
    assert arviz.summary(draws, kind="stats").loc["skill[Foxes]", "mean"] == -2


def test_arviz_s_own_names_are_avoided(make, arviz):
    team = make.by_team([1, 2], [1, 1])
    square = make.real([1, 2, 3, 4], [1] * 4, [[0, 2], [0, 2, 4]], team.axes * 2)
    summaries = {"draw": make.real(9, 1), "a/b": square}
    report = make.report(summaries, sampler=lambda n, _: {k: np.tile(s.mean, (n, 1)) for k, s in summaries.items()})
    draws = Posterior(report).to_arviz(3).posterior
    assert draws["draw_"].mean() == 9
    assert draws["a∕b"].sel(Team="Foxes", index2="Otters").mean() == 3


def test_the_pandas_table_is_the_csv_result(posterior, report):
    frame = posterior.to_pandas()
    cells = [["" if cell != cell else str(cell) for cell in row] for row in frame.to_numpy().tolist()]
    assert [list(frame), *cells] == list(csv.reader(io.StringIO(as_csv(report))))


def test_a_marginal_s_table_is_indexed_by_its_labels(posterior, make):
    assert posterior.skill.to_pandas().loc["Otters"].tolist() == pytest.approx([1, 2, *stats.norm(1, 2).interval(0.95)])
    assert posterior.form.to_pandas()["mean"].unstack("Level").loc["Foxes", "Low"] == 3
    assert posterior.states.to_pandas().loc[1, "High"] == 0.4
    assert posterior.edge.to_pandas().loc["edge", "sd"] == 0.1
    empty = Posterior(make.report({"skill": make.by_team([], [])}, teams=()))
    assert empty.skill.to_pandas().shape == (0, 4)
    assert list(empty.to_pandas()) == ["name", "index1", "mean", "sd", "lower95", "upper95"]


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("Gaussian", stats.norm([3, -1], 2)),
        ("Gamma", stats.gamma([1.5, 30], scale=4)),
        ("InverseGamma", stats.invgamma([2.5, 30], scale=4)),
        ("Beta", stats.beta([0.5, 9], 7)),
        ("Dirichlet", stats.beta([2, 7], [7, 2])),
    ],
)
def test_scipy_and_intervals_get_the_family(make, family, truth):
    x = Posterior(make.report({"x": make.real(truth.mean(), truth.var(), [[0, 2]], family=family)})).x
    assert x.to_scipy().pdf(0.4) == pytest.approx(truth.pdf(0.4), rel=1e-9, abs=0)
    assert x[1].to_scipy().ppf(0.3) == pytest.approx(truth.ppf(0.3)[1], rel=1e-9)
    assert np.array(x.interval(0.9)) == pytest.approx(np.array(truth.interval(0.9)), rel=1e-9)


def test_scipy_gets_discrete_and_known_values(posterior, make):
    assert posterior.sick.to_scipy().pmf(1) == pytest.approx(0.25)
    assert posterior.count.to_scipy().cdf(1) == pytest.approx(0.99)
    assert posterior.level.to_scipy().pmf(1) == 0.75
    known = Posterior(make.report({"x": make.real([2.5, 0], [0, 1], [[0, 2]])})).x
    assert known[0].to_scipy().ppf(0.3) == known.to_scipy().ppf(0.3)[0] == 2.5


def test_scipy_gets_no_guess(posterior, make):
    with pytest.raises(ValueError, match="only the mean and variance"):
        Posterior(make.report({"x": make.real(0, 1, family="Mixture")})).x.to_scipy()
    with pytest.raises(ValueError, match=r"as in `ragged\[0\]\[0\]`"):
        posterior.ragged.to_scipy()


def test_an_engine_s_own_quantiles_are_followed(make):
    scales = np.array([1.0, 3.0])

    def quantile(levels, places):
        return stats.expon.ppf(levels[:, np.newaxis], scale=scales[places])

    x = Posterior(make.report({"x": make.real(scales, scales**2, [[0, 2]], family="Grid", quantile=quantile)})).x
    truth, frozen = stats.expon(scale=3), x[1].to_scipy()
    assert x[1].interval(0.9) == pytest.approx(truth.interval(0.9))
    assert frozen.cdf([-1, 0.5, 7]) == pytest.approx(truth.cdf([-1, 0.5, 7]))
    assert frozen.pdf(2) == pytest.approx(truth.pdf(2), rel=1e-3)
    assert (frozen.mean(), frozen.std()) == (3, 3)
    assert "~" not in repr(x)


def test_html_keeps_labels_as_text(make):
    label, texts, parser = "<img src=x> & $a$", [], HTMLParser()
    posterior = Posterior(make.report({"skill": make.by_team([1], [1])}, teams=(label,), warnings=("<b>",)))
    parser.handle_data = texts.append
    parser.feed(posterior._repr_html_())
    assert {f"skill[{label}]", "-0.96 to 2.96", "warning: <b>"} <= set(texts)
    assert "<img" not in posterior.skill._repr_html_()


@pytest.mark.parametrize(("method", "library"), [("plot", "matplotlib"), ("to_arviz", "arviz")])
def test_a_missing_library_is_named(posterior, monkeypatch, method, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"`pip install {library}`"):
        getattr(posterior, method)()


def test_marginals_travel_to_other_processes(posterior):
    copy = pickle.loads(pickle.dumps(posterior))
    assert copy.skill["Foxes"].mean == -2
    with pytest.raises(InferenceError, match="copy"):
        copy.sample(1)
