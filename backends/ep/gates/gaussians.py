"""A gate's cavity on its Gaussian variables, and its message to them.

Natural parameters are taken about the posterior mean m, which keeps their digits. About m, a message with the precision
P and the shift h has the slope h − P m. The posterior has none, so the cavity's is P m − h.
"""

from collections.abc import Iterator

from funfer.backends.ep.gates.case import Case
from funfer.backends.ep.rows import Natural
from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.linalg import row

# A cavity is found by subtracting precisions, so none may be infinite. Where a gate leaves a variable no freedom given
# the others, it keeps the first fraction of its own variance, and at least the second of its prior's.
_LEAST_FREEDOM, _LEAST_VARIANCE = 1e-7, 1e-13
# The same two for the posterior. They are far lower, since they only have to keep its inverse finite.
_LEAST_POSTERIOR_FREEDOM, _LEAST_POSTERIOR_VARIANCE = 1e-3 * _LEAST_FREEDOM, 1e-24


class Gaussians:
    """One gate's block of the `GaussianBlocks`. `case` is where each of its cases is solved."""

    def __init__(self, code: Code, gates: View, binding: View, gate: Value) -> None:
        self._code, self._place, self._prior_variance = code, gates.gaussian_place, binding.prior_size
        self._blocks = blocks = gates.gaussians
        self._is_coupled = blocks.is_coupled != 0
        self._first, self._matrix_at = blocks.groups.start[gate], blocks.matrix_at[gate]
        self._size = blocks.groups.start[gate + 1] - self._first
        self._variables = blocks.groups.member + self._first
        self._message_shift = blocks.shift + self._first
        self._message_precision = blocks.precision + self._matrix_at

        # The cavity is kept both as a precision matrix with a slope, and as a covariance with a mean.
        self._natural_cavity, self._cavity, case_posterior, self._mixture = (
            linalg.moments_at(code, gates.matrices, self._size, k) for k in range(4)
        )
        self._centre, self._cavity_pivots, self._least_pivots, direction = (
            self._mixture.vector + k * self._cavity.stride for k in range(1, 5)
        )

        self.case = case = code.local(Case)
        case.rows = binding.gated
        case.place = gates.gaussian_place
        case.constraint_place = gates.constraint_place
        case.cavity = self._cavity
        case.posterior = case_posterior
        case.direction = direction
        case.sites = gates.active_sites
        case.nonlinear_sites = gates.active_nonlinear_sites

    def _message_row(self, i: Value) -> Iterator[tuple[Value, Pointer]]:
        """The columns of row i in which the message has a precision, and where that is kept."""
        is_coupled = self._is_coupled
        for j in self._code.range(is_coupled.select(0, i), is_coupled.select(self._size, i + 1)):
            yield j, self._message_precision + is_coupled.select(i * self._size + j, i)

    def _read_posterior(self, covariance: View) -> None:
        """It also sets the centre, and each variable's place."""
        code, blocks = self._code, self._blocks
        for i in code.range(self._size):
            variable = self._variables[i]
            self._place[variable] = i
            for is_coupled in code.either(self._is_coupled):
                if is_coupled:
                    self._centre[i] = blocks.mean[self._first + i]
                    stored_row = blocks.covariance + (self._matrix_at + i * self._size)
                    for j in code.range(self._size):
                        row(covariance, i)[j] = stored_row[j]
                else:
                    marginal = Natural.at(blocks.natural, variable)
                    row(covariance, i)[i] = variance = 1.0 / marginal.precision
                    self._centre[i] = marginal.shift * variance

    def divide(self) -> Value:
        """Works out the cavity. Returns log (posterior / cavity) at the mean, which is NaN if the cavity is improper.

        With the posterior's covariance Σ, and the cavity's precision Λ and slope g, that is
        ½ (gᵀ Λ⁻¹ g − log |Σ| − log |Λ|).
        """
        code, natural, cavity = self._code, self._natural_cavity, self._cavity
        self._read_posterior(natural)
        for i in code.range(self._size):
            self._least_pivots[i] = maximum(
                _LEAST_POSTERIOR_FREEDOM * row(natural, i)[i],
                _LEAST_POSTERIOR_VARIANCE * self._prior_variance[self._variables[i]],
            )
        log_det_covariance = linalg.invert_floored(code, natural, self._least_pivots)

        for i in code.range(self._size):
            natural.vector[i] = -self._message_shift[i]
            for j, precision in self._message_row(i):
                row(natural, i)[j] -= precision[0]
                natural.vector[i] += precision[0] * self._centre[j]

        linalg.copy(code, cavity, natural)
        log_det_precision = linalg.invert_precision(code, cavity, self._cavity_pivots)
        linalg.multiply(code, cavity.vector, cavity, natural.vector)
        total = code.cell(-log_det_covariance - log_det_precision)
        for i in code.range(self._size):
            total.value += cavity.vector[i] * natural.vector[i]
            cavity.vector[i] += self._centre[i]
        return 0.5 * total.value

    def mix_in_case(self, share: Value) -> None:
        linalg.mix(self._code, self._mixture, self.case.posterior, share)

    def send(self, damping: Value) -> None:
        """Moves the message towards the mixture's Gaussian over the cavity. It stays if that Gaussian is improper."""
        code, matched, cavity = self._code, self._mixture, self._natural_cavity
        matched_slope = self.case.direction  # free, since the cases are done
        is_proper = self._invert_mixture()
        linalg.multiply(code, matched_slope, matched, matched.vector)
        for i in code.range(is_proper.select(self._size, 0)):
            new_shift = code.cell(matched_slope[i] - cavity.vector[i])
            for j, precision in self._message_row(i):
                # Rounding leaves the inverses not quite symmetric.
                new_precision = 0.5 * (row(matched, i)[j] + row(matched, j)[i] - row(cavity, i)[j] - row(cavity, j)[i])
                new_shift.value += new_precision * self._centre[j]
                precision_change = damping * (new_precision - precision[0])
                precision[0] += precision_change
                with code.when(~self._is_coupled):
                    self._marginal(i).precision += precision_change
            shift_change = damping * (new_shift.value - self._message_shift[i])
            self._message_shift[i] += shift_change
            with code.when(~self._is_coupled):
                self._marginal(i).shift += shift_change

    def _marginal(self, i: Value) -> Natural:
        return Natural.at(self._blocks.natural, self._variables[i])

    def _invert_mixture(self) -> Value:
        """Turns the mixture's moments into a precision matrix, and a mean about the centre. Returns if it could."""
        code, mixture = self._code, self._mixture
        for i in code.range(self._size):
            with code.when(~self._is_coupled):
                for j in code.range(self._size):
                    row(mixture, i)[j] = (i == j).select(row(mixture, i)[j], 0.0)
            # Neither floor may be a large part of what the cavity leaves, which is 1 / its pivot.
            cavity_pivot = self._cavity_pivots[i]
            by_own_variance = _LEAST_FREEDOM * minimum(row(mixture, i)[i], 1.0 / cavity_pivot)
            by_prior = minimum(
                _LEAST_VARIANCE * self._prior_variance[self._variables[i]], _LEAST_FREEDOM / cavity_pivot
            )
            self._least_pivots[i] = maximum(by_own_variance, by_prior)
            mixture.vector[i] -= self._centre[i]
        log_determinant = linalg.invert_floored(code, mixture, self._least_pivots)
        return log_determinant == log_determinant
