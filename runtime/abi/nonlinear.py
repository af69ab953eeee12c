"""The memory of nonlinear sites, which have no closed form, and of their quadrature.

A nonlinear site is a function of one linear form u, or of two, u and v. Its *rule* is a native function, written for
the model, that evaluates it at `NODES` points. A *quantity* is a result that is such a function.
"""

from enum import IntEnum

from funfer.runtime.native.structs import Ints, Reals, Struct

NODES = 16
MOST_ROWS = 3  # a site of two inputs has the rows u, v and u + v


class SiteUse(IntEnum):
    """A site holds in every run, or only in some cases of a gate, or is a quantity that a result asks for."""

    ALWAYS = 0
    GATED = 1
    ASKED = 2


class NonlinearSite(Struct):
    """A site on the `rows` rows from `row`: of the table `nonlinear` if it always holds, and else of `auxiliary`.

    Outside gates, the message of a site that `is_scaled` keeps its two inputs independent. A location's dependence on
    its scale is not linear, and a linear one makes the scale too certain.
    """

    rule: int
    use: int
    row: int
    rows: int
    given: int  # where its known values begin in the binding's `givens`
    start: float  # if the site is a variable's prior, the variance with which u starts, and otherwise 0
    value: float  # as in `QuadratureNodes`
    balance: float  # κ, where the third row is u + κ v
    is_scaled: int  # whether v is a scale
    is_improper: int  # whether its last update met an improper cavity


# What a negative `value` asks of a quantity.
MOMENTS_ONLY = -1.0
WHICH_PREDICTION = -2.0  # the position of its distribution among the rule's `predictions`, plus 1, or else 0


def parameter_request(position: int) -> float:
    """Asks for that parameter of the distribution."""
    return WHICH_PREDICTION - 1.0 - position


class QuadratureNodes(Struct):
    """The arguments of a rule. It reads `NODES` values of `u` and `v`, and writes the site's `log` at each.

    A quantity writes its `mean`, and its variance in `result_variance`. If `value` is 0 or more, the mean is the
    probability of that count. The negative values are the requests above.

    A *closed* rule integrates over its first input itself, which is N(u, `variance`). It writes the log mass, and the
    shift of that input's mean and its variance under the site.

    `margin` is smooth, 0 where the site jumps, and near 0 at each of several peaks. Without either it is infinite.
    """

    given: Reals
    value: float
    variance: float
    u: Reals
    v: Reals
    log: Reals
    mean: Reals
    result_variance: Reals
    margin: Reals


class NonlinearSweep(Struct):
    """What a pass over the nonlinear sites is to do. With nothing set, it computes their terms of the log evidence."""

    is_starting: int  # set the first messages of the sites that are priors
    is_guessing: int  # once the prior is known, set the first messages of the sites on which it is vague
    damping: float  # if above 0, move each message this fraction of the way

    # For quantities.
    value: float  # as in `QuadratureNodes`
    rows: int  # of draws
    count: int  # of draws in a row
    sites: Ints  # each row's
    lists: Ints  # by variable, room for the head of a list of tasks


class DensityRequest(Struct):
    """Asks for the corrected log densities of `count` variables, each at a row of `x` from its posterior mean.

    Without the message of any bounds on it, a variable has `fraction_left` of its precision, and that `shift`.
    """

    count: int
    points: int  # in a row, and a multiple of `NODES`
    variable: Ints
    prior_site: Ints  # the site whose tilted marginal is wanted instead, or −1
    variance: Reals  # in the posterior
    fraction_left: Reals
    shift: Reals
    x: Reals
    log_density: Reals
    lists: Ints  # as in `NonlinearSweep`


class QuadratureTask(Struct):
    """One site to integrate against its cavity, in the coordinates a and b: v = `v` + a, and u = `u` + `slope` a + b.

    The slope is that of the posterior's regression of u on v, so in the posterior a and b are independent, with mean 0.
    In the cavity, a ~ N(`a_mean`, `a_variance`), and b given a is N(`b_mean` + `b_slope` a, `b_variance`).

    A quantity of one variable heads a list, through `next`, of the sites whose last input is a multiple of that
    variable. They count as they are, and not by their Gaussian messages.
    """

    rule: int  # its address, or 0 for a quantity that is its own input
    nodes: QuadratureNodes
    given: Reals
    is_closed: int
    is_quantity: int
    has_two_inputs: int
    noise: float  # the site sees u plus Gaussian noise of this variance
    u: float
    v: float
    slope: float
    a_posterior_variance: float
    b_posterior_variance: float
    a_mean: float
    a_variance: float
    b_mean: float
    b_slope: float
    b_variance: float

    coefficient: float  # of the listed variable, in this task's last input
    reach: float  # beyond this distance from the posterior mean, the slopes and the overlap are held constant
    overlap: float  # the quantity's cavity has the further factor exp(overlap_shift b − ½ overlap b²)
    overlap_shift: float
    next: int  # the address of the next task in the list, or 0
