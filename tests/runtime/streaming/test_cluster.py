"""Batches on two worker processes, on loopback."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import funfer
from funfer.runtime.streaming import batched
from funfer.runtime.streaming.cluster import ClusterStore


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, silence_logs=50, **settings) as cluster, Client(cluster) as client:
        yield client


def test_an_address_or_a_client_spreads_the_batches(client, league, mixture, alike):
    whole = league.model.infer(games=league.games)
    spread = league.model.infer(games=league.games, options=funfer.Options(scheduler=client.scheduler.address))
    alike(spread, whole, 1e-3, 1e-5)
    assert "2 batches" in repr(spread)
    options = funfer.Options(scheduler=client, batch_rows=3000)
    spread, whole = (mixture.model.infer(points=mixture.points, options=one) for one in (options, None))
    alike(spread, whole, 1e-3, 1e-4, order_by="means")


def test_a_dask_frame_is_read_where_it_lies(client, league, alike):
    frame = pd.DataFrame(league.games)
    alike(league.model.infer(games=dd.from_pandas(frame, npartitions=5)), league.model.infer(games=frame), 1e-3, 1e-5)


@pytest.mark.parametrize("is_spread", [True, False])
def test_a_dask_frame_names_its_partitions(client, compiled, is_spread, monkeypatch):
    monkeypatch.setattr(batched, "current_client", lambda: client if is_spread else None)
    text = """index Town
data rows : { town: Town; noise: real }[]
let level = [| for t in Town -> sample (Gaussian(0.0, 1.0)) |]
for r in rows do observe (1.0 = sample (Gaussian(level.[r.town], r.noise)))
level"""

    def infer(towns, noise=1.0):
        frame = pd.DataFrame({"town": list(towns), "noise": [1.0, 1.0, 1.0, noise]})
        return compiled(text).infer(rows=dd.from_pandas(frame, npartitions=2))

    for noise in (np.nan, -1.0):
        with pytest.raises(funfer.DataError, match=r"^rows, partition 1, row 1: error"):
            infer("abcd", noise)
    for towns in ("abcA", "bcaA"):
        with pytest.warns(UserWarning, match=r"^rows, partition 1.*`A` and `a` differ") as caught:
            assert infer(towns).level.labels == (tuple(towns),)
        assert len(caught) == 1


def test_an_address_of_an_unknown_scheme_is_reported(league):
    with pytest.raises(funfer.InferenceError, match="cannot reach a Dask scheduler at `bad://"):
        league.model.infer(games=league.games[:100], options=funfer.Options(scheduler="bad://127.0.0.1"))


@pytest.mark.slow
def test_a_client_that_has_closed_is_reported(client, league, monkeypatch):
    games, real_map = league.games[:100], ClusterStore.map
    with Client(client.scheduler.address, set_as_default=False) as own:
        earlier = league.model.infer(games=games, options=funfer.Options(scheduler=own))
        monkeypatch.setattr(ClusterStore, "map", lambda *arguments: own.close() or real_map(*arguments))
        for words in ("client is closed", "keeps the options"):
            with pytest.raises(funfer.InferenceError, match=words):
                earlier.update(games)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("is_frame", [False, True])
def test_killing_a_worker_changes_nothing(client, league, is_frame, monkeypatch):
    games = dd.from_pandas(pd.DataFrame(league.games), npartitions=4) if is_frame else league.games
    options, rounds, real_map = funfer.Options(scheduler=client, batch_rows=750), [], ClusterStore.map
    client.wait_for_workers(2)
    expected = league.model.infer(games=games, options=options)

    def deadly(*arguments):
        rounds.append(None)
        if len(rounds) == 3:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        return real_map(*arguments)

    monkeypatch.setattr(ClusterStore, "map", deadly)
    found = league.model.infer(games=games, options=options)
    assert len(rounds) > 3
    assert np.array_equal(found.skill.mean, expected.skill.mean)
    assert found.log_evidence == expected.log_evidence
