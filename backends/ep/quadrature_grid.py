"""The nodes and weights of quadrature, and the memory for the integrand's values at them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value
from funfer.runtime.abi.nonlinear import NODES


class GaussRule(NamedTuple):
    """With the two highest orthonormal polynomials at its nodes. A smooth integrand has hardly any of those in it."""

    nodes: list[float]
    weights: list[float]
    second_highest: list[float]
    highest: list[float]


def _rounded(number: float) -> float:
    """So that the generated code does not depend on the last bit that some LAPACK gives."""
    return float(f"{number:.13e}")


def _gauss_rule(
    nodes_and_weights: Callable[[int], tuple[np.ndarray, np.ndarray]], vandermonde: Callable[..., np.ndarray]
) -> GaussRule:
    nodes, weights = (np.array([_rounded(number) for number in part]) for part in nodes_and_weights(NODES))
    top_two = vandermonde(nodes, NODES - 1)[:, -2:]
    normalised = top_two / np.sqrt(weights @ top_two**2 / weights.sum())
    second_highest, highest = normalised.T.round(12).tolist()
    return GaussRule(nodes.tolist(), weights.tolist(), second_highest, highest)


def _for_plain_integrals(rule: GaussRule) -> GaussRule:
    """Gauss–Hermite weights include the factor exp(−z²/2), which is divided out here."""
    weights = [_rounded(weight * math.exp(0.5 * z * z)) for z, weight in zip(rule.nodes, rule.weights, strict=True)]
    return rule._replace(weights=weights)


HERMITE = _for_plain_integrals(_gauss_rule(hermite_e.hermegauss, hermite_e.hermevander))
LEGENDRE = _gauss_rule(legendre.leggauss, legendre.legvander)


class NodeValues:
    """A real for each node, in memory: all of them as the vector `value`, or one of them by its position."""

    def __init__(self, memory: Pointer) -> None:
        self._memory = memory

    @property
    def value(self) -> Value:
        return self._memory.lanes(NODES)[0]

    @value.setter
    def value(self, vector: Operand) -> None:
        self._memory.lanes(NODES)[0] = vector

    def __getitem__(self, node: Operand) -> Value:
        return self._memory[node]

    def __setitem__(self, node: Operand, number: Operand) -> None:
        self._memory[node] = number


class Grid:
    """One set of nodes x, and what the integrand is at each. A subroutine is passed its `memory`."""

    _VECTORS = 8

    def __init__(self, memory: Pointer) -> None:
        self.memory = memory
        vectors = (NodeValues(memory + k * NODES) for k in range(self._VECTORS))
        self.x, self.weight = next(vectors), next(vectors)
        self.second_highest, self.highest = next(vectors), next(vectors)  # as in `GaussRule`
        self.log_integrand = next(vectors)
        self.y_mean, self.y_variance = next(vectors), next(vectors)  # given x
        self.margin = next(vectors)  # as in `QuadratureNodes`

    @classmethod
    def on_the_stack(cls, code: Code) -> "Grid":
        return cls(code.scratch(REAL, cls._VECTORS * NODES))

    def set_polynomials(self, code: Code, rule: GaussRule) -> None:
        self.second_highest.value = code.vector(rule.second_highest)
        self.highest.value = code.vector(rule.highest)
