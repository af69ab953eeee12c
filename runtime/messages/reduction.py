"""Making `Rows` fewer without changing their factor, and integrating variables out of them.

`compressed` never forms a precision matrix whose rounding could show, and takes three steps:

1. Rows whose forms are multiples of each other become one, as all the games between two players do.
2. More than k rows on the same k variables become k rows, as all the rows of a regression do.
3. If the rows on n variables still have over 2 n² terms, they become n rows.

The first two couple no variables that were not coupled already, so a sparse factor stays sparse.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.messages.rows import Rows, sums
from funfer.runtime.native.structs import Ints, Reals

_STEEPEST = 1e6  # a row is scaled by the root of its precision, or by its slope over this if that is more
_LEAST_RESOLVED = 1e-4  # an eigenvalue, as a fraction of the largest, that a precision matrix gives to 12 digits


class _Stack(NamedTuple):
    """Rows in dense matrices of one shape. The axes are matrix, row and column."""

    coefficient: Reals
    precision: Reals
    slope: Reals


def compressed(rows: Rows) -> Rows:
    rows = _merged_multiples(_without_flat(_reduced_if_uniform(rows)))
    rows = _without_crowds(rows)
    size = np.count_nonzero(np.bincount(rows.variable))
    return as_one_matrix(rows) if len(rows.variable) > 2 * size**2 else rows


def integrated(rows: Rows, locals_below: int) -> Rows:
    """The factor on the other variables, but for a constant, once those below that number are integrated out.

    The local variables fall into groups that no row joins. Each group is reduced with the rows that touch it.
    """
    is_local = rows.variable < locals_below
    if not is_local.any():
        return rows
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    owner, vertices = rows.owner[is_local], rows.height + locals_below
    edges = coo_array((np.ones(len(owner)), (owner, rows.height + rows.variable[is_local])), (vertices, vertices))
    _, component = connected_components(edges, directed=False)
    has_local = np.bincount(owner, minlength=rows.height) > 0
    touching = np.flatnonzero(has_local)
    reduced = _reduced_groups(rows.taken(touching), component[touching].astype(np.int64), locals_below)
    return Rows.joined([rows.taken(np.flatnonzero(~has_local)), *reduced])


def _reduced_if_uniform(rows: Rows) -> Rows:
    """The rows of a plain regression are one dense matrix as they stand, which saves sorting them."""
    width = int(rows.start[1]) if rows.height else 0
    if not 0 < width < rows.height or (rows.widths != width).any():
        return rows
    variables = rows.variable.reshape(-1, width)
    if (variables != variables[0]).any():
        return rows
    stack = _Stack(rows.coefficient.reshape(1, -1, width), rows.precision[None], rows.slope[None])
    return Rows.stacked(variables[:1], *_reduced(stack, 0))


def _without_crowds(rows: Rows) -> Rows:
    """A crowd is more than k rows on the same k variables."""
    hashes = _hashes(rows, rows.variable)
    # Most often there is none, which a plain sort shows quickly.
    rising, narrowest = np.sort(hashes), int(rows.widths.min(initial=rows.height))
    if not rows.height or not (rising[narrowest:] == rising[:-narrowest]).any():
        return rows
    _, group, heights = np.unique(hashes, return_inverse=True, return_counts=True)
    is_crowded = heights[group] > rows.widths
    if not is_crowded.any():
        return rows
    reduced = _reduced_groups(rows.taken(np.flatnonzero(is_crowded)), group[is_crowded], locals_below=0)
    return _without_flat(Rows.joined([rows.taken(np.flatnonzero(~is_crowded)), *reduced]))


def _without_flat(rows: Rows) -> Rows:
    has_terms = rows.totals(np.abs(rows.coefficient)) != 0.0
    is_kept = has_terms & ((rows.precision != 0.0) | (rows.slope != 0.0))
    return rows if is_kept.all() else rows.taken(np.flatnonzero(is_kept))


def _merged_multiples(rows: Rows) -> Rows:
    """Each form is scaled so that its largest coefficient has the size 1, and its lowest variable's is positive."""
    if not rows.height:
        return rows
    owner, lowest, largest = rows.owner, np.full(rows.height, np.iinfo(np.int64).max), np.zeros(rows.height)
    np.minimum.at(lowest, owner, rows.variable)
    np.maximum.at(largest, owner, np.abs(rows.coefficient))
    scale = np.copysign(largest, sums(owner, rows.coefficient * (rows.variable == lowest[owner]), rows.height))
    scaled = rows._replace(coefficient=rows.coefficient / scale[owner] + 0.0)  # the sum turns −0 into 0
    terms = _mixed(rows.variable.view(np.uint64)) ^ scaled.coefficient.view(np.uint64)
    distinct, kind = _kinds(_hashes(rows, terms))
    return (scaled if len(distinct) == rows.height else scaled.taken(distinct))._replace(
        precision=sums(kind, rows.precision * scale**2, len(distinct)),
        slope=sums(kind, rows.slope * scale, len(distinct)),
    )


