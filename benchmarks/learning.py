"""Games that do not fit in memory, a few more games, and two workers against one."""

import importlib.util
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import MODELS, Array
from benchmarks.race import peak_bytes

_GAMES, _SPREAD_GAMES, _PLAYERS, _BATCH = 50_000_000, 10_000_000, 100_000, 1_000_000
_TOLERANCE, _UPDATES, _NEW_GAMES, _FEW_PLAYERS = 0.01, 20, 10, 330


def _skills(players: int) -> Array:
    return np.random.default_rng(0).normal(size=players)


def _games(skill: Array, count: int, seed: int) -> dict[str, Array]:
    rng, players = np.random.default_rng([1, seed]), len(skill)
    first = rng.integers(players, size=count, dtype=np.int32)
    second = (first + rng.integers(1, players, size=count, dtype=np.int32)) % players
    won = skill[first] - skill[second] + rng.normal(scale=2**0.5, size=count) > 0
    return {"winner": np.where(won, first, second), "loser": np.where(won, second, first)}


def _write(path: Path, players: int, games: int) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with parquet.ParquetWriter(path, pa.schema(dict.fromkeys(("winner", "loser"), pa.int32()))) as file:
        for first in range(0, games, _BATCH):
            file.write_table(pa.table(_games(_skills(players), min(_BATCH, games - first), first)))


def _row(job: str, seconds: float, **more: Any) -> dict[str, Any]:
    return {"job": job, "seconds": seconds, "passes": None, "peak_bytes": None, "agrees": None, **more}


def _updates(posterior: Any, skill: Array, store: str) -> dict[str, Any]:
    times = []
    for seed in range(_UPDATES):
        games, start = _games(skill, _NEW_GAMES, seed + 1), time.perf_counter()
        posterior = posterior.update(games=games)
        times.append(time.perf_counter() - start)
    return _row(f"an update with {_NEW_GAMES} games, {len(skill):,} players, {store}", statistics.median(times))


def _fit(path: Path, players: int, games: int, workers: int) -> list[dict[str, Any]]:
    import funfer

    model, skill, client = funfer.load(MODELS / "ratings.fun"), _skills(players), None
    with ExitStack() as stack:
        if workers:
            dask = importlib.import_module("distributed")
            cluster = dask.LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
            client = stack.enter_context(dask.Client(stack.enter_context(cluster)))
        options = funfer.Options(gaussians="factorised", tolerance=_TOLERANCE, batch_rows=_BATCH, scheduler=client)
        model.infer(players=players, games=_games(skill, 2 * players, 0), options=options)  # compiles
        start = time.perf_counter()
        posterior = model.infer(players=players, games=path, options=options)
        seconds = time.perf_counter() - start
    errors = (posterior.skill.mean - skill + skill.mean()) / posterior.skill.sd
    agrees = bool(posterior.converged and 0.8 < np.sqrt(np.mean(errors**2)) < 1.2)
    if workers:
        job = f"{games:,} games on {workers} worker{'s' * (workers > 1)}"
        return [_row(job, seconds, passes=posterior.sweeps, agrees=agrees)]
    rows = [
        _row(f"{games:,} games in batches", seconds, passes=posterior.sweeps, peak_bytes=peak_bytes(), agrees=agrees)
    ]
    few = _skills(_FEW_PLAYERS)
    league = model.infer(players=_FEW_PLAYERS, games=_games(few, 50_000, 0))
    plain = posterior.update(options=funfer.Options(gaussians="factorised"))
    return [*rows, _updates(plain, skill, "factorised"), _updates(league, few, "joint")]


def measure(folder: Path, scale: float) -> list[dict[str, Any]]:
    """Each job has a process of its own, so that its peak memory is its own."""
    rows, players = [], round(scale * _PLAYERS)
    for games, crews in ((_GAMES, [0]), (_SPREAD_GAMES, [1, 2] if importlib.util.find_spec("distributed") else [])):
        _write(folder / "games.parquet", players, round(scale * games))
        for workers in crews:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                rows += process.submit(_fit, folder / "games.parquet", players, round(scale * games), workers).result()
    return rows
