"""Kernels that update VMP's Gaussian variables, which `runtime.abi.vmp.GaussianBlocks` lays out.

The log joint depends on them through quadratic terms −½ w r², each with a residual

    r = offset + Σₖ aₖ uₖ vₖ,

where uₖ and vₖ are variables or the constant 1. No block has variables on both sides of one term. So under q the u's
are independent of the v's, and given the other blocks, r is linear in any one block: its best q is Gaussian.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from funfer.backends.discrete.union_find import root
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Cell, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.vmp import Side


class _Monomial(NamedTuple):
    """a × x[u] × x[v]."""

    a: Value
    u: Value
    v: Value


def _monomials(code: Code, blocks: View, term: Value) -> Iterator[_Monomial]:
    for k in code.range(blocks.start[term], blocks.start[term + 1]):
        yield _Monomial(blocks.coefficient[k], blocks.left[k], blocks.right[k])


def _covariance(blocks: View, i: Value, j: Value) -> Value:
    """Variables of different blocks read the first entry, which is the variance of the constant, and so 0."""
    is_together = blocks.block[i] == blocks.block[j]
    covariance: Value = blocks.covariance[is_together.select(blocks.row[i] + blocks.place[j], 0)]
    return covariance


def find_blocks(code: Code, blocks: View, partition: View) -> None:
    """Joins the variables on each side of a product, and then those that share a term, while the blocks stay small."""
    parent, size, is_factor, products = partition.parent, partition.size, partition.is_factor, partition.products

    def join(previous: Cell, variable: Value, limit: Value) -> None:
        """Joins the variable to the `previous` one, unless that is 0, and becomes the previous one itself."""
        first, second = root(parent, previous.value), root(parent, variable)
        joined_size = size[first] + size[second]
        with code.when((first != 0) & (first != second) & (joined_size <= limit)):
            parent[second] = first
            size[first] = joined_size
        previous.value = variable

    for product in code.range(products.count):
        previous_on = {side: code.cell(0) for side in Side}
        for pair in code.range(products.start[product], products.start[product + 1]):
            for side in Side:
                factor = products.member[2 * pair + side]
                is_factor[factor] = 1
                join(previous_on[side], factor, partition.largest_factor_block)
    for term in code.range(blocks.terms):
        previous = code.cell(0)
        for monomial in _monomials(code, blocks, term):
            with code.when((is_factor[monomial.u] == 0) & (blocks.precision[term] != 0.0)):
                join(previous, monomial.u, partition.largest_block)
    for variable in code.range(blocks.variables):
        parent[variable] = root(parent, variable)


def form_moments(code: Code, blocks: View) -> None:
    """The mean and the variance of each term's Σₖ aₖ uₖ vₖ. Since the u's are independent of the v's,

    Cov(uₖ vₖ, uₗ vₗ) = Cov(uₖ, uₗ) E[vₖ vₗ] + Cov(vₖ, vₗ) E uₖ E uₗ.
    """
    mean = blocks.mean
    for term in code.range(blocks.terms):
        total, variance = code.cell(0.0), code.cell(0.0)
        for first in _monomials(code, blocks, term):
            total.value += first.a * mean[first.u] * mean[first.v]
            for second in _monomials(code, blocks, term):
                u_covariance = _covariance(blocks, first.u, second.u)
                v_covariance = _covariance(blocks, first.v, second.v)
                v_moment = v_covariance + mean[first.v] * mean[second.v]
                covariance = u_covariance * v_moment + v_covariance * mean[first.u] * mean[second.u]
                variance.value += first.a * second.a * covariance
        blocks.form_mean[term] = total.value
        blocks.form_variance[term] = variance.value


def update(code: Code, blocks: View) -> Value:
    """Sets each block in turn to its best Gaussian given the others, and `entropy` to their total.

    The expected log joint is quadratic in a block, with curvature −Λ and the gradient g at the present mean. So the
    new covariance is Λ⁻¹, the mean moves by Λ⁻¹ g, and the entropy of n variables is ½ (n (1 + log 2π) − log |Λ|).

    Returns 0, or 1 more than the first block whose Λ is not positive definite.
    """
    members, incident = blocks.members, blocks.incident
    blocks.entropy = 0.0
    for block in code.range(1, members.count):
        code.leave_if(is_interrupted(code, every=16))
        variables = members.member + members.start[block]
        size = members.start[block + 1] - members.start[block]
        system = linalg.moments_at(code, blocks.work, size, 0)  # Λ is its matrix, and g its vector
        for k in code.range(incident.start[block], incident.start[block + 1]):
            _add_term(code, blocks, system, block, term=incident.member[k] >> 1, side=incident.member[k] & 1)

        step = system.vector + system.stride
        pivots = step + system.stride
        log_determinant = linalg.invert_precision(code, system, pivots)
        code.leave_if(~(abs(log_determinant) < math.inf), block + 1)
        linalg.multiply(code, step, system, system.vector)

        blocks.entropy += 0.5 * (size.to(REAL) * (1.0 + LOG_TWO_PI) - log_determinant)
        for i in code.range(size):
            covariances = linalg.row(system, i)
            blocks.mean[variables[i]] += step[i]
            blocks.variance[variables[i]] = covariances[i]
            for j in code.range(size):
                blocks.covariance[blocks.row[variables[i]] + j] = covariances[j]
    return code.value(0)


def _add_term(code: Code, blocks: View, system: View, block: Value, term: Value, side: Value) -> None:
    """Adds one term's part to a block's Λ and g. With u for the variables on the block's side, and uₖ in the block,

    Λ[uₖ, uₗ] gains w aₖ aₗ E[vₖ vₗ], for each uₗ in the block, and
    g[uₖ] loses w aₖ E[vₖ r] = w aₖ (E vₖ E r + Σₗ aₗ E uₗ Cov(vₖ, vₗ)).
    """
    mean, weight = blocks.mean, blocks.weight[term]
    is_left = side == Side.LEFT

    def monomials() -> Iterator[_Monomial]:
        for a, left, right in _monomials(code, blocks, term):
            yield _Monomial(a, u=is_left.select(left, right), v=is_left.select(right, left))

    residual = code.cell(blocks.offset[term])
    for monomial in monomials():
        residual.value += monomial.a * mean[monomial.u] * mean[monomial.v]
    for first in monomials():
        with code.when((blocks.block[first.u] == block) & (weight != 0.0)):
            v_times_residual = code.cell(mean[first.v] * residual.value)
            precisions = linalg.row(system, blocks.place[first.u])
            for second in monomials():
                v_covariance = _covariance(blocks, first.v, second.v)
                v_times_residual.value += second.a * mean[second.u] * v_covariance
                with code.when(blocks.block[second.u] == block):
                    v_moment = v_covariance + mean[first.v] * mean[second.v]
                    precisions[blocks.place[second.u]] += weight * first.a * second.a * v_moment
            system.vector[blocks.place[first.u]] -= weight * first.a * v_times_residual.value
