"""The Gaussian variables, in independent blocks that each keep their covariance, and the quadratic terms over them.

This module gathers the terms −½ precision × r² from the binding, writes each residual r as a sum of monomials, and
divides the variables into blocks. The update itself is derived in `backends.vmp.gaussians`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.gates import GATE_LANES
from funfer.runtime.abi.plan import Plan
from funfer.runtime.abi.ragged import grouped, spans, starts
from funfer.runtime.abi.vmp import MeanFieldBlocks, Partition, Side
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.library import Library
from funfer.runtime.messages.incoming import as_quadratic_terms
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros

LARGEST_BLOCK = 500


class _Forms(NamedTuple):
    """Linear forms Σ coefficient × variable, end to end. Each has the next `widths` entries."""

    widths: Ints
    variable: Ints
    coefficient: Reals


def _forms_of(table: FormTable) -> _Forms:
    end = table.start[table.count]
    return _Forms(
        np.diff(table.start[: table.count + 1]), table.variable[:end].astype(np.int64), table.coefficient[:end]
    )


def _concatenated(*forms: _Forms) -> _Forms:
    return _Forms(*map(np.concatenate, zip(*forms, strict=True)))


class GaussianPosterior:
    """The quadratic terms are the binder's, then one for each link, one for each prior, and the incoming message's.

    A term belongs to a `factor`, and its precision is multiplied by the conjugate variable of its `component`, as
    `log_joint` describes. Either may be −1, for none. `log_constant` is the constant that goes with all the terms but
    the binder's. `origins` covers only the binder's terms and the links.
    """

    def __init__(
        self, kernels: Library, plan: Plan, binding: Binding, is_joint: bool, shared: SharedVariables | None
    ) -> None:
        self._kernels, self._plan, self._shared = kernels, plan, shared
        # A variable with an infinite prior variance is defined by a link, or stands for a product.
        self._with_prior = np.flatnonzero(binding.prior[1 : binding.variables] < math.inf) + 1
        forms = self._gather_terms(binding)
        self.blocks = MeanFieldBlocks(
            variables=binding.variables, terms=len(forms.widths), offset=self.offset, precision=self.precision
        )
        self.blocks.weight, self.blocks.form_mean, self.blocks.form_variance = np.zeros((3, self.blocks.terms))

        products, product_of = _products(binding)
        is_product = product_of < products.count
        term_of_monomial = self._expand(forms, binding.product, products, product_of)
        roots = self._find_blocks(products, LARGEST_BLOCK if is_joint else 1)
        self._lay_out_blocks(roots, is_product)
        self._separate_sides(term_of_monomial)
        self._list_incident_terms(term_of_monomial)
        self._prior_variance = np.append(0.0, binding.prior_size[1 : binding.variables]) * ~is_product

    def _gather_terms(self, binding: Binding) -> _Forms:
        """Sets the arrays over the terms, and returns their residuals without the offsets."""
        bound, links, incoming = binding.quadratic, binding.link, as_quadratic_terms(self._shared)
        self.origins = np.concatenate((bound.origin[: bound.count], links.origin[: links.count]))
        # A link or a prior is the density N(r; 0, variance).
        variance = np.concatenate((column(links, "link", "noise"), binding.prior[self._with_prior]))
        if not variance.all():
            raise self._refusal("a long running sum", bound.count + int(variance.argmin()))
        self.log_constant = incoming.log_weight - 0.5 * float(np.log(2 * np.pi * variance).sum())
        self.offset = np.concatenate((column(bound, "quadratic", "offset"), np.zeros(len(variance)), incoming.offset))
        self.precision = np.concatenate((column(bound, "quadratic", "precision"), 1.0 / variance, incoming.precision))
        none = np.full(len(variance) + len(incoming.offset), -1)
        self.component = np.concatenate((column(bound, "quadratic", "component").astype(np.int64), none))
        self.factor = np.concatenate((column(bound, "quadratic", "statistic").astype(np.int64), none))

        priors = _Forms(np.ones_like(self._with_prior), self._with_prior, np.ones(len(self._with_prior)))
        message = _Forms(incoming.widths, incoming.variable, incoming.coefficient)
        return _concatenated(_forms_of(bound), _forms_of(links), priors, message)

    def _expand(self, forms: _Forms, table: FormTable, products: Groups, product_of: Ints) -> Ints:
        """Writes the forms as monomials, and returns the term of each.

        A variable that stands for a product gives a monomial for each of its pairs. Any other variable gives one, with
        itself on the left and the constant on the right. It is treated as one more product, of a single blank pair.
        """
        blocks = self.blocks
        pair_counts = np.append(np.diff(products.start), 1)
        pair_factors = np.append(products.member, (0, 0)).reshape(-1, 2)
        pair_scales = np.append(table.coefficient[: len(products.member)], (1.0, 1.0)).reshape(-1, 2).prod(axis=1)

        product = product_of[forms.variable]
        pair, entry = spans(products.start[product], pair_counts[product])
        blocks.right = pair_factors[pair, Side.RIGHT]
        blocks.left = np.where(blocks.right > 0, pair_factors[pair, Side.LEFT], forms.variable[entry])
        blocks.coefficient = forms.coefficient[entry] * pair_scales[pair]
        term_of_monomial = np.repeat(np.arange(blocks.terms), forms.widths)[entry]
        blocks.start = starts(np.bincount(term_of_monomial, minlength=blocks.terms))
        return term_of_monomial

    def _find_blocks(self, products: Groups, largest_block: int) -> Ints:
        """Sets `is_in_product`, and returns for each variable the one that represents its block."""
        count = self.blocks.variables
        partition = Partition(
            products=products,
            largest_block=largest_block,
            largest_factor_block=LARGEST_BLOCK,
            parent=np.arange(count),
            size=np.ones(count, np.int64),
            is_factor=np.zeros(count, np.int64),
        )
        self._kernels["vmp partition"](self.blocks, partition)
        self.is_in_product = partition.is_factor != 0
        return partition.parent

    def _lay_out_blocks(self, roots: Ints, is_product: NDArray[np.bool_]) -> None:
        """The variables that stand for products are in no monomial, and no block lists them."""
        blocks, count = self.blocks, self.blocks.variables
        distinct_roots, blocks.block = np.unique(np.where(is_product, 0, roots), return_inverse=True)
        blocks.members = members = grouped(len(distinct_roots), blocks.block[~is_product], np.flatnonzero(~is_product))
        sizes = np.diff(members.start)
        block_of_member = blocks.block[members.member]
        blocks.place, blocks.row = np.zeros((2, count), np.int64)
        blocks.place[members.member] = np.arange(len(block_of_member)) - members.start[block_of_member]
        blocks.row[members.member] = starts(sizes[block_of_member])[:-1]
        blocks.mean, blocks.variance = np.zeros((2, count))
        blocks.covariance = np.zeros((sizes**2).sum())
        # Room for the largest block's matrix and three vectors, in padded rows.
        blocks.work = aligned_zeros((sizes.max() + 3) * (sizes.max() + GATE_LANES))

    def _separate_sides(self, term_of_monomial: Ints) -> None:
        """A block must keep to one side of each term. So a linear monomial follows its block to the right."""
        blocks = self.blocks
        is_bilinear = blocks.right > 0
        left_keys = term_of_monomial * blocks.members.count + blocks.block[blocks.left]
        right_keys = term_of_monomial * blocks.members.count + blocks.block[blocks.right]
        is_also_right = np.isin(left_keys, right_keys[is_bilinear])
        if (is_stuck := is_also_right & is_bilinear).any():
            raise self._refusal("a variable on both sides of a product", term_of_monomial[is_stuck][0])
        blocks.right[is_also_right] = blocks.left[is_also_right]
        blocks.left[is_also_right] = 0

    def _list_incident_terms(self, term_of_monomial: Ints) -> None:
        blocks = self.blocks
        has_weight = self.precision[term_of_monomial] != 0.0
        terms = term_of_monomial[has_weight]
        block = blocks.block[np.concatenate((blocks.left[has_weight], blocks.right[has_weight]))]
        term_and_side = np.concatenate((2 * terms + Side.LEFT, 2 * terms + Side.RIGHT))
        blocks.incident = grouped(blocks.members.count, block[block > 0], term_and_side[block > 0])

    def span(self, term: int) -> Span | None:
        return self._plan.origins[self.origins[term]].span if term < len(self.origins) else None

    def _refusal(self, what: str, term: int) -> InferenceError:
        return InferenceError(f"`vmp` has no rule for {what}", self.span(term), "`--engine ep` may have")

    def is_base_term(self, shared: SharedVariables) -> NDArray[np.bool_]:
        """Which terms do not come from the rows: those outside their loops, shared priors and the incoming message."""
        is_shared_prior = np.isin(self._with_prior, shared.variables)
        incoming = np.ones(self.blocks.terms - len(self.origins) - len(self._with_prior), bool)
        return np.concatenate((shared.is_base(self.origins), is_shared_prior, incoming))

    def begin(self, rng: np.random.Generator) -> None:
        """Starts from a point: the prior means, or the incoming message's anchor where it has one.

        The factors of products are drawn from their priors instead, since all zeros would be a fixed point.
        """
        blocks = self.blocks
        blocks.mean[:] = self.is_in_product * np.sqrt(self._prior_variance) * rng.standard_normal(blocks.variables)
        if self._shared:
            is_informed = self._shared.incoming.precision > 0.0
            blocks.mean[self._shared.variables[is_informed]] = self._shared.incoming.anchor[is_informed]
        blocks.mean[0] = 1.0
        blocks.covariance[:] = 0.0
        blocks.variance[:] = 0.0

    def update(self, weights: Reals) -> None:
        """Sets each block to its best, given each term's weight, and then finds the residuals' moments."""
        self.blocks.weight[:] = weights
        if failure := self._kernels["vmp gaussians"](self.blocks):
            incident = self.blocks.incident
            first_term = incident.member[incident.start[failure - 1]] // 2
            message = "`vmp` lost all the digits of a Gaussian's precision"
            raise InferenceError(message, self.span(first_term), "rescale the data")
        self._kernels["vmp moments"](self.blocks)


def _products(binding: Binding) -> tuple[Groups, Ints]:
    """Each product's pairs of factors; and the product that each variable stands for, or else the count of products."""
    table = binding.product
    factors = table.variable[: table.start[table.count]].astype(np.int64)
    product_of = np.full(binding.variables, table.count)
    product_of[column(table, "product", "variable").astype(np.int64)] = np.arange(table.count)
    return Groups(count=table.count, start=table.start[: table.count + 1] // 2, member=factors), product_of
