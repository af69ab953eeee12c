"""Kernels for the matrix Σᵢ τᵢ aᵢ aᵢᵀ of a table's rows, packed or not, and for conjugate gradients."""

from collections.abc import Callable, Iterator

from funfer.backends.ep.stores.vector_access import gather, scatter_add
from funfer.backends.llvm.arithmetic import multiply_add, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Pointer, Type, Value, View
from funfer.runtime.abi.precision import COLUMNS, PAIR

_ROWS_AT_ONCE = 4  # each holds a vector of columns in registers


class _Rows:
    """A site table, with its arrays' addresses loaded once, outside the loops."""

    def __init__(self, code: Code, lanes: int, table: View) -> None:
        self._code, self._lanes, self._count = code, lanes, table.count
        self._start, self._variable = table.start, table.variable
        self._coefficient, self._coefficient_at = table.coefficient, table.coefficient_at
        self.together = min(lanes, _ROWS_AT_ONCE)

    def groups(self) -> Iterator[tuple[Value, Value]]:
        """Loops over the blocks, and over the first lanes of their groups of `together` rows."""
        for block in self._code.range(self._count):
            for lane in self._code.range(0, self._lanes, self.together):
                yield block, lane

    def terms(self, block: Value) -> Iterator[tuple[Pointer, Pointer]]:
        """Loops over the block's terms, giving the lanes' stored ids and their coefficients."""
        for k in self._code.range(self._start[block], self._start[block + 1]):
            at = k if self._lanes == 1 else self._coefficient_at[k]
            yield self._variable + k * self._lanes, self._coefficient + at * self._lanes

    def entries(self, columns: Pointer, stored_id: Value) -> Pointer:
        """A variable's row of an array of columns. Packed ids are doubled."""
        return (columns + stored_id * (COLUMNS if self._lanes == 1 else COLUMNS // 2)).lanes(COLUMNS)

    def spread(self, block: Value, lane: Value, amounts: list[Value], result: Pointer) -> None:
        """Adds aᵢ times its amount, for each row of a group."""
        for ids, coefficients in self.terms(block):
            terms = [(ids[lane + k], coefficients[lane + k]) for k in range(self.together)]
            for (stored_id, a), amount in zip(terms, amounts, strict=True):
                self.entries(result, stored_id)[0] += a * amount


def multiply(lanes: int, code: Code, table: View, product: View) -> None:
    """Adds Σᵢ τᵢ aᵢ aᵢᵀ `vector`, which has `COLUMNS` columns."""
    rows, weight, vector, result = _Rows(code, lanes, table), product.weight, product.vector, product.result
    for block, lane in rows.groups():
        forms = [code.cell(0.0, Type(REAL.scalar, COLUMNS)) for _ in range(rows.together)]
        for ids, coefficients in rows.terms(block):
            for k, form in enumerate(forms):
                form.value += coefficients[lane + k] * rows.entries(vector, ids[lane + k])[0]
        amounts = [form.value * weight[block * lanes + lane + k] for k, form in enumerate(forms)]
        rows.spread(block, lane, amounts, result)


def multiply_pair(lanes: int, code: Code, table: View, product: View) -> None:
    """The same for two columns, with the vector unit across the rows."""
    rows, weights = _Rows(code, lanes, table), product.weight.lanes(lanes)
    vector, result = product.vector.lanes(PAIR), product.result.lanes(PAIR)
    for block in code.range(table.count):
        forms = [code.cell(0.0, weights.item) for _ in range(PAIR)]
        for ids, coefficients in rows.terms(block):
            for form, entries in zip(forms, gather(vector, ids, lanes), strict=True):
                form.value = multiply_add(coefficients.lanes(lanes)[0], entries, form.value)
        first, second = (form.value * weights[block] for form in forms)
        for ids, coefficients in rows.terms(block):
            a = coefficients.lanes(lanes)[0]
            scatter_add(result, ids, a * first, a * second)


def perturb(lanes: int, code: Code, table: View, product: View) -> None:
    """Adds Σᵢ √τᵢ zᵢ aᵢ to each column, for standard normal zᵢ. Its covariance is the table's matrix."""
    rows, weight, pick, result = _Rows(code, lanes, table), product.weight, product.pick, product.result
    normals = product.vector.lanes(COLUMNS)
    for block, lane in rows.groups():
        places = [block * lanes + lane + k for k in range(rows.together)]
        rows.spread(block, lane, [sqrt(weight[place]) * normals[pick[place]] for place in places], result)


def diagonal(lanes: int, code: Code, table: View, product: View) -> None:
    """Adds two numbers for each variable j: Σᵢ τᵢ aᵢⱼ², and the number of rows that it is in."""
    rows, weights, result = _Rows(code, lanes, table), product.weight.lanes(lanes), product.result.lanes(PAIR)
    for block in code.range(table.count):
        for ids, coefficients in rows.terms(block):
            a = coefficients.lanes(lanes)[0]
            part = weights[block] * a * a
            scatter_add(result, ids, part, (part > 0.0).select(1.0, 0.0))


def combine(lanes: int, code: Code, table: View, product: View) -> None:
    """Adds Σᵢ weightᵢ aᵢ to each column."""
    rows, weight, result = _Rows(code, lanes, table), product.weight, product.result
    for block, lane in rows.groups():
        amounts = [weight[block * lanes + lane + k].broadcast(COLUMNS) for k in range(rows.together)]
        rows.spread(block, lane, amounts, result)


def _sum_over_variables(code: Code, columns: int, descent: View, term: Callable[[Value], Value]) -> None:
    total = code.cell(0.0, Type(REAL.scalar, columns))
    for j in code.range(descent.size):
        total.value += term(j)
    descent.total.lanes(columns)[0] = total.value


def curvature(columns: int, code: Code, descent: View) -> None:
    """Gives directionᵀ image."""
    direction, image = descent.direction.lanes(columns), descent.image.lanes(columns)
    _sum_over_variables(code, columns, descent, lambda j: direction[j] * image[j])


def advance(columns: int, code: Code, descent: View) -> None:
    """Takes the step, and gives residualᵀ preconditioner residual."""
    direction, image = descent.direction.lanes(columns), descent.image.lanes(columns)
    solution, residual = descent.solution.lanes(columns), descent.residual.lanes(columns)
    length, preconditioner = descent.length.lanes(columns)[0], descent.preconditioner

    def move(j: Value) -> Value:
        solution[j] += length * direction[j]
        residual[j] = left = residual[j] - length * image[j]
        square: Value = left * left * preconditioner[j]
        return square

    _sum_over_variables(code, columns, descent, move)


def turn(columns: int, code: Code, descent: View) -> None:
    """Sets the next direction, and starts its image with the diagonal part."""
    direction, image = descent.direction.lanes(columns), descent.image.lanes(columns)
    residual, kept = descent.residual.lanes(columns), descent.kept.lanes(columns)[0]
    own, preconditioner = descent.own, descent.preconditioner
    for j in code.range(descent.size):
        direction[j] = turned = preconditioner[j] * residual[j] + kept * direction[j]
        image[j] = own[j] * turned
