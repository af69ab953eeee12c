"""A result that is the label of each row of a mixture.

The sweeps store no row's responsibilities. They are worked out here, once, from the final fit. Such a result has an
item for each of the mixture's rows, in the order in which they were bound.
"""

import dataclasses

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.plan import ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.summaries import require_listable
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp.state import VariationalState


def _responsibilities(result: ResultSpec, state: VariationalState) -> Reals:
    mixture = next((mixture for mixture in state.mixtures if mixture.number == result.mixture), None)
    if mixture is None:  # it has no rows
        return np.empty((0, 0))
    require_listable(result, *mixture.size)
    return mixture.responsibilities()


def label_summary(blank: Summary, result: ResultSpec, state: VariationalState, data: schema.Data) -> Summary:
    probs = _responsibilities(result, state)
    if isinstance(result.type, schema.Index):
        members = data.members[result.type.name]
        return dataclasses.replace(blank, family="Categorical", values=members, probs=probs.reshape(-1, len(members)))
    labels = np.arange(probs.shape[1])
    mean = probs @ labels
    variance = np.zeros_like(mean)
    for label in labels:
        variance += probs[:, label] * (label - mean) ** 2
    values = tuple(labels.tolist())
    return dataclasses.replace(blank, family="Categorical", values=values, probs=probs, mean=mean, variance=variance)


def draw_labels(responsibilities: Reals, count: int, rng: np.random.Generator) -> Ints:
    """A row per item. Under q the labels are independent of each other and of the rest."""
    cumulative = np.cumsum(responsibilities, axis=1)
    levels = rng.random((len(cumulative), count)) * cumulative[:, -1:] if cumulative.size else np.empty((0, count))
    labels = np.zeros(levels.shape, np.int64)
    for below in cumulative.T[:-1]:
        labels += levels >= below[:, None]
    return labels
