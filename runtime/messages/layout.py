"""The memory that message-passing kernels and their driver share.

Binding a model to data gives numbered Gaussian variables and tables of rows. A row is one site: a function of one
linear form Σ aⱼ xⱼ plus Gaussian noise of its own. Variables are measured from their prior means, so a mean of 1e9
costs no digits. Variable 0 is no variable: it pads rows, and holds the constant column of the joint store.

It also gives numbered discrete variables, again from 1, with listings over them, and the components of Beta, Dirichlet
and Gamma variables.
"""

from enum import IntEnum, IntFlag

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.frames import Frame, Ids, Ints, Reals

LANES = 32
NARROW = 16  # the lanes of a packed table where the CPU's registers cannot hold `LANES`
CHUNK = 32  # the reals that the joint store's matrices are padded to

# Each table's parameters. Bounds and targets apply to the form plus its noise.
PARAMETERS = {
    # Sites. A link defines a variable, its last term, as the other terms plus noise. `exact` rows have no noise.
    "link": ("noise", "target"),
    "equal": ("noise", "target"),
    "exact": ("noise", "target", "log_scale"),
    "above": ("noise", "lower"),
    "between": ("noise", "lower", "upper", "width"),
    "outside": ("noise", "lower", "upper", "width"),
    # All that is observed of one form without noise, and the row of the site which that became.
    "constraint": ("lower", "upper", "width", "ends", "log_scale", "site"),
    # A site that holds only in some cases: an `Interval`, whose `site` is its form's constraint, or −1 if it has noise.
    # A row with a `stand_in` defines its last variable, and divides out that variable's prior of this variance.
    "gated": ("lower", "upper", "width", "ends", "log_scale", "site", "noise", "stand_in"),
    # The inputs of curves: of those that always hold, and of those in gates and results.
    "curve": ("noise", "offset"),
    "aside": ("noise", "offset"),
    # For VMP: a term −½ `precision` × (form + `offset`)², and the pairs of factors whose sum a `variable` stands for.
    "square": ("offset", "precision", "component", "tally"),
    "product": ("variable",),
    # Results: a real, and the chance of an event, `given` a row of `constraint` or −1.
    "query": ("noise", "offset"),
    "chance": ("noise", "lower", "upper", "ends", "given"),
}
CONJUGATE = ("link", "equal", "exact")
TRUNCATED = ("above", "between", "outside")
SITES = (*CONJUGATE, *TRUNCATED, "curve")
FOR_CASES = ("gated", "sizes", "listings", "scopes", "entries", "complaints")
FOR_SHARES = ("components", "tallies", "wanted")
FOR_CURVES = ("curve", "aside", "sites", "givens")
FOR_VMP = ("square", "product", "parts", "runs", "blended")

NODES = 16
MOST_CASES = 2**24
GATE_LANES = 8
DEAD = 0x7FF8_DEAD_0000_0001  # the leaf of a case that no run reaches; as a real, a NaN that no arithmetic gives
NEVER = -1  # the leaf of an impossible case, in a listing of sites
IN_GATE = -2  # the `site` of a constraint that a gate takes care of


class Ends(IntFlag):
    """What an interval means. A `POINT` was observed as a real, so it has a density rather than a probability."""

    LOWER_INCLUDED = 1
    UPPER_INCLUDED = 2
    OUTSIDE = 4
    POINT = 8


class Interval(Frame):
    """The parameters of a `constraint`."""

    lower: float
    upper: float
    width: float
    ends: float
    log_scale: float
    site: float


assert tuple(Interval.fields) == PARAMETERS["constraint"] == PARAMETERS["gated"][: len(Interval.fields)]


class Vector(Frame):
    """Words that the binder appends to, often as records."""

    count: int
    room: int
    items: Ints


class Role(IntEnum):
    """What a listing's leaves are. Sites and complaints are named by their numbers plus 1, so that 0 is none."""

    WEIGHT = 0  # log weights
    RESULT = 1  # a result's values
    FAULT = 2  # complaints
    EDGE = 3  # 1 near where an unbounded count was cut
    ATOM = 4  # 1 where the `mark`-th observed real is 0 outright
    DENSITY = 5  # 1 where it has a density
    GAUSSIAN = 6  # rows of `gated`
    TALLY = 7  # tallies
    SHARE = 8  # the shares wanted for a result
    CURVE = 9  # sites of curves


