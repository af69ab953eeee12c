"""A saved posterior follows its model's meaning, not its layout."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import funfer

FORMAT_1 = Path(__file__).parent / "format_1"
MODEL = """index Shop
data rows : { shop: Shop; x: real; y: real }[]
let level = sample (Gaussian(0.0, 10.0))
let slope = sample (Gaussian(0.0, 10.0))
let effect = [| for s in Shop -> level + 0.5 * slope + sample (Gaussian(0.0, 1.0)) |]
for r in rows do
    let mean = effect.[r.shop] + slope * r.x
    observe (r.y = sample (Gaussian(mean, 1.0)))
level, slope, effect
"""
REFORMATTED = {
    "spaces": MODEL.replace("0.0, ", "0.0,   ").replace("    ", "  "),
    "line breaks": MODEL.replace(" = sample", " =\n        sample", 2).replace("; x:", "\n              x:"),
    "nested comments": MODEL.replace("let slope", "(* a (* nested *) remark *)\nlet slope"),
    "numbers": MODEL.replace("10.0", "1e1").replace("0.5", ".50"),
    "parentheses": MODEL.replace("sample (Gaussian(0.0, 10.0))", "(sample (Gaussian((0.0), 10.0)))").replace(
        "level + 0.5", "(level) + 0.5"
    ),
}
ROWS = [{"shop": "abc"[i % 3], "x": float(np.cos(i)), "y": float(i % 3 + np.sin(i))} for i in range(30)]


@pytest.fixture(scope="module")
def whole():
    return funfer.compile(MODEL).infer(rows=ROWS)


def saved(text, path, rows=ROWS[:10]):
    funfer.compile(text).infer(rows=rows).save(path)
    return path


@pytest.mark.parametrize("change", REFORMATTED)
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_reformatted_model_resumes(change, is_reversed, whole, alike, tmp_path):
    first, second = (REFORMATTED[change], MODEL) if is_reversed else (MODEL, REFORMATTED[change])
    alike(funfer.compile(second).resume(saved(first, tmp_path / "s.npz"), rows=ROWS[10:]), whole, 1e-8, 1e-8)


def test_it_goes_on_through_saves_batches_updates_and_questions(whole, alike, tmp_path):
    path = saved(MODEL, tmp_path / "s.npz")
    options = funfer.Options(save=path, batch_rows=4, tolerance=1e-9)
    funfer.compile(REFORMATTED["numbers"]).resume(path, rows=ROWS[10:20], options=options)
    last = funfer.compile(REFORMATTED["parentheses"]).resume(path, rows=ROWS[20:25]).update(ROWS[25:])
    alike(last, whole, 1e-6, 1e-6)
    assert last.prob("slope > 0.1") == pytest.approx(whole.prob("slope > 0.1"), abs=1e-6)


def test_an_error_names_the_line_of_the_new_text(tmp_path):
    text = MODEL.replace("(mean, 1.0)", "(mean, 2.0 + r.x)")
    model = funfer.compile("\n\n\n" + text.replace("10.0", "1e1"))
    with pytest.raises(funfer.DataError, match="<model>:11:"):
        model.resume(saved(text, tmp_path / "s.npz"), rows=[{"shop": "a", "x": -3.0, "y": 0.0}])


CHANGED = {
    "a number": (MODEL, MODEL.replace("0.5", "0.6")),
    "parentheses that matter": (MODEL, MODEL.replace("level + 0.5 * slope", "(level + 0.5) * slope")),
    "indentation that matters": [
        MODEL.replace("level, slope, effect", f"{indent}observe (1.0 = sample (Gaussian(level, 1.0)))\nlevel")
        for indent in ("", "    ")
    ],
    "code after a quoted comment mark": [
        MODEL.replace("(mean, 1.0)", f'(mean, if r.shop = "a\\"//" then {variance} else {variance})')
        for variance in (1.0, 2.0)
    ],
}


@pytest.mark.parametrize("change", CHANGED)
def test_a_changed_model_is_refused(change, tmp_path):
    before, after = CHANGED[change]
    path = saved(before, tmp_path / "s.npz", [*ROWS, {"shop": 'a"//', "x": 0.0, "y": 0.0}])
    with pytest.raises(funfer.DataError, match="another model"):
        funfer.compile(after).resume(path, rows=ROWS)


def test_a_file_without_its_text_can_be_reformatted_once_it_has_been_saved_again(alike, tmp_path):
    text, rows = (FORMAT_1 / "shops.fun").read_text(), json.loads((FORMAT_1 / "rows.json").read_text())
    spaced = funfer.compile(re.sub(", ", ",  ", text), engine="ep")
    with pytest.raises(funfer.DataError, match="first resume and save"):
        spaced.resume(FORMAT_1 / "ep.npz")
    funfer.compile(text).resume(FORMAT_1 / "ep.npz").save(tmp_path / "s.npz")
    alike(spaced.resume(tmp_path / "s.npz", rows=rows[20:]), spaced.infer(rows=rows, noise=0.5), 1e-6, 1e-6)
