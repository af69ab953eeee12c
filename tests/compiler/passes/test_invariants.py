"""Each pass leaves a well-formed program, and makes the rewrite that it is for."""

import pytest

from funfer.compiler import frontend
from funfer.compiler.analysis import anf_check
from funfer.compiler.analysis.graph_check import check_graph, check_imp
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, walk
from funfer.compiler.pipeline import ANF_PASSES, CENTRING, GRAPH_PASSES, Stages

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
