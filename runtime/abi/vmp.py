"""The memory that VMP's kernels share with its driver: the blocks of Gaussian variables, and the mixtures."""

from enum import IntEnum

from funfer.runtime.abi import Buffer, Groups
from funfer.runtime.native.structs import Ints, Reals, Struct


class Side(IntEnum):
    """Which of a product's two factors."""

    LEFT = 0
    RIGHT = 1


class MeanFieldBlocks(Struct):
    """Gaussian variables in independent blocks, and the quadratic terms of the log joint over them.

    Term `t` is −½ `weight`[t] r², where the residual r is `offset`[t] plus a sum of monomials, each `coefficient` ×
    x[`left`] × x[`right`]. Variable 0 is the constant 1, so a linear monomial has a 0 on one side.
    """

    variables: int
    terms: int
    start: Ints  # term t has the monomials start[t] : start[t + 1]
    left: Ints
    right: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals  # the known factor of a term's weight; 0 for a term that only asks for its residual's moments
    weight: Reals  # the expected precision, times the expected number of times that the term holds

    block: Ints  # of each variable; block 0 has the constant alone
    place: Ints  # of each variable in its block
    row: Ints  # where each variable's row of its block's matrix begins in `covariance`
    members: Groups  # the variables of each block
    incident: Groups  # the terms that each block is in, as 2 × term + the block's `Side` there

    mean: Reals
    variance: Reals
    covariance: Reals
    entropy: float  # of all the blocks
    form_mean: Reals  # of each term's residual, without its offset
    form_variance: Reals
    work: Reals


class Partition(Struct):
    """The search for blocks, by union-find. Each variable starts as its own `parent`, and ends with its root there."""

    products: Groups  # the pairs that each product sums; pair k is member[2 k + side]
    largest_block: int
    largest_factor_block: int
    parent: Ints
    size: Ints  # of each root's block
    is_factor: Ints  # ends as 1 for each variable that is a factor of some product


class MixtureFamily(IntEnum):
    """What differs between a mixture's parts: a mean and precision, a vector of probabilities, or one parameter."""

    GAUSSIAN = 0
    CATEGORICAL = 1
    BETA = 2
    GAMMA = 3


class MixturePart(Struct):
    """One part of the mixture numbered `mixture`, whose `MixtureFamily` is `family`.

    - A Gaussian part has `count` quadratic terms from `first`, and the `Statistic` numbered `other`.
    - A categorical part has `count` Dirichlet components from `first`.
    - Any other has a Beta or Gamma parameter with the components `first` and `other`, times `scale`. If the parameter
      is known, then `first` is −1 and `scale` is its value.
    """

    mixture: int
    family: int
    first: int
    count: int
    other: int
    scale: float


class MixtureRun(Struct):
    """Consecutive `rows` of the mixture numbered `mixture` that have the same mixing weights.

    Those are the `width` Dirichlet components from `weights`. The binder writes `words` words for each row, from the
    word `first`. In a pass, `first` counts rows instead.
    """

    mixture: int
    weights: int
    width: int
    origin: int
    first: int
    rows: int
    words: int


class LinearMixturePass(Struct):
    """A pass over some rows of a mixture in which each part's expected log density is linear in a row's features.

    `slopes` and `sums` have a row per part: an entry for the constant 1, and then one for each feature.
    """

    runs: Buffer
    parts: int
    features: int
    values: Reals  # a row for each feature, and a column for each row of data
    stride: int  # between the rows of `values`
    expected: Reals  # of each conjugate component, among which are the expected logarithms of the mixing weights
    slopes: Reals
    work: Reals

    counts: Reals  # of each conjugate component; the mixing weights gain their expected numbers of rows
    sums: Reals  # gains each feature, weighted by the part's responsibility
    log_mass: float  # is set to the rows' term of the bound


class CategoricalMixturePass(Struct):
    """A pass over some rows of a mixture of categorical distributions, such as the words of a topic model.

    `likelihoods` and `sums` have a row per category and a column per part, and are padded to `stride` columns. The
    fields that it shares with `LinearMixturePass` mean the same.
    """

    runs: Buffer
    categories: Ints  # of each row
    repeats: Reals  # how many rows of data each row stands for
    stride: int
    expected: Reals
    likelihoods: Reals
    work: Reals

    counts: Reals
    sums: Reals  # gains each part's expected number of rows in each category, divided by its likelihood
    log_mass: float
