"""Whether a result's moments rest on the values of a count that were cut off.

However little probability lies beyond the cut, a result that grows fast enough, such as `2.0 ** real n`, has much of
its variance there. What is lost is estimated as that probability times the furthest (value − mean)² within the cut.
"""

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.binder.bind import result_words
from funfer.runtime.discrete.fitted import Fitted, mixed

_REAL, _INT = schema.Scalar("real"), schema.Scalar("int")
_MOST_LOST_VARIANCE = 1e-7  # as a share


def lost_probability(edge_probability: float) -> float:
    """About how much lies beyond a cut, given how much lies near it."""
    return float(edge_probability**1.5)


def result_beyond_the_cut(plan: Plan, state: Fitted, edge_probability: float) -> ResultSpec | None:
    """The first number whose variance may have lost more than a trace."""
    if not edge_probability:
        return None
    for result, _, words in result_words(plan, state.binding):
        if result.kind == "known" and result.is_cased and result.type in (_REAL, _INT):
            leaves, item, probability = state.cases(words, is_cased=True)
            numbers = leaves.view(np.float64) if result.type == _REAL else leaves.astype(np.float64)
            mean, variance = mixed(numbers, 0.0, item, probability, len(words))
            lost = lost_probability(edge_probability) * np.square(numbers - mean[item])
            if (lost > _MOST_LOST_VARIANCE * variance[item]).any():
                return result
    return None


def cut_short(result: ResultSpec) -> str:
    return (
        f"the mean and sd of `{result.name}` depend on values of a count that are too rare to list, and may be "
        "infinite: return its logarithm, or ask for a `--prob`"
    )
