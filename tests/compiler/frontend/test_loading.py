"""`#load`: definitions from other files, and errors that point into them."""

import runpy

import pytest

import funfer
from funfer.building.files import modules_of
from funfer.cli import main

MODEL = """// A level.
#load "lib/priors.fun"
data ys : real[]
let level = vague ()
for y in ys do observe (y = sample (Gaussian(level, noise)))
level"""
FILES = {
    "m.fun": MODEL,
    "lib/priors.fun": '#load "numbers.fun"\n#load "../lib/numbers.fun"\nlet vague () = sample (Gaussian(0.0, wide))\n',
    "lib/numbers.fun": "let wide = 4.0\nlet noise = 1.0\nlet _ = sample (Bernoulli(0.5))",
}


@pytest.fixture
def written(tmp_path):
    def write(changes=None):
        for name, text in (FILES | (changes or {})).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path / "m.fun"

    return write


def test_definitions_come_from_files_beside_the_one_that_loads_them(written):
    assert funfer.load(written()).infer(ys=[1.0]).level.mean == pytest.approx(0.8)


def test_a_file_is_loaded_once(written):
    model = written({"lib/numbers.fun": "let wide = 4.0\nlet noise = 1.0\nobserve (sample (Bernoulli(0.5)))"})
    assert funfer.load(model).infer(ys=[]).log_evidence == pytest.approx(-0.69314718)


def test_a_change_in_a_loaded_file_is_seen(written):
    funfer.load(written()).infer(ys=[1.0])
    model = written({"lib/numbers.fun": "let wide = 1.0\nlet noise = 1.0"})
    assert funfer.load(model).infer(ys=[1.0]).level.mean == pytest.approx(0.5)


def test_a_saved_posterior_depends_on_every_file(written, tmp_path):
    funfer.load(written()).infer(ys=[1.0]).save(tmp_path / "p.npz")
    assert funfer.load(written()).resume(tmp_path / "p.npz", ys=[1.0]).level.mean == pytest.approx(8 / 9)
    changed = funfer.load(written({"lib/numbers.fun": FILES["lib/numbers.fun"].replace("1.0", "2.0")}))
    with pytest.raises(funfer.DataError, match="another model"):
        changed.resume(tmp_path / "p.npz", ys=[1.0])


def test_a_module_needs_none_of_the_files(written, tmp_path):
    assert main(["build", str(written()), "-o", str(tmp_path / "m.py")]) == 0
    for name in FILES:
        (tmp_path / name).unlink()
    infer = runpy.run_path(str(tmp_path / "m.py"))["infer"]
    posterior = infer(ys=[1.0], options=funfer.Options(prob=["level > 0.8"]))
    assert posterior["level > 0.8"].mean == pytest.approx(0.5)


def test_a_build_makes_no_module_of_a_loaded_file(written, tmp_path):
    model = written()
    assert [found for found, _ in modules_of(list(tmp_path.rglob("*.fun")))] == [model]
    assert main(["build", *map(str, tmp_path.rglob("*.fun"))]) == 0
    assert list(tmp_path.rglob("*.py")) == [tmp_path / "m.py"]


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"lib/numbers.fun": "let wide = 4.0\n\nlet noise = widd"}, r"lib.numbers\.fun:3:13: .*`widd`"),
        ({"lib/numbers.fun": "let wide = 4.0\nlet noise = 1.0 +\n"}, r"lib.numbers\.fun:2:"),
        ({"lib/numbers.fun": "let wide = (4.0"}, r"lib.numbers\.fun:1:12: .*never closed"),
        ({"lib/numbers.fun": "(* wide"}, r"lib.numbers\.fun:1:1: .*never closed"),
        ({"lib/numbers.fun": "  let wide = 4.0"}, r"lib.numbers\.fun:1:3: .*left margin"),
        ({"lib/numbers.fun": "let wide = 4.0\nlet noise = 1.0\nwide"}, r"lib.numbers\.fun:3:1: .*not used"),
        ({"lib/numbers.fun": '#load "priors.fun"'}, r"numbers\.fun:1:1: .*cycle: .*priors\.fun, .*numbers\.fun, "),
        ({"lib/priors.fun": FILES["lib/priors.fun"] + "let x = y"}, r"lib.priors\.fun:4:9: "),
        ({"m.fun": MODEL.replace("vague", "vage")}, r"m\.fun:4:13: .*`vage`"),
        ({"m.fun": '#load "absent.fun"\n1'}, r"m\.fun:1:1: .*no file .*absent\.fun"),
        ({"m.fun": '#load "rows.csv"\n1'}, r"takes a `\.fun` file"),
        ({"m.fun": "#load priors\n1"}, "name in quotes"),
        ({"m.fun": 'let f x =\n    #load "lib/numbers.fun"\n    x\nf 1'}, r"m\.fun:2:5: .*top level"),
        ({"m.fun": '#load "lib/numbers.fun"'}, "without a result"),
    ],
)
def test_an_error_points_into_the_file_at_fault(written, changes, says):
    with pytest.raises(funfer.CompileError, match=says):
        funfer.load(written(changes))


def test_a_load_in_a_comment_is_no_load(written):
    assert (
        funfer.load(written({"m.fun": '(*\n#load "absent.fun"\n*)\n// #load "absent.fun"\n2'})).infer().value.mean == 2
    )


def test_text_loads_no_files(written, monkeypatch):
    monkeypatch.chdir(written().parent)
    with pytest.raises(funfer.CompileError, match=r"<model>:2:1: .*read from a file"):
        funfer.compile(MODEL)
