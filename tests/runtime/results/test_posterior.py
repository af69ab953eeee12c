import copy
import math
import warnings

import numpy as np
import pytest
from scipy import stats

from funfer import ConvergenceWarning, InferenceError, Posterior
from funfer.runtime.posterior import deliver


@pytest.fixture
def posterior(report):
    return Posterior(report)


def test_a_single_value_gives_floats(posterior):
    edge = posterior["edge"]
    assert (edge.family, edge.mean, edge.variance, edge.sd, edge.labels) == ("Gaussian", 0.5, 0.01, 0.1, ())
    assert type(edge.mean) is float
    assert posterior.edge is edge
    assert repr(edge) == "<edge: Gaussian, mean 0.500, sd 0.100>"
    assert repr(posterior.sick) == "<sick: Bernoulli, probability 0.250>"
    with pytest.raises(TypeError, match="not an array"):
        edge[0]


def test_the_run_is_described(posterior):
    assert (posterior.engine, posterior.exact, posterior.converged) == ("ep", False, True)
    assert (posterior.sweeps, posterior.log_evidence, posterior.warnings) == (7, -12.5, ())
    assert posterior.effective_samples is None
    assert list(posterior) == ["edge", "skill", "form", "ragged", "sick", "count", "level", "states"]
    assert "skill" in dir(posterior)
    assert "skill[Foxes]" in repr(posterior)


def test_items_are_picked_by_label_or_position(posterior):
    skill = posterior.skill
    assert skill.labels == (("Otters", "Foxes"),)
    assert skill.sd.tolist() == [2.0, 0.5]
    assert skill["Foxes"].mean == skill[1].mean == skill[-1].mean == skill[np.int64(1)].mean == -2.0
    assert {team: one.mean for team, one in skill.items()} == {"Otters": 1.0, "Foxes": -2.0}
    assert "Foxes" in skill
    assert "Voles" not in skill
    assert posterior.form.mean.tolist() == [[1, 2], [3, 4]]
    assert posterior.form["Foxes"]["Low"].mean == posterior.form["Foxes", "Low"].mean == 3
    assert posterior.form["Foxes"].labels == (("Low", "High"),)


def test_a_jagged_result_gives_lists_of_arrays(posterior):
    assert [row.tolist() for row in posterior.ragged.sd] == [[1], [], [2, 3]]
    assert posterior.ragged[2].mean.tolist() == [2, 3]
    assert posterior.ragged[2][1].variance == 9


def test_discrete_results_have_values_and_probs(posterior):
    assert posterior.level.values == ("Low", "High")
    assert posterior.level.probs.tolist() == [0.25, 0.75]
    assert posterior.states.probs.shape == (2, 2)
    assert posterior.states[1].probs.tolist() == [0.6, 0.4]
    with pytest.raises(AttributeError, match="`values` and `probs`"):
        posterior.level.interval()
    assert not hasattr(posterior.edge, "probs")


def test_parameters_follow_their_items(make):
    rates = make.real([1, 2], [1, 1], [[0, 2]], family="Gamma", parameters={"shape": np.array([1.0, 4.0])})
    assert Posterior(make.report({"rates": rates})).rates[1].parameters == {"shape": 4.0}


def test_wrong_names_get_hints(posterior, make):
    with pytest.raises(KeyError, match="did you mean `skill`"):
        posterior["skil"]
    with pytest.raises(AttributeError, match="the results are `edge`"):
        _ = posterior.zzz
    with pytest.raises(KeyError, match="did you mean `Otters`"):
        posterior.skill["otter"]
    with pytest.raises(TypeError, match="label or a position"):
        posterior.skill[0.5]
    years = Posterior(make.report({"level": make.by_team([1, 2], [1, 1])}, teams=("2019", "2020")))
    with pytest.raises(IndexError, match=r'write \["2019"\]'):
        years.level[2019]


def test_dotted_names_nest(make):
    names = ["rows.slope", "rows.fit.error", "keys.1", "keys.2", "engine"]
    posterior = Posterior(make.report({name: make.real(mean, 1) for mean, name in enumerate(names)}))
    assert posterior["rows.slope"].mean == posterior.rows.slope.mean == posterior["rows"]["slope"].mean == 0
    assert posterior.rows.fit.error.mean == 1
    assert list(posterior.rows) == ["slope", "fit.error"]
    assert posterior.keys[2].mean == posterior["keys.2"].mean == 3
    assert (posterior.engine, posterior["engine"].mean) == ("ep", 4)
    assert "rows" in posterior
    assert "row" not in posterior


def test_a_posterior_cannot_be_changed_through_its_arrays_but_can_be_copied(posterior):
    with pytest.raises(ValueError, match="read-only"):
        posterior.skill.mean[0] = 9
    assert copy.deepcopy(posterior).skill["Otters"].mean == 1


@pytest.mark.parametrize(
    ("family", "truth"),
    [("Gaussian", stats.norm(3, 2)), ("Gamma", stats.gamma(1.5, scale=4)), ("Beta", stats.beta(0.5, 7))],
)
def test_intervals_follow_the_family(make, family, truth):
    x = Posterior(make.report({"x": make.real(truth.mean(), truth.var(), family=family)})).x
    assert x.interval(0.9) == pytest.approx(truth.interval(0.9), rel=1e-9)
    point = Posterior(make.report({"x": make.real(0.25, 0, family=family)})).x
    assert point.interval() == (0.25, 0.25)


def test_intervals_of_discrete_results_end_on_values(posterior, make):
    truth = stats.binom(20, 0.3)
    values = tuple(range(20, -1, -1))
    count = Posterior(make.report({"count": make.whole(values, truth.pmf(values))})).count
    assert count.interval(0.9) == truth.interval(0.9)
    assert posterior.sick.interval(0.95) == (0, 1)
    assert posterior.sick.interval(0.4) == (0, 0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        posterior.edge.interval(95)


@pytest.mark.parametrize(("mean", "variance"), [(math.nan, 1), (0, math.nan), (0, -1)])
def test_a_broken_number_is_never_shown(make, mean, variance):
    with pytest.raises(InferenceError, match="no number for `x`"):
        Posterior(make.report({"x": make.real(mean, variance)}))["x"]


def test_broken_evidence_is_refused(make):
    with pytest.raises(InferenceError, match="evidence"):
        make.report({}, log_evidence=math.nan)


def test_only_a_run_that_did_not_converge_warns_of_convergence(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        deliver(make.report({}))
        deliver(make.report({}, warnings=("a remark",)))
        deliver(make.report({}, converged=False, warnings=("it oscillates",)))
    assert [warning.category for warning in caught] == [UserWarning, ConvergenceWarning]
    assert str(caught[1].message) == "ep did not converge in 7 sweeps, so the answer may be far off; it oscillates"
