"""With `Options(files=False)`, no string is taken for a path."""

import runpy
from pathlib import Path

import pytest

import funfer
from funfer.cli import main

MODEL = """index G
data rows : { g: G; ys: real[] }[]
data chosen : G
data prior : { mean: real } option = None
let m = [| for g in G -> sample (Gaussian(0.0, 1.0)) |]
for r in rows do
    for y in r.ys do observe (y = sample (Gaussian(m.[r.g], 1.0)))
m.[chosen]"""
ROWS = [{"g": "t.json", "ys": [2.0]}]
NO_FILES = funfer.Options(files=False)


def test_every_call_refuses_a_string_whether_or_not_its_file_exists(save):
    save('[{"g": "t.json", "ys": [2.0]}]', "t.json")
    assert main(["build", save(MODEL, "m.fun")]) == 0
    model, module = funfer.load("m.fun"), runpy.run_path("m.py")
    earlier = model.infer(rows=ROWS, chosen="t.json", options=NO_FILES)
    assert earlier.value.mean == pytest.approx(1)
    earlier.save("state.npz")
    in_batches = funfer.Options(files=False, batch_rows=1)
    calls = [
        lambda rows: model.infer(rows=rows, chosen="t.json", options=NO_FILES),
        lambda rows: model.infer(rows=rows, chosen="t.json", options=in_batches),
        lambda rows: model.resume("state.npz", rows=rows, options=NO_FILES),
        lambda rows: module["infer"](rows=rows, chosen="t.json", options=NO_FILES),
        lambda rows: module["resume"]("state.npz", rows=rows, options=NO_FILES),
        earlier.update,
        earlier.update(ROWS).update,
        earlier.condition("value > 0.0").update,
        model.infer(rows=ROWS, chosen="t.json", options=in_batches).update,
    ]
    errors = set()
    for call in calls:
        for path in ("t.json", "absent.json"):
            with pytest.raises(funfer.DataError, match="`rows` is a string") as caught:
                call(path)
            errors.add(str(caught.value))
    assert len(errors) == 1
    assert model.infer(rows=Path("t.json"), chosen="t.json", options=NO_FILES).value.mean == pytest.approx(1)
    with pytest.raises(funfer.DataError, match="`prior` is a string"):
        model.infer(rows=ROWS, chosen="t.json", prior="t.json", options=NO_FILES)


def test_a_string_inside_a_value_is_never_a_path(read, save):
    save("[1]", "t.json")
    for type, value in (("int[][]", ["t.json"]), ("{ a: int[] }", {"a": "t.json"}), ("int[][K]", {"a": "t.json"})):
        assert "holds `t.json`, where a list is needed" in read.error(type, value)


def test_the_option_is_a_truth_value():
    with pytest.raises(TypeError, match="files must be True or False"):
        funfer.Options(files="no")
