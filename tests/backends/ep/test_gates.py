"""Gates and discrete variables on models too large for the reference, against enumeration and quadrature."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import funfer

FLIP = "let flip p = sample (Bernoulli(p))\nlet normal m v = sample (Gaussian(m, v))\n"


def infer(text, gaussians="auto", **data):
    return funfer.compile(FLIP + text, engine="ep").infer(options=funfer.Options(gaussians=gaussians), **data)


def on_grid(grid, log_density):
    """The mean, the sd and the log mass."""
    weights = special.softmax(log_density)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), special.logsumexp(log_density) + np.log(grid[1] - grid[0])


def assert_near(marginal, log_evidence, truth, sds):
    mean, sd, log_mass = truth
    assert abs(marginal.mean - mean) < sds * sd
    assert marginal.sd == pytest.approx(sd, rel=sds)
    assert log_evidence == pytest.approx(log_mass, abs=sds)


@pytest.mark.parametrize("gaussians", ["joint", "factorised"])
def test_clutter(gaussians):
    rng = np.random.default_rng(1)
    ys = np.where(rng.random(200) < 0.4, rng.normal(0, np.sqrt(10), 200), rng.normal(2, 1, 200))
    text = """data ys : real[]
let x = normal 0.0 100.0
for y in ys do observe (y = (if flip 0.4 then normal 0.0 10.0 else normal x 1.0))
x"""
    posterior, grid = infer(text, gaussians, ys=ys), np.linspace(0, 4, 801)
    rows = 0.4 * stats.norm.pdf(ys, 0, np.sqrt(10)) + 0.6 * stats.norm.pdf(ys, grid[:, None])
    truth = on_grid(grid, stats.norm.logpdf(grid, 0, 10) + np.log(rows).sum(axis=1))
    assert_near(posterior["x"], posterior.log_evidence, truth, 0.01)


def test_both_cases_use_one_beta():
    text = """let share = sample (Beta(1.0, 1.0))
for i in 1 .. 400 do
    let truth = flip share
    observe ((i <= 170) = (if flip 0.75 then truth else not truth))
share"""
    posterior, grid = infer(text), np.linspace(0, 1, 2001)
    yes = 0.25 + 0.5 * grid
    assert_near(
        posterior["share"], posterior.log_evidence, on_grid(grid, 170 * np.log(yes) + 230 * np.log1p(-yes)), 0.1
    )


def test_a_link_takes_a_message_of_negative_precision():
    text = """let x = normal 0.0 1.0
let y = normal x 1.0
if flip 0.5 then observe (2.5 = normal y 0.5) else observe (-2.0 = normal y 0.5)
x, y"""
    posterior, grid = infer(text, "factorised"), np.linspace(-9, 9, 901)
    likelihood = 0.5 * stats.norm.pdf([[2.5], [-2.0]], grid, np.sqrt(1.5)).sum(axis=0)
    assert_near(
        posterior["x"], posterior.log_evidence, on_grid(grid, stats.norm.logpdf(grid) + np.log(likelihood)), 1e-6
    )


def test_the_larger_of_two_in_every_row():
    ys = 1.0 + np.random.default_rng(2).normal(size=(60, 2)).max(axis=1)
    text = """data ys : real[]
let x = normal 0.0 4.0
for y in ys do observe (y = max (normal x 1.0) (normal x 1.0))
x"""
    posterior, grid = infer(text, ys=ys), np.linspace(0, 2, 801)
    miss = ys - grid[:, None]
    rows = np.log(2) + stats.norm.logpdf(miss) + stats.norm.logcdf(miss)
    truth = on_grid(grid, stats.norm.logpdf(grid, 0, 2) + rows.sum(axis=1))
    assert_near(posterior["x"], posterior.log_evidence, truth, 0.02)


def test_each_of_many_items_has_its_own_choice_of_model():
    wins = np.random.default_rng(3).integers(0, 21, 300)
    text = """data wins : int[]
