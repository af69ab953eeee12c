import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import funfer
from funfer.cli import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/streaming.md", "docs/from-stan.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = tmp_path / "example.py"
    script.write_text("".join(blocks(page, "python")))
    assert runpy.run_path(str(script))["posterior"].converged


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "league"))
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert Path("league.csv").read_text().startswith(*blocks("docs/tutorial.md", "csv"))
    sessions = blocks("docs/tutorial.md", "console")
    assert sessions
    for command, *shown in map(str.splitlines, sessions):
        assert main(shlex.split(command.removeprefix("$ funfer "))) == 0
        assert set(shown) <= set(capsys.readouterr().out.splitlines())
    Path("tutorial.py").write_text("".join(blocks("docs/tutorial.md", "python")))
    subprocess.run([sys.executable, "tutorial.py"], check=True)
    assert all(Path(name).stat().st_size for name in ("league.png", "first_season.png", "skills.csv"))


@pytest.mark.parametrize(
    ("page", "name"), [("README.md", "league"), ("docs/tutorial.md", "league"), ("docs/from-stan.md", "orchards")]
)
def test_the_model_shown_is_the_example(page, name):
    def code(text):
        return [line for line in text.splitlines() if line and not line.startswith("//")]

    assert code(*blocks(page, "fsharp")) == code(Path(f"examples/{name}.fun").read_text())


def test_the_guide_to_time_shows_what_its_models_print(capsys):
    sessions, models = blocks("docs/time.md", "console"), blocks("docs/time.md", "fsharp")
    for (command, *shown), model in zip(map(str.splitlines, sessions), models[:3], strict=True):
        arguments = shlex.split(command.removeprefix("$ funfer "))
        assert main(arguments) == 0
        assert set(shown) <= set(capsys.readouterr().out.splitlines())
        assert Path(arguments[1]).read_text().endswith(model)
    assert funfer.compile(models[3]).infer(readings=[0.1, 2.9]).exact


@pytest.mark.slow
@pytest.mark.parametrize("number", range(4))
def test_the_multilevel_models_are_checked(number, tmp_path, capsys):
    (tmp_path / "model.fun").write_text(blocks("docs/multilevel.md", "fsharp")[number])
    assert main(["run", str(tmp_path / "model.fun"), "--data", "examples/pupils.csv"]) == 0
    printed = capsys.readouterr().out
    assert "accuracy checked" in printed
    if number == 0:
        _, *shown, _ = blocks("docs/multilevel.md", "console")[0].splitlines()
        assert set(shown) <= set(printed.splitlines())


def test_check_prints_what_the_manual_shows(capsys):
    assert main(["check", "examples/league.fun"]) == 0
    assert f"$ funfer check examples/league.fun\n{capsys.readouterr().out}" in Path("docs/commands.md").read_text(
        "utf-8"
    )


def test_the_tour_shows_what_its_models_print():
    tour = Path("docs/language.md").read_text("utf-8").partition("## A tour")[2].partition("\n## ")[0]
    steps = re.findall(r"```fsharp\n(.*?)```\n(?:\n```text\n(.*?)```)?", tour, re.DOTALL)
    assert len(steps) >= 4
    for model, shown in steps:
        posterior = funfer.compile(model).infer()
        assert posterior.accuracy in ("exact", "checked")
        assert repr(posterior).splitlines()[: len(shown.splitlines())] == shown.splitlines()
