"""Asking for some results only, and what a posterior says of itself."""

import json
import runpy

import pytest

import funfer
from funfer import Options
from funfer.cli import main

# `a` and `b` come from one place in the text, and only `b` is observed.
TWINS = """data ys : real[]
let unknown () = sample (Gaussian(0.0, 1.0))
let a = unknown ()
let b = unknown ()
for y in ys do observe (y = sample (Gaussian(b, 1.0)))
{ a = a; b = b; both = { sum = a + b; gap = a - b }; rows = [| for y in ys -> y + b |] }
"""
COINS = "let a = sample (Bernoulli(0.5))\nlet b = sample (Bernoulli(0.5))\nobserve (a || b)\na, b"


@pytest.mark.parametrize("engine", ["exact", "ep", "vmp", "importance", "mh", "reference"])
def test_what_is_left_out_is_still_observed(engine):
    posterior = funfer.compile(COINS, engine=engine).infer(options=Options(results=["b"]))
    assert list(posterior) == list(posterior.sample(3)) == ["b"]
    assert posterior.b.mean == pytest.approx(2 / 3, abs=0.02)


def test_a_result_that_is_left_out_cannot_stop_the_run():
    model = funfer.compile("let x = sample (Gaussian(1.0, 1.0))\nlet y = sample (Cauchy(0.0, 1.0))\nx, floor (x + y)")
    posterior = model.infer(options=Options(results="x", engine="ep"))
    assert (posterior.x.mean, posterior.x.sd) == pytest.approx((1, 1))


def test_a_record_names_its_parts_and_questions_see_every_result():
    options = Options(results=["both"], prob=["a > 0.0"])
    posterior = funfer.compile(TWINS).infer(ys=[2.0], options=options)
    assert list(posterior) == ["both.sum", "both.gap", "a > 0.0"]
    assert posterior.prob("b > 1.0") == pytest.approx(0.5)


def test_updates_batches_and_saved_posteriors(tmp_path):
    model, only_b = funfer.compile(TWINS), Options(results=["b"])
    first = model.infer(ys=[2.0], options=only_b)
    first.save(tmp_path / "saved")
    batched = model.infer(ys=[2.0, 4.0], options=Options(results=["b"], batch_rows=1))
    for posterior in first.update(ys=[4.0]), batched, model.resume(tmp_path / "saved", ys=[4.0], options=only_b):
        assert list(posterior) == list(posterior.sample(3)) == ["b"]
        assert posterior.b.mean == pytest.approx(2)
    whole = model.resume(tmp_path / "saved", ys=[4.0])
    assert (whole.a.mean, whole.b.mean) == pytest.approx((0, 2))


def test_an_unknown_name():
    with pytest.raises(funfer.CompileError, match=r"no result `row`\n.*`rows`"):
        funfer.compile(TWINS).infer(ys=[], options=Options(results=["row"]))


def test_the_command_and_a_generated_module_give_the_same_json(tmp_path, capsys):
    model, module = tmp_path / "m.fun", tmp_path / "m.py"
    model.write_text(TWINS)
    assert main(["run", str(model), "--set", "ys=[2]", "--result", "b", "--result", "a", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert list(printed["marginals"]) == ["a", "b"]
    assert main(["build", str(model), "-o", str(module)]) == 0
    posterior = runpy.run_path(str(module))["infer"](ys=[2.0], options=Options(results=["a", "b"]))
    assert json.loads(posterior.to_json()) | {"seconds": None} == printed | {"seconds": None}


def test_a_result_hides_a_new_method():
    posterior = funfer.compile("let to_json = sample (Bernoulli(0.25))\nto_json").infer()
    assert posterior.to_json.mean == 0.25
    assert json.loads(funfer.to_json(posterior))["marginals"]["to_json"]["mean"] == 0.25


def test_a_result_hides_the_accuracy(tmp_path):
    model, module = tmp_path / "m.fun", tmp_path / "m.py"
    model.write_text("let accuracy = sample (Bernoulli(0.25))\naccuracy")
    assert main(["build", str(model), "-o", str(module)]) == 0
    assert "accuracy: _funfer.Marginal" in module.read_text()
    posterior = runpy.run_path(str(module))["infer"]()
    assert (posterior.accuracy.mean, funfer.accuracy(posterior)) == (0.25, "exact")


def test_an_approximation_is_unchecked_until_something_speaks_against_it():
    model = funfer.compile(TWINS.replace("observe (y = ", "observe (y < "), engine="ep")
    converged = model.infer(ys=[1.0, 2.0], options=Options(gaussians="factorised"))
    assert (converged.accuracy, converged.warnings) == ("unchecked", ())
    assert "accuracy unchecked" in repr(converged).splitlines()[-1]
    with pytest.warns(funfer.ConvergenceWarning):
        stopped = model.infer(ys=[1.0, 2.0], options=Options(max_sweeps=1))
    assert json.loads(stopped.to_json())["accuracy"] == stopped.accuracy == "rough"
    assert "did not converge" in stopped.accuracy_note
