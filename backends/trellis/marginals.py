"""The marginals of integers and truth values, from the posterior of the layers that they refer to."""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.trellis.transitions import layer_at
from funfer.runtime.abi.trellis import LAYER_SHIFT, PLACE_MASK


def _cases(code: Code, trellis: View, reference: Value) -> Iterator[tuple[Value, Value]]:
    """Loops over the possible states. Gives the value in each, and its probability."""
    layer, table = layer_at(trellis, reference >> LAYER_SHIFT), trellis.heap + (reference & PLACE_MASK)
    probabilities = trellis.posterior + layer.first
    for state in code.range(layer.transition.count):
        with code.when(probabilities[state] > 0.0):
            yield table[state], probabilities[state]


def moments(code: Code, trellis: View, marginals: View) -> None:
    """Also sets `least` and `greatest`. Dividing by the total makes a value that is certain come out exactly."""
    least, greatest = code.cell(2**63 - 1), code.cell(-(2**63))
    for item in code.range(marginals.count):
        reference = marginals.references[item]
        total, first, second = code.cell(0.0), code.cell(0.0), code.cell(0.0)
        for value, probability in _cases(code, trellis, reference):
            total.value += probability
            first.value += probability * value.to(REAL)
            least.value = (value < least.value).select(value, least.value)
            greatest.value = (value > greatest.value).select(value, greatest.value)
        mean = first.value / total.value
        for value, probability in _cases(code, trellis, reference):
            deviation = value.to(REAL) - mean
            second.value += probability * deviation * deviation
        marginals.mean[item], marginals.variance[item] = mean, second.value
    marginals.least, marginals.greatest = least.value, greatest.value


def probabilities(code: Code, trellis: View, marginals: View) -> None:
    """Adds to `probabilities`, which start as zeros."""
    width = marginals.greatest - marginals.least + 1
    for item in code.range(marginals.count):
        row = marginals.probabilities + item * width
        for value, probability in _cases(code, trellis, marginals.references[item]):
            with code.when((value >= marginals.least) & (value <= marginals.greatest)):
                row[value - marginals.least] += probability
