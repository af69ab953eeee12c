"""Tables over discrete variables, and their junction tree.

A table's *scope* lists its variables. It has an entry for each *case*, which is a value for each of them, and the first
variable changes fastest. Variables are numbered from 1.
"""

from enum import IntEnum

from funfer.runtime.native.structs import Ints, Reals, Struct

MOST_CASES = 2**24
DEAD = 0x7FF8_DEAD_0000_0001  # the leaf of a case that no run reaches; as a real, a NaN that no arithmetic gives
NEVER = -1  # the leaf of an impossible case, in a table of sites


class Role(IntEnum):
    """What a factor table's leaves are. Sites and failed checks are named by their numbers plus 1, and 0 is none."""

    WEIGHT = 0  # log weights
    RESULT = 1  # a result's values
    FAULT = 2  # failed checks
    EDGE = 3  # 1 near where an unbounded count was cut
    ATOM = 4  # 1 where the `mark`-th observed real is 0 outright
    DENSITY = 5  # 1 where it has a density
    GAUSSIAN = 6  # rows of `gated`
    STATISTIC = 7  # conjugate factors
    CONJUGATE_QUERY = 8  # a result's conjugate variables
    NONLINEAR = 9  # nonlinear sites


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
    """Tables over discrete variables: first the `given` ones, then one *message* for each variable eliminated.

    A message's *cluster* is the product of the tables that are its children, and the message is the cluster summed over
    the eliminated variable. Those links form the junction tree. The tables that still have variables but no parent are
    the *core*, on which loopy belief propagation runs. Without a core the beliefs are exact.
    """

    variables: int
    sizes: Ints  # each variable's number of values
    given: int
    count: int  # of all the tables

    # Table t has the variables scope[start[t] : stop[t]]. For a message, scope[stop[t]] is the one eliminated.
    start: Ints
    stop: Ints
    scope: Ints
    # The tree. In each of these, −1 is none.
    parent: Ints
    child: Ints  # the first
    sibling: Ints  # the next

    # Table t has the entries first[t] : first[t + 1].
    first: Ints
    log_table: Reals
    belief: Reals
    # The cluster of message t has the entries cluster[t] : cluster[t + 1]. Its eliminated variable changes slowest.
    cluster: Ints
    conditional: Reals
    log_mass: float

    core: Ints
    core_count: int
    edge: Ints  # for each position in a core table's scope, where its message to that variable begins in `messages`
    node: Ints  # for each variable, where the sum of its messages begins in `marginals`, or −1 outside the core
    messages: Reals
    marginals: Reals
    zeros: Ints  # laid out as `marginals`: how many messages are zero there, which that sum leaves out
    damping: float  # the fraction of its step that a message takes

    # Work space. The arrays of reals have room for the largest table of the core.
    positions: Ints
    cavity: Reals
    joint: Reals
    peak: Reals
    mass: Reals


class Elimination(Struct):
    """The building of a network's tree: in the `order` if `ordered` is above 0, and else cheapest first.

    Each variable has a linked list of the positions in `scope` where it occurs, which ends with −1.
    """

    order: Ints
    ordered: int
    largest_cluster: int
    budget: int  # the most entries in all the clusters

    first_occurrence: Ints  # for each variable
    next_occurrence: Ints  # for each position
    table_at: Ints  # for each position
    last_seen: Ints  # for each variable, the last attempt that had it in its cluster
    remaining: Ints  # the variables not yet eliminated
    queue: Ints  # those that the present scan tries


class MinFill(Struct):
    """The search for an `order` in which to eliminate a network's variables.

    A set of variables is `words` words of bits. `neighbours` and `stale` must start as zeros.
    """

    order: Ints
    words: int
    neighbours: Ints  # a set for each variable
    stale: Ints  # the set of variables whose `cost` is out of date
    cost: Ints
    cluster: Ints  # a list of the variable that was last costed, and its neighbours
    cluster_count: int
