"""The two stores of Gaussian variables."""

from funfer.runtime.native.structs import Ints, Reals, Struct

CHUNK = 32  # the reals that the joint store's matrices are padded to


class Marginals(Struct):
    """The factorised store: a precision and a shift per variable. `step` is how far `translate` moves each mean.

    A kernel does the blocks from `first` to `stop`. Weighing them gives their `log_weight`, and if it `is_reporting`
    each row's.
    """

    natural: Reals
    scratch: Reals
    step: Reals
    damping: float
    backward: int
    first: int
    stop: int
    is_reporting: int
    log_weight: float


class Dense(Struct):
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
