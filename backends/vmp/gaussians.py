"""Kernels on the blocks of Gaussian variables and the squares over them, as `layout.variational.Blocks` describes."""

import math
from collections.abc import Iterator

from funfer.backends.discrete.union_find import root
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.vmp import Side


def _terms(code: Code, blocks: View, square: Value) -> Iterator[tuple[Value, Value, Value]]:
    for k in code.range(blocks.start[square], blocks.start[square + 1]):
        yield blocks.coefficient[k], blocks.left[k], blocks.right[k]


def _covariance(blocks: View, i: Value, j: Value) -> Value:
    """Variable 0 is the constant 1, whose block is a zero."""
    is_together = blocks.block[i] == blocks.block[j]
    covariance: Value = blocks.covariance[is_together.select(blocks.row[i] + blocks.place[j], 0)]
    return covariance


def partition(code: Code, blocks: View) -> None:
    """Joins the variables on one side of a product, then those of a linear square while the block stays small.

    `block` ends as each variable's root. `place` is the size of a root's block, and `row` is 1 for a factor.
    """
    parent, size, is_factor = blocks.block, blocks.place, blocks.row

    def join(last: Pointer, variable: Value, limit: Value | int) -> None:
        first, second = root(parent, last[0]), root(parent, variable)
        with code.when((first != 0) & (first != second) & (size[first] + size[second] <= limit)):
            parent[second], size[first] = first, size[first] + size[second]
        last[0] = variable

    last, groups = code.scratch(blocks.squares.type, 2), blocks.groups
    for group in code.range(groups.count):
        last[0] = last[1] = 0
        for k in code.range(groups.start[group], groups.start[group + 1]):
            for side in Side:
                is_factor[groups.member[2 * k + side]] = 1
                join(last + int(side), groups.member[2 * k + side], blocks.widest_factor)
    for square in code.range(blocks.squares):
        last[0] = 0
        for _, left, _ in _terms(code, blocks, square):
            with code.when((is_factor[left] == 0) & (blocks.precision[square] != 0.0)):
                join(last, left, blocks.widest)
    for variable in code.range(blocks.variables):
        parent[variable] = root(parent, variable)


def moments(code: Code, blocks: View) -> None:
    """The mean, without its offset, and the variance of each square's form."""
    mean = blocks.mean
    for square in code.range(blocks.squares):
        total, variance = code.cell(0.0), code.cell(0.0)
        for a, left, right in _terms(code, blocks, square):
            total.value += a * mean[left] * mean[right]
            for b, other_left, other_right in _terms(code, blocks, square):
                lefts, rights = _covariance(blocks, left, other_left), _covariance(blocks, right, other_right)
                both = lefts * (rights + mean[right] * mean[other_right]) + rights * mean[left] * mean[other_left]
                variance.value += a * b * both
        blocks.form_mean[square], blocks.form_variance[square] = total.value, variance.value


def update(code: Code, blocks: View) -> Value:
    """Sets each block in turn to its best Gaussian given the others, and `entropy` to their total.

    Returns 1 more than a block that has no proper one, or 0.
    """
    mean, members, incident = blocks.mean, blocks.members, blocks.incident
    blocks.entropy = 0.0
    for block in code.range(1, members.count):
        variables, size = members.member + members.start[block], members.start[block + 1] - members.start[block]
        natural = linalg.moments_at(code, blocks.work, size, 0)
        for k in code.range(incident.start[block], incident.start[block + 1]):
            _accumulate(code, blocks, natural, incident.member[k] >> 1, block, incident.member[k] & 1)
        step, pivots = natural.vector + natural.stride, natural.vector + 2 * natural.stride
        log_volume = linalg.invert_precision(code, natural, pivots)
        code.leave_if(~(abs(log_volume) < math.inf), block + 1)
        linalg.multiply(code, step, natural, natural.vector)
        blocks.entropy += 0.5 * (size.to(log_volume.type) * (1.0 + LOG_TWO_PI) - log_volume)
        for i in code.range(size):
            mean[variables[i]] += step[i]
            blocks.variance[variables[i]] = linalg.row(natural, i)[i]
            for j in code.range(size):
                blocks.covariance[blocks.row[variables[i]] + j] = linalg.row(natural, i)[j]
    return code.value(0)


def _accumulate(code: Code, blocks: View, natural: View, square: Value, block: Value, side: Value) -> None:
    """Adds a square's curvature and its slope at the present means, for a block on that side of it."""
    mean, weight = blocks.mean, blocks.weight[square]

    def terms() -> Iterator[tuple[Value, Value, Value]]:
        for a, left, right in _terms(code, blocks, square):
            yield a, (side == 0).select(left, right), (side == 0).select(right, left)

    miss = code.cell(blocks.offset[square])
    for a, own, other in terms():
        miss.value += a * mean[own] * mean[other]
    for a, own, other in terms():
        with code.when((blocks.block[own] == block) & (weight != 0.0)):
            slope, row = code.cell(mean[other] * miss.value), linalg.row(natural, blocks.place[own])
            for b, second, second_other in terms():
                spread = _covariance(blocks, other, second_other)
                slope.value += b * mean[second] * spread
                with code.when(blocks.block[second] == block):
                    row[blocks.place[second]] += weight * a * b * (spread + mean[other] * mean[second_other])
            natural.vector[blocks.place[own]] -= weight * a * slope.value
