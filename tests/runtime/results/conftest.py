import numpy as np
import pytest

from funfer.runtime.answer import Answer, Summary
from funfer.runtime.results.report import Report
from funfer.runtime.schema import Index, Scalar

TEAM = Index("Team")
LEVEL = Index("Level", ("Low", "High"))


class Make:
    """Summaries and reports, as an engine would return them."""

    @staticmethod
    def real(mean, variance, offsets=(), axes=None, family="Gaussian", type="real", **more):
        offsets = tuple(np.array(level, dtype=np.int64) for level in offsets)
        mean, variance = np.array(mean, dtype=float, ndmin=1), np.array(variance, dtype=float, ndmin=1)
        return Summary(Scalar(type), family, axes or (None,) * len(offsets), offsets, mean, variance, **more)

    def by_team(self, mean, variance):
        return self.real(mean, variance, [[0, len(mean)]], (TEAM,))

    def coin(self, p):
        return self.real(p, p * (1 - p), family="Bernoulli", type="bool")

    def whole(self, values, probs):
        mean = np.dot(values, probs)
        variance = np.dot((np.array(values) - mean) ** 2, probs)
        return self.real(mean, variance, family="Categorical", type="int", values=values, probs=np.array([probs]))

    @staticmethod
    def choice(values, probs, array=False):
        offsets = (np.array([0, len(probs)]),) if array else ()
        return Summary(None, "Categorical", (None,) * array, offsets, None, None, values, np.array(probs, ndmin=2))

    @staticmethod
    def report(summaries, teams=("Otters", "Foxes"), **answer):
        usual = {"engine": "ep", "exact": False, "converged": True, "sweeps": 7, "log_evidence": -12.5}
        return Report(Answer(summaries=summaries, **usual | answer), {"Team": tuple(teams)})


@pytest.fixture
def make():
    return Make()


@pytest.fixture
def report(make):
    """One result of each kind."""
    return make.report(
        {
            "edge": make.real(0.5, 0.01),
            "skill": make.by_team([1.0, -2.0], [4.0, 0.25]),
            "form": make.real([1, 2, 3, 4], [1, 1, 1, 1], [[0, 2], [0, 2, 4]], (TEAM, LEVEL)),
            "ragged": make.real([1, 2, 3], [1, 4, 9], [[0, 3], [0, 1, 1, 3]]),
            "sick": make.coin(0.25),
            "count": make.whole((0, 1, 2), [0.5, 0.49, 0.01]),
            "level": make.choice(("Low", "High"), [0.25, 0.75]),
            "states": make.choice(("Low", "High"), [[0.1, 0.9], [0.6, 0.4]], array=True),
        }
    )
