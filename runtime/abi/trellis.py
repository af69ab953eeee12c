"""A trellis: a sequence of *layers*, each a list of the *states* that a run may be in at that point of the program.

A state is a value for each discrete unknown that the rest of the program still needs. A *node* is one state of one
layer, and has a weight for what is observed there. A `Transition` has weighted *edges* from the states of one layer to
those of the next. A run is a path, and its weight is the product over its nodes and edges. Layer 0 has one state.

A random scalar is a function of the state in one layer. Its *reference* is one word: the layer's number, shifted by
`LAYER_SHIFT`, plus the place in the heap of a table with its value in each state. Known values refer to layer 0.
"""

from enum import IntEnum

from funfer.runtime.abi import Buffer
from funfer.runtime.native.structs import Ints, Reals, Struct

MOST_STATES = 512
MOST_COLUMNS = 32  # the unknowns that a state holds
MOST_PATHS = 2**18  # through one step of the program, from all its states
LAYER_SHIFT = 32
PLACE_MASK = 2**LAYER_SHIFT - 1


class Transition(Struct):
    """It leads to `count` states. `values` has a column of that length for each unknown that they hold.

    State j has the edges `first[j] : first[j + 1]`. Their weights are exp(`log_scale`) times `weight`, whose largest
    is 1, and whose logarithm is `log_weight`. If each state j has one edge from each of the first `count` states, in
    order, and no other, then `full` is `count`. Otherwise it is 0.
    """

    count: int
    full: int
    values: Ints
    first: Ints
    source: Ints
    weight: Reals
    log_weight: Reals
    log_scale: float


class Layer(Struct):
    """Layers may share the `transition` that leads to them. `first` is the number of the layer's first node."""

    transition: Transition
    first: int


class Path(Struct):
    """One way through a step of the program, from a state of the last layer to a state of the next."""

    source: int
    target: int
    log_weight: float


class Trellis(Struct):
    """A model's kernel fills it in, and returns 0 if room runs out, or else if it leaves the model to the binder.

    `inputs` and the fields from `heap` on mean what they do in `Binding`.
    """

    inputs: Ints
    layers: Buffer
    nodes: Buffer  # each one's log weight, which the forward pass replaces by its forward weight
    log_weight: float  # of the factor that all paths have in common
    least_log_weight: float  # of any edge
    references: Buffer  # of the items of all the results
    lengths: Buffer  # of the results' arrays, level by level

    # The step that is being listed: its `Path`s, and columns of `MOST_STATES` words for the states that they reach.
    # `reached` has one column to spare.
    paths: Ints
    path_count: int
    reached: Ints
    reached_count: int

    posterior: Reals  # each node's probability

    heap: Ints
    top: int
    end: int
    fault: int
    found: int
    limit: int


class Pass(IntEnum):
    """How a forward pass ends. An interrupt gives 0."""

    DONE = 1
    IMPOSSIBLE = 2
    UNDERFLOWED = 3


class Marginals(Struct):
    """Of `count` integers or truth values. `probabilities` has a row for each, from `least` to `greatest`."""

    count: int
    references: Ints
    mean: Reals
    variance: Reals
    least: int
    greatest: int
    probabilities: Reals


class PathDraws(Struct):
    """Each array has a row of `count` for each layer. `levels` are uniform, and `states` is filled in."""

    count: int
    levels: Reals
    states: Ints
