"""From ANF to the fused graph: what each stage keeps, refuses and prints."""

from dataclasses import replace

import pytest

from funfer import InferenceError
from funfer.compiler import frontend, pipeline
from funfer.compiler.analysis import anf_check
from funfer.compiler.analysis.graph_check import Malformed, check_graph, check_imp
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, walk
from funfer.compiler.pipeline import ANF_PASSES, CENTRING, GRAPH_PASSES, Pass, Stages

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
HIERARCHY = """
data rows : { time: real; is_censored: bool }[]
let z = [| for row in rows -> sample (Gaussian(0.0, 1.0)) |]
let tau = sample (Gamma(2.0, rate = 1.0))
for i in 0 .. Array.length rows - 1 do
    let time = max (tau * z.[i]) -3.0 + 2.0 * sample (Laplace(0.0, 1.0))
    if rows.[i].is_censored then observe (time > rows.[i].time) else observe (time = rows.[i].time)
tau
"""


def stages(text):
    return Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun")))


def each_pass(lists):
    return [
        pytest.param(passes[:end], id=f"{engine}, pass {end}, {passes[end - 1].name}")
        for engine, passes in lists.items()
        for end in range(1, len(passes) + 1)
    ]


@pytest.fixture(scope="module")
def models():
    return [stages(LEAGUE), stages(HIERARCHY)]


@pytest.mark.parametrize("passes", each_pass(GRAPH_PASSES))
def test_a_pass_leaves_a_sound_graph(models, passes):
    for model in models:
        check_graph(model.graph_after(passes))


@pytest.mark.parametrize("passes", each_pass(ANF_PASSES))
def test_a_pass_leaves_sound_anf(models, passes):
    for model in models:
        anf_check.check(model.anf_after(passes))


def test_lists_that_start_alike_share_that_work(monkeypatch):
    runs = []
    first, second, third = (Pass(name, lambda graph, name=name: runs.append(name) or graph) for name in "abc")
    monkeypatch.setitem(GRAPH_PASSES, "one", (first, second))
    monkeypatch.setitem(GRAPH_PASSES, "other", (first, third, second))
    model = stages(LEAGUE)
    for engine in ("one", "other", "one"):
        model.graph_for(engine)
    assert runs == ["a", "b", "c", "b"]


def test_a_list_without_centring_keeps_the_product():
    def variance_of_z(graph):
        (draw,) = (node for node in walk(graph.body) if isinstance(node, Factor) and node.detail[:1] == ("Gaussian",))
        return draw.inputs[-1]

    model = stages(HIERARCHY)
    centred = model.graph_for("ep")
    assert variance_of_z(centred) in centred.random
    assert variance_of_z(model.graph_after(tuple(p for p in GRAPH_PASSES["ep"] if p is not CENTRING))) == imp.ONE


def test_the_passes_fuse_comparisons_and_drop_what_is_unused():
    check_imp(stages(LEAGUE).imp)
    graph = stages(LEAGUE).graph_for("ep")
    factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
    assert [f.detail for f in factors if f.kind == "within"] == [("<", "<="), ("<", "<=")]
    assert sum(f.kind == "observe" for f in factors) == 2
    assert not any(f.kind == "exp" for f in factors)


def test_only_what_depends_on_a_draw_is_random():
    graph = stages(LEAGUE).graph_for("ep")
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
    graph = stages("let x0 = 0.0\n" + "".join(steps) + "x2500").graph_for("ep")
    assert sum(isinstance(node, Factor) and node.kind == "observe" for node in walk(graph.body)) == 2500
