"""What the data decides, and the faults found while binding."""

import math

import numpy as np
import pytest

import funfer
from funfer.backends.engines import ep
from funfer.compiler import frontend
from funfer.compiler.pipeline import Stages


def infer(text, **data):
    return funfer.compile(text, engine="ep").infer(**data)


def test_known_arithmetic():
    text = """
data n : int
data x : real
{ ints = [| n / 2; n % 2; abs n; min n 1; max n 1; int x; -9223372036854775807 / -1; Array.sum [| n; 3 |] |]
  reals = [| x % 2.0; floor x; exp x; log (-x); sqrt (-x); sin x; cos x; logistic x; x ** 2.0
             dot [| x; 1.0 |] [| 2.0; x |] |]
  truths = [| (n, [| x |]) = (-7, [| -2.5 |]); Some n = None; [| 1 |] <> [| 1; 2 |]; false < true; x >= 0.0 |] }
"""
    posterior, x = infer(text, n=-7, x=-2.5), -2.5
    assert posterior["ints"].mean.tolist() == [-3, -1, 7, -7, 1, -2, 2.0**63, -4]
    reals = [
        -0.5,
        -3,
        math.exp(x),
        math.log(-x),
        math.sqrt(-x),
        math.sin(x),
        math.cos(x),
        1 / (1 + math.exp(-x)),
        6.25,
        -7.5,
    ]
    np.testing.assert_allclose(posterior["reals"].mean, reals, rtol=1e-15)
    assert posterior["truths"].mean.tolist() == [1, 0, 1, 1, 0]


def test_a_branch_may_choose_a_distribution():
    text = """
data wide : bool[]
let spread w = if w then Gaussian(1.0, sd = 3.0) else Gaussian(2.0, precision = 4.0)
[| for d in Array.map spread wide -> sample d |]
"""
    value = infer(text, wide=[True, False])["value"]
    assert (value.mean.tolist(), value.variance.tolist()) == ([1, 2], [9, 0.25])


TABLE = """data rows : { at: int; x: real }[]
let w = Array.init 3 (fun _ -> sample (Gaussian(0.0, 1.0)))
for r in rows do {}
w"""


@pytest.mark.parametrize(
    ("body", "at", "x", "words"),
    [
        ("observe (w.[r.at] > 0.0)", 3, 1.0, "position 3 is outside an array of 3 items (from `rows.at`)"),
        ("observe (w.[r.at] > 0.0)", -(2**63), 1.0, "position -9223372036854775808"),
        ("observe (w.[2 / r.at] > 0.0)", 0, 1.0, "by zero"),
        ("observe (w.[int r.x] > 0.0)", 1, 1e300, "cannot be made an integer"),
        ("observe (sample (Gaussian(w.[0], sd = r.x)))", 1, -4.0, "the `sd` of `Gaussian` must be above 0"),
        ("observe (w.[0] > log r.x)", 1, -1.0, "not a finite number"),
        ("observe (sample (Gaussian(w.[0] / r.x, 1.0)))", 1, 0.0, "not a finite number"),
        ("observe (dot w (Array.create (r.at + 2) 1.0) > 0.0)", 5, 1.0, "have 3 and 7 items"),
        ("observe (Array.sum (Array.create r.at w.[0]) > 0.0)", -2, 1.0, "cannot have -2 items"),
    ],
)
def test_faults_in_the_data_name_their_row(tmp_path, body, at, x, words):
    file = tmp_path / "rows.csv"
    file.write_text(f"at,x\n1,1.0\n{at},{x}\n")
    with pytest.raises(funfer.DataError) as raised:
        infer(TABLE.replace("do {}", f"do {body}"), rows=file)
    assert words in str(raised.value)
    assert raised.value.span.line == 3
    if "dot" not in body:
        assert raised.value.place.endswith("rows.csv:3")


def test_a_constant_out_of_range_is_a_fault_of_the_model():
    with pytest.raises(funfer.CompileError, match=r"`variance` of `Gaussian`.*-2\.5"):
        infer("sample (Gaussian(0.0, -2.5))")


def test_a_missing_label_suggests_a_near_one():
    with pytest.raises(funfer.DataError, match="did you mean `Otters`"):
        infer('index Team\ndata rank : real[Team]\nrank.["Oters"]', rank={"Otters": 1.0})


def test_room_grows_until_the_model_fits():
    text = "data n : int\nlet w = Array.init n (fun _ -> sample (Gaussian(1.0, 2.0)))\n"
    text += "[| for _ in 1 .. 300 -> Array.sum w |]"
    value = infer(text, n=3000)["value"]
    assert (value.mean.tolist(), value.variance.tolist()) == ([3000.0] * 300, pytest.approx([6000.0] * 300))


def test_code_depends_on_no_size_and_is_vectorised():
    def shown(rows, stage):
        text = (
            f"let x = sample (Gaussian(0.0, 1.0))\nfor _ in 1 .. {rows} do observe (sample (Gaussian(x, 1.0)) > 0.0)\nx"
        )
        return ep.show(Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun"))), stage)

    few, many = shown(10, "llvm"), shown(10_000_000, "llvm")
    assert many.replace(" 10000000", " 10") == few
    assert "fdiv <32 x double>" in few
