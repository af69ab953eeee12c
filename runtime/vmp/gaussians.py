"""The Gaussian variables, in independent blocks that each keep their covariance, and the squares over them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import Binding, column
from funfer.runtime.abi.gates import GATE_LANES
from funfer.runtime.abi.plan import Plan
from funfer.runtime.abi.ragged import grouped, spans, starts
from funfer.runtime.abi.vmp import Blocks
from funfer.runtime.errors import InferenceError
from funfer.runtime.library import Library
from funfer.runtime.messages.incoming import as_squares
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros

WIDEST_BLOCK = 500


class Gaussians:
    """The squares are the binder's, then one for each link and each prior, then those of any message heard.
    `log_weight` is the constant of all but the binder's.

    A square's `component` gives its precision a factor, and its `statistic` a weight. Either may be −1.
    """

    def __init__(
        self, kernels: Library, plan: Plan, binding: Binding, is_joint: bool, shared: SharedVariables | None
    ) -> None:
        self._kernels, self._plan, count = kernels, plan, binding.variables
        square, link = binding.quadratic, binding.link
        free = np.flatnonzero(binding.prior[1:count] < math.inf) + 1
        noise = np.concatenate((column(link, "link", "noise"), binding.prior[free]))
        self.origins = np.concatenate((square.origin[: square.count], link.origin[: link.count]))
        if not noise.all():
            raise self._refusal("a long running sum", square.count + int(noise.argmin()))
        self._free, self._shared, incoming = free, shared, as_squares(shared)
        self.log_weight = incoming.log_weight - 0.5 * float(np.log(2 * np.pi * noise).sum())
        self.offset = np.concatenate((column(square, "quadratic", "offset"), np.zeros(len(noise)), incoming.offset))
        self.precision = np.concatenate((column(square, "quadratic", "precision"), 1.0 / noise, incoming.precision))
        none = np.full(len(noise) + len(incoming.offset), -1)
        self.component, self.statistic = (
            np.concatenate((column(square, "quadratic", name).astype(np.int64), none))
            for name in ("component", "statistic")
        )
        widths = np.concatenate(
            [*(np.diff(t.start[: t.count + 1]) for t in (square, link)), np.ones(len(free), np.int64), incoming.widths]
        )
        variable = np.concatenate([*(t.variable[: t.start[t.count]] for t in (square, link)), free, incoming.variable])
        coefficient = np.concatenate(
            [*(t.coefficient[: t.start[t.count]] for t in (square, link)), np.ones(len(free)), incoming.coefficient]
        )
        self.struct = blocks = Blocks(
            variables=count, squares=len(widths), offset=self.offset, precision=self.precision
        )
        blocks.widest, blocks.widest_factor = WIDEST_BLOCK if is_joint else 1, WIDEST_BLOCK
        is_product = self._expand(binding, np.repeat(np.arange(len(widths)), widths), variable, coefficient)
        self._partition(is_product)
        blocks.weight, blocks.form_mean, blocks.form_variance = np.zeros((3, len(widths)))
        self._spread = np.append(0.0, binding.spread[1:count]) * ~is_product

    def _refusal(self, what: str, square: int) -> InferenceError:
        span = self._plan.origins[self.origins[square]].span if square < len(self.origins) else None
        return InferenceError(f"`vmp` has no rule for {what}", span, "`--engine ep` may have")

    def base_squares(self, shared: SharedVariables) -> NDArray[np.bool_]:
        """Which are not the rows'."""
        incoming = np.ones(self.struct.squares - len(self.origins) - len(self._free), bool)
        return np.concatenate((shared.is_base(self.origins), np.isin(self._free, shared.variables), incoming))

    def _expand(self, binding: Binding, square: Ints, variable: Ints, coefficient: Reals) -> np.ndarray:
        """Writes each variable that stands for a product as its pairs of factors. Returns which variables those are."""
        blocks, product = self.struct, binding.product
        first, pairs = product.start[: product.count + 1] // 2, product.variable[: product.start[product.count]]
        blocks.groups = Groups(count=product.count, start=first, member=pairs.astype(np.int64))
        row = np.full(binding.variables, product.count)
        row[column(product, "product", "variable").astype(np.int64)] = np.arange(product.count)
        # A linear term is a pair too, the last, whose left factor is filled in.
        at, term = spans(first[row[variable]], np.append(np.diff(first), 1)[row[variable]])
        factors = np.append(blocks.groups.member, (0, 0)).reshape(-1, 2)[at]
        scales = np.append(product.coefficient[: len(pairs)], (1.0, 1.0)).reshape(-1, 2).prod(axis=1)[at]
        blocks.left, blocks.right = np.where(factors[:, 1] > 0, factors[:, 0], variable[term]), factors[:, 1].copy()
        self._square, blocks.coefficient = square[term], coefficient[term] * scales
        blocks.start = starts(np.bincount(self._square, minlength=blocks.squares))
        return np.asarray(row < product.count)

    def _partition(self, is_product: np.ndarray) -> None:
        blocks, count = self.struct, len(is_product)
        blocks.block, blocks.place, blocks.row = np.arange(count), np.ones(count, np.int64), np.zeros(count, np.int64)
        self._kernels["vmp partition"](blocks)
        self.is_factor = blocks.row != 0
        roots, blocks.block = np.unique(np.where(is_product, 0, blocks.block), return_inverse=True)
        blocks.members = members = grouped(len(roots), blocks.block[~is_product], np.flatnonzero(~is_product))
        sizes, block = np.diff(members.start), blocks.block[members.member]
        blocks.place[:] = blocks.row[:] = 0
        blocks.place[members.member] = np.arange(len(block)) - members.start[block]
        blocks.row[members.member] = starts(sizes[block])[:-1]
        blocks.covariance, blocks.mean, blocks.variance = np.zeros((sizes**2).sum()), np.zeros(count), np.zeros(count)
        blocks.work = aligned_zeros((sizes.max() + 3) * (sizes.max() + GATE_LANES))
        # A block must keep to one side of each square, so a linear term follows its variable to the right.
        keys, is_pair = (
            [self._square * len(roots) + blocks.block[side] for side in (blocks.left, blocks.right)],
            blocks.right > 0,
        )
        clashes = np.isin(keys[0], keys[1][is_pair])
        if (clashes & is_pair).any():
            raise self._refusal("a variable on both sides of a product", self._square[clashes & is_pair][0])
        blocks.right[clashes], blocks.left[clashes] = blocks.left[clashes], 0
        counted = self.precision[self._square] != 0.0
        owners = np.concatenate([blocks.block[side][counted] for side in (blocks.left, blocks.right)])
        sided = np.concatenate([2 * self._square[counted] + side for side in (0, 1)])
        blocks.incident = grouped(len(roots), owners[owners > 0], sided[owners > 0])

    def begin(self, rng: np.random.Generator) -> None:
        """From the prior, but with the factors of products at random, since all zeros is a fixed point."""
        blocks = self.struct
        blocks.mean[:] = self.is_factor * np.sqrt(self._spread) * rng.standard_normal(blocks.variables)
        if self._shared:
            is_known = self._shared.incoming.precision > 0.0
            blocks.mean[self._shared.variables[is_known]] = self._shared.incoming.anchor[is_known]
        blocks.covariance[:], blocks.variance[:], blocks.mean[0] = 0.0, 0.0, 1.0

    def update(self, weights: Reals) -> None:
        """Given each square's whole precision."""
        self.struct.weight[:] = weights
        if failed := self._kernels["vmp gaussians"](self.struct):
            incident = self.struct.incident
            refusal = self._refusal("", incident.member[incident.start[failed - 1]] >> 1)
            raise InferenceError(
                "`vmp` lost all the digits of a Gaussian's precision", refusal.span, "rescale the data"
            )
        self._kernels["vmp moments"](self.struct)

    def sample(self, count: int, rng: np.random.Generator, squares: Ints) -> Reals:
        """Joint draws of those squares' forms."""
        blocks, members = self.struct, self.struct.members
        drawn, sizes = rng.standard_normal((blocks.variables, count)), np.diff(members.start)
        for size in np.unique(sizes):
            variables = members.member[members.start[:-1][sizes == size][:, None] + np.arange(size)]
            spreads, axes = np.linalg.eigh(blocks.covariance[blocks.row[variables][..., None] + np.arange(size)])
            drawn[variables] = axes * np.sqrt(np.maximum(spreads, 0.0))[:, None] @ drawn[variables]
        drawn += blocks.mean[:, None]
        total, (at, owner) = (
            np.tile(self.offset[squares, None], count),
            spans(blocks.start[squares], np.diff(blocks.start)[squares]),
        )
        np.add.at(total, owner, blocks.coefficient[at, None] * drawn[blocks.left[at]] * drawn[blocks.right[at]])
        return total
