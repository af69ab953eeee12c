"""A message that was heard, in the forms that the joint store and VMP take."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import RowMoments, new_row_moments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals

_FLATTEST = 1e-14


def _units(incoming: Message) -> Reals:
    """In which each precision is ±1, or 0."""
    return np.sqrt(np.where(incoming.precision == 0.0, 1.0, np.abs(incoming.precision)))


class Incoming:
    """`triangle` adds to the joint store's precision matrix: the lower half, with minus the shifts in column 0."""

    def __init__(self, shared: SharedVariables, size: int) -> None:
        self._incoming, self._variables = incoming, variables = shared.incoming, shared.variables
        self.triangle, (i, j) = np.zeros((size, size)), incoming.ends
        self.triangle[variables[i], variables[j]] = incoming.couplings
        self.triangle[variables, variables], self.triangle[variables, 0] = incoming.precision, -incoming.shift

    def log_at(self, mean: Reals) -> float:
        return self._incoming.at(mean[self._variables]).log_scale

    @cached_property
    def rows(self) -> tuple[FormTable, RowMoments]:
        """The same as a site along each eigenvector, for rotating into the factor."""
        is_known = self._incoming.precision != 0.0
        variables, unit, count = self._variables[is_known], _units(self._incoming)[is_known], int(is_known.sum())
        precision, axes = np.linalg.eigh(self.triangle[np.ix_(variables, variables)] / unit / unit[:, None])
        precision[np.abs(precision) < _FLATTEST] = _FLATTEST
        forms = np.ascontiguousarray(axes.T * unit)
        shift = axes.T @ (self._incoming.slope[is_known] / unit) + precision * (forms @ self._incoming.anchor[is_known])
        table = FormTable(count=count, start=np.arange(count + 1) * count, coefficient=forms)
        table.variable, table.message = np.tile(variables, count).astype(np.int32), np.column_stack((precision, shift))
        return table, new_row_moments(count)


class Squares(NamedTuple):
    """`log_weight` − ½ Σ `precision` × (form + `offset`)², where each form has the next `widths` terms."""

    widths: Ints
    variable: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals
    log_weight: float


def as_squares(shared: SharedVariables | None) -> Squares:
    """With d in the units of the precisions, 2 dᵢ dⱼ = (dᵢ + dⱼ)² − dᵢ² − dⱼ², and 4 d = (d + 1)² − (d − 1)²."""
    incoming, variables = (shared.incoming, shared.variables) if shared else (Message(), np.empty(0, np.int64))
    (i, j), unit, size = incoming.ends, _units(incoming), len(variables)
    coupling, slope, centre = incoming.couplings / (unit[i] * unit[j]), incoming.slope / unit, incoming.anchor * unit
    left = np.sign(incoming.precision) - np.bincount(i, coupling, size) - np.bincount(j, coupling, size)
    own = np.flatnonzero(incoming.precision)
    terms = np.concatenate((np.tile(own, 3), np.column_stack((i, j)).ravel()))
    return Squares(
        np.repeat([1, 2], [3 * len(own), len(i)]),
        variables[terms],
        unit[terms],
        np.concatenate([*(step - centre[own] for step in (0.0, 1.0, -1.0)), -centre[i] - centre[j]]),
        np.concatenate((left[own], -0.5 * slope[own], 0.5 * slope[own], coupling)),
        incoming.log_scale,
    )
