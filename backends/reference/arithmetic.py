"""The operations on scalars. Each takes single values, or arrays with one value per sample point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _divide(x: Any, y: Any) -> Any:
    if np.result_type(x, y).kind == "f":
        return np.divide(x, y)
    return (x - np.fmod(x, y)) // np.asarray(y)


def _times(x: Any, y: Any) -> Any:
    """A product of weights, in logarithms. Zero times anything is zero, even times what is undefined there."""
    return np.where((x == -np.inf) | (y == -np.inf), -np.inf, x + y)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": _divide,
    "%": np.fmod,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "=": np.equal,
    "negate": np.negative,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan2": np.arctan2,
    "log10": np.log10,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "lgamma": special.gammaln,
    "gaussianCdf": special.ndtr,
    "round": np.rint,
    "floor": np.floor,
    "logistic": special.expit,
    "not": np.logical_not,
    "real": lambda n: np.asarray(n, np.float64),
    "int": lambda x: np.asarray(x).astype(np.int64),
    # The rest are not Fun's own.
    "and": np.logical_and,
    "select": np.where,
    "logit": special.logit,
    "log logistic": special.log_expit,
    "times": _times,
    "plus": np.logaddexp,
    "weighted": lambda log_weight, x: np.where(log_weight > -np.inf, np.exp(log_weight) * x, 0.0),
    "indicator": lambda holds: np.where(holds, 0.0, -np.inf),
    # As `=`, where only the values that the sample points gave have been tried.
    "sampled =": np.equal,
}
