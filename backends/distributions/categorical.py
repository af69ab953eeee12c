"""`Categorical`, which takes an array and so has no record. Its caller picks the weight and sums the total."""

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.numerics.special import log


def log_probability(weight: Real, total: Real) -> Real:
    return log(weight) - log(total)
