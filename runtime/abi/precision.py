"""The memory with which a sparse precision matrix is multiplied and solved, for several columns at once.

An array of columns has a row for each variable, from 0, and its columns side by side.
"""

from funfer.runtime.native.structs import Ids, Reals, Struct

COLUMNS = 8  # a variable's entries fill one line of the cache
PAIR = 2  # so few columns can be gathered for a whole block of rows at once, as a sweep gathers the marginals


class RowProduct(Struct):
    """One table's part of a product, which is added to `result`. Row i has the coefficients aᵢ."""

    weight: Reals  # τᵢ, for each lane of each block
    vector: Reals
    result: Reals
    pick: Ids  # for a draw, the row of `vector` that holds row i's standard normal numbers


class Descent(Struct):
    """A step of conjugate gradients. `length`, `kept` and `total` have a number for each column."""

    size: int
    own: Reals  # the diagonal matrix that the rows' parts are added to
    preconditioner: Reals  # a diagonal matrix
    solution: Reals
    residual: Reals
    direction: Reals
    image: Reals  # the precision matrix times the direction
    length: Reals  # of the step along the direction
    kept: Reals  # the multiple of the old direction in the new one
    total: Reals  # an inner product that a kernel gives back
