"""A gate's cavity on its Gaussian variables, and its message to them."""

from collections.abc import Iterator

from funfer.backends.ep.gates import inside
from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.linalg import row

# A cavity is found by subtracting precisions, so none may be infinite. Where a gate leaves a variable no freedom given
# the others, it keeps the first share of its own variance, and at least the second of its prior's.
_LEAST_FREEDOM, _LEAST_VARIANCE = 1e-7, 1e-13


class Gaussians:
    """Natural parameters are taken about the current mean, `centre`, which keeps their digits."""

    def __init__(self, code: Code, gates: View, binding: View, gate: Value) -> None:
        self.code, self.gates, self.spread = code, gates, binding.spread
        first = gates.gaussians.start[gate]
        self.size, self.variables = gates.gaussians.start[gate + 1] - first, gates.gaussians.member + first
        self.shifts, self.is_joint = gates.message + gates.message_at[gate], gates.is_joint != 0
        self.natural, self.cavity, posterior, self.mixture = (
            linalg.moments_at(code, gates.work, self.size, k) for k in range(4)
        )
        stride = self.cavity.stride
        self.centre, self.pivots, self.floors, direction = (self.mixture.vector + k * stride for k in range(1, 5))
        self.case = case = code.local(inside.Case)
        case.rows, case.place, case.constraint_place = binding.gated, gates.gaussian_place, gates.constraint_place
        case.cavity, case.posterior, case.direction, case.active = self.cavity, posterior, direction, gates.active
        case.curves = gates.curves

    def _sent(self, i: Value) -> Iterator[tuple[Value, Pointer]]:
        """The columns of row i in which the message has a precision, and where that is kept."""
        for j in self.code.range(self.is_joint.select(0, i), self.is_joint.select(self.size, i + 1)):
            yield j, self.shifts + (self.size + self.is_joint.select(i * self.size + j, i))

    def divide(self) -> Value:
        """Works out the cavity. Returns log (posterior / cavity) at the mean, which is NaN if it is improper."""
        code, gates, natural = self.code, self.gates, self.natural
        for i in code.range(self.size):
            variable = self.variables[i]
            gates.gaussian_place[variable] = i
            for is_joint in code.either(self.is_joint):
                if is_joint:
                    self.centre[i] = gates.mean[variable]
                    for j in code.range(self.size):
                        row(natural, i)[j] = gates.covariance[variable * gates.stride + self.variables[j]]
                else:
                    row(natural, i)[i] = variance = 1.0 / gates.natural[2 * variable]
                    self.centre[i] = gates.natural[2 * variable + 1] * variance
            self.floors[i] = maximum(1e-3 * _LEAST_FREEDOM * row(natural, i)[i], 1e-24 * self.spread[variable])
        log_volume = linalg.invert_floored(code, natural, self.floors)
        for i in code.range(self.size):
            natural.vector[i] = -self.shifts[i]
            for j, outgoing in self._sent(i):
                row(natural, i)[j] -= outgoing[0]
                natural.vector[i] += outgoing[0] * self.centre[j]
        linalg.copy(code, self.cavity, natural)
        total = code.cell(-log_volume - linalg.invert_precision(code, self.cavity, self.pivots))
        linalg.multiply(code, self.cavity.vector, self.cavity, natural.vector)
        for i in code.range(self.size):
            total.value += self.cavity.vector[i] * natural.vector[i]
            self.cavity.vector[i] += self.centre[i]
        return 0.5 * total.value

    def include(self, share: Value) -> None:
        linalg.mix(self.code, self.mixture, self.case.posterior, share)

    def send(self, damping: Value) -> None:
        code, mixture, shift = self.code, self.mixture, self.case.direction
        for i in code.range(self.size):
            for j in code.range(self.is_joint.select(0, self.size)):
                row(mixture, i)[j] = (i == j).select(row(mixture, i)[j], 0.0)
            freedom = _LEAST_FREEDOM * minimum(row(mixture, i)[i], 1.0 / self.pivots[i])
            least = minimum(_LEAST_VARIANCE * self.spread[self.variables[i]], _LEAST_FREEDOM / self.pivots[i])
            self.floors[i] = maximum(freedom, least)
            mixture.vector[i] -= self.centre[i]
        log_volume = linalg.invert_floored(code, mixture, self.floors)
        linalg.multiply(code, shift, mixture, mixture.vector)
        for i in code.range((log_volume == log_volume).select(self.size, 0)):
            fresh, natural = code.cell(shift[i] - self.natural.vector[i]), self.gates.natural + 2 * self.variables[i]
            for j, outgoing in self._sent(i):
                precision = 0.5 * (
                    row(mixture, i)[j] + row(mixture, j)[i] - row(self.natural, i)[j] - row(self.natural, j)[i]
                )
                fresh.value += precision * self.centre[j]
                self._change(outgoing, precision, damping, natural)
            self._change(self.shifts + i, fresh.value, damping, natural + 1)

    def _change(self, outgoing: Pointer, fresh: Value, damping: Value, marginal: Pointer) -> None:
        change = damping * (fresh - outgoing[0])
        outgoing[0] += change
        with self.code.when(~self.is_joint):
            marginal[0] += change
