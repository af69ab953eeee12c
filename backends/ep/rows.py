"""Reading one row of an unpacked `FormTable` in a kernel."""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.runtime.abi.binding import PARAMETERS


def terms(code: Code, table: View, row: Operand) -> Iterator[tuple[Value, Value]]:
    """Loops over the row's variables and their coefficients."""
    variable, coefficient = table.variable, table.coefficient
    for k in code.range(table.start[row], table.start[row + 1]):
        yield variable[k], coefficient[k]


def last_variable(table: View, row: Value) -> Value:
    """The variable that the row defines, if it defines one."""
    variable: Value = table.variable[table.start[row + 1] - 1]
    return variable


def parameter(table: View, name: str, row: Value, which: str) -> Value:
    """`name` is the table's, in `PARAMETERS`."""
    value: Value = table.parameter[row * len(PARAMETERS[name]) + PARAMETERS[name].index(which)]
    return value


class Natural:
    """A precision and a shift (precision × mean) that lie side by side in memory: a message, or a marginal."""

    def __init__(self, pair: Pointer) -> None:
        self._pair = pair

    @staticmethod
    def at(pairs: Pointer, number: Operand) -> "Natural":
        return Natural(pairs + 2 * number)

    @property
    def precision(self) -> Value:
        return self._pair[0]

    @precision.setter
    def precision(self, value: Operand) -> None:
        self._pair[0] = value

    @property
    def shift(self) -> Value:
        return self._pair[1]

    @shift.setter
    def shift(self, value: Operand) -> None:
        self._pair[1] = value


class MeanAndVariance:
    """A mean and a variance that lie side by side in memory."""

    def __init__(self, pair: Pointer) -> None:
        self._pair = pair

    @staticmethod
    def at(pairs: Pointer, number: Operand) -> "MeanAndVariance":
        return MeanAndVariance(pairs + 2 * number)

    @property
    def mean(self) -> Value:
        return self._pair[0]

    @mean.setter
    def mean(self, value: Operand) -> None:
        self._pair[0] = value

    @property
    def variance(self) -> Value:
        return self._pair[1]

    @variance.setter
    def variance(self, value: Operand) -> None:
        self._pair[1] = value
