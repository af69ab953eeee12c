"""The distributions of a run's single choices: one per scalar record, and a few of the samplers' own."""

import math
from collections.abc import Callable
from dataclasses import replace

from funfer.backends.distributions.categorical import position_at
from funfer.backends.distributions.spreads import AS_GIVEN, Formulas, without_overflow
from funfer.backends.distributions.table import RECORDS
from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import BOOL, INT, REAL, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.numerics.special import lgamma
from funfer.backends.sampling import variates
from funfer.backends.sampling.choices import ChoiceDistribution, Walk
from funfer.backends.sampling.machine import length, reals
from funfer.compiler.ir.families import FAMILIES, NON_NEGATIVE, Family

_TYPES = {"bool": BOOL, "int": INT, "real": REAL}


def _walk(family: Family) -> Walk:
    if family.yields == "bool":
        return "flip"
    return "logarithm" if family.yields == "real" and family.support == NON_NEGATIVE else "line"


def _from_record(family: Family, last_name: str, record: Callable[..., Formulas]) -> ChoiceDistribution:
    value_type = _TYPES[family.yields]

    def variate(code: Code, m: View, *parameters: Value) -> Value:
        return code.value(record(*parameters).draw(variates.Generator(code, m))).to(value_type)

    def log_density(_code: Code, _m: View, x: Value, *parameters: Value) -> Real:
        formulas = record(*(parameter.to(REAL) for parameter in parameters))
        return without_overflow(formulas.log_density(x.to(REAL)), x.to(REAL), family)

    return ChoiceDistribution(f"{family.name}.{last_name}", value_type, variate, log_density, _walk(family))


def _position(code: Code, m: View, weights: Value, total: Value) -> Value:
    return position_at(code, reals(weights), length(weights), variates.uniform(m) * total)


def _position_density(code: Code, _m: View, k: Value, weights: Value, total: Value) -> Value:
    code.leave_if((k < 0) | (k >= length(weights)), code.value(-math.inf).bits())
    return log(reals(weights)[k] / total)


def _coin_density(_code: Code, _m: View, x: Value, p: Value) -> Value:
    """The commonest choice takes one logarithm here, where the record's vector formula takes two."""
    return log(x.select(p, 1.0 - p))


def _log_gamma_density(_code: Code, _m: View, x: Value, shape: Value) -> Real:
    return shape * x - exp(x) - lgamma(shape)


_FORMULAS: dict[tuple[str, str], Callable[..., Formulas]] = {**RECORDS, **AS_GIVEN}
_FROM_RECORDS = {
    (name, last_name): _from_record(FAMILIES[name], last_name, record)
    for (name, last_name), record in _FORMULAS.items()
}
COIN = replace(_FROM_RECORDS["Bernoulli", "p"], log_density=_coin_density)
# By family and the name of the last parameter.
SCALARS = _FROM_RECORDS | {("Bernoulli", "p"): COIN}
GAUSSIAN, EXPONENTIAL = SCALARS["Gaussian", "variance"], SCALARS["Exponential", "rate"]
CATEGORICAL = ChoiceDistribution("Categorical", INT, _position, _position_density, None)
LOG_GAMMA = ChoiceDistribution("log.Gamma", REAL, variates.log_gamma, _log_gamma_density, "line")
SEED = ChoiceDistribution("seed", INT, lambda _, m: variates.random_word(m), lambda *_: 0.0, None)
