"""Marginals as frozen SciPy distributions."""

from typing import Any

import numpy as np
from scipy import stats

from funfer.runtime.answer import Floats, Quantile
from funfer.runtime.results.intervals import BELLS, PROPORTIONS, SKEWED, is_bool, moments, shapes
from funfer.runtime.results.report import LabelledResult

_BISECTIONS = 52
_DENSITY_WINDOW = 0.01


def as_scipy(result: LabelledResult) -> Any:
    """An array's items become the array parameters of one distribution, where SciPy has a family for that."""
    summary, layout = result.summary, result.layout
    if layout.shape is None:
        raise _pick_one(result, "is jagged")
    if is_bool(summary):
        return stats.bernoulli(layout.shaped(moments(summary)[0].copy()))
    if summary.probs is None and summary.quantile is None and (frozen := _parametric(result)) is not None:
        return frozen
    if layout.rank and summary.probs is None and summary.quantile is not None:
        return _from_quantiles(summary.quantile, *moments(summary))(layout.shaped(np.arange(layout.size)))
    if layout.rank:
        raise _pick_one(result, "has items that no one SciPy family describes")
    if summary.probs is not None:
        [probs] = summary.probs
        values = range(len(probs)) if summary.mean is None else summary.values
        return stats.rv_discrete(values=(values, probs / probs.sum()))()
    [mean], [variance] = moments(summary)
    if variance == 0:
        return stats.rv_discrete(values=([mean], [1.0]))()
    if (quantile := summary.quantile) is None:
        raise ValueError(f"only the mean and variance of `{result.name}` are known; `sample` gives draws of it")
    return _from_quantiles(quantile, *moments(summary))(0)


def _parametric(result: LabelledResult) -> Any:
    summary, shaped = result.summary, result.layout.shaped
    mean, variance = moments(summary)
    if summary.family in BELLS and (result.layout.rank or variance[0] > 0):
        # SciPy answers NaN for a scale of 0, so a known item among others gets the least scale that there is.
        return stats.norm(shaped(mean.copy()), shaped(np.maximum(np.sqrt(variance), np.finfo(float).tiny)))
    if summary.family not in SKEWED:
        return None
    first, second = shapes(summary, np.arange(len(mean)))
    if not np.all(np.isfinite([first, second]) & (np.array([first, second]) > 0)):
        return None
    if summary.family in PROPORTIONS:
        return stats.beta(shaped(first), shaped(second))
    return (stats.gamma if summary.family == "Gamma" else stats.invgamma)(shaped(first), scale=shaped(second))


def _from_quantiles(quantile: Quantile, mean: Floats, variance: Floats) -> Any:
    """A family whose one shape parameter is the place of an item."""

    def at(level: Floats, item: Any) -> Floats:
        """Each item at its own level. One call serves all the levels of an item, or all the items at a level."""
        level, item = np.broadcast_arrays(level, np.asarray(item, np.intp))
        found = np.empty(level.shape)
        if len(levels := np.unique(level)) < len(items := np.unique(item)):
            for one in levels:
                found[level == one] = quantile(np.array([one]), item[level == one])[0]
        else:
            for one in items:
                found[item == one] = quantile(level[item == one], np.array([one]))[:, 0]
        return found

    class Tabulated(stats.rv_continuous):  # type: ignore[misc]
        def _argcheck(self, item: Any) -> Any:
            return item >= 0

        def _get_support(self, item: Any = 0) -> tuple[Floats, Floats]:
            # SciPy takes the distribution function to be 0 at the support's lower end, where there may be an atom.
            return np.nextafter(at(np.zeros(()), item), -np.inf), at(np.ones(()), item)[()]

        def _ppf(self, level: Floats, item: Any) -> Floats:
            return at(level, item)

        def _cdf(self, x: Floats, item: Any) -> Floats:
            level = np.zeros(np.shape(x))
            for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
                level += step * (at(level + step, item) <= x)
            return level

        def _pdf(self, x: Floats, item: Any) -> Floats:
            """Averaged over a window of probability, since the quantiles of samples are a staircase."""
            level = self._cdf(x, item)
            below, above = np.maximum(level - _DENSITY_WINDOW, 0.0), np.minimum(level + _DENSITY_WINDOW, 1.0)
            with np.errstate(divide="ignore"):
                return np.asarray((above - below) / (at(above, item) - at(below, item)))

        def _stats(self, item: Any) -> tuple[Floats, Floats, None, None]:
            places = np.asarray(item, np.intp)
            return mean[places], variance[places], None, None

    return Tabulated(name="tabulated", shapes="item")


def _pick_one(result: LabelledResult, fault: str) -> ValueError:
    return ValueError(f"`{result.name}` {fault}; pick one item, as in `{result.name}{'[0]' * result.layout.rank}`")
