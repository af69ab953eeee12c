import os
import subprocess
import sys
from pathlib import Path

import pytest

from funfer.cli import main


@pytest.mark.slow
def test_the_bytes_depend_on_neither_the_folder_nor_the_process(model, tmp_path):
    assert main(["build", str(model), "-o", "app/one.py"]) == 0
    environment = os.environ | {"PYTHONHASHSEED": "7", "FUNFER_CACHE_DIR": str(tmp_path / "cold")}
    subprocess.run([sys.executable, "-m", "funfer", "build", "mean.fun"], env=environment, check=True)
    assert Path("app/one.py").read_bytes() == Path("mean.py").read_bytes()


def test_check_tells_missing_current_and_stale_and_writes_nothing(model, capsys):
    assert main(["build", "mean.fun", "--check"]) == 1
    assert "missing" in capsys.readouterr().err
    assert os.listdir() == ["mean.fun"]
    assert main(["build", "mean.fun"]) == main(["build", "mean.fun", "--check"]) == 0
    built = Path("mean.py").read_bytes()
    model.write_text(model.read_text().replace("0.0", "2.0"))
    assert main(["build", "mean.fun", "--check"]) == 1
    assert "stale" in capsys.readouterr().err
    assert Path("mean.py").read_bytes() == built


def test_a_faulty_model_keeps_its_old_module_and_the_others_are_built(model, capsys):
    assert main(["build", "mean.fun", "-o", "app"]) == 0
    built = Path("app/mean.py").read_bytes()
    Path("two-coins.fun").write_text(model.read_text())
    model.write_text("nonsense")
    assert main(["build", "mean.fun", "two-coins.fun", "-o", "app"]) == 1
    assert capsys.readouterr().err.startswith("mean.fun:1:1: error:")
    assert sorted(os.listdir("app")) == ["mean.py", "two_coins.py"]
    assert Path("app/mean.py").read_bytes() == built


def test_a_module_that_a_windows_editor_saved_is_still_ours(model):
    assert main(["build", "mean.fun"]) == 0
    Path("mean.py").write_text(Path("mean.py").read_text("utf-8"), "utf-8-sig", newline="\r\n")
    assert main(["build", "mean.fun", "--check"]) == main(["build", "mean.fun"]) == 0


def test_a_handwritten_module_is_not_replaced(model):
    Path("mean.py").write_text("mine = 1\n")
    assert main(["build", "mean.fun"]) == 1
    assert Path("mean.py").read_text() == "mine = 1\n"


@pytest.mark.parametrize("arguments", ["mean.fun b.fun -o a.py", "mean.fun b/mean.fun -o app", "mean.fun -o mean.fun"])
def test_outputs_that_clash_are_a_wrong_command_line(model, arguments):
    assert main(["build", *arguments.split()]) == 2
    assert os.listdir() == ["mean.fun"]
