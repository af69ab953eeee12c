"""Known values that are the same in every repeat of a loop, which the binder computes once."""

import numpy as np
import pytest

import funfer
from funfer.compiler import frontend
from funfer.compiler.analysis.loop_invariants import loop_invariants
from funfer.compiler.pipeline import Stages

INPUTS = "data xs : real[]\ndata ys : real[]\n"
XS, YS = np.array([1.0, 2.0, 4.0]), np.array([0.5, -1.0, 3.0, 7.0])


def value(expression, xs=XS, ys=YS):
    return funfer.compile(f"{INPUTS}let answer = {expression}\nanswer", engine="ep").infer(xs=xs, ys=ys)["answer"].mean


def invariant_count(expression):
    graph = Stages(frontend.to_anf(frontend.source_from_text(INPUTS + expression, "m.fun"))).graph_for("ep")
    return sum(map(len, loop_invariants(graph).values()))


@pytest.mark.parametrize(
    ("expression", "invariants", "expected"),
    [
        ("[| for x in xs -> x - Array.sum ys |]", 1, XS - YS.sum()),
        ("[| for x in xs -> Array.sum [| for y in ys -> x * y |] |]", 0, XS * YS.sum()),
        # The squares lie among what each repeat allocates and frees.
        (
            "[| for x in xs -> Array.sum [| for y in ys -> x * y |] + [| for y in ys -> y * y |].[int x - 1] |]",
            1,
            XS * YS.sum() + (YS**2)[[0, 1, 3]],
        ),
        # The same in the inner loop, but not in the outer.
        (
            "[| for x in xs -> Array.sum [| for y in ys -> y * Array.sum [| for z in ys -> x + z |] |] |]",
            2,
            YS.sum() * (4 * XS + YS.sum()),
        ),
        ("[| for x in xs -> if x > 1.5 then Array.sum ys else 0.0 |]", 1, np.where(XS > 1.5, YS.sum(), 0)),
    ],
)
def test_values(expression, invariants, expected):
    assert invariant_count(expression) == invariants
    assert value(expression) == pytest.approx(expected)


def test_only_a_run_that_reaches_an_invariant_has_its_error():
    expression = "[| for x in xs -> if x > 5.0 then dot ys [| 1.0; 2.0 |] else x |]"
    assert value(expression).tolist() == XS.tolist()
    assert value(expression, xs=[]).tolist() == []
    with pytest.raises(funfer.FunferError, match="length"):
        value(expression, xs=[1.0, 6.0])
