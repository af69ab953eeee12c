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
from collections.abc import Iterator, Sequence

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
    unrolled: tuple[int, ...]  # the sizes of full transitions that get code of their own

    def __init__(self, code: Code, trellis: View) -> None:
        self.code, self.trellis = code, trellis
        self.nodes: Pointer = trellis.nodes.items.of(REAL)

    @abstractmethod
    def convert_nodes(self) -> None:
        """From logarithms that are at most 0."""

    @abstractmethod
    def of_edges(self, transition: View) -> Pointer:
        """Their weights."""

    @abstractmethod
    def times(self, a: Value, b: Value) -> Value: ...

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
    unrolled = (2, 3, 4)

    def convert_nodes(self) -> None:
        """A weight that is not 0 stays above 0, so that `weighed` sees it. The buffer has room for a last vector."""
        self.code.leave_if(self.trellis.least_log_weight < math.log(_LEAST_EDGE), Pass.UNDERFLOWED)
        for at in self.code.range(0, self.trellis.nodes.count, _LANES):
            vector = (self.nodes + at).lanes(_LANES)
            vector[0] = (vector[0] > -math.inf).select(exp(maximum(vector[0], _LEAST_LOG_RATIO)), 0.0)

    def of_edges(self, transition: View) -> Pointer:
        weights: Pointer = transition.weight
        return weights

    def times(self, a: Value, b: Value) -> Value:
        return a * b

    def weighed(self, predicted: Value, node: Value) -> Value:
        product = predicted * node
        with self.code.when(product < _LEAST_FORWARD):
            self.code.leave_if((predicted > 0.0) & (node > 0.0), Pass.UNDERFLOWED)
        return product

    def plus(self, a: Value, b: Value) -> Value:
        return a + b

    def ratio(self, part: Value, whole: Value) -> Value:
        return part * (1.0 / whole)  # the parts of one whole share the division

    def logarithm(self, weight: Value) -> Value:
        return self.code.value(log(weight))

    def rescale(self, weights: Pointer, count: Value, total: Value, log_scale: Cell) -> None:
        with self.code.when((total < 1 / _DRIFT) | (total > _DRIFT)):
            log_scale.value += log(total)
            for state in self.code.range(count):
                weights[state] /= total


class Logarithmic(Arithmetic):
    zero = -math.inf
    unrolled = ()

    def convert_nodes(self) -> None:
        pass

    def of_edges(self, transition: View) -> Pointer:
        weights: Pointer = transition.log_weight
        return weights

    def times(self, a: Value, b: Value) -> Value:
        return a + b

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


class _Edges:
    """Those of a transition, from states with the forward weights `before`.

    If the transition is `full`, and that size is given here, its loops have fixed lengths, and LLVM unrolls them.
    """

    def __init__(self, own: Arithmetic, transition: View, before: Pointer, full: int | None = None) -> None:
        self._own, self._before, self._full = own, before, full
        self._first, self._source, self._weights = transition.first, transition.source, own.of_edges(transition)
        self.count = own.code.value(full or transition.count)

    def to(self, state: Value) -> Iterator[tuple[Value, Value]]:
        """Loops over the edges to the state j. Gives each one's source i, and α(i) A(i, j)."""
        own = self._own
        if self._full:
            for source in own.code.range(self._full):
                yield source, own.times(self._before[source], self._weights[state * self._full + source])
        else:
            for edge in own.code.range(self._first[state], self._first[state + 1]):
                source = self._source[edge]
                yield source, own.times(self._before[source], self._weights[edge])

    def predicted(self, state: Value) -> Value:
        total = self._own.code.cell(self._own.zero)
        for _, weight in self.to(state):
            total.value = self._own.plus(total.value, weight)
        return total.value


def _sizes(code: Code, transition: View, unrolled: Sequence[int]) -> Iterator[int | None]:
    """Writes a loop's body once for each of these sizes of a full transition, and once for any other."""
    if not unrolled:
        yield None
        return
    for holds in code.either(transition.full == unrolled[0]):
        yield from unrolled[:1] if holds else _sizes(code, transition, unrolled[1:])


def _total(own: Arithmetic, layer: View) -> Value:
    total = own.code.cell(own.zero)
    for state in own.code.range(layer.transition.count):
        total.value = own.plus(total.value, own.nodes[layer.first + state])
    return total.value


def _take_out_scales(own: Arithmetic, log_scale: Cell) -> None:
    """Makes the largest log weight of each layer's nodes 0, and counts that and its transition's scale."""
    code = own.code
    for _, _, layer in _layers(code, own.trellis):
        transition, logs, largest = layer.transition, own.nodes + layer.first, code.cell(-math.inf)
        for full in _sizes(code, transition, own.unrolled):
            count = full or transition.count
            for state in code.range(count):
                largest.value = maximum(logs[state], largest.value)
            for state in code.range(count):
                logs[state] -= largest.value
        code.leave_if(largest.value == -math.inf, Pass.IMPOSSIBLE)
        log_scale.value += largest.value + transition.log_scale


def forward(arithmetic: type[Arithmetic], code: Code, trellis: View) -> int:
    """Replaces the nodes' log weights by α, and adds the logarithm of the total weight of the paths to `log_weight`."""
    own, log_scale = arithmetic(code, trellis), code.cell(0.0)
    _take_out_scales(own, log_scale)
    own.convert_nodes()
    for _, earlier, layer in _layers(code, trellis):
        transition, before, weights = layer.transition, own.nodes + earlier.first, own.nodes + layer.first
        total = code.cell(own.zero)
        for full in _sizes(code, transition, own.unrolled):
            edges = _Edges(own, transition, before, full)
            for state in code.range(edges.count):
                weight = weights[state] = own.weighed(edges.predicted(state), weights[state])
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
        for full in _sizes(code, transition, own.unrolled):
            edges = _Edges(own, transition, before, full)
            for state in code.range(edges.count):
                probability = of_layer[state]
                with code.when(probability > 0.0):
                    predicted = edges.predicted(state)
                    for source, weight in edges.to(state):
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
        edges = _Edges(own, layer.transition, own.nodes + earlier.first)
        for k in code.range(draws.count):
            code.leave_if(is_interrupted(code, every=2**14))
            state = draws.states[number * draws.count + k]
            choose(edges.to(state), edges.predicted(state), (number - 1) * draws.count + k)
