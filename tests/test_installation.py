"""The wheel, installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_wheel_holds_one_package_that_runs_a_model(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("funfer", "compiler", "runtime", "backends"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    written = {path.relative_to(source) for path in source.rglob("*") if path.suffix in (".py", ".lark", ".fun")}
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site, source]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)

    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} - {"bin"} == {"funfer"}
    assert [path for path in written if not (site / "funfer" / path).exists() and not (site / path).exists()] == []
    (tmp_path / "m.fun").write_text("let x = sample (Gaussian(0.0, 1.0))\nobserve (2.0 = sample (Gaussian(x, 1.0)))\nx")
    command = [sys.executable, "-m", "funfer", "run", "m.fun", "--json"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, check=True
    )
    assert abs(json.loads(done.stdout)["marginals"]["x"]["mean"] - 1.0) < 1e-12


def test_the_package_is_whole_when_imported_from_the_root_of_a_checkout():
    command = [sys.executable, "-S", "-c", "import funfer; print(funfer.Options().seed)"]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout == "0\n"
