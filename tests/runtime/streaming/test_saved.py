"""The file of a saved posterior."""

import io
import json
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import funfer
from funfer.cli import main

FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.fixture
def saved(league, tmp_path):
    league.model.infer(games=league.games[:2000], luck=2.0).save(tmp_path / "state.npz")
    return tmp_path / "state.npz"


def test_resuming_is_updating(league, saved, alike):
    expected = league.model.infer(games=league.games[:2000], luck=2.0).update(league.games[2000:])
    alike(league.model.resume(saved, games=league.games[2000:]), expected, 1e-9, 1e-9)
    reworded = funfer.compile("// A comment.\n\n" + league.text.replace("\n", "  (* and more *)\n", 3))
    alike(reworded.resume(saved, {"games": league.games[2000:]}), expected, 1e-9, 1e-9)


def test_its_size_does_not_grow_with_the_rows(league, tmp_path):
    sizes = []
    for games in (league.games, league.games * 3):
        league.model.infer(games=games).save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], abs=10)


def test_a_condition_is_saved_and_counts_once(league, tmp_path):
    given = '1.0 = sample (Gaussian(skill.["t1"], 0.01))'
    conditioned = league.model.infer(games=league.games[:100]).condition(given)
    conditioned.save(tmp_path / "state.npz")
    for options in (None, funfer.Options(given=given)):
        resumed = league.model.resume(tmp_path / "state.npz", options=options)
        assert resumed.skill["t1"].sd == pytest.approx(conditioned.skill["t1"].sd)


@pytest.mark.parametrize("engine", ["ep", "vmp"])
def test_format_1_still_resumes(engine, alike):
    """Each file holds the first 20 rows. The model is conjugate, and VMP's factors are those of its posterior."""
    model, rows = funfer.load(FORMAT_1 / "shops.fun", engine=engine), json.loads((FORMAT_1 / "rows.json").read_text())
    alike(model.resume(FORMAT_1 / f"{engine}.npz", rows=rows[20:]), model.infer(rows=rows, noise=0.5), 1e-6, 1e-6)


def test_format_1_still_holds_scales_and_discrete_variables(alike):
    rows = json.loads((FORMAT_1 / "rows.json").read_text())
    for name in ("scales", "kinds"):
        model = funfer.load(FORMAT_1 / f"{name}.fun")
        alike(
            model.resume(FORMAT_1 / f"{name}.npz", rows=rows[20:]),
            model.infer(rows=rows[:20], options=funfer.Options(effort="none")).update(rows[20:]),
            1e-2,
            1e-2,
        )


def test_format_1_keeps_its_variables_though_its_results_come_from_draws(tmp_path):
    """The results made Gaussians of the conjugate priors, and the first call of `rate` is theirs alone."""
    rows, model = json.loads((FORMAT_1 / "rows.json").read_text()), funfer.load(FORMAT_1 / "odds.fun")
    model.resume(FORMAT_1 / "odds.npz", rows=rows[20:25]).save(tmp_path / "later.npz")
    resumed, whole = model.resume(tmp_path / "later.npz", rows=rows[25:]), model.infer(rows=rows)
    for name in ("odds", "typical"):
        assert resumed[name].mean == pytest.approx(whole[name].mean, abs=0.1 * whole[name].sd)
        assert resumed[name].sd == pytest.approx(whole[name].sd, rel=0.1)


def test_digits_that_format_1_has_lost_are_still_warned_of(tmp_path):
    """The file holds ten timestamps."""
    model = funfer.load(FORMAT_1 / "times.fun")
    with pytest.warns(UserWarning, match="lost its digits"):
        model.resume(FORMAT_1 / "times.npz").save(tmp_path / "later.npz")
    with pytest.warns(UserWarning, match="lost its digits"):
        assert not model.resume(tmp_path / "later.npz", rows=[{"t": 1.7e9, "y": 0.0}]).exact


@pytest.mark.parametrize(("sample", "name"), [("ep", "shops"), ("vmp", "shops"), ("scales",) * 2, ("kinds",) * 2])
def test_format_2_still_resumes(sample, name, alike):
    """Each file holds the first 20 rows."""
    model, rows = funfer.load(FORMAT_1 / f"{name}.fun"), json.loads((FORMAT_1 / "rows.json").read_text())
    earlier = model.infer(
        rows=rows[:20], options=funfer.Options(engine=sample if name == "shops" else None, effort="none")
    )
    resumed = model.resume(FORMAT_1.with_name("format_2") / f"{sample}.npz", rows=rows[20:])
    alike(resumed, earlier.update(rows[20:]), 1e-2, 1e-2)


