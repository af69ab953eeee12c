"""The contributors' pages name files that exist, and show what their model really gives."""

import re
import textwrap
from pathlib import Path

import pytest

import funfer
from funfer.cli import main

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["architecture.md", "algorithms.md"])
def test_every_path_exists(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    paths = re.findall(r"`((?:funfer|compiler|backends|runtime|tests)/[a-z_/.]*)`", text)
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_model_has_the_graph_and_the_answer_shown(tmp_path, capsys):
    [model] = re.findall(r"^```fsharp\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    [shown] = re.findall(r"^   ```\n(.*?)^   ```", PAGE, re.DOTALL | re.MULTILINE)
    (tmp_path / "games.fun").write_text(model, encoding="utf-8")
    assert main(["show", str(tmp_path / "games.fun"), "--stage", "graph"]) == 0
    assert textwrap.indent(textwrap.dedent(shown), "    ") in capsys.readouterr().out

    ann = funfer.compile(model).infer(games=[{"winner": "Ann", "loser": "Bo"}])["skill"]["Ann"]
    assert f"the mean {ann.mean:.3f} and the sd {ann.sd:.3f}" in PAGE
