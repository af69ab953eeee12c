"""A later answer in the families of the first, so that a program which reads `family` or `parameters` finds them.

The parameters are those that give the later answer's mean and variance. Intervals still follow its own quantiles.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.results.intervals import BELLS, SKEWED, moments, shapes


def in_family_of(first: Summary, later: Summary) -> Summary:
    if first.family not in (*BELLS, *SKEWED) or later.quantile is None:
        return later
    named = replace(later, family=first.family, parameters={})
    if not first.parameters:
        return named
    parameters = _parameters(named)
    is_defined = all(np.isfinite(values).all() for values in parameters.values())
    return replace(named, parameters=parameters) if is_defined else later


def _parameters(summary: Summary) -> dict[str, Floats]:
    mean, _ = moments(summary)
    first, second = shapes(summary, np.arange(len(mean)))
    match summary.family:
        case "Beta":
            return {"a": first, "b": second}
        case "Gamma" | "InverseGamma":
            return {"shape": first, "scale": second}
        case "Dirichlet":
            # A vector's counts share one total, which is the mean of what its items suggest.
            ends = summary.offsets[-1]
            lengths = np.diff(ends)
            totals = np.add.reduceat(first + second, ends[:-1]) / lengths
            return {"counts": mean * np.repeat(totals, lengths)}
    raise ValueError(f"the family {summary.family} has no parameters")
