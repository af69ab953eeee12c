"""Tables over discrete variables, and their junction tree."""

from enum import IntEnum

from funfer.runtime.native.structs import Ints, Reals, Struct

MOST_CASES = 2**24
DEAD = 0x7FF8_DEAD_0000_0001  # the leaf of a case that no run reaches; as a real, a NaN that no arithmetic gives
NEVER = -1  # the leaf of an impossible case, in a listing of sites


class Role(IntEnum):
    """What a listing's leaves are. Sites and complaints are named by their numbers plus 1, so that 0 is none."""

    WEIGHT = 0  # log weights
    RESULT = 1  # a result's values
    FAULT = 2  # complaints
    EDGE = 3  # 1 near where an unbounded count was cut
    ATOM = 4  # 1 where the `mark`-th observed real is 0 outright
    DENSITY = 5  # 1 where it has a density
    GAUSSIAN = 6  # rows of `gated`
    STATISTIC = 7  # tallies
    CONJUGATE_QUERY = 8  # the shares wanted for a result
    NONLINEAR = 9  # sites of curves


class FactorTable(Struct):
    """A table over the `count` variables in `scopes` from `scope`, with the `size` leaves in `entries` from `first`.

    `mark` is −1 if the table defines its last variable, and so takes no weight away.
    """

    role: int
    origin: int
    mark: int
    scope: int
    count: int
    first: int
    size: int


class FactorNetwork(Struct):
    """Tables over discrete variables: first the `given` ones, then one message per variable eliminated.

    Table `t` has the variables `scope[start[t] : stop[t]]`, and its entries begin at `first[t]`. A message is the sum,
    over the variable `scope[stop[t]]`, of the product of the tables that are its children. That product is its
    cluster, whose entries begin at `cluster[t]` in `conditional`. A table whose `parent` is −1 has not been absorbed.
    The first `ordered` variables to be eliminated are those in `order`.

    The tables left with variables form the core. `edge` gives the place in `messages` of each position of their
    scopes, and `node` the place of each variable in `marginals`.
    """

    variables: int
    sizes: Ints
    given: int
    count: int
    start: Ints
    stop: Ints
    scope: Ints
    first: Ints
    cluster: Ints
    parent: Ints
    child: Ints
    sibling: Ints
    order: Ints
    ordered: int
    widest: int
    budget: int
    lists: Ints
    log_table: Reals
    belief: Reals
    conditional: Reals
    positions: Ints
    work: Reals
    core: Ints
    core_count: int
    edge: Ints
    node: Ints
    messages: Reals
    marginals: Reals
    damping: float
    log_mass: float


class Ordering(Struct):
    """The search for an `order` in which to eliminate a network's variables.

    A set of variables is `words` words of bits. `joined` has each variable's neighbours, and starts as zeros, as does
    the set `stale`.
    """

    order: Ints
    words: int
    joined: Ints
    stale: Ints
    cost: Ints
    near: Ints
    near_count: int
