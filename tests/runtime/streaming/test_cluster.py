"""Batches on two worker processes, on loopback."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import funfer
from funfer.runtime.schema import Index
from funfer.runtime.streaming import batched, cluster
from funfer.runtime.streaming.cluster import ClusterStore


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port that may be taken.
    settings |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(processes=True, silence_logs=50, **settings) as local, Client(local) as client:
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


GROUPS = """index G
data rows : { g: G; y: real }[]
let m = [| for g in G -> sample (Gaussian(0.0, 1e8)) |]
for r in rows do observe (r.y = sample (Gaussian(m.[r.g], 1.0)))
"""


@pytest.fixture
def remade(client, monkeypatch):
    """Makes a frame whose partitions are changed when they are read again, as they are after the first gathering."""
    real_renumber = cluster._renumbered_batch

    def make(table, change):
        def renumber(declared, first, numbers, read):
            number = int(read.place("rows", None).rpartition(" ")[2])
            again = cluster._read_partition(change(parts[number]), number, declared, [Index("G")])
            return real_renumber(declared, first, numbers, again)

        frame = dd.from_pandas(table, npartitions=2)
        parts = [part.compute() for part in frame.to_delayed()]
        monkeypatch.setattr(cluster, "_renumbered_batch", renumber)
        return frame

    return make


def test_a_partition_that_is_made_again_keeps_its_labels(remade, compiled):
    table = pd.DataFrame({"g": list("abcabc"), "y": [0.0, 10.0, 20.0] * 2})
    found = compiled(GROUPS + "m").infer(rows=remade(table, lambda part: part[::-1])).m
    assert found.labels == (("a", "b", "c"),)
    assert found.mean == pytest.approx([0, 10, 20], abs=1e-5)
    for other_rows in (lambda part: part.assign(y=part.y.to_numpy()[::-1]), lambda part: part.replace("a", "a2")):
        with pytest.raises(funfer.InferenceError, match=r"partition \d: error: .* again with other rows"):
            compiled(GROUPS + "m").infer(rows=remade(table, other_rows))


def test_results_for_each_row_keep_the_order_of_the_first_reading(client, compiled, monkeypatch):
    """Whatever the workers hold is gone before each round, so the rows must have been kept here."""
    real_map = ClusterStore.map

    def losing(store, *arguments):
        client.cancel([batch.future for batch in store._remote if batch.future is not None])
        return real_map(store, *arguments)

    monkeypatch.setattr(ClusterStore, "map", losing)
    table = pd.DataFrame({"g": list("abcabc"), "y": [0.0, 10.0, 20.0] * 2})
    model = compiled(GROUPS + "[| for r in rows -> m.[r.g] |]")
    assert model.infer(rows=dd.from_pandas(table, npartitions=2)).value.mean == pytest.approx(table.y, abs=1e-5)


@pytest.mark.parametrize("is_spread", [True, False])
def test_partitions_spell_labels_as_the_whole_frame_does(client, compiled, is_spread, monkeypatch):
    monkeypatch.setattr(batched, "current_client", lambda: client if is_spread else None)
    table = pd.DataFrame({"g": ["1", "1.0", "1.0", "1.0"], "y": [0.0, 10.0, 10.0, 10.0]})
    with pytest.warns(UserWarning, match="two members"):
        found = compiled(GROUPS + "m").infer(rows=dd.from_pandas(table, npartitions=2)).m
    assert found.mean == pytest.approx([0, 10], abs=1e-5)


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