[| for w in wins ->
    let biased = flip 0.3
    let p = if biased then sample (Beta(1.0, 1.0)) else 0.5
    for i in 1 .. 20 do observe ((i <= w) = flip p)
    { biased = biased; p = p } |]"""
    posterior, odds = infer(text, wins=wins), 0.3 * special.beta(wins + 1, 21 - wins)
    probability = odds / (odds + 0.7 * 0.5**20)
    np.testing.assert_allclose(posterior["value.biased"].mean, probability, rtol=1e-9)
    np.testing.assert_allclose(
        posterior["value.p"].mean, probability * (wins + 1) / 22 + (1 - probability) / 2, rtol=1e-9
    )
    assert posterior.log_evidence == pytest.approx(np.log(odds / probability).sum(), rel=1e-11)


def regression_data(rows, weights):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(rows, len(weights)))
    return x, x @ weights + rng.normal(size=rows)


def linear_evidence(x, y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + x @ x.T).logpdf(y)


def test_a_gate_around_two_regressions():
    x, y = regression_data(150, [1.0, 0.2])
    x[:, 0] += 30
    text = """data x : real[][]
data y : real[]
let rich = flip 0.5
let a, b = normal 0.0 1.0, normal 0.0 1.0
if rich then for (r, v) in Array.zip x y do observe (v = normal (a * r.[0] + b * r.[1]) 1.0)
else for (r, v) in Array.zip x y do observe (v = normal (a * r.[0]) 1.0)
rich"""
    posterior, logs = infer(text, x=x, y=y), np.log(0.5) + np.array([linear_evidence(x[:, :k], y) for k in (2, 1)])
    assert posterior["rich"].mean == pytest.approx(special.softmax(logs)[0], rel=1e-6)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(logs), abs=1e-6)


@pytest.mark.parametrize(("width", "within"), [(6, 1e-5), (13, 0.03)])
def test_spike_and_slab(width, within):
    x, y = regression_data(40, np.resize([1.0, 0.0, 0.0, -0.4], width))
    text = """data x : real[][]
data y : real[]
let used = [| for _ in x.[0] -> flip 0.5 |]
let weights = [| for u in used -> if u then normal 0.0 1.0 else 0.0 |]
for (r, v) in Array.zip x y do observe (v = normal (dot weights r) 1.0)
used"""
    posterior, subsets = infer(text, x=x, y=y), np.array(list(itertools.product([0.0, 1.0], repeat=width)))
    precisions, shifts = np.eye(width) + subsets[:, None] * (x.T @ x) * subsets[:, :, None], subsets * (y @ x)
    fits = (shifts * np.linalg.solve(precisions, shifts[..., None])[..., 0]).sum(axis=1)
    probabilities = special.softmax(0.5 * (fits - np.linalg.slogdet(precisions)[1]))
    np.testing.assert_allclose(posterior["used"].mean, probabilities @ subsets, atol=within)


def test_a_sum_of_many_votes_is_a_chain():
    text = """let votes = [| for i in 0 .. 59 -> flip (0.2 + 0.01 * real i) |]
let total = Array.sum [| for yes in votes -> if yes then 1 else 0 |]
observe (total > 40)
total"""
    posterior, distribution = infer(text), stats.poisson_binom(0.2 + 0.01 * np.arange(60))
    assert posterior.log_evidence == pytest.approx(np.log(distribution.pmf(np.arange(41, 61)).sum()), rel=1e-9)
    assert posterior["total"].probs[0] == pytest.approx(distribution.pmf(41) / np.exp(posterior.log_evidence), rel=1e-9)


def test_a_count_is_listed_as_far_as_the_data_needs():
    posterior = infer("let n = sample (Poisson(2.0))\nobserve (90.0 = normal (real n) 1.0)\nn")
    counts = np.arange(300.0)
    truth = on_grid(counts, stats.poisson.logpmf(counts, 2) + stats.norm.logpdf(90, counts))
    assert_near(posterior["n"], posterior.log_evidence, truth, 1e-9)


def test_a_predicted_count_has_the_rate_s_uncertainty():
    text = (
        "let rate = sample (Gamma(3.0, 2.0))\nobserve (7 = sample (Poisson(rate)))\nrate, sample (Poisson(4.0 * rate))"
    )
    posterior, distribution = infer(text), stats.nbinom(10, 1.5 / 5.5)
    assert (posterior["value2"].mean, posterior["value2"].variance) == pytest.approx(distribution.stats(), rel=1e-9)
    assert (posterior["rate"].family, posterior["rate"].mean) == ("Gamma", pytest.approx(10 / 1.5, rel=1e-9))


def test_loops_too_wide_to_sum_out_are_said_to_be():
    text = """let spins = Array.init 40 (fun _ -> flip 0.6)
