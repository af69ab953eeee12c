"""Building a trellis: gathering the paths through a step into a transition, and appending layers.

The subroutines return 0 if room runs out, or if the step is too large for a trellis.
"""

import math

from funfer.backends.evaluator.heap import new_words, push, record, records
from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import exp
from funfer.runtime.abi.trellis import MOST_PATHS, MOST_STATES, Layer, Path, Transition

# A step with many more paths than pairs of states has draws of its own that a junction tree sums out more cheaply.
_SPARE_PATHS_PER_STATE, _PATHS_PER_PAIR = 64, 4


def layer_at(trellis: View, number: Operand) -> View:
    return records(trellis.layers, Layer, number)


def layer_count(trellis: View) -> Value:
    count: Value = trellis.layers.count >> 1
    return count


assert len(Layer.fields) == 2


def append_layer(code: Code, trellis: View, transition: View) -> Pointer:
    """Returns the log weights of its nodes, which start at 0."""
    layer, count = View(Layer, push(code, trellis, trellis.layers, len(Layer.fields))), transition.count
    layer.transition, layer.first = transition, trellis.nodes.count
    log_weights = Pointer.at(push(code, trellis, trellis.nodes, count), REAL)
    for state in code.range(count):
        log_weights[state] = 0.0
    return log_weights


def _path(trellis: View, number: Value) -> View:
    return View(Path, (trellis.paths + number * len(Path.fields)).address)


@subroutine
def _find(
    code: Code, columns: Pointer, height: Operand, count: Value, width: Operand, row: Pointer, guess: Value
) -> Value:
    """The place of a row among the `count` in these columns, or else `count`. The search goes round from the guess."""
    for k in code.range(count):
        place = (guess + k < count).select(guess + k, guess + k - count)
        is_same = code.cell(True)
        for column in code.range(width):
            is_same.value &= columns[column * height + place] == row[column]
        code.leave_if(is_same.value, place)
    return count


@subroutine
def add_path(code: Code, trellis: View, source: Value, row: Pointer, width: Operand, log_weight: Value) -> int:
    """`row` has the values of the state that it reaches. Paths tend to reach the states in turn."""
    number, reached, guess = trellis.path_count, trellis.reached_count, code.cell(0)
    with code.when(number > 0):
        guess.value = _path(trellis, number - 1).target + 1
    target = _find(code, trellis.reached, MOST_STATES, reached, width, row, guess.value)
    code.leave_if((number == MOST_PATHS) | (target == MOST_STATES))
    with code.when(target == reached):
        for column in code.range(width):
            trellis.reached[column * MOST_STATES + target] = row[column]
        trellis.reached_count = reached + 1
    path = _path(trellis, number)
    path.source, path.target, path.log_weight = source, target, log_weight
    trellis.path_count = number + 1
    return 1


@subroutine
def close(code: Code, trellis: View, last: View, width: Operand, is_repeated: Operand) -> Value:
    """The transition of the paths that have been added since the `last` one.

    A step that `is_repeated` has the same columns as the last. If it reaches no other states, it takes the last's list.
    """
    paths, reached = trellis.path_count, trellis.reached_count
    code.leave_if((paths == 0) | (paths > last.count * (_SPARE_PATHS_PER_STATE + _PATHS_PER_PAIR * reached)))
    transition = record(code, trellis, Transition)
    is_settled = code.cell(False)
    with code.when(code.value(is_repeated) != 0):
        is_settled.value = _renumber_as_last(code, trellis, last, width) != 0
    for holds in code.either(is_settled.value):
        if holds:
            transition.count, transition.values = last.count, last.values
        else:
            transition.count, transition.values = reached, new_words(code, trellis, width * reached)
            for column in code.range(width):
                for state in code.range(reached):
                    transition.values[column * reached + state] = trellis.reached[column * MOST_STATES + state]
    _list_edges(code, trellis, transition)
    transition.full = _is_full(code, transition).select(transition.count, 0)
    trellis.path_count = trellis.reached_count = 0
    return transition.address


@subroutine
def _renumber_as_last(code: Code, trellis: View, last: View, width: Operand) -> int:
    """Returns 0, and changes nothing, if some state is not among the last's."""
    places = code.scratch(INT, MOST_STATES)
    row = trellis.reached + width * MOST_STATES  # there is a spare column
    for state in code.range(trellis.reached_count):
        for column in code.range(width):
            row[column] = trellis.reached[column * MOST_STATES + state]
        guess = (state < last.count).select(state, 0)
        places[state] = _find(code, last.values, last.count, last.count, width, row, guess)
        code.leave_if(places[state] == last.count)
    for number in code.range(trellis.path_count):
        _path(trellis, number).target = places[_path(trellis, number).target]
    return 1


def _list_edges(code: Code, trellis: View, transition: View) -> None:
    """Each path becomes an edge. A counting sort puts them in the order of their targets."""
    paths, count = trellis.path_count, transition.count
    first = transition.first = new_words(code, trellis, count + 1)
    transition.source = new_words(code, trellis, paths)
    transition.weight = new_words(code, trellis, paths)
    transition.log_weight = new_words(code, trellis, paths)
    largest = code.cell(-math.inf)
    for state in code.range(count + 1):
        first[state] = 0
    for number in code.range(paths):
        first[_path(trellis, number).target] += 1
        largest.value = maximum(_path(trellis, number).log_weight, largest.value)
    for state in code.range(count):
        first[state + 1] += first[state]
    transition.log_scale = largest.value
    for number in code.range(paths - 1, -1, -1):
        path = _path(trellis, number)
        edge = first[path.target] = first[path.target] - 1
        log_weight = path.log_weight - largest.value
        transition.source[edge], transition.log_weight[edge] = path.source, log_weight
        transition.weight[edge] = exp(log_weight)
        trellis.least_log_weight = minimum(log_weight, trellis.least_log_weight)


def _is_full(code: Code, transition: View) -> Value:
    count = transition.count
    is_full = code.cell(transition.first[count] == count * count)
    with code.when(is_full.value):
        for state in code.range(count):
            is_full.value &= transition.first[state] == state * count
            for source in code.range(count):
                is_full.value &= transition.source[state * count + source] == source
    return is_full.value
