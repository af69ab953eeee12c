import importlib.util

import pytest

from funfer.cli import main

MEAN = """\
data y : real[]
data noise : real = 1.0
let x = sample (Gaussian(0.0, 1.0))
for v in y do observe (v = sample (Gaussian(x, noise)))
x
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    """`mean.fun` in the working folder. Its posterior mean is sum(y) / (len(y) + noise)."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mean.fun").write_text(MEAN)
    return tmp_path / "mean.fun"


@pytest.fixture
def load():
    def load(path):
        spec = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return load


@pytest.fixture
def build(load):
    def build(path, *options):
        assert main(["build", str(path), *options]) == 0
        return load(path.with_suffix(".py"))

    return build
