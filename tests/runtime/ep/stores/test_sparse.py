"""The sparse store: its algebra against NumPy's, and its answers against the dense store's and closed forms."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.backends.engines.catalogue import LIBRARY
from funfer.runtime.abi import new_row_moments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.ep.stores.sparse.factor import Rows, SparseFactor
from funfer.runtime.ep.stores.sparse.pattern import Analysis, Budget


def table_of(forms, **more):
    rows, columns = np.nonzero(forms)
    start = np.searchsorted(rows, np.arange(len(forms) + 1))
    variable = (columns + 1).astype(np.int32)
    return FormTable(count=len(forms), start=start, variable=variable, coefficient=forms[rows, columns], **more)


def random_forms(rng, rows, size, terms):
    forms = np.zeros((rows, size))
    for form in forms:
        form[rng.choice(size, terms, replace=False)] = rng.normal(size=terms)
    return forms


@pytest.mark.parametrize("is_careful", [False, True])
@pytest.mark.parametrize(("size", "rows"), [(1, 3), (40, 30), (400, 900)])
def test_the_factor_of_random_rows(size, rows, is_careful):
    rng = np.random.default_rng(size)
    forms, prior = random_forms(rng, rows, size, min(size, 3)), rng.uniform(0.5, 2.0, size)
    precision, shift = rng.uniform(-0.02, 2.0, rows), rng.normal(size=rows)
    table = table_of(forms, message=np.column_stack((precision, shift)).ravel())
    pattern = Analysis(LIBRARY, size, [table]).by_minimum_degree(Budget(1e6, 1e9))
    assert pattern.widest_below_panel > 64 or size < 400
    factor, report = SparseFactor(LIBRARY, pattern, np.append(1.0, prior), None), new_row_moments(rows)
    factor.is_careful = is_careful
    assert factor.solve([Rows(table, report)])
    assert factor.is_careful == is_careful

    covariance = np.linalg.inv(np.diag(1 / prior) + forms.T * precision @ forms)
    np.testing.assert_allclose(factor.gaussian.mean[1:], covariance @ forms.T @ shift, atol=1e-9)
    log_volume = factor.gaussian.log_volume + report.log_weight.sum()
    assert log_volume == pytest.approx(0.5 * np.linalg.slogdet(2 * math.pi * covariance)[1])
    asked = np.vstack([np.eye(size), forms, random_forms(rng, 20, size, min(size, 2)), np.ones(size)])
    moments = new_row_moments(len(asked))
    LIBRARY["sparse forms"](factor.gaussian, table_of(asked), moments)
    np.testing.assert_allclose(moments.variance, np.diag(asked @ covariance @ asked.T), rtol=1e-9)
    np.testing.assert_allclose(factor.covariance_times(np.eye(size + 1))[1:, 1:], covariance, atol=1e-10)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_the_factor_of_a_band_with_gaps(width):
    rng, size = np.random.default_rng(width), 60
    forms = np.zeros((70, size))
    for form, first in zip(forms, rng.integers(size - width, size=len(forms)), strict=True):
        form[first : first + width + 1] = rng.normal(size=width + 1) * (rng.random(width + 1) < 0.9)
    table = table_of(forms, message=np.ones(2 * len(forms)))
    factor = SparseFactor(LIBRARY, Analysis(LIBRARY, size, [table]).as_band(), np.ones(size + 1), None)
    assert factor.solve([Rows(table, new_row_moments(len(forms)))])
    covariance = np.linalg.inv(np.eye(size) + forms.T @ forms)
    np.testing.assert_allclose(factor.gaussian.mean[1:], covariance @ forms.sum(axis=0), atol=1e-12)
    np.testing.assert_allclose(factor.gaussian.variance[1:], covariance.diagonal())


def test_rows_that_share_an_intercept_are_no_band():
    forms = np.column_stack((np.ones(50), np.eye(50)))
    assert Analysis(LIBRARY, 51, [table_of(forms)]).as_band() is None


def infer(text, gaussians, **inputs):
    return funfer.compile(text, engine="ep").infer(options=funfer.Options(gaussians=gaussians), **inputs)


WALK = """data ys : real[]
let step last _ = sample (Gaussian(last, 0.3))
let x = Array.scan step (sample (Gaussian(0.0, 4.0))) ys
let n = Array.length ys
"""
EACH = "for t in 1 .. n do "
MODELS = {
    "bounds": f"{WALK}{EACH}observe (sample (Gaussian(x.[t], 1.0)) > ys.[t - 1])\nx, x.[n] - x.[0] > 0.0",
    "counts": f"{WALK}{EACH}observe (int (abs ys.[t - 1]) = sample (Poisson(exp x.[t])))\nx, exp x.[3]",
    "an unknown noise": f"""{WALK}let noise = sample (HalfGaussian(1.0))
{EACH}observe (ys.[t - 1] = sample (Gaussian(x.[t], sd = noise)))\nx, noise""",
    "gates": f"""{WALK}{EACH}
    if sample (Bernoulli(0.9)) then observe (ys.[t - 1] = sample (Gaussian(x.[t], 1.0)))
    else observe (ys.[t - 1] = sample (Gaussian(x.[t - 1] + x.[0], 9.0)))\nx""",
    "a few exact rows": f"{WALK}observe (x.[5] = 1.0)\nobserve (x.[9] + x.[20] = 0.5)\nx",
    "many exact rows": f"{WALK}{EACH}if t % 3 > 0 then observe (x.[t] + 0.5 * x.[t - 1] = ys.[t - 1])\nx",
    "a redundant exact row": f"{WALK}observe (x.[1] = 1.0)\nobserve (x.[2] = 1.0)\nobserve (x.[1] = x.[2])\nx",
    "exact rows and gates": f"""{WALK}{EACH}
    if t % 2 = 0 then observe (x.[t] = ys.[t - 1])
    elif sample (Bernoulli(0.5)) then observe (sample (Gaussian(x.[t] - x.[t - 1], 1.0)) > 0.0)\nx""",
    "a state without noise": """data ys : real[]
