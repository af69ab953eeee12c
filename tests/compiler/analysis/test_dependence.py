"""The dependence graph and its searches."""

from funfer.compiler import frontend
from funfer.compiler.analysis.dependence import COPIES, NEEDS, dependences, with_body
from funfer.compiler.analysis.labelled_graph import LabelledGraph
from funfer.compiler.ir.graph import rewritten, walk
from funfer.compiler.pipeline import Stages, to_graph

CHOICE = """
let c = sample (Bernoulli(0.5))
let x = sample (Gaussian(0.0, 1.0))
let z = sample (Gaussian(x, 1.0))
let e = exp z
let y = if c then e else x
y
"""


def graph_of(text):
    return to_graph(Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun"))).imp)


def names(values):
    return {value.name for value in values} - {""}


def test_a_search_follows_only_its_labels_and_includes_its_starts():
    graph = LabelledGraph([(1, 2, "a"), (1, 2, "b"), (2, 3, "b"), (3, 1, "a"), (4, 3, "a")])
    assert graph.descendants([1], {"a"}) == {1, 2}
    assert graph.descendants([1], {"b"}) == {1, 2, 3}
    assert graph.ancestors([2, 9], {"a"}) == {1, 2, 3, 4, 9}
    assert graph.ancestors([2], {"a"}, leads_on=lambda vertex: vertex != 3) == {1, 2, 3}


def test_a_search_from_many_starts_visits_each_vertex_once():
    chain, visited = LabelledGraph((n, n + 1, "next") for n in range(100)), []
    assert len(chain.descendants(range(100), {"next"}, lambda vertex: visited.append(vertex) is None)) == 101
    assert len(visited) == len(set(visited))


def test_the_sources_of_a_choice():
    graph = graph_of(CHOICE)
    sources, result = dependences(graph).sources, graph.body.values
    assert names(sources(result)) == {"y", "e", "z", "x"}
    assert names(sources(result, along=NEEDS)) == {"y", "e", "z", "x", "c"}
    assert names(sources(result, along=COPIES)) == {"y", "e", "x"}
    assert names(sources(result, through=lambda factor: factor.kind != "exp")) == {"y", "e", "x"}
    assert names(sources(result, until=lambda value: value.name == "y")) == {"y"}


def test_the_dependents_of_a_draw():
    graph = graph_of(CHOICE)
    x = [output for node in walk(graph.body) for output in node.outputs if output.name == "x"]
    assert names(dependences(graph).dependents(x)) == {"x", "z", "e", "y"}
    assert names(dependences(graph).dependents(x, through=lambda factor: factor.kind != "draw")) == {"x", "y"}


def test_an_array_of_draws_has_a_known_length_unless_it_is_chosen_at_random():
    graph = graph_of(
        "data n : int\nlet a = [| for i in 1 .. n -> sample (Gaussian(0.0, 1.0)) |]\nlet known = Array.length a\n"
        "let chosen = Array.length (if sample (Bernoulli(0.5)) then a else [| 1.0 |])\nknown, chosen"
    )
    known, chosen = graph.body.values
    assert known in graph.from_data - graph.random
    assert chosen in graph.random


def test_a_rewrite_that_changes_nothing_keeps_the_graph_and_its_dependences():
    graph = graph_of(CHOICE)
    assert with_body(graph, rewritten(graph.body, lambda subgraph: subgraph)) is graph
