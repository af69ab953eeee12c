"""The Dirichlet, Gamma and Wishart variables: their expected sufficient statistics, and their term of the bound.

Over a fixed base measure, each has the density exp(c · t − A(c)), where c are its components and t its sufficient
statistics. A conjugate factor adds to c, and E t is the gradient of the log normaliser A. ψ is the digamma function.

Dirichlet, with counts α
    t = log pₖ                     E log pₖ = ψ(αₖ) − ψ(Σ α)
    A = Σ log Γ(αₖ) − log Γ(Σ α)

Gamma, with shape a and rate b
    t = (log λ, −λ)                E log λ = ψ(a) − log b,  E λ = a / b
    A = log Γ(a) − a log b

Wishart over n × n matrices Λ, with a = df / 2 and S = 2 × scale, so that c · t = a log |Λ| − tr(S⁻¹ Λ)
    E log |Λ| = Σᵢ ψ(a − i / 2) + log |S|,  E Λ = a S,  for i from 0 to n − 1
    A = Σᵢ log Γ(a − i / 2) + a log |S| + n (n − 1) / 4 × log π

A Wishart's first component is a. The others, one for each i ≥ j, are uᵀ S⁻¹ u at u = eᵢ if i = j, and else at
u = eᵢ + eⱼ. In this basis an observed residual r adds ½ (u · r)² to each, just as a scalar one adds to a Gamma's rate.
Their statistics are −wᵢⱼ, where wᵢⱼ = Λᵢⱼ off the diagonal and wᵢᵢ = 2 Λᵢᵢ − Σⱼ Λᵢⱼ, since rᵀ Λ r = Σ wᵢⱼ (u · r)².
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component, Counts
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.native.threads import together

_COMPONENTS_PER_THREAD = 50_000


class Wisharts(NamedTuple):
    """All the Wishart variables of one size. The first axis of each array runs over them."""

    first: Ints  # the component that holds a
    triangle: Ints  # the other components, which follow the lower triangle row by row
    half_df: Reals  # a
    twice_scale: Reals  # S

    @property
    def size(self) -> int:
        return int(self.twice_scale.shape[1])

    @property
    def gamma_arguments(self) -> Reals:
        """Each a − i / 2."""
        return self.half_df[:, None] - 0.5 * np.arange(self.size)

    @property
    def log_determinant(self) -> Reals:
        """log |S|."""
        return np.asarray(np.linalg.slogdet(self.twice_scale).logabsdet)

    def expected_weights(self) -> Reals:
        """E wᵢⱼ over the lower triangle."""
        diagonal = np.arange(self.size)
        rows, columns = np.tril_indices(self.size)
        weights = self.half_df[:, None, None] * self.twice_scale
        weights[:, diagonal, diagonal] += weights[:, diagonal, diagonal] - weights.sum(axis=2)
        return weights[:, rows, columns]

    def moments(self) -> tuple[Reals, Reals]:
        """E Λᵢⱼ = a Sᵢⱼ and Var Λᵢⱼ = ½ a (Sᵢⱼ² + Sᵢᵢ Sⱼⱼ), over the lower triangle."""
        rows, columns = np.tril_indices(self.size)
        a, entries = self.half_df[:, None], self.twice_scale[:, rows, columns]
        diagonal = self.twice_scale.diagonal(axis1=1, axis2=2)
        return a * entries, 0.5 * a * (entries**2 + diagonal[:, rows] * diagonal[:, columns])

    def sample(self, count: int, rng: np.random.Generator) -> Reals:
        """A row of draws for each component of `triangle`.

        By Bartlett's decomposition, Λ = (L B)(L B)ᵀ. Here L is the Cholesky factor of the scale, and B is lower
        triangular, with standard Gaussians below the diagonal and Bᵢᵢ² ~ χ²(df − i).
        """
        diagonal = np.arange(self.size)
        rows, columns = np.tril_indices(self.size)
        bartlett = np.tril(rng.standard_normal((count, *self.twice_scale.shape)), -1)
        chi_squared = rng.chisquare(2 * self.half_df[:, None] - diagonal, bartlett.shape[:-1])
        bartlett[..., diagonal, diagonal] = np.sqrt(chi_squared)
        root = np.linalg.cholesky(0.5 * self.twice_scale) @ bartlett
        matrices = root @ root.swapaxes(-1, -2)
        return np.asarray(matrices[..., rows, columns].reshape(count, -1).T)


class ConjugatePosterior:
    """`counts` are the components c of q, and `expected` is E t, with a last 0 that the component −1 reads.

    `fixed_counts` are the prior's components, plus those of every factor that depends on no other variable.
    """

    def __init__(self, kernels: Library, binding: Binding, threads: int) -> None:
        self._kernels = kernels
        self._components = components = records(binding.components, Component)
        self.fixed_counts = components["posterior"].copy()
        self.expected = np.zeros(len(components) + 1)

        # Each variable is known by its first component.
        self._firsts = np.flatnonzero(components["first"] == np.arange(len(components)))
        widths = components["width"][self._firsts]
        self._is_dirichlet = widths > 0
        self._gamma_shapes = self._firsts[widths == 0]
        self.gamma_rates = self._gamma_shapes + 1
        self._wisharts_by_size = {int(-width): self._firsts[widths == width] for width in np.unique(widths[widths < 0])}
        self._shards = self._dirichlet_shards(threads)

        self.set(components["prior"].copy())
        self._prior_log_normaliser = self._log_normaliser()

    def _dirichlet_shards(self, threads: int) -> list[Counts]:
        """Ranges of variables, with about equal numbers of components. One without a Dirichlet is left out."""
        count = len(self._components)
        starts = np.append(self._firsts, count)
        shards = max(min(threads, count // _COMPONENTS_PER_THREAD), 1)
        cuts = np.searchsorted(starts, np.linspace(0, count, shards + 1)).tolist()
        return [
            Counts(count=stop - first, results=self.expected, start=starts[first:], totals=np.empty(stop - first))
            for first, stop in itertools.pairwise(cuts)
            if self._is_dirichlet[first:stop].any()
        ]

    def set(self, counts: Reals) -> None:
        """Makes these the components of q, and brings `expected` up to date in place."""
        self.counts = counts
        # The kernel takes every variable of its shard for a Dirichlet, so the other families must come after it.
        for shard in self._shards:
            shard.counts = counts
        together([partial(self._kernels["vmp dirichlets"], shard) for shard in self._shards])

        shape, rate = counts[self._gamma_shapes], counts[self.gamma_rates]
        self.expected[self._gamma_shapes] = self._digamma(shape) - np.log(rate)
        self.expected[self.gamma_rates] = -shape / rate

        for wisharts in self.wisharts():
            digammas = self._digamma(wisharts.gamma_arguments)
            self.expected[wisharts.first] = digammas.sum(axis=1) + wisharts.log_determinant
            self.expected[wisharts.triangle] = -wisharts.expected_weights()

    def wisharts(self) -> Iterator[Wisharts]:
        """With cᵢⱼ for the components, S⁻¹ has cᵢᵢ on its diagonal and ½ (cᵢⱼ − cᵢᵢ − cⱼⱼ) off it."""
        for size, first in self._wisharts_by_size.items():
            rows, columns = np.tril_indices(size)
            triangle = first[:, None] + 1 + np.arange(len(rows))
            components = np.empty((len(first), size, size))
            components[:, rows, columns] = components[:, columns, rows] = self.counts[triangle]
            diagonal = components.diagonal(axis1=1, axis2=2)
            inverse = 0.5 * (components - diagonal[:, None] - diagonal[:, :, None])
            inverse[:, range(size), range(size)] = diagonal
            yield Wisharts(first, triangle, self.counts[first], np.asarray(np.linalg.inv(inverse), np.float64))

    def bound(self) -> float:
        """E log (prior × fixed factors / q) = A(c) − A(prior) + (fixed counts − c) · E t, without their constants."""
        linear = float(((self.fixed_counts - self.counts) * self.expected[:-1]).sum())
        return self._log_normaliser() - self._prior_log_normaliser + linear

    def publish(self) -> None:
        """Writes q into the binding, where the code that all engines share looks for the posterior."""
        self._components["posterior"] = self.counts

    def _log_normaliser(self) -> float:
        """The sum of A(c) over all the variables."""
        counts = self.counts
        if not len(counts):
            return 0.0
        log_gammas = self._log_gamma(counts)
        totals = np.add.reduceat(counts, self._firsts)
        as_dirichlets = np.add.reduceat(log_gammas, self._firsts) - self._log_gamma(totals)
        total = as_dirichlets[self._is_dirichlet].sum()

        shape, rate = counts[self._gamma_shapes], counts[self.gamma_rates]
        total += (log_gammas[self._gamma_shapes] - shape * np.log(rate)).sum()

        for wisharts in self.wisharts():
            constant = 0.25 * wisharts.size * (wisharts.size - 1) * math.log(math.pi)
            total += self._log_gamma(wisharts.gamma_arguments).sum()
            total += (wisharts.half_df * wisharts.log_determinant + constant).sum()
        return float(total)

    def _digamma(self, x: Reals) -> Reals:
        return self._elementwise("vmp digammas", x)

    def _log_gamma(self, x: Reals) -> Reals:
        return self._elementwise("vmp log gammas", x)

    def _elementwise(self, kernel: str, x: Reals) -> Reals:
        results = np.empty(x.shape)
        if x.size:
            self._kernels[kernel](Counts(count=x.size, counts=x, results=results))
        return results
