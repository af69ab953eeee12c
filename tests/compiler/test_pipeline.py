"""The stages of a program: what they share, remember and print."""

import pytest

from funfer import InferenceError
from funfer.compiler import frontend, pipeline
from funfer.compiler.ir.graph import Factor, Gate, walk
from funfer.compiler.pipeline import GRAPH_PASSES, Pass, Stages

LEAGUE = """
index Team
data games : { home: Team; away: Team; margin: int option }[]
let skill = [| for t in Team -> sample (Gaussian(0.0, sd = 2.0)) |]
let unused = exp (sample (Gaussian(0.0, 1.0)))
for g in games do
    let lead = sample (Gaussian(skill.[g.home] - skill.[g.away], 1.0))
    match g.margin with
    | Some 0 -> observe (-0.5 < lead && lead <= 0.5)
    | Some m -> observe ((lead > 0.5) = (m > 0))
    | None -> ()
{ skill = skill; total = Array.scan (fun sum s -> sum + s) 0.0 skill }
"""


def stages(text):
    return Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun")))


def test_lists_that_start_alike_share_that_work(monkeypatch):
    runs = []
    first, second, third = (Pass(name, lambda graph, name=name: runs.append(name) or graph) for name in "abc")
    monkeypatch.setitem(GRAPH_PASSES, "one", (first, second))
    monkeypatch.setitem(GRAPH_PASSES, "other", (first, third, second))
    model = stages(LEAGUE)
    for engine in ("one", "other", "one"):
        model.graph_for(engine)
    assert runs == ["a", "b", "c", "b"]


def test_only_what_depends_on_a_draw_is_random():
    graph = stages(LEAGUE).graph_for("ep")
    assert {"skill", "lead"} <= {location.name for location in graph.random}
    selectors = {node.selector for node in walk(graph.body) if isinstance(node, Gate)}
    lengths = {node.output for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "length"}
    assert selectors and lengths
    assert not (selectors | lengths) & graph.random


def test_stages_print():
    shown = stages(LEAGUE)
    assert "lead <~ Gaussian(mean = " in shown.show("imp")
    assert "factor lead ~ Gaussian(mean = " in shown.show("graph")
    assert "chain" in shown.show("graph")


def test_a_refusal_is_found_once(monkeypatch):
    general = stages("force (lazy 1)")
    assert not general.has_graph
    monkeypatch.delattr(pipeline, "lower")
    with pytest.raises(InferenceError, match=r"(?s)m\.fun:1:8: .*`lazy`.*hint"):
        general.show("graph")
