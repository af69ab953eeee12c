"""A named distribution at given parameters: checking them, drawing a value, and weighing an observed one."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.primitives import RANGES, Check, require_same_length
from funfer.backends.sampling import vectors
from funfer.backends.sampling.choices import ChoiceDistribution, choose, density
from funfer.backends.sampling.distributions import CATEGORICAL, SCALARS
from funfer.backends.sampling.machine import go_on, length, reals, words
from funfer.compiler.ir import anf
from funfer.compiler.ir.families import FAMILIES

_POSITIVE_DEFINITE = "the matrix must be square, symmetric and positive definite"


class Allow(Protocol):
    def __call__(self, holds: Value, message: str, about: Sequence[anf.Atom], found: Value | int = 0) -> None:
        """A run in which this fails is an error if the data decides these parameters, and otherwise weighs nothing."""


class NamedDistribution:
    def __init__(self, code: Code, m: View, spelled: anf.Distribution, values: Sequence[Value], allow: Allow) -> None:
        self._code, self._m, self._family = code, m, spelled.family
        for name, atom, value in zip(spelled.parameters, spelled.arguments, values, strict=True):
            parameter = FAMILIES[spelled.family].parameter(name)
            wording, is_in_range = RANGES[parameter.range]
            message = f"the `{name}` of `{spelled.family}` must be {wording}, but is {{found}}"
            self._each(
                value, parameter.sort, lambda x, r=is_in_range, t=message, a=atom: allow(r(x.to(REAL)), t, [a], x)
            )

        def jointly(holds: Value, message: str) -> None:
            allow(holds, f"in `{spelled.family}`, {message}", spelled.arguments)

        self._scalar, self._parameters = self._prepared(spelled.parameters[-1], values, jointly)

    def _each(self, value: Value, sort: str, act: Callable[..., None]) -> None:
        if sort in ("real", "int"):
            act(value)
            return
        for i in self._code.range(length(value)):
            item = words(value)[i + 1]
            self._each(*((item, "vector") if sort == "matrix" else (item.bits(REAL), "real")), act)

    def _prepared(
        self, last_name: str, values: Sequence[Value], jointly: Callable[[Value, str], None]
    ) -> tuple[ChoiceDistribution | None, Sequence[Value]]:
        code, m, first, last = self._code, self._m, values[0], values[-1]
        match self._family, last_name:
            case "Categorical", _:
                total = code.cell(0.0)
                for i in code.range(length(first)):
                    total.value += reals(first)[i]
                jointly(RANGES["positive"].holds(total.value), "some weight must be above 0, and their sum finite")
                return CATEGORICAL, [first, total.value]
            case "Dirichlet", _:
                jointly(length(first) > 0, "there must be at least one count")
                return None, values
            case "MultivariateGaussian", _:
                jointly(length(first) == length(last), "the matrix must have a row for each item of the mean")
                factor = go_on(code, m, vectors.cholesky(code, m, last))
                jointly(factor != 0, _POSITIVE_DEFINITE)
                return None, [first, factor, code.value(last_name == "precision")]
            case "Wishart", _:
                jointly(first > (length(last) - 1).to(REAL), "`df` must be above the number of rows less 1")
                factor = go_on(code, m, vectors.cholesky(code, m, last))
                jointly(factor != 0, _POSITIVE_DEFINITE)
                return None, [first, factor, length(last)]
        family = FAMILIES[self._family]
        for lower, upper, constraint in family.inequalities(values):
            jointly(code.value(lower < upper), constraint.words)
        return SCALARS[self._family, last_name], values

    def value(self, place: Value) -> Value:
        code, m = self._code, self._m
        if self._scalar:
            return choose(code, m, self._scalar, place, *self._parameters)
        return go_on(code, m, _VECTORS[self._family][0](code, m, place, *self._parameters))

    def log_density(self, x: Value, check: Check) -> tuple[Value, Operand, Operand]:
        """With the numbers of reals that have atoms, since the others decide them, and that have the density."""
        code, m = self._code, self._m
        if self._scalar:
            return density(code, m, self._scalar, x, *self._parameters), 0, int(x.is_real)
        n = self._parameters[-1] if self._family == "Wishart" else length(self._parameters[0])
        require_same_length(length(x), n, check)
        log_density = go_on(code, m, _VECTORS[self._family][1](code, m, x, *self._parameters)).bits(REAL)
        # Parameters near the largest real make ∞ − ∞, which weighs nothing. An observed NaN stays an error.
        is_overflow = code.cell(~(log_density <= math.inf))
        with code.when(is_overflow.value):

            def require_number(item: Value) -> None:
                is_overflow.value &= item <= math.inf

            self._each(x, FAMILIES[self._family].yields, require_number)
        log_density = is_overflow.value.select(-math.inf, log_density)
        if self._family == "Wishart":
            return log_density, n * (n - 1) // 2, n * (n + 1) // 2
        return (log_density, 1, n - 1) if self._family == "Dirichlet" else (log_density, 0, n)


_VECTORS: dict[str, tuple[Callable[..., Value], Callable[..., Value]]] = {
    "Dirichlet": (vectors.draw_dirichlet, vectors.score_dirichlet),
    "MultivariateGaussian": (vectors.draw_gaussian, vectors.score_gaussian),
    "Wishart": (vectors.draw_wishart, vectors.score_wishart),
}
