"""Observations solved for their draws, against SciPy's distribution of what is observed."""

import numpy as np
import pytest
from scipy import special, stats

import funfer
from funfer.backends.refusal import NoRule
from funfer.runtime.errors import FunferError

M = 0.7
HEAD = "data ys : real[]\nlet m = sample (Gaussian(0.0, 1.0))\nlet draw () = sample (Gamma(2.5, 1.0))\n"
YS = np.array([0.55, 0.6, 0.85])
# A function of the draw x, and its inverse.
FUNCTIONS = {
    "m + log x / exp m": lambda y: np.exp((y - M) * np.exp(M)),
    "2.0 - x * m": lambda y: (2 - y) / M,
    "3.0 + x / (m - 2.0)": lambda y: (y - 3) * (M - 2),
    "exp (-x)": lambda y: -np.log(y),
    "sqrt x - m": lambda y: (y + M) ** 2,
    "logistic (x - m)": lambda y: special.logit(y) + M,
    "x ** (m - 2.0)": lambda y: y ** (1 / (M - 2)),
    "m / x": lambda y: M / y,
    "logistic m ** x": lambda y: np.log(y) / np.log(special.expit(M)),
}
slowly = [pytest.param(text, marks=[pytest.mark.slow] * bool(k)) for k, text in enumerate(FUNCTIONS)]


def log_likelihood(target):
    assert target.size == 1
    return target(np.array([M]))[0] - stats.norm.logpdf(M)


@pytest.mark.parametrize("function", slowly)
def test_an_equation(target_of, check_gradient, function):
    target = target_of(f"{HEAD}for y in ys do\n    let x = draw ()\n    observe (y = {function})\nm", ys=YS)
    inverse = FUNCTIONS[function]
    slope = (inverse(YS + 1e-6) - inverse(YS - 1e-6)) / 2e-6
    expected = stats.gamma.logpdf(inverse(YS), 2.5) + np.log(abs(slope))
    assert log_likelihood(target) == pytest.approx(expected.sum(), rel=1e-8)
    check_gradient(target, np.array([M]))


@pytest.mark.parametrize("function", slowly[:7])
def test_bounds_that_the_data_chooses(target_of, check_gradient, function):
    rows = f"    let x = draw ()\n    let v = {function}\n    if y < 0.7 then observe (v > y) else observe (v < y)"
    target = target_of(f"{HEAD}for y in ys do\n{rows}\nm", ys=YS)
    inverse = FUNCTIONS[function]
    below = stats.gamma.cdf(inverse(YS), 2.5)
    is_above = (YS < 0.7) == (inverse(0.7) > inverse(0.6))
    assert log_likelihood(target) == pytest.approx(np.log(np.where(is_above, 1 - below, below)).sum(), rel=1e-10)
    check_gradient(target, np.array([M]))


def test_a_value_that_the_function_never_gives_has_no_weight(target_of):
    target = target_of(f"{HEAD}for y in ys do observe (y = m * sqrt (draw ()))\nm", ys=YS)
    assert target(np.array([-M]))[0] == -np.inf


def test_an_observed_state_is_used_again_and_a_missing_one_is_unknown(target_of):
    text = """data ys : real option[]
let m = sample (Gaussian(0.0, 1.0))
let step before y =
    let now = sample (Gaussian(m * before, 1.0))
    match y with
    | Some v -> observe (now = v)
    | None -> ()
    now
Array.scan step 0.0 ys"""
    target = target_of(text, ys=[0.5, None, -1.0])
    target.centring[:] = 1.0
    expected = stats.norm.logpdf([M, 0.5, 0.2 - M * 0.5, -1.0 - M * 0.2]).sum()
    assert target(np.array([M, 0.2]))[0] == pytest.approx(expected, rel=1e-12)
    [states] = target.layout.outputs.values()
    assert target.values[states.slots] == pytest.approx([0.0, 0.5, 0.2, -1.0])


