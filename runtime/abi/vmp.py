"""VMP's blocks of Gaussians, and its mixtures."""

from enum import IntEnum

from funfer.runtime.abi import Buffer, Groups
from funfer.runtime.native.structs import Ints, Reals, Struct


class Side(IntEnum):
    LEFT = 0
    RIGHT = 1


class Blocks(Struct):
    """VMP's Gaussians. Square `s` has the terms `start[s] : start[s + 1]`, each `coefficient` × `left` × `right`.

    Variable 0 is the constant 1. A variable has a `place` in its `block`, and its `row` of that block's covariance
    begins there in `covariance`. `incident` lists each block's squares, as twice the square plus its side there.
    `groups` has the pairs of factors of each product. `weight` is each square's whole precision.
    """

    variables: int
    squares: int
    start: Ints
    left: Ints
    right: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals
    weight: Reals
    groups: Groups
    widest: int
    widest_factor: int
    block: Ints
    place: Ints
    row: Ints
    members: Groups
    incident: Groups
    mean: Reals
    variance: Reals
    covariance: Reals
    form_mean: Reals
    form_variance: Reals
    entropy: float
    work: Reals


class MixtureFamily(IntEnum):
    GAUSSIAN = 0
    CATEGORICAL = 1
    BETA = 2
    GAMMA = 3


class MixturePart(Struct):
    """One component of a mixture.

    A Gaussian one has `count` squares from `first`, and the tally `other`. A categorical one has `count` components
    from `first`. Any other is a share: the components `first` and `other`, and a `scale`.
    """

    blend: int
    blending: int
    first: int
    count: int
    other: int
    scale: float


class MixtureRun(Struct):
    """`rows` of a mixture, of so many `words` each from `first`, weighed by `width` components from `weights`."""

    blend: int
    weights: int
    width: int
    origin: int
    first: int
    rows: int
    words: int


class MixturePass(Struct):
    """A pass over a mixture's `runs`. It reads the weights from `expected`, and adds the rows' choices to `counts`.

    A row is a position, repeated `values` times. Or it is a column of `values`, whose rows lie `stride` apart, and then
    `slopes` and `sums` have a row per part: first for the constant 1, then for each of the `features`.
    """

    parts: int
    features: int
    stride: int
    runs: Buffer
    values: Reals
    positions: Ints
    expected: Reals
    slopes: Reals
    counts: Reals
    sums: Reals
    work: Reals
    log_mass: float
