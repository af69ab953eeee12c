from dataclasses import replace

import pytest

from funfer.compiler.analysis.anf_check import MalformedProgram, check
from funfer.compiler.ir import anf
from funfer.compiler.ir.types import BOOL, INT, REAL, Array, Dist

ONE, HALF, TRUE = anf.Const(1, INT), anf.Const(0.5, REAL), anf.Const(True, BOOL)
X = anf.Var("x", INT)


@pytest.mark.parametrize(
    ("expression", "type", "says"),
    [
        (anf.Primitive("+", (ONE, HALF)), INT, "`real` stands where `int`"),
        (anf.Primitive("+", (TRUE, TRUE)), BOOL, "needs numbers"),
        (anf.Primitive("abs", (X,)), INT, "outside its scope"),
        (anf.Primitive("abs", (anf.Const(1, REAL),)), REAL, "not of its type"),
        (anf.If(TRUE, anf.Block((), ONE), anf.Block((), HALF)), INT, "`real` stands where `int`"),
        (anf.Distribution("Bernoulli", ("rate",), (HALF,)), Dist(BOOL), "wrong parameters"),
        (anf.For(ONE, X, anf.Block((), X)), Array(REAL), r"`int\[\]` stands where `real\[\]`"),
        (anf.Fold(ONE, X, X, ONE, anf.Block((), X), False), INT, "bound twice"),
        (anf.Project(ONE, 0), INT, "no component"),
        (anf.General("force", (ONE,)), INT, "no such use"),
    ],
)
def test_a_malformed_binding_is_found(compiled, expression, type, says):
    program = compiled("1")
    let = anf.Let(anf.Var("y", type), expression, program.results[0].span)
    with pytest.raises(MalformedProgram, match=says):
        check(replace(program, body=anf.Block((let,), ONE)))


def test_a_result_must_be_a_leaf(compiled):
    program = compiled("1, 2")
    with pytest.raises(MalformedProgram, match="no leaf"):
        check(replace(program, results=(replace(program.results[0], path=()),)))