class Listing(Frame):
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


class Complaint(Frame):
    """A failed check, as in `Binding`."""

    origin: int
    found: int
    limit: int
    row: int


class Component(Frame):
    """One of the `width` counts of a Dirichlet that starts at `first`. With `width` 0, a Gamma's shape or rate.

    With a negative `width`, a component of a Wishart of that size. `base` is what was observed outside the rows.
    """

    prior: float
    posterior: float
    base: float
    first: int
    width: int


class Mark(Frame):
    """How many of each kind there were. Those made before the next mark have the keys from `key` up, or with 0 none."""

    key: int
    variables: int
    components: int
    choices: int


class Tally(Frame):
    """A conjugate factor: it adds to two components, either of which may be −1, and has a constant factor."""

    component: int
    count: float
    other: int
    other_count: float
    log_scale: float


class Wanted(Frame):
    """A Dirichlet's component; `scale` times or over a Gamma variable; or with `component` −1 just `scale`."""

    component: int
    scale: float
    is_inverse: int


def records(vector: Vector, frame: type[Frame]) -> NDArray[np.void]:
    """The vector's words as an array with the frame's fields."""
    fields = [(name, np.float64 if kind is float else np.int64) for name, kind in frame.fields.items()]
    return vector.items[: vector.count].view(np.dtype(fields))


class Table(Frame):
    """Rows in blocks of one, or of `LANES` or `NARROW` once packed, with the lane as the fastest axis of every array.

    Block `b` has the terms `start[b] : start[b + 1]`. `order` gives each lane's row before packing, −1 for padding.
    Packed blocks share the vectors that repeat, so `coefficient_at` and `parameter_at` say where each one is, and
    their `variable` is twice the number.
    A message is a precision and a shift (precision × mean): per term in the factorised store, per row in the joint.
    """

    count: int
    room: int
    term_room: int
    start: Ints
    variable: Ids
    coefficient: Reals
    parameter: Reals
    origin: Ids
    order: Ids
    coefficient_at: Ids
    parameter_at: Ids
    message: Reals


def column(table: Table, name: str, parameter: str) -> Reals:
    """One parameter of every row of an unpacked table."""
    width = len(PARAMETERS[name])
    return table.parameter[PARAMETERS[name].index(parameter) : table.count * width : width]


class Report(Frame):
    """Per row: a mean and a variance of its form without the noise, and its term of the log evidence."""

    mean: Reals
    variance: Reals
    log_weight: Reals


class Fault(IntEnum):
    NONE = 0
    HEAP_FULL = 1
    VARIABLES_FULL = 2
    TABLE_FULL = 3
    CHECK_FAILED = 4
    NOT_FINITE = 5
    IMPOSSIBLE = 6
    VECTOR_FULL = 7
    TOO_MANY_CASES = 8
    RANDOM_LENGTH = 9
    NO_NOISE = 10
    FIXED_WEIGHTS = 11


class Binding(Frame):
    """What a model's binder reads and writes.

    `inputs` holds the addresses of each column's values and offsets, then the sizes of indexes and the positions of
    labels. `prior` is each variable's variance, infinite where a link defines it, and `spread` its size even then.
    `sizes` is the number of values of each discrete variable. An unbounded count is cut where its tail is like a
    Gaussian's beyond `reach` sds. `log_weight` is the factor common to all runs, and `observed` counts observed reals.
    `rules` has each curve's address and whether it is closed. Unless `tasks` is empty, each site leaves its latest one
    there. `results` is left pointing at the arrays that describe the results. `marks` name the variables that rows
    share, if it `is_marking`.

    After a fault, `origin` is its place in the model, `found` and `limit` are the values concerned, and `row` is the
    row of data or −1.
    """

    inputs: Ints
    heap: Ints
    top: int
    end: int
    variables: int
    variable_room: int
    prior: Reals
    spread: Reals
    slot: Ids
    link: Table
    equal: Table
    exact: Table
    above: Table
    between: Table
    outside: Table
    constraint: Table
    buckets: Ids
    has_buckets: int
    query: Table
    chance: Table
    gated: Table
    sizes: Vector
    listings: Vector
    scopes: Vector
    entries: Vector
    complaints: Vector
    components: Vector
    tallies: Vector
    wanted: Vector
    curve: Table
    aside: Table
    sites: Vector
    givens: Vector
    rules: Ints
    tasks: Vector
    square: Table
    product: Table
    parts: Vector
    runs: Vector
    blended: Vector
    marks: Vector
    is_marking: int
    is_in_rows: int
    reach: float
    log_weight: float
    observed: int
    results: Ints
    fault: int
    origin: int
    found: int
    limit: int
    row: int


