"""Whole densities against SciPy. The Jacobian is found numerically."""

import numpy as np
import pytest
from scipy import special, stats

from funfer.runtime.errors import FunferError

slow = pytest.mark.slow
norm, gamma = stats.norm.logpdf, stats.gamma.logpdf
XS = np.random.default_rng(0).normal(size=37)
A = np.array([[2.0, 0.6], [0.6, 1.0]])
SEE = "let see y x = observe (y = sample (Gaussian(x, 1.0)))\nlet normal () = sample (Gaussian(0.0, 1.0))\n"


def results(target, position):
    target.report(position, seed=0)
    return np.concatenate([target.values[output.slots] for output in target.layout.outputs.values()])


def case(name, text, log_joint, *marks, **inputs):
    """The text's results must determine its draws, and be as many. `log_joint` is their log density."""
    return pytest.param(text, inputs, log_joint, id=name, marks=marks)


def _chain(x):
    return norm(x[0]) + norm(x[1:], 0.5 * np.sin(x[:-1]), np.exp(0.1 * x[:-1])).sum() + norm(XS[:9], x[1:]).sum()


CASES = [
    case(
        "built-ins",
        """data xs : real[]
let a = normal ()
let b = sample (Gamma(2.0, 1.0))
for x in xs do
    see x (sin (a * x) + cos b + abs (a - x) ** b + min a x * max b x + (a + 9.0) % (b + 2.0) - floor (a + x))
    see x (sqrt b / exp a + log b * logistic (-a) + real (int (3.0 * b) / 2))
a, b""",
        lambda v: (
            norm(v[0])
            + gamma(v[1], 2)
            + norm(
                XS,
                np.sin(v[0] * XS)
                + np.cos(v[1])
                + abs(v[0] - XS) ** v[1]
                + np.minimum(v[0], XS) * np.maximum(v[1], XS)
                + (v[0] + 9) % (v[1] + 2)
                - np.floor(v[0] + XS),
            ).sum()
            + norm(XS, v[1] ** 0.5 / np.exp(v[0]) + np.log(v[1]) * special.expit(-v[0]) + int(3 * v[1]) // 2).sum()
        ),
        xs=XS,
    ),
    case(
        "a scan",
        """data xs : real[]
let step before x =
    let now = sample (Gaussian(0.5 * sin before, sd = exp (0.1 * before)))
    see x now
    now
Array.scan step (normal ()) xs""",
        _chain,
        xs=XS[:9],
    ),
    case(
        "a fold of two states",
        """data xs : real[]
let a = normal ()
let (p, q) = Array.fold (fun (p, q) x -> (see x p; (q * a, 0.5 * p + x))) (a, 1.0) xs
see 0.0 (p * q)
a""",
        lambda v: norm(v[0]) + norm(XS[:2], v[0]).sum() + norm((0.5 * v[0] + XS[0]) * v[0] * (0.5 * v[0] + XS[1])),
        slow,
        xs=XS[:2],
    ),
    case(
        "ragged and empty rows",
        """data rows : real[][]
let b = Array.init 2 (fun _ -> normal ())
for row in rows do see 1.0 (Array.sum [| for x in row -> x * b.[0] |] + dot b b)
b""",
        lambda b: norm(b).sum() + norm(1.0, np.array([0.0, 3.0, 0.5] * 7) * b[0] + b @ b).sum(),
        rows=[[], [1.0, 2.0], [0.5]] * 7,
    ),
    case(
        "no rows", "data xs : real[]\nlet a = normal ()\nfor x in xs do see x a\na", lambda v: norm(v[0]), slow, xs=[]
    ),
    case(
        "a design matrix",
        """data rows : real[][]
let b = Array.init 2 (fun _ -> normal ())
for row in rows do see (Array.sum [| for x in b -> x * x * row.[0] |]) (dot row b)
b""",
        lambda b: norm(b).sum() + norm(b @ b * XS, XS * b[0] + XS**2 * b[1]).sum(),
        rows=np.column_stack([XS, XS**2]),
    ),
    case(
        "ordered, between bounds",
        """let c = Array.init 3 (fun _ -> normal ())
for i in 1 .. 2 do observe (c.[i - 1] < c.[i])
observe (c.[0] > -4.0)
observe (c.[2] < 90.0)
c""",
        lambda c: norm(c).sum(),
    ),
    case(
        "a bound that comes later",
        """let a = normal ()
let b = sample (Gamma(2.0, 1.0))
let c = sample (Uniform(a, a + b))
observe (a < b)
a, b, c""",
        lambda v: norm(v[0]) + gamma(v[1], 2) - np.log(v[1]),
        slow,
    ),
    case(
        "a branch on a real",
        """data xs : real[]
let a = normal ()
for x in xs do if a > x then see 1.0 (sqrt (a - x)) else see 0.0 a
a""",
        lambda v: norm(v[0]) + np.where(v[0] > XS, norm(1.0, abs(v[0] - XS) ** 0.5), norm(v[0])).sum(),
        xs=XS,
    ),
    case(
        "a vector with a covariance, and one with a precision",
        """data a : real[][]
let s = sample (Gamma(2.0, 1.0))
let scaled = [| for row in a -> [| for x in row -> s * x |] |]
let u = sample (MultivariateGaussian([| 1.0; s |], scaled))
let w = sample (MultivariateGaussian(u, precision = scaled))
observe ([| 0.5; 0.1 |] = sample (MultivariateGaussian(w, a)))
observe ([| 0.5; 0.1 |] = sample (MultivariateGaussian(w, precision = scaled)))
s, u, w""",
        lambda v: (
            gamma(v[0], 2)
            + stats.multivariate_normal.logpdf(v[1:3], [1, v[0]], v[0] * A)
            + stats.multivariate_normal.logpdf([v[1:3], [0.5, 0.1]], v[3:], np.linalg.inv(v[0] * A)).sum()
            + stats.multivariate_normal.logpdf([0.5, 0.1], v[3:], A)
        ),
        slow,
        a=A,
    ),
    case(
        "Dirichlet",
        """let s = sample (Gamma(2.0, 1.0))
let p = sample (Dirichlet([| s; 2.0; 0.5 |]))
observe ([| 0.2; 0.3; 0.5 |] = sample (Dirichlet([| for x in p -> s * x |])))
s, p.[0], p.[1]""",
        lambda v: (
            gamma(v[0], 2)
            + stats.dirichlet.logpdf(p := np.append(v[1:], 1 - v[1:].sum()), [v[0], 2, 0.5])
            + stats.dirichlet.logpdf([0.2, 0.3, 0.5], v[0] * p)
        ),
        slow,
    ),
    case(
        "Wishart",
        """data a : real[][]
let extra = sample (Gamma(2.0, 1.0))
let w = sample (Wishart(2.0 + extra, a))
observe (a = sample (Wishart(3.0 + extra, w)))
extra, w.[0].[0], w.[0].[1], w.[1].[1]""",
        lambda v: (
            gamma(v[0], 2)
            + stats.wishart.logpdf(w := v[[[1, 2], [2, 3]]], 2 + v[0], A)
            + stats.wishart.logpdf(A, 3 + v[0], w)
        ),
        slow,
        a=A,
    ),
    case(
        "masses",
        """let a = normal ()
let s = sample (Gamma(2.0, 1.0))
observe (sample (StudentT(s, a, s)) > 0.5)
observe (sample (Gamma(s, rate = exp a)) < s)
let x = sample (Gaussian(a, s))
observe (x > -1.0 && x < 2.0)
a, s""",
        lambda v: (
            norm(v[0])
            + gamma(v[1], 2)
            + stats.t.logsf(0.5, v[1], *v)
            + stats.gamma.logcdf(v[1] * np.exp(v[0]), v[1])
            + np.log(np.diff(stats.norm.cdf([-1, 2], v[0], v[1] ** 0.5))[0])
        ),
        slow,
    ),
    case(
        "counts",
        """data ks : int[]
let a = normal ()
for k in ks do
    observe (k = sample (Poisson(exp a)))
    observe (k = sample (Poisson(1.0 + a * a)))
    observe (k = sample (Binomial(9, logit = a)))
    observe (k = sample (Binomial(9, logistic a)))
a""",
        lambda v: (
            norm(v[0])
            + stats.poisson.logpmf([[0], [3], [9]], [np.exp(v[0]), 1 + v[0] ** 2]).sum()
            + 2 * stats.binom.logpmf([0, 3, 9], 9, special.expit(v[0])).sum()
        ),
        ks=[0, 3, 9],
    ),
    case(
        "draws in a loop that a choice enters",
        """data xs : real[]
let is_shifted = sample (Bernoulli(0.3))
let s = sample (Gamma(2.0, 1.0))
let effect x =
    let u = if x > 0.0 then sample (Gaussian(0.0, sd = s)) else sample (Laplace((if is_shifted then s else 0.0), 1.0))
    see x (if is_shifted then u + 1.0 else u)
    u
s, Array.map effect xs""",
        lambda v: (
            gamma(v[0], 2)
            + special.logsumexp(
                [
                    norm(v[1], 0, v[0]) + stats.laplace.logpdf(v[2], k * v[0]) + norm([1, -1], v[1:] + k).sum()
                    for k in (0, 1)
                ],
                b=[0.7, 0.3],
            )
        ),
        xs=[1.0, -1.0],
    ),
    case(
        "draws in a chain that a change point enters",
        """let at = sample (DiscreteUniform(3))
let step before t =
    let now = sample (Gaussian(before, 1.0))
    see (real t) (if t < at then now else 2.0 * now)
    now
let path = Array.scan step 0.0 [| 0; 1 |]
path.[1], path.[2]""",
        lambda v: (
            norm(v, [0, v[0]]).sum()
            + special.logsumexp([norm([0, 1], v * by).sum() for by in ([2, 2], [1, 2], [1, 1])], b=1 / 3)
        ),
        slow,
    ),
]


@pytest.mark.parametrize(("text", "inputs", "log_joint"), CASES)
def test_the_density_its_gradient_and_its_inverse(target_of, check_gradient, text, inputs, log_joint):
    target, random = target_of(SEE + text, **inputs), np.random.default_rng(1)
    for _ in range(3):
        position, target.centring[:] = random.uniform(-1.0, 1.0, target.size), random.random(target.size)
        steps = 1e-6 * np.eye(target.size)
        jacobian = [(results(target, position + step) - results(target, position - step)) / 2e-6 for step in steps]
        expected = log_joint(results(target, position)) + np.linalg.slogdet(jacobian)[1]
        assert target(position)[0] == pytest.approx(expected, rel=1e-7)
        assert target.position_of(target.draws(), np.zeros(target.size)) == pytest.approx(position, abs=1e-9)
        check_gradient(target, position)


def test_a_branch_that_is_not_taken_may_have_parameters_out_of_range(target_of, check_gradient):
    text = """let a = normal ()
if a > 0.0 then
    see 1.0 (sample (Gamma(a, 1.0)) + (if sample (Bernoulli(sqrt (logistic a - 0.5))) then 1.0 else 0.0))
    observe ([| 0.0 |] = sample (MultivariateGaussian([| 0.0 |], [| [| a |] |])))
a"""
    target, grid = target_of(SEE + text), np.arange(-30.0, 5.0, 0.1)
    assert 0.1 * sum(np.exp(target(np.array([-0.5, u]))[0]) for u in grid) == pytest.approx(stats.norm.pdf(-0.5))
    check_gradient(target, np.array([-0.5, 0.3]))


def test_a_case_with_a_parameter_out_of_range_leaves_the_others_their_weight(target_of, check_gradient):
    text = """data xs : real[]
let a = normal ()
for x in xs do observe (x = sample (Gaussian(0.0, (if sample (Bernoulli(0.25)) then a else 1.0))))
a"""
    for xs in (XS, XS[:1]):
        target = target_of(SEE + text, xs=xs)
        assert target(np.array([-0.5]))[0] == pytest.approx(norm(-0.5) + (np.log(0.75) + norm(xs)).sum())
        check_gradient(target, np.array([-0.5]))


def test_a_branch_with_a_draw_still_guards_its_positions(target_of):
    text = """let k = sample (DiscreteUniform(3))
see 1.0 (if k < 2 then sample (Laplace([| 1.0; 2.0 |].[k], real (2 / (2 - k)))) ** 2.0 else 0.0)
k"""
    target, grid = target_of(SEE + text), np.arange(-30.0, 30.0, 0.02)
    drawn = (stats.laplace.pdf(grid, 1, 1) + stats.laplace.pdf(grid, 2, 2)) @ stats.norm.pdf(1.0, grid**2) * 0.02
    found = 0.02 * sum(np.exp(target(np.array([u]))[0]) for u in grid)
    assert found == pytest.approx((drawn + stats.norm.pdf(1.0)) / 3, rel=1e-3)


def test_a_draw_that_rounds_to_an_infinite_density_has_no_weight(target_of):
    assert target_of("sample (Beta(0.5, 0.5))")(np.array([50.0]))[0] == -np.inf


def test_each_term_knows_its_row(target_of):
    text = "data xs : real[]\nlet a = normal ()\nfor x in xs do if x > 0.0 then see x a\nsee 1.0 a\na"
    target = target_of(SEE + text, xs=XS)
    target(np.array([0.5]))
    [term] = [term for term in target.layout.terms if term.spec.tables]
    assert (term.spec.tables, list(term.rows)) == (("xs",), list(np.flatnonzero(XS > 0)))
    assert target.values[term.values] == pytest.approx(norm(XS[XS > 0], 0.5))


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("for row in a do see 1.0 [| m; m |].[int row.[0]]", "2"),
        ("for row in a do see 1.0 (dot row [| m |])", "length"),
        pytest.param("see 1.0 (sample (Gamma(a.[0].[1] - 1.0, 1.0)) * m)", "above 0", marks=slow),
        pytest.param("see m (sample (Wishart(0.5, a))).[0].[0]", "`df`", marks=slow),
        pytest.param("see m (sample (MultivariateGaussian([| m |], a))).[0]", "length", marks=slow),
        pytest.param(
            "see m (sample (MultivariateGaussian([| m; m |], [| a.[1]; a.[0] |]))).[0]", "definite", marks=slow
        ),
        pytest.param(
            "see m (sample (MultivariateGaussian([| m; m |], [| [| m |]; a.[0] |]))).[0]", "square", marks=slow
        ),
    ],
)
def test_an_error_has_its_line(target_of, line, says):
    with pytest.raises(FunferError, match=says) as caught:
        target_of(f"data a : real[][]\n{SEE}let m = normal ()\n{line}\nm", a=A)
    assert line in str(caught.value)
