"""Models with simulated rows, and a comparison of two posteriors."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest

import funfer

RATINGS = """index Team
data games : { winner: Team; loser: Team }[]
data fixtures : { home: Team; away: Team }[] = [||]
data spread : real = 1.0
data luck : real = 1.0
let skill = [| for t in Team -> sample (Gaussian(0.0, spread)) |]
let beats a b = sample (Gaussian(skill.[a], luck)) > sample (Gaussian(skill.[b], luck))
for g in games do observe (beats g.winner g.loser)
{ skill = skill; home_wins = [| for f in fixtures -> beats f.home f.away |] }"""

MIXTURE = """data points : real[]
let weights = sample (Dirichlet([| 1.0; 1.0; 1.0 |]))
let means = Array.init 3 (fun _ -> sample (Gaussian(0.0, 100.0)))
let precisions = Array.init 3 (fun _ -> sample (Gamma(1.0, 1.0)))
for x in points do
    let k = sample (Categorical(weights))
    observe (x = sample (Gaussian(means.[k], precision = precisions.[k])))
means, precisions, weights"""


@pytest.fixture(scope="session")
def compiled():
    return functools.cache(funfer.compile)


@pytest.fixture(scope="session")
def league(compiled):
    """Later games bring in more teams."""
    rng, count = np.random.default_rng(0), 3000
    skill, teams = rng.normal(size=30), np.linspace(20, 30, count).astype(int)
    first = rng.integers(teams)
    second = (first + rng.integers(1, teams)) % teams
    won = skill[first] - skill[second] + rng.normal(0, 2**0.5, count) > 0
    games = [
        {"winner": f"t{a if w else b}", "loser": f"t{b if w else a}"}
        for a, b, w in zip(first, second, won, strict=True)
    ]
    return SimpleNamespace(text=RATINGS, model=compiled(RATINGS, engine="ep"), games=games)


@pytest.fixture(scope="session")
def mixture(compiled):
    """The points are sorted, so that no batch is like the whole."""
    rng = np.random.default_rng(0)
    return SimpleNamespace(
        text=MIXTURE,
        model=compiled(MIXTURE, engine="vmp"),
        points=np.sort(rng.normal(rng.choice([-6.0, 0.0, 5.0], 12_000))),
    )


@pytest.fixture(scope="session")
def alike():
    def check(found, expected, sds, nats, order_by=None):
        assert found.converged
        assert list(found) == list(expected)
        assert found.log_evidence == pytest.approx(expected.log_evidence, abs=nats)
        orders = [np.argsort(one[order_by].mean) if order_by else ... for one in (found, expected)]
        for name in expected:
            assert found[name].labels == expected[name].labels
            for quantity in ("mean", "sd"):
                ours, theirs = (
                    np.asarray(getattr(one[name], quantity))[o]
                    for one, o in zip((found, expected), orders, strict=True)
                )
                assert ours.shape == theirs.shape
                assert np.all(np.abs(ours - theirs) <= sds * np.asarray(expected[name].sd)[orders[1]] + 1e-12), name

    return check
