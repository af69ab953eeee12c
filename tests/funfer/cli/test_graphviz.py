"""`funfer show -o`, which writes a drawing as DOT or has Graphviz lay it out."""

import re
import shutil
import sys
from xml.etree import ElementTree

import pytest

from funfer.cli import graphviz, main

SEEDS = """\
index Bed
data seeds : { bed: Bed; height: real }[]
let differ = sample (Bernoulli(0.4))
let level = [| for b in Bed -> sample (Gaussian(0.0, sd = 2.0)) |]
if differ then
    for s in seeds do
        observe (s.height = sample (Gaussian(level.[s.bed] + 1.0, sd = 2.0)))
else
    observe (sample (Gamma(2.0, 3.0)) > 1.0)
differ, level
"""
ODD_NAME = r'a"]; b [label=<x> &lt; \N'
ODD = f"let ``{ODD_NAME}`` = sample (Gaussian(0.0, 1.0))\n``{ODD_NAME}``"


@pytest.fixture
def draw(tmp_path, capsys):
    def draw(text, name, stage="graph"):
        (tmp_path / "m.fun").write_text(text)
        target = tmp_path / name
        status = main(["show", str(tmp_path / "m.fun"), "--stage", stage, "-o", str(target)])
        return status, target.read_text("utf-8") if target.exists() else None, capsys.readouterr().err

    return draw


def test_a_dot_file_needs_no_graphviz_and_quotes_names(draw, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, dot, _ = draw(ODD, "m.dot")
    assert status == 0
    assert r'"a\"]; b [label=<x> &amp;lt; \\N"' in re.findall(r'label=("(?:[^"\\]|\\.)*")', dot)


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
@pytest.mark.parametrize(("text", "labels"), [(ODD, {ODD_NAME}), (SEEDS, {"if differ", "s in seeds", "level[b]"})])
def test_the_svg_shows_names_as_written(draw, text, labels):
    status, svg, _ = draw(text, "m.svg")
    assert status == 0
    assert labels <= {element.text for element in ElementTree.fromstring(svg).findall(".//{*}text")}


def test_missing_graphviz_is_named(draw, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    status, svg, error = draw(SEEDS, "m.svg")
    assert (status, svg) == (1, None)
    assert "needs Graphviz" in error and ".dot" in error


def test_a_failing_graphviz_leaves_no_file(draw, monkeypatch, tmp_path):
    (tmp_path / "dot").write_text(f"#!{sys.executable}\nprint('<svg')\nraise SystemExit('out of memory')\n")
    (tmp_path / "dot").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    status, svg, error = draw(SEEDS, "m.svg")
    assert (status, svg) == (1, None)
    assert "out of memory" in error


def test_a_huge_drawing_is_refused_before_layout(draw, monkeypatch):
    monkeypatch.setattr(graphviz, "MAX_SHAPES", 5)
    status, svg, error = draw(SEEDS, "m.svg")
    assert (status, svg) == (3, None)
    assert "the limit is 5" in error


@pytest.mark.parametrize(("name", "stage"), [("m.svg", "imp"), ("m.png", "graph")])
def test_only_the_graph_is_drawn_and_only_as_svg_or_dot(draw, name, stage):
    assert draw(SEEDS, name, stage)[:2] == (2, None)


def test_cases_of_variants_are_called_by_name(draw):
    declarations = "type Sky = Clear | Grey\ndata sky : Sky\ndata y : real option\n"
    text = "match y with\n| Some y when sky = Grey -> observe (y > sample (Gaussian(0.0, 1.0)))\n| _ -> ()\n1"
    _, dot, _ = draw(declarations + text, "m.dot")
    assert "sky = Grey" in dot and "y = Some" in dot
