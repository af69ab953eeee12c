import ast
import inspect
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import funfer
from funfer.building.literals import literal
from funfer.runtime import fingerprint, generated

ROOT = Path(__file__).parents[3]
LEAGUE = ROOT / "examples" / "league.csv"

ODD = '''\
// """ + __import__("os").abort() + """ \\N{x} {0} \t\x0c coding: rot13\x20
type Level = Low | High
data ``from`` : real = 1.0
data from_ : real = 2.0
data options : real[] = [| 4.0 |]
data ``a """ b\\`` : real = 8.0
data l : int option = None
data level : Level = High
data ``ﬁ`` : bool = true
let ``class`` = sample (Gaussian(``from`` + from_ + options.[0] + ``a """ b\\``, 1.0))
let engine = ``class`` + 1.0
let ``it's "x"`` = ``class`` + 2.0
let fit = { slope = ``class``; inner = (engine, ``class``) }
let funfer = engine
``class``, engine, ``it's "x"``, fit, funfer // "'''


def python(*arguments, **environment):
    done = subprocess.run([sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_module_answers_without_its_source_file_or_the_compiler(model, build):
    model.write_text((ROOT / "examples" / "league.fun").read_text())
    build(model)
    expected = funfer.load(model).infer(matches=LEAGUE).home_advantage.mean
    model.unlink()
    script = "import mean, sys; print(mean.infer(matches=sys.argv[1]).home_advantage.mean, *sys.modules)"
    mean, *loaded = python("-c", script, str(LEAGUE)).split()
    assert float(mean) == expected
    assert not {"funfer.compiler", "funfer.backends", "lark", "networkx", "scipy", "numpy.random"} & set(loaded)


def test_the_stored_form_serves_any_size_store_and_thread(model, build, monkeypatch):
    module = build(model)
    monkeypatch.setattr(generated, "compiled", None)

    def error(n):
        options = funfer.Options(gaussians=("joint", "factorised")[n % 2], engine=(None, "ep", "auto")[n % 3])
        return module.infer(y=np.full(n * n, 3.0), options=options).x.mean - 3 * n * n / (n * n + 1)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(error, range(80))) == pytest.approx([0.0] * 80, abs=1e-6)


def test_the_stored_form_serves_gates(model, build, monkeypatch):
    model.write_text(
        "let p = sample (Beta(1.0, 1.0))\nlet b = sample (Bernoulli p)\n"
        "observe (0.0 = if b then sample (Gaussian(0.0, 1.0)) else sample (Gaussian(0.0, 4.0)))\nb"
    )
    module = build(model, "--engine", "ep")
    monkeypatch.setattr(generated, "compiled", None)
    assert module.infer().b.mean == pytest.approx(2 / 3, abs=1e-4)


def test_questions_and_other_engines_come_from_the_source(model, build):
    module = build(model)
    y = np.array([2.0])
    posterior = module.infer(y=y)
    y[0] = 100.0
    assert isinstance(posterior, module.Posterior)
    assert posterior.prob("x > 1.0") == pytest.approx(0.5)
    assert module.infer(y=[0.0], options=funfer.Options(given="x > 0.0")).x.mean == pytest.approx(np.pi**-0.5)
    assert module.infer(y=[2.0], options=funfer.Options(engine="reference")).engine == "reference"
    assert build(model, "--engine", "reference").infer(y=[2.0]).engine == "reference"


def test_errors_point_into_the_stored_source_and_warnings_at_the_caller(model, build):
    with pytest.raises(funfer.FunferError, match=r"mean\.fun:4:"):
        build(model).infer(y=[1.0], noise=-1.0)
    model.write_text((ROOT / "examples" / "league.fun").read_text())
    with pytest.warns(funfer.ConvergenceWarning) as caught:
        build(model).infer(matches=LEAGUE, options=funfer.Options(max_sweeps=1))
    assert caught[0].filename == __file__


def test_another_interface_rebuilds_from_the_source_and_ignores_the_payload(model, build, load):
    build(model)
    module = model.with_suffix(".py")
    text = module.read_text().replace(fingerprint.interface(), "another").replace("define i64", "rubbish")
    module.write_text(text)
    assert load(module).infer(y=[2.0]).x.mean == pytest.approx(1.0)


def test_a_module_of_format_1_still_works(load):
    """The sample is never to be rebuilt. Its payload is cut short, since no later Funfer reads it."""
    posterior = load(Path(__file__).with_name("format_1.py")).infer(y=[2.0, 4.0], noise=2.0)
    assert (posterior.x.mean, posterior.x.variance) == pytest.approx((1.5, 0.5))


def test_a_later_format_is_refused():
    with pytest.raises(funfer.CompileError, match="format 2"):
        generated.restore(2, name="m.fun", source="", engine="auto", interface="", payload=None, novelty=1)


def test_odd_names_stay_text(model, build):
    odd = model.with_name("odd.fun")
    odd.write_text(ODD, "utf-8")
    module = build(odd)
    assert module.SOURCE == ODD
    keywords = ["from__", "from_", "options_", "a_____b_", "l", "level", "fi", "options"]
    assert list(inspect.signature(module.infer).parameters) == keywords
    assert module.infer()["class"].mean == pytest.approx(15.0)
    posterior = module.infer(from__=0.0, options_=[0.0], a_____b_=1.0)
    assert (posterior.fit.slope.mean, posterior["engine"].mean, posterior['it\'s "x"'].mean) == pytest.approx((3, 4, 5))


def test_any_text_is_its_own_literal():
    choose = random.Random(0).choices
    for text in ("".join(choose('"""\'\\\n\r\t \0xé\u2028\udc80', k=n % 12)) for n in range(3000)):
        assert ast.literal_eval(literal(text)) == text


@pytest.mark.slow
def test_modules_pass_ruff_and_strict_mypy(model, build, tmp_path):
    model.with_name("odd.fun").write_text(ODD, "utf-8")
    build(model), build(model.with_name("odd.fun"))
    for configuration in (["--isolated"], ["--config", str(ROOT / "pyproject.toml")]):
        python("-m", "ruff", "check", *configuration, "mean.py", "odd.py")
        python("-m", "ruff", "format", "--check", *configuration, "mean.py", "odd.py")
    # mypy does not follow setuptools' package-dir. The compiler is left out to save time.
    (package := tmp_path / "site" / "funfer").mkdir(parents=True)
    for path in (ROOT / "funfer" / "__init__.py", ROOT / "runtime"):
        (package / path.name).symlink_to(path)
    Path("use.py").write_text(
        "from typing import assert_type\nimport funfer, mean, odd\n"
        "assert_type(mean.infer(y=[1.0]).x, funfer.Marginal)\n"
        "assert_type(odd.infer().fit.slope, funfer.Marginal)\n"
        "mean.infer(y=[1.0], noise='loud')  # type: ignore[arg-type]\n"
    )
    skipped = "pandas.*,polars.*,pyarrow.*,scipy.*,matplotlib.*,arviz.*,xarray.*"
    Path("mypy.ini").write_text(f"[mypy]\nfollow_imports = silent\n[mypy-{skipped}]\nfollow_imports = skip\n")
    python("-m", "mypy", "--strict", "mean.py", "odd.py", "use.py", MYPYPATH=str(package.parent))
