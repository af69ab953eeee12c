"""Dirichlet, Gamma and Wishart variables."""

from funfer.runtime.native.structs import Ints, Reals, Struct


class Component(Struct):
    """One of the `width` counts of a Dirichlet that starts at `first`. With `width` 0, a Gamma's shape or rate.

    With a negative `width`, a component of a Wishart of that size. `base` is what was observed outside the rows.
    """

    prior: float
    posterior: float
    base: float
    first: int
    width: int


class Statistic(Struct):
    """A conjugate factor: it adds to two components, either of which may be −1, and has a constant factor."""

    component: int
    count: float
    other: int
    other_count: float
    log_scale: float


class ConjugateQuery(Struct):
    """A Dirichlet's component; `scale` times or over a Gamma variable; or with `component` −1 just `scale`."""

    component: int
    scale: float
    is_inverse: int


class Counts(Struct):
    """A function's `results` on `count` of the `counts`, or on the counts of that many Dirichlets.

    Those have the counts from each `start` to the next, and `totals` is room for their sums.
    """

    count: int
    counts: Reals
    results: Reals
    start: Ints
    totals: Reals