def test_an_array_of_draws_that_is_observed_later(target_of):
    target = target_of(f"{HEAD}let made = [| for y in ys -> m * draw () |]\nobserve (made = ys)\nm", ys=YS)
    assert log_likelihood(target) == pytest.approx(stats.gamma.logpdf(YS, 2.5, scale=M).sum(), rel=1e-12)


def test_an_observed_count_is_used_again(target_of):
    rows = "let k = sample (Poisson(exp m))\nobserve (5 = 2 + k)\nobserve (1 = sample (Binomial(k, 0.5)))"
    expected = stats.poisson.logpmf(3, np.exp(M)) + stats.binom.logpmf(1, 3, 0.5)
    assert log_likelihood(target_of(f"{HEAD}{rows}\nm", ys=YS)) == pytest.approx(expected, rel=1e-12)


Y, P = np.array([0.0, 1.0, 2.0]), special.expit(M)
DRAWN = stats.gamma(2.5, scale=M)


@pytest.mark.parametrize(
    ("observed", "likelihoods"),
    [
        ("y = max 0.0 (m * draw () - 0.5)", [DRAWN.cdf(0.5), *DRAWN.pdf(Y[1:] + 0.5)]),
        ("y = min (m * draw () - 0.5) 2.0", [*DRAWN.pdf(Y[:2] + 0.5), DRAWN.sf(2.5)]),
        ("y = floor (m * draw ())", DRAWN.cdf(Y + 1) - DRAWN.cdf(Y)),
        ("int y = int (floor (m * draw ()))", DRAWN.cdf(Y + 1) - DRAWN.cdf(Y)),
        ("(y > 0.5) = (log (draw ()) > m)", [(p := stats.gamma.cdf(np.exp(M), 2.5)), 1 - p, 1 - p]),
        ("not (log (draw ()) < m)", [1 - p] * 3),
        (
            "y = (if sample (Bernoulli(logit = m)) then 1.0 else sample (Gaussian(m, 1.0)))",
            np.where(Y == 1, P, (1 - P) * stats.norm.pdf(Y, M)),
        ),
        (
            "y + 0.5 = 2.0 * (if sample (Bernoulli(logit = m)) then draw () else m * draw ())",
            (P * stats.gamma.pdf(Y / 2 + 0.25, 2.5) + (1 - P) * DRAWN.pdf(Y / 2 + 0.25)) / 2,
        ),
    ],
)
@pytest.mark.slow
def test_plateaus_atoms_and_choices(target_of, check_gradient, observed, likelihoods):
    target = target_of(f"{HEAD}for y in ys do observe ({observed})\nm", ys=Y)
    assert log_likelihood(target) == pytest.approx(np.log(likelihoods).sum(), rel=1e-10)
    check_gradient(target, np.array([M]))


def test_a_multiplier_of_zero_is_an_error(target_of):
    with pytest.raises(FunferError, match="multiplies an observed draw"):
        target_of(f"{HEAD}for y in ys do observe (m = y * draw ())\nm", ys=[1.0, 0.0])


@pytest.mark.parametrize(
    ("observed", "says"),
    [
        ("sin (draw ())", "without noise"),
        ("(if sample (Bernoulli(logistic m)) then y * y else draw ())", "either an exact value or a density"),
    ],
)
def test_what_has_no_density_is_refused(target_of, observed, says):
    with pytest.raises(NoRule, match=says):
        target_of(f"{HEAD}for y in ys do observe (y = {observed})\nm", ys=YS)


@pytest.mark.parametrize("serial", ["1 + k ()", "k () - (0 - 1)", "2 - (1 - k ())"])
def test_exact_takes_a_count_with_an_offset(serial):
    text = f"""data serials : int[]
let made = 1 + sample (DiscreteUniform(5000))
let k () = sample (DiscreteUniform(made))
for s in serials do observe (s = {serial})
made"""
    made = np.arange(700, 5001)
    found = funfer.compile(text, engine="exact").infer(serials=[3, 700, 41, 12])
    assert found.made.mean == pytest.approx(np.average(made, weights=made**-4.0), rel=1e-10)