def test_a_variable_that_was_measured_from_elsewhere_is_converted(league, saved, alike):
    expected = league.model.resume(saved)
    with np.load(io.BytesIO(saved.read_bytes())) as file:
        arrays = dict(file)
    np.savez(saved, **arrays | {"origin": arrays["origin"] + 3.0, "anchor": arrays["anchor"] - 3.0})
    alike(league.model.resume(saved), expected, 1e-9, 1e-9)


def test_another_model_or_engine_is_refused(league, saved):
    with pytest.raises(funfer.DataError, match=r"state\.npz: error: .*another model"):
        funfer.compile(league.text.replace("Gaussian(0.0", "Gaussian(1.0")).resume(saved)
    with pytest.raises(funfer.InferenceError, match="learned by `ep`"):
        league.model.resume(saved, options=funfer.Options(engine="vmp"))
    with pytest.raises(funfer.DataError, match="no such file"):
        league.model.resume(saved.with_name("missing.npz"))


def test_damage_anywhere_is_refused_or_harmless(league, saved):
    content, rng, expected = saved.read_bytes(), np.random.default_rng(0), league.model.resume(saved).skill.mean
    refused = 0
    for at in rng.integers(len(content), size=100):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :]):
            saved.write_bytes(damaged)
            try:
                assert np.array_equal(league.model.resume(saved).skill.mean, expected)
            except funfer.DataError as error:
                assert error.place == str(saved)
                refused += 1
    assert refused > 170


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 99}, "has format 99"),
        ({"members": {"Team": [1]}}, "no text"),
        ({"slope": np.zeros(1)}, "`slope` is wrong"),
        ({"pairs": np.array([10**9]), "couplings": np.ones(1)}, "`pairs` is wrong"),
        ({"count_keys": np.array([1, 1]), "counts": np.ones(2)}, "names a variable twice"),
        ({"row_start": np.array([0, 10**9])}, "`row_start` is wrong"),
        ({"counts": np.array([None])}, "allow_pickle"),
    ],
)
def test_a_sound_archive_with_wrong_contents_is_refused(league, saved, change, words):
    with np.load(io.BytesIO(saved.read_bytes())) as file:
        arrays = dict(file)
    if isinstance(next(iter(change.values())), np.ndarray):
        arrays |= change
    else:
        arrays["header"] = np.frombuffer(json.dumps(json.loads(arrays["header"].tobytes()) | change).encode(), np.uint8)
    np.savez(saved, **arrays)
    with pytest.raises(funfer.DataError, match=words):
        league.model.resume(saved)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_process_killed_while_saving_leaves_the_old_state(league, saved):
    saved.with_name("m.fun").write_text(league.text)
    script = "import os; from funfer.cli import main; os.fsync = lambda _: os.kill(os.getpid(), 9); main()"
    arguments = [
        "run",
        "m.fun",
        "--resume",
        saved.name,
        "--save",
        saved.name,
        "--set",
        f"games={json.dumps(league.games[:9])}",
    ]
    before = saved.read_bytes()
    assert subprocess.run([sys.executable, "-c", script, *arguments], cwd=saved.parent).returncode == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_the_command_and_a_generated_module_share_their_files(league, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.fun").write_text(league.text)
    assert main(["run", "m.fun", "--set", f"games={json.dumps(league.games[:300])}", "--save", "state.npz"]) == 0
    assert main(["build", "m.fun"]) == 0
    script = """import sys, m
earlier = m.resume("state.npz", games=[{"winner": "t1", "loser": "new"}])
earlier.update([{"winner": "t2", "loser": "new"}]).save("state.npz")
assert "funfer.compiler" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)
    capsys.readouterr()
    assert main(["run", "m.fun", "--resume", "state.npz", "--json"]) == 0
    mean = json.loads(capsys.readouterr().out)["marginals"]["skill"]["mean"]
    module = runpy.run_path("m.py")
    assert isinstance(resumed := module["resume"]("state.npz"), module["Posterior"])
    assert resumed.skill["new"].mean == mean[-1] < -0.3
