import re
import runpy
from pathlib import Path

import pytest

from funfer.cli import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples_run(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("".join(blocks(page, "python")))
    assert runpy.run_path(str(script))["posterior"].converged


def test_the_readme_s_model_is_the_example():
    def code(text):
        return [line for line in text.splitlines() if line and not line.startswith("//")]

    assert code(*blocks("README.md", "fsharp")) == code(Path("examples/league.fun").read_text())


def test_check_prints_what_the_manual_shows(capsys):
    assert main(["check", "examples/league.fun"]) == 0
    assert f"$ funfer check examples/league.fun\n{capsys.readouterr().out}" in Path("docs/commands.md").read_text(
        "utf-8"
    )
