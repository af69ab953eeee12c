"""With one nonlinear site on one Gaussian, EP's answer is the integrator's."""

import functools
import itertools

import numpy as np
import pytest
from scipy import integrate, special

import funfer

LOG_SITES = {
    "true = sample (Bernoulli(logit = x))": (special.log_expit, 0.0),
    "0 = sample (Poisson(exp x))": (lambda x: -np.exp(min(x, 700.0)), 0.0),
    "5000 = sample (Poisson(exp x))": (lambda x: 5000 * x - np.exp(min(x, 700.0)) - special.gammaln(5001), 8.517),
    "3.0 = sample (Laplace(x, 0.5))": (lambda x: -2.0 * abs(x - 3.0), 3.0),
    "12.0 = sample (Cauchy(x, 0.01))": (lambda x: np.log(0.01 / np.pi / (1e-4 + (x - 12.0) ** 2)), 12.0),
}


@functools.cache
def model(observation):
    head = "data mean : real\ndata sd : real\nlet x = sample (Gaussian(mean, sd = sd))"
    return funfer.compile(f"{head}\nobserve ({observation})\nx", engine="ep")


def by_scipy(log_site, feature, mean, sd):
    def log_density(x):
        return log_site(x) - 0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    steps = 4.0 ** np.arange(-5, 13)
    cuts = np.unique([feature, *(feature - steps), *(feature + steps), *(mean + sd * np.arange(-40, 41, 2))])
    top = max(map(log_density, cuts))

    def integral(f):
        pieces = itertools.pairwise(cuts)
        return sum(integrate.quad(lambda x: f(x) * np.exp(log_density(x) - top), *piece)[0] for piece in pieces)

    mass = integral(lambda x: 1.0)
    centre = integral(lambda x: x) / mass
    return top + np.log(mass), centre, np.sqrt(integral(lambda x: (x - centre) ** 2) / mass)


@pytest.mark.parametrize(("mean", "sd"), [(0.0, 1.0), (2.0, 3.0), (0.0, 1e4), (-20.0, 2.0), (40.0, 30.0)])
@pytest.mark.parametrize("observation", LOG_SITES)
def test_cliffs_kinks_heavy_tails_and_far_peaks(observation, mean, sd):
    log_mass, centre, spread = by_scipy(*LOG_SITES[observation], mean, sd)
    posterior = model(observation).infer(mean=mean, sd=sd)
    assert posterior.x.mean == pytest.approx(centre, abs=1e-4 * spread)
    assert posterior.x.sd == pytest.approx(spread, rel=1e-4)
    assert posterior.log_evidence == pytest.approx(log_mass, abs=1e-4)


@pytest.mark.filterwarnings("ignore::funfer.ConvergenceWarning", "ignore:.*figures are rough")
def test_a_heavy_tail_that_outreaches_the_flattest_cavity_is_reported():
    assert "rough" in "".join(model("12.0 = sample (Cauchy(x, 0.01))").infer(mean=0.0, sd=1e5).warnings)


def between(lower, upper):
    return special.ndtr(upper) - special.ndtr(lower)


NARROW_EVENTS = {
    "log x < -1.0": between(0.0, np.exp(-1.0)),
    "x * x < 0.01": between(-0.1, 0.1),
    "x * x > 0.01": 1.0 - between(-0.1, 0.1),
    "x * x > 4.0": 1.0 - between(-2.0, 2.0),
    "(x - 0.3) * (x - 0.3) < 0.0001": between(0.29, 0.31),
    "abs (exp x - 2.0) < 0.01": between(np.log(1.99), np.log(2.01)),
    "x * x + y * y < 0.02": -np.expm1(-0.01),
}


@pytest.mark.parametrize("event", NARROW_EVENTS)
def test_events_that_lie_between_the_nodes_or_in_pieces(event):
    head = "let x = sample (Gaussian(0.0, 1.0))\nlet y = sample (Gaussian(0.0, 1.0))\n"
    asked, observed = (funfer.compile(head + last, engine="ep").infer() for last in (event, f"observe ({event})\nx"))
    assert asked["value"].mean == pytest.approx(NARROW_EVENTS[event], abs=1e-5)
    assert np.exp(observed.log_evidence) == pytest.approx(NARROW_EVENTS[event], rel=1e-3)


@pytest.mark.parametrize("square", ["(x - 0.3) * (x - 0.3)", "(x - 0.3) ** 2.0"])
def test_both_narrow_peaks_of_a_likelihood_are_found(square):
    posterior = model(f"4.0 = sample (Gaussian({square}, 1e-7))").infer(mean=0.0, sd=1.0)
    roots = np.array([-1.7, 2.3])
    masses = np.exp(-0.5 * roots**2) / np.sqrt(2 * np.pi) / 4.0
    assert posterior["x"].mean == pytest.approx(np.average(roots, weights=masses), abs=1e-4)
    assert posterior.log_evidence == pytest.approx(np.log(masses.sum()), abs=1e-4)
