"""The memory of the sparse store. A variable's *position* is its place in the order of elimination, from 0."""

from funfer.runtime.native.structs import Ids, Ints, Reals, Struct

MOST_PANEL_COLUMNS = 64
NONE = -1  # in a linked list, and for the parent of a root


class Adjacency(Struct):
    """For each vertex, a linked list of edges: `first[vertex]`, then `next[edge]`. An edge leads to `target[edge]`."""

    vertices: int
    edges: int
    first: Ids
    next: Ids
    target: Ids

    stride: int  # only one row in so many is read
    degree: Ids  # by variable, the number of those rows that join it to another
    position: Ids  # by variable; `NONE` leaves it out


class SparsePattern(Struct):
    """Where the factor has entries. Column j has the rising positions `index[start[j] : start[j + 1]]`, all above j.

    Any two of a column's positions are an entry too. A *panel* is a run of columns of which each has the next, and the
    next one's entries. `last[j]` is the last column of j's panel.
    """

    size: int
    order: Ids  # the variable at each position
    position: Ids  # of each variable
    start: Ints
    index: Ids
    last: Ids
    widest_below_panel: int  # the most entries in the last column of a panel of several

    # What `columns_below` would search for, where the pattern serves so many factorisations that it is worth keeping.
    has_distances: int
    first_distance: Ints  # of each column
    distances: Ids

    # While it is being made.
    parent: Ids
    visitor: Ids
    most_entries: int
    operations: float  # Σ entries² over the columns


class SparseGaussian(Struct):
    """A Gaussian as a chain of regressions: xⱼ + Σᵢ L[i, j] xᵢ ~ N(centre[j], residual[j]), over the entries i of j.

    With D = diag(residual) and ones on L's diagonal, the precision matrix is L D⁻¹ Lᵀ. A residual of 0 is a constraint,
    and an infinite one says nothing. Before it is factorised, `factor`, `residual` and `centre` hold the precision
    matrix, its diagonal and the shifts.
    """

    pattern: SparsePattern
    factor: Reals
    residual: Reals
    centre: Reals
    covariance: Reals  # at the factor's entries

    # By variable.
    prior: Reals
    mean: Reals
    variance: Reals

    is_rotated: int  # whether no precision matrix was formed
    skips_variances: int  # whether each residual stands in for its variance, and there are no covariances
    log_volume: float  # Σ ½ log (2π residual) over the finite residuals, before any rotation

    # The addresses of BLAS's routines, and room for a panel's products.
    dsyrk: int
    dsymm: int
    panel: Reals
    product: Reals
    square: Reals

    from_end: Ids  # for a column's entries, their places in another column
    work: Reals  # a form by position, which is 0 between uses
    queue: Ids
    is_queued: Ids


class SortedRows(Struct):
    """Rows of several tables, by their first position. `tables` and `reports` have the addresses of those structs."""

    count: int
    table: Ids
    row: Ids
    tables: Ints
    reports: Ints


class Columns(Struct):
    """A matrix with a row for each variable."""

    width: int
    values: Reals


class Pairs(Struct):
    """Pairs of variables, with a number for each."""

    count: int
    first: Ints
    second: Ints
    values: Reals
