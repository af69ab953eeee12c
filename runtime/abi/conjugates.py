"""The conjugate variables: Dirichlet (of which Beta is a case), Gamma and Wishart.

Each has a few *components*, which are its parameters in a form to which a conjugate factor simply adds.
"""

from funfer.runtime.native.structs import Ints, Reals, Struct


class Component(Struct):
    """One parameter of the variable whose components begin at `first`. `width` tells the variable's family.

    - Above 0, it is a Dirichlet with that many counts.
    - At 0, it is a Gamma, whose components are its shape and its rate.
    - Below 0, it is a Wishart over matrices with −`width` rows. `runtime.vmp.conjugates` describes its components.

    `base` is what the observations outside the loops over rows have added to the `prior`.
    """

    prior: float
    posterior: float
    base: float
    first: int
    width: int


class Statistic(Struct):
    """The sufficient statistics of one conjugate factor, and the logarithm of its constant.

    It adds `count` to `component` and `other_count` to `other`. Either may be −1, which is no component.
    """

    component: int
    count: float
    other: int
    other_count: float
    log_scale: float


class ConjugateQuery(Struct):
    """A result: a component of a Dirichlet or a Wishart, or `scale` times a Gamma variable or its inverse.

    If `component` is −1, the result is the known number `scale`.
    """

    component: int
    scale: float
    is_inverse: int


class Counts(Struct):
    """The argument of a kernel that maps `counts` to `results`: `count` numbers, or those of `count` Dirichlets.

    Dirichlet `d` has the counts `start[d] : start[d + 1]`, and `totals` is room for a number for each.
    """

    count: int
    counts: Reals
    results: Reals
    start: Ints
    totals: Reals
