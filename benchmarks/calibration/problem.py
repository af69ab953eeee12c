"""A generated model with its data and its true posterior, and the questions that are put to any such model."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

_DIRECTIONS = 40
_WITH_JOINT_DRAWS = 0.15  # the share of problems that ask for a result without a closed form, which takes longer
_LEVELS = (0.04, 0.1, 0.25, 0.5, 0.75, 0.9, 0.96)


@dataclass
class Problem:
    """`truth` has each result's draws from the true posterior, one to a row, and `weights` has their probabilities.

    The draws' type says whether the result is a real, a count or an event. Where the data was simulated from the
    model's own prior, `simulated` has the values that some results had then.
    """

    source: str
    inputs: dict
    truth: dict
    weights: np.ndarray
    simulated: dict = field(default_factory=dict)


def with_questions(rng, model, inputs, draws, weights, more=None):
    """Completes a `model` that defines the array of reals `w`, whose true posterior has these weighted `draws`.

    Besides `w` it asks for `f`, a very skewed linear form of `w`, and for events, functions and predictions of `f`.
    `more` maps the names of further results to their expressions, and to functions that draw them given `f`.
    """
    direction = _most_skewed_direction(rng, draws, weights) * rng.uniform(0.05, 0.8)
    shift = rng.normal() - weights @ draws @ direction
    f = draws @ direction + shift
    order = np.argsort(f)
    cuts = f[order][np.searchsorted(np.cumsum(weights[order]), _LEVELS)]
    rate = np.exp(np.minimum(f, 30.0))
    results = {
        "w": ("w", draws),
        "f": ("f", f),
        "events": ("[| for cut in cuts -> f > cut |]", f[:, None] > cuts),
        "ratio": ("exp f", rate),
        "doubles": ("exp f > 2.0", rate > 2.0),
        "chance": ("logistic f", special.expit(f)),
        "outcome": ("sample (Bernoulli(logit = f))", rng.random(len(f)) < special.expit(f)),
        **{name: (expression, draw(f)) for name, (expression, draw) in (more or {}).items()},
    }
    if rng.random() < _WITH_JOINT_DRAWS:
        results["total"] = ("exp f + exp (1.5 * f) + exp (2.0 * f)", rate + rate**1.5 + rate**2)
    lines = [
        "data direction : real[]",
        "data shift : real",
        "data cuts : real[]",
        "let dot xs ys = Array.sum [| for j in 0 .. Array.length xs - 1 -> xs.[j] * ys.[j] |]",
        model,
        "let f = shift + dot direction w",
        *(f"let {name} = {expression}" for name, (expression, _) in results.items() if name != expression),
        ", ".join(results),
    ]
    inputs = {**inputs, "direction": direction, "shift": float(shift), "cuts": cuts}
    return Problem("\n".join(lines), inputs, {name: truth for name, (_, truth) in results.items()}, weights)


def _most_skewed_direction(rng, draws, weights):
    """The coefficients of a form with an sd of 1, from among the unknowns themselves and some random forms."""
    centred = draws - weights @ draws
    root = np.linalg.cholesky((centred.T * weights) @ centred)
    size = len(root)
    candidates = np.hstack([np.eye(size), np.linalg.solve(root.T, rng.normal(size=(size, _DIRECTIONS)))])
    candidates /= np.linalg.norm(root.T @ candidates, axis=0)
    forms = centred @ candidates
    return candidates[:, np.abs(weights @ (forms * forms * forms)).argmax()] * rng.choice([-1.0, 1.0])
