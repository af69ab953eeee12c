"""The memory that message-passing kernels and their driver share.

Binding a model to data gives numbered Gaussian variables and tables of rows. A row is one site: a function of one
linear form Σ aⱼ xⱼ plus Gaussian noise of its own. Variables are measured from their prior means, so a mean of 1e9
costs no digits. Variable 0 is no variable: it pads rows, and holds the constant column of the joint store.
"""

from enum import IntEnum, IntFlag

from funfer.runtime.frames import Frame, Ids, Ints, Reals

LANES = 32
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
    # Results: a real, and the chance of an event, `given` a row of `constraint` or −1.
    "query": ("noise", "offset"),
    "chance": ("noise", "lower", "upper", "ends", "given"),
}
CONJUGATE = ("link", "equal", "exact")
TRUNCATED = ("above", "between", "outside")


class Ends(IntFlag):
    """What an interval means. A `POINT` was observed as a real, so it has a density rather than a probability."""

    LOWER_INCLUDED = 1
    UPPER_INCLUDED = 2
    OUTSIDE = 4
    POINT = 8


class Table(Frame):
    """Rows in blocks of one, or of `LANES` once packed, with the lane as the fastest axis of every array.

    Block `b` has the terms `start[b] : start[b + 1]`. `order` gives each lane's row before packing, −1 for padding.
    Packed blocks share the vectors that repeat, so `coefficient_at` and `parameter_at` say where each one is.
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


class Binding(Frame):
    """What a model's binder reads and writes.

    `inputs` holds the addresses of each column's values and offsets, then the sizes of indexes and the positions of
    labels. `prior` is each variable's variance, infinite where a link defines it. `results` is left pointing at one
    array per result and axis, which holds the offsets, and one more for the values of each known result.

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
    slot: Ids
    link: Table
    equal: Table
    exact: Table
    above: Table
    between: Table
    outside: Table
    constraint: Table
    buckets: Ids
    query: Table
    chance: Table
    results: Ints
    fault: int
    origin: int
    found: int
    limit: int
    row: int


class Marginals(Frame):
    """The factorised store: a precision and a shift per variable. `step` is how far `translate` moves each mean."""

    natural: Reals
    scratch: Reals
    step: Reals
    damping: float
    backward: int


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
