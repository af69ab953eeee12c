import csv
import json
import math
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import funfer
from funfer.backends.engines import catalogue
from funfer.cli import main
from funfer.compiled import Compiled

EXAMPLES = Path(__file__).parents[3] / "examples"
FUNFER = [sys.executable, "-m", "funfer"]

FILES = {
    "mean.fun": """\
data rows : { y: real }[]
data noise : real = 1.0
let mu = sample (Gaussian(0.0, 1.0))
for row in rows do
    observe (row.y = sample (Gaussian(mu, noise)))
mu
""",
    "rows.csv": "y\n1.0\n2.0\n3.0\n",
    "bad.csv": "y\n1.0\nheavy\n",
    "typo.fun": "let mu = 1.0\nnu\n",
    "waits.fun": "let rec wait () = if sample (Bernoulli(0.5)) then 0 else 1 + wait ()\nwait ()\n",
}
MEAN = ("run", "mean.fun", "--data", "rows.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def test_run_prints_a_table(command):
    status, out, err = command(*MEAN)
    assert (status, err) == (0, "")
    assert out.splitlines()[1].split() == ["mu", "1.500", "0.500", "0.520", "to", "2.480"]
    assert "auto chose ep" in out.splitlines()[-1]


def test_run_prints_json(command):
    status, out, _ = command(*MEAN, "--set", "noise=3", "--json", "--engine", "ep")
    result = json.loads(out)
    mu = result["marginals"]["mu"]
    assert (status, result["engine"], result["converged"]) == (0, "ep", True)
    assert (mu["mean"], mu["variance"]) == pytest.approx((1.0, 0.5))


def test_given_and_prob_reach_the_model(command):
    Path("x.fun").write_text("let x = sample (Gaussian(0.0, 1.0))\nx")
    given = json.loads(command("run", "x.fun", "--json", "--given", "x > 0.0")[1])
    assert given["marginals"]["x"]["mean"] == pytest.approx(math.sqrt(2 / math.pi))
    assert "result x > 1.0 : bool" in command("check", "x.fun", "--prob", "x > 1.0")[1]


def test_run_writes_files(command):
    assert command(*MEAN, "-o", "out.json")[0] == command(*MEAN, "-o", "out.CSV")[0] == 0
    assert json.loads(Path("out.json").read_text())["marginals"]["mu"]["mean"] == pytest.approx(1.5)
    [row] = csv.DictReader(Path("out.CSV").read_text().splitlines())
    assert float(row["sd"]) == pytest.approx(0.5)


def test_the_example_recovers_the_skills_that_simulated_it(command):
    simulation = runpy.run_path(str(EXAMPLES / "simulate_league.py"))
    rows = (EXAMPLES / "league.csv").read_text().splitlines()[1:]
    assert rows == [",".join(map(str, match)) for match in simulation["matches"]()]
    _, out, _ = command("run", EXAMPLES / "league.fun", "--data", EXAMPLES / "league.csv", "--json")
    skill = json.loads(out)["marginals"]["skill"]
    assert dict(zip(*skill["labels"], skill["mean"], strict=True)) == pytest.approx(simulation["SKILL"], abs=0.6)


def test_an_unsettled_answer_is_given_with_a_warning(command):
    league = ("run", EXAMPLES / "league.fun", "--data", EXAMPLES / "league.csv")
    status, out, err = command(*league, "--max-sweeps", 1, "--json")
    assert (status, json.loads(out)["converged"]) == (0, False)
    assert err.startswith("warning: ep did not converge")


@pytest.mark.parametrize(
    ("words", "status", "says"),
    [
        (("run", "typo.fun"), 1, "typo.fun:2:1: error:"),
        (("run", "absent.fun"), 1, "absent.fun"),
        (("run", "mean.fun"), 1, "mean.fun:1:"),
        (("run", "mean.fun", "--data", "bad.csv"), 1, "bad.csv:3: error:"),
        ((*MEAN, "-o", "absent/out.csv"), 1, "folder does not exist"),
        ((), 2, "COMMAND"),
        (("run",), 2, "MODEL"),
        ((*MEAN, "--max-sweep", "3"), 2, "did you mean `--max-sweeps`"),
        ((*MEAN, "--max-sweeps", "0"), 2, "--max-sweeps must be at least 1"),
        ((*MEAN, "--tolerance", "nan"), 2, "--tolerance must be finite"),
        ((*MEAN, "--engine", "gibbs"), 2, "gibbs"),
        ((*MEAN, "--set", "noise"), 2, "NAME=VALUE"),
        ((*MEAN, "\x1b[2J"), 2, r"\x1b[2J"),
        ((*MEAN, "-o", "out.xlsx"), 2, ".json or a .csv"),
        ((*MEAN, "-o", "./rows.csv"), 2, "would overwrite the input"),
        (("show", "mean.fun", "--stage", "anf", "-o", "mean.fun"), 2, "would overwrite the input"),
        ((*MEAN, "--engine", "exact"), 3, "can run this model: ep, vmp, cutset, nuts, importance, mh, reference"),
        (("run", "waits.fun", "--engine", "ep"), 3, "waits.fun:"),
        (("show", "waits.fun", "--stage", "graph"), 3, "waits.fun:"),
    ],
)
def test_refusals(command, words, status, says):
    got, out, err = command(*words)
    assert (got, out) == (status, "")
    assert says in err
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_check_goes_on_after_a_faulty_model(command):
    status, out, err = command("check", "typo.fun", "mean.fun", "waits.fun")
    assert status == 1
    assert err.startswith("typo.fun:2:1: error:")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert lines[:4] == ["mean.fun", "data rows : { y: real }[]", "data noise : real = 1.0", "result mu : real"]
    assert "engine ep can run it" in lines
    assert any(line.startswith("engine ep cannot: waits.fun:") for line in lines)


def test_check_names_the_type_of_each_nested_result(command):
    Path("nested.fun").write_text("index K\ndata xs : real[K]\nlet rows = [| for k in K -> { a = xs.[k], 1 } |]\nrows")
    assert "result rows.a.2 : int[K]" in command("check", "nested.fun")[1]


@pytest.mark.parametrize(
    ("stage", "says"),
    [
        ("anf", "Gaussian"),
        ("imp", "Gaussian"),
        ("graph", "Gaussian"),
        ("schedule", "mu"),
        ("llvm", "define"),
        pytest.param("asm", "kernel:", marks=pytest.mark.slow),
    ],
)
def test_show(command, stage, says):
    status, out, _ = command("show", "mean.fun", "--stage", stage)
    assert status == 0
    assert says in out
    assert command("show", "mean.fun", "--stage", stage, "-o", "stage.txt") == (0, "", "")
    assert Path("stage.txt").read_text("utf-8") == out


def test_show_gives_the_assembly_of_the_binder_and_of_each_kernel(command, monkeypatch):
    monkeypatch.setattr(catalogue, "needed", lambda plan, needed=catalogue.needed: list(needed(plan))[:1])
    status, out, _ = command("show", "mean.fun", "--stage", "asm")
    assert (status, out.count("kernel:")) == (0, 2)


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt, 130), (MemoryError, 3), (ZeroDivisionError, 70)])
def test_nothing_ends_in_a_traceback(command, monkeypatch, fault, status):
    def fail(*_):
        raise fault

    monkeypatch.delenv("FUNFER_TRACEBACK", raising=False)
    monkeypatch.setattr(Compiled, "read", fail)
    assert command(*MEAN)[:2] == (status, "")
    assert signal.getsignal(signal.SIGINT) is not signal.SIG_DFL


def test_a_closed_pipe_ends_quietly_and_keeps_the_file():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*FUNFER, *MEAN, "-o", "out.json"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
    assert "mu" in json.loads(Path("out.json").read_text())["marginals"]


def test_version(command):
    assert command("--version") == (0, f"funfer {funfer.__version__}\n", "")


def test_help_imports_nothing_heavy():
    script = "import sys; from funfer.cli import main; main(['run', '--help']); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "--tolerance" in words
    assert not {"numpy", "lark", "llvmlite", "funfer.compiler"} & set(words)