let step (level, slope) y =
    observe (y = sample (Gaussian(level, 1.0)))
    level + slope, sample (Gaussian(slope, 0.01))
[| for state in Array.scan step (sample (Gaussian(0.0, 4.0)), sample (Gaussian(0.0, 1.0))) ys -> fst state |]""",
}


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_dense_store(name):
    ys = np.random.default_rng(1).normal(size=150 if "without noise" in name else 40)
    dense, sparse = (infer(MODELS[name], gaussians, ys=ys) for gaussians in ("joint", "sparse"))
    assert "sparse Gaussians" in repr(sparse)
    assert (sparse.exact, sparse.log_evidence) == (dense.exact, pytest.approx(dense.log_evidence, abs=1e-5))
    for result in dense:
        np.testing.assert_allclose(sparse[result].mean, dense[result].mean, atol=1e-5)
        np.testing.assert_allclose(sparse[result].sd, dense[result].sd, atol=1e-5)


def test_exact_rows_that_disagree_are_impossible():
    with pytest.raises(funfer.InferenceError, match="probability zero"):
        infer(f"{WALK}observe (x.[1] = 1.0)\nobserve (x.[2] = 2.0)\nobserve (x.[1] = x.[2])\nx", "sparse", ys=[0.0] * 3)


def test_timestamps_keep_their_digits():
    text = """data rows : { time: real; y: real }[]
let a, b = sample (Gaussian(0.0, 1e20)), sample (Gaussian(0.0, 1.0))
for r in rows do observe (r.y = sample (Gaussian(a + b * r.time, 1.0)))
b, a + b * 1700000020.0"""
    time = 1.7e9 + np.arange(30.0)
    y = np.random.default_rng(0).normal(0.1 * np.arange(30.0))
    posterior = infer(text, "sparse", rows={"time": time, "y": y})
    with mpmath.workdps(60):
        design, form = mpmath.matrix([[1, t] for t in time]), mpmath.matrix([[1, 1700000020]])
        covariance = (design.T * design + mpmath.diag([1e-20, 1])) ** -1
        mean = covariance * design.T * mpmath.matrix(y.tolist())
        truth = mean[1], covariance[1, 1], (form * mean)[0], (form * covariance * form.T)[0]
    slope, level = (posterior[name] for name in posterior)
    assert [slope.mean, slope.variance, level.mean, level.variance] == pytest.approx(list(map(float, truth)), rel=1e-6)


def test_a_long_walk_is_exact_for_near_and_far_differences():
    """Only the last level is observed, so the steps share its news equally."""
    text = """data n : int
let x = Array.scan (fun last _ -> sample (Gaussian(last, 1.0))) (sample (Gaussian(0.0, 1.0))) (Array.create n 0)
observe (3.0 = sample (Gaussian(x.[n], 1.0)))
let weekly = [| for t in 7 .. n -> x.[t] - x.[t - 7] |]
let gain = [| for t in 0 .. n -> x.[t] - x.[0] |]
weekly, gain"""
    n = 30_000
    posterior, steps = infer(text, "auto", n=n), np.arange(n + 1)
    assert posterior.exact
    assert posterior.log_evidence == pytest.approx(stats.norm.logpdf(3.0, scale=math.sqrt(n + 2)))
    np.testing.assert_allclose(posterior.weekly.variance, 7 - 49 / (n + 2), rtol=1e-6)
    np.testing.assert_allclose(posterior.gain.variance, steps - steps**2 / (n + 2), rtol=1e-6)


PAIRS = """data n : int
data games : { a: int; b: int }[]
let x = Array.init n (fun _ -> sample (Gaussian(0.0, 1.0)))
for g in games do observe (1.0 = sample (Gaussian(x.[g.a] - x.[g.b], 1.0)))
x"""


def random_pairs(n):
    return dict(zip("ab", np.random.default_rng(0).integers(n, size=(2, 5 * n)), strict=True))


def grid_pairs(side):
    cells = np.random.default_rng(0).permutation(side * side).reshape(side, side)
    return {"a": np.append(cells[1:], cells[:, 1:]), "b": np.append(cells[:-1], cells[:, :-1])}


@pytest.mark.parametrize(
    ("n", "games", "store"),
    [
        (100, random_pairs(100), "joint"),
        (800, random_pairs(800), "joint"),
        (800, {"a": np.arange(799), "b": np.arange(1, 800)}, "sparse"),
        (3600, grid_pairs(60), "sparse"),
        (10_000, random_pairs(10_000), "factorised"),
    ],
    ids=["few", "some, paired at random", "a chain", "a shuffled grid", "many, paired at random"],
)
def test_auto_goes_by_the_cost(n, games, store):
    assert f"{store} Gaussians" in repr(infer(PAIRS, "auto", n=n, games=games))


@pytest.mark.parametrize(("store", "says"), [("joint", "at most 20,000 variables"), ("sparse", "would not be sparse")])
def test_a_store_refuses_what_it_cannot_hold(store, says):
    with pytest.raises(funfer.InferenceError, match=says):
        infer(PAIRS, store, n=50_000, games=random_pairs(50_000))
