"""The models, their simulated data, and what it means for two answers to agree."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parents[1]
MODELS, EXAMPLES = ROOT / "benchmarks" / "models", ROOT / "examples"
SWEEPS = 30

Array = NDArray[Any]
# Simulated data. A key "table.column" is a column, and the key "truth" is hidden from the model.
Data = dict[str, Any]
# One whole inference, from arrays to an answer.
Run = Callable[[], Array]

COEFFICIENTS = {
    "renewals": ("intercept", "per_price", "per_year"),
    "orchards": ("overall", "spread", "noise", "level", "pruning"),
}


def _ratings(rng: np.random.Generator, games: int) -> Data:
    players = max(100, games // 100)
    skill, first = rng.normal(size=players), rng.integers(players, size=games)
    second = (first + rng.integers(1, players, size=games)) % players
    won = skill[first] - skill[second] + rng.normal(scale=2**0.5, size=games) > 0
    winner, loser = np.where(won, first, second), np.where(won, second, first)
    return {"players": players, "games.winner": winner, "games.loser": loser}


def _clicks(rng: np.random.Generator, views: int) -> Data:
    field = max(10, views // 50)
    active = (rng.integers(field, size=(views, 8)) + field * np.arange(8)).astype(np.int32)
    clicked = rng.normal(size=8 * field)[active].sum(axis=1) + rng.normal(size=views) > 0
    return {"features": 8 * field, "views.active": active, "views.clicked": clicked}


def _mixture(rng: np.random.Generator, points: int) -> Data:
    return {"components": 8, "points": rng.normal(5.0 * rng.integers(8, size=points) - 17.5, 1.0)}


def _topics(rng: np.random.Generator, tokens: int) -> Data:
    topics, vocabulary = (20, 2_000) if tokens > 100_000 else (4, 200)
    words = rng.dirichlet(np.full(vocabulary, 0.02), size=topics)
    mixes = rng.dirichlet(np.full(topics, 0.1), size=max(1, tokens // 100))
    documents = np.array([rng.choice(vocabulary, size=100, p=mix @ words) for mix in mixes], dtype=np.int32)
    return {"topics": topics, "vocabulary": vocabulary, "documents": documents, "truth": words}


def _gaussian_chain(rng: np.random.Generator, steps: int) -> Data:
    level = np.convolve(rng.normal(size=steps), 0.9 ** np.arange(300))[:steps]
    return {"readings": rng.normal(level)}


def _vector_chain(rng: np.random.Generator, steps: int) -> Data:
    velocity = np.convolve(rng.normal(scale=0.3, size=steps), 0.9 ** np.arange(300))[:steps]
    return {"readings": rng.normal(velocity.cumsum())}


def _hidden_chain(rng: np.random.Generator, steps: int) -> Data:
    return {"readings": rng.normal(2.0 * (np.cumsum(rng.random(steps) < 0.1) % 2) - 1.0)}


def _example(table: str, *sizes: int) -> Data:
    columns = runpy.run_path(str(EXAMPLES / "simulate.py"))[table](*sizes)
    return {f"{table}.{name}": column for name, column in columns.items()}


def _moments(*names: str) -> Callable[[Any], Array]:
    return lambda posterior: np.hstack([np.vstack([posterior[name].mean, posterior[name].sd]) for name in names])


def _moments_within(sds: float, share: float, is_level_free: bool = False) -> Callable[[Data, Array, Array], bool]:
    """A level common to all the variables of a rating model is barely identified, and settles slowly."""

    def agree(data: Data, answer: Array, standard: Array) -> bool:
        error = answer[0] - standard[0]
        error -= error.mean() if is_level_free else 0.0
        return bool(np.all(abs(error) < sds * standard[1]) and np.allclose(answer[1], standard[1], rtol=share, atol=0))

    return agree


def _within(distance: float) -> Callable[[Data, Array, Array], bool]:
    return lambda data, answer, standard: bool(np.all(abs(answer - standard) < distance))


def _recover_alike(data: Data, answer: Array, standard: Array) -> bool:
    """Starts differ, so topics are judged by the Bhattacharyya coefficient of each true one with its best match."""
    one, other = ((np.sqrt(data["truth"]) @ np.sqrt(found).T).max(axis=1).mean() for found in (answer, standard))
    return bool(one > other - 0.08)


@dataclass(frozen=True)
class Problem:
    """`sweeps` is `None` where every program runs until it has its answer. `read` takes that from a posterior."""

    path: Path
    engine: str
    unit: str
    sweeps: int | None
    simulate: Callable[[np.random.Generator, int], Data]
    read: Callable[[Any], Array]
    agree: Callable[[Data, Array, Array], bool]


_ROUGHLY, _EXACTLY = _moments_within(0.1, 0.05, is_level_free=True), _moments_within(1e-3, 1e-3)
_AS_SAMPLED = _moments_within(0.2, 0.15)

PROBLEMS = {
    problem.path.stem: problem
    for problem in (
        Problem(MODELS / "ratings.fun", "ep", "games", SWEEPS, _ratings, _moments("skill"), _ROUGHLY),
        Problem(MODELS / "clicks.fun", "ep", "views", SWEEPS, _clicks, _moments("weight"), _ROUGHLY),
        Problem(
            MODELS / "mixture.fun", "vmp", "points", SWEEPS, _mixture, lambda p: np.sort(p["means"].mean), _within(0.02)
        ),
        Problem(MODELS / "topics.fun", "vmp", "words", SWEEPS, _topics, lambda p: p["words"].mean, _recover_alike),
        Problem(MODELS / "gaussian_chain.fun", "ep", "steps", None, _gaussian_chain, _moments("level"), _EXACTLY),
        Problem(MODELS / "vector_chain.fun", "ep", "steps", None, _vector_chain, _moments("position"), _EXACTLY),
        Problem(
            MODELS / "hidden_chain.fun", "exact", "steps", None, _hidden_chain, lambda p: p["state"].mean, _within(1e-6)
        ),
        Problem(
            EXAMPLES / "seasons.fun",
            "ep",
            "games",
            None,
            lambda _, rows: {"seasons": np.array(155), **_example("games", rows, max(2, rows // 150), 155)},
            _moments("latest"),
            _EXACTLY,
        ),
        Problem(
            EXAMPLES / "renewals.fun",
            "ep",
            "customers",
            None,
            lambda _, rows: _example("customers", rows),
            _moments(*COEFFICIENTS["renewals"]),
            _AS_SAMPLED,
        ),
        Problem(
            EXAMPLES / "orchards.fun",
            "ep",
            "trees",
            None,
            lambda _, rows: _example("trees", rows, rows // 10),
            _moments(*COEFFICIENTS["orchards"]),
            _AS_SAMPLED,
        ),
    )
}
