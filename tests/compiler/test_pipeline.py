"""From ANF to the fused graph: what each stage keeps, refuses and prints."""

from dataclasses import replace

import pytest

from funfer import InferenceError
from funfer.compiler import frontend, pipeline
from funfer.compiler.analysis.graph_check import Malformed, check_graph, check_imp
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, walk
from funfer.compiler.pipeline import PASSES, Stages, to_graph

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


def test_every_pass_leaves_a_sound_graph():
    program = stages(LEAGUE).imp
    check_imp(program)
    graph = to_graph(program)
    for rewrite in PASSES:
        graph = rewrite(graph)
        check_graph(graph)
    factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
    assert [f.detail for f in factors if f.kind == "within"] == [("<", "<="), ("<", "<=")]
    assert sum(f.kind == "observe" for f in factors) == 2
    assert not any(f.kind == "exp" for f in factors)


def test_only_what_depends_on_a_draw_is_random():
    graph = stages(LEAGUE).graph
    assert {"skill", "lead"} <= {location.name for location in graph.random}
    assert not any(node.selector in graph.random for node in walk(graph.body) if isinstance(node, Gate))
    assert not any(n.output in graph.random for n in walk(graph.body) if isinstance(n, Factor) and n.kind == "length")


def test_the_checker_finds_a_use_before_assignment_and_a_wrong_type():
    program = stages("let x = sample (Gaussian(0.0, 1.0))\nx + 1.0").imp
    statements = program.body.statements
    wrong = replace(statements[-1], operands=(statements[-1].operands[0], imp.TRUE))
    for broken, words in ((statements[::-1], "scope"), ((*statements[:-1], wrong), "types")):
        with pytest.raises(Malformed, match=words):
            check_imp(replace(program, body=replace(program.body, statements=broken)))


def test_stages_print():
    shown = stages(LEAGUE)
    assert "lead <~ Gaussian(mean = " in shown.show("imp")
    assert "factor lead ~ Gaussian(mean = " in shown.show("graph")
    assert "chain" in shown.show("graph")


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


def test_a_refusal_is_found_once(monkeypatch):
    general = stages("force (lazy 1)")
    assert not general.has_graph
    monkeypatch.delattr(pipeline, "lower")
    with pytest.raises(InferenceError, match=r"(?s)m\.fun:1:8: .*`lazy`.*hint"):
        general.show("graph")


def test_inlining_that_would_explode_is_refused():
    text = "let f0 (x: real) = x + 1.0\n" + "".join(f"let f{i + 1} x = f{i} (f{i} x)\n" for i in range(60)) + "f60 0.0"
    with pytest.raises(InferenceError, match="inlining"):
        stages(text).show("imp")


def test_work_on_wide_values_counts_towards_the_limit():
    text = "data c : bool\nlet p0 = 1.0\n" + "".join(f"let p{i + 1} = p{i}, p{i}\n" for i in range(12))
    text += "let f0 x = if c then x else p12\n" + "".join(f"let f{i + 1} x = f{i} (f{i} x)\n" for i in range(12))
    with pytest.raises(InferenceError, match="inlining"):
        stages(text + "f12 p12 = p12").show("imp")


def test_a_choice_among_distributions_holds_each_family_once():
    choices = (f"let d{i + 1} = if c then d{i} elif not c then Geometric(0.5) else d{i}\n" for i in range(40))
    assert (
        stages("data c : bool\nlet d0 = Poisson(1.0)\n" + "".join(choices) + "sample d40").show("imp").count("<~") == 2
    )


def test_a_model_of_five_thousand_lines_has_a_graph():
    steps = (f"let x{i + 1} = sample (Gaussian(x{i}, 1.0))\nobserve (x{i + 1} > 0.0)\n" for i in range(2500))
    graph = stages("let x0 = 0.0\n" + "".join(steps) + "x2500").graph
    assert sum(isinstance(node, Factor) and node.kind == "observe" for node in walk(graph.body)) == 2500
