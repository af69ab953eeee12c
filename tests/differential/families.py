"""The table of families."""

from dataclasses import dataclass

from hypothesis import strategies as st

from .agreement import CLOSE, SAMPLERS, USEFUL, Accuracy
from .arrays import Arrays
from .conjugate import Conjugate, Gated, Mixed
from .continuous import Continuous
from .distributions import Distributions
from .finite import Faulty, Finite
from .gaussian import Extremum, Inequality, Pinned
from .general import Expectations, HigherOrder, Lazy, Lists, Memoised, Nested, Recursive
from .nonconjugate import LogConcave, Multimodal, UnknownScale
from .reweighted import Reweighted
from .sites import Site
from .trees import Tree


@dataclass(frozen=True)
class Family:
    """`share` is its part of a run. `engines` must answer most of its programs, and `exact` ones answer exactly.

    `optional` engines may refuse any program, but must be right about those that they accept. `samplers` are
    optional too, and run on only a part of a quick run. Where they estimate an `expectation`, its error comes
    from values that no result shows, whose sd is about `inner_sd`.

    Every approximate answer must have the `accuracy`, except that a family on which EP is known to be poor says
    what fraction of them `may_miss` it. An `approximate` family is there to give such answers.
    """

    writer: type
    share: int
    engines: tuple = ("ep",)
    exact: tuple = ()
    optional: tuple = ("exact",)
    samplers: tuple = SAMPLERS
    samples: int = 2**16
    inner_sd: float = 0.0
    approximate: bool = False
    accuracy: Accuracy = USEFUL
    may_miss: float = 0.0

    @property
    def programs(self):
        return st.composite(lambda draw: self.writer(draw).program())()


_GENERAL = ("exact",)
_WITH_NUTS = (*SAMPLERS, "nuts")

FAMILIES = {
    "finite": Family(Finite, 4, ("ep", "exact")),
    "faulty": Family(Faulty, 2, ("ep", "exact")),
    "arrays": Family(Arrays, 1, engines=("exact",), optional=("ep",)),
    "tree": Family(Tree, 2, exact=("ep",), samplers=_WITH_NUTS),
    "linear": Family(Pinned, 1, exact=("ep",), samplers=_WITH_NUTS),
    "inequality": Family(Inequality, 2, exact=("ep",), samplers=_WITH_NUTS),
    "extremum": Family(Extremum, 1, exact=("ep",), samplers=_WITH_NUTS),
    "conjugate": Family(Conjugate, 1, exact=("ep",), samplers=_WITH_NUTS),
    "gated": Family(Gated, 1, exact=("ep",), samplers=_WITH_NUTS),
    "mixed": Family(Mixed, 1, approximate=True),
    "site": Family(Site, 1, exact=("ep",), samplers=_WITH_NUTS),
    "log-concave": Family(LogConcave, 1, approximate=True, accuracy=CLOSE, samplers=_WITH_NUTS),
    "unknown-scale": Family(UnknownScale, 1, approximate=True, samplers=_WITH_NUTS),
    "multimodal": Family(Multimodal, 1, approximate=True, may_miss=0.1, samplers=_WITH_NUTS),
    # EP takes a function of a heavy-tailed draw for a Gaussian where a later draw depends on it.
    "distributions": Family(Distributions, 1, engines=(), optional=("exact", "ep"), may_miss=0.1, samplers=_WITH_NUTS),
    "reweighted": Family(Reweighted, 1, engines=(), optional=("exact", "ep"), may_miss=0.1, samplers=_WITH_NUTS),
    "recursive": Family(Recursive, 1, _GENERAL),
    "higher-order": Family(HigherOrder, 1, _GENERAL),
    "lists": Family(Lists, 1, _GENERAL),
    "lazy": Family(Lazy, 1, _GENERAL),
    "memoised": Family(Memoised, 1, _GENERAL),
    "nested": Family(Nested, 1, _GENERAL),
    # Each run may estimate a mean anew, from as many samples.
    "expectations": Family(Expectations, 1, _GENERAL, samples=2**11, inner_sd=1.0),
    "continuous": Family(Continuous, 1, ()),
}