class Marginals(Frame):
    """The factorised store: a precision and a shift per variable. `step` is how far `translate` moves each mean.

    A kernel does the blocks from `first` to `stop`. Weighing them gives their `log_weight`, and if it `is_reporting`
    each row's.
    """

    natural: Reals
    scratch: Reals
    step: Reals
    damping: float
    backward: int
    first: int
    stop: int
    is_reporting: int
    log_weight: float


class Dense(Frame):
    """The joint store, as xᵢ + Σⱼ₍ᵢ factor[i, j] xⱼ ~ N(0, residual[i]), with x₀ = 1.

    Matrices have rows of `stride` items. `second` is the covariance, or with `inverse` the inverse of the factor.
    Factorising and inverting do the rows `first` to `stop`, the driver having added in what the other rows contribute.
    When `careful`, no precision matrix is formed. `log_volume` is each variable's term of the log evidence.
    """

    size: int
    stride: int
    first: int
    stop: int
    careful: int
    inverse: int
    sign: float
    damping: float
    prior: Reals
    factor: Reals
    residual: Reals
    second: Reals
    mean: Reals
    variance: Reals
    log_volume: Reals
    work: Reals
    sources: Ints


class Network(Frame):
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


class Ordering(Frame):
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


class Groups(Frame):
    """The members of group `g` are `member[start[g] : start[g + 1]]`."""

    count: int
    start: Ints
    member: Ints


class Gates(Frame):
    """Gate `g` is table `first_table + g` of the network. It has sites, Gaussian variables and components.

    Its message to the Gaussians begins at `message_at[g]`: shifts, then precisions, which are a whole matrix if
    `is_joint`. It then reads `mean` and `covariance`, and otherwise reads and updates `natural`. Its messages to the
    components are in `sent`, beside their members. `moments` has a mean and a variance for each listing of shares.
    `log_weight` is its term of the log evidence, and NaN if its cavity was improper.
    """

    first_table: int
    sites: Groups
    gaussians: Groups
    components: Groups
    is_joint: int
    mean: Reals
    covariance: Reals
    stride: int
    natural: Reals
    message_at: Ints
    message: Reals
    sent: Reals
    moments: Reals
    log_weight: Reals
    damping: float
    gaussian_place: Ints
    component_place: Ints
    chosen: Ints
    constraint_place: Ints
    active: Reals
    curves: Reals
    work: Reals
    counts: Reals


class Active(Frame):
    """A row of `gated` in the case at hand: its parameters, its form's posterior, and its own message."""

    lower: float
    upper: float
    width: float
    ends: float
    log_scale: float
    site: float
    noise: float
    stand_in: float
    row: int
    is_open: int
    mean: float
    variance: float
    scale: float
    precision: float
    slope: float
    anchor: float
    level: float


class Track(Frame):
    """Marginals that must settle, with five numbers of `memory` each, and the address of the `next` track or 0.

    The first track of a list says what a sweep did to them all. `size` is the largest step, in sds. `along` is the step
    as a multiple of the one before, or NaN. `learned` is the largest ratio of a first variance to the present one.
    """

    count: int
    mean: Reals
    variance: Reals
    memory: Reals
    next: int
    is_first: int
    size: float
    along: float
    learned: float


class Use(IntEnum):
    ALWAYS = 0
    GATED = 1
    ASKED = 2


class Site(Frame):
    """A curve on the `rows` from `row`, in `curve` or `aside`, with its values in `givens` from `given`.

    If it is a variable's prior, its first input starts with the variance `start`. If it `is_scaled`, its second input
    is a scale, and outside gates its message keeps the two apart: their dependence is not linear, and a linear one
    makes the scale too sure.
    """

    rule: int
    use: int
    row: int
    rows: int
    given: int
    start: float
    value: float
    is_scaled: int
    is_improper: int


class ActiveCurve(Frame):
    """A site in the case at hand, with its term of the log mass. The messages of its three rows follow."""

    site: Site
    log_weight: float


CURVE_WORDS = len(ActiveCurve.fields) + 6


