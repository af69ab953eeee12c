"""Sites without a closed form, and their quadrature."""

from enum import IntEnum

from funfer.runtime.native.structs import Ints, Reals, Struct

NODES = 16


class SiteUse(IntEnum):
    ALWAYS = 0
    GATED = 1
    ASKED = 2


class NonlinearSite(Struct):
    """A curve on the `rows` from `row`, in `curve` or `auxiliary`, with its values in `givens` from `given`.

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


class QuadratureNodes(Struct):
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


class NonlinearSweep(Struct):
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


class QuadratureTask(Struct):
    """One curve to integrate. Its inputs are v = `v` + a and u = `u` + `slope` a + b.

    In the posterior a and b are independent about 0, with the variances `a_base` and `b_base`. In the cavity,
    a ~ N(`a_mean`, `a_variance`), and b given a is N(`b_mean` + `b_slope` a, `b_variance`).
    The curve sees u plus `noise`.

    A quantity of one variable lists, by `next`, the curves that have that variable alone as their last input. `gain` is
    its coefficient in each. It is also weighed by a Gaussian `overlap`. That, and u's slope, hold only within `reach`.
    """

    rule: int
    nodes: QuadratureNodes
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
