"""An incoming message, as the dense store takes it: a precision matrix to add, or rows to rotate into its factor."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi import RowMoments, new_row_moments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.locks import cached_property
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals

_LEAST_EIGENVALUE = 1e-14  # of a matrix with ±1 on its diagonal; anything smaller is rounding


class DenseIncoming:
    """`triangle` is the lower half of the message's precision matrix, with minus its shifts in column 0."""

    def __init__(self, shared: SharedVariables, size: int) -> None:
        self._message = message = shared.incoming
        self._variables = variables = shared.variables
        i, j = message.ends
        self.triangle = np.zeros((size, size))
        self.triangle[variables[i], variables[j]] = message.couplings
        self.triangle[variables, variables] = message.precision
        self.triangle[variables, 0] = -message.shift

    def log_at(self, mean: Reals) -> float:
        return self._message.at(mean[self._variables]).log_scale

    @cached_property
    def table(self) -> FormTable:
        """The message as one row for each eigenvector e of its scaled precision matrix S⁻¹ Λ S⁻¹.

        The row's form is u = eᵀ S x. Its precision is the eigenvalue, and its slope at the anchor is eᵀ S⁻¹ slope.
        """
        message = self._message
        is_informed = message.precision != 0.0
        variables, scale = self._variables[is_informed], message.scale[is_informed]
        count = len(variables)
        precision, eigenvectors = np.linalg.eigh(self.triangle[np.ix_(variables, variables)] / scale / scale[:, None])
        precision[np.abs(precision) < _LEAST_EIGENVALUE] = _LEAST_EIGENVALUE
        forms = np.ascontiguousarray(eigenvectors.T * scale)
        slope = eigenvectors.T @ (message.slope[is_informed] / scale)
        shift = slope + precision * (forms @ message.anchor[is_informed])
        return FormTable(
            count=count,
            start=np.arange(count + 1) * count,
            variable=np.tile(variables, count).astype(np.int32),
            coefficient=forms,
            message=np.column_stack((precision, shift)),
        )

    @cached_property
    def report(self) -> RowMoments:
        return new_row_moments(self.table.count)
