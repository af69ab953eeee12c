"""Draws from the dense store's posterior, as mean + R z for a root R of the covariance R Rᵀ."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi.stores import DenseGaussian
from funfer.runtime.locks import cached_property
from funfer.runtime.native.structs import Reals


class DenseRoot:
    def __init__(self, gaussian: DenseGaussian) -> None:
        self._gaussian = gaussian

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        size = self._gaussian.size
        draws: Reals = self._root @ rng.standard_normal((size, count))
        draws += self._gaussian.mean[:size, None]
        return draws

    def covariance_times(self, matrix: Reals) -> Reals:
        if self._gaussian.holds_inverse:
            return np.asarray(self._root @ (self._root.T @ matrix))
        size, product = self._gaussian.size, np.zeros_like(matrix)
        product[1:] = self._gaussian.second_order[1:size, 1:size] @ matrix[1:]
        return product

    @cached_property
    def _root(self) -> Reals:
        return (
            root_from_inverse(self._gaussian) if self._gaussian.holds_inverse else root_from_covariance(self._gaussian)
        )


def root_from_inverse(gaussian: DenseGaussian) -> Reals:
    """L⁻¹ √D, whose product with its transpose is the covariance."""
    size = gaussian.size
    return gaussian.second_order[:size, :size] * np.sqrt(gaussian.residual[:size])


def root_from_covariance(gaussian: DenseGaussian) -> Reals:
    """By the eigenvectors of the correlation matrix, since it may be singular and the sds may differ vastly."""
    size = gaussian.size
    sd = np.sqrt(gaussian.variance[:size])
    inverse_sd = np.divide(1.0, sd, out=np.zeros(size), where=sd > 0.0)
    correlation = gaussian.second_order[:size, :size] * inverse_sd * inverse_sd[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return np.asarray(sd[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0)))
