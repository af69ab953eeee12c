"""The precision matrix that a fit's sites define, Λ = diag(own) + Σᵢ τᵢ aᵢ aᵢᵀ, and conjugate gradients on it.

Row i has the coefficients aᵢ, and its site has the precision τᵢ. The matrix is never formed: a product is one pass
over the rows. Arrays of columns have a row for each variable, and 0 in row 0, which is no variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.precision import COLUMNS, PAIR, Descent, RowProduct
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros

_NORMALS = 2048  # the rows' random numbers are picked from so many and their negatives, which is quicker than drawing
_WORK_PER_VARIABLE = 4  # a step's work on a variable, in terms


class WeightedRows(NamedTuple):
    """A table in blocks of `lanes` rows, and τ for each lane."""

    table: FormTable
    lanes: int
    weight: Reals


class Preconditioner(NamedTuple):
    """An approximation to Λ⁻¹: a `diagonal`, which is 0 at the `hubs`, and a dense block for those."""

    diagonal: Reals
    hubs: Ints = np.empty(0, np.int64)
    of_hubs: Reals = np.empty((0, 0))


class Iterate(NamedTuple):
    """`left` is each column's squared residual in the preconditioner's norm, as a fraction of that at the start.

    It is not a number if Λ has proved not to be positive definite.
    """

    solution: Reals
    residual: Reals
    left: Reals


def new_columns(size: int, columns: int = COLUMNS) -> Reals:
    return aligned_zeros(size * columns, is_scattered=True).reshape(size, columns)


@dataclass
class Precision:
    """`products` counts the passes over the rows so far."""

    kernels: Library
    own: Reals
    rows: list[WeightedRows]
    products: int = field(default=0, init=False)

    @property
    def size(self) -> int:
        return len(self.own)

    @property
    def work(self) -> int:
        """Of one step of conjugate gradients, in terms."""
        terms = sum(lanes * int(table.start[table.count]) for table, lanes, _ in self.rows)
        return terms + _WORK_PER_VARIABLE * self.size

    @property
    def has_root(self) -> bool:
        """Whether no part is negative, which a `perturbation` needs."""
        return bool(self.own.min() >= 0.0 and all(weight.min() >= 0.0 for _, _, weight in self.rows))

    def diagonal_and_degrees(self) -> tuple[Reals, Reals]:
        """A variable's degree is the number of rows that it is in."""
        sums = new_columns(self.size, PAIR)
        for table, lanes, weight in self.rows:
            self.kernels[f"precision diagonal {lanes}"](table, RowProduct(weight=weight, result=sums.ravel()))
        return self.own + sums[:, 0], sums[:, 1].copy()

    def times(self, columns: Reals) -> Reals:
        """Of `COLUMNS` columns."""
        vector, image = new_columns(self.size), new_columns(self.size)
        vector[:] = columns
        np.multiply(vector, self.own[:, None], out=image)
        self._add_rows(vector, image)
        return image

    def _add_rows(self, vector: Reals, image: Reals) -> None:
        for table, lanes, weight in self.rows:
            product = RowProduct(weight=weight, vector=vector.ravel(), result=image.ravel())
            self.kernels[f"precision multiply {vector.shape[1]} {lanes}"](table, product)
        image[0] = 0.0
        self.products += 1

    def shift(self, targets: list[Reals]) -> Reals:
        """Σᵢ τᵢ tᵢ aᵢ in each column, from each table's targets t."""
        shift = new_columns(self.size)
        for (table, lanes, weight), target in zip(self.rows, targets, strict=True):
            self.kernels[f"precision combine {lanes}"](table, RowProduct(weight=weight * target, result=shift.ravel()))
        shift[0] = 0.0
        return shift

    def perturbation(self, rng: np.random.Generator) -> Reals:
        """`COLUMNS` draws b from N(0, Λ), so that Λ⁻¹ b is a draw from N(0, Λ⁻¹)."""
        draws, normals = new_columns(self.size), new_columns(2 * _NORMALS)
        rng.standard_normal(out=draws)
        draws *= np.sqrt(self.own)[:, None]
        half = rng.standard_normal((_NORMALS, COLUMNS))
        half /= np.sqrt((half * half).mean(axis=0))
        normals[:_NORMALS], normals[_NORMALS:] = half, -half
        for table, lanes, weight in self.rows:
            pick = rng.integers(len(normals), size=len(weight), dtype=np.int32)
            product = RowProduct(weight=weight, vector=normals.ravel(), result=draws.ravel(), pick=pick)
            self.kernels[f"precision perturb {lanes}"](table, product)
        draws[0] = 0.0
        self.products += 1
        return draws

    def descend(self, right_side: Reals, preconditioner: Preconditioner) -> Iterator[Iterate]:
        """The steps of conjugate gradients towards Λ⁻¹ `right_side`, without end. Each overwrites the last."""
        columns, (diagonal, hubs, of_hubs) = right_side.shape[1], preconditioner
        solution, residual, direction, image = (new_columns(self.size, columns) for _ in range(4))
        length, kept, total = (aligned_zeros(columns) for _ in range(3))
        residual[1:] = right_side[1:]
        descent = Descent(size=self.size, own=self.own, preconditioner=diagonal, length=length, kept=kept, total=total)
        descent.solution, descent.residual = solution.ravel(), residual.ravel()
        descent.direction, descent.image = direction.ravel(), image.ravel()

        def advance() -> tuple[Reals, Reals]:
            """Gives the squared residuals, and the hubs' part of the next direction."""
            self.kernels[f"precision advance {columns}"](descent)
            for_hubs = of_hubs @ residual[hubs]
            return total + (for_hubs * residual[hubs]).sum(axis=0), for_hubs

        square, for_hubs = advance()
        at_first = square
        while True:
            self.kernels[f"precision turn {columns}"](descent)
            direction[hubs] += for_hubs
            image[hubs] += self.own[hubs, None] * for_hubs
            self._add_rows(direction, image)
            self.kernels[f"precision curvature {columns}"](descent)
            length[:] = np.where(total < 0.0, np.nan, _ratio(square, total))
            before, (square, for_hubs) = square, advance()
            kept[:] = _ratio(square, before)
            yield Iterate(solution, residual, _ratio(square, at_first))


def _ratio(above: Reals, below: Reals) -> Reals:
    """A column that is solved already has 0 / 0, and stays where it is."""
    return np.asarray(np.divide(above, below, out=np.zeros(len(above)), where=below != 0.0))
