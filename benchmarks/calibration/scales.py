"""Models with one unknown scale, whose truth comes from a fine grid of its logarithm."""

import numpy as np
from scipy import special, stats

from benchmarks.calibration.problem import Problem, with_questions
from benchmarks.calibration.regressions import COEFFICIENTS, design

_DRAWS = 30_000
_LOG_GRID = np.linspace(-25.0, 12.0, 20_000)

_PRIORS = {
    "HalfGaussian(sd = 2.0)": stats.halfnorm(scale=2.0),
    "HalfCauchy(1.0)": stats.halfcauchy(),
    "Exponential(1.0)": stats.expon(),
    "Gamma(2.0, rate = 0.5)": stats.gamma(2.0, scale=2.0),
    "LogNormal(0.0, 4.0)": stats.lognorm(2.0),
}


def _draw_scales(rng, log_likelihood):
    """Returns a prior at random, and draws from the posterior. `log_likelihood` has a value for each of the grid's."""
    prior = rng.choice(list(_PRIORS))
    posterior = special.softmax(_PRIORS[prior].logpdf(np.exp(_LOG_GRID)) + _LOG_GRID + log_likelihood)
    within_cell = rng.uniform(-0.5, 0.5, _DRAWS) * (_LOG_GRID[1] - _LOG_GRID[0])
    return prior, np.exp(rng.choice(_LOG_GRID, _DRAWS, p=posterior) + within_cell)


def unknown_noise(rng, rows):
    """A linear regression. Some have many columns. In some the data lies far from the prior, which can give two peaks.

    Given the noise s, the coefficients are Gaussian. With the prior sd t and the decomposition x = U diag(d) Vᵀ, the
    entries of Uᵀ y are independent with the variances t² d² + s², and the rest of y has the variance s².
    """
    x, predictor = design(rng, rows)
    if rng.random() < 0.25:
        x = np.hstack([x, rng.normal(size=(rows, int(rows * rng.uniform(0.05, 0.3))))])
    size, prior_sd = x.shape[1], rng.choice([1.0, 2.5, 30.0])
    conflict = prior_sd * np.sqrt(rows) * rng.uniform(0.5, 5.0) if rng.random() < 0.3 else 0.0
    y = rng.normal(predictor + conflict, rng.choice([0.05, 1.0, 3.0]))

    # Rows of zeros change nothing but give V all its columns, however few the rows are.
    left, singular, right = np.linalg.svd(np.vstack([x, np.zeros((size, size))]), full_matrices=False)
    along = y @ left[:rows]
    unexplained = max(y @ y - along @ along, 0.0) if rows > size else 0.0
    noise = np.exp(2.0 * _LOG_GRID)[:, None]
    variance = (prior_sd * singular) ** 2 + noise
    deviance = (np.log(variance / noise) + along**2 / variance).sum(axis=1) + unexplained / noise[:, 0]
    prior, sds = _draw_scales(rng, -rows * _LOG_GRID - 0.5 * deviance)
    precision = prior_sd**-2 + (singular / sds[:, None]) ** 2
    w = rng.normal(singular * along / sds[:, None] ** 2 / precision, precision**-0.5) @ right

    model = f"""
data rows : {{ x: real[]; y: real }}[]{COEFFICIENTS}
let noise = sample ({prior})
for r in rows do observe (r.y = sample (Gaussian(dot r.x w, sd = noise)))"""
    more = {
        "noise": ("noise", lambda _: sds),
        "prediction": ("sample (Gaussian(f, sd = noise))", lambda f: rng.normal(f, sds)),
    }
    inputs = {"rows": {"x": x, "y": y}, "prior_sds": np.full(size, prior_sd)}
    return with_questions(rng, model, inputs, w, np.full(_DRAWS, 1.0 / _DRAWS), more)


def unknown_spread(rng, rows):
    """The sd of values about a known mean."""
    y = rng.normal(0.0, rng.choice([0.01, 1.0, 20.0]), rows)
    prior, sds = _draw_scales(rng, -rows * _LOG_GRID - 0.5 * (y @ y) * np.exp(-2.0 * _LOG_GRID))
    source = f"""
data ys : real[]
let spread = sample ({prior})
for y in ys do observe (y = sample (Gaussian(0.0, sd = spread)))
let log_spread = log spread
spread, log_spread"""
    return Problem(source, {"ys": y}, {"spread": sds, "log_spread": np.log(sds)}, np.full(_DRAWS, 1.0 / _DRAWS))
