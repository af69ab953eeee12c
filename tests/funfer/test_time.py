import datetime
import importlib

import numpy as np
import pandas as pd
import pytest

import funfer
from funfer.cli import main

HEAD = "index Day : date\nindex Year : int\nindex Team\ndata days : Day[]\ndata years : Year[]\ndata teams : Team[]\n"
GIVEN = {"days": ["2024-03-01", "2023-12-31", "2024-02-28"], "years": [2020, 1998, 2001], "teams": ["a"]}
WALK = """
index Day : date
data tills : { day: Day; takings: real }[]
let level = Array.chain Day (sample (Gaussian(0.0, 9.0))) (fun last gap -> sample (Gaussian(last, 0.5 * gap)))
for t in tills do observe (t.takings = sample (Gaussian(level.[t.day], 4.0)))
level
"""
DAYS = ["2024-01-20", "2024-01-02", "2024-01-13", "2024-01-02", "2024-03-01", "2024-02-01"]
TILLS = pd.DataFrame({"day": DAYS, "takings": [1.0, -2.0, 0.5, -1.0, 4.0, 3.0]})


@pytest.fixture(scope="module")
def walk():
    return funfer.compile(WALK)


def assert_is_smoothed(posterior, tolerance=1e-6):
    time = (pd.to_datetime(DAYS) - pd.Timestamp("2024-01-02")).days.to_numpy()
    prior = 9.0 + 0.5 * np.minimum(time[:, None], time)
    gain = np.linalg.solve(prior + 4.0 * np.eye(6), prior).T
    assert posterior.level.labels[0] == tuple(sorted(set(DAYS)))
    levels = [posterior.level[datetime.date.fromisoformat(day)] for day in DAYS]
    assert [level.mean for level in levels] == pytest.approx(gain @ TILLS.takings, abs=tolerance)
    assert [level.sd for level in levels] == pytest.approx(np.sqrt(np.diag(prior - gain @ prior)), abs=tolerance)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[| for d in Day -> int d |]", [19722, 19781, 19783]),
        ("[| for d in Day -> 1000 * Date.year d + 10 * Date.month d + Date.weekday d |]", [2023126, 2024022, 2024034]),
        ("Array.chain Day 0.0 (fun last gap -> 100.0 * last + gap)", [0, 59, 5902]),
        ("Array.map (fun y -> real y) years", [2020, 1998, 2001]),
        ("[| for y in Year -> y < years.[2] || y = 2020 |]", [1, 0, 1]),
        ('[| for d in Day -> d >= "2024-01-01" && "2024-02-29" > d |]', [0, 1, 0]),
        ("[| (Array.chain Year 1 (fun n _ -> n + 1)).[2001]; int (max years.[1] years.[2]) |]", [2, 2001]),
    ],
)
def test_members_are_numbers_in_order(expression, expected):
    posterior = funfer.compile(HEAD + expression, engine="reference").infer(**GIVEN)
    assert posterior.value.mean.tolist() == expected


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("index Week : Date\n1", "did you mean `date`"),
        ("Array.chain Days 0.0 (fun x _ -> x)", "did you mean `Day`"),
        ("Array.chain days.[0] 0.0 (fun x _ -> x)", "has `Day`, `Year`"),
        ("Array.chain Team 0.0 (fun x _ -> x)", "name of an ordered index"),
        ("Date.year years.[0]", "takes a date"),
        ("Date.yaer days.[0]", "did you mean `year`"),
        ("days.[0] - days.[1]", "number with `int` or `real`"),
        ('days.[0] < "1/3/2024"', "is not a date"),
        ("teams.[0] < teams.[0]", "has no order"),
    ],
)
def test_a_wrong_use_is_named(line, complaint):
    with pytest.raises(funfer.CompileError, match=complaint):
        funfer.compile(HEAD + line)


def test_a_chain_drifts_by_its_gaps(walk):
    assert_is_smoothed(walk.infer(tills=TILLS))
    assert len(walk.infer(tills=[]).level) == 0


def test_batches_may_come_in_any_order(walk):
    assert_is_smoothed(walk.infer(tills=TILLS, options=funfer.Options(batch_rows=2)), 1e-3)


def test_a_saved_posterior_takes_later_days_and_refuses_others(walk, tmp_path):
    walk.infer(tills=TILLS[:4]).save(tmp_path / "saved.npz")
    earlier = walk.resume(tmp_path / "saved.npz")
    for batch_rows in (None, 1):
        options = funfer.Options(batch_rows=batch_rows)
        assert_is_smoothed(earlier.update(tills=TILLS[4:], options=options), 1e-3)
        with pytest.raises(funfer.DataError, match="only later members"):
            earlier.update(tills=[{"day": "2024-01-10", "takings": 0.0}], options=options)


def test_an_update_warns_if_the_earlier_rows_read_the_latest_state():
    earlier = funfer.compile(WALK.replace("level.[t.day]", "level.[t.day] - Array.last level")).infer(tills=TILLS[:4])
    with pytest.warns(UserWarning, match="every member of `Day`"):
        assert earlier.update(tills=TILLS[4:]).accuracy == "rough"


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "tolerance"), [("vmp", 1e-4), ("cutset", 1e-6), ("nuts", 0.15), ("mh", 0.15)])
def test_other_engines_follow_a_chain(engine, tolerance):
    assert_is_smoothed(funfer.compile(WALK, engine=engine).infer(tills=TILLS), tolerance)


@pytest.mark.slow
def test_a_generated_module_takes_later_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "walk.fun").write_text(WALK)
    assert main(["build", "walk.fun", "-o", "dated_walk.py"]) == 0
    module = importlib.import_module("dated_walk")
    module.infer(tills=TILLS[:4]).save("saved.npz")
    assert_is_smoothed(module.resume("saved.npz").update(tills=TILLS[4:]))


@pytest.mark.slow
def test_partitions_may_come_in_any_order(walk):
    import dask.dataframe
    import distributed

    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        assert_is_smoothed(walk.infer(tills=dask.dataframe.from_pandas(TILLS, npartitions=3)), 1e-3)


@pytest.mark.slow
def test_a_history_is_drawn_against_its_dates(walk, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    [axes] = walk.infer(tills=TILLS).level.plot().axes
    assert list(map(str, axes.lines[0].get_xdata())) == sorted(set(DAYS))
    assert len(axes.collections) == 1
