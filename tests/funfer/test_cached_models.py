"""A model that comes from the disk cache answers as one that is compiled, and loads less."""

import json
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import funfer
from funfer.building.module import generate
from funfer.compiler import frontend
from funfer.runtime import fingerprint

EXAMPLES = Path(__file__).parents[2] / "examples"
MEAN = (
    "data ys : real[]\nlet x = sample (Gaussian(0.0, 1.0))\nfor y in ys do observe (y = sample (Gaussian(x, 1.0)))\nx"
)
COIN = "let a = sample (Bernoulli(0.5))\nlet b = sample (Bernoulli(0.5))\nobserve (a || b)\na, b"
# With many spins, the junction tree is too large.
TANGLE = """data n : int
let spins = Array.init n (fun _ -> sample (Bernoulli(0.6)))
for i in 0 .. n - 1 do
    for j in 0 .. i - 1 do observe (sample (Bernoulli(if spins.[i] = spins.[j] then 0.505 else 0.495)))
spins"""
COMMAND = """
import sys
from funfer.cli import main
status = main(sys.argv[1:])
print(*sys.modules, file=sys.stderr)
sys.exit(status)
"""
COMPILER = {"networkx", "funfer.compiler.pipeline", "funfer.backends.binder", "funfer.backends.llvm"}


def command(*arguments):
    """What the command prints, and the modules that it loads, in a process of its own."""
    done = subprocess.run([sys.executable, "-c", COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, set(done.stderr.split())


@pytest.fixture
def forbid_compiling(monkeypatch):
    return lambda: monkeypatch.setattr(frontend, "to_anf", None)


@pytest.mark.parametrize(
    ("model", "engine", "options"),
    [
        ("league.fun", "ep", ["--data", EXAMPLES / "league.csv"]),
        pytest.param("commutes.fun", "nuts", ["--data", EXAMPLES / "commutes.csv"], marks=pytest.mark.slow),
        pytest.param("espresso.bif", "exact", ["--given", 'Flow = "slow"'], marks=pytest.mark.slow),
    ],
)
def test_a_second_process_prints_the_same_without_the_compiler(tmp_path, model, engine, options):
    # The copy has a name that the cache has not seen.
    arguments = "run", shutil.copy(EXAMPLES / model, tmp_path), "--json", *options
    (cold, loaded_cold), (warm, loaded_warm) = command(*arguments), command(*arguments)
    assert json.loads(cold)["engine"] == engine
    assert json.loads(cold) | {"seconds": 0} == json.loads(warm) | {"seconds": 0}
    assert loaded_cold >= COMPILER
    assert not COMPILER & loaded_warm


@pytest.mark.slow
def test_a_program_without_graph_work_loads_no_networkx(tmp_path):
    (tmp_path / "m.fun").write_text(COIN)
    assert "networkx" not in command("run", tmp_path / "m.fun", "--engine", "reference")[1]


def test_a_cached_model_updates_saves_splits_and_travels(tmp_path, forbid_compiling):
    def means():
        model = pickle.loads(pickle.dumps(funfer.compile(MEAN)))
        first = model.infer(ys=[1.0], options=funfer.Options(save=tmp_path / "p.npz"))
        later = first.update(ys=[5.0]), model.resume(tmp_path / "p.npz", ys=[5.0])
        batched = model.infer(ys=[1.0, 5.0], options=funfer.Options(batch_rows=1))
        assert repr(model) == "<Model <model>: (ys) -> x>"
        return [posterior["x"].mean for posterior in (*later, batched)]

    cold = means()
    forbid_compiling()
    assert means() == cold == pytest.approx([2.0] * 3)


@pytest.mark.parametrize(
    ("text", "inputs", "given", "place"),
    [
        ("data i : int\nlet b = sample (Bernoulli(0.5))\n[| b |].[i]", {"i": 3}, (), "<model>:3:"),
        (MEAN, {}, (), "<model>:1:"),
        (COIN, {}, ("a && not a",), "--given:1:"),
    ],
)
def test_an_error_of_a_cached_model_has_its_place(forbid_compiling, text, inputs, given, place):
    def error():
        with pytest.raises(funfer.FunferError, match=place) as raised:
            funfer.compile(text).infer(inputs, options=funfer.Options(given=given))
        return str(raised.value)

    cold = error()
    forbid_compiling()
    assert error() == cold


def test_faults_and_refusals_are_found_each_time():
    for _ in range(2):
        with pytest.raises(funfer.CompileError):
            funfer.compile("nonesuch")
        with pytest.raises(funfer.InferenceError, match="can run this model: ep"):
            funfer.compile(MEAN, engine="exact").infer(ys=[1.0])


def test_entries_differ_by_text_question_and_engine():
    def chance(text=COIN, **options):
        posterior = funfer.compile(text).infer(options=funfer.Options(**options))
        return posterior.engine, round(posterior["a"].mean, 2)

    for _ in range(2):
        assert chance() == ("exact", 0.67)
        assert chance(COIN.replace("||", "&&")) == ("exact", 1.0)
        assert chance(given="b") == ("exact", 0.5)
        assert chance(prob="b") == ("exact", 0.67)
        assert chance(engine="ep") == ("ep", 0.67)


def test_another_version_of_funfer_compiles_again(monkeypatch, forbid_compiling):
    funfer.compile(COIN)
    forbid_compiling()
    funfer.compile(COIN)
    monkeypatch.setattr(fingerprint, "whole", lambda: "another")
    with pytest.raises(TypeError, match="not callable"):
        funfer.compile(COIN)


def test_the_fingerprint_covers_the_grammar(tmp_path):
    (tmp_path / "a.py").touch()
    before = fingerprint.of_source(str(tmp_path))
    (tmp_path / "grammar.lark").write_text("block: NAME")
    assert fingerprint.of_source(str(tmp_path)) != before


def test_damaged_entries_only_cost_time(tmp_path, monkeypatch):
    monkeypatch.setenv("FUNFER_CACHE_DIR", str(tmp_path))
    funfer.compile(COIN).infer()
    entries = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(b"Fitness" in entry.read_bytes() for entry in entries)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert funfer.compile(COIN).infer()["a"].mean == pytest.approx(2 / 3)


@pytest.mark.filterwarnings("ignore:.*too many loops")
def test_a_stored_exact_model_gives_way_when_the_data_is_beyond_it(tmp_path, forbid_compiling):
    (tmp_path / "m.fun").write_text(TANGLE)
    (tmp_path / "m.py").write_text(generate(tmp_path / "m.fun"), encoding="utf-8")

    def check(infer):
        assert "auto chose exact" in repr(infer(n=3))
        assert "auto chose ep because this data is beyond exact" in repr(
            infer(n=40, options=funfer.Options(effort="none"))
        )
        with pytest.raises(funfer.InferenceError, match=r"(?s)m\.fun:4:.*too large"):
            infer(n=40, options=funfer.Options(engine="exact"))

    check(runpy.run_path(str(tmp_path / "m.py"))["infer"])
    check(funfer.load(tmp_path / "m.fun").infer)
    forbid_compiling()
    check(funfer.load(tmp_path / "m.fun").infer)
