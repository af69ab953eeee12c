"""The forward and the backward pass over a trellis, and draws of whole paths.

Let A(i, j) be the weight of an edge, and eₜ(j) that of a node. Then, up to a scale that is kept apart,

    forward:    pₜ(j) = Σᵢ αₜ₋₁(i) A(i, j),   αₜ(j) = pₜ(j) eₜ(j)
    backward:   P(i at t − 1 | j at t) = αₜ₋₁(i) A(i, j) / pₜ(j)

The backward pass applies that conditional to the posterior of each layer in turn, and a draw samples from it.

Each pass is written in two arithmetics. `Scaled` is the quick one, but a state that an outlier makes very unlikely
could round to 0 there, though later rows may favour it again. So its forward pass stops if any weight comes near
underflow, and the driver starts again with `Logarithmic`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Cell, Pointer, Value, View
from funfer.backends.numerics.special import exp, log, log_add
from funfer.backends.trellis.transitions import layer_at, layer_count
from funfer.runtime.abi.trellis import Pass

# A forward weight, times a rescaling and an edge, is still far from underflow.
_LEAST_FORWARD, _LEAST_EDGE, _DRIFT = 1e-230, 1e-40, 1e15
_LEAST_LOG_RATIO = -700.0
_LANES = 8


class Arithmetic(ABC):
    """How the weights of nodes and edges are held."""

    zero: float

    def __init__(self, code: Code, trellis: View) -> None:
        self.code, self.trellis = code, trellis
        self.nodes: Pointer = trellis.nodes.items.of(REAL)

    @abstractmethod
    def convert_nodes(self) -> None:
        """From logarithms that are at most 0."""

    @abstractmethod
    def along(self, transition: View, edge: Value, weight: Value) -> Value:
        """A weight times that of the edge."""

    @abstractmethod
    def weighed(self, predicted: Value, node: Value) -> Value:
        """A weight times that of a node."""

    @abstractmethod
    def plus(self, a: Value, b: Value) -> Value: ...

    @abstractmethod
    def ratio(self, part: Value, whole: Value) -> Value:
        """As a plain number."""

    @abstractmethod
    def logarithm(self, weight: Value) -> Value: ...

    @abstractmethod
    def rescale(self, weights: Pointer, count: Value, total: Value, log_scale: Cell) -> None:
        """Moves the total, or none of it, from the weights to the scale."""


class Scaled(Arithmetic):
    zero = 0.0

    def convert_nodes(self) -> None:
        """A weight that is not 0 stays above 0, so that `weighed` sees it. The buffer has room for a last vector."""
        self.code.leave_if(self.trellis.least_log_weight < math.log(_LEAST_EDGE), Pass.UNDERFLOWED)
        for at in self.code.range(0, self.trellis.nodes.count, _LANES):
            vector = (self.nodes + at).lanes(_LANES)
            vector[0] = (vector[0] > -math.inf).select(exp(maximum(vector[0], _LEAST_LOG_RATIO)), 0.0)

    def along(self, transition: View, edge: Value, weight: Value) -> Value:
        return self.code.value(weight * transition.weight[edge])

    def weighed(self, predicted: Value, node: Value) -> Value:
        product = predicted * node
        with self.code.when(product < _LEAST_FORWARD):
            self.code.leave_if((predicted > 0.0) & (node > 0.0), Pass.UNDERFLOWED)
        return product

    def plus(self, a: Value, b: Value) -> Value:
        return a + b

    def ratio(self, part: Value, whole: Value) -> Value:
        return part / whole

    def logarithm(self, weight: Value) -> Value:
        return self.code.value(log(weight))

    def rescale(self, weights: Pointer, count: Value, total: Value, log_scale: Cell) -> None:
        with self.code.when((total < 1 / _DRIFT) | (total > _DRIFT)):
            log_scale.value += log(total)
            for state in self.code.range(count):
                weights[state] /= total


class Logarithmic(Arithmetic):
    zero = -math.inf

    def convert_nodes(self) -> None:
        pass

    def along(self, transition: View, edge: Value, weight: Value) -> Value:
        return self.code.value(weight + transition.log_weight[edge])

    def weighed(self, predicted: Value, node: Value) -> Value:
        return predicted + node

    def plus(self, a: Value, b: Value) -> Value:
        total = self.code.cell(b)
        with self.code.when(a > -math.inf):
            total.value = log_add(a, b)
        return total.value

    def ratio(self, part: Value, whole: Value) -> Value:
        return self.code.value(exp(part - whole))

    def logarithm(self, weight: Value) -> Value:
        return weight

    def rescale(self, weights: Pointer, count: Value, total: Value, log_scale: Cell) -> None:
        log_scale.value += total
        for state in self.code.range(count):
            weights[state] -= total


def _layers(code: Code, trellis: View, is_backward: bool = False) -> Iterator[tuple[Value, View, View]]:
    """Loops over all but the first. Gives each one's number, the layer before it, and itself."""
    count = layer_count(trellis)
    for number in code.range(count - 1, 0, -1) if is_backward else code.range(1, count):
        code.leave_if(is_interrupted(code, every=1024))
        yield number, layer_at(trellis, number - 1), layer_at(trellis, number)