class Nodes(Frame):
    """A curve's kernel reads `NODES` values of its inputs u and v, and writes its `log` at each.

    A quantity writes its `mean` and its variance, the `spread`, or if `value` is 0 or more the chance of that count.
    `noises` says what the negative values ask for.
    A closed curve takes u as the mean of a Gaussian with that `variance`, and writes the mass and the
    shift and variance that it leaves.
    `margin` is smooth, 0 where the curve jumps, and near 0 at each of several peaks. Without either it is infinite.
    """

    given: Reals
    value: float
    variance: float
    u: Reals
    v: Reals
    log: Reals
    mean: Reals
    spread: Reals
    margin: Reals


class Sweep(Frame):
    """A pass over the curves sets their first messages, or moves them by `damping`, or if that is 0 weighs them.

    Once the prior is known, a pass that `is_guessing` sets the first messages of the sites on which it is vague.
    """

    is_starting: int
    is_guessing: int
    damping: float
    site: int
    value: float
    count: int
    lists: Ints


class Task(Frame):
    """One curve to integrate. Its inputs are v = `v` + a and u = `u` + `slope` a + b.

    In the posterior a and b are independent about 0, with the variances `a_base` and `b_base`. In the cavity,
    a ~ N(`a_mean`, `a_variance`), and b given a is N(`b_mean` + `b_slope` a, `b_variance`).
    The curve sees u plus `noise`.

    A quantity of one variable lists, by `next`, the curves that have that variable alone as their last input. `gain` is
    its coefficient in each. It is also weighed by a Gaussian `overlap`. That, and u's slope, hold only within `reach`.
    """

    rule: int
    nodes: Nodes
    given: Reals
    is_closed: int
    is_quantity: int
    is_outer: int
    noise: float
    u: float
    v: float
    slope: float
    a_base: float
    b_base: float
    a_mean: float
    a_variance: float
    b_mean: float
    b_slope: float
    b_variance: float
    gain: float
    reach: float
    overlap: float
    overlap_shift: float
    next: int


class Side(IntEnum):
    LEFT = 0
    RIGHT = 1


class Blocks(Frame):
    """VMP's Gaussians. Square `s` has the terms `start[s] : start[s + 1]`, each `coefficient` × `left` × `right`.

    Variable 0 is the constant 1. A variable has a `place` in its `block`, and its `row` of that block's covariance
    begins there in `covariance`. `incident` lists each block's squares, as twice the square plus its side there.
    `groups` has the pairs of factors of each product. `weight` is each square's whole precision.
    """

    variables: int
    squares: int
    start: Ints
    left: Ints
    right: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals
    weight: Reals
    groups: Groups
    widest: int
    widest_factor: int
    block: Ints
    place: Ints
    row: Ints
    members: Groups
    incident: Groups
    mean: Reals
    variance: Reals
    covariance: Reals
    form_mean: Reals
    form_variance: Reals
    entropy: float
    work: Reals


class Blending(IntEnum):
    GAUSSIAN = 0
    CATEGORICAL = 1
    BETA = 2
    GAMMA = 3


class Part(Frame):
    """One component of a mixture.

    A Gaussian one has `count` squares from `first`, and the tally `other`. A categorical one has `count` components
    from `first`. Any other is a share: the components `first` and `other`, and a `scale`.
    """

    blend: int
    blending: int
    first: int
    count: int
    other: int
    scale: float


class Run(Frame):
    """`rows` of a mixture, of so many `words` each from `first`, weighed by `width` components from `weights`."""

    blend: int
    weights: int
    width: int
    origin: int
    first: int
    rows: int
    words: int


class Counts(Frame):
    """A function's `results` on `count` of the `counts`, or on the counts of that many Dirichlets.

    Those have the counts from each `start` to the next, and `totals` is room for their sums.
    """

    count: int
    counts: Reals
    results: Reals
    start: Ints
    totals: Reals


class Blend(Frame):
    """A pass over a mixture's `runs`. It reads the weights from `expected`, and adds the rows' choices to `counts`.

    A row is a position, repeated `values` times. Or it is a column of `values`, whose rows lie `stride` apart, and then
    `slopes` and `sums` have a row per part: first for the constant 1, then for each of the `features`.
    """

    parts: int
    features: int
    stride: int
    runs: Vector
    values: Reals
    positions: Ints
    expected: Reals
    slopes: Reals
    counts: Reals
    sums: Reals
    work: Reals
    log_mass: float
