"""The memory of EP's stores of Gaussian variables. Only a store and its own kernels may use it."""

from enum import IntEnum

from funfer.runtime.native.structs import Ints, Reals, Struct

CHUNK = 32  # the rows of the dense store's matrices are padded to a multiple of this many reals
WIDTH_CLASSES = 8 * 32  # packing sorts rows into this many classes by their number of terms


class RowSweep(Struct):
    """An update of sites that have one message per row. Each message moves the fraction `damping` of the way."""

    damping: float


class FactorisedShard(Struct):
    """What one thread sees of the factorised store: the blocks of a table from `first` to `stop`, and the marginals."""

    natural: Reals  # each variable's precision and shift (precision × mean), side by side
    scratch: Reals  # room for the cavities of the block at hand
    step: Reals  # how far a translation moves the mean of each variable's messages
    damping: float
    is_backward: int  # whether a sweep runs from the last block to the first
    first: int
    stop: int
    is_reporting: int  # whether weighing also writes each row's cavity and term of the log evidence
    log_weight: float  # the sum of those terms over the blocks
    row_precision: Reals  # where weighing writes the precision that each row's site gives its form


class DenseGaussian(Struct):
    """A Gaussian as a chain of regressions: xᵢ + Σⱼ factor[i, j] xⱼ ~ N(0, residual[i]), over j < i, with x₀ = 1.

    Without its column 0, and with ones on its diagonal, the factor is a lower triangle L. With D = diag(residual), the
    precision matrix is Lᵀ D⁻¹ L and the covariance is L⁻¹ D L⁻ᵀ. A residual of 0 is a constraint.
    """

    size: int  # the number of variables, counting x₀
    stride: int  # the length of a row of either matrix
    first: int  # factorising and inverting do the panel of rows from `first` to `stop`
    stop: int
    is_careful: int  # whether every row is rotated into the factor, and no precision matrix is formed
    holds_inverse: int  # whether `second_order` is L⁻¹
    sign: float  # a rotation takes the rows whose precision has this sign
    prior: Reals
    factor: Reals
    residual: Reals
    second_order: Reals  # the covariance, or else L⁻¹, which gives a very small variance without cancellation
    mean: Reals
    variance: Reals
    log_volume: Reals  # ½ log (2π residual), each variable's term of the log evidence
    work: Reals
    sources: Ints


class Factorisation(IntEnum):
    """How factorising a precision matrix ended."""

    IMPROPER = -1
    LOST_DIGITS = 0
    DONE = 1
