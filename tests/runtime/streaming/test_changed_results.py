"""A saved posterior belongs to the model's draws and observations, so its results may change."""

import json
from pathlib import Path

import numpy as np
import pytest

import funfer

FORMAT_1 = Path(__file__).parent / "format_1"
ROWS = [{"shop": "abc"[i % 3], "x": float(np.cos(i)), "y": float(i % 3 + np.sin(i))} for i in range(30)]
MODEL = """index Shop
data rows : { shop: Shop; x: real; y: real }[]
let noise sd = sample (Gaussian(0.5, sd = sd))
BEFORE
let level, a, b = noise 3.0, noise 1.0, noise 2.0
let slope = a + b
let own = [| for s in Shop -> noise 1.0 |]
let effect = [| for s in Shop -> level + own.[s] |]
for r in rows do observe (r.y = sample (Gaussian(effect.[r.shop] + slope * r.x, 1.0)))
"""
SUMS = MODEL.replace("BEFORE", "") + "slope, effect"
PARTS = MODEL.replace("BEFORE", "let unused = noise 9.0") + "a, b, own, unused + level"
SCALED = """index Shop
data rows : { shop: Shop; x: real; y: real }[]
let tau = sample (HalfCauchy(1.0))
let z = [| for s in Shop -> sample (Gaussian(0.0, 1.0)) |]
let effect = [| for s in Shop -> tau * z.[s] |]
for r in rows do observe (r.y = sample (Gaussian(effect.[r.shop], 1.0)))
"""


@pytest.mark.parametrize(("first", "second"), [(SUMS, PARTS), (PARTS, SUMS)], ids=["to parts", "to sums"])
def test_other_results_make_other_variables_and_the_message_still_fits(first, second, compiled, alike, tmp_path):
    path, before, after = tmp_path / "s.npz", compiled(first), compiled(second)
    before.infer(rows=ROWS[:10]).save(path)
    alike(
        after.resume(path, rows=ROWS[10:20], options=funfer.Options(save=path)), after.infer(rows=ROWS[:20]), 1e-8, 1e-8
    )
    alike(before.resume(path, rows=ROWS[20:]), before.infer(rows=ROWS), 1e-8, 1e-8)
    alike(after.resume(path, rows=ROWS[20:], options=funfer.Options(batch_rows=4)), after.infer(rows=ROWS), 1e-8, 1e-8)


def test_names_may_change_and_a_table_of_questions_may_be_added(compiled, alike, tmp_path):
    compiled(SUMS).infer(rows=ROWS).save(tmp_path / "s.npz")
    asking = SUMS.replace("level", "mean").replace(
        "slope, effect", "data new : { x: real }[]\n[| for n in new -> slope * n.x |]"
    )
    new = [{"x": 2.0}]
    alike(compiled(asking).resume(tmp_path / "s.npz", new=new), compiled(asking).infer(rows=ROWS, new=new), 1e-8, 1e-8)


def test_a_resumed_fit_reports_only_the_results_that_are_asked_for(compiled, alike, tmp_path):
    """Without the other results, a and b would be only noise in their sum."""
    model = compiled(PARTS.replace("unused + level", "slope"))
    model.infer(rows=ROWS).save(tmp_path / "s.npz")
    options = funfer.Options(results=["slope"])
    alike(model.resume(tmp_path / "s.npz", options=options), model.infer(rows=ROWS, options=options), 1e-8, 1e-8)


def test_a_draw_that_is_held_in_another_way_is_refused(compiled, tmp_path):
    """Without z among the results, its variable is tau × z."""
    compiled(SCALED + "effect").infer(rows=ROWS).save(tmp_path / "s.npz")
    with pytest.raises(funfer.InferenceError, match="lacks some of the variables"):
        compiled(SCALED + "z").resume(tmp_path / "s.npz")


@pytest.mark.slow
def test_a_draw_stays_as_it_was_saved_when_it_is_no_longer_a_result(compiled, tmp_path):
    earlier = compiled(SCALED + "z, effect").infer(rows=ROWS[:20])
    earlier.save(tmp_path / "s.npz")
    found, expected = compiled(SCALED + "effect").resume(tmp_path / "s.npz", rows=ROWS[20:]), earlier.update(ROWS[20:])
    np.testing.assert_allclose((found.effect.mean, found.effect.sd), (expected.effect.mean, expected.effect.sd), 1e-3)


def test_a_condition_must_keep_its_meaning(compiled, tmp_path):
    text = MODEL.replace("BEFORE", "")
    compiled(text + "{ x = a }").infer(rows=ROWS).condition("x > 0.0").save(tmp_path / "s.npz")
    assert compiled(text + "{ x = a; y = b }").resume(tmp_path / "s.npz").x.mean > 0.0
    for results in ("{ x = b }", "{ y = a }"):
        with pytest.raises(funfer.DataError, match="another model"):
            compiled(text + results).resume(tmp_path / "s.npz")


def test_two_draws_are_not_one(compiled, tmp_path):
    compiled(SUMS).infer(rows=ROWS).save(tmp_path / "s.npz")
    with pytest.raises(funfer.DataError, match="another model"):
        compiled(SUMS.replace("level + own", "noise 3.0 + own")).resume(tmp_path / "s.npz")


@pytest.mark.parametrize("gaussians", ["joint", "sparse", "factorised"])
@pytest.mark.slow
def test_a_result_that_branches_is_not_counted_with_the_rows(gaussians, compiled):
    """The rows give x the precision 31."""
    model = compiled("""data ys : real[]
let x = sample (Gaussian(0.0, 1.0))
for y in ys do observe (y = sample (Gaussian(x, 1.0)))
let choice = if sample (Bernoulli(0.3)) then sample (Gaussian(x, 1.0)) else 0.0
x, choice, choice + x""")
    ys = [row["y"] for row in ROWS]
    posterior = model.infer(ys=ys[:10], options=funfer.Options(gaussians=gaussians)).update(ys[10:20]).update(ys[20:])
    assert (posterior.x.mean, posterior.x.variance) == pytest.approx((sum(ys) / 31, 1 / 31), rel=1e-4)
    assert posterior.choice.mean == pytest.approx(0.3 * sum(ys) / 31, rel=1e-3)


@pytest.mark.slow
def test_a_costly_result_comes_from_draws_in_a_saved_fit_too(compiled, tmp_path):
    model = compiled("""data counts : int[]
let rate = sample (Gamma(1.0, 1e8))
for n in counts do observe (n = sample (Poisson(rate)))
rate, sample (Poisson(rate))""")
    model.infer(counts=[40_000_000] * 2).save(tmp_path / "s.npz")
    for rows in (None, 1):
        posterior = model.resume(tmp_path / "s.npz", counts=[40_000_000] * 2, options=funfer.Options(batch_rows=rows))
        assert posterior.rate.variance == pytest.approx(1e7)
        assert posterior.value2.sd == pytest.approx(5e7**0.5, rel=0.05)


def test_the_results_of_format_1_may_change_once_it_is_migrated(alike, tmp_path):
    text, rows = (FORMAT_1 / "shops.fun").read_text(), json.loads((FORMAT_1 / "rows.json").read_text())
    funfer.compile(text).resume(FORMAT_1 / "ep.npz").save(tmp_path / "s.npz")
    changed = funfer.compile(text.rstrip() + ", sample (Gaussian(0.0, 1.0))", engine="ep")
    alike(changed.resume(tmp_path / "s.npz", rows=rows[20:]), changed.infer(rows=rows, noise=0.5), 1e-6, 1e-6)
