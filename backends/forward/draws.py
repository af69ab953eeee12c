"""A forward program's own draws, from any distribution."""

from collections.abc import Callable, Sequence

from funfer.backends.distributions import vectors
from funfer.backends.distributions.categorical import position_at
from funfer.backends.distributions.table import has_record, record_for
from funfer.backends.distributions.vectors import Triangle
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import HeapArray, new_array, new_words, reals
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.numerics.primitives import RANGES
from funfer.backends.sampling import variates
from funfer.compiler.ir.families import FAMILIES


class Draws:
    """`require` is told what the parameters must satisfy beyond their ranges, and the words for that."""

    def __init__(self, code: Code, run: View, require: Callable[[Value, str], None]) -> None:
        self._code, self._run, self._require = code, run, require

    def draw(self, detail: Sequence[str], parameters: Sequence[Value]) -> Value:
        match detail[0]:
            case _ if has_record(detail):
                return self._scalar(detail, parameters)
            case "Categorical":
                return self._categorical(*parameters)
            case "Dirichlet":
                return self._dirichlet(*parameters)
            case "MultivariateGaussian":
                mean, matrix = parameters
                return self._gaussian(mean, matrix, is_precision=detail[-1] == "precision")
            case "Wishart":
                return self._wishart(*parameters)
        raise ValueError(f"no such distribution: {detail[0]}")

    def _scalar(self, detail: Sequence[str], parameters: Sequence[Value]) -> Value:
        code, family = self._code, FAMILIES[detail[0]]
        for lower, upper, constraint in family.inequalities(parameters):
            self._require(code.value(lower < upper), constraint.words)
        # The graph has checked the parameters as they were written. Some loops never end on one that has overflowed.
        for name, parameter in zip(detail[1:], parameters, strict=True):
            if family.parameter(name).range != "extended":
                self._require(abs(parameter.to(REAL)) < float("inf"), f"`{name}` must be finite")
        drawn = record_for(detail)(*parameters).draw(variates.Generator(code, self._run))
        return code.value(drawn).to(known.TYPES[family.yields])

    def _categorical(self, weights: Value) -> Value:
        code, count = self._code, View(HeapArray, weights).length
        total = code.cell(0.0)
        for k in code.range(count):
            total.value += reals(weights)[k]
        self._require(RANGES["positive"].holds(total.value), "some weight must be above 0, and their sum finite")
        return position_at(code, reals(weights), count, variates.uniform(self._run) * total.value)

    def _dirichlet(self, counts: Value) -> Value:
        code, run, n = self._code, self._run, View(HeapArray, counts).length
        self._require(n > 0, "there must be at least one count")
        drawn = new_array(code, run, n).address
        vectors.fill_dirichlet(code, reals(drawn), n, lambda i: variates.log_gamma(code, run, reals(counts)[i]))
        return drawn

    def _gaussian(self, mean: Value, matrix: Value, is_precision: bool) -> Value:
        code, run, n = self._code, self._run, View(HeapArray, mean).length
        self._require(n == View(HeapArray, matrix).length, "the matrix must have a row for each item of the mean")
        factor, drawn = self._factor(matrix), new_array(code, run, n).address
        vectors.fill_gaussian(
            code, reals(drawn), reals(mean), factor, code.value(is_precision), lambda _: variates.gaussian(code, run)
        )
        return drawn

    def _wishart(self, df: Value, scale: Value) -> Value:
        code, run, n = self._code, self._run, View(HeapArray, scale).length
        self._require(df > (n - 1).to(REAL), "`df` must be above the number of rows less 1")
        factor, root = self._factor(scale), self._triangle(n)
        vectors.fill_wishart_root(
            code,
            root,
            df,
            factor,
            gaussian=lambda _i, _j: variates.gaussian(code, run),
            log_gamma=lambda _, shape: variates.log_gamma(code, run, shape),
        )
        drawn = new_array(code, run, n)
        for i in code.range(n):
            drawn.items[i] = row = new_array(code, run, n).address
            for j in code.range(n):
                reals(row)[j] = vectors.square(code, root, i, j)
        return drawn.address

    def _triangle(self, n: Value) -> Triangle:
        return Triangle(new_words(self._code, self._run, n * n).of(REAL), n)

    def _factor(self, matrix: Value) -> Triangle:
        rows, words = View(HeapArray, matrix), "the matrix must be square, symmetric and positive definite"
        for i in self._code.range(rows.length):
            self._require(View(HeapArray, rows.items[i]).length == rows.length, words)
        factor = self._triangle(rows.length)
        vectors.factorise(
            self._code, factor, lambda i, j: reals(rows.items[i])[j], lambda fails: self._require(~fails, words)
        )
        return factor
