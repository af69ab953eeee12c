"""What a model's binder writes.

Binding a model to data gives numbered Gaussian variables and tables of rows. A row is one site: a function of one
linear form Σ aⱼ xⱼ plus Gaussian noise of its own. Variables are measured from their prior means, so a mean of 1e9
costs no digits. Variable 0 is no variable: it pads rows, and holds the constant column of the joint store.

It also gives numbered discrete variables, again from 1, with factor tables over them, and the components of Beta,
Dirichlet and Gamma variables.
"""

from enum import IntEnum, IntFlag

from funfer.runtime.abi import Buffer
from funfer.runtime.native.structs import Ids, Ints, Reals, Struct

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
    # The inputs of nonlinear sites: of those that always hold, and of those in gates and results.
    "nonlinear": ("noise", "offset"),
    "auxiliary": ("noise", "offset"),
    # For VMP: a term −½ `precision` × (form + `offset`)², and the pairs of factors whose sum a `variable` stands for.
    "quadratic": ("offset", "precision", "component", "statistic"),
    "product": ("variable",),
    # Results: a real, and the probability of an event, `given` a row of `constraint` or −1.
    "query": ("noise", "offset"),
    "event": ("noise", "lower", "upper", "ends", "given"),
}
CONJUGATE = ("link", "equal", "exact")
TRUNCATED = ("above", "between", "outside")
SITES = (*CONJUGATE, *TRUNCATED, "nonlinear")
FOR_CASES = ("gated", "sizes", "factor_tables", "scopes", "entries", "failed_checks")
FOR_CONJUGATES = ("components", "statistics", "conjugate_queries")
FOR_NONLINEAR = ("nonlinear", "auxiliary", "nonlinear_sites", "givens")
FOR_VMP = ("quadratic", "product", "mixture_parts", "mixture_runs", "mixture_rows")


class Ends(IntFlag):
    """What an interval means. A `POINT` was observed as a real, so it has a density rather than a probability."""

    LOWER_INCLUDED = 1
    UPPER_INCLUDED = 2
    OUTSIDE = 4
    POINT = 8


class Interval(Struct):
    """The parameters of a `constraint`."""

    lower: float
    upper: float
    width: float
    ends: float
    log_scale: float
    site: float


assert tuple(Interval.fields) == PARAMETERS["constraint"] == PARAMETERS["gated"][: len(Interval.fields)]


class FailedCheck(Struct):
    """A check that failed in some cases. Its fields mean what they do in `Binding`."""

    origin: int
    found: int
    limit: int
    row: int


class KeyRange(Struct):
    """How many of each kind there were when it began. Those made before the next have the keys from `key` up.

    If `key` is 0, they have none. `meaning` is the word for what they mean, and the first Gaussian variable among them
    is measured from `origin`.
    """

    key: int
    meaning: int
    origin: float
    variables: int
    components: int
    choices: int


class FormTable(Struct):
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


def column(table: FormTable, name: str, parameter: str) -> Reals:
    """One parameter of every row of an unpacked table."""
    width = len(PARAMETERS[name])
    return table.parameter[PARAMETERS[name].index(parameter) : table.count * width : width]


class BindFault(IntEnum):
    NONE = 0
    HEAP_FULL = 1
    VARIABLES_FULL = 2
    TABLE_FULL = 3
    CHECK_FAILED = 4
    NOT_FINITE = 5
    IMPOSSIBLE = 6
    BUFFER_FULL = 7
    TOO_MANY_CASES = 8
    RANDOM_LENGTH = 9
    NO_NOISE = 10
    FIXED_WEIGHTS = 11


class Binding(Struct):
    """What a model's binder reads and writes. `PARAMETERS` describes its tables."""

    # The addresses of each column's values and offsets, then the rest of the words that `Plan` describes.
    inputs: Ints

    # The binder's own memory, which is free from the address `top` to `end`.
    heap: Ints
    top: int
    end: int

    # Gaussian variables.
    variables: int
    variable_room: int
    prior: Reals  # each one's variance, which is infinite where a link defines it
    prior_size: Reals  # the size of its prior variance even then
    is_in_chain: int  # whether a scan or a fold is making them
    slot: Ids  # its place in the form being built
    left_out: int  # how many unread ones have been integrated out
    made_as: Ids  # if any have, each one's number when it was made

    # Sites that always hold.
    link: FormTable
    equal: FormTable
    exact: FormTable
    above: FormTable
    between: FormTable
    outside: FormTable
    constraint: FormTable
    buckets: Ids  # the hash table of the constraints
    has_buckets: int  # whether that must be cleared before it is used again

    # Results.
    query: FormTable
    event: FormTable
    results: Ints  # is left pointing at the arrays that describe them

    # Discrete variables, and what depends on them.
    gated: FormTable
    sizes: Buffer  # each one's number of values
    factor_tables: Buffer
    scopes: Buffer
    entries: Buffer
    failed_checks: Buffer
    reach: float  # an unbounded count is cut where its tail is like a Gaussian's beyond this many sds

    # Conjugate variables.
    components: Buffer
    statistics: Buffer
    conjugate_queries: Buffer

    # Nonlinear sites.
    nonlinear: FormTable
    auxiliary: FormTable
    nonlinear_sites: Buffer
    givens: Buffer
    rules: Ints  # the address of each term's kernel, and whether it is closed
    tasks: Buffer  # unless it is empty, each site leaves its latest `QuadratureTask` here

    # For VMP.
    quadratic: FormTable
    product: FormTable
    mixture_parts: Buffer
    mixture_runs: Buffer
    mixture_rows: Buffer

    # For batches.
    key_ranges: Buffer
    records_keys: int
    is_in_rows: int

    log_weight: float  # of the factor that all runs have in common
    observed: int  # how many reals have been observed so far

    # The last fault.
    fault: int
    origin: int  # its place in the model
    found: int  # the value at fault
    limit: int
    row: int  # of data, or −1
