"""The shapes, boxes and edges in the drawing of a factor graph."""

from funfer.compiler import frontend
from funfer.compiler.drawing.figure import sketch
from funfer.compiler.passes.prune import prune
from funfer.compiler.pipeline import Stages, to_graph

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


def figure(text):
    return sketch(prune(to_graph(Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun"))).imp)))


def outline(figure, box):
    return box.kind, box.label, [figure.shapes[n].label for n in box.shapes], [outline(figure, b) for b in box.boxes]


def test_plates_and_gates_hold_their_factors():
    drawn = figure(SEEDS)
    rows = ("plate", "s in seeds", ["s.height", "Gaussian(level[s.bed] + 1, sd = 2)"], [])
    otherwise = ("case", "else", ["v₁", "Gamma(2, scale = 3)", "observe v₁ > 1"], [])
    assert outline(drawn, drawn.root)[2:] == (
        ["differ", "Bernoulli(0.4)"],
        [
            ("plate", "b in Bed", ["level[b]", "Gaussian(0, sd = 2)"], []),
            ("gate", "", [], [("case", "if differ", [], [rows]), otherwise]),
        ],
    )
    roles = {shape.label: shape.role for shape in drawn.shapes}
    assert (roles["differ"], roles["level[b]"], roles["s.height"]) == ("result", "result", "observed")
    assert [drawn.shapes[n].label for n in drawn.root.boxes[1].selectors] == ["differ"]
    edges = {(drawn.shapes[a].label, drawn.shapes[b].label) for a, b in drawn.edges}
    assert {("level[b]", rows[2][1]), (rows[2][1], "s.height")} <= edges


def test_a_chain_is_one_step_with_arrows_to_its_state():
    step = "fun x i -> sample (Gaussian(x, 1.0))"
    drawn = figure(f"let walk = Array.scan ({step}) (sample (Gaussian(0.0, 1.0))) [| 1; 2 |]\nwalk")
    steps = [(drawn.shapes[a].label, drawn.shapes[b].label, kind) for a, b, kind in drawn.steps]
    assert steps == [("walk[0]", "walk[i]", "first"), ("walk[i + 1]", "walk[i]", "next")]


def test_shared_arithmetic_does_not_make_labels_explode():
    text = "let twice (x: real) = x * x + x\nsample (Gaussian(0.0, 1.0))" + " |> twice" * 60
    assert max(len(shape.label) for shape in figure(text).shapes) < 200
