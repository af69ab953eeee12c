"""Draws and intervals have the shapes of the true marginals, and agree with the table."""

import functools
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import funfer
from funfer.runtime.ep.driver import Driver

compiled = functools.cache(functools.partial(funfer.compile, engine="ep"))
LEVELS = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
MANY_DRAWS = funfer.Options(samples=2**17)
STANDARD = "sample (Gaussian(0.0, 1.0))"
# It makes x an unknown, and says next to nothing of it.
BARELY_SEEN = "\nobserve (1.0 = sample (Gaussian(x, 1e8)))\nx"
CUT = "let x = sample (Gaussian(1.0, 4.0))\nobserve (x > 2.0)\n"
CUT_TRUTH = stats.truncnorm(0.5, np.inf, 1.0, 2.0)
slow = pytest.mark.slow


def assert_follows(marginal, draws, truth):
    np.testing.assert_allclose(truth.cdf(marginal.to_scipy().ppf(LEVELS)), LEVELS, atol=0.003)
    assert stats.kstest(draws, truth.cdf).statistic < 0.012
    lower, upper = truth.support()
    assert lower <= draws.min() and draws.max() <= upper
    assert draws.mean() == pytest.approx(marginal.mean, abs=0.025 * marginal.sd)
    assert draws.std() == pytest.approx(marginal.sd, rel=0.04)


@pytest.mark.parametrize(
    ("source", "truth"),
    [
        ("exp (sample (Gaussian(0.0, 0.25)))", stats.lognorm(0.5)),
        ("let x = sample (Gamma(shape = 0.7, scale = 2.0))" + BARELY_SEEN, stats.gamma(0.7, scale=2.0)),
        (CUT + "x", CUT_TRUTH),
        pytest.param(CUT + "0.0 - 2.0 * x", stats.truncnorm(-np.inf, -0.5, -2.0, 4.0), marks=slow),
        pytest.param(f"let x = {STANDARD}\nobserve (x < -40.0)\nx", stats.truncnorm(-np.inf, -40.0), marks=slow),
        pytest.param("exp (0.0 - sample (Gaussian(0.0, 0.25)))", stats.lognorm(0.5), marks=slow),
        pytest.param("let x = sample (Beta(0.5, 3.0))" + BARELY_SEEN, stats.beta(0.5, 3.0), marks=slow),
        pytest.param("let x = sample (Uniform(2.0, 5.0))" + BARELY_SEEN, stats.uniform(2.0, 3.0), marks=slow),
        pytest.param(f"let x = {STANDARD}\nx * x", stats.chi2(1), marks=slow),
        pytest.param(
            "let r = sample (Gamma(shape = 50.0, rate = 50.0))\nlet x = sample (Gamma(shape = 2.0, rate = r))"
            + BARELY_SEEN,
            stats.betaprime(2.0, 50.0, scale=50.0),
            marks=slow,
        ),
    ],
)
def test_a_marginal_has_its_true_shape(source, truth):
    posterior = compiled(source).infer()
    [name] = posterior
    assert_follows(posterior[name], posterior.sample(40_000, seed=0)[name], truth)


@pytest.mark.parametrize("gaussians", ["joint", pytest.param("factorised", marks=slow)])
def test_a_scale_has_the_quantiles_that_quadrature_gives(gaussians):
    source = (
        "data ys : real[]\nlet s = sample (HalfGaussian(sd = 1.0))\n"
        "for y in ys do observe (y = sample (Gaussian(0.0, sd = s)))\ns"
    )
    for ys in ([0.3, -0.1], np.linspace(-1.0, 1.0, 40)):
        posterior = compiled(source).infer(ys=ys, options=funfer.Options(gaussians=gaussians))
        s = np.linspace(1e-3, 8.0, 8000)
        density = stats.halfnorm.pdf(s) * stats.norm.pdf(np.array(ys)[:, None], 0.0, s).prod(axis=0)
        cdf = integrate.cumulative_trapezoid(density, s, initial=0.0)
        ends = np.interp([0.025, 0.975], cdf / cdf[-1], s)
        np.testing.assert_allclose(posterior.s.interval(0.95), ends, rtol=0.005)
        draws = posterior.sample(40_000, seed=0)["s"]
        np.testing.assert_allclose((draws.mean(), draws.std()), (posterior.s.mean, posterior.s.sd), rtol=0.02)