for i in 0 .. 39 do
    for j in 0 .. i - 1 do observe (flip (if spins.[i] = spins.[j] then 0.505 else 0.495))
spins"""
    with pytest.warns(UserWarning, match="too many loops"):
        posterior, up = infer(text), np.arange(41)
    unlike = up * (40 - up)
    logs = stats.binom.logpmf(up, 40, 0.6) + unlike * np.log(0.495) + (780 - unlike) * np.log(0.505)
    assert posterior["spins"].mean[0] == pytest.approx(special.softmax(logs) @ up / 40, abs=0.005)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.05)


@pytest.mark.parametrize(("possible", "probability", "evidence"), [(0.2, 1.0, 0.2), (0.0, 0.0, stats.norm.pdf(1.0))])
def test_an_atom_outweighs_a_density_if_it_is_possible(possible, probability, evidence):
    text = "data p : real\nlet top = flip p\nlet x = if top then 1.0 else normal 0.0 1.0\nobserve (x = 1.0)\ntop, x"
    posterior = infer(text, p=possible)
    assert (posterior["top"].mean, posterior["x"].mean) == pytest.approx((probability, 1.0))
    assert posterior.log_evidence == pytest.approx(np.log(evidence), abs=1e-6)


def test_what_is_said_of_one_form_is_gathered_across_branches():
    text = """let x = normal 0.0 1.0
observe (x > -1.0)
let band = if x < 0.0 then 0 elif x < 1.0 then 1 else 2
band"""
    masses = np.diff(stats.norm.cdf([-1.0, 0.0, 1.0, np.inf]))
    np.testing.assert_allclose(infer(text)["band"].probs, masses / masses.sum(), rtol=1e-9)


def test_a_position_is_an_error_only_in_a_possible_case():
    model = funfer.compile(
        "data most : int\nlet k = sample (DiscreteUniform(5))\nobserve (k <= most)\n[| 1.0; 2.0; 6.0 |].[k]",
        engine="ep",
    )
    assert model.infer(most=2)["value"].mean == pytest.approx(3.0)
    with pytest.raises(funfer.FunferError, match=r"(?s):4:.*position 3 is outside an array of 3 items"):
        model.infer(most=3)


def test_impossible_observations_point_at_the_first_that_leaves_no_run():
    text = "let a, b = flip 0.5, flip 0.5\nobserve (a || b)\nobserve (not a)\nobserve (a = b)\nobserve b\na"
    with pytest.raises(funfer.InferenceError, match=r"(?s):6:.*probability zero"):
        infer(text)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("for _ in 0 .. sample (Poisson(2.0)) do observe (flip 0.5)\n1", "a loop of random length"),
        (
            "observe (sample (DiscreteUniform(100000)) + sample (DiscreteUniform(100000)) > 5)",
            "more than 16,777,216 cases",
        ),
        ("Array.sum [| for x in [| [| 1 |]; [| 1; 2 |] |].[sample (DiscreteUniform(2))] -> x |]", "length is random"),
        ("1.0 / sample (Gamma(1.5, 1.0))", "no finite variance"),
    ],
)
def test_refusals(text, says):
    with pytest.raises(funfer.InferenceError, match=rf"(?s):3:.*{says}"):
        infer(text)
