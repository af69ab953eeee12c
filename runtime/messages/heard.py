"""A message that was heard, in the forms that the joint store and VMP take."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages.layout import Report
from funfer.runtime.messages.layout.binding import Table
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared import Shared
from funfer.runtime.messages.store import new_report

_FLATTEST = 1e-14


def _units(heard: Message) -> Reals:
    """In which each precision is ±1, or 0."""
    return np.sqrt(np.where(heard.precision == 0.0, 1.0, np.abs(heard.precision)))


class Heard:
    """`triangle` adds to the joint store's precision matrix: the lower half, with minus the shifts in column 0."""

    def __init__(self, shared: Shared, size: int) -> None:
        self._heard, self._variables = heard, variables = shared.heard, shared.variables
        self.triangle, (i, j) = np.zeros((size, size)), heard.ends
        self.triangle[variables[i], variables[j]] = heard.couplings
        self.triangle[variables, variables], self.triangle[variables, 0] = heard.precision, -heard.shift

    def log_at(self, mean: Reals) -> float:
        return self._heard.at(mean[self._variables]).log_scale

    @cached_property
    def rows(self) -> tuple[Table, Report]:
        """The same as a site along each eigenvector, for rotating into the factor."""
        is_known = self._heard.precision != 0.0
        variables, unit, count = self._variables[is_known], _units(self._heard)[is_known], int(is_known.sum())
        precision, axes = np.linalg.eigh(self.triangle[np.ix_(variables, variables)] / unit / unit[:, None])
        precision[np.abs(precision) < _FLATTEST] = _FLATTEST
        forms = np.ascontiguousarray(axes.T * unit)
        shift = axes.T @ (self._heard.slope[is_known] / unit) + precision * (forms @ self._heard.anchor[is_known])
        table = Table(count=count, start=np.arange(count + 1) * count, coefficient=forms)
        table.variable, table.message = np.tile(variables, count).astype(np.int32), np.column_stack((precision, shift))
        return table, new_report(count)


class Squares(NamedTuple):
    """`log_weight` − ½ Σ `precision` × (form + `offset`)², where each form has the next `widths` terms."""

    widths: Ints
    variable: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals
    log_weight: float


def as_squares(shared: Shared | None) -> Squares:
    """With d in the units of the precisions, 2 dᵢ dⱼ = (dᵢ + dⱼ)² − dᵢ² − dⱼ², and 4 d = (d + 1)² − (d − 1)²."""
    heard, variables = (shared.heard, shared.variables) if shared else (Message(), np.empty(0, np.int64))
    (i, j), unit, size = heard.ends, _units(heard), len(variables)
    coupling, slope, centre = heard.couplings / (unit[i] * unit[j]), heard.slope / unit, heard.anchor * unit
    left = np.sign(heard.precision) - np.bincount(i, coupling, size) - np.bincount(j, coupling, size)
    own = np.flatnonzero(heard.precision)
    terms = np.concatenate((np.tile(own, 3), np.column_stack((i, j)).ravel()))
    return Squares(
        np.repeat([1, 2], [3 * len(own), len(i)]),
        variables[terms],
        unit[terms],
        np.concatenate([*(step - centre[own] for step in (0.0, 1.0, -1.0)), -centre[i] - centre[j]]),
        np.concatenate((left[own], -0.5 * slope[own], 0.5 * slope[own], coupling)),
        heard.log_scale,
    )
