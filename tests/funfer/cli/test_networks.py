"""The commands, given a Bayesian network."""

import shlex
from pathlib import Path

import pytest

from funfer.cli import main

ROOT = Path(__file__).parents[3]
ESPRESSO = str(ROOT / "examples" / "espresso.bif")


@pytest.mark.parametrize("engine", ["exact", "ep"])
def test_the_engines_agree_with_the_reference(engine):
    assert main(["verify", ESPRESSO, "--engine", engine, "--given", 'Taste = "sour"', "--prob", 'Pump = "worn"']) == 0


def test_the_manual_shows_what_is_printed(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    command, *shown = (
        Path("docs/networks.md").read_text("utf-8").split("```console\n")[1].split("\n```")[0].splitlines()
    )
    assert main(shlex.split(command.removeprefix("$ funfer "))) == 0
    assert set(shown) - {"…"} <= set(capsys.readouterr().out.splitlines())