def _kinds(words: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """The first place of each distinct word, and for each word the number of its kind. The kinds keep their order."""
    order = np.argsort(words)
    rising = words[order]
    run = np.cumsum(np.append(False, rising[1:] != rising[:-1]))
    first_of_run = np.full(run[-1] + 1, len(words))
    np.minimum.at(first_of_run, run, order)
    first = np.empty_like(order)
    first[order] = first_of_run[run]
    is_first = first == np.arange(len(words))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def _hashes(rows: Rows, terms: NDArray[np.integer]) -> NDArray[np.uint64]:
    """A word for each row, from a word for each of its terms in any order."""
    running = np.zeros(len(terms) + 1, np.uint64)
    np.cumsum(_mixed(terms.view(np.uint64)), out=running[1:])
    return np.diff(running[rows.start])


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of the generator SplitMix64."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def _reduced_groups(rows: Rows, group: Ints, locals_below: int) -> Iterator[Rows]:
    """Each group of rows is laid out as a dense matrix on its own variables. Those of one shape are done together."""
    _, group, heights = np.unique(group, return_inverse=True, return_counts=True)
    rows = rows.taken(np.argsort(group, kind="stable"))
    first_row = starts(heights)
    group_of_term = np.repeat(np.arange(len(heights)), np.diff(rows.start[first_row]))

    # The columns of all the groups, end to end. Each group's variables rise, so its local ones come first.
    size = int(rows.variable.max()) + 1
    columns, column_of_term = np.unique(group_of_term * size + rows.variable, return_inverse=True)
    group_of_column, variables = np.divmod(columns, size)
    widths = np.bincount(group_of_column)
    first_column = starts(widths)
    local_counts = np.bincount(group_of_column[variables < locals_below], minlength=len(widths))

    first_entry = starts(heights * widths)
    row_in_group = rows.owner - first_row[group_of_term]
    column_in_group = column_of_term - first_column[group_of_term]
    places = first_entry[group_of_term] + row_in_group * widths[group_of_term] + column_in_group
    entries = sums(places, rows.coefficient, first_entry[-1])

    for alike in _alike(heights, widths, local_counts):
        height, width, local = heights[alike[0]], widths[alike[0]], local_counts[alike[0]]
        if min(height, width) > local:
            own_rows = first_row[alike, None] + np.arange(height)
            matrices = entries[spans(first_entry[alike], np.full(len(alike), height * width))[0]]
            stack = _Stack(matrices.reshape(-1, height, width), rows.precision[own_rows], rows.slope[own_rows])
            yield Rows.stacked(variables[first_column[alike, None] + np.arange(local, width)], *_reduced(stack, local))


def _alike(*traits: Ints) -> list[Ints]:
    """The positions, in sets that agree in every trait."""
    order = np.lexsort(traits)
    differs = np.diff(np.stack(traits)[:, order]).any(axis=0)
    return np.split(order, np.flatnonzero(differs) + 1)


def _reduced(stack: _Stack, local: int) -> _Stack:
    """At most as many rows as columns, without the first `local` columns, which are integrated out.

    Scale the rows so that each precision σ lies in [−1, 1], and factorise them as Q R. In z = R x the factor has the
    precision matrix S = Qᵀ diag(σ) Q and the slope Qᵀ s. R is triangular, so integrating out the first x is integrating
    out the first z, which leaves a Schur complement of S. With that as V diag(λ) Vᵀ, the new rows are Vᵀ R.

    S is the identity if all precisions are positive. It is never badly scaled, since R holds all the scales.
    """
    squared_scale = np.maximum(np.abs(stack.precision), (stack.slope / _STEEPEST) ** 2)
    is_flat = squared_scale == 0.0
    scale = np.sqrt(squared_scale)
    sign = np.where(is_flat, 1.0, stack.precision / (squared_scale + is_flat))
    scaled = stack.coefficient * scale[..., None]
    slope = stack.slope / (scale + is_flat)
    # Householder's reflections keep the digits of the light rows only if the heavy ones come first.
    heaviness = np.frexp(np.einsum("mrc,mrc->mr", scaled, scaled) + np.finfo(float).tiny)[1].astype(np.int16)
    count, height, width = scaled.shape
    in_order = np.argsort(-heaviness, axis=1, kind="stable") + height * np.arange(count)[:, None]
    scaled = scaled.reshape(count * height, width).take(in_order, axis=0)
    sign, slope = sign.take(in_order)[..., None], slope.take(in_order)[..., None]
    if (sign == 1.0).all():
        # With the slopes as one more column, Q is not needed.
        augmented = np.concatenate((scaled, slope), axis=2)
        triangle = np.asarray(np.linalg.qr(augmented, "r"))[:, local : scaled.shape[2], local:]
        return _Stack(triangle[..., :-1], np.ones(triangle.shape[:2]), triangle[..., -1])

    q, r = np.linalg.qr(scaled)
    slope, r = q.mT @ slope, r[:, local:, local:]
    precision = q.mT @ (sign * q)
    regression = np.linalg.solve(precision[:, :local, :local], precision[:, :local, local:]).mT
    eigenvalues, eigenvectors = np.linalg.eigh(precision[:, local:, local:] - regression @ precision[:, :local, local:])
    slope = slope[:, local:] - regression @ slope[:, :local]
    return _Stack(eigenvectors.mT @ r, eigenvalues, (eigenvectors.mT @ slope)[..., 0])


def as_one_matrix(rows: Rows) -> Rows:
    """At most n dense rows on the n variables. A QR factorisation of many sparse rows would take too long.

    The precision matrix Λ = Aᵀ W A gives its large eigenvalues λ and their vectors U. What it cannot resolve lies along
    the other vectors V, and is found from A itself. With K = diag(λ)⁻¹ Uᵀ Λ V, the coordinates (Uᵀ + K Vᵀ) x and Vᵀ x
    are uncoupled. The first have the precisions λ, and the second have the rows A (V − U K).
    """
    from scipy.sparse import csr_array

    variables, columns = np.unique(rows.variable, return_inverse=True)
    rows = rows._replace(variable=columns)
    scale = np.sqrt(rows._replace(precision=np.abs(rows.precision)).diagonal(len(variables)))
    scale[scale == 0.0] = 1.0
    matrix = csr_array((rows.coefficient / scale[columns], columns, rows.start), (rows.height, len(variables)))
    weighted = csr_array(matrix.T.multiply(rows.precision))
    eigenvalues, eigenvectors = np.linalg.eigh((weighted @ matrix).toarray())
    is_resolved = np.abs(eigenvalues) > _LEAST_RESOLVED * np.abs(eigenvalues).max(initial=1.0)
    strong, weak, precision = eigenvectors[:, is_resolved], eigenvectors[:, ~is_resolved], eigenvalues[is_resolved]

    coupling = strong.T @ (weighted @ (matrix @ weak)) / precision[:, None]
    strong_forms, strong_slope = (strong.T + coupling @ weak.T) * scale, strong.T @ (matrix.T @ rows.slope)
    parts = [Rows.stacked(variables[None], strong_forms[None], precision, strong_slope)]
    if weak.size:
        rest = _reduced(_Stack((matrix @ (weak - strong @ coupling))[None], rows.precision[None], rows.slope[None]), 0)
        parts.append(Rows.stacked(variables[None], rest.coefficient @ weak.T * scale, rest.precision, rest.slope))
    return Rows.joined(parts)
