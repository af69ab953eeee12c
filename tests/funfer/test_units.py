"""A change of units or of origin changes nothing else, and a number is not impossible for being far out.

Each model takes its unit `u` and its origin `c` as data. In other units its results must be rescaled, and its evidence
divided by u for each real that it observes.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import funfer

RNG = np.random.default_rng(0)
READINGS, WAITS = RNG.normal(0.7, 1.0, 12), RNG.gamma(2.0, size=12)
CLUSTERS = RNG.normal(np.repeat([-2.0, 2.0], 15), 0.5)
PRELUDE = """data u : real
data c : real
data zs : real[]
let ys = [| for z in zs -> c + u * z |]
let normal mean sd = sample (Gaussian(mean, sd = sd))
"""
CHANGES = [(1e-30, 0.0), (1e-10, 0.0), (1e10, 0.0), (1e30, 0.0), (1.0, 1e9), (1e-3, -1e6)]
JOINT, FACTORISED, VMP, EXACT, AUTO = "ep joint", "ep factorised", "vmp auto", "exact auto", "auto auto"
MESSAGES = JOINT, FACTORISED, VMP


class Model(NamedTuple):
    """`powers` has the power of the unit in each result. Those that `move` are also measured from the origin."""

    text: str
    powers: dict[str, int]
    engines: tuple[str, ...]
    move: tuple[str, ...] = ()
    zs: np.ndarray = READINGS
    other_densities: int = 0
    has_origin: bool = True


PRECISION = "let t = sample (Gamma(3.0, rate = 2.0 * u * u))\n"
MEAN = "let m = normal c (10.0 * u)\n"


def each(observed):
    return f"for y in ys do observe (y = {observed})\n"


def waits(distribution):
    text = "let t = sample (Gamma(3.0, rate = u))\n" + each(f"sample ({distribution})")
    return Model(text, {"t": -1}, (JOINT, VMP), zs=WAITS, has_origin=False)


MODELS = {
    "mean": Model(MEAN + each("normal m u"), {"m": 1}, (AUTO, *MESSAGES), ("m",)),
    "precision": Model(PRECISION + each("sample (Gaussian(c, precision = t))"), {"t": -2}, (AUTO, VMP)),
    "Laplace scale": Model(
        "let s = sample (InverseGamma(3.0, u))\n" + each("sample (Laplace(c, s))"), {"s": 1}, (JOINT, VMP)
    ),
    "exponential rate": waits("Exponential(t)"),
    "Gamma rate": waits("Gamma(2.5, rate = t)"),
    "Poisson rate": Model(
        "let t = sample (Gamma(2.0, rate = u))\nobserve (5 = sample (Poisson(t * u)))\n"
        "let n = sample (Poisson(t * u))\n",
        {"t": -1, "n": 0},
        (AUTO, VMP),
        zs=np.empty(0),
    ),
    "hierarchy": Model(
        MEAN + PRECISION + "let xs = [| for y in ys -> sample (Gaussian(m, precision = t)) |]\n"
        "for (y, x) in Array.zip ys xs do observe (y = normal x (0.5 * u))\n",
        {"m": 1, "t": -2, "xs": 1},
        MESSAGES,
        ("m", "xs"),
    ),
    "regression": Model(
        MEAN + "let slope = normal 0.0 (u * u)\n"
        "for i in 0 .. 11 do observe (ys.[i] = normal (m + slope * real i / u) u)\n",
        {"m": 1, "slope": 2},
        MESSAGES,
        ("m",),
    ),
    "mixture": Model(
        "let w = sample (Dirichlet([| 1.0; 1.0 |]))\n"
        "let m = [| for side in [| -1.0; 1.0 |] -> normal (c + side * u) (2.0 * u) |]\n"
        "let t = [| for k in 0 .. 1 -> sample (Gamma(2.0, rate = u * u)) |]\n"
        + each("(let k = sample (Categorical(w)) in sample (Gaussian(m.[k], precision = t.[k])))"),
        {"w": 0, "m": 1, "t": -2},
        MESSAGES,
        ("m",),
        CLUSTERS,
    ),
    "choice of model": Model(
        PRECISION + "let h = sample (Bernoulli(0.5))\n"
        f"if h then\n    {each('sample (Gaussian(c, precision = t))')}else\n    {each('normal c u')}",
        {"h": 0, "t": -2},
        (JOINT, FACTORISED),
    ),
    "discrete": Model(
        "let k = sample (DiscreteUniform(3))\n" + each("normal (c + u * real k) u"), {"k": 0}, (EXACT, JOINT, VMP)
    ),
    "one bound": Model(
        "let x = normal c u\nobserve (x > c + u)\nlet far = x > c + 2.0 * u\n",
        {"x": 1, "far": 0},
        (AUTO, EXACT, JOINT),
        ("x",),
        np.empty(0),
    ),
    "comparisons": Model(
        "let x = [| for i in 0 .. 2 -> normal c u |]\n"
        "observe (x.[0] > x.[1] && x.[1] > x.[2])\nobserve (abs (x.[1] - c) < u)\n",
        {"x": 1},
        (JOINT, FACTORISED),
        ("x",),
        np.empty(0),
    ),
    "exact observations": Model(
        "let x = normal c u\nlet y = normal x u\nlet z = normal y u\n"
        "observe (x + z = 2.0 * c + u)\nobserve (y - z = u)\n",
        {"x": 1, "y": 1},
        (JOINT, FACTORISED),
        ("x", "y"),
        np.empty(0),
        other_densities=2,
    ),
    "heavy tails": Model(
        "let m = sample (Laplace(c, 3.0 * u))\nlet s = sample (HalfCauchy(u))\n" + each("sample (StudentT(4.0, m, s))"),
        {"m": 1, "s": 1},
        (JOINT, FACTORISED),
        ("m",),
    ),
    "product": Model(
        "let a = normal (2.0 * u) u\nlet b = normal 1.0 0.3\n" + each("normal (a * b) u") + "let q = a * exp b\n",
        {"a": 1, "b": 0, "q": 1},
        (JOINT, FACTORISED),
        has_origin=False,
    ),
}
QUICK = {("mean", AUTO), ("precision", AUTO), ("hierarchy", VMP), ("choice of model", JOINT), ("product", JOINT)}


@functools.cache
def compiled(text, engine):
    return funfer.compile(text, engine=engine)


def in_plain_units(model, way, unit, origin):
    """The means, the sds and the log evidence, as they would be with the unit 1 and the origin 0."""
    engine, gaussians = way.split()
    text = PRELUDE + model.text + ", ".join(model.powers)
    posterior = compiled(text, engine).infer(u=unit, c=origin, zs=model.zs, options=funfer.Options(gaussians=gaussians))
    numbers = [posterior.log_evidence + (len(model.zs) + model.other_densities) * math.log(unit)]
    for name, power in model.powers.items():
        numbers += list((np.ravel(posterior[name].mean) - origin * (name in model.move)) / unit**power)
        numbers += list(np.sqrt(np.ravel(posterior[name].variance)) / unit**power)
    return numbers


@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(name, way, marks=() if (name, way) in QUICK else pytest.mark.slow)
        for name, model in MODELS.items()
        for way in model.engines
    ],
)
def test_a_change_of_units_changes_nothing_else(name, way):
    model = MODELS[name]
    plain = in_plain_units(model, way, 1.0, 0.0)
    for unit, origin in CHANGES:
        if model.has_origin or not origin:
            # An origin 1e9 units away leaves the data seven digits.
            assert in_plain_units(model, way, unit, origin) == pytest.approx(plain, abs=1e-5), (unit, origin)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e10, 1e30])
def test_the_evidence_of_an_unknown_precision_is_a_student_t(unit):
    text = PRELUDE + MODELS["precision"].text + "t"
    truth = stats.multivariate_t(np.zeros(12), 2 / 3, df=6).logpdf(READINGS) - 12 * math.log(unit)
    assert compiled(text, "auto").infer(u=unit, c=0.0, zs=READINGS).log_evidence == pytest.approx(truth, abs=1e-9)


def test_a_choice_of_model_keeps_the_case_whose_likelihood_underflows():
    zs = np.random.default_rng(1).normal(size=1000)
    squares, shape = zs @ zs, 3.0 + 500
    log_if_unknown = 3 * math.log(2) + special.gammaln(shape) - math.log(2) - shape * math.log(2 + squares / 2)
    unknown = special.expit(log_if_unknown + squares / 2)
    posterior = compiled(PRELUDE + MODELS["choice of model"].text + "h, t", "ep").infer(u=1.0, c=0.0, zs=zs)
    assert posterior.h.mean == pytest.approx(unknown)
    assert posterior.t.mean == pytest.approx(unknown * shape / (2 + squares / 2) + (1 - unknown) * 1.5)


TWO = "data y : real\nlet m = sample (Gaussian(0.0, 1.0))\nlet n = sample (Gaussian(0.0, 1.0))\n"


@pytest.mark.parametrize("gaussians", ["joint", "factorised"])
@pytest.mark.parametrize("besides", ["", "observe (n = 1.0)\nobserve (m > n)\n"], ids=["alone", "with constraints"])
def test_a_far_outlier_is_possible(besides, gaussians):
    model = compiled(f"{TWO}{besides}observe (y = sample (Gaussian(m, 1.0)))\nm", "ep")
    for y in (2e10, 1e40):
        posterior = model.infer(y=y, options=funfer.Options(gaussians=gaussians))
        assert (posterior.m.mean, posterior.log_evidence) == pytest.approx((y / 2, -y * y / 4), rel=1e-9)


def test_a_bound_so_far_out_that_it_loses_the_prior_is_refused():
    with pytest.raises(funfer.InferenceError, match="lost a prior"):
        compiled(f"{TWO}observe (m > y)\nm", "ep").infer(y=2e10, options=funfer.Options(gaussians="factorised"))


def test_bounds_that_are_narrow_beside_a_vague_prior_do_not_contradict_each_other():
    text = "let m = sample (Gaussian(0.0, sd = 1e15))\nlet n = sample (Gaussian(0.0, sd = 1e15))\n"
    posterior = compiled(text + "observe (m > 0.0)\nobserve (n > m)\nobserve (n < 1.0)\nm", "ep").infer()
    assert posterior.m.mean == pytest.approx(1 / 3, abs=1e-3)


def test_far_outliers_are_possible_in_loops_too_wide_to_sum_out():
    text = """let spins = Array.init 40 (fun _ -> sample (Bernoulli(0.5)))
