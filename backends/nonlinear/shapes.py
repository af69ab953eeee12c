"""Recognising the nonlinear terms on which the calibration suite has tried EP.

A family is listed here only if `benchmarks/calibration/` has models with it.
"""

from funfer.backends.nonlinear.expressions import FIRST_INPUT, SECOND_INPUT, Expression, NonlinearTerm, Op, Slot, leaves
from funfer.runtime.abi.plan import Shape

# Likelihoods that are log-concave in a parameter, and those that are so in its logarithm.
_IN_PARAMETER = {("Bernoulli", "logit"), ("Binomial", "logit")}
_IN_LOGARITHM = {
    ("Poisson", "rate"),
    ("NegativeBinomial", "mean"),
    ("Exponential", "rate"),
    ("Gamma", "rate"),
    ("Gamma", "scale"),
    ("Gaussian", "variance"),
}
# Priors under which the logarithm of the draw has a log-concave density.
_SCALE_PRIORS = ("HalfGaussian", "HalfCauchy", "Exponential", "Gamma")


def shape_of(term: NonlinearTerm) -> Shape:
    expression = term.expression
    if term.is_quantity:
        return _shape_of_result(expression)
    match expression:
        case Op("density", (observed, *parameters), detail) if _is_known(observed):
            if _has_unknown_noise(parameters, detail):
                return Shape.UNKNOWN_NOISE
            if _is_generalised_linear(parameters, detail):
                return Shape.LOG_CONCAVE
        case Op("+", (Op("density", (value, *parameters), (family, *_)), Op("log", (in_jacobian,)))):
            is_in_logarithms = _is_exponential(value) and in_jacobian == value
            if family in _SCALE_PRIORS and is_in_logarithms and all(map(_is_known, parameters)):
                return Shape.LOG_CONCAVE
    return Shape.OTHER


def _shape_of_result(expression: Expression) -> Shape:
    match expression:
        case Op("drawn", (logit,), ("Bernoulli", "logit")) if logit == FIRST_INPUT:
            return Shape.CHANCE
        case Op("within", (value, *bounds)) if _is_link(value) and all(map(_is_known, bounds)):
            return Shape.CHANCE
        case Op("drawn", parameters, detail):
            if _has_unknown_noise(list(parameters), detail) or _is_generalised_linear(list(parameters), detail):
                return Shape.EXPONENTIAL
    return Shape.EXPONENTIAL if _is_link(expression) else Shape.OTHER


def _is_known(expression: Expression) -> bool:
    return not any(leaf in (FIRST_INPUT, SECOND_INPUT) for leaf in leaves(expression))


def _is_exponential(expression: Expression, of: Slot = FIRST_INPUT) -> bool:
    match expression:
        case Op("scaled_exp", (scale, exponent)):
            return _is_known(scale) and exponent == of
    return False


def _is_link(expression: Expression) -> bool:
    return _is_exponential(expression) or expression == Op("logistic", (FIRST_INPUT,))


def _is_generalised_linear(parameters: list[Expression], detail: tuple[str, ...]) -> bool:
    family, *names = detail
    match [(name, value) for name, value in zip(names, parameters, strict=True) if not _is_known(value)]:
        case [(name, value)] if value == FIRST_INPUT:
            return (family, name) in _IN_PARAMETER
        case [(name, value)] if _is_exponential(value):
            return (family, name) in _IN_LOGARITHM
    return False


def _has_unknown_noise(parameters: list[Expression], detail: tuple[str, ...]) -> bool:
    if detail != ("Gaussian", "mean", "variance"):
        return False
    mean, variance = parameters
    return mean == FIRST_INPUT and _is_exponential(variance, of=SECOND_INPUT)