@slow
def test_what_depends_on_a_bounded_variable_follows_it():
    posterior = compiled(CUT + "let y = sample (Gaussian(x, 0.01))\nlet l = log x\nlet e = x > 3.0\nx, y, l, e").infer(
        options=MANY_DRAWS
    )
    draws = posterior.sample(40_000, seed=0)
    assert (draws["y"] - draws["x"]).std() == pytest.approx(0.1, rel=0.02)
    np.testing.assert_allclose(draws["l"], np.log(draws["x"]))
    assert (draws["e"] == (draws["x"] > 3.0)).all()
    assert posterior.l.mean == pytest.approx(CUT_TRUTH.expect(np.log), rel=1e-3)


def test_draws_keep_an_observed_order():
    source = f"let x = [| for i in 0 .. 2 -> {STANDARD} |]\nobserve (x.[0] < x.[1])\nobserve (x.[1] < x.[2])\nx"
    posterior = compiled(source).infer()
    draws = posterior.sample(40_000, seed=0)["x"]
    assert (np.diff(draws) >= 0.0).all()
    truth = np.sort(np.random.default_rng(0).standard_normal((200_000, 3)))
    np.testing.assert_allclose(np.quantile(draws, LEVELS, axis=0), np.quantile(truth, LEVELS, axis=0), atol=0.07)


@slow
def test_draws_stay_within_more_bounds_than_variables():
    source = (
        f"let a = {STANDARD}\nlet b = {STANDARD}\nobserve (a > 0.0)\nobserve (b > 0.0)\nobserve (a + b < 1.0)\na, b"
    )
    posterior = compiled(source).infer()
    a, b = posterior.sample(40_000, seed=0).values()
    assert min(a.min(), b.min()) >= 0.0 and (a + b).max() <= 1.0
    # EP's own sd is 5% too large here, so the draws are compared with the truth.
    pairs = np.abs(np.random.default_rng(0).standard_normal((2, 200_000)))
    truth = pairs[0, pairs.sum(axis=0) < 1.0]
    np.testing.assert_allclose((a.mean(), a.std()), (truth.mean(), truth.std()), atol=0.1 * truth.std())


@slow
def test_a_function_of_two_correlated_inputs():
    source = f"let a = {STANDARD}\nlet b = sample (Gaussian(a, 1.0))\nexp a + exp b"
    a, noise = np.random.default_rng(0).standard_normal((2, 10**6))
    ends = np.quantile(np.exp(a) + np.exp(a + noise), [0.05, 0.95])
    np.testing.assert_allclose(compiled(source).infer().value.interval(0.9), ends, rtol=0.02)


@pytest.mark.parametrize("count", [3, 300])
def test_the_table_and_the_draws_are_both_corrected_by_several_sites(count):
    source = (
        "data n : int\nlet x = sample (Gaussian(0.0, 100.0))\n"
        "for i in 1 .. n do observe (sample (Bernoulli(logit = x)))\nx"
    )
    x = np.linspace(-20.0, 80.0, 10_000)
    density = stats.norm.pdf(x, 0.0, 10.0) * stats.logistic.cdf(x) ** count
    mean = np.average(x, weights=density)
    truth = mean, np.sqrt(np.average((x - mean) ** 2, weights=density))
    posterior = compiled(source).infer(n=count)
    draws = posterior.sample(40_000, seed=0)["x"]
    np.testing.assert_allclose((posterior.x.mean, posterior.x.sd), truth, rtol=1e-3)
    np.testing.assert_allclose((draws.mean(), draws.std()), truth, rtol=0.02)


