"""A run that fails leaves its saved posterior as it was, so that repeating it counts its rows once."""

import errno
import os
import sys
import warnings
from pathlib import Path

import pytest

import funfer
from funfer.cli import main

MODEL = """data ys : real[]
let m = sample (Gaussian(0.0, 1.0))
for y in ys do observe (y = sample (Gaussian(m, 1.0)))
m"""
UPDATE = ["run", "m.fun", "--set", "ys=[2.0]", "--resume", "s.npz", "--save", "s.npz"]


@pytest.fixture(autouse=True)
def after_one_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.fun").write_text(MODEL)
    assert main(["run", "m.fun", "--set", "ys=[1.0]", "--save", "s.npz"]) == 0


def saved_mean():
    return funfer.load("m.fun").resume("s.npz").m.mean


@pytest.mark.parametrize("output", [["-o", "out.csv"], ["--plot", "out.svg"]])
def test_an_output_that_cannot_be_written(output, monkeypatch, capsys):
    replace = os.replace

    def on_a_full_disk(draft, path):
        if path.endswith(output[1]):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", on_a_full_disk)
        assert main([*UPDATE, *output]) == 1
    assert "`s.npz` is left as it was" in capsys.readouterr().err
    assert main([*UPDATE, *output]) == 0
    assert saved_mean() == pytest.approx(3.0 / 3)


def test_standard_output_is_closed(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert main(UPDATE) == 141
    assert saved_mean() == pytest.approx(1.0 / 2)


def test_a_warning_that_is_made_an_error():
    Path("m.fun").write_text(MODEL.replace("y = sample (Gaussian(m, 1.0))", "y < sample (Gaussian(m, 1.0))"))
    model, options = funfer.load("m.fun"), funfer.Options(save="new.npz", max_sweeps=1)
    with pytest.raises(funfer.ConvergenceWarning):
        model.infer(ys=[1.0, 2.0, 3.0], options=options)
    assert not Path("new.npz").exists()
    with warnings.catch_warnings(action="ignore"):
        model.infer(ys=[1.0, 2.0, 3.0], options=options)
    assert Path("new.npz").exists()


@pytest.mark.parametrize(
    ("flag", "library", "advice"),
    [
        (["--plot", "p.png"], "matplotlib", "matplotlib"),
        (["--scheduler", "tcp://127.0.0.1:1"], "distributed", '"dask['),
    ],
)
def test_every_missing_library_gives_one_status_and_is_named(flag, library, advice, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, library, None)
    assert main([*UPDATE, *flag]) == 1
    assert f"pip install {advice}" in capsys.readouterr().err