def _edges_to(own: Arithmetic, transition: View, state: Value, before: Pointer) -> Iterator[tuple[Value, Value]]:
    """Loops over the edges to the state j. Gives each one's source i, and α(i) A(i, j)."""
    for edge in own.code.range(transition.first[state], transition.first[state + 1]):
        source = transition.source[edge]
        yield source, own.along(transition, edge, before[source])


def _predicted(own: Arithmetic, transition: View, state: Value, before: Pointer) -> Value:
    total = own.code.cell(own.zero)
    for _, weight in _edges_to(own, transition, state, before):
        total.value = own.plus(total.value, weight)
    return total.value


def _total(own: Arithmetic, layer: View) -> Value:
    total = own.code.cell(own.zero)
    for state in own.code.range(layer.transition.count):
        total.value = own.plus(total.value, own.nodes[layer.first + state])
    return total.value


def _take_out_scales(code: Code, trellis: View, log_scale: Cell) -> None:
    """Makes the largest log weight of each layer's nodes 0, and counts that and its transition's scale."""
    nodes = trellis.nodes.items.of(REAL)
    for _, _, layer in _layers(code, trellis):
        logs, count, largest = nodes + layer.first, layer.transition.count, code.cell(-math.inf)
        for state in code.range(count):
            largest.value = maximum(logs[state], largest.value)
        code.leave_if(largest.value == -math.inf, Pass.IMPOSSIBLE)
        for state in code.range(count):
            logs[state] -= largest.value
        log_scale.value += largest.value + layer.transition.log_scale


def forward(arithmetic: type[Arithmetic], code: Code, trellis: View) -> int:
    """Replaces the nodes' log weights by α, and adds the logarithm of the total weight of the paths to `log_weight`."""
    own, log_scale = arithmetic(code, trellis), code.cell(0.0)
    _take_out_scales(code, trellis, log_scale)
    own.convert_nodes()
    for _, earlier, layer in _layers(code, trellis):
        transition, before, weights = layer.transition, own.nodes + earlier.first, own.nodes + layer.first
        total = code.cell(own.zero)
        for state in code.range(transition.count):
            weight = weights[state] = own.weighed(_predicted(own, transition, state, before), weights[state])
            total.value = own.plus(total.value, weight)
        code.leave_if(total.value == own.zero, Pass.IMPOSSIBLE)
        own.rescale(weights, transition.count, total.value, log_scale)
    trellis.log_weight += log_scale.value + own.logarithm(_total(own, layer_at(trellis, layer_count(trellis) - 1)))
    return Pass.DONE


def backward(arithmetic: type[Arithmetic], code: Code, trellis: View) -> None:
    """Fills in the `posterior`, which starts as zeros."""
    own, posterior, last = arithmetic(code, trellis), trellis.posterior, layer_at(trellis, layer_count(trellis) - 1)
    total = _total(own, last)
    for node in code.range(last.first, last.first + last.transition.count):
        posterior[node] = own.ratio(own.nodes[node], total)
    for _, earlier, layer in _layers(code, trellis, is_backward=True):
        transition, before = layer.transition, own.nodes + earlier.first
        of_earlier, of_layer = posterior + earlier.first, posterior + layer.first
        for state in code.range(transition.count):
            probability = of_layer[state]
            with code.when(probability > 0.0):
                predicted = _predicted(own, transition, state, before)
                for source, weight in _edges_to(own, transition, state, before):
                    of_earlier[source] += own.ratio(weight, predicted) * probability


def draw(arithmetic: type[Arithmetic], code: Code, trellis: View, draws: View) -> None:
    """By inversion. A level that rounding leaves beyond every option takes the last that is possible."""
    own, final = arithmetic(code, trellis), layer_count(trellis) - 1

    def choose(options: Iterator[tuple[Value, Value]], total: Value, at: Value) -> None:
        level, chosen = code.cell(draws.levels[at]), code.cell(0)
        for option, weight in options:
            chosen.value = ((level.value >= 0.0) & (weight > own.zero)).select(option, chosen.value)
            level.value -= own.ratio(weight, total)
        draws.states[at] = chosen.value

    last = layer_at(trellis, final)
    total = _total(own, last)
    for k in code.range(draws.count):
        states = ((state, own.nodes[last.first + state]) for state in code.range(last.transition.count))
        choose(states, total, final * draws.count + k)
    for number, earlier, layer in _layers(code, trellis, is_backward=True):
        transition, before = layer.transition, own.nodes + earlier.first
        for k in code.range(draws.count):
            code.leave_if(is_interrupted(code, every=2**14))
            state = draws.states[number * draws.count + k]
            predicted = _predicted(own, transition, state, before)
            choose(_edges_to(own, transition, state, before), predicted, (number - 1) * draws.count + k)
