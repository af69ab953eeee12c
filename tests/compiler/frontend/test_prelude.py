"""The prelude's mechanism, and the syntax of items and slices. `tests/backends/test_arrays.py` has the numbers."""

import pytest

from funfer.compiler.frontend import prelude
from funfer.compiler.ir.anf_walk import walk

LEVELS = "type Level = Low | Mid | High\nlet by = [| for k in Level -> if k = Mid then 5.0 else 1.0 |]\n"
XS = "let xs = [| 10; 11; 12; 13 |]\n"


@pytest.mark.parametrize("name", prelude.names())
def test_each_function_has_a_type(compiled, name):
    compiled(f"let _ = {name}\n1")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (XS + "xs[1], xs[3] - xs.[0], Array.length xs[1 ..]", (11, 3, 3)),
        ("let m = [| [| 1; 2 |]; [| 3; 4 |] |]\nm[1][0], (Array.rev m)[0].[1]", (3, 4)),
        (XS + "xs.[1 .. 2], xs.[2 ..], xs.[.. 1], xs[1..1], xs[..0]", ([11, 12], [12, 13], [10, 11], [11], [10])),
        (XS + "xs.[-3 .. 1], xs.[2 .. 99], xs.[3 .. 1], xs.[4 ..], xs.[.. -1]", ([10, 11], [12, 13], [], [], [])),
        ("let f xs = List.length xs\nf [1], f [1; 2]", (1, 2)),
        ("match Some [1] with\n| Some[x] -> x\n| _ -> 0", 1),
        (LEVELS + "Array.argmax by = Mid, Array.argmin by = Low, Array.rev by", (True, True, [1.0, 5.0, 1.0])),
        (LEVELS + "Array.last by, (Array.indexed by).[High] = (High, 1.0)", (1.0, True)),
        ("let top xs = Array.max xs\ntop [| 1; 3 |], top [| 2.5; 0.5 |]", (3, 2.5)),
        ("let top = Array.max\n[| [| 1; 3 |]; [| 7 |] |] |> Array.map top", [3, 7]),
        ("let softmax x = x + 1\nsoftmax 2", 3),
        ("let Matrix = { solve = 4 }\nMatrix.solve", 4),
        ("type Matrix = Dense | Sparse\nMatrix.Dense = Sparse", False),
        ("type T = xs | i\nlet max a b = 0\nlet Array2 = 1\nArray.max (Array.rev [| 1; 3 |])", 3),
    ],
)
def test_value(run, text, value):
    assert run(text).value == value


def test_all_its_code_stands_at_the_call(compiled):
    program = compiled("data xs : int[]\nArray.groupBy (fun x -> x % 2) xs")
    assert {let.span.text for let in walk(*program.body.bindings)} <= {
        "Array.groupBy",
        "(fun x -> x % 2)",
        "fun x -> x % 2",
        "x % 2",
    }


def test_a_model_that_uses_none_of_it_does_not_read_it(compiled, monkeypatch):
    monkeypatch.delattr(prelude, "_sources")
    compiled("data xs : real[]\nArray.sum (Array.map exp xs)")


@pytest.mark.parametrize(
    ("text", "marked", "words"),
    [
        ("Array.sortby fst [| 1, 2 |]", "Array.sortby", "`sortBy`"),
        ("Array.mean [| 1 |]", "Array.mean", "`average`"),
        ("Array.maxBy fst [| 1, 2 |]", "Array.maxBy", "Array.argmax"),
        ("Array.xyz [| 1 |]", "Array.xyz", "`pairwise`, `rev`"),
        ("Matrix.choleski 1", "Matrix.choleski", "`cholesky`"),
        ("logsumexp [| 1.0 |]", "logsumexp", "`logSumExp`"),
        ("Array.average 3.0", "3.0", "`Array.average` takes"),
        ("Array.filter (fun x -> x + 1) [| 1 |]", "x + 1", "bool"),
        ("Array._where [| true |]", "Array._where", "there is no"),
        ("_at [| 1 |] 0", "_at", "not defined"),
        ("Array.sortBy (fun x -> [| x |]) [| 1 |]", "Array.sortBy", "cannot be sorted"),
        ("index K\ndata ks : K[]\nArray.sortBy (fun k -> k) ks", "Array.sortBy", "no order"),
        ("let f xs = List.length xs\nf[1]", "f", "needs a space"),
        ("let f xs = List.length xs\nf[1; 2]", ";", "needs a space"),
        (XS + "xs.[0.5 ..]", "0.5", "ends of a slice"),
        (LEVELS + "by.[0 .. 1]", "by", "a slice takes"),
    ],
)
def test_mistake(refused, text, marked, words):
    error = refused(text)
    assert error.span.source.name == "m.fun"
    assert error.span.text == marked
    assert words in str(error)
