"""`funfer run --plot`."""

import sys
from pathlib import Path

import pytest

from funfer.cli import main

EXAMPLES = Path(__file__).parents[3] / "examples"
LEAGUE = ["run", str(EXAMPLES / "league.fun"), "--data", str(EXAMPLES / "league.csv")]


@pytest.mark.parametrize(("suffix", "start"), [("PNG", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_command_draws_a_file(tmp_path, capsys, suffix, start):
    path = tmp_path / f"skills.{suffix}"
    assert main([*LEAGUE, "--plot", str(path)]) == 0
    assert path.read_bytes().startswith(start)
    assert "skill[Otters]" in capsys.readouterr().out


def test_a_picture_that_cannot_be_made_is_refused_before_inference(tmp_path, capsys, monkeypatch):
    assert main([*LEAGUE, "--plot", str(tmp_path / "skills.gif")]) == 2
    assert main([*LEAGUE, "--plot", str(tmp_path / "nowhere" / "skills.png")]) == 1
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([*LEAGUE, "--plot", str(tmp_path / "skills.png")]) == 1
    out, err = capsys.readouterr()
    assert not out
    assert "pip install matplotlib" in err
