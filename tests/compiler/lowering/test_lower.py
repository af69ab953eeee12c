"""From ANF to Imp: what has no factor graph, and what must stay small."""

import pytest

from funfer import InferenceError
from funfer.compiler import frontend
from funfer.compiler.ir.graph import Factor, walk
from funfer.compiler.pipeline import Stages


def stages(text):
    return Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun")))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("let rec f n = if n = 0 then 0 else f (n - 1)\nf 3", "recursive"),
        ("List.length [1; 2]", "recursive"),
        ("force (lazy 1)", "`lazy`"),
        ("sample (query true)", "`query`"),
        ("data b : bool\n(if b then (fun x -> x) else (fun x -> x + 1)) 2", "functions"),
    ],
)
def test_general_programs_have_no_graph(text, words):
    assert not stages(text).has_graph
    with pytest.raises(InferenceError, match=words):
        stages(text).show("imp")


def test_a_choice_among_distributions_holds_each_family_once():
    choices = (f"let d{i + 1} = if c then d{i} elif not c then Geometric(0.5) else d{i}\n" for i in range(40))
    assert (
        stages("data c : bool\nlet d0 = Poisson(1.0)\n" + "".join(choices) + "sample d40").show("imp").count("<~") == 2
    )


@pytest.mark.slow
def test_a_model_of_five_thousand_lines_has_a_graph():
    steps = (f"let x{i + 1} = sample (Gaussian(x{i}, 1.0))\nobserve (x{i + 1} > 0.0)\n" for i in range(2500))
    graph = stages("let x0 = 0.0\n" + "".join(steps) + "x2500").graph_for("ep")
    assert sum(isinstance(node, Factor) and node.kind == "observe" for node in walk(graph.body)) == 2500
