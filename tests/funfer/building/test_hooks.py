"""The build steps, set up as docs/building.md says."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import funfer
from funfer.cli import main

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs" / "building.md").read_text("utf-8")
PROJECT = '[project]\nname = "app"\nversion = "1.0"\n'


def block(language, holding):
    [found] = (text for text in re.findall(rf"^```{language}\n(.*?)^```", MANUAL, re.S | re.M) if holding in text)
    return found


def run(*command, folder=".", **environment):
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(params=["hatchling", "setuptools"])
def make_wheel(request, model, tmp_path):
    Path("project/src/app").mkdir(parents=True)
    Path("project/src/app/__init__.py").touch()
    Path("project/pyproject.toml").write_text(PROJECT + block("toml", f'requires = ["{request.param}'))
    shutil.copy(model, "project/src/app")
    # The entry points as the checkout declares them, whenever it was installed.
    plugins = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["hatch"]
    (metadata := tmp_path / "plugins" / "funfer-0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: funfer\nVersion: 0\n")
    (metadata / "entry_points.txt").write_text(f"[hatch]\nfunfer = {plugins['funfer']}\n")
    command = (sys.executable, "-m", "build", "--no-isolation", "--skip-dependency-check", "project")
    return lambda *options: run(*command, *options, PYTHONPATH=str(metadata.parent))


@pytest.mark.slow
def test_a_wheel_built_from_the_sdist_holds_the_module(make_wheel):
    status, output = make_wheel()
    assert status == 0, output
    assert sorted(os.listdir("project/src/app")) == ["__init__.py", "mean.fun"]
    [wheel] = Path("project/dist").glob("*.whl")
    assert run(sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--target", "site", wheel)[0] == 0
    script = "from app import mean; print(round(mean.infer(y=[2.0]).x.mean, 9))"
    assert run(sys.executable, "-c", script, folder="site") == (0, "1.0\n")


def test_a_faulty_model_stops_the_build_at_its_line(make_wheel):
    Path("project/src/app/mean.fun").write_text("nonsense")
    status, output = make_wheel("--wheel")
    assert status != 0
    assert "mean.fun:1:1: error:" in output


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("make"), reason="needs Make")
def test_the_make_rule_builds_once(model):
    Path("app").mkdir()
    shutil.copy(model, "app")
    Path("Makefile").write_text(block("make", "funfer build"))
    assert run("make", PATH=os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])[0] == 0
    assert Path("app/mean.py").exists()
    assert run("make", "--question")[0] == 0


def test_the_manual_s_python_runs(model):
    shutil.copytree(ROOT / "examples", "examples")
    assert main(block("sh", "funfer build").split()[1:]) == 0
    script = block("python", "from app") + block("python", "install_import_hook") + "print(league.__file__)"
    status, printed = run(sys.executable, "-c", script)
    assert status == 0
    mean, path = printed.splitlines()
    league = funfer.compile(Path(path).read_text()).infer(matches="examples/league.csv", draw_margin=0.3)
    assert (float(mean), Path(path)) == (league["skill"]["Otters"].mean, Path("examples/league.fun").resolve())


@pytest.mark.slow
def test_the_import_hook_finds_models_but_hides_no_module(model):
    for folder in ("app", "mean"):
        Path(folder).mkdir()
    for copy in ("app/inner.fun", "colorsys.fun"):
        shutil.copy(model, copy)
    script = """
import funfer, importlib.util
assert importlib.util.find_spec("app.inner") is None
funfer.install_import_hook()
import app.inner, colorsys, mean
print(round(mean.infer(y=[2.0]).x.mean + app.inner.infer(y=[4.0]).x.mean, 9), hasattr(colorsys, "infer"))
"""
    assert run(sys.executable, "-c", script) == (0, "3.0 False\n")