@slow
def test_draws_keep_a_bound_of_which_a_branch_says_more():
    source = f"let x = {STANDARD}\nobserve (x > 0.0)\nif sample (Bernoulli 0.5) then observe (x > 1.0)\nx"
    posterior = compiled(source).infer()
    draws = posterior.sample(40_000, seed=0)["x"]
    assert draws.min() >= 0.0
    np.testing.assert_allclose((draws.mean(), draws.std()), (posterior.x.mean, posterior.x.sd), rtol=0.02)


ARRAY = "data means : real[]\n[| for m in means -> exp (sample (Gaussian(m, 1.0))) |]"


def test_an_array_has_quantiles_in_scipy_and_after_pickling():
    means = np.array([0.0, 1.0, -3.0])
    truth, posterior = stats.lognorm(1.0, scale=np.exp(means)), compiled(ARRAY).infer(means=means)
    for marginal in (pickle.loads(pickle.dumps(posterior)).value, posterior.value):
        np.testing.assert_allclose(marginal.interval(0.9), truth.interval(0.9), rtol=1e-6)
        np.testing.assert_allclose(marginal[2].interval(0.9), np.array(truth.interval(0.9))[:, 2], rtol=1e-6)
        np.testing.assert_allclose(marginal.to_scipy().cdf(1.5), truth.cdf(1.5), rtol=1e-6)


def test_only_a_posterior_whose_memory_was_reused_fits_again_and_only_once(monkeypatch):
    model, fits, solve = compiled(ARRAY), [], Driver._solve
    monkeypatch.setattr(Driver, "_solve", lambda *arguments: fits.append(1) or solve(*arguments))
    used = model.infer(means=[0.0])
    used.sample(2)
    unused, latest = model.infer(means=[1.0]), model.infer(means=[2.0])
    for mean, posterior in enumerate((used, unused, latest)):
        np.testing.assert_allclose(np.ravel(posterior.value.interval(0.5)), np.exp(stats.norm(mean).interval(0.5)))
        assert np.log(posterior.sample(4000)["value"]).mean() == pytest.approx(mean, abs=0.06)
    assert len(fits) == 4


def test_an_interval_is_never_that_of_data_changed_since():
    model, means = compiled(ARRAY), np.zeros(1)
    posterior = model.infer(means=means)
    means += 5.0
    model.infer(means=means)
    try:
        np.testing.assert_allclose(np.ravel(posterior.value.interval(0.5)), np.exp(stats.norm.interval(0.5)))
        assert np.log(posterior.sample(4000)["value"]).mean() == pytest.approx(0.0, abs=0.06)
    except funfer.InferenceError as error:
        assert "has been changed" in str(error)


@slow
@pytest.mark.parametrize(
    ("engine", "value", "transform"), [("vmp", "{}", lambda x: x), ("ep", "exp ({})", np.exp)], ids=["vmp", "ep"]
)
def test_a_mixture_has_the_quantiles_of_a_mixture(engine, value, transform):
    cases = value.format("a - 3.0"), value.format("a + 3.0")
    source = f"let a = {STANDARD}\nif sample (Bernoulli 0.3) then {cases[0]} else {cases[1]}"

    def quantile(level):
        return optimize.brentq(lambda x: 0.3 * stats.norm.cdf(x + 3.0) + 0.7 * stats.norm.cdf(x - 3.0) - level, -9, 9)

    interval = funfer.compile(source, engine=engine).infer(options=MANY_DRAWS).value.interval(0.8)
    np.testing.assert_allclose(interval, transform(np.array([quantile(0.1), quantile(0.9)])), rtol=0.005)


def test_a_choice_between_numbers_has_those_as_the_ends_of_its_interval():
    assert compiled("if sample (Bernoulli 0.1) then 7.0 else 2.0").infer().value.interval(0.9) == (2.0, 7.0)