for i in 0 .. 39 do
    for j in 0 .. i - 1 do observe (sample (Bernoulli(if spins.[i] = spins.[j] then 0.505 else 0.495)))
observe (0.0 = sample (Gaussian((if spins.[0] && spins.[1] then 0.0 else 1000.0), 1.0)))
observe (0.0 = sample (Gaussian((if spins.[0] || spins.[2] then 2000.0 else 0.0), 1.0)))
spins"""
    with pytest.warns(UserWarning, match="too many loops"):
        posterior = compiled(text, "ep").infer()
    assert posterior.spins.mean[[0, 2]] == pytest.approx([0.0, 0.0])
    assert posterior.log_evidence == pytest.approx(-5e5 + 780 * math.log(0.5), abs=10.0)


def test_a_far_outlier_rules_out_no_value_for_later_rows():
    text = """data ys : real[]
let k = sample (Bernoulli(0.5))
for y in ys do observe (y = sample (Gaussian((if k then 1.0 else -1.0), 1.0)))
k"""
    later = compiled(text, "vmp").infer(ys=[1e5]).update([0.25 - 1e5])
    assert later.k.mean == pytest.approx(special.expit(0.5), abs=1e-4)


def test_a_fit_that_diverges_starts_again_more_gently():
    """Undamped sweeps run away on this simulated series. Its observations must not be called impossible for that."""
    model = funfer.compile("""data ys : real[]
let drift = sample (HalfGaussian(sd = 200.0))
let noise = sample (HalfGaussian(sd = 200.0))
let advance before y =
    let now = sample (Gaussian(before, sd = drift))
    observe (y = sample (Gaussian(now, sd = noise)))
    now
let level = Array.scan advance (sample (Gaussian(1000.0, sd = 500.0))) ys
let next_level = sample (Gaussian(level.[Array.length ys], sd = drift))
drift, noise, level, sample (Gaussian(next_level, sd = noise))""")
    random = np.random.default_rng(14)
    posterior = model.infer(ys=1000 + np.cumsum(random.normal(0, 40, 100)) + random.normal(0, 120, 100))
    assert abs(posterior.drift.mean - 40) < 2 * posterior.drift.sd
    assert abs(posterior.noise.mean - 120) < 2 * posterior.noise.sd
