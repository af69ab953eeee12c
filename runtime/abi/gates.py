"""The memory of EP's gates: their messages, and the sites of the case that is being solved."""

from funfer.runtime.abi import Groups
from funfer.runtime.abi.nonlinear import MOST_ROWS, NonlinearSite
from funfer.runtime.native.structs import Ints, Reals, Struct

GATE_LANES = 8  # the rows of a gate's matrices are padded to a multiple of this many reals
IN_GATE = -2  # the `site` of a constraint that a gate takes care of


class GaussianBlocks(Struct):
    """Groups of Gaussian variables, each with its posterior and a message exp(shift · x − ½ xᵀ precision x).

    This is all that a gate sees of a store. `mean` and `shift` have an item for each member of each group, in the order
    of `groups.member`. The matrices of group `g` begin at `matrix_at[g]`.

    If `is_coupled`, `covariance` and `precision` hold whole matrices, row by row. The groups are then updated in
    parallel, from the `mean` and `covariance` that the store last wrote.

    Otherwise `precision` holds only diagonals, and the variables are independent, with a precision and a shift each in
    `natural`. Whoever changes a message adds the change there, so that the next group sees it.
    """

    groups: Groups
    is_coupled: int
    matrix_at: Ints
    shift: Reals
    precision: Reals
    mean: Reals
    covariance: Reals
    natural: Reals


class Gates(Struct):
    """Gate `g` is table `first_table + g` of the discrete network, and has group `g` of each kind of thing."""

    first_table: int
    sites: Groups  # factor tables, whose leaves say which site holds in each case
    gaussians: GaussianBlocks
    components: Groups  # of conjugate variables
    count_message: Reals  # what each gate adds to each of its components, in the order of `components.member`
    query_moments: Reals  # by factor table, the mean and variance of a conjugate query
    log_weight: Reals  # each gate's term of the log evidence, or NaN if its cavity was improper
    damping: float

    # The rest is room for the gate at hand.
    gaussian_place: Ints  # by variable, its position in the gate
    component_place: Ints  # by component, the same
    chosen: Ints  # by discrete variable, its value in the case at hand
    constraint_place: Ints  # by constraint, the active site that last stood for it
    active_sites: Reals
    active_nonlinear_sites: Reals
    matrices: Reals
    counts: Reals


class ActiveSite(Struct):
    """A row of the table `gated` that holds in the case at hand."""

    # The row's parameters, in the table's order.
    lower: float
    upper: float
    width: float
    ends: float
    log_scale: float
    site: float
    noise: float
    stand_in: float

    row: int
    needs_ep: int  # whether it is an interval that the observed points have not decided

    # The posterior of its form u, and the variance that u would have in the cavity without any correlations.
    mean: float
    variance: float
    scale: float

    # Its message, exp(level + slope (u − anchor) − ½ precision (u − anchor)²).
    precision: float
    slope: float
    anchor: float
    level: float


class ActiveNonlinearSite(Struct):
    """A nonlinear site of the case at hand, with its term of the log mass. Its rows' messages follow it in memory."""

    site: NonlinearSite
    log_weight: float


NONLINEAR_WORDS = len(ActiveNonlinearSite.fields) + 2 * MOST_ROWS
